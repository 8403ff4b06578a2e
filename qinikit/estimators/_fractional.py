"""IPW under a fractional exposure mapping (the paper's Section 5.2)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Floats
from qinikit._errors import QiniError
from qinikit._help import documented
from qinikit.designs._assignment import Assignment
from qinikit.designs._design import log_choose
from qinikit.estimators._ipw import IPW
from qinikit.estimators._naive import naive
from qinikit.estimators._rule import Estimator, one_cluster


@documented(like=naive)
def fractional(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: float
) -> float:
    """One cluster's term if a unit feels only its own treatment and the share that is treated.

    Parameters
    ----------
    propensity : float
        The chance of treatment, the same for all units of the cluster.

    Returns
    -------
    float
        Σ_j 1(W_j = π_j, ΣW = Σπ) / q_j · Y_j, where q_j is the chance of that event.
    """
    w, y, pi, _ = one_cluster(treated, outcome, policy, propensity)
    size, m, p = len(w), int(pi.sum()), _only(propensity)
    chance_of_count = math.comb(size, m) * p**m * (1 - p) ** (size - m)
    q = np.where(pi == 1, m, size - m) / size * chance_of_count
    weights = ((w == pi) & (w.sum() == m)) / q
    return float(np.sum(weights * y))


def _only(propensity: ArrayLike) -> float:
    values = np.unique(propensity)
    if len(values) > 1:
        raise QiniError("The fractional estimator needs one propensity for the whole cluster.")
    return float(values[0])


def _terms(assignment: Assignment, block: Block, y: Floats) -> Floats:
    treated, y = assignment.experiment.treated[block.rows], y[block.rows]
    size, n = treated.shape
    m = treated.sum(axis=0)  # the one policy that treats as many units as the experiment did
    top = np.arange(size)[:, None] < m
    treated_part = (y * (treated & top)).sum(axis=0) / np.maximum(m, 1)
    untreated_part = (y * ~(treated | top)).sum(axis=0) / np.maximum(size - m, 1)
    total = size * (treated_part + untreated_part)
    terms = np.zeros((size + 1, n))
    log_chance_of_count = assignment.log_chance(block.rows) + log_choose(size)[m]
    terms[m, np.arange(n)] = np.where(total == 0, 0, total * np.exp(-log_chance_of_count))
    return terms


FRACTIONAL = Estimator(
    name="fractional",
    title="fractional IPW",
    assumption=(
        "A unit's outcome depends on its own treatment and on how many of its cluster are "
        "treated, but not on which."
    ),
    premise="only the number treated matters",
    terms=_terms,
    # Averaged over the coins, the fractional weights are those of cluster IPW.
    random_gain=IPW.random_gain,
    order=math.inf,
    by_unit=True,
    needs_one_propensity=True,
)
