"""A refusal names a call. Making that call gives the true gain of 1 for each treated unit."""

import io

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit.designs import Coins, Counts, Holdout, Saturation, Thresholds, WholeClusters
from tests.inputs.advice import assert_gains, heard, quoted, run, said
from tests.plain import FORMULA, frame

ROLES = "y ~ treat(w) + cluster(c)"
COUNTS, TRIAL, COIN = Counts([0, 1, 2]), Thresholds([0, 0.5, 1]), Coins(0.5)


def experiment(design=COIN):
    """4,000 clusters of 3. Treating a unit costs about 2."""
    _, df = frame(12_000, 3)
    df = df.join(design.assign(df, "c", seed=1, **({"score": "s"} if design is TRIAL else {})))
    w = 1 * df["treated"]
    return df.assign(w=w, y=df["y"] + w, paid=w * (1.5 + df["s"]), u=df.index, half=df["c"] % 2)


def assert_near(truth, figure):
    assert abs(figure.estimate - truth) <= 3.5 * figure.se and figure.se < truth / 5


#: By the advice: the design that was drawn, the arguments that are refused, and the advised ones.
ARGUMENTS = {
    "pass beta=2": (COIN, {"estimator": "beta"}, {"estimator": "beta", "beta": 2}),
    'goes with estimator="beta"': (
        COIN,
        {"estimator": "ipw", "beta": 2},
        {"estimator": "beta", "beta": 2},
    ),
    'Use beta="auto"': (
        Saturation([1 / 3, 2 / 3], fixed=True),
        {"design": Saturation([1 / 3, 2 / 3], fixed=True), "estimator": "beta", "beta": "mse"},
        {"design": Saturation([1 / 3, 2 / 3], fixed=True), "estimator": "beta", "beta": "auto"},
    ),
    "pass expected_cost=2": (COIN, {"cost": 2}, {"expected_cost": 2}),
    "Pass it as design=": (Holdout(0.3), {"propensity": Holdout(0.3)}, {"design": Holdout(0.3)}),
    "Name their column in strata=": (
        COIN,
        {"design": {0: COIN, 1: COIN}},
        {"design": {0: COIN, 1: COIN}, "strata": "half"},
    ),
    "goes in saturation=": (Holdout(0.3), {"design": "saturation"}, {"saturation": "saturation"}),
    "Leave out one or the other": (COIN, {"model": "mean", "covariates": "s"}, {"covariates": "s"}),
    "Pass that coin's probability as propensity=": (
        COIN,
        {"design": Holdout(0.3), "unit": "u"},
        {"propensity": 0.5, "unit": "u"},
    ),
    'Use estimator="auto", which needs no assumption': (
        TRIAL,
        {"design": TRIAL, "estimator": "regression"},
        {"design": TRIAL, "estimator": "auto"},
    ),
    'a coin of its own. Use estimator="auto"': (
        COIN,
        {"unit": "u", "estimator": "fractional"},
        {"unit": "u", "estimator": "auto"},
    ),
    "For what was paid, use cost=": (
        TRIAL,
        {"design": TRIAL, "expected_cost": 2},
        {"design": TRIAL, "cost": "paid"},
    ),
    "Leave slots out": (TRIAL, {"design": TRIAL, "slots": 2}, {"design": TRIAL}),
    "one coin for each cluster. Leave it out": (
        TRIAL,
        {"design": TRIAL, "ties": "random"},
        {"design": TRIAL},
    ),
}


@pytest.mark.parametrize("advice", ARGUMENTS)
def test_the_advised_arguments_give_the_gain(advice):
    design, refused, advised = ARGUMENTS[advice]
    df = experiment(design)
    assert advice in said(df, **refused)
    assert_gains(1, df, **advised)


