"""Ridge regression of a unit's outcome on its treatment w and the number t of others treated.

This is anonymous interference (Hudgens and Halloran's stratified interference), the usual model of
field trials. It is to fractional IPW what the regression is to cluster IPW.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Bools, Floats, Ints, merged, running
from qinikit._help import documented
from qinikit.designs._assignment import Assignment
from qinikit.designs._count_distribution import CountDistribution
from qinikit.designs._design import Design
from qinikit.designs._lottery import Lottery
from qinikit.estimators._regression import regression
from qinikit.estimators._rule import Estimator, Evidence, Penalty, Ridge, one_cluster_under
from qinikit.estimators._shapes import GROUPS, OF_COUNT, count_shapes
from qinikit.estimators._tuning import ShapeGroup

_FREE, _GROUPS = 4, np.tile(GROUPS[OF_COUNT], 2)
#: So large that only the free terms are fitted.
STRAIGHT_LINES = Penalty(1e9)


@lru_cache(maxsize=4)
def _features(size: int) -> Floats:
    """(w, t, 22): 1, w, the share of the others, w times that; and then the shapes."""
    w, t = np.meshgrid([0.0, 1.0], np.arange(size, dtype=float), indexing="ij")
    most = max(size - 1, 1)
    free, shared = np.stack([w**0, w, t / most, w * t / most], axis=-1), count_shapes(t, most)
    differing = (w[..., None] - 0.5) * shared  # so the treated can feel it differently
    return np.concatenate([free, differing, shared], axis=-1)


def _chances(f: Floats) -> Floats:
    """(w, t), from the chance of each count."""
    share = np.linspace(0, 1, len(f))
    return np.array([(f * (1 - share))[:-1], (f * share)[1:]])


@documented(like=regression)
def anonymous(
    treated: ArrayLike,
    outcome: ArrayLike,
    policy: ArrayLike,
    design: Design | float,
    penalty: float,
) -> float:
    """One cluster's term if a unit feels its own treatment and, smoothly, the share of the others.

    Returns
    -------
    float
        Σ_j x(W_j, T_j)ᵀ (E[x xᵀ] + Λ)⁻¹ x(π_j, t_j) · Y_j, where T_j and t_j count the other units
        that the experiment and the policy treat, and x is (1, w, t, w·t, shapes of t).
    """
    w, y, pi, f = one_cluster_under(design, treated, outcome, policy)
    x = _features(len(w))
    moments = np.einsum("wt,wti,wtj->ij", _chances(f), x, x)
    moments += np.diag([0] * _FREE + [*np.take(Penalty.of(penalty).by_group, _GROUPS)])
    seen, wanted = (x[arms, arms.sum() - arms] for arms in (w.astype(int), pi.astype(int)))
    return float(np.sum(seen @ np.linalg.pinv(moments, rcond=1e-14) * wanted, axis=1) @ y)


@lru_cache(maxsize=64)
def _solved(
    distribution: CountDistribution, by_group: tuple[float, ...]
) -> tuple[Floats, Floats, Floats]:
    """The features; (E[x xᵀ] + Λ)⁻¹; and the bias at each (w, t) if the outcome were a shape."""
    x = _features(distribution.size)
    gram = np.tensordot(_chances(distribution.realised)[..., None] * x, x, axes=((0, 1), (0, 1)))
    penalties = np.append(np.zeros(_FREE), np.take(by_group, _GROUPS))
    if np.count_nonzero(_chances(distribution.f), axis=1).min() < 2:
        penalties[_FREE - 1] = 1e9  # one side was seen at a single t, so both share one slope
    scale = 1 / np.sqrt(1 + penalties)
    ridge = (gram + np.diag(penalties)) * np.outer(scale, scale)
    inverse = np.linalg.pinv(ridge, rcond=1e-13, hermitian=True) * np.outer(scale, scale)
    return x, inverse, (x @ inverse @ gram - x)[..., _FREE:]


def _fitted(distribution: CountDistribution, penalty: Penalty, treated: Bools) -> Floats:
    """(2, 22, n): (E[x xᵀ] + Λ)⁻¹ x, for each cluster's untreated units and for its treated."""
    x, inverse, _ = _solved(distribution, penalty.by_group)
    k = treated.sum(axis=0)
    return inverse @ np.array([x[0, np.minimum(k, distribution.size - 1)].T, x[1, k - 1].T])


def _by_side(
    assignment: Assignment, block: Block, y: Floats, penalty: Penalty
) -> tuple[Floats, Floats]:
    """`_fitted` for all the clusters; and the outcomes (2, M, n) of the untreated and treated."""
    treated = assignment.experiment.treated[block.rows]
    fitted = assignment.by_group(
        block.rows, lambda counts, columns, _: _fitted(counts, penalty, treated[:, columns])
    )
    return fitted, y[block.rows] * np.array([~treated, treated])


