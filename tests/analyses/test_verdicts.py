import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniWarning
from qinikit._core import estimate
from tests.plain import FORMULA, frame, small_data, words
from tests.worlds import ROLES, Shop, Village

pytestmark = small_data


def test_no_verdict_changes_when_a_constant_is_added():
    df = Village(0, n=3_000, kind="none").data
    first, second = (df.assign(y=df["y"] + shift).qini.diagnose(**ROLES) for shift in (0, 500))
    pd.testing.assert_frame_equal(first.interference, second.interference, rtol=1e-6)
    assert first.advice == second.advice
    (advice,) = df.assign(y=1.0).qini.diagnose(**ROLES).advice
    assert "cannot tell" in advice


def test_curves_with_the_same_area_and_different_shapes_differ():
    _, df = frame(100_000, 2)
    spill = df["w"] * np.where(df["s"] > 0.5, 1, -3)
    df["y"] += 2 * df["w"] + spill.groupby(df["c"]).transform("sum") - spill
    test = df.qini.diagnose(FORMULA, propensity=0.5, n_points=20).interference.iloc[0]
    assert test["lower"] < 0 < test["upper"]
    assert (test["verdict"], test["fraction"], test["gap"]) == (
        "differ",
        1,
        pytest.approx(2, abs=0.1),
    )


def test_an_empty_order_is_not_the_last():
    _, df = frame(60_000)
    df["y"] = 0.3 * df["y"] + (df.groupby("c")["w"].transform("sum") >= 2)
    curve = df.qini(FORMULA, propensity=0.5, estimator="beta", beta="auto")
    assert (curve.beta, curve.at(fraction=1).estimate) == (3, pytest.approx(3, abs=0.2))


def test_compared_scores_share_the_highest_beta_that_any_calls_for():
    _, df = frame(60_000, 2)
    df["y"] = 0.2 * df["y"] + df.groupby("c")["w"].transform("prod")
    how = {"formula": "y ~ treat(w) + cluster(c)", "propensity": 0.5, "estimator": "beta=auto"}
    df["whole"] = df["c"] % 50  # it treats both units or neither, where pairs cause no bias
    assert [df.qini(**how, score=score).beta for score in ("whole", "s")] == [1, 2]
    assert [
        curve.beta for curve in df.qini.compare(**how, score=["whole", "s"]).curves.values()
    ] == [2, 2]


def test_beta_auto_does_not_step_up_to_an_order_that_few_clusters_carry():
    _, df = frame(90, 2, seed=1)
    df["y"] = 5.0 * df.groupby("c")["w"].transform("prod")
    curve = df.qini(FORMULA, propensity=0.5, estimator="beta=auto")
    step = curve.beta_table.iloc[1]
    assert step["correction"] > 4 * step["noise"]
    assert curve.beta == 1


@pytest.mark.parametrize("score", ["0 * s", "c % 1 + (noise > 2)"])
def test_a_way_of_breaking_ties_is_not_mistaken_for_a_bad_score(score):
    df = Shop(0, n=200_000, kind="max", items=4).data
    curve = df.qini(
        f"y ~ treat(w) + score({score}) + cluster(c)", propensity=0.5, estimator="ipw", n_points=10
    )
    assert curve.auc.estimate - curve.random_baseline().auc.estimate < -0.002
    assert curve.versus_random().p_value > 0.05


def test_a_widened_paired_difference_gets_its_own_warning():
    _, df = frame(9_000)
    df["t"] = df["s"].mask(df.index < 12, 1 - df["s"])
    with warnings.catch_warnings(action="error", category=QiniWarning):
        both = df.qini.compare("y ~ treat(w) + cluster(c)", score=["s", "t"], n_points=5)
    for paired in (both.area_differences, both.differences):
        with pytest.warns(QiniWarning, match="clusters carry the difference between"):
            paired()
    assert "carry the difference" in words(both.summary())


def test_a_few_households_are_not_called_too_large():
    _, df = frame(300, 5)
    with pytest.warns(QiniWarning, match="more clusters") as caught:
        df.qini(FORMULA, propensity=0.5, estimator="ipw")
    assert "too large" not in str(caught[0].message)


def test_a_study_on_threads_leaves_the_warning_filters_alone():
    estimators = {"x": {"covariates": ["x1"]}}
    qinikit.study({"n_buyers": 500}, estimators, 1, progress=False)
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        qinikit.study({"n_buyers": 500}, estimators, 24, n_jobs=4, progress=False)
    assert warnings.filters == before


def test_advice_never_rests_on_a_test_that_found_nothing():
    found = Shop(0, n=3_000, kind="max", items=11).data.qini.diagnose(**ROLES)
    advice = " ".join(found.advice)
    assert 'Use estimator="auto"' in advice and "no ground to trust" in advice
    assert "wholly untreated" in words(found.summary()) and len(found.assumptions) == 5


def test_showing_a_curve_again_fits_nothing_again(monkeypatch):
    curve = Village(0).data.qini(**ROLES, n_points=7)
    first = curve._repr_mimebundle_()["text/plain"]
    monkeypatch.setattr(estimate, "weight_clusters", None)
    assert curve._repr_mimebundle_()["text/plain"] == first
