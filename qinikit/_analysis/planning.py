"""The errors that an experiment should expect, before it is run.

If a cluster's centred total does not depend much on its treatments, the variance of a weighted
gain is its own variance times E[(ω_π − ω_0)²]. The weight reproduces itself, E[ω_π·ω_π'] = ω_π(π'),
so that mean is exact. The regression has no such form, and is run on made-up noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qinikit._analysis.analysis import Analysis
from qinikit._engine.ranking import area_weights
from qinikit._inputs.request import Request
from qinikit._models.ridge import LEAST_EFFECT
from qinikit._types import Floats, Ints
from qinikit._uncertainty.paired import area_difference
from qinikit._uncertainty.spread import normal_quantile
from qinikit.designs._kinds import Design, randomise
from qinikit.designs._law import Law
from qinikit.estimators._regression import regression

N_POINTS = 10
_EXACT_ROWS, _TRIAL_ROWS, _REDRAWS = 60_000, 150_000, 32


@dataclass(frozen=True, eq=False)
class Population:
    """Some clusters that stand for the experiment's."""

    sizes: Ints  # (N,)
    variance: Floats  # (N,) of each one's centred total
    unexplained: Floats  # (N,) the part of it that a model of the size leaves
    within: Floats  # (N,) the sum of its units' variances
    scores: Floats | None  # (1 or 2, n), by cluster; None to make them up
    correlation: float  # of two made-up scores
    guess: float | None  # at the gain of treating all

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.unexplained.mean()))

    @property
    def effect(self) -> float:
        return LEAST_EFFECT * self.spread if self.guess is None else self.guess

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
    """For n clusters, at the fractions 0.1 … 1. NaN where the design does not identify a policy."""

    se: Floats
    margin: Floats  # half the interval
    gap_se: float  # of the difference between two scores' areas
    gap_margin: float
    matches: float = np.inf  # clusters expected to match the rarest policy that it must see


def _policies(scores: Floats, cluster: Ints, rng: np.random.Generator) -> np.ndarray:
    """(2 × 11, n): who each policy of each score treats. Ties go by cluster, as in a curve."""
    coins, found = rng.random(cluster.max() + 1)[cluster], []
    for score in scores:
        rising = np.sort(score)
        found.append(np.zeros(len(score), bool))
        for k in range(1, N_POINTS + 1):
            count = max(1, round(k * len(score) / N_POINTS))
            above, tied = score > rising[-count], score == rising[-count]
            found.append(above | (tied & (coins < (count - above.sum()) / tied.sum())))
    return np.array(found)


def weighted_errors(
    population: Population, design: Design, orders: list[float], n: int, level: float, seed: int
) -> Iterator[Expected]:
    rng = np.random.default_rng([seed, 7])
    count = int(np.clip(_EXACT_ROWS / population.sizes.mean(), 60, 3_000))
    picked, cluster, scores = population.sample(count, rng)
    sizes, policies = population.sizes[picked], _policies(scores, cluster, rng)
    variance, within = (
        population.by_size(x)[picked] for x in (population.variance, population.within)
    )
    # Each row picks a figure out of the policies' values: ten gains, and the gap between areas.
    figures = np.zeros((N_POINTS + 1, len(policies)))
    figures[:N_POINTS, 0], figures[:N_POINTS, 1 : N_POINTS + 1] = -1, np.eye(N_POINTS)
    figures[-1] = np.append(area_weights(N_POINTS), -area_weights(N_POINTS))
    totals, chance = np.zeros((len(orders), len(figures))), np.zeros(len(policies))
    for size in np.unique(sizes).tolist():
        own, law = sizes == size, Law(design.count_chances(size))
        treats = policies[:, own[cluster]].reshape(len(policies), -1, size).transpose(1, 0, 2) * 1.0
        common = (treats @ treats.transpose(0, 2, 1)).round().astype(np.intp)  # (n, 22, 22)
        m = np.einsum("nkk->nk", common)
        chance += np.exp(law.log_match[m]).sum(axis=0) / count
        for total, order in zip(totals, orders, strict=True):
            with np.errstate(all="ignore"):
                found = _variances(law, order, treats, common, figures, variance[own], within[own])
            unknown = (~law.identified(order)[m]).any(axis=0)
            total += np.where(np.abs(figures) @ unknown > 0, np.nan, found)
    z = normal_quantile(level)
    for total, order in zip(totals, orders, strict=True):
        se = np.sqrt(np.maximum(total, 0) / count / n)
        used = np.append(True, ~np.isnan(se[:-1]))
        matches = n * chance[: N_POINTS + 1][used].min() if order >= sizes.max() else np.inf
        yield Expected(se[:-1], z * se[:-1], se[-1], z * se[-1], matches)


