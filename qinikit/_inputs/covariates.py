"""Covariates as numeric columns."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from qinikit._errors import QiniError
from qinikit._frames.column import Column, floats, hold_numbers
from qinikit._inputs.experiment import Category
from qinikit._inputs.formula import Scope, aliases_in, wrong
from qinikit._limits import MAX_DUMMY_CELLS, MAX_LEVELS
from qinikit._types import Floats


def covariate_columns(
    terms: list[str], columns: Mapping[str, Column], scope: Scope
) -> tuple[dict[str, Floats], dict[str, Category]]:
    """The numeric columns that the terms stand for, and the categories that some of them code."""
    used = {alias: columns[alias] for alias in aliases_in(" ".join(terms))}
    categories = {
        alias
        for alias, column in used.items()
        if (column.is_category and alias in terms) or any(f"C({alias}" in term for term in terms)
    }
    numeric = {
        alias: floats(column)
        for alias, column in used.items()
        if column.labels is None or (alias not in categories and hold_numbers(column.labels))
    }
    if all(term in numeric for term in terms):
        return {scope.written(term): numeric[term] for term in terms}, {}

    from formulaic import model_matrix

    data = pd.DataFrame(numeric)
    for alias, column in used.items():
        if alias not in numeric and column.labels is not None:
            _check_levels(column, len(column.labels))
            data[alias] = pd.Categorical([str(label) for label in column.labels])[column.values]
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
    covariates = {name: floats(Column(f"`{name}`", values)) for name, values in named.items()}
    return covariates, {
        scope.written(alias): _category(used[alias], map(scope.written, matrix.columns[at]))
        for term, at in matrix.model_spec.term_indices.items()
        for alias in used
        if str(term) == f"C({alias})" or (str(term) == alias and alias not in numeric)
    }


def _category(column: Column, dummies: Iterable[str]) -> Category:
    codes, used = pd.factorize(column.values)
    return Category(codes, used if column.labels is None else column.labels[used], tuple(dummies))


def _check_levels(column: Column, n_levels: int) -> None:
    if n_levels > MAX_LEVELS or n_levels * len(column.values) > MAX_DUMMY_CELLS:
        raise QiniError(
            f"The covariate {column.name} is a category with {n_levels:,} levels, too many for "
            f"{len(column.values):,} rows. Merge rare levels, code it as a number or leave it out."
        )
