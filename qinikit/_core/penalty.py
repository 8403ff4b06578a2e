"""How large a penalised estimator takes each group of shapes to be, and so how hard it penalises.

The additive estimator's effect centres a lognormal prior on each size τ, and the data then move it
(empirical Bayes). No score enters the count or the jumps, so treating all has one estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qinikit._arrays import Floats, Ints, merged
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.bias import Prior
from qinikit._core.fit import Cuts
from qinikit._core.responses import Response
from qinikit._core.terms import Layout
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import per_partition, summed
from qinikit.designs._assignment import Assignment
from qinikit.estimators import _tuning as tuning
from qinikit.estimators._rule import Estimator, Evidence, Penalty, Ridge
from qinikit.estimators._tuning import ShapeGroup

#: The posterior is worked out at these values of log τ, in prior standard deviations.
_GRID = np.linspace(-5, 5, 41)


@dataclass(frozen=True)
class Totals:
    """What a prior needs to know of the clusters' centred totals."""

    n: float
    spread: float  # σ
    distance_to_bound: float  # as in a `Response`
    rare: bool

    @property
    def least_effect(self) -> float:
        scale = min(self.spread, tuning.RARE_OUTCOME_CAP * self.distance_to_bound)
        return tuning.MIN_EFFECT * scale

    def effect_size(self, effects: Any, se: Any) -> float:
        """Δ: an upper bound on the size of the largest of some estimated effects."""
        most = self.distance_to_bound / tuning.RARE_OUTCOME_CAP if self.rare else np.inf
        upper = np.abs(effects) + np.minimum(tuning.EFFECT_MARGIN * se, most)
        return float(np.max(upper, initial=self.least_effect))

    def penalty(self, sizes: Sequence[float]) -> Penalty:
        return Penalty(*((self.spread / size) ** 2 / self.n for size in sizes))


def prior_centres(of_count: float, of_targeting: float) -> list[float]:
    """Each group's τ before the shapes are measured, from the sizes of the two effects."""
    return np.multiply(tuning.PRIOR_CENTRES, [of_count, of_targeting, of_count]).tolist()


def measured_size(evidence: Sequence[Evidence], centre: float, spread: float) -> float:
    """τ by the posterior mean of its logarithm.

    Along an axis on which the shapes have the variance γ, their moment is normal with the variance
    τ²γ² plus that of its noise.
    """
    sizes, log_posterior = centre * np.exp(tuning.PRIOR_LOG_SD * _GRID), -(_GRID**2) / 2
    for seen in evidence:
        gamma, axes = np.linalg.eigh(seen.gram)
        varies = gamma > 1e-9 * max(gamma[-1], 1)
        gamma, axes = gamma[varies], axes[:, varies]
        # By the design, or by the sample if that is more, so that one rare cluster proves nothing.
        noise = np.maximum(gamma, np.einsum("jl,jk,kl->l", axes, seen.noise / spread**2, axes))
        signal = np.outer((sizes / spread) ** 2, gamma**2 / noise)
        z_squared = (seen.moments / spread @ axes) ** 2 / noise
        log_posterior += np.sum(z_squared * signal / (1 + signal) - np.log1p(signal), axis=1) / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    return float(np.exp(posterior @ np.log(sizes) / posterior.sum()))


def _measured_cuts(layout: Layout) -> Ints:
    """The cuts of the ranking at which the targeting is measured. One policy has only its own."""
    fractions, ranking = layout.fractions, layout.ranking
    wanted = np.multiply(tuning.TARGETING_FRACTIONS, fractions[-1])
    points = 1 + np.abs(fractions[1:] - wanted[:, None]).argmin(axis=1)
    return np.unique(np.where(ranking.share >= 0.5, ranking.high, ranking.low)[points])


