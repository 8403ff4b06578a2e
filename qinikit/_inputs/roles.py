"""Which columns play which role, whether the call said so by keyword or by formula."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from qinikit._errors import Caution, QiniError, between, is_number
from qinikit._inputs.columns import are_values, has_column, name_of
from qinikit._inputs.formula import JOINT, ROLES, parse
from qinikit._inputs.libraries import header, is_dask
from qinikit._inputs.request import Request
from qinikit._inputs.scope import EXAMPLE, Predicted, Scope, Scorer, aliases_in
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._support import ESTIMATORS, Option, check

KEYWORDS = ("outcome", *ROLES.values(), "covariates")
_IN_FORMULA = {"treatment": "treat"}
_NUMBER_RANGES = {"propensity": (0, 1), "expected_cost": (0, math.inf)}

#: An expression's code or a number; or one of those for each arm or stratum, by its label.
Spec = str | float | dict[Any, str | float]


@dataclass(frozen=True)
class Roles:
    """Each role's expressions, in the scope's aliases. A plain column is just its alias."""

    specs: Mapping[str, list[Spec]]
    scope: Scope
    ranked_by: str | None  # "score" or "policy"
    titles: list[str] = field(default_factory=list)  # of the scores, where the user gave some
    every_arm: bool = False  # whether to keep all arms, though there is no dict of scores
    options: frozenset[Option] = frozenset()

    def __getitem__(self, role: str) -> list[str]:
        """All the code that a role uses."""
        specs = self.specs.get(role, [])
        parts = [part for s in specs for part in (s.values() if isinstance(s, dict) else [s])]
        return [part for part in parts if isinstance(part, str)]

    def one(self, role: str) -> Any:
        return self.specs.get(role, [None])[0]

    @property
    def rankings(self) -> list[Any]:
        """The scores or the policies. Only `impact` has both, and then the score comes first."""
        if self.ranked_by is None:
            return []
        return [*self.specs.get("score", []), *self.specs.get("policy", [])]

    @property
    def of_a_policy(self) -> list[str]:
        """The code that a policy reads in new rows."""
        return self["score"] + self["expected_cost"] + self["eligible"]

    @property
    def by_arm(self) -> bool:
        """Whether some score is a dict of several arms' effects."""
        return any(isinstance(spec, dict) for spec in self.rankings)

    def name(self, role: str) -> str | None:
        return ", ".join(self.scope.written(code) for code in self[role]) or None

    def cautions(self) -> list[Caution]:
        """Cautions about a score or covariate that is made from the outcome.

        They are not refusals, as only the user knows whether that part of the outcome's expression
        came before the treatment.
        """
        covariates, outcome = aliases_in(" ".join(self["covariates"])), self["outcome"][0]
        cautions = []
        for role in ("score", "policy"):
            for code in self[role]:
                if set(aliases_in(code)).issuperset(aliases_in(outcome)):
                    name = self.scope.written(code)
                    leak = "is made from the outcome, so it looks better than it can be in use."
                    finding, plain = f"The {role} {name!r} {leak}", f"The {role} {leak}"
                    advice = "Build it from what was known before the treatment."
                    cautions.append(Caution("leak", finding, advice, name, plain))
        for alias in aliases_in(outcome):
            if alias in covariates:
                name = self.scope.written(alias)
                finding = (
                    f"The covariate {name!r} is also part of the outcome. Unless it was known "
                    "before the treatment, it biases the curve."
                )
                cautions.append(Caution("covariate in outcome", finding, "Leave it out.", name))
        return cautions


def assign_roles(
    frame: Any, request: Request, ranked_by: str | None, several: bool = False
) -> Roles:
    """Give each column its role, and check the options. `several` allows more than one score."""
    roles = name_roles(frame, request, ranked_by, several)
    check_roles(roles, several)
    roles = replace(roles, options=options_of(frame, roles, request))
    check(roles.options)
    return roles


def check_roles(roles: Roles, several: bool = False) -> None:
    _check_counts(roles, several)
    if roles["covariates"]:
        check_covariates(roles)


