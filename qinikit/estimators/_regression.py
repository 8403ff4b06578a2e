"""Ridge regression of a cluster's total on two counts, written as a weight.

A policy treats m of M units. Say that the experiment treated a of those, and b of the rest, and
let G(a, b) be the expected total. The policy's gain is G(m, 0) − G(0, 0), whatever the
interference. That is what treating m units at random does, plus what choosing these ones adds. We
fit G by a plane and penalised shapes of both parts, with the design's moments in place of the
sample's: a minimax linear estimator. See tutorials/reference/estimators.md.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Bools, Floats, Ints, Numbers, merged, running
from qinikit.designs._assignment import Assignment
from qinikit.designs._count_distribution import CountDistribution
from qinikit.designs._design import Design, binomial
from qinikit.designs._lottery import Lottery
from qinikit.estimators._rule import Estimator, Evidence, Penalty, Ridge, one_cluster_under
from qinikit.estimators._shapes import GROUPS, OF_COUNT, count_moments, shapes, targeting_moments
from qinikit.estimators._tuning import COUNT_SHAPES, ShapeGroup


def regression(
    treated: ArrayLike,
    outcome: ArrayLike,
    policy: ArrayLike,
    design: Design | float,
    penalty: float,
) -> float:
    """One cluster's term if its expected total changes smoothly with the counts a and b.

    Parameters
    ----------
    treated, outcome, policy
        Each unit's treatment W (0 or 1), outcome Y, and treatment π under the policy. `df.qini`
        subtracts the mean of all units from the outcome first.
    design : Design or float
        One of `qinikit.designs`, or the propensity of a coin for each unit.
    penalty : float
        λ, on each shape. A huge one gives `additive`. `curve.penalty` brings with it the λ of each
        group of shapes, and so repeats that curve.

    Returns
    -------
    float
        ω · Σ_j Y_j. With x = (1, a, b, shapes), the weight of a gain is
        x(a, b)ᵀ (E[x xᵀ] + Λ)⁻¹ (x(m, 0) − x(0, 0)). That of treating none is added to it.

    Examples
    --------
    >>> from qinikit import estimators
    >>> cluster = dict(treated=[1, 0], outcome=[3, 1], policy=[1, 0], design=0.5)
    >>> [round(estimators.regression(**cluster, penalty=x), 2) for x in (1e9, 1e-9)]
    [12.0, 16.0]
    """
    w, y, pi, f = one_cluster_under(design, treated, outcome, policy)
    size, penalties = len(w), np.take(Penalty.of(penalty).by_group, GROUPS)
    reach = int(min(size, design._max_treated)) if isinstance(design, Design) else size

    def weight(m: int, overlap: int, of_a_gain: bool) -> float:
        cells = list(product(range(m + 1), range(size - m + 1)))
        a, b = np.transpose(cells)
        given_k = np.array([comb(m, i) * comb(size - m, j) / comb(size, i + j) for i, j in cells])
        curved = shapes(a, b, reach)
        curved -= (np.equal.outer(a + b, a + b) * given_k) @ curved * ~OF_COUNT
        x = np.column_stack([a**0, a, b, curved])
        moments = (x.T * given_k * f[a + b]) @ x + np.diag([0, 0, 0, *penalties])
        target = x[cells.index((m, 0))] - of_a_gain * x[0]
        seen = x[cells.index((overlap, w.sum() - overlap))]
        return float(seen @ np.linalg.lstsq(moments, target, rcond=1e-15)[0])

    return float((weight(0, 0, False) + weight(int(pi.sum()), int(w @ pi), True)) * y.sum())


# The engine finds the same weight as the additive one plus a correction. The correction is made of
# the shapes less their own best planes, so its mean is 0 against any total whose effects add up.


class Correction:
    """What the shapes add to the additive weight, in the clusters of one size and design."""

    def __init__(self, distribution: CountDistribution, by_group: tuple[float, ...]) -> None:
        self._count, self._targeting = count_moments(distribution), targeting_moments(distribution)
        self._likely, self._penalties = distribution.likely, np.take(by_group, GROUPS)
        ridge = self._count.gram + np.diag(self._penalties[OF_COUNT])
        self._of_count = np.linalg.solve(ridge, self._count.residuals.T).T  # (M + 1, 9)
        ridge = self._targeting.gram + np.diag(self._penalties[~OF_COUNT])
        self._of_targeting = np.linalg.solve(ridge, self._targeting.target[..., None])[..., 0]
        self._targeted = self._targeting.weights(self._of_targeting)

    def at_random(self, k: Ints) -> Floats:
        """(M + 1, n): for policies that treat m units at random, where the experiment treated k."""
        return self._of_count @ (self._count.residuals * self._likely[:, None])[k].T

    def weights(self, treated: Bools) -> Floats:
        """(M + 1, n): for each policy and cluster. A cluster's units come from the top down."""
        a = running(treated.astype(np.intp))
        weights = self._targeted(a, a[-1])
        weights += self.at_random(a[-1])
        return weights

    def missed(self) -> Floats:
        """(M + 1, 34): the bias in each policy's value, if the total were one of the shapes."""
        coefficients = np.empty((len(self._of_count), len(GROUPS)))
        coefficients[:, OF_COUNT] = self._of_count
        coefficients[:, ~OF_COUNT] = self._targeting.for_every_m(self._of_targeting)
        return -self._penalties * coefficients  # by the ridge's normal equations

    def variances(self) -> Floats:
        """(M + 1,): what the correction adds to the variance of a gain's weight."""
        gains, targeting = self._of_count - self._of_count[0], self._of_targeting
        solved = np.einsum("mi,mij,mj->m", targeting, self._targeting.gram, targeting)
        of_count = np.einsum("mi,ij,mj->m", gains, self._count.gram, gains)
        return of_count + self._targeting.for_every_m(solved[:, None])[:, 0]


