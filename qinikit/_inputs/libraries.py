"""Frames of pandas, Polars, PyArrow and Dask. None of the last three is imported here."""

import importlib.util
import re
import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from qinikit._errors import QiniError

#: The words of a Polars plan that only reads, picks and filters; and expressions that reorder.
_KEEP_ORDER = {
    "PROJECT",
    "COLUMNS",
    "SELECT",
    "WITH_COLUMNS",
    "FILTER",
    "FROM",
    "SLICE",
    "ROW_INDEX",
}
_KEEP_ORDER |= {"ESTIMATED", "ROWS", "SELECTION", "CSV", "IPC", "RENAME"}
_REORDERS = re.compile("unique|sort|sample|shuffle|mode|value_counts|top_k|bottom_k|python")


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


def _is_arrow(df: Any) -> bool:
    module = sys.modules.get("pyarrow")
    return module is not None and isinstance(df, module.Table)


def need_positions(df: Any, what: str) -> None:
    """Refuse a lazy frame that can give its rows in another order each time that it runs."""
    if isinstance(df, pd.DataFrame) or is_dask(df) or _is_arrow(df):
        return
    import narwhals

    if not isinstance(_wrapped(df), narwhals.LazyFrame):
        return
    plan = df.explain(optimized=False) if type(df).__module__.startswith("polars") else "UNKNOWN"
    steps = re.findall(
        r"\b[A-Z][A-Z_]{2,}\b|(?<=\.)\w+(?=\()", re.sub(r'"[^"]*"|SCAN \[.*', "", plan)
    )
    if any(_REORDERS.match(step) or (step.isupper() and step not in _KEEP_ORDER) for step in steps):
        raise QiniError(
            f"{what} goes by the rows' positions, and those of this lazy frame can change each "
            "time that it runs. Call .collect() first, and keep that frame."
        )


def header(df: Any) -> pd.DataFrame:
    """A pandas frame in which to look names up. That of another library has no rows."""
    if isinstance(df, pd.DataFrame):
        return df
    if _is_arrow(df):  # Narwhals refuses a name that repeats, even if it is not used
        return pd.DataFrame(columns=df.column_names)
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
    frame = _wrapped(df.select(list(names)) if _is_arrow(df) else df)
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
    is_category = dtype in (narwhals.Categorical, narwhals.Enum)
    if importlib.util.find_spec("pyarrow"):
        # The library's own conversion: that of Narwhals turns a category's null into a label.
        with suppress(ValueError):  # a null among the categories themselves
            return series.to_native().to_pandas()
    return pd.Series(series.to_list(), dtype="category" if is_category else None)
