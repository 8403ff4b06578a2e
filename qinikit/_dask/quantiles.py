"""Exact cuts of a ranking whose scores are spread over many parts.

Sampled scores serve as the edges of bins. Counting the scores at and between the edges shows which
bin holds each cut, and only those bins' distinct values are fetched, with their counts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Ints, Numbers
from qinikit._core.ranking import Ranking, UpgradeOrder, rank_sorted, upgrades_of
from qinikit._dask.partitions import Lazy, Partitions
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import per_partition, summed

#: One score in this many becomes an edge, so a bin holds about as many.
_SPACING = 2_000


@dataclass(frozen=True, eq=False)
class Counted:
    """Distinct values with their counts. Adding two joins them."""

    values: Numbers
    counts: Ints

    def __add__(self, other: "Counted") -> "Counted":
        if self.values.dtype != other.values.dtype and len(self.values) and len(other.values):
            raise QiniError(
                "The score holds integers too large for a float in only some partitions. Rescale "
                "it."
            )
        values, index = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        return Counted(
            values, np.bincount(index, np.append(self.counts, other.counts)).astype(np.int64)
        )


@summed
def _sample(upgrades: UpgradeOrder) -> Counted:
    rising = upgrades.rising
    values = np.unique(np.append(rising[len(rising) % _SPACING :: _SPACING], rising[[0, -1]]))
    return Counted(values, np.zeros(len(values), np.intp))


def _bounds(rising: Numbers, edges: Numbers) -> Ints:
    sides = [np.searchsorted(rising, edges, side) for side in ("left", "right")]  # type: ignore
    return np.column_stack(sides).ravel()


@summed
def _count(edges: Numbers, upgrades: UpgradeOrder) -> Ints:
    return np.diff(_bounds(upgrades.rising, edges)).astype(np.int64)


@summed
def _fetch(lows: Numbers, highs: Numbers, upgrades: UpgradeOrder) -> Counted:
    rising = upgrades.rising
    spans = zip(
        np.searchsorted(rising, lows, "right"), np.searchsorted(rising, highs, "left"), strict=True
    )
    return Counted(
        *np.unique(
            np.concatenate([rising[:0], *(rising[a:b] for a, b in spans)]), return_counts=True
        )
    )


@per_partition
def _upgrades(experiment: Experiment) -> UpgradeOrder:
    return upgrades_of(experiment, 0, False)


class Scores(Lazy):
    """Stands in for the `UpgradeOrder` of all the partitions' units."""

    mass = None

    def __init__(self, partitions: Any, *_: Any) -> None:
        own: Any = _upgrades(partitions)
        super().__init__(own.recipe, partitions)
        self.total = partitions.n_units

    @cached_property
    def _histogram(self) -> tuple[Numbers, Ints]:
        """Rising edges; and the counts at each edge, and between it and the next, in turn."""
        upgrades: Any = self
        edges = _sample(upgrades).values
        return edges, _count(edges, upgrades)

    def rank(self, amounts: Numbers) -> Ranking:
        upgrades: Any = self
        edges, counts = self._histogram
        from_top = np.cumsum(counts[::-1])
        holding = len(counts) - 1 - np.searchsorted(from_top, np.maximum(np.ceil(amounts), 1))
        bins = np.unique(holding // 2)
        bins = bins[bins < len(edges) - 1]
        inside = _fetch(edges[bins], edges[bins + 1], upgrades)

        # Each other bin joins the edge below it, where no cut can tell the difference.
        at_edges, between = counts[0::2].copy(), np.append(counts[1::2], 0)
        between[bins] = 0
        both = Counted(edges, at_edges + between) + inside
        mass = np.append(0, np.cumsum(both.counts[::-1])).astype(float)
        ranking = rank_sorted(both.values, amounts, mass, slack=0)
        return replace(ranking, below=ranking.threshold)


upgrades_of.register(Partitions, Scores)  # type: ignore[arg-type]
