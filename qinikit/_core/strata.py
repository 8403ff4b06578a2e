"""Pairs and small blocks, whose clusters are not independent of each other.

A village's partner always has the other arm. So a model that learns from the partner leaks the
treatment into the prediction, and a variance over villages ignores all that the pairing gained.
The cure for both is to let the stratum be the sampling unit. It stays whole in one fold, its terms
are added up for the variance, and the interval uses Student's t on the number of strata. That holds
whether or not the draws were balanced.
"""

from dataclasses import replace

import numpy as np

from qinikit._arrays import Ints
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.experiment import Experiment

#: With fewer sampling units than this, Student's t would cost more than any pairing could gain.
FEWEST_STRATA = 5


def with_small_strata(experiment: Experiment) -> Experiment:
    """The experiment with its `small_strata`, if most of its clusters lie in such strata.

    A stratum of N clusters is small if it has fewer than 2√N of them. So the strata that are
    sampling units grow in number with the experiment, and the others grow in size.
    """
    if not isinstance(experiment, Experiment) or experiment.strata is None:
        return experiment
    stratum = one_per_cluster(experiment.strata.codes, experiment.cluster)
    if stratum is None or experiment.unit is not None:
        return experiment
    n = experiment.n_clusters
    is_small = np.bincount(stratum)[stratum] < 2 * np.sqrt(n)
    if is_small.mean() <= 0.5:
        return experiment
    # A cluster of a large stratum stands alone. Codes follow the labels, and not the rows' order.
    codes = _by_first_cluster(np.where(is_small, stratum, -1 - np.arange(n)), experiment)
    return (
        replace(experiment, small_strata=codes) if codes.max() + 1 >= FEWEST_STRATA else experiment
    )


def _by_first_cluster(groups: Ints, experiment: Experiment) -> Ints:
    order = experiment.cluster_order
    _, first, codes = np.unique(groups[order], return_index=True, return_inverse=True)
    ranked = np.empty_like(codes)
    ranked[order] = np.argsort(np.argsort(first))[codes]
    return ranked


def resampled_clusters(experiment: Experiment, rng: np.random.Generator) -> Ints:
    """One draw of the bootstrap: of whole small strata, or else of clusters."""
    order, strata = experiment.cluster_order, experiment.small_strata
    if strata is None:
        return order[rng.integers(len(order), size=len(order))]
    count = int(strata.max()) + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return np.repeat(order, times[strata[order]])
