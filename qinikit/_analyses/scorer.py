"""The area under a Qini curve, as a scikit-learn scorer."""

from __future__ import annotations

import sys
import traceback
from dataclasses import astuple, dataclass, replace
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from qinikit._core.analysis import check_design
from qinikit._core.augmentation import check_model
from qinikit._core.estimate import estimate
from qinikit._errors import QiniError, listing, warn
from qinikit._help import documented
from qinikit._inputs.columns import spell
from qinikit._inputs.experiment import Experiment, LeftOut
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit.designs._bind import bind_design
from qinikit.estimators._registry import look_up

#: This many of the frame's rows are kept, to hold X against.
_SAMPLE = 5_000


class _Unscorable(QiniError):
    """A fault of one model alone, which a search may pass over."""


@dataclass(frozen=True, repr=False)
class _Refusal:
    """What the scorer hands to scikit-learn, in place of raising.

    A search turns a scorer's error into NaN and goes on, so the first candidate would win. It does
    stop at a score that is not a number, and raises our error as it tries to print that.
    """

    error: QiniError

    def __repr__(self) -> NoReturn:
        raise self.error

    __float__ = __repr__


@dataclass(frozen=True, eq=False, repr=False)
class _Scorer:
    experiment: Experiment  # whose score is each row's place in the frame
    index: pd.Index
    request: Request
    estimator: Any
    sample: pd.DataFrame

    def __call__(self, estimator: Any, X: Any, y: Any = None, **more: Any) -> Any:
        callers = [frame for frame, _ in islice(traceback.walk_stack(sys._getframe(1)), 4)]
        modules = [frame.f_globals.get("__name__", "") for frame in callers]
        # permutation_importance first scores X as it is, which checks its rows, and then shuffled.
        shuffled = any(frame.f_code.co_name == "_calculate_permutation_scores" for frame in callers)
        try:
            if any(value is not None for value in more.values()):
                raise QiniError(
                    f"The scorer takes no {next(iter(more))}=. Pass sampling weights to "
                    "qinikit.scorer, as weights=."
                )
            return self._area(estimator, X, shuffled)
        except QiniError as error:
            inspects = any(name.startswith("sklearn.inspection") for name in modules)
            in_search = modules[0].startswith("sklearn.") and not inspects
            if isinstance(error, _Unscorable) or not in_search:
                raise
            return _Refusal(error)

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this. Sampling weights go to `scorer`, as weights=."""
        return False

    def _check_rows(self, X: pd.DataFrame | pd.Series) -> None:
        """An index that was reset still finds rows, but not the right ones."""
        X = X.to_frame() if isinstance(X, pd.Series) else X
        ours = self.sample[self.sample.index.isin(X.index)]
        theirs = X.loc[ours.index, ~X.columns.duplicated()]
        shared = [name for name in theirs if name in ours and ours[name].nunique() > 1]
        if shared and not any(_agree(ours[name], theirs[name]) for name in shared):
            raise QiniError(
                f"At the same index labels, X and the experiment differ in {listing(shared, 3)}, "
                "so these are other rows. Keep the frame's own index on X: do not reset it."
            )
        if not shared and isinstance(X.index, pd.RangeIndex) and len(X) < len(self.index):
            warn(
                [
                    "X has a plain index from 0, and no column of the experiment to check it by. "
                    "If that index was reset, the area is of the wrong rows."
                ]
            )

    def _area(self, estimator: Any, X: Any, shuffled: bool) -> float:
        experiment = self.experiment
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
        if not shuffled:
            self._check_rows(X)
        predicted = np.full(len(self.index), np.nan)
        predicted[places] = _predictions(estimator, X)
        scores = predicted[np.asarray(experiment.scores[0], np.intp)]
        present = experiment.totals(~np.isnan(scores))
        if cut := np.count_nonzero((present > 0) & (present < experiment.sizes)):
            raise QiniError(
                f"This split cuts through {cut:,} clusters of {experiment.names.cluster!r}, which "
                "biases the curve: a unit's rivals are missing. Split by cluster, with "
                "cv=GroupKFold(...) and fit(X, y, groups=the cluster column)."
            )
        clusters = experiment.cluster_order[present[experiment.cluster_order] > 0]
        if len(clusters) < 2:
            raise QiniError("This split holds fewer than two clusters. Use fewer folds.")
        sample, rows = experiment.take(clusters)
        left_out = LeftOut(
            *(x * len(clusters) / experiment.n_clusters for x in astuple(sample.names.left_out))
        )
        sample = replace(
            sample, scores=(scores[rows],), names=replace(sample.names, left_out=left_out)
        )
        fit = estimate(check_design(sample, self.request), self.estimator)
        if not fit.valid:
            raise QiniError(str(fit.cautions[0]))
        if np.isnan(fit.gain.area.estimate):
            raise QiniError(
                "The design does not identify this model's whole curve, so it has no area. "
                "df.qini(...) says what these data can answer."
            )
        warn(fit.cautions)
        return fit.gain.area.estimate

    def __repr__(self) -> str:
        return f"qinikit.scorer(area of the gain in {self.experiment.names.outcome})"


def _agree(ours: pd.Series, theirs: pd.Series) -> bool:
    """Whether a column of X is the frame's, or a rescaling of it, or a coding of its labels."""
    first, second = (pd.Series(pd.factorize(x, sort=True)[0]) for x in (ours, theirs))
    pairs = pd.DataFrame({"ours": first, "theirs": second}).drop_duplicates()
    if len(pairs) == first.nunique() < len(first) / 2 or first.equals(second):
        return True
    return second.nunique() > 1 and abs(first.corr(second)) > 0.7


