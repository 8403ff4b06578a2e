"""The weight of `designs.weight` in closed form, for all policies of one cluster size at once.

Given the number k treated, every set of k units is as likely. So polynomials in the treatments
split into parts j = 0, 1, … that are orthogonal under every design: Hahn's polynomial of degree j,
which tells *which* units were treated, times a polynomial of degree β − j in k. The weight is a sum
over j of that Hahn polynomial times a Christoffel–Darboux kernel in k, under the measure
f(k)·k⁽ʲ⁾·(M − k)⁽ʲ⁾, where x⁽ʲ⁾ = x(x − 1)…(x − j + 1). Whether it exists is a matter of counting
that measure's points, and needs no tolerance.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import comb
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats, Ints, Numbers, running
from qinikit.designs._design import Design, fixed_count, log_choose
from qinikit.designs._lottery import Lottery

_LARGEST_TABLE = 40


def _falling(x: Numbers, most: int) -> list[Floats]:
    """The falling factorials of x, from order 0 to `most`."""
    powers: list[Floats] = [np.ones(1)]
    for j in range(most):
        powers.append(powers[-1] * (x - j))
    return powers


def _orthonormal(measure: Floats, degree: int) -> Floats:
    """(M + 1, degree + 1): the orthonormal polynomials at every k, by Gram–Schmidt."""
    k = np.arange(len(measure))
    x = (k - measure @ k / measure.sum()) / len(k)
    basis = np.zeros((len(k), degree + 1))
    column = np.ones(len(k))
    for d in range(degree + 1):
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - basis @ ((measure * column) @ basis)
        basis[:, d] = column / np.sqrt(measure @ column**2)
        column = basis[:, d] * x
    return basis


@dataclass(frozen=True, eq=False)
class CountDistribution:
    """The chance f(k) that k of a cluster's M units are treated."""

    f: Floats
    #: The same with the misses of fixed counts, which a penalised weight must expect.
    realised: Floats
    #: The counts of interest run from 0 to this: the size, or the largest that `Counts` draws.
    reach: int
    _parts: dict[int, tuple[list[Floats], Bools]] = field(default_factory=dict)
    _tables: dict[int, Floats] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.f) - 1

    @cached_property
    def p(self) -> float:
        return float(self.f @ np.arange(self.size + 1)) / self.size

    @property
    def pair_covariance(self) -> float:
        """The covariance of two units' treatments."""
        k = np.arange(self.size + 1)
        return float(self.f @ (k * (k - 1))) / max(self.size * (self.size - 1), 1) - self.p**2

    @cached_property
    def log_match(self) -> Floats:
        """The log chance of one given set of k units."""
        with np.errstate(divide="ignore"):
            return np.log(self.f) - log_choose(self.size)

    @cached_property
    def overlaps(self) -> Floats:
        """(m, k, a): the hypergeometric chance that a of k treated units are among m given ones.

        Each axis runs from 0 to the reach.
        """
        counts = range(self.reach + 1)
        inside = np.array([[comb(m, a) for a in counts] for m in counts], float)
        outside = np.array([[comb(self.size - m, b) for b in counts] for m in counts], float)
        m, k, a = np.ix_(counts, counts, counts)
        return (a <= k) * inside[m, a] * outside[m, k - a] / outside[0, k]

    @cached_property
    def likely(self) -> Bools:
        return self.realised > 1e-7

    def two_points(self, m: Any, k: Any) -> tuple[Floats, Floats, Floats]:
        """a's mean given k, and two values that match its first three moments (Gauss's rule)."""
        size = self.size
        variance = m * (size - m) * (k / size) * (1 - k / size) / (size - 1)
        lean = (size - 2 * m) * (1 - 2 * k / size) / (size - 2) / 2 * (variance > 0)
        mean, half = m * k / size, np.sqrt(variance + lean**2)
        return mean, mean + lean - half, mean + lean + half

    def parts(self, order: int) -> tuple[list[Floats], Bools]:
        """For each j the polynomials in k; and for each m, whether the policy is identified."""
        if order not in self._parts:
            k, most = np.arange(self.size + 1), min(order, self.size // 2)
            bases, known = [], np.ones(self.size + 1, bool)
            pairs = zip(_falling(k, most), _falling(self.size - k, most), strict=True)
            for j, (treated, untreated) in enumerate(pairs):
                measure = self.f * treated * untreated
                points = int(np.count_nonzero(measure))
                degree = min(order - j, points - 1)
                bases.append(_orthonormal(measure, degree) if points else np.zeros((len(k), 1)))
                if points <= order - j:
                    known &= (measure > 0) | (treated * untreated == 0)
            self._parts[order] = bases, known
        return self._parts[order]

    def identified(self, order: float) -> Bools:
        if order == 0:
            return np.full(self.size + 1, 1e-12 < self.p < 1 - 1e-12)
        if order >= self.size:
            # Under coins every count is possible, even where its chance is too small for a float.
            return (self.f > 0) | (self.size > 50 and np.count_nonzero(self.f) > 50)
        return self.parts(int(order))[1]

    def identified_at_random(self, order: float) -> bool:
        if 0 < order < self.size:
            return bool(np.count_nonzero(self.f) > order)
        return bool(self.identified(order).all())

    def omega(self, order: int, m: Numbers, a: Numbers, k: Numbers) -> Floats:
        """The weight where the policy treats m units, and the experiment k, with a in common."""
        size, bases = self.size, self.parts(order)[0]
        inside, outside = _falling(a, len(bases) - 1), _falling(k - a, len(bases) - 1)
        weights = np.zeros(np.broadcast_shapes(m.shape, a.shape, k.shape))
        for j, basis in enumerate(bases):
            hahn = sum(
                (-1) ** i * comb(j, i) * _falling(m - j + i, i)[-1]
                * _falling(size - m - i, j - i)[-1] * inside[j - i] * outside[i]
                for i in range(j + 1)
            )  # fmt: skip
            kernel = sum(column[m] * column[k] for column in basis.T)
            weights += float(comb(size, j) - (comb(size, j - 1) if j else 0)) * hahn * kernel
        return weights

    def weights(self, order: int, treated: Bools) -> Floats:
        size, n = treated.shape
        a, m = running(treated.astype(np.intp)), np.arange(size + 1)
        if size > _LARGEST_TABLE or (4 * n < (size + 1) ** 2 and order not in self._tables):
            return self.omega(order, m[:, None], a, a[-1])
        if order not in self._tables:
            self._tables[order] = self.omega(order, m[:, None, None], m, m[:, None]).ravel()
        a += a[-1] * (size + 1)
        a += m[:, None] * (size + 1) ** 2
        return self._tables[order][a]

    def random_weights(self, order: int, k: Ints, lottery: Lottery) -> Floats:
        """A random policy has no favourite units, so only the part j = 0 is left."""
        basis = self.parts(order)[0][0]
        means = lottery.counts(self.size) @ basis - basis[0]
        return means @ basis[k].T


@lru_cache(maxsize=64)
def count_distribution(design: Design, size: int, scatter: float = 0.0) -> CountDistribution:
    """The distribution of the number treated in a cluster of one size.

    `scatter` is the variance of fixed counts about their targets, over that of coins.
    """
    f = design.count_chances(size)
    if not (design.fixed and design.shares and scatter):
        return CountDistribution(f, f, int(min(size, design._max_treated)))
    realised = np.zeros(size + 1)
    for share, chance in zip(design.shares, design.chances, strict=True):
        # Misses follow a discrete Laplace distribution, whose long tails make no count a surprise.
        variance = scatter * size * share * (1 - share)
        ratio = variance / (variance + 1 + np.sqrt(2 * variance + 1))
        misses = ratio ** np.abs(np.arange(size + 1) - fixed_count(share, size))
        realised += chance * misses / misses.sum()
    return CountDistribution(f, realised, size)
