"""Covariates as numeric columns."""

import ast
import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from qinikit import _limits
from qinikit._arrays import Floats
from qinikit._errors import QiniError
from qinikit._inputs.columns import Column, floats, floats_with_gaps, hold_numbers
from qinikit._inputs.experiment import Category
from qinikit._inputs.expressions import WrongShape, evaluate
from qinikit._inputs.formula import TIMES
from qinikit._inputs.scope import ALIAS, Scope, aliases_in, wrong

#: formulaic's functions that code a column, or learn from it. They run after rows are dropped.
_CODINGS = ("C", "poly", "bs", "cr", "cs", "cc", "center", "scale", "standardize", "hashed")


def evaluate_factors(
    terms: list[str], raw: Mapping[str, Column], scope: Scope
) -> tuple[list[str], dict[str, Column]]:
    """The terms with an alias in place of each expression, and the columns that they then use."""
    from_code: dict[str, str] = {}
    columns = dict(raw)

    def alias_of(code: str) -> str:
        if code not in raw and code not in from_code:
            column = evaluate(code, raw, scope)
            from_code[code] = scope.new_alias(scope.written(code))
            columns[from_code[code]] = column
        return from_code.get(code, code)

    def simplest(factor: str) -> str:
        node = ast.parse(factor, mode="eval").body
        if isinstance(node, ast.Call) and node.args and _is_coding(node.func, scope):
            node.args[0] = ast.Name(alias_of(ast.unparse(node.args[0])))
            return ast.unparse(node)
        try:
            return alias_of(factor)
        except WrongShape:
            return factor  # a function of the user's that makes several columns

    terms = [TIMES.join(map(simplest, term.split(TIMES))) for term in terms]
    return terms, {alias: columns[alias] for alias in aliases_in(" ".join(terms))}


def _is_coding(function: ast.expr, scope: Scope) -> bool:
    name = getattr(function, "id", "")
    return name in _CODINGS and "formulaic" in getattr(scope.objects.get(name), "__module__", "")


def covariate_columns(
    terms: list[str], columns: Mapping[str, Column], scope: Scope
) -> tuple[dict[str, Floats], dict[str, Category]]:
    """The numeric columns that the terms stand for, and the categories that some of them code.

    A missing number is NaN, and a missing label is a level of its own.
    """
    used = {alias: columns[alias] for alias in aliases_in(" ".join(terms))}
    factors = [factor for term in terms for factor in term.split(TIMES)]
    categories = {
        alias
        for alias, column in used.items()
        if (column.is_category and alias in factors)
        or any(factor.startswith(f"C({alias}") for factor in factors)
    }
    used = {a: column if a in categories else _days(column) for a, column in used.items()}
    numeric = {
        alias: floats_with_gaps(column, np.nan)
        for alias, column in used.items()
        if column.labels is None or (alias not in categories and hold_numbers(column.labels))
    }
    if all(term in numeric for term in terms):
        return {scope.written(term): numeric[term] for term in terms}, {}

    from formulaic import model_matrix

    coded = {
        alias: _category(column)
        for alias, column in used.items()
        if alias in categories or alias not in numeric
    }
    _check_size(terms, coded, len(next(iter(used.values())).values), scope)
    data = pd.DataFrame(numeric)
    for alias, category in coded.items():
        if alias not in numeric or used[alias].missing is not None:
            data[alias] = pd.Categorical([str(level) for level in category.levels])[category.codes]
    formula = " + ".join(
        ":".join(f if ALIAS.fullmatch(f) else f"{{{f}}}" for f in term.split(TIMES))
        for term in terms
    )
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(formula, data, context=scope.objects, na_action="ignore")
        named = {scope.written(name): matrix[name].to_numpy(float) for name in matrix.columns[1:]}
    except Exception as error:
        written = scope.written(" + ".join(terms).replace(TIMES, ":"))
        raise wrong(written, f"It failed: {scope.written(str(error))}") from None
    if all(column.missing is None for column in used.values()):
        named = {name: floats(Column(f"`{name}`", values)) for name, values in named.items()}
    return named, {
        scope.written(alias): _with_dummies(coded[alias], map(scope.written, matrix.columns[at]))
        for term, at in matrix.model_spec.term_indices.items()
        for alias in coded
        if str(term) in (f"C({alias})", alias)
    }


def _days(column: Column) -> Column:
    """Dates and durations as days from the earliest, so that they enter as a trend."""
    labels = column.labels
    if labels is None:
        return column
    if all(isinstance(label, pd.Period) for label in labels):
        labels = np.array([label.start_time for label in labels])
    if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
        times = pd.to_datetime(labels, utc=True)
    elif all(isinstance(label, datetime.timedelta | np.timedelta64) for label in labels):
        times = pd.to_timedelta(labels)
    else:
        return column
    days = np.asarray((times - times.min()) / pd.Timedelta(days=1))
    return replace(column, values=days[column.values], labels=None)


def _category(column: Column) -> Category:
    codes, used = pd.factorize(column.values, use_na_sentinel=False)
    levels = used if column.labels is None else column.labels[used]
    if column.missing is None:
        return Category(codes, levels, ())
    codes, used = pd.factorize(np.where(column.missing, len(levels), codes))
    return Category(codes, np.array([*map(str, levels), "(missing)"], object)[used], ())


def _with_dummies(category: Category, dummies: Iterable[str]) -> Category:
    return replace(category, dummies=tuple(dummies))


def _check_size(terms: list[str], coded: Mapping[str, Category], n_rows: int, scope: Scope) -> None:
    """Refuse from the numbers of levels, before any column is made."""

    def width(factor: str) -> int:
        levels = [len(coded[alias].levels) for alias in aliases_in(factor) if alias in coded]
        if levels and max(levels) > _limits.MAX_LEVELS:
            return _limits.MAX_COLUMNS + max(levels)
        constants = [getattr(node, "value", None) for node in ast.walk(ast.parse(factor))]
        return max([1, *levels, *(value for value in constants if type(value) is int)])

    widths = {term: math.prod(map(width, term.split(TIMES))) for term in terms}
    total = sum(widths.values())
    needed = _limits.BYTES_PER_DUMMY_CELL * total * max(n_rows, total)
    too_many = total > _limits.MAX_COLUMNS or total * n_rows > _limits.MAX_DUMMY_CELLS
    if too_many or needed > _limits.memory():
        term = max(widths, key=lambda term: widths[term])
        counts = [len(coded[alias].levels) for alias in aliases_in(term) if alias in coded]
        size = " × ".join(f"{count:,}" for count in counts or [widths[term]])
        raise QiniError(
            f"The covariate {scope.written(term.replace(TIMES, ':'))!r} has {size} levels. With "
            f"the other terms and {n_rows:,} rows, that is too many columns to fit in memory and "
            "time. Merge rare levels, code it as a number or leave it out."
        )
