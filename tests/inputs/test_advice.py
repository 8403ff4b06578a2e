"""Each refusal of a column advises something, and doing that gives the true gain of 1."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.inputs.advice import assert_gains, said
from tests.plain import frame


def clean():
    _, df = frame(3_000, 2)
    return df.assign(y=df["y"] + df["w"])


def reread(df, **options):
    return pd.read_csv(io.StringIO(df.to_csv(index=False)), **options)


def spoilt(column, value):
    return lambda df: df.assign(**{column: df[column].astype(object).where(df.index > 0, value)})


def same(df):
    return df


#: By the advice: how the frame is spoilt and the call is made, and then how both are mended.
CASES = {
    "treated='B'": (lambda d: d.assign(w=d["w"].map({0: "A", 1: "B"})), {}, same, {"treated": "B"}),
    "pass treated= and control=": (
        lambda d: d.assign(w=d["w"].mask(d.index % 5 == 0, 2)),
        {},
        same,
        {"treated": 1, "control": 0},
    ),
    ".replace([np.inf, -np.inf], np.nan)": (
        lambda d: d.assign(y=d["y"].where(d.index > 0, np.inf)),
        {},
        lambda d: d.replace([np.inf, -np.inf], np.nan),
        {"missing": "drop_rows"},
    ),
    'missing="drop_clusters"': (spoilt("s", None), {}, same, {"missing": "drop_clusters"}),
    "na_values=": (
        spoilt("y", "."),
        {},
        lambda d: reread(d, na_values="."),
        {"missing": "drop_rows"},
    ),
    'decimal=","': (
        lambda d: d.assign(y=d["y"].astype(str).str.replace(".", ",")),
        {},
        lambda d: reread(d.drop(columns="s"), decimal=",").assign(s=d["s"]),
        {},
    ),
    ".str.replace('$', '')": (
        lambda d: d.assign(y="$" + d["y"].astype(str)),
        {},
        lambda d: d.assign(y=d["y"].str.replace("$", "")),
        {},
    ),
    '.rank(method="dense")': (
        lambda d: d.assign(s=(100 * d["s"]).astype(int).astype(object) + 2**70),
        {},
        lambda d: d.assign(s=d["s"].rank(method="dense")),
        {},
    ),
    "df.reset_index()": (lambda d: d.set_index("c"), {}, pd.DataFrame.reset_index, {}),
    "df.loc[:, ~df.columns.duplicated()]": (
        lambda d: pd.concat([d, d["s"]], axis=1),
        {},
        lambda d: d.loc[:, ~d.columns.duplicated()],
        {},
    ),
    "df.explode()": (
        lambda d: d.groupby("c").agg(list).reset_index(),
        {},
        lambda d: d.explode(["w", "s", "y"]),
        {},
    ),
    "divide them by 100": (
        lambda d: d.assign(p=50.0),
        {"propensity": "p"},
        lambda d: d.assign(p=d["p"] / 100),
        {"propensity": "p"},
    ),
    "pass strata='g'": (
        lambda d: d.assign(g=np.where(d["c"] % 2, "north", "south")),
        {"propensity": "g"},
        same,
        {"strata": "g"},
    ),
    "use propensity=": (
        lambda d: d.assign(p=0.5 + d["s"] / 1_000),
        {"saturation": "p"},
        same,
        {"propensity": "p"},
    ),
    "use cost=": (
        lambda d: d.assign(paid=d["w"] * d["s"]),
        {"expected_cost": "paid"},
        same,
        {"cost": "paid"},
    ),
    "turn its sign": (
        lambda d: d.assign(paid=-d["w"] * d["s"]),
        {"cost": "paid"},
        lambda d: d.assign(paid=-d["paid"]),
        {"cost": "paid"},
    ),
    "leave outcome_per out": (same, {"outcome_per": "cluster"}, same, {}),
    "Leave the propensity out": (
        lambda d: d.assign(p=0.5),
        {"propensity": 0.5, "saturation": "p"},
        same,
        {"saturation": "p"},
    ),
    "leave their rows out": (
        lambda d: d.assign(g=(d.index < 20) & (d["w"] == 1)),
        {"strata": "g"},
        lambda d: d[~d["g"]],
        {"strata": "g"},
    ),
    "df.drop_duplicates()": (lambda d: pd.concat([d, d]), {}, pd.DataFrame.drop_duplicates, {}),
}


@pytest.mark.parametrize("advice", CASES)
def test_following_the_advice_gives_the_gain(advice):
    spoil, how, mend, mended_how = CASES[advice]
    df = spoil(clean())
    assert advice in said(df, **how)
    assert_gains(1, mend(df), **mended_how)


def test_a_pooled_control_is_taken_apart_as_advised():
    df = clean()
    df["arm"] = np.where(df["c"] % 3 == 0, "other", df["w"].map({0: "none", 1: "new"}))
    df["y"] += 5 * (df["arm"] == "other")
    assert "pass the column 'arm' itself" in said(df, "y ~ treat(arm == 'new') + score(s)")
    assert_gains(1, df, "y ~ treat(arm) + score(s)", treated="new", control="none")
