"""The checked experiment: all that estimators and inference see of the user's data."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qinikit._inputs.clusters import label_ranks
from qinikit._types import Bools, Floats, Ints, Numbers


@dataclass(frozen=True)
class Provenance:
    """Where the arrays came from, for summaries and messages."""

    outcome: str
    treatment: str
    scores: tuple[str, ...]
    cluster: str | None = None
    cost: str | None = None
    propensity: str | None = None  # a column's name
    propensity_estimated: bool = False
    blank_rows: int = 0
    dropped_rows: int = 0
    dropped_clusters: int = 0
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Category:
    """A categorical covariate as it came, and the names of the covariates that code it."""

    codes: Ints  # (n,)
    levels: Numbers
    dummies: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Experiment:
    """n units in N clusters. No array shares memory with the user's frame."""

    cluster: Ints  # (n,) codes 0 … N − 1
    treated: Bools  # (n,)
    propensity: float | Floats  # (n,) if it varies
    outcome: Floats  # (n,)
    cost: Floats | None  # (n,)
    scores: tuple[Numbers, ...]  # each (n,)
    source: Provenance
    covariates: dict[str, Floats] = field(default_factory=dict)  # each (n,)
    labels: Numbers | None = None  # (N,), unless the codes follow the labels' order
    categories: dict[str, Category] = field(default_factory=dict)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.cluster)

    @property
    def n_units(self) -> int:
        return len(self.cluster)

    @property
    def n_clusters(self) -> int:
        return len(self.sizes)

    def totals(self, values: Numbers) -> Floats:
        """Each cluster's sum, (N,)."""
        return np.bincount(self.cluster, values).astype(np.float64, copy=False)

    def _contents(self) -> list[Numbers]:
        columns = [self.treated, self.outcome, self.cost, self.propensity]
        columns += [*self.covariates.values(), *self.scores]
        return [column for column in columns if isinstance(column, np.ndarray)]

    # Folds, resamples and tie-breaks hand out random numbers in these two orders, so that
    # shuffling the frame's rows changes nothing.

    @cached_property
    def cluster_order(self) -> Ints:
        """The clusters by label; by content, if each row is a cluster and has no label."""
        if self.source.cluster is None:
            return self.cluster[np.lexsort(self._contents())]
        if self.labels is None:
            return np.arange(self.n_clusters)
        return np.argsort(label_ranks(self.labels))

    @cached_property
    def unit_order(self) -> Ints:
        """The units by cluster, then by content."""
        return np.lexsort([*self._contents(), np.argsort(self.cluster_order)[self.cluster]])
