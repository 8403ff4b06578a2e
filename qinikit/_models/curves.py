"""Small sets of curves, from whose sums the regression builds any shape that it needs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qinikit._types import Floats, Ints, Numbers


def bends(values: Numbers, first: float, last: float) -> list[Any]:
    """Curves that rise from 0 and level off at 1, on scales from `first` to `last`."""
    scales = np.geomspace(first, max(last, 2 * first), 2 + max(0, int(math.log2(last / first))))
    return [-np.expm1(-values / scale) for scale in scales.tolist()]


def soft_steps(values: Any, knots: Numbers) -> list[Floats]:
    """Ramps from 0 to 1, one between each knot and the next."""
    pairs = zip(knots[:-1].tolist(), knots[1:].tolist(), strict=True)
    return [np.clip((values - low) / (high - low), 0, 1) for low, high in pairs]


def knots(counts: Mapping[int, int], most: int) -> Ints:
    """All the values that were counted or, if there are more than `most`, their quantiles."""
    values = np.array(sorted(counts))
    if len(values) <= most:
        return values
    reached = np.cumsum([counts[value] for value in values])
    return np.unique(values[np.searchsorted(reached, np.linspace(0, 1, most) * reached[-1])])
