"""The regressor, fitted once for each fold; and an effect for each level of a category."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.learn.covariates import Features
from qinikit._arrays import Floats, Ints
from qinikit._core.augmentation import check_model, columns_named_by, describe, plain_names, seeded
from qinikit._errors import QiniError, listing
from qinikit._progress import progress

#: Trees can split on levels of so many rows, and on whole numbers, which are seldom ids. What they
#: leave there is mostly noise, so it must be this much more likely as effects, in logs.
_LARGE_LEVEL, _EVIDENCE = 1_000, 4
_SCALES = 10
_STEPS = 100
_MOST_FOR_PRIOR = 5_000


# An effect for each level of a category: a group-by, shrunk as far as it is noise.
#
# Trees with large leaves cannot tell a thousand stores apart, and small leaves would fit the noise.
# So each level's mean is shrunk towards 0 by empirical Bayes. The prior is a mixture of normals
# about 0 (Stephens 2017, "False discovery rates: a new deal"), so that a few unusual levels stand
# out.


def shrunk(means: Floats, noise: Floats, evidence: float) -> Floats:
    """The posterior means, where `noise` is each mean's variance.

    They are all 0 unless the log likelihood beats that of no effects by `evidence`.
    """
    largest = np.max(means**2, initial=0)
    if not largest:
        return means
    noise = np.maximum(noise, 1e-9 * largest)
    variances = np.append(0, np.geomspace(min(np.median(noise) / 4, largest), largest, _SCALES))
    spread = noise[:, None] + variances
    logs = -0.5 * (means[:, None] ** 2 / spread + np.log(spread))
    logs -= logs.max(axis=1, keepdims=True)
    fit, prior = np.exp(logs), np.ones(len(variances))
    some = fit[:: -(-len(fit) // _MOST_FOR_PRIOR)]
    for _ in range(_STEPS):  # EM
        prior *= 1 / (some @ prior) @ some
        prior = (prior + 1e-9) / len(some)
    posterior = fit * prior
    if np.sum(np.log(posterior.sum(axis=1)) - logs[:, 0]) < evidence:
        return 0 * means
    return means * (posterior * variances / spread).sum(axis=1) / posterior.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Cells:
    """The units of one level in one cluster. Their errors go together, so they count as one."""

    of_row: Ints
    level: Ints  # from 1, with 0 for none
    cluster: Ints
    evidence: float

    @staticmethod
    def of(level: Ints, cluster: Ints, is_category: bool) -> "Cells":
        width = int(level.max()) + 2
        needed = is_category and len(level) < _LARGE_LEVEL * (width - 1)
        of_row, keys = pd.factorize(cluster.astype(np.int64) * width + level + 1)
        return Cells(of_row, keys % width, keys // width, 0 if needed else _EVIDENCE)

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.of_row, values).astype(float)

    def effects(self, sums: Floats, weights: Floats, wary: bool = True) -> Floats:
        """By level, from each cell's weight and weighted sum. The first, for no level, is 0."""
        total = np.bincount(self.level, weights)
        seen = total > 0
        seen[0] = False
        total[~seen] = np.inf
        means = np.bincount(self.level, sums) / total
        squares = np.bincount(self.level, (sums - weights * means[self.level]) ** 2)[seen]
        total, effects = total[seen], np.zeros(len(means))
        freedom = total - np.bincount(self.level, weights**2)[seen] / total
        if freedom.sum() > 1e-9 * total.sum():
            # A small level's own spread is too often small, and the pooled one misses an outlier.
            noise = np.maximum(wary * squares / total**2, squares.sum() / freedom.sum() / total)
            effects[seen] = shrunk(means[seen], noise, self.evidence)
        return effects


def baseline(cells: Cells, totals: Floats) -> Floats:
    """What each cluster's levels say of its total, from those totals less their mean."""
    counts = np.bincount(cells.of_row).astype(float)
    effects = cells.effects(counts * totals[cells.cluster], counts**2, wary=False)
    return np.bincount(cells.cluster, counts * effects[cells.level]).astype(float)


