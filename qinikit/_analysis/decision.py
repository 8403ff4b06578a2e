"""Reading a curve at one fraction or budget."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from qinikit._analysis.fit import Fit
from qinikit._engine.ranking import rank
from qinikit._errors import QiniError, between
from qinikit._types import Floats
from qinikit._uncertainty.spread import Estimate


@dataclass(frozen=True, repr=False)
class Decision(Estimate):
    """The gain at one place on a curve, as an `Estimate`, and the policy that earns it.

    Attributes
    ----------
    fraction, budget : float
        The share of units treated, and what that costs.
    threshold : float or int
        Treat every unit that scores above this.
    tie_share : float
        Of the units that score exactly `threshold`, treat this share: one coin per cluster
        (per unit with ``ties="random"``).
    """

    fraction: float
    budget: float
    threshold: float
    tie_share: float

    def __repr__(self) -> str:
        if self.tie_share == 1:
            rule = f"scores of {self.threshold:.6g} and up"
        else:
            rule = f"scores above {self.threshold:.6g}, and {self.tie_share:.0%} of those at it"
        return (
            f"Gain {super().__repr__()}\n"
            f"for a budget of {self.budget:.4g}, treating {self.fraction:.1%} of units: {rule}"
        )


def _weights(fractions: Floats, fraction: float) -> Floats:
    """Linear interpolation, as weights on the points."""
    position = float(fraction) * (len(fractions) - 1)
    return np.maximum(0, 1 - np.abs(np.arange(len(fractions)) - round(position, 9)))


def affordable(fractions: Floats, budgets: Floats, budget: float) -> float:
    """The fraction at which the drawn curve first spends the budget; 1 if it never does."""
    reached = np.flatnonzero(budgets >= budget)
    if not len(reached) or reached[0] == 0:
        return float(not len(reached))
    span = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(budget, budgets[span], fractions[span]))


def decide(fit: Fit, fraction: Any, budget: Any, per: str) -> Decision:
    experiment, fractions = fit.experiment, fit.plan.fractions
    scale = fit.scale(per)
    if (fraction is None) == (budget is None):
        raise QiniError("Give either fraction= or budget=, for example at(fraction=0.2).")
    if budget is None:
        fraction = between("fraction", fraction, 0, 1)
    else:
        budget, most = between("budget", budget, 0, math.inf) / scale, fit.budget.max()
        if budget > most * (1 + 1e-9):
            raise QiniError(
                f"A budget of {budget * scale:.4g} is more than the curve ever spends "
                f'({most * scale:.4g}, with per="{per}"). Use at(fraction=1) to treat all, or '
                'per="total" if the budget is for the whole sample.'
            )
        fraction = affordable(fractions, fit.budget, min(budget, most))

    count = math.floor(fraction * experiment.n_units + 0.5 + 1e-9)
    cut = rank(experiment.scores[fit.plan.score], np.array([count]))
    return Decision(
        **asdict(_gain(fit, fraction, scale, at_budget=budget is not None)),
        fraction=fraction,
        budget=float(_weights(fractions, fraction) @ fit.budget) * scale,
        threshold=cut.threshold[0].item(),
        tie_share=float(cut.share[0]),
    )


def _gain(fit: Fit, fraction: float, scale: float, at_budget: bool) -> Estimate:
    weights, drawn = _weights(fit.plan.fractions, fraction), fit.gain.spread
    cost = fit.cost if at_budget else None
    if cost is None and weights.max() == 1:
        return drawn.estimate(scale=scale, point=int(weights.argmax()))
    terms = fit.gain.terms.combine(weights)
    if cost is not None:
        # Had the cost come out higher, we would have stopped earlier and gained less.
        terms = terms - _slope(fit, fraction) * cost.terms.combine(weights)
    tails = replace(drawn.tails, one_more=drawn.tails.one_more * (1 - weights[0]))  # 0 is exact
    spread = fit.gain.mean_of(terms, weights, tails)
    return spread.estimate(shift=weights @ drawn.mean - spread.mean[0], scale=scale)


def _slope(fit: Fit, fraction: float) -> float:
    """Gain per unit of cost near the fraction, over a stretch whose cost stands clear of noise."""
    assert fit.cost is not None
    fractions = fit.plan.fractions
    for reach in (0.1, 0.2, 0.4, 1):
        ends = _weights(fractions, min(1, fraction + reach))
        ends -= _weights(fractions, max(0, fraction - reach))
        cost = fit.cost.mean_of(fit.cost.terms.combine(ends), ends)
        if cost.mean[0] > 5 * cost.se[0]:
            break
    spent = max(cost.mean[0], cost.se[0])
    return float(ends @ fit.gain.spread.mean / spent) if spent > 0 else 0.0
