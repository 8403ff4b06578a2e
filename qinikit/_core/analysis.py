"""An experiment with its design checked: what all the curves of one call start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Floats
from qinikit._core.augmentation import check_model
from qinikit._core.ranking import Axis, axes_of
from qinikit._core.slots import check_slots, slot_axis
from qinikit._core.strata import with_small_strata
from qinikit._core.variance import Sampling, effective_units, nuisance_products
from qinikit._errors import QiniError, is_number, one_of
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import DEFAULT_POINTS, Request
from qinikit._inputs.roles import assign_roles
from qinikit._partitions import summed
from qinikit._support import check
from qinikit.designs._assignment import Assignment
from qinikit.designs._bind import bind_design
from qinikit.designs._verdict import DesignVerdict, judge
from qinikit.estimators._rule import Estimator

#: If this many clusters have one total, fewer than 3% of all clusters have another (rule of three).
_ENOUGH_TO_AGREE = 100
#: What people try as `per=`, and the attribute of a `Decision` that they want.
_RATIOS = dict.fromkeys(["percent", "percentage", "%", "relative"], "relative")
_RATIOS |= {"treated": "per_treated", "cost": "per_cost"}


@dataclass(eq=False)
class CheckedExperiment:
    assignment: Assignment
    verdict: DesignVerdict
    request: Request  # only its options: see `Request.without_columns`

    def __post_init__(self) -> None:
        self.experiment, self.names = self.assignment.experiment, self.assignment.experiment.names
        facts = _describe(self.assignment)
        self.sizes: dict[int, int] = facts["sizes"]  # the number of clusters of each size
        self.n_clusters, self.largest = sum(self.sizes.values()), max(self.sizes)
        self.n_units = sum(size * n for size, n in self.sizes.items())
        #: Of all clusters, and of all rows: their numbers, unless there are sampling weights.
        self.weight, self.unit_weight = facts["weight"], facts["unit weight"]
        self.propensities = min(facts["propensities"]), max(facts["propensities"])
        low, high = min(facts["outcome range"]), max(facts["outcome range"])
        self.has_outcome = bool(low or high)
        #: Whether the column itself is never below 0, so that a percentage of it means something.
        self.never_negative = high <= 0 if self.names.lower_is_better else low >= 0
        #: The outcome that every row has, and the total that every cluster has, as in a forced
        #: choice; None if they differ. A total of 0, or of a few clusters, could agree by chance.
        self.same_outcome = None if self.names.cluster_outcome else _only(facts["outcome range"])
        if self.same_outcome and self.size_responds:  # the outcome then counts the rows
            self.same_outcome = None
        enough = self.has_outcome and self.n_clusters >= _ENOUGH_TO_AGREE
        self.same_total = _only(facts["total range"]) if enough else None
        #: What an event adds, if the column is 0 or 1: 1, or −1 with a leading minus; or else 0.
        self._event = self.has_outcome and (not facts["not 0 or 1"]) - (not facts["not 0 or -1"])
        #: Choices and tests use this grid, so that they do not depend on n_points.
        self.default_points = self.request.slots or min(DEFAULT_POINTS, self.n_units)
        self.n_points = self.request.n_points or self.default_points
        self.in_memory = isinstance(self.experiment, Experiment)
        #: Whether the user asked for augmentation, and for more of it than centring.
        self.augmented = self.request.model is not None or bool(self.experiment.covariates)
        self.has_model = self.augmented and not _is_mean(self.request.model)
        self.can_refit = True
        #: Whether a centred outcome loses a mean for each row, and not one for each cluster.
        self.centre_by_size = True
        #: Set it before pairing a centred curve with a plain one, so that both hold all clusters.
        self.keep_zero_clusters = self.names.eligible is not None

    def verdict_on(self, estimator: Estimator, centred_by_size: bool) -> DesignVerdict:
        """Where the sizes respond to the treatment, only some estimates still hold."""
        size = self.verdict.size
        if size is None or size.spares == "none" or centred_by_size:
            return self.verdict
        is_ipw = estimator.order >= self.largest and not (estimator.by_unit or estimator.ridge)
        return self.verdict.sparing_sizes() if is_ipw or size.spares == "all" else self.verdict

    def sampling(self, estimator: Estimator, centred_by_size: bool) -> Sampling:
        naive, strata = estimator.order == 0 or self.largest == 1, self.experiment.small_strata
        return Sampling(
            self.n_clusters,
            self.request.level,
            self._products,
            self.verdict_on(estimator, centred_by_size).valid(naive),
            self._units,
            None if strata is None else int(strata.max()) + 1,
            "slots" if self.request.slots else "n_points",
        )

    @cached_property
    def _products(self) -> Any:
        plain = not (self.assignment.estimated or self.names.weights or self.names.eligible)
        plain &= self.experiment.small_strata is None
        return None if plain else nuisance_products(self.assignment)

    @cached_property
    def _units(self) -> float:
        return effective_units(self.experiment) if self.names.unit else np.inf

    @cached_property
    def axes(self) -> list[Axis]:
        """The horizontal axis of each score's curve."""
        if slots := self.request.slots:
            scores = range(len(self.names.scores))
            return [slot_axis(self.experiment, i, slots, self.request.seed) for i in scores]
        return axes_of(self.experiment)

    @cached_property
    def untreated_clusters(self) -> float:
        """How many the design is expected to leave wholly untreated."""
        return _untreated(self.assignment)

    @property
    def size_responds(self) -> bool:
        """If so, centring by size would take away the effect that comes through the size."""
        return self.verdict.size is not None

    @property
    def possible(self) -> tuple[float, float]:
        """The range of a cluster's mean total. It is finite only for a column of 0 and 1."""
        if not self._event:
            return -np.inf, np.inf
        most = 1.0 if self.names.cluster_outcome else self.unit_weight / self.weight
        may_add_rows = self.size_responds or (self.sizes_vary and not self.centre_by_size)
        if may_add_rows and not self.names.cluster_outcome:
            most = np.inf
        return (0.0, most) if self._event > 0 else (-most, 0.0)

    @property
    def most_gain(self) -> float:
        """The largest gain that the outcome makes possible."""
        return self.possible[1] - self.possible[0]

    @property
    def sizes_vary(self) -> bool:
        """If they do not, the treatment plainly adds no rows."""
        return len(self.sizes) > 1 or (self.names.eligible is not None and self._rows_vary)

    @cached_property
    def _rows_vary(self) -> bool:
        return bool(np.ptp(self.experiment.row_counts.round(6)))

    @property
    def allows_added_rows(self) -> bool:
        """Whether cluster IPW's weight holds even if the treatment adds rows: see `_sizes.py`."""
        assignment = self.assignment
        return assignment.whole_clusters or not (assignment.designs or self.request.slots)

    def forget_model(self) -> None:
        """A result must not hold the user's model, nor fit it again just to show itself."""
        if not (self.request.model is None or isinstance(self.request.model, str)):
            self.request, self.can_refit = replace(self.request, model=None), False

    @property
    def reachable(self) -> bool:
        """Whether the rows can still be read. Those on a Dask cluster go when it closes."""
        return getattr(self.experiment, "reachable", True)


