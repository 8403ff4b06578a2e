"""estimator="auto": cluster IPW where it can be trusted and is about as precise; else regression.

Cluster IPW assumes nothing, if enough clusters match each policy. The regression assumes
smoothness, and its intervals allow for what the data cannot show. No stronger assumption is chosen,
as only a weak test would speak for it. A test serves only to take trust away.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qinikit._core.analysis import CheckedExperiment
from qinikit._core.curve import tested_points
from qinikit._core.fit import Fit
from qinikit._core.means import ClusterMeans
from qinikit._errors import QiniError
from qinikit.estimators._ipw import IPW
from qinikit.estimators._regression import REGRESSION
from qinikit.estimators._rule import Estimator
from qinikit.estimators._tuning import MAX_IPW_SE_RATIO, MIN_EFFECTIVE_CLUSTERS, Z_CONTRADICTION

#: (estimator, score, n_points) → its fit.
Fitter = Callable[..., Fit]

_ONLY_IPW = "Only cluster IPW lets the treatment change the number of rows."


def choose(analysis: CheckedExperiment, fit: Fitter) -> tuple[Estimator, str]:
    """The estimator, and the reason for it. Scores under comparison share one."""
    if reason := _needs_no_model(analysis):
        return IPW, reason
    scores, size = range(len(analysis.names.scores)), analysis.verdict.size
    by_ipw = _ipw_fits(fit, scores)
    trusted = bool(by_ipw) and all(map(enough_matches, by_ipw))
    if trusted and size and size.spares == "ipw":
        return IPW, _ONLY_IPW
    if analysis.assignment.several_arms:
        if not trusted:
            raise QiniError(
                'With several arms, estimator="auto" has only cluster IPW, and too few clusters '
                'match a policy for it. estimator="additive" gives a curve from these data, if '
                "effects add up. To assume nothing, run the next experiment with one arm for each "
                "whole cluster: WholeClusters({arm: chance})."
            )
        return IPW, "Enough clusters match each policy, so nothing has to be assumed."
    smooth = [fit(REGRESSION, score) for score in scores]
    if not all(one.valid and one.gain.identified[1:].any() for one in smooth):
        return REGRESSION, "No estimator can be trusted with this assignment."
    if any(point is not None for point in map(contradicted_at, by_ipw, smooth)):
        return IPW, "The data contradict the regression, and cluster IPW assumes nothing."
    if not trusted:
        return REGRESSION, "Too few clusters match each policy to assume nothing."
    for exact, modelled in zip(_judged(by_ipw), _judged(smooth), strict=True):
        times = _mean_se(exact) / _mean_se(modelled)
        if times > MAX_IPW_SE_RATIO and _mean_margin(exact) > _mean_margin(modelled):
            return REGRESSION, (
                f"Cluster IPW would assume nothing, but its standard error is {times:.1f} times as "
                "large."
            )
    return IPW, "Enough clusters match each policy, and a model would gain little."


def _needs_no_model(analysis: CheckedExperiment) -> str:
    """Why the design itself calls for cluster IPW, if it does."""
    size = analysis.verdict.size
    if analysis.largest == 1:
        return "Each cluster has one unit, so there is no interference to allow for."
    if analysis.assignment.whole_clusters:
        return "Whole clusters were treated, so they can be compared with no model."
    if analysis.assignment.assigns_whole_policies:
        return "The clusters were given the policies themselves, so no model is needed."
    return _ONLY_IPW if size and size.spares == "ipw" and size.check.fails else ""


def _ipw_fits(fit: Fitter, scores: range) -> list[Fit]:
    """Cluster IPW's fit of every score; none, if for some score it has no usable point."""
    fits = []
    for score in scores:
        try:
            fits.append(fit(IPW, score))
        except QiniError:  # its weights overflow
            return []
        gain = fits[-1].gain
        thin = gain.intervals.too_few[tested_points(gain)].all() and not enough_matches(fits[-1])
        if thin or not gain.identified.all():
            return []
    return fits


def enough_matches(fit: Fit) -> bool:
    """Whether cluster IPW can be relied on, where it is identified.

    A curve is judged from a tenth on, as its first few points rest on few clusters in any case.
    """
    judged = fit.fractions > 0
    if not fit.slots and fit.analysis.names.ranked_by == "score":
        judged = fit.fractions >= 0.1
    intervals, known = fit.gain.intervals, fit.gain.identified & judged
    # With several arms, nothing can take its place.
    least = 0 if fit.analysis.assignment.several_arms else MIN_EFFECTIVE_CLUSTERS
    enough = not intervals.poor_overlap and intervals.effective[known].min(initial=np.inf) >= least
    return bool(enough) or fit.analysis.assignment.assigns_whole_policies


def contradicted_at(by_ipw: Fit, regression: Fit) -> int | None:
    """A point at which cluster IPW is too far from the regression for both to hold (Lepski's
    method). It takes no more matches than IPW's own interval does."""
    for exact, smooth in zip(by_ipw.curves, regression.curves, strict=True):
        a, b = exact.intervals, smooth.intervals
        # A difference's error is at least the difference of the errors, so few points need a pass.
        may = (np.abs(a.mean - b.mean) > Z_CONTRADICTION * np.abs(a.se - b.se)) & ~a.too_few
        for point in (int(point) for point in tested_points(exact) if may[point]):
            if (exact[point] - smooth[point]).intervals.z_scores()[0] > Z_CONTRADICTION:
                return point
    return None


def _judged(fits: Sequence[Fit]) -> list[ClusterMeans]:
    """Each curve; and their differences, from which little of IPW's noise cancels."""
    curves = [fit.gain for fit in fits]
    of_policies = fits[0].analysis.names.ranked_by == "policy"
    first, *others = (curve[-1] if of_policies else curve.integral for curve in curves)
    return curves + [first - other for other in others]


def _mean_se(figures: ClusterMeans) -> float:
    return max(float(np.nanmean(figures.intervals.se)), 1e-300)


def _mean_margin(figures: ClusterMeans) -> float:
    """The mean reach of the intervals, on the side where it is shorter."""
    return float(np.nanmean(figures.intervals.margins, axis=1).min())
