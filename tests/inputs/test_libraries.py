import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qinikit
from qinikit import QiniError
from tests.plain import FORMULA, assert_same, frame, small_data

pytestmark = small_data
LIBRARIES = [pl.from_pandas, lambda df: pl.from_pandas(df).lazy(), pa.Table.from_pandas]


@pytest.mark.parametrize("convert", LIBRARIES)
def test_other_frames_give_pandas_numbers_and_keep_large_ids_apart(convert):
    r, df = frame(3_000)
    df = df.assign(
        c=(df["c"] + 2**60).astype("Int64").mask(df.index == 5),
        w=pd.Categorical(np.where(df["w"], "treated", "control")),
        k=pd.Series(2, dtype="Int32", index=df.index).mask(df["w"] == 0),
        region=r.choice(["a", "b"], len(df)),
        flag=pd.array(df["s"] > 0.3, "boolean"),
        day=pd.to_datetime(df["c"], unit="D"),
        nested=[[1]] * len(df),
    ).rename(columns={"s": "^s$"})
    formula = "y ~ treat(w) + score(`^s$` * flag) + cluster(c) + cost(k) + region + day"
    ours, theirs = (qinikit.qini(d, formula, missing="drop_rows") for d in (convert(df), df))
    assert_same(ours, theirs)
    assert "1,000 (`c`)" in ours.summary()
    assert (
        ours.policy(convert(df.drop(5)), fraction=0.5).tolist()
        == theirs.policy(df.drop(5), fraction=0.5).tolist()
    )


def test_a_lazy_frame_computes_only_the_named_columns():
    _, df = frame(600)
    lazy = (
        pl.from_pandas(df)
        .lazy()
        .with_columns(bad=(pl.col("c").cast(pl.String) + "x").cast(pl.Int64))
    )
    assert_same(lazy.qini(FORMULA), df.qini(FORMULA))
    assert pl.from_pandas(df).qini.diagnose(FORMULA).advice == df.qini.diagnose(FORMULA).advice
    with pytest.raises(QiniError, match="Did you mean 'bad'"):
        lazy.qini(FORMULA + " + badd")


@pytest.mark.parametrize("first", ["", "import polars, dask.dataframe"])
def test_the_accessor_arrives_in_either_order_and_imports_nothing(first):
    script = f"""
import sys
{first}
import qinikit
assert {bool(first)} or not {{"polars", "dask"}} & set(sys.modules)
import polars, dask.dataframe, pandas
print(polars.DataFrame().qini.compare and polars.LazyFrame().qini.value and "polars")
print(dask.dataframe.from_pandas(pandas.DataFrame({{"a": [1]}})).qini.value and "dask")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["polars", "dask"], done.stderr
