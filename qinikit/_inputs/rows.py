"""The named columns, evaluated, and which of their rows take part."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Ints
from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs import blanks, totals
from qinikit._inputs.clusters import code_clusters
from qinikit._inputs.columns import Column, floats_with_gaps, spell
from qinikit._inputs.covariates import evaluate_factors
from qinikit._inputs.expressions import evaluate, some_rows, uses_other_rows
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import NoRows, Predicted, aliases_in, arithmetic_parts, source_key
from qinikit._inputs.treatment import POLICY_OF_ARMS, Arms, labels_in, name_arms, read_eligible


def _total_key(code: str) -> str:
    """The key of an outcome once it is the cluster's total on every row."""
    return f"total of {code}"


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
    #: Of the rows before any were dropped: which lacked some value, and which the outcome.
    incomplete: tuple[Bools, Bools] | None = None

    def with_outcome(self, code: str) -> "Rows":
        """The same rows, for another of several outcomes."""
        return replace(self, outcome=_total_key(code) if _total_key(code) in self.columns else code)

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
            f"a policy treats with one: pass treated= and control=. {POLICY_OF_ARMS}"
        )
    try:
        return name_arms(column.name, labels, request.treated, request.control, many)
    except QiniError as error:  # dropping the blanks may have taken an arm away
        causes = [str(caution) for caution in rows.cautions if caution.kind == blanks.BLANK_ARM]
        raise QiniError(" ".join([*causes, str(error)])) from None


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
    sources = [part for code in roles["outcome"] + roles["cost"] for part in arithmetic_parts(code)]
    if len(arm_source := aliases_in(" ".join(roles["treatment"]))) == 1:
        sources += arm_source
    columns |= {source_key(alias): replace(raw[alias], missing=None) for alias in sources}
    return Rows(columns, terms, roles["outcome"][0], (blank_rows, 0, 0))


def cluster_codes(rows: Rows, roles: Roles) -> Ints:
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
        cluster = cluster_codes(rows, roles)
        whole = {
            _total_key(c): totals.on_every_row(rows.columns[c], cluster) for c in roles["outcome"]
        }
        rows = replace(rows, columns=rows.columns | whole).with_outcome(rows.outcome)
    columns, outcomes = rows.columns, [rows.with_outcome(c).outcome for c in roles["outcome"]]
    needed = {*outcomes, *(c for r in roles.specs if r not in _OPTIONAL for c in roles[r])}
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
        for other in set(gaps) - {
            *outcomes,
            code,
            *roles["cluster"],
            *roles["weights"],
            *roles["by"],
        }:
            gaps[other] = gaps[other] & may
    gaps = {c: gap for c, gap in gaps.items() if c in (*needed, *roles["cost"]) and gap.any()}
    if gaps:
        for code in (code for code, gap in gaps.items() if arms is None and gap.all()):
            raise QiniError(f"Column {columns[code].name} is empty. Check how the frame was read.")
        rows = _without(gaps, rows, roles, request)
    ratio = blanks.undefined_ratio(rows.columns, roles)
    if ratio and np.isinf(rows.columns[rows.outcome].values).any():
        raise QiniError(str(ratio))
    for code in roles["weights"]:
        counted = floats_with_gaps(rows.columns[code], 0) != 0
        if counted.any() and not counted.all():
            unequal = np.bincount(cluster := cluster_codes(rows, roles), counted)[cluster] > 0
            rows = rows.take(unequal)  # a weight of 0 beside others is refused later
    return rows


_OPTIONAL = ("outcome", "cost", "covariates")


def _without(gaps: dict[str, Bools], rows: Rows, roles: Roles, request: Request) -> Rows:
    columns, missing = rows.columns, request.missing
    cluster, may_be_total = cluster_codes(rows, roles), request.outcome_per is None
    # Of several outcomes, one that has blanks comes first.
    outcomes = sorted(
        roles["outcome"], key=lambda code: rows.with_outcome(code).outcome not in gaps
    )
    outcome, roles = (
        rows.with_outcome(outcomes[0]).outcome,
        replace(roles, specs={**roles.specs, "outcome": [*outcomes]}),
    )
    cause = blanks.cause_of(blanks.Blanks(gaps, columns, outcome, roles, cluster, may_be_total))
    if missing == "raise":
        counts = {columns[code].name: int(gap.sum()) for code, gap in gaps.items()}
        raise Missing(counts, cause.fix if cause else blanks.DROP)
    cautions = (cause.caution,) if cause and cause.likely else ()
    dropped = np.logical_or.reduce(list(gaps.values()))
    incomplete = dropped, gaps.get(outcome, np.zeros(len(dropped), bool))
    whole = 0
    if missing == "drop_clusters" and roles["cluster"]:
        unlabelled = [gaps[code] for code in roles["cluster"] if code in gaps]
        spoiled = np.bincount(cluster, dropped) > 0
        dropped = spoiled[cluster]
        whole = int(spoiled.sum() - np.logical_or.reduce(unlabelled).sum())
    if dropped.all():
        names = ", ".join(columns[code].name for code in gaps)
        if cautions:
            raise QiniError(str(cautions[0]))
        raise NoRows(f" left once those with missing values in {names} go")
    left_out = (rows.left_out[0], int(dropped.sum()), whole)
    return replace(rows.take(~dropped), left_out=left_out, cautions=cautions, incomplete=incomplete)
