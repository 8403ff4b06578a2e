"""The engine under each design, held to a listing of all assignments and to the plain weight."""

from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError, designs
from qinikit.designs import Coins, Holdout, Saturation, WholeClusters
from tests.plain import FORMULA, assert_same, frame, se_of, small_data, words
from tests.shapes import FIVE, Shape

pytestmark = small_data
M = 5
WAYS = np.array(list(product([0, 1], repeat=M)))
DESIGNS = [
    Holdout(0.2, 0.4),
    Saturation(FIVE),
    Saturation({0.2: 0.3, 0.7: 0.7}),
    Saturation([0.4, 0.8], fixed=True),
    Saturation([0, 0.4, 0.6, 1], fixed=True),
    WholeClusters(0.3),
]
ORDERS = {"naive": 0, "additive": 1, "beta=2": 2, "beta=3": 3, "ipw": M, "fractional": None}


def outcomes(w, order):
    """Unit outcomes in which just the estimator's assumption holds."""
    own = 2 + (np.arange(M) - 1.5) * w
    if order is None:
        return own * (1 + np.sin(w.sum()))
    subsets = [u for k in range(1, order + 1) for u in combinations(range(M), k)]
    return own + sum(np.cos(sum(u) + len(u)) * w[list(u)].prod() for u in subsets)


def chances(design):
    return design.count_chances(M)[WAYS.sum(axis=1)] / [comb(M, k) for k in WAYS.sum(axis=1)]


@pytest.mark.parametrize("estimator", ORDERS)
@pytest.mark.parametrize("design", DESIGNS, ids=repr)
def test_every_identified_point_and_its_baseline_are_unbiased(design, estimator):
    order, possible = ORDERS[estimator], chances(design) > 0
    y = np.array([outcomes(w, order) for w in WAYS])
    n = possible.sum()  # each assignment is a cluster, scaled so that the mean is the expectation
    df = pd.DataFrame(
        {
            "c": np.repeat(range(n), M),
            "w": WAYS[possible].ravel(),
            "y": (y * n * chances(design)[:, None])[possible].ravel(),
            "s": np.tile(-np.arange(M), n),
        }
    )
    policies = [1 * (np.arange(M) < m) for m in range(M + 1)]
    weights = [designs.weight(WAYS[0], pi, design, order or M) for pi in policies]
    known = ~np.isnan(weights) & ~np.isnan(weights[0]) if order != 0 else np.ones(M + 1, bool)
    if not known[1:].any():
        with pytest.raises(QiniError, match="identifies no"):
            df.qini(FORMULA, design=design, estimator=estimator, n_points=M)
        return
    curve = df.qini(FORMULA, design=design, estimator=estimator, n_points=M)
    values = np.array([outcomes(pi, order).sum() for pi in policies])
    assert curve.to_frame()["identified"].tolist() == known.tolist()
    expected = np.where(known, values - values[0], np.nan)
    np.testing.assert_allclose(curve.to_frame()["gain"], expected, atol=1e-9)
    coins = [np.where(WAYS, q, 1 - q).prod(axis=1) @ y.sum(axis=1) for q in np.arange(M + 1) / M]
    baseline = curve.random_baseline().to_frame()
    shown = baseline["identified"]
    # A lottery's value is a polynomial in the count, so the design must show more counts than that
    # polynomial's degree. At its two ends the lottery is a point of the curve.
    between = np.count_nonzero(design.count_chances(M)) > (M if order is None else order)
    assert shown.tolist() == [True, *[between] * (M - 1), known[-1]]
    assert baseline["gain"][~shown].isna().all()
    np.testing.assert_allclose(baseline["gain"][shown], (coins - coins[0])[shown], atol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "gains", "se"),
    [
        ("additive", [3.809524, 1.934524, 5.059524, 3.184524, 0.327381, 1.994048], 2.031018),
        ("beta=2", [6.666667, 4.848485, 7.575758, 4.848485, -1.818182, -0.151515], 3.018918),
        ("ipw", [6.666667, 6.666667, 6.666667, 6.666667, 0, 1.666667], 1.666667),
    ],
)
def test_the_worked_example_with_a_holdout(estimator, gains, se):
    columns = {"w": [1, 0, 0, 1, 0, 1], "y": [3, 1, 0, 2, 1, 2], "s": [6, 2, 5, 4, 3, 1]}
    df = pd.DataFrame({"c": list("aabbbc")} | columns)
    found = df.qini(FORMULA, design=Holdout(0.2, propensity=0.5), estimator=estimator).to_frame()
    assert found["gain"].tolist() == pytest.approx([0, *gains], abs=1e-6)
    assert found["se"].iloc[-1] == pytest.approx(se, abs=1e-6)