def level_effects(
    cells: dict[str, Cells], left: Floats, weights: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Each category's effects on what the ones before it have left; and their sum for each row.

    `left` is already multiplied by the weights.
    """
    found, fitted = {}, np.zeros(len(left))
    for name, own in cells.items():
        found[name] = own.effects(own.sums(left - weights * fitted), own.sums(weights))
        fitted += found[name][own.level][own.of_row]
    return found, fitted


def default_regressor() -> Any:
    """Small boosted trees, held back in every way, since the target is mostly noise."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(
        max_depth=3,
        min_samples_leaf=200,
        max_bins=32,
        max_features=0.4,
        l2_regularization=3_000,
        max_iter=300,
        early_stopping=True,
        tol=0,
    )


def check_regressor(model: Any) -> None:
    from sklearn.base import is_classifier

    if model is None:
        return
    if not isinstance(model, str):
        check_model(model)
    if isinstance(model, str) or is_classifier(model):
        raise QiniError(
            f"model= must be a scikit-learn regressor, such as Ridge(), and not {describe(model)}: "
            "it learns an effect, which is an amount even if the outcome is yes or no."
        )


@dataclass(frozen=True, eq=False)
class Regressors:
    fits: list[Any]
    names: list[str]  # of the features, as the regressor was given them
    #: What each category's levels add, after a 0 for a new one.
    by_level: dict[str, Floats] = field(default_factory=dict)

    def predict(self, features: Features) -> Floats:
        rows = features.numbers.set_axis(self.names, axis=1)
        found = np.mean([np.ravel(fit.predict(rows)) for fit in self.fits], axis=0, dtype=float)
        for name, effects in self.by_level.items():
            level = features.levels[name].to_numpy() + 1
            found += effects[np.where(level < len(effects), level, 0)]
        return found


def _weight_argument(model: Any) -> str:
    steps = getattr(model, "steps", None)
    return f"{steps[-1][0]}__{_weight_argument(steps[-1][1])}" if steps else "sample_weight"


def cross_fit(
    model: Any,
    features: pd.DataFrame,
    target: Floats,
    weights: Floats,
    fold: Ints,
    order: Ints,
    sampling_weights: Floats | None,
    seed: int,
) -> tuple[Regressors, Floats]:
    """The fits, and each row's prediction by the one that has not seen it.

    The default is weighted by precision too. Another gets only the user's sampling weights.
    """
    from sklearn import config_context

    used = weights if model is None else sampling_weights
    model = default_regressor() if model is None else model
    names = plain_names(features.columns, columns_named_by(model))
    features, fits, predicted = features.set_axis(names, axis=1), [], np.empty(len(target))
    for k in progress(range(fold.max() + 1), fold.max() + 1, "Learning the effects"):
        train, held_out = order[(fold[order] != k) & (weights[order] > 0)], fold == k
        how = {}
        if used is not None and np.ptp(used) > 1e-9 * used.max():
            how[_weight_argument(model)] = used[train] / used[train].mean()
        try:
            with config_context(enable_metadata_routing=False):  # `how` names the step itself
                fits.append(seeded(model, seed + k).fit(features.take(train), target[train], **how))
            predicted[held_out] = np.ravel(fits[-1].predict(features[held_out]))
        except Exception as error:  # other libraries have errors of their own
            raise QiniError(
                f"{describe(model)} could not be fitted: {str(error).strip().rstrip('.')}. It was "
                f"given the numeric columns {listing(names)}{', and weights' * bool(how)}. Change "
                "it, or leave model= out."
            ) from error
    if not np.isfinite(predicted).all():
        raise QiniError(f"{describe(model)} predicted missing or infinite values. Try another.")
    return Regressors(fits, names), predicted


def with_levels(
    fitted: tuple[Regressors, Floats],
    cells: dict[str, Cells],
    target: Floats,
    weights: Floats,
    luck: Floats,
    fold: Ints,
) -> tuple[Regressors, Floats]:
    """The same, with what the regressor left unexplained given to the categories' levels.

    A unit's target departs from the mean by `luck` times its own effect's departure, plus noise.
    Luck has a mean of 1. Allowing for it makes a small level's mean a difference between its arms.
    """
    regressors, predicted = fitted
    mean = np.average(target, weights=weights)
    left, weights = weights * (target - mean - luck * (predicted - mean)), weights * luck
    for k in range(fold.max() + 1):
        others = fold != k
        predicted = predicted + ~others * level_effects(cells, left * others, weights * others)[1]
    return replace(regressors, by_level=level_effects(cells, left, weights)[0]), predicted
