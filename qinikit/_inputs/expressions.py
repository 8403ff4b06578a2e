"""Evaluating a formula's expressions. Each sees its columns as pandas holds them."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs.columns import Column, NotText, exact_numbers, to_column
from qinikit._inputs.scope import Scope, aliases_in, wrong

#: An expression that calls one of these has dealt with missing values itself.
_HANDLES_MISSING = ("fillna", "isna", "is_na", "notna", "isnull", "notnull", "isnan", "nan_to_num")


class WrongShape(QiniError):
    """An expression that does not give one value for each row."""


def evaluate(code: str, columns: Mapping[str, Column], scope: Scope) -> Column:
    if code in columns:
        return columns[code]
    term = scope.written(code)
    used = {alias: columns[alias] for alias in aliases_in(code)}
    if not used:
        raise wrong(term, "It must use a column.")
    if lost := [name for name in scope.lost if name in re.findall(r"\w+", code)]:
        raise QiniError(
            f"`{term}` uses {lost[0]!r}, which could not be pickled with this result. Define it "
            "with def at the top of a module, or make a column with it, and run the call again."
        )
    own = {alias: _own(column) for alias, column in used.items()}
    try:
        values = _run(code, scope, own)
    except QiniError as error:
        values = _run_on_numbers(code, scope, own, used, error)
    else:
        values = _mended(values, code, scope, own, used)
    scope.cautions += _cautions(code, values, scope, own)
    result = to_column(f"`{term}`", values)
    gaps = [column.missing for column in (*used.values(), result) if column.missing is not None]
    if gaps and not any(word in code for word in _HANDLES_MISSING):
        # `age > 30` is False where the age is missing, which would hide the gap.
        return replace(result, missing=np.logical_or.reduce(gaps))
    return result


def _own(column: Column) -> pd.Series:
    """The column as it is, but for blank text, and for integers so narrow that they would wrap."""
    series = column.series
    assert series is not None
    dtype = series.dtype
    if dtype.kind in "iu" and not (dtype.kind == "i" and getattr(dtype, "itemsize", 0) == 8):
        if dtype.kind == "u" and int(column.values.max()) >= 2**63:
            return series.astype(object)
        return series.astype("int64" if isinstance(dtype, np.dtype) else "Int64")
    if column.labels is not None and column.missing is not None:
        return series.mask(column.missing)
    return series.copy(deep=False)


def _run(code: str, scope: Scope, variables: Mapping[str, pd.Series]) -> pd.Series:
    helpers = {"_flag": _flag, "_not": _not}
    try:
        with np.errstate(all="ignore"):
            values = eval(_with_flags(code), {**scope.objects, **variables, **helpers})
        fits = np.shape(values) == next(iter(variables.values())).shape
    except Exception as error:
        raise wrong(scope.written(code), f"It failed: {scope.written(str(error))}.") from None
    if not fits:
        raise WrongShape(*wrong(scope.written(code), "It must give one value for each row.").args)
    result = pd.Series(values)
    if not result.index.equals(pd.RangeIndex(len(result))):  # sorted, say: pandas would align it
        result = result.sort_index() if result.index.is_unique else result
    return result.reset_index(drop=True)


def _run_on_numbers(
    code: str,
    scope: Scope,
    own: Mapping[str, pd.Series],
    used: Mapping[str, Column],
    error: QiniError,
) -> pd.Series:
    """Where pandas refuses, read text, categories and flags as the numbers that they spell."""
    numbers, unreadable = {}, []
    for alias, column in used.items():
        if f"{alias}.str" in code or f"{alias}.cat" in code or own[alias].dtype.kind in "mM":
            continue
        try:
            numbers[alias] = _numeric(column)
        except NotText:  # such as dates, of which pandas' own error says more
            continue
        except QiniError as reason:
            unreadable.append(reason)
    try:
        return _run(code, scope, {**own, **numbers})
    except QiniError:
        raise (unreadable[0] if unreadable else error) from None


def _mended(
    values: pd.Series,
    code: str,
    scope: Scope,
    own: Mapping[str, pd.Series],
    used: Mapping[str, Column],
) -> pd.Series:
    """Two results of pandas that nobody means: "2" + "3" = "23", and an integer that wrapped."""
    arithmetic = any(sign in code for sign in "*+") and "_text" not in code and ".str" not in code
    is_text = pd.api.types.infer_dtype(values, skipna=True) == "string"
    if arithmetic and is_text and "astype" not in code:
        glued = wrong(scope.written(code), "It does arithmetic on text.")
        return _run_on_numbers(code, scope, own, used, glued)
    if arithmetic and values.dtype.kind == "i":
        wide = {a: s.astype(float) if s.dtype.kind == "i" else s for a, s in own.items()}
        try:
            rounded = _run(code, scope, wide)
        except QiniError:  # it needs integers
            return values
        if (rounded.abs() >= 2.0**63).any():
            return rounded
    return values


def _numeric(column: Column) -> pd.Series:
    values = exact_numbers(column)
    series = pd.Series(values if values.dtype.kind == "f" else values.astype(object))
    return series if column.missing is None else series.mask(column.missing)


def _is_zero_one(values: Any, kinds: str) -> bool:
    if not isinstance(values, pd.Series) or values.dtype.kind not in kinds:
        return False
    return bool(values.dropna().isin([0, 1]).all())


def _flag(values: Any) -> Any:
    return values == 1 if _is_zero_one(values, "f") else values


def _not(values: Any) -> Any:
    """Negate a column of 0 and 1 as "not" does. pandas would give −1 and −2."""
    return 1 - values if _is_zero_one(values, "iufO") else ~values


class _Flags(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = (_call("_flag", side) for side in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_not", node.operand) if isinstance(node.op, ast.Invert) else node


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [argument], [])


def _with_flags(code: str) -> str:
    return ast.unparse(_Flags().visit(ast.parse(code, mode="eval")))


def _cautions(
    code: str, values: pd.Series, scope: Scope, own: Mapping[str, pd.Series]
) -> list[Caution]:
    """Cautions about code that is valid pandas, and yet is seldom what was meant."""
    tree, term, cautions = ast.parse(code, mode="eval").body, scope.written(code), []
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add) and values.dtype.kind == "b":
        finding = f'In `{term}`, + between true/false values means "or", as in pandas.'
        plain = "A sum of yes-or-no values was read as whether any is yes, and not as a count."
        advice = "To count them, multiply each by 1."
        cautions.append(Caution("sum of flags", finding, advice, term, plain))
    for alias, wanted in _lookups(tree, scope):
        if alias in own and own[alias].dtype.kind not in "mM" and not own[alias].isin(wanted).any():
            present = sorted(own[alias].dropna().unique()[:50].tolist(), key=str)
            absent = f"no row of {scope.written(alias)!r} equals {listing(wanted)}"
            advice = (
                f"It holds {listing(present, 5)}: mind the case, and whether they are text or "
                "numbers."
            )
            plain = f"The analysis looks for a value that is not in the data: {absent}."
            about = f"{term}: {listing(wanted)}"
            finding = f"In `{term}`, {absent}."
            cautions.append(Caution("absent value", finding, advice, about, plain))
    return cautions


def _lookups(tree: ast.AST, scope: Scope) -> list[tuple[str, list[Any]]]:
    """Each `name == constant`, `name != constant` and `name.isin([constants])`."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            name, sought = node.left, node.comparators
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "isin" and node.args:
            among = node.args[0]
            name, sought = node.func.value, getattr(among, "elts", getattr(among, "args", []))  # type: ignore
        else:
            continue
        values = [getattr(x, "value", scope.objects.get(getattr(x, "id", ""))) for x in sought]
        if isinstance(name, ast.Name) and values and all(map(np.isscalar, values)):
            found.append((name.id, values))
    return found


