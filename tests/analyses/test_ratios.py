"""A gain in percent, for each unit and for the money; bins; and curves compared at one place."""

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError
from qinikit.designs import Saturation, Thresholds, WholeClusters
from tests.launches import ROLES, Launch
from tests.plain import FORMULA, frame, gain_terms, se_of, small_data, words
from tests.random_worlds import FIVE

pytestmark = small_data
AUTO = {"design": Saturation(FIVE), "estimator": "auto"}


def holds(estimate, truth, within):
    return estimate.lower <= truth <= estimate.upper < estimate.lower + within * abs(truth)


def test_the_three_ratios_hold_their_truths_and_ignore_the_scale():
    world = Launch(162, n=40_000)
    curve = world.frame(FIVE).qini(f"orders ~ {ROLES} + score(s)", **AUTO)
    top = world.top("s", 0.4)
    none, after, at = world.values(0 * top), world.values(top), curve.at(0.4)
    gain = after["orders"] - none["orders"]
    assert holds(at.relative, gain / none["orders"], within=0.6)
    assert holds(at.per_treated, gain / (0.4 * world.size), within=0.6)
    assert holds(at.per_cost, gain / after["spend"], within=0.6)
    scaled = curve.at(0.4, per=1000)
    for name in ("relative", "per_treated", "per_cost"):
        assert getattr(scaled, name).lower == pytest.approx(getattr(at, name).lower)


def test_the_base_is_the_value_of_treating_none_and_not_the_untreated_rows():
    rng, df = frame(90_000)
    rivals = df.groupby("c")["w"].transform("sum") - df["w"]
    df["y"] = 4 + 2 * df["w"] - 0.75 * rivals + rng.random(len(df)) - 0.5
    relative = df.qini(FORMULA, propensity=0.5, model="mean").at(1).relative
    assert relative.lower < 0.5 / 4 < relative.upper < 0.5 / df["y"][df["w"] == 0].mean()


def test_a_percentage_has_the_sign_of_the_gain_and_needs_an_outcome_that_is_never_negative():
    rng, df = frame(30_000, size=1)
    df["churn"] = 1 * (rng.random(len(df)) < 0.4 - 0.1 * df["w"])
    fewer = df.qini("-churn ~ treat(w) + score(s)", estimator="auto").at(1)
    assert fewer.relative.lower < 0.25 < fewer.relative.upper < 0.3
    assert "% less than with none treated" in words(repr(fewer))
    signed = df.qini("y ~ treat(w) + score(s)").at(1)
    assert np.isnan(signed.relative.estimate) and "never negative" in repr(signed.relative)
    assert "%" not in repr(signed).replace("95%", "") and signed.per_cost is None


def test_a_picked_points_ratios_are_as_much_wider_as_its_gain():
    curve = Launch(162, n=3_000).frame(FIVE).qini(f"orders ~ {ROLES} + score(s)", **AUTO)
    best = curve.best()
    own = curve.at(best.fraction)
    for name in ("relative", "per_treated", "per_cost"):
        picked, plain = getattr(best, name), getattr(own, name)
        stretch = (picked.upper - picked.lower) / (plain.upper - plain.lower)
        assert stretch == pytest.approx((best.upper - best.lower) / (own.upper - own.lower), 0.03)


@pytest.mark.parametrize("how", [{"expected_cost": 2}, {"max_budget": 6}])
def test_a_known_cost_only_rescales_the_gain(how):
    at = frame(3_000)[1].qini(FORMULA, **how).at(0.5)
    assert (at.per_cost.lower, at.per_treated.upper) == pytest.approx(
        (at.lower / 3, at.upper / 1.5)
    )


def test_units_are_counted_with_their_weights_and_over_several_arms():
    rng, df = frame(3_000)
    df = df.assign(k=1 + df["c"] % 3, e=df["s"] > 0.4, other=rng.random(3_000))
    df["w"] *= df["e"]
    at = df.qini(FORMULA, weights="k", eligible="e").at(0.5, per="total")
    assert at.per_treated.estimate == pytest.approx(at.estimate / (df["k"] @ df["e"] / 2))
    arms = df.assign(w=rng.integers(0, 3, 3_000)).qini(
        "y ~ treat(w) + cluster(c)", score={1: "s", 2: "other"}, control=0
    )
    at = arms.at(0.5, per="total")
    assert at.per_treated.estimate == pytest.approx(at.estimate / (at.arms[1] + at.arms[2]))
    with pytest.raises(QiniError, match="plot_arms"):
        arms.bins()