def _predictions(estimator: Any, X: Any) -> np.ndarray:
    """A classifier's chance of its last class ranks better than its verdict."""
    classes = list(getattr(estimator, "classes_", ()))
    if len(classes) > 2:
        raise QiniError(
            f"The model has {len(classes)} classes, which give no one ranking. Score a regressor, "
            "or a classifier of two classes."
        )
    if len(classes) == 2 and isinstance(classes[1], str) and spell(classes[1]) != 1:
        warn(
            [
                f"The scorer treats first the units most likely to be {str(classes[1])!r}, and not "
                f"{str(classes[0])!r}. To be sure of the direction, fit on 0 and 1."
            ]
        )
    if len(classes) == 2 and hasattr(estimator, "predict_proba"):
        predicted = np.asarray(estimator.predict_proba(X), float)[:, 1]
    elif len(classes) == 2 and hasattr(estimator, "decision_function"):
        predicted = np.asarray(estimator.decision_function(X), float)
    else:
        predicted = np.asarray(estimator.predict(X))
        predicted = (predicted == classes[1] if len(classes) == 2 else predicted).astype(float)
    if predicted.size != len(X) or not np.isfinite(predicted).all():
        raise _Unscorable(
            f"The model must predict one finite number for each of the {len(X):,} rows, but gave "
            f"the shape {predicted.shape}, with {np.count_nonzero(~np.isfinite(predicted)):,} "
            "missing."
        )
    return predicted.ravel()


@documented(keywords=Request.names("policy", "score", "slots"))
def scorer(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Any:
    """Make a scikit-learn scorer: the area under the Qini curve of a model's predictions.

    It finds its rows by the index of `X`, so pass `X` as a frame with the index of `df`. It refuses
    a split that cuts through clusters, and that stops a search: use ``GroupKFold``. A classifier
    ranks by its chance of the second of two classes.

    Parameters
    ----------
    df : DataFrame
        The experiment, in pandas, with an index that has no repeats.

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
    request = Request.of({"formula": formula, **arguments}, "policy", "slots")
    if not isinstance(df, pd.DataFrame) or not df.index.is_unique:
        raise QiniError(
            "A scorer finds its rows by their index, so it needs a pandas frame whose index has no "
            "repeats. Use reset_index(drop=True), before you take the features from it."
        )
    if getattr(request.design, "_is_policy_trial", False):
        raise QiniError(
            "A trial of thresholds shows only the score that assigned it, so it cannot score other "
            "models. Tune on an experiment in which each cluster drew a share."
        )
    if assign_roles(df, request, None)["score"]:
        raise QiniError(
            "A scorer takes no score: it ranks by the model's prediction. Leave it out."
        )
    estimator = look_up(request.estimator, request.beta)
    if request.model is not None:
        check_model(request.model)
    request = replace(request, score=np.arange(len(df)))
    experiment = read_experiment(df, assign_roles(df, request, "score"), request)
    bind_design(experiment, request.design)  # so that a design that cannot be is refused now
    names = replace(experiment.names, scores=("prediction",), roles=None)
    sample = df.iloc[:: -(-len(df) // _SAMPLE), ~df.columns.duplicated()]
    sample = sample.select_dtypes(exclude="object").copy()  # other objects may not travel
    return _Scorer(
        replace(experiment, names=names),
        df.index.copy(),
        request.without_columns(),
        estimator,
        sample,
    )
