"""Outcome that an estimator cannot see, because its clusters almost never match a policy.

The sample's own standard error cannot show this: the rare, huge terms that would have made it
large are the very ones that are absent. So it is worked out from the design.
"""

from functools import cache

import numpy as np

from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats, Ints
from qinikit.estimators._rule import Estimator, Propensity, contrast

#: Clusters are unseen if fewer than this many of them, and of all rarer ones, should match.
FEW_MATCHES = 10


def unseen_outcome(
    experiment: Experiment, estimator: Estimator, response: Floats, fractions: Floats
) -> Floats:
    """At each fraction, the gain per cluster that could be hiding in such clusters."""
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

    @cache
    def at_stake() -> Floats:
        """An estimate of Σ |Y if treated| + |Y if not|, which bounds what the units can gain.

        A cluster's total will not do: residuals cancel in it, and effects do not.
        """
        rows = np.flatnonzero(response != 0)
        chance = p[rows] if isinstance(p, np.ndarray) else p
        size = np.abs(response[rows] * contrast(experiment.treated[rows], chance))
        return np.bincount(experiment.cluster[rows], size, n).astype(float, copy=False)

    def unseen(clusters: Ints, halvings: Floats) -> float:
        rarity = np.minimum(halvings, 200).astype(np.intp)
        matches = informative * np.bincount(rarity, np.exp2(-halvings))
        too_rare = np.cumsum(matches[::-1])[::-1] < FEW_MATCHES
        rare = clusters[too_rare[rarity]]
        return float(at_stake()[rare].sum()) / n if len(rare) else 0.0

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
