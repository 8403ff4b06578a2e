"""Evaluating a formula's expressions."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError
from qinikit._frames.column import Column, exact_numbers, to_column
from qinikit._inputs.formula import Scope, aliases_in, wrong

#: An expression that calls one of these has dealt with missing values itself.
_HANDLES_MISSING = ("fillna", "isna", "notna", "isnan", "nan_to_num")


def evaluate(code: str, columns: Mapping[str, Column], scope: Scope) -> Column:
    if code in columns:
        return columns[code]
    term = scope.written(code)
    used = {alias: columns[alias] for alias in aliases_in(code)}
    if not used:
        raise wrong(term, "It must use a column.")
    variables = {alias: _series(column, f"{alias}.str" in code) for alias, column in used.items()}
    try:
        values = _run(code, scope, variables)
    except QiniError:
        # Text may have met arithmetic. Read it as numbers or yes/no, or say why that fails.
        texts = [
            a for a, series in variables.items() if pd.api.types.is_string_dtype(series.dropna())
        ]
        if not texts:
            raise
        values = _run(code, scope, variables | {a: _numeric(used[a]) for a in texts})
    result = to_column(f"`{term}`", pd.Series(values))
    gaps = [column.missing for column in (*used.values(), result) if column.missing is not None]
    if gaps and not any(word in code for word in _HANDLES_MISSING):
        # `age > 30` is False where the age is missing, which would hide the gap.
        return replace(result, missing=np.logical_or.reduce(gaps))
    return result


def _run(code: str, scope: Scope, variables: Mapping[str, pd.Series]) -> Any:
    try:
        with np.errstate(all="ignore"):
            values = eval(_with_flags(code), {**scope.objects, **variables, "_flag": _flag})
    except Exception as error:
        raise wrong(scope.written(code), f"It failed: {scope.written(str(error))}.") from None
    if np.shape(values) != next(iter(variables.values())).shape:
        raise wrong(scope.written(code), "It must give one value for each row.")
    return values


def _flag(values: Any) -> Any:
    if not (np.isin(values, (0, 1)) | pd.isna(values)).all():
        raise ValueError("&, | and ~ need true/false or 0/1 values")
    return values == 1


def _with_flags(code: str) -> str:
    """The code with the operands of &, | and ~ made boolean again, as columns come as floats."""
    tree = ast.parse(code, mode="eval")
    for node in list(ast.walk(tree)):
        if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert):
            for side in {"left", "right", "operand"} & set(node._fields):
                setattr(
                    node, side, ast.Call(ast.Name("_flag", ast.Load()), [getattr(node, side)], [])
                )
    return ast.unparse(tree)


def _series(column: Column, as_text: bool) -> pd.Series:
    if column.labels is None or (not as_text and _plain_numbers(column)):
        return _numeric(column)
    return _masked(pd.Series(column.labels[column.values]).infer_objects(), column)


def _numeric(column: Column) -> pd.Series:
    """Numbers and booleans become floats, so that `-risk` or `price * count` cannot wrap around."""
    values = exact_numbers(column)
    return _masked(pd.Series(values if values.dtype.kind == "f" else values.astype(object)), column)


def _masked(series: pd.Series, column: Column) -> pd.Series:
    return series if column.missing is None else series.mask(column.missing)


def _plain_numbers(column: Column) -> bool:
    assert column.labels is not None
    return bool(pd.to_numeric(pd.Series(column.labels).astype(str), errors="coerce").notna().all())
