"""The cut-off with the highest gain.

The highest point of a noisy curve is partly luck, so its own interval flatters it. A band holds at
every point at once, and so also at the one that was picked. Neighbouring points share most of
their noise, so which of them do about as well is judged by their paired differences.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._analyses.curve.decision import Decision, at_point
from qinikit._core.curve import band_and_test, covariance_of
from qinikit._core.estimate import fit_curve
from qinikit._core.fit import Fit
from qinikit._limits import MAX_DENSE_POINTS


@dataclass(frozen=True)
class Cutoffs:
    """Three policies that stand out on one curve. Each has the band as its interval."""

    best: Decision  # the highest estimate; it may be to treat nobody
    surest: Decision  # the highest lower end; to treat nobody, if no gain is clear
    highest_upper_bound: Decision  # the highest upper end, of those that treat someone


def cutoffs(fit: Fit, per: Any) -> Cutoffs:
    if len(fit.fractions) > MAX_DENSE_POINTS + 1:  # a band takes no more points than that
        coarse = fit_curve(fit.analysis, fit.estimator, fit.cuts.axis.score, centred=fit.augmented)
        fit = replace(coarse, gain=replace(coarse.gain, possible=fit.gain.possible))
    intervals, scale = fit.gain.intervals, fit.scale(per)
    margin = band_and_test(fit.gain, fit.analysis.request.seed)[0] if fit.valid else None
    lower, upper = intervals.limits(margin, margin) * scale

    def decision(point: int) -> Decision:
        found = at_point(fit, point, scale)
        return replace(found, lower=float(lower[point]), upper=float(upper[point]))

    top = int(np.nanargmax(intervals.mean))
    places = np.arange(fit.slots + 1) if fit.slots else fit.fractions
    near = places[fit.gain.identified if margin is None else _near(fit, top, margin)]
    return Cutoffs(
        replace(decision(top), near_best=(near[0].item(), near[-1].item())),
        decision(int(np.nanargmax(lower))),
        decision(1 + int(np.nanargmax(upper[1:]))),
    )


def _near(fit: Fit, top: int, margin: Any) -> Any:
    """Which points lie within a paired margin of the highest one."""
    intervals, covariance = fit.gain.intervals, covariance_of(fit.gain)
    variance = np.diag(covariance).clip(0)
    apart = np.sqrt((variance + variance[top] - 2 * covariance[top]).clip(0))
    # The band's margin in standard errors, which is larger where an interval was widened.
    errors = np.divide(margin, np.sqrt(variance), out=np.zeros(len(margin)), where=variance > 0)
    allowed = np.maximum(errors, errors[top]) * apart
    if (bias := fit.gain.bias) is not None:  # a jump moves two points by different amounts
        allowed = np.hypot(allowed, np.abs(bias.jumps - bias.jumps[top]).max(axis=1))
    return intervals.mean[top] - intervals.mean <= allowed
