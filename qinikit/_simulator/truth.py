"""The simulator's exact answers, from the purchase probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._arrays import Block, Floats, Ints
from qinikit._core.analysis import scale_of
from qinikit._core.ranking import Axis, UpgradeOrder, area_weights
from qinikit._core.terms import lay_out, take_steps
from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._errors import one_of
from qinikit._help import Over, Per, documented
from qinikit._simulator.world import Sample, World, by_size

if TYPE_CHECKING:
    import altair as alt

OUTCOMES = ("bought", "profit")


def price_of(sample: Sample) -> Floats:
    return 20 + 100 * sample.z[0]


def margin_of(world: World, sample: Sample) -> Floats:
    return world.margin + 0.05 * sample.z[1]


def expected(
    world: World, appeal: Floats, discounts: Floats | None, earnings: Floats | None
) -> tuple[Floats, Floats | float]:
    """Each buyer's expected outcome and cost. The outcome is profit if `earnings` are given."""
    if discounts is None:
        return world.buys_any(appeal), 0.0
    chances = world.buys_each(appeal)
    cost = np.einsum("mn,mn->n", chances, discounts)
    if earnings is None:
        return chances.sum(axis=0), cost
    return np.einsum("mn,mn->n", chances, earnings) - cost, cost


def rates_of(world: World) -> Floats:
    """Each arm's discount."""
    return np.array([0, *world.discounts])


def true_curve(
    world: World,
    sample: Sample,
    upgrades: UpgradeOrder,
    n_points: int,
    outcome: str,
    with_cost: bool,
) -> tuple[Floats, Floats]:
    """Gains and budgets. Without the cost, a budget is the expected cost or the fraction."""
    n_buyers = len(sample.sizes)
    price, rates = price_of(sample), rates_of(world)
    earnings = price * margin_of(world, sample) if outcome == "profit" else None
    priced = with_cost or earnings is not None
    fractions = np.arange(n_points + 1) / n_points
    amounts = Axis(0, upgrades, upgrades.total, upgrades.mass is None).grid(n_points)
    buyer = np.repeat(np.arange(n_buyers), sample.sizes)
    everyone, ranking = np.ones(n_buyers, bool), upgrades.rank(amounts)
    layout = lay_out(buyer, sample.sizes, everyone, upgrades, ranking, fractions)
    costs = []

    def terms_of(block: Block) -> Floats:
        """Take each buyer's steps one by one, from the top down."""
        steps, columns = block.rows, np.arange(block.rows.shape[1])
        rows = steps if block.moves is None else np.sort(steps, axis=0)[:: block.slots]
        appeal = sample.base[rows]
        earned = None if earnings is None else earnings[rows]
        discounts = np.zeros(appeal.shape) if priced else None
        outcomes, cost = np.empty((2, len(steps) + 1, len(columns)))
        outcomes[0], cost[0] = expected(world, appeal, discounts, earned)
        for m, unit in enumerate(steps):
            arm, place = (
                (1, m) if block.moves is None else (block.moves[1][m], (unit - rows[0], columns))
            )
            appeal[place] = sample.base[unit] + sample.lifts[arm, unit]
            if discounts is not None:
                discounts[place] = rates[arm] * price[unit]
            outcomes[m + 1], cost[m + 1] = expected(world, appeal, discounts, earned)
        costs.append(cost)
        return outcomes

    gain = take_steps(layout, terms_of).sums().total / n_buyers
    if with_cost:
        return gain, take_steps(layout, lambda _: costs.pop(0)).sums().total / n_buyers
    if upgrades.spend is None:
        return gain, fractions
    return gain, np.interp(amounts, *upgrades.spending) / n_buyers


def probabilities(world: World, sample: Sample, arm: Ints) -> Floats:
    appeal = sample.appeal(arm)
    for _, rows in by_size(sample.sizes):
        appeal[rows] = world.buys_each(appeal[rows])
    return appeal


def true_value(world: World, sample: Sample, arm: Ints, outcome: str) -> tuple[float, float, float]:
    """The value, the cost and the gain, per buyer."""
    price, n = price_of(sample), len(sample.sizes)
    chances, untreated = (probabilities(world, sample, a) for a in (arm, 0 * arm))
    cost = float(chances @ (rates_of(world)[arm] * price))
    worth = price * margin_of(world, sample) if outcome == "profit" else np.ones(len(arm))
    value = float(chances @ worth) - cost * (outcome == "profit")
    return value / n, cost / n, (value - float(untreated @ worth)) / n


@dataclass(frozen=True)
class TrueValue:
    """A policy's exact `value` V(π), `cost` C(π) and `gain` over treating none, per buyer."""

    value: float
    cost: float
    gain: float


@dataclass(frozen=True, eq=False, repr=False)
class TrueCurve:
    """An exact Qini curve. Made by `Market.true_curve`."""

    _gain: Floats
    _budget: Floats
    _outcome: str
    _shape: tuple[int, int]  # buyers, rows

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """The curve's points: `fraction`, `budget`, `gain`, and an `se` of 0."""
        scale = scale_of(per, *self._shape)
        gain, fraction = self._gain * scale, np.arange(len(self._gain)) / (len(self._gain) - 1)
        columns = {"fraction": fraction, "budget": self._budget * scale, "gain": gain}
        return pd.DataFrame(columns | {"se": 0.0, "lower": gain, "upper": gain})

    @property
    def auc(self) -> float:
        """The trapezoid area under the gain, over the fraction."""
        return float(area_weights(len(self._gain) - 1) @ self._gain)

    @documented()
    def plot(self, *, x: Over = "fraction") -> alt.LayerChart:
        """Draw the curve over ``"fraction"`` or ``"budget"``."""
        x_title = "Budget per buyer" if one_of("x", x, ("fraction", "budget")) == "budget" else None
        return altair_chart(
            charts.curves(
                {theme.TRUTH: self.to_frame().iloc[:, :3]},
                "True Qini curve",
                y_title=f"Gain in {self._outcome} per buyer",
                x=x,
                x_title=x_title or charts.FRACTION,
            )
        )

    def __repr__(self) -> str:
        return (
            f"True Qini curve of {self._outcome} per buyer: area {self.auc:.4g}, "
            f"gain of treating all {self._gain[-1]:.4g}"
        )

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
