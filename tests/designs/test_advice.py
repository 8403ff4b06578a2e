"""Each piece of advice is followed, and gives the right number."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError, plan
from qinikit.designs import Counts, Saturation, Thresholds, WholeClusters
from tests.inputs.advice import assert_gains, quoted, run
from tests.inputs.advice import said as message_of
from tests.plain import FORMULA, small_data, words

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


def drawn(design, sizes, n=3_000):
    """Treating a unit adds 1 to its outcome."""
    rng = np.random.default_rng(0)
    c = np.repeat(np.arange(n), rng.choice(sizes, n))
    df = pd.DataFrame({"c": c, "s": rng.random(len(c))})
    df["w"] = design.assign(df, "c", seed=1)["treated"] * 1
    return rng, df.assign(y=df["w"] + rng.normal(size=len(df)))


def advised_design(message):
    return run(quoted(r"qinikit\.designs\.\w+\([^.)][^)]*\)", message))


@pytest.mark.parametrize("size", [3, 8])
def test_counts_with_unequal_chances_are_recognised_in_clusters_of_one_size(size):
    _, df = drawn(Counts({0: 0.5, 1: 0.25, 2: 0.25}), [size])
    message = message_of(df)
    design = advised_design(message)
    assert isinstance(design, Counts) and "slots=2" in message
    assert_gains(2, df, fraction=2 / size, per="cluster", design=design, slots=2)


@pytest.mark.parametrize("how", [{}, {"design": WholeClusters(0.5)}], ids=str)
def test_users_who_saw_both_variants_keep_the_arm_that_they_were_given(how):
    rng, df = drawn(WholeClusters(0.5), [1, 2, 5])
    df["w"] ^= df["c"].duplicated() & (rng.random(len(df)) < 0.01)
    message = message_of(df, **how)
    assert "both treated and untreated units" in message and 'transform("first")' in message
    assert advised_design(message) == WholeClusters(0.5)
    df["w"] = df.groupby("c")["w"].transform("first")
    assert_gains(1, df, design=WholeClusters(0.5))


def test_a_pilot_of_whole_stores_leads_to_a_plan_that_detects_what_it_says():
    rng, stores = drawn(WholeClusters(0.5), [5], n=400)
    refusal = stores.qini(FORMULA, design=WholeClusters(0.5), estimator="auto").at(fraction=0.2)
    assert "qinikit.plan as a pilot" in words(refusal)
    df = stores.assign(y=stores["y"] - stores["w"])
    planned = plan(df, FORMULA, fraction=0.2)
    assert planned.design == Thresholds([0, 0.2])
    gain = float(quoted(r"(?<=detect a gain of )[\d.]+", planned.recommendation))
    detected = []
    for seed in range(100):  # the top fifth of five units is one a store
        w = planned.design.assign(df, "c", seed, score="s")["treated"] * 1
        trial = df.assign(w=w, y=gain * w + rng.normal(size=len(df)))
        curve = trial.qini(FORMULA, design=planned.design, estimator="auto")
        detected.append(curve.at(fraction=0.2).lower > 0)
    assert np.mean(detected) == pytest.approx(0.8, abs=0.12)


def test_a_count_that_the_design_cannot_give_leads_to_the_one_that_can():
    _, df = drawn(Counts([0, 1, 2, 3]), [4, 6])
    design = advised_design(message_of(df, design=Counts([0, 1, 2]), slots=2))
    assert "slots=3" in words(df.qini(FORMULA, design=design, estimator="auto").at(fraction=1))
    end = df.qini(FORMULA, design=design, slots=3).at(slots=3)
    assert end.estimate == pytest.approx(3, abs=3 * end.se)


def test_wrong_chances_of_the_shares_are_read_from_the_column_as_advised():
    design = Saturation({0: 0.6, 0.5: 0.2, 1: 0.2})
    _, df = drawn(design, [4])
    df["share"] = design.assign(df, "c", seed=1)["saturation"]
    for wrong in (Saturation([0, 0.5, 1]), Saturation([0, 1])):
        assert "eave design= out" in message_of(df, design=wrong, saturation="share")
    assert_gains(1, df, saturation="share")


def test_two_fixed_counts_are_too_few_for_ipw_and_enough_for_the_advised_estimator():
    design = Saturation([0.25, 0.75], fixed=True)
    _, df = drawn(design, [8])
    assert '"additive"' in message_of(df, design=design, estimator="ipw")
    assert_gains(1, df, design=design, estimator="additive")


def test_a_propensity_that_varies_in_a_cluster_is_sent_to_estimators_that_take_it():
    rng, df = drawn(WholeClusters(0.5), [3])
    df["p"] = 0.3 + 0.4 * df["s"]
    df["w"] = 1 * (rng.random(len(df)) < df["p"])
    df["y"] = df["w"] + rng.normal(size=len(df))
    assert 'Use estimator="auto"' in message_of(df, propensity="p", estimator="fractional")
    assert_gains(1, df, propensity="p", estimator="auto")