@summed
def _prior_sums(
    assignment: Assignment, ridge: Ridge, layout: Layout, response: Floats
) -> dict[str, Any]:
    """The sums over clusters that a prior is set from.

    `powers` has the sums and the sums of squares of the totals, and then of each effect's terms.
    `first step` has the change from no treated unit to one, times its precision; and the precision.
    """
    experiment, cuts, sums = assignment.experiment, _measured_cuts(layout), dict[str, Any]()
    y, weights = experiment.weighted(response), experiment.unit_weights
    for block in layout.blocks:
        totals, k = block.total(y), experiment.treated[block.rows].sum(axis=0)
        mass = np.ones(len(k)) if weights is None else weights[block.rows[0]]
        policies = np.array([(block.tiers <= cut).sum(axis=0) for cut in cuts])
        effects, evidence = ridge.evidence(assignment, block, y, mass, policies)
        terms = np.vstack([totals, effects])
        powers = np.array([terms.sum(axis=1), np.einsum("rn,rn->r", terms, terms)])
        sums = merged(sums, {"powers": powers, "evidence": evidence})
        # Where propensities vary, this is the likelihood ratio of each cluster's group.
        totals = totals * assignment.by_group(block.rows, lambda *_: np.ones(1))
        for counts, columns, _ in assignment.groups(block.rows):
            none, one = np.bincount(k[columns], totals[columns], 2)[:2]
            f0, f1 = counts.realised[:2]
            step = np.array([one * f0 - none * f1, mass[columns].sum() * f0 * f1])
            sums = merged(sums, {"first step": step / max(f0 + f1, 1e-300)})
    return sums


@summed
def _arm_sums(experiment: Experiment, y: Floats) -> Floats:
    columns = experiment.weighted(y), experiment.unit_weights
    return np.array([np.bincount(experiment.treated, x, 2) for x in columns], float)


@per_partition
def _less_arm_means(experiment: Experiment, y: Floats, means: Floats) -> Floats:
    """What is left of the units' outcomes for shapes of the spillover to explain.

    A unit's own treatment is fitted freely. Left in, its effect would pass for a shape wherever the
    counts that came out stray from those of the design.
    """
    return y - np.where(experiment.treated, means[1], means[0])


def measure_prior(
    analysis: CheckedExperiment, estimator: Estimator, response: Response, cuts: Cuts
) -> Prior:
    """`cuts` are those of the standard grid, so that the prior does not depend on n_points."""
    ridge, n, ranked = estimator.ridge, analysis.n_clusters, (cuts.axis.score, cuts.layout)
    assert ridge is not None
    y, experiment = response.values, analysis.experiment
    with np.errstate(all="ignore"):
        if estimator.by_unit:
            totals_by_arm, units_by_arm = _arm_sums(experiment, y)
            y = _less_arm_means(experiment, y, totals_by_arm / np.maximum(units_by_arm, 1e-300))
        sums = _prior_sums(analysis.assignment, ridge, cuts.layout, y)
    means, squares = sums["powers"] / n
    if not (np.isfinite(squares).all() and squares[0] > 1e-280):
        # Nothing varies; or else it is too large or too small, which is refused with the curve.
        return Prior(ridge, (0.0,) * len(ShapeGroup), Penalty(1.0), False, *ranked)
    spread = float(np.sqrt(squares[0]))
    totals = Totals(n, spread, response.distance_to_bound, bool(response.rare_event))
    effects, se = means[1:], np.sqrt((squares - means**2).clip(0) / n)[1:]
    sizes = prior_centres(
        totals.effect_size(effects[0], se[0]), totals.effect_size(effects[1:], se[1:])
    )
    for group in ShapeGroup.COUNT, ShapeGroup.TARGETING:
        evidence = [seen for (of, _), seen in sums["evidence"].items() if of == group]
        sizes[group] = measured_size(evidence, sizes[group], spread)
    step, precision = sums["first step"]
    no_harm = (
        not estimator.by_unit
        and is_clearly_positive(effects, se)
        and analysis.untreated_clusters < tuning.MAX_UNTREATED_SHARE * n
        and step >= -tuning.Z_HARMFUL_STEP * spread * np.sqrt(precision)
    )
    return Prior(ridge, tuple(sizes), totals.penalty(sizes), bool(no_harm), *ranked)


def is_clearly_positive(effects: Any, se: Any) -> bool:
    """A falling total says nothing of the first treated unit, as a treatment that does harm in a
    crowd may help alone. So no rule mirrors this one."""
    margin = tuning.Z_POSITIVE_EFFECT * se
    return bool(np.any(effects > margin) and not np.any(effects < -margin))
