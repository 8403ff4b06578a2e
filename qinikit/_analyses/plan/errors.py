"""The errors that an experiment should expect, before it is run.

If a cluster's centred total does not depend much on its treatments, the variance of a weighted
gain is its own variance times E[(ω_π − ω_0)²]. The weight reproduces itself, E[ω_π·ω_π'] = ω_π(π'),
so that mean is exact. The regression adds a correction that is orthogonal to the additive weight,
so their variances add.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from qinikit._arrays import Floats, Ints
from qinikit._core.bias import Bias, Prior, correlation, one_response_bias
from qinikit._core.cautions import FEW_UNTREATED
from qinikit._core.intervals import FEW_CLUSTERS, normal_quantile
from qinikit._core.penalty import Totals, is_clearly_positive, prior_centres
from qinikit._core.ranking import area_weights
from qinikit._core.responses import RARE
from qinikit._core.slots import places
from qinikit._errors import QiniError
from qinikit._inputs.request import Request
from qinikit._threads import one_thread
from qinikit.designs._count_distribution import CountDistribution, count_distribution
from qinikit.designs._design import Design
from qinikit.designs._thresholds import Thresholds
from qinikit.estimators._anonymous import ANONYMOUS, STRAIGHT_LINES, weight_moments
from qinikit.estimators._registry import look_up
from qinikit.estimators._regression import REGRESSION, correction
from qinikit.estimators._rule import Penalty
from qinikit.estimators._tuning import (
    MAX_UNTREATED_SHARE,
    MIN_EFFECTIVE_CLUSTERS,
    TARGETING_FRACTIONS,
)

N_POINTS = 10
_EXACT_ROWS, _DRAWS = 60_000, 8
_ASSUMES = {
    "naive": "units do not affect each other",
    "additive": "effects add up",
    "beta=2": "at most 2 treatments interact",
    "beta=3": "at most 3 treatments interact",
    "regression": "totals change smoothly; its margin allows for a bend as large as the effect",
    "anonymous": "only the share treated matters, and the spillover is small",
    "ipw": "nothing within a cluster, but enough clusters must match each policy",
}
_PENALISED = ("regression", "anonymous")
_POWER = 0.8
MOST_CLUSTERS = 1e10


@dataclass(frozen=True, eq=False)
class Population:
    """Some clusters that stand for the experiment's."""

    sizes: Ints  # (N,)
    variance: Floats  # (N,) of each one's centred total
    within: Floats  # (N,) the sum of its units' variances
    scores: Floats | None  # (1 or 2, n), by cluster; None to make them up
    correlation: float  # of two made-up scores
    guess: float | None  # at the gain of treating all
    distance_to_bound: float = np.inf  # as in a `Response`
    fractions: Floats = field(default_factory=lambda: np.arange(1, N_POINTS + 1) / N_POINTS)
    #: Where the policies are the top k of each cluster: each point's k, of which some may repeat.
    slots: Ints | None = None

    def by_slots(self, most: int) -> "Population":
        slots = -(-np.arange(1, N_POINTS + 1) * most // N_POINTS)
        treated = np.minimum(slots[:, None], self.sizes).sum(axis=1)
        return replace(self, slots=slots, fractions=treated / self.sizes.sum())

    @property
    def area(self) -> Floats:
        """Each point's weight in the area, from the origin."""
        return area_weights(N_POINTS if self.slots is None else np.append(0, self.fractions))

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.variance.mean()))

    def totals(self, n: int) -> Totals:
        return Totals(
            n, self.spread, self.distance_to_bound, self.spread > RARE * self.distance_to_bound
        )

    @property
    def effect(self) -> float:
        return self.totals(1).least_effect if self.guess is None else self.guess

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
        """Some clusters, evenly spread over the sizes; each unit's cluster; and the two scores."""
        order = np.lexsort([rng.random(len(self.sizes)), self.sizes])
        picked = order[((np.arange(n) + 0.5) / n * len(order)).astype(np.intp)]
        sizes = self.sizes[picked]
        cluster = np.repeat(np.arange(n), sizes)
        first, other = rng.standard_normal((2, len(cluster)))
        if self.scores is not None:
            shift = (np.cumsum(self.sizes) - self.sizes)[picked] - (np.cumsum(sizes) - sizes)
            given = self.scores[:, np.arange(len(cluster)) + shift[cluster]]
            if len(given) == 2:
                return picked, cluster, given
            first = (given[0] - given.mean()) / max(given.std(), 1e-300)
        second = self.correlation * first + np.sqrt(1 - self.correlation**2) * other
        return picked, cluster, np.array([first, second])

    def by_size(self, values: Floats) -> Floats:
        """Each cluster's value replaced by the mean for its size, which is less noisy."""
        return np.bincount(self.sizes, values)[self.sizes] / np.bincount(self.sizes)[self.sizes]


