"""β-IPW: interactions among at most β treatments (the paper's Section 5.3)."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from qinikit._errors import whole
from qinikit._help import documented
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._naive import naive
from qinikit.estimators._rule import Estimator, one_cluster, weighting_the_total


@documented(like=naive)
def beta_ipw(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike, beta: int
) -> float:
    """One cluster's term if at most `beta` treatments interact at a time.

    It lists the subsets one by one, as the equation does, so it is for small clusters.

    Parameters
    ----------
    beta : int
        The highest order of interaction. 1 gives `additive`; the cluster's size gives `ipw`.

    Returns
    -------
    float
        [Σ_U Π_{j in U} (1(W_j = π_j) / e_j − 1)] · Σ_j Y_j, over subsets U of at most β units.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    factors = (w == pi) / e - 1
    orders = range(min(whole("beta", beta, 1), len(w)) + 1)
    weight = sum(np.prod(subset) for order in orders for subset in combinations(factors, order))
    return float(weight * np.sum(y))


def of_order(beta: int) -> Estimator:
    if beta == 1:
        return replace(ADDITIVE, name="beta=1")
    return weighting_the_total(
        f"beta={beta}",
        f"β-IPW (β = {beta})",
        f"Treating a unit may affect its whole cluster, and at most {beta} treatments interact at "
        "a time.",
        f"at most {beta} treatments interact",
        order=beta,
    )
