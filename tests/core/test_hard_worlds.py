"""Gains that turn, rare events, and clusters whose size answers to the treatment."""

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit._core.auto import contradicted_at
from qinikit.designs import Coins, Saturation, WholeClusters
from tests.plain import FORMULA, frame, small_data
from tests.shapes import FIVE, Shape

pytestmark = small_data
SHARES = Saturation(FIVE)


def kinds(curve):
    return [caution.kind for caution in curve._fit.cautions]


def hump(sizes, design=SHARES, seed=0, height=1):
    """A cluster gains 4u(1 − u) at the treated share u. The frame, and the true gain at a half."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    df = pd.DataFrame({"c": cluster, "s": rng.random(len(cluster))})
    df["w"] = design.assign(df, "c", seed + 1)["treated"]

    def gain(treated):
        share = np.bincount(cluster, treated) / sizes
        return 4 * height * share * (1 - share)

    df["x"], df["g"] = rng.normal(size=len(sizes))[cluster], cluster % 2
    df["y"] = (gain(df["w"])[cluster] + df["x"]) / sizes[cluster]
    df["y"] += rng.normal(size=len(df)) / np.sqrt(sizes[cluster])
    return df.assign(k=1 + 4 * df["g"]), gain(df["s"] > df["s"].median()).mean()


@pytest.mark.parametrize(
    ("sizes", "how"),
    [
        ([5], {}),
        ([2, 3, 9], {}),
        ([60], {}),
        ([5], {"weights": "k"}),
        ([5], {"covariates": "x"}),
        ([5], {"strata": "g", "design": {0: SHARES, 1: SHARES}}),
        ([8], {"estimator": "anonymous"}),
    ],
    ids=str,
)
def test_a_hump_sizes_the_shapes_though_treating_all_gains_nothing(sizes, how):
    df, truth = hump(np.resize(sizes, 3_000))
    how = {"design": SHARES, "estimator": "regression"} | how
    curve = df.qini(FORMULA, **how)
    half = curve.at(fraction=0.5)
    flat = hump(np.resize(sizes, 3_000), height=0)[0].qini(FORMULA, **how)
    assert curve.penalty < flat.penalty / 4  # so the shapes are taken to be over twice as large
    assert half.lower < truth < half.upper


def test_a_cost_has_its_own_measured_bend():
    df, _ = hump(np.full(3_000, 5))
    df["paid"] = df["w"] * (1 - df.groupby("c")["w"].transform("mean"))
    df["y"] = df["x"]
    curve = df.qini(FORMULA, design=SHARES, estimator="regression", cost="paid")
    top = df["s"] > df["s"].median()
    cost, truth = curve.at(fraction=0.5).cost, top @ (1 - top.groupby(df["c"]).transform("mean"))
    assert cost.lower < truth / 3_000 < cost.upper < 1.2 * cost.lower + 0.2
    assert curve._fit.cost.parts[0].source.missed.prior.penalty < curve.penalty / 20


def test_one_outlier_in_a_rare_count_is_not_taken_for_curvature():
    rng, df = frame(6_000, size=15)
    df.loc[df["c"] == 0, ["w", "y"]] = 0, 1.0  # 1 in 80 experiments has an untreated cluster
    with_it, without = (
        rows.qini(FORMULA, propensity=0.5, estimator="regression") for rows in (df, df[15:])
    )
    # The outlier also raises the effect that centres the prior, and the unmeasured jumps show that.
    ratios = np.divide(with_it.penalty.by_group, without.penalty.by_group)
    assert ratios[0] > ratios[2] / 2 and ratios[2] > 1 / 3


def test_only_an_effect_that_is_clearly_positive_and_starts_well_assumes_no_harm():
    def assumes(kind, sign=1):
        df = Shape(0, kind, 20_000, 8, [0.5], noise=0.3).data
        curve = df.assign(y=sign * df["y"]).qini(FORMULA, propensity=0.5, estimator="regression")
        return curve._fit.assumes_no_harm

    assert assumes("capacity") and not assumes("capacity", -1)
    assert not assumes("badge") and not assumes("first harms, rest help")


@pytest.mark.parametrize(("size", "assumes"), [(6, False), (7, True)])
def test_no_harm_is_assumed_only_where_under_one_cluster_in_100_is_untreated(size, assumes):
    df = Shape(0, "additive", 5_000, size, [0.5], noise=0.1).data
    curve = df.qini(FORMULA, propensity=0.5, estimator="regression")
    assert curve._fit.assumes_no_harm == assumes


def events(treated, control, p=0.8, flip=False):
    """So many events among the top twentieth of 50,000 units, and 0.3% among the rest."""
    rng, df = frame(50_000, size=1, p=p)
    top = df["s"] > df["s"].quantile(0.95)
    df["y"] = 1 * (~top & (rng.random(len(df)) < 0.003))
    for arm, count in ((1, treated), (0, control)):
        df.loc[df.index[top & (df["w"] == arm)][:count], "y"] = 1
    return df.assign(y=1 - df["y"]) if flip else df


@pytest.mark.parametrize(
    ("estimator", "flip"), [("auto", False), ("auto", True), ("additive", False), ("naive", False)]
)
def test_a_few_events_against_none_in_the_smaller_arm_prove_nothing(estimator, flip):
    def at(*counts):
        curve = events(*counts, flip=flip).qini(FORMULA, propensity=0.8, estimator=estimator)
        return curve.to_frame().iloc[5]

    # By Fisher's test, 7 against 0 has p = 0.36, and 10 against 25 is beyond doubt.
    few, none, clear = at(7, 0), at(0, 0), at(10, 25)
    assert few["lower"] < 0 < few["upper"] and few["widened"] and few["effective_clusters"] < 7
    assert none["upper"] - none["lower"] > 2 * 3 / 0.2 / 50_000  # the rule of three
    assert clear["lower"] * clear["upper"] > 0


def test_a_rare_outcome_is_named_as_the_cause_and_many_events_need_no_widening():
    assert kinds(events(7, 0).qini(FORMULA, propensity=0.8, estimator="auto")) == ["few events"]
    rng, df = frame(50_000, size=1)
    df["y"] = rng.random(len(df)) < 0.05
    assert not df.qini(FORMULA, propensity=0.5, estimator="auto").to_frame()["widened"][5:].any()


def test_the_floors_follow_a_rare_outcomes_mean():
    rng, df = frame(400_000, size=8)
    df["y"] = 1 * (rng.random(len(df)) < 0.003 / 8)
    common, rare = (
        df.assign(y=y).qini(FORMULA, propensity=0.5, estimator="auto").at(fraction=0.25)
        for y in (1 - df["y"], df["y"])
    )
    assert -2 * 0.003 < rare.lower < 0 < rare.upper
    assert common.upper == pytest.approx(-rare.lower)


def sessions(more, n=20_000):
    """A row for each session. The treatment adds `more` of them, and 30% convert."""
    rng = np.random.default_rng(0)
    w = rng.integers(0, 2, n)
    user = np.repeat(np.arange(n), 1 + rng.poisson(2 + more * w))
    s, x = rng.normal(size=(2, n))[:, user]
    return pd.DataFrame({"c": user, "w": w[user], "s": s, "x": x, "y": rng.random(len(user)) < 0.3})


@pytest.mark.parametrize("how", [{}, {"model": "mean"}, {"covariates": "x"}], ids=str)
def test_auto_keeps_a_gain_that_comes_through_the_number_of_rows(how):
    curve = sessions(0.3).qini(FORMULA, design=WholeClusters(0.5), estimator="auto", **how)
    end = curve.at(fraction=1)
    assert 0.04 < end.lower < 0.3 * 0.3 < end.upper and kinds(curve) == ["size responds"]


def test_an_outcome_of_one_in_every_row_counts_the_rows_that_the_treatment_brings():
    curve = sessions(0.3).assign(y=1).qini(FORMULA, design=WholeClusters(0.5), estimator="auto")
    end = curve.at(fraction=1)
    assert end.estimate == pytest.approx(0.3, abs=3 * end.se) and "every row" not in repr(end)


def test_a_papers_estimator_keeps_its_model_but_no_interval_and_sizes_that_only_vary_are_centred():
    how = {"design": WholeClusters(0.5), "estimator": "ipw", "model": "mean"}
    curve = sessions(0.3).qini(FORMULA, **how)
    assert curve.at(fraction=1).estimate < 0.05 and not curve.valid
    assert [c.call for c in curve._fit.cautions] == [{"estimator": "auto"}]
    auto, ipw = (sessions(0).qini(FORMULA, **how | {"estimator": e}) for e in ("auto", "ipw"))
    assert not kinds(auto) and auto.auc == ipw.auc


def test_a_small_stratum_with_fair_odds_is_not_poor_overlap():
    rng, df = frame(1_200, size=4)
    df["g"] = np.minimum(df["c"] // 40, 1)
    design = {0: WholeClusters(0.8), 1: WholeClusters(0.7)}
    df["w"] = (rng.random(300) < np.where(np.arange(300) < 40, 0.8, 0.7))[df["c"]]
    curve = df.assign(s=df["c"]).qini(FORMULA, design=design, strata="g", estimator="auto")
    end = curve.at(fraction=1)
    assert end.upper - end.lower == pytest.approx(2 * 1.96 * end.se, rel=1e-3)


def test_auto_takes_ipw_where_its_interval_is_narrower_though_its_error_is_larger():
    """On clusters of five the two are close, so some experiments fall on each side of the rule."""
    outcomes = set()
    for seed in range(6):
        _, df = frame(100_000, size=5, seed=seed)
        auto, ipw, model = (
            df.qini(FORMULA, propensity=0.5, estimator=e, model="mean")
            for e in ("auto", "ipw", "regression")
        )
        ipw, model = ipw.to_frame().mean(), model.to_frame().mean()
        if ipw["se"] > 1.4 * model["se"]:
            narrower = ipw["upper"] - ipw["gain"] < model["upper"] - model["gain"]
            outcomes.add((narrower, auto.estimator))
    assert outcomes == {(True, "ipw"), (False, "regression")}


def test_ipw_contradicts_the_regression_only_where_they_are_far_apart():
    _, df = frame(30_000)
    ipw = df.qini(FORMULA, propensity=0.5, estimator="ipw", model="mean")
    near, far = (
        rows.qini(FORMULA, propensity=0.5, estimator="regression")
        for rows in (df, df.assign(y=df["y"] + df["w"]))
    )
    assert contradicted_at(ipw._fit, far._fit) and contradicted_at(ipw._fit, near._fit) is None


@pytest.mark.parametrize("n", [60, 600])
@pytest.mark.parametrize("model", ["logit", None])
def test_a_forced_choice_gains_exactly_nothing_whatever_the_model(model, n):
    rng, df = frame(3 * n)
    df["x"], df["y"] = df["y"], 1 * (np.arange(3 * n) % 3 == rng.integers(3, size=n)[df["c"]])
    curve = df.qini(FORMULA + " + x", propensity=0.5, estimator="auto", model=model)
    assert not curve.to_frame()["gain"].any()


def test_a_plan_judges_trust_at_the_size_that_it_needs():
    plan = qinikit.plan(sizes=40, sd=70, n_clusters=40, fraction=0.5, precision=0.5, per="unit")
    trusted = plan.table[plan.table["trusted"]]
    best = trusted.loc[trusted["clusters_needed"].idxmin()]
    assert plan.design == qinikit.designs.Thresholds([0, 0.5]) and best["design"] == repr(
        plan.design
    )
    quoted = float(plan.recommendation.split()[-2].replace(",", ""))
    assert quoted == pytest.approx(best["clusters_needed"], rel=0.05) and quoted < 500
    assert "could not be trusted" in plan.recommendation
    assert not trusted["design"].eq(repr(Coins(0.5))).any()


def test_a_plan_prints_in_80_columns_of_cp1252():
    text = repr(qinikit.plan(sizes=[3, 30], mean=0.2, precision=0.001, gap=0.0001))
    assert max(map(len, text.encode("cp1252").splitlines())) <= 80
