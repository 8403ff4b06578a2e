"""What an estimator weights: the outcome and any cost, less a prediction of each."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from qinikit._arrays import Floats, Ints
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.augmentation import augment, cluster_folds
from qinikit._core.bias import Prior
from qinikit._core.strata import is_small
from qinikit._inputs.experiment import Experiment, observed
from qinikit._once import once
from qinikit._partitions import per_partition, summed
from qinikit.estimators._ipw import IPW
from qinikit.estimators._rule import Estimator

#: Events are rare if one is this many times the totals' spread: for a 0/1 total, 1 in 10 or fewer.
RARE = 3


@dataclass(frozen=True, eq=False)
class Response:
    values: Floats  # (n,)
    model: str | None = None  # of the prediction that was taken away
    role: str = "outcome"  # or "cost"
    prior: Prior | None = None  # for a penalised estimator
    #: Whether its intervals stop at what is possible. Those of the paper's estimators do not.
    bounded: bool = False
    #: How far the mean total is from the lowest that was seen, or from the
    #: highest if that is nearer. For sales, it is the mean total.
    distance_to_bound: float = np.inf
    #: What one event adds to a total, if events are rare.
    rare_event: float = 0.0
    by_size: bool = True  # whether the prediction follows the cluster's number of rows
    constant: bool = False  # whether no treatment moves any total, so that all gains are 0

    @property
    def centred_by_size(self) -> bool:
        return self.model is not None and self.by_size


class Centring(NamedTuple):
    """What is subtracted from a response."""

    how: Literal["model", "mean", "mean of the stratum", "cross-fitted mean"]
    by_unit: bool
    by_size: bool


@once
def _known_residuals(analysis: CheckedExperiment) -> dict[Centring, list[Response]]:
    return {}


@once
def _known_rarity(analysis: CheckedExperiment) -> dict[str, tuple[float, float]]:
    """For "outcome" and "cost": the mean's distance to its bound, and the size of a rare event."""
    return {}


def residuals(analysis: CheckedExperiment, estimator: Estimator, centred: bool) -> list[Response]:
    """The outcome and any cost, less the user's model or a mean.

    With neither a model nor `centred`, they are returned as they are. The prediction follows each
    cluster's number of rows, unless the treatment may change that number.
    """
    by_unit, known, experiment = estimator.by_unit, _known_residuals(analysis), analysis.experiment
    roles = ["outcome", "cost"] if analysis.names.cost else ["outcome"]
    plain = [observed(experiment, role, by_unit) for role in roles]
    if not (centred or analysis.augmented):
        pairs = zip(roles, plain, strict=True)
        return [_with_rarity(analysis, role, Response(values)) for role, values in pairs]
    # The paper's estimators keep the model that the user gave them, and a caution says the rest.
    by_size = analysis.centre_by_size and not (centred and analysis.size_responds)
    if analysis.has_model and (by_size or not by_unit):
        key = Centring("model", by_unit, by_size)
    elif centres_within_strata(analysis, estimator):
        key = Centring("mean of the stratum", by_unit, by_size)
    elif estimator.ridge or not by_size:
        # The mean of all clusters, so that a penalised estimator depends on no seed and no label.
        key = Centring("mean", by_unit and not estimator.ridge, by_size)
    else:
        key = Centring("cross-fitted mean", by_unit, by_size)
    if key not in known and key.how == "model" and not analysis.can_refit:
        other = Centring("model", not by_unit, by_size)
        key = other if other in known else Centring("mean", by_unit, by_size)
    if key not in known:
        request = analysis.request
        if key.how == "model":
            fitted = augment(
                experiment, request.model, by_unit, request.folds, request.seed, by_size
            )
            centring = [Response(*pair, by_size=by_size) for pair in fitted]
        elif key.how == "mean of the stratum":
            centring = less_stratum_means(analysis, plain, by_size)
        elif key.how == "mean":
            centring = less_the_mean(experiment, plain, by_size)
        else:
            folds = cluster_folds(experiment, request.folds, request.seed)
            centring = less_fold_means(experiment, plain, by_unit, folds, request.folds)
        known[key] = [_with_rarity(analysis, *each) for each in zip(roles, centring, strict=True)]
    # A column of ones counts the rows, which the treatment may change.
    same_outcome = analysis.same_outcome and (by_size or not analysis.sizes_vary)
    if same_outcome or (analysis.same_total is not None and not by_unit):
        outcome, *cost = known[key]  # centring would leave rounding behind, or the sizes' noise
        return [replace(outcome, values=_zeros(experiment), rare_event=0.0, constant=True), *cost]
    return known[key]


def centres_within_strata(analysis: CheckedExperiment, estimator: Estimator) -> bool:
    """The estimators of "auto" do. With model="mean", the paper's keep one mean for all."""
    of_auto = estimator.ridge is not None or (estimator is IPW and not analysis.augmented)
    has_large = analysis.names.strata is not None and analysis.experiment.small_strata is None
    return of_auto and has_large and not analysis.has_model


@per_partition
def _zeros(experiment: Experiment) -> Floats:
    return np.zeros(experiment.n_units)


