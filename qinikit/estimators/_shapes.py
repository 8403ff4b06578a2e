"""The ways in which the regression lets a cluster's total bend, and their moments under a design.

A policy treats m of a cluster's M units. The experiment treated k, and a of those are the policy's.
The count shapes and the jumps are functions of k. The targeting shapes are functions of a and
k − a, less their mean given k, so the two kinds are orthogonal under every design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike

from qinikit._arrays import Floats, Ints, Numbers
from qinikit._once import once
from qinikit.designs._count_distribution import CountDistribution
from qinikit.estimators._tuning import COUNT_SHAPES, DECAY, MAX_TARGETING_DEGREE, ShapeGroup

#: Where more units than this can be treated, the targeting is taken to be linear in a, given k.
LARGEST_EXACT = 32

_ORDERS = np.arange(1, COUNT_SHAPES + 1)
_IN_A, _IN_B = np.transpose(
    [
        (i, j)
        for i in range(MAX_TARGETING_DEGREE + 1)
        for j in range(MAX_TARGETING_DEGREE + 1 - i)
        if i + j >= 2
    ]
)
#: The group of each column of `shapes`.
GROUPS = np.repeat(list(ShapeGroup), [COUNT_SHAPES, len(_IN_A), 2])
#: The columns that depend on the count alone, which are those of `count_shapes`.
OF_COUNT = GROUPS != ShapeGroup.TARGETING


def count_shapes(k: Numbers, most: int) -> Floats:
    """Along a new last axis: the cosines of √(k / most), and then the two jumps.

    The root puts more detail among the first few treated units, where returns diminish fastest.
    """
    root = np.sqrt(np.clip(k / most, 0, 1))[..., None]
    return np.concatenate(
        [np.cos(np.pi * _ORDERS * root) / _ORDERS**DECAY, root > 0, root == 1], axis=-1
    )


def targeting_shapes(a: Numbers, b: Numbers, most: int) -> Floats:
    """Along a new last axis: products of Chebyshev polynomials in a and in b, of degree 2 to 6."""
    of_a, of_b = (
        chebvander(1 - 2 * np.clip(x / most, 0, 1), MAX_TARGETING_DEGREE).reshape(*np.shape(x), -1)
        for x in (a, b)
    )
    return of_a[..., _IN_A] * of_b[..., _IN_B] / (_IN_A + _IN_B) ** DECAY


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
        Seven shapes of the count a + b; 25 shapes of the targeting, from each of which the
        regression subtracts its mean given the count; and the jumps at the first and last unit.
    """
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    columns = np.empty((*a.shape, len(GROUPS)))
    columns[..., OF_COUNT] = count_shapes(a + b, size)
    columns[..., ~OF_COUNT] = targeting_shapes(a, b, size)
    return columns


@dataclass(frozen=True, eq=False)
class CountMoments:
    residuals: Floats  # (M + 1, 9): the shapes at each count, less their best lines
    gram: Floats  # (9, 9): the mean of their products


@once
def count_moments(distribution: CountDistribution) -> CountMoments:
    k, chances = np.arange(distribution.size + 1.0), distribution.realised * distribution.likely
    line, curved = np.column_stack([k**0, k]), count_shapes(k, distribution.reach)
    root = np.sqrt(chances)[:, None]
    residuals = curved - line @ (np.linalg.pinv(root * line, rcond=1e-10) @ (root * curved))
    return CountMoments(residuals, (residuals.T * chances) @ residuals)


def _ratio(numerator: Numbers, denominator: Numbers) -> Floats:
    """A slope, which is 0 where nothing varies."""
    return numerator / np.where(denominator > 1e-9, denominator, np.inf)


class ExactTargeting:
    """The targeting shapes, each less its mean given k and its best multiple of a − E[a | k].

    `gram` (m, 25, 25) is the mean of their products, and `target` (m, 25) is their value under the
    policy. Both are for the policies in `solved`, which here are all that the design can show.
    """

    def __init__(self, distribution: CountDistribution) -> None:
        self.size, self.reach = distribution.size, distribution.reach
        self.solved = counts = np.arange(self.reach + 1)
        k, a = np.meshgrid(counts, counts, indexing="ij")
        self._shapes = targeting_shapes(a, k - a, self.reach)  # (k, a, 25)
        given_k, of_k = distribution.overlaps, distribution.realised[counts]
        columns = np.concatenate([self._shapes, a[..., None]], axis=-1)  # the shapes, and then a
        means = np.einsum("mka,kas->mks", given_k, columns)
        products = (columns[..., None] * columns[..., None, :]).reshape(k.size, -1)
        covariance = (given_k * of_k[:, None]).reshape(len(counts), -1) @ products
        covariance = covariance.reshape(len(counts), columns.shape[-1], -1)
        covariance -= (means.transpose(0, 2, 1) * of_k) @ means
        with_a = covariance[:, -1, :-1]
        self._means, self._slopes = means[..., :-1], _ratio(with_a, covariance[:, -1, -1:])
        self.gram = covariance[:, :-1, :-1] - with_a[..., None] * self._slopes[:, None]
        self.target = self.residuals(counts, counts, counts)

    def residuals(self, m: Ints, k: Ints, a: Ints) -> Floats:
        """(…, 25): the shapes of some clusters."""
        surplus = (a - m * k / self.size)[..., None]
        return self._shapes[k, a] - self._means[m, k] - self._slopes[m] * surplus

    def for_every_m(self, values: Floats) -> Floats:
        """(solved, …) → (M + 1, …), for what is 0 where the policy treats all or none."""
        beyond = np.zeros((self.size - self.reach, *values.shape[1:]))
        return np.concatenate([values, beyond])

    def total_gram(self, m: Ints, mass: Floats) -> Floats:
        return np.tensordot(np.bincount(m, mass, len(self.solved)), self.gram, 1)

    def weights(self, coefficients: Floats) -> Any:
        """The function from a (M + 1, n) and k (n,) to each policy's sum of shapes, (M + 1, n)."""
        side, counts = self.reach + 1, self.solved
        m, k, a = np.ix_(counts, counts, counts)
        table = np.einsum("kas,ms->mka", self._shapes, coefficients)
        table -= np.einsum("mks,ms->mk", self._means, coefficients)[..., None]
        table -= np.einsum("ms,ms->m", self._slopes, coefficients)[m] * (a - m * k / self.size)

        def at(a: Ints, k: Ints) -> Floats:
            if self.reach < self.size:  # a larger count contradicts the design
                a, k = np.minimum(a[:side], self.reach), np.minimum(k, self.reach)
            cells = a + k * side
            cells += counts[:, None] * side**2
            weights = table.ravel()[cells]
            return weights if self.reach == self.size else self.for_every_m(weights)

        return at


