"""The cluster bootstrap. Unlike the closed forms, it ranks the units anew each time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from qinikit._analyses.curve import budget as search
from qinikit._analyses.curve import pages
from qinikit._analyses.curve.decision import any_list, decide, grid_point
from qinikit._analyses.curve.frames import curve_frame, decision_frame
from qinikit._arrays import Floats
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, normal_quantile, two_sided_p
from qinikit._core.ranking import Axis, area_weights, axes_of, upgrades_of
from qinikit._core.strata import resampled_clusters
from qinikit._core.weighting import mean_gains
from qinikit._display import text
from qinikit._errors import QiniError
from qinikit._help import Per, documented
from qinikit._limits import MAX_RESAMPLED_POINTS, MAX_RESAMPLED_ROWS, MAX_RESAMPLES
from qinikit._progress import progress
from qinikit._support import Option, check
from qinikit.designs._bind import bind_design

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def _resamples(fit: Fit, n_resamples: int, seed: int) -> Iterator[tuple[search.Gains, Axis, int]]:
    """For each resample: a function for its gains, its axis, and its number of units.

    Estimated propensities are fitted again. Models of covariates, and penalties, are not.
    """
    analysis, first, rng = fit.analysis, fit.analysis.assignment, np.random.default_rng([seed, 4])
    experiment, axis = analysis.experiment, fit.cuts.axis
    for _ in progress(range(n_resamples), n_resamples, "Resampling clusters"):
        sample, rows = experiment.take(resampled_clusters(experiment, rng))
        assignment = replace(first, experiment=sample)
        if first.estimated:
            # A resample may lack an arm, and then keeps the first estimate.
            with suppress(QiniError):
                again = bind_design(sample, analysis.request.design)
                usable = again.chances is None or again.chances.min() > 0
                same_kind = [d.fixed for d in again.designs] == [d.fixed for d in first.designs]
                assignment = again if usable and same_kind else assignment
        request = replace(analysis.request, seed=int(rng.integers(2**32)))
        other = replace(analysis, assignment=assignment, request=request)
        responses = [replace(r, values=r.values[rows]) for r in fit.responses]
        if axis.by_spend:
            resampled_axis = replace(axis, upgrades=upgrades_of(sample, axis.score, True))
        else:
            resampled_axis = axes_of(sample)[axis.score]
        yield (
            partial(mean_gains, other, fit.estimator, responses, resampled_axis),
            resampled_axis,
            sample.n_units,
        )


def resample(fit: Fit, n_resamples: int, seed: int) -> tuple[Floats, Floats]:
    """Gains and budgets, each (n_resamples, K + 1)."""
    n_units, n_points = fit.analysis.n_units, len(fit.fractions)
    most = min(MAX_RESAMPLES, MAX_RESAMPLED_ROWS // n_units, MAX_RESAMPLED_POINTS // n_points)
    check(fit.analysis.names.options, Option.BOOTSTRAP)
    if n_resamples > most:
        raise QiniError(
            f"{n_resamples:,} resamples of {n_units:,} rows at {n_points - 1:,} points "
            f"are past the limit, which is {most:,} here. Use fewer, or the closed forms in "
            "to_frame() and band()."
        )
    draws = np.empty((2, n_resamples, n_points))
    draws[1] = fit.budget
    for index, (gains, axis, _) in enumerate(_resamples(fit, n_resamples, seed)):
        means = gains(axis.grid(n_points - 1))
        draws[: len(means), index] = means
    return draws[0], draws[1]


def resample_at(
    fit: Fit, n_resamples: int, seed: int, fraction: float, budget: float | None
) -> Floats:
    """The same resamples' gains at one fraction, or where each first spends an estimated budget."""
    draws = []
    for gains, axis, n_units in _resamples(fit, n_resamples, seed):
        amount = axis.amounts(np.array([fraction]))[0]
        if budget:
            grid = axis.grid(search.FIRST_GRID)
            path = search.search(gains, axis, n_units, (grid, gains(grid)[1]), budget)
            amount = search.first_crossing(path, budget)
        draws.append(gains(np.array([0, amount]))[0, 1])
    return np.array(draws)


def _is_wider(se: Any, lower: Any, upper: Any, level: float) -> Any:
    """Whether a closed form's interval allows for more than normal noise."""
    return upper - lower > 2.000001 * normal_quantile(level) * se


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
        wide = _is_wider(se, lower, upper, level)
        limits = np.where(wide, [np.minimum(low, lower), np.maximum(high, upper)], [low, high])
        return np.where(np.isnan(estimate), np.nan, [draws.std(axis=0, ddof=1), *limits])

    def _with(self, closed: AnyEstimate, draws: Floats) -> AnyEstimate:
        figures = self._interval(draws, closed.estimate, closed.se, closed.lower, closed.upper)
        se, lower, upper = figures.tolist()
        p_value = two_sided_p(closed.estimate / se) if se else closed.p_value
        if _is_wider(closed.se, closed.lower, closed.upper, closed.level):
            p_value = max(p_value, closed.p_value)
        ends = {"lower": lower, "upper": upper, "_p_value": partial(float, p_value)}
        return replace(closed, se=se, **ends)  # type: ignore[arg-type]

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
        fit, decisions = self._fit, []
        for closed in decide(fit, fraction, budget, per):
            spend = None if budget is None or fit.cost is None else closed.budget / fit.scale(per)
            point = None if spend else grid_point(fit, closed.fraction)
            if point is None:
                draws = resample_at(fit, len(self._gains), self._seed, closed.fraction, spend)
            else:
                draws = self._gains[:, point]
            decisions.append(self._with(closed, draws * fit.scale(per)))
        if any_list(fraction, budget):
            return decision_frame(decisions)
        return pages.worded(fit, decisions[0], per)

    def __repr__(self) -> str:
        said = f"Cluster bootstrap of {len(self._gains):,} resamples. Area: {self.auc!r}"
        return str(text.wrapped([said]))
