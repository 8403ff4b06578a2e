"""The one way from a frame to an experiment. Every entry point comes through here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs.attrition import attrition_cautions, loss_sums
from qinikit._inputs.clusters import code_clusters
from qinikit._inputs.columns import (
    Column,
    exact_numbers,
    finite,
    floats,
    floats_with_gaps,
    hold_numbers,
    shares,
)
from qinikit._inputs.covariates import covariate_columns
from qinikit._inputs.experiment import Category, Experiment, Names, Score
from qinikit._inputs.folding import eligible_rows, with_ineligible, with_units
from qinikit._inputs.request import Request
from qinikit._inputs.roles import Roles
from qinikit._inputs.rows import Rows, arms_of, complete_rows, named_rows
from qinikit._inputs.scope import Predicted
from qinikit._inputs.screening import PLACEHOLDER_ID, Values, screen
from qinikit._inputs.treatment import Arms, read_policy_in
from qinikit._support import Option


def read_experiment(df: Any, roles: Roles, request: Request) -> Experiment:
    named = named_rows(df, roles)
    return experiment_from(named, complete_rows(named, roles, request), roles, request)


def experiment_from(
    named: Rows, everyone: Rows, roles: Roles, request: Request, arms: Arms | None = None
) -> Experiment:
    """`everyone` is what is left of the `named` rows. Only a part of the data brings its `arms`."""
    may = eligible_rows(everyone, roles) if roles["eligible"] else None
    rows = everyone if may is None else everyone.take(may)
    arms = arms or arms_of(rows, roles, request)
    experiment = experiment_of(rows, roles, request, arms)
    if may is not None:
        experiment = with_ineligible(experiment, everyone, may, roles, arms)
    lost_rows = _length(everyone) < _length(named)
    if lost_rows and getattr(request.design, "_is_policy_trial", False) and not roles.by_arm:
        experiment = replace(experiment, assigned_scores=_assigned_scores(named, roles))
    if roles["unit"]:
        try:
            experiment = with_units(experiment, rows.columns[roles["unit"][0]])
        except QiniError as error:  # a label that pools many units makes them seem to disagree
            pooled = (c for c in experiment.names.cautions if c.kind == PLACEHOLDER_ID)
            raise QiniError(" ".join([*map(str, pooled), str(error)])) from None
    check_several_clusters(experiment.n_clusters, experiment.names)
    sums = loss_sums(named, everyone, roles, arms) if everyone.incomplete else None
    if lost := attrition_cautions(experiment.names, _length(everyone), sums):
        names = replace(experiment.names, cautions=(*experiment.names.cautions, *lost))
        experiment = replace(experiment, names=names)
    return experiment


def _length(rows: Rows) -> int:
    return len(rows.columns[rows.outcome].values)


def _assigned_scores(rows: Rows, roles: Roles) -> tuple[Numbers, ...]:
    """A trial's fractions are of the units that were assigned, whatever became of them later."""
    found = []
    for code in roles["score"]:
        needed = [rows.columns[c].missing for c in (code, *roles["cluster"], *roles["eligible"])]
        known = np.ones(_length(rows), bool)
        for gaps in needed:
            known &= True if gaps is None else ~gaps
        own = rows.take(known)
        own = own.take(eligible_rows(own, roles)) if roles["eligible"] else own
        found.append(exact_numbers(own.columns[code]))
    return tuple(found)


def check_several_clusters(n_clusters: int, names: Names) -> None:
    if n_clusters < 2:
        raise QiniError(
            f"The cluster {names.cluster!r} has a single label, and one cluster gives no measure "
            "of error. Name the column that tells independent groups apart, or leave the cluster "
            "out if units do not affect each other."
        )


def experiment_of(rows: Rows, roles: Roles, request: Request, arms: Arms) -> Experiment:
    columns = rows.columns
    given = {r: [columns[code] for code in roles[r]] for r in roles.specs if r != "covariates"}
    arm = arms.of(*given["treatment"])
    treated, many = arm.astype(bool, copy=False), len(arms.labels) > 2 or roles.by_arm
    if "cluster" in given:
        cluster, labels = code_clusters(given["cluster"])
    else:
        cluster, labels = np.arange(len(arm)), None
    scores = tuple(read_score(spec, columns, roles, arms) for spec in roles.rankings)
    more: dict[str, Any] = {}
    if rows.terms:
        more["covariates"], more["categories"] = covariate_columns(rows.terms, columns, roles.scope)
    if "propensity" in given:
        more["propensity"] = _propensity(roles, columns, arms, many)
    outcome = floats(columns[rows.outcome])
    if "cost" in given:
        more["cost"] = _cost(given["cost"][0], treated)
    if "expected_cost" in given:
        more["expected_costs"] = read_expected_costs(roles, columns, arms, scores, treated)
    if "saturation" in given:
        more["saturation"] = _saturation(given["saturation"][0], cluster)
    if "strata" in given:
        more["strata"] = _strata(given["strata"])
    if "weights" in given:
        more["weights"] = _weights(given["weights"][0], cluster)

    sizes = np.bincount(cluster)
    cautions = [*roles.scope.cautions, *roles.cautions(), *rows.cautions]
    cautions += screen(Values(rows, roles, request, cluster, sizes, outcome, treated))
    if request.outcome_per == "cluster":
        outcome /= sizes[cluster]
    names = _names(rows, roles, arms, request.outcome_per == "cluster", tuple(cautions))
    names = replace(names, options=roles.options | ({Option.ARMS} if many else set()))
    codes = arm.astype(np.intp) if many else None
    return Experiment(cluster, sizes, treated, outcome, scores, names, codes, labels=labels, **more)


