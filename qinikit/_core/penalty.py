"""How large a penalised estimator takes the curvature to be, and so how hard it penalises.

The curvature is taken to be as large as the effect, or as the bend that the totals show against
the number treated, whichever is larger. No score enters either. So treating all has one estimate,
and scores under comparison share one weight. Only the allowance for bias follows each curve.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qinikit._arrays import Floats, Ints, merged
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.bias import ALLOWANCE, Prior
from qinikit._core.curve import Curve
from qinikit._core.fit import Fit
from qinikit._core.responses import Response
from qinikit._core.terms import Layout
from qinikit._partitions import summed
from qinikit.designs._assignment import Assignment
from qinikit.designs._count_distribution import CountDistribution
from qinikit.estimators._regression import bends
from qinikit.estimators._rule import Estimator, Ridge

#: All shapes together are about this share of the effect.
CURVATURE = 0.7
#: As shares of the totals' spread. A response that is spent on the first treated unit looks flat
#: under coins, so a small estimate is no proof of a small effect.
LEAST_EFFECT, LEAST_JUMP = 1 / 4, 1 / 3
#: An effect is clearly positive, or negative, once it is this many standard errors from 0.
CLEAR = 4
#: The first and the last treated unit are taken to do no harm, unless their own step is this many
#: standard errors below 0, or the curve falls from a clear gain by this many at each end.
HARMFUL = 2
#: The count shows the bend that average units cause, and a score picks units that do more. Where
#: no clear effect gives the shapes their size, the intervals allow for this many times as much.
SELECTED = 1.5
#: A bend counts for that only if its likelihood-ratio statistic, against none, is above this.
EVIDENT = 4
#: The sizes of the shapes that empirical Bayes tries, over the totals' spread.
SIZES = np.append(0, np.geomspace(0.01, 100, 81))
#: Axes with less than this share of the first one's variance are left out. Only a sharp step loads
#: on them, and smooth shapes would have to be huge to follow it.
FAINTEST = 1e-3


def floor_scale(spread: float, room: float) -> float:
    """What the floors are shares of. A rare outcome's spread dwarfs all that it could lose."""
    return min(spread, 2 * room)


def doubt(se: Any, room: float, rare: bool) -> Any:
    """What is added to an estimated effect, as it may be too low. It is capped as the floor is."""
    return np.minimum(2 * se, room / 2 if rare else np.inf)


def prior_of(
    effect: float, sign: int, spread: float, room: float, n: float, n_shapes: int, bend: float = 0
) -> Prior:
    """The prior on the curvature, for n clusters.

    `effect` is an upper bound on the size of the effect, and `bend` is a measured curvature.
    """
    if not spread:
        return Prior(1.0, 0.0, 0.0, 0)
    scale = floor_scale(spread, room)
    effect = max(effect, bend / CURVATURE, LEAST_EFFECT * scale)
    penalty = n_shapes / (n * (CURVATURE * effect / spread) ** 2)
    return Prior(penalty, effect, max(effect, LEAST_JUMP * scale), sign)


def balanced(prior: Prior, spread: float, n: float, n_shapes: int) -> Prior:
    """The prior with the penalty that makes se² + allowance² least, which is used under `Counts`.

    That design shows a few counts often, so the bend is well measured. Other designs keep a
    heavier penalty, because there a noisy bend would make a noisy estimate.
    """
    if not prior.effect:
        return prior
    return replace(prior, penalty=n_shapes / (n * (ALLOWANCE * prior.effect / spread) ** 2))


def _sign(effects: Floats, se: Floats) -> int:
    """1 if the effect is clearly positive. A falling slope says nothing of the first treated unit,
    as a treatment that does harm in a crowd may help alone."""
    return int((effects > CLEAR * se).any() and not (effects < -CLEAR * se).any())


def _count_sums(counts: CountDistribution, k: Ints, totals: Floats, mass: float) -> dict[str, Any]:
    """What some clusters of one size and design show of how their totals vary with k."""
    r, f = bends(counts), counts.realised
    by_count, squares = (np.bincount(k, x, len(f)) for x in (totals, totals**2))
    # The steps from 0 to 1 and up to the last count, each weighted by its precision.
    low, high = np.array([0, counts.reach - 1]), np.array([1, counts.reach])
    both = np.maximum(f[low] + f[high], 1e-300)
    return {
        "bends": by_count @ r,
        "gram": mass * (r.T * f) @ r,
        "noise": (r.T * squares) @ r,
        "steps": (by_count[high] * f[low] - by_count[low] * f[high]) / both,
        "step precision": mass * f[low] * f[high] / both,
    }


@summed
def _prior_sums(
    assignment: Assignment, ridge: Ridge, layout: Layout, response: Floats
) -> dict[str, Any]:
    """The sums over clusters that the prior is set from.

    They are `_count_sums`, and the sums and sums of squares of the totals and of each effect's
    terms.
    """
    experiment, found = assignment.experiment, dict[str, Any]()
    y, weights = experiment.weighted(response), experiment.unit_weights
    for block in layout.blocks:
        totals, k = block.total(y), experiment.treated[block.rows].sum(axis=0)
        terms = np.vstack([totals, ridge.effect(assignment, block, y)])
        powers = np.array([terms.sum(axis=1), np.einsum("rn,rn->r", terms, terms)])
        found = merged(found, {"powers": powers})
        # Where propensities vary, this is the likelihood ratio of each cluster's group.
        totals = totals * assignment.by_group(block.rows, lambda *_: np.ones(1))
        mass = np.ones(len(k)) if weights is None else weights[block.rows[0]]
        for counts, own, _ in assignment.groups(block.rows):
            found = merged(found, _count_sums(counts, k[own], totals[own], mass[own].sum()))
    return found