@dataclass(frozen=True, eq=False)
class Expected:
    """The expected errors for n clusters, at the fractions 0.1 … 1.

    They are NaN where the design does not identify a policy.
    """

    se: Floats
    margin: Floats  # half the interval
    gap_se: float  # of the difference between two scores' areas
    gap_margin: float
    matches: float = np.inf  # clusters expected to match the rarest policy that it must see


def _policies(
    scores: Floats, cluster: Ints, fractions: Floats, rng: np.random.Generator
) -> np.ndarray:
    """(2 × 11, n): who each policy of each score treats. Ties go by cluster, as in a curve."""
    coins, found = rng.random(cluster.max() + 1)[cluster], []
    for score in scores:
        rising = np.sort(score)
        found.append(np.zeros(len(score), bool))
        for fraction in fractions:
            count = max(1, round(fraction * len(score)))
            above, tied = score > rising[-count], score == rising[-count]
            found.append(above | (tied & (coins < (count - above.sum()) / tied.sum())))
    return np.array(found)


def _sampled(
    population: Population, seed: int, fractions: Floats | None = None
) -> tuple[Ints, Ints, np.ndarray]:
    """Some of the clusters, each of their units' cluster, and the policies."""
    rng = np.random.default_rng([seed, 7])
    count = int(np.clip(_EXACT_ROWS / population.sizes.mean(), 60, 3_000))
    picked, cluster, scores = population.sample(count, rng)
    if population.slots is not None:
        slots = np.append(0, population.slots)[:, None]
        ranks = (np.argsort(np.lexsort([rng.random(len(cluster)), score])) for score in scores)
        tops = [places(rank, cluster, int(slots.max())) < slots for rank in ranks]
        return picked, cluster, np.concatenate(tops)
    return (
        picked,
        cluster,
        _policies(scores, cluster, population.fractions if fractions is None else fractions, rng),
    )


def weighted_errors(
    population: Population, design: Design, orders: list[float], n: int, level: float, seed: int
) -> Iterator[Expected]:
    picked, cluster, policies = _sampled(population, seed)
    sizes, count = population.sizes[picked], len(picked)
    variance, within = (
        population.by_size(x)[picked] for x in (population.variance, population.within)
    )
    # Each row picks a figure out of the policies' values: ten gains, and the gap between areas.
    figures = np.zeros((N_POINTS + 1, len(policies)))
    figures[:N_POINTS, 0], figures[:N_POINTS, 1 : N_POINTS + 1] = -1, np.eye(N_POINTS)
    figures[-1] = np.append(population.area, -population.area)
    totals, chance = np.zeros((len(orders), len(figures))), np.zeros(len(policies))
    for size in np.unique(sizes).tolist():
        own, distribution = sizes == size, count_distribution(design, size)
        treats = policies[:, own[cluster]].reshape(len(policies), -1, size).transpose(1, 0, 2) * 1.0
        common = (treats @ treats.transpose(0, 2, 1)).round().astype(np.intp)  # (n, 22, 22)
        m = np.einsum("nkk->nk", common)
        chance += np.exp(distribution.log_match[m]).sum(axis=0) / count
        for total, order in zip(totals, orders, strict=True):
            with np.errstate(all="ignore"):
                found = _variances(
                    distribution, order, treats, common, figures, variance[own], within[own]
                )
            unknown = (~distribution.identified(order)[m]).any(axis=0)
            total += np.where(np.abs(figures) @ unknown > 0, np.nan, found)
    z = normal_quantile(level)
    for total, order in zip(totals, orders, strict=True):
        se = np.sqrt(np.maximum(total, 0) / count / n)
        used = np.append(True, ~np.isnan(se[:-1]))
        matches = n * chance[: N_POINTS + 1][used].min() if order >= sizes.max() else np.inf
        yield Expected(se[:-1], z * se[:-1], se[-1], z * se[-1], matches)


