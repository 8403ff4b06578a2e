"""What the engine needs from an estimator, and the pieces that the estimators share.

A rule sees a block of n clusters with M units each, as (M, n) arrays: a column is a cluster,
with its highest score at the top. The propensity is such an array or one number.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qinikit._errors import QiniError
from qinikit._types import Bools, Floats, Numbers

Propensity = float | Floats


@dataclass(frozen=True)
class Estimator:
    name: str
    title: str
    assumption: str
    #: (treated, propensity, outcome) → (M + 1, n): row m is the term with the top m units treated.
    terms: Callable[[Bools, Propensity, Floats], Floats]
    #: (treated, propensity, outcome, q) → (len(q), n): the gain term when coins treat a share q.
    random_gain: Callable[[Bools, Propensity, Floats, Floats], Floats]
    #: The most units whose coins enter one weight together; 0 if each has a weight of its own.
    order: float
    #: Whether it weights each unit's outcome, and not the cluster's total.
    by_unit: bool = False
    needs_one_propensity: bool = False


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


def contrast(treated: Bools, p: Propensity) -> Floats:
    """How a unit's ratio 1(W = π)/e changes when the policy starts to treat it."""
    return (treated - p) / (p * (1 - p))


def running(values: Numbers, start: float | Numbers = 0, step: np.ufunc = np.add) -> Numbers:
    """Running sums down the columns, below a first row of `start`: (M, n) → (M + 1, n)."""
    size, n = values.shape
    out = np.empty((size + 1, n), values.dtype)
    out[0] = start
    if n < 200:
        out[1:] = values
        return step.accumulate(out, axis=0, out=out)
    for m in range(size):  # on wide blocks, several times faster than accumulate
        step(out[m], values[m], out=out[m + 1])
    return out
