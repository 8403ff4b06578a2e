"""The named columns, evaluated, and which of their rows take part."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Ints
from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs import totals
from qinikit._inputs.clusters import code_clusters
from qinikit._inputs.columns import Column, floats_with_gaps, spell
from qinikit._inputs.covariates import evaluate_factors
from qinikit._inputs.expressions import evaluate, some_rows, uses_other_rows
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import NoRows, Predicted, aliases_in
from qinikit._inputs.treatment import POLICY_OF_ARMS, Arms, labels_in, name_arms, read_eligible

#: The key of the outcome once it is the cluster's total on every row.
TOTAL = "total"
_PASS_OUTCOME_PER = (
    "Each cluster has its outcome {} on one row at most. If that is the cluster's total, pass "
    'outcome_per="cluster"; dropping the blank rows would give a wrong gain.'
)


class Missing(QiniError):
    """A refusal of missing values. It keeps its counts, to add up over Dask's partitions."""

    def __init__(self, counts: dict[str, int], fix: str) -> None:
        super().__init__(counts, fix)
        self.counts, self.fix = counts, fix

    def __str__(self) -> str:
        counts = ", ".join(f"{count:,} in {name}" for name, count in self.counts.items())
        return f"There are missing values: {counts}. {self.fix}"


@dataclass(frozen=True)
class Rows:
    columns: dict[str, Column]  # by code
    terms: list[str]  # the covariates, over those codes
    outcome: str
    left_out: tuple[int, int, int] = (0, 0, 0)  # blank rows, dropped rows, dropped clusters
    cautions: tuple[Caution, ...] = ()

    def take(self, keep: Bools) -> "Rows":
        kept = np.flatnonzero(keep)  # several times faster than a mask
        return replace(self, columns={code: c.take(kept) for code, c in self.columns.items()})


def arms_of(rows: Rows, roles: Roles, request: Request) -> Arms:
    column = rows.columns[roles["treatment"][0]]
    labels = labels_in(column)
    many = roles.by_arm or (roles.every_arm and request.treated is None and len(labels) > 2)
    several = len(set(map(spell, labels))) > 2 and None in (request.treated, request.control)
    if roles.ranked_by == "policy" and several:
        raise QiniError(
            f"The treatment {column.name} has the arms {listing(sorted(labels, key=str))}, and "
            f"value judges one: pass treated= and control=. {POLICY_OF_ARMS}"
        )
    return name_arms(column.name, labels, request.treated, request.control, many)


def named_rows(df: Any, roles: Roles) -> Rows:
    """The column of each role and covariate by its code, less the rows that are wholly empty."""
    scope = roles.scope
    raw = scope.read(df)
    gaps = [column.missing for column in raw.values() if column.missing is not None]
    blank_rows, blank = 0, None
    if gaps and len(gaps) == len(raw):
        blank = np.logical_and.reduce(gaps)
        if blank.all():
            raise NoRows(" with a value in the named columns")
        raw = {alias: some_rows(column, ~blank) for alias, column in raw.items()}
        blank_rows = int(blank.sum())
    columns: dict[str, Column] = {}
    if terms := roles["covariates"]:
        terms, columns = evaluate_factors(terms, raw, scope)
    for role in (role for role in roles.specs if role != "covariates"):
        columns |= {code: evaluate(code, raw, scope) for code in roles[role]}
    for model in dict.fromkeys(x.model for x in scope.values.values() if isinstance(x, Predicted)):
        treatment, outcome = (columns[roles[role][0]] for role in ("treatment", "outcome"))
        kept = np.arange(len(outcome.values)) if blank is None else np.flatnonzero(~blank)
        scope.cautions += model._judged_on(df, kept, treatment, outcome)
    for code in roles["score"] + roles["expected_cost"] + roles["cluster"]:  # a policy uses these
        if code not in raw and uses_other_rows(code, raw, scope, columns[code]):
            scope.across_rows.add(code)
    if len(source := aliases_in(" ".join(roles["treatment"]))) == 1:  # to see which arms it pools
        columns.setdefault(f"{source[0]} as it is", replace(raw[source[0]], missing=None))
    return Rows(columns, terms, roles["outcome"][0], (blank_rows, 0, 0))


