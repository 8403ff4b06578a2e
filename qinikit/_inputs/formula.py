"""R-style formulas: which expression plays which role, and what the rest says of covariates."""

import ast
import re
from functools import reduce
from typing import Any

import pandas as pd

from qinikit._errors import Caution
from qinikit._inputs.scope import ALIAS, Scope, aliases_in, wrong
from qinikit._inputs.tokens import translate

#: The formula's functions, and the keyword that each stands for.
ROLES = {"treat": "treatment"} | {
    role: role
    for role in (
        *("score", "cluster", "cost", "propensity", "policy"),
        *("saturation", "strata", "weights", "expected_cost", "unit", "eligible"),
    )
}
#: Roles that several columns can play together.
JOINT = ("cluster", "strata")
#: Between the factors of a covariate's term. It cannot occur in code.
TIMES = "\0"

_SUBTRACTED_ROLE = re.compile(rf"-[\s(]*({'|'.join(ROLES)})\s*\([^()]*\)?")
#: Arithmetic on ids would merge unrelated clusters: 1 + 2 is also 2 + 1.
_JOINED_IDS = re.compile(r"_column\d+_( [-+*/&|] _column\d+_)+")
_FIXEST_IDS = re.compile(r"_column\d+_( \*\* _column\d+_)+")
_COMBINE = "If several columns together name a cluster, write cluster(a, b)."


def parse(formula: Any, df: pd.DataFrame, scope: Scope) -> dict[str, list[str]]:
    """The code of each role's expressions, by keyword. A covariate's factors join with TIMES."""
    if not isinstance(formula, str):
        raise wrong(repr(formula)[:60], "The first argument is a formula, written as text.")
    code = translate(formula, df, scope, ROLES)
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
                roles.setdefault("covariates", []).append(TIMES.join(map(ast.unparse, calls)))
            elif factors != ["1"]:
                raise wrong(term, "A covariate must use a column.")
            continue
        call, role = calls[0], _role(calls[0])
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


def _role(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return ROLES.get(node.func.id)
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
    """Between terms, ^, * and : build interactions, and a term's interaction with itself is it."""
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
