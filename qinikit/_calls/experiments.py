"""The calls on an experiment."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from qinikit._checking.spillover import spillovers
from qinikit._display import about
from qinikit._display.words import Words
from qinikit._errors import QiniError, warn
from qinikit._estimating.analysis import analyse, check_design
from qinikit._estimating.estimate import estimate
from qinikit._frames.libraries import is_dask
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit._inputs.scope import Scorer
from qinikit._progress import progress
from qinikit._results.comparison import Comparison
from qinikit._results.curve import QiniCurve
from qinikit._results.diagnosis import Diagnosis, diagnosis
from qinikit._results.spillover import Spillover
from qinikit._results.value import PolicyValue, policy_value
from qinikit.designs._design import Design
from qinikit.estimators._registry import look_up
from qinikit.estimators._rule import Estimator

#: A pandas frame, or one of Polars, PyArrow or Dask.
Frame: TypeAlias = pd.DataFrame | Any
#: A column's name, or its values.
Column: TypeAlias = Hashable | ArrayLike


def qini(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Column | Mapping[Any, Column] = None,
    cost: Column = None,
    treated: Any = None,
    propensity: float | Column | Mapping[Any, Any] = None,
    estimator: str = Request.estimator,
    beta: int | str | None = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Hashable | Sequence[Hashable] = None,
    model: Any = None,
    folds: int = Request.folds,
    ties: str = Request.ties,
    missing: str = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Design | Mapping[Any, Design] | None = None,
    saturation: Column = None,
    strata: Hashable | Sequence[Hashable] = None,
    control: Any = None,
    expected_cost: float | Column | Mapping[Any, Any] = None,
    weights: Column = None,
    outcome_per: str | None = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> QiniCurve:
    """Estimate the Qini curve of a score from a randomised experiment.

    ``df.qini(...)`` is the same call.

    Parameters
    ----------
    df : DataFrame
        One row for each unit, in pandas, Polars, PyArrow or Dask. It is not changed, and only the
        named columns are read. A Series or an array can stand in for a column's name.
    formula : str, optional
        ``outcome ~ treat(..) + score(..) + cluster(..) + cost(..) + covariates``, in place of
        those keywords. A formula is run as code, so never take one from an untrusted source.
    cluster : column name or list of them, optional
        Units of one cluster may affect each other. By default each row is its own cluster.
    treatment, outcome, score : column name
        A higher score is treated first. The score must not be fitted on these rows. With several
        arms it is a dict of each arm's predicted effect over the control. It can be a model
        from `learn`.
    cost : column name, optional
        What treating each unit really cost, and 0 for untreated units. By default all cost the
        same.
    treated, control : optional
        The arms' labels, where they are not plain (1/2, "A"/"B") or there are more than two.
    propensity : float, column name or dict, optional
        The chance of treatment in the experiment; a dict has one for each arm, or each stratum.
        By default, the observed treated share.
    design : Design or dict, optional
        One of `qinikit.designs`, if the units did not flip independent coins. A dict has one for
        each stratum.
    saturation : column name, optional
        The share that each cluster drew. The design is then read from the data.
    strata : column name or list of them, optional
        Groups that each had their own propensity or design.
    expected_cost : float, column name or dict, optional
        What treating a unit would cost, known beforehand. Units are ranked by score per cost, and
        it is the budget, unless `cost` gives the real one.
    weights : column name, optional
        Sampling weights, the same for all rows of a cluster.
    unit : column name, optional
        If a unit, such as a listing, had one coin and is shown in many clusters.
    eligible : column name, optional
        1 for the units that could be treated. The others' outcomes count, but they are not ranked.
    outcome_per : {"unit", "cluster"}, optional
        "cluster" if the outcome is the cluster's total, repeated on its rows or given on one.
    estimator : str
        "additive", "auto", "regression", "anonymous", "naive", "ipw", "fractional" or "beta".
        **Use "auto"**, which gives the narrowest interval that can be trusted. The default assumes
        that effects add up. "anonymous" suits field trials with few, large clusters.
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
        assignment does not look like the design. In the last case `curve.valid` is False.

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
    >>> curve = df.qini("bought ~ treat(treated) + score(score) + cluster(buyer)", propensity=0.5)
    >>> curve.to_frame().shape[0], curve.at(fraction=0.5).lower > 0
    (101, True)
    """
    request, chosen = Request.of_call(locals()), look_up(estimator, beta)
    roles = assign_roles(df, request, "score")  # which column plays which part
    experiment = _reader(df)(df, roles, request)  # 1. read: columns become plain arrays
    analysis = check_design(experiment, request)  # 2. could this design have drawn the treatments?
    fit = estimate(analysis, chosen)  # 3. weight each cluster; 4. sum; 5. attach intervals
    analysis.forget_model()
    warn(fit.cautions)
    return QiniCurve(fit)


def _reader(df: Frame) -> Any:
    if not is_dask(df):
        return read_experiment
    from qinikit._dask.reading import read_partitions

    return read_partitions


def compare(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Column | Sequence[Any] | Mapping[Any, Any] = None,
    cost: Column = None,
    treated: Any = None,
    propensity: float | Column | Mapping[Any, Any] = None,
    estimator: str | Sequence[str] = Request.estimator,
    beta: int | str | Sequence[int | str] | None = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Hashable | Sequence[Hashable] = None,
    model: Any = None,
    folds: int = Request.folds,
    ties: str = Request.ties,
    missing: str = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Design | Mapping[Any, Design] | None = None,
    saturation: Column = None,
    strata: Hashable | Sequence[Hashable] = None,
    control: Any = None,
    expected_cost: float | Column | Mapping[Any, Any] = None,
    weights: Column = None,
    outcome_per: str | None = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Comparison:
    """Compare several scores, or several estimators, on the same clusters.

    ``df.qini.compare(...)`` is the same call.

    Parameters
    ----------
    df, formula, ...
        As for `qini`, with a list for `score` (or several ``score()`` terms), or else for
        `estimator` or `beta`. With several arms, a dict of scores sets all the arms against each
        one alone, and a dict of such dicts names the curves.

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
    request = Request.of_call(locals())
    estimators = _estimators(estimator, beta)
    analysis = analyse(df, request, several=True)
    scores = analysis.names.scores
    if (len(scores) > 1) == (len(estimators) > 1):
        raise QiniError(
            'compare takes either several scores (score=["a", "b"]) or several estimators '
            '(estimator=["naive", "additive"]), and exactly one of the other.'
        )
    if len(scores) > 1:
        runs = [(name, estimators[0], index) for index, name in enumerate(scores)]
    else:
        runs = [(e if isinstance(e, str) else e.name, e, 0) for e in estimators]
    analysis.skips_none |= any(e == "auto" or getattr(e, "ridge", None) for e in estimators)
    names = [name for name, _, _ in runs]
    if len(set(names)) < len(names):
        raise QiniError(f"{max(names, key=names.count)!r} is named twice. Name each curve once.")
    fits = {
        name: estimate(analysis, chosen, index)
        for name, chosen, index in progress(runs, len(runs), "Estimating the curves")
    }
    analysis.forget_model()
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
    df: Frame,
    formula: str | None = None,
    *,
    policy: Column = None,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Any = None,
    cost: Column = None,
    treated: Any = None,
    propensity: float | Column | Mapping[Any, Any] = None,
    estimator: str = Request.estimator,
    beta: int | str | None = None,
    covariates: Hashable | Sequence[Hashable] = None,
    model: Any = None,
    folds: int = Request.folds,
    missing: str = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Design | Mapping[Any, Design] | None = None,
    saturation: Column = None,
    strata: Hashable | Sequence[Hashable] = None,
    control: Any = None,
    expected_cost: float | Column | Mapping[Any, Any] = None,
    weights: Column = None,
    outcome_per: str | None = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> PolicyValue:
    """Estimate the value V(π) and the cost C(π) of one policy.

    ``df.qini.value(...)`` is the same call.

    Parameters
    ----------
    policy : column name
        True or 1 for the units to treat; or each unit's arm, as `QiniCurve.policy` gives it. In a
        formula, ``policy(..)``.
    score : UpliftModel, optional
        In place of a policy: treat the units that the model expects to add something.
    df, formula, ...
        As for `qini`, without `n_points`, `max_budget` and `ties`.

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
    if isinstance(score, Scorer) and policy is None:
        policy, score = score, None
    request = Request.of_call(locals())
    chosen = look_up(estimator, beta)
    fit = estimate(analyse(df, request, "policy"), chosen)
    fit.analysis.forget_model()
    result, cautions = policy_value(fit)
    warn(cautions)
    return result


def diagnose(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Column | Mapping[Any, Column] = None,
    cost: Column = None,
    treated: Any = None,
    propensity: float | Column | Mapping[Any, Any] = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Hashable | Sequence[Hashable] = None,
    model: Any = None,
    folds: int = Request.folds,
    ties: str = Request.ties,
    missing: str = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Design | Mapping[Any, Design] | None = None,
    saturation: Column = None,
    strata: Hashable | Sequence[Hashable] = None,
    control: Any = None,
    expected_cost: float | Column | Mapping[Any, Any] = None,
    weights: Column = None,
    outcome_per: str | None = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Diagnosis:
    """Check the experiment, test for interference, and advise on the estimator.

    ``df.qini.diagnose(...)`` is the same call.

    Parameters
    ----------
    df, formula, ...
        As for `qini`, without `estimator` and `beta`. Outcomes are always centred.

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
    return diagnosis(analyse(df, Request.of_call(locals())))


