"""Additive IPW: β-IPW with β = 1 (the paper's Section 5.3)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qinikit._help import documented
from qinikit.estimators._naive import naive
from qinikit.estimators._rule import one_cluster, weighting_the_total


@documented(like=naive)
def additive(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike
) -> float:
    """One cluster's term if the treatments' effects on the cluster's total add up.

    Returns
    -------
    float
        [1 + Σ_j (1(W_j = π_j) / e_j − 1)] · Σ_j Y_j.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    weight = 1 + np.sum((w == pi) / e - 1)
    return float(weight * np.sum(y))


ADDITIVE = weighting_the_total(
    "additive",
    "additive IPW",
    "Treating a unit may affect its whole cluster, but by the same amount whichever others are "
    "treated.",
    "effects add up",
    order=1,
)
