"""The best cut-off, and a value on another scale."""

import re

import dask.dataframe as dd
import numpy as np
import pytest

from qinikit import QiniError
from qinikit.designs import Coins, Thresholds, WholeClusters
from tests.analyses.output.reading import (
    FIVE,
    NUMBER,
    assert_clean,
    assert_figures,
    flat,
    forced_choices,
    pages,
    report_text,
)
from tests.plain import FORMULA, gain_terms, small_data

pytestmark = small_data


@pytest.mark.parametrize("estimator", ["auto", "additive", "naive"])
def test_it_is_the_highest_point_with_the_bands_interval_and_the_report_takes_it(estimator):
    curve = pages("mixed").qini(FORMULA, design=FIVE, estimator=estimator, model="mean", cost="k")
    best, band = curve.best(per=1000), curve.band(per=1000)
    top = band.loc[band["gain"].idxmax()]
    found = [best.fraction, best.estimate, best.lower, best.upper, best.budget]
    assert found == pytest.approx(top[["fraction", "gain", "lower", "upper", "budget"]].tolist())
    assert best.near_best[0] <= 0.27 <= best.near_best[1] < 0.6  # the truth peaks at P(s > 0.6)
    shown = re.search(rf"by ({NUMBER}) .*? interval ({NUMBER}) to ({NUMBER})", flat(best))
    assert_figures(shown.groups(), best.estimate, best.lower, best.upper)
    assert report_text(curve, per=1000).startswith(
        f"Read the warning first: treating the top {best.fraction:.0%} "
    )


def test_the_range_is_the_points_within_a_paired_margin_by_the_plain_formula():
    df = pages("mixed", Coins(0.5), n=1_000).assign(p=0.5, y=lambda d: d["y"] - 1)
    curve = df.qini(FORMULA, propensity=0.5, n_points=20)
    terms, best = gain_terms(df, "additive", 20), curve.best()
    gaps = terms[terms.mean(axis=1).argmax()] - terms
    errors = (best.upper - best.estimate) / best.se
    near = np.flatnonzero(gaps.mean(axis=1) <= errors * gaps.std(axis=1, ddof=1) / 1_000**0.5)
    assert best.near_best == (near[0] / 20, near[-1] / 20) and 0 < near[0] < near[-1] < 20


def test_with_no_effect_the_picked_point_seldom_shows_a_gain_though_its_own_interval_often_does():
    picked, plain = 0, 0
    for seed in range(60):
        curve = pages("zero", Coins(0.5), n=500, seed=seed).qini(FORMULA, model="mean", n_points=50)
        best = curve.best()
        picked, plain = picked + (best.lower > 0), plain + (curve.at(best.fraction).lower > 0)
    assert picked <= 3 and plain > picked


def test_the_best_may_be_to_treat_nobody():
    df = pages("negative")
    curve = df.qini(FORMULA, design=FIVE, estimator="auto", n_points=5)
    best = curve.best()
    assert (best.fraction, best.estimate) == (0, 0) and "treat nobody" in flat(best)
    assert not curve.policy(df, fraction=best.fraction).any()
    same = forced_choices().qini(FORMULA, propensity=0.5, estimator="auto").best()
    assert flat(same).startswith("Every policy gains exactly 0")


@pytest.mark.parametrize("design", [Thresholds([0, 0.25, 0.5, 1]), WholeClusters(0.5)])
def test_it_picks_only_among_the_policies_that_the_design_shows(design):
    curve = pages("mixed", design).qini(FORMULA, design=design, estimator="auto")
    assert curve.best().fraction == (0.25 if isinstance(design, Thresholds) else 0)
    assert_clean(curve.best())


def test_every_curve_has_one_with_many_points_on_dask_and_with_several_arms():
    df = pages("mixed")
    plain = df.qini(FORMULA, design=FIVE, estimator="auto").best()
    spread = dd.from_pandas(df, 2).qini(FORMULA, design=FIVE, estimator="auto").best()
    assert (spread.lower, spread.near_best) == (pytest.approx(plain.lower), plain.near_best)
    fine, usual = (df.qini(FORMULA, design=FIVE, n_points=n).best() for n in (2_000, 100))
    assert fine == usual
    coins = pages("mixed", Coins(0.5)).assign(w=lambda d: d["w"] * (1 + (d["x"] > 0)))
    arms = coins.qini("y ~ treat(w) + cluster(c)", score={1: "s", 2: "s"}, control=0).best()
    assert arms.lower > 0 and arms.arms is not None


@pytest.mark.parametrize(("per", "scale"), [(1000, 1000), ("total", 1_500), ("unit", 1 / 3)])
def test_a_value_takes_the_scale_that_a_curve_does(per, scale):
    df, policy = pages("mixed"), FORMULA.replace("score(s)", "policy(s > 0.6)")
    plain, scaled = (df.qini.value(policy, design=FIVE, cost="k", per=p) for p in ("cluster", per))
    for field in ("value", "gain", "cost"):
        assert getattr(scaled, field).upper == pytest.approx(scale * getattr(plain, field).upper)
    same = df.qini(FORMULA, design=FIVE).at(fraction=scaled.fraction, per=per)
    assert flat(scaled).partition("`y`")[2].startswith(flat(same).partition("`y`")[2][:60])
    with pytest.raises(QiniError, match="per='page' is not known"):
        df.qini.value(policy, design=FIVE, per="page")
