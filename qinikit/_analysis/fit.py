"""One estimator run along one ranking."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._engine.layout import Block, Layout, active_clusters, lay_out
from qinikit._engine.ranking import Ranking, area_weights, break_ties, point_counts, rank
from qinikit._engine.terms import Coins, Steps, Sums, Terms, take_steps
from qinikit._errors import QiniError, one_of
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.settings import Settings
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._models.augment import Response
from qinikit._types import Floats, Ints
from qinikit._uncertainty.spread import Estimate, Spread, Tails, spread_of, spread_of_terms
from qinikit._uncertainty.support import unseen_outcome
from qinikit.estimators._rule import Estimator


@dataclass(frozen=True, eq=False)
class Track:
    """The gain in one response along a curve."""

    terms: Terms
    spread: Spread
    unseen: Floats
    n_clusters: int

    def mean_of(self, terms: Floats, weights: Floats, tails: Tails | None = None) -> Spread:
        """The mean of some terms that draw on this track's points with the given weights."""
        return spread_of_terms(
            terms, self.n_clusters, self.spread.level, float(weights @ self.unseen), tails
        )

    @cached_property
    def area(self) -> Estimate:
        return self.mean_of(self.terms.areas, area_weights(len(self.unseen) - 1)).estimate()


@dataclass(frozen=True, eq=False)
class Plan:
    """What all estimators share for one score: its cuts, and the units laid out for them."""

    experiment: Experiment
    settings: Settings
    score: int  # which of the experiment's scores
    counts: Ints
    fractions: Floats
    ranking: Ranking  # on the user's scores, even where the layout broke their ties
    layout: Layout


def plan(
    experiment: Experiment,
    settings: Settings,
    score: int,
    augmented: bool,
    counts: Ints | None = None,
) -> Plan:
    scores, n = experiment.scores[score], experiment.n_units
    if counts is None:
        counts = point_counts(n, settings.n_points)
        fractions = np.arange(len(counts)) / settings.n_points
    else:
        fractions = counts / n
    ranking = used = rank(scores, counts)
    if settings.ties == "random" and ranking.splits_ties:
        scores = break_ties(scores, experiment.unit_order, settings.seed)
        used = rank(scores, counts)
    if augmented:
        active = np.ones(experiment.n_clusters, bool)
    else:
        responses = [response.values for response in plain_responses(experiment)]
        active = active_clusters(experiment.cluster, experiment.n_clusters, responses)
    layout = lay_out(experiment.cluster, experiment.sizes, active, scores, used)
    return Plan(experiment, settings, score, counts, fractions, ranking, layout)


def plain_responses(experiment: Experiment) -> list[Response]:
    return [Response(v) for v in (experiment.outcome, experiment.cost) if v is not None]


def steps_of(plan: Plan, estimator: Estimator, response: Floats) -> Steps:
    treated, propensity = plan.experiment.treated, plan.experiment.propensity

    def terms_of(block: Block) -> Floats:
        return estimator.terms(block.pick(treated), block.pick(propensity), block.pick(response))

    with np.errstate(all="ignore"):  # spread_of refuses what overflowed
        return take_steps(plan.layout, terms_of)


def track_of(plan: Plan, estimator: Estimator, response: Response) -> Track:
    steps = steps_of(plan, estimator, response.values)
    exact = plan.counts == 0
    unseen = unseen_outcome(plan.experiment, estimator, response.values, plan.fractions) * ~exact
    n = plan.experiment.n_clusters
    tails = Tails.of(steps.sums, steps.areas, n)
    spread = spread_of(steps.sums, n, plan.settings.level, tails, unseen, exact)
    return Track(steps, spread, unseen, n)


def scale_of(per: Any, n_clusters: int, n_units: int) -> float:
    scales = {"cluster": 1, "unit": n_clusters / n_units, "total": n_clusters}
    return scales[one_of("per", per, scales)]


def check_dense(n_points: int, what: str) -> None:
    if n_points > MAX_DENSE_POINTS:
        raise QiniError(
            f"{what} visits every cluster at every point, and takes at most {MAX_DENSE_POINTS:,} "
            f"points. This curve has {n_points:,}: estimate it again with a lower n_points."
        )


@dataclass(frozen=True, eq=False)
class Fit:
    plan: Plan
    estimator: Estimator
    responses: list[Response]
    gain: Track
    cost: Track | None
    cautions: tuple[str, ...] = ()
    choice: Any = None  # how β was chosen: a selection.Choice

    @property
    def experiment(self) -> Experiment:
        return self.plan.experiment

    @property
    def augmented(self) -> bool:
        return self.responses[0].model is not None

    @property
    def score_name(self) -> str:
        return self.experiment.source.scores[self.plan.score]

    @property
    def budget(self) -> Floats:
        if self.cost is None:
            return self.plan.fractions * self.plan.settings.max_budget
        return self.cost.spread.mean

    def scale(self, per: Any) -> float:
        """What turns a figure per cluster into one `per` cluster, unit or total."""
        return scale_of(per, self.experiment.n_clusters, self.experiment.n_units)

    @cached_property
    def at_random(self) -> "Fit":
        """The same estimator on the policies that treat each unit by a coin."""
        plan, experiment = self.plan, self.experiment
        check_dense(plan.settings.n_points, "The random baseline")

        def coins(track: Track, response: Response) -> Track:
            arrays = (experiment.treated, experiment.propensity, response.values, plan.fractions)
            terms = Coins(plan.layout, self.estimator, *arrays)
            sums = Sums.of(terms.slabs(), len(plan.fractions))
            n, level, exact = track.n_clusters, plan.settings.level, plan.fractions == 0
            tails = Tails.of(sums, track.terms.areas, n)  # the curve's skew saves a second pass
            spread = spread_of(sums, n, level, tails, track.unseen, exact)
            return replace(track, terms=terms, spread=spread)

        cost = None if self.cost is None else coins(self.cost, self.responses[1])
        return replace(self, gain=coins(self.gain, self.responses[0]), cost=cost)


def fit(plan: Plan, estimator: Estimator, responses: list[Response]) -> Fit:
    gain, *cost = (track_of(plan, estimator, response) for response in responses)
    return Fit(plan, estimator, responses, gain, cost[0] if cost else None)


def support_cautions(fit: Fit, spread: Spread) -> list[str]:
    experiment, sizes = fit.experiment, fit.experiment.sizes
    if not spread.doubtful:
        return []
    if not experiment.outcome.any():
        return [f"The outcome {experiment.source.outcome!r} is 0 in every row, so the gain is 0."]
    widened = "The standard error cannot be trusted, so the intervals were widened."
    fix = 'estimator="additive" or more clusters' if fit.estimator.order > 1 else "more clusters"
    if not spread.mostly_thin:
        return [
            f"With the {fit.estimator.title} estimator, a few extreme clusters pull the estimate "
            f"one way. {widened} Look for outliers in the clusters' totals of "
            f"{experiment.source.outcome!r}. If they are real, it takes {fix}."
        ]
    count = (
        f"only about {np.median(spread.effective[spread.thin]):,.0f} of {len(sizes):,} "
        "clusters carry the weight"
    )
    if fit.estimator.order > 1 and sizes.max() > 2 and spread.blind:
        return [
            f"The clusters of {experiment.source.cluster!r} (up to {sizes.max():,} units) are too "
            f"large for {fit.estimator.title}: large ones almost never match a policy, and "
            f'{count}. {widened} Use estimator="additive", or "beta" with a low β.'
        ]
    return [f"With the {fit.estimator.title} estimator, {count}. {widened} It takes {fix}."]
