"""Applying a decision to new rows. A row's arm never depends on rows of other clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.curve.decision import Decision
from qinikit._arrays import Bools, Ints, Numbers
from qinikit._core.fit import Fit
from qinikit._core.ranking import upgrade_order
from qinikit._core.slots import places
from qinikit._errors import QiniError, warn
from qinikit._inputs.clusters import code_clusters, label_draws, one_per_cluster
from qinikit._inputs.columns import Column, has_column
from qinikit._inputs.expressions import evaluate, uses_other_rows
from qinikit._inputs.libraries import header, need_positions
from qinikit._inputs.reading import read_expected_costs, read_score
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import aliases_in
from qinikit._inputs.treatment import Arms, read_eligible

#: A float32 that was written as text, or a ratio of such, is read back within this of itself.
_ROUND_TRIP = 1e-6
_TIES = 6  # the random stream


def _columns(df: Any, roles: Roles, codes: list[str]) -> tuple[dict[str, Column], Bools, list[str]]:
    """Each code's values on the eligible rows; those rows; and the codes that use other rows."""
    codes = codes + roles["eligible"]
    scope, aliases = replace(roles.scope, cautions=[]), aliases_in(" ".join(codes))
    if arrays := [alias for alias in aliases if scope.values.get(alias, 0) is None]:
        raise QiniError(
            f"The curve's {scope.written(arrays[0])!r} was given as values, so it cannot be looked "
            "up in new rows. Make it a column, or compare your scores with at(...).threshold."
        )
    raw = scope.read(df, aliases)
    warn(scope.cautions)
    columns = {code: evaluate(code, raw, scope) for code in codes}
    across_rows = [
        code
        for code in codes
        if code in scope.across_rows or uses_other_rows(code, raw, scope, columns[code])
    ]
    may = np.ones(len(raw[aliases[0]].values), bool)
    for code in roles["eligible"]:
        if columns[code].missing is None:
            may = read_eligible(columns[code])
            columns = {name: column.take(may) for name, column in columns.items()}
    if gaps := [column.name for column in columns.values() if column.missing is not None]:
        raise QiniError(f"Column {gaps[0]} has missing values. Fill them in, or drop those rows.")
    return columns, may, across_rows


def _fitted_priorities(fit: Fit) -> Numbers | None:
    return fit.cuts.axis.upgrades.rising if fit.analysis.in_memory else None


def _tied(priority: Numbers, threshold: Any, fitted: Numbers | None) -> Bools:
    """Which scores equal the threshold but for rounding, and are nearer to it than to any other."""
    if priority.dtype.kind != "f" or isinstance(threshold, int):
        return priority == threshold
    below = above = _ROUND_TRIP * abs(threshold) / (1 if fitted is not None else 16)
    if fitted is not None:
        first, end = (np.searchsorted(fitted, threshold, side) for side in ("left", "right"))  # type: ignore
        below = min(below, (threshold - fitted[first - 1]) / 2) if first else below
        above = min(above, (fitted[end] - threshold) / 2) if end < len(fitted) else above
    gap = priority - threshold
    return (gap == 0) | ((-below < gap) & (gap < above))


def apply(fit: Fit, decision: Decision, df: Any) -> pd.Series:
    analysis, roles = fit.analysis, fit.analysis.names.roles
    assert roles is not None
    need_positions(df, "A policy")
    spec, known = roles.rankings[fit.cuts.axis.score], header(df)
    codes = [*(spec.values() if isinstance(spec, dict) else [spec]), *roles["expected_cost"]]
    clusters = roles["cluster"] if _has(known, roles, " ".join(roles["cluster"])) else []
    if fit.slots and not clusters:
        raise QiniError(
            f"This policy treats the top units of each cluster, so the rows need their cluster "
            f"{analysis.names.cluster!r}. Add that column."
        )
    # A unit that is shown in many clusters has one coin, so its own label settles its ties.
    units = roles["unit"] if not fit.slots and _has(known, roles, " ".join(roles["unit"])) else []
    columns, may, across_rows = _columns(df, roles, codes + (units or clusters))
    given = np.zeros(len(may), np.intp)
    index = df.index if known is df else pd.RangeIndex(len(may))
    if may.any():
        keys = [columns[code].written() for code in units or clusters]
        given[may] = _arms(fit, decision, columns, across_rows, keys, index[may], bool(units))
        if units and one_per_cluster(given[may], code_clusters([columns[units[0]]])[0]) is None:
            warn([_TWO_ARMS.format(repr(analysis.names.unit))])
    return (
        pd.Series(analysis.names.arms).take(given).set_axis(index).rename(analysis.names.treatment)
    )


