"""Each cluster's gain term along the curve: under the score's policies, or under coin flips."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qinikit._engine.layout import Block, Layout
from qinikit._engine.ranking import area_weights
from qinikit._types import Bools, Floats
from qinikit.estimators._rule import Estimator, Propensity, running

#: Cells in a points × clusters slab. No larger matrix is ever made.
SLAB_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Sums:
    """Over clusters: the sums of the terms, of their squares and of their magnitudes."""

    total: Floats
    squares: Floats
    magnitude: Floats

    @staticmethod
    def of(slabs: Iterable[Floats], n_points: int) -> "Sums":
        """From (n_points, any number of clusters) slabs."""
        total, squares, magnitude = np.zeros((3, n_points))
        for slab in slabs:
            total += slab.sum(axis=1)
            squares += np.einsum("kn,kn->k", slab, slab)
            magnitude += np.abs(slab).sum(axis=1)
        return Sums(total, squares, magnitude)


class Terms(ABC):
    """Terms on the same clusters come in the same order, so they can be paired."""

    layout: Layout

    @abstractmethod
    def slabs(self) -> Iterator[Floats]:
        """The terms as (points, clusters) matrices, a few clusters at a time."""

    @abstractmethod
    def combine(self, weights: Floats) -> Floats:
        """Each active cluster's weighted sum over the points."""

    @cached_property
    def areas(self) -> Floats:
        """The area under each active cluster's own curve."""
        return self.combine(area_weights(len(self.layout.ranking.share) - 1))


def _columns(block: Block, n_points: int) -> Iterator[slice]:
    width = max(64, SLAB_CELLS // n_points)
    return (slice(first, first + width) for first in range(0, block.rows.shape[1], width))


@dataclass(frozen=True, eq=False)
class Steps(Terms):
    """The terms under the score's policies, held as one step for each unit."""

    layout: Layout
    steps: list[Floats]  # for each block, (M, n)
    origin: Floats  # each active cluster's term under treating none
    sums: Sums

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


def take_steps(layout: Layout, terms_of: Callable[[Block], Floats]) -> Steps:
    """Run a rule, which gives a block's (M + 1, n) terms, over the whole layout."""
    ranking = layout.ranking
    by_tier = np.zeros((4, ranking.n_cuts))
    all_steps: list[Floats] = []
    origins = [np.zeros(0)]
    for block in layout.blocks:
        gains = _at_cuts_only(terms_of(block), block)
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
    sums = Sums(total * real, squares * real, magnitude * real)
    return Steps(layout, all_steps, np.concatenate(origins), sums)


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
class Coins(Terms):
    """The terms when each unit is treated at random, with chance q at the point of fraction q."""

    layout: Layout
    estimator: Estimator
    treated: Bools
    propensity: Propensity
    response: Floats
    fractions: Floats

    def slabs(self) -> Iterator[Floats]:
        for whole in self.layout.blocks:
            for part in _columns(whole, len(self.fractions)):
                block = Block(whole.rows[:, part], whole.tiers[:, part])
                arrays = (block.pick(a) for a in (self.treated, self.propensity, self.response))
                with np.errstate(all="ignore"):  # an overflow is reported with the result
                    slab = self.estimator.random_gain(*arrays, self.fractions)  # type: ignore
                yield slab

    def combine(self, weights: Floats) -> Floats:
        return np.concatenate([np.zeros(0), *(weights @ slab for slab in self.slabs())])
