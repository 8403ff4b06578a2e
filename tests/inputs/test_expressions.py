"""An expression means what it means in pandas, and no formula raises anything but our own error."""

import random

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError, QiniWarning
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit._inputs.rows import named_rows
from tests.plain import FORMULA, assert_same, frame, small_data

pytestmark = small_data
NUMBERS = ["int64", "int8", "uint16", "float32", "float64", "Int64", "Float64", "int64[pyarrow]"]
TEXTS = [object, "string", "string[pyarrow]", "category"]
KINDS = {
    "number": (
        NUMBERS,
        [
            "a + b",
            "a // 2",
            "a % 2 == 1",
            "a / (b + 1)",
            "(a > 1) & (b != 2)",
            "a.isin([1, 3])",
            "a.clip(1, 2) * b",
            "a.rank()",
            "np.where(a > b, a, 0)",
            "a.map({1: 5, 2: 7, 3: 9})",
            "a.astype(str) == '2'",
        ],
    ),
    "text": (
        TEXTS,
        [
            "a == '3'",
            "a != '1'",
            "a.isin(['1', '2'])",
            "a.str.len()",
            "a.str.startswith('2')",
            "(a == '1') | (b == '2')",
            "a.astype(int) * 2",
        ],
    ),
    "flag": (
        [bool, "boolean", "bool[pyarrow]"],
        ["a & b", "~a", "a | ~b", "a * 2", "a == b", "a.astype(int) + b.astype(int)"],
    ),
    "time": (
        ["datetime64[ns]", "datetime64[s]"],
        ["a > '2024-01-03'", "a.dt.day_of_week", "(a - b).dt.days", "a.dt.day == 3"],
    ),
}


def evaluated(df, expression):
    roles = assign_roles(
        df, Request.of({"formula": f"y ~ treat(w) + score({expression})"}), "score"
    )
    column = named_rows(df, roles).columns[roles["score"][0]]
    return column.values if column.labels is None else column.labels[column.values]


@pytest.mark.parametrize(
    ("kind", "dtype"), [(kind, dtype) for kind, (dtypes, _) in KINDS.items() for dtype in dtypes]
)
def test_role_expressions_equal_pandas_over_all_common_dtypes(kind, dtype):
    for seed in range(3):
        r, df = frame(40, seed=seed)
        for name in "ab":
            raw = pd.Series(r.integers(1, 4, len(df)))
            as_kind = {
                "text": raw.astype(str),
                "flag": raw > 1,
                "time": pd.Timestamp("2024") + pd.to_timedelta(raw, "D"),
            }
            df[name] = as_kind.get(kind, raw).astype(dtype)
        for expression in KINDS[kind][1]:
            try:
                expected = eval(expression, {"a": df["a"], "b": df["b"], "np": np})
            except (NotImplementedError, TypeError):  # Arrow lacks a few operators
                continue
            found = evaluated(df, expression).astype(float)
            np.testing.assert_allclose(
                found, np.asarray(expected, float), rtol=1e-6, err_msg=expression
            )


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        ("n * n", "n.astype(float) ** 2"),
        ("big * big", "big.astype(float) ** 2"),
        ("t + t", "2 * t.astype(float)"),
        ("n > 100 & s < 0.5", "(n > 100) & (s < 0.5)"),
        ("0.2 < s < 0.5", "s.between(0.2, 0.5)"),
        ("t %in% c('1', '2')", "t.isin(['1', '2'])"),
        ("ifelse(is.na(s), 0, sqrt(s))", "s**0.5"),
        ("as.numeric(t) %% 2", "t.astype(int) % 2"),
        ("Q('my s')", "s"),
        ("name == 'B) 10% off'", "s > 0.5"),
    ],
)
def test_habits_from_r_work_and_nothing_wraps_or_is_glued(ours, plain):
    r, df = frame(60)
    df = df.assign(
        n=r.integers(90, 120, 60).astype("int8"),
        big=r.integers(2**40, 2**41, 60),
        t=r.integers(1, 4, 60).astype(str),
    )
    df = df.assign(**{"my s": df["s"], "name": np.where(df["s"] > 0.5, "B) 10% off", "A")})
    np.testing.assert_allclose(
        evaluated(df, ours).astype(float), eval(plain, dict(df)).astype(float)
    )


