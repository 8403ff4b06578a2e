import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniWarning
from qinikit.designs import Saturation
from tests.plain import FORMULA, assert_same, small_data, words
from tests.shapes import FIVE, Shape
from tests.unlike import UNLIKE, Unlike

pytestmark = small_data
HOW = {"design": Saturation(FIVE), "estimator": "regression", "n_points": 10}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["threshold", "ragged"])
def test_the_curve_is_the_mean_of_the_prediction_and_the_weighted_residual(kind, weighted):
    df = Shape(0, kind, n=300, size=4).data.assign(k=lambda d: 1 + weighted * (d["c"] % 3))
    curve = df.qini(FORMULA, **HOW, weights="k")
    model, part = curve._fit.setup.model, curve._fit.source.parts.local
    units, everyone = model.observed_of(part).units, np.arange(300)

    def g(treated):
        experiment = replace(part.experiment, treated=np.asarray(treated, bool))
        x = model.basis.observed(experiment, units, everyone)
        return x @ model.ridges[0].coefficients + model.unit_means[0] * part.experiment.sizes

    def value(policy):
        groups = df.assign(pi=policy).groupby("c")
        omega = np.array(
            [qinikit.designs.weight(r["w"], r["pi"], HOW["design"]) for _, r in groups]
        )
        terms = g(policy) + omega * (groups["y"].sum() - g(df["w"]))
        return np.average(terms, weights=groups["k"].first())

    decision = curve.at(fraction=0.37)
    high, low = (value(p) for p in (df["s"] >= decision.threshold, df["s"] > decision.threshold))
    expected = low + decision.tie_share * (high - low) - value(df["s"] > 9)
    assert decision.estimate == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["complements", "threshold", "villages"])
def test_errors_count_the_models_noise_and_intervals_cover(kind):
    rows = []
    for seed in range(60):
        world = Shape(seed, kind, n=1_500, size=6, noise=0.4)
        found = world.data.qini(FORMULA, **HOW).to_frame()
        rows.append(found.assign(error=found["gain"] - world.truth())[1:])
    runs = pd.concat(rows)
    assert runs["se"].mean() == pytest.approx(runs.groupby(level=0)["error"].std().mean(), rel=0.2)
    assert (runs["error"].abs() <= runs["upper"] - runs["gain"]).mean() > 0.9


def test_it_finds_the_bend_that_the_default_misses_in_gain_cost_and_baseline():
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
    assert (auto.estimator, auto.beta) == ("regression", None)
    assert "could be off by" in words(default.summary())
    cost = auto.at(fraction=0.3).cost
    assert cost.lower < truth["budget"][3] < cost.upper
    half = auto.random_baseline().to_frame().iloc[5]
    coins = np.random.default_rng(0).random(len(df)) < 0.5
    assert half["lower"] < market.true_value(coins).gain < half["upper"]
    treats = df["s"] > 1
    found = df.qini.value(
        formula.replace("score(s)", "policy(s > 1)"), design=design, estimator="auto"
    )
    assert found.value.lower < market.true_value(treats).value < found.value.upper


def test_under_coins_the_interval_allows_for_a_bend_that_no_cluster_shows():
    world = Shape(0, "first one counts", n=5_000, size=16, shares=[0.5])
    with pytest.warns(QiniWarning, match="cannot tell what treating none does"):
        found = world.data.qini(FORMULA, propensity=0.5, estimator="auto", n_points=10).to_frame()
    assert (world.truth() - found["gain"]).iloc[-1] > 3 * found["se"].iloc[-1]
    assert pd.Series(world.truth()).between(found["lower"], found["upper"]).all()


def test_it_ignores_row_order_and_a_constant_and_follows_the_outcomes_scale():
    df = Shape(0, "ragged", n=1_000).data.round({"s": 1})
    curve = df.qini(FORMULA, **HOW)
    other = df.assign(y=1_000 + 7 * df["y"]).sample(frac=1, random_state=0).qini(FORMULA, **HOW)
    columns = ["gain", "se", "upper"]
    np.testing.assert_allclose(
        other.to_frame()[columns], 7 * curve.to_frame()[columns], rtol=1e-4, atol=1e-6
    )
    assert_same(pickle.loads(pickle.dumps(curve)).random_baseline(), curve.random_baseline())


