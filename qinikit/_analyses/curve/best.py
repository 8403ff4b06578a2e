"""The cut-off with the highest gain.

The highest point of a noisy curve is partly luck, so its own interval flatters it. A band holds at
every point at once, and so also at the one that was picked. Neighbouring points share most of
their noise, so which of them do about as well is judged by their paired differences.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qinikit._analyses.curve.decision import Decision, at_point
from qinikit._core.curve import Band, covariance_of
from qinikit._core.estimate import fit_curve, within_bounds
from qinikit._core.fit import Fit
from qinikit._limits import MAX_DENSE_POINTS


@dataclass(frozen=True)
class Cutoffs:
    """Three policies that stand out on one curve. Each has the band as its interval."""

    best: Decision  # the highest estimate; it may be to treat nobody
    surest: Decision  # the highest lower end; to treat nobody, if no gain is clear
    highest_upper_bound: Decision  # the highest upper end, of those that treat someone


def cutoffs(fit: Fit, per: Any) -> Cutoffs:
    if len(fit.fractions) > MAX_DENSE_POINTS + 1 and not fit.slots:  # a band takes no more points
        coarse = fit_curve(fit.analysis, fit.estimator, fit.cuts.axis.score, centred=fit.augmented)
        fit = within_bounds(coarse) if fit.gain.bounded else coarse
    intervals, scale = fit.gain.intervals, fit.scale(per)
    band = Band.of(fit.gain, fit.analysis.request.seed) if fit.valid else None
    lower, upper = intervals.limits(band and band.margins) * scale

    def decision(point: int) -> Decision:
        ends = {"lower": float(lower[point]), "upper": float(upper[point])}
        p_value = band and partial(band.p_value, point)
        return replace(at_point(fit, point, scale), **ends, _p_value=p_value)  # type: ignore

    top = int(np.nanargmax(intervals.mean))
    places = np.arange(fit.slots + 1) if fit.slots else fit.fractions
    near = places[fit.gain.identified if band is None else _near(fit, top, band)]
    return Cutoffs(
        replace(decision(top), near_best=(near[0].item(), near[-1].item())),
        decision(int(np.nanargmax(lower))),
        decision(1 + int(np.nanargmax(upper[1:]))),
    )


def _near(fit: Fit, top: int, band: Band) -> Any:
    """Which points lie within a paired margin of the highest one."""
    intervals, covariance = fit.gain.intervals, covariance_of(fit.gain)
    variance, margin = np.diag(covariance).clip(0), band.margins.max(axis=0)
    apart = np.sqrt((variance + variance[top] - 2 * covariance[top]).clip(0))
    # The band's margin in standard errors, which is larger where an interval was widened.
    errors = np.divide(margin, np.sqrt(variance), out=np.zeros(len(margin)), where=variance > 0)
    return intervals.mean[top] - intervals.mean <= np.maximum(errors, errors[top]) * apart
