"""The table of assumptions: what the gain is under each, and which ones the data contradict."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from enum import auto as _next

import numpy as np

from qinikit._analyses.curve.decision import Decision, at_fractions
from qinikit._core import auto
from qinikit._core.augmentation import cluster_folds
from qinikit._core.curve import largest_z
from qinikit._core.estimate import estimate, fit_at, fit_curve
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
    design, own = fit.analysis.assignment, fit.estimator
    listed = [IPW, REGRESSION, ANONYMOUS, ADDITIVE, NAIVE]
    if (
        design.assigns_whole_policies or fit.analysis.same_total is not None
    ):  # the others add nothing to IPW
        listed = [IPW, NAIVE]
    elif design.several_arms:
        listed = [IPW, of_order(2), ADDITIVE, NAIVE]
    names, name = [estimator.name for estimator in listed], family(own)
    if name in names:
        listed[names.index(name)] = own
    else:
        listed.insert(max(len(listed) - 3, 1), own)
    return listed


def _centred(fit: Fit, estimator: Estimator) -> Row:
    names = fit.analysis.names
    try:
        found = fit_curve(fit.analysis, estimator, fit.cuts.axis.score)
    except QiniError:  # it does not suit these data, or its weights overflow
        if estimator.by_unit and names.cluster_outcome:
            return Row(estimator, None, gap=Gap.NEEDS_UNIT_OUTCOMES)
        if estimator.needs_one_propensity and (names.eligible or names.unit):
            return Row(estimator, None, gap=Gap.UNSUPPORTED)
        uneven = estimator.needs_one_propensity
        return Row(estimator, None, gap=Gap.NEEDS_ONE_PROPENSITY if uneven else Gap.FEW_MATCHES)
    if not found.valid:
        return Row(estimator, None, gap=Gap.INVALID)
    return Row(estimator, found)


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
            rows[place] = replace(row, contradicted=_contradicted(fit, row.fit, rows[:place]))
    return [
        replace(row, fit=None, used=True) if row.estimator is fit.estimator else row for row in rows
    ]


def _contradicted(fit: Fit, tested: Fit, weaker: list[Row]) -> bool:
    """Whether the `tested` curve differs from the curves that assume less."""
    estimator = tested.estimator
    if estimator.name == REGRESSION.name:
        by_ipw = next((row.fit for row in weaker if row.estimator is IPW), None)
        return by_ipw is not None and _can_judge(by_ipw) and auto.contradicts(by_ipw, tested)
    # Where effects add up, a penalty causes no bias, and every curve has the same mean.
    adds_up = estimator.order <= 1 and not estimator.ridge
    if estimator is NAIVE and any(row.contradicted for row in weaker):
        return True
    others = [row.fit for row in weaker if row.fit is not None and not row.estimator.by_unit]
    others = [other for other in others if _can_judge(other)]
    if isinstance(estimator.order, int) and 1 < estimator.order < fit.analysis.largest:
        others += filter(None, [_centred(fit, of_order(estimator.order + 1)).fit])
    gains = (other.gain.without_allowance() if adds_up else other.gain for other in others[::-1])
    return any(largest_z(gain, tested.gain) > Z_ROW_CONTRADICTED for gain in gains)


def safe_fit(fit: Fit) -> Fit | None:
    """What estimator="auto" gives on the same data, if it gives a curve."""
    return fit if fit.by_auto else _by_auto(fit)


@once
def _by_auto(fit: Fit) -> Fit | None:
    try:
        found = estimate(fit.analysis, "auto", fit.cuts.axis.score, fit.analysis.default_points)
    except QiniError:
        return None
    return found if found.valid else None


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
    fits, listed = {fit.estimator.name: fit}, [row for row in assumptions(fit) if row.fit]
    others = _next_orders(fit.estimator, fit.analysis.largest) + [row.estimator for row in listed]
    for estimator in others:
        if estimator.name not in fits:
            with suppress(QiniError):  # past a limit, or its weights overflow
                score, n_points = fit.cuts.axis.score, len(fit.fractions) - 1
                fits[estimator.name] = fit_curve(fit.analysis, estimator, score, n_points)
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
