"""A curve's uncertainty by the cluster bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from qinikit._deciding.decision import any_list, decide, grid_point
from qinikit._deciding.resample import resample_at
from qinikit._display import text
from qinikit._engine.ranking import area_weights
from qinikit._estimating.fit import Fit
from qinikit._help import Per, documented
from qinikit._results import pages
from qinikit._results.frames import curve_frame, decision_frame
from qinikit._types import Floats
from qinikit._uncertainty.intervals import Estimate, normal_quantile

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The curve's own estimates, with bootstrap errors and percentile intervals.

    Resampling cannot show clusters that the sample lacks. So where the curve's interval was
    widened, the bootstrap's is at least as wide.
    """

    _fit: Fit
    _seed: int
    _gains: Floats  # (n_resamples, K + 1)
    _budgets: Floats

    def _interval(self, draws: Floats, estimate: Any, se: Any, lower: Any, upper: Any) -> Floats:
        """The error and the limits, given those of the closed form."""
        level = self._fit.analysis.request.level
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        wide = upper - lower > 2.000001 * normal_quantile(level) * se
        limits = np.where(wide, [np.minimum(low, lower), np.maximum(high, upper)], [low, high])
        return np.where(np.isnan(estimate), np.nan, [draws.std(axis=0, ddof=1), *limits])

    def _with(self, closed: AnyEstimate, draws: Floats) -> AnyEstimate:
        found = self._interval(draws, closed.estimate, closed.se, closed.lower, closed.upper)
        se, lower, upper = found.tolist()
        return replace(closed, se=se, lower=lower, upper=upper)

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """The curve's points, with the bootstrap's standard errors and intervals."""
        frame, scale = curve_frame(self._fit, per), self._fit.scale(per)
        closed = frame[["gain", "se", "lower", "upper"]].to_numpy().T
        se, lower, upper = self._interval(self._gains * scale, *closed)
        budget_se = (self._budgets - self._budgets[0]).std(axis=0, ddof=1) * scale
        budget_se[frame["budget"].isna()] = np.nan
        return frame.assign(se=se, lower=lower, upper=upper, budget_se=budget_se)

    @property
    def auc(self) -> Estimate:
        """The area under the curve, with the bootstrap's interval."""
        return self._with(self._fit.gain.area, self._gains @ area_weights(self._fit.fractions))

    @documented()
    def at(
        self,
        fraction: float | Sequence[float] | None = None,
        budget: float | Sequence[float] | None = None,
        per: Per = "cluster",
    ) -> Any:
        """The policy at one fraction or budget, or at a list of them, with its bootstrap interval.

        Between the curve's points, the same resamples are run again, and each finds for itself
        where the budget runs out.
        """
        fit, found = self._fit, []
        for closed in decide(fit, fraction, budget, per):
            spend = None if budget is None or fit.cost is None else closed.budget / fit.scale(per)
            point = None if spend else grid_point(fit, closed.fraction)
            if point is None:
                draws = resample_at(fit, len(self._gains), self._seed, closed.fraction, spend)
            else:
                draws = self._gains[:, point]
            found.append(self._with(closed, draws * fit.scale(per)))
        if any_list(fraction, budget):
            return decision_frame(found)
        return pages.worded(fit, found[0], per)

    def __repr__(self) -> str:
        said = f"Cluster bootstrap of {len(self._gains):,} resamples. Area: {self.auc!r}"
        return str(text.wrapped([said]))
