"""A formula's text as Python code over aliases, with habits from R translated."""

import ast
import builtins
import datetime
import keyword
import re
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import caller, nearest
from qinikit._frames.lookup import lookalikes, not_found
from qinikit._inputs.scope import Scope, wrong

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?<![\w.])Q\(\s*(?P<q>{_STRING})\s*\)|(?P<text>(?:(?<![\w.])r)?{_STRING})"""
    r"""|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>[^\W\d][\w.]*)"""
    r"""|(?P<sign>\^|%in%|%/%|%%|&&?|\|\|?|!(?!=)|[()\[\]{}~$])"""
)
_SIGNS = {"^": "**", "%in%": " in ", "%/%": "//", "%%": "%", "!": " not "}
_WORDS = {"TRUE": "True", "FALSE": "False"}


def _c(*values: Any) -> list[Any]:
    return list(values)


def _as_numeric(values: pd.Series) -> pd.Series:
    return values.astype(float)


def _as_integer(values: pd.Series) -> pd.Series:
    return np.trunc(values.astype(float))


#: R's functions, for a formula whose author has none of that name.
_FROM_R = {
    "c": _c,
    "ifelse": np.where,
    "is.na": pd.isna,
    "as.numeric": _as_numeric,
    "as.integer": _as_integer,
    "pmin": np.minimum,
    "pmax": np.maximum,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "floor", "mean")},
}
_ELSEWHERE = {
    **dict.fromkeys(["interaction", "paste", "paste0"], "To join ids, write cluster(a, b)."),
    "offset": "Subtract it from the outcome, left of ~, or use it as a covariate.",
}


def translate(formula: str, df: pd.DataFrame, scope: Scope, roles: Collection[str]) -> str:
    depth, right_side = 0, False

    def sign(found: str) -> str:
        nonlocal depth, right_side
        depth += (found in "([{") - (found in ")]}")
        right_side |= found == "~" and depth == 0
        if found[0] in "&|" and (depth > 0 or not right_side):
            # As words they bind more loosely than a comparison, as in R and in df.eval.
            return " and " if found[0] == "&" else " or "
        return _SIGNS.get(found, found)

    def token(found: re.Match[str]) -> str:
        if found["sign"]:
            return sign(found["sign"])
        if found["text"]:
            return scope.text(_literal(found["text"]))
        if found["word"]:
            return _word(found, df, scope, roles)
        name = found["quoted"] if found["q"] is None else _literal(found["q"])
        return _column(name, df, scope) or _refuse(name, df)

    bare = re.sub(rf"{_STRING}|`[^`]*`", "", formula)
    if qualified := re.search(r"\w+\$(\w+)", bare):
        raise wrong(qualified[0], f"Name the column alone: {qualified[1]}.")
    if "#" in bare or "\0" in bare:
        raise wrong(formula, "A formula takes no comments. Put a name with # in backticks.")
    return " ".join(_TOKEN.sub(token, formula).split())


def _literal(text: str) -> str:
    if "\\" not in text:
        return text.removeprefix("r")[1:-1]
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        raise wrong(text, "It is not a valid text. Write a backslash twice.") from None


def _exact(df: pd.DataFrame) -> dict[str, Any]:
    return {str(name): name for name in df.columns} | {
        name: name for name in df.columns if isinstance(name, str)
    }


def _column(name: str, df: pd.DataFrame, scope: Scope) -> str | None:
    columns = _exact(df)
    if name in columns or len(lookalikes(df, name)) == 1:
        return scope.alias(df, columns.get(name, name))
    return None


def _refuse(name: str, df: pd.DataFrame) -> str:
    raise wrong(name, str(not_found(df, name)))


def _word(found: re.Match[str], df: pd.DataFrame, scope: Scope, roles: Collection[str]) -> str:
    """One word, as an alias if it names a column."""
    columns = _exact(df)
    word, after = found["word"], found.string[found.end() :].lstrip()
    called = after.startswith("(")
    if re.match("=[^=]", after) or (called and word in roles):
        return word
    if keyword.iskeyword(word) and not (word in columns and after[:1] in ")+*/:,~"):
        return word
    if word in columns and not called:
        return scope.alias(df, columns[word])
    for head in (word[:at] for at in range(len(word) - 1, 0, -1) if word[at] == "."):
        if head in columns and head not in ("np", "pd") and word not in _FROM_R:
            return scope.alias(df, columns[head]) + word[len(head) :]
    head, dot, rest = word.partition(".")
    thing = None if word in _FROM_R and dot else _outside(head, called or bool(dot), len(df))
    if thing is not None:
        scope.objects[head] = thing
        return word
    if called and word in ("factor", "as.factor", "i"):  # R's and fixest's names for it
        scope.objects["C"] = _outside("C", True, 0)
        return "C"
    if called and word in _FROM_R:
        scope.objects[word.replace(".", "_")] = _FROM_R[word]
        return word.replace(".", "_")
    if not called and (alias := _column(word, df, scope) or _WORDS.get(word)):
        return alias
    if dot and (alias := _column(head, df, scope)):
        return alias + dot + rest
    if called:
        term = word + after[: after.find(")") + 1]
        known = f"The roles are {', '.join(f'{role}()' for role in roles)}."
        fix = _ELSEWHERE.get(word, f"{nearest(word, roles)} {known}".strip())
        raise wrong(term, f"There is no function {word!r}. {fix}")
    spaced = [name for name in columns if name != word and name in found.string and word in name]
    if spaced and not spaced[0].isidentifier():
        raise wrong(word, f"Write that name in backticks: `{spaced[0]}`.")
    return _refuse(word, df)


def _outside(name: str, is_code: bool, n_rows: int) -> Any:
    """A function, module or constant: the caller's own, or else formulaic's or Python's.

    Never an array: a misspelt column must not turn into some variable of the notebook.
    """
    from formulaic.transforms import TRANSFORMS

    def suits(thing: Any) -> bool:
        if is_code:
            return callable(thing) or isinstance(thing, ModuleType)
        if isinstance(thing, list | tuple):
            return len(thing) != n_rows
        constant = type | set | frozenset | dict | datetime.date | datetime.timedelta
        return np.isscalar(thing) or isinstance(thing, constant)

    frame, _ = caller()
    for names in (frame.f_locals, frame.f_globals, TRANSFORMS, {"pd": pd}, vars(builtins)):
        if name in names and (suits(names[name]) or (is_code and names is TRANSFORMS)):
            return names[name]
    return None