def _variances(
    distribution: CountDistribution,
    order: float,
    treats: Floats,
    common: Ints,
    figures: Floats,
    variance: Floats,
    within: Floats,
) -> Floats:
    """The variance of each figure's term, summed over some clusters of one size."""
    size, m = distribution.size, np.einsum("nkk->nk", common)
    if order == 0:
        v, pairs = distribution.p * (1 - distribution.p), max(size * (size - 1), 1)
        together = distribution.pair_covariance / v**2
        weights = figures @ treats
        squares = (weights**2).sum(axis=2)
        others = weights.sum(axis=2) ** 2 - squares
        return within @ squares / size / v + together * (variance - within) @ others / pairs
    if order >= size:
        same = (common == m[:, :, None]) & (common == m[:, None, :])
        kernel = same * np.minimum(np.exp(-distribution.log_match[m]), 1e250)[:, :, None]
        kernel *= distribution.identified(order)[m][:, :, None]
    else:
        kernel = distribution.omega(int(order), m[:, :, None], common, m[:, None, :])
    return np.einsum("fk,kl,fl->f", figures, np.tensordot(variance, kernel, 1), figures)


def regression_errors(
    population: Population,
    design: Design,
    additive: Expected,  # for one cluster
    level: float,
    seed: int,
    both: bool,
    n: int,
) -> Expected:
    """The regression's expected errors. With `both`, also those of two scores' difference."""
    picked, cluster, policies = _sampled(population, seed)
    sizes, variance = population.sizes[picked], population.by_size(population.variance)[picked]
    ridge, totals, guess = REGRESSION.ridge, population.totals(n), population.effect
    assert ridge is not None
    groups = [
        (sizes == size, count_distribution(design, size)) for size in np.unique(sizes).tolist()
    ]
    untreated = sum(counts.f[0] * of_size.mean() for of_size, counts in groups)
    # The shapes are taken to have the sizes at the centre of their priors, on a straight curve.
    errors, at = (
        additive.se / np.sqrt(n),
        np.multiply(TARGETING_FRACTIONS, N_POINTS).astype(int) - 1,
    )
    taus = prior_centres(
        totals.effect_size(guess, errors[-1]),
        totals.effect_size(guess * np.array(TARGETING_FRACTIONS), errors[at]),
    )
    no_harm = untreated < MAX_UNTREATED_SHARE and is_clearly_positive(guess, errors[-1])
    prior = Prior(ridge, tuple(taus), totals.penalty(taus), no_harm)
    added, gap_added = np.zeros(N_POINTS + 1), 0.0
    misses = np.zeros((len(policies), len(ridge.groups)))
    for of_size, counts in groups:
        treats = policies[:, of_size[cluster]].reshape(len(policies), -1, counts.size)
        m, solved = treats.sum(axis=2), correction(counts, prior.penalty.by_group)
        added += solved.variances()[m[: N_POINTS + 1]] @ variance[of_size]
        missed = solved.missed()
        misses += counts.size * (missed[m] - missed[0]).sum(axis=1) / sizes.sum()
        if both:
            gaps = _gap_variances(counts, prior.penalty, treats, population.area, seed)
            gap_added += gaps @ variance[of_size]

    z, area = normal_quantile(level), population.area[None]
    se = np.sqrt((additive.se**2 + added[1:] / len(sizes)) / n)
    gap_se = np.sqrt([(additive.gap_se**2 + gap_added / len(sizes)) / n])
    first, second = np.split(misses, 2)
    tiers = [half.sum(axis=0) for half in np.split(policies, 2)]
    rho = correlation(*(t - (np.bincount(cluster, t) / sizes)[cluster] for t in tiers))
    areas = [area @ first, -area @ second]
    apart = one_response_bias([prior] * 2, areas, np.zeros(1), [[1, rho], [rho, 1]])
    along = _margin(se, _bias_of_gains(prior, first), z)
    gap_margin = float(_margin(gap_se, apart, z)[0])
    return Expected(se, along, float(gap_se[0]), gap_margin, n * untreated)


def _bias_of_gains(prior: Prior, missed: Floats) -> Bias:
    """At the points after the origin."""
    return one_response_bias([prior], [missed[1:]], -np.ones(N_POINTS))


def _margin(se: Floats, bias: Bias, z: float) -> Floats:
    """Half the width of an interval that may be uneven."""
    return z * np.hypot(se, bias.allowances).mean(axis=0)