def _clusters(rows: Rows, roles: Roles) -> Ints:
    """Codes, in which each row that lacks a label is a cluster of its own."""
    columns = [rows.columns[code] for code in roles["cluster"]]
    labelled = np.ones(len(rows.columns[rows.outcome].values), bool)
    for column in (column for column in columns if column.missing is not None):
        labelled &= ~np.asarray(column.missing)
    codes = np.cumsum(~labelled if columns else labelled) - 1
    if columns and labelled.any():
        known = code_clusters([column.take(labelled) for column in columns])[0]
        codes[labelled] = known + np.count_nonzero(~labelled)
    return codes


def complete_rows(rows: Rows, roles: Roles, request: Request, arms: Arms | None = None) -> Rows:
    """The rows that take part, by the rule for missing values.

    Where they are only a part of the data, `arms` are those of the whole.
    """
    model = request.model
    if request.outcome_per == "cluster":
        if not roles["cluster"]:
            raise QiniError('outcome_per="cluster" needs the cluster. Name it.')
        total = totals.on_every_row(rows.columns[rows.outcome], _clusters(rows, roles))
        rows = replace(rows, columns=rows.columns | {TOTAL: total}, outcome=TOTAL)
    columns = rows.columns
    needed = {rows.outcome, *(c for r in roles.specs if r not in _OPTIONAL for c in roles[r])}
    if isinstance(model, str) or model is None or request.missing != "raise":
        needed.update(aliases_in(" ".join(rows.terms)))  # a model of the user's may take gaps
    gaps = {code: c.missing for code, c in columns.items() if c.missing is not None}
    for code in set(roles["cost"]) & set(gaps) - needed:  # an untreated unit's blank cost is 0
        treatment = columns[roles["treatment"][0]]
        gaps[code] = gaps[code] & ((arms or arms_of(rows, roles, request)).of(treatment) > 0)
    for code in roles["eligible"]:  # the others need only their cluster, outcome and weight
        blank = gaps.get(code, np.zeros(len(columns[code].values), bool))
        may = blank.copy()
        may[~blank] = read_eligible(columns[code].take(~blank)) if not blank.all() else False
        for other in set(gaps) - {rows.outcome, code, *roles["cluster"], *roles["weights"]}:
            gaps[other] = gaps[other] & may
    gaps = {c: gap for c, gap in gaps.items() if c in (*needed, *roles["cost"]) and gap.any()}
    if gaps:
        for code in (code for code, gap in gaps.items() if arms is None and gap.all()):
            raise QiniError(f"Column {columns[code].name} is empty. Check how the frame was read.")
        rows = _without(gaps, rows, roles, request)
    for code in roles["weights"]:
        counted = floats_with_gaps(rows.columns[code], 0) != 0
        if counted.any() and not counted.all():
            unequal = np.bincount(cluster := _clusters(rows, roles), counted)[cluster] > 0
            rows = rows.take(unequal)  # a weight of 0 beside others is refused later
    return rows


_OPTIONAL = ("outcome", "cost", "covariates")


def _without(gaps: dict[str, Bools], rows: Rows, roles: Roles, request: Request) -> Rows:
    columns, missing = rows.columns, request.missing
    cluster, outcome = _clusters(rows, roles), columns[rows.outcome]
    once = request.outcome_per is None and totals.given_once(outcome, cluster)
    advice = _PASS_OUTCOME_PER.format(outcome.name)
    if missing == "raise":
        drop = (
            'Fill them in, or pass missing="drop_rows" to drop those units or '
            'missing="drop_clusters" to drop their whole clusters.'
        )
        counts = {columns[code].name: int(gap.sum()) for code, gap in gaps.items()}
        raise Missing(counts, advice if once else drop)
    dropped = np.logical_or.reduce(list(gaps.values()))
    whole = 0
    if missing == "drop_clusters" and roles["cluster"]:
        unlabelled = [gaps[code] for code in roles["cluster"] if code in gaps]
        spoiled = np.bincount(cluster, dropped) > 0
        dropped = spoiled[cluster]
        whole = int(spoiled.sum() - np.logical_or.reduce(unlabelled).sum())
    if dropped.all():
        names = ", ".join(columns[code].name for code in gaps)
        if once:
            raise QiniError(advice)
        raise NoRows(f" left once those with missing values in {names} go")
    left_out = (rows.left_out[0], int(dropped.sum()), whole)
    plain = (
        f"The outcome {outcome.name} looks like a total for each cluster, but was read as each "
        "unit's own, and the units without one were dropped."
    )
    caution = Caution("total given once", advice, plain=plain, call={"outcome_per": "cluster"})
    return replace(rows.take(~dropped), left_out=left_out, cautions=(caution,) if once else ())
