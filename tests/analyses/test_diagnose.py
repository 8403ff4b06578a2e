import numpy as np
import pytest

import qinikit
from qinikit import QiniWarning
from tests.plain import assert_same, small_data
from tests.worlds import ROLES, Shop, Village, area


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(w=1 * (d["c"] % 2 == 0)),
            "whole clusters.*invalidates this estimator",
        ),
        (lambda d: d.assign(w=d.index % 2), "fixed number"),
        (lambda d: d.assign(p=0.4), "where 40.0% is expected"),
        (lambda d: d.assign(p=np.where(d["c"] % 2, 0.2, 0.8)), "higher propensity 'p'"),
        (lambda d: d.assign(s=d["s"] + d["w"]), "score 's' differs between"),
    ],
)
@small_data
def test_an_assignment_unlike_independent_coins_gets_a_warning(change, message):
    with pytest.warns(QiniWarning, match=message):
        change(Shop(0, n=3_000, items=4).data).qini(**ROLES)


def test_the_stratified_insurance_experiment_gets_the_warning():
    with pytest.warns(QiniWarning, match="fixed number"):
        qinikit.datasets.social_insure().qini(
            "takeup_survey ~ treat(intensive) + score(disaster_prob) + cluster(address)"
        )


@pytest.mark.parametrize(
    ("kind", "n", "verdict", "advice"),
    [
        ("additive", 30_000, "differ", "Do not use the naive"),
        ("none", 30_000, "agree", "curves agree"),
        ("additive", 150, "cannot tell", "cannot tell whether units interfere"),
    ],
)
def test_the_diagnosis_says_what_the_data_can_tell(kind, n, verdict, advice):
    df = Village(0, n=n, kind=kind).data
    report = df.qini.diagnose(**ROLES, covariates="x")
    assert report.interference["verdict"][0] == verdict
    assert advice in report.advice[0]
    assert report.sizes["size"] @ report.sizes["clusters"] == len(df)


def test_the_diagnosis_finds_a_budget_that_additive_understates():
    shop = Shop(0, n=100_000, kind="product", items=5)
    arguments = ROLES | {"cost": "cost", "n_points": 10}
    budget = shop.data.qini(**arguments).to_frame()["budget"].to_numpy()
    error = area(budget - shop.truth()[1])
    report = shop.data.qini.diagnose(**arguments)
    test = report.interference.set_index(["of", "simpler"]).loc["cost", "additive"]
    assert error < -5 * test["se"]
    assert test["difference"] == pytest.approx(error, abs=3 * test["se"])
    assert "additive budget is too low" in report.advice[-1]
    assert 'estimator="beta=2"' in report.advice[-1]


def test_a_cost_free_of_interference_is_tested_and_draws_no_advice():
    df = Village(0, n=30_000).data
    with_cost, without = (df.qini.diagnose(**ROLES, cost=cost) for cost in ("cost", None))
    assert with_cost.interference["of"].tolist() == ["gain"] * 3 + ["cost"] * 3
    assert with_cost.interference[:3].equals(without.interference)
    assert with_cost.advice == without.advice


def test_an_outcome_that_is_always_zero_tells_nothing():
    (advice,) = Village(0).data.assign(y=0).qini.diagnose(**ROLES).advice
    assert "0 in every row" in advice


def test_without_clusters_the_diagnosis_cannot_tell():
    report = Village(0).data.qini.diagnose(**ROLES | {"cluster": None})
    assert report.interference.empty
    assert "cannot tell" in report.summary()


@pytest.mark.parametrize(("kind", "beta"), [("additive", 1), ("pairs", 2)])
def test_auto_finds_the_true_order_given_enough_data(kind, beta):
    df = Village(0, n=60_000, kind=kind).data
    curve = df.qini(**ROLES, estimator="beta", beta="auto", covariates="x")
    assert curve.beta == beta
    assert curve.beta_table["chosen"].tolist() == [False] * (beta - 1) + [True, False, False]
    assert "treat beta as fixed" in " ".join(curve.summary().split())
    assert_same(curve, df.qini(**ROLES, estimator="beta", beta=beta, covariates="x"))


@small_data
def test_the_papers_rule_minimises_variance_plus_distance_from_ipw():
    df, mse = Village(0, kind="pairs").data, {}
    ipw = df.qini(**ROLES, estimator="ipw", n_points=20).to_frame()[1:]
    for beta in range(1, 7):
        frame = df.qini(**ROLES, estimator="beta", beta=beta, n_points=20).to_frame()[1:]
        mse[beta] = ((frame["gain"] - ipw["gain"]) ** 2 + frame["se"] ** 2).mean()
    curve = df.qini(**ROLES, estimator="beta", beta="mse")
    assert curve.beta_table["mse"].tolist() == pytest.approx(list(mse.values()))
    assert curve.beta == min(mse, key=mse.get)
