"""Values passed in place of a column's name."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, is_number, listing
from qinikit._frames.lookup import has_column


def are_values(df: pd.DataFrame, given: Any) -> bool:
    if isinstance(given, list):
        numbers = len(given) > 1 and all(is_number(x) or isinstance(x, bool) for x in given)
        return numbers and not all(has_column(df, x) for x in given)
    if isinstance(given, pd.Index | pd.DataFrame | np.generic):
        return False
    return hasattr(given, "__array__")


def name_of(values: Any, role: str) -> str:
    name = getattr(values, "name", None)
    return str(name) if isinstance(name, Hashable) and name not in (None, "") else role


def aligned(values: Any, name: str, df: pd.DataFrame, by_index: bool) -> pd.Series:
    """One value for each row: a pandas Series by its index, and anything else by position."""
    if isinstance(values, pd.Series) and by_index and not values.index.equals(df.index):
        if not (values.index.is_unique and df.index.is_unique):
            raise QiniError(
                f"The Series {name!r} and the frame have different indexes with repeated labels, "
                "so their rows cannot be matched. If the order is the same, pass .to_numpy()."
            )
        absent = df.index[~df.index.isin(values.index)]
        if len(absent):
            raise QiniError(
                f"The Series {name!r} has no value for {len(absent):,} of the frame's {len(df):,} "
                f"rows, such as {listing(absent[:3].tolist())}. A Series is matched by its index; "
                "if its order is that of the rows, pass .to_numpy()."
            )
        return values.reindex(df.index)
    if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(df),):
        raise QiniError(
            f"The values given as {name!r} have the shape {values.shape}, and the frame has "
            f"{len(df):,} rows. Give one value for each row, or a column's name."
        )
    return pd.Series(values)
