"""R-style formulas: which expression plays which role, and what the rest says of covariates.

Every column name is swapped for an alias before anything is parsed. So a column may be called
`class`, `uplift.hat` or `C`, and no name is ever run as code.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, caller, nearest
from qinikit._frames.lookup import not_found

#: The formula's functions, and the keyword that each stands for.
ROLES = {
    "treat": "treatment",
    "score": "score",
    "cluster": "cluster",
    "cost": "cost",
    "propensity": "propensity",
    "policy": "policy",
}
EXAMPLE = "bought ~ treat(treated) + score(score) + cluster(buyer)"

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>[^\W\d][\w.]*)|\^"""
)
_ALIAS = re.compile(r"_column\d+_")
_SUBTRACTED_ROLE = re.compile(rf"-[\s(]*({'|'.join(ROLES)})\s*\([^()]*\)?")
#: Arithmetic on ids would merge unrelated clusters: 1 + 2 is also 2 + 1.
_JOINED_IDS = re.compile(r"_column\d+_( [-+*/] _column\d+_)+")
_COMBINE = "If several columns together name a cluster, write cluster(a, b)."


@dataclass
class Scope:
    """What the names in a call's expressions stand for."""

    columns: dict[str, Hashable] = field(default_factory=dict)  # by alias
    objects: dict[str, Any] = field(default_factory=dict)  # functions, modules and constants

    def alias(self, name: Hashable) -> str:
        for alias, known in self.columns.items():
            if type(known) is type(name) and known == name:
                return alias
        alias = f"_column{len(self.columns)}_"
        self.columns[alias] = name
        return alias

    def written(self, code: str) -> str:
        """The code with the user's names back in."""
        return _ALIAS.sub(lambda found: str(self.columns.get(found[0], found[0])), code)


def aliases_in(code: str) -> list[str]:
    return list(dict.fromkeys(_ALIAS.findall(code)))


def wrong(term: str, problem: str) -> QiniError:
    return QiniError(f"Cannot use `{term}` in the formula. {problem} A working example: {EXAMPLE}")


def parse(formula: Any, df: pd.DataFrame, scope: Scope) -> dict[str, list[str]]:
    """The code of each role's expressions, by keyword. Covariates are formulaic terms."""
    if not isinstance(formula, str):
        raise wrong(repr(formula)[:60], "The first argument is a formula, written as text.")
    code = _TOKEN.sub(lambda found: _resolve(found, df, scope), " ".join(formula.splitlines()))
    left, tilde, right = (part.strip() for part in code.partition("~"))
    if not (tilde and left and right):
        raise wrong(formula, "It needs the outcome, then ~, then the other terms.")
    if subtracted := _SUBTRACTED_ROLE.search(right):  # formulaic would drop it without a word
        raise wrong(
            scope.written(subtracted[0]),
            "Roles are joined by +. A sign goes inside the brackets, as in score(-risk).",
        )
    roles = {"outcome": [ast.unparse(_expression(left, scope))]}
    for factors in _terms(right, scope):
        calls = [_expression(factor, scope) for factor in factors]
        term = scope.written(":".join(factors))
        if not any(_role(node) for call in calls for node in ast.walk(call)):
            if aliases_in("".join(factors)):
                joined = ":".join(f if _ALIAS.fullmatch(f) else f"{{{f}}}" for f in factors)
                roles.setdefault("covariates", []).append(joined)
            elif factors != ["1"]:
                raise wrong(term, "A covariate must use a column.")
            continue
        call, role = calls[0], _role(calls[0])
        if len(calls) > 1 or role is None or not isinstance(call, ast.Call):
            raise wrong(term, "A role stands alone, joined to the other terms by +.")
        if call.keywords or not call.args or (len(call.args) > 1 and role != "cluster"):
            raise wrong(term, "Put one column or expression between the brackets.")
        codes = [ast.unparse(argument) for argument in call.args]
        if role == "cluster" and "cluster" in roles:
            raise wrong(term, f"Each unit belongs to one cluster, so there is one term. {_COMBINE}")
        if role == "cluster" and any(map(_JOINED_IDS.fullmatch, codes)):
            raise wrong(term, f"That would do arithmetic on the ids. {_COMBINE}")
        roles.setdefault(role, []).extend(codes)
    return roles


