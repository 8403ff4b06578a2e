"""From an experiment to a score: read, check the design, and take the two steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.learn.covariates import MOST_COLUMNS, Features
from qinikit._analyses.learn.reader import Reader, Seen, Units
from qinikit._analyses.learn.regressors import (
    Cells,
    Regressors,
    check_regressor,
    cross_fit,
    with_levels,
)
from qinikit._analyses.learn.targets import (
    ONE_COUNT,
    WHOLE_CLUSTERS,
    Returns,
    contrasts,
    fit_returns,
    targets,
)
from qinikit._arrays import Floats, Ints
from qinikit._core.analysis import CheckedExperiment, check_design
from qinikit._core.augmentation import cluster_folds
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Category, Experiment
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit._inputs.scope import aliases_in
from qinikit.designs._design import WholeClusters
from qinikit.designs._repeats import OWN_COIN
from qinikit.designs._sizes import SIZES
from qinikit.designs._thresholds import Thresholds
from qinikit.designs._verdict import DesignVerdict

_FEWEST_CLUSTERS = 60
_FOLDS = 3
_SAMPLE = 2_000
#: Folds share their training rows, which can double the variance of a test on them. So this is
#: about two standard errors.
SIGNAL = 3.0


@dataclass(frozen=True, eq=False)
class Learned:
    reader: Reader
    regressors: list[Regressors]  # for each arm but the control
    arms: tuple[Any, ...]
    returns: Returns
    signal: float  # the z of the out-of-fold effects against their targets
    seen: Seen
    one_total: float | None  # the total of every cluster, if all have the same
    importance: pd.Series
    ranked_effects: Floats  # the mean effect of a cluster's best unit, its second best, and so on

    def scores(self, units: Units) -> Floats:
        """(arms, the frame's rows), with NaN for those that cannot be treated."""
        effects = np.array([regressors.predict(units.features) for regressors in self.regressors])
        found = np.full((len(effects), len(units.eligible)), np.nan)
        found[:, units.eligible] = self.returns.scores(effects, units.cluster)
        return found


def _read(df: Any, request: Request) -> tuple[CheckedExperiment, Reader, Units]:
    if isinstance(request.design, Thresholds):
        raise QiniError(_THRESHOLDS)
    roles = assign_roles(df, request, None)
    for role in ("score", "policy", "unit", "cost", "expected_cost"):
        if role in roles.specs:
            raise QiniError(
                f"learn does not take {role}(...). {_WHY_NOT.get(role, _FOR_THE_CURVE)}"
            )
    # The experiment is read with the rows' numbers in place of the covariates, to see which stay.
    scope, specs = roles.scope, dict(roles.specs)
    row = scope.new_alias("row")
    first = aliases_in(roles["outcome"][0])[:1]
    scope.values[row] = np.arange(len(scope.read(df, first)[first[0]].values))
    numbered = replace(roles, specs=specs | {"covariates": [row]}, every_arm=True)
    experiment = read_experiment(df, numbered, request)
    rows = experiment.covariates["row"].astype(np.intp)
    reader = Reader.of(df, roles, rows, bool(np.ptp(experiment.sizes)))
    units = reader.read(df, rows)
    experiment = _with_covariates(experiment, reader, units.features)
    analysis = check_design(experiment, request)
    if analysis.assignment.several_arms and analysis.assignment.whole_clusters:
        raise QiniError(WHOLE_CLUSTERS)
    if not analysis.verdict.valid(analysis.largest == 1):
        raise QiniError(_why_not(analysis.verdict))
    if experiment.n_clusters < _FEWEST_CLUSTERS and _one_total(analysis) is None:
        what = "clusters" if experiment.names.cluster else "rows"
        raise QiniError(
            f"{experiment.n_clusters} {what} are too few to learn a score: it takes thousands, "
            "as a rule. Build the score from what you know, and judge it with df.qini(...)."
        )
    return analysis, reader, units


def _with_covariates(experiment: Experiment, reader: Reader, features: Features) -> Experiment:
    """So that the design's checks see them, as they do a curve's."""
    numbers, categories = {}, {}
    for c in reader.covariates:
        if c.is_category:
            categories[c.name] = Category(features.levels[c.name].to_numpy(), c.levels.values, ())
        else:
            values, *gaps = (features.numbers[k].to_numpy() for k in features.groups[c.name])
            numbers[c.name] = np.where(gaps[0], np.nan, values) if gaps else values
    return replace(experiment, covariates=numbers, categories=categories)


def _why_not(verdict: DesignVerdict) -> str:
    """A failed check, with advice that this call can follow."""
    seen, advice, _ = verdict.explained(naive=False, offer_naive=False)
    design = verdict.recognised.design if verdict.recognised else None
    if isinstance(design, WholeClusters):
        advice = WHOLE_CLUSTERS
    elif design is not None and design.fixed and len(design.chances) == 1:
        advice = ONE_COUNT
    elif any(check.name == OWN_COIN for check in verdict.checks):
        advice = _ONE_ROW_EACH
    elif verdict.checks[0].name == SIZES:
        advice = _ROWS_FIXED
    return f"No score can be learned yet. {verdict.unlike}: {seen}. {advice}"


def _one_total(analysis: CheckedExperiment) -> float | None:
    return analysis.same_total if analysis.has_outcome else 0.0


_ONE_ROW_EACH = (
    "If each unit, such as a user, was randomised once and has many rows, sum those into one row "
    "and learn from that. Otherwise it would be among both the training and the held-out rows."
)
_ROWS_FIXED = (
    "A score is learned from units that were there before the draw. Randomise whole clusters, sum "
    "each into one row, and learn from those with no cluster=."
)
_FOR_THE_CURVE = "Leave it out here, and name it in the curve that judges the model."
_WHY_NOT = {"unit": _ONE_ROW_EACH}
_THRESHOLDS = (
    "Under Thresholds, who is treated follows one score, so no other can be learned. Use shares to "
    "explore and to train, and thresholds to confirm."
)


def learn(df: Any, request: Request) -> tuple[Learned, CheckedExperiment]:
    model, seed = request.model, request.seed
    check_regressor(model)
    analysis, reader, units = _read(df, request)
    experiment, cluster, marks = analysis.experiment, analysis.experiment.cluster, units.marks

    z, solved, precision = contrasts(analysis.assignment)
    total = experiment.totals(experiment.outcome)
    features, one_total = units.features, _one_total(analysis)
    if one_total is not None:  # or rounding errors would be learned
        total = np.zeros(len(total))
    # A regressor of the user's own is left alone, but for levels that it gets no column for.
    by_level = [
        c
        for c in reader.covariates
        if c.name in features.levels
        and (model is None or (c.is_category and len(c.levels) > MOST_COLUMNS))
    ]
    by_level.sort(key=lambda c: len(c.levels))
    cells = {
        c.name: Cells.of(features.levels[c.name].to_numpy(), cluster, c.is_category)
        for c in by_level
    }
    wanted, residual = targets(total, cluster, features.numbers, cells.values(), z, solved)
    # Folds and the order of the rows go by content, so that shuffling the frame changes nothing.
    fold = cluster_folds(experiment, _FOLDS, seed, stream=7)[cluster]
    order = np.argsort(units.row_marks + marks[0][units.cluster].astype(np.uint64) + (z[0] > 0))
    weights = precision * (1 if experiment.weights is None else experiment.weights)
    fits = [
        cross_fit(model, features.numbers, *own, fold, order, experiment.weights, seed)
        for own in zip(wanted, weights, strict=True)
    ]
    for arm, luck in enumerate(np.maximum(solved * z, 0) if cells else []):
        fits[arm] = with_levels(fits[arm], cells, wanted[arm], weights[arm], luck, fold)
    regressors, effects = [fit[0] for fit in fits], np.array([fit[1] for fit in fits])

    signal = _signal(effects, wanted, weights, cluster, fold)
    got = experiment.treated[None] if experiment.arm is None else z > 0
    bends = signal > SIGNAL and analysis.largest > 1
    returns = fit_returns(residual, cluster, effects, z, got) if bends else Returns()
    importance = _importance(regressors, features.take(order[:_SAMPLE]))
    ranked = _ranked(effects.max(axis=0), cluster, experiment.sizes)
    control, *arms = experiment.names.arms
    seen = Seen.of(units, z.sum(axis=0), experiment.treated, experiment.outcome, control)
    found = reader, regressors, tuple(arms), returns, signal, seen, one_total, importance, ranked
    return Learned(*found), analysis


def _signal(effects: Floats, wanted: Floats, weights: Floats, cluster: Ints, fold: Ints) -> float:
    """Do units with higher out-of-fold effects have higher targets? A z-score, by cluster."""

    def centred(x: Floats, w: Floats) -> Floats:
        return x - (np.bincount(fold, w * x) / np.bincount(fold, w))[fold]

    terms = sum(
        np.bincount(cluster, w * centred(a, w).round(12) * centred(b, w))
        for a, b, w in zip(effects, wanted, weights, strict=True)
    )
    spread = np.std(terms) * np.size(terms) ** 0.5
    return float(np.sum(terms) / spread) if spread else 0.0


def _importance(regressors: list[Regressors], sample: Features) -> pd.Series:
    """How far the effects move when a covariate's values are swapped between units, as shares."""
    others, names = sample.take(np.roll(np.arange(len(sample.numbers)), 1)), list(sample.groups)
    parts = [sample, *(sample.with_one_of(others, name) for name in names)]
    numbers = pd.concat([part.numbers for part in parts], ignore_index=True)
    levels = pd.concat([part.levels for part in parts], ignore_index=True)
    stacked = Features(numbers, levels, sample.groups)
    found = np.array([own.predict(stacked).reshape(len(parts), -1) for own in regressors])
    moved = ((found[:, 1:] - found[:, :1]) ** 2).mean(axis=(0, 2))
    return pd.Series(moved / (moved.sum() or 1), names).sort_values(ascending=False)


def _ranked(effects: Floats, cluster: Ints, sizes: Ints) -> Floats:
    """Among clusters of the commonest size."""
    size = np.bincount(sizes, sizes).argmax()
    rows = np.flatnonzero(sizes[cluster] == size)
    by_cluster = effects[rows[np.argsort(cluster[rows], kind="stable")]].reshape(-1, size)
    return -np.sort(-by_cluster).mean(axis=0)
