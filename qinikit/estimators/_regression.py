"""Ridge regression of a cluster's total on two counts, written as a weight.

A policy treats m of M units. Say that the experiment treated a of those, and b of the rest, and
let G(a, b) be the expected total. The policy's gain is G(m, 0) − G(0, 0), whatever the
interference. We fit G by a plane and some penalised shapes, with the design's moments in place of
the sample's: a minimax linear estimator. See tutorials/reference/estimators.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Bools, Floats, running
from qinikit._errors import between
from qinikit._once import once
from qinikit.designs._assignment import Assignment
from qinikit.designs._count_distribution import CountDistribution
from qinikit.designs._design import Design, binomial
from qinikit.designs._lottery import Lottery
from qinikit.estimators._rule import Estimator, Ridge, one_cluster_under

#: A larger cluster is solved at a few m only, and with a weight that is linear in a, given a + b.
LARGEST_EXACT = 32


def curves(dose: Floats, most: int) -> Floats:
    """Along a new first axis, ten ways to rise from about 0 to 1: early, in a step, or late."""
    rates = 1.65 / most * (1.2 * most / 1.65) ** (np.arange(4) / 3)  # from 1.65 / most to 1.2
    middles = 1.5 * (0.73 * most / 1.5) ** (np.arange(5) / 4)  # from 1.5 to 0.73 * most
    early = 1 - np.exp(np.multiply.outer(-rates, dose).clip(-40))
    steps = 1 / (1 + np.exp((1 / 0.18 - np.multiply.outer(1 / 0.18 / middles, dose)).clip(-40)))
    return np.concatenate([early, steps, [(dose / most) ** 2]])


def jumps(count: Floats, most: int) -> Floats:
    """The two jump shapes: one at the first treated unit, and one at the last."""
    return np.array([(count > 0.5) / 2, count > most - 0.5])


def shapes(a: ArrayLike, b: ArrayLike, size: int) -> Floats:
    """The regression's penalised terms, along a new last axis.

    Parameters
    ----------
    a, b : array_like
        How many units the experiment treated: of those that the policy treats, and of the rest.
    size : int
        The number of units in the cluster; under `Counts`, the most that it can treat.

    Returns
    -------
    ndarray, shape (..., 34)
        Ten curves of each of three doses, in which one of the rest counts for nothing, for 0.3 or
        in full; two effects of a that fade as b grows; and the two jumps.
    """
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    of_doses = [curves(a + share * b, size) for share in (0, 0.3, 1)]
    fading = np.exp(-3.3 * b / size)
    crowded_out = [a / size * fading, -np.expm1(-0.6 * a) * fading]
    return np.moveaxis(np.concatenate([*of_doses, crowded_out, jumps(a + b, size)]), 0, -1)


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
        λ, on each shape. `curve.penalty` has that of a curve. A huge one gives `additive`.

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
    size, penalty = len(w), between("penalty", penalty, 0, np.inf, ends=False)
    reach = int(min(size, design._max_treated)) if isinstance(design, Design) else size

    def x(a: float, b: float) -> Floats:
        return np.concatenate([[1, a, b], shapes(a, b, reach)])

    def weight(m: int, a: float, target: Floats) -> float:
        moments = np.diag([0, 0, 0] + [penalty] * (len(target) - 3))
        for i, j in product(range(m + 1), range(size - m + 1)):
            chance = f[i + j] * comb(m, i) * comb(size - m, j) / comb(size, i + j)
            moments += chance * np.outer(x(i, j), x(i, j))
        return float(x(a, w.sum() - a) @ np.linalg.lstsq(moments, target, rcond=1e-15)[0])

    m, a = int(pi.sum()), int(w @ pi)
    return float((weight(0, 0, x(0, 0)) + weight(m, a, x(m, 0) - x(0, 0))) * y.sum())


# The engine finds the same weight as the additive one plus a correction. The correction is made of
# the shapes less their own best planes, so its mean is 0 against any total whose effects add up.


@dataclass(frozen=True, eq=False)
class Moments:
    """The shapes' moments under one design and size. The first axis runs over the solved m."""

    m: Floats
    planes: Floats  # (m, 3, J): each shape's least-squares fit on (1, a, b)
    gram: Floats  # (m, J, J): E[r rᵀ], where r is the shapes less those planes
    target: Floats  # (m, J): r(m, 0) − r(0, 0); for m = 0, r(0, 0)


@once
def _moments(distribution: CountDistribution) -> Moments:
    size, large = distribution.size, distribution.size > LARGEST_EXACT
    few = [0, 1, 2, size - 1, *np.geomspace(3, size / 8, 4), *np.arange(2, 9) / 8 * size]
    reach = distribution.reach
    if reach < size:
        few = [1, 2, *np.linspace(0, reach, min(reach, 16) + 1), size]
    solved = np.unique(np.round(few)) if large else np.arange(size + 1.0)
    a, b, chance = (
        distribution.two_point_cells(solved) if large else distribution.cells()
    )  # each (m, cells)
    root = np.sqrt(chance)[..., None]
    x, left = root * np.stack([a**0, a, b], axis=-1), root * shapes(a, b, reach)
    planes = np.linalg.pinv(x, rcond=1e-10) @ left
    left -= x @ planes
    policy = shapes(solved, 0, reach) - planes[:, 0] - solved[:, None] * planes[:, 1]
    none = shapes(0, 0, reach) - planes[:, 0]
    target = np.where(solved[:, None] > 0, policy - none, none)
    return Moments(solved, planes, left.transpose(0, 2, 1) @ left, target)


