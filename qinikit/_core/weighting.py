"""Weight, sum, and attach intervals: the three steps from one response to its curve."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Numbers
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.bias import MissedShapes, missed_shapes
from qinikit._core.fit import Cuts, Fit, cut_at
from qinikit._core.intervals import heavy_weight, refuse_overflow
from qinikit._core.means import ClusterMeans, Part, Source, figure_and_area_sums
from qinikit._core.overlap import never_drawn, overlap_bias_bound, rare_draws
from qinikit._core.ranking import Axis
from qinikit._core.responses import Response
from qinikit._core.terms import (
    AtRandom,
    LaidOut,
    Layout,
    OnePolicy,
    TermIncrements,
    TermMatrix,
    Terms,
    take_steps,
)
from qinikit._core.variance import term_sums
from qinikit._inputs.experiment import Experiment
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
) -> LaidOut:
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
    assignment: Assignment,
    estimator: Estimator,
    response: Response,
    terms: LaidOut,
    n_clusters: int,
) -> dict[str, Any]:
    """Sum the terms and their squares over the clusters, with all that could bias their means."""
    layout, at_random, y = terms.layout, isinstance(terms, AtRandom), response.values
    sums: dict[str, Any] = {
        "terms": figure_and_area_sums(assignment, terms, layout.fractions),
        "overlap": overlap_bias_bound(assignment, estimator, y, layout, n_clusters),
        "rare draws": rare_draws(assignment, y, layout, estimator.order == 0, at_random),
    }
    by_coins = not (assignment.policy_trial or assignment.several_arms)
    if response.rare_event and (response.model or by_coins):
        sums["weights"] = _weight_powers(assignment, estimator, response, layout, at_random)
    if response.prior:
        sums["missed"] = missed_shapes(assignment, layout, response.prior, at_random)
    return sums


def _shows_every_weight(estimator: Estimator, response: Response) -> bool:
    """Whether each total has one weight, and the layout holds even the clusters with no event."""
    return not estimator.by_unit and response.model is not None


@per_partition
def _event_terms(
    assignment: Assignment,
    estimator: Estimator,
    response: Response,
    layout: Layout,
    at_random: bool,
) -> LaidOut:
    """The terms that the clusters would have, if each had one rare event."""
    experiment = assignment.experiment
    one = replace(response, values=(response.rare_event / experiment.sizes)[experiment.cluster])
    return weight_clusters(assignment, estimator, one, layout, at_random)


def _coin_powers(experiment: Experiment, chance: Floats) -> Floats:
    """(2, 1): Σω² and Σω⁴, where each unit's weight ω is one over its chance."""
    squares = experiment.weighted(1 / np.where(chance > 0, chance, 1)) ** 2
    return np.array([[squares.sum()], [squares @ squares]])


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
        if not _shows_every_weight(estimator, response):  # about that of the unit's own coin
            powers = _coin_powers(experiment, np.where(experiment.treated, p, 1 - p))
            return powers * np.ones(len(layout.fractions))
        one = experiment.weighted((1 / experiment.sizes)[experiment.cluster])
        how = {"penalty": response.prior.penalty} if response.prior else {}

        def squared(block: Block) -> Floats:
            if at_random:
                return estimator.random_gain(assignment, block, one, layout.lottery, **how) ** 2
            weights = estimator.terms(assignment, block, one, **how)
            return (weights - weights[0]) ** 2

        sums = (AtRandom(layout, squared) if at_random else take_steps(layout, squared)).sums()
    return np.array([sums.total, sums.squares])


def attach_intervals(
    analysis: CheckedExperiment,
    estimator: Estimator,
    response: Response,
    cuts: Cuts,
    terms: LaidOut,
    sums: dict[str, Any],
    known: Bools,
    at_random: bool,
) -> ClusterMeans:
    """The curve of the terms' means, with what its intervals must allow for."""
    refuse_overflow(sums["terms"][0])
    assignment, n = analysis.assignment, analysis.n_clusters
    exact = (cuts.amounts == 0) | response.constant
    undrawn = never_drawn(sums["rare draws"], len(exact)).sum(axis=0)[:-1] / n
    source = Source(
        (response.role, getattr(analysis.names, response.role)),
        sums["terms"][0],
        exact,
        known,
        np.maximum(sums["overlap"], undrawn) * ~exact,
        # A cost is measured from treating none, and is never below 0.
        (analysis.possible,) * 2 if response.role == "outcome" else ((0, np.inf), (0, 0)),
    )
    if response.prior:
        gains, origin, units = sums["missed"]
        source = replace(source, missed=MissedShapes(response.prior, gains / units, origin / units))
    if "weights" in sums:
        one_event = heavy_weight(sums["weights"]) * response.rare_event / n
        source = replace(source, one_event=one_event * ~exact)
        if _shows_every_weight(estimator, response):
            make = partial(_event_terms, assignment, estimator, response, cuts.layout, at_random)
            source = replace(source, make_event_terms=make)
    sampling = analysis.sampling(estimator, response.centred_by_size)
    curve = ClusterMeans(assignment, sampling, terms, (Part(source),), cuts.fractions)
    return replace(curve, bounded=response.bounded, known_sums=sums["terms"])


