"""What `impact` reads: several metrics, two policies and any segments, in one pass."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Bools
from qinikit._errors import QiniError
from qinikit._inputs.clusters import code_clusters, in_label_order, one_per_cluster
from qinikit._inputs.columns import floats_with_gaps, has_column
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.folding import eligible_rows
from qinikit._inputs.formula import without_minus
from qinikit._inputs.libraries import header
from qinikit._inputs.reading import experiment_from
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles, check_roles, items_of, name_roles, options_of
from qinikit._inputs.rows import Rows, arms_of, cluster_codes, complete_rows, named_rows
from qinikit._inputs.scope import Scope, aliases_in, wrong
from qinikit._inputs.treatment import Arms
from qinikit._limits import MAX_SEGMENTS
from qinikit._support import Option, check

_RATIO = 'ratios={"return rate": ("returned", "orders")}, or ratio(returned, orders) in a formula'


@dataclass(frozen=True)
class Metric:
    title: str
    codes: tuple[str, ...]  # of one column; or of a ratio's numerator and denominator
    lower_is_better: bool = False

    @property
    def is_ratio(self) -> bool:
        return len(self.codes) == 2


@dataclass(frozen=True)
class ImpactRoles:
    """The roles of a call of `impact`. Those of the policies hold only the ones that were given."""

    roles: Roles
    metrics: list[Metric]
    policy: str | None  # the names of the two; None to treat all, and to treat none
    versus: str | None


def ask(frame: Any, request: Request, ratios: Any, versus: Any, by: Any) -> ImpactRoles:
    """Give each column its role. A keyword's name may have a leading minus, as in a formula."""
    df, ratios = header(frame), {} if ratios is None else ratios
    pairs = ratios.values() if isinstance(ratios, Mapping) else [None]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise QiniError(f"A ratio needs a numerator and a denominator. Write {_RATIO}.")
    given = [] if request.outcome is None else items_of(df, "outcome", request.outcome)
    parts = [part for pair in ratios.values() for part in pair]

    def has_minus(name: Any) -> bool:
        return isinstance(name, str) and name.startswith("-") and not has_column(df, name)

    plain = [[name[1:] if has_minus(name) else name for name in names] for names in (given, parts)]
    more = {"versus": versus, "by": by, "ratios": plain[1] or None}
    roles = name_roles(frame, replace(request, outcome=plain[0] or None), "policy", False, more)
    specs, scope = dict(roles.specs), roles.scope

    def signed(role: str, names: list[Any]) -> list[str]:
        codes = zip(roles[role], names, strict=True)
        return [f"-{code}" if has_minus(name) else code for code, name in codes]

    outcomes = signed("outcome", given) if given else roles["outcome"]
    metrics = [metric for code in outcomes for metric in _metrics_in(code, scope)]
    codes = iter(signed("ratios", parts))
    metrics += [_metric(scope, [next(codes), next(codes)], str(title)) for title in ratios]
    titles = [metric.title for metric in metrics]
    if len(set(titles)) < len(titles):
        raise QiniError(f"The metric {max(titles, key=titles.count)!r} is named twice. Keep one.")
    for role in ("policy", "versus", "by"):
        if len(specs.get(role, [])) > 1:
            raise QiniError(
                f"There is more than one {role}: {roles.name(role)}. Keep one, and call impact "
                "again for each of the others."
            )
    names = roles.name("policy"), roles.name("versus")
    specs["policy"] = [*specs.get("policy", []), *specs.pop("versus", [])]
    specs["outcome"] = list(dict.fromkeys(code for metric in metrics for code in metric.codes))
    specs.pop("ratios", None)
    roles = replace(roles, specs=specs)
    for code in roles["outcome"] or [""]:  # with none, that check says what to name
        check_roles(replace(_of_one(roles, code, "policy", "score"), ranked_by=None))
    options = (options_of(frame, roles, request) - {Option.NO_RANKING}) | {Option.IMPACT}
    check(options)
    _check_score(roles, Option.THRESHOLDS in options)
    return ImpactRoles(replace(roles, options=options), metrics, *names)


def _check_score(roles: Roles, is_trial: bool) -> None:
    if is_trial and len(roles["score"]) != 1:
        raise QiniError(
            "Under Thresholds, impact needs the one score that assigned the treatment. Name it in "
            "score=, or as score(...) in the formula."
        )
    if roles["score"] and not is_trial:
        raise QiniError(
            "impact compares two policies, and takes a score only under Thresholds. Make a policy "
            'from the score, with df["new"] = curve.policy(df, fraction=0.2) or with a comparison '
            f"such as policy({roles.name('score')} > 0)."
        )


