"""`slots=` with the other options. Each point must be the value of that policy, written by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import qinikit
from qinikit import QiniWarning
from qinikit.designs import Coins, Counts, Holdout, Saturation
from tests.plain import FORMULA, assert_same, small_data, words

COUNTS, ROLES = Counts([0, 1, 2, 3]), "y ~ treat(w) + cluster(c)"
OPTIONS = {
    "plain": {},
    "cost": {"cost": "paid"},
    "expected cost": {"expected_cost": "price"},
    "weights": {"weights": "weight", "cost": "paid"},
    "weights and expected cost": {"weights": "weight", "expected_cost": "price"},
    "strata": {"strata": "g", "design": {0: COUNTS, 1: Counts({0: 0.4, 1: 0.3, 2: 0.2, 3: 0.1})}},
    "mixed strata": {"strata": "g", "design": {0: COUNTS, 1: Coins(0.3)}},
    "covariates": {"covariates": "x"},
    "eligible": {"eligible": "may"},
    "coins": {"design": Coins(0.3)},
    "holdout": {"design": Holdout(0.2)},
    "shares": {"design": Saturation([0, 0.3, 0.6])},
}


def listings(design=COUNTS, eligible=None, n=1_200, **_):
    rng = np.random.default_rng(0)
    c = np.repeat(np.arange(n), rng.integers(2, 7, n))
    s, x, price, may = rng.random((4, len(c)))
    df = pd.DataFrame({"c": c, "s": s, "x": x, "price": 1 + price, "may": may < 0.7})
    df = df.assign(g=c % 2, weight=1 + c % 3, w=0)
    for g in (0, 1):
        own, rows = design[g] if isinstance(design, dict) else design, df["g"] == g
        df.loc[rows, "w"] = 1 * own.assign(df[rows], "c", seed=g, eligible=eligible)["treated"]
    crowd = df.groupby("c")["w"].transform("sum").clip(1)
    return df.assign(y=df["w"] * s / crowd + x + rng.normal(size=len(c)), paid=df["w"] * price)


@small_data
@pytest.mark.parametrize("estimator", ["beta=2", "regression"])
@pytest.mark.parametrize("option", OPTIONS)
def test_a_point_is_the_value_of_the_top_k(option, estimator):
    how = {"design": COUNTS, "estimator": estimator} | OPTIONS[option]
    df = listings(**how)
    curve = df.qini(FORMULA, slots=3, **how)
    worth = df["s"] / df["price"] if "expected_cost" in how else df["s"]
    worth = worth.where(df["may"]) if "eligible" in how else worth
    for k in (1, 3):
        top = worth.groupby(df["c"]).rank(ascending=False) <= k
        assert curve.policy(df, slots=k).eq(top).all()
        point, value = curve.at(slots=k, per=10), df.qini.value(ROLES, policy=top, per=10, **how)
        gain = value.gain
        # A curve and `value` measure the regression's targeting at different policies.
        leeway = 0.1 * (point.upper - point.estimate) if estimator == "regression" else 1e-9
        assert (point.estimate, point.se) == pytest.approx((gain.estimate, gain.se), abs=leeway)
        assert point.fraction == pytest.approx(value.fraction)
        if value.cost is not None:
            apart = 0.2 * (value.cost.upper - value.cost.estimate) * (estimator == "regression")
            assert point.budget == pytest.approx(value.cost.estimate, abs=apart + 1e-9)
        if k == 3:  # its terms are lopsided, which `value` judges alone and a curve by its area
            continue
        assert (point.lower, point.upper) == pytest.approx((gain.lower, gain.upper), abs=2 * leeway)
    if estimator == "regression":
        for shown in (curve.best(), curve.random_baseline(), curve.versus_random()):
            assert "nan" not in str(shown)


def test_a_budget_buys_the_most_slots_that_it_pays_for():
    curve = listings().qini(FORMULA, design=COUNTS, slots=3, expected_cost="price")
    spent = curve.to_frame()["budget"]
    budgets = [0, spent[1] * 0.99, spent[1], spent[3] * 0.99, 100]
    assert curve.at(budget=budgets)["slots"].tolist() == [0, 0, 1, 2, 3]


def test_the_random_baseline_pays_for_average_units():
    df = listings()
    curve = df.qini(FORMULA, design=COUNTS, slots=3, expected_cost="price")
    pages = df.groupby("c")["price"].agg(["mean", "size"])
    paid = [(pages["mean"] * pages["size"].clip(upper=k)).mean() for k in range(4)]
    np.testing.assert_allclose(curve.random_baseline().to_frame()["budget"], paid)


def test_ties_follow_the_seed_and_never_the_order_of_rows():
    df = listings().assign(s=lambda d: d["s"].round())
    how = {"design": COUNTS, "slots": 2}
    curve = df.qini(FORMULA, **how)
    shuffled = df.sample(frac=1, random_state=0)
    for rows in (shuffled, df.sort_values(["c", "w"])):
        assert_same(curve, rows.reset_index(drop=True).qini(FORMULA, **how))
    assert df.qini(FORMULA, seed=1, **how).at(slots=1).estimate != curve.at(slots=1).estimate
    with pytest.warns(QiniWarning, match="tie"):
        first, second = (curve.policy(rows, slots=2) for rows in (df, shuffled))
    assert first.equals(second.sort_index()) and first.groupby(df["c"]).sum().eq(2).all()


def test_a_score_that_ties_everywhere_favours_neither_arm():
    df = listings(n=6_000).assign(s=0, y=lambda d: d["w"])
    for seed in range(3):
        gain = df.qini(FORMULA, design=COUNTS, slots=1, seed=seed, model="mean").at(slots=1)
        assert abs(gain.estimate - 1) < 3 * gain.se < 0.2


@small_data
def test_a_learned_scores_order_within_a_page_is_used_as_it_is():
    train, test = listings(n=2_000).qini.split(cluster="c")
    model = train.qini.learn(ROLES + " + s + x", design=COUNTS)
    curve = test.qini(ROLES, score=model, design=COUNTS, slots=3)
    test = test.assign(learned=model.predict(test))
    by_column = test.qini(ROLES, score="learned", design=COUNTS, slots=3)
    assert curve.policy(test, slots=2).equals(by_column.policy(test, slots=2))
    assert_same(curve, by_column)


def test_a_comparison_holds_each_scores_own_curve():
    df, how = listings(), {"design": COUNTS, "slots": 3, "estimator": "beta=2"}
    both = df.qini.compare(ROLES, score=["s", "x"], **how)
    first, second = (df.qini(ROLES, score=name, **how) for name in "sx")
    assert_same(both["s"], first)
    gap = first.to_frame()["gain"] - second.to_frame()["gain"]
    np.testing.assert_allclose(both.differences().set_index("slots")["difference"], gap, atol=1e-12)
    for chart in (both.plot(), first.plot(baseline=True)):
        assert "'field': 'slots'" in str(chart.to_dict())


def test_polars_a_pickle_and_the_widget():
    df = listings()
    curve = df.qini(FORMULA, design=COUNTS, slots=3)
    assert_same(
        curve, qinikit.qini(pl.DataFrame(df.to_dict("list")), FORMULA, design=COUNTS, slots=3)
    )
    assert repr(pickle.loads(pickle.dumps(curve)).at(slots=2)) == repr(curve.at(slots=2))
    widget = qinikit.widgets.budget(curve)
    widget.controls["spend"].value = 2
    assert words(repr(curve.at(slots=2))) in widget.sentence