def value_of_none(fit: Fit) -> ClusterMeans:
    """The outcome's mean total with no unit treated. Gains are measured from it, so it and a gain
    add up to that policy's value."""
    analysis, response, gain = fit.analysis, fit.responses[0], fit.gain
    assignment, n, of_gain = analysis.assignment, analysis.n_clusters, gain.parts[0].source
    terms = _origin_terms(assignment, gain.terms, response)
    sums = _origin_sums(assignment, fit.estimator, response, fit.cuts.layout, terms, n)
    undrawn = never_drawn(sums["rare draws"], len(fit.fractions))[0, -1] / n
    # No policy moves the clusters with no eligible unit, and yet they are part of every value.
    idle = analysis.names.left_out
    source = Source(
        of_gain.response,
        sums["terms"],
        exact=np.array([False]),
        identified=np.array([sums["unidentified"] < 1e-9]),
        overlap_bias_bound=np.array([max(sums["overlap"], undrawn)]),
        possible=of_gain.possible,
        is_gain=False,
        idle_variance=idle.variance / analysis.weight**2,
    )
    if shapes := of_gain.missed:
        source = replace(source, missed=replace(shapes, missed=shapes.at_origin[None]))
    if "weights" in sums:
        source = replace(source, one_event=heavy_weight(sums["weights"]) * response.rare_event / n)
    if of_gain.make_event_terms:
        source = replace(source, make_event_terms=partial(_origin_events, assignment, of_gain))
    means = ClusterMeans(assignment, gain.sampling, terms, (Part(source),), bounded=gain.bounded)
    return replace(means, offset=idle.outcome / analysis.weight, known_sums=(source.sums,) * 2)


@per_partition
def _origin_terms(assignment: Assignment, terms: Terms, response: Response | None = None) -> Terms:
    """Each cluster's term under treating none, and the prediction that its response had lost."""
    assert isinstance(terms, TermIncrements | OnePolicy)
    experiment = assignment.experiment
    values: Floats = np.zeros(experiment.n_clusters)
    if response is not None:
        predicted = experiment.outcome - response.values
        values = experiment.totals(experiment.weighted(predicted))
    values[terms.clusters] += terms.origin
    return TermMatrix(values[None])


def _origin_events(assignment: Assignment, of_gain: Source) -> Terms:
    return _origin_terms(assignment, of_gain.event_terms)


@summed
def _origin_sums(
    assignment: Assignment,
    estimator: Estimator,
    response: Response,
    layout: Layout,
    terms: Terms,
    n_clusters: int,
) -> dict[str, Any]:
    sums: dict[str, Any] = {
        "terms": term_sums(assignment, terms),
        "overlap": overlap_bias_bound(assignment, estimator, response.values, layout, n_clusters)[
            0
        ],
        "rare draws": rare_draws(assignment, response.values, layout, estimator.order == 0),
        "unidentified": 0.0,
    }
    if assignment.may_not_identify:
        sums["unidentified"] = _unidentified(assignment, layout, estimator, False)[0]
    if response.rare_event and not (assignment.policy_trial or assignment.several_arms):
        experiment = assignment.experiment
        chance = np.where(experiment.treated, np.inf, 1 - assignment.propensity)
        sums["weights"] = _coin_powers(experiment, chance)
    return sums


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
    counts = layout.ranking.at_points(np.cumsum(steps))
    if at_random and not layout.by_slots:  # any k units are as well known as the top k
        known = (
            assignment.identified_at_random(block, order)
            and not (estimator.ridge and np.min(assignment.reach(block.rows)) < len(block.rows))
            for block in layout.blocks
        )
        counts[1:-1] = counts[0] + (not all(known))
    return counts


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
    return np.array([one.sums().total for one in terms])
