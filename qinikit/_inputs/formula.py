"""R-style formulas: from their text to the expression that plays each role."""

import ast
import builtins
import datetime
import keyword
import re
from collections.abc import Collection
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import Caution, caller, nearest
from qinikit._inputs.columns import lookalikes, not_found
from qinikit._inputs.scope import ALIAS, Scope, aliases_in, wrong

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?<![\w.])Q\(\s*(?P<q>{_STRING})\s*\)|(?P<text>(?:(?<![\w.])r)?{_STRING})"""
    r"""|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>[^\W\d][\w.]*)"""
    r"""|(?P<sign>\^|%in%|%/%|%%|&&?|\|\|?|!(?!=)|[()\[\]{}~$])"""
)
_SIGNS = {"^": "**", "%in%": " in ", "%/%": "//", "%%": "%", "!": " not "}
_WORDS = {"TRUE": "True", "FALSE": "False"}
_ELSEWHERE = {
    **dict.fromkeys(["interaction", "paste", "paste0"], "To join ids, write cluster(a, b)."),
    **dict.fromkeys(["cbind", "ratio", "versus", "by"], "Only df.qini.impact takes it."),
    "offset": "Subtract it from the outcome, left of ~, or use it as a covariate.",
}
#: The formula's functions, and the keyword that each stands for.
ROLES = {"treat": "treatment"} | {
    role: role
    for role in (
        *("score", "cluster", "cost", "propensity", "policy"),
        *("saturation", "strata", "weights", "expected_cost", "unit", "eligible"),
    )
}
#: Only `impact` has these. In other calls, a function of the user's may bear such a name.
IMPACT_ROLES = {"versus": "versus", "by": "by"}
#: Roles that several columns can play together.
JOINT = ("cluster", "strata")
#: Between the factors of a covariate's term. It cannot occur in code.
TIMES = "\0"
_SUBTRACTED_ROLE = re.compile(rf"-[\s(]*({'|'.join(ROLES)})\s*\([^()]*\)?")
#: Arithmetic on ids would merge unrelated clusters: 1 + 2 is also 2 + 1.
_JOINED_IDS = re.compile(r"_column\d+_( [-+*/&|] _column\d+_)+")
_FIXEST_IDS = re.compile(r"_column\d+_( \*\* _column\d+_)+")
_COMBINE = "If several columns together name a cluster, write cluster(a, b)."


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
    spaced = [name for name in columns if name != word and name in found.string and word in name]
    if spaced and not spaced[0].isidentifier():
        raise wrong(word, f"Write that name in backticks: `{spaced[0]}`.")
    if called:
        term = word + after[: after.find(")") + 1]
        known = f"The roles are {', '.join(f'{role}()' for role in roles)}."
        fix = _ELSEWHERE.get(word, f"{nearest(word, roles)} {known}".strip())
        raise wrong(term, f"There is no function {word!r}. {fix}")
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


def parse(
    formula: Any, df: pd.DataFrame, scope: Scope, of_impact: bool = False
) -> dict[str, list[str]]:
    """The code of each role's expressions, by keyword. A covariate's factors join with TIMES."""
    known = ROLES | IMPACT_ROLES if of_impact else ROLES
    if not isinstance(formula, str):
        raise wrong(repr(formula)[:60], "The first argument is a formula, written as text.")
    code = translate(formula, df, scope, [*known, "cbind", "ratio"] if of_impact else known)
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
        if not any(_role(node, known) for call in calls for node in ast.walk(call)):
            if aliases_in("".join(factors)):
                roles.setdefault("covariates", []).append(TIMES.join(map(ast.unparse, calls)))
            elif factors != ["1"]:
                raise wrong(term, "A covariate must use a column.")
            continue
        call, role = calls[0], _role(calls[0], known)
        if len(calls) > 1 or role is None or not isinstance(call, ast.Call):
            raise wrong(term, "A role stands alone, joined to the other terms by +.")
        if call.keywords or not call.args or (len(call.args) > 1 and role not in JOINT):
            raise wrong(term, "Put one column or expression between the brackets.")
        codes = [ast.unparse(argument) for argument in call.args]
        if role == "cluster" and "cluster" in roles:
            raise wrong(term, f"Each unit belongs to one cluster, so there is one term. {_COMBINE}")
        if role in JOINT:
            if any(map(_JOINED_IDS.fullmatch, codes)):
                fix = _COMBINE.replace("cluster(", f"{role}(")
                raise wrong(term, f"That would do arithmetic on the ids. {fix}")
            codes = [c for x in codes for c in (aliases_in(x) if _FIXEST_IDS.fullmatch(x) else [x])]
        roles.setdefault(role, []).extend(codes)
    scope.cautions += _lost_powers(right, scope)
    return roles


def _role(node: ast.AST, known: dict[str, str]) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return known.get(node.func.id)
    return None


class _ByRow(ast.NodeTransformer):
    """`and`, `or`, `not`, `in` and chained comparisons, as pandas writes them."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                among = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
                negated = isinstance(operator, ast.NotIn)
                tests.append(ast.UnaryOp(ast.Invert(), among) if negated else among)
            else:
                tests.append(ast.Compare(left, [operator], [right]))
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), tests)


