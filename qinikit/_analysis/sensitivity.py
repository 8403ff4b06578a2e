"""How far a curve could be off, by the estimators that assume less; and what centring saves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._analysis.cautions import check_suits
from qinikit._analysis.fit import Fit, run
from qinikit._errors import QiniError
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._models.augment import augment, plain_responses
from qinikit._uncertainty.band import band_and_test
from qinikit._uncertainty.paired import pointwise_difference
from qinikit._uncertainty.spread import Estimate
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._beta import of_order
from qinikit.estimators._ipw import IPW
from qinikit.estimators._regression import regression
from qinikit.estimators._rule import Estimator

#: Two curves are compared, so the pair raises a false alarm in 1% of experiments at most.
_ALARM = 0.005


@dataclass(frozen=True, eq=False)
class Leeway:
    fits: dict[str, Fit]  # by name: the curve, and then the richer ones
    line: str
    #: Where it could be off most: the fraction, the curve's gain, and a richer estimate.
    worst: tuple[float, float, Estimate] | None = None
    contradicted: bool = False


def _name(estimator: Estimator) -> str:
    return estimator.name + f", order {estimator.order}" * (
        estimator.modelled and estimator.order > 1
    )


def _richer(estimator: Estimator, largest: int) -> list[Estimator]:
    if largest == 1:
        return []
    if estimator.needs_one_propensity:
        return [IPW]
    if estimator.order >= largest:
        return []
    orders = range(int(estimator.order) + 1, min(int(estimator.order) + 2, largest) + 1)
    if estimator.modelled:
        return [regression(order) for order in orders]
    return [ADDITIVE if order == 1 else of_order(order) for order in orders]


def leeway(fit: Fit) -> Leeway:
    if "leeway" not in fit.memo:
        richer, fits = _richer(fit.estimator, fit.source.census.largest), {}
        for estimator in richer:
            try:
                check_suits(estimator, fit.source)
                fits[_name(estimator)] = run(replace(fit.setup, estimator=estimator), fit.cuts)
            except QiniError:  # past a limit, or its weights overflow
                break
        fit.memo["leeway"] = Leeway(
            {_name(fit.estimator): fit} | fits, *_verdict(fit, fits, richer)
        )
    return fit.memo["leeway"]


def _verdict(fit: Fit, fits: dict[str, Fit], richer: list[Estimator]) -> tuple[Any, ...]:
    """The last fields of a `Leeway`."""
    own = fit.gain.spread
    usable = [
        other
        for other in fits.values()
        if other.valid and not (fit.gain.identified & ~other.gain.identified).any()
    ]
    whole = [set(design.shares) <= {0, 1} for design in fit.source.blueprint.designs]
    if not fit.valid:
        return ("",)
    if fit.source.census.largest == 1:
        return ("Each cluster has one unit, so these data cannot tell whether units interfere.",)
    if not richer or (whole and all(whole) and not fit.estimator.by_unit):
        return ("Here the estimator needs no assumption about how a cluster's units interfere.",)
    if not usable:
        return (
            "These data cannot tell how far the gain is off if that assumption fails: the "
            "assignment supports no estimator that assumes less.",
        )
    # The numbers of an estimator that a handful of clusters carry can be absurdly large.
    usable = [other for other in usable if not other.gain.spread.mostly_thin]
    if not usable and fit.source.census.outcomes:
        return (
            "These data cannot tell how far the gain is off if that assumption fails: too few "
            "clusters carry the weight of any estimator that assumes less.",
        )
    spreads = [other.gain.spread for other in usable]
    off = np.nan_to_num([np.abs(other.mean - own.mean) + other.reach for other in spreads])
    if not off.any():
        return ("The outcome does not vary, so no estimator finds any gain.",)
    which, point = map(int, np.unravel_index(off.argmax(), off.shape))
    other, fraction = spreads[which].estimate(point=point), float(fit.fractions[point])
    gaps = (pointwise_difference(each.gain, fit.gain) for each in usable)
    testable = len(fit.fractions) <= MAX_DENSE_POINTS + 1
    contradicted = testable and any(band_and_test(gap, 0)[1] < _ALARM for gap in gaps)
    line = (
        "The data contradict that assumption. The"
        if contradicted
        else "If that assumption fails, the"
    )
    line += (
        f" gain could be off by {off.max():.2g} or more. That is at the fraction {fraction:.3g}, "
        f"where the curve has {own.mean[point]:.3g} and {usable[which].estimator.title} allows "
        f"{other.lower:.3g} to {other.upper:.3g}."
    )
    if not fit.estimator.modelled and not fit.source.blueprint.several_arms:
        line += ' For an interval that allows for this, use estimator="auto".'
    return line, (fraction, float(own.mean[point]), other), contradicted


def variance_kept(fit: Fit) -> float:
    """Augmented over plain variance, along the curve. A plain curve is set against centring."""
    if "kept" not in fit.memo:
        setup, part = fit.setup, fit.source.local("This")
        if fit.augmented:
            plain = replace(setup, responses=plain_responses(False))
            pair = fit.gain, plain.tracks(fit.cuts)[0]
        else:
            outcome = replace(part.experiment, cost=None)
            residual = augment(outcome, "mean", fit.estimator.by_unit, 2, fit.source.method.seed)
            centred = replace(setup, responses=residual)
            pair = centred.tracks(centred.cut(fit.cuts.amounts, fit.fractions))[0], fit.gain
        after, before = (float(np.nansum(track.spread.se**2)) for track in pair)
        fit.memo["kept"] = after / before if before > 0 else 1.0
    return fit.memo["kept"]
