"""Weight, sum, and attach intervals: the three steps from one response to its curve."""

from functools import partial
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Numbers
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.bias import Bias, missed_shapes
from qinikit._core.curve import Curve, curve_sums
from qinikit._core.fit import Cuts, cut_at
from qinikit._core.intervals import refuse_overflow
from qinikit._core.overlap import never_drawn, rare_draws, unseen_outcome
from qinikit._core.ranking import Axis
from qinikit._core.responses import Response
from qinikit._core.terms import AtRandom, Layout, Terms, take_steps
from qinikit._partitions import per_partition, summed
from qinikit.designs._assignment import Assignment
from qinikit.estimators._rule import Estimator


@per_partition
def weight_clusters(
    assignment: Assignment,
    estimator: Estimator,
    response: Response,
    layout: Layout,
    at_random: bool,
) -> Terms:
    """Each cluster's term at every point: the estimator's weight times the response."""
    y = assignment.experiment.weighted(response.values)
    how = {"penalty": response.prior.penalty} if response.prior else {}
    if at_random:
        rule = partial(estimator.random_gain, assignment, y=y, lottery=layout.lottery, **how)
        return AtRandom(layout, rule)
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        return take_steps(layout, partial(estimator.terms, assignment, y=y, **how))


@summed
def sum_terms(
    assignment: Assignment, estimator: Estimator, response: Response, terms: Terms, n_clusters: int
) -> dict[str, Any]:
    """Sum the terms and their squares over the clusters, with the bounds on unseen outcome and
    bias.
    """
    layout, at_random, found = terms.layout, isinstance(terms, AtRandom), dict[str, Any]()
    found["points"], found["area"] = curve_sums(assignment, terms)
    found["unseen"] = unseen_outcome(assignment, estimator, response.values, layout, n_clusters)
    found["rare"] = rare_draws(assignment, response.values, layout, estimator.order == 0, at_random)
    by_coins = not (assignment.policy_trial or assignment.several_arms)
    if response.rare_event and (response.model or by_coins):
        found["weights"] = _weight_powers(assignment, estimator, response, layout, at_random)
    if estimator.ridge and response.prior:
        found["missed"], _, found["units"] = missed_shapes(
            assignment, layout, estimator.ridge, response.prior.penalty, at_random
        )
    return found


def _weight_powers(
    assignment: Assignment,
    estimator: Estimator,
    response: Response,
    layout: Layout,
    at_random: bool,
) -> Floats:
    """(2, points): Σω² and Σω⁴ of the weights ω that an event would get in each cluster."""
    experiment, p = assignment.experiment, assignment.propensity
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        # A plain response's layout skips the clusters with no event, so it cannot show theirs.
        if estimator.by_unit or response.model is None:  # about that of the unit's own coin
            own = np.where(experiment.treated, p, 1 - p)
            squares = experiment.weighted(1 / np.where(own > 0, own, 1)) ** 2
            return np.outer([squares.sum(), squares @ squares], np.ones(len(layout.fractions)))
        one = experiment.weighted((1 / experiment.sizes)[experiment.cluster])
        how = {"penalty": response.prior.penalty} if response.prior else {}

        def squared(block: Block) -> Floats:
            if at_random:
                return estimator.random_gain(assignment, block, one, layout.lottery, **how) ** 2
            weights = estimator.terms(assignment, block, one, **how)
            return (weights - weights[0]) ** 2

        sums = (AtRandom(layout, squared) if at_random else take_steps(layout, squared)).sums()
    return np.array([sums.total, sums.squares])


def _one_event(response: Response, sums: dict[str, Any], n: int) -> Floats | float:
    """What one more event would add to each gain, in the arm whose weights are the heavier."""
    if "weights" not in sums:
        return 0.0
    with np.errstate(all="ignore"):
        heavy = np.sqrt(sums["weights"][1] / sums["weights"][0])
    return np.nan_to_num(heavy, posinf=0) * response.rare_event / n


def attach_intervals(
    analysis: CheckedExperiment,
    estimator: Estimator,
    response: Response,
    cuts: Cuts,
    terms: Terms,
    sums: dict[str, Any],
    known: Bools,
) -> Curve:
    """The curve of the terms' means. `Curve.intervals` works the ends out from what it is given."""
    refuse_overflow(sums["points"])
    exact = (cuts.amounts == 0) | response.constant
    undrawn = never_drawn(sums["rare"], len(exact)).sum(axis=0)[:-1]
    return Curve(
        analysis.assignment,
        terms,
        analysis.sampling(estimator, response),
        sums["points"],
        sums["area"],
        cuts.fractions,
        exact,
        identified=known,
        unseen=np.maximum(sums["unseen"], undrawn / analysis.n_clusters) * ~exact,
        bias=Bias.of(sums["missed"] / sums["units"], response.prior) if response.prior else None,
        possible=response.possible,
        one_event=_one_event(response, sums, analysis.n_clusters) * ~exact,
    )


def identified(assignment: Assignment, estimator: Estimator, cuts: Cuts, at_random: bool) -> Bools:
    """At each point, whether the design can show the policy, and treating none, in all clusters."""
    if not assignment.may_not_identify:
        return np.ones(len(cuts.amounts), bool)
    unknown = _unidentified(assignment, cuts.layout, estimator, at_random)
    return (unknown < 1e-9) | (cuts.amounts == 0)


@summed
def _unidentified(
    assignment: Assignment, layout: Layout, estimator: Estimator, at_random: bool
) -> Floats:
    """At each point, the clusters that cannot show the policy, plus those that cannot show none."""
    steps, order = np.zeros(layout.ranking.n_cuts), estimator.order
    for block in layout.blocks:
        unknown = 1.0 * ~assignment.identified(block, order)
        if estimator.ridge:  # its shapes span only the counts that the design sets out to give
            past = np.arange(len(unknown))[:, None] > assignment.reach(block.rows)
            unknown = np.maximum(unknown, past)
        steps += np.bincount(block.tiers.ravel(), np.diff(unknown, axis=0).ravel(), len(steps))
        steps[0] += 2 * unknown[0].sum()
    found = layout.ranking.at_points(np.cumsum(steps))
    if at_random and not layout.by_slots:  # any k units are as well known as the top k
        known = (
            assignment.identified_at_random(block, order)
            and not (estimator.ridge and np.min(assignment.reach(block.rows)) < len(block.rows))
            for block in layout.blocks
        )
        found[1:-1] = found[0] + (not all(known))
    return found


def mean_gains(
    analysis: CheckedExperiment,
    estimator: Estimator,
    responses: list[Response],
    axis: Axis,
    amounts: Numbers,
) -> Floats:
    """(responses, amounts): the estimates with no intervals, for searches and resamples.

    The first amount must be 0.
    """
    layout = cut_at(analysis, axis, responses[0].model is not None, amounts).layout
    terms = (weight_clusters(analysis.assignment, estimator, r, layout, False) for r in responses)
    return _totals(*terms) / analysis.n_clusters


@summed
def _totals(*terms: Terms) -> Floats:
    return np.array([own.sums().total for own in terms])
