"""The table of assumptions: what the gain is under each, and which ones the data contradict."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from enum import auto as _next

import numpy as np

from qinikit._analyses.curve.decision import Decision, at_fractions
from qinikit._core import auto
from qinikit._core.augmentation import cluster_folds
from qinikit._core.curve import plainest_gap
from qinikit._core.estimate import estimate, fit_at, fit_curve, on_totals
from qinikit._core.fit import Fit, cut_at
from qinikit._core.responses import less_fold_means
from qinikit._errors import QiniError
from qinikit._inputs.experiment import observed
from qinikit._once import once
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._anonymous import ANONYMOUS
from qinikit.estimators._beta import of_order
from qinikit.estimators._ipw import IPW
from qinikit.estimators._naive import NAIVE
from qinikit.estimators._regression import REGRESSION
from qinikit.estimators._rule import Estimator

#: A row is tested at five points against up to three others. By Bonferroni, this many standard
#: errors raise a false alarm in under 1% of experiments.
Z_ROW_CONTRADICTED = 3.4


class Gap(Enum):
    """Why a row of the table has no figure."""

    NEEDS_UNIT_OUTCOMES = _next()
    NEEDS_ONE_PROPENSITY = _next()
    UNSUPPORTED = _next()
    FEW_MATCHES = _next()
    INVALID = _next()
    NOT_IDENTIFIED = _next()
    UNBOUNDED = _next()  # the interval holds every possible gain


@dataclass(frozen=True, eq=False)
class Row:
    estimator: Estimator
    fit: Fit | None  # centred, unless it is the one that was used
    used: bool = False
    contradicted: bool = False
    gap: Gap | None = None  # where there is no fit
    differs_at: int | None = None  # the point of the standard grid that contradicts it, if one does


#: Cluster IPW, where it too assumes something.
SAME_ROWS = replace(IPW, premise="the treatment adds no rows")
#: Its name beside that one, where it does not.
ON_TOTALS = "ipw on totals"


def takes_rows_as_given(fit: Fit) -> bool:
    """Whether cluster IPW would miss a gain that comes through more rows, such as more sessions."""
    analysis = fit.analysis
    by_size = fit.responses[0].centred_by_size or not analysis.allows_added_rows
    return by_size and analysis.sizes_vary and analysis.same_total is None


def ipw_on_totals(fit: Fit) -> Fit | None:
    """Cluster IPW that lets the treatment add rows, if the design has such a one."""
    if not (fit.analysis.allows_added_rows and fit.analysis.reachable):
        return None
    totals = on_totals(fit.analysis)
    totals.request, totals.can_refit = fit.analysis.request, fit.analysis.can_refit
    try:
        by_ipw = fit_curve(totals, IPW, fit.cuts.axis.score)
    except QiniError:  # its weights overflow
        return None
    return by_ipw if by_ipw.valid else None


def assumptions(fit: Fit) -> list[Row]:
    """The table's rows, from the weakest assumption to the strongest.

    There are none where each cluster has one unit.
    """
    # The fit joins its own row only here. Stored in it, a cycle would keep its data in memory.
    return [replace(row, fit=fit) if row.used else row for row in _rows(fit)]


def family(estimator: Estimator) -> str:
    """An estimator's name, with β = 1 counted as the additive estimator."""
    return ADDITIVE.name if estimator.name == of_order(1).name else estimator.name


def _listed(fit: Fit) -> list[Estimator]:
    design, used = fit.analysis.assignment, fit.estimator
    listed = [IPW, REGRESSION, ANONYMOUS, ADDITIVE, NAIVE]
    if (
        design.assigns_whole_policies or fit.analysis.same_total is not None
    ):  # the others add nothing to IPW
        listed = [IPW, NAIVE]
    elif design.several_arms:
        listed = [IPW, of_order(2), ADDITIVE, NAIVE]
    names, name = [estimator.name for estimator in listed], family(used)
    if name in names:
        listed[names.index(name)] = used
    else:
        listed.insert(max(len(listed) - 3, 1), used)
    return listed


def _centred(fit: Fit, estimator: Estimator) -> Row:
    names = fit.analysis.names
    try:
        centred = fit_curve(fit.analysis, estimator, fit.cuts.axis.score)
    except QiniError:  # it does not suit these data, or its weights overflow
        if estimator.by_unit and names.cluster_outcome:
            return Row(estimator, None, gap=Gap.NEEDS_UNIT_OUTCOMES)
        if estimator.needs_one_propensity and (names.eligible or names.unit):
            return Row(estimator, None, gap=Gap.UNSUPPORTED)
        uneven = estimator.needs_one_propensity
        return Row(estimator, None, gap=Gap.NEEDS_ONE_PROPENSITY if uneven else Gap.FEW_MATCHES)
    if not centred.valid:
        return Row(estimator, None, gap=Gap.INVALID)
    return Row(estimator, centred)


def _can_judge(fit: Fit) -> bool:
    """Whether other curves can be tested against this one. A thin cluster IPW could mislead."""
    estimated = fit.gain.identified[1:].any() and fit.analysis.same_total is None
    return fit.estimator is not IPW or not estimated or auto.enough_matches(fit)


