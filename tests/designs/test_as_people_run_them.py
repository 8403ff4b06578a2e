"""Thresholds, units shown many times, eligibility and whole-cluster arms, by exact enumeration."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import qinikit
from qinikit import QiniError, QiniWarning
from qinikit.designs import Coins, Saturation, Thresholds, WholeClusters
from tests.display.test_text_and_pages import report_of
from tests.plain import FORMULA, assert_same, frame, small_data, words
from tests.shapes import FIVE, FieldTrial, Listings

pytestmark = small_data


def noise(n, size=3):
    return frame(n * size, size)[1]


def response(w):
    """Of one cluster's units, with interactions of every order."""
    return np.cos(1 + np.arange(len(w)) + w @ 2 ** np.arange(len(w)))


def stacked(clusters):
    return pd.concat(
        [pd.DataFrame(c).assign(c=i) for i, c in enumerate(clusters)], ignore_index=True
    )


# Thresholds

SCORES = [np.array(s) for s in ([9, 5, 2], [8, 7, 6], [4], [3, 1], [12, 11, 10])]
TRIAL = Thresholds({0: 0.4, 0.25: 0.2, 0.5: 0.2, 1: 0.2})


@pytest.mark.parametrize(
    "design", [TRIAL, Thresholds(cutoffs={np.inf: 0.4, 10: 0.2, 7: 0.2, 1: 0.2})]
)
def test_a_trial_of_thresholds_gives_the_truth_when_each_draw_comes_as_often_as_it_should(design):
    drawn = [(s, 1 * (s >= cut)) for s in SCORES for cut in (99, 99, 10, 7, 1)]
    df = stacked({"s": s, "w": w, "y": response(w), "k": w * response(w) ** 2} for s, w in drawn)
    found = df.qini(FORMULA + " + cost(k)", design=design, estimator="ipw").to_frame()
    for column, of in (("gain", response), ("budget", lambda w: w * response(w) ** 2)):
        values = [np.mean([of(1 * (s >= cut)).sum() for s in SCORES]) for cut in (99, 10, 7, 1)]
        np.testing.assert_allclose(found[column], np.array(values) - values[0], atol=1e-12)
    assert found["fraction"].tolist() == [0, 0.25, 0.5, 1]


def trial(design=TRIAL, n=3_000, ties=False):
    df = noise(n, 4).assign(g=lambda d: d["c"] % 2)
    df["s"] = df["s"].round(1) if ties else df["s"]
    df["w"] = design.assign(df, "c", score="s")["treated"]
    return df.assign(y=df["y"] + df["w"], rival=np.random.default_rng(5).random(len(df)))


@pytest.mark.parametrize("ties", [False, True])
def test_thresholds_cover_a_known_gain_also_with_ties(ties):
    curve = trial(ties=ties).qini(FORMULA, design=TRIAL, estimator="auto")
    untreated = trial(ties=ties).assign(y=lambda d: d["y"] - d["w"])
    gain = (
        curve.to_frame()
        - untreated.qini(FORMULA, design=TRIAL, estimator="auto").to_frame()[["gain"]]
    )
    assert curve.valid and curve.estimator == "ipw"
    np.testing.assert_allclose(gain["gain"], [0, 1, 2, 4], atol=0.15)


def test_what_a_trial_did_not_test_gets_no_number_without_an_assumption():
    df = trial()
    between = df.qini(FORMULA, design=TRIAL, estimator="auto").at(fraction=0.3)
    assert np.isnan(between.estimate) and "tested only the score" in words(between)
    assumed = df.qini(FORMULA, design=TRIAL, estimator="naive").at(fraction=0.3)
    assert assumed.se > 0 and "assumes that units do not affect each other" in words(assumed)
    both = df.qini.compare(FORMULA + " + score(rival)", design=TRIAL, estimator="auto")
    assert both.area_differences()["difference"].isna().all()
    assert "cannot show whether “s” ranks units better than “rival”" in words(both.summary())
    with pytest.warns(QiniWarning, match="only the score that assigned it"):
        assert not df.qini(FORMULA.replace("(s)", "(rival)"), design=TRIAL).valid


