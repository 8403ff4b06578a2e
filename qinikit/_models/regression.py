"""A model of each cluster's total given its treatments, and its terms along a curve.

The estimate is the mean of g(π) + ω·(Y − g(W)). With features x, it moves with the coefficients by
d = mean of x(π) − ω·x(W). So a cluster's term gains xᵀA·d·(Y − g(W)), with A the fit's inverse
moment matrix, and the terms' spread counts the model's own noise.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qinikit._arrays import running
from qinikit._engine.layout import Block, Layout
from qinikit._engine.part import Part, Parts
from qinikit._engine.ranking import Ranking
from qinikit._engine.terms import Steps, Terms, take_steps
from qinikit._models.augment import Response
from qinikit._models.basis import Basis
from qinikit._models.batches import Units
from qinikit._models.controls import FREE
from qinikit._models.families import BINS, OWN_RANK
from qinikit._models.lots import count_lots, lot_steps, lots_of
from qinikit._models.ridge import Ridge, fit_ridge
from qinikit._types import Floats

_CHUNK = 1_024


def _chunks(n: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, n, _CHUNK))


@dataclass(frozen=True, eq=False)
class Observed:
    """A part's clusters, in the order of every layout that skips none."""

    units: Units
    features: Floats  # (N, P)
    totals: Floats  # (N, responses), centred
    precision: Floats  # (N, responses)
    weights: Floats  # (N,)


@dataclass(frozen=True, eq=False)
class Model:
    basis: Basis
    observed_of: Callable[[Part], Observed]
    ridges: list[Ridge]  # for the outcome, and for any cost
    unit_means: Floats


def _sums_by_size(
    responses: Sequence[Callable[[Part], Floats]], part: Part
) -> tuple[dict[int, Floats], Floats, dict[int, int]]:
    """Products of (1, size, count, totals) by size; moments of the covariates; units by lot."""
    experiment = part.experiment
    sizes = experiment.sizes
    totals = [experiment.totals(values_of(part)) for values_of in responses]
    columns = [np.ones(len(sizes)), sizes, experiment.counts, *totals]
    products = np.array([[np.bincount(sizes, a * b) for a in columns] for b in columns], float)
    moments = [
        [np.count_nonzero(~np.isnan(x)), np.nansum(x), np.nansum(x * x)]
        for x in experiment.covariates.values()
    ]
    by_size = {size: products[..., size] for size in np.flatnonzero(products[0, 0]).tolist()}
    return by_size, np.array(moments, float).reshape(-1, 3), count_lots(part)


def _variance_power(by_size: Mapping[int, Floats], response: int) -> float:
    """The power of the size in step with which the totals' variance grows, from 0 to 2."""
    keep = np.ix_(*[[0, 1, 2, 3 + response]] * 2)
    sizes = np.array(list(by_size), float)
    products = np.array([block[keep] for block in by_size.values()])

    def deviance(power: float) -> float:
        total = np.tensordot(sizes**-power, products, 1)
        fitted = total[3, :3] @ np.linalg.lstsq(total[:3, :3], total[:3, 3], rcond=1e-12)[0]
        left = max(total[3, 3] - fitted, 1e-12 * total[3, 3], 1e-300)
        return products[:, 0, 0] @ (np.log(left) + power * np.log(sizes))

    return min((0, 0.5, 1, 1.5, 2), key=deviance) if len(sizes) > 1 else 0


def _observe(
    basis: Basis,
    ladder: tuple[int, bool],
    responses: Sequence[Callable[[Part], Floats]],
    unit_means: Floats,
    powers: Floats,
    part: Part,
) -> Observed:
    experiment = part.experiment
    order = np.argsort(experiment.sizes, kind="stable")
    level = basis.levels.tiers(part.ladder(*ladder).priority).astype(np.int16)
    lot = np.broadcast_to(lots_of(part), len(level)) if len(basis.lot_steps) else None
    units = Units(level, lot)
    sizes = experiment.sizes[order, None]
    totals = np.column_stack([experiment.totals(values_of(part))[order] for values_of in responses])
    weights = np.ones(len(order)) if part.weights is None else part.weights[order]
    return Observed(
        units,
        basis.observed(experiment, units, order),
        totals - sizes * unit_means,
        weights[:, None] * (sizes / basis.mean_size) ** -powers,
        weights,
    )


