"""Two operations that run all through the package."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from qinikit._types import Numbers

Part = TypeVar("Part")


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


def merged(first: Part, second: Part) -> Part:
    """Two summaries of different clusters as one: numbers add, and keys and sets unite."""
    a: Any = first
    b: Any = second
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, dict):
        a = {key: merged(a.get(key), b.get(key)) for key in a | b}
    elif isinstance(a, tuple | list):
        a = type(a)(map(merged, a, b))
    elif dataclasses.is_dataclass(a) and not hasattr(a, "__add__"):
        a = type(a)(**merged(vars(a), vars(b)))  # type: ignore
    else:
        a = a | b if isinstance(a, set) else a + b
    return a
