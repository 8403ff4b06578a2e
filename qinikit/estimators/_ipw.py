"""Cluster-level inverse probability weighting (the paper's Section 5.1)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qinikit._types import Bools, Floats
from qinikit.estimators._rule import Estimator, Propensity, one_cluster


def ipw(treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike) -> float:
    """One cluster's term under any interference inside the cluster.

    Parameters
    ----------
    treated, outcome, policy, propensity
        As for `naive`.

    Returns
    -------
    float
        1(W = π) / Π_j e_j · Σ_j Y_j: only a cluster that matches the policy in full counts.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    weight = 1 / np.prod(e) if np.all(w == pi) else 0
    return float(weight * np.sum(y))


def _chances(treated: Bools, p: Propensity) -> Floats:
    return np.where(treated, p, 1 - p)


def _terms(treated: Bools, p: Propensity, y: Floats) -> Floats:
    size, n = treated.shape
    total = y.sum(axis=0)
    # A cluster matches one policy at most: if its treated units are its top-scored ones.
    match = np.flatnonzero((treated[:-1] >= treated[1:]).all(axis=0) & (total != 0))
    treated = treated[:, match]
    chance = _chances(treated, p[:, match] if isinstance(p, np.ndarray) else p).prod(axis=0)
    terms = np.zeros((size + 1, n))
    terms[treated.sum(axis=0), match] = total[match] / chance
    return terms


def _random_gain(treated: Bools, p: Propensity, y: Floats, q: Floats) -> Floats:
    from scipy.special import xlogy

    # The weight is the assignment's chance under the coin q over its chance in the experiment.
    counts, index = np.unique(treated.sum(axis=0), return_inverse=True)
    coin = np.append(0, q)[:, None]
    log_coin = xlogy(counts, coin) + xlogy(len(treated) - counts, 1 - coin)
    weights = np.exp(log_coin[:, index] - np.log(_chances(treated, p)).sum(axis=0))
    return (weights[1:] - weights[0]) * y.sum(axis=0)


IPW = Estimator(
    name="ipw",
    title="cluster IPW",
    assumption="Units may affect each other in any way, but only within their cluster.",
    terms=_terms,
    random_gain=_random_gain,
    order=math.inf,
)
