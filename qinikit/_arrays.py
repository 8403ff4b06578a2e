"""The arrays that pass between modules: their names, their blocks, and two operations."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
#: Scores and ids stay integers where a float would round them.
Numbers = NDArray[Any]
Part = TypeVar("Part")
#: Each step's arm before it, and after it.
Moves = tuple[Ints, Ints]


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


@dataclass(frozen=True, eq=False)
class Block:
    """n clusters of S steps. A column is a cluster, with its first step at the top.

    A step treats one more unit or, with several arms, upgrades one. Each unit then has `slots`
    steps, and those that it does not use move it nowhere.
    """

    rows: Ints  # (S, n) each step's unit
    tiers: Ints  # (S, n) the first cut of the ranking that takes it
    moves: Moves | None = None  # None if each step simply treats its unit
    slots: int = 1

    def total(self, values: Floats) -> Floats:
        """(n,): each cluster's sum over its units."""
        sums = values[self.rows].sum(axis=0)
        return sums if self.slots == 1 else sums / self.slots

    def columns(self, part: slice) -> "Block":
        moves = self.moves and (self.moves[0][:, part], self.moves[1][:, part])
        return Block(self.rows[:, part], self.tiers[:, part], moves, self.slots)