@pytest.mark.parametrize(
    ("design", "refused", "advice"),
    [
        (COUNTS, {"slots": 3}, "Pass slots=2"),
        (COIN, {"slots": 9}, "Pass slots=3"),
        (COUNTS, {"slots": 2, "n_points": 5}, "Leave n_points out"),
        (COUNTS, {"slots": 2, "saturation": "half"}, "Leave the column out"),
    ],
)
def test_the_advised_slots_give_the_gain(design, refused, advice):
    df, slots = experiment(design), 2 if design is COUNTS else 3
    assert advice in said(df, design=design, **refused)
    assert_near(slots, df.qini(FORMULA, design=design, slots=slots).at(slots=slots))


def test_the_cutoffs_that_are_read_from_an_undeclared_trial_give_the_gain():
    df = experiment(TRIAL)
    design = run(quoted(r"qinikit\.designs\.Thresholds\(.*\}\)", said(df)))
    assert_gains(1, df, design=design)


def test_a_curve_is_read_as_its_refusals_advise():
    df = experiment()
    costed, by_slots = df.qini(FORMULA, cost="paid"), df.qini(FORMULA, slots=2)
    assert 'per="total"' in heard(lambda: costed.at(budget=df["paid"].sum()))[1]
    spent = costed.at(budget=df["paid"].sum(), per="total")
    assert_near(spent.fraction * len(df), spent)
    assert "df.qini(..., slots=...)" in heard(lambda: costed.at(slots=1))[1]
    assert "Use slots= in place of fraction=" in heard(lambda: by_slots.at(fraction=0.5))[1]
    assert_near(1, by_slots.at(slots=1))
    assert "curve.at(budget=...)" in said(df, cost="paid", max_budget=6)
    assert_near(1.5, costed.at(budget=3 * 0.5 * 2.25))  # the top half costs 2.25 a unit


def test_spillovers_are_refused_with_a_call_that_shows_them():
    df = experiment(COUNTS)
    message = heard(lambda: df.qini.spillover(ROLES, design=COUNTS))[1]
    assert 'slots=2, estimator="auto"' in message and "random_baseline()" in message
    curve = df.qini(FORMULA, design=COUNTS, slots=2, estimator="auto")
    end = curve.random_baseline().to_frame().iloc[-1]
    assert end["lower"] < 2 < end["upper"] < 2.5
    df = experiment(Saturation([0.25, 0.75]))
    assert "pass saturation=" in heard(lambda: df.qini.spillover(ROLES))[1]
    effects = df.qini.spillover(ROLES, saturation="saturation").to_frame()
    assert effects.query("effect == 'direct'")["estimate"].tolist() == pytest.approx(
        [1, 1], abs=0.1
    )


def test_a_chance_for_each_cluster_is_passed_as_the_propensity():
    rng, df = frame(12_000, 3)
    df["p"] = rng.uniform(0.3, 0.7, 4_000)[df["c"]]
    df["w"] = 1 * (rng.random(len(df)) < df["p"])
    df["y"] += df["w"]
    assert "pass it as propensity=" in said(df, saturation="p")
    assert_gains(1, df, propensity="p")


def test_units_with_no_score_because_they_could_not_be_treated_are_named_in_eligible():
    df = experiment().assign(may=lambda d: d.index % 3 > 0)
    df = df.assign(y=df["y"] - df["w"] * ~df["may"], w=df["w"] * df["may"])
    df["s"] = df["s"].where(df["may"])
    assert "eligible=" in said(df, missing="drop_rows")
    assert_gains(2, df, per="cluster", eligible="may")


def test_listings_that_are_shown_many_times_are_named_in_unit():
    rng, df = frame(12_000, 3)
    df["listing"] = listing = rng.integers(0, 1_500, len(df))
    df = df.assign(w=rng.integers(0, 2, 1_500)[listing], s=rng.random(1_500)[listing])
    df["y"] += df["w"]
    assert_gains(1, df, **run(f"dict({quoted('unit=.listing.', said(df))})"))


def arms(whole):
    """The arms "a" and "b" add 1 and 2."""
    rng, df = frame(18_000, 2)
    arm = rng.integers(0, 3, len(df))[df["c"] if whole else df.index]
    return df.assign(w=np.take(["none", "a", "b"], arm), y=df["y"] + arm, one=1.0, two=2.0)


