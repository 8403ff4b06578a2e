"""The regression and the anonymous estimator: the engine, the plain functions and the truth."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniWarning, estimators
from qinikit.designs import Coins, Holdout, Saturation
from qinikit.estimators import _regression, _shapes
from tests.plain import FORMULA, assert_same, frame, small_data, words
from tests.shapes import FIVE, FieldTrial, Shape
from tests.unlike import UNLIKE, Unlike

pytestmark = small_data
HOW = {"design": Saturation(FIVE), "estimator": "regression", "n_points": 10}
BOTH = ["regression", "anonymous"]
DESIGNS = [Coins(0.3), Holdout(0.2), Saturation(FIVE), Saturation([0, 0.3, 0.7, 1], fixed=True)]


def drawn(design, sizes, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.repeat(np.arange(len(sizes)), sizes)})
    df["w"], df["s"] = design.assign(df, "c", seed)["treated"], rng.random(len(df))
    return df.assign(y=2 * df["w"] + rng.normal(size=len(df)), k=1 + df["c"] % 3)


@pytest.mark.parametrize("design", DESIGNS, ids=repr)
@pytest.mark.parametrize("name", BOTH)
def test_the_engine_gives_the_mean_of_the_plain_function(name, design):
    df = drawn(design, np.tile([3, 4, 6], 10))
    curve = df.qini(FORMULA, design=design, estimator=name, weights="k")
    df["y"] -= np.average(df["y"], weights=df["k"])

    def value(policy):
        clusters = df.assign(pi=policy).groupby("c")
        terms = [
            getattr(estimators, name)(r["w"], r["y"], r["pi"], design, curve.penalty)
            for _, r in clusters
        ]
        return np.average(terms, weights=clusters["k"].first())

    found = curve.at(fraction=0.37)
    high, low = (value(p) for p in (df["s"] >= found.threshold, df["s"] > found.threshold))
    expected = low + found.tie_share * (high - low) - value(df["s"] > 9)
    assert found.estimate == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("design", DESIGNS, ids=repr)
@pytest.mark.parametrize("name", BOTH)
def test_it_is_exact_where_its_free_terms_hold_and_ipw_with_no_penalty(name, design):
    rows, policy = np.array(list(product([0, 1], repeat=4))), np.array([1, 1, 0, 0])
    chances = design.count_chances(4)[rows.sum(1)] / np.array([1, 4, 6, 4, 1])[rows.sum(1)]

    def outcomes(w):
        own = np.array([3, -1, 2, 5]) * w + np.arange(4)
        return own + (w.sum() - w) * (1 + w * (name == "anonymous"))

    def mean(outcomes, penalty):
        terms = [getattr(estimators, name)(w, outcomes(w), policy, design, penalty) for w in rows]
        return chances @ terms

    assert mean(outcomes, 0.01) == pytest.approx(outcomes(policy).sum())
    if not design.fixed:
        assert mean(lambda w: np.full(4, w.sum() > 0), 1e-9) == pytest.approx(4, rel=1e-3)


def every_assignment(p):
    """One cluster for each, weighted by its chance, so that an estimate is its own expectation."""
    rows = np.array(list(product([0, 1], repeat=len(p))))
    chances = np.where(rows, p, 1 - p).prod(axis=1)
    columns = {"w": rows, "s": np.arange(len(p), 0, -1), "p": p, "k": chances[:, None]}
    df = pd.DataFrame({name: np.broadcast_to(x, rows.shape).ravel() for name, x in columns.items()})
    return df.assign(c=np.arange(rows.size) // len(p))


@pytest.mark.parametrize(
    ("name", "p"),
    [("regression", [0.2, 0.33, 0.5, 0.71, 0.6]), *((name, [0.337] * 5) for name in BOTH)],
)
def test_it_stays_exact_where_chances_are_not_round_or_vary_by_unit(name, p):
    df = every_assignment(np.array(p))
    second = every_assignment(1 - np.array(p)).assign(c=lambda d: d["c"] + 100)
    df = pd.concat([df, second], ignore_index=True).assign(y=lambda d: 3 + d["w"] * d["s"] ** 2)
    curve = df.qini(FORMULA, propensity="p", weights="k", estimator=name, n_points=5)
    np.testing.assert_allclose(curve.to_frame()["gain"], [0, 25, 41, 50, 54, 55], atol=1e-7)
    np.testing.assert_allclose(curve.random_baseline().to_frame()["gain"], 11 * np.arange(6))


@pytest.mark.parametrize("design", DESIGNS[1:], ids=repr)
def test_a_large_clusters_correction_has_no_mean_against_any_additive_total(design):
    from scipy.stats import hypergeom

    from qinikit.designs._count_distribution import count_distribution

    size, distribution = 60, count_distribution(design, 60)
    k, a = (x.ravel() for x in np.mgrid[: size + 1, : size + 1])
    k, a, m = k[a <= k], a[a <= k], np.arange(size + 1)[:, None]
    chances = distribution.f[k] * hypergeom.pmf(a, size, m, k)
    correction = _regression.correction(distribution, (0.01,) * 3)
    for part in correction.at_random(k), correction._targeted(a + 0 * m, k):
        assert np.abs(part * chances).sum(axis=1).max() > 0.05
        np.testing.assert_allclose(part * chances @ np.transpose([k**0, k, a]), 0, atol=1e-7)


def test_the_short_cut_for_large_clusters_is_close_to_the_full_solution(monkeypatch):
    df = Shape(0, "complements", n=1_500, size=30, noise=0.1).data
    full = df.qini(FORMULA, **HOW)
    monkeypatch.setattr(_shapes, "LARGEST_EXACT", 20)
    short = df.qini(FORMULA, **HOW | {"design": Saturation(np.add(FIVE, [0, 1e-9, 0, 0, 0]))})
    for a, b in [(full, short), (full.random_baseline(), short.random_baseline())]:
        a, b = a.to_frame()[1:], b.to_frame()[1:]
        assert 0 < (a["gain"] - b["gain"]).abs().max() < a["se"].max()
        np.testing.assert_allclose(b["upper"] - b["lower"], a["upper"] - a["lower"], rtol=0.35)


@pytest.mark.parametrize("name", BOTH)
def test_treating_all_has_one_value_whatever_the_score_and_the_points(name):
    df = Shape(0, "ragged", n=2_000).data
    how = HOW | {"estimator": name}
    ends = [
        df.qini(f"y ~ treat(w) + score({score}) + cluster(c)", **how | {"n_points": n_points})
        .at(fraction=1)
        .estimate
        for score, n_points in [("s", 10), ("-s", 3), ("x", 100)]
    ]
    everyone = df.qini.value(
        "y ~ treat(w) + policy(s < 9) + cluster(c)", design=HOW["design"], estimator=name
    )
    assert ends == pytest.approx([everyone.gain.estimate] * 3)


def test_it_finds_the_curvature_that_the_default_misses_in_gain_cost_and_baseline():
    design = Saturation(FIVE)
    market = qinikit.simulate(60_000, 8, "max", design=design)
    df = market.frame(["buyer", "treated", "bought", "cost"]).assign(s=market.score(0.5))
    formula = "bought ~ treat(treated) + score(s) + cluster(buyer) + cost(cost)"
    truth = market.true_curve(df["s"], 10).to_frame()
    default, auto = (
        df.qini(formula, design=design, estimator=e, n_points=10) for e in ("additive", "auto")
    )
    assert truth["gain"].between(default.band()["lower"], default.band()["upper"]).mean() < 0.6
    assert truth["gain"].between(auto.band()["lower"], auto.band()["upper"]).all()
    assert (auto.estimator, auto.beta, default.penalty) == ("regression", None, None)
    cost = auto.at(fraction=0.3).cost
    assert cost.lower < truth["budget"][3] < cost.upper
    half = auto.random_baseline().to_frame().iloc[5]
    coins = np.random.default_rng(0).random(len(df)) < 0.5
    assert half["lower"] < market.true_value(coins).gain < half["upper"]
    found = df.qini.value(
        formula.replace("score(s)", "policy(s > 1)"), design=design, estimator="auto"
    )
    assert found.value.lower < market.true_value(df["s"] > 1).value < found.value.upper


def test_under_coins_the_interval_allows_for_a_jump_that_no_cluster_shows():
    world = Shape(0, "any one", n=5_000, size=16, shares=[0.5], noise=0.8)
    with pytest.warns(QiniWarning, match="what treating none does"):
        found = world.data.qini(FORMULA, propensity=0.5, estimator="auto", n_points=10).to_frame()
    assert (world.truth() - found["gain"])[2] > 3 * found["se"][2]
    assert pd.Series(world.truth()).between(found["lower"], found["upper"]).all()


def test_only_a_clear_gain_gets_a_margin_towards_zero_that_is_shorter_than_the_one_away():
    df = Shape(0, "capacity", n=20_000, size=11, shares=[0.5], noise=0.3).data
    up, down = (
        df.assign(y=sign * df["y"]).qini(FORMULA, propensity=0.5, estimator="auto").at(fraction=0.3)
        for sign in (1, -1)
    )
    assert up.upper - up.estimate == pytest.approx(1.96 * np.hypot(up.se, up.allowance), rel=1e-4)
    assert up.upper - up.estimate > 1.3 * (up.estimate - up.lower)
    # A treatment that does harm in a crowd may still help alone, so both sides are long.
    assert down.estimate == pytest.approx(-up.estimate)
    assert down.estimate - down.lower == pytest.approx(down.upper - down.estimate)
    assert down.upper - down.estimate == pytest.approx(up.upper - up.estimate)


@pytest.mark.parametrize("name", BOTH)
def test_it_ignores_row_order_and_a_constant_and_follows_the_outcomes_scale(name):
    df, how = Shape(0, "ragged", n=1_000).data.round({"s": 1}), HOW | {"estimator": name}
    curve = df.qini(FORMULA, **how)
    other = df.assign(y=1_000 + 7 * df["y"]).sample(frac=1, random_state=0).qini(FORMULA, **how)
    columns = ["gain", "se", "upper"]
    np.testing.assert_allclose(other.to_frame()[columns], 7 * curve.to_frame()[columns], atol=1e-6)
    assert_same(pickle.loads(pickle.dumps(curve)).random_baseline(), curve.random_baseline())


def test_covariates_narrow_it_and_the_bootstrap_agrees():
    df = Shape(0, "threshold", n=2_000).data
    plain, adjusted = (df.qini(FORMULA + more, **HOW) for more in ("", " + x"))
    assert adjusted.auc.se < 0.87 * plain.auc.se
    assert plain.bootstrap(60).auc.se == pytest.approx(plain.auc.se, rel=0.25)


def test_villages_of_a_thousand_and_a_constant_outcome_work():
    world = Shape(0, "complements", n=200, size=1_000, noise=0.1)
    found = world.data.qini(FORMULA, **HOW).to_frame()
    assert pd.Series(world.truth()).between(found["lower"], found["upper"]).mean() > 0.9
    assert found["upper"].iloc[-1] - found["lower"].iloc[-1] < world.truth()[-1]
    assert Shape(0, "additive", n=300).data.assign(y=3).qini(FORMULA, **HOW).auc.estimate == 0


def test_fixed_counts_that_miss_by_a_unit_do_not_throw_it_and_a_0_1_outcome_bounds_it():
    design, rng = Saturation([0.4, 0.8], fixed=True), np.random.default_rng(0)
    df = drawn(design, rng.integers(15, 30, 400)).sample(frac=0.93, random_state=0)
    df["y"] = rng.random(len(df)) < 0.05 + 0.85 * df["w"]
    end = df.qini(FORMULA, design=design, estimator="auto").at(fraction=1, per="unit")
    assert end.estimate == pytest.approx(0.85, abs=2 * end.se) and end.se < 0.2
    assert end.upper == pytest.approx(1) and end.lower >= -1


def test_where_its_assumption_holds_anonymous_covers_with_a_fraction_of_autos_width():
    design, rows = Saturation(FieldTrial.SHARES), []
    for seed, kind in enumerate(["levels off", "only the untreated", "it matters who"]):
        world = FieldTrial(seed, kind)
        narrow, wide = (
            world.data.qini(FORMULA, design=design, estimator=name).at(fraction=0.5, per="unit")
            for name in ("anonymous", "auto")
        )
        assert narrow.upper - narrow.lower < (wide.upper - wide.lower) / 3
        rows.append([x.lower < world.gain(0.5) < x.upper for x in (narrow, wide)])
    assert rows == [[True, True], [True, True], [False, True]]


def test_anonymous_takes_one_treated_share_beside_untreated_clusters():
    design = Saturation([0, 0.5], fixed=True)
    df = drawn(design, np.full(2_000, 10))
    df["y"] += (df.groupby("c")["w"].transform("sum") - df["w"]) / 9
    half = df.qini(FORMULA, design=design, estimator="anonymous").at(fraction=0.5, per="unit")
    assert half.estimate == pytest.approx(1.5, abs=3 * half.se)


def test_two_scores_that_spread_alike_share_their_bias_and_others_do_not():
    df = Shape(0, "additive", n=30_000, size=11, shares=[0.5], noise=0.3).data
    df["noise"], df["whole"] = np.random.default_rng(1).random(len(df)), df["x"]
    both = df.qini.compare(
        "y ~ treat(w) + cluster(c)", score=["s", "noise", "whole"], propensity=0.5, estimator="auto"
    )
    alike, unlike = (both.area_differences("s", other).iloc[0] for other in ("noise", "whole"))
    assert alike["upper"] - alike["lower"] < (both["s"].auc.upper - both["s"].auc.lower) / 3
    assert unlike["upper"] - unlike["lower"] > 4 * 1.96 * unlike["se"]
    assert alike["p_value"] < 0.001 and both["noise"].auc.upper > both["s"].auc.estimate


@pytest.mark.parametrize(
    ("size", "n", "chosen", "why"),
    [
        (1, 500, "ipw", "one unit"),
        (2, 5_000, "ipw", "Enough clusters"),
        (9, 5_000, "regression", "Too few"),
    ],
)
def test_auto_says_what_it_chose_and_why(size, n, chosen, why):
    df = Shape(0, "complements", n=n, size=size).data
    curve = df.qini(FORMULA, **HOW | {"estimator": "auto"})
    assert_same(curve, df.qini(FORMULA, **HOW | {"estimator": chosen}, model="mean"))
    assert why in words(curve.summary())


def lopsided(n=30_000):
    """A cluster gains if its first unit is treated as the second is, and loses if as the last is.

    The first two score highest. Against the number treated alone, the total is flat.
    """
    df = Shape(0, "additive", n=n, size=8).data
    w, place = df["w"].to_numpy().reshape(-1, 8), np.arange(len(df)) % 8
    alike = 1 * (w[:, 0] == w[:, 1]) - (w[:, 0] == w[:, 7])
    return df.assign(s=df["s"] + 9 * (place < 2), alike=(place == 0) * np.repeat(alike, 8))


def test_the_targeting_is_measured_where_the_count_shows_no_bend():
    df = lopsided()
    bent, flat = (df.qini(FORMULA.replace("y ~", f"{y} ~"), **HOW) for y in ("alike", "y"))
    (of_count, of_targeting, _), unbent = bent.penalty.by_group, flat.penalty.by_group[1]
    assert of_targeting < min(of_count, unbent) / 25
    quarter = bent.at(fraction=1 / 4)
    assert 0.7 < quarter.lower < 1 < quarter.upper < 1.3


def test_auto_does_not_rely_on_an_ipw_that_few_clusters_carry_however_small_its_error():
    df = Shape(0, "complements", n=400, size=2).data
    auto, ipw, model = (
        df.qini(FORMULA, **HOW | {"estimator": e}, model="mean")
        for e in ("auto", "ipw", "regression")
    )
    assert ipw.to_frame()["se"].mean() < 1.4 * model.to_frame()["se"].mean()
    assert auto.estimator == "regression"


@pytest.mark.parametrize("shares", [FIVE, [0.5]])
@pytest.mark.parametrize("kind", UNLIKE)
def test_clusters_that_differ_whatever_is_treated_do_not_pass_for_curvature(kind, shares):
    world = Unlike(0, kind, 20_000, 6, shares, noise=0.2)
    found = world.data.qini(FORMULA, **world.how, estimator="regression", n_points=10).to_frame()
    assert ((found["gain"] - world.truth()).abs() <= 3.5 * found["se"] + 1e-12).all()


@pytest.mark.parametrize("name", BOTH)
def test_on_clusters_of_one_it_is_ipw(name):
    _, df = frame(4_000, 1)
    df["y"] -= df["y"].mean()
    assert_same(*(df.qini(FORMULA, propensity=0.5, estimator=e) for e in (name, "ipw")))
