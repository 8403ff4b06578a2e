"""One estimator run along one ranking, and the cuts of that ranking at which it was run."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Floats, Numbers
from qinikit._core.analysis import CheckedExperiment, scale_of
from qinikit._core.curve import STEPS
from qinikit._core.means import ClusterMeans
from qinikit._core.ranking import Axis, Ranking, UpgradeOrder, break_ties
from qinikit._core.responses import Response
from qinikit._core.terms import Layout, active_clusters, lay_out
from qinikit._errors import Caution
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.request import has_price
from qinikit._once import once
from qinikit._partitions import per_partition
from qinikit.estimators._rule import Estimator


@dataclass(frozen=True, eq=False)
class Cuts:
    axis: Axis
    amounts: Numbers
    fractions: Floats
    ranking: Ranking  # on the user's scores, even where the layout broke their ties
    layout: Layout


@once
def known_cuts(analysis: CheckedExperiment) -> dict[tuple[int, int, bool], Cuts]:
    """By the score, the number of points, and whether clusters with no outcome are kept."""
    return {}


def cut_ranking(analysis: CheckedExperiment, score: int, n_points: int, centred: bool) -> Cuts:
    """Cut one score's ranking at a curve's points. All the call's estimators share the result."""
    known, trial = known_cuts(analysis), analysis.assignment.policy_trial
    is_policy = analysis.names.ranked_by == "policy"
    key = score, 1 if is_policy or trial else n_points, centred or analysis.keep_zero_clusters
    if key not in known:
        axis = analysis.axes[score]
        if trial and not is_policy:
            amounts, fractions = analysis.assignment.points()
        elif axis.slots is not None:
            amounts, fractions = axis.slots, axis.slots / axis.total
        elif is_policy:  # a curve of one step
            treats, mass = axis.upgrades.priority > 0, axis.upgrades.mass
            amounts = np.array([0, np.count_nonzero(treats) if mass is None else mass @ treats])
            fractions = amounts / axis.total
        else:
            amounts, fractions = axis.grid(n_points), np.arange(n_points + 1) / n_points
        known[key] = cut_at(analysis, axis, centred, amounts, fractions)
    return known[key]


def cut_at(
    analysis: CheckedExperiment,
    axis: Axis,
    centred: bool,
    amounts: Numbers,
    fractions: Floats | None = None,
    ties: str = "",
) -> Cuts:
    """Cut a ranking at any amounts along its axis. `ties` overrides the call's own.

    Clusters with no outcome and no cost are skipped, unless the responses are `centred`.
    """
    fractions = amounts / axis.total if fractions is None else fractions
    ranking, request = axis.upgrades.rank(amounts), analysis.request
    skip = not (centred or analysis.keep_zero_clusters or analysis.names.unit)
    skip &= not analysis.assignment.may_not_identify
    upgrades, at = axis.upgrades, ranking
    if (ties or request.ties) == "random" and ranking.splits_ties:
        priority = break_ties(upgrades.priority, analysis.experiment.unit_order, request.seed)
        upgrades = replace(upgrades, priority=priority)
        at = upgrades.rank(amounts)
    layout = _lay_out(analysis.experiment, upgrades, at, fractions, skip)
    if axis.slots is not None:
        layout = replace(layout, by_slots=True)
    return Cuts(axis, amounts, fractions, ranking, layout)


@per_partition
def _lay_out(
    experiment: Experiment, upgrades: UpgradeOrder, ranking: Ranking, fractions: Floats, skip: bool
) -> Layout:
    active = np.ones(experiment.n_clusters, bool)
    if skip:
        responses = [v for v in (experiment.outcome, experiment.cost) if v is not None]
        active = active_clusters(experiment.cluster, experiment.n_clusters, responses)
    return lay_out(experiment.cluster, experiment.sizes, active, upgrades, ranking, fractions)