def test_several_arms_are_sent_to_the_design_and_the_estimator_that_take_them():
    how = {"formula": ROLES, "control": "none", "score": {"a": "one", "b": "two"}}
    design = run(quoted(r"qinikit\.designs\.WholeClusters\(.*?\)", said(arms(True), **how)))
    assert_gains(2, arms(True), design=design, **how)
    assert "leave design= out" in said(arms(False), design=design, **how)
    assert 'Use estimator="ipw"' in said(arms(False), estimator="regression", **how)
    assert_gains(2, arms(False), estimator="ipw", **how)


def test_a_policy_of_several_arms_is_valued_by_a_curve():
    df = arms(False).assign(policy=lambda d: np.where(d.index % 4, "a", "b"))
    message = heard(lambda: df.qini.value(ROLES, policy="policy", control="none"))[1]
    assert "score={arm: policy == arm}" in message
    assert_gains(1.25, df, ROLES, control="none", score={a: df["policy"] == a for a in "ab"})


@pytest.mark.parametrize("index", [np.arange(12_000) + 5, np.arange(12_000) // 2])
def test_a_series_with_another_index_is_passed_as_an_array(index):
    df = experiment()
    score = df["s"].set_axis(index)
    assert ".to_numpy()" in said(df, ROLES, score=score)
    assert_gains(1, df, ROLES, score=score.to_numpy())


@pytest.mark.parametrize(
    ("above", "written", "encoding", "advised"),
    [
        ("", ";", "utf-8", ['sep=";"']),
        ("", "\t", "utf-8", [r'sep="\t"']),
        ("Our experiment\n", ",", "utf-8", ["skiprows=1"]),
        ("", ",", "utf-8-sig", ['encoding="utf-8-sig"']),
        ("", ",", "utf-16", ['encoding="utf-16"']),
    ],
)
def test_a_file_is_read_again_as_advised(above, written, encoding, advised):
    text = above + experiment()[["c", "w", "s", "y"]].to_csv(index=False, sep=written)
    file = text.encode(encoding)
    message = said(pd.read_csv(io.BytesIO(file), encoding="latin-1"))
    assert all(option in message for option in advised)
    assert_gains(1, pd.read_csv(io.BytesIO(file), **run(f"dict({', '.join(advised)})")))


def test_other_containers_are_converted_as_advised():
    df = experiment()
    assert "pd.DataFrame(...)" in heard(lambda: qinikit.qini(df.to_dict("list"), FORMULA))[1]
    assert_gains(1, pd.DataFrame(df.to_dict("list")))
    lazy = pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=2)
    assert ".compute()" in heard(lambda: qinikit.qini(lazy, FORMULA, covariates="s"))[1]
    assert_gains(1, lazy.compute(), covariates="s")


def test_whole_clusters_are_summed_into_rows_to_learn_from_as_advised():
    df = experiment(WholeClusters(0.5)).assign(x=lambda d: np.sin(d["c"]))
    df["y"] += df["w"] * df["x"]
    message = heard(lambda: df.qini.learn(ROLES + " + x", design=WholeClusters(0.5)))[1]
    assert "sum each into one row" in message
    rows = df.groupby("c").agg({"y": "sum", "w": "max", "x": "mean"})
    model = rows.qini.learn("y ~ treat(w) + x")
    assert np.corrcoef(np.ravel(model.predict(rows)), rows["x"])[0, 1] > 0.9


def test_a_comparison_with_a_constant_cost_takes_the_expected_cost():
    df, scores = experiment().assign(paid=lambda d: 8 * d["w"]), ["s", "half"]
    assert "expected_cost=8" in heard(lambda: df.qini.compare(ROLES, score=scores, cost="paid"))[1]
    assert_near(1.5, df.qini.compare(ROLES, score=scores, expected_cost=8)["s"].at(budget=12))
