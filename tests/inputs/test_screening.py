"""Values that are not what they seem are named, and the advice gives the true gain."""

import numpy as np
import pandas as pd
import pytest

from qinikit import plan
from qinikit.designs import Coins
from tests.inputs.advice import assert_gains, heard, quoted, run, said
from tests.plain import FORMULA, frame

ROWS = "y ~ treat(w) + score(s)"


def market(n=12_000, size=4):
    """Treating a unit adds 2 to it, and takes 1 from its rivals: treating all gains 1 a unit."""
    rng, df = frame(n, size)
    rivals = df.groupby("c")["w"].transform("sum") - df["w"]
    return rng, df.assign(y=df["y"] + 2 * df["w"] - rivals / (size - 1))


@pytest.mark.parametrize("spell", ["{}.0", "{:06}", " {}.00", "{:,}"])
def test_an_id_spelt_two_ways_is_named_and_tidying_it_restores_the_rivals(spell):
    _, df = market()
    ids = df["c"] + 1_000
    df["c"] = ids.astype(str).where(df.index % 2 == 0, ids.map(spell.format))
    message = said(df)
    assert "'1000'" in message and repr(spell.format(1_000)) in message
    assert_gains(1, df.assign(c=run("c" + quoted(r"\.astype.*True\)", message), c=df["c"])))


def test_units_spelt_two_ways_are_named_too():
    rng, df = frame(6_000)
    unit = rng.integers(0, 900, len(df))
    df = df.assign(w=rng.integers(0, 2, 900)[unit], s=rng.random(900)[unit])
    df["u"] = np.where(df.index % 2, unit.astype(str), unit.astype(float).astype(str))
    assert "different units" in said(df, unit="u", propensity=0.5)


@pytest.mark.parametrize("label", ["(not set)", "NULL", "unknown", 0, -1, 99999, "web-bot"])
def test_a_placeholder_id_is_named_with_its_size(label):
    _, df = market()
    ids = df["c"] + 1
    df["c"] = (ids.astype(str) if isinstance(label, str) else ids).where(ids % 10 > 0, label)
    message = said(df)
    assert f"{label!r} of 'c' makes one cluster of 1,200 rows" in message
    assert "more clusters" not in message
    assert_gains(1, df[df["c"] != label])


def test_a_placeholder_for_the_unit_is_named_before_the_refusal_that_it_causes():
    rng, df = frame(12_000)
    unit = rng.integers(0, 3_000, len(df))
    df = df.assign(w=rng.integers(0, 2, 3_000)[unit], s=rng.random(3_000)[unit])
    df = df.assign(y=df["y"] + df["w"], u=np.where(unit % 20, unit.astype(str), "(not set)"))
    assert said(df, unit="u", propensity=0.5).startswith("The label '(not set)' of 'u'")
    own = df["u"].mask(df["u"] == "(not set)", "row " + df.index.astype(str))
    assert_gains(1, df.assign(u=own), unit="u", propensity=0.5)


def test_the_largest_of_many_large_sellers_is_no_placeholder():
    _, df = frame(12_000, 1)
    df["c"] = np.repeat(np.arange(1, 5_823), [6_000, 120, 60] + [1] * 5_818 + [2])
    assert "unknown id" not in said(df)


def test_a_pilot_is_screened_too():
    _, df = market(400)
    df["c"] = df["c"].astype(str).where(df["c"] % 10 > 0, "(not set)")
    assert "'(not set)'" in heard(lambda: plan(df, "y ~ cluster(c)", designs=[Coins()]))[1]


ANSWERS = {
    "yes or no": lambda rng, w: 1 * (rng.random(len(w)) < 0.3 + 0.25 * w),
    "one to five": lambda rng, w: rng.integers(1, 5, len(w)) + (rng.random(len(w)) < 0.25 * w),
    "an amount": lambda rng, w: rng.gamma(1, 1, len(w)) + 0.25 * w,
}


