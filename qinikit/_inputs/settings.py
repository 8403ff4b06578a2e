"""The arguments that say how to estimate, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qinikit._errors import QiniError, between, one_of, whole
from qinikit._limits import MAX_POINTS


@dataclass(frozen=True)
class Settings:
    n_points: int
    max_budget: float
    folds: int
    ties: str
    level: float
    seed: int


def read_settings(arguments: Mapping[str, Any], n_units: int, has_cost: bool) -> Settings:
    n_points = arguments.get("n_points")
    n_points = min(100, n_units) if n_points is None else whole("n_points", n_points, 1)
    if n_points > MAX_POINTS:
        raise QiniError(
            f"n_points={n_points:,} is past the limit of {MAX_POINTS:,}. A hundred points draw a "
            "smooth curve, and df.qini.value(policy=) evaluates any one threshold exactly."
        )
    max_budget = between("max_budget", arguments.get("max_budget", 1), 0, math.inf, ends=False)
    if has_cost and max_budget != 1:
        raise QiniError(
            "max_budget is the cost of treating all when every unit costs the same, so it cannot "
            "go with a cost column. Leave it out, and read the curve with curve.at(budget=...)."
        )
    return Settings(
        n_points=n_points,
        max_budget=max_budget,
        folds=whole("folds", arguments.get("folds", 2), 2),
        ties=one_of("ties", arguments.get("ties", "group"), ("group", "random")),
        level=between("level", arguments.get("level", 0.95), 0, 1, ends=False),
        seed=whole("seed", arguments.get("seed", 0), 0),
    )
