"""Cross-fitted augmentation (the paper's Appendix B), and the outcome models that it fits."""

import re
from collections.abc import Collection, Iterator
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Floats, Ints
from qinikit._core.strata import with_stratum_means
from qinikit._errors import QiniError, listing, one_of
from qinikit._inputs.experiment import Experiment, observed
from qinikit._progress import progress

FAMILIES = ("ols", "logit", "poisson", "mean")


def _means(experiment: Experiment, values: Floats) -> Floats:
    """Each cluster's mean of the values that are not missing."""
    means = experiment.totals(values) / experiment.sizes
    if not np.isnan(means).any():
        return means
    with np.errstate(invalid="ignore"):
        return experiment.totals(np.nan_to_num(values)) / experiment.totals(~np.isnan(values))


def numeric_features(experiment: Experiment, by_unit: bool) -> pd.DataFrame:
    """The covariates, or their means in each cluster; and last the cluster's size."""
    columns, sizes = experiment.covariates, experiment.row_counts
    if by_unit:
        sizes = sizes[experiment.cluster]
    else:
        columns = {name: _means(experiment, x) for name, x in columns.items()}
    size_name = "cluster_size"
    while size_name in columns or size_name in experiment.categories:
        size_name += "_"
    return pd.DataFrame(columns | {size_name: sizes.astype(float)})


def with_categories(
    features: pd.DataFrame, experiment: Experiment, by_unit: bool, wanted: Collection[str]
) -> pd.DataFrame:
    """The features with each wanted category whole, in place of its dummies."""
    for name, category in experiment.categories.items():
        if name not in wanted:
            continue
        codes = category.codes
        if not by_unit:
            codes = np.empty(experiment.n_clusters, np.intp)
            codes[experiment.cluster] = category.codes
            if (codes[experiment.cluster] != category.codes).any():
                raise QiniError(
                    f"The covariate {name!r} varies within clusters, and this estimator's model "
                    "sees one row for each cluster. Take the step that names it out of the model, "
                    "which then gets the share of each level."
                )
        whole = pd.DataFrame({name: pd.Categorical(category.levels.tolist())[codes]})
        others = features.drop(columns=[*category.dummies, name], errors="ignore")
        features = pd.concat([whole, others], axis=1)
    return features


class CannotFit(Exception):
    """Why a model could not be fitted to one training set."""


def check_model(model: Any) -> None:
    if isinstance(model, str):
        one_of("model", model, FAMILIES)
    elif isinstance(model, type):
        raise QiniError(f"model= needs an instance, not a class: write {model.__name__}().")
    elif not all(hasattr(model, method) for method in ("fit", "predict", "get_params")):
        raise QiniError(
            f"model= is a {type(model).__name__}. It must be a scikit-learn regressor, classifier "
            f"or pipeline, or one of {', '.join(map(repr, FAMILIES))}."
        )
    elif any(
        type(p).__name__ == "FrozenEstimator" and hasattr(p, "predict") for p in _pieces(model)
    ):
        raise QiniError(
            "model= holds a FrozenEstimator, which cannot be cross-fitted: if it has seen these "
            "rows, it would take the treatment's effect away. Pass the model unfrozen. If it was "
            "fitted on other data, pass its predictions as a covariate."
        )


def _pieces(thing: Any) -> Iterator[Any]:
    """A model, and all that its parameters hold: steps, splitters and the models in a grid."""
    if isinstance(thing, dict | list | tuple):
        inner = list(thing.values() if isinstance(thing, dict) else thing)
    else:
        yield thing
        is_model = hasattr(thing, "get_params") and not isinstance(thing, type)
        inner = list(thing.get_params(deep=False).values()) if is_model else []
    for piece in inner:
        yield from _pieces(piece)


def seeded(model: Any, seed: int) -> Any:
    """A fresh copy, in which nothing draws on NumPy's global random state."""
    from sklearn.base import clone

    model = clone(model)
    for piece in _pieces(model):
        if hasattr(piece, "get_params") and not isinstance(piece, type):
            if piece.get_params(deep=False).get("random_state", 0) is None:
                piece.set_params(random_state=seed % 2**32)
        elif hasattr(piece, "split") and getattr(piece, "random_state", 0) is None:
            piece.random_state = seed % 2**32
    return model


def plain_names(columns: pd.Index, keep: set[str]) -> list[str]:
    """Names that LightGBM and XGBoost accept, unless the model asks for a column by its own."""
    names: dict[str, str] = {}
    for column in columns:
        name = column if column in keep else re.sub(r'[][<>{}:,"\\\x00-\x1f]', "_", column)
        while column not in keep and (name.replace(" ", "_") in names or name in keep):
            name += "_"
        names[name if column in keep else name.replace(" ", "_")] = name
    return list(names.values())


def describe(model: Any) -> str:
    return model if isinstance(model, str) else type(model).__name__


def is_binary(target: Floats) -> bool:
    return all(((x == 0) | (x == 1)).all() for x in (target[:100], target))  # most fail early


def for_cost(model: Any) -> Any:
    """Cost is an amount, so a model of yes or no gives way to least squares."""
    if model is None or isinstance(model, str):
        return "ols"
    from sklearn.base import is_classifier

    return "ols" if is_classifier(model) else model


