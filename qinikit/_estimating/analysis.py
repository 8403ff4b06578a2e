"""An experiment with its design checked: what all the curves of one call start from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._errors import QiniError, is_number, one_of
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import DEFAULT_POINTS, Request
from qinikit._inputs.roles import assign_roles
from qinikit._models.outcome_models import check_model, is_binary
from qinikit._parts import summed
from qinikit._types import Floats
from qinikit._uncertainty.sampling import Sampling, nuisance_products
from qinikit._uncertainty.shared_units import effective_units
from qinikit.designs._assignment import Assignment
from qinikit.designs._bind import bind_design
from qinikit.designs._verdict import Verdict, judge

#: If this many clusters have one total, fewer than 3% of all clusters have another (rule of three).
_ENOUGH_TO_AGREE = 100
#: Clusters' sizes respond to the treatment if the two go together by this many standard errors.
_SIZE_ALARM = 3


@dataclass(eq=False)
class Analysis:
    assignment: Assignment
    verdict: Verdict
    request: Request  # only its options: see `Request.without_columns`
    #: Residuals, layouts and curves, which the call's estimators and its displays share.
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.experiment, self.names = self.assignment.experiment, self.assignment.experiment.names
        found = _describe(self.assignment)
        self.sizes: dict[int, int] = found["sizes"]  # the number of clusters of each size
        self.n_clusters, self.largest = sum(self.sizes.values()), max(self.sizes)
        self.n_units = sum(size * n for size, n in self.sizes.items())
        #: Of all clusters, and of all rows: their numbers, unless there are sampling weights.
        self.weight, self.unit_weight = found["weight"], found["unit weight"]
        self.propensities = min(found["propensities"]), max(found["propensities"])
        self.has_outcome = bool(found["outcomes"])
        #: The outcome that every row has, and the total that every cluster has, as in a forced
        #: choice; None if they differ. A total of 0, or of a few clusters, could agree by chance.
        self.same_outcome = None if self.names.cluster_outcome else _only(found["outcome range"])
        enough = self.has_outcome and self.n_clusters >= _ENOUGH_TO_AGREE
        self.same_total = _only(found["total range"]) if enough else None
        #: The largest gain that the outcome makes possible: finite only if it is 0 or 1.
        self.most_gain = 1.0 if self.names.cluster_outcome else self.unit_weight / self.weight
        if found["not binary"] or not self.has_outcome:
            self.most_gain = np.inf
        #: Choices and tests use this grid, so that they do not depend on n_points.
        self.default_points = min(DEFAULT_POINTS, self.n_units)
        self.n_points = self.request.n_points or self.default_points
        self.in_memory = isinstance(self.experiment, Experiment)
        #: Whether the user asked for augmentation, and for more of it than centring.
        self.augmented = self.request.model is not None or bool(self.experiment.covariates)
        self.has_model = self.augmented and not _is_mean(self.request.model)
        self.can_refit = True
        #: Set it before pairing a centred curve with a plain one, so that both hold all clusters.
        self.skips_none = self.names.eligible is not None

    def sampling(self, naive: bool) -> Sampling:
        if "products" not in self.memo:
            plain = not (self.assignment.estimated or self.names.weights or self.names.eligible)
            self.memo["products"] = None if plain else nuisance_products(self.assignment)
            self.memo["units"] = effective_units(self.experiment) if self.names.unit else np.inf
        valid, level = self.verdict.valid(naive or self.largest == 1), self.request.level
        return Sampling(self.n_clusters, level, self.memo["products"], valid, self.memo["units"])

    @cached_property
    def untreated_clusters(self) -> float:
        """How many the design is expected to leave wholly untreated."""
        return _untreated(self.assignment)

    @cached_property
    def size_responds(self) -> bool:
        """Whether clusters that were treated more have more rows, or fewer, beyond chance.

        Centring by size would then take away the effect that comes through the size.
        """
        if self.names.unit or (len(self.sizes) == 1 and not self.names.eligible):
            return False
        surplus, products, squares, cross, product_squares = _size_sums(self.assignment)
        mean = self.unit_weight / self.weight
        variance = product_squares - 2 * mean * cross + mean**2 * squares
        alarm = (products - mean * surplus) ** 2 > _SIZE_ALARM**2 * variance > 1e-9 * cross
        return bool(alarm) and self.verdict.valid(False)

    def forget_model(self) -> None:
        """A result must not hold the user's model, nor fit it again just to show itself."""
        if not (self.request.model is None or isinstance(self.request.model, str)):
            self.request.model, self.can_refit = None, False

    @property
    def reachable(self) -> bool:
        """Whether the rows can still be read. Those on a Dask cluster go when it closes."""
        return getattr(self.experiment, "reachable", True)

    def need_rows(self, what: str) -> None:
        if not self.in_memory:
            raise QiniError(
                f"{what} is not supported on a Dask frame. Take the columns that it needs, or a "
                "sample of whole clusters, and .compute() them."
            )


def check_design(experiment: Experiment, request: Request) -> Analysis:
    """Bind the design to the data, and test whether it could have drawn these treatments."""
    names, design = experiment.names, request.design
    if request.model is not None:
        check_model(request.model)
        if _is_mean(request.model) and experiment.covariates:
            raise QiniError('model="mean" would ignore the covariates. Leave out one or the other.')
    assignment = bind_design(experiment, design)
    if assignment.policy_trial and (names.ranked_by != "score" or request.ties == "random"):
        raise QiniError(
            f"{design!r} tests one score's own thresholds, so it does not go with this call, "
            'or with ties="random". Use df.qini(...) on that score, and read it with at(fraction=).'
        )
    return Analysis(assignment, judge(assignment, design), request.without_columns())


def analyse(
    df: Any, request: Request, ranked_by: str | None = "score", several: bool = False
) -> Analysis:
    """Read a frame, and check its design."""
    roles = assign_roles(df, request, ranked_by, several)
    return check_design(read_experiment(df, roles, request), request)


def _only(values: set[float]) -> float | None:
    """The one value, if they are the same but for rounding."""
    low, high = min(values), max(values)
    return high if high - low <= 1e-12 * max(abs(high), abs(low)) else None


def _is_mean(model: Any) -> bool:
    return isinstance(model, str) and model == "mean"


@summed
def _describe(assignment: Assignment) -> dict[str, Any]:
    experiment, p = assignment.experiment, assignment.propensity
    counts, rows, w = np.bincount(experiment.sizes), experiment.row_counts, experiment.weights
    y, names = experiment.outcome, experiment.names
    totals = experiment.totals(y)
    unit_weight = float(rows.sum() if w is None else rows @ experiment.shared(w))
    return {
        "sizes": {size: int(counts[size]) for size in np.flatnonzero(counts).tolist()},
        "weight": experiment.total_weight,
        "unit weight": unit_weight + names.left_out.units,
        "propensities": {float(np.min(p)), float(np.max(p))},
        "outcomes": int(y.any()),
        "outcome range": {float(y.min()), float(y.max())},
        "total range": {float(totals.min()), float(totals.max())},
        "not binary": int(not is_binary(totals.round(9) if names.cluster_outcome else y)),
    }


@summed
def _size_sums(assignment: Assignment) -> Floats:
    """Σd, Σdr, Σd², Σd²r and Σd²r², for a cluster of r rows whose treated share is d too high."""
    experiment, rows = assignment.experiment, assignment.experiment.row_counts
    d = experiment.totals(experiment.treated - assignment.propensity) / experiment.sizes
    return np.array([d.sum(), d @ rows, d @ d, d**2 @ rows, d**2 @ rows**2])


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
    return scales[one_of("per", per, scales)]