def _terms(assignment: Assignment, block: Block, y: Floats, penalty: Penalty) -> Floats:
    x, (size, n) = _features(len(block.rows)), block.rows.shape
    terms = np.zeros((size + 1, n))
    for fitted, outcomes in zip(*_by_side(assignment, block, y, penalty), strict=True):
        top = running(outcomes)
        terms[1:] += top[1:] * (x[1] @ fitted)  # the policy's m units each have m − 1 others
        terms[:-1] += (top[-1] - top[:-1]) * (x[0] @ fitted)
    return terms


def _contrasts(
    assignment: Assignment, block: Block, y: Floats, targets: Floats, penalty: Penalty
) -> Floats:
    """(targets, n): each cluster's term where all its units have the same target."""
    fitted, outcomes = _by_side(assignment, block, y, penalty)
    return targets @ np.einsum("wpn,wn->pn", fitted, outcomes.sum(axis=1))


def _random_gain(
    assignment: Assignment, block: Block, y: Floats, lottery: Lottery, penalty: Penalty
) -> Floats:
    x = _features(len(block.rows))
    chances = np.array([_chances(f) for f in lottery.counts(len(block.rows))])
    targets = np.tensordot(chances, x, 2) - chances.sum(axis=(1, 2))[:, None] * x[0, 0]
    return _contrasts(assignment, block, y, targets, penalty)


def _missed(distribution: CountDistribution, penalty: Penalty, times: float = 1) -> Floats:
    bias, share = (
        _solved(distribution, penalty.by_group)[2],
        np.linspace(0, 1, distribution.size + 1)[:, None],
    )
    m = np.arange(distribution.size + 1)
    return (1 - share) * bias[0, m % distribution.size] + share * bias[1, m - 1]


def weight_moments(distribution: CountDistribution, penalty: Penalty) -> Floats:
    """(2, M + 2): E[Σ ω²] and E[(Σ ω)²] of each policy's gain, and last of the spillover."""
    (x, inverse, _), size = _solved(distribution, penalty.by_group), distribution.size
    k, m = np.flatnonzero(distribution.likely), np.append(np.arange(size + 1), size)[:, None]
    seen = np.array([x[0, np.minimum(k, size - 1)], x[1, k - 1]]) @ inverse  # (w, k, features)
    wanted = np.array([x[0, m[:, 0] % size], x[1, m[:, 0] - 1]]) - x[0, 0]  # (π, m, features)
    wanted[:, -1] = (x[:, -1] - x[:, 0]).mean(axis=0)
    weights = np.einsum("wkf,pmf->wpmk", seen, wanted)
    a = m * k / size  # the mean number that both treat, and then its variance
    spread = a * (size - m) * (size - k) / size / max(size - 1, 1)
    counts = np.array([[size - m - k + a, m - a], [k - a, a]])
    slope = weights[0, 0] - weights[0, 1] - weights[1, 0] + weights[1, 1]
    squares = (counts * weights**2).sum(axis=(0, 1))
    sums = (counts * weights).sum(axis=(0, 1)) ** 2 + spread * slope**2
    return np.array([squares, sums]) @ distribution.realised[k]


def _evidence(
    assignment: Assignment, block: Block, y: Floats, mass: Floats, policies: Ints
) -> tuple[Floats, dict[tuple[ShapeGroup, int], Evidence]]:
    """The effect is the spillover from treating all the others, by straight lines.

    The shapes are measured on each unit's own outcome. A cluster's total also bends with the direct
    effect, which the free terms fit exactly.
    """
    x, treated = _features(len(block.rows)), assignment.experiment.treated[block.rows]
    spillover = (x[:, -1] - x[:, 0]).mean(axis=0)[None]
    k, outcomes = treated.sum(axis=0), (y[block.rows] * np.array([~treated, treated])).sum(axis=1)
    totals = outcomes * assignment.by_group(block.rows, lambda *_: np.ones(1))
    evidence: dict[tuple[ShapeGroup, int], Evidence] = {}
    for counts, columns, _ in assignment.groups(block.rows):
        residuals = -_solved(counts, STRAIGHT_LINES.by_group)[2][..., _GROUPS == ShapeGroup.COUNT]
        others = np.minimum(k[columns], counts.size - 1), k[columns] - 1
        terms = sum(residuals[w, t] * totals[w, columns, None] for w, t in enumerate(others))
        gram = np.einsum("wt,wti,wtj->ij", _chances(counts.realised), residuals, residuals)
        in_group = Evidence(
            np.sum(terms, axis=0), mass[columns].sum() * gram, np.dot(np.transpose(terms), terms)
        )
        evidence = merged(evidence, {(ShapeGroup.COUNT, 0): in_group})
    return _contrasts(assignment, block, y, spillover, STRAIGHT_LINES), evidence


ANONYMOUS = Estimator(
    name="anonymous",
    title="anonymous interference",
    assumption=(
        "A unit feels its own treatment and, smoothly, the share of its cluster that is treated, "
        "but not who they are."
    ),
    premise="only the share treated matters",
    terms=_terms,
    random_gain=_random_gain,
    order=1,
    by_unit=True,
    needs_one_propensity=True,
    ridge=Ridge(tuple(_GROUPS.tolist()), _missed, _evidence),
)
