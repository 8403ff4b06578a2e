"""Reading the rows that a model learns from or scores."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import Caution, QiniError, listing, warn
from qinikit._frames.column import Column
from qinikit._frames.libraries import header
from qinikit._frames.lookup import has_column
from qinikit._inputs.clusters import code_clusters, label_draws
from qinikit._inputs.expressions import evaluate, uses_other_rows
from qinikit._inputs.formula import TIMES
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import Scope, aliases_in
from qinikit._inputs.treatment import read_eligible
from qinikit._learning.covariates import MOST_COLUMNS, Coded, Covariate, Features
from qinikit._types import Bools, Floats, Ints, Numbers

SIZE = "cluster size"
_AS_LEVELS = re.compile(r"C\((\w+)\)")


@dataclass(frozen=True, eq=False)
class Units:
    """The rows that can be treated, as a model sees them."""

    features: Features
    cluster: Ints
    labels: Floats | None  # (N,) a number that stands for each cluster's label
    eligible: Bools  # of all the frame's rows
    index: pd.Index
    cautions: list[Caution]

    @cached_property
    def row_marks(self) -> Numbers:
        features = self.features
        marks = pd.util.hash_pandas_object(features.numbers.astype(np.float32), index=False).values
        for name in (name for name in features.levels if name not in features.numbers):
            beyond = np.maximum(features.levels[name].to_numpy() + 1 - MOST_COLUMNS, 0)
            marks = np.where(beyond, pd.util.hash_array(marks + beyond.astype(np.uint64)), marks)
        return marks

    @cached_property
    def marks(self) -> tuple[Numbers, Numbers]:
        """For each cluster, a number for its label, and one for its label and its covariates."""
        contents = np.bincount(self.cluster, self.row_marks >> np.uint64(24))
        return (
            (contents, contents) if self.labels is None else (self.labels, self.labels + contents)
        )


@dataclass(frozen=True)
class Reader:
    scope: Scope
    codes: dict[str, str]  # of the covariates, by name
    cluster: list[str]
    eligible: list[str]
    covariates: list[Covariate]
    with_size: bool = False

    @staticmethod
    def of(df: Any, roles: Roles, rows: Ints, with_size: bool) -> "Reader":
        """One that codes covariates as these `rows` of the frame have them."""
        scope, terms = roles.scope, roles["covariates"]
        if not terms:
            raise QiniError(
                "A score is learned from covariates, and none is named. Add what was known of each "
                'unit beforehand: "booked ~ treat(badge) + cluster(search) + price + stars".'
            )
        codes = [found[1] if (found := _AS_LEVELS.fullmatch(term)) else term for term in terms]
        used = aliases_in(" ".join(codes + roles["cluster"] + roles["eligible"]))
        if arrays := [scope.written(alias) for alias in used if alias in scope.values]:
            raise QiniError(f"New rows will not have the array {arrays[0]!r}. Make it a column.")
        raw = scope.read(df, used)
        covariates = []
        for term, code in zip(terms, codes, strict=True):
            column = None if TIMES in code else evaluate(code, raw, scope)
            if column is None or uses_other_rows(code, raw, scope, column):
                raise QiniError(
                    f"`{scope.written(term.replace(TIMES, ':'))}` is not a column, nor worked out "
                    "from each row alone. Name the plain columns: the default model finds "
                    "interactions and curves by itself. For another, make a column or a Pipeline."
                )
            covariates.append(Covariate.of(scope.written(code), column.take(rows), term != code))
        named = {c.name: code for c, code in zip(covariates, codes, strict=True)}
        kept = scope.for_new_rows(codes + roles["cluster"] + roles["eligible"])
        kept = replace(kept, values={}, cautions=[])
        return Reader(kept, named, roles["cluster"], roles["eligible"], covariates, with_size)

    @property
    def _all_codes(self) -> list[str]:
        return [*self.codes.values(), *self.cluster, *self.eligible]

    def __getstate__(self) -> dict[str, Any]:
        if lost := self.scope.unsavable(self._all_codes):
            warn(
                [
                    f"The formula uses {listing(lost)}, which cannot be pickled, so the saved "
                    "model will not be able to predict. Define it with def at the top of a module, "
                    "or make a column with it, and learn again."
                ]
            )
        return vars(self)

    def __deepcopy__(self, memo: Any) -> "Reader":
        return self  # it never changes, and a copy by pickling could lose a function

    def _columns(self, df: Any) -> tuple[dict[str, Column], list[Caution]]:
        scope, codes = replace(self.scope, cautions=[]), self._all_codes
        used, known = aliases_in(" ".join(codes)), header(df)
        if absent := [scope.columns[a] for a in used if not has_column(known, scope.columns[a])]:
            why = ", and the cluster, as a unit's score depends on those beside it"
            raise QiniError(
                f"The model needs {listing(absent)}, which these rows lack. It reads its "
                f"covariates{why * bool(self.cluster)}."
            )
        raw = scope.read(df, used)
        cautions = list(scope.cautions)  # a few new rows may well lack a value that is looked up
        return {code: evaluate(code, raw, scope) for code in codes}, cautions

    def read(self, df: Any, rows: Ints | None = None) -> Units:
        """Some rows; by default, those that are eligible and have a cluster."""
        columns, cautions = self._columns(df)
        may = np.ones(len(next(iter(columns.values())).values), bool)
        for code in self.cluster + self.eligible:
            may &= True if columns[code].missing is None else ~np.asarray(columns[code].missing)
        for code in self.eligible if may.any() else []:
            may[may] = read_eligible(columns[code].take(may))
        if not may.any():
            raise QiniError("No row is eligible and has a cluster, so there is none to score.")
        if rows is not None or not may.all():
            columns = {code: c.take(may if rows is None else rows) for code, c in columns.items()}
        coded = {c.name: c.coded(columns[self.codes[c.name]]) for c in self.covariates}
        cautions += [own.caution for own in coded.values() if own.caution]
        index = df.index if header(df) is df else pd.RangeIndex(len(may))
        index = index[may if rows is None else rows]
        cluster, labels = np.arange(len(index)), None
        if self.cluster:
            cluster = code_clusters([columns[code] for code in self.cluster])[0]
            one_row = np.empty(cluster.max() + 1, np.intp)
            one_row[cluster] = np.arange(len(cluster))
            keys = [columns[code].take(one_row).written() for code in self.cluster]
            labels = np.floor(2**40 * label_draws(keys, 0, 0))
        if self.with_size:
            coded[SIZE] = Coded({SIZE: np.bincount(cluster)[cluster]}, None, None)
        return Units(Features.of(coded), cluster, labels, may, index, cautions)
