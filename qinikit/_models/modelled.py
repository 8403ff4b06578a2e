"""The fitted regression's terms along a curve.

The estimate is the mean of g(π) + ω·(Y − g(W)). With features x, it moves with the coefficients by
d = mean of x(π) − ω·x(W). So a cluster's term gains xᵀA·d·(Y − g(W)), with A the fit's inverse
moment matrix, and the terms' spread counts the model's own noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qinikit._arrays import running
from qinikit._engine.layout import Block, Layout
from qinikit._engine.part import Part
from qinikit._engine.terms import Steps, Terms, take_steps
from qinikit._models.families import BINS, OWN_RANK
from qinikit._models.regression import Model, Observed, chunks
from qinikit._types import Floats


def _quicker(rows: Floats) -> Floats:
    """In single precision, unless their products with the features would lose much by it."""
    return rows.astype(np.float32) if np.abs(rows).sum(axis=1).max() < 1e3 else rows


def _fitted(features: Floats, coefficients: Floats) -> Floats:
    pieces = (features[rows].astype(float) for rows in chunks(len(features)))
    return np.concatenate([chunk @ coefficients for chunk in pieces])


@dataclass(frozen=True, eq=False)
class Walk:
    """The model along a ranking, in one part."""

    predictions: list[Steps]  # g, for each response
    features: Floats  # (points, P): Σ x(π)
    mixed: Floats  # (points,): the clusters that π treats in part


def walk(model: Model, layout_of: Callable[[Part], Layout], part: Part) -> Walk:
    basis, layout, seen = model.basis, layout_of(part), model.observed_of(part)
    n_cuts = layout.ranking.n_cuts
    counts = [np.zeros(n_cuts * (1 if f.table is None else BINS)) for f in basis.families]
    ends = np.cumsum([len(family.groups) for family in basis.families])
    coefficients = np.array([ridge.coefficients for ridge in model.ridges])
    own = [
        c if f.table is None else c @ f.table.T
        for f, c in zip(basis.families, np.split(coefficients, ends, axis=1), strict=False)
    ]
    later: list[list[Floats]] = [[] for _ in model.ridges[1:]]

    def predict(block: Block) -> Floats:
        size, n = block.rows.shape
        w = None if part.weights is None else part.weights[part.experiment.cluster[block.rows[0]]]
        each = None if w is None else np.tile(w, size)
        indexes, first = basis.along(seen.units[block.rows]), block.tiers * BINS
        found = np.zeros((len(model.ridges), size + 1, n))
        for family, counted, values in zip(basis.families, counts, own, strict=True):
            times = basis.multiplier(family, size)
            if family.table is None:
                index = family.values(indexes)
                found += values[:, :, None] * times * index
                change = np.broadcast_to(index[1:] - index[:-1], (size, n)).ravel()
                change = change if each is None else change * each
                counted += times * np.bincount(block.tiers.ravel(), change, n_cuts)
                continue
            bins = family.bins(indexes, size)
            if family.index == OWN_RANK:
                found += [running((times * table)[bins]) for table in values]
                counted += times * np.bincount((first + bins).ravel(), each, len(counted))
                continue
            for response, table in zip(found, values, strict=True):
                response += (times * table)[bins]
            entered, left = (
                np.bincount((first + side).ravel(), each, len(counted))
                for side in (bins[1:], bins[:-1])
            )
            entered -= left
            entered[:BINS] += np.bincount(np.broadcast_to(bins[0], n), w, BINS)
            counted += times * entered
        found *= 1 if w is None else w
        for waiting, response in zip(later, found[1:], strict=True):
            waiting.append(response)
        return found[0]

    predictions = [take_steps(layout, predict)]
    predictions += [take_steps(layout, lambda _, w=waiting: w.pop(0)) for waiting in later]  # type: ignore
    moved: Floats = np.hstack(
        [
            counted[:, None] if family.table is None else counted.reshape(-1, BINS) @ family.table
            for family, counted in zip(basis.families, counts, strict=True)
        ]
    )
    moved = layout.ranking.at_points(np.cumsum(moved, axis=0))
    still = np.einsum("n,np->p", seen.weights, seen.features[:, ends[-1] :])
    mixed = np.zeros(n_cuts)
    for block in layout.blocks:
        mixed += np.bincount(block.tiers[0], minlength=n_cuts)
        mixed -= np.bincount(block.tiers[-1], minlength=n_cuts)
    features = np.hstack([moved, np.tile(still, (len(moved), 1))])
    return Walk(predictions, features, layout.ranking.at_points(np.cumsum(mixed)))


def mixed_clusters(walk_of: Callable[[Part], Walk], part: Part) -> Floats:
    return walk_of(part).mixed


@dataclass(frozen=True, eq=False)
class _Columns:
    """Each cluster's features and totals, times its weight. Only a slice is ever made."""

    seen: Observed

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.seen.totals), self.seen.features.shape[1] + self.seen.totals.shape[1]

    def __getitem__(self, rows: slice) -> Floats:
        seen, weights = self.seen, self.seen.weights[rows]
        found = np.empty((len(weights), self.shape[1]))
        np.concatenate([seen.features[rows], seen.totals[rows]], axis=1, out=found)
        return found if (weights == 1).all() else found * weights[:, None]