def test_covariates_narrow_it_and_the_bootstrap_agrees():
    df = Shape(0, "threshold", n=2_000).data
    plain, adjusted = (df.qini(FORMULA + more, **HOW) for more in ("", " + x"))
    assert adjusted.auc.se < 0.87 * plain.auc.se
    assert plain.bootstrap(60).auc.se == pytest.approx(plain.auc.se, rel=0.25)


def test_villages_of_a_thousand_and_a_constant_outcome_work():
    world = Shape(0, "complements", n=200, size=1_000, noise=0.1)
    found = world.data.qini(FORMULA, **HOW).to_frame()
    assert pd.Series(world.truth()).between(found["lower"], found["upper"]).all()
    assert found["upper"].iloc[-1] - found["lower"].iloc[-1] < 0.2
    assert Shape(0, "additive", n=300).data.assign(y=3).qini(FORMULA, **HOW).auc.estimate == 0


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


def test_auto_leaves_the_regression_where_the_data_contradict_it():
    world = Shape(0, "best pair", n=30_000, size=7, noise=0.05)
    auto, plain = (
        world.data.qini(FORMULA, **HOW | {"estimator": e}) for e in ("auto", "regression")
    )
    assert "corrected up to order 3" in words(auto.summary())
    errors = [np.abs(curve.to_frame()["gain"] - world.truth()).mean() for curve in (auto, plain)]
    assert errors[0] < 0.6 * errors[1]


def test_auto_also_leaves_it_where_only_the_cost_contradicts_it():
    df = Shape(0, "best pair", n=30_000, size=7, noise=0.05).data
    pair = df["w"] * (df.groupby("c")["s"].rank(ascending=False) <= 2)
    df["k"] = pair * (pair.groupby(df["c"]).transform("sum") == 2)
    df["y"] = np.random.default_rng(0).normal(size=len(df))
    how = HOW | {"estimator": "auto"}
    assert "corrected" not in words(df.qini(FORMULA, **how).summary())
    assert "corrected" in words(df.qini(FORMULA, **how, cost="k").summary())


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
def test_clusters_that_differ_whatever_is_treated_do_not_pass_for_a_bend(kind, shares):
    world = Unlike(0, kind, 20_000, 6, shares, noise=0.2)
    found = world.data.qini(FORMULA, **world.how, estimator="regression", n_points=10).to_frame()
    miss, truth = (found["gain"] - world.truth()).abs(), world.truth()
    assert (miss <= 1.5 * (found["upper"] - found["gain"])).all()
    assert miss.mean() < 0.2 * truth.mean()


@pytest.mark.parametrize(
    "effect",
    [lambda s: 0.25 * (abs(s - 0.6) < 0.1), lambda s: 0.1 * s - 0.5 * (s < 0.05)],
    ids=["a band responds", "the bottom is put off"],
)
def test_an_effect_that_turns_sharply_with_the_score_does_not_pass_for_a_bend(effect):
    rng, n = np.random.default_rng(0), 160_000
    df = pd.DataFrame({"c": np.arange(n) // 8, "s": rng.random(n)})
    df["w"] = rng.random(n) < rng.choice(FIVE, n // 8)[df["c"]]
    df["y"] = df["w"] * effect(df["s"]) + 0.01 * rng.normal(size=n)
    truth = np.cumsum(effect(np.sort(df["s"])[::-1]))[n // 10 - 1 :: n // 10] * 8 / n
    miss = df.qini(FORMULA, **HOW).to_frame()["gain"][1:] - truth
    assert np.sqrt(np.mean(miss**2)) < 0.025 * truth.mean()


def test_on_clusters_of_one_it_agrees_with_ipw():
    df = Shape(0, "additive", n=4_000, size=1, noise=0.2).data
    ours, ipw = (
        df.qini(FORMULA, **HOW | {"estimator": e}, model="mean") for e in ("regression", "ipw")
    )
    assert ours.auc.estimate == pytest.approx(ipw.auc.estimate, abs=ipw.auc.se)
    assert ours.auc.se == pytest.approx(ipw.auc.se, rel=0.25)