def _variances(
    law: Law,
    order: float,
    treats: Floats,
    common: Ints,
    figures: Floats,
    variance: Floats,
    within: Floats,
) -> Floats:
    """Of each figure's term, summed over some clusters of one size."""
    size, m = law.size, np.einsum("nkk->nk", common)
    if order == 0:
        k, v = np.arange(size + 1), law.p * (1 - law.p)
        pairs = max(size * (size - 1), 1)
        together = (law.f @ (k * (k - 1)) / pairs - law.p**2) / v**2
        weights = figures @ treats
        squares = (weights**2).sum(axis=2)
        others = weights.sum(axis=2) ** 2 - squares
        return within @ squares / size / v + together * (variance - within) @ others / pairs
    if order >= size:
        same = (common == m[:, :, None]) & (common == m[:, None, :])
        kernel = same * np.minimum(np.exp(-law.log_match[m]), 1e250)[:, :, None]
        kernel *= law.identified(order)[m][:, :, None]
    else:
        kernel = law.omega(int(order), m[:, :, None], common, m[:, None, :])
    return np.einsum("fk,kl,fl->f", figures, np.tensordot(variance, kernel, 1), figures)


def regression_errors(
    population: Population, design: Design, n: int, level: float, seed: int, both: bool
) -> Expected:
    """On a trial of at most some thousands of clusters, with noise scaled to stand for n."""
    rng = np.random.default_rng([seed, 8])
    count = min(n, max(400, int(_TRIAL_ROWS / population.sizes.mean())))
    picked, cluster, scores = population.sample(count, rng)
    sizes, spread = population.sizes[picked], np.sqrt(population.by_size(population.unexplained))
    treated = randomise(design, cluster, rng.random(len(cluster)), rng)[1]
    quieter = count / n
    effect = np.hypot(population.effect, LEAST_EFFECT * population.spread * np.sqrt(1 - quieter))
    noise = spread[picked] * np.sqrt(quieter) * rng.choice([-1, 1], (1 + _REDRAWS, count))
    outcome = (noise[0] / sizes)[cluster] + treated * effect / sizes.mean()
    trial = pd.DataFrame({"c": cluster, "w": treated, "y": outcome, "a": scores[0], "b": scores[1]})
    roles = {"cluster": "c", "treatment": "w", "outcome": "y", "score": ["a", "b"][: 1 + both]}
    request = Request.of(roles | {"design": design, "level": level, "outcome_per": "unit"})
    analysis = Analysis.read(trial, request, several=True)
    first, *second = (analysis.bare_fit(regression(), i, N_POINTS) for i in range(1 + both))

    # One draw of the noise is not enough: the priors follow it, which adds to the error.
    totals = np.bincount(cluster, outcome - outcome.mean()) - noise[0] + noise[1:]
    gains, held, doubts = first.setup.redrawn(first.cuts, totals.T)
    more = np.sqrt(gains.var(axis=1).sum() / held.var(axis=1).sum())
    assert first.gain.doubt is not None
    unmodelled = first.gain.doubt.of_gains[1:, -1]
    z, se = normal_quantile(level), more * first.gain.spread.se[1:]
    margin = z * np.sqrt(se**2 + np.mean(doubts[1:] ** 2, axis=1) + unmodelled**2)
    untreated = n * analysis.source.untreated_clusters / count
    if not second:
        return Expected(se, margin, np.nan, np.nan, untreated)
    gap = area_difference(first.gain, second[0].gain)
    return Expected(se, margin, more * float(gap.se[0]), float(gap.reach[0]), untreated)