def slopes(
    model: Model,
    walk_of: Callable[[Part], Walk],
    weights_of: Callable[[Part], tuple[Terms, Floats]],
    part: Part,
) -> tuple[Floats, Floats]:
    """At each point, Σ x(π) − ω·x(W) and Σ ω·Y. `weights_of` gives ω's gains and its origin."""
    seen, (weights, origin) = model.observed_of(part), weights_of(part)
    columns, size = _Columns(seen), seen.features.shape[1]
    found = weights.cross(columns)
    found[:, :size] += np.einsum("n,np->p", origin * seen.weights, seen.features)
    found[:, size:] += origin * seen.weights @ seen.totals
    return walk_of(part).features - found[:, :size], found[:, size:]


@dataclass(frozen=True, eq=False)
class Modelled(Terms):
    prediction: Steps
    weights: Terms
    features: Floats  # (N, P)
    residual: Floats  # (N,) with its sampling weight
    pull: Floats  # (N,) the residual as it enters the fit
    response: Floats  # (points, P): A·d

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.weights.layout

    def slabs(self) -> Iterator[Floats]:
        for slab, rows in self._without_the_fit():
            slab += self.response @ (self.features[rows].T * self.pull[rows])
            yield slab

    def _without_the_fit(self) -> Iterator[tuple[Floats, slice]]:
        """Slabs of g(π) + ω·residual."""
        if isinstance(self.weights, Steps):  # then one pass will do for both
            own = np.split(self.residual, np.cumsum([s.shape[1] for s in self.weights.steps]))
            pieces = zip(self.prediction.steps, self.weights.steps, own, strict=False)
            steps: list[Floats] = [g + weights * residual for g, weights, residual in pieces]
            yield from replace(self.prediction, steps=steps).placed_slabs()
            return
        pairs = zip(self.weights.placed_slabs(), self.prediction.slabs(), strict=True)
        for (weights, rows), slab in pairs:
            yield slab + weights * self.residual[rows], rows

    def combine(self, weights: Floats) -> Floats:
        own = self.prediction.combine(weights) + self.weights.combine(weights) * self.residual
        return own + self.moved_by(weights @ self.response)

    def moved_by(self, response: Floats) -> Floats:
        return _fitted(self.features, response) * self.pull


def terms(
    model: Model,
    index: int,
    walk_of: Callable[[Part], Walk],
    weights_of: Callable[[Part], tuple[Terms, Floats]],
    response: Floats,
    part: Part,
) -> Modelled:
    seen, ridge = model.observed_of(part), model.ridges[index]
    if (key := ("residual", id(ridge))) not in part.memo or part.memo[key][0] is not ridge:
        residual = seen.totals[:, index] - _fitted(seen.features, ridge.coefficients)
        precision = seen.precision[:, index]
        root = _quicker(ridge.root.T)
        for rows in chunks(len(residual)):
            # A cluster pulls the fit towards itself, and so hides part of its own residual.
            whitened = root @ seen.features[rows].T
            leverage = np.einsum("pn,pn->n", whitened, whitened) * precision[rows]
            residual[rows] /= np.sqrt(np.clip(1 - leverage, 0.02, 1))
        part.memo[key] = ridge, residual
    residual = part.memo[key][1]
    return Modelled(
        walk_of(part).predictions[index],
        weights_of(part)[0],
        seen.features,
        residual * seen.weights,
        residual * seen.precision[:, index],
        response,
    )
