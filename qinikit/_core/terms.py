"""Each cluster's term along the curve, worked out in blocks of clusters of equal size."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Ints, running
from qinikit._core.ranking import Ranking, UpgradeOrder
from qinikit._partitions import per_partition
from qinikit.designs._assignment import Assignment
from qinikit.designs._lottery import Lottery

#: Units in a block: few enough for a rule's arrays to stay in the processor's cache.
BLOCK_UNITS = 2**15
KEY_BITS = 64
#: Cells in a points × clusters slab. No larger matrix is ever made.
SLAB_CELLS = 2**17
#: A difference this small beside the curves themselves is rounding.
ROUNDING = 1e-9


# Arranging the units in blocks of equal-sized clusters, each ranked by score.
#
# Nothing is padded, so time and memory follow the rows whatever the clusters' sizes.


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks. Their columns are `clusters`, in an order that does not depend on the score."""

    blocks: list[Block]
    clusters: Ints
    ranking: Ranking
    fractions: Floats  # of the points
    by_slots: bool = False  # whether point k treats k units of each cluster

    @property
    def lottery(self) -> Lottery:
        """The policies that treat as many units, at random."""
        return Lottery(self.fractions, self.by_slots)

    @cached_property
    def last_counts(self) -> list[Ints]:
        """For each block, how many steps of each cluster the last point takes."""
        return [(block.tiers <= self.ranking.high[-1]).sum(axis=0) for block in self.blocks]


def active_clusters(cluster: Ints, n_clusters: int, responses: Iterable[Floats]) -> Bools:
    """The clusters with a non-zero response. The others' terms are 0 under every policy."""
    active = np.zeros(n_clusters, bool)
    for response in responses:
        nonzero = response != 0
        if nonzero.all():
            return ~np.zeros(n_clusters, bool)
        active[cluster[np.flatnonzero(nonzero)]] = True
    return active


