"""Each piece of advice is followed, and gives the right number."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from qinikit.designs import Thresholds, WholeClusters
from tests.plain import FORMULA, small_data

pytestmark = small_data


def said(result):
    return " ".join(map(str, result._fit.cautions))


def test_a_ramp_up_with_shuffled_ids_is_not_sent_to_the_naive_estimator():
    rng, n = np.random.default_rng(0), 20_000
    week = np.repeat(np.arange(n) >= n // 2, 4) * 1
    s, coin, y = rng.random((3, 4 * n))
    w = 1 * (coin < 0.1 + 0.4 * week)
    df = pd.DataFrame({"c": np.repeat(rng.permutation(n), 4), "week": week, "s": s, "w": w})
    df["y"] = y < 0.1 + 0.05 * week + 0.02 * w
    first = said(df.qini(FORMULA, estimator="auto"))
    assert "strata=" in first and "naive" not in first
    assert "hold only if each unit had the chance" in said(df.qini(FORMULA, estimator="naive"))
    end = df.qini(FORMULA, strata="week", estimator="naive", model="mean").at(fraction=1)
    assert end.estimate == pytest.approx(0.08, abs=3 * end.se)


def trial(design, n=4_000):
    """Treating a unit adds 1 to its outcome."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"c": np.repeat(np.arange(n), 4), "s": rng.random(4 * n)})
    df["w"] = design.assign(df, "c", 1, score="s")["treated"] * 1
    return df.assign(y=df["w"] + rng.normal(size=len(df)))


def test_a_trial_that_lost_rows_is_told_to_pass_them_all():
    design = Thresholds([0, 0.1, 0.3, 0.6])
    df, how = trial(design), {"design": design, "estimator": "auto"}
    df.loc[df["s"] < 0.02, "y"] = np.nan
    assert 'the whole frame with missing="drop_rows"' in said(df.dropna().qini(FORMULA, **how))
    end = df.qini(FORMULA, missing="drop_rows", **how).at(fraction=0.3)
    assert end.estimate == pytest.approx(4 * 0.3, abs=3 * end.se)


def test_cutoffs_that_leave_a_cluster_unexplained_are_not_advised():
    design = Thresholds([0, 0.1, 0.3, 0.6])
    df = trial(design)
    df.loc[df["c"] == 0, ["s", "w"]] = [[0.1, 0], [0.2, 1], [0.3, 1], [0.5, 1]]
    advice = said(df.qini(FORMULA, design=design, estimator="auto"))
    assert "in 1 cluster," in advice and "cutoffs=" not in advice


def test_the_naive_estimator_is_offered_only_as_far_as_a_trial_went():
    design = Thresholds([0, 0.1, 0.6])
    auto, naive = (
        trial(design).qini(FORMULA, design=design, estimator=e) for e in ("auto", "naive")
    )
    assert "only units in the top 60%" in " ".join(str(auto.at(fraction=0.4)).split())
    within = naive.at(fraction=0.4)
    assert within.estimate == pytest.approx(4 * 0.4, abs=3 * within.se)
    assert "naive" not in str(naive.at(fraction=0.7))


@pytest.mark.parametrize(("missing", "warns"), [("drop_rows", False), ("drop_clusters", True)])
def test_dropping_over_a_tenth_of_the_rows_is_a_warning(missing, warns):
    design = Thresholds([0, 1])
    df = trial(design)
    df.loc[::20, "y"] = np.nan
    printed = str(df.qini(FORMULA, design=design, estimator="auto", missing=missing))
    assert ("3,200 of the 16,000 rows" in " ".join(printed.split())) == warns == ("Warn" in printed)


@pytest.mark.parametrize("how", [{"propensity": 0.5}, {"design": WholeClusters(0.5)}], ids=str)
@pytest.mark.parametrize("items", [1, 3])
def test_a_coin_for_each_visitor_is_named_before_another_propensity(how, items):
    rng, w = np.random.default_rng(0), 1 * (np.arange(600) % 25 < 12)  # 48%, as 600 coins may give
    visitor = np.repeat(np.arange(600), 60 * items)
    df = pd.DataFrame({"visitor": visitor, "c": np.arange(len(visitor)) // items, "w": w[visitor]})
    df["s"], df["y"] = rng.random(len(df)), 0.1 * df["w"] + rng.normal(size=len(df))
    advice = df.qini(FORMULA, estimator="auto", **how)._fit.cautions[0].advice
    assert advice.index("smaller than what was randomised") < advice.index("0.48")
    curve = df.assign(c=visitor).qini(FORMULA, design=WholeClusters(0.5), estimator="auto")
    end = curve.at(fraction=1)
    assert end.estimate == pytest.approx(6 * items, abs=3 * end.se)


@pytest.mark.parametrize(("units", "fix"), [(1, "cluster='u' with design="), (2, "their mean")])
def test_a_unit_with_two_scores_in_a_cluster_is_told_what_to_do(units, fix):
    rng, row = np.random.default_rng(0), np.arange(4_000)
    df = pd.DataFrame(
        {"c": row // 4, "u": row // 4 % 200 * 2 + row % units, "s": rng.random(4_000)}
    )
    df["w"], df["y"] = rng.integers(0, 2, 400)[df["u"]], rng.normal(size=len(df))
    with pytest.raises(QiniError, match=fix):
        df.qini(FORMULA, unit="u", propensity=0.5)
    averaged = df.assign(s=df.groupby("u")["s"].transform("mean"))
    if units == 1:
        assert df.assign(c=df["u"]).qini(FORMULA, design=WholeClusters(0.5), estimator="auto").valid
    else:
        assert averaged.qini(FORMULA, unit="u", propensity=0.5).valid
