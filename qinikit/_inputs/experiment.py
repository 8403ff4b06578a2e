"""The checked experiment: all that estimators and inference see of the user's data."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import Caution
from qinikit._inputs.clusters import label_ranks
from qinikit._inputs.formula import without_minus
from qinikit._inputs.roles import Roles
from qinikit._partitions import per_partition
from qinikit._support import Option

#: Marks a field that does not hold one value for each unit. `Experiment.take` slices all others.
SHARED = {"shared": True}

#: One score for each unit, or each arm's predicted effect by the arm's code.
Score = Numbers | dict[int, Floats]


@dataclass(frozen=True)
class LeftOut:
    """Clusters with no eligible unit. No policy moves them, but figures are per all clusters."""

    clusters: float = 0.0
    units: float = 0.0
    outcome: float = 0.0
    variance: float = 0.0  # of that sum of their outcomes


@dataclass(frozen=True)
class Names:
    """Where the arrays came from, for summaries and messages."""

    outcome: str
    treatment: str
    scores: tuple[str, ...]
    cluster: str | None = None
    cost: str | None = None
    expected_cost: str | None = None
    propensity: str | None = None  # a column's name
    saturation: str | None = None
    strata: str | None = None
    weights: str | None = None
    unit: str | None = None
    eligible: str | None = None
    left_out: LeftOut = LeftOut()
    arms: tuple[Any, ...] = (0, 1)  # the labels by code, from the control's
    cluster_outcome: bool = False
    covariates: bool = False
    notes: tuple[tuple[str, str], ...] = ()  # what reading did, as lines of the summary
    dropped: tuple[int, int, int] = (0, 0, 0)  # blank rows; rows and clusters with missing values
    cautions: tuple[Caution, ...] = ()
    ranked_by: str = "score"  # or "policy"
    options: frozenset[Option] = frozenset()  # those of the call, and those that the rows show
    roles: Roles | None = None  # to find the same columns in new rows

    @property
    def lower_is_better(self) -> bool:
        """Whether the outcome is the negative of a column, as in `-cancelled`."""
        return without_minus(self.outcome) is not None

    @property
    def naive_call(self) -> str:
        """How to ask for the naive estimator. Uncentred, a small error in a chance can swamp it."""
        call = 'estimator="naive"' if self.covariates else 'estimator="naive", model="mean"'
        return f"{call} on each unit's own outcome" if self.cluster_outcome else call


@dataclass(frozen=True, eq=False)
class Category:
    """A categorical covariate as it came, and the names of the covariates that code it."""

    codes: Ints  # (n,)
    levels: Numbers = field(metadata=SHARED)
    dummies: tuple[str, ...] = field(metadata=SHARED)


@dataclass(frozen=True, eq=False)
class Experiment:
    """n units in N clusters. No array shares memory with the user's frame."""

    cluster: Ints  # (n,) codes 0 … N − 1
    sizes: Ints = field(metadata=SHARED)  # (N,)
    treated: Bools  # (n,) in any arm but the control
    outcome: Floats  # (n,)
    scores: tuple[Score, ...]
    names: Names = field(metadata=SHARED)
    arm: Ints | None = None  # (n,) codes, where there are several arms; 0 is the control
    cost: Floats | None = None  # (n,)
    #: As given: a number, (n,), or one of those for each arm's code or each stratum's label.
    propensity: Any = None
    expected_costs: dict[int, Floats] = field(default_factory=dict)  # each (n,), by arm
    saturation: Floats | None = None  # (n,)
    strata: Category | None = None
    weights: Floats | None = None  # (n,)
    unit: Ints | None = None  # (n,) codes, where one unit can be in several clusters
    # Where rows were folded into others, each (n,):
    spilled: Floats | None = None  # the part of `outcome` that is of ineligible units
    stands_for: Floats | None = None  # how many of the frame's rows have their outcome here
    shown: Floats | None = None  # how many rows this unit has in its cluster
    covariates: dict[str, Floats] = field(default_factory=dict)  # each (n,)
    categories: dict[str, Category] = field(default_factory=dict)
    #: Under a trial of thresholds that lost rows: the scores of all the units that were assigned.
    assigned_scores: tuple[Numbers, ...] = field(default=(), metadata=SHARED)
    #: (N,), unless the codes follow the labels' order
    labels: Numbers | None = field(default=None, metadata=SHARED)
    #: (N,) codes, where the clusters were drawn in pairs or small blocks: see `_core/strata.py`.
    small_strata: Ints | None = field(default=None, metadata=SHARED)

    @cached_property
    def counts(self) -> Ints:
        """How many of each cluster's units were treated."""
        return self.totals(self.treated).astype(np.intp)

    @cached_property
    def effective_weights(self) -> Floats | None:
        """Each cluster's sampling weight, scaled so that they add up to Kish's effective number."""
        if self.weights is None or not np.ptp(self.weights):
            return None
        weights = self.per_cluster(self.weights) / self.weights.max()
        return weights * weights.sum() / (weights @ weights)

    @cached_property
    def total_weight(self) -> float:
        """The weight of all clusters, even those left out; with no weights, their number."""
        own = self.n_clusters if self.weights is None else self.per_cluster(self.weights).sum()
        return float(own + self.names.left_out.clusters)

    @cached_property
    def unit_weights(self) -> Floats | None:
        """(n,): weights that make a plain mean over clusters a weighted one; None if all are 1."""
        equal = self.weights is None or not np.ptp(self.weights)
        if equal and not self.names.left_out.clusters:
            return None
        weights = np.ones(self.n_units) if self.weights is None else self.weights
        return weights / (self.total_weight / self.n_clusters)

    def weighted(self, values: Floats) -> Floats:
        return values if self.unit_weights is None else values * self.unit_weights

    @property
    def mass(self) -> Floats | None:
        """How far each unit goes along the curve's axis; None if each goes as far."""
        return self.unit_weights if self.shown is None else self.weighted(self.shown)

    @cached_property
    def shared_units(self) -> Any:
        """(N, U), sparse: which clusters show each unit that is in more than one."""
        from scipy.sparse import csr_matrix

        assert self.unit is not None
        repeats = np.bincount(self.unit) > 1
        rows = np.flatnonzero(repeats[self.unit])
        places = self.cluster[rows], (np.cumsum(repeats) - 1)[self.unit[rows]]
        return csr_matrix((np.ones(len(rows)), places), (self.n_clusters, repeats.sum()))

    @property
    def drawn_arm(self) -> Bools | Ints:
        """(n,): each unit's arm, whether there are two or more."""
        return self.treated if self.arm is None else self.arm

    @property
    def n_units(self) -> int:
        return len(self.cluster)

    @property
    def n_clusters(self) -> int:
        return len(self.sizes)

    @cached_property
    def row_counts(self) -> Numbers:
        """How many of the frame's rows each cluster has."""
        return self.sizes if self.stands_for is None else self.totals(self.stands_for)

    def totals(self, values: Numbers | float) -> Floats:
        """Each cluster's sum, (N,). A single number stands for every unit."""
        if np.ndim(values) == 0:
            return self.sizes * values
        return np.bincount(self.cluster, values).astype(np.float64, copy=False)

    def per_cluster(self, values: Numbers) -> Numbers:
        """Each cluster's value of something that its units have in common, (N,)."""
        found = np.empty(self.n_clusters, values.dtype)
        found[self.cluster] = values
        return found

    def take(self, clusters: Ints) -> tuple["Experiment", Ints]:
        """The experiment of some clusters, in which a repeat is a new cluster; and their rows."""
        sizes = self.sizes[clusters]
        ordered = self.sizes[self.cluster_order]
        starts = np.empty_like(ordered)
        starts[self.cluster_order] = np.cumsum(ordered) - ordered
        cluster = np.repeat(np.arange(len(clusters)), sizes)
        shift = starts[clusters] - (np.cumsum(sizes) - sizes)
        rows = self.unit_order[np.arange(len(cluster)) + shift[cluster]]
        taken = take_rows(self, rows)
        return replace(taken, cluster=cluster, sizes=sizes, labels=None, small_strata=None), rows

    def _contents(self) -> list[Numbers]:
        columns = [self.treated, self.outcome, self.cost, self.propensity, self.covariates]
        columns += [self.scores, self.arm, self.expected_costs, self.saturation, self.weights]
        if self.strata is not None:
            columns.append(label_ranks(self.strata.levels)[self.strata.codes])
        return arrays_in(columns)

    # Folds, resamples and tie-breaks hand out random numbers in these two orders, so that
    # shuffling the frame's rows changes nothing.

    @cached_property
    def cluster_order(self) -> Ints:
        """The clusters by label; by content, if each row is a cluster and has no label."""
        if self.names.cluster is None:
            return self.cluster[np.lexsort(self._contents())]
        if self.labels is None:
            return np.arange(self.n_clusters)
        return np.argsort(label_ranks(self.labels))

    @cached_property
    def unit_order(self) -> Ints:
        """The units by cluster, then by content."""
        return self.order_of(slice(None))

    def order_of(self, rows: Ints | slice) -> Ints:
        """The same order, among some of the units."""
        cluster = np.argsort(self.cluster_order)[self.cluster[rows]]
        return np.lexsort([*(column[rows] for column in self._contents()), cluster])


@per_partition
def observed(experiment: Experiment, role: str, by_unit: bool) -> Floats:
    """The outcome or the cost. To weight a unit by its own coin takes only its own outcome."""
    if role == "outcome" and by_unit and experiment.spilled is not None:
        return experiment.outcome - experiment.spilled
    return getattr(experiment, role)


def arrays_in(thing: Any) -> list[Numbers]:
    if isinstance(thing, list | tuple | dict):
        parts = thing.values() if isinstance(thing, dict) else thing
        return [array for part in parts for array in arrays_in(part)]
    return [thing] if isinstance(thing, np.ndarray) else []


def take_rows(thing: Any, rows: Ints) -> Any:
    if isinstance(thing, np.ndarray):
        return thing[rows]
    if isinstance(thing, tuple):
        return tuple(take_rows(part, rows) for part in thing)
    if isinstance(thing, dict):
        return {key: take_rows(part, rows) for key, part in thing.items()}
    if is_dataclass(thing) and not isinstance(thing, type):
        own = [f.name for f in fields(thing) if not f.metadata.get("shared")]
        return replace(thing, **{name: take_rows(getattr(thing, name), rows) for name in own})
    return thing
