"""Outcome that an estimator cannot see, because its clusters almost never match a policy.

The sample's own standard error cannot show this: the rare, huge terms that would have made it
large are the very ones that are absent. So it is worked out from the design.
"""

import numpy as np

from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats
from qinikit.estimators._rule import Estimator

#: Clusters are unseen if fewer than this many of them, and of all rarer ones, should match.
FEW_MATCHES = 10


def unseen_outcome(
    experiment: Experiment, estimator: Estimator, response: Floats, fractions: Floats
) -> Floats:
    """At each fraction, the |outcome| per cluster that sits in such clusters."""
    p, sizes = experiment.propensity, experiment.sizes
    if estimator.order == 0:
        return np.zeros(len(fractions))
    outcome = np.abs(experiment.totals(response))
    if not 0 < outcome.max() < np.inf:
        return np.zeros(len(fractions))
    relative = outcome / outcome.max()
    informative = relative.sum() ** 2 / np.square(relative).sum() / len(sizes)

    unseen = []
    for chance in (1 - p, p):  # of a unit's matching "treat none", then "treat all"
        if isinstance(chance, np.ndarray):
            halvings = experiment.totals(-np.log2(chance))
            mismatches = experiment.totals(1 - chance)
        else:
            halvings, mismatches = -np.log2(chance) * sizes, (1 - chance) * sizes
        # Full matches hold most of a weight's variance once its order reaches the usual
        # number of mismatched units. Below that, ordinary clusters do the work.
        relies = np.flatnonzero(mismatches <= estimator.order)
        rarity = np.minimum(halvings[relies], 200).astype(np.intp)
        matches = informative * np.bincount(rarity, np.exp2(-halvings[relies]))
        too_rare = np.cumsum(matches[::-1])[::-1] < FEW_MATCHES
        unseen.append(np.bincount(rarity, outcome[relies])[too_rare].sum() / len(sizes))
    # Every gain subtracts the value of treating none; treating all matters more further along.
    return np.maximum(unseen[0], fractions * unseen[1])
