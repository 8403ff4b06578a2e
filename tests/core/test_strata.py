"""Pairs and small blocks are sampling units, and large strata are centred each by itself."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats

import qinikit
from qinikit.designs import Saturation, WholeClusters
from tests.benchmarks.launch import blocked_trial
from tests.plain import FORMULA, assert_same, frame, small_data

pytestmark = small_data
BLOCKS = FORMULA + " + strata(block)"
WHOLE = {"design": WholeClusters(0.5), "estimator": "auto", "n_points": 1}


def trial(n_blocks=30, block=2, spread=3, seed=0):
    return blocked_trial(np.random.default_rng(seed), n_blocks, block, spread)


def t_test(df):
    gaps = df.groupby(["block", "w"])["y"].mean().unstack().diff(axis=1).iloc[:, 1]
    return gaps.mean(), *stats.ttest_1samp(gaps, 0).confidence_interval()


@pytest.mark.parametrize("block", [2, 4, 10])
@pytest.mark.parametrize("more", ["", " + C(block)"])
def test_blocks_give_the_t_test_on_their_differences(block, more):
    df = trial(block=block)
    end = df.qini(BLOCKS + more, **WHOLE).at(1, per="unit")
    assert (end.estimate, end.lower, end.upper) == pytest.approx(t_test(df))
    assert end.p_value == pytest.approx(2 * stats.t.sf(abs(end.estimate / end.se), 29))


def test_value_impact_and_the_band_pair_too():
    df = trial().assign(everyone=1)
    roles, design = "y ~ treat(w) + cluster(c) + strata(block)", WHOLE["design"]
    gain = df.qini.value(roles, policy="everyone", design=design, estimator="auto", per="unit").gain
    row = df.qini.impact(roles, design=design, per="unit").to_frame().iloc[0]
    band = df.qini(BLOCKS, **WHOLE).band("unit").iloc[-1]
    assert (gain.estimate, gain.lower, gain.upper) == pytest.approx(t_test(df))
    assert tuple(row[["change", "lower", "upper"]]) == pytest.approx(t_test(df))
    assert tuple(band[["gain", "lower", "upper"]]) == pytest.approx(t_test(df), abs=0.01)


def test_a_covariate_is_fitted_within_the_pairs_and_so_narrows_the_interval():
    df = trial(200).assign(y=lambda rows: rows["y"] + rows["x"])
    plain, adjusted = (df.qini(BLOCKS + more, **WHOLE).at(1, per="unit") for more in ("", " + x"))
    assert adjusted.se < 0.4 * plain.se and adjusted.lower < 0.3 < adjusted.upper
    # Without x and the blocks, a village's mean has the variance 1/5.
    assert adjusted.se == pytest.approx(np.sqrt(2 / 5 / 200), rel=0.15)


def test_the_bootstrap_and_a_plan_agree_with_the_closed_form():
    df = trial(100)
    curve = df.qini(BLOCKS, **WHOLE)
    assert curve.bootstrap(400).at(1).se == pytest.approx(curve.at(1).se, rel=0.12)
    pilot = df.assign(y=df["y"] - 0.3 * df["w"])
    plan = qinikit.plan(pilot, "y ~ cluster(c) + strata(block)", designs=[WholeClusters(0.5)])
    planned = plan.to_frame().query("estimator == 'ipw' and fraction == 1")["se"].item()
    assert planned == pytest.approx(curve.at(1).se, rel=0.05)


def test_draws_that_were_not_balanced_are_covered_and_the_order_of_rows_does_not_matter():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(100):
        df = blocked_trial(rng, 40, 3, spread=1)
        w = (rng.random(120) < 0.5)[df["c"]]
        df = df.assign(y=df["y"] + 0.3 * (1 * w - df["w"]), w=w)
        end = df.qini(BLOCKS, **WHOLE).at(1, per="unit")
        covered += end.lower <= 0.3 <= end.upper
    assert covered >= 90 and end.upper - end.lower < 1.3
    assert_same(df.qini(BLOCKS + " + x", **WHOLE), df[::-1].qini(BLOCKS + " + x", **WHOLE))


def test_a_few_large_strata_lose_their_own_means_in_memory_and_on_dask():
    _, df = frame(12_000)
    design = Saturation([0, 0.5, 1])
    df["w"], df["g"] = design.assign(df, "c")["treated"], df["c"] % 3
    how = {"design": design, "strata": "g", "estimator": "auto", "n_points": 4}
    level = df.assign(y=df["y"] + df["w"])
    apart = level.assign(y=level["y"] + 50 * level["g"])
    assert_same(level.qini(FORMULA, **how), apart.qini(FORMULA, **how))
    assert_same(apart.qini(FORMULA, **how), dd.from_pandas(apart, 4).qini(FORMULA, **how))


def test_a_plan_counts_a_covariate_within_the_pairs():
    df = trial(200).assign(y=lambda rows: rows["y"] + rows["x"])
    pilot, design = df.assign(y=df["y"] - 0.3 * df["w"]), WHOLE["design"]
    plan = qinikit.plan(pilot, "y ~ cluster(c) + strata(block) + x", designs=[design])
    planned = plan.to_frame().query("estimator == 'ipw' and fraction == 1")["se"].item()
    assert planned == pytest.approx(df.qini(BLOCKS + " + x", **WHOLE).at(1).se, rel=0.1)


@pytest.mark.parametrize("n_pairs", [8, 15])
def test_a_few_pairs_are_about_as_precise_as_a_t_test(n_pairs):
    trials = [trial(n_pairs, seed=seed) for seed in range(20)]
    ends = [df.qini(BLOCKS, **WHOLE).at(1, per="unit") for df in trials]
    by_t = np.mean([np.ptp(t_test(df)[1:]) for df in trials])
    assert 1 <= np.mean([end.upper - end.lower for end in ends]) / by_t < 1.3