def lay_out(
    cluster: Ints,
    sizes: Ints,
    active: Bools,
    upgrades: UpgradeOrder,
    ranking: Ranking,
    fractions: Floats,
) -> Layout:
    n_units, scores, slots = len(cluster), upgrades.priority, upgrades.slots
    if slots > 1:
        cluster, sizes = np.tile(cluster, slots), sizes * slots
    clusters = np.flatnonzero(active)
    clusters = clusters[np.argsort(sizes[clusters], kind="stable")]
    place = np.empty(len(sizes), np.int64)
    place[clusters] = np.arange(len(clusters))
    if active.all():
        rows = np.arange(len(cluster))
    else:
        rows = np.flatnonzero(active[cluster])
        cluster, scores = cluster[rows], scores[rows]

    # One sort of (cluster, tier, row) packed into an integer is far cheaper than a lexsort.
    row_bits = int(rows[-1] if len(rows) else 0).bit_length()
    tier_bits = ranking.n_cuts.bit_length()
    keys = (place << tier_bits)[cluster]
    keys |= ranking.tiers(scores)
    packed = len(clusters).bit_length() + tier_bits + row_bits < KEY_BITS
    if packed:
        keys <<= row_bits
        keys |= rows
        keys.sort()
    else:
        order = np.argsort(keys)
        keys, rows = keys[order], rows[order]

    blocks, start = [], 0
    counts = np.bincount(sizes[clusters])
    for size in np.flatnonzero(counts).tolist():
        count = int(counts[size])
        end = start + size * count
        step = size * max(1, BLOCK_UNITS // size)
        for first in range(start, end, step):
            part = slice(first, min(first + step, end))
            key = keys[part].reshape(-1, size).T.copy()
            if packed:
                block_rows = key & ((1 << row_bits) - 1)
                key >>= row_bits
            else:
                block_rows = rows[part].reshape(-1, size).T.copy()
            key &= (1 << tier_bits) - 1
            steps, tiers = (x.astype(np.intp, copy=False) for x in (block_rows, key))
            moves = upgrades.moves and (upgrades.moves[0][steps], upgrades.moves[1][steps])
            if slots > 1:
                steps -= steps // n_units * n_units  # their units; this is quicker than %
            blocks.append(Block(steps, tiers, moves, slots))
        start = end
    return Layout(blocks, clusters, ranking, fractions)


@dataclass(frozen=True, eq=False)
class Sums:
    """Over clusters, at each point: the sums of the terms, their squares and their magnitudes."""

    total: Floats
    squares: Floats
    magnitude: Floats
    cross: Floats | None = None  # (points, r): of their products with `Assignment.nuisance`
    cubes: Floats | None = None  # only of a single figure
    shared: Floats | float = 0.0  # of the products of clusters that share a unit

    def where(self, keep: Any) -> "Sums":
        cross = None if self.cross is None else self.cross * keep[:, None]
        kept = self.total * keep, self.squares * keep, self.magnitude * keep
        cubes = None if self.cubes is None else self.cubes * keep
        return Sums(*kept, cross, cubes, self.shared * keep)


class Terms(ABC):
    """Each cluster's term in some figures. Those on the same clusters come in the same order, so
    they can be paired."""

    @property
    @abstractmethod
    def n_figures(self) -> int: ...

    @property
    def clusters(self) -> Any:
        """Which clusters have terms, in their order. Those of the others are 0."""
        return slice(None)

    @abstractmethod
    def slabs(self) -> Iterator[Floats]:
        """The terms as (figures, clusters) matrices, a few clusters at a time."""

    def combine(self, weights: Floats) -> Floats:
        """Each of those clusters' weighted sum over the figures."""
        return np.concatenate([np.zeros(0), *(weights @ slab for slab in self.slabs())])

    def sums(self, nuisance: Any = None) -> Sums:
        total, squares, magnitude, cubes = np.zeros((4, self.n_figures))
        columns = None if nuisance is None else nuisance[self.clusters]
        cross = None if columns is None else np.zeros((self.n_figures, columns.shape[1]))
        start, single = 0, self.n_figures == 1
        for slab in self.slabs():
            place = slice(start, start := start + slab.shape[1])
            total += slab.sum(axis=1)
            squares += np.einsum("kn,kn->k", slab, slab)
            magnitude += np.abs(slab).sum(axis=1)
            if single:
                cubes += np.einsum("kn,kn,kn->k", slab, slab, slab)
            if columns is not None:
                cross += (columns[place].T @ slab.T).T
        return Sums(total, squares, magnitude, cross, cubes if single else None)


@dataclass(frozen=True, eq=False)
class LaidOut(Terms, ABC):
    """Terms at the points of a layout."""

    layout: Layout

    @property
    def n_figures(self) -> int:
        return len(self.layout.fractions)

    @property
    def clusters(self) -> Ints:
        return self.layout.clusters


def _columns(block: Block, n_points: int) -> Iterator[slice]:
    width = max(64, SLAB_CELLS // n_points)
    return (slice(first, first + width) for first in range(0, block.rows.shape[1], width))


@dataclass(frozen=True, eq=False)
class TermIncrements(LaidOut):
    """The terms under the score's policies, held as one step for each unit."""

    steps: list[Floats]  # for each block, (M, n)
    origin: Floats  # each active cluster's term under treating none
    plain_sums: Sums

    def sums(self, nuisance: Any = None) -> Sums:
        if nuisance is None:
            return self.plain_sums
        from scipy.sparse import csc_matrix

        ranking, columns, start = self.layout.ranking, nuisance[self.layout.clusters], 0
        by_tier = np.zeros((ranking.n_cuts, columns.shape[1]))
        for block, steps in zip(self.layout.blocks, self.steps, strict=True):
            size, n = steps.shape
            entries = (steps.T.ravel(), block.tiers.T.ravel(), np.arange(n + 1) * size)
            product = (
                csc_matrix(entries, (ranking.n_cuts, n)) @ columns[start : (start := start + n)]
            )
            by_tier += product if isinstance(product, np.ndarray) else product.toarray()
        return replace(self.plain_sums, cross=ranking.at_points(np.cumsum(by_tier, axis=0)))

    def combine(self, weights: Floats) -> Floats:
        by_tier = self.layout.ranking.tier_weights(weights)
        pairs = zip(self.layout.blocks, self.steps, strict=True)
        parts = [np.einsum("mn,mn->n", by_tier[block.tiers], steps) for block, steps in pairs]
        return np.concatenate([np.zeros(0), *parts])

    def slabs(self) -> Iterator[Floats]:
        ranking = self.layout.ranking
        for block, steps in zip(self.layout.blocks, self.steps, strict=True):
            for part in _columns(block, len(ranking.share)):
                tiers = block.tiers[:, part]
                n = tiers.shape[1]
                cells = (tiers * n + np.arange(n)).ravel()
                by_tier = np.bincount(cells, steps[:, part].ravel(), ranking.n_cuts * n)
                yield ranking.at_points(running(by_tier.reshape(-1, n)[1:]))


@dataclass(frozen=True, eq=False)
class OnePolicy(LaidOut):
    """The terms of a curve that has one point after its origin, and so needs no steps."""

    gains: list[Floats]  # for each block, (n,)
    origin: Floats

    def slabs(self) -> Iterator[Floats]:
        for block, gains in zip(self.layout.blocks, self.gains, strict=True):
            for part in _columns(block, 2):
                yield np.array([np.zeros(len(gains[part])), gains[part]])

    def combine(self, weights: Floats) -> Floats:
        return weights[1] * np.concatenate([np.zeros(0), *self.gains])


def take_steps(layout: Layout, terms_of: Callable[[Block], Floats]) -> TermIncrements | OnePolicy:
    """Run a rule, which gives a block's (M + 1, n) terms, over the whole layout."""
    if len(layout.fractions) > 2 or layout.ranking.splits_ties:
        return _summed(layout, (_at_cuts_only(terms_of(block), block) for block in layout.blocks))
    gains: list[Floats] = []
    origins: list[Floats] = [np.zeros(0)]
    for block, m in zip(layout.blocks, layout.last_counts, strict=True):
        terms = terms_of(block)
        gains.append(terms[m, np.arange(len(m))] - terms[0])
        origins.append(terms[0].copy())
    return OnePolicy(layout, gains, np.concatenate(origins))


def _summed(layout: Layout, terms: Iterator[Floats]) -> TermIncrements:
    ranking = layout.ranking
    by_tier = np.zeros((4, ranking.n_cuts))
    all_steps: list[Floats] = []
    origins = [np.zeros(0)]
    for block, gains in zip(layout.blocks, terms, strict=True):
        origins.append(gains[0].copy())
        gains -= origins[-1]
        steps = gains[1:] - gains[:-1]
        all_steps.append(steps)
        changes = [steps, np.diff(gains * gains, axis=0), np.diff(np.abs(gains), axis=0)]
        if ranking.splits_ties:
            changes.append(steps * steps)
        for row, change in zip(by_tier, changes, strict=False):
            counted = np.bincount(block.tiers.ravel(), change.ravel())
            row[: len(counted)] += counted

    total, squares, magnitude = ranking.at_points(np.cumsum(by_tier[:3], axis=1).T).T
    # ((1 − λ)a + λb)² = (1 − λ)a² + λb² − λ(1 − λ)(b − a)²
    squares = squares - ranking.share * (1 - ranking.share) * by_tier[3, ranking.high]
    # Where every term has returned to 0, the running sums leave only rounding behind.
    real = ~(magnitude <= 1e-13 * np.maximum.accumulate(magnitude))
    sums = Sums(total, squares, magnitude).where(real)
    return TermIncrements(layout, all_steps, np.concatenate(origins), sums)


def _at_cuts_only(terms: Floats, block: Block) -> Floats:
    """Hold each term until its tier is complete.

    Units of one tier are treated together, so the policies between them never occur. Passing
    through those would let the order of the rows leave rounding errors in the sums.
    """
    size, n = block.tiers.shape
    if size == 1:
        return terms
    cells = np.arange(n, (size + 1) * n).reshape(size, n)
    cells[:-1] *= block.tiers[:-1] != block.tiers[1:]
    return terms.ravel()[running(cells, start=np.arange(n), step=np.maximum)]


@dataclass(frozen=True, eq=False)
class AtRandom(LaidOut):
    """The terms under the layout's lottery."""

    terms_of: Callable[[Block], Floats]  # (points, n)

    def slabs(self) -> Iterator[Floats]:
        for whole in self.layout.blocks:
            for part in _columns(whole, len(self.layout.fractions)):
                with np.errstate(all="ignore"):  # an overflow is reported with the result
                    slab = self.terms_of(whole.columns(part))
                yield slab


@dataclass(frozen=True, eq=False)
class TermMatrix(Terms):
    """The terms of all clusters, held in full."""

    values: Floats  # (figures, N)

    @property
    def n_figures(self) -> int:
        return len(self.values)

    def slabs(self) -> Iterator[Floats]:
        width = max(64, SLAB_CELLS // len(self.values))
        return (self.values[:, i : i + width] for i in range(0, self.values.shape[1], width))


@dataclass(frozen=True, eq=False)
class WeightedTerms(Terms):
    """Weighted sums of other figures' terms."""

    terms: Terms
    weights: Any  # as `weigh` takes them

    @property
    def n_figures(self) -> int:
        return len(self.weights) if np.ndim(self.weights) else self.terms.n_figures

    @property
    def clusters(self) -> Any:
        return self.terms.clusters

    def slabs(self) -> Iterator[Floats]:
        return (weigh(self.weights, slab) for slab in self.terms.slabs())


@dataclass(frozen=True, eq=False)
class Difference(Terms):
    """One set of terms less a multiple of another."""

    first: Terms
    second: Terms
    times: float

    @property
    def n_figures(self) -> int:
        return self.first.n_figures

    @property
    def clusters(self) -> Any:
        return self.first.clusters

    def slabs(self) -> Iterator[Floats]:
        pairs = zip(self.first.slabs(), self.second.slabs(), strict=True)
        return (a - self.times * b for a, b in pairs)

    def sums(self, nuisance: Any = None) -> Sums:
        first, second = self.first, self.second
        if (
            isinstance(first, TermIncrements)
            and isinstance(second, TermIncrements)
            and first.layout is second.layout
        ):
            pairs = zip(first.steps, second.steps, strict=True)
            gains = (running(a - self.times * b) for a, b in pairs)
            return _summed(first.layout, gains).sums(nuisance)
        return super().sums(nuisance)

    def combine(self, weights: Floats) -> Floats:
        return self.first.combine(weights) - self.times * self.second.combine(weights)


def weigh(weights: Any, figures: Floats) -> Floats:
    """`weights` is one number for all figures, or a matrix with a row for each weighted sum."""
    return weights @ figures if np.ndim(weights) else weights * figures


@per_partition
def difference(first: Terms, second: Terms, times: float) -> Terms:
    return Difference(first, second, times)


@per_partition
def weighted_terms(assignment: Assignment, terms: Terms, weights: Any) -> Terms:
    """A single figure has a term for every cluster, so that it can be paired with any other."""
    if not np.ndim(weights) or len(weights) > 1:
        return WeightedTerms(terms, weights)
    values = np.zeros((1, assignment.experiment.n_clusters))
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        values[0, terms.clusters] = terms.combine(weights[0])
    return TermMatrix(values)