def _has(df: pd.DataFrame, roles: Roles, code: str) -> bool:
    return all(has_column(df, roles.scope.columns.get(alias)) for alias in aliases_in(code))


def _arms(
    fit: Fit,
    decision: Decision,
    columns: dict[str, Column],
    across_rows: list[str],
    keys: list[Numbers],  # the labels that settle ties
    index: pd.Index,
    by_unit: bool,  # whether the keys are the labels of unit=
) -> Ints:
    analysis, roles = fit.analysis, fit.analysis.names.roles
    assert roles is not None
    spec, arms = roles.rankings[fit.cuts.axis.score], Arms(analysis.names.arms)
    score = read_score(spec, columns, roles, arms)
    costs = read_expected_costs(roles, columns, arms, (score,))
    upgrades = upgrade_order(score, costs, slots=len(score) if isinstance(score, dict) else 1)
    n, fitted = len(upgrades.priority) // upgrades.slots, _fitted_priorities(fit)
    if decision.slots is not None:
        cluster = code_clusters([columns[code] for code in roles["cluster"]])[0]

        def lots(rows: Ints) -> Ints:
            warn([_BY_LOT])
            labels = [*keys, index.to_flat_index().to_numpy(object)]
            return np.argsort(np.argsort(label_draws(labels, analysis.request.seed, _TIES)[rows]))

        if not decision.slots:
            return np.zeros(n, np.intp)
        return 1 * (places(upgrades.priority, cluster, decision.slots, lots) < decision.slots)
    if across_rows and not _same_scores(upgrades.rising, fitted):
        raise QiniError(
            f"`{roles.scope.written(across_rows[0])}` depends on the other rows, so on new rows it "
            "is not what the threshold was set on. Estimate the curve on the column itself, or on "
            "one that you work out from each row alone."
        )

    priority = upgrades.priority.reshape(-1, n)
    tied = _tied(priority, decision.threshold, fitted)
    taken = (priority > decision.threshold) & ~tied
    rows = np.flatnonzero(tied.any(axis=0))
    if 0 < decision.tie_share < 1 and len(rows):
        keys = [key[rows] for key in keys]
        if analysis.names.unit and not by_unit and len(rows) > 1:
            warn([_NO_UNIT.format(repr(analysis.names.unit))])
        if not keys or (analysis.request.ties == "random" and not by_unit):
            keys.append(index.to_flat_index()[rows].to_numpy(object))
            if fitted is None or np.count_nonzero(fitted == decision.threshold) > 1:
                warn([_BY_INDEX])
        tied[:, rows] &= label_draws(keys, analysis.request.seed, _TIES) < decision.tie_share
    if decision.tie_share:
        taken |= tied
    if not decision.fraction:
        taken[:] = False
    if decision.fraction == 1 and upgrades.moves is None:  # new rows may score lower than any seen
        taken[:] = True
    arm = taken[0].astype(np.intp)
    if upgrades.moves is not None:
        reached = np.vstack([np.zeros(n, np.intp), upgrades.moves[1].reshape(-1, n)])
        arm = reached[taken.sum(axis=0), np.arange(n)]
    return arm


def _same_scores(rising: Numbers, fitted: Numbers | None) -> bool:
    """Whether these are the experiment's own rows. Unused upgrades have a priority of 0."""
    if fitted is None:
        return False
    ours, theirs = (x[x != 0] for x in (rising, fitted))
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9, atol=1e-12)


_TWO_ARMS = (
    "Some units of {0} get more than one arm, as their rows have different scores. If a unit can "
    "have only one, give its rows one score, such as their mean, and estimate the curve again."
)
_NO_UNIT = (
    "Some rows tie at the threshold, and without {0} the rows of one unit can get different arms. "
    "Add that column."
)
_BY_LOT = (
    "Some of a cluster's top rows tie, and their order is drawn from their index labels. A row "
    "keeps its place only while it keeps that label, so index the rows by a lasting id."
)
_BY_INDEX = (
    "Some rows tie at the threshold, and each one's coin comes from its index label. A row keeps "
    "its arm only while it keeps that label, so index the rows by a lasting id. Or name the "
    'cluster in the curve and in these rows, with ties="group".'
)
