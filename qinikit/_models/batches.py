"""An experiment's clusters, a few at a time, so that the work on them stays in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats, Ints, Numbers

_UNITS = 2**16
_LOT_BITS, _LEVEL_BITS = 20, 9


@dataclass(frozen=True, eq=False)
class Units:
    level: Numbers  # of each one's score; 1 is the top
    lot: Numbers | None  # None if all were randomised alike

    def __getitem__(self, rows: Ints) -> "Units":
        lot = None if self.lot is None else self.lot[rows].astype(np.intp)
        return Units(self.level[rows].astype(np.intp), lot)


@dataclass(frozen=True, eq=False)
class Batch:
    """Its units come by cluster, and within one from the top score down."""

    place: slice  # among all the clusters
    sizes: Ints
    counts: Ints  # of the treated
    units: Units
    side: Ints  # twice each unit's cluster, plus its treatment

    def sums(self, values: Floats) -> Floats:
        """(2, clusters): over the untreated, and over the treated."""
        return 1.0 * np.bincount(self.side, values, 2 * len(self.sizes)).reshape(-1, 2).T

    def treated_sums(self, bins: Ints, table: Floats) -> Floats:
        """(columns, clusters): the sum of each treated unit's row of a table."""
        from scipy.sparse import csr_matrix

        units = 1.0 * (self.side & 1), bins, np.append(0, self._ends)
        return (csr_matrix(units, (len(self.sizes), len(table))) @ table).T

    def maxima(self, values: Floats) -> Floats:
        found = np.zeros(2 * len(self.sizes))
        np.maximum.at(found, self.side, values)
        return found.reshape(-1, 2).T

    @cached_property
    def _ends(self) -> Ints:
        return np.cumsum(self.sizes)

    def first(self, values: Floats, count: int) -> Floats:
        """(count, clusters): the values of each one's first units, and 0 once it has no more."""
        place = np.arange(count)[:, None]
        return values.take(self._ends - self.sizes + place, mode="clip") * (place < self.sizes)

    def last(self, values: Floats, count: int) -> Floats:
        place = np.arange(count)[:, None]
        return values.take(self._ends - 1 - place, mode="clip") * (place < self.sizes)


def batches(experiment: Experiment, units: Units, order: Ints) -> Iterator[Batch]:
    """The clusters in the given order."""
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    keys = (place << _LEVEL_BITS)[experiment.cluster]
    keys |= units.level
    keys <<= _LOT_BITS
    keys |= 0 if units.lot is None else units.lot
    keys <<= 1
    keys |= experiment.treated
    keys.sort()

    sizes, counts = experiment.sizes[order], experiment.counts[order]
    starts = np.append(0, np.cumsum(sizes))
    edges = np.searchsorted(starts, [*range(0, len(keys), _UNITS), len(keys)])
    for first, end in pairwise(np.unique(edges).tolist()):
        own = keys[starts[first] : starts[end]]
        lot = None if units.lot is None else own >> 1 & (1 << _LOT_BITS) - 1
        rest = own >> 1 + _LOT_BITS
        side = ((rest >> _LEVEL_BITS) - first) << 1 | own & 1
        level = rest & (1 << _LEVEL_BITS) - 1
        yield Batch(slice(first, end), sizes[first:end], counts[first:end], Units(level, lot), side)
