"""The area under a Qini curve, as a scikit-learn scorer."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis.analysis import Analysis, read_source
from qinikit._analysis.source import Source, blueprint_of, one_part
from qinikit._errors import QiniError, listing, warn
from qinikit._inputs.request import Method, Request
from qinikit._inputs.roles import assign_roles
from qinikit._models.models import check_model
from qinikit.estimators._registry import look_up


@dataclass(frozen=True, eq=False, repr=False)
class _Scorer:
    source: Source  # whose score is each row's place in the frame
    index: pd.Index
    method: Method

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        experiment = self.source.local("A scorer").experiment
        if not isinstance(X, pd.DataFrame | pd.Series):
            raise QiniError(
                f"The scorer finds its rows by the index of X, and a {type(X).__name__} has none. "
                "Pass the features as a pandas frame with the experiment's own index."
            )
        places = self.index.get_indexer(X.index)
        if (places < 0).any() or not X.index.is_unique:
            raise QiniError(
                "X has rows that repeat, or that are not in the experiment's index, such as "
                f"{listing(X.index[(places < 0) | X.index.duplicated()][:3].tolist())}. Keep the "
                "frame's own index on X."
            )
        predicted = np.full(len(self.index), np.nan)
        predicted[places] = _predictions(estimator, X)
        scores = predicted[np.asarray(experiment.scores[0], np.intp)]
        present = experiment.totals(~np.isnan(scores))
        if cut := np.count_nonzero((present > 0) & (present < experiment.sizes)):
            raise QiniError(
                f"This split cuts through {cut:,} clusters of {self.source.names.cluster!r}, which "
                "biases the curve: a unit's rivals are missing. Split by cluster, with "
                "cv=GroupKFold(...) and fit(X, y, groups=the cluster column)."
            )
        clusters = experiment.cluster_order[present[experiment.cluster_order] > 0]
        if len(clusters) < 2:
            raise QiniError("This split holds fewer than two clusters. Use fewer folds.")
        sample, rows = experiment.take(clusters)
        sample = replace(sample, scores=(scores[rows],))
        blueprint = blueprint_of(sample, self.source.design)
        source = replace(self.source, parts=one_part(sample, blueprint), blueprint=blueprint)
        fit = Analysis(source, self.method.model).fit(
            look_up(self.method.estimator, self.method.beta)
        )
        if not fit.valid:
            raise QiniError(fit.cautions[0])
        if np.isnan(fit.gain.area.estimate):
            raise QiniError(
                "The design does not identify this model's whole curve, so it has no area. "
                "df.qini(...) says what these data can answer."
            )
        warn(fit.cautions)
        return fit.gain.area.estimate

    def __repr__(self) -> str:
        return f"qinikit.scorer(area of the gain in {self.source.names.outcome})"


def _predictions(estimator: Any, X: Any) -> np.ndarray:
    """A classifier's chance of its last class ranks better than its verdict."""
    if hasattr(estimator, "predict_proba") and len(getattr(estimator, "classes_", ())) == 2:
        predicted = np.asarray(estimator.predict_proba(X), float)[:, 1]
    else:
        predicted = np.asarray(estimator.predict(X), float)
    if predicted.size != len(X) or not np.isfinite(predicted).all():
        raise QiniError(
            f"The model must predict one finite number for each of the {len(X):,} rows, but gave "
            f"the shape {predicted.shape}, with {np.count_nonzero(~np.isfinite(predicted)):,} "
            "missing."
        )
    return predicted.ravel()


def scorer(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Any:
    """Make a scikit-learn scorer: the area under the Qini curve of a model's predictions.

    It finds its rows by the index of `X`, so pass `X` as a frame with the index of `df`. It refuses
    a split that cuts through clusters: use ``GroupKFold``.

    Parameters
    ----------
    df, formula, **arguments
        As for `qini`, without the score.

    Returns
    -------
    callable
        ``scorer(model, X, y)``, for ``scoring=``. Higher is better.

    Examples
    --------
    >>> import qinikit
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> df = qinikit.simulate(n_buyers=10_000, n_items=3, seed=0).data
    >>> area = qinikit.scorer(df, "bought ~ treat(treated) + cluster(buyer)", propensity=0.5)
    >>> uplift = df["bought"] * (4 * df["treated"] - 2)
    >>> cross_val_score(
    ...     Ridge(), df[["score"]], uplift, groups=df["buyer"], cv=GroupKFold(2), scoring=area
    ... ).shape
    (2,)
    """
    request = Request.of({"formula": formula, **arguments}, "policy")
    if not isinstance(df, pd.DataFrame) or not df.index.is_unique:
        raise QiniError(
            "A scorer finds its rows by their index, so it needs a pandas frame whose index has no "
            "repeats. Use reset_index(drop=True), before you take the features from it."
        )
    if assign_roles(df, request, None)["score"]:
        raise QiniError(
            "A scorer takes no score: it ranks by the model's prediction. Leave it out."
        )
    look_up(request.method.estimator, request.method.beta)
    if request.method.model is not None:
        check_model(request.method.model)
    source = read_source(df, request.but(score=np.arange(len(df))), "score")
    experiment = source.local("A scorer").experiment
    names = replace(source.names, scores=("prediction",))
    source = replace(
        source,
        parts=one_part(replace(experiment, source=names), source.blueprint),
        names=names,
        roles=None,
    )
    return _Scorer(source, df.index.copy(), request.method)