def test_thresholds_are_recognised_and_the_call_that_is_given_works():
    df = trial()
    with pytest.warns(QiniWarning, match="a threshold on 's'") as caught:
        df.qini(FORMULA)
    call = str(caught[0].message).split("design=")[1].split(", or better")[0]
    assert df.qini(FORMULA, design=eval(call, {"qinikit": qinikit})).valid
    with pytest.warns(QiniWarning, match="chance of each threshold"):
        df.qini(FORMULA, design=Thresholds([0, 0.25, 0.5, 1]))


# Units that are randomised once

VISITS = [[0, 1], [1, 2, 3], [0, 3, 3], [2], [0, 1, 2]]


def visits(coins):
    for shown in map(np.array, VISITS):
        yield {"u": shown, "s": -shown, "w": coins[shown], "y": response(coins[shown])}


def test_units_shown_many_times_are_unbiased_over_all_their_coins():
    ways = [np.array(coins) for coins in product([0, 1], repeat=4)]
    df = stacked(v | {"u": v["u"] + 4 * i} for i, coins in enumerate(ways) for v in visits(coins))
    found = df.qini(FORMULA + " + unit(u)", propensity=0.5, estimator="ipw", n_points=4)
    values = [sum(v["y"].sum() for v in visits(1 * (np.arange(4) < k))) for k in range(5)]
    np.testing.assert_allclose(
        found.to_frame()["gain"], (np.array(values) - values[0]) / 5, atol=1e-12
    )


def test_their_error_is_the_plain_formula():
    df = Listings(0, 2_000, 200).data.drop_duplicates(["c", "listing"])
    end = df.qini(FORMULA, unit="listing", propensity=0.5).to_frame().iloc[-1]
    by_visit = df.assign(z=4 * df["w"] - 2).groupby("c")
    terms = by_visit["y"].sum() * by_visit["z"].sum()
    d = terms - terms.mean()
    by_unit = df["c"].map(d).groupby(df["listing"]).sum()
    variance = (by_unit @ by_unit - (by_visit.size() - 1) @ d**2) / len(d) ** 2
    assert end["gain"] == pytest.approx(terms.mean())
    assert end["se"] == pytest.approx(variance**0.5, rel=0.01)


def test_few_units_get_students_t_however_many_the_visits():
    df = Listings(0, 4_000, 20).data.drop_duplicates(["c", "listing"])
    end = df.qini(FORMULA, unit="listing", propensity=0.5).to_frame().iloc[-1]
    shown = df["listing"].value_counts().astype(float)
    freedom = (shown**2).sum() ** 2 / (shown**4).sum() - 1
    assert (end["upper"] - end["gain"]) / end["se"] == pytest.approx(stats.t.ppf(0.975, freedom))


def test_areas_bands_and_differences_count_the_shared_units_too():
    df = Listings(0, 8_000, 300).data
    df = df.assign(t=np.sin(df["listing"]), row=df.index)
    how = {"score": ["s", "t"], "propensity": 0.5, "n_points": 4}
    shared, alone = (
        df.qini.compare("y ~ treat(w) + cluster(c)", unit=unit, **how)
        for unit in ("listing", "row")
    )
    assert shared.area_differences()["se"][0] > 2 * alone.area_differences()["se"][0]
    assert shared.curves["s"].auc.se > 2 * alone.curves["s"].auc.se
    band, points = shared.curves["s"].band()[1:], shared.curves["s"].to_frame()[1:]
    assert (band["upper"] >= points["upper"]).all()


def test_listings_are_recognised_and_a_few_popular_ones_get_a_warning():
    with pytest.warns(QiniWarning, match=r"unit\(listing\)"):
        assert not Listings(0, 3_000).data.qini(FORMULA, propensity=0.5).valid
    with pytest.warns(QiniWarning, match="Too few units carry the weight"):
        Listings(0, 3_000, skew=1.2).data.qini(FORMULA, propensity=0.5, unit="listing")


def test_assign_draws_once_for_each_unit():
    df = Listings(0, 500, 100).data
    drawn = Coins(0.5).assign(df, "c", unit="listing")["treated"].groupby(df["listing"])
    assert (drawn.nunique() == 1).all() and 30 < drawn.first().sum() < 70


# Eligibility


