"""The four calls on an experiment."""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from qinikit._analysis.analysis import Analysis
from qinikit._errors import QiniError, no_unknown, warn
from qinikit._progress import progress
from qinikit._results.comparison import Comparison
from qinikit._results.curve import QiniCurve
from qinikit._results.diagnosis import Diagnosis, diagnosis
from qinikit._results.value import PolicyValue, policy_value
from qinikit.estimators._registry import look_up
from qinikit.estimators._rule import Estimator


def qini(
    df: pd.DataFrame,
    formula: str | None = None,
    *,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Hashable = None,
    outcome: Hashable = None,
    score: Hashable = None,
    cost: Hashable = None,
    treated: Any = None,
    propensity: float | Hashable = None,
    estimator: str = "additive",
    beta: int | str | None = None,
    n_points: int | None = None,
    max_budget: float = 1.0,
    covariates: Hashable | Sequence[Hashable] = None,
    model: Any = None,
    folds: int = 2,
    ties: str = "group",
    missing: str = "raise",
    level: float = 0.95,
    seed: int = 0,
    **misspelt: Any,
) -> QiniCurve:
    """Estimate the Qini curve of a score from a unit-randomised experiment.

    ``df.qini(...)`` is the same call.

    Parameters
    ----------
    df : DataFrame
        One row for each unit. It is not changed, and only the named columns are read.
    formula : str, optional
        ``outcome ~ treat(..) + score(..) + cluster(..) + cost(..) + covariates``, in place of
        those keywords. A formula is run as code, so never take one from an untrusted source.
    cluster : column name or list of them, optional
        Units of one cluster may affect each other. By default each row is its own cluster.
    treatment, outcome, score : column name
        A higher score is treated first. The score must not be fitted on these rows.
    cost : column name, optional
        What treating each unit really cost, and 0 for untreated units. By default all cost the
        same.
    treated : optional
        The label that means treated, where the labels are not plain (1/2, "A"/"B").
    propensity : float or column name, optional
        The chance of treatment in the experiment. By default, the observed treated share.
    estimator : {"additive", "naive", "ipw", "fractional", "beta"}
        ``"beta=2"`` is short for ``estimator="beta", beta=2``.
    beta : int, "auto" or "mse", optional
        The highest order of interaction, for ``estimator="beta"``. "auto" steps up from 1 while
        the data call for it; "mse" is the paper's rule.
    n_points : int, optional
        Points after the origin: 100, or the number of units if that is smaller.
    max_budget : float
        With no `cost`, the budget per cluster of treating all.
    covariates : column name or list of them, optional
        Known before treatment. They turn on cross-fitted augmentation, which lowers variance.
    model : {"ols", "logit", "poisson", "mean"} or scikit-learn model, optional
        The outcome model, which also turns augmentation on. By default logit for a 0/1 target,
        else least squares. "mean" only centres the outcome.
    folds : int
        For cross-fitting. They split clusters.
    ties : {"group", "random"}
        Where a point splits equal scores: one coin for each cluster, averaged exactly, or a
        seeded random order of the units.
    missing : {"raise", "drop_rows", "drop_clusters"}
    level : float
        The confidence level of all intervals.
    seed : int
        For folds, random ties, the band and the bootstrap.

    Returns
    -------
    QiniCurve

    Raises
    ------
    QiniError
        For input that would give a wrong curve.

    Warns
    -----
    QiniWarning
        If few clusters carry the weight, if a few extreme ones skew the estimate, or if the
        assignment does not look like independent coins.

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
    >>> curve = df.qini("bought ~ treat(treated) + score(score) + cluster(buyer)", propensity=0.5)
    >>> curve.to_frame().shape[0], curve.at(fraction=0.5).lower > 0
    (101, True)
    """
    arguments = dict(locals())
    no_unknown(misspelt, ARGUMENTS)
    chosen = look_up(estimator, beta)
    fit = Analysis(df, arguments).fit(chosen)
    warn(fit.cautions)
    return QiniCurve(fit)


ARGUMENTS = list(inspect.signature(qini).parameters)[1:-1]


