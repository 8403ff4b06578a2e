"""The features of real clusters: as they were treated, and at each step down a ranking."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import running
from qinikit._engine.ranking import Ranking
from qinikit._inputs.experiment import Experiment
from qinikit._models.batches import Batch, Units, batches
from qinikit._models.controls import PLACES, Profile, controls
from qinikit._models.curves import knots, soft_steps
from qinikit._models.families import (
    BINS,
    GRAIN,
    OWN_RANK,
    POWERS,
    SIZE_KNOTS,
    SUMS,
    Family,
    Indexes,
    families_for,
    lot_names,
)
from qinikit._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Basis:
    levels: Ranking  # cuts the scores into LEVELS
    sizes: Mapping[int, int]  # the number of clusters of each size
    lot_steps: Floats  # (steps, lots)
    centres: Floats  # of the covariates
    scales: Floats

    @cached_property
    def families(self) -> list[Family]:
        return list(families_for(self.sizes, len(self.lot_steps)))

    @cached_property
    def mean_size(self) -> float:
        return sum(size * n for size, n in self.sizes.items()) / sum(self.sizes.values())

    @cached_property
    def _size_knots(self) -> Ints:
        return knots(self.sizes, SIZE_KNOTS)

    @cached_property
    def _u(self) -> Floats:
        reached = self.levels.reached / self.levels.reached[-1]
        return np.append(0, 1 - (reached[1:] + reached[:-1]) / 2)

    @cached_property
    def powers(self) -> dict[str, Floats]:
        """What a unit of each level adds to each index."""
        u = self._u
        sums = {"high": u**2, "highest": u**6, "top": u**24, "low": (1 - u) ** 2}
        whole = {name: np.round(GRAIN * values) for name, values in sums.items()}
        return whole | {"best": np.ceil(u * (BINS - 1)), "worst": (1 - u) ** 3}

    @cached_property
    def groups(self) -> list[str]:
        """The kind of each feature. Those that the treatments move come first."""
        one: Floats = np.ones(1)
        ends, lots = np.ones((PLACES, 1)), np.ones((len(self.lot_steps), 1))
        covariates = [one] * len(self.centres)
        any_cluster = Profile(one, one, dict.fromkeys(POWERS, one), ends, ends, lots, covariates)
        moved = [group for family in self.families for group in family.groups]
        return moved + [kind for kind, _ in controls(any_cluster, self.sizes)]

    def multiplier(self, family: Family, size: Any) -> Any:
        """What turns a family's table, or its bare index, into features of about 1."""
        relative = (size / self.mean_size) ** float(family.size_power)
        if family.table is not None:
            return relative / self.mean_size if family.index == OWN_RANK else relative
        names = [family.index] if isinstance(family.index, str) else family.index
        return relative / math.prod(self._usual(name) for name in names if name in SUMS)

    def _usual(self, name: str) -> float:
        """A sum over all the units of a usual cluster."""
        return (1 if name == "count" else GRAIN) * SUMS[name] * self.mean_size

    def _addends(self, units: Units) -> Iterator[tuple[str, Floats]]:
        """What each unit adds, if it is treated, to each index that is a sum."""
        yield from ((name, self.powers[name][units.level]) for name in POWERS)
        if units.lot is not None:
            steps = self.lot_steps / self.mean_size
            *names, last = lot_names(len(steps))
            yield from ((name, step[units.lot]) for name, step in zip(names, steps, strict=True))
            yield last, steps.mean(axis=0)[units.lot] * (3 * self._u**2)[units.level]

    def _derived(self, indexes: Indexes, totals: Indexes, size: Any) -> Indexes:
        """Indexes that follow from these, and from the `totals` over all of a cluster."""
        steps = soft_steps(size, self._size_knots)
        return {
            "middle": (indexes["high"] - indexes["low"] + GRAIN * indexes["count"]) / 2,  # Σu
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
            OWN_RANK: best,
            "best": running(best, step=np.maximum),
            "best left": running(best[::-1], step=np.maximum)[::-1],
            "worst": running(self.powers["worst"][units.level], step=np.maximum),
        }
        totals = {name: values[-1] for name, values in found.items()}
        return {**found, **self._derived(found, totals, size)}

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
        indexes, totals = {"count": batch.counts.astype(float)}, {}
        for name, values in self._addends(batch.units):
            left, indexes[name] = batch.sums(values)
            totals[name] = left + indexes[name]
        ranks = self.powers["best"][level]
        indexes["best left"], indexes["best"] = batch.maxima(ranks)
        indexes["worst"] = batch.maxima(self.powers["worst"][level])[1]
        totals["best"] = np.maximum(indexes["best"], indexes["best left"])
        indexes.update(self._derived(indexes, totals, sizes))

        at = 0
        for family in self.families:
            rows = features[at : (at := at + len(family.groups))]
            if family.table is None:
                rows[:] = family.values(indexes)
            elif family.index == OWN_RANK:
                rows[:] = batch.treated_sums(ranks.astype(np.intp), family.table) / self.mean_size
            else:
                rows[:] = family.table.T.astype(np.float32).take(family.bins(indexes, sizes), 1)
            if family.table is None or family.size_power:
                rows *= self.multiplier(family, sizes)

        relative, u = sizes / self.mean_size, self._u.astype(np.float32)[level]
        lots = [totals[name] / relative for name in lot_names(len(self.lot_steps))[:-1]]
        means = {name: totals[name] / self._usual(name) / relative for name in POWERS}
        ends = batch.first(u, PLACES), batch.last(1 - u, PLACES)
        profile = Profile(sizes, relative, means, *ends, np.array(lots), covariates)
        for row, (_, values) in zip(features[at:], controls(profile, self.sizes), strict=True):
            row[:] = values