def test_the_ineligible_count_in_the_total_but_not_in_the_fraction():
    ways = [np.array([*coins, 0]) for coins in product([0, 1], repeat=2)]
    open_to_two = [{"s": [2, 1, np.nan], "w": w, "y": response(w), "e": [1, 1, 0]} for w in ways]
    df = stacked([*open_to_two, {"s": [np.nan], "w": [0], "y": [7.0], "e": [0]}])
    found = df.qini(FORMULA + " + eligible(e)", propensity=0.5, estimator="ipw", n_points=2)
    values = np.array([response(np.array(w)).sum() for w in ([0, 0, 0], [1, 0, 0], [1, 1, 0])])
    np.testing.assert_allclose(found.to_frame()["gain"], (values - values[0]) * 4 / 5)
    per_unit = found.at(fraction=1, per="unit").estimate
    assert per_unit == pytest.approx((values[2] - values[0]) * 4 / 13)
    treat_all = df.qini.value(
        "y ~ treat(w) + policy(e) + cluster(c) + eligible(e)", propensity=0.5, estimator="ipw"
    )
    assert treat_all.value.estimate == pytest.approx((4 * values[2] + 7) / 5)


def partly_eligible():
    df = noise(2_000, 5).assign(e=lambda d: d.index % 5 < 3, g=lambda d: d["c"] % 2)
    df["w"] = Coins(0.5).assign(df, "c", eligible="e")["treated"]
    return df.assign(s=df["s"].where(df["e"]), y=df["y"] + df["w"])


def test_neither_assign_nor_a_policy_treats_the_ineligible():
    df = partly_eligible()
    chosen = df.qini(FORMULA, eligible="e", propensity=0.5).policy(df, fraction=0.5)
    assert not df["w"][~df["e"]].any() and not chosen[~df["e"]].any()
    assert chosen.sum() == df["e"].sum() / 2


# Several arms by whole cluster

ARMS = {"none": 0.5, "letter": 0.25, "visit": 0.25}
BY_ARM = {"control": "none", "score": {"letter": "s", "visit": "t"}}
BY_ARM |= {"expected_cost": {"letter": 1, "visit": 3}, "design": WholeClusters(ARMS)}


def test_whole_cluster_arms_give_the_differences_of_the_arms_means():
    totals = {"none": 1.0, "letter": 2.5, "visit": 6.0}
    drawn = ["none", "none", "letter", "visit"] * 3
    df = stacked({"w": [arm] * 2, "y": totals[arm] / 2, "s": 1.0, "t": 2.0} for arm in drawn)
    found = df.qini("y ~ treat(w) + cluster(c)", **BY_ARM, estimator="ipw", n_points=3).to_frame()
    np.testing.assert_allclose(found[["budget", "gain"]], [[0, 0], [2, 1.5], [4, 3.25], [6, 5]])


def test_arms_are_assigned_by_whole_cluster_and_checked():
    df = noise(1_000).assign(t=lambda d: d["s"] + 1)
    df["w"] = WholeClusters(ARMS).assign(df, "c", balance=True)["treated"]
    assert df["w"].value_counts(normalize=True).to_dict() == ARMS
    assert df.qini("y ~ treat(w) + cluster(c)", **BY_ARM, estimator="naive").valid
    with pytest.warns(QiniWarning, match="WholeClusters"):
        df.qini("y ~ treat(w) + cluster(c)", **BY_ARM | {"design": None, "propensity": ARMS})


# Balance


@pytest.mark.parametrize("design", [Saturation(FIVE), WholeClusters(0.4), TRIAL], ids=repr)
def test_balance_gives_exact_numbers_and_no_check_takes_it_for_a_fault(design):
    df = noise(2_000, 4).assign(g=lambda d: d["c"] % 4)
    given = {"score": "s"} if design is TRIAL else {}
    drawn = design.assign(df, "c", strata="g", balance=True, **given)
    counts = pd.crosstab(df["g"], drawn.iloc[:, -1]) / 4
    np.testing.assert_allclose(counts, np.tile(500 * np.array(design.chances), (4, 1)))
    assert df.assign(w=drawn["treated"]).qini(FORMULA, design=design, estimator="naive").valid


