"""A score's ranking: the steps that it takes, the curve's axis, and where each point cuts it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, singledispatch

import numpy as np

from qinikit._arrays import Floats, Ints, Moves, Numbers
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment, Score

_CELLS = 2**15
#: The priority of a step that costs nothing.
FREE = 1e300


@dataclass(frozen=True, eq=False)
class Ranking:
    """P points, and the cuts between distinct scores that they need.

    Cut 0 treats nobody, and cut c treats scores of at least `edges[c - 1]`. A unit's *tier* is the
    first cut that treats it. A point inside a block of ties mixes two cuts: it takes `high` with
    weight `share`, and `low` otherwise.
    """

    threshold: Numbers  # (P,)
    share: Floats  # (P,) of the units at the threshold, the share that is treated
    low: Ints  # (P,)
    high: Ints  # (P,)
    edges: Numbers  # (n_cuts − 1,), falling
    reached: Numbers  # (n_cuts,) how many units each cut treats, or how much of their mass
    below: Numbers  # (P,) the next lower score; the threshold itself if none is known

    @property
    def n_cuts(self) -> int:
        return len(self.edges) + 1

    @property
    def splits_ties(self) -> bool:
        return bool((self.low != self.high).any())

    def at_points(self, at_cuts: Floats) -> Floats:
        """Turn values at the cuts, (n_cuts, …), into values at the points, (P, …)."""
        values = at_cuts[self.high]
        split = np.flatnonzero(self.low != self.high)
        rest = (1 - self.share[split]).reshape(-1, *[1] * (at_cuts.ndim - 1))
        values[split] += rest * (at_cuts[self.low[split]] - values[split])
        return values

    def tier_weights(self, weights: Floats) -> Floats:
        """For a weighted sum over points, the weight of a step in each tier: (P,) → (n_cuts,)."""
        at_cuts = np.bincount(self.high, weights * self.share, self.n_cuts)
        at_cuts += np.bincount(self.low, weights * (1 - self.share), self.n_cuts)
        return np.cumsum(at_cuts[::-1], dtype=float)[::-1]

    def tiers(self, scores: Numbers) -> Ints:
        """Each unit's tier; the lowest score's edge is the last, so every unit has one."""
        rising = self.edges[::-1]
        inner = rising[1:].astype(float)
        if (
            len(scores) > _CELLS
            and len(inner) > 1
            and 1e-290 < inner[-1] / 2 - inner[0] / 2 < 1e290
        ):
            # A binary search for every unit costs as much as a sort. Instead, lay a fine grid
            # over the scores: only those that share a cell with an edge need the search.
            def cell(values: Numbers) -> Ints:
                scaled = np.clip(values, inner[0], inner[-1], dtype=float)
                scaled -= inner[0]
                scaled *= (_CELLS - 1) / (inner[-1] - inner[0])
                return scaled.astype(np.intp)

            in_cell = np.bincount(cell(inner), minlength=_CELLS)
            table = np.where(in_cell > 0, 0, len(rising) - np.cumsum(in_cell))
            tiers = table[cell(scores)]
            unsure = np.flatnonzero(tiers == 0)
            tiers[unsure] = self.n_cuts - np.searchsorted(rising, scores[unsure], side="right")
            return tiers
        return self.n_cuts - np.searchsorted(rising, scores, side="right")


def rank_sorted(
    rising: Numbers, amounts: Numbers, mass: Floats | None = None, slack: float = 1e-12
) -> Ranking:
    """Find where each amount cuts the sorted scores.

    `mass` is what the top 0, 1, … n steps weigh together, and by default each weighs 1. An amount
    within a share `slack` of the end of a step is taken to be there.
    """
    n = len(rising)
    if mass is None:
        steps = np.ceil(amounts).astype(np.int64)
    else:
        amounts = np.minimum(amounts, mass[-1])
        steps = np.searchsorted(mass, amounts - slack * mass[-1], side="left")
        amounts = np.where(mass[steps] - amounts < slack * mass[-1], mass[steps], amounts)
    threshold = rising[n - np.maximum(steps, 1)]
    above = n - np.searchsorted(rising, threshold, side="right")
    through = n - np.searchsorted(rising, threshold, side="left")
    before, after = (x if mass is None else mass[x] for x in (above, through))
    low = np.where(amounts >= after, through, above)
    high = np.where(amounts == 0, 0, through)
    cuts = np.unique(np.concatenate([[0, n], low, high]))
    return Ranking(
        threshold=threshold,
        share=np.minimum((amounts - before) / np.maximum(after - before, 1e-300), 1),
        low=np.searchsorted(cuts, low),
        high=np.searchsorted(cuts, high),
        edges=rising[n - cuts[1:]],
        below=rising[np.maximum(n - through - 1, 0)],
        reached=cuts if mass is None else mass[cuts],
    )


def break_ties(scores: Numbers, unit_order: Ints, seed: int) -> Ints:
    """Distinct scores in the same order, with ties settled at random."""
    shuffled = unit_order[np.random.default_rng([seed, 1]).permutation(len(scores))]
    ranks = np.empty(len(scores), np.intp)
    ranks[shuffled[np.argsort(scores[shuffled], kind="stable")]] = np.arange(len(scores))
    return ranks


def area_weights(points: int | Floats) -> Floats:
    """The trapezoid rule over some fractions; or over 0, 1/K, …, 1."""
    steps = np.diff(points) if np.ndim(points) else np.full(int(points), 1 / points)
    return (np.append(steps, 0) + np.append(0, steps)) / 2


@dataclass(frozen=True, eq=False)
class UpgradeOrder:
    """Steps are taken in falling order of priority. Step s belongs to unit s mod n."""

    priority: Numbers
    slots: int = 1  # steps for each unit
    moves: Moves | None = None  # None if each step simply treats its unit
    mass: Floats | None = None  # how far each step goes along the curve's axis; None for 1
    spend: Floats | None = None  # what each step is expected to cost

    @cached_property
    def _order(self) -> Ints:
        if self.moves is None:
            return np.argsort(self.priority)
        real = self.priority > 0  # the unused steps are many and all tied, which slows a sort
        used = np.flatnonzero(real)
        return np.concatenate([np.flatnonzero(~real), used[np.argsort(self.priority[used])]])

    @cached_property
    def rising(self) -> Numbers:
        plain = self.mass is None and self.spend is None
        return np.sort(self.priority) if plain else self.priority[self._order]

    def _running(self, values: Floats) -> Floats:
        return np.append(0, np.cumsum(values[self._order[::-1]]))

    @cached_property
    def _mass(self) -> Floats:
        assert self.mass is not None
        return self._running(self.mass)

    @property
    def total(self) -> float:
        return len(self.priority) if self.mass is None else float(self._mass[-1])

    def rank(self, amounts: Numbers) -> Ranking:
        return rank_sorted(self.rising, amounts, None if self.mass is None else self._mass)

    @cached_property
    def spending(self) -> tuple[Numbers, Floats]:
        """The amount and the expected cost after each block of equal priorities."""
        assert self.spend is not None
        falling = self.rising[::-1]
        ends = np.flatnonzero(np.concatenate([[True], falling[1:] != falling[:-1], [True]]))
        spent = self._mass if self.spend is self.mass else self._running(self.spend)
        amounts, spent = ends if self.mass is None else self._mass[ends], spent[ends]
        real = np.append(True, np.diff(amounts) > 0)
        return amounts[real], spent[real]


@singledispatch
def upgrades_of(experiment: Experiment, score: int, by_spend: bool) -> UpgradeOrder:
    """Scores under comparison get the same number of steps, so that their terms can be paired."""
    slots = max(len(s) if isinstance(s, dict) else 1 for s in experiment.scores)
    costs = experiment.expected_costs
    return upgrade_order(experiment.scores[score], costs, experiment.mass, slots, by_spend)


def upgrade_order(
    score: Score,
    costs: Mapping[int, Floats],
    weights: Floats | None = None,
    slots: int = 1,
    by_spend: bool = False,
) -> UpgradeOrder:
    """The order in which a score takes its steps.

    With several arms, or `by_spend`, the axis counts the expected cost, and not the units.
    """
    if isinstance(score, dict):
        priority, extra, moves = _upgrades(score, costs, slots)
        spend = extra if weights is None else extra * np.tile(weights, slots)
        return UpgradeOrder(priority, slots, moves, spend, spend)
    if not costs:
        return UpgradeOrder(score, mass=weights)
    spend = costs[1] if weights is None else costs[1] * weights
    return UpgradeOrder(
        _value_for_money(score, costs[1]), mass=spend if by_spend else weights, spend=spend
    )


def _value_for_money(effect: Numbers, cost: Floats) -> Floats:
    """Effect over cost. What is free comes first if it helps, and last if it harms."""
    free = np.sign(effect) * FREE
    return np.divide(effect, cost, out=free, where=cost > 0)


def _upgrades(
    effects: Mapping[int, Floats], costs: Mapping[int, Floats], slots: int
) -> tuple[Floats, Floats, Moves]:
    """Walk each unit up the upper hull of its arms' (cost, effect), from the control's (0, 0).

    A unit with nowhere better to go fills its other slots with steps of no priority and no cost.
    """
    n = len(next(iter(effects.values())))
    cost, effect, arm = np.zeros(n), np.zeros(n), np.zeros(n, np.int8)
    priority, extra = np.zeros((2, slots, n))
    arms: Numbers = np.zeros((slots + 1, n), np.int8)  # small, since every block looks them up
    for slot in range(slots):
        best, new_cost, new_effect = priority[slot], cost.copy(), effect.copy()
        for code, gain in effects.items() if slot < len(effects) else ():
            price = costs.get(code, np.ones(n))
            slope = _value_for_money(gain - effect, price - cost)
            best_of_free = (slope == FREE) & (gain > new_effect)
            better = np.flatnonzero((price >= cost) & ((slope > best) | best_of_free))
            best[better], arm[better] = slope[better], code
            new_cost[better], new_effect[better] = price[better], gain[better]
        extra[slot], arms[slot + 1] = new_cost - cost, arm
        cost, effect = new_cost, new_effect
        # Rounding must not put an upgrade before the one that it builds on.
        np.minimum(best, priority[max(slot - 1, 0)], out=best)
    return priority.ravel(), extra.ravel(), (arms[:-1].ravel(), arms[1:].ravel())


@dataclass(frozen=True, eq=False)
class Axis:
    """One score's ranking. A `fraction` is a share of its units, weight or expected cost."""

    score: int
    upgrades: UpgradeOrder
    total: float
    whole: bool  # whether amounts are numbers of units
    by_spend: bool = False
    arms: bool = False
    slots: Numbers | None = None  # the amounts that treat the top 0, 1, … of each cluster

    def grid(self, n_points: int) -> Numbers:
        k = np.arange(n_points + 1, dtype=np.int64)
        if self.whole:  # floor(k·n/K + ½), in integers so that halves are exact
            return (2 * k * int(self.total) + n_points) // (2 * n_points)
        return k / n_points * self.total

    def amounts(self, fractions: Floats) -> Numbers:
        amounts = fractions * self.total
        return np.floor(amounts + 0.5 + 1e-9).astype(np.int64) if self.whole else amounts


def axes_of(experiment: Experiment) -> list[Axis]:
    """The axis of each score. Where costs are known and unequal, the scores share one budget."""
    scores, arms = range(len(experiment.scores)), [isinstance(s, dict) for s in experiment.scores]
    if any(arms) and not all(arms):
        raise QiniError("To compare with several arms, give every score as a dict of its arms.")
    unequal = any(np.ptp(costs) for costs in experiment.expected_costs.values())
    by_spend = any(arms) or (unequal and len(scores) > 1)
    orders = [upgrades_of(experiment, score, by_spend) for score in scores]
    if any(not upgrades.total and upgrades.priority.max() > 0 for upgrades in orders):
        raise QiniError(
            "Every step of a curve has an expected cost of 0, so there is no budget to spend. Give "
            "each unit its best arm, or leave expected_cost= out to count each unit as 1."
        )
    if not min(upgrades.total for upgrades in orders):
        raise QiniError(
            "No unit has an arm whose predicted effect is above 0, so nobody would be treated. "
            "Each score is the arm's effect over the control, and higher is better."
        )
    total, whole = max(upgrades.total for upgrades in orders), orders[0].mass is None
    return [Axis(score, orders[score], total, whole, by_spend, any(arms)) for score in scores]
