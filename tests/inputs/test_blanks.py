"""Blanks have causes. The message names the cause, and its advice gives the true gain."""

import io

import numpy as np
import pandas as pd
import pytest

from qinikit.designs import Saturation, WholeClusters
from tests.inputs.advice import assert_gains, heard, quoted, run, said
from tests.plain import FORMULA, frame

ROWS, MODES = "y ~ treat(w) + score(s)", ["raise", "drop_rows"]


def dropouts(size=1):
    """No effect, but a fifth of the treated who did not buy have no outcome."""
    rng, df = frame(12_000, size)
    df["y"] = 1.0 * (rng.random(len(df)) < 0.3)
    df.loc[(df["w"] == 1) & (df["y"] == 0) & (rng.random(len(df)) < 0.2), "y"] = np.nan
    return df, f"0.0% of the untreated and {df['y'][df['w'] == 1].isna().mean():.1%} of the treated"


@pytest.mark.parametrize("missing", ["drop_rows", "drop_clusters"])
def test_rows_lost_from_one_arm_get_each_arms_share_and_the_bounds_hold_the_truth(missing):
    df, shares = dropouts(3)
    assert shares in said(df, missing=missing)
    low, high = (
        df.assign(y=df["y"].fillna(fill)).qini(FORMULA).at(fraction=1)
        for fill in (1 - df["w"], df["w"])
    )
    assert low.lower < 0 < high.upper


def test_lost_rows_are_not_blamed_on_the_declared_propensity():
    df, shares = dropouts()
    message = said(df, ROWS, propensity=0.5, missing="drop_rows")
    assert message.count(shares) == 1 and "propensity=0." not in message


def test_dask_adds_the_losses_up_over_its_partitions():
    dask = pytest.importorskip("dask.dataframe")
    import qinikit

    df, shares = dropouts(3)
    lazy = dask.from_pandas(df, npartitions=2)
    assert shares in heard(lambda: qinikit.qini(lazy, FORMULA, missing="drop_rows", n_points=2))[1]


def test_a_covariate_lost_from_one_arm_is_to_be_filled_in():
    rng, df = frame(6_000, 1)
    df = df.assign(y=df["y"] + df["w"], x=rng.random(len(df)))
    df.loc[(df["w"] == 1) & (df["y"] < 0), "x"] = np.nan
    assert "Keep those rows" in said(df, ROWS + " + x", missing="drop_rows")
    assert_gains(1, df.fillna({"x": pd.Series(rng.random(len(df)))}), ROWS + " + x")


def test_losses_that_do_not_follow_the_arm_raise_no_alarm():
    rng, df = frame(12_000, 20)
    week = df["c"] % 2
    ramp = df.assign(week=week, w=1 * (rng.random(len(df)) < 0.1 + 0.5 * week))
    ramp["y"] = ramp["y"].mask(rng.random(len(df)) < 0.1 * week)
    assert "missing" not in said(ramp, strata="week", missing="drop_rows")
    for _ in range(10):  # whole villages are treated, and whole villages fail to report
        w, lost = (rng.random((2, 600)) < [[0.9], [0.03]])[:, df["c"]]
        villages = df.assign(w=w, y=df["y"].mask(lost))
        assert "missing" not in said(villages, design=WholeClusters(0.9), missing="drop_rows")


@pytest.mark.parametrize("missing", MODES)
@pytest.mark.parametrize("one_order", [False, True])
def test_blanks_after_a_left_join_are_filled_with_zero(missing, one_order):
    rng, df = frame(12_000, 4)
    may_buy = df.index % 4 == 0 if one_order else True
    df["y"] = np.where(may_buy & (rng.random(len(df)) < 0.1 + 0.6 * df["w"]), 1, np.nan)
    fix = quoted(r"\.fillna\(0\)", said(df, missing=missing))
    assert_gains(0.15 if one_order else 0.6, df.assign(y=run(f"y{fix}", y=df["y"])))


def test_a_total_on_the_first_row_is_read_as_advised():
    _, df = frame(12_000, 3)
    df["y"] = (df["y"] + df["w"] + 9).groupby(df["c"]).transform("sum").where(df.index % 3 == 0)
    message = said(df)
    assert "fillna" not in message and 'outcome_per="cluster"' in message
    assert_gains(1, df, outcome_per="cluster", model="mean")


@pytest.mark.parametrize("missing", MODES)
@pytest.mark.parametrize("arms", [["None", "Big"], ["None", "Small", "Big"], ["NA", "10", "20"]])
def test_an_arm_that_read_csv_made_missing_is_read_again(missing, arms):
    rng, df = frame(6_000, 1)
    arm = rng.integers(0, len(arms), len(df))
    text = df.assign(w=np.take(arms, arm), y=df["y"] + arm).to_csv(index=False)
    message = said(pd.read_csv(io.StringIO(text)), ROWS, treated=arms[-1], missing=missing)
    options = run(f"dict({quoted('keep_default_na=False', message)})")
    df = pd.read_csv(io.StringIO(text), **options)
    assert_gains(len(arms) - 1, df, ROWS, treated=arms[-1], control=arms[0])


def test_a_treatment_from_a_left_join_is_filled_with_zero():
    _, df = frame(2_000, 1)
    df = df.assign(y=df["y"] + df["w"], w=df["w"].replace(0, np.nan))
    fix = quoted(r"\.fillna\(0\)", said(df, ROWS))
    assert_gains(1, df.assign(w=run(f"w{fix}", w=df["w"])), ROWS)


@pytest.mark.parametrize("missing", MODES)
@pytest.mark.parametrize("merged", [["c"], ["c", "w"], ["w"]])
def test_merged_cells_are_copied_down(missing, merged):
    rng, df = frame(3_000, 3)
    df["w"] = rng.integers(0, 2, 1_000)[df["c"]]
    df["y"] += df["w"]
    df[merged] = df[merged].where(~df["c"].duplicated(), axis=0)
    message = said(df, design=WholeClusters(0.5), missing=missing)
    assert " and ".join(map(repr, merged)) + " stands" in message and ".ffill()" in message
    assert_gains(1, df.ffill(), design=WholeClusters(0.5))


@pytest.mark.parametrize("missing", MODES)
@pytest.mark.parametrize("stray", [0, 1], ids=["0/0", "1/0"])
def test_a_ratio_of_two_outcomes_is_pointed_to_impact(missing, stray):
    rng, df = frame(8_000, 4)
    df = df.join(Saturation([0, 0.5, 1]).assign(df, "c", seed=1))
    df["ordered"] = rng.poisson(0.5 + df["treated"])
    df["returned"] = rng.binomial(df["ordered"], 0.2) + stray
    formula = "returned / ordered ~ treat(treated) + score(s) + cluster(c)"
    message = said(df, formula, saturation="saturation", missing=missing)
    assert "df.qini.impact and the outcome ratio(returned, ordered)" in message
    assert "mislabelled" not in message


def test_a_ratio_whose_numerator_is_unknown_is_only_missing():
    _, df = frame(300, 1)
    df.loc[0, "y"] = np.nan
    message = said(df.assign(n=2), "y / n ~ treat(w) + score(s)")
    assert 'missing="drop_rows"' in message and "impact" not in message
