"""estimator="auto": the narrowest interval that can be trusted.

Two estimators can earn that trust. Cluster IPW assumes nothing, if enough clusters match. The
regression assumes smoothness, and its intervals allow for what the data cannot show. No stronger
assumption is chosen, as only a weak test would speak for it. Tests serve only to take trust away.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qinikit._core.analysis import CheckedExperiment
from qinikit._core.cautions import NEXT_EXPERIMENT
from qinikit._core.curve import area_difference, largest_z
from qinikit._core.fit import Fit
from qinikit._core.intervals import ANYTHING
from qinikit._errors import QiniError
from qinikit.estimators._ipw import IPW
from qinikit.estimators._regression import REGRESSION
from qinikit.estimators._rule import Estimator

#: How much larger IPW's standard error may be, for assuming nothing. It is also taken whenever its
#: intervals are the narrower.
WORTH = 1.4
#: IPW is relied on only if this many clusters carry its weight, from a tenth of the curve on.
ENOUGH = 200
#: A curve that assumes less overrules the regression if they are this many errors apart (Lepski's
#: method). It is far noisier, so even a rare false alarm would double the typical error.
ALARM = 4.5

assert REGRESSION.ridge is not None
FLEXIBLE = replace(
    REGRESSION,
    title="regression with a weak penalty",
    ridge=replace(REGRESSION.ridge, flexibility=5),
)

#: (estimator, score, n_points) → its fit.
Fitter = Callable[..., Fit]


@dataclass(frozen=True)
class _Choice:
    estimator: Estimator
    reason: str
    optional: bool = False  # whether the regression could be trusted too, where IPW is taken


def choose(analysis: CheckedExperiment, fit: Fitter) -> tuple[Estimator, str]:
    """Scores under comparison share one estimator, which all of them can support."""
    scores = range(len(analysis.names.scores))
    choices = [_choose(analysis, fit, score) for score in scores]
    place = max(scores, key=lambda i: [IPW, REGRESSION, FLEXIBLE].index(choices[i].estimator))
    estimator, reason = choices[place].estimator, choices[place].reason
    if any(choice.estimator is not estimator for choice in choices):
        reason = f"For {analysis.names.scores[place]}: {reason[0].lower()}{reason[1:]}"
    if len(scores) > 1 and all(choice.optional for choice in choices):
        # Two policies match different clusters, so little of IPW's noise cancels between them.
        exact, smooth = (
            sum(area_difference(fit(e, 0).gain, fit(e, other).gain).se[0] for other in scores[1:])
            for e in (IPW, REGRESSION)
        )
        if exact > WORTH * smooth and not any(
            overrules(fit(FLEXIBLE, score), fit(REGRESSION, score)) for score in scores
        ):
            return (
                REGRESSION,
                "Cluster IPW would assume nothing, but it tells scores apart less well.",
            )
    return estimator, reason


def enough_matches(fit: Fit) -> bool:
    """Whether cluster IPW can be relied on, where it is identified."""
    judged = fit.fractions > 0 if fit.slots else fit.fractions >= 0.1
    intervals, known = fit.gain.intervals, fit.gain.identified & judged
    # With several arms, nothing can take its place.
    least = 0 if fit.analysis.assignment.several_arms else ENOUGH
    enough = not intervals.poor_overlap and intervals.effective[known].min(initial=np.inf) >= least
    return bool(enough) or fit.analysis.assignment.assigns_whole_policies


def _error(fit: Fit) -> float:
    return max(float(np.nanmean(fit.gain.intervals.se)), 1e-300)


def _margin(fit: Fit) -> float:
    """The mean reach of the intervals, on the side where it is shorter."""
    intervals = replace(fit.gain.intervals, possible=ANYTHING)
    return float(np.nanmean(np.abs(intervals.limits() - intervals.mean), axis=1).min())


def overrules(looser: Fit, regression: Fit) -> bool:
    """Whether a curve that assumes less is too far from the regression (Lepski's method).

    If the regression's prior holds, the looser curve has the smaller bias, so only the regression's
    allowance counts.
    """
    pairs = zip(looser.curves, regression.curves, strict=True)
    return any(largest_z(replace(a, bias=None), b) > ALARM for a, b in pairs)


def _choose(analysis: CheckedExperiment, fit: Fitter, score: int) -> _Choice:
    if analysis.largest == 1:
        return _Choice(IPW, "Each cluster has one unit, so there is no interference to allow for.")
    if analysis.assignment.whole_clusters:
        return _Choice(IPW, "Whole clusters were treated, so they can be compared with no model.")
    if analysis.assignment.assigns_whole_policies:
        return _Choice(
            IPW, "The clusters were given the policies themselves, so no model is needed."
        )
    size = analysis.verdict.size
    only_ipw = _Choice(IPW, "Only cluster IPW lets the treatment change the number of rows.")
    if size and size.spares == "ipw" and size.check.fails:
        return only_ipw
    try:
        exact: Fit | None = fit(IPW, score)
    except QiniError:  # its weights overflow
        exact = None
    if exact and not (enough_matches(exact) and exact.gain.identified.all()):
        exact = None
    if exact and size and size.spares == "ipw":
        return only_ipw
    if analysis.assignment.several_arms:
        if exact is None:
            raise QiniError(
                'With several arms, estimator="auto" has only cluster IPW, as regression is not '
                "supported there, and too few clusters match a policy for it. These data give no "
                'curve without an assumption: estimator="additive" gives one, if effects add up. '
                f"For one that assumes less, test one arm at a time. {NEXT_EXPERIMENT}"
            )
        return _Choice(IPW, "Enough clusters match each policy, so nothing has to be assumed.")
    chosen = fit(REGRESSION, score)
    if not chosen.valid or not chosen.gain.identified[1:].any():
        return _Choice(REGRESSION, "No estimator can be trusted with this assignment.")
    reason = "Too few clusters match each policy to assume nothing."
    if exact:
        times = _error(exact) / _error(chosen)
        reason = (
            f"Cluster IPW would assume nothing, but its standard error is {times:.1f} times as "
            "large."
        )
    if overrules(flexible := fit(FLEXIBLE, score), chosen):
        chosen = flexible
        reason = "The data show more curvature than the usual penalty allows, so it was weakened."
    if exact and overrules(exact, chosen):
        why = "The data contradict the regression, and enough clusters match each policy."
        return _Choice(IPW, why)
    if exact and (_error(exact) <= WORTH * _error(chosen) or _margin(exact) <= _margin(chosen)):
        why = "Enough clusters match each policy, and a model would gain little."
        return _Choice(IPW, why, optional=True)
    return _Choice(chosen.estimator, reason)