def checked(formula: str | None, arguments: dict[str, Any], *without: str) -> dict[str, Any]:
    no_unknown(arguments, [name for name in ARGUMENTS if name not in without])
    return {"formula": formula, **arguments}


def compare(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Comparison:
    """Compare several scores, or several estimators, on the same clusters.

    ``df.qini.compare(...)`` is the same call.

    Parameters
    ----------
    df, formula, **arguments
        As for `qini`, with a list for `score` (or several ``score()`` terms), or else for
        `estimator` or `beta`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=20_000, n_items=3, seed=0).data
    >>> both = df.qini.compare("bought ~ treat(treated) + cluster(buyer)", score=["price", "score"])
    >>> list(both.ranking()["curve"])
    ['score', 'price']
    """
    arguments = checked(formula, arguments)
    estimators = _estimators(arguments.get("estimator", "additive"), arguments.get("beta"))
    analysis = Analysis(df, arguments, several=True)
    scores = analysis.experiment.source.scores
    if (len(scores) > 1) == (len(estimators) > 1):
        raise QiniError(
            'compare takes either several scores (score=["a", "b"]) or several estimators '
            '(estimator=["naive", "additive"]), and exactly one of the other.'
        )
    if len(scores) > 1:
        runs = [(name, estimators[0], index) for index, name in enumerate(scores)]
    else:
        runs = [(f"beta={e}" if isinstance(e, str) else e.name, e, 0) for e in estimators]
    names = [name for name, _, _ in runs]
    if len(set(names)) < len(names):
        raise QiniError(f"{max(names, key=names.count)!r} is named twice. Name each curve once.")
    fits = {
        name: analysis.fit(estimator, index)
        for name, estimator, index in progress(runs, len(runs), "Estimating the curves")
    }
    warn(caution for fit in fits.values() for caution in fit.cautions)
    return Comparison(fits, "score" if len(scores) > 1 else "estimator")


def _estimators(names: Any, betas: Any) -> list[Estimator | str]:
    names, betas = (list(x) if is_list_like(x) else [x] for x in (names, betas))
    if not names or not betas:
        raise QiniError("The list of estimators or of betas is empty. Name at least one.")
    if "beta" not in names:
        return [look_up(name, betas[0]) for name in names]
    return [look_up(name, beta) for name in names for beta in (betas if name == "beta" else [None])]


def value(
    df: pd.DataFrame, formula: str | None = None, *, policy: Hashable = None, **arguments: Any
) -> PolicyValue:
    """Estimate the value V(π) and the cost C(π) of one policy.

    ``df.qini.value(...)`` is the same call.

    Parameters
    ----------
    policy : column name
        1 for the units that the policy treats, and 0 for the rest. In a formula, ``policy(..)``.
    df, formula, **arguments
        As for `qini`, without `score`, `n_points`, `max_budget` and `ties`.

    Returns
    -------
    PolicyValue

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
    >>> cheap = df.qini.value("bought ~ treat(treated) + policy(price < 70) + cluster(buyer)")
    >>> round(cheap.fraction, 1), cheap.value.estimate > cheap.gain.estimate
    (0.5, True)
    """
    arguments = checked(formula, arguments, "n_points", "max_budget", "ties") | {"policy": policy}
    chosen = look_up(arguments.get("estimator", "additive"), arguments.get("beta"))
    result, cautions = policy_value(Analysis(df, arguments, "policy").fit(chosen))
    warn(cautions)
    return result


def diagnose(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Diagnosis:
    """Check the experiment, test for interference, and advise on the estimator.

    ``df.qini.diagnose(...)`` is the same call.

    Parameters
    ----------
    df, formula, **arguments
        As for `qini`, without `estimator` and `beta`.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=20_000, n_items=5, interference="product", seed=0).data
    >>> report = df.qini.diagnose("bought ~ treat(treated) + score(score) + cluster(buyer)")
    >>> report.interference["verdict"][0]
    'differ'
    """
    return diagnosis(Analysis(df, checked(formula, arguments, "estimator", "beta")))