def _role(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return ROLES.get(node.func.id)
    return None


def _expression(code: str, scope: Scope) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise wrong(scope.written(code), "It is not a column or a valid expression.") from None


def _terms(right: str, scope: Scope) -> list[list[str]]:
    """Each term as its factors, by formulaic."""
    from formulaic import Formula, SimpleFormula

    try:
        parsed = Formula(right)
    except Exception:  # formulaic raises its own errors, SyntaxError and IndexError
        parsed = None
    if not isinstance(parsed, SimpleFormula):
        term = _first_bad_term(right)
        fix = "Check its brackets and operators, and put names with spaces in backticks."
        if "|" in term or term.startswith("cluster("):
            fix += f" Clusters go in cluster(...). {_COMBINE}"
        raise wrong(scope.written(term), fix)
    return [[factor.expr for factor in term.factors] for term in parsed]


def _first_bad_term(right: str) -> str:
    for term in re.split(r"\+(?![^()]*\))", right):
        try:
            ast.parse(term.strip().replace("):", ")*"), mode="eval")
        except SyntaxError:
            if term.strip():
                return term.strip()
    return right


def _resolve(found: re.Match[str], df: pd.DataFrame, scope: Scope) -> str:
    """One token of the formula, as an alias if it names a column."""
    if found["text"]:
        return found[0]
    if found[0] == "^":  # a power, as in R
        return "**"
    columns = {str(name): name for name in df.columns} | {
        name: name for name in df.columns if isinstance(name, str)
    }
    if found["quoted"] is not None:
        if found["quoted"] not in columns:
            raise wrong(found["quoted"], str(not_found(df, found["quoted"])))
        return scope.alias(columns[found["quoted"]])
    word, after = found["word"], found.string[found.end() :].lstrip()
    called = after.startswith("(")
    if called and word in ("factor", "as.factor"):  # R's names for it
        word = "C"
    head, dot, rest = word.partition(".")
    if re.match("=[^=]", after) or (called and word in ROLES):
        return word
    if keyword.iskeyword(word) and not (word in columns and after[:1] in ")+*/:,~"):
        return word
    if word in columns and not called:
        return scope.alias(columns[word])
    if head in columns and dot and head not in ("np", "pd"):
        return scope.alias(columns[head]) + dot + rest
    thing = _outside(head, called or bool(dot))
    if thing is not None:
        scope.objects[head] = thing
        return word
    if called:
        term = word + after[: after.find(")") + 1]
        roles = ", ".join(f"{role}()" for role in ROLES)
        raise wrong(
            term, f"There is no function {word!r}.{nearest(word, ROLES)} The roles are {roles}."
        )
    spaced = [name for name in columns if name != word and name in found.string and word in name]
    if spaced and not spaced[0].isidentifier():
        raise wrong(word, f"Write that name in backticks: `{spaced[0]}`.")
    raise wrong(word, str(not_found(df, word)))


def _outside(name: str, is_code: bool) -> Any:
    """A function, module or constant, from formulaic or from the caller's variables.

    Never an array: a misspelt column must not turn into some variable of the notebook.
    """
    from formulaic.transforms import TRANSFORMS

    frame, _ = caller()
    known = {**vars(builtins), **frame.f_globals, **frame.f_locals, **TRANSFORMS, "pd": pd}
    thing = known.get(name)
    if is_code:
        return thing if callable(thing) or type(thing) is type(np) or name in TRANSFORMS else None
    return thing if np.isscalar(thing) or isinstance(thing, type) else None