def anonymous_errors(
    population: Population, design: Design, level: float, seed: int, n: int
) -> Expected:
    """The spillover is taken to be as small as the estimator ever takes it."""
    picked, cluster, policies = _sampled(population, seed)
    sizes, ridge = population.sizes[picked], ANONYMOUS.ridge
    assert ridge is not None
    variance, within = (
        population.by_size(x)[picked] for x in (population.variance, population.within)
    )
    together = (variance - within) / np.maximum(sizes * (sizes - 1), 1)  # two units' covariance
    parts = np.array([within / sizes - together, together])
    m = np.array([np.bincount(cluster, policy).astype(int) for policy in policies[: N_POINTS + 1]])
    groups = [
        (sizes == size, count_distribution(design, size)) for size in np.unique(sizes).tolist()
    ]

    def errors(penalty: Penalty, rows: Ints) -> Floats:
        squares = (
            np.einsum("spn,sn->p", weight_moments(counts, penalty)[:, rows[:, own]], parts[:, own])
            for own, counts in groups
        )
        return np.sqrt(sum(squares) / len(sizes) / n)

    totals, spillover_se = (
        population.totals(n),
        errors(STRAIGHT_LINES, np.full((1, len(sizes)), -1)),
    )
    taus = prior_centres(*[totals.effect_size(0, spillover_se)] * 2)
    prior = Prior(ridge, tuple(taus), totals.penalty(taus))
    misses = np.zeros((N_POINTS + 1, len(ridge.groups)))
    for own, counts in groups:
        bias = ridge.missed(counts, prior.penalty)
        misses += counts.size * (bias[m[:, own]] - bias[0]).sum(axis=1) / sizes.sum()
    se = errors(prior.penalty, m)[1:]
    margin = _margin(se, _bias_of_gains(prior, misses), normal_quantile(level))
    return Expected(se, margin, np.nan, np.nan)


def threshold_errors(
    population: Population, design: Thresholds, n: int, level: float, seed: int
) -> Expected:
    """Cluster IPW, whose chance of a match sums over the fractions that treat the same units."""
    drawn, chances = np.array(design.shares), np.array(design.chances)
    picked, cluster, policies = _sampled(population, seed, drawn[1:])
    m = np.array([np.bincount(cluster, policy) for policy in policies[: len(drawn)]])
    match = np.einsum("fgn,g->fn", m[:, None] == m, chances)
    # Few fractions are far apart, so here the effect's own spread counts.
    gain = population.effect * m / population.sizes.mean()
    mean = (chances @ gain).mean() * population.sizes[picked] / population.sizes.mean()
    squares = (population.by_size(population.variance)[picked] + (gain - mean) ** 2) / match
    variance = np.mean((squares + squares[0]) * (m > 0), axis=1) - gain.mean(axis=1) ** 2
    same = np.isclose(population.fractions[:, None], drawn)
    se = np.where(same.any(axis=1), np.sqrt(same @ variance / n), np.nan)
    return Expected(se, normal_quantile(level) * se, np.nan, np.nan, n * chances.min())


def _gap_variances(
    distribution: CountDistribution, penalty: Penalty, treats: np.ndarray, area: Floats, seed: int
) -> Floats:
    """For each cluster, the variance of the corrections' part in the gap between two areas.

    It depends on more than counts, so assignments are drawn. Rare counts have the largest weights,
    so they are drawn more often and count for less (importance sampling).
    """
    rng, (_, n, size) = np.random.default_rng([seed, 8]), treats.shape
    often = (distribution.f + distribution.likely / distribution.likely.sum()) / 2
    k = rng.choice(size + 1, (_DRAWS, n), p=often)
    treated = rng.random((_DRAWS, n, size)).argsort(axis=2) < k[..., None]
    areas = []
    for score in np.split(treats, 2):
        order = np.argsort(-score.sum(axis=0), axis=1, kind="stable")
        ranked = np.take_along_axis(treated, order[None], axis=2).reshape(-1, size).T
        m = np.tile(score.sum(axis=2), _DRAWS)
        corrections = correction(distribution, penalty.by_group).weights(ranked)
        weights = np.take_along_axis(corrections, m, axis=0)
        areas.append(area @ weights)
    return np.mean(
        distribution.f[k] / often[k] * (areas[0] - areas[1]).reshape(_DRAWS, n) ** 2, axis=0
    )


def _scaled(found: Expected, n: int, other: int) -> Expected:
    """Rescale errors that are only noise to another number of clusters."""
    se, margin, gap_se, gap_margin = (x * (n / other) ** 0.5 for x in astuple(found)[:4])
    return Expected(se, margin, gap_se, gap_margin, found.matches * other / n)


