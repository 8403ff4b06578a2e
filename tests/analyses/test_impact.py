"""`impact`, against plain formulas, `value` and known truths, and with every other option."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qinikit
from qinikit import QiniError, QiniWarning
from qinikit.designs import Coins, Counts, Holdout, Saturation, Thresholds, WholeClusters
from tests.analyses.output.reading import NUMBER, assert_clean, assert_figures, flat, report_text
from tests.launches import METRICS, ROLES, Launch
from tests.plain import frame, se_of, small_data, terms_under
from tests.random_worlds import FIVE

SHARES, PLAIN = Saturation(FIVE), "treat(w) + cluster(c)"
CHANGE, RELATIVE = ["change", "lower", "upper"], ["relative", "relative_lower", "relative_upper"]


def shop(n=9_000, design=None, seed=0):
    """Orders rise by 0.5 where a unit is treated, and a tenth or a fifth of them come back."""
    rng, df = frame(n, seed=seed)
    if design is not None:
        df["w"] = (
            1
            * design.assign(df, "c", **({"score": "s"} if design._is_policy_trial else {}))[
                "treated"
            ]
        )
    df["orders"] = rng.poisson(1 + 0.5 * df["w"])
    df["returned"] = rng.binomial(df["orders"], 0.1 + 0.1 * df["w"])
    df = df.assign(new=df["s"] > 0.5, old=rng.random(n) < 0.2, spend=df["w"] * rng.random(n))
    return df.assign(land=np.array(["Peru", "Chile"])[df["c"] % 2], x=rng.random(n), p=0.5)


def test_every_figure_of_a_launch_holds_its_truth():
    world = Launch(162, n=40_000)
    new, old = world.top("s", 0.6), world.top("rival", 0.1)
    df = world.frame(FIVE).assign(new=new, old=old, half=lambda rows: rows["c"] % 2)
    formula = f"{METRICS} ~ {ROLES} + policy(new) + versus(old) + by(half)"
    table = df.qini.impact(formula, design=SHARES, per=1000, level=0.99).to_frame()
    assert table["segment"].tolist() == ["all"] * 3 + [0] * 3 + [1] * 3
    for place, clusters in enumerate([slice(None), slice(0, None, 2), slice(1, None, 2)]):
        before, after = (
            np.array([1000 * v["orders"], v["returned"] / v["orders"], 1000 * v["spend"]])
            for v in (world.values(policy, clusters) for policy in (old, new))
        )
        rows, change = table[3 * place : 3 * place + 3], after - before
        assert ((rows["lower"] < change) & (change < rows["upper"]) & (rows["lower"] > 0)).all()
        assert rows["versus"].to_numpy() == pytest.approx(before, rel=0.1)
        assert (rows["policy"] - rows["versus"]).to_numpy() == pytest.approx(rows["change"])
        share = change / before
        assert ((rows["relative_lower"] < share) & (share < rows["relative_upper"])).all()
        assert (
            rows["per_cost_lower"].iloc[0] < change[0] / change[2] < rows["per_cost_upper"].iloc[0]
        )


def test_a_change_and_a_ratios_change_are_those_of_the_plain_formula():
    df = shop(3_000)
    formula = f"{METRICS} ~ {PLAIN} + policy(new) + versus(old)"
    table = df.qini.impact(formula, propensity=0.5, estimator="additive").to_frame()
    (top_old, top_new), (old, new) = (
        [terms_under(df, "additive", df[policy], y) for policy in ("old", "new")]
        for y in ("returned", "orders")
    )
    rates = top_old.mean() / old.mean(), top_new.mean() / new.mean()
    influence = (top_new - rates[1] * new) / new.mean() - (top_old - rates[0] * old) / old.mean()
    assert table["versus"].tolist() == pytest.approx([old.mean(), rates[0]])
    assert table["policy"].tolist() == pytest.approx([new.mean(), rates[1]])
    margins = 1.959964 * se_of(np.array([new - old, influence]))
    assert (table["upper"] - table["change"]).to_numpy() == pytest.approx(margins)


def test_an_ab_test_of_whole_users_is_welchs_test_of_their_totals_though_sessions_are_added():
    rng = np.random.default_rng(1)
    w = rng.random(5_000) < 0.5
    c = np.repeat(np.arange(5_000), 1 + rng.poisson(rng.gamma(0.5, 8, 5_000) * (1 + 0.1 * w)))
    df = pd.DataFrame({"c": c, "w": w[c], "y": 1 * (rng.random(len(c)) < 0.6)})
    found = df.qini.impact(f"y ~ {PLAIN}", design=WholeClusters(0.5))
    totals = df.groupby("c")["y"].sum()
    ends = stats.ttest_ind(totals[w], totals[~w], equal_var=False).confidence_interval()
    assert found.to_frame().loc[0, ["lower", "upper"]].tolist() == pytest.approx(ends, abs=0.002)
    assert "assumes" not in repr(found)
    by_size = df.qini.impact(f"y ~ {PLAIN}", design=WholeClusters(0.5), model="mean")
    assert "assumes that the treatment adds no rows" in flat(by_size)


OPTIONS = {
    "coins": (Coins(0.5), {}),
    "holdout": (Holdout(0.2), {}),
    "shares": (SHARES, {}),
    "covariates": (SHARES, {"covariates": "x"}),
    "weights": (SHARES, {"weights": "k"}),
    "strata": (SHARES, {"strata": "land"}),
    "eligible": (Coins(0.5), {"eligible": "may"}),
    "unit": (Coins(0.5), {"unit": "listing"}),
    "totals": (SHARES, {"outcome_per": "cluster"}),
    "counts": (Counts([0, 1, 2, 3]), {}),
}


@small_data
@pytest.mark.parametrize(("design", "how"), OPTIONS.values(), ids=OPTIONS)
def test_with_any_option_it_agrees_with_value_and_a_segment_with_its_own_rows(design, how):
    df = shop(design=design).assign(k=lambda d: 1 + d["c"] % 3, listing=lambda d: d.index)
    df["may"] = (df["x"] > 0.4) | ("eligible" not in how)
    df[["w", "spend"]] = df[["w", "spend"]].mul(df["may"], axis=0)
    if "outcome_per" in how:
        df[["orders", "returned"]] = df.groupby("c")[["orders", "returned"]].transform("sum")
    how = how | {"design": design, "estimator": "regression", "per": "total", "policy": "new"}
    table = df.qini.impact(f"cbind(orders, returned) ~ {ROLES} + by(land)", **how).to_frame()
    table = table.set_index(["segment", "metric"])
    for segment, rows in (("all", df), ("Peru", df[df["land"] == "Peru"])):
        value = rows.qini.value(f"returned ~ {ROLES}", **how)
        figures = value.value.estimate, value.gain.estimate, value.gain.lower, value.gain.upper
        assert table.loc[(segment, "returned"), ["policy", *CHANGE]].tolist() == pytest.approx(
            figures
        )
        if "eligible" not in how and "covariates" not in how:
            assert table.loc[(segment, "spend"), "change"] == pytest.approx(value.cost.estimate)


def test_keywords_a_formula_polars_and_a_pickle_give_one_table():
    import polars

    df = shop().rename(columns={"returned": "sent back"})
    formula = f"cbind(orders, -`sent back`, rate = ratio(`sent back`, orders)) ~ {ROLES}"
    first = df.qini.impact(formula + " + policy(new) + versus(old) + by(land)", propensity=0.5)
    roles = {"treatment": "w", "cluster": "c", "cost": "spend", "by": "land", "propensity": 0.5}
    roles |= {"policy": "new", "versus": "old", "ratios": {"rate": ("sent back", "orders")}}
    others = [
        qinikit.impact(df, outcome=["orders", "-sent back"], **roles),
        qinikit.impact(df, outcome=["orders", -df["sent back"]], **roles),
        polars.from_pandas(df).qini.impact(outcome=["orders", "-sent back"], **roles),
        pickle.loads(pickle.dumps(first)),
    ]
    assert first.to_frame()["metric"][:4].tolist() == ["orders", "sent back", "rate", "spend"]
    for other in others:
        pd.testing.assert_frame_equal(other.to_frame(), first.to_frame())
        assert repr(other) == repr(first)


def test_under_thresholds_both_policies_must_have_been_tested():
    trial = Thresholds([0, 0.25, 0.5])
    df = shop(30_000, trial)
    curve = df.qini(f"orders ~ {PLAIN} + score(s)", design=trial, estimator="auto")
    df = df.assign(new=curve.policy(df, 0.5), old=curve.policy(df, 0.25))
    formula = f"orders ~ {PLAIN} + versus(old) + by(land)"
    table = df.qini.impact(formula, policy="new", score="s", design=trial).to_frame()
    assert table["change"][0] == pytest.approx(curve.at(0.5).estimate - curve.at(0.25).estimate)
    assert ((table["lower"] < 0.375) & (table["upper"] > 0.375) & (table["lower"] > 0.15)).all()
    with pytest.raises(QiniError, match="cannot show what treating all units does.*curve.policy"):
        df.qini.impact(formula, score="s", design=trial)
    with pytest.raises(QiniError, match="needs the one score"):
        df.qini.impact(formula, policy="new", design=trial)


def test_the_advice_for_a_control_that_spends_and_for_a_rate_leads_to_the_truth():
    df = shop(30_000).assign(s=lambda d: d["x"], spend=lambda d: 0.2 + d["w"])
    with pytest.raises(QiniError, match="df.qini.impact"):
        df.qini(f"orders ~ {ROLES} + score(s)")
    with pytest.raises(QiniError, match=r"df.qini.impact.*(ratio\(returned, orders\))") as error:
        df.qini(f"returned / orders ~ {PLAIN} + score(s)")
    advised = re.search(r"ratio\(.*?\)", str(error.value))[0]
    rate, cost = (row for _, row in df.qini.impact(f"{advised} ~ {ROLES}").to_frame().iterrows())
    assert rate["lower"] < 0.1 < rate["upper"] < 0.13 and cost["lower"] < 3 < cost["upper"] < 3.2


def test_a_known_cost_is_exact_and_a_signed_outcome_has_no_percentage():
    df = shop()
    found = df.qini.impact(f"y ~ {PLAIN} + policy(new) + versus(old)", expected_cost=2, per="total")
    y, cost = (row for _, row in found.to_frame().iterrows())
    assert cost[CHANGE].tolist() == pytest.approx([2 * (df["new"].sum() - df["old"].sum())] * 3)
    assert y["per_cost_lower"] == pytest.approx(y["lower"] / cost["change"])
    assert y[RELATIVE].isna().all() and "That is" not in repr(found)


def test_a_brand_is_refused_as_a_segment_and_the_advised_metric_is_right():
    df = shop(30_000).assign(brand=lambda d: np.where(d["x"] < 0.25, "own", "other"))
    with pytest.raises(QiniError, match="varies within clusters") as error:
        df.qini.impact(f"orders ~ {PLAIN} + by(brand)")
    metric = str(error.value).rpartition(": ")[2].removesuffix(".")
    truth = 3 * 0.5 * (df["brand"] == df["brand"][0]).mean()
    row = df.qini.impact(f"{metric} ~ {PLAIN}", propensity=0.5).to_frame().iloc[0]
    assert row["lower"] < truth < row["upper"] < 2 * truth


@small_data
def test_a_thin_segment_gets_a_note_and_no_narrow_interval():
    df = shop().assign(land=lambda d: np.select([d["c"] < 3, d["c"] < 40], ["few", "some"], "rest"))
    df["rare"] = df["returned"] * (df["land"] == "rest")
    found = df.qini.impact(f"cbind(orders, rare, ratio(orders, rare)) ~ {PLAIN} + by(land)")
    table = found.to_frame().set_index(["segment", "metric"])
    assert table.loc["few", "change"].isna().all() and table.loc["rest", "change"].notna().all()
    assert np.isnan(table.loc[("some", "rare"), "change"])
    assert table.loc[("some", "ratio(orders, rare)"), "upper"] == np.inf
    assert "“few” (3 clusters) has no figures" in flat(found) and "“some” (37" in flat(found)
    assert "cannot tell" in flat(found) and "contradict" not in flat(found)


@pytest.mark.parametrize(
    ("formula", "how", "said"),
    [
        (f"ratio(returned) ~ {PLAIN}", {}, "a numerator and a denominator"),
        (f"orders ~ {PLAIN}", {"ratios": {"rate": "returned"}}, "a numerator and a denominator"),
        (f"2 * ratio(returned, orders) ~ {PLAIN}", {}, "stands alone"),
        (f"cbind(orders, -orders) ~ {PLAIN}", {}, "named twice"),
        (f"orders ~ {PLAIN} + by(c)", {}, "limit is 50"),
        (f"orders ~ {PLAIN} + by(land) + by(old)", {}, "more than one by"),
        (f"orders ~ {PLAIN} + score(s)", {}, "curve.policy"),
        (f"orders ~ {PLAIN} + policy(s)", {}, "must be 1 for units to treat"),
        (f"cbind(orders, returned) ~ {PLAIN} + returned", {}, "cannot be a covariate"),
        (f"cbind(orders, gaps) ~ {PLAIN}", {}, "missing values"),
        (f"orders ~ {PLAIN}", {"per": "percent"}, "relative"),
        (f"orders ~ {PLAIN}", {"verus": "old"}, "versus"),
        (None, {"treatment": "w"}, "outcome is not named"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, how, said):
    df = shop(600).assign(gaps=lambda rows: rows["x"].where(rows["x"] > 0.1))
    with pytest.raises(QiniError, match=said):
        df.qini.impact(formula, **how)


def test_a_policy_that_the_design_cannot_show_and_a_wrong_design_give_no_figure():
    df = shop(design=WholeClusters(0.5))
    with pytest.raises(QiniError, match="cannot show what the policy 'new' does. Whole clusters"):
        df.qini.impact(f"orders ~ {PLAIN} + policy(new)", design=WholeClusters(0.5))
    with pytest.warns(QiniWarning, match="does not look like"):
        wrong = df.qini.impact(f"{METRICS} ~ {ROLES} + by(land)", propensity=0.5)
    assert repr(wrong).startswith("No valid result") and (wrong.to_frame()["upper"] == np.inf).all()
    assert report_text(wrong).startswith("These data cannot support a decision")


def test_the_sentences_the_chart_and_the_memo_have_the_frames_figures():
    formula = f"cbind(orders, -ratio(returned, orders), x) ~ {ROLES} + policy(new) + versus(old)"
    found = shop(60_000).qini.impact(formula + " + by(land)", propensity=0.5, per=1000, level=0.999)
    (orders, rate, _, cost), said = (r for _, r in found.to_frame()[:4].iterrows()), flat(found)
    n = f"({NUMBER})"
    patterns = {
        rf"^Switching .* `new` increases `orders` by {n} per 1,000 .*?val {n} to {n}": orders[
            CHANGE
        ],
        rf"That is {n}% more than under `old` \({n}% to {n}%": 100 * orders[RELATIVE],
        rf"But it increases `ratio\(returned, orders\)` by {n} \({n} to {n}": rate[CHANGE],
        rf"It costs {n} \({n} to {n}\) more per 1,000": cost[CHANGE],
        rf"is added, `orders` increases by {n} \({n} to {n}": orders["per_cost":],
    }
    for pattern, figures in patterns.items():
        assert_figures(re.search(pattern, said).groups(), *figures)
    assert (
        "No clear change is shown in `x` (it could be" in said
        and "not tested against each other" in said
    )
    assert_clean(found.summary())
    drawn = max(found.plot().to_dict()["datasets"].values(), key=len)
    assert [dot["change"] for dot in drawn[::3]] == found.to_frame()["relative"][:3].tolist()
    memo = report_text(found, clusters="visits")
    assert memo.startswith("Weigh a gain against a harm") and "per 1,000 visits" in memo


def test_a_segment_that_loses_is_named_though_the_whole_gains():
    df = shop(30_000).assign(land=lambda rows: np.where(rows["c"] % 5, "Peru", "Chile"))
    df["orders"] += (df["land"] == "Chile") * (1 - df["w"])
    found = df.qini.impact(f"orders ~ {PLAIN} + by(land)", propensity=0.5)
    shown = re.search(rf"In “Chile”, it decreases `orders` by ({NUMBER})", flat(found))
    assert_figures(shown.groups(), -found.to_frame()["change"][1])
    assert "In “Peru”" not in flat(found) and "harm in a segment" in report_text(found)[:120]


def users(more_sessions):
    rng = np.random.default_rng(2)
    w, pre = rng.random(10_000) < 0.5, rng.random(10_000)
    c = np.repeat(np.arange(10_000), 1 + rng.poisson(2 + more_sessions * w))
    return pd.DataFrame({"c": c, "w": w[c], "pre": pre[c], "one": 1, "y": rng.poisson(3, len(c))})


@small_data
@pytest.mark.parametrize("more_sessions", [0.05, 0.4])
@pytest.mark.parametrize("covariate", ["", " + pre"])
def test_a_column_of_ones_counts_the_sessions_that_the_treatment_adds(more_sessions, covariate):
    df = users(more_sessions)
    found = df.qini.impact(f"cbind(y, one) ~ {PLAIN}{covariate}", design=WholeClusters(0.5))
    means = df.groupby(["w", "c"])[["y", "one"]].sum().groupby("w").mean()
    assert found.to_frame()[["versus", "policy"]].to_numpy() == pytest.approx(means.T, rel=0.003)
    assert "assumes" not in repr(found)
    assert ("lost rows" in flat(found)) == ("Warning" in repr(found))


def test_where_sizes_make_totals_noisy_it_says_what_narrows_the_interval():
    df, how = users(0), {"design": WholeClusters(0.5)}
    plain = df.qini.impact(f"y ~ {PLAIN}", **how)
    assert 'cannot add rows, pass model="mean"' in flat(plain)
    by_size = df.qini.impact(f"y ~ {PLAIN}", model="mean", **how)
    df["rows"] = df.groupby("c")["one"].transform("sum")
    assert "number of rows as a covariate" in flat(df.qini.impact(f"y ~ {PLAIN} + pre", **how))
    for narrow in by_size, df.qini.impact(f"y ~ {PLAIN} + pre + rows", **how):
        row = narrow.to_frame().iloc[0]
        assert (
            row["lower"] < 0 < row["upper"] < row["lower"] + 0.7 * np.ptp(plain.to_frame()[CHANGE])
        )


@small_data
def test_the_input_checks_see_every_metric_and_the_segments():
    df = shop().assign(back=lambda rows: rows["returned"].where(rows["returned"] > 0))
    with pytest.raises(QiniError, match=r"fillna\(0\)"):
        df.qini.impact(f"cbind(orders, back) ~ {PLAIN}")
    gaps = df.assign(x=df["x"].where(df["c"] > 99))
    dropped = gaps.qini.impact(f"cbind(orders, x) ~ {PLAIN}", missing="drop_rows")
    assert "300 rows lacked some value, and are left out of every metric" in flat(dropped)
    spelt = df.assign(land=df["land"].mask(df["c"] % 4 == 0, "peru "))
    assert "different segments" in flat(spelt.qini.impact(f"orders ~ {PLAIN} + by(land)"))


@small_data
def test_treating_all_has_its_known_cost_and_treating_none_costs_nothing():
    df = shop(900)
    known = df.qini.impact(f"orders ~ {PLAIN}", expected_cost=2).to_frame().iloc[-1]
    paid = df.qini.impact(f"orders ~ {ROLES}").to_frame().iloc[-1]
    assert (known["versus"], known["policy"], paid["versus"]) == (0, 6, 0)
    assert paid["policy"] == pytest.approx(paid["change"])


def test_a_guardrail_that_fails_in_one_segment_is_named_and_an_unclear_one_has_its_range():
    df = shop(30_000).assign(land=lambda rows: np.where(rows["c"] % 2, "Peru", "Chile"))
    df["late"] = df["x"] + 1 + 0.2 * df["w"] * np.where(df["land"] == "Chile", 1, -1)
    found = df.qini.impact(f"cbind(orders, -late) ~ {PLAIN} + by(land)", propensity=0.5)
    late = found.to_frame().iloc[1]
    shown = re.search(rf"`late` \(it could be ({NUMBER})% less to ({NUMBER})% more", flat(found))
    assert_figures(shown.groups(), -100 * late["relative_lower"], 100 * late["relative_upper"])
    assert "In “Chile”, it increases `late`" in flat(found) and "In “Peru”" not in flat(found)
    assert not report_text(found).startswith("Go ahead")
