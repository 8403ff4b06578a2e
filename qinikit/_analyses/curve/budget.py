"""Finding the policy that spends a budget, and how sure its gain is."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qinikit._arrays import Floats, Numbers
from qinikit._core.fit import Fit
from qinikit._core.intervals import Intervals
from qinikit._core.ranking import Axis, UpgradeOrder
from qinikit._core.weighting import mean_gains
from qinikit._inputs.experiment import Experiment
from qinikit._once import once
from qinikit._partitions import summed

#: The search has grids of its own, so its answer does not depend on n_points.
FIRST_GRID, _FINER_GRID = 100, 200
#: The top of the ranking counts as free if this many of its treated units should have paid.
_EVIDENCE = 10
#: Where the budget may really run out, in half-widths of the cost's interval.
_SHIFTS = np.array([-1, -0.7, -0.35, 0, 0.35, 0.7, 1])

#: Amounts along the axis, and their estimated costs.
Path = tuple[Numbers, Floats]
#: Amounts, from 0 → (gain and cost, amounts).
Gains = Callable[[Numbers], Floats]


def gains_of(fit: Fit) -> Gains:
    return partial(mean_gains, fit.analysis, fit.estimator, fit.responses, fit.cuts.axis)


@summed
def _top_payer(experiment: Experiment, upgrades: UpgradeOrder) -> set[float]:
    paid = np.asarray(experiment.cost) > 0
    return {upgrades.priority[paid].max()} if paid.any() else set()


@summed
def _above(experiment: Experiment, upgrades: UpgradeOrder, top: float) -> tuple[Floats, set[float]]:
    priority = upgrades.priority
    free = experiment.treated & (priority > top)
    counts = [free.sum(), experiment.treated.sum(), np.count_nonzero(experiment.cost)]  # type: ignore
    return np.array(counts, float), {priority[free].min()} if free.any() else set()


@summed
def _amount(upgrades: UpgradeOrder, lowest: float) -> float:
    taken = upgrades.priority >= lowest
    return float(np.count_nonzero(taken) if upgrades.mass is None else upgrades.mass @ taken)


@once
def free_amount(fit: Fit) -> float:
    """How much of the top of the ranking plainly costs nothing.

    An estimator that weights whole clusters would put noise on that 0.
    """
    experiment, axis = fit.analysis.experiment, fit.cuts.axis
    if axis.arms:
        return 0
    payers = _top_payer(experiment, axis.upgrades)
    if not payers:
        return axis.total
    (free, treated, paid), lowest = _above(experiment, axis.upgrades, max(payers))
    if free * paid / (treated - free) < _EVIDENCE:
        return 0
    return _amount(axis.upgrades, min(lowest))


def first_crossing(path: Path, budget: float) -> float:
    """Where a path first spends the budget, along straight lines; its end if it never does."""
    amounts, costs = path
    reached = np.flatnonzero(costs >= budget)
    if not len(reached) or reached[0] == 0:
        return float(amounts[0 if len(reached) else -1])
    span = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(budget, costs[span], amounts[span]))


def search(gains: Gains, axis: Axis, n_units: int, path: Path, budget: float) -> Path:
    """The path, refined around its first crossing until that falls within one step."""
    amounts, costs = path
    step = 1 if axis.whole else axis.total / n_units / 50
    while True:
        at = np.argmax(costs >= budget)
        if at == 0 or amounts[at] - amounts[at - 1] <= step:
            return amounts, costs
        inner = np.linspace(amounts[at - 1], amounts[at], _FINER_GRID + 1)
        inner = (np.unique(inner.round()) if axis.whole else inner)[1:-1]
        amounts = np.insert(amounts.astype(float), at, inner)
        costs = np.insert(costs, at, gains(np.append(0, inner))[1, 1:])


def margins(here: Fit, path: Path, budget: float) -> tuple[float, Floats, float]:
    """For the fit of one policy: the gain's standard error, its interval's reach down and up, and
    the gain that one more unit of money would buy.

    Had the cost come out higher, we would have stopped earlier and gained less. How much less is
    the curve's slope over the stretch in which the budget may really run out, on each side.
    """
    assert here.cost is not None
    gain, cost, amount = here.gain, here.cost, here.cuts.amounts[1]
    policy_margins, noise = gain.intervals.margins[:, 1], cost.intervals.margins[:, 1].max()
    gain_here, cost_here = gain[1], cost[1]

    def net_of(slope: float) -> Intervals:
        return replace(gain_here - slope * cost_here, tails=gain.intervals.tails).intervals

    places = np.array([first_crossing(path, budget + shift * noise) for shift in _SHIFTS])
    places = np.where(_SHIFTS < 0, np.minimum(places, amount), np.maximum(places, amount))
    places[_SHIFTS == 0] = amount
    means = gains_of(here)(np.append(0, places))[:, 1:]
    gains, costs = means - means[:, _SHIFTS == 0]
    slopes = np.array([-gains[0], gains[-1]]) / np.maximum(
        [-costs[0], costs[-1]], cost.intervals.se[1]
    )
    slopes = np.where(places[[0, -1]] != amount, slopes, slopes[::-1])
    sides = [net_of(slope) for slope in slopes.tolist()]
    # The interval holds the gain that the budget really buys, and that of this very policy.
    below, above = sides[::-1] if (slopes < 0).all() else sides
    down, up = (
        max(below.margins[0, 0], policy_margins[0]),
        max(above.margins[1, 0], policy_margins[1]),
    )

    # At a knee, one slope for the whole stretch is too flat. So also follow the curve itself, over
    # the ellipse of the errors that the cost and the gain could have together.
    ratio = gain.intervals.se[1] / cost.intervals.se[1] if cost.intervals.se[1] else 0
    together = 1 - (net_of(float(ratio)).se[0] / gain.intervals.se[1]) ** 2 / 2 if ratio else 0
    shift = np.clip(costs / noise, -1, 1)[1:-1]
    rest = np.sqrt((1 - shift**2) * max(1 - together**2, 0))
    inside = np.abs(shift) < 1
    down = np.max(
        (policy_margins[0] * (rest + together * shift) - gains[1:-1])[inside], initial=down
    )
    up = np.max((policy_margins[1] * (rest - together * shift) + gains[1:-1])[inside], initial=up)
    se = np.sqrt(np.mean([side.se[0] ** 2 for side in sides]))
    return float(se), np.array([down, up]), float(slopes.mean())
