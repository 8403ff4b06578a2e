"""The calls on an experiment."""

from __future__ import annotations

from typing import Any

from pandas.api.types import is_list_like

from qinikit._checking.spillover import spillovers
from qinikit._display import about
from qinikit._display.words import Words
from qinikit._errors import QiniError, warn
from qinikit._estimating.analysis import analyse, check_design
from qinikit._estimating.estimate import estimate
from qinikit._frames.libraries import is_dask
from qinikit._help import (
    Beta,
    Column,
    Columns,
    Frame,
    Level,
    Method,
    Missing,
    Model,
    Ties,
    Values,
    documented,
)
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
from qinikit.designs._design import Designs
from qinikit.estimators._registry import look_up
from qinikit.estimators._rule import Estimator


@documented()
def qini(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Values = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method = Request.estimator,
    beta: Beta = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    ties: Ties = Request.ties,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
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


@documented()
def compare(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Values = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method | list[Method] = Request.estimator,
    beta: Beta | list[Beta] = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    ties: Ties = Request.ties,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Comparison:
    """Compare several scores, or several estimators, on the same clusters.

    ``df.qini.compare(...)`` is the same call.

    Parameters
    ----------
    score : column name, or a list or dict of them
        The scores to compare; a formula takes several ``score()`` terms. With several arms, a
        dict of scores sets all the arms against each one alone, and a dict of such dicts names
        the curves.
    estimator : str or list of them
        With one score, the estimators to compare, such as ``["naive", "additive", "auto"]``. With
        several scores, the one estimator for all of them: **use "auto"**.
    beta : int, "auto" or "mse", or a list of them
        The highest order of interaction, for ``estimator="beta"``. A list compares the orders.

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


@documented()
def value(
    df: Frame,
    formula: str | None = None,
    *,
    policy: Column = None,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Any = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method = Request.estimator,
    beta: Beta = None,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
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


@documented()
def diagnose(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Values = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    ties: Ties = Request.ties,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Diagnosis:
    """Check the experiment, test for interference, and advise on the estimator.

    ``df.qini.diagnose(...)`` is the same call. It always subtracts the mean outcome first.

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


@documented()
def spillover(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    treated: Any = None,
    missing: Missing = Request.missing,
    level: float = Request.level,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    weights: Column = None,
    outcome_per: Level = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Spillover:
    """Estimate the direct and spillover effects in a two-stage experiment.

    ``df.qini.spillover(...)`` is the same call. It needs the treatment, the outcome, the cluster
    and the saturation, and no score.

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