def options_of(frame: Any, roles: Roles, request: Request) -> frozenset[Option]:
    """Those of the call's options that some other option rules out."""
    scope, model, design = roles.scope, request.model, request.design
    designs = list(design.values()) if isinstance(design, Mapping) else [design]
    is_mean = isinstance(model, str) and model == "mean"
    asked = {
        Option.DESIGN_BY_STRATUM: isinstance(design, Mapping),
        Option.SATURATION: roles["saturation"],
        Option.COVARIATES: roles["covariates"],
        Option.MEAN: is_mean,
        Option.MODEL: model is not None and not is_mean,
        Option.WEIGHTS: roles["weights"],
        Option.UNIT: roles["unit"],
        Option.ELIGIBLE: roles["eligible"],
        Option.COST: roles["cost"],
        Option.EXPECTED_COST: "expected_cost" in roles.specs,
        Option.MAX_BUDGET: request.max_budget != Request.max_budget,
        Option.RANDOM_TIES: request.ties == "random",
        Option.SLOTS: request.slots,
        Option.POINTS: request.n_points,
        Option.MANY_POINTS: (request.n_points or 0) > MAX_DENSE_POINTS,
        Option.SCORE_BY_ARM: roles.by_arm,
        Option.LEARNED_SCORE: any(isinstance(x, Predicted) for x in scope.values.values()),
        Option.VALUES: scope.values,
        Option.CLUSTER_EXPRESSION: set(roles["cluster"]) - {*scope.columns, *scope.values},
        Option.NO_RANKING: roles.ranked_by != "score",
        Option.DASK: is_dask(frame) and roles.ranked_by == "score",
    }
    asked |= {one._option: True for one in designs if hasattr(one, "_option")}
    names = request.estimator if is_list_like(request.estimator) else [request.estimator]
    asked |= {option: name in map(str, names) for name, option in ESTIMATORS.items()}
    return frozenset(option for option, given in asked.items() if given)


def name_roles(
    frame: Any,
    request: Request,
    ranked_by: str | None,
    several: bool,
    of_impact: Mapping[str, Any] | None = None,
) -> Roles:
    """`of_impact` has the keywords that only `impact` takes."""
    df, scope, formula = header(frame), Scope(), request.formula
    specs: dict[str, Any] = {} if formula is None else parse(formula, df, scope, bool(of_impact))
    titles: list[str] = []
    keywords = {role: getattr(request, role) for role in KEYWORDS} | dict(of_impact or {})
    for role, given in keywords.items():
        if given is None:
            continue
        if role in specs:
            raise QiniError(
                f"`{scope.written(specs[role][0])}` in the formula and {role}= both give the "
                f"{role}. Keep one of them."
            )
        if role == "score" and several and isinstance(given, Mapping) and given:
            named = _curves_of(given, request)
            titles, given = [str(title) for title in named], list(named.values())
        specs[role] = [_spec(df, scope, role, item) for item in items_of(df, role, given)]
    return Roles(specs, scope, ranked_by, titles)


def _curves_of(scores: Mapping[Any, Any], request: Request) -> Mapping[Any, Any]:
    """A dict in `compare`: curves by their titles, or arms to set against each arm alone."""
    if any(isinstance(value, Mapping) for value in scores.values()):
        return scores
    by_arm = (request.expected_cost, request.propensity)
    is_by_arm = any(isinstance(x, Mapping) and set(x) & set(scores) for x in by_arm)
    if request.control is None and not is_by_arm:
        return scores
    if len(scores) == 1 or isinstance(request.estimator, list | tuple):
        return {"all arms": scores}
    return {"all arms": scores} | {f"{arm} only": {arm: score} for arm, score in scores.items()}


def items_of(df: pd.DataFrame, role: str, given: Any) -> list[Any]:
    many = isinstance(given, list | tuple | pd.Index) and not has_column(df, given)
    items = list(given) if many and not are_values(df, given) else [given]
    if not items and role != "covariates":
        raise QiniError(f"{role}= is an empty list. Name a column, or leave the argument out.")
    return items