@pytest.mark.parametrize("beta", [1, 2, 3])
def test_each_stratum_follows_its_own_design_on_ragged_clusters(beta):
    by_stratum = {"a": Saturation(FIVE), "b": Holdout(0.3, 0.6)}
    df = Shape(0, "ragged", n=40, size=4).data.assign(g=lambda d: np.where(d["c"] % 2, "a", "b"))
    df["pi"] = df["s"] > 0.5
    terms = [
        rows["y"].sum() * designs.weight(rows["w"], rows["pi"], by_stratum[g], beta)
        for (g, _), rows in df.groupby(["g", "c"])
    ]
    formula = "y ~ treat(w) + policy(pi) + cluster(c) + strata(g)"
    found = df.qini.value(formula, design=by_stratum, estimator="beta", beta=beta).value
    assert (found.estimate, found.se) == pytest.approx((np.mean(terms), se_of(np.array(terms))))


@pytest.mark.parametrize("estimator", ["naive", "additive", "beta=3"])
@pytest.mark.parametrize("size", [7, 1_000])
def test_the_general_weight_is_beta_ipw_under_coins_even_in_villages(size, estimator):
    _, df = frame(size * 300, size, p=0.3)
    general = df.assign(share=0.3).qini(FORMULA, saturation="share", estimator=estimator)
    coins = df.qini(FORMULA, design=Coins(0.3), estimator=estimator)
    assert_same(coins, df.qini(FORMULA, propensity=0.3, estimator=estimator))
    scale = coins.to_frame()["se"].max()
    np.testing.assert_allclose(
        general.to_frame()["gain"], coins.to_frame()["gain"], atol=1e-6 * scale
    )


def test_whole_clusters_give_treating_all_and_the_curve_of_a_score_by_cluster():
    df = Shape(0, "threshold", n=2_000, shares=[0, 1]).data
    curve = df.qini(FORMULA, design=WholeClusters(0.5), estimator="auto", n_points=4)
    assert curve.to_frame()["identified"].tolist() == [True, False, False, False, True]
    assert np.isnan(curve.auc.estimate) and np.isnan(curve.at(fraction=0.3).estimate)
    assert np.isnan(curve.bootstrap(5).to_frame()["se"][1]) and np.isnan(curve.band()["upper"][1])
    assert curve.at(fraction=1).lower < 0.5 < curve.at(fraction=1).upper
    assert "not identified" in words(curve.summary())
    by_cluster = df.qini("y ~ treat(w) + score(x) + cluster(c)", design=WholeClusters(0.5))
    assert by_cluster.to_frame()["identified"].all()
    with pytest.raises(QiniError, match="gain of treating all"):
        df.qini.value("y ~ treat(w) + policy(s > 0.5) + cluster(c)", design=WholeClusters(0.5))


def test_ipw_between_the_ends_of_a_saturation_design_is_not_falsely_sure():
    world = Shape(0, "complements", n=3_000, size=16)
    with pytest.warns(qinikit.QiniWarning, match="too large"):
        found = world.data.qini(
            FORMULA, saturation="share", estimator="ipw", n_points=10
        ).to_frame()
    assert pd.Series(world.truth()).between(found["lower"], found["upper"]).all()
    assert (found["upper"] - found["gain"]).iloc[-1] < 0.3 < found["upper"][5] / 10
