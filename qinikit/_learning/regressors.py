"""A regressor fitted once for each fold. New rows get the mean of those fits."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, listing
from qinikit._learning.covariates import Features
from qinikit._learning.levels import Cells, level_effects
from qinikit._models.outcome_models import (
    check_model,
    columns_named_by,
    describe,
    plain_names,
    seeded,
)
from qinikit._progress import progress
from qinikit._types import Floats, Ints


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