class LinearTargeting:
    """The same for a large cluster, where a stays close to its mean given k.

    Each shape is then a slope, which depends on k, times a − E[a | k]. The slopes are solved for a
    few policies, and interpolated between them.
    """

    def __init__(self, distribution: CountDistribution) -> None:
        self._distribution, self.size, self.reach = (
            distribution,
            distribution.size,
            distribution.reach,
        )
        top = min(self.reach, self.size - 1)
        few = [1, 2, top, *np.geomspace(3, top / 8, 4), *np.arange(2, 8) / 8 * top]
        self.solved = np.unique(np.round(few)).astype(np.intp)
        m, k = self.solved[:, None], np.flatnonzero(distribution.likely)
        variances = distribution.realised[k] * self._spread(m) * self._spread(k)
        variances /= self.size**2 * (self.size - 1)
        slopes = self._lines(m, k)[1]
        total = variances.sum(axis=1, keepdims=True)
        self._mean_slopes = _ratio(np.einsum("mk,mks->ms", variances, slopes), total)
        slopes -= self._mean_slopes[:, None]
        self.gram = (slopes.transpose(0, 2, 1) * variances[:, None]) @ slopes
        m = self.solved
        self.target = targeting_shapes(m, 0 * m, self.reach) - self._lines(m, m)[0]
        self.target -= self._mean_slopes * self._spread(m)[:, None] / self.size

    def _spread(self, count: Ints) -> Numbers:
        """The variance of a is proportional to this of m, times this of k."""
        return count * (self.size - 1.0 * count)

    def _lines(self, m: Ints, k: Ints) -> tuple[Floats, Floats]:
        """Each shape's mean given k and its slope in a, by Gauss's rule of two points."""
        mean, low, high = self._distribution.two_points(m, k)
        first, second = (targeting_shapes(a, k - a, self.reach) for a in (low, high))
        slopes = _ratio(second - first, (high - low)[..., None])
        return first + slopes * (mean - low)[..., None], slopes

    def _slopes(self, place: Ints, k: Ints) -> Floats:
        slopes = self._lines(self.solved[place], k)[1] - self._mean_slopes[place]
        return slopes * self._distribution.likely[k][..., None]

    @cached_property
    def _place(self) -> Floats:
        """(M + 1,): where each policy lies among the solved ones."""
        return np.interp(np.arange(self.size + 1), self.solved, np.arange(len(self.solved)))

    def _interpolated(self, values: Floats) -> Floats:
        apart = np.abs(self._place[:, None] - np.arange(len(self.solved)))
        return np.maximum(1 - apart, 0) @ values

    def residuals(self, m: Ints, k: Ints, a: Ints) -> Floats:
        nearest = self._place[m].round().astype(np.intp)
        return self._slopes(nearest, k) * (a - m * k / self.size)[..., None]

    def for_every_m(self, values: Floats) -> Floats:
        spread = self._spread(np.arange(self.size + 1))[:, None]
        return self._interpolated(values / spread[self.solved]) * spread

    def total_gram(self, m: Ints, mass: Floats) -> Floats:
        nearest, solved = self._place[m].round().astype(np.intp), self.solved
        shares = np.bincount(nearest, mass * self._spread(m), len(solved)) / self._spread(solved)
        return np.tensordot(shares, self.gram, 1)

    def weights(self, coefficients: Floats) -> Any:
        def at(a: Ints, k: Ints) -> Floats:
            counts, index = np.unique(k, return_inverse=True)
            slopes = self._slopes(np.arange(len(self.solved))[:, None], counts)
            slope = self._interpolated(np.einsum("mks,ms->mk", slopes, coefficients))[:, index]
            return slope * (a - np.outer(np.arange(self.size + 1), k / self.size))

        return at


@once
def targeting_moments(distribution: CountDistribution) -> ExactTargeting | LinearTargeting:
    exact = distribution.reach <= LARGEST_EXACT
    return ExactTargeting(distribution) if exact else LinearTargeting(distribution)
