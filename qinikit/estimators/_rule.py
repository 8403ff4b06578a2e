"""What the engine needs from an estimator, and the pieces that the estimators share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qinikit._arrays import Block, Floats
from qinikit._errors import QiniError, between, is_number
from qinikit.designs._assignment import Assignment
from qinikit.designs._design import Coins, Design, as_design
from qinikit.designs._lottery import Lottery
from qinikit.estimators._tuning import ShapeGroup


class Penalty(float):
    """The count shapes' λ. It also holds that of every group of shapes, in `by_group`."""

    by_group: tuple[float, ...]

    def __new__(cls, *by_group: float) -> "Penalty":
        penalty = super().__new__(cls, by_group[0])
        penalty.by_group = tuple(np.broadcast_to(by_group, len(ShapeGroup)).tolist())
        return penalty

    def __reduce__(self) -> tuple[Any, ...]:
        return Penalty, self.by_group

    @staticmethod
    def of(given: Any) -> "Penalty":
        """A plain number stands for every group."""
        checked = between("penalty", given, 0, np.inf, ends=False)
        return given if isinstance(given, Penalty) else Penalty(checked)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data show of one group's shapes x, as sums over the clusters."""

    moments: Floats  # (J,): Σ x·total
    gram: Floats  # (J, J): Σ E[x xᵀ], by the design
    noise: Floats  # (J, J): Σ x xᵀ·total², which estimates the variance of the moments


@dataclass(frozen=True)
class Ridge:
    """What a penalised estimator adds to its rule."""

    #: The `ShapeGroup` of each of its J shapes. The last two are the first and the last jump.
    groups: tuple[int, ...]
    #: (distribution, penalty, times) → (M + 1, J): each value's bias, if the truth were one shape.
    missed: Callable[..., Floats]
    #: (assignment, block, response, the clusters' weights, each cluster's m under a few policies)
    #: → the terms of the effects that centre the priors, first that of the count and then those of
    #: the targeting; and the evidence, by group of shapes and by policy.
    evidence: Callable[..., tuple[Floats, dict[tuple[ShapeGroup, int], Evidence]]]


@dataclass(frozen=True)
class Estimator:
    """A rule sees one block of clusters at a time, and the response of every unit."""

    name: str
    title: str
    assumption: str
    premise: str  # the same in a few words, to follow "if"
    #: (assignment, block, response) → (S + 1, n): row m is the term after the first m steps.
    terms: Callable[..., Floats]
    #: (assignment, block, response, lottery) → (P, n): the gain term of policies drawn by lot.
    random_gain: Callable[..., Floats]
    #: The most units whose treatments enter one weight together; 0 if each has a weight of its own.
    order: float
    #: Whether it weights each unit's outcome, and not the cluster's total.
    by_unit: bool = False
    needs_one_propensity: bool = False
    #: With one, the two rules also take a `penalty`.
    ridge: Ridge | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A named estimator comes out of a pickle as itself, since code tells them by identity."""
        from qinikit.estimators._registry import FIXED, look_up

        if FIXED.get(self.name) is self:
            return look_up, (self.name,)
        return super().__reduce_ex__(protocol)


def _weighted(weights: Floats, total: Floats) -> Floats:
    if not np.isfinite(weights.sum()):
        weights[:, total == 0] = 0  # a weight may overflow, and yet have nothing to weigh
    weights *= total
    return weights


def _terms(assignment: Assignment, block: Block, y: Floats, order: float) -> Floats:
    return _weighted(assignment.weights(block, order), block.total(y))


def _random_gain(
    assignment: Assignment, block: Block, y: Floats, lottery: Lottery, order: float
) -> Floats:
    return _weighted(assignment.random_weights(block, order, lottery), block.total(y))


def weighting_the_total(
    name: str, title: str, assumption: str, premise: str, order: float
) -> Estimator:
    """The design's weight of that order, times the cluster's total outcome."""
    rules = partial(_terms, order=order), partial(_random_gain, order=order)
    return Estimator(name, title, assumption, premise, *rules, order)


def one_cluster(
    treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike, propensity: ArrayLike
) -> tuple[Floats, Floats, Floats, Floats]:
    """W, Y and π as arrays, and e: each unit's chance of getting what the policy gives it."""
    try:
        w, y, pi, p = (np.asarray(a, dtype=float) for a in (treated, outcome, policy, propensity))
    except (TypeError, ValueError):
        raise QiniError("treated, outcome, policy and propensity must hold numbers.") from None
    if w.ndim != 1 or not w.shape == y.shape == pi.shape or p.shape not in ((), w.shape):
        raise QiniError("Give one cluster: treated, outcome and policy need one value per unit.")
    if not (np.isin([w, pi], (0, 1)).all() and ((p > 0) & (p < 1)).all() and np.isfinite(y).all()):
        raise QiniError(
            "treated and policy must be 0 or 1, the outcome finite, and the propensity strictly "
            "between 0 and 1."
        )
    return w, y, pi, np.where(pi == 1, p, 1 - p)


def one_cluster_under(
    design: Design | float, treated: ArrayLike, outcome: ArrayLike, policy: ArrayLike
) -> tuple[Floats, Floats, Floats, Floats]:
    """W, Y and π as arrays, and the design's chance of each number treated."""
    w, y, pi, _ = one_cluster(treated, outcome, policy, 0.5)
    design = Coins(design) if is_number(design) else as_design(design)  # type: ignore[arg-type]
    return w, y, pi, design.count_chances(len(w))
