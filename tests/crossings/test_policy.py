"""The deployed policy is the one that was judged, whichever rows come with it."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError, QiniWarning
from tests.plain import FORMULA, frame, small_data, words

pytestmark = small_data
ARMS = {"formula": "y ~ treat(arm) + cluster(c)", "control": "none"}
CALLS = {
    "plain": {"formula": FORMULA},
    "two values": {"formula": "y ~ treat(w) + score(s > 0.5) + cluster(c)"},
    "float32 ties": {"formula": "y ~ treat(w) + score(rough) + cluster(c)"},
    "text labels": {"formula": "y ~ treat(w) + score(rough) + cluster(name, day)"},
    "own function": {"formula": "y ~ treat(w) + score(doubled(rough)) + cluster(c)"},
    "per cost": {"formula": "y ~ treat(w) + score(rough) + cluster(c) + expected_cost(price)"},
    "arms": ARMS | {"score": {"a": "rough", "b": "s"}, "expected_cost": {"a": 1, "b": "price"}},
    "a free arm": ARMS | {"score": {"a": "rough", "b": "s"}, "expected_cost": {"a": 0, "b": 2}},
}


def doubled(values):
    return 2 * values


@pytest.fixture(scope="module")
def df():
    rng, df = frame(6_000)
    return df.assign(
        rough=(0.1 + 0.2 * np.floor(4 * df["s"])).astype("float32"),
        price=rng.choice([1.1, 1.7], len(df)).astype("float32"),
        arm=rng.choice(["none", "a", "b"], len(df)),
        name="v" + (df["c"] // 2).astype(str),
        day=pd.to_datetime(df["c"] % 2, unit="D"),
    )


@pytest.mark.parametrize("fraction", [0.1, 0.49])
@pytest.mark.parametrize("call", CALLS)
def test_a_row_gets_one_arm_alone_in_any_batch_and_from_a_file(df, call, fraction, tmp_path):
    curve = df.qini(**CALLS[call])
    arms, decision = curve.policy(df, fraction=fraction), curve.at(fraction=fraction)
    expected = decision.arms or {1: fraction * len(df)}
    for arm, count in expected.items():
        assert (arms == arm).sum() == pytest.approx(count, abs=0.015 * len(df))
    rng = np.random.default_rng(0)
    for rows in (*rng.integers(0, len(df), (15, 1)), rng.permutation(len(df))[:2_000]):
        batch = df.iloc[rows].reset_index(drop=True)
        assert curve.policy(batch, fraction=fraction).tolist() == arms.iloc[rows].tolist()
    df.to_csv(tmp_path / "rows.csv")
    df.to_parquet(tmp_path / "rows.parquet")
    for read in (pd.read_csv(tmp_path / "rows.csv"), pd.read_parquet(tmp_path / "rows.parquet")):
        assert curve.policy(read, fraction=fraction).tolist() == arms.tolist()


def test_with_no_cluster_a_tied_row_keeps_its_arm_by_its_label_and_is_told_so(df):
    curve = df.qini("y ~ treat(w) + score(rough)")
    with pytest.warns(QiniWarning, match="index label"):
        arms = curve.policy(df, fraction=0.1)
    assert curve.policy(df[::-7], fraction=0.1).equals(arms[::-7])
    assert arms.mean() == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("score", ["s.rank()", "scale(s)", "s - mean(s)", "s / s.max()", "cut(s)"])
def test_a_score_that_looks_at_other_rows_serves_only_the_fitted_ones(df, score):
    def cut(values):
        return pd.qcut(values, 10, labels=False, duplicates="drop")

    curve = df.qini(f"y ~ treat(w) + score({score}) + cluster(c)")
    assert curve.policy(df[::-1], fraction=0.3).mean() == pytest.approx(0.3)
    for rows in (df[df["s"] > 0.8], df[:2]):
        with pytest.raises(QiniError, match="depends on the other rows"):
            curve.policy(rows, fraction=0.3)


def test_a_free_arm_is_given_at_a_budget_of_nothing(df):
    df = df.assign(y=1.0 * (df["arm"] == "a"), lift=df["s"] - 0.25)
    costs = {"none": 0, "a": 0, "b": 2}
    curve = df.qini(**ARMS, score={"a": "lift", "b": "s"}, expected_cost=costs, estimator="naive")
    free = curve.at(budget=0, per="unit")
    assert (curve.policy(df, budget=0) == np.where(df["lift"] > 0, "a", "none")).all()
    assert free.budget == 0 and free.lower < 0.75 < free.upper
    assert curve.at(budget=0.5, per="unit").arms["b"] == pytest.approx(1_500)

    df["price"] = df["price"].mask(df["s"] > 0.9, 0)
    single = df.qini(FORMULA, expected_cost="price")
    assert single.policy(df, budget=0).astype(bool).equals(df["s"].gt(0.9).rename("w"))


def test_a_share_of_the_spend_is_never_called_a_share_of_the_units(df, tmp_path):
    both = df.qini.compare("y ~ treat(w) + cluster(c)", score=["s", "rough"], expected_cost="price")
    both.report(tmp_path / "page.html", fraction=0.25)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    for shown in (both["s"].at(fraction=0.25), both["s"].bootstrap(2).at(0.25), both, page):
        assert "spending 25% of the cost" in words(shown).lower() and "top 25%" not in words(shown)


def test_a_report_on_a_treatment_that_harms_everyone_says_so(df, tmp_path):
    df.assign(y=df["y"] - 2 * df["w"]).qini(FORMULA).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<h1>Do not launch: no policy" in page and "treating all units does harm</h1>" in page
    assert "this policy treats" not in words(page)


def test_no_budget_is_named_where_no_cost_was_given_and_a_report_finds_home(
    df, tmp_path, monkeypatch
):
    curve = df.qini(FORMULA)
    assert "budget" not in repr(curve.at(fraction=1, per="unit"))
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    curve.report("~/a.html")
    assert (tmp_path / "a.html").exists()


@pytest.mark.parametrize("ties", ["group", "random"])
def test_a_listing_gets_one_arm_in_all_its_impressions(ties):
    rng, row = np.random.default_rng(0), np.arange(9_000)
    listing = rng.integers(0, 600, len(row))
    df = pd.DataFrame({"c": row // 3, "u": listing, "y": rng.normal(size=len(row))})
    df = df.assign(s=rng.integers(0, 2, 600)[listing], w=rng.integers(0, 2, 600)[listing])
    curve = df.qini("y ~ treat(w) + score(s) + cluster(c) + unit(u)", propensity=0.5, ties=ties)
    arms = curve.policy(df, fraction=0.25)
    assert arms.groupby(listing).nunique().max() == 1
    assert arms.mean() == pytest.approx(0.25, abs=0.05)
    catalogue = df.drop_duplicates("u")[["u", "s"]]
    assert curve.policy(catalogue, fraction=0.25).equals(arms[catalogue.index])
    with pytest.warns(QiniWarning, match="without 'u'"):
        curve.policy(df.drop(columns="u"), fraction=0.25)
    with pytest.warns(QiniWarning, match="more than one arm"):
        curve.policy(df.assign(s=2 * rng.random(len(df))), fraction=0.25)
