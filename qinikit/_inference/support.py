"""Outcome that an estimator cannot see, because its clusters almost never match a policy.

The sample's own standard error cannot show this: the rare, huge terms that would have made it
large are the very ones that are absent. So it is worked out from the design.
"""

import numpy as np

from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats, Ints
from qinikit.estimators._rule import Estimator, Propensity

#: Clusters are unseen if fewer than this many of them, and of all rarer ones, should match.
FEW_MATCHES = 10


def unseen_outcome(
    experiment: Experiment, estimator: Estimator, response: Floats, fractions: Floats
) -> Floats:
    """At each fraction, the |outcome| per cluster that sits in such clusters."""
    nothing, p, n = np.zeros(len(fractions)), experiment.propensity, experiment.n_clusters
    if estimator.order == 0 or experiment.n_units == n:
        return nothing
    ends = [_rely_on_matches(experiment, estimator, chance) for chance in (1 - p, p)]
    if not any(len(clusters) for clusters, _ in ends):
        return nothing
    outcome = np.abs(experiment.totals(response))
    if not 0 < outcome.max() < np.inf:
        return nothing
    relative = outcome / outcome.max()
    informative = relative.sum() ** 2 / np.square(relative).sum() / n

    def unseen(clusters: Ints, halvings: Floats) -> float:
        rarity = np.minimum(halvings, 200).astype(np.intp)
        matches = informative * np.bincount(rarity, np.exp2(-halvings))
        too_rare = np.cumsum(matches[::-1])[::-1] < FEW_MATCHES
        return np.bincount(rarity, outcome[clusters])[too_rare].sum() / n

    # Every gain subtracts the value of treating none; treating all matters more further along.
    return np.maximum(unseen(*ends[0]), fractions * unseen(*ends[1]))


def _rely_on_matches(
    experiment: Experiment, estimator: Estimator, chance: Propensity
) -> tuple[Ints, Floats]:
    """The clusters whose weight rests on matching a policy in full, and −log₂ of that chance.

    `chance` is each unit's chance of matching. Full matches hold most of a weight's variance once
    its order reaches the usual number of mismatches. Below that, ordinary clusters do the work.
    """
    if isinstance(chance, np.ndarray):
        clusters = np.flatnonzero(experiment.totals(1 - chance) <= estimator.order)
        return clusters, experiment.totals(-np.log2(chance))[clusters]
    clusters = np.flatnonzero(experiment.sizes * (1 - chance) <= estimator.order)
    return clusters, -np.log2(chance) * experiment.sizes[clusters]
