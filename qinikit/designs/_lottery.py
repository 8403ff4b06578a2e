"""The policies of a random baseline: a coin for each unit, or k units of each cluster."""

from dataclasses import dataclass

import numpy as np

from qinikit._arrays import Floats, Ints
from qinikit.designs._design import binomial, log_choose


@dataclass(frozen=True, eq=False)
class Lottery:
    """P policies that have no favourite units. Each method is for clusters of one size."""

    fractions: Floats
    #: If so, policy k treats k units. If not, each unit has a coin with the fraction as its chance.
    by_slots: bool = False

    def _slots(self, size: int) -> Floats:
        return np.minimum(np.arange(len(self.fractions)), size)

    def shares(self, size: int) -> Floats:
        """(P,): a unit's chance of treatment."""
        return self._slots(size) / size if self.by_slots else self.fractions

    def counts(self, size: int) -> Floats:
        """(P, M + 1): the chance that 0 … M units are treated."""
        if self.by_slots:
            return 1.0 * (self._slots(size)[:, None] == np.arange(size + 1))
        return binomial(size, self.fractions)

    def log_match(self, size: int, k: Ints) -> Floats:
        """(P, len(k)): the log chance that just k given units are treated."""
        from scipy.special import xlogy

        if self.by_slots:
            return np.where(self._slots(size)[:, None] == k, -log_choose(size)[k], -np.inf)
        q = self.fractions[:, None]
        return xlogy(k, q) + xlogy(size - k, 1 - q)

    def together(self, size: int, most: int) -> Floats:
        """(P, most + 1): the chance that 0 … `most` given units are all treated, by slots."""
        j = np.arange(most)
        each = (self._slots(size)[:, None] - j).clip(0) / np.maximum(size - j, 1)
        return np.cumprod(np.column_stack([np.ones(len(each)), each]), axis=1, dtype=float)
