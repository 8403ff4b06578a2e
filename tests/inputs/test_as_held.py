"""Data as people hold them."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError, QiniWarning
from tests.plain import FORMULA, assert_same, frame, small_data, words

pytestmark = small_data


@pytest.fixture
def df():
    return frame(3_000)[1].assign(y=lambda d: d["y"] + d["w"])


def totals(df):
    return df.groupby("c")["y"].transform("sum")


@pytest.mark.parametrize(
    "how", [{}, {"model": "mean"}, {"estimator": "regression"}, {"estimator": "ipw"}]
)
@pytest.mark.parametrize("rest", [None, np.nan, 0])
def test_a_clusters_total_gives_the_same_curve_however_it_is_held(df, rest, how):
    held = totals(df) if rest is None else totals(df).mask(df.index % 3 != 1, rest)
    assert_same(
        df.assign(y=held).qini(FORMULA, outcome_per="cluster", **how), df.qini(FORMULA, **how)
    )


def test_a_total_that_was_not_declared_points_to_outcome_per(df):
    with pytest.warns(QiniWarning, match='outcome_per="cluster"'):
        df.assign(y=totals(df)).qini(FORMULA)
    assert "outcome_per" not in df.assign(y=totals(df)).qini(FORMULA, outcome_per="unit").summary()
    once = df.assign(y=totals(df).mask(df.index % 3 > 0))
    with pytest.raises(QiniError, match='outcome_per="cluster"'):
        once.qini(FORMULA)
    with pytest.warns(QiniWarning, match='outcome_per="cluster"'):
        once.qini(FORMULA, missing="drop_rows")


def test_a_total_is_refused_where_it_is_none_or_the_estimator_needs_units(df):
    with pytest.raises(QiniError, match="differs within 1,000 clusters"):
        df.qini(FORMULA, outcome_per="cluster")
    with pytest.raises(QiniError, match="each unit's own outcome"):
        df.assign(y=totals(df)).qini(FORMULA, outcome_per="cluster", estimator="naive")
    report = df.assign(y=totals(df)).qini.diagnose(FORMULA, outcome_per="cluster", n_points=5)
    assert "naive" not in set(report.support["estimator"])


@pytest.mark.parametrize(
    "labels", [("control", "bonus"), ("Placebo", "a"), (0, 10), ("old", "treatment")]
)
def test_one_plain_label_settles_the_other(df, labels):
    curve = df.assign(w=np.where(df["w"], labels[1], labels[0])).qini(FORMULA)
    assert_same(curve, df.qini(FORMULA))
    assert f"{labels[1]!r} against the control {labels[0]!r}" in words(curve.summary())


@pytest.mark.parametrize("labels", [("A", "B"), (1, 2), ("f", "m"), (-1, 0), ("n", "s")])
def test_otherwise_the_arms_are_never_guessed(df, labels):
    named = df.assign(w=np.where(df["w"], labels[1], labels[0]))
    with pytest.raises(QiniError, match=f"treated={labels[0]!r} or treated={labels[1]!r}"):
        named.qini(FORMULA)
    assert_same(named.qini(FORMULA, control=labels[0]), df.qini(FORMULA))


def test_a_header_in_another_case_is_that_column_unless_it_has_a_twin(df):
    curve = df.rename(columns={"y": " Y"}).qini(FORMULA)
    assert_same(curve, df.qini(FORMULA))
    assert "' Y' stands for 'y'" in curve.summary()
    with pytest.raises(QiniError, match="any of ' Y', 'Y'"):
        df.rename(columns={"y": " Y"}).assign(Y=0).qini(FORMULA)


def test_a_series_aligns_on_the_index_and_an_array_by_position(df):
    formula, clean = "y ~ treat(w) + cluster(c)", df.qini(FORMULA, propensity=0.5)
    for score in (df["s"][::-1], df["s"].to_numpy(), df["s"].tolist(), df[["s"]].to_numpy()):
        assert_same(df.qini(formula, score=score, propensity=np.full(len(df), 0.5)), clean)
    both = df.qini.compare(formula, score=[df["s"].to_numpy(), -df["s"].to_numpy()])
    assert len(both.curves) == 2
    for wrong in (df["s"][1:], df["s"].to_numpy()[1:], df["s"].set_axis([0] * len(df))):
        with pytest.raises(QiniError, match="rows"):
            df.qini(formula, score=wrong)


@pytest.mark.parametrize(
    "dtype", ["int64[pyarrow]", "Int8", "float32[pyarrow]", "string", "category"]
)
def test_a_blank_cost_is_zero_in_any_dtype(df, dtype):
    blank = pd.Series(2, df.index, "Int64").mask(df["w"] == 0).astype(dtype)
    assert_same(df.qini(FORMULA, cost=blank), df.qini(FORMULA, cost=2 * df["w"]))


def test_the_summary_says_to_split_by_cluster(df):
    assert "split data by cluster" in words(df.qini(FORMULA).summary())
