"""A whole-number weight gives the estimates of that many copies of the cluster."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import qinikit
from qinikit.designs import Saturation
from tests.display.test_text_and_pages import report_of
from tests.plain import FORMULA, assert_same, frame, small_data
from tests.shapes import FIVE, Shape

pytestmark = small_data


def weighted_and_copied(shares, fixed=False):
    df = Shape(0, "ragged", n=1_500, size=3, shares=shares, fixed=fixed, noise=0.2).data
    df = df.assign(k=1 + df["c"] % 3, g=df["c"] % 2, paid=df["w"] * df["s"].abs())
    copies = [df[df["k"] > i].assign(c=lambda d, i=i: d["c"] + i * 10**6) for i in range(3)]
    copies = pd.concat(copies, ignore_index=True)
    return df, copies.assign(s=copies["s"] + 1e-14 * copies.index)  # not to pass for listings


@pytest.mark.parametrize("estimator", ["naive", "additive", "beta=2", "ipw", "fractional"])
@pytest.mark.parametrize(
    ("shares", "how"),
    [([0.5], {}), ([0.5], {"strata": "g"}), (FIVE, {"saturation": "share", "strata": "g"})],
)
def test_in_curves_and_values(estimator, shares, how):
    df, copies = weighted_and_copied(shares)
    how = how | {"estimator": estimator, "cost": "paid"}
    ours, theirs = (
        df.qini(FORMULA, **how, weights="k", n_points=1),
        copies.qini(FORMULA, **how, n_points=1),
    )
    assert_same(ours, theirs, ["gain", "budget"])
    assert ours.valid and theirs.valid
    policy = "y ~ treat(w) + policy(s > 0.6) + cluster(c)"
    ours, theirs = df.qini.value(policy, **how, weights="k"), copies.qini.value(policy, **how)
    for name in ("value", "gain", "cost", "fraction"):
        assert float(getattr(ours, name)) == pytest.approx(float(getattr(theirs, name)))


@pytest.mark.parametrize("fixed", [False, True])
def test_in_spillovers(fixed):
    df, copies = weighted_and_copied([0.3, 0.7], fixed)
    formula = "y ~ treat(w) + cluster(c) + saturation(share) + strata(g)"
    ours, theirs = df.qini.spillover(formula, weights="k"), copies.qini.spillover(formula)
    np.testing.assert_allclose(ours.to_frame()["estimate"], theirs.to_frame()["estimate"])


def test_in_the_scorer_and_in_the_reports_total(tmp_path):
    df, copies = weighted_and_copied(FIVE)
    how, model = {"design": Saturation(FIVE)}, LinearRegression().fit(df[["s"]], df["s"])
    ours = qinikit.scorer(df, "y ~ treat(w) + cluster(c)", **how, weights="k")(model, df[["s"]])
    theirs = qinikit.scorer(copies, "y ~ treat(w) + cluster(c)", **how)(model, copies[["s"]])
    assert ours == pytest.approx(theirs, rel=1e-3)  # a cut may split a cluster's copies
    curve, total = (
        df.qini(FORMULA, **how, weights="k"),
        copies.qini(FORMULA, **how).at(1, per="total"),
    )
    page = report_of(curve, tmp_path, per="total")[1]
    assert "over the 3,000 clusters that the sample stands for" in page
    shown = re.search(r">All units</td><td[^>]*>([\d,]+) extra", page)[1]
    assert float(shown.replace(",", "")) == pytest.approx(total.estimate, rel=0.02)


@pytest.mark.parametrize(("size", "shares"), [(1, [0.5]), (3, [0.5]), (3, [0, 0.5, 1])])
def test_a_sample_that_keeps_every_buyer_and_a_tenth_of_the_rest_is_valid(size, shares):
    rng, df = frame(300_000, size)
    design = Saturation(shares)
    df["w"] = design.assign(df, "c")["treated"]
    df["y"] = rng.random(len(df)) < 0.05 + 0.03 * df["w"] + 0.1 * df["w"] * (df["s"] - 0.5)
    bought = df.groupby("c")["y"].transform("any")
    kept = df.assign(k=np.where(bought, 1, 10))[bought | (df["c"] % 10 == 0)]
    how = {"design": design, "outcome_per": "unit", "n_points": 1}
    curve = kept.qini(FORMULA, **how, weights="k")
    assert curve.valid and not kept.qini(FORMULA, **how).valid
    assert curve.at(1, per="unit").estimate == pytest.approx(0.03, abs=0.004)
    assert not kept.qini(FORMULA, propensity=0.55, weights="k").valid


def test_weights_that_differ_only_by_rounding_are_one_weight():
    rng, df = frame(900)
    df["k"] = 1 + df["c"] % 3
    noisy = df.assign(k=df["k"] + 1e-15 * rng.integers(0, 3, len(df)))
    assert_same(noisy.qini(FORMULA, weights="k"), df.qini(FORMULA, weights="k"))