_BY_ROW = ("fillna", "isna", "notna", "isin", "clip", "abs", "round", "between", "where", "mask")


_TIME_PARTS = ("year", "quarter", "month", "day", "hour", "minute", "dayofweek", "weekday", "days")
_PLAIN_NODES = (
    *(ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Set),
    *(ast.Load, ast.operator, ast.unaryop, ast.cmpop, ast.keyword, ast.Attribute, ast.Call),
)


def acts_row_by_row(code: str, scope: Scope) -> bool:
    """Whether it is known to give each row the same value, whatever other rows there are."""
    nodes = list(ast.walk(ast.parse(code, mode="eval").body))
    return all(_by_row(node, scope) for node in nodes)


def _by_row(node: ast.AST, scope: Scope) -> bool:
    if not isinstance(node, _PLAIN_NODES) or isinstance(node, ast.MatMult):
        return False
    if isinstance(node, ast.keyword):
        return node.arg not in ("method", "limit")  # of fillna
    if isinstance(node, ast.Attribute) and aliases_in(ast.unparse(node.value)):
        accessor = getattr(node.value, "attr", "")
        if accessor == "str":
            return node.attr not in ("cat", "get_dummies")
        return node.attr in (_TIME_PARTS if accessor == "dt" else (*_BY_ROW, "astype", "str", "dt"))
    if not isinstance(node, ast.Call):
        return True
    if aliases_in(ast.unparse(node.func)):  # a method, which is judged as an attribute
        among = getattr(node.func, "attr", "") == "isin"
        return not (among and aliases_in(ast.unparse(ast.Tuple(node.args))))
    head, *path = ast.unparse(node.func).split(".")
    function = scope.objects.get(head)
    for name in path:
        function = getattr(function, name, None)
    ours = getattr(function, "__module__", "") or ""
    if head in ("I", "c", "as_numeric", "as_integer") and ours.startswith(("qinikit", "formulaic")):
        return True
    elementwise = isinstance(function, np.ufunc) and function.signature is None
    return elementwise or function in (np.where, np.clip, abs, pd.isna)


def some_rows(column: Column, keep: Any) -> Column:
    """As if the frame held only those."""
    assert column.series is not None
    series = column.series.iloc[keep].reset_index(drop=True)
    return replace(to_column(column.name, series), series=series)


def uses_other_rows(code: str, columns: Mapping[str, Column], scope: Scope, whole: Column) -> bool:
    """Whether some rows, taken apart from the rest, get other values than they have in `whole`."""
    if code in columns or acts_row_by_row(code, scope):
        return False
    values, used = whole.written(), aliases_in(code)
    rising = np.argsort(whole.values[:20_000], kind="stable")
    rising = rising if whole.missing is None else rising[~whole.missing[rising]]
    gaps = [np.flatnonzero(m)[:1] for m in (columns[a].missing for a in used) if m is not None]
    third = len(rising) // 3 + 1
    for rows in (rising[:third], rising[-third:], rising[-1:], *gaps):
        try:
            some = {alias: some_rows(columns[alias], rows) for alias in used}
            part = evaluate(code, some, replace(scope, cautions=[]))
        except (QiniError, ValueError):
            continue  # it cannot be worked out alone, and will say so when it is
        known = np.ones(len(rows), bool) if whole.missing is None else ~whole.missing[rows]
        ours, theirs = part.written()[known], values[rows][known]
        numbers = ours.dtype.kind == theirs.dtype.kind == "f"
        if not (
            np.allclose(ours, theirs, rtol=1e-6, atol=0) if numbers else (ours == theirs).all()
        ):
            return True
    return False
