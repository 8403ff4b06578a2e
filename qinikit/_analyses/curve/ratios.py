"""A policy's gain in percent, for each unit treated, and for the money."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qinikit._arrays import Floats
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, rescaled
from qinikit._core.means import ClusterMeans, ratio
from qinikit._core.ranking import Ranking, UpgradeOrder
from qinikit._core.weighting import value_of_none
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import summed


@dataclass(frozen=True, repr=False)
class Undefined(Estimate):
    """A ratio that has no meaning. Its figures are NaN, and it prints the reason."""

    reason: str = ""

    @staticmethod
    def because(reason: str, level: float) -> "Undefined":
        return Undefined(math.nan, math.nan, math.nan, math.nan, level, reason)

    def __repr__(self) -> str:
        return f"not defined, as {self.reason}"


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """Where a decision was read."""

    fit: Fit
    index: int
    scale: float
    #: Where an estimated budget placed it: the gain that one more unit of money would buy.
    slope: float | None = None
    at_budget: Estimate | None = None  # and the gain, with the noise of that placing

    @property
    def gain(self) -> ClusterMeans:
        return self.fit.gain[self.index]


@dataclass(frozen=True)
class Ratios:
    relative: Estimate
    per_treated: Estimate
    per_cost: Estimate | None


def percentage(
    change: ClusterMeans,
    base: ClusterMeans,
    analysis: CheckedExperiment,
    stretch: tuple[float, float] = (1, 1),
) -> Estimate:
    """A change over the size of the value that it starts from. It has the sign of the change."""
    level, sign = analysis.request.level, -1 if analysis.names.lower_is_better else 1
    if not analysis.never_negative:
        return Undefined.because("a percentage needs an outcome that is never negative", level)
    base = base if sign == 1 else sign * base
    if base.sampling.valid and base.identified[0] and not base.estimate().lower > 0:
        return Undefined.because("the data cannot tell the value that it starts from from 0", level)
    share = ratio(change, base, stretch)
    if not math.isfinite(share.upper):
        return share
    # What is never negative cannot fall by more than all of it.
    ends = (min(-1, share.estimate), math.inf) if sign == 1 else (-math.inf, max(1, share.estimate))
    return replace(share, lower=max(share.lower, ends[0]), upper=min(share.upper, ends[1]))


def _stretch(
    gain: Estimate, point: CurvePoint, usual: Estimate | None = None
) -> tuple[float, float]:
    """How many times as far as the policy's own interval a decision's reaches, below and above.

    It is further where the point was picked, or placed by an estimated budget.
    """
    pointwise = usual or point.fit.gain.intervals.estimate(point.scale, point.index)
    sides = (
        (gain.estimate - gain.lower, pointwise.estimate - pointwise.lower),
        (
            gain.upper - gain.estimate,
            pointwise.upper - pointwise.estimate,
        ),
    )
    down, up = (given / plain if 0 < plain < math.inf else 1.0 for given, plain in sides)
    return down, up


def relative(gain: Estimate, point: CurvePoint) -> Estimate:
    fit = point.fit
    return percentage(point.gain, value_of_none(fit), fit.analysis, _stretch(gain, point))


def per_cost(gain: Estimate, cost: Estimate, point: CurvePoint) -> Estimate | None:
    fit = point.fit
    if not fit.has_cost:
        return None
    if cost.lower == cost.upper == 0:
        return Undefined.because("this policy costs nothing", gain.level)
    if fit.cost is None:
        return rescaled(gain, 1 / cost.estimate)
    # Fieller's interval already allows for the noise in a budget.
    return ratio(point.gain, fit.cost[point.index], _stretch(gain, point, point.at_budget))


def ratios_of(gain: Estimate, cost: Estimate, point: CurvePoint) -> Ratios:
    treated = treated_units(point.fit)[point.index] * point.scale
    each: Estimate = Undefined.because("this policy treats no unit", gain.level)
    if treated > 1e-9 * point.scale / point.fit.analysis.n_clusters:
        each = rescaled(gain, 1 / treated)
    return Ratios(relative(gain, point), each, per_cost(gain, cost, point))


def treated_units(fit: Fit) -> Floats:
    """How many units of a cluster each point treats, on average."""
    analysis = fit.analysis
    if fit.arm_counts is not None:
        return fit.arm_counts[:, 1:].sum(axis=1) / analysis.weight
    if not fit.cuts.axis.by_spend:
        return fit.cuts.amounts / analysis.n_clusters
    return treated_sums(fit)[0] / analysis.n_clusters


def treated_sums(fit: Fit) -> Floats:
    """(2, points): the number of units that each point treats, and the sum of their scores."""
    axis = fit.cuts.axis
    return _treated_sums(fit.analysis.experiment, axis.upgrades, fit.cuts.ranking, axis.score)


@summed
def _treated_sums(
    experiment: Experiment, upgrades: UpgradeOrder, ranking: Ranking, score: int
) -> Floats:
    tiers, mass = ranking.tiers(upgrades.priority), experiment.mass
    scores = np.asarray(experiment.scores[score], float)
    columns = mass, scores if mass is None else scores * mass
    by_tier = np.array([np.bincount(tiers, x, ranking.n_cuts) for x in columns], float)
    return ranking.at_points(by_tier.cumsum(axis=1).T).T
