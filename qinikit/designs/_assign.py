"""The rows that a design is to randomise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import QiniError, warn, whole
from qinikit._inputs.clusters import in_label_order, one_per_cluster
from qinikit._inputs.columns import Column, are_values, finite, has_column
from qinikit._inputs.libraries import fetch, header, need_positions
from qinikit._inputs.scope import Scope, Scorer
from qinikit._inputs.treatment import read_eligible


@dataclass(frozen=True, eq=False)
class RowsToAssign:
    index: pd.Index | None
    cluster: Ints  # (n,) in the order of the labels
    stratum: Ints | None  # (N,) where the draws are to be balanced
    eligible: Bools
    score: Numbers | None  # of the eligible rows
    rng: np.random.Generator

    def uniforms(self) -> Floats:
        """One uniform draw for each cluster.

        For balance, a stratum's draws are evenly spaced from a random start. Each is still uniform,
        so every cluster keeps the design's probabilities (systematic sampling).
        """
        n = int(self.cluster.max()) + 1
        if self.stratum is None:
            return self.rng.random(n)
        sizes, order = np.bincount(self.stratum), np.lexsort([self.rng.random(n), self.stratum])
        place = np.empty(n)
        place[order] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return (place + self.rng.random(len(sizes))[self.stratum]) / sizes[self.stratum]

    def frame(
        self, treated: Numbers, drawn: dict[str, Numbers], untreated: Any = 0
    ) -> pd.DataFrame:
        """The frame that `assign` returns, from the eligible rows' treatments and the clusters'
        draws.
        """
        given = np.full(len(self.cluster), untreated, np.int64 if treated.dtype == bool else object)
        given[self.eligible] = treated
        columns = {"treated": given} | {name: x[self.cluster] for name, x in drawn.items()}
        return pd.DataFrame(columns, index=self.index).infer_objects()


def columns_of(df: Any, role: str, given: Any) -> list[Column]:
    """The columns that a name, a list of names or some values stand for."""
    scope, known = Scope(), header(df)
    if are_values(known, given):
        scope.values[scope.new_alias(role)] = given
    else:
        several = isinstance(given, list | tuple) and not has_column(known, given)
        for name in given if several else [given]:
            scope.alias(known, name)
    return list(scope.read(df).values())


def complete(role: str, columns: list[Column]) -> list[Column]:
    for column in columns:
        if column.missing is not None:
            raise QiniError(f"The {role} {column.name} has missing values. Fill them in first.")
    return columns


def _predicted(df: Any, model: Scorer, may: Bools) -> Floats:
    scores, cautions = model._score(df)
    if len(scores) > 1:
        raise QiniError(
            "Thresholds tests one treatment, and this model has several arms. Pass one arm's "
            "column of model.predict(df) as the score."
        )
    if unscored := np.count_nonzero(np.isnan(scores[0, may])):
        raise QiniError(
            f"The model gives {unscored:,} rows no score, as they are not eligible or have no "
            "cluster. Pass the same eligible= as it learned with, here and in the analysis."
        )
    warn(cautions)
    return scores[0, may]


def read_rows(
    df: Any, seed: int, balance: bool, cluster: Any, strata: Any, eligible: Any, score: Any = None
) -> RowsToAssign:
    need_positions(df, "assign")
    known, stratum = header(df), None
    if strata is not None and not balance:
        raise QiniError("strata= serves to balance the draws within each. Pass balance=True too.")
    if cluster is None:
        codes = np.arange(len(fetch(df, list(known.columns[:1]))))
    else:
        codes = in_label_order(complete("cluster", columns_of(df, "cluster", cluster)))
    if not len(codes):
        raise QiniError("There are no rows to assign. Check how the frame was filtered.")
    if balance:
        named = None if strata is None else complete("strata", columns_of(df, "strata", strata))
        stratum = one_per_cluster(0 * codes if named is None else in_label_order(named), codes)
        if stratum is None:
            raise QiniError("The strata vary within clusters. Give all rows of a cluster one.")
    may = np.ones(len(codes), bool)
    if eligible is not None:
        may = read_eligible(*complete("eligibility", columns_of(df, "eligible", eligible)))
    if isinstance(score, Scorer):
        score = _predicted(df, score, may)
    elif score is not None:
        score = finite(complete("score", [columns_of(df, "score", score)[0].take(may)])[0])
    index = df.index if known is df else None
    if index is not None and not index.is_unique:
        warn(["The frame's index repeats labels, so a join would multiply rows. Reset it."])
    rng = np.random.default_rng([whole("seed", seed, 0), 5])
    return RowsToAssign(index, codes, stratum, may, score, rng)
