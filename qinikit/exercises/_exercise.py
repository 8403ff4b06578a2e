"""What an exercise is: a way to work out its answer, and the usual ways to get it wrong."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Exercise:
    """Without `cases`, `solve()` gives the answer. With them, the answer is a function that must
    agree with `solve` on each case's arguments. Mistakes take the same form as `solve`."""

    solve: Callable[..., Any]
    hint: str
    mistakes: dict[str, Callable[..., Any]] = field(default_factory=dict)  # by their hints
    cases: Callable[[], Sequence[tuple[Any, ...]]] | None = None
    choices: tuple[str, ...] = ()
    why: str = ""  # said after a right answer
    tolerance: float = 0.02  # relative, so that a rounded answer passes


def clusters() -> list[tuple[Any, ...]]:
    """Arguments (w, y, policy, p) of small clusters, some of which match their policy."""
    rng = np.random.default_rng(0)
    cases: list[tuple[Any, ...]] = []
    for size in (3, 2, 4, 1) * 6:
        w = rng.integers(0, 2, size)
        policy = [w.copy(), rng.permutation(w), rng.integers(0, 2, size)][len(cases) % 3]
        cases.append((w, rng.integers(1, 5, size), policy, float(rng.choice([0.25, 0.4, 0.8]))))
    return cases
