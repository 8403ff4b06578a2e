"""Finding the policy that spends a budget."""

from functools import partial

import numpy as np

from qinikit._analysis.cuts import Axis
from qinikit._analysis.tracks import Setup
from qinikit._engine.part import Part
from qinikit._types import Floats, Numbers

#: The search has grids of its own, so its answer does not depend on n_points.
FIRST_GRID, _FINER_GRID = 100, 200
#: The top of the ranking counts as free if this many of its treated units should have paid.
_EVIDENCE = 10

#: Amounts along the axis, and their estimated costs.
Path = tuple[Numbers, Floats]


def _top_payer(axis: Axis, part: Part) -> set[float]:
    paid = np.asarray(part.experiment.cost) > 0
    return {part.ladder(axis.score, axis.by_spend).priority[paid].max()} if paid.any() else set()


def _above(axis: Axis, top: float, part: Part) -> tuple[Floats, set[float]]:
    experiment, priority = part.experiment, part.ladder(axis.score, axis.by_spend).priority
    free = experiment.treated & (priority > top)
    counts = [free.sum(), experiment.treated.sum(), np.count_nonzero(experiment.cost)]  # type: ignore
    return np.array(counts, float), {priority[free].min()} if free.any() else set()


def _amount(axis: Axis, lowest: float, part: Part) -> float:
    ladder = part.ladder(axis.score, axis.by_spend)
    taken = ladder.priority >= lowest
    return float(np.count_nonzero(taken) if ladder.mass is None else ladder.mass @ taken)


def free_amount(setup: Setup) -> float:
    """How much of the top of the ranking plainly costs nothing.

    An estimator that weights whole clusters would put noise on that 0.
    """
    parts, axis = setup.source.parts, setup.axis
    if axis.arms:
        return 0
    payers = parts.gather(partial(_top_payer, axis))
    if not payers:
        return axis.total
    (free, treated, paid), lowest = parts.gather(partial(_above, axis, max(payers)))
    if free * paid / (treated - free) < _EVIDENCE:
        return 0
    return parts.gather(partial(_amount, axis, min(lowest)))


def costs_at(setup: Setup, amounts: Numbers) -> Floats:
    return setup.means(setup.cut(np.append(0, amounts)))[1, 1:]


def first_crossing(path: Path, budget: float) -> float:
    """Where a path first spends the budget, along straight lines; its end if it never does."""
    amounts, costs = path
    reached = np.flatnonzero(costs >= budget)
    if not len(reached) or reached[0] == 0:
        return float(amounts[0 if len(reached) else -1])
    span = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(budget, costs[span], amounts[span]))


def search(setup: Setup, path: Path, budget: float) -> Path:
    """The path, refined around its first crossing until that falls within one step."""
    axis, (amounts, costs) = setup.axis, path
    step = 1 if axis.whole else axis.total / setup.source.census.n_units / 50
    while True:
        at = np.argmax(costs >= budget)
        if at == 0 or amounts[at] - amounts[at - 1] <= step:
            return amounts, costs
        inner = np.linspace(amounts[at - 1], amounts[at], _FINER_GRID + 1)
        inner = (np.unique(inner.round()) if axis.whole else inner)[1:-1]
        amounts = np.insert(amounts.astype(float), at, inner)
        costs = np.insert(costs, at, costs_at(setup, inner))