@lru_cache(maxsize=64)
def correction(
    distribution: CountDistribution, by_group: tuple[float, ...], times: float = 1
) -> Correction:
    """`times` is how much a likelihood ratio multiplies the noise, and so the penalties."""
    return Correction(distribution, tuple(times * penalty for penalty in by_group))


def _terms(assignment: Assignment, block: Block, y: Floats, penalty: Penalty) -> Floats:
    treated = assignment.experiment.treated[block.rows]

    def corrected(counts: CountDistribution, columns: Any, times: float) -> Floats:
        return correction(counts, penalty.by_group, times).weights(treated[:, columns])

    weights = assignment.by_group(block.rows, corrected)
    weights += assignment.weights(block, 1)
    weights *= block.total(y)
    return weights


def _random_gain(
    assignment: Assignment, block: Block, y: Floats, lottery: Lottery, penalty: Penalty
) -> Floats:
    size, k = len(block.rows), assignment.experiment.treated[block.rows].sum(axis=0)
    policies = lottery.counts(size) - binomial(size, 0)

    def corrected(counts: CountDistribution, columns: Any, times: float) -> Floats:
        return policies @ correction(counts, penalty.by_group, times).at_random(k[columns])

    added = assignment.by_group(block.rows, corrected)
    return (assignment.random_weights(block, 1, lottery) + added) * block.total(y)


def _missed(distribution: CountDistribution, penalty: Penalty, times: float = 1) -> Floats:
    return correction(distribution, penalty.by_group, times).missed()


def _targeting_evidence(
    counts: CountDistribution, m: Ints, k: Ints, a: Ints, totals: Numbers, mass: Floats
) -> Evidence:
    """At one policy. Clusters with the same three counts have the same shapes."""
    moments, side = targeting_moments(counts), counts.reach + 1
    cells, squares = (m * side + np.minimum(k, counts.reach)) * side + a, totals**2
    if side**3 < 4 * len(cells):
        totals, squares = (np.bincount(cells, x) for x in (totals, squares))
        cells = np.flatnonzero(squares)
        totals, squares = totals[cells], squares[cells]
    x = moments.residuals(*np.unravel_index(cells, (side,) * 3))
    return Evidence(totals @ x, moments.total_gram(m, mass), (x.T * squares) @ x)


def _evidence(
    assignment: Assignment, block: Block, y: Floats, mass: Floats, policies: Ints
) -> tuple[Floats, dict[tuple[ShapeGroup, int], Evidence]]:
    treated, totals = assignment.experiment.treated[block.rows], block.total(y)
    reach, clusters = assignment.reach(block.rows), np.arange(len(totals))
    overlaps, policies = running(treated.astype(np.intp)), np.minimum(policies, reach)
    additive, k = assignment.weights(block, 1), overlaps[-1]
    of_all = (additive[-1] - additive[0]) * reach / len(block.rows)  # as many as can be treated
    effects = np.vstack([of_all, additive[policies, clusters] - additive[0]]) * totals
    # Where propensities vary, this is the likelihood ratio of each cluster's group.
    totals = totals * assignment.by_group(block.rows, lambda *_: np.ones(1))
    evidence: dict[tuple[ShapeGroup, int], Evidence] = {}
    for counts, columns, _ in assignment.groups(block.rows):
        moments, seen = count_moments(counts), (totals[columns], mass[columns])
        x = moments.residuals[:, :COUNT_SHAPES] * counts.likely[:, None]
        by_count, squares = (np.bincount(k[columns], seen[0] ** p, len(x)) for p in (1, 2))
        gram = seen[1].sum() * moments.gram[:COUNT_SHAPES, :COUNT_SHAPES]
        in_group = {(ShapeGroup.COUNT, 0): Evidence(by_count @ x, gram, (x.T * squares) @ x)}
        for place, m in enumerate(policies[:, columns]):
            cell = m, k[columns], overlaps[m, clusters[columns]]
            in_group[ShapeGroup.TARGETING, place] = _targeting_evidence(counts, *cell, *seen)
        evidence = merged(evidence, in_group)
    return effects, evidence


REGRESSION = Estimator(
    name="regression",
    title="regression",
    assumption=(
        "A cluster's expected total changes smoothly with how many of the policy's units are "
        "treated, and how many of the rest."
    ),
    premise="totals change smoothly",
    terms=_terms,
    random_gain=_random_gain,
    order=1,
    ridge=Ridge(tuple(GROUPS.tolist()), _missed, _evidence),
)