def columns_named_by(model: Any) -> set[str]:
    """The columns that a model picks by name, in a ColumnTransformer or as categorical_features."""
    if isinstance(model, str):
        return set()
    from sklearn.compose import ColumnTransformer

    picks = []
    for part in (model, *model.get_params().values()):
        if isinstance(part, ColumnTransformer):
            picks += [columns for _, _, columns in part.transformers]
        picks.append(getattr(part, "categorical_features", None))
    return {name for pick in picks for name in np.ravel(pick).tolist() if isinstance(name, str)}


def fit_predict(
    model: Any, x: pd.DataFrame, target: Floats, x_new: pd.DataFrame, seed: int
) -> Floats:
    if isinstance(model, str):
        x, x_new = (_filled(rows, x) for rows in (x, x_new))
        return _family(model, x.to_numpy(), target, x_new.to_numpy())
    from sklearn.base import is_classifier

    model, names = seeded(model, seed), plain_names(x.columns, columns_named_by(model))
    x, x_new = (rows.set_axis(names, axis=1) for rows in (x, x_new))
    classifies = is_classifier(model)
    if classifies:
        _needs_both_classes(target)
        if not hasattr(model, "predict_proba"):
            raise CannotFit("the classifier gives no probabilities")
    try:
        model.fit(x, target)
        predicted = (
            model.predict_proba(x_new) @ model.classes_ if classifies else model.predict(x_new)
        )
        return np.asarray(predicted, dtype=float).reshape(len(x_new))
    except Exception as error:  # other libraries have errors of their own
        given = f"it was given {len(x):,} rows of the columns {listing(x.columns)}"
        raise CannotFit(f"{str(error).strip().rstrip('.')} ({given})") from error


def _filled(rows: pd.DataFrame, train: pd.DataFrame) -> pd.DataFrame:
    """The cost's least squares must run beside a model of the outcome that takes missing values."""
    return rows.fillna(train.mean().fillna(0)) if rows.isna().any(axis=None) else rows


def _needs_both_classes(target: Floats) -> None:
    if target.min() == target.max():
        raise CannotFit(f"a training fold has one class only (every value is {target[0]:g})")


def _family(family: str, train: Floats, target: Floats, new: Floats) -> Floats:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS

    x, x_new = _well_conditioned(train, new)
    if len(x) <= x.shape[1]:
        raise CannotFit(
            f"too few clusters: a training fold has {len(x)} rows for {x.shape[1]} terms"
        )
    if family == "ols":
        return x_new @ OLS(target, x, hasconst=True).fit(method="qr").params
    if family == "logit" and not is_binary(target):
        raise CannotFit("it needs a 0/1 target, and this one takes other values")
    if family == "poisson" and target.min() < 0:
        raise CannotFit("it needs a target that is never negative")
    _needs_both_classes(target)
    link = families.Binomial() if family == "logit" else families.Poisson()
    # Separation and divergence are reported below. Silencing statsmodels' own warning of the first
    # would mean changing the process's filters, which is not safe in a thread.
    with np.errstate(all="ignore"):
        try:
            fitted = GLM(target, x, family=link, hasconst=True).fit(tol=1e-8 * len(x))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise CannotFit(str(error).strip().rstrip(".")) from error
        if family == "logit" and ((fitted.mu > 0.5) == target).all():
            raise CannotFit("the covariates separate the two classes perfectly")
        if not fitted.converged:
            raise CannotFit("it did not converge")
        return np.asarray(fitted.predict(x_new))


def _well_conditioned(train: Floats, new: Floats) -> tuple[Floats, Floats]:
    """An intercept and uncorrelated columns that span the same fits.

    Constant and collinear directions go, such as a level that is absent from this fold.
    """
    centre = train.mean(axis=0)
    centred = train - centre
    covariance = centred.T @ centred / len(train)
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 1e-10 * np.abs(centre), scale, np.inf)
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    keep = sizes > 1e-10
    rotate = directions[:, keep] / np.sqrt(sizes[keep]) / scale[:, None]
    x, x_new = centred @ rotate, (new - centre) @ rotate
    return np.column_stack([np.ones(len(x)), x]), np.column_stack([np.ones(len(x_new)), x_new])


# Cross-fitted augmentation (the paper's Appendix B).
#
# The augmented term is weight × (Y − g) + g. The lone g cancels from every gain, so augmenting is
# running the same estimator on residuals.


def draw_folds(n: int, folds: int, seed: int, stream: int = 2) -> Ints:
    """The fold of each of n clusters, in the order of their labels."""
    if folds > n:
        raise QiniError(f"folds={folds} needs that many clusters, and there are {n}. Use fewer.")
    return np.random.default_rng([seed, stream]).permutation(n) % folds


@singledispatch
def cluster_folds(experiment: Experiment, folds: int, seed: int, stream: int = 2) -> Ints:
    """Each cluster's fold. A small stratum stays whole."""
    if (strata := experiment.small_strata) is not None:
        count = int(strata.max()) + 1
        return draw_folds(count, min(folds, count), seed, stream)[strata]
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
        if isinstance(model, str) and (strata := experiment.small_strata) is not None:
            features = with_stratum_means(features, strata[cluster] if by_unit else strata)
        predicted = np.empty(len(target))
        for k in progress(
            range(n_folds := int(fold.max()) + 1), n_folds, f"Fitting the {role} model"
        ):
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
