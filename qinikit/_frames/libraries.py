"""Frames of pandas, Polars, PyArrow and Dask. None of the last three is imported here."""

import importlib.util
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from qinikit._errors import QiniError


def is_dask(df: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(df, module.DataFrame)


def _wrapped(df: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(df)
    except TypeError:
        raise QiniError(
            "The data must be a pandas DataFrame with one row for each unit, or a frame of Polars, "
            f"PyArrow or Dask, not a {type(df).__name__}. Convert it with pd.DataFrame(...)."
        ) from None


def header(df: Any) -> pd.DataFrame:
    """A pandas frame in which to look names up. That of another library has no rows."""
    if isinstance(df, pd.DataFrame):
        return df
    return df._meta if is_dask(df) else pd.DataFrame(columns=_wrapped(df).collect_schema().names())


def fetch(df: Any, names: Sequence[Hashable]) -> pd.DataFrame:
    """A pandas frame that holds the named columns. No other is computed or converted."""
    if isinstance(df, pd.DataFrame):
        return df
    if is_dask(df):
        raise QiniError(
            "Only df.qini(...) itself takes a Dask frame. For this call, take the columns that "
            "it needs and .compute() them."
        )
    import narwhals

    # By position, as Polars reads a name such as "^a$" or "*" as a pattern.
    frame = _wrapped(df)
    known = frame.collect_schema().names()
    frame = frame.select(narwhals.nth(*(known.index(name) for name in names)))
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return pd.DataFrame({s.name: _series(s) for s in frame.iter_columns()}, copy=False)


def _series(series: Any) -> Any:
    import narwhals

    dtype = series.dtype
    plain = dtype.is_integer() or dtype == narwhals.Boolean
    if dtype in (narwhals.Int128, narwhals.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if plain and series.null_count():  # to_pandas would make floats, and so merge large ids
        masked = pd.arrays.IntegerArray if dtype.is_integer() else pd.arrays.BooleanArray
        filled = series.fill_null(0 if dtype.is_integer() else False)
        return masked(filled.to_numpy(), series.is_null().to_numpy())
    if plain or dtype.is_float():
        return series.to_numpy()
    if importlib.util.find_spec("pyarrow"):
        return series.to_pandas()
    is_category = dtype in (narwhals.Categorical, narwhals.Enum)
    return pd.Series(series.to_list(), dtype="category" if is_category else None)
