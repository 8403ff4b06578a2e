"""The bias that a penalty could cause, which a bias-aware interval allows for.

A penalised weight misses a known part of each shape, and `penalty.py` measures how large the shapes
are. tutorials/reference/estimators.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qinikit._arrays import Floats
from qinikit._core.terms import Layout, weigh
from qinikit._once import once
from qinikit.designs._assignment import Assignment
from qinikit.estimators._rule import Penalty, Ridge
from qinikit.estimators._tuning import ALLOWED_SIZES, ShapeGroup


@dataclass(frozen=True, eq=False)
class Prior:
    """How large one response's shapes are taken to be, under one estimator and one score."""

    ridge: Ridge
    sizes: tuple[float, ...]  # τ of each `ShapeGroup`, on the scale of a cluster's total
    penalty: Penalty
    #: Whether treating one unit alone is taken not to lower the total. Intervals are then uneven.
    first_does_no_harm: bool = False
    #: The score, and its ranking on the standard grid, at which the targeting was measured.
    score: int = 0
    layout: Layout | None = None


@dataclass(frozen=True, eq=False)
class MissedShapes:
    prior: Prior
    missed: Floats  # (figures, shapes): the bias in each figure, if the total were one shape
    at_origin: Floats  # (shapes,): the same in the value of treating none


@dataclass(frozen=True, eq=False)
class Bias:
    """The bias in some figures is taken to be `factors` times independent standard normals."""

    factors: Floats  # (figures, r)
    spared: Floats  # (2, figures): the part of its variance that cannot fall below, and above

    @property
    def allowances(self) -> Floats:
        """(2, figures): what adds to the standard error in squares, below and above."""
        return np.sqrt(np.maximum(np.sum(self.factors**2, axis=1) - self.spared, 0))


def bias_of(n_figures: int, parts: Sequence[tuple[Any, Any, Any, Floats]]) -> Bias:
    """The bias in a sum of parts.

    Each part is a response; its `MissedShapes`; their weights; and how many times each figure holds
    the value of treating none.
    """
    factors: list[Floats] = [np.zeros((n_figures, 0))]
    spared = np.zeros((2, n_figures))
    for key in dict.fromkeys((response, shapes.prior.ridge) for response, shapes, *_ in parts):
        alike = [part[1:] for part in parts if (part[0], part[1].prior.ridge) == key]
        priors = list({shapes.prior.score: shapes.prior for shapes, _, _ in alike}.values())
        missed = [
            sum(weigh(w, shapes.missed) for shapes, w, _ in alike if shapes.prior.score == p.score)
            for p in priors
        ]
        bias = one_response_bias(priors, missed, np.sum([part[2] for part in alike], axis=0))
        factors.append(bias.factors)
        spared += bias.spared
    return Bias(np.hstack(factors), spared)


def one_response_bias(
    priors: Sequence[Prior], missed: Sequence[Any], of_none: Floats, agreement: Any = None
) -> Bias:
    """From what the policies of each score miss.

    The count and the jumps are the same for all scores, so what two of them miss alike cancels.
    Their targeting agrees only as far as their rankings do.
    """
    groups = np.array(priors[0].ridge.groups)
    allowed = np.array(
        [
            by_shape * np.take(np.multiply(ALLOWED_SIZES, prior.sizes), groups)
            for prior, by_shape in zip(priors, missed, strict=True)
        ]
    )
    shared, targeting = allowed.sum(axis=0), groups == ShapeGroup.TARGETING
    sizes, axes = np.linalg.eigh(_agreement(priors) if agreement is None else agreement)
    targeted = np.tensordot((axes * np.sqrt(sizes.clip(0))).T, allowed[..., targeting], 1)
    spared = np.zeros((2, len(shared)))
    if all(prior.first_does_no_harm for prior in priors):
        # A first jump that goes up, and is missed, makes treating none look better than it is. On
        # the other side there is no such jump, and the count's shapes have their measured size.
        count = np.sum(shared[:, groups == ShapeGroup.COUNT] ** 2, axis=1)
        variance = shared[:, -2] ** 2 + count * (1 - ALLOWED_SIZES[ShapeGroup.COUNT] ** -2.0)
        spared = variance * np.array([of_none < -1e-9, of_none > 1e-9])
    return Bias(np.hstack([shared[:, ~targeting], *targeted]), spared)


def _agreement(priors: Sequence[Prior]) -> Floats:
    """The correlation ρ of each two rankings within clusters, and at least 0."""
    matrix = np.eye(len(priors))
    for (i, first), (j, second) in combinations(enumerate(priors), 2):
        assert first.layout is not None and second.layout is not None
        known = _correlations(first.layout)
        if second.score not in known:
            known[second.score] = correlation(*map(_centred_tiers, (first.layout, second.layout)))
        matrix[i, j] = matrix[j, i] = known[second.score]
        _correlations(second.layout)[first.score] = known[second.score]
    return matrix


def correlation(first: Floats, second: Floats) -> float:
    """Of two arrays that are centred already, and at least 0."""
    scale = float(np.sqrt((first @ first) * (second @ second)))
    return max(float(first @ second) / scale, 0.0) if scale else 0.0


@once
def _correlations(layout: Layout) -> dict[int, float]:
    """With the other scores' layouts, as far as they were needed."""
    return {}


def _centred_tiers(layout: Layout) -> Floats:
    """(n,): each unit's place in the ranking, less the mean of its cluster."""
    tiers = np.empty(sum(block.rows.size for block in layout.blocks))
    for block in layout.blocks:
        tiers[block.rows] = block.tiers - block.tiers.mean(axis=0)
    return tiers


def missed_shapes(
    assignment: Assignment, layout: Layout, prior: Prior, at_random: bool = False
) -> tuple[Floats, Floats, float]:
    """What the weights miss of each shape: in the gains (points, J), and in the value of treating
    none (J,). Both are sums over the units, whose total weight comes last."""
    ranking, weights, ridge = layout.ranking, assignment.experiment.unit_weights, prior.ridge
    origin, units = np.zeros(len(ridge.groups)), 0.0
    gains = np.zeros((len(layout.fractions) if at_random else ranking.n_cuts, len(origin)))
    for block in layout.blocks:
        size = len(block.rows)
        for distribution, columns, times in assignment.groups(block.rows):
            missed = size * ridge.missed(distribution, prior.penalty, times)
            tiers = block.tiers[:, columns]
            w = None if weights is None else weights[block.rows[:, columns]]
            clusters = tiers.shape[1] if w is None else w[0].sum()
            origin, units = origin + clusters * missed[0], units + clusters * size
            if at_random:
                gains += clusters * layout.lottery.counts(size) @ (missed - missed[0])
                continue
            cells = (tiers * size + np.arange(size)[:, None]).ravel()
            steps = np.bincount(cells, None if w is None else w.ravel(), len(gains) * size)
            gains += steps.reshape(-1, size) @ np.diff(missed, axis=0)
    if at_random:  # a lottery chooses no units, so it has no targeting to miss
        return gains * np.not_equal(ridge.groups, ShapeGroup.TARGETING), origin, units
    return ranking.at_points(gains.cumsum(axis=0)), origin, units
