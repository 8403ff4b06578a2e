"""The simulator's exact answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._engine.ranking import area_weights
from qinikit._errors import one_of
from qinikit._estimating.analysis import scale_of
from qinikit._help import Over, Per, documented
from qinikit._types import Floats

if TYPE_CHECKING:
    import altair as alt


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