@one_thread()
def errors_under(
    population: Population, design: Design, n: int, method: Request, both: bool
) -> dict[str, Callable[[int], Expected]]:
    """Each estimator's errors, at any number of clusters."""
    how, largest = (method.level, method.seed), int(population.sizes.max())
    if getattr(design, "_by_cutoff", False) or getattr(design, "_arms", ()):
        raise QiniError(
            f"A plan does not support {design!r}. Give Thresholds as fractions, and plan for one "
            "arm at a time."
        )
    if isinstance(design, Thresholds) and population.slots is not None:
        raise QiniError(
            "Counts is planned for the top few units of each cluster, which Thresholds cannot "
            "show. Make one plan for each."
        )
    if isinstance(design, Thresholds):
        return {"ipw": partial(_scaled, threshold_errors(population, design, n, *how), n)}
    orders = {name: look_up(name).order for name in _ASSUMES if name not in _PENALISED}  # type: ignore
    orders = {name: order for name, order in orders.items() if order < largest or name == "ipw"}
    errors = weighted_errors(population, design, list(orders.values()), n, *how)
    found: dict[str, Callable[[int], Expected]] = {
        name: partial(_scaled, expected, n) for name, expected in zip(orders, errors, strict=True)
    }
    if largest > 1 and not np.isnan((line := found["additive"](1)).se).any():
        found["regression"] = partial(regression_errors, population, design, line, *how, both)
        found["anonymous"] = partial(anonymous_errors, population, design, *how)
    return {name: found[name] for name in _ASSUMES if name in found}


def _shortfalls(found: Expected, point: Any, precision: Any, gap: Any) -> dict[str, float]:
    """How many times too wide the interval is, for each target."""
    ratios = {}
    if precision is not None:
        ratios["clusters_needed"] = _typical(found.margin[point]) / precision
    if gap is not None:
        needed = found.gap_margin + normal_quantile(2 * _POWER - 1) * found.gap_se
        ratios["clusters_to_tell_apart"] = needed / gap
    return ratios


def _search(shortfall: Callable[[int], float], n: float, ratio: float, least: float) -> float:
    """The clusters at which a shortfall, `ratio` at n, falls to 1; inf if it levels off above.

    Noise falls with the root of their number, but an allowance for bias more slowly, or not at all.
    """
    rate = 0.5
    for _ in range(4):
        count = float(np.clip(n * ratio ** (1 / rate), least, MOST_CLUSTERS))
        if abs(math.log(count / n)) < 0.15:
            break
        found = shortfall(int(count))
        rate = float(np.clip(math.log(ratio / found) / math.log(count / n), 0.05, 0.5))
        n, ratio = count, found
    count = max(n * ratio ** (1 / rate), least)
    return count if count < MOST_CLUSTERS else math.inf


def _typical(along: Floats) -> float:
    known = along[~np.isnan(along)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan


@one_thread()
def row_of(
    estimator: str,
    found: Expected,
    n: int,
    at: Callable[[int], Expected],
    point: Any,
    *targets: Any,
    by_slots: bool,
) -> dict[str, Any]:
    """One row of a plan's table.

    `at` gives the errors at another number of clusters, and `point` picks those that were asked
    for.
    """
    matches = FEW_UNTREATED if estimator == "regression" else MIN_EFFECTIVE_CLUSTERS
    if np.isnan(found.gap_se) and estimator == "ipw":  # whole policies were tried, and all count
        matches = FEW_CLUSTERS
    least = max(100, n * matches / max(found.matches, 1e-250))
    needed = {}
    for name, ratio in _shortfalls(found, point, *targets).items():
        count = np.maximum(n * ratio**2, least)
        if estimator in _PENALISED and ratio > 0:
            count = _search(lambda n: _shortfalls(at(n), point, *targets)[name], n, ratio, least)  # noqa: B023
        needed[name] = np.ceil(count)
    known = ~np.isnan(found.se)
    shows = (
        "nothing"
        if not known.any()
        else "some points"
        if known[:-1].any() or by_slots
        else "treating all"
    )
    sound = known[point].all() and estimator in ("regression", "ipw")
    # A count that is needed is never below `least`, so there enough clusters match.
    trusted_now = sound and found.matches >= matches
    reachable = any(count < MOST_CLUSTERS for count in needed.values())
    errors = {"error": _typical(found.se[point]), "margin": _typical(found.margin[point])}
    return (errors | needed) | {
        "shows": "the curve" if known.all() else shows,
        "trusted": bool(trusted_now or (sound and reachable)),
        "trusted_now": bool(trusted_now),
        "assumes": _ASSUMES[estimator],
    }
