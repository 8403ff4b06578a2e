"""`split` and `learn`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.learn import learner
from qinikit._analyses.learn.model import UpliftModel
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.augmentation import describe
from qinikit._errors import Caution, QiniError, between, warn, whole
from qinikit._help import Column, Columns, Frame, Level, Missing, Values, documented
from qinikit._inputs.clusters import label_draws
from qinikit._inputs.request import Request
from qinikit.designs._assign import columns_of, complete
from qinikit.designs._design import Designs

_SPLIT = 7  # the random stream


@documented()
def split(
    df: Frame, cluster: Columns = None, test_size: float = 0.5, seed: int = 0
) -> tuple[Any, Any]:
    """Split an experiment by cluster: one part to learn from, and one to judge on.

    ``df.qini.split(...)`` is the same call. It goes by the clusters' labels, so neither the order
    of the rows nor the frame's library matters.

    Parameters
    ----------
    df : DataFrame
        In pandas, Polars or PyArrow.
    cluster : column name or list of them
        All rows of a cluster go to the same part.
    test_size : float
        The share of the clusters to hold out.

    Returns
    -------
    train, test : DataFrame
        In the frame's own library.

    Examples
    --------
    >>> import qinikit
    >>> train, test = qinikit.simulate(1_000, 3).data.qini.split(cluster="buyer", test_size=0.2)
    >>> train["buyer"].nunique(), test["buyer"].nunique()
    (800, 200)
    """
    if cluster is None:
        raise QiniError(
            'Name the cluster, as in split(cluster="buyer"); or else an id of each row.'
        )
    test_size, seed = between("test_size", test_size, 0, 1, ends=False), whole("seed", seed, 0)
    if hasattr(type(df), "collect"):  # a lazy frame might give its rows in another order next time
        train, test = split(df.collect(), cluster, test_size, seed)
        return train.lazy(), test.lazy()
    keys = [column.written() for column in complete("cluster", columns_of(df, "cluster", cluster))]
    draws = label_draws(keys, seed, _SPLIT)
    distinct = np.unique(draws)
    count = round(test_size * len(distinct))
    if not 0 < count < len(distinct):
        raise QiniError(
            f"With {len(distinct):,} clusters, test_size={test_size:g} leaves one part empty."
        )
    held_out = draws < distinct[count]
    if isinstance(df, pd.DataFrame):
        return df[~held_out].copy(), df[held_out].copy()
    return df.filter(~held_out), df.filter(held_out)


@documented()
def learn(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    covariates: Columns = None,
    model: Any = None,
    propensity: Values = None,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    treated: Any = None,
    control: Any = None,
    weights: Column = None,
    eligible: Column = None,
    outcome_per: Level = None,
    missing: Missing = Request.missing,
    seed: int = Request.seed,
    **misspelt: Any,
) -> UpliftModel:
    """Learn a score: what treating each unit adds to its cluster's total.

    ``df.qini.learn(...)`` is the same call. An ordinary uplift model learns the effect on the
    unit's own outcome, and so favours units that take sales from their rivals. Hold clusters out
    first, with `split`.

    Parameters
    ----------
    formula : str, optional
        ``outcome ~ treat(..) + cluster(..) + covariates``, in place of those keywords. A formula is
        run as code, so never take one from an untrusted source.
    covariates : column name or list of them
        What was known of each unit before the treatment: numbers, text, categories or dates, with
        or without gaps. In a formula, they are the plain terms.
    model : scikit-learn regressor, optional
        By default, small boosted trees. It is given a frame of numbers, with no gaps. Each level of
        a category then gets an effect of its own, however many there are.

    Returns
    -------
    UpliftModel

    Raises
    ------
    QiniError
        If the design cannot teach a score, or the data contradict it.

    Warns
    -----
    QiniWarning
        If its test finds no signal, or every cluster has the same total.

    Examples
    --------
    >>> import qinikit
    >>> train, test = qinikit.simulate(20_000, 3).data.qini.split(cluster="buyer")
    >>> formula = "bought ~ treat(treated) + cluster(buyer)"
    >>> model = train.qini.learn(formula + " + price + score")
    >>> test.qini(formula, score=model, estimator="auto").at(fraction=0.2).lower > 0
    True
    """
    learned, analysis = learner.learn(df, Request.of_call(locals()))
    name = "small boosted trees" if model is None else describe(model)
    facts = [("Regressor", f"{name}; the mean of 3 cross-fits"), *about.data_facts(analysis)]
    cautions, doubt = (
        [*analysis.names.cautions, *analysis.verdict.suspicions],
        _doubt(learned, analysis),
    )
    warn([*cautions, doubt] if doubt else cautions)
    return UpliftModel(
        learned, analysis.names.outcome, facts + about.warning_facts(cautions), doubt
    )


def _doubt(learned: learner.Learned, analysis: CheckedExperiment) -> Caution | None:
    names, total, clustered = analysis.names, learned.one_total, analysis.largest > 1
    if total is not None:
        same = f"{names.outcome!r} is {round(total, 9) + 0:g} in every row"
        if clustered and analysis.has_outcome:
            same = f"Every cluster's total of {names.outcome!r} is {round(total, 9) + 0:g}"
            if not names.cluster_outcome:
                same += ", so the treatment can only move it between the cluster's units"
        finding = f"{same}. Every policy gains exactly 0, and there is no score to learn."
        return Caution("one total", finding, "Choose an outcome whose total can change.")
    if learned.signal > learner.SIGNAL:
        return None
    finding = (
        "A test on the model's own folds did not show that some units gain more than others. That "
        "test is weak, so the scores may be useful, or may be noise."
    )
    advice = "Judge them on held-out data: test.qini(formula, score=model)."
    if clustered and not (names.cluster_outcome or names.eligible or analysis.assignment.designs):
        advice += (
            " If units cannot affect each other, leave the cluster out, which takes far less data."
        )
    elif clustered and not (names.cluster_outcome or names.eligible):
        advice += (
            " If units cannot affect each other, leave the cluster and the design out, and pass "
            "each unit's chance as propensity=. That takes far less data."
        )
    return Caution("no signal", finding, advice)