@once
def _rows(fit: Fit) -> list[Row]:
    if not (fit.valid and fit.analysis.largest > 1 and fit.analysis.reachable):
        return []
    rows = [_centred(fit, estimator) for estimator in _listed(fit)]
    for place, row in enumerate(rows):
        if row.fit is not None and row.estimator is not IPW:
            rows[place] = _tested(fit, row, rows[:place])
    by_ipw = fit if fit.estimator is IPW else rows[0].fit
    rows = [
        replace(row, fit=None, used=True) if row.estimator is fit.estimator else row for row in rows
    ]
    if by_ipw is None or not takes_rows_as_given(by_ipw):
        return rows
    # The row that is said to assume nothing must not take the number of rows as given.
    totals, same_rows = ipw_on_totals(fit), replace(rows[0], estimator=SAME_ROWS)
    if totals is None:
        return [same_rows, *rows[1:]]
    return [Row(IPW, totals), *([same_rows] if same_rows.used else []), *rows[1:]]


def _tested(fit: Fit, row: Row, weaker: list[Row]) -> Row:
    """The row, with whether its curve differs from the curves that assume less."""
    estimator, tested = row.estimator, row.fit
    assert tested is not None
    others = [one.fit for one in weaker if one.fit is not None and not one.estimator.by_unit]
    if estimator is REGRESSION:
        point = auto.contradicted_at(others[0], tested) if others else None
        return replace(row, contradicted=point is not None, differs_at=point)
    others = [other for other in others if _can_judge(other)]
    if estimator is NAIVE and any(one.contradicted for one in weaker):
        return replace(row, contradicted=True)  # it assumes all that those do
    if isinstance(estimator.order, int) and 1 < estimator.order < fit.analysis.largest:
        others += filter(None, [_centred(fit, of_order(estimator.order + 1)).fit])
    # Where effects add up, a penalty causes no bias, and every curve has the same mean.
    adds_up = estimator.order <= 1 and not estimator.ridge
    for other in others[::-1]:
        z, point = plainest_gap(
            other.gain.without_allowance() if adds_up else other.gain, tested.gain
        )
        if z > Z_ROW_CONTRADICTED:
            return replace(row, contradicted=True, differs_at=point)
    return row


def safe_fit(fit: Fit) -> Fit | None:
    """What estimator="auto" gives on the same data, if it gives a curve."""
    return fit if fit.by_auto else _by_auto(fit)


@once
def _by_auto(fit: Fit) -> Fit | None:
    try:
        chosen = estimate(fit.analysis, "auto", fit.cuts.axis.score, fit.analysis.default_points)
    except QiniError:
        return None
    return chosen if chosen.valid else None


@once
def _decisions(fit: Fit) -> dict[tuple[float, float], Decision]:
    """The decisions read so far, by fraction and scale. One between the points takes a pass."""
    return {}


def gain_at(fit: Fit, fraction: float, scale: float = 1) -> Decision:
    """The decision at a fraction; at the nearest point, if a Dask cluster took the rows away."""
    known = _decisions(fit)
    if (fraction, scale) not in known:
        nearest = float(fit.fractions[np.abs(fit.fractions - fraction).argmin()])
        place = fraction if fit.analysis.reachable else nearest
        known[fraction, scale] = at_fractions(fit, [place], scale)[0]
    return known[fraction, scale]


def _next_orders(estimator: Estimator, largest: int) -> list[Estimator]:
    if estimator.ridge or largest == 1:
        return []
    if estimator.order >= largest:
        return [IPW] if estimator.by_unit else []
    orders = range(int(estimator.order) + 1, min(int(estimator.order) + 2, largest) + 1)
    return [ADDITIVE if order == 1 else of_order(order) for order in orders]


def other_curves(fit: Fit) -> dict[str, Fit]:
    """The curve itself, the next two orders of β, and the table's rows, all on the same points."""
    fits, analysis = {fit.estimator.name: fit}, fit.analysis
    wanted = {e.name: (analysis, e) for e in _next_orders(fit.estimator, analysis.largest)}
    for row in assumptions(fit):
        if row.fit is not None and not row.used:
            name = ON_TOTALS if row.estimator.name in fits else row.estimator.name
            wanted[name] = row.fit.analysis, row.fit.estimator
    for name, (rows, estimator) in wanted.items():
        with suppress(QiniError):  # past a limit, or its weights overflow
            fits[name] = fit_curve(rows, estimator, fit.cuts.axis.score, len(fit.fractions) - 1)
    return fits


@once
def variance_kept(fit: Fit) -> float:
    """Augmented over plain variance, along the curve. A plain curve is set against centring."""
    analysis, cuts, by_unit = fit.analysis, fit.cuts, fit.estimator.by_unit
    y = observed(analysis.experiment, "outcome", by_unit)
    if fit.augmented:
        plain = [replace(fit.responses[0], values=y, model=None)]
        pair = fit.gain, fit_at(analysis, fit.estimator, plain, cuts).gain
    else:
        fold = cluster_folds(analysis.experiment, 2, analysis.request.seed)
        centred = less_fold_means(analysis.experiment, [y], by_unit, fold, 2)
        cuts = cut_at(analysis, cuts.axis, True, cuts.amounts, cuts.fractions)
        pair = fit_at(analysis, fit.estimator, centred, cuts).gain, fit.gain
    after, before = (float(np.nansum(curve.intervals.se**2)) for curve in pair)
    return after / before if before > 0 else 1.0


def r_squared(fit: Fit) -> float:
    """The outcome model's R², out of fold."""
    experiment, by_unit = fit.analysis.experiment, fit.estimator.by_unit
    y, left = observed(experiment, "outcome", by_unit), fit.responses[0].values
    if not by_unit:
        y, left = experiment.totals(y), experiment.totals(left)
    return float(1 - np.mean(left**2) / y.var()) if y.var() > 0 else 0.0