def measured_bend(sums: dict[str, Any], spread: float) -> tuple[float, float, bool]:
    """The size of the shapes by empirical Bayes: the least that fits, and the likeliest; and
    whether there is evidently a bend."""
    gamma, axes = np.linalg.eigh(sums["gram"])
    seen = gamma > max(FAINTEST * gamma[-1], 1e-9)
    gamma, axes = gamma[seen], axes[:, seen]
    # By the design, or by the sample if that is more, so that one rare cluster proves nothing.
    noise = np.maximum(gamma * spread**2, np.einsum("jl,jk,kl->l", axes, sums["noise"], axes))
    signal = np.outer((SIZES * spread) ** 2, gamma**2 / noise) / len(axes)
    z_squared = (sums["bends"] @ axes) ** 2 / noise
    fit = np.sum(z_squared * signal / (1 + signal) - np.log1p(signal), axis=1)  # 2·log likelihood
    least, likeliest = SIZES[[np.argmax(fit >= fit.max() - 1), fit.argmax()]].tolist()
    return spread * least, spread * likeliest, bool(fit.max() > EVIDENT)


def _measured_prior(
    sums: dict[str, Any], response: Response, n: int, n_shapes: int, by_counts: bool
) -> Prior:
    if not all(np.isfinite(x).all() for x in sums.values()):  # it is refused with the curve
        return Prior(1.0, 0.0, 0.0, 0)
    means, squares = sums["powers"] / n
    spread, effects = float(np.sqrt(squares[0])), means[1:]
    if not spread:
        return Prior(1.0, 0.0, 0.0, 0)
    se = np.sqrt((squares - means**2).clip(0) / n)[1:]
    (least, likeliest, evident), room = measured_bend(sums, spread), response.room
    effect = float(np.max(np.abs(effects) + doubt(se, room, bool(response.rare_event))))
    prior = prior_of(effect, _sign(effects, se), spread, room, n, n_shapes, least)
    # Each end's step plus one standard error, shrunk as if its size were about the floor.
    steps, precision = sums["steps"], sums["step precision"]
    noise, floor = spread * np.sqrt(precision), LEAST_JUMP * floor_scale(spread, room)
    precision = precision + (spread / floor) ** 2
    times, harms = 1 if prior.sign else SELECTED, bool((steps < -HARMFUL * noise).any())
    effect = max(prior.effect, (times if evident else 1) * likeliest / CURVATURE)
    jump = max(prior.jump, effect, float(np.max((times * np.abs(steps) + noise) / precision)))
    last_drop = max(float((noise[1] - steps[1]) / precision[1]), 0)
    prior = Prior(prior.penalty, effect, jump, 0 if harms else prior.sign, harms, last_drop)
    return balanced(prior, spread, n, n_shapes) if by_counts else prior


def set_priors(
    analysis: CheckedExperiment, estimator: Estimator, responses: list[Response], layout: Layout
) -> list[Response]:
    """The responses, each with its prior. Any score's layout gives the same."""
    ridge, n, key = estimator.ridge, analysis.n_clusters, estimator.name
    assert ridge is not None
    if key not in analysis.shared.priors:
        with np.errstate(all="ignore"):  # an overflow is refused with the curve
            sums = [_prior_sums(analysis.assignment, ridge, layout, r.values) for r in responses]
        analysis.shared.priors[key] = [
            _measured_prior(
                own, response, n, ridge.n_shapes, analysis.assignment.max_treated < np.inf
            )
            for own, response in zip(sums, responses, strict=True)
        ]
    return [
        replace(response, prior=replace(prior, penalty=prior.penalty / ridge.flexibility**2))
        for response, prior in zip(responses, analysis.shared.priors[key], strict=True)
    ]


def following(fit: Fit, additive: list[Curve]) -> Fit:
    """The fit, allowing for shapes as large as the largest effect along its score's curve."""
    assert fit.estimator.ridge is not None
    responses, curves = [], []
    for response, own, straight in zip(fit.responses, fit.curves, additive, strict=True):
        assert own.bias is not None
        line, known, prior = straight.intervals, own.identified, own.bias.prior
        mean, se = line.mean[known], line.se[known]
        added = doubt(se, response.room, bool(response.rare_event))
        sizes = np.abs(mean) + added, np.abs(own.intervals.mean[known])
        effect = max(prior.effect, float(np.max(sizes)))
        risen = np.maximum.accumulate(np.where(mean > CLEAR * se, mean - HARMFUL * se, -np.inf))
        falls = (mean + HARMFUL * se < risen).any()
        prior = replace(
            prior,
            effect=fit.estimator.ridge.flexibility * effect,
            jump=max(effect, prior.jump),
            sign=0 if prior.end_harms or falls else _sign(mean, se),
        )
        responses.append(replace(response, prior=prior))
        curves.append(replace(own, bias=own.bias.under(prior)))
    return Fit(fit.analysis, fit.estimator, responses, fit.cuts, *curves)
