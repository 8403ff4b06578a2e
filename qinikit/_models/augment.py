"""Cross-fitted augmentation (the paper's Appendix B).

The augmented term is weight × (Y − g) + g. The lone g cancels from every gain, so augmenting is
running the same estimator on residuals.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment, observed
from qinikit._models.features import numeric_features, with_categories
from qinikit._models.outcome_models import (
    CannotFit,
    columns_named_by,
    describe,
    fit_predict,
    for_cost,
    is_binary,
)
from qinikit._progress import progress
from qinikit._types import Floats, Ints


def draw_folds(n: int, folds: int, seed: int, stream: int = 2) -> Ints:
    """The fold of each of n clusters, in the order of their labels."""
    if folds > n:
        raise QiniError(f"folds={folds} needs that many clusters, and there are {n}. Use fewer.")
    return np.random.default_rng([seed, stream]).permutation(n) % folds


@singledispatch
def cluster_folds(experiment: Experiment, folds: int, seed: int, stream: int = 2) -> Ints:
    fold = np.empty(experiment.n_clusters, np.intp)
    fold[experiment.cluster_order] = draw_folds(experiment.n_clusters, folds, seed, stream)
    return fold


def _gaps(experiment: Experiment) -> str:
    counts = {name: np.isnan(values).sum() for name, values in experiment.covariates.items()}
    return ", ".join(f"{count:,} in {name!r}" for name, count in counts.items() if count)


def augment(
    experiment: Experiment, model: Any, by_unit: bool, folds: int, seed: int, by_size: bool = True
) -> list[tuple[Floats, str]]:
    """The residual outcome, and the residual cost if there is one; each with its model's name.

    The model sees each cluster's size, unless `by_size` is False.
    """
    fold = cluster_folds(experiment, folds, seed)
    cluster, sizes = experiment.cluster, experiment.sizes
    if by_unit:
        fold = fold[cluster]
    numeric = numeric_features(experiment, by_unit)
    if not by_size:
        numeric.iloc[:, -1] = 1.0

    def residual(role: str, values: Floats, model: Any) -> tuple[Floats, str]:
        target = values if by_unit else experiment.totals(values)
        if model is None:
            model = "logit" if is_binary(target) else "ols"
        if np.ptp(target) <= 1e-12 * abs(target[0]) and target[0]:  # as in a forced choice
            return np.zeros(len(values)), describe(model)
        # A forest depends on the order of its training rows, so that order must not be the frame's.
        if isinstance(model, str):
            order = np.arange(len(target))
        else:
            order = experiment.unit_order if by_unit else experiment.cluster_order
        features = with_categories(numeric, experiment, by_unit, columns_named_by(model))
        predicted = np.empty(len(target))
        for k in progress(range(folds), folds, f"Fitting the {role} model"):
            held_out = fold[order] == k
            train, new = order[~held_out], order[held_out]
            try:
                x, x_new = (features.take(rows).reset_index(drop=True) for rows in (train, new))
                predicted[new] = fit_predict(model, x, target[train], x_new, seed)
                if not np.isfinite(predicted[new]).all():
                    raise CannotFit("it predicted infinite or missing values")
            except CannotFit as reason:
                if gaps := _gaps(experiment):
                    raise QiniError(
                        f"There are missing values: {gaps}, and the {describe(model)} model failed "
                        f"on them: {reason}. Fill them in, use a model that takes them, or pass "
                        'missing="drop_rows" or missing="drop_clusters".'
                    ) from reason.__cause__
                raise QiniError(
                    f"The {describe(model)} model of the {role} "
                    f"{getattr(experiment.names, role)!r}, by {'unit' if by_unit else 'cluster'}, "
                    f'could not be fitted: {reason}. Try model="ols", fewer covariates, a '
                    'penalised scikit-learn model, or model="mean" with no covariates.'
                ) from reason.__cause__
        per_unit = predicted if by_unit else (predicted / sizes)[cluster]
        return np.subtract(values, per_unit, out=per_unit), describe(model)

    responses = [residual("outcome", observed(experiment, "outcome", by_unit), model)]
    if experiment.cost is not None:
        responses.append(residual("cost", experiment.cost, for_cost(model)))
    return responses
