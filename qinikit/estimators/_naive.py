"""The usual estimator, which weights each unit alone (the paper's Appendix C)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Floats, running
from qinikit.designs._assignment import Assignment
from qinikit.designs._lottery import Lottery
from qinikit.estimators._rule import Estimator, one_cluster


def naive(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike
) -> float:
    """One cluster's term if units do not affect each other.

    Parameters
    ----------
    treated, outcome, policy : array_like, shape (M,)
        Each unit's treatment W (0 or 1), outcome Y, and treatment π under the policy.
    propensity : float or array_like
        Each unit's chance of treatment in the experiment.

    Returns
    -------
    float
        Σ_j 1(W_j = π_j) / e_j · Y_j, where e_j is the chance that W_j = π_j.
    """
    w, y, pi, e = one_cluster(treated, outcome, policy, propensity)
    weights = (w == pi) / e
    return float(np.sum(weights * y))


def _terms(assignment: Assignment, block: Block, y: Floats) -> Floats:
    (start, change), y = assignment.ratios(block), y[block.rows]
    return running(change * y, start=(start * y).sum(axis=0))


def _random_gain(assignment: Assignment, block: Block, y: Floats, lottery: Lottery) -> Floats:
    q = lottery.shares(len(block.rows))
    return np.outer(q, (assignment.ratios(block)[1] * y[block.rows]).sum(axis=0))


NAIVE = Estimator(
    name="naive",
    title="naive",
    assumption="Treating one unit does not affect any other.",
    premise="units do not affect each other",
    terms=_terms,
    random_gain=_random_gain,
    order=0,
    by_unit=True,
)