def _spec(df: pd.DataFrame, scope: Scope, role: str, given: Any, nested: bool = False) -> Any:
    if isinstance(given, Mapping) and given and role in ("score", *_NUMBER_RANGES) and not nested:
        return {label: _spec(df, scope, role, part, True) for label, part in given.items()}
    if isinstance(given, Scorer) and role in ("score", "policy", "versus"):
        return _predicted(scope, given, role != "score")
    if are_values(df, given):
        name = name_of(given, role)
        if isinstance(given, pd.Series) and has_column(df, given.name):
            column = df[given.name]  # so that it is known to be the outcome, say
            if isinstance(column, pd.Series) and column.equals(given):
                return scope.alias(df, given.name)
            if role == "outcome":  # 1 - df["churn"] keeps the name, but is not churn
                negated = given.dtype.kind in "if" and (-given).equals(column)
                name = f"-{name}" if negated else role
        alias = scope.new_alias(
            f"{name} {len(scope.values) + 1}" if name in _given(scope) else name
        )
        scope.values[alias] = given
        return alias
    if is_number(given) and not (isinstance(given, int | np.integer) and has_column(df, given)):
        if role in _NUMBER_RANGES:
            free_arm = nested and role == "expected_cost"
            return between(role, given, *_NUMBER_RANGES[role], ends=free_arm)
        if role == "cost" and not has_column(df, given):
            raise QiniError(
                f"cost= takes a column's name, not the number {given!r}. If every unit costs the "
                f"same, pass expected_cost={given!r}, or give the cost per cluster of treating "
                "all as max_budget=."
            )
    if role == "propensity" and hasattr(given, "assign") and not isinstance(given, pd.DataFrame):
        raise QiniError(f"propensity= got a design. Pass it as design={given!r}.")
    if not isinstance(given, Hashable) and type(given).__name__ not in ("Expr", "Expression"):
        raise QiniError(
            f"{role}= takes a column's name, or one value for each row, not a "
            f"{type(given).__name__}."
        )
    return scope.alias(df, given)


def _predicted(scope: Scope, model: Scorer, as_policy: bool) -> Any:
    if as_policy and len(model._arms) > 1:
        raise QiniError(
            "A policy has one treatment, and this model has several arms. Use "
            "df.qini(..., score=model), and read the curve with at(budget=...)."
        )
    known = {given.model for given in scope.values.values() if isinstance(given, Predicted)}
    title, aliases = "the model" if not known else f"model {len(known) + 1}", {}
    for place, arm in enumerate(model._arms):
        aliases[arm] = scope.new_alias(title if len(model._arms) == 1 else f"{title} ({arm})")
        scope.values[aliases[arm]] = Predicted(model, place, as_policy)
    return aliases if len(aliases) > 1 else aliases[model._arms[0]]


def _given(scope: Scope) -> list[str]:
    return [scope.shown[alias] for alias in scope.values]


def _check_counts(roles: Roles, several: bool) -> None:
    ranked_by = roles.ranked_by
    for other in {"policy", "score"} - {ranked_by}:
        if roles[other] and ranked_by:
            use = "df.qini.value(policy=...)" if other == "policy" else "df.qini(...)"
            raise QiniError(
                f"This call takes a {ranked_by}, not a {other}. For a {other}, use {use}."
            )
    for role in ("outcome", "treatment", ranked_by):
        if role and not roles[role]:
            term = "it left of ~" if role == "outcome" else f"{_IN_FORMULA.get(role, role)}(...)"
            raise QiniError(
                f'The {role} is not named. Pass {role}="column", or put {term} in a formula. '
                f"A working example: {EXAMPLE}"
            )
    for role, specs in roles.specs.items():
        if len(specs) > 1 and role not in (*JOINT, "covariates", ranked_by if several else None):
            names = ", ".join(f"`{roles.scope.written(str(spec))}`" for spec in specs[:4])
            fix = "use df.qini.compare(...) for several" if role == "score" else "keep one"
            raise QiniError(
                f"There is more than one {role}: {names}. Name one column; {fix}. "
                f"A working example: {EXAMPLE}"
            )


def check_covariates(roles: Roles) -> None:
    used = set(aliases_in(" ".join(roles["covariates"])))
    for role in ("treatment", "outcome", "cost", "saturation"):
        # The price in cost(price * bought) is a fair covariate, as long as `bought` is not one.
        parts = aliases_in(" ".join(roles[role]))
        if parts and used.issuperset(parts):
            raise QiniError(
                f"The {role} {roles.name(role)!r} cannot be a covariate: it "
                "would bias the curve. Use only what was known before the treatment was drawn."
            )