def _names(
    rows: Rows, roles: Roles, arms: Arms, cluster_outcome: bool, cautions: tuple[Caution, ...]
) -> Names:
    notes = [
        ("Column", f"{found!r} stands for {name!r}") for name, found in roles.scope.renamed.items()
    ]
    if arms.labels != (0, 1):
        others = listing(arms.labels[1:])
        notes.append(("Arms", f"{others} against the control {arms.labels[0]!r}"))
    codes = (spec.values() if isinstance(spec, dict) else [spec] for spec in roles.rankings)
    return Names(
        outcome=str(roles.name("outcome")),
        treatment=str(roles.name("treatment")),
        scores=tuple(roles.titles or (", ".join(map(roles.scope.written, own)) for own in codes)),
        cluster=roles.name("cluster"),
        cost=roles.name("cost"),
        expected_cost=roles.name("expected_cost")
        or ("expected cost" if "expected_cost" in roles.specs else None),
        propensity=roles.name("propensity"),
        saturation=roles.name("saturation"),
        strata=roles.name("strata"),
        weights=roles.name("weights"),
        unit=roles.name("unit"),
        eligible=roles.name("eligible"),
        arms=arms.labels,
        cluster_outcome=cluster_outcome,
        covariates=bool(rows.terms),
        notes=tuple(notes),
        dropped=rows.left_out,
        cautions=cautions,
        ranked_by=roles.ranked_by or "score",
        roles=replace(roles, scope=roles.scope.for_new_rows(roles.of_a_policy)),
    )


def _by_arm(
    spec: Mapping[Any, Any], argument: str, arms: Arms, read: Callable[[Any], Any]
) -> dict[int, Any]:
    found = {arms.code(label, f"{argument}="): read(part) for label, part in spec.items()}
    if len(found) < len(spec):
        raise QiniError(f"{argument}= names one arm twice, among {listing(spec)}. Keep one.")
    return dict(sorted(found.items()))


def read_score(spec: Any, columns: Mapping[str, Column], roles: Roles, arms: Arms) -> Score:
    if spec in roles["policy"]:
        of_arms = roles.scope.written(spec) == roles.name("treatment")
        is_test = spec not in roles.scope.shown or isinstance(
            roles.scope.values.get(spec), Predicted
        )
        return read_policy_in(arms, columns[spec], of_arms, is_test).astype(float)
    if not isinstance(spec, dict):
        return finite(columns[spec])
    effects = _by_arm(spec, "score", arms, lambda code: floats(columns[code]))
    if 0 in effects:
        raise QiniError(
            f"score= names the control {arms.labels[0]!r}. Give each other arm's predicted effect "
            "over the control."
        )
    return effects


def read_expected_costs(
    roles: Roles,
    columns: Mapping[str, Column],
    arms: Arms,
    scores: tuple[Score, ...],
    treated: Bools | None = None,
) -> dict[int, Floats]:
    spec, n = roles.one("expected_cost"), len(next(iter(columns.values())).values)
    if spec is None:
        return {}

    def read(part: Any) -> Floats:
        values = floats(columns[part]) if isinstance(part, str) else np.full(n, part)
        # Nothing but zeros among the untreated is the mark of a cost that was really paid.
        paid = treated is not None and values.any() and not values[~treated].any()
        if values.min() < 0 or paid:
            raise QiniError(
                f"The expected cost {columns[part].name} is 0 or less in {(values <= 0).sum():,} "
                "rows. It is what treating the unit would cost, treated or not, and ranks the "
                "units by effect per cost. For what the experiment really paid, use cost=."
            )
        return values

    offered = sorted(
        {a for score in scores for a in (score if isinstance(score, dict) else [1])} or [1]
    )
    if not isinstance(spec, dict):
        return dict.fromkeys(offered, read(spec))
    spec = {label: part for label, part in spec.items() if arms.code(label, "expected_cost=")}
    costs = _by_arm(spec, "expected_cost", arms, read)
    if lacking := [arms.labels[arm] for arm in offered if arm not in costs]:
        raise QiniError(f"expected_cost= lacks the arm {lacking[0]!r}, which has a score.")
    return costs


