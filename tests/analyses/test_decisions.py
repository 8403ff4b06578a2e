import re

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from tests.plain import FORMULA, frame, small_data

pytestmark = small_data
COSTED = FORMULA + " + cost(k)"


def concave(n=60_000):
    r, df = frame(n, 2)
    df["s"] = r.lognormal(0, 1.5, n)
    return df.assign(y=df["y"] + df["w"] * df["s"], k=df["w"] * df["s"] / 2)


@pytest.mark.parametrize("estimator", ["naive", "additive", "ipw"])
@pytest.mark.parametrize("where", [{"budget": 0.5}, {"fraction": 0.0137}])
def test_a_decision_is_the_policy_that_it_prints_whatever_n_points_is(estimator, where):
    df = concave()
    how = {"propensity": 0.5, "estimator": estimator}
    first, *others = (df.qini(COSTED, **how, n_points=n).at(**where) for n in (100, 3, 1_000))
    for other in others:
        assert (other.estimate, other.threshold) == pytest.approx((first.estimate, first.threshold))
    above, through = (
        df.assign(pi=pi).qini.value(COSTED.replace("score(s)", "policy(pi)"), **how)
        for pi in (df["s"] > first.threshold, df["s"] >= first.threshold)
    )
    for ours, field in ((first, "gain"), (first.cost, "cost")):
        low, high = getattr(above, field).estimate, getattr(through, field).estimate
        assert ours.estimate == pytest.approx(low + first.tie_share * (high - low))
    assert first.budget == pytest.approx(where.get("budget", first.cost.estimate))
    assert first.cost.se == pytest.approx(through.cost.se, rel=0.2)


def test_intervals_at_a_budget_cover_on_a_sharply_concave_curve():
    found = []
    for seed in range(100):
        r, df = frame(20_000, 2, seed=seed)
        df["y"] += df["w"] * np.where(df["s"] > 0.95, 10, 0.1)
        df["k"] = 10 * df["w"] * (r.random(len(df)) < 0.1)
        found.append(df.qini(COSTED, propensity=0.5, estimator="naive").at(budget=0.06))
    assert np.mean([d.lower <= 0.6 <= d.upper for d in found]) >= 0.92
    assert np.mean([d.se for d in found]) == pytest.approx(
        np.std([d.estimate for d in found]), rel=0.25
    )


@pytest.mark.parametrize(
    "scale", [lambda s: 1.7e9 + 1e4 * s, lambda s: -1e-9 * s, lambda s: s.astype("float32")]
)
def test_the_printed_rule_selects_the_same_units(scale):
    _, df = frame(3_000)
    df["s"] = scale(df["s"])
    curve = df.qini(FORMULA)
    printed = float(re.search(r"scores of (\S+) and up", repr(curve.at(fraction=0.2)))[1])
    assert (df["s"] >= printed).sum() == 600
    in_summary = float(curve.summary().splitlines()[-3].split()[1])
    assert (df["s"] >= in_summary).sum() == 1_500


@pytest.mark.parametrize("estimator", ["naive", "additive"])
def test_a_budget_of_zero_buys_the_units_that_cost_nothing(estimator):
    _, df = frame(30_000)
    df = df.assign(y=df["y"] + df["w"], k=df["w"] * (df["s"] < 0.5))
    free = df.qini(COSTED, propensity=0.5, estimator=estimator).at(budget=0)
    assert (free.fraction, free.budget) == (pytest.approx(0.5, abs=0.01), 0)
    assert free.lower < 1.5 < free.upper


def test_a_list_gives_a_frame_and_a_number_scales_to_so_many_clusters():
    curve = concave(3_000).qini(COSTED)
    found = curve.at(fraction=[0.5, 0.123, 0.5], per=1000)
    assert found["gain"].tolist() == pytest.approx(
        [1000 * curve.at(fraction=f).estimate for f in (0.5, 0.123, 0.5)]
    )
    assert curve.at(budget=400, per=1000).fraction == pytest.approx(curve.at(budget=0.4).fraction)
    assert "per 1,000 clusters" in str(curve.plot(per=1000).to_dict())
    with pytest.raises(QiniError, match="above 0"):
        curve.to_frame(per=0)


def test_the_bootstrap_is_run_again_at_the_decision_itself():
    curve = concave(6_000).qini(COSTED, propensity=0.5, estimator="naive", n_points=2)
    resampled = curve.bootstrap(100).at(fraction=0.02)
    assert (
        resampled.lower < resampled.estimate == curve.at(fraction=0.02).estimate < resampled.upper
    )


def test_a_policy_is_applied_to_new_rows_with_one_coin_for_each_clusters_ties():
    _, df = frame(6_000)
    df = df.assign(s=(df["s"] * 2).round(), w=np.where(df["w"], "bonus", "control"))
    curve = df.qini("y ~ treat(w) + score(np.exp(s)) + cluster(c)")
    new = df[["c", "s"]].sample(frac=1, random_state=0)
    treats = curve.policy(new, fraction=0.35) == "bonus"
    assert treats.index.equals(new.index)
    assert treats.groupby(new["s"]).mean().tolist() == pytest.approx([0, 0.2, 1], abs=0.04)
    assert treats[new["s"] == 1].groupby(new["c"]).nunique().max() == 1
    assert (curve.policy(pd.DataFrame({"s": [99]}), fraction=0) == "control").all()
    with pytest.raises(QiniError, match="given as values"):
        df.qini("y ~ treat(w)", score=df["s"].to_numpy()).policy(new, fraction=0.5)


def test_the_interval_at_a_budget_also_holds_the_gain_of_that_very_policy():
    """Gain and cost move together here, so what the budget buys is known far better."""
    r, df = frame(20_000, 2)
    df["k"] = 10 * df["w"] * (r.random(len(df)) < 0.1)
    curve = df.assign(y=df["k"] + 0.01 * df["y"]).qini(COSTED, propensity=0.5, estimator="naive")
    bought = curve.at(budget=0.5)
    policy = curve.at(fraction=bought.fraction)
    assert bought.se < policy.se / 3
    assert bought.upper - bought.estimate == pytest.approx(1.96 * policy.se, rel=0.02)


@pytest.mark.parametrize("fraction, units", [(0.104, 10), (0.105, 11), (0.108, 11), (0.29, 29)])
def test_a_fraction_treats_the_nearest_number_of_units(fraction, units):
    _, df = frame(100, 2)
    decision = df.qini(FORMULA, propensity=0.5, n_points=3).at(fraction=fraction)
    assert (df["s"] >= decision.threshold).sum() == units