def spillover(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Hashable | Sequence[Hashable] = None,
    treatment: Column = None,
    outcome: Column = None,
    treated: Any = None,
    missing: str = Request.missing,
    level: float = Request.level,
    design: Design | Mapping[Any, Design] | None = None,
    saturation: Column = None,
    strata: Hashable | Sequence[Hashable] = None,
    control: Any = None,
    weights: Column = None,
    outcome_per: str | None = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Spillover:
    """Estimate the direct and spillover effects in a two-stage experiment.

    ``df.qini.spillover(...)`` is the same call.

    Parameters
    ----------
    df, formula, ...
        As for `qini`. It needs the treatment, outcome, cluster and saturation, and no score.

    Returns
    -------
    Spillover

    Examples
    --------
    >>> import qinikit
    >>> two = qinikit.designs.Saturation([0.2, 0.8])
    >>> df = qinikit.simulate(20_000, 5, interference="product", design=two, seed=0).data
    >>> formula = "bought ~ treat(treated) + cluster(buyer) + saturation(saturation)"
    >>> found = df.qini.spillover(formula)
    >>> bool(found.to_frame().set_index("effect")["upper"]["spillover_untreated"] < 0)
    True
    """
    if "propensity" in misspelt:
        raise QiniError(
            "spillover compares clusters that drew different treated shares, so it takes the "
            "column of those shares as saturation=, in place of propensity=. If every unit had "
            "one propensity, there are no shares to compare: df.qini.diagnose(...), with that "
            "propensity and any score, tests whether units interfere."
        )
    analysis = analyse(df, Request.of_call(locals()), None)
    effects, groups, cautions = spillovers(analysis)
    warn(cautions)
    described = about.data_facts(analysis), Words.of(analysis, "unit"), cautions
    return Spillover(effects, groups, analysis.names.outcome, analysis.request.level, *described)
