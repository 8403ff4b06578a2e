"""What the regression sees of a cluster under some assignment.

With u a unit's rank by score, from 0 to 1, an assignment is summed up by a few *indexes*: the
number treated, sums of powers of u over the treated, the best and the worst u among the treated,
and the best among the rest. An index enters through curves that level off, early or late, through
steps, and through its products with others. Nothing here depends on the outcome.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from qinikit._arrays import running
from qinikit._engine.ranking import Ranking
from qinikit._inputs.experiment import Experiment
from qinikit._models.batches import Batch, Units, batches
from qinikit._models.controls import FREE, PLACES, Profile, controls
from qinikit._models.curves import bends, knots, soft_steps
from qinikit._types import Floats, Ints

#: Ranks are read to this many levels, and an index to this many bins.
LEVELS = BINS = 128
#: Powers of u are held as whole numbers of these, so that their sums are exact in any order.
_GRAIN = 1024
#: The sums' means over u, for a unit.
_SUMS = {"count": 1, "high": 1 / 3, "highest": 1 / 7, "top": 1 / 25, "low": 1 / 3}
_POWERS = tuple(_SUMS)[1:]
#: So that what one kind of unit gains can depend on which others are treated.
_PRODUCTS = tuple(combinations_with_replacement(("count", "high", "low"), 2))
_WITH_WORST = (("worst", "count"), ("worst", "high"))
#: So that what a unit gains can depend on the company that it keeps, treated or not.
_COMPANY = tuple(product(("count", "high"), ("all high", "all low", "all best")))
_SIZE_KNOTS = 7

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


def _families(sizes: Mapping[int, int], lot_steps: int) -> Iterator[Family]:
    largest, ragged = max(sizes), len(sizes) > 1
    rising = np.array(sorted(sizes))
    units = np.cumsum([size * sizes[size] for size in rising])
    usual = int(rising[np.searchsorted(units, 0.95 * units[-1])])
    for index in _SUMS:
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
    for index, mean in (_SUMS | {"middle": 1 / 2}).items():
        if index in ("count", "top"):
            continue
        values, reach = _values(largest), usual * mean
        kinds = {"side bends" if index == "low" else "bends": bends(values, 0.35, reach / 2)}
        if index in ("high", "low"):
            kinds["steps"] = _soft_steps(values, reach + math.sqrt(reach) / 2, min(usual + 1, 8))
        yield _family(index, kinds, most=largest * _GRAIN)
    if ragged:
        kinds = {"bends": bends(_values(1), 0.04, 0.3)}
        yield _family("high", kinds, most=_GRAIN, per_unit=True, size_power=1)
    u = np.arange(BINS) / (BINS - 1)
    yield _family("best", {"side bends": [u, u**3, u**9]}, most=0)
    yield _family("best left", {"side bends": [u, u**3, u**9]}, most=0)
    yield _family("lead", {"extremes": bends(u, 0.05, 0.18)}, most=0)
    for pair in _PRODUCTS:  # over the size, so that they grow with it no faster than a sum
        yield Family(pair, ("sums: products",), size_power=-1)
    for pair in _WITH_WORST:
        yield Family(pair, ("worst: extremes",))
    for pair in _COMPANY:
        yield Family(pair, ("company: products",))
    for step in range(len(knots(sizes, _SIZE_KNOTS)) - 1 if len(sizes) > 3 else 0):
        yield Family(("count", f"size {step}"), ("sizes: products",), size_power=-1)
    for name in _lot_names(lot_steps):
        yield Family(name, ("lots: differences",))


def _lot_names(steps: int) -> list[str]:
    return [f"lot {step}" for step in range(steps)] + ["lot high"] * bool(steps)


@dataclass(frozen=True, eq=False)
class Basis:
    levels: Ranking  # cuts the scores into LEVELS
    sizes: Mapping[int, int]  # the number of clusters of each size
    lot_steps: Floats  # (steps, lots)
    centres: Floats  # of the covariates
    scales: Floats

    @cached_property
    def families(self) -> list[Family]:
        return list(_families(self.sizes, len(self.lot_steps)))

    @cached_property
    def mean_size(self) -> float:
        return sum(size * n for size, n in self.sizes.items()) / sum(self.sizes.values())

    @cached_property
    def _u(self) -> Floats:
        reached = self.levels.reached / self.levels.reached[-1]
        return np.append(0, 1 - (reached[1:] + reached[:-1]) / 2)

    @cached_property
    def powers(self) -> dict[str, Floats]:
        """What a unit of each level adds to each index."""
        u = self._u
        sums = {"high": u**2, "highest": u**6, "top": u**24, "low": (1 - u) ** 2}
        whole = {name: np.round(_GRAIN * values) for name, values in sums.items()}
        return whole | {"best": np.ceil(u * (BINS - 1)), "worst": (1 - u) ** 3}

    @cached_property
    def groups(self) -> list[str]:
        """The kind of each feature. Those that the treatments move come first."""
        one = np.ones((PLACES, 1))
        lots, covariates = np.ones((len(self.lot_steps), 1)), [one[0]] * len(self.centres)
        any_cluster = Profile(one[0], dict.fromkeys(_POWERS, one[0]), one, one, lots, covariates)
        moved = [group for family in self.families for group in family.groups]
        return moved + [kind for kind, _ in controls(any_cluster, self.sizes)]

    def multiplier(self, family: Family, size: Any) -> Any:
        """What turns a family's table, or its bare index, into features of about 1."""
        relative = (size / self.mean_size) ** float(family.size_power)
        if family.table is not None:
            return relative
        names = [family.index] if isinstance(family.index, str) else family.index
        return relative / math.prod(self._usual(name) for name in names if name in _SUMS)

    def _usual(self, name: str) -> float:
        """A sum over all the units of a usual cluster."""
        return (1 if name == "count" else _GRAIN) * _SUMS[name] * self.mean_size

    def _addends(self, units: Units) -> Iterator[tuple[str, Floats]]:
        """What each unit adds, if it is treated, to each index that is a sum."""
        yield from ((name, self.powers[name][units.level]) for name in _POWERS)
        if units.lot is not None:
            steps = self.lot_steps / self.mean_size
            *names, last = _lot_names(len(steps))
            yield from ((name, step[units.lot]) for name, step in zip(names, steps, strict=True))
            yield last, steps.mean(axis=0)[units.lot] * (3 * self._u**2)[units.level]

    def _derived(self, indexes: Indexes, totals: Indexes, size: Any) -> Indexes:
        """Adds indexes that follow from these, and from the `totals` over all of a cluster."""
        steps = soft_steps(size, knots(self.sizes, _SIZE_KNOTS))
        return {
            **indexes,
            "middle": (indexes["high"] - indexes["low"] + _GRAIN * indexes["count"]) / 2,  # Σu
            "lead": np.maximum(indexes["best"] - indexes["best left"], 0),
            "all high": totals["high"] * (self.mean_size / self._usual("high") / size),
            "all low": totals["low"] * (self.mean_size / self._usual("low") / size),
            "all best": (totals["best"] / BINS) ** 3,
            **{f"size {step}": values for step, values in enumerate(steps)},
        }

    def along(self, units: Units) -> Indexes:
        """Each (M + 1, n): the indexes with the first m units of a block treated."""
        size, n = units.level.shape
        found = {name: running(values) for name, values in self._addends(units)}
        best = self.powers["best"][units.level]
        found |= {
            "count": np.broadcast_to(np.arange(size + 1.0)[:, None], (size + 1, 1)),
            "best": running(best, step=np.maximum),
            "best left": running(best[::-1], step=np.maximum)[::-1],
            "worst": running(self.powers["worst"][units.level], step=np.maximum),
        }
        return self._derived(found, {name: values[-1] for name, values in found.items()}, size)

    def observed(self, experiment: Experiment, units: Units, order: Ints) -> Floats:
        """(N, features) in the experiment, for the clusters in the given order."""
        sizes = experiment.sizes[order]
        covariates = [
            experiment.totals(np.nan_to_num(values - centre))[order] / sizes / scale
            for values, centre, scale in zip(
                experiment.covariates.values(), self.centres, self.scales, strict=True
            )
        ]
        features = np.empty((len(self.groups), len(order)), np.float32)
        for batch in batches(experiment, units, order):
            own = [means[batch.place] for means in covariates]
            self._fill(features[:, batch.place], batch, own)
        return features.T

    def _fill(self, features: Floats, batch: Batch, covariates: list[Floats]) -> None:
        sizes, level = batch.sizes.astype(float), batch.units.level
        indexes, totals = {"count": batch.sums(None)[1]}, {}
        for name, values in self._addends(batch.units):
            left, indexes[name] = batch.sums(values)
            totals[name] = left + indexes[name]
        indexes["best left"], indexes["best"] = batch.maxima(self.powers["best"][level])
        indexes["worst"] = batch.maxima(self.powers["worst"][level])[1]
        totals["best"] = np.maximum(indexes["best"], indexes["best left"])
        indexes.update(self._derived(indexes, totals, sizes))

        at = 0
        for family in self.families:
            rows = features[at : (at := at + len(family.groups))]
            if family.table is None:
                rows[:] = family.values(indexes)
            else:
                rows[:] = family.table.T.astype(np.float32).take(family.bins(indexes, sizes), 1)
            if family.table is None or family.size_power:
                rows *= self.multiplier(family, sizes)

        relative, u = sizes / self.mean_size, self._u.astype(np.float32)[level]
        lots = [totals[name] / relative for name in _lot_names(len(self.lot_steps))[:-1]]
        means = {name: totals[name] / self._usual(name) / relative for name in _POWERS}
        ends = batch.first(u, PLACES), batch.last(1 - u, PLACES)
        profile = Profile(sizes, means, *ends, np.array(lots), covariates)
        for row, (_, values) in zip(features[at:], controls(profile, self.sizes), strict=True):
            row[:] = values