@dataclass(frozen=True, eq=False)
class Fit:
    analysis: CheckedExperiment
    estimator: Estimator
    responses: list[Response]  # the outcome, and any cost
    cuts: Cuts
    gain: ClusterMeans
    cost: ClusterMeans | None = None
    _: KW_ONLY
    random: bool = False  # whether its policies treat by coins
    cautions: tuple[Caution, ...] = ()
    choice: Any = None  # how β was chosen: a selection.Choice
    reason: str = ""  # why estimator="auto" chose this

    @property
    def fractions(self) -> Floats:
        return self.cuts.fractions

    @property
    def curves(self) -> list[ClusterMeans]:
        return [self.gain] if self.cost is None else [self.gain, self.cost]

    @property
    def augmented(self) -> bool:
        return self.responses[0].model is not None

    @property
    def valid(self) -> bool:
        return self.gain.sampling.valid

    @property
    def by_auto(self) -> bool:
        """Whether estimator="auto" chose the estimator, and not the user."""
        return bool(self.reason)

    @property
    def assumes_no_harm(self) -> bool:
        """Whether the gain's intervals are uneven, as they take it that treating one unit alone
        does not lower a cluster's total."""
        prior = self.responses[0].prior
        return bool(prior and prior.first_does_no_harm and self.analysis.largest > 1)

    @property
    def score_name(self) -> str:
        return self.analysis.names.scores[self.cuts.axis.score]

    @property
    def known_cost(self) -> bool:
        """Whether the budget is the expected cost."""
        return self.cost is None and bool(self.analysis.names.expected_cost or self.cuts.axis.arms)

    @property
    def steps(self) -> list[float]:
        """The fractions at which the curve is quoted."""
        return self.fractions[1:].tolist() if self.stepwise else list(STEPS)

    @property
    def slots(self) -> int | None:
        """If given, point k treats the top k units of each cluster, up to this many."""
        return self.analysis.request.slots

    @property
    def stepwise(self) -> bool:
        """Whether the curve has no policies between its points."""
        return bool(self.slots) or self.analysis.assignment.policy_trial is not None

    @property
    def has_cost(self) -> bool:
        """Whether the user said anything of what treating costs."""
        return has_price(self.analysis.request) or self.cost is not None or self.known_cost

    @cached_property
    def budget(self) -> Floats:
        if self.cost is not None:
            return self.cost.intervals.mean
        if not self.known_cost:
            return self.fractions * self.analysis.request.max_budget
        axis, n = self.cuts.axis, self.analysis.n_clusters
        if axis.by_spend:
            return self.cuts.amounts / n
        amounts, spent = self.spending
        if self.random and self.slots:
            experiment = self.analysis.experiment
            each, sizes = experiment.totals(axis.upgrades.spend), experiment.sizes  # type: ignore
            return np.array([each @ np.minimum(k / sizes, 1) / n for k in range(self.slots + 1)])
        if self.random:
            return self.fractions * spent[-1]
        return np.interp(self.cuts.amounts, amounts, spent)

    @property
    def spending(self) -> tuple[Floats, Floats]:
        """Amounts along the axis, and their expected cost per cluster."""
        amounts, spent = self.cuts.axis.upgrades.spending
        return amounts, spent / self.analysis.n_clusters

    def scale(self, per: Any) -> float:
        return scale_of(per, self.analysis.weight, self.analysis.unit_weight)

    @cached_property
    def arm_counts(self) -> Floats | None:
        """(points, arms): how many units each policy puts in each arm."""
        if not self.cuts.axis.arms:
            return None
        experiment, ranking = self.analysis.experiment, self.cuts.ranking
        upgrades, n_arms = self.cuts.axis.upgrades, len(self.analysis.names.arms)
        assert upgrades.moves is not None
        used = np.flatnonzero(upgrades.moves[0] != upgrades.moves[1])
        cell, w = ranking.tiers(upgrades.priority[used]) * n_arms, experiment.weights
        if (shown := experiment.shown) is not None:
            w = shown if w is None else w * shown
        w = None if w is None else w[used % len(w)]
        cells = ranking.n_cuts * n_arms
        left, entered = (np.bincount(cell + arm[used], w, cells) for arm in upgrades.moves)
        counts = ranking.at_points(np.cumsum((entered - left).reshape(-1, n_arms), 0, dtype=float))
        counts[:, 0] += self.analysis.unit_weight
        return np.maximum(counts, 0)
