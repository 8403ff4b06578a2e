"""Exact curves and policy values, from the purchase probabilities."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analysis.fit import scale_of
from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._engine.layout import Block, lay_out
from qinikit._engine.ranking import area_weights, point_counts, rank
from qinikit._engine.terms import take_steps
from qinikit._errors import one_of
from qinikit._simulator.world import Sample, World, by_size
from qinikit._types import Bools, Floats, Numbers

if TYPE_CHECKING:
    import altair as alt

OUTCOMES = ("bought", "profit")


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

    def to_frame(self, per: str = "cluster") -> pd.DataFrame:
        """As `QiniCurve.to_frame`: `fraction`, `budget`, `gain`, and an `se` of 0."""
        scale = scale_of(per, *self._shape)
        gain, fraction = self._gain * scale, np.arange(len(self._gain)) / (len(self._gain) - 1)
        columns = {"fraction": fraction, "budget": self._budget * scale, "gain": gain}
        return pd.DataFrame(columns | {"se": 0.0, "lower": gain, "upper": gain})

    @property
    def auc(self) -> float:
        """The trapezoid area under the gain, over the fraction."""
        return float(area_weights(len(self._gain) - 1) @ self._gain)

    def plot(self, *, x: str = "fraction") -> "alt.LayerChart":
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


def true_curve(
    world: World, sample: Sample, scores: Numbers, n_points: int, outcome: str, with_cost: bool
) -> TrueCurve:
    n_buyers, price = len(sample.sizes), price_of(sample)
    earnings = price * margin_of(world, sample) if outcome == "profit" else None
    priced = with_cost or earnings is not None
    buyer = np.repeat(np.arange(n_buyers), sample.sizes)
    ranking = rank(scores, point_counts(len(scores), n_points))
    layout = lay_out(buyer, sample.sizes, np.ones(n_buyers, bool), scores, ranking)
    costs = []

    def terms_of(block: Block) -> Floats:
        """Discount each buyer's items one by one, from the top score down."""
        appeal, lift = block.pick(sample.base), block.pick(sample.lift)
        earned = None if earnings is None else block.pick(earnings)
        discounts = np.zeros(appeal.shape) if priced else None
        outcomes, cost = np.empty((2, len(appeal) + 1, appeal.shape[1]))
        for m in range(len(appeal) + 1):
            if m:
                appeal[m - 1] += lift[m - 1]
                if discounts is not None:
                    discounts[m - 1] = world.discount * price[block.rows[m - 1]]
            outcomes[m], cost[m] = expected(world, appeal, discounts, earned)
        costs.append(cost)
        return outcomes

    gain = take_steps(layout, terms_of).sums.total / n_buyers
    budget = np.arange(n_points + 1) / n_points
    if with_cost:
        budget = take_steps(layout, lambda _: costs.pop(0)).sums.total / n_buyers
    return TrueCurve(gain, budget, outcome, (n_buyers, len(scores)))


def true_value(world: World, sample: Sample, policy: Bools, outcome: str) -> TrueValue:
    price = price_of(sample)
    earnings = price * margin_of(world, sample) if outcome == "profit" else None
    value = cost = untreated = 0.0
    for _, rows in by_size(sample.sizes):
        earned = None if earnings is None else earnings[rows]
        discounts = world.discount * price[rows] * policy[rows]
        appeal = sample.base[rows] + policy[rows] * sample.lift[rows]
        outcomes, costs = expected(world, appeal, discounts, earned)
        value, cost = value + outcomes.sum(), cost + float(np.sum(costs))
        untreated += expected(world, sample.base[rows], 0 * discounts, earned)[0].sum()
    n = len(sample.sizes)
    return TrueValue(float(value / n), float(cost / n), float((value - untreated) / n))