def _propensity(roles: Roles, columns: Mapping[str, Column], arms: Arms, many: bool) -> Any:
    def read(part: Any) -> Any:
        return _chances(columns[part]) if isinstance(part, str) else part

    spec = roles.one("propensity")
    if isinstance(spec, dict) and roles["strata"] and not many:
        if roles["propensity"]:
            raise QiniError("With strata, propensity= takes a dict of one number for each stratum.")
        return spec
    if not isinstance(spec, dict):
        if len(arms.labels) > 2:
            raise QiniError(
                f"With the arms {listing(arms.labels)}, propensity= takes a dict with each arm's "
                "chance. Leave it out to use the observed shares."
            )
        if not many:
            return read(spec)
        spec = {arms.labels[1]: spec}
    chances = _by_arm(spec, "propensity", arms, read)
    absent = [arm for arm in range(len(arms.labels)) if arm not in chances]
    rest = 1 - sum(chances.values())
    if len(absent) == 1 and np.min(rest) > 1e-9:
        chances[absent[0]] = rest
    elif absent or np.max(np.abs(rest)) > 0.011:  # thirds may be written as 0.33
        raise QiniError(
            f"The propensities add up to {np.max(1 - rest):.4g}. Give a chance for each of the "
            f"arms {listing(arms.labels)}, which together make 1."
        )
    total = sum(chances.values())
    chances = {arm: chances[arm] / total for arm in sorted(chances)}
    return chances if many else chances[1]


def _chances(column: Column) -> float | Floats:
    if column.labels is not None and not hold_numbers(column.labels):
        raise QiniError(
            f"The propensity {column.name} holds labels such as {column.labels[0]!r}, and not "
            f"chances. If each of those groups had its own chance, pass strata={column.name}."
        )
    values = shares(column)
    low, high = float(values.min()), float(values.max())
    if low <= 0 or high >= 1:
        fix = "Leave out units that could never, or would always, be treated."
        if low >= 0 and high <= 1:
            fix += f" If each cluster drew its share at random, pass saturation={column.name}."
        elif low > 0 and high <= 100:
            fix = "These look like percentages: divide them by 100."
        if high > 1 and (values == values.round()).all():
            fix += f" If they name groups with chances of their own, pass strata={column.name}."
        raise QiniError(
            f"The propensity {column.name} is a chance of treatment, so it must lie strictly "
            f"between 0 and 1, but it runs from {low:g} to {high:g}. {fix}"
        )
    return low if low == high else values


def _of_the_cluster(what: str, values: Floats, cluster: Ints, fix: str) -> Floats:
    """The values, with any rounding errors within a cluster taken out."""
    highest = np.full(cluster.max() + 1, -np.inf)
    np.maximum.at(highest, cluster, values)
    if not np.allclose(values, highest[cluster], rtol=2e-7, atol=0):
        raise QiniError(f"The {what} varies within clusters. {fix}")
    return highest[cluster]


def _saturation(column: Column, cluster: Ints) -> Floats:
    fix = "It is the share that the whole cluster drew. For a unit's own chance, use propensity=."
    drawn = _of_the_cluster(f"saturation {column.name}", shares(column).round(9), cluster, fix)
    if drawn.min() < 0 or drawn.max() > 1:
        raise QiniError(
            f"The saturation {column.name} runs from {drawn.min():g} to {drawn.max():g}. It is "
            "the share that each cluster drew, from 0 to 1: divide percentages by 100, and map "
            "labels to their shares."
        )
    return drawn.round(6)  # so that a float32 0.4 is 0.4


def _weights(column: Column, cluster: Ints) -> Floats:
    fix = "Clusters are sampled whole, so give all rows of a cluster the same weight."
    weights = _of_the_cluster(f"weight {column.name}", floats(column), cluster, fix)
    if weights.min() <= 0:
        raise QiniError(
            f"The weight {column.name} is negative, or 0 throughout. A weight is how many clusters "
            "of the population this one stands for."
        )
    return weights


def _strata(columns: list[Column]) -> Category:
    codes = pd.factorize(code_clusters(columns)[0])[0]
    first = np.empty(codes.max() + 1, np.intp)
    first[codes] = np.arange(len(codes))
    parts = [(c.values[first] if c.labels is None else c.labels[c.values[first]]) for c in columns]
    rows = list(zip(*(part.tolist() for part in parts), strict=True))
    levels = np.fromiter((row[0] if len(row) == 1 else row for row in rows), object, len(rows))
    return Category(codes, levels, ())


def _cost(column: Column, treated: Bools) -> Floats:
    cost = floats_with_gaps(column, 0.0)
    negative, untreated = np.count_nonzero(cost < 0), np.count_nonzero((cost > 0) & ~treated)
    if negative:
        raise QiniError(
            f"The cost {column.name} is negative in {negative:,} rows. Cost here is what treating "
            "the unit really cost in the experiment. If the amount is booked as negative, turn its "
            "sign; a refund or a saving belongs in the outcome."
        )
    if untreated:
        raise QiniError(
            f"The cost {column.name} is above 0 for {untreated:,} untreated units, and a curve "
            "takes treating nobody to cost nothing. If they really spent that, use df.qini.impact, "
            "which gives the change in cost. If it is only what treating them would have cost, "
            "pass it as expected_cost=, or build the cost as amount * treated * outcome where it "
            "is paid only on a sale."
        )
    return cost