@once
def bends(distribution: CountDistribution) -> Floats:
    """(M + 1, J): the shapes along the number treated, each less its best line under the design."""
    k, root = np.arange(distribution.size + 1.0), np.sqrt(distribution.realised)[:, None]
    x, curved = np.column_stack([k**0, k]), shapes(k, 0, distribution.reach)
    lines = x @ (np.linalg.pinv(root * x, rcond=1e-10) @ (root * curved))
    return (curved - lines) * distribution.likely[:, None]


@dataclass(frozen=True, eq=False)
class Correction:
    """What the shapes add to the additive weight. Row 0 is treating none, and the rest gains."""

    distribution: CountDistribution
    moments: Moments
    coefficients: Floats  # (m, J)

    def at(self, a: Floats, k: Floats) -> Floats:
        """(m, n): the corrections where the experiment treated k units, a of them among the
        policy's.
        """
        planes = np.einsum("mpj,mj->pm", self.moments.planes, self.coefficients)[..., None]
        curved = np.einsum(
            "mnj,mj->mn", shapes(a, k - a, self.distribution.reach), self.coefficients
        )
        return curved - planes[0] - planes[1] * a - planes[2] * (k - a)

    def for_every_m(self, solved: Floats) -> Floats:
        """(m, …) → (M + 1, …), along straight lines, and with treating none added to each gain."""
        m = self.moments.m
        gains = np.concatenate([0 * solved[:1], solved[1:]])
        if len(m) <= self.distribution.size:
            place = np.interp(np.arange(self.distribution.size + 1), m, np.arange(len(m)))
            gains = np.maximum(1 - np.abs(place[:, None] - np.arange(len(m))), 0) @ gains
        return gains + solved[0]

    def variances(self) -> Floats:
        """(M + 1,): what the correction adds to the variance of a gain's weight."""
        solved = np.einsum("mi,mij,mj->m", self.coefficients, self.moments.gram, self.coefficients)
        return self.for_every_m(solved) - solved[0]

    def linear(self, a: Floats | None, k: Any) -> Floats:
        """(m, n): the line through the two points that stand for a, given k. None is a's mean."""
        mean, low, high = self.distribution.two_points(self.moments.m[:, None], k)
        first, second = np.hsplit(self.at(np.hstack([low, high]), np.tile(k, 2)), 2)
        along = ((mean if a is None else a) - low) / np.maximum(high - low, 1e-9)
        return (first + along * (second - first)) * self.distribution.likely[k]


@lru_cache(maxsize=64)
def correction(distribution: CountDistribution, penalty: float) -> Correction:
    moments = _moments(distribution)
    ridge = moments.gram + penalty * np.eye(moments.target.shape[1])
    coefficients = np.linalg.solve(ridge, moments.target[..., None])[..., 0]
    return Correction(distribution, moments, coefficients)


@lru_cache(maxsize=64)
def _table(distribution: CountDistribution, penalty: float) -> Floats:
    """A small cluster's correction by (m, k, a)."""
    counts = np.arange(distribution.size + 1.0)
    k, a = np.repeat(counts, len(counts)), np.tile(counts, len(counts))
    found = correction(distribution, penalty)
    return found.for_every_m(found.at(np.minimum(np.minimum(a, k), counts[:, None]), k)).reshape(
        (len(counts),) * 3
    )


def corrections(distribution: CountDistribution, penalty: float, treated: Bools) -> Floats:
    """(M + 1, n): the regression's correction to the additive weight, for each policy and cluster.

    A cluster's units come from the top score down.
    """
    size, a = distribution.size, running(treated.astype(np.intp))
    if size > LARGEST_EXACT:
        found = correction(distribution, penalty)
        return found.for_every_m(found.linear(a[found.moments.m.astype(int)], a[-1]))
    a += a[-1] * (size + 1)
    a += np.arange(size + 1)[:, None] * (size + 1) ** 2
    return _table(distribution, penalty).ravel()[a]


def _mean_corrections(distribution: CountDistribution, penalty: float, k: Any) -> Floats:
    """(M + 1, n): the mean correction over all policies that treat m units."""
    if distribution.size > LARGEST_EXACT:
        found = correction(distribution, penalty)
        return found.for_every_m(found.linear(None, k))
    return np.einsum("mka,mka->mk", _table(distribution, penalty), distribution.overlaps)[:, k]


def _terms(assignment: Assignment, block: Block, y: Floats, penalty: float) -> Floats:
    treated = assignment.experiment.treated[block.rows]
    weights = assignment.by_group(
        block.rows, lambda counts, own, times: corrections(counts, penalty * times, treated[:, own])
    )
    weights += assignment.weights(block, 1)
    weights *= block.total(y)
    return weights


def _random_gain(
    assignment: Assignment, block: Block, y: Floats, lottery: Lottery, penalty: float
) -> Floats:
    size, k = len(block.rows), assignment.experiment.treated[block.rows].sum(axis=0)
    policies = lottery.counts(size) - binomial(size, 0)
    added = assignment.by_group(
        block.rows,
        lambda counts, own, times: policies @ _mean_corrections(counts, penalty * times, k[own]),
    )
    return (assignment.random_weights(block, 1, lottery) + added) * block.total(y)


def missed(distribution: CountDistribution, penalty: float) -> Floats:
    """(M + 1, J): the bias in a policy's value, if the total were one of the shapes."""
    found = correction(distribution, penalty)
    return found.for_every_m(-penalty * found.coefficients)  # by the ridge's normal equations


def _effect(assignment: Assignment, block: Block, y: Floats) -> Floats:
    """The additive gain of treating all, or as many as the design can."""
    share = assignment.reach(block.rows) / len(block.rows)
    return assignment.random_weights(block, 1, Lottery(np.ones(1))) * share * block.total(y)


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
    ridge=Ridge(missed, _effect, n_shapes=34),
)
