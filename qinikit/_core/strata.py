"""Pairs and small blocks, whose clusters are not independent of each other.

A village's partner always has the other arm. So a model that learns from the partner leaks the
treatment into the prediction, and a variance over villages ignores all that the pairing gained.
The cure for both is to let the stratum be the sampling unit. It stays whole in one fold, its terms
are added up for the variance, and the interval uses Student's t on the number of strata. That holds
whether or not the draws were balanced.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Ints
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.experiment import Experiment

#: With fewer sampling units than this, Student's t would cost more than any pairing could gain.
FEWEST_STRATA = 5


def with_small_strata(experiment: Experiment) -> Experiment:
    """The experiment with its `small_strata`, if most of its clusters lie in such strata."""
    if not isinstance(experiment, Experiment) or experiment.strata is None:
        return experiment
    stratum = one_per_cluster(experiment.strata.codes, experiment.cluster)
    if stratum is None or experiment.unit is not None:
        return experiment
    n = experiment.n_clusters
    in_small = is_small(np.bincount(stratum)[stratum], n)
    if in_small.mean() <= 0.5:
        return experiment
    # A cluster of a large stratum stands alone. Codes follow the labels, and not the rows' order.
    codes = _by_first_cluster(np.where(in_small, stratum, -1 - np.arange(n)), experiment)
    return (
        replace(experiment, small_strata=codes) if codes.max() + 1 >= FEWEST_STRATA else experiment
    )


def _by_first_cluster(groups: Ints, experiment: Experiment) -> Ints:
    order = experiment.cluster_order
    _, first, codes = np.unique(groups[order], return_index=True, return_inverse=True)
    ranked = np.empty_like(codes)
    ranked[order] = np.argsort(np.argsort(first))[codes]
    return ranked


def with_stratum_means(features: pd.DataFrame, strata: Ints) -> pd.DataFrame:
    """The features, and before them each one's mean in its stratum (Mundlak's device).

    Only differences within a stratum count, and a linear model then takes its slopes from those.
    Without the means, its slopes would follow the far larger noise between the strata.
    """
    means = features.groupby(strata).transform("mean")
    varying = means.loc[:, ~np.isclose(means, features).all(axis=0)]
    return pd.concat([varying.add_suffix(" (mean of the stratum)"), features], axis=1)


def is_small(n_in_stratum: Any, n_clusters: int) -> Any:
    """So the small strata grow in number with the experiment, and the others grow in size."""
    return n_in_stratum < 2 * np.sqrt(n_clusters)


def resampled_clusters(experiment: Experiment, rng: np.random.Generator) -> Ints:
    """One draw of the bootstrap: of whole small strata, or else of clusters."""
    order, strata = experiment.cluster_order, experiment.small_strata
    if strata is None:
        return order[rng.integers(len(order), size=len(order))]
    count = int(strata.max()) + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return np.repeat(order, times[strata[order]])