def _with_rarity(analysis: CheckedExperiment, role: str, response: Response) -> Response:
    known = _known_rarity(analysis)
    if role not in known:
        sums = _total_sums(analysis.experiment, role)
        with np.errstate(all="ignore"):  # an overflow is refused with the curve
            total, rows, squares, products, row_squares = sums["sums"] / analysis.n_clusters
            mean = total / rows
            distance = rows * min(mean - min(sums["means"]), max(sums["means"]) - mean)
            variance = squares - 2 * mean * products + mean**2 * row_squares
            if not distance > 1e-9 * abs(total):  # every row has the same value
                distance = np.inf
            # For events of one size, the variance over that distance is their size.
            event = variance / distance if variance > (RARE * distance) ** 2 else 0.0
        known[role] = float(distance), float(event)
    distance, event = known[role]
    return replace(response, role=role, distance_to_bound=distance, rare_event=event)


@summed
def _total_sums(experiment: Experiment, role: str) -> dict[str, Any]:
    """Sums of the clusters' totals and row counts, and the lowest and highest mean of a row."""
    totals, rows = experiment.totals(getattr(experiment, role)), 1.0 * experiment.row_counts
    means = totals / rows
    with np.errstate(all="ignore"):
        sums = np.array([totals.sum(), rows.sum(), totals @ totals, totals @ rows, rows @ rows])
    return {"sums": sums, "means": {float(means.min()), float(means.max())}}


def less_the_mean(experiment: Experiment, plain: list[Floats], by_size: bool) -> list[Response]:
    """A cluster loses the mean of a row for each of its rows, or else the mean total."""
    rows, *totals = _weighted_sums(experiment, by_size, *plain)
    return [
        Response(_less(experiment, by_size, values, total / rows), "mean", by_size=by_size)
        for values, total in zip(plain, totals, strict=True)
    ]


def _shares(experiment: Experiment, by_size: bool) -> Floats | float:
    """How many times the mean each unit is expected to have."""
    if not by_size:
        return (1 / experiment.sizes)[experiment.cluster]
    return 1.0 if experiment.stands_for is None else experiment.stands_for


@summed
def _weighted_sums(experiment: Experiment, by_size: bool, *plain: Floats) -> Floats:
    shares = np.broadcast_to(_shares(experiment, by_size), experiment.n_units)
    return np.array([experiment.weighted(values).sum() for values in (shares, *plain)])


@per_partition
def _less(experiment: Experiment, by_size: bool, values: Floats, mean: float) -> Floats:
    return values - mean * _shares(experiment, by_size)


def less_stratum_means(
    analysis: CheckedExperiment, plain: list[Floats], by_size: bool
) -> list[Response]:
    """As `less_the_mean`, within each large stratum. The small ones share one mean."""
    experiment, n = analysis.experiment, analysis.n_clusters
    sums = _stratum_sums(experiment, by_size, *plain)
    small = [label for label, (clusters, *_) in sums.items() if is_small(round(clusters, 6), n)]
    sums |= dict.fromkeys(small, sum(sums[label] for label in small))
    means = ({label: x[2 + i] / x[1] for label, x in sums.items()} for i in range(len(plain)))
    return [
        Response(_less_by_stratum(experiment, by_size, values, mean), "mean", by_size=by_size)
        for values, mean in zip(plain, means, strict=True)
    ]


@summed
def _stratum_sums(experiment: Experiment, by_size: bool, *plain: Floats) -> dict[Any, Floats]:
    """By label: how many clusters' worth of units it holds, and then as `_weighted_sums`."""
    strata, shares = experiment.strata, _shares(experiment, by_size)
    assert strata is not None
    weighted = map(experiment.weighted, (np.broadcast_to(shares, experiment.n_units), *plain))
    columns = (1 / experiment.sizes)[experiment.cluster], *weighted
    sums = np.transpose([np.bincount(strata.codes, x, len(strata.levels)) for x in columns])
    return {label: row for label, row in zip(strata.levels, sums, strict=True) if row[0]}


@per_partition
def _less_by_stratum(
    experiment: Experiment, by_size: bool, values: Floats, means: dict[Any, float]
) -> Floats:
    assert experiment.strata is not None
    of_level = np.array([means.get(label, 0.0) for label in experiment.strata.levels])
    return values - of_level[experiment.strata.codes] * _shares(experiment, by_size)


def less_fold_means(
    experiment: Experiment, plain: list[Floats], by_unit: bool, fold: Ints, folds: int
) -> list[Response]:
    """Cross-fitted: each cluster loses the mean of the other folds, so no bias can come of it."""
    sums = _fold_sums(experiment, by_unit, fold, folds, *plain)
    rows, *totals = sums.sum(axis=1, keepdims=True) - sums
    return [
        Response(_less_by_fold(experiment, by_unit, fold, values, total / rows), "mean")
        for values, total in zip(plain, totals, strict=True)
    ]


@summed
def _fold_sums(
    experiment: Experiment, by_unit: bool, fold: Ints, folds: int, *plain: Floats
) -> Floats:
    columns = [
        experiment.sizes if by_unit else experiment.row_counts,
        *map(experiment.totals, plain),
    ]
    return np.array([np.bincount(fold, column, folds) for column in columns], float)


@per_partition
def _less_by_fold(
    experiment: Experiment, by_unit: bool, fold: Ints, values: Floats, means: Floats
) -> Floats:
    rows_each = 1 if by_unit else experiment.row_counts / experiment.sizes
    predicted = (means[fold] * rows_each)[experiment.cluster]
    return np.subtract(values, predicted, out=predicted)
