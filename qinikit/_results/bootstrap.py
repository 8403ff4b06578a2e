"""A curve's uncertainty by the cluster bootstrap."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from qinikit._analysis.decision import Decision, affordable, decide
from qinikit._analysis.fit import Fit
from qinikit._engine.ranking import area_weights
from qinikit._results.frames import curve_frame
from qinikit._types import Floats
from qinikit._uncertainty.spread import Estimate, normal_quantile

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The curve's own estimates, with bootstrap errors and percentile intervals.

    Resampling cannot show clusters that the sample lacks. So where the curve's interval was
    widened, the bootstrap's is at least as wide.
    """

    _fit: Fit
    _gains: Floats  # (n_resamples, K + 1)
    _budgets: Floats

    def _limits(self, draws: Floats) -> Floats:
        tail = (1 - self._fit.plan.settings.level) / 2
        return np.quantile(draws, [tail, 1 - tail], axis=0)

    def _with(self, closed: AnyEstimate, draws: Floats) -> AnyEstimate:
        lower, upper = (float(limit) for limit in self._limits(draws))
        if closed.upper - closed.estimate > 1.000001 * normal_quantile(closed.level) * closed.se:
            lower, upper = min(lower, closed.lower), max(upper, closed.upper)
        return replace(closed, se=float(draws.std(ddof=1)), lower=lower, upper=upper)

    def to_frame(self, per: str = "cluster") -> pd.DataFrame:
        """As `QiniCurve.to_frame`."""
        frame, scale = curve_frame(self._fit, per), self._fit.scale(per)
        lower, upper = self._limits(self._gains) * scale
        return frame.assign(
            se=self._gains.std(axis=0, ddof=1) * scale,
            lower=np.where(frame["widened"], np.minimum(lower, frame["lower"]), lower),
            upper=np.where(frame["widened"], np.maximum(upper, frame["upper"]), upper),
            budget_se=(self._budgets - self._budgets[0]).std(axis=0, ddof=1) * scale,
        )

    @property
    def auc(self) -> Estimate:
        """As `QiniCurve.auc`."""
        weights = area_weights(self._fit.plan.settings.n_points)
        return self._with(self._fit.gain.area, self._gains @ weights)

    def at(
        self, fraction: float | None = None, budget: float | None = None, per: str = "cluster"
    ) -> Decision:
        """As `QiniCurve.at`. Each resample finds for itself where the budget runs out."""
        closed, scale = decide(self._fit, fraction, budget, per), self._fit.scale(per)
        grid = self._fit.plan.fractions
        draws = [
            np.interp(
                closed.fraction if budget is None else affordable(grid, budgets, budget / scale),
                grid,
                gains,
            )
            for gains, budgets in zip(self._gains, self._budgets, strict=True)
        ]
        return self._with(closed, np.array(draws) * scale)

    def __repr__(self) -> str:
        return f"Cluster bootstrap of {len(self._gains):,} resamples. Area: {self.auc!r}"