def _metrics_in(code: str, scope: Scope) -> Iterator[Metric]:
    """Those on the left of a formula, such as cbind(orders, -ratio(returned, orders))."""
    node = ast.parse(code, mode="eval").body
    listed: list[tuple[str | None, ast.expr]] = [(None, node)]
    if isinstance(node, ast.Call) and _is_call(node, "cbind"):
        listed = [*((None, x) for x in node.args), *((x.arg, x.value) for x in node.keywords)]
    for title, item in listed:
        minus = isinstance(item, ast.UnaryOp) and isinstance(item.op, ast.USub)
        inner = item.operand if minus and isinstance(item, ast.UnaryOp) else item
        parts, term = [item], scope.written(ast.unparse(item))
        if isinstance(inner, ast.Call) and _is_call(inner, "ratio"):
            if len(inner.args) != 2 or inner.keywords:
                raise wrong(term, f"A ratio needs a numerator and a denominator. Write {_RATIO}.")
            parts = inner.args
        if any(_is_call(x, "cbind", "ratio") for part in parts for x in ast.walk(part)):
            raise wrong(term, "A ratio stands alone as a metric, and cbind(...) lists the metrics.")
        if not all(aliases_in(ast.unparse(part)) for part in parts):
            raise wrong(term, 'A metric must use a column. For a mean of rows, use per="unit".')
        metric = _metric(scope, [ast.unparse(part) for part in parts], title)
        yield replace(metric, lower_is_better=True) if minus else metric


def _is_call(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def _metric(scope: Scope, codes: list[str], title: str | None) -> Metric:
    """A leading minus only says that down is good, so the metric is the column without it."""
    names = [scope.written(code) for code in codes]
    plain = None if codes[0] in scope.columns else without_minus(names[0])
    if plain is not None:  # a Series such as -df.churn has the minus in its values
        codes[0], names[0] = without_minus(codes[0]) or f"-{codes[0]}", plain
    written = names[0] if len(names) == 1 else f"ratio({names[0]}, {names[1]})"
    return Metric(title or written, tuple(codes), plain is not None)


def _of_one(roles: Roles, code: str, *without: str) -> Roles:
    specs = {role: spec for role, spec in roles.specs.items() if role not in without}
    return replace(roles, specs=specs | {"outcome": [code] if code else []})


@dataclass(frozen=True)
class MetricRows:
    """The rows that take part, from which each column's experiment is made."""

    asked: ImpactRoles
    request: Request
    named: Rows
    complete: Rows
    arms: Arms  # of all the rows, though these may be one segment's

    @staticmethod
    def read(df: Any, asked: ImpactRoles, request: Request) -> "MetricRows":
        roles = asked.roles
        rows = complete_rows(named := named_rows(df, roles), roles, request)
        drawn = rows.take(eligible_rows(rows, roles)) if roles["eligible"] else rows
        return MetricRows(asked, request, named, rows, arms_of(drawn, roles, request))

    @cached_property
    def n_clusters(self) -> int:
        return int(cluster_codes(self.complete, self.asked.roles).max()) + 1

    def experiment(self, code: str, is_cost: bool = False) -> Experiment:
        """Its scores are any that assigned a trial, then the policy, and then any other policy.

        A cost is one more outcome, so the control may spend too. Its blanks are of untreated units.
        """
        asked, rows, request = self.asked, self.complete, self.request
        if is_cost:
            cost = rows.columns[code]
            filled = replace(cost, values=floats_with_gaps(cost, 0), labels=None, missing=None)
            rows = replace(rows, columns=rows.columns | {code: filled}, outcome=code)
            request = replace(request, outcome_per=None)
        else:
            rows = rows.with_outcome(code)
        roles = _of_one(asked.roles, code, "cost")
        experiment = experiment_from(self.named, rows, roles, request, self.arms)
        scores, names = list(experiment.scores), list(experiment.names.scores)
        if asked.policy is None:
            scores.insert(len(roles["score"]), np.ones(experiment.n_units))
            names.insert(len(roles["score"]), "treat all")
        outcome = experiment.names.outcome.removeprefix("--")
        named = replace(experiment.names, scores=tuple(names), outcome=outcome)
        return replace(experiment, scores=tuple(scores), names=named)

    def segments(self) -> Iterator[tuple[Any, "MetricRows"]]:
        """Each label of `by`, in order, with the rows of its clusters."""
        roles, rows = self.asked.roles, self.complete
        column, name = rows.columns[roles["by"][0]], roles.name("by")
        segment = np.unique(in_label_order([column]), return_inverse=True)[1]
        if roles["cluster"]:
            cluster = code_clusters([rows.columns[code] for code in roles["cluster"]])[0]
            if one_per_cluster(segment, cluster) is None:
                raise self._varies_within_clusters()
        if (count := int(segment.max()) + 1) > MAX_SEGMENTS:
            raise QiniError(
                f"by={name!r} has {count:,} values, and the limit is {MAX_SEGMENTS}. Group them "
                "first, with pd.qcut for a number, or by keeping only the commonest labels."
            )
        for code in range(count):
            inside: Bools = segment == code
            label = column.take(np.array([inside.argmax()])).written().tolist()[0]
            part = replace(rows.take(inside), incomplete=None)
            yield label, replace(self, named=part, complete=part)

    def _varies_within_clusters(self) -> QiniError:
        roles = self.asked.roles
        column, name = self.complete.columns[roles["by"][0]], str(roles.name("by"))
        values, metric = column.written(), roles.scope.written(roles["outcome"][0])
        is_flag = values.dtype.kind in "biuf" and np.isin(values, (0, 1)).all()
        part = name if is_flag and name.isidentifier() else f"({name} == {values.tolist()[0]!r})"
        metric = metric if metric.isidentifier() else f"({metric})"
        return QiniError(
            f"by={name!r} varies within clusters of {roles.name('cluster')!r}, and a segment must "
            "hold whole clusters, as their units affect each other. For what some units gain, make "
            f"that a metric of its own, left of ~ in a formula: {metric} * {part}."
        )
