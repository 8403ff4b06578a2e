"""A plan's table: for one design, each estimator's error and the clusters that a target needs."""

import math
from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from qinikit._errors import QiniError
from qinikit._estimating.auto import ENOUGH
from qinikit._estimating.cautions import FEW_UNTREATED
from qinikit._inputs.request import Request
from qinikit._planning.errors import (
    Expected,
    Population,
    anonymous_errors,
    regression_errors,
    threshold_errors,
    weighted_errors,
)
from qinikit._threads import one_thread
from qinikit._types import Floats
from qinikit._uncertainty.intervals import FEW_CLUSTERS, normal_quantile
from qinikit.designs._design import Design
from qinikit.designs._thresholds import Thresholds
from qinikit.estimators._registry import look_up

_ASSUMES = {
    "naive": "units do not affect each other",
    "additive": "effects add up",
    "beta=2": "at most 2 treatments interact",
    "beta=3": "at most 3 treatments interact",
    "regression": "totals change smoothly; its margin allows for a bend as large as the effect",
    "anonymous": "only the share treated matters, and the spillover is small",
    "ipw": "nothing within a cluster, but enough clusters must match each policy",
}
_PENALISED = ("regression", "anonymous")
_POWER = 0.8
MOST_CLUSTERS = 1e10


def _scaled(found: Expected, n: int, other: int) -> Expected:
    """Noise alone, at another number of clusters."""
    se, margin, gap_se, gap_margin = (x * (n / other) ** 0.5 for x in astuple(found)[:4])
    return Expected(se, margin, gap_se, gap_margin, found.matches * other / n)


@one_thread()
def errors_under(
    population: Population, design: Design, n: int, method: Request, both: bool
) -> dict[str, Callable[[int], Expected]]:
    """Each estimator's errors, at any number of clusters."""
    how, largest = (method.level, method.seed), int(population.sizes.max())
    if getattr(design, "_by_cutoff", False) or getattr(design, "_arms", ()):
        raise QiniError(
            f"A plan does not support {design!r}. Give Thresholds as fractions, and plan for one "
            "arm at a time."
        )
    if isinstance(design, Thresholds):
        return {"ipw": partial(_scaled, threshold_errors(population, design, n, *how), n)}
    orders = {name: look_up(name).order for name in _ASSUMES if name not in _PENALISED}  # type: ignore
    orders = {name: order for name, order in orders.items() if order < largest or name == "ipw"}
    errors = weighted_errors(population, design, list(orders.values()), n, *how)
    found: dict[str, Callable[[int], Expected]] = {
        name: partial(_scaled, expected, n) for name, expected in zip(orders, errors, strict=True)
    }
    if largest > 1 and not np.isnan((line := found["additive"](1)).se).any():
        found["regression"] = partial(regression_errors, population, design, line, *how, both)
        found["anonymous"] = partial(anonymous_errors, population, design, *how)
    return {name: found[name] for name in _ASSUMES if name in found}


def _shortfalls(found: Expected, point: slice, precision: Any, gap: Any) -> dict[str, float]:
    """How many times too wide the interval is, for each target."""
    ratios = {}
    if precision is not None:
        ratios["clusters_needed"] = _typical(found.margin[point]) / precision
    if gap is not None:
        needed = found.gap_margin + normal_quantile(2 * _POWER - 1) * found.gap_se
        ratios["clusters_to_tell_apart"] = needed / gap
    return ratios


def _search(shortfall: Callable[[int], float], n: float, ratio: float, least: float) -> float:
    """The clusters at which a shortfall, `ratio` at n, falls to 1; inf if it levels off above.

    Noise falls with the root of their number, but an allowance for bias more slowly, or not at all.
    """
    rate = 0.5
    for _ in range(4):
        count = float(np.clip(n * ratio ** (1 / rate), least, MOST_CLUSTERS))
        if abs(math.log(count / n)) < 0.15:
            break
        found = shortfall(int(count))
        rate = float(np.clip(math.log(ratio / found) / math.log(count / n), 0.05, 0.5))
        n, ratio = count, found
    count = max(n * ratio ** (1 / rate), least)
    return count if count < MOST_CLUSTERS else math.inf


def _typical(along: Floats) -> float:
    known = along[~np.isnan(along)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan


@one_thread()
def row_of(
    estimator: str,
    found: Expected,
    n: int,
    at: Callable[[int], Expected],
    point: slice,
    *targets: Any,
) -> dict[str, Any]:
    """`at` gives the errors at another number of clusters, and `point` picks those asked for."""
    matches = FEW_UNTREATED if estimator == "regression" else ENOUGH
    if np.isnan(found.gap_se) and estimator == "ipw":  # whole policies were tried, and all count
        matches = FEW_CLUSTERS
    least = max(100, n * matches / max(found.matches, 1e-250))
    needed = {}
    for name, ratio in _shortfalls(found, point, *targets).items():
        count = np.maximum(n * ratio**2, least)
        if estimator in _PENALISED and ratio > 0:
            count = _search(lambda n: _shortfalls(at(n), point, *targets)[name], n, ratio, least)  # noqa: B023
        needed[name] = np.ceil(count)
    known = ~np.isnan(found.se)
    shows = "nothing" if not known.any() else "some points" if known[:-1].any() else "treating all"
    sound = known[point].all() and estimator in ("regression", "ipw")
    # A count that is needed is never below `least`, so there enough clusters match.
    trusted_now = sound and found.matches >= matches
    reachable = any(count < MOST_CLUSTERS for count in needed.values())
    errors = {"error": _typical(found.se[point]), "margin": _typical(found.margin[point])}
    return (errors | needed) | {
        "shows": "the curve" if known.all() else shows,
        "trusted": bool(trusted_now or (sound and reachable)),
        "trusted_now": bool(trusted_now),
        "assumes": _ASSUMES[estimator],
    }