def test_balance_keeps_each_clusters_chance_where_a_stratum_does_not_divide():
    df, design = pd.DataFrame({"c": range(3)}), WholeClusters(0.4)
    drawn = np.array([design.assign(df, "c", seed, balance=True)["treated"] for seed in range(400)])
    assert set(drawn.sum(axis=1)) == {1, 2}
    np.testing.assert_allclose(drawn.mean(axis=0), 0.4, atol=0.08)


# Together with the rest

CASES = {
    "thresholds": (trial, {"design": TRIAL}),
    "unit": (
        lambda: Listings(0, 3_000).data.assign(g=lambda d: d["c"] % 2),
        {"unit": "listing", "propensity": 0.5},
    ),
    "eligible": (partly_eligible, {"eligible": "e", "propensity": 0.5}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_goes_with_the_other_options_and_frames(case, tmp_path):
    make, how = CASES[case]
    df, how = make(), how | {"n_points": 4}
    df = df.assign(k=2.0, x=np.sin(df["c"]), paid=df["w"] * df["y"].abs(), t=df["s"] ** 3)
    plain = df.qini(FORMULA, **how)
    assert plain.valid
    assert_same(df.qini(FORMULA, **how, weights="k"), plain, ["gain", "se"])
    assert_same(qinikit.qini(pl.from_pandas(df), FORMULA, **how), plain)
    assert_same(df.sample(frac=1, random_state=0).qini(FORMULA, **how), plain)
    paid = df.qini(FORMULA, **how, cost="paid").to_frame()
    as_outcome = df.assign(y=df["paid"]).qini(FORMULA, **how).to_frame()
    np.testing.assert_allclose(paid["budget"], as_outcome["gain"])
    for more in ({"covariates": "x"}, {"estimator": "auto"}):
        other = df.qini(FORMULA, **how | more).at(fraction=1)
        assert abs(other.estimate - plain.at(fraction=1).estimate) < 3 * plain.at(fraction=1).se
    same_order = df.qini.compare(FORMULA + " + score(t)", **how).area_differences()
    assert same_order["difference"][0] == pytest.approx(0, abs=1e-12)
    assert "What this rests on" in report_of(plain, tmp_path)[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Thresholds([0.2, 1]), "List 0"),
        (lambda: Thresholds([0, 20]), "fraction"),
        (lambda: TRIAL.assign(noise(50), "c"), "score="),
        (lambda: trial().qini(FORMULA, design=TRIAL, estimator="regression"), "not supported"),
        (lambda: noise(50).qini(FORMULA, unit="c"), "more than one treatment"),
        (
            lambda: noise(50).assign(e=lambda d: d["s"] > 0.5).qini(FORMULA, eligible="e"),
            "not eligible",
        ),
        (lambda: noise(50).assign(e=0, w=0).qini(FORMULA, eligible="e"), "No unit is eligible"),
        (
            lambda: Listings(0, 99).data.qini(FORMULA, unit="listing", design=Saturation(FIVE)),
            "unit=",
        ),
        (lambda: Saturation(FIVE).assign(noise(50), "c", strata="c"), "balance=True"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(QiniError, match=message):
        call()


def test_a_plan_for_one_policy_confirms_by_thresholds_and_counts_covariates():
    world = FieldTrial(0, "none", 600)
    pilot = world.data.assign(
        x=world.data["y"] + np.random.default_rng(1).normal(size=len(world.need))
    )
    how = {"fraction": 0.5, "precision": 0.5, "per": "unit"}
    plain, told = (
        qinikit.plan(pilot, f"y ~ score(s) + cluster(c){more}", **how) for more in ("", " + x")
    )
    assert plain.design == Thresholds([0, 0.5]) and "confirm" in plain.recommendation
    needed = [p.table.set_index("design")["clusters_needed"][repr(p.design)] for p in (plain, told)]
    totals = pilot.groupby("c")["y"].agg(["sum", "size"])
    spread = (totals["sum"] - pilot["y"].mean() * totals["size"]).std() / totals["size"].mean()
    assert needed[0] == pytest.approx(max(100, (2 * 1.96 * spread / 0.5) ** 2), rel=0.15)
    assert told.table["error"].min() < 0.5 * plain.table["error"].min()