def check_design(experiment: Experiment, request: Request) -> CheckedExperiment:
    """Bind the design to the data, and test whether it could have drawn these treatments."""
    design = request.design
    check(experiment.names.options)
    if request.model is not None:
        check_model(request.model)
    assignment = bind_design(with_small_strata(experiment), design)
    if request.slots:
        check_slots(assignment, request.slots)
    return CheckedExperiment(assignment, judge(assignment, design), request.without_columns())


def analyse(
    df: Any, request: Request, ranked_by: str | None = "score", several: bool = False
) -> CheckedExperiment:
    """Read a frame, and check its design."""
    roles = assign_roles(df, request, ranked_by, several)
    return check_design(read_experiment(df, roles, request), request)


def _only(values: set[float]) -> float | None:
    """The one value, if they are the same but for rounding."""
    low, high = min(values), max(values)
    return high if high - low <= 1e-12 * max(abs(high), abs(low)) else None


def _is_mean(model: Any) -> bool:
    return isinstance(model, str) and model == "mean"


def _holds_only(values: Floats, event: int) -> bool:
    return all(((x == 0) | (x == event)).all() for x in (values[:100], values))  # most fail early


@summed
def _describe(assignment: Assignment) -> dict[str, Any]:
    experiment, p = assignment.experiment, assignment.propensity
    counts, rows, w = np.bincount(experiment.sizes), experiment.row_counts, experiment.weights
    y, names = experiment.outcome, experiment.names
    totals = experiment.totals(y)
    outcomes = totals.round(9) if names.cluster_outcome else y
    unit_weight = float(rows.sum() if w is None else rows @ experiment.per_cluster(w))
    return {
        "sizes": {size: int(counts[size]) for size in np.flatnonzero(counts).tolist()},
        "weight": experiment.total_weight,
        "unit weight": unit_weight + names.left_out.units,
        "propensities": {float(np.min(p)), float(np.max(p))},
        "outcome range": {float(y.min()), float(y.max())},
        "total range": {float(totals.min()), float(totals.max())},
        "not 0 or 1": int(not _holds_only(outcomes, 1)),
        "not 0 or -1": int(not _holds_only(outcomes, -1)),
    }


@summed
def _untreated(assignment: Assignment) -> float:
    return float(assignment.untreated_chance().sum())


def scale_of(per: Any, n_clusters: float, n_units: float) -> float:
    """What turns a figure per cluster into one per unit, in total, or per so many clusters."""
    if is_number(per):
        if not 0 < per < np.inf:
            raise QiniError(f"per={per!r} must be a number of clusters above 0, such as 1000.")
        return float(per)
    scales = {"cluster": 1, "unit": n_clusters / n_units, "total": n_clusters}
    if isinstance(per, str) and per in _RATIOS:
        raise QiniError(
            f"per={per!r} is no scale, but a ratio with an interval of its own. Read it from a "
            f"decision: curve.at(fraction=0.2).{_RATIOS[per]}. A decision has .relative, for a "
            "percentage, .per_treated and .per_cost."
        )
    return scales[one_of("per", per, scales)]
