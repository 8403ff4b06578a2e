import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError
from qinikit.designs import Coins, Saturation, WholeClusters
from tests.plain import FORMULA, small_data
from tests.shapes import FIVE, Shape

pytestmark = small_data


@pytest.mark.parametrize("shares", [FIVE, [0.5]])
@pytest.mark.parametrize("kind", ["additive", "ragged"])
def test_predicted_errors_are_close_to_those_of_an_experiment(kind, shares):
    design, df = (
        Saturation(shares),
        Shape(1, kind, n=20_000, size=3, shares=shares).data.assign(t=lambda d: d["x"] + d["s"]),
    )
    pilot = Shape(0, kind, n=3_000, size=3).data.assign(t=lambda d: d["x"] + d["s"])
    plan = qinikit.plan(
        pilot,
        cluster="c",
        outcome="y",
        score=["s", "t"],
        n_clusters=20_000,
        designs=[design],
        gap=0.05,
    )
    for row in plan.table.itertuples():
        both = df.qini.compare(
            "y ~ treat(w) + cluster(c)",
            score=["s", "t"],
            design=design,
            estimator=row.estimator,
            model="mean",
            n_points=10,
        )
        # The regression's error follows the sizes that it will measure, which a plan must guess.
        leeway = 0.2 if row.estimator == "regression" else 0.15
        error = np.sqrt(np.mean(both["s"].to_frame()["se"][1:] ** 2))
        assert row.error == pytest.approx(error, rel=leeway)
        if row.estimator in ("naive", "additive"):
            needed = 20_000 * (2.8 * both.area_differences()["se"][0] / 0.05) ** 2
            assert row.clusters_to_tell_apart == pytest.approx(needed, rel=0.3)


def test_the_clusters_needed_give_the_precision():
    plan = qinikit.plan(sizes=6, sd=1, precision=0.1, effect=0.3)
    assert plan.design == Saturation(FIVE) and 'estimator="auto"' in plan.recommendation
    row = plan.table.set_index(["design", "estimator"]).loc[repr(plan.design), "regression"]
    # One experiment's margin follows the sizes that it measures, so it varies by about a seventh.
    trials = (Shape(seed, "additive", int(row["clusters_needed"]), 6).data for seed in range(4))
    how = {"design": plan.design, "estimator": "auto", "n_points": 10}
    found = pd.concat(df.qini(FORMULA, **how).to_frame()[1:] for df in trials)
    assert (found["upper"] - found["gain"]).mean() == pytest.approx(0.1, rel=0.15)


def test_narrow_rows_that_assume_much_or_show_little_are_not_trusted():
    plan = qinikit.plan(sizes=30, mean=0.2, n_clusters=2_000, designs=[Coins(), WholeClusters()])
    assert not plan.table["trusted"].any() and plan.recommendation.startswith("None of these")
    assert plan.table.query("design == 'WholeClusters(0.5)'")["shows"].tolist()[1] == "treating all"
    assert "mark-line" in plan.plot()._repr_mimebundle_()["image/svg+xml"]
    assert "<details>" in plan._repr_mimebundle_()["text/html"]
    assert len(plan.to_frame()) == 10 * len(plan.table)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"sizes": 5},
        {"sizes": 0, "sd": 1},
        {"sizes": 5, "sd": -1},
        {"sizes": 5, "sd": 1, "designs": [0.5]},
        {"size": 5},
    ],
)
def test_a_plan_with_nothing_to_go_on_is_refused(arguments):
    with pytest.raises(QiniError):
        qinikit.plan(**arguments)


def test_a_precision_that_large_clusters_cannot_reach_is_called_out_of_reach():
    small, large = (
        qinikit.plan(sizes=size, sd=1, precision=0.001, designs=[Saturation(FIVE)])
        for size in (6, 60)
    )
    needed = small.table.set_index("estimator")["clusters_needed"][["regression", "ipw"]].min()
    assert f"about {float(f'{needed:.2g}'):,.0f} clusters" in small.recommendation
    assert "more than ten billion" in large.recommendation and "too many" in large.summary()


@pytest.mark.parametrize("effect", [np.nan, np.inf, "5%", True, [0.1]])
def test_an_effect_that_is_not_a_number_is_refused(effect):
    with pytest.raises(qinikit.QiniError, match="effect must be one number.*treating all"):
        qinikit.plan(sizes=5, sd=1, n_clusters=1_000, effect=effect)


def test_the_clusters_needed_for_a_gap_give_the_regression_its_power():
    plan = qinikit.plan(sizes=9, sd=1, gap=0.04, correlation=0, effect=0.2, designs=[Coins()])
    n = int(plan.table.set_index("estimator")["clusters_to_tell_apart"]["regression"])
    df = Shape(0, "additive", n, 9, [0.5]).data
    df["t"] = np.random.default_rng(1).random(len(df))
    how = {"score": ["s", "t"], "propensity": 0.5, "estimator": "regression", "n_points": 10}
    gap = df.qini.compare("y ~ treat(w) + cluster(c)", **how).area_differences().iloc[0]
    # Effects add up here, so the experiment measures a smaller targeting than the plan allows for.
    assert 0.02 < (gap["upper"] - gap["lower"]) / 2 + 0.84 * gap["se"] < 0.04
