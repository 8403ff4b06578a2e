"""Additive IPW: β-IPW with β = 1 (the paper's Section 5.3)."""

import numpy as np
from numpy.typing import ArrayLike

from qinikit._types import Bools, Floats
from qinikit.estimators._rule import Estimator, Propensity, contrast, one_cluster, running


def additive(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike
) -> float:
    """One cluster's term if the treatments' effects on the cluster's total add up.

    Parameters
    ----------
    treated, outcome, policy, propensity
        As for `naive`.

    Returns
    -------
    float
        [1 + Σ_j (1(W_j = π_j) / e_j − 1)] · Σ_j Y_j.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    weight = 1 + np.sum((w == pi) / e - 1)
    return float(weight * np.sum(y))


def _terms(treated: Bools, p: Propensity, y: Floats) -> Floats:
    change = contrast(treated, p)
    weights = running(change, start=1 - (p * change).sum(axis=0))
    weights *= y.sum(axis=0)
    return weights


def _random_gain(treated: Bools, p: Propensity, y: Floats, q: Floats) -> Floats:
    return np.outer(q, contrast(treated, p).sum(axis=0) * y.sum(axis=0))


ADDITIVE = Estimator(
    name="additive",
    title="additive IPW",
    assumption=(
        "Treating a unit may affect its whole cluster, but by the same amount whichever others "
        "are treated."
    ),
    terms=_terms,
    random_gain=_random_gain,
    order=1,
)
