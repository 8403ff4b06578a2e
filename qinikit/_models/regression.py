"""Fitting a model of each cluster's total given its treatments, over all the parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qinikit._engine.part import Part, Parts
from qinikit._engine.ranking import Ranking
from qinikit._models.augment import Response
from qinikit._models.basis import Basis
from qinikit._models.batches import Units
from qinikit._models.controls import FREE
from qinikit._models.lots import count_lots, lot_steps, lots_of
from qinikit._models.ridge import Ridge, fit_ridge
from qinikit._types import Floats

_CHUNK = 1_024


def chunks(n: int) -> Iterator[slice]:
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
    products = np.empty((len(columns), len(columns), sizes.max() + 1))
    for i, j in zip(*np.triu_indices(len(columns)), strict=True):
        products[i, j] = products[j, i] = np.bincount(sizes, columns[i] * columns[j])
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
    for rows in chunks(len(seen.weights)):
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
