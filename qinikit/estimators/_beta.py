"""β-IPW: interactions among at most β treatments (the paper's Section 5.3)."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from qinikit._errors import whole
from qinikit._types import Bools, Floats
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._ipw import IPW
from qinikit.estimators._rule import Estimator, Propensity, contrast, one_cluster, running


def beta_ipw(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike, beta: int
) -> float:
    """One cluster's term if at most `beta` treatments interact at a time.

    It lists the subsets one by one, as the equation does, so it is for small clusters.

    Parameters
    ----------
    treated, outcome, policy, propensity
        As for `naive`.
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


def _symmetric_sums(factors: Floats, beta: int) -> list[Floats]:
    """For k = 1 … β, the sum of all products of k among the first m factors: each (M + 1, n).

    A product either ends at factor m or earlier, so each order is a running sum of the last.
    """
    sums = [running(factors)]
    for _ in range(beta - 1):
        sums.append(running(factors * sums[-1][:-1]))
    return sums


def _terms(treated: Bools, p: Propensity, y: Floats, beta: int) -> Floats:
    if beta >= len(treated):
        return IPW.terms(treated, p, y)
    change = contrast(treated, p)
    top = _symmetric_sums((1 - p) * change, beta)
    rest = [sums[::-1] for sums in _symmetric_sums((-p * change)[::-1], beta)]
    # A subset takes k units from the treated top, and at most β − k from the untreated rest.
    weights, up_to = top[-1], np.ones_like(top[-1])
    for order in range(1, beta + 1):
        up_to += rest[order - 1]
        weights += up_to * top[beta - order - 1] if order < beta else up_to
    weights *= y.sum(axis=0)
    return weights


def _random_gain(treated: Bools, p: Propensity, y: Floats, q: Floats, beta: int) -> Floats:
    if beta >= len(treated):
        return IPW.random_gain(treated, p, y, q)
    from numpy.polynomial import chebyshev

    # The weight is a polynomial of degree β in q, so its values at β + 1 nodes give all others.
    nodes = chebyshev.chebpts2(beta + 1)  # from −1 (q = 0) to 1
    change = contrast(treated, p)
    weights = np.array(
        [
            sum(sums[-1] for sums in _symmetric_sums(((node + 1) / 2 - p) * change, beta))
            for node in nodes
        ]
    )
    spread = chebyshev.chebvander(2 * q - 1, beta) @ np.linalg.inv(
        chebyshev.chebvander(nodes, beta)
    )
    spread[q == 0] = 0
    return spread @ ((weights - weights[0]) * y.sum(axis=0))


def of_order(beta: int) -> Estimator:
    if beta == 1:
        return replace(ADDITIVE, name="beta=1")
    return Estimator(
        name=f"beta={beta}",
        title=f"β-IPW (β = {beta})",
        assumption=(
            f"Treating a unit may affect its whole cluster, and at most {beta} treatments "
            "interact at a time."
        ),
        terms=partial(_terms, beta=beta),
        random_gain=partial(_random_gain, beta=beta),
        order=beta,
    )