@pytest.mark.parametrize(("per", "name"), [("percent", "relative"), ("treated", "per_treated")])
def test_a_ratio_asked_for_as_a_scale_is_pointed_to_its_attribute(per, name):
    with pytest.raises(QiniError, match=rf"\)\.{name}"):
        frame(300)[1].qini(FORMULA).at(0.2, per=per)


def test_bins_are_the_steps_of_the_plain_formula_for_each_unit():
    df = frame(900)[1].assign(p=0.5)
    curve = df.qini(FORMULA, propensity=0.5, n_points=7)
    bins, steps = curve.bins(5), np.diff(gain_terms(df, "additive", 5), axis=0) / (3 / 5)
    assert list(bins) == ["fraction", "mean_score", "gain", "se", "lower", "upper"]
    assert bins["gain"].to_numpy() == pytest.approx(steps.mean(axis=1))
    assert bins["se"].to_numpy() == pytest.approx(se_of(steps))
    assert bins["mean_score"].to_numpy() == pytest.approx(
        np.sort(df["s"])[::-1].reshape(5, -1).mean(1)
    )
    drawn = pd.DataFrame(curve.plot_bins(5).to_dict()["datasets"].popitem()[1])
    assert drawn["gain"].to_numpy() == pytest.approx(bins["gain"]) and drawn["bin"][0] == "0–20%"


def test_bins_follow_slots_and_a_trials_steps_and_say_what_whole_clusters_cannot_show():
    df = frame(3_000)[1]
    slots = df.qini(FORMULA, slots=2)
    assert slots.bins()["gain"].cumsum().tolist() == pytest.approx(slots.to_frame()["gain"][1:])
    trial = Thresholds([0, 0.25, 1])
    df["w"] = trial.assign(df, "c", score="s")["treated"]
    assert df.qini(FORMULA, design=trial, estimator="auto").bins()["fraction"].tolist() == [0.25, 1]
    df["w"] = WholeClusters(0.5).assign(df, "c")["treated"]
    with pytest.warns(qinikit.QiniWarning, match="NaN. Whole clusters"):
        bins = df.qini(FORMULA, design=WholeClusters(0.5), estimator="auto").bins(4)
    assert bins["gain"].isna().all()


def test_two_curves_at_one_place_have_the_paired_difference_of_the_plain_formula():
    rng, df = frame(900)
    df = df.assign(p=0.5, other=rng.random(900), y=df["y"] + 9 * df["w"] * df["s"] ** 3)
    both = df.qini.compare("y ~ treat(w) + cluster(c)", score=["other", "s"], propensity=0.5)
    first, second = (1000 * gain_terms(df, "additive", 3, score=s)[1] for s in ("s", "other"))
    row = both.at(1 / 3, per=1000).iloc[0]
    assert list(row.index[:7]) == list(both.area_differences()) and row["first"] == "s"
    expected = (first - second).mean(), se_of(first - second), first.mean(), second.mean()
    assert tuple(row[["difference", "se", "first_gain", "second_gain"]]) == pytest.approx(expected)
    assert both.at(1).iloc[0][["difference", "lower", "upper"]].tolist() == [0, 0, 0]
    with pytest.raises(QiniError, match="differences"):
        both.at([0.1, 0.2])


def test_at_a_budget_the_winner_may_have_the_smaller_area():
    rng, df = frame(40_000, size=2)
    price = np.exp(4 * df["s"]) * rng.lognormal(0, 0.5, len(df))
    df = df.assign(cheap=df["s"] / price, paid=df["w"] * price, y=df["w"] * df["s"] + 0.3 * df["y"])
    both = qinikit.compare(df, FORMULA + " + score(cheap) + cost(paid)", estimator="auto")

    def truth(score):
        order = np.argsort(-df[score].to_numpy())
        return np.interp(3, price[order].cumsum() / 20_000, df["s"][order].cumsum() / 20_000)

    row = both.at(budget=3).iloc[0]
    assert (both.ranking()["curve"][0], row["first"]) == ("s", "cheap")
    assert 0 < row["lower"] < truth("cheap") - truth("s") < row["upper"] < 1.2 * row["difference"]
