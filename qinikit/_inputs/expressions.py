"""Evaluating a formula's expressions, and turning covariates into numeric columns."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError
from qinikit._inputs.column import Column, exact_numbers, floats, holds_numbers, to_column
from qinikit._inputs.formula import Scope, aliases_in, wrong
from qinikit._limits import MAX_DUMMY_CELLS, MAX_LEVELS
from qinikit._types import Floats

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
    n_rows = len(next(iter(variables.values())))
    try:
        with np.errstate(all="ignore"):
            values = eval(_with_flags(code), {**scope.objects, **variables, "_flag": _flag})
        if np.shape(values) != (n_rows,):
            raise ValueError("it must give one value for each row")
    except Exception as error:
        for column in used.values():
            if column.labels is not None and isinstance(error, TypeError):
                exact_numbers(column)  # text where a number was needed has a better message
        raise wrong(term, f"It failed: {scope.written(str(error))}.") from None
    result = to_column(f"`{term}`", pd.Series(values))
    gaps = [column.missing for column in (*used.values(), result) if column.missing is not None]
    if gaps and not any(word in code for word in _HANDLES_MISSING):
        # `age > 30` is False where the age is missing, which would hide the gap.
        return replace(result, missing=np.logical_or.reduce(gaps))
    return result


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


def _series(column: Column, as_text: bool = False) -> pd.Series:
    """Numbers and booleans become floats, so that `-risk` or `price * count` cannot wrap around."""
    if column.labels is not None and (as_text or not _plain_numbers(column)):
        series = pd.Series(column.labels[column.values]).infer_objects()
    else:
        values = exact_numbers(column)
        series = pd.Series(values if values.dtype.kind == "f" else values.astype(object))
    return series if column.missing is None else series.mask(column.missing)


def _plain_numbers(column: Column) -> bool:
    assert column.labels is not None
    return bool(pd.to_numeric(pd.Series(column.labels).astype(str), errors="coerce").notna().all())


def covariate_columns(
    terms: list[str], columns: Mapping[str, Column], scope: Scope
) -> dict[str, Floats]:
    """The numeric columns that the terms stand for; a category gives one for each level but one."""
    used = {alias: columns[alias] for alias in aliases_in(" ".join(terms))}
    categories = {alias for alias in used if any(f"C({alias}" in term for term in terms)}
    numeric = {
        alias: floats(column)
        for alias, column in used.items()
        if column.labels is None or (alias not in categories and holds_numbers(column))
    }
    if all(term in numeric for term in terms):
        return {scope.written(term): numeric[term] for term in terms}

    from formulaic import model_matrix

    data = pd.DataFrame(numeric)
    for alias, column in used.items():
        if alias not in numeric and column.labels is not None:
            _check_levels(column, len(column.labels))
            data[alias] = pd.Series(
                [str(label) for label in column.labels], dtype="category"
            ).array[column.values]
        elif alias in categories:
            _check_levels(column, len(pd.unique(column.values)))
    written = scope.written(" + ".join(terms)).replace("{", "").replace("}", "")
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                " + ".join(terms), data, context=scope.objects, na_action="ignore"
            )
    except Exception as error:
        raise wrong(written, f"It failed: {scope.written(str(error))}") from None
    named = {scope.written(name): matrix[name].to_numpy(float) for name in matrix.columns[1:]}
    return {name: floats(Column(f"`{name}`", values)) for name, values in named.items()}


def _check_levels(column: Column, n_levels: int) -> None:
    if n_levels > MAX_LEVELS or n_levels * len(column.values) > MAX_DUMMY_CELLS:
        raise QiniError(
            f"The covariate {column.name} is a category with {n_levels:,} levels, too many for "
            f"{len(column.values):,} rows. Merge rare levels, code it as a number or leave it out."
        )