@pytest.mark.parametrize(
    ("answer", "codes"),
    [
        *(("yes or no", codes) for codes in ([-9], [9], [99], [999], [255], [-99, -88], [-9, 99])),
        *(("one to five", codes) for codes in ([-1], [8, 9], [98, 99])),
        *(("an amount", codes) for codes in ([-1], [-999], [9999], [999.9], [2**31 - 1])),
    ],
)
def test_a_code_for_a_missing_answer_is_named_and_dropping_it_gives_the_effect(answer, codes):
    rng, df = frame(8_000, 1)
    refused = rng.random(len(df)) < 0.03
    df["y"] = np.where(refused, rng.choice(codes, len(df)), ANSWERS[answer](rng, df["w"]))
    fix = quoted(r"\.replace\(.*?nan\)", said(df, ROWS))
    assert str(codes) in fix
    assert_gains(0.25, df.assign(y=run(f"y{fix}", y=df["y"])), ROWS, missing="drop_rows")


def test_a_long_code_is_found_close_to_the_largest_incomes():
    rng, df = frame(8_000, 1)
    income = rng.lognormal(10, 0.8, len(df)).round().clip(0, 600_000)
    assert "holds 999999," in said(df.assign(y=np.where(df.index % 40, income, 999_999)), ROWS)


@pytest.mark.parametrize("outcome", ["-y", "I(y * (1 + s))"])
def test_a_code_is_found_inside_an_expression(outcome):
    rng, df = frame(4_000, 1)
    df["y"] = rng.choice([0, 1, 9], len(df), p=[0.6, 0.37, 0.03])
    assert "Column 'y' holds 9," in said(df, f"{outcome} ~ treat(w) + score(s)")


