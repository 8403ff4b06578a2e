"""Which columns play which role, whether the call said so by keyword or by formula."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, between, is_number
from qinikit._frames.lookup import check_frame, has_column
from qinikit._inputs.formula import EXAMPLE, Scope, aliases_in, parse

KEYWORDS = (
    "outcome",
    "treatment",
    "score",
    "policy",
    "cluster",
    "cost",
    "propensity",
    "covariates",
)
_IN_FORMULA = {"treatment": "treat"}


@dataclass(frozen=True)
class Roles:
    """Each role's expressions, in the scope's aliases. A plain column is just its alias."""

    code: Mapping[str, list[str]]
    scope: Scope
    propensity: float | None  # where it is a number

    def __getitem__(self, role: str) -> list[str]:
        return self.code.get(role, [])

    def cautions(self) -> list[str]:
        """Only the user knows whether a part of the outcome's expression came before treatment."""
        covariates, outcome = aliases_in(" ".join(self["covariates"])), self["outcome"][0]
        leaks = [
            f"The {role} {self.scope.written(code)!r} is made from the outcome, so it looks "
            "better than it can be in use. Build it from what was known before the treatment."
            for role in ("score", "policy")
            for code in self[role]
            if set(aliases_in(code)).issuperset(aliases_in(outcome))
        ]
        return leaks + [
            f"The covariate {self.scope.written(alias)!r} is also part of the outcome. Unless it "
            "was known before the treatment, it biases the curve: leave it out."
            for alias in aliases_in(outcome)
            if alias in covariates
        ]


def assign_roles(
    df: pd.DataFrame, arguments: Mapping[str, Any], ranked_by: str, several: bool = False
) -> Roles:
    """`ranked_by` is "score" or "policy"; `several` allows more than one of them."""
    check_frame(df)
    scope = Scope()
    formula = arguments.get("formula")
    code = {} if formula is None else parse(formula, df, scope)
    number = None
    for role in KEYWORDS:
        given = arguments.get(role)
        if given is None:
            continue
        if role in code:
            raise QiniError(
                f"`{scope.written(code[role][0])}` in the formula and {role}= both give the "
                f"{role}. Keep one of them."
            )
        named = isinstance(given, int | np.integer) and has_column(df, given)
        if role == "propensity" and is_number(given) and not named:
            number = between("propensity", given, 0, 1, ends=False)
        else:
            code[role] = [scope.alias(name) for name in _names(df, role, given)]
    roles = Roles(code, scope, number)
    _check_counts(roles, ranked_by, several)
    _check_covariates(roles)
    return roles


def _names(df: pd.DataFrame, role: str, given: Any) -> list[Hashable]:
    many = isinstance(given, list | tuple | pd.Index) and not has_column(df, given)
    names = list(given) if many else [given]
    if not names and role != "covariates":
        raise QiniError(f"{role}= is an empty list. Name a column, or leave the argument out.")
    for name in names:
        if role == "cost" and is_number(name) and not has_column(df, name):
            raise QiniError(
                f"cost= takes a column's name, not the number {name!r}. If every unit costs the "
                "same, leave it out and give the cost per cluster of treating all as max_budget=."
            )
        if not isinstance(name, Hashable) or isinstance(name, pd.Series):
            several = " or a list of names" * (role in ("cluster", "covariates", "score"))
            raise QiniError(
                f"{role}= takes a column's name{several}, not a {type(name).__name__}. To use "
                f'values, put them in the frame first: df.assign(new=values), then {role}="new".'
            )
    return names


def _check_counts(roles: Roles, ranked_by: str, several: bool) -> None:
    other = "policy" if ranked_by == "score" else "score"
    if roles[other]:
        use = "df.qini.value(policy=...)" if other == "policy" else "df.qini(...)"
        raise QiniError(f"This call takes a {ranked_by}, not a {other}. For a {other}, use {use}.")
    for role in ("outcome", "treatment", ranked_by):
        if not roles[role]:
            term = "it left of ~" if role == "outcome" else f"{_IN_FORMULA.get(role, role)}(...)"
            raise QiniError(
                f'The {role} is not named. Pass {role}="column", or put {term} in a formula. '
                f"A working example: {EXAMPLE}"
            )
    for role in ("outcome", "treatment", "cost", "propensity", ranked_by):
        if len(roles[role]) > 1 and not (several and role == ranked_by):
            names = ", ".join(f"`{roles.scope.written(code)}`" for code in roles[role][:4])
            fix = "use df.qini.compare(...) for several" if role == "score" else "keep one"
            raise QiniError(
                f"There is more than one {role}: {names}. Name one column; {fix}. "
                f"A working example: {EXAMPLE}"
            )


def _check_covariates(roles: Roles) -> None:
    used = set(aliases_in(" ".join(roles["covariates"])))
    for role in ("treatment", "outcome", "cost"):
        # The price in cost(price * bought) is a fair covariate, as long as `bought` is not one.
        parts = aliases_in(" ".join(roles[role]))
        if parts and used.issuperset(parts):
            raise QiniError(
                f"The {role} {roles.scope.written(roles[role][0])!r} cannot be a covariate: it "
                "would bias the curve. Use only what was known before the treatment was drawn."
            )
