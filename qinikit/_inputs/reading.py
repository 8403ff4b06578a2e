"""The one way from a frame to an experiment. Every entry point comes through here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, one_of
from qinikit._frames.column import Column, finite, floats, to_column
from qinikit._frames.lookup import find
from qinikit._inputs.clusters import code_clusters, lookalike_cautions
from qinikit._inputs.covariates import covariate_columns
from qinikit._inputs.experiment import Experiment, Provenance
from qinikit._inputs.expressions import evaluate
from qinikit._inputs.formula import aliases_in
from qinikit._inputs.roles import Roles, assign_roles
from qinikit._inputs.treatment import read_policy, read_treatment
from qinikit._types import Bools, Floats

_NO_ROWS = "There are no rows{}. Check how the frame was read and filtered."


def read_experiment(
    df: pd.DataFrame, arguments: Mapping[str, Any], ranked_by: str = "score", several: bool = False
) -> Experiment:
    roles = assign_roles(df, arguments, ranked_by, several)
    missing = one_of(
        "missing", arguments.get("missing", "raise"), ("raise", "drop_rows", "drop_clusters")
    )
    label = arguments.get("treated")
    columns, blank_rows = _named_columns(df, roles)
    n_rows = len(df) - blank_rows
    keep, dropped_clusters = _complete_rows(columns, roles, label, missing)
    if keep is not None:
        columns = {code: column.take(keep) for code, column in columns.items()}

    def played(role: str) -> list[Column]:
        return [columns[code] for code in roles[role]]

    def name(role: str) -> str | None:
        return ", ".join(roles.scope.written(code) for code in roles[role]) or None

    treated = read_treatment(played("treatment")[0], label)
    if roles["cluster"]:
        cluster, labels = code_clusters(played("cluster"))
    else:
        cluster, labels = np.arange(len(treated)), None
    lookalikes = [text for column in played("cluster") for text in lookalike_cautions(column)]
    covariates, categories = covariate_columns(roles["covariates"], columns, roles.scope)
    experiment = Experiment(
        cluster=cluster,
        labels=labels,
        treated=treated,
        propensity=_propensity(played("propensity"), roles.propensity, treated),
        outcome=floats(played("outcome")[0]),
        cost=_cost(played("cost")[0], treated) if roles["cost"] else None,
        scores=tuple(
            finite(column) if ranked_by == "score" else read_policy(column).astype(float)
            for column in played(ranked_by)
        ),
        covariates=covariates,
        categories=categories,
        source=Provenance(
            outcome=str(name("outcome")),
            treatment=str(name("treatment")),
            scores=tuple(roles.scope.written(code) for code in roles[ranked_by]),
            cluster=name("cluster"),
            cost=name("cost"),
            propensity=name("propensity"),
            propensity_estimated=roles.propensity is None and not roles["propensity"],
            blank_rows=blank_rows,
            dropped_rows=n_rows - len(treated),
            dropped_clusters=dropped_clusters,
            cautions=(*roles.cautions(), *lookalikes),
        ),
    )
    if experiment.n_clusters < 2:
        raise QiniError(
            f"The cluster {name('cluster')!r} has a single label, and one cluster gives no measure "
            "of error. Name the column that tells independent groups apart, or leave the cluster "
            "out if units do not affect each other."
        )
    return experiment


def _named_columns(df: pd.DataFrame, roles: Roles) -> tuple[dict[str, Column], int]:
    """The column of each role and covariate by its code, less the rows that are wholly empty."""
    series = {alias: find(df, name) for alias, name in roles.scope.columns.items()}
    if not len(df):
        raise QiniError(_NO_ROWS.format(""))
    raw = {alias: to_column(repr(roles.scope.columns[alias]), s) for alias, s in series.items()}
    gaps = [column.missing for column in raw.values() if column.missing is not None]
    blank_rows = 0
    if gaps and len(gaps) == len(raw):
        blank = np.logical_and.reduce(gaps)
        if blank.all():
            raise QiniError(_NO_ROWS.format(" with a value in the named columns"))
        raw = {alias: column.take(~blank) for alias, column in raw.items()}
        blank_rows = int(blank.sum())
    columns = {alias: raw[alias] for alias in aliases_in(" ".join(roles["covariates"]))}
    for role, codes in roles.code.items():
        if role != "covariates":
            columns |= {code: evaluate(code, raw, roles.scope) for code in codes}
    return columns, blank_rows


def _complete_rows(
    columns: dict[str, Column], roles: Roles, label: Any, missing: str
) -> tuple[Bools | None, int]:
    """The rows to keep (None for all), and how many whole clusters go."""
    gaps = {code: c.missing for code, c in columns.items() if c.missing is not None}
    for code in roles["cost"]:
        only_cost = sum(code in codes for codes in roles.code.values()) == 1
        if code in gaps and only_cost:  # an untreated unit's blank cost is 0
            gaps[code] = gaps[code] & read_treatment(columns[roles["treatment"][0]], label)
    gaps = {code: gap for code, gap in gaps.items() if gap.any()}
    if not gaps:
        return None, 0
    for code in (code for code, gap in gaps.items() if gap.all()):
        raise QiniError(f"Column {columns[code].name} is empty. Check how the frame was read.")
    if missing == "raise":
        counts = ", ".join(f"{gap.sum():,} in {columns[code].name}" for code, gap in gaps.items())
        raise QiniError(
            f'There are missing values: {counts}. Fill them in, or pass missing="drop_rows" to '
            'drop those units or missing="drop_clusters" to drop their whole clusters.'
        )
    drop = np.logical_or.reduce(list(gaps.values()))
    dropped_clusters = 0
    if missing == "drop_clusters" and roles["cluster"]:
        labelled = np.ones(len(drop), bool)
        for code in set(roles["cluster"]) & set(gaps):
            labelled &= ~gaps[code]
        if labelled.any():
            cluster, _ = code_clusters([columns[code].take(labelled) for code in roles["cluster"]])
            spoiled = np.bincount(cluster, drop[labelled]) > 0
            drop[labelled] = spoiled[cluster]
            dropped_clusters = int(spoiled.sum())
    if drop.all():
        names = ", ".join(columns[code].name for code in gaps)
        raise QiniError(_NO_ROWS.format(f" left once those with missing values in {names} go"))
    return ~drop, dropped_clusters


def _propensity(columns: list[Column], number: float | None, treated: Bools) -> float | Floats:
    if not columns:
        return np.count_nonzero(treated) / len(treated) if number is None else number
    values = floats(columns[0])
    low, high = float(values.min()), float(values.max())
    if low <= 0 or high >= 1:
        fix = (
            "These look like percentages: divide them by 100."
            if low > 0 and 1 < high <= 100
            else "Leave out units that could never, or would always, be treated."
        )
        raise QiniError(
            f"The propensity {columns[0].name} is a chance of treatment, so it must lie strictly "
            f"between 0 and 1, but it runs from {low:g} to {high:g}. {fix}"
        )
    return low if low == high else values


def _cost(column: Column, treated: Bools) -> Floats:
    if column.missing is not None:
        filled = np.where(column.missing, 0, column.values)
        cost = np.where(column.missing, 0.0, floats(replace(column, values=filled)))
    else:
        cost = floats(column)
    negative, untreated = np.count_nonzero(cost < 0), np.count_nonzero((cost > 0) & ~treated)
    if negative or untreated:
        seen = (
            f"is negative in {negative:,} rows"
            if negative
            else f"is above 0 for {untreated:,} untreated units"
        )
        raise QiniError(
            f"The cost {column.name} {seen}. Cost here is what treating the unit really cost in "
            "the experiment: never negative, and 0 if it was not treated. Build it as "
            "amount * treated, or as amount * treated * outcome if it is paid only on a sale."
        )
    return cost
