"""estimator="auto": the narrowest interval that can be trusted.

Two estimators can earn that trust. Cluster IPW assumes nothing, if enough clusters match. The
regression assumes a shape, and its intervals allow for what the data cannot show of it. A low β is
never chosen, as only a weak test would speak for it. Tests serve only to take trust away.
"""

from collections.abc import Callable, Iterable

import numpy as np

from qinikit._analysis.cautions import highest_beta
from qinikit._analysis.fit import Fit
from qinikit._analysis.source import Source
from qinikit._errors import QiniError
from qinikit._uncertainty.paired import pointwise_difference
from qinikit._uncertainty.spread import normal_quantile
from qinikit.estimators._ipw import IPW
from qinikit.estimators._regression import regression
from qinikit.estimators._rule import Estimator

#: The choice is made on a grid of its own, so it does not depend on n_points.
N_POINTS = 10
#: How much larger an error may be, for assuming nothing.
WORTH = 1.4
#: IPW is relied on only if this many clusters carry its weight at every point.
ENOUGH = 200
#: A richer curve overrules the regression if they are this many errors apart somewhere. It is far
#: noisier, so even a rare false alarm would double the typical error.
ALARM = 4.5

Fitter = Callable[[Estimator, int, int], Fit]


def choose(source: Source, fit: Fitter, scores: Iterable[int]) -> tuple[Estimator, str]:
    """Scores under comparison share one estimator, the most cautious that any calls for."""
    choices = [_choose(source, lambda e, s=score: fit(e, s, N_POINTS)) for score in scores]  # type: ignore
    modelled = [choice for choice in choices if choice[0].modelled]
    return max(modelled or choices, key=lambda choice: choice[0].order)


def _error(fit: Fit) -> float:
    return max(float(np.nanmean(fit.gain.spread.se)), 1e-300)


def _differ(first: Fit, second: Fit) -> bool:
    pairs = [(a, b) for a, b in ((first.gain, second.gain), (first.cost, second.cost)) if a and b]
    gaps = (pointwise_difference(*pair).spread for pair in pairs)
    return any((normal_quantile(g.level) * np.abs(g.mean) > ALARM * g.reach).any() for g in gaps)


def _choose(source: Source, fit: Callable[[Estimator], Fit]) -> tuple[Estimator, str]:
    designs, largest = source.blueprint.designs, source.census.largest
    if largest == 1:
        return IPW, "Each cluster has one unit, so there is no interference to allow for."
    if designs and all(set(design.shares) <= {0, 1} for design in designs):
        return IPW, "Whole clusters were treated, so they can be compared with no model."
    try:
        exact: Fit | None = fit(IPW)
    except QiniError:  # its weights overflow
        exact = None
    if exact and (exact.gain.spread.blind or not exact.gain.identified.all()):
        exact = None
    if source.blueprint.several_arms:
        if exact is None:
            raise QiniError(
                'With several arms, estimator="auto" has only cluster IPW, as regression is not '
                "supported there, and too few clusters match a policy for it. These data give no "
                'curve without an assumption: use estimator="additive", and read its sensitivity().'
            )
        return IPW, "Enough clusters match each policy, so nothing has to be assumed."
    if exact and exact.gain.spread.effective[1:].min() < ENOUGH:
        exact = None
    chosen = fit(regression())
    if not chosen.valid or not chosen.gain.identified[1:].any():
        return chosen.estimator, "No estimator can be trusted with this assignment."
    reason = "Too few clusters match each policy to do without a model."
    if exact:
        times = _error(exact) / _error(chosen)
        reason = f"Cluster IPW would assume nothing, but its error is {times:.1f} times as large."
    orders = range(2, min(3, largest - 1, highest_beta(source)) + 1)
    richer = [fit(regression(order)) for order in orders]
    richer = [f for f in richer if np.array_equal(f.gain.identified, chosen.gain.identified)]
    if any(_differ(other, chosen) for other in richer):
        # A model that is wrong at one order is no more to be trusted at the next.
        chosen = richer[-1]
        reason = (
            "The data show interactions that the model misses, so it is corrected up to order "
            f"{chosen.estimator.order}."
        )
    if exact and _differ(exact, chosen):
        return IPW, "The data contradict the regression, and enough clusters match each policy."
    if exact and _error(exact) <= WORTH * _error(chosen):
        return IPW, "Enough clusters match each policy, and a model would gain little."
    return chosen.estimator, (
        f"{reason} The intervals count the model's noise, and bends that the data could not show."
    )
