"""Cluster-level inverse probability weighting (the paper's Section 5.1)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from qinikit._help import documented
from qinikit.estimators._naive import naive
from qinikit.estimators._rule import one_cluster, weighting_the_total


@documented(like=naive)
def ipw(treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike) -> float:
    """One cluster's term under any interference inside the cluster.

    Returns
    -------
    float
        1(W = π) / Π_j e_j · Σ_j Y_j: only a cluster that matches the policy in full counts.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    weight = 1 / np.prod(e) if np.all(w == pi) else 0
    return float(weight * np.sum(y))


IPW = weighting_the_total(
    "ipw",
    "cluster IPW",
    "Units may affect each other in any way, but only within their cluster.",
    "nothing is assumed",
    order=math.inf,
)