def test_fixests_caret_joins_ids():
    _, df = frame(600)
    df = df.assign(a=df["c"] // 20, b=df["c"] % 20)
    assert_same(df.qini("y ~ treat(w) + score(s) + cluster(a^b)"), df.qini(FORMULA))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (FORMULA + " + s + s^2", r"I\(s\^2\)"),
        (FORMULA + " + s*s", r"I\(s\^2\)"),
        ("y ~ treat(w) + score(t == 3)", "no row of 't' equals 3"),
        ("y ~ treat(arm == 'A') + score(s)", "counts 'B', 'none' all as the control"),
        ("(s > 0.5) + (y > 0) ~ treat(w) + score(c)", 'means "or"'),
    ],
)
def test_valid_code_that_is_seldom_meant_gets_a_warning(formula, message):
    r, df = frame(600)
    with pytest.warns(QiniWarning, match=message):
        df.assign(t=r.choice(["1", "3"], 600), arm=r.choice(["A", "B", "none"], 600)).qini(formula)


@pytest.mark.parametrize(
    "as_time",
    [
        lambda d: d,
        lambda d: d.dt.date,
        lambda d: d.dt.tz_localize("UTC"),
        lambda d: d.dt.to_period("D"),
    ],
)
def test_a_date_is_a_trend_and_its_parts_are_categories(as_time):
    _, df = frame(3_000)
    df["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(df["c"], "D")
    assert_same(
        df.assign(day=as_time(df["day"])).qini(FORMULA + " + day"), df.qini(FORMULA + " + c")
    )
    assert_same(df.qini(FORMULA + " + C(day.dt.day_of_week)"), df.qini(FORMULA + " + C(c % 7)"))


def test_the_users_own_function_wins_over_formulaics():
    _, df = frame(600)
    theirs = df.qini(FORMULA + " + scale(s) + poly(c, 2)")
    assert_same(theirs, df.qini(FORMULA + " + s + c + I(c**2)"))

    def own():
        def scale(x):
            return x**3

        return df.qini("y ~ treat(w) + score(-scale(s - 0.5)^2) + cluster(c) + scale(s)")

    assert_same(own(), df.qini("y ~ treat(w) + score(-(s - 0.5)^6) + cluster(c) + I(s^3)"))


def test_every_string_gives_a_result_or_a_qini_error():
    pieces = [
        "y",
        "w",
        "s",
        "c",
        "t",
        "day",
        "treat(",
        "score(",
        "cluster(",
        "cost(",
        "strata(",
        "weights(",
        "saturation(",
        "C(",
        "I(",
        "Q(",
        "np.log(",
        "poly(",
    ]
    pieces += list("~+-*/:^|&!()[]{},.`'\"=<>%$#\\ 012") + [
        "==",
        "**",
        " in ",
        "lambda",
        "not ",
        "'a'",
        ".str",
        ".dt",
        "\n",
        "é",
        "\0",
        "_column0_",
        "_text1_",
    ]
    _, df = frame(60)
    df = df.assign(t=np.where(df["c"] % 2, "a", "b"), day=pd.to_datetime(df["c"], unit="D"))
    rng, results = random.Random(0), 0
    for _ in range(2_500):
        tokens = [
            "y",
            "~",
            "treat(",
            "w",
            ")",
            "+",
            "score(",
            "s",
            ")",
            "+",
            "cluster(",
            "c",
            ")",
            "+",
            "t",
        ]
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(tokens) + 1)
            tokens[at : at + rng.randint(0, 1)] = rng.choices(pieces, k=rng.randint(0, 3))
        try:
            df.qini("".join(tokens), n_points=2)
            results += 1
        except QiniError:
            pass
        except Exception as error:
            raise AssertionError(repr("".join(tokens))) from error
    assert results > 50
