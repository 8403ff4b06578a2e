"""Outcome that an estimate cannot see, because its treatment was hardly ever drawn."""

from functools import cache
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Ints
from qinikit._core.intervals import FEW_CLUSTERS
from qinikit._core.terms import Layout, take_steps
from qinikit.designs._assignment import Assignment
from qinikit.designs._count_distribution import CountDistribution
from qinikit.designs._design import log_choose
from qinikit.designs._saturation import CountAssignment
from qinikit.estimators._rule import Estimator

#: Clusters are unseen if fewer than this many of them, and of all rarer ones, should match.
FEW_MATCHES = 10
#: A chance of a match above 2 to the minus this gives an ordinary weight.
FAIR_ODDS = 4


# Poor overlap: outcome that goes unseen, because its clusters almost never match a policy.
#
# The sample's own standard error cannot show this: the rare, huge terms that would have made it
# large are the very ones that are absent. So it is worked out from the design.


def overlap_bias_bound(
    assignment: Assignment, estimator: Estimator, response: Floats, layout: Layout, n: int
) -> Floats:
    """At each fraction, the gain that clusters with almost no chance of a match could hide.

    It is a mean over all n clusters.
    """
    experiment, fractions = assignment.experiment, layout.fractions
    nothing = np.zeros(len(fractions))
    if estimator.order == 0 or experiment.n_units == experiment.n_clusters:
        return nothing
    if estimator.ridge:  # its allowance for bias covers this
        return nothing
    ends = assignment.end_matches(estimator.order)
    if not any(len(clusters) for clusters, _ in ends):
        return nothing
    response = experiment.weighted(response)
    outcome = np.abs(experiment.totals(response))
    if not 0 < outcome.max() < np.inf:
        return nothing
    relative = outcome / outcome.max()
    # What one cluster of this part is worth: less if few have an outcome, more if it has peers.
    worth = relative.sum() ** 2 / np.square(relative).sum() * n / experiment.n_clusters**2
    bounds = cache(lambda: _gain_bounds(assignment, response) / n)

    def hidden_gain(clusters: Ints, bits: Floats) -> float:
        rarity = np.minimum(bits, 200).astype(np.intp)
        matches = worth * np.bincount(rarity, np.exp2(-bits))
        too_rare = np.cumsum(matches[::-1])[::-1] < FEW_MATCHES
        if matches.sum() > FEW_CLUSTERS:  # a small stratum is no rarity, if its odds are fair
            too_rare[:FAIR_ODDS] = False
        rare = clusters[too_rare[rarity]]
        return float(bounds()[rare].sum()) if len(rare) else 0.0

    # Every gain subtracts the value of treating none; treating all matters more further along.
    bound = np.maximum(hidden_gain(*ends[0]), fractions * hidden_gain(*ends[1]))
    if isinstance(assignment, CountAssignment) and estimator.order >= experiment.sizes.min():
        bound = np.maximum(bound, _between_ends(assignment, estimator, layout, worth, bounds()))
    return bound


def _gain_bounds(assignment: Assignment, response: Floats) -> Floats:
    """An estimate of each cluster's Σ |Y if treated| + |Y if not|, which bounds its gain.

    A cluster's total will not do: residuals cancel in it, and effects do not.
    """
    experiment, p, rows = (
        assignment.experiment,
        assignment.propensity,
        np.flatnonzero(response != 0),
    )
    p = p[rows] if isinstance(p, np.ndarray) else p
    size = np.abs(response[rows]) / np.maximum(np.where(experiment.treated[rows], p, 1 - p), 1e-9)
    return np.bincount(experiment.cluster[rows], size, experiment.n_clusters).astype(float)


def _between_ends(
    assignment: CountAssignment,
    estimator: Estimator,
    layout: Layout,
    worth: float,
    gain_bounds: Floats,
) -> Floats:
    """The gain that rare matches could hide at the policies between treating none and all.

    Where the share varies by cluster, those two ends are common and the policies between are rare.
    The many matches at the origin then hide those few from the count of effective clusters.
    """

    def log_chances(distribution: CountDistribution) -> Floats:
        matches = distribution.log_match
        return matches + log_choose(len(matches) - 1) if estimator.by_unit else matches

    def rarest(distribution: CountDistribution) -> float:
        return float(np.min(logs := log_chances(distribution), where=np.isfinite(logs), initial=0))

    peers = np.sort(assignment.each(rarest))

    def terms_of(block: Block) -> Floats:
        def rare(distribution: CountDistribution, *_: object) -> Bools:
            chances = log_chances(distribution)
            matches = worth * np.exp(chances) * np.searchsorted(peers, chances + 0.7, "right")
            inner = np.arange(len(chances)) % (len(chances) - 1) > 0
            in_full = estimator.order >= len(chances) - 1
            return ((matches < FEW_MATCHES) & inner & in_full)[:, None]

        clusters = assignment.experiment.cluster[block.rows[0]]
        return assignment.by_group(block.rows, rare) * gain_bounds[clusters]

    return take_steps(layout, terms_of).sums().total


# Positivity: units whose chance of an arm is so small that no unit like them drew it.
#
# A weight counts on one rare draw to offset the many units that missed it. With none in the sample,
# the estimate is off by about those units' outcomes, and the standard error does not show it.


def rare_draws(
    assignment: Assignment, response: Floats, layout: Layout, naive: bool, at_random: bool = False
) -> dict[str, Any]:
    """Each arm's rarest draw, as −log₂ of its chance; and the outcome of still rarer units, by
    arm and rarity: of those treated at each point, and last of them all. Both add up over clusters.
    """
    experiment, draws = assignment.experiment, dict[str, Any](drawn=set(), outcome={})
    if assignment.assigns_whole_policies:
        return draws
    p = assignment.propensity
    chances = assignment.arm_chances() if assignment.several_arms else [1 - p, p]
    for arm, chance in enumerate(chances):
        if np.min(chance) > 2.0**-FAIR_ODDS:
            continue
        drew = experiment.drawn_arm == arm
        rarity = np.broadcast_to(np.floor(-np.log2(np.where(chance > 0, chance, 1))), drew.shape)
        rarest = np.max(rarity, where=drew, initial=FAIR_ODDS - 1)
        draws["drawn"].add((arm, rarest))
        if rarity.max() <= rarest:
            continue
        y = experiment.weighted(response)
        # The factor of 2 allows for an effect as large as the outcome.
        size = 2 * np.abs(y if naive else experiment.totals(y)[experiment.cluster])
        for level in np.unique(rarity[rarity > rarest]):
            draws["outcome"][arm, level] = _along(layout, size * (rarity == level), at_random)
    return draws


def _along(layout: Layout, values: Floats, at_random: bool) -> Floats:
    """The sum over the units that each point treats, and then over all."""
    by_tier = np.zeros(layout.ranking.n_cuts)
    for block in layout.blocks:
        by_tier += np.bincount(block.tiers.ravel(), values[block.rows].ravel(), len(by_tier))
    sums = np.cumsum(by_tier)
    treated = layout.fractions * sums[-1] if at_random else layout.ranking.at_points(sums)
    return np.append(treated, sums[-1])


def never_drawn(rare: dict[str, Any], n_points: int) -> Floats:
    """(2, points + 1): the outcome of units whose arm was rarer than any that was drawn.

    The first row is for the control, and the second for any treatment.
    """
    undrawn = np.zeros((2, n_points + 1))
    for (arm, level), outcome in rare["outcome"].items():
        if all(level > rarest for drawn_arm, rarest in rare["drawn"] if drawn_arm == arm):
            undrawn[min(arm, 1)] += outcome
    return undrawn