HONEST = {
    "counts": lambda rng, w: rng.poisson(2, len(w)).clip(0, 9),
    "long-tailed counts": lambda rng, w: rng.negative_binomial(0.2, 0.1, len(w)).clip(0, 99),
    "zero to nine": lambda rng, w: rng.integers(0, 10, len(w)),
    "a net score": lambda rng, w: rng.integers(-1, 2, len(w)),
    "prices": lambda rng, w: rng.choice([0, 0, 0, 9, 19, 99], len(w)),
    "prices less a cost": lambda rng, w: rng.choice([0, 0, 0, 5, 10, 20, 99], len(w)) - w,
    "one price": lambda rng, w: rng.choice([0, 0, 99], len(w)),
    "capped": lambda rng, w: rng.lognormal(5, 1, len(w)).clip(0, 999),
    "profit": lambda rng, w: rng.choice([0, 1], len(w)) * rng.uniform(10, 50, len(w)) - 2 * w,
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_amounts_are_not_taken_for_codes(kind):
    rng, df = frame(6_000, 1)
    assert not said(df.assign(y=HONEST[kind](rng, df["w"])), ROWS)


@pytest.mark.parametrize("within", ["cluster", "cluster from 0", "cluster, as text", "all"])
def test_a_rank_is_named_and_the_minus_sign_treats_the_best(within):
    _, df = frame(12_000, 4)
    ranks = df["s"] if within == "all" else df.groupby("c")["s"]
    df["place"] = ranks.rank(ascending=False).astype(int) - (within == "cluster from 0")
    df["y"] += 4 * df["w"] * (df["place"] <= df["place"].quantile(0.25, "lower"))
    if within.endswith("text"):
        df["place"] = df["place"].astype(str)
    roles = "y ~ treat(w) + cluster(c) + "
    message = said(df, roles + "score(place)")
    assert_gains(1, df, roles + quoted(r"score\(-\w+\)", message), fraction=0.25)
    assert not said(df, roles + quoted(r"score\(\+\w+\)", message))


@pytest.mark.parametrize(("size", "top"), [(1, 10), (2, 2), (3, 3), (5, 5), (40, 5), (60, 100)])
def test_ratings_and_percentiles_are_not_taken_for_ranks(size, top):
    rng, df = frame(6_000, size)
    assert "rank" not in said(df.assign(s=rng.integers(1, top + 1, len(df))))


def conversions():
    rng, df = frame(30_000, 1)
    return df.assign(s=(20 * df["s"]).astype(int), y=rng.random(len(df)) < 0.1 + 0.1 * df["w"])


@pytest.mark.parametrize(("name", "kind"), [("count", int), ("visitors", int), ("size", float)])
def test_counts_as_weights_are_named_and_repeating_the_rows_gives_the_narrow_interval(name, kind):
    df = conversions()[["w", "s", "y"]].value_counts().astype(kind).reset_index(name=name)
    repeated = run(quoted(r"df\.loc\[.*\)\]", said(df, ROWS, weights=name)), df=df)
    assert_gains(0.1, repeated, ROWS)


@pytest.mark.parametrize(("name", "levels", "how"), [("n", 20, "mean"), ("users", 10, "sum")])
def test_means_and_sums_of_groups_are_not_to_be_repeated(name, levels, how):
    df = conversions().assign(s=lambda d: d["s"] % levels)
    df = df.groupby(["w", "s"])["y"].agg(**{"y": how, name: "size"}).reset_index()
    assert "do not repeat" in said(df, ROWS, weights=name)


def test_whole_sampling_weights_are_not_taken_for_counts():
    rng, df = frame(3_000, 1)
    df["weight"] = rng.integers(1, 9, len(df))
    for one in (df, df.assign(s=df["s"].round(1)), df.assign(s=df["s"].round(1), y=df["y"] > 0)):
        assert not said(one, ROWS, weights="weight")
        assert "GROUP BY" not in said(
            one.assign(y=df["y"] > 0, size=df["weight"]), ROWS, weights="size"
        )
    pairs = df.assign(s=1, pair=df.index // 2, w=df.index % 2)
    assert "GROUP BY" not in said(pairs, ROWS, weights="weight", strata="pair")


def test_a_constant_cost_is_pointed_to_expected_cost_which_is_exact():
    _, df = market()
    how = run(f"dict({quoted(r'expected_cost=[0-9]+', said(df, cost=8 * df['w']))})")
    cost = df.qini(FORMULA, **how).at(fraction=0.25, per="unit").cost
    assert cost.lower == cost.upper == pytest.approx(2)


def test_a_control_that_spends_is_pointed_to_impact_and_a_price_to_expected_cost():
    _, df = market()
    message = said(df.assign(price=2.0), cost="price")
    assert "df.qini.impact" in message and "expected_cost=" in message
    curve = df.assign(price=2.0).qini(FORMULA, expected_cost="price")
    assert curve.at(fraction=1, per="unit").budget == pytest.approx(2)


@pytest.mark.parametrize(("sign", "fee"), [("", 0), ("-", 0), ("", 0.01)])
def test_a_long_tail_is_capped_among_the_buyers_which_keeps_most_of_the_gain(sign, fee):
    rng, df = frame(60_000, 4)
    sales = rng.lognormal(0, 2, len(df))
    df["y"] = sales * (rng.random(len(df)) < 0.02 + 0.06 * df["w"]) - fee * df["w"]
    df.loc[0, "y"] = 1e5
    message = said(df, sign + FORMULA)
    assert "changes the question" in message
    capped = run(quoted(r"y\.clip\(.*?\)\)", message), y=df["y"])
    kept = sales.clip(0, capped.max()).mean()
    assert kept > 0.7 * sales.mean()
    assert_gains(0.06 * kept - fee, df.assign(y=capped), model="mean")


def test_a_long_tail_of_losses_is_not_to_be_capped_from_above():
    rng, df = frame(20_000, 4)
    df["y"] = -rng.lognormal(0, 2, len(df)) * (rng.random(len(df)) < 0.05)
    df.loc[0, "y"] = -1e5
    message = said(df)
    assert "widened" in message and "clip" not in message


def test_the_columns_of_an_aggregation_are_flattened_as_advised():
    _, df = frame(4_000, 1)
    df["y"] += df["w"]
    table = df.groupby("c").agg({"y": ["sum"], "w": ["max"], "s": ["mean"]}).reset_index()
    tuples = table.set_axis(table.columns.to_flat_index(), axis=1)
    for one, formula in [(table, ROWS), (table, "y_sum ~ treat(w_max)"), (tuples, ROWS)]:
        names = run(quoted(r'\["_".*?columns\]', said(one, formula)), df=one)
        assert_gains(1, one.set_axis(names, axis=1), "y_sum ~ treat(w_max) + score(s_mean)")


def test_statas_extended_missing_values_are_missing(tmp_path):
    _, df = frame(2_000, 1)
    df["y"] = (df["y"] + df["w"]).mask(df.index % 50 == 0)
    df.to_stata(tmp_path / "trial.dta")
    df = pd.read_stata(tmp_path / "trial.dta", convert_missing=True)
    assert "40 in 'y'" in said(df, ROWS)
    assert_gains(2, df, "I(2 * y) ~ treat(w) + score(s)", missing="drop_rows")