def _moments(observed_of: Callable[[Part], Observed], same: bool, part: Part) -> list[Floats]:
    """For each response, the products of (features, total). `same`: all have one precision."""
    seen = observed_of(part)
    size, count = seen.features.shape[1], seen.totals.shape[1]
    found = np.zeros((1 if same else count, size + count, size + count))
    for rows in _chunks(len(seen.weights)):
        columns = np.vstack([seen.features[rows].T, seen.totals[rows].T])
        for products, precision in zip(found, seen.precision[rows].T, strict=False):
            scaled = columns if (precision == 1).all() else columns * np.sqrt(precision)
            products += scaled @ scaled.T
    return [found[0 if same else j][np.ix_(*[[*range(size), size + j]] * 2)] for j in range(count)]


def fit_model(
    parts: Parts, score: int, by_spend: bool, levels: Ranking, responses: Sequence[Response], n: int
) -> Model:
    values = [response.values_of for response in responses]
    by_size, covariates, lots = parts.gather(partial(_sums_by_size, values))
    by_size = dict(sorted(by_size.items()))
    overall = sum(by_size.values())
    unit_means = overall[0, 3:] / overall[0, 1]  # type: ignore
    powers = np.array([_variance_power(by_size, j) for j in range(len(values))], float)
    count, first, second = covariates.T
    centres = first / count
    scales = np.sqrt(np.maximum(second / count - centres**2, 0)) + 1e-7 * np.abs(centres) + 1e-300
    sizes = {size: int(p[0, 0]) for size, p in by_size.items()}
    basis = Basis(levels, sizes, lot_steps(lots), centres, scales)
    observed_of = parts.keep(
        partial(_observe, basis, (score, by_spend), values, unit_means, powers)
    )
    ridges = [
        fit_ridge(p[:-1, :-1], p[-1, :-1], p[-1, -1], n, basis.groups, _linear_effects(basis))
        for p in parts.gather(partial(_moments, observed_of, not np.ptp(powers)))
    ]
    return Model(basis, observed_of, ridges, unit_means)


def refit(model: Model, part: Part, totals: Floats) -> tuple[list[Ridge], Floats]:
    """A fit to each column of other totals; and the coefficients had the priors stayed put."""
    seen, basis = model.observed_of(part), model.basis
    precision, effects = seen.precision[:, :1], _linear_effects(basis)
    gram = _moments(model.observed_of, True, part)[0][:-1, :-1]
    moments = seen.features.T @ (precision * totals)
    ridges = [
        fit_ridge(gram, moment, squares, len(totals), basis.groups, effects)
        for moment, squares in zip(moments.T, (precision * totals**2).sum(axis=0), strict=True)
    ]
    return ridges, model.ridges[0].inverse @ moments


def _linear_effects(basis: Basis) -> Floats:
    """For each quarter of the ranking: features of a usual cluster of such units, all treated."""
    effects, at = np.zeros((4, len(basis.groups))), 0
    reached = basis.levels.reached[1:] / basis.levels.reached[-1]
    ranks = 1 + np.searchsorted(reached, (np.arange(128) + 0.5) / 128).reshape(4, 32)
    for family in basis.families:
        if family.groups == (FREE,):
            each = (
                1
                if family.index == "count"
                else basis.powers[str(family.index)][ranks].mean(axis=1)
            )
            effects[:, at] = each * basis.mean_size * basis.multiplier(family, basis.mean_size)
        at += len(family.groups)
    return effects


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
        seen = self.seen
        return np.hstack([seen.features[rows], seen.totals[rows]]) * seen.weights[rows, None]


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
    found += sum(origin[rows] @ columns[rows] for rows in _chunks(len(origin)))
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
            moved = self.response @ self.features[rows].T.astype(float)
            moved *= self.pull[rows]
            slab += moved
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
        found = [self.features[rows] @ response for rows in _chunks(len(self.pull))]
        return np.concatenate(found) * self.pull


def modelled(
    model: Model,
    index: int,
    walk_of: Callable[[Part], Walk],
    weights_of: Callable[[Part], tuple[Terms, Floats]],
    response: Floats,
    part: Part,
) -> Modelled:
    from scipy.linalg.blas import dtrmm

    seen, ridge = model.observed_of(part), model.ridges[index]
    if (key := ("residual", id(ridge))) not in part.memo or part.memo[key][0] is not ridge:
        residual, precision = seen.totals[:, index].copy(), seen.precision[:, index]
        for rows in _chunks(len(residual)):
            x = seen.features[rows].astype(float, order="F")
            residual[rows] -= x @ ridge.coefficients
            # A cluster pulls the fit towards itself, and so hides part of its own residual.
            x = dtrmm(1.0, ridge.root, x, side=1, overwrite_b=1)
            leverage = np.einsum("np,np->n", x, x) * precision[rows]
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
