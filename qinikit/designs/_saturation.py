"""Designs that draw how many of a cluster's units to treat, and their weights in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Ints
from qinikit.designs._assignment import Assignment, Group, Propensity, cluster_strata, sparse_matrix
from qinikit.designs._count_distribution import CountDistribution
from qinikit.designs._lottery import Lottery


@dataclass(frozen=True, eq=False)
class CountAssignment(Assignment):
    scatter: float = 0.0  # of fixed counts about their targets, as a share of coins' variance

    @property
    def whole_clusters(self) -> bool:  # type: ignore[override]
        return {share for design in self.designs for share in design.shares or [None]} == {0, 1}

    @cached_property
    def stratum(self) -> Ints | None:
        """(N,): which of the designs each cluster follows."""
        return cluster_strata(self.experiment, self.strata)

    @cached_property
    def _kinds(self) -> tuple[list[CountDistribution], Ints]:
        sizes, n = self.experiment.sizes.astype(np.int64), len(self.designs)
        keys = sizes * n + (0 if self.stratum is None else self.stratum)
        present = np.flatnonzero(np.bincount(keys))
        distributions = [
            self.distribution(self.designs[key % n], key // n, self.scatter)
            for key in present.tolist()
        ]
        return distributions, np.searchsorted(present, keys)

    def each(self, find: Callable[[CountDistribution], float]) -> Floats:
        """A figure of each cluster's distribution, (N,)."""
        distributions, index = self._kinds
        return np.array([find(counts) for counts in distributions], float)[index]

    @cached_property
    def propensity(self) -> Propensity:  # type: ignore[override]
        p = self.each(lambda counts: counts.p)
        return float(p[0]) if np.ptp(p) < 1e-12 else p[self.experiment.cluster]

    def untreated_chance(self) -> Floats:
        return self.each(lambda counts: counts.f[0])

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        def end(at: int) -> tuple[Ints, Floats]:
            def bits(counts: CountDistribution) -> float:
                misses = counts.size * (counts.p if at == 0 else 1 - counts.p)
                return -np.log2(counts.f[at]) if misses <= order and counts.f[at] > 0 else np.nan

            by_cluster = self.each(bits)
            clusters = np.flatnonzero(~np.isnan(by_cluster))
            return clusters, by_cluster[clusters]

        return [end(0), end(-1)]

    def pair_covariance(self) -> Floats:
        return self.each(lambda counts: counts.pair_covariance)

    def likelihood_scores(self) -> Any:
        experiment, n = self.experiment, self.experiment.n_clusters
        assert experiment.saturation is not None
        drawn = experiment.per_cluster(experiment.saturation)
        rows: list[Ints] = []
        columns, values = [], []
        for g, design in enumerate(self.designs):
            members = np.arange(n) if self.stratum is None else np.flatnonzero(self.stratum == g)
            for share, chance in zip(design.shares[1:], design.chances[1:], strict=True):
                columns.append(np.full(len(members), len(rows)))
                rows.append(members)
                values.append((drawn[members] == share) - chance)
        return sparse_matrix(values, rows, columns, (n, len(rows))) if rows else None

    def groups(self, rows: Ints) -> list[Group]:
        if self.stratum is None:
            return [(self.distribution(self.designs[0], len(rows), self.scatter), slice(None), 1.0)]
        of_column = self.stratum[self.experiment.cluster[rows[0]]]
        return [
            (
                self.distribution(self.designs[g], len(rows), self.scatter),
                np.flatnonzero(of_column == g),
                1.0,
            )
            for g in np.unique(of_column).tolist()
        ]

    def unit_chances(self, block: Block) -> Propensity:
        # A size that is always, or never, treated is not identified, and any chance will do.
        return self.by_group(
            block.rows, lambda counts, *_: np.array([counts.p if counts.identified(0)[0] else 0.5])
        )

    def log_chance(self, rows: Ints) -> Floats:
        if not rows.size:
            return np.zeros(0)
        k = self.experiment.treated[rows].sum(axis=0)
        logs = self.by_group(rows, lambda counts, own, _: counts.log_match[k[own]])
        return np.where(np.isinf(logs), np.inf, logs)

    def weights(self, block: Block, order: float) -> Floats:
        if order >= len(block.rows):
            return super().weights(block, order)
        treated, beta = self.experiment.treated[block.rows], int(order)
        return self.by_group(
            block.rows, lambda counts, own, _: counts.weights(beta, treated[:, own])
        )

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        if order >= len(block.rows):
            return super().random_weights(block, order, lottery)
        k, beta = self.experiment.treated[block.rows].sum(axis=0), int(order)
        return self.by_group(
            block.rows, lambda counts, own, _: counts.random_weights(beta, k[own], lottery)
        )

    def reach(self, rows: Ints) -> Any:
        return self.by_group(rows, lambda counts, *_: np.array([counts.reach]))

    def identified(self, block: Block, order: float) -> Bools:
        return self.by_group(block.rows, lambda counts, *_: counts.identified(order)[:, None])

    def identified_at_random(self, block: Block, order: float) -> bool:
        return all(counts.identified_at_random(order) for counts, _, _ in self.groups(block.rows))