def _expression(code: str, scope: Scope) -> ast.expr:
    try:
        return _ByRow().visit(ast.parse(code.strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise wrong(scope.written(code), "It is not a column or a valid expression.") from None


def _split(right: str) -> list[str]:
    """The pieces between the + signs that stand outside all brackets."""
    pieces, depth = [""], 0
    for character in right:
        depth += (character in "([{") - (character in ")]}")
        if character == "+" and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces if piece.strip()]


def _lost_powers(right: str, scope: Scope) -> list[Caution]:
    """Cautions about x^2 or x*x between terms, where they build interactions and not powers."""
    cautions = []
    for piece in _split(right):
        power = re.fullmatch(r"(\w[\w.]*(?:\(.*\))?|\(\s*\w+\s*\))\s*\*\*\s*(\d+)", piece)
        square = re.fullmatch(rf"({ALIAS.pattern})\s*[*:]\s*\1", piece)
        if found := power or square:
            base, order = scope.written(found[1]), power[2] if power else 2
            term = scope.written(piece).replace("**", "^")
            finding = f"In a formula, `{term}` is just {base}, as in R."
            advice = f"For the power, write I({base}^{order})."
            plain = f"A power of {base} was written in a way that the analysis ignores."
            cautions.append(Caution("lost power", finding, advice, term, plain))
    return cautions


def _terms(right: str, scope: Scope) -> list[list[str]]:
    """Each term as its factors, by formulaic."""
    from formulaic import Formula, SimpleFormula

    for piece in _split(right):  # formulaic would list every product before it saw the repeats
        if re.fullmatch(r"\(.*\)\s*\*\*\s*(\d\d+|[7-9])", piece):
            raise wrong(scope.written(piece), "That asks for too many interactions. Name them.")
    try:
        parsed = Formula(right)
    except Exception:  # formulaic raises its own errors, SyntaxError and IndexError
        parsed = None
    if not isinstance(parsed, SimpleFormula):
        term = _first_bad_term(right)
        fix = "Check its brackets and operators, and put names with spaces in backticks."
        if "|" in term or term.startswith("cluster("):
            fix += f" Clusters go in cluster(...). {_COMBINE}"
        if "|" in term:
            fix += " For a fixed effect, add the covariate C(...)."
        raise wrong(scope.written(term), fix)
    return [[factor.expr for factor in term.factors] for term in parsed]


def _first_bad_term(right: str) -> str:
    for term in _split(right):
        try:
            ast.parse(term.replace("):", ")*"), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return term
    return right


def without_minus(expression: str) -> str | None:
    """What a leading minus applies to, as in -churn or -price * refunded; else None."""
    if not expression.startswith("-"):
        return None
    try:
        node = ast.parse(re.sub("`[^`]*`", "name", expression), mode="eval").body
    except SyntaxError:  # a column with spaces in its name
        return None if re.search("[-+]", expression[1:]) else expression[1:].strip()
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return None
    rest = expression[1:].strip()
    bracketed = isinstance(node, ast.UnaryOp) and rest[0] + rest[-1] == "()"
    return rest[1:-1] if bracketed and rest.count("(") == 1 else rest
