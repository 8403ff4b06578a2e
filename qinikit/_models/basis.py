"""What the regression sees of a cluster under some assignment.

With u a unit's rank by score, from 0 to 1, an assignment is summed up by a few *indexes*: the
number treated, sums of powers of u over the treated, and the best u among the treated and among
the rest. Each index enters through several curves: ones that level off, early or late, and steps.
Nothing here depends on the outcome.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import running
from qinikit._engine.ranking import Ranking
from qinikit._inputs.experiment import Experiment
from qinikit._types import Floats, Ints, Numbers

#: Ranks are read to this many levels, and an index to this many bins.
LEVELS = BINS = 128
#: Powers of u are held as whole numbers of these, so that their sums are exact in any order.
_GRAIN = 1024
#: The sums' means over u, for a unit.
_SUMS = {"count": 1, "high": 1 / 3, "highest": 1 / 7, "low": 1 / 3}
FREE = "free"

Indexes = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Family:
    """Functions of one index, as a table by its bin. With no table, the index itself."""

    index: str
    groups: tuple[str, ...]  # each function's kind, within which coefficients share a prior
    table: Floats | None = None  # (BINS, functions)
    most: float = 1.0  # the index at the last bin; 0 if the index is its own bin
    per_unit: bool = False  # whether the index is first divided by the cluster's size
    size_power: int = 0  # the functions are multiplied by the cluster's relative size to this

    def bins(self, indexes: Indexes, size: Any) -> Ints:
        values = indexes[self.index]
        if not self.most:
            return values.astype(np.intp)
        scaled = np.sqrt(values * ((BINS - 1) ** 2 / self.most / (size if self.per_unit else 1)))
        if self.index == "count":  # only a wholly treated cluster is in the last bin
            scaled = np.minimum(scaled, BINS - 2) + (values == size) * self.per_unit
        return np.minimum(np.ceil(scaled - 1e-9), BINS - 1).astype(np.intp)


def _values(most: float) -> Floats:
    """The index at the middle of each bin. Bins are finest near 0, where the bends are."""
    return most * (np.maximum(np.arange(BINS) - 0.5, 0) / (BINS - 1)) ** 2


def _family(index: str, kinds: Mapping[str, Any], **how: Any) -> Family:
    name = index + " per unit" * how.get("per_unit", 0) + " by size" * how.get("size_power", 0)
    groups = [f"{name}: {kind}" for kind, columns in kinds.items() for _ in columns]
    table = np.array([column for columns in kinds.values() for column in columns], np.float32)
    return Family(index, tuple(groups), table.T.astype(float), **how)


def _bends(values: Numbers, first: float, last: float) -> list[Any]:
    scales = np.geomspace(first, max(last, 2 * first), 2 + max(0, int(math.log2(last / first))))
    return [-np.expm1(-values / scale) for scale in scales]


def _soft_steps(values: Floats, last: float, count: int) -> list[Floats]:
    return [np.clip(values * count / last - step, 0, 1) for step in range(count)]


def _families(sizes: Mapping[int, int]) -> Iterator[Family]:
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
        kinds = edges | {"bends": _bends(k, 0.7, usual / 2), "steps": steps}
        yield _family("count", kinds, most=most, size_power=power)
        if ragged or largest > 12:
            share = _values(1)
            kinds = {
                "last edge": [np.arange(BINS) == BINS - 1],
                "bends": _bends(share, 0.1, 0.8),
                "steps": _soft_steps(share, 1, 12) + [share > x for x in (0.49, 0.51)],
            }
            yield _family("count", kinds, per_unit=True, size_power=power)
    for index in ("high", "highest", "low"):
        values, reach = _values(largest), usual * _SUMS[index]
        kinds = {"bends": _bends(values, 0.35, reach / 2)}
        if index != "highest":
            kinds["steps"] = _soft_steps(values, reach + math.sqrt(reach) / 2, min(usual + 1, 8))
        yield _family(index, kinds, most=largest * _GRAIN)
    if ragged:
        kinds = {"bends": _bends(_values(1), 0.04, 0.3)}
        yield _family("high", kinds, most=_GRAIN, per_unit=True, size_power=1)
    u = np.arange(BINS) / (BINS - 1)
    yield _family("best", {"bends": [u, u**3, u**9]}, most=0)
    yield _family("best left", {"bends": [u, u**3, u**9]}, most=0)


@dataclass(frozen=True, eq=False)
class Basis:
    levels: Ranking  # cuts the scores into LEVELS
    sizes: Mapping[int, int]  # the number of clusters of each size
    centres: Floats  # of the covariates
    scales: Floats

    @cached_property
    def families(self) -> list[Family]:
        return list(_families(self.sizes))

    @cached_property
    def mean_size(self) -> float:
        return sum(size * n for size, n in self.sizes.items()) / sum(self.sizes.values())

    @cached_property
    def powers(self) -> dict[str, Floats]:
        """What a unit of each level adds to each index."""
        reached = self.levels.reached / self.levels.reached[-1]
        u = np.append(0, 1 - (reached[1:] + reached[:-1]) / 2)
        sums = {"high": u**2, "highest": u**6, "low": (1 - u) ** 2}
        whole = {name: np.round(_GRAIN * values) for name, values in sums.items()}
        return whole | {"best": np.ceil(u * (BINS - 1))}

    @cached_property
    def groups(self) -> list[str]:
        """The kind of each feature. Those that the treatments move come first."""
        moved = [group for family in self.families for group in family.groups]
        ragged = len(self.sizes) > 1
        still = [FREE] * (6 + 3 * ragged + len(self.centres) * (1 + ragged))
        return moved + still + ["size: bends"] * len(self._size_bends(np.ones(1)))

    def _size_bends(self, sizes: Floats) -> list[Floats]:
        return _bends(sizes, min(self.sizes), max(self.sizes)) if len(self.sizes) > 2 else []

    def multiplier(self, family: Family, size: Any) -> Any:
        """What turns a family's table, or its bare index, into features of about 1."""
        relative = (size / self.mean_size) ** float(family.size_power)
        if family.table is not None:
            return relative
        grain = 1 if family.index == "count" else _GRAIN
        return relative / (grain * _SUMS[family.index] * self.mean_size)

    def along(self, level: Numbers) -> Indexes:
        """Each (M + 1, n): the indexes with the first m units of a block treated."""
        size, n = level.shape
        found = {name: running(self.powers[name][level]) for name in ("high", "highest", "low")}
        best = self.powers["best"][level]
        return found | {
            "count": np.broadcast_to(np.arange(size + 1.0)[:, None], (size + 1, 1)),
            "best": running(best, step=np.maximum),
            "best left": running(best[::-1], step=np.maximum)[::-1],
        }

    def observed(self, experiment: Experiment, level: Numbers, order: Ints) -> Floats:
        """(N, features) in the experiment, for the clusters in the given order."""
        n = experiment.n_clusters
        side = 2 * experiment.cluster + experiment.treated
        indexes = {"count": experiment.counts[order].astype(float)}
        still: list[Numbers] = [np.ones(n)]
        sizes = experiment.sizes[order].astype(float)
        for name in ("high", "highest", "low"):
            sums = np.bincount(side, self.powers[name][level], 2 * n).reshape(n, 2)[order]
            indexes[name] = sums[:, 1]
            still.append((sums[:, 0] + sums[:, 1]) / (_GRAIN * _SUMS[name] * self.mean_size))
        best = np.zeros(2 * n)
        np.maximum.at(best, side, self.powers["best"][level])
        indexes["best left"], indexes["best"] = best[0::2][order], best[1::2][order]
        top = np.maximum(indexes["best"], indexes["best left"]) / BINS
        still += [top, top**4]
        relative, ragged = sizes / self.mean_size, len(self.sizes) > 1
        still += [relative, relative**2, still[1] / relative] * ragged
        for values, centre, scale in zip(
            experiment.covariates.values(), self.centres, self.scales, strict=True
        ):
            mean = experiment.totals(np.nan_to_num(values - centre))[order] / sizes / scale
            still += [mean, mean * relative][: 1 + ragged]
        still += self._size_bends(sizes)

        features, at = np.empty((len(self.groups), n), np.float32), 0
        for family in self.families:
            rows = features[at : (at := at + len(family.groups))]
            if family.table is None:
                rows[:] = indexes[family.index]
            else:
                table = family.table.T.astype(np.float32)
                np.take(table, family.bins(indexes, sizes), axis=1, out=rows, mode="clip")
            if family.table is None or family.size_power:
                rows *= self.multiplier(family, sizes)
        features[at:] = still
        return features.T
