from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError
from tests.conftest import DATA
from tests.plain import FORMULA, assert_same, frame, small_data

pytestmark = small_data
ARMS = {
    "treatment": "arm",
    "control": 0,
    "outcome": "y",
    "score": {1: "tau1", 2: "tau2"},
    "expected_cost": {1: "cost1", 2: "cost2"},
    "propensity": {0: 0.4, 1: 0.3, 2: 0.3},
}


@pytest.fixture
def three():
    return pd.read_csv(DATA / "three_arms.csv")


@pytest.mark.parametrize("run", ["plain", "weighted"])
def test_with_clusters_of_one_it_equals_maq(three, run):
    """The values are those of maq 0.2.2, whose errors come from a bootstrap."""
    maq = pd.read_csv(DATA / "three_arms_expected.csv").query("run == @run")
    curve = three.qini(**ARMS, weights="weight" if run == "weighted" else None, n_points=7)
    found = curve.at(budget=maq["spend"].tolist())
    np.testing.assert_allclose(found["gain"], maq["gain"], atol=1e-6)
    np.testing.assert_allclose(found["se"], maq["std_err"], rtol=0.05)


WAYS = np.array(list(product(range(3), repeat=3)))
CHANCES = np.array([0.5, 0.3, 0.2])
#: By hand: one unit takes arm 1, then 2; the second goes straight to 2; the third stops at 1.
EFFECTS, COSTS = np.array([[4, 6], [1, 6], [1.5, 1]]), np.array([1, 2])
PATH = {0: [0, 0, 0], 1: [1, 0, 0], 3: [1, 2, 0], 4: [2, 2, 0], 5: [2, 2, 1]}


def outcomes(arms, order):
    subsets = [u for k in range(1, order + 1) for u in combinations(range(3), k)]
    shared = sum(np.prod(np.sin(1 + np.array(u) + 2 * arms[list(u)])) for u in subsets)
    return 1 + np.arange(1, 4) * arms**2 + shared


@pytest.mark.parametrize(
    ("estimator", "order"), [("naive", 0), ("additive", 1), ("beta=2", 2), ("ipw", 3)]
)
def test_under_interference_it_is_unbiased_over_all_assignments(estimator, order):
    y = np.array([outcomes(way, order) * 27 * CHANCES[way].prod() for way in WAYS])
    df = pd.DataFrame({"c": np.repeat(range(27), 3), "arm": WAYS.ravel(), "y": y.ravel()})
    df[["tau1", "tau2"]] = np.tile(EFFECTS, (27, 1))
    how = ARMS | {"expected_cost": {1: 1.0, 2: 2.0}, "propensity": dict(enumerate(CHANCES))}
    curve = df.qini(**how, cluster="c", estimator=estimator, n_points=5)
    values = np.array([outcomes(np.array(arms), order).sum() for arms in PATH.values()])
    expected = np.interp(range(6), list(PATH), values - values[0])
    np.testing.assert_allclose(
        curve.to_frame()[["budget", "gain"]].T, [range(6), expected], atol=1e-9
    )
    assert curve.policy(df, budget=4)[:3].tolist() == PATH[4]
    assert curve.at(budget=4).arms == {0: 27, 1: 0, 2: 54}
    assert curve.at(budget=99).estimate == pytest.approx(expected[-1])

    one = df.assign(s=np.tile([3, 2, 1], 27))
    alone = how | {"score": "s", "treated": 2, "expected_cost": None}
    curve = one.qini(**alone, cluster="c", estimator=estimator, n_points=3)
    values = np.array([outcomes(2 * (np.arange(3) < m), order).sum() for m in range(4)])
    np.testing.assert_allclose(curve.to_frame()["gain"], values - values[0], atol=1e-9)
    coins = [
        (np.array([1 - q, 0, q])[WAYS].prod(axis=1)) @ [outcomes(w, order).sum() for w in WAYS]
        for q in (0, 1 / 3)
    ]
    assert curve.random_baseline().to_frame()["gain"][1] == pytest.approx(coins[1] - coins[0])


def test_the_simulators_true_curve_is_the_value_of_the_policies_and_is_covered():
    market = qinikit.simulate(30_000, 3, discount=(0.1, 0.2), propensity=0.6)
    ranked = {
        "score": {10: "lift_10", 20: "lift_20"},
        "expected_cost": {10: "cost_10", 20: "cost_20"},
    }
    curve = market.data.qini(
        "bought ~ treat(discount) + cluster(buyer) + x1", **ranked, estimator="auto", n_points=10
    )
    truth = market.true_curve(**ranked, n_points=10).to_frame()["gain"]
    assert truth.between(curve.band()["lower"], curve.band()["upper"]).all()
    policy = curve.policy(market.data, fraction=0.4)
    assert market.true_value(policy).gain == pytest.approx(truth[4], rel=1e-3)
    assert policy.value_counts().to_dict() == pytest.approx(curve.at(fraction=0.4).arms, abs=1)
    assert "mark-area" in curve.plot_arms()._repr_mimebundle_()["image/svg+xml"]
    assert curve.bootstrap(30).auc.se == pytest.approx(curve.auc.se, rel=0.35)


def test_all_arms_are_compared_with_each_one_at_equal_budgets(three):
    both = three.qini.compare(**ARMS, cluster="cluster", n_points=10)
    assert list(both.curves) == ["all arms", "1 only", "2 only"]
    budgets = both["all arms"].to_frame()["budget"].tolist()
    alone = three.qini(**ARMS | {"score": {1: "tau1"}}, cluster="cluster").at(budget=budgets)
    np.testing.assert_allclose(both["1 only"].to_frame()["gain"], alone["gain"], atol=1e-9)
    gaps = both.differences("all arms", "1 only")["difference"]
    np.testing.assert_allclose(gaps, both["all arms"].to_frame()["gain"] - alone["gain"], atol=1e-9)


def test_an_expected_cost_ranks_by_value_for_money_and_is_the_budget():
    r, df = frame(3_000)
    df["k"] = r.uniform(1, 3, len(df))
    curve = df.qini(FORMULA, expected_cost="k", propensity=0.5)
    assert_same(
        curve, df.qini("y ~ treat(w) + score(s / k) + cluster(c)", propensity=0.5), ["gain", "se"]
    )
    treats = curve.policy(df, budget=1.5) == 1
    assert df["k"][treats].sum() / 1_000 == pytest.approx(1.5, abs=0.003)
    assert curve.at(fraction=1).budget == pytest.approx(df["k"].sum() / 1_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"design": qinikit.designs.Holdout(0.1), "propensity": None},
            "share for each cluster is not supported",
        ),
        ({"estimator": "regression"}, 'regression" is not supported'),
        ({"estimator": "fractional"}, 'fractional" is not supported'),
        ({"ties": "random"}, "not supported"),
        ({"propensity": 0.5}, "dict"),
        ({"propensity": {0: 0.5, 1: 0.5, 2: 0.5}}, "add up"),
        ({"score": {0: "tau1"}}, "control"),
        ({"score": {3: "tau1"}}, "does not occur"),
        ({"expected_cost": {1: "cost1"}}, "lacks the arm 2"),
        ({"expected_cost": "tau1"}, "0 or less"),
        ({"score": "tau1"}, "treated= and control="),
    ],
)
def test_what_is_not_supported_with_arms_is_refused_by_name(three, change, message):
    with pytest.raises(QiniError, match=message):
        three.qini(**ARMS | change, cluster="cluster")
