"""The regression's features that the treatments move.

With u a unit's rank by score, from 0 to 1, an assignment is summed up by a few *indexes*: the
number treated, sums of powers of u over the treated, the best and the worst u among the treated,
and the best among the rest. An index enters through curves that level off, early or late, through
steps, and through its products with others. Nothing here depends on the outcome.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from qinikit._models.controls import FREE
from qinikit._models.curves import bends, knots, soft_steps
from qinikit._types import Floats, Ints

#: Ranks are read to this many levels, and an index to this many bins.
LEVELS = BINS = 128
#: Powers of u are held as whole numbers of these, so that their sums are exact in any order.
GRAIN = 1024
#: The sums' means over u, for a unit.
SUMS = {"count": 1, "high": 1 / 3, "highest": 1 / 7, "top": 1 / 25, "low": 1 / 3}
POWERS = tuple(SUMS)[1:]
#: So that what one kind of unit gains can depend on which others are treated.
_PRODUCTS = tuple(combinations_with_replacement(("count", "high", "low"), 2))
_WITH_WORST = (("worst", "count"), ("worst", "high"))
#: So that what a unit gains can depend on the company that it keeps, treated or not.
_COMPANY = tuple(product(("count", "high"), ("all high", "all low", "all best")))
SIZE_KNOTS = 7
#: So that a unit's own effect can turn sharply with its rank. Each rises from one u to another.
_RAMPS = (0.1, 0), (0.15, 0.4), (0.4, 0.6), (0.6, 0.8), (0.96, 1)
#: No index of a cluster: its family's table is read for each treated unit, and summed.
OWN_RANK = "own rank"

Indexes = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Family:
    """Functions of one index, as a table by its bin. With no table, the index itself."""

    index: str | tuple[str, str]  # a name, or two for their product
    groups: tuple[str, ...]  # each function's kind, within which coefficients share a prior
    table: Floats | None = None  # (BINS, functions)
    most: float = 1.0  # the index at the last bin; 0 if the index is its own bin
    per_unit: bool = False  # whether the index is first divided by the cluster's size
    size_power: int = 0  # the functions are multiplied by the cluster's relative size to this

    def values(self, indexes: Indexes) -> Floats:
        if isinstance(self.index, str):
            return indexes[self.index]
        return indexes[self.index[0]] * indexes[self.index[1]]

    def bins(self, indexes: Indexes, size: Any) -> Ints:
        values = self.values(indexes)
        if not self.most:
            return values.astype(np.intp)
        scaled = values * ((BINS - 1) ** 2 / self.most / (size if self.per_unit else 1))
        np.sqrt(scaled, out=scaled)
        if self.index == "count":  # only a wholly treated cluster is in the last bin
            scaled = np.minimum(scaled, BINS - 2) + (values == size) * self.per_unit
        scaled += 1 - 1e-9  # so that the cast rounds up
        return np.minimum(scaled, BINS - 1, out=scaled).astype(np.intp)


def _values(most: float) -> Floats:
    """The index at the middle of each bin. Bins are finest near 0, where the bends are."""
    return most * (np.maximum(np.arange(BINS) - 0.5, 0) / (BINS - 1)) ** 2


def _family(index: str, kinds: Mapping[str, Any], **how: Any) -> Family:
    name = index + " per unit" * how.get("per_unit", 0) + " by size" * how.get("size_power", 0)
    groups = [f"{name}: {kind}" for kind, columns in kinds.items() for _ in columns]
    table = np.array([column for columns in kinds.values() for column in columns], np.float32)
    return Family(index, tuple(groups), table.T.astype(float), **how)


def _soft_steps(values: Floats, last: float, count: int) -> list[Floats]:
    return soft_steps(values, np.linspace(0, last, count + 1))


def families_for(sizes: Mapping[int, int], lot_steps: int) -> Iterator[Family]:
    largest, ragged = max(sizes), len(sizes) > 1
    rising = np.array(sorted(sizes))
    units = np.cumsum([size * sizes[size] for size in rising])
    usual = int(rising[np.searchsorted(units, 0.95 * units[-1])])
    for index in SUMS:
        for power in (0, 1, -1) if ragged and index in ("count", "high") else (0,):
            yield Family(index, (FREE,), size_power=power)
    if largest == 1:
        return
    most = largest * (largest >= BINS)
    k = _values(most) if most else np.arange(BINS)
    edges = {"first edge": [k > 0], "last edge": [k >= largest] * (not ragged and not most)}
    steps = [k > step - 0.5 for step in range(2, min(largest + ragged, 13))]
    for power in (0, 1)[: 1 + ragged]:
        kinds = edges | {"bends": bends(k, 0.7, usual / 2), "steps": steps}
        yield _family("count", kinds, most=most, size_power=power)
        if ragged or largest > 12:
            share = _values(1)
            kinds = {
                "last edge": [np.arange(BINS) == BINS - 1],
                "bends": bends(share, 0.1, 0.8),
                "steps": _soft_steps(share, 1, 12) + [share > x for x in (0.49, 0.51)],
            }
            yield _family("count", kinds, per_unit=True, size_power=power)
    for index, mean in (SUMS | {"middle": 1 / 2}).items():
        if index in ("count", "top"):
            continue
        values, reach = _values(largest), usual * mean
        kinds = {"side bends" if index == "low" else "bends": bends(values, 0.35, reach / 2)}
        if index in ("high", "low"):
            kinds["steps"] = _soft_steps(values, reach + math.sqrt(reach) / 2, min(usual + 1, 8))
        yield _family(index, kinds, most=largest * GRAIN)
    if ragged:
        kinds = {"bends": bends(_values(1), 0.04, 0.3)}
        yield _family("high", kinds, most=GRAIN, per_unit=True, size_power=1)
    u = np.arange(BINS) / (BINS - 1)
    yield _family("best", {"side bends": [u, u**3, u**9]}, most=0)
    yield _family("best left", {"side bends": [u, u**3, u**9]}, most=0)
    yield _family("lead", {"extremes": bends(u, 0.05, 0.18)}, most=0)
    for pair in _PRODUCTS:  # over the size, so that they grow with it no faster than a sum
        yield Family(pair, ("sums: products",), size_power=-1)
    for pair in _WITH_WORST:
        yield Family(pair, ("worst: extremes",))
    ramps = [np.clip((u - start) / (end - start), 0, 1) for start, end in _RAMPS]
    yield _family(OWN_RANK, {"differences": ramps}, most=0)
    for pair in _COMPANY:
        yield Family(pair, ("company: products",))
    for step in range(len(knots(sizes, SIZE_KNOTS)) - 1 if len(sizes) > 3 else 0):
        yield Family(("count", f"size {step}"), ("sizes: products",), size_power=-1)
    for name in lot_names(lot_steps):
        yield Family(name, ("lots: differences",))


def lot_names(steps: int) -> list[str]:
    return [f"lot {step}" for step in range(steps)] + ["lot high"] * bool(steps)
