"""Each metric's value under two policies, and its change, for all clusters and each segment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._analyses.curve.ratios import Undefined, percentage
from qinikit._core.analysis import CheckedExperiment, check_design
from qinikit._core.cautions import support_cautions
from qinikit._core.estimate import estimate, fit_curve, within_bounds
from qinikit._core.fit import Fit, known_cuts
from qinikit._core.intervals import FEW_STRATA, Estimate, known_exactly, rescaled
from qinikit._core.means import ClusterMeans, linearised_ratio, ratio
from qinikit._core.strata import with_small_strata
from qinikit._core.weighting import value_of_none
from qinikit._errors import Caution, QiniError, Unidentified
from qinikit._inputs.experiment import Experiment
from qinikit._inputs.metrics import ImpactRoles, Metric, MetricRows
from qinikit._progress import progress
from qinikit.estimators._rule import Estimator
from qinikit.estimators._tuning import MAX_IPW_SE_RATIO


@dataclass(frozen=True)
class Change:
    """One row of an impact. Its figures are those of the column itself, whichever way is good."""

    metric: Metric
    versus: float
    policy: float
    change: Estimate
    relative: Estimate
    per_cost: Estimate | None = None
    is_cost: bool = False
    widened: bool = False


@dataclass(frozen=True)
class Segment:
    label: Any
    changes: list[Change]
    n_clusters: int
    lacking: str = ""  # why it has no figures, if it has none


@dataclass(frozen=True, eq=False)
class Paired:
    """One column or ratio, under the policy in use and under the new one."""

    versus: ClusterMeans
    policy: ClusterMeans
    change: ClusterMeans


#: A column's code, and whether it is read as a cost.
Key = tuple[str, bool]


def _keys(asked: ImpactRoles) -> list[Key]:
    roles = asked.roles
    return [(code, False) for code in roles["outcome"]] + [(code, True) for code in roles["cost"]]


def _policies(analysis: CheckedExperiment) -> range:
    """Their places among the scores: the new policy, and then any that it is to replace."""
    return range(1 if analysis.assignment.policy_trial else 0, len(analysis.names.scores))


def _for_policies(experiment: Experiment) -> Experiment:
    """A policy is no ranking, so known costs must not order its units."""
    return replace(experiment, expected_costs={})


def _prepared(analysis: CheckedExperiment, like: CheckedExperiment | None) -> CheckedExperiment:
    """All columns of the same rows share the policies' layouts."""
    analysis.keep_zero_clusters = True
    asked_for_mean = analysis.augmented and not analysis.has_model
    # Whole clusters are compared as an A/B test compares them, so that the treatment may add rows.
    analysis.centre_by_size = asked_for_mean or not analysis.assignment.whole_clusters
    if like is not None:
        vars(analysis).update({"axes": like.axes, known_cuts.__name__: known_cuts(like)})
    return analysis


def _for_column(experiment: Experiment, like: CheckedExperiment) -> CheckedExperiment:
    experiment = replace(_for_policies(experiment), small_strata=like.experiment.small_strata)
    assignment = replace(like.assignment, experiment=experiment)
    return _prepared(replace(like, assignment=assignment), like)


def _for_segment(experiment: Experiment, whole: CheckedExperiment) -> CheckedExperiment:
    """The design is that of the whole experiment, and so are any chances that were estimated."""
    experiment, of_all = with_small_strata(_for_policies(experiment)), whole.experiment
    if whole.assignment.policy_trial:
        assigned = of_all.assigned_scores or (np.asarray(of_all.scores[0]),)
        experiment = replace(experiment, assigned_scores=assigned)
    assignment = replace(whole.assignment, experiment=experiment, estimated=False)
    return _prepared(replace(whole, assignment=assignment), None)


def _paired(fits: list[Fit], is_cost: bool) -> Paired:
    none, (gain, *in_use) = value_of_none(fits[0]), (fit.gain[-1] for fit in fits)
    experiment = fits[0].analysis.experiment
    if is_cost and not in_use and not experiment.outcome[~experiment.treated].any():
        none = 0 * gain  # the control spends nothing
    if not in_use:
        return Paired(none, gain + none, gain)
    return Paired(in_use[0] + none, gain + none, gain - in_use[0])


def _known_costs(experiment: Experiment, analysis: CheckedExperiment) -> tuple[float, float] | None:
    """The expected cost of the policy in use and of the new one, per cluster."""
    if not experiment.expected_costs:
        return None
    each = experiment.expected_costs[1] * (1 if experiment.mass is None else experiment.mass)
    new, *in_use = (each @ np.asarray(experiment.scores[i]) for i in _policies(analysis))
    return float(sum(in_use)) / experiment.n_clusters, float(new) / experiment.n_clusters


@dataclass(frozen=True, eq=False)
class Fitted:
    """Each column's fits of the two policies, on the same clusters."""

    asked: ImpactRoles
    fits: dict[Key, list[Fit]]
    known_costs: tuple[float, float] | None

    @cached_property
    def paired(self) -> dict[Key, Paired]:
        return {key: _paired(fits, is_cost=key[1]) for key, fits in self.fits.items()}

    @property
    def first(self) -> Fit:
        return next(iter(self.fits.values()))[0]

    def changes(self, per: Any) -> list[Change]:
        """A row for each metric, and then one for any cost."""
        paired, roles, scale = self.paired, self.asked.roles, self.first.scale(per)
        cost: Any = self.known_costs and self.known_costs[1] - self.known_costs[0]
        cost_rows = [self._known_cost_row(scale)] if self.known_costs else []
        if roles["cost"]:
            metric, key = (
                Metric(str(roles.name("cost")), (roles["cost"][0],)),
                (roles["cost"][0], True),
            )
            cost = paired[key].change
            cost_rows = [replace(self._row(metric, paired[key], [key], scale), is_cost=True)]
        rows = []
        for metric in self.asked.metrics:
            keys = [(code, False) for code in metric.codes]
            if metric.is_ratio:
                rows.append(self._ratio_row(metric, keys, *(paired[key] for key in keys)))
                continue
            row = self._row(metric, paired[keys[0]], keys, scale)
            rows.append(replace(row, per_cost=_per_cost(paired[keys[0]].change, cost)))
        return rows + cost_rows

    def _row(self, metric: Metric, paired: Paired, keys: list[Key], scale: float) -> Change:
        analyses = [self.fits[key][0].analysis for key in keys]
        signed = min(analyses, key=lambda analysis: analysis.never_negative)
        change, widened = paired.change.estimate(scale), bool(paired.change.intervals.widened[0])
        before = paired.versus.estimate(scale).estimate
        after = before + change.estimate
        # Noise can put both levels too low. No level of such a column is below 0.
        lift = max(0, -before, -after) if signed.never_negative else 0
        relative = percentage(paired.change, paired.versus, signed)
        return Change(metric, before + lift, after + lift, change, relative, widened=widened)

    def _ratio_row(self, metric: Metric, keys: list[Key], top: Paired, bottom: Paired) -> Change:
        """By the delta method, which needs a denominator that is clearly not 0."""
        below = [x.estimate() for x in (bottom.versus, bottom.policy)]
        if not any(x.includes_zero and x.upper < math.inf for x in below):
            versus = linearised_ratio(top.versus, bottom.versus)
            policy = linearised_ratio(top.policy, bottom.policy)
            return self._row(metric, Paired(versus, policy, policy - versus), keys, 1)
        above = [x.estimate() for x in (top.versus, top.policy)]
        before, after = (
            a.estimate / (b.estimate or math.nan) for a, b in zip(above, below, strict=True)
        )
        unbounded = Estimate(after - before, math.inf, -math.inf, math.inf, below[0].level)
        unknown = Undefined.because("the ratio's denominator may be 0", unbounded.level)
        return Change(metric, before, after, unbounded, unknown)

    def _known_cost_row(self, scale: float) -> Change:
        assert self.known_costs is not None
        (before, after), level = self.known_costs, self.first.analysis.request.level
        relative: Estimate = Undefined.because("the policy in use costs nothing", level)
        if before:
            relative = known_exactly(after / before - 1, level)
        metric = Metric(self.asked.roles.name("expected_cost") or "expected cost", ("",))
        change = known_exactly((after - before) * scale, level)
        return Change(metric, before * scale, after * scale, change, relative, is_cost=True)

    @property
    def sizes_add_noise(self) -> bool:
        """Whether most of the first metric's noise comes from comparing totals of unequal sizes."""
        analysis = self.first.analysis
        if analysis.centre_by_size or analysis.size_responds or not analysis.sizes_vary:
            return False
        totals, rows = (
            analysis.experiment.totals(analysis.experiment.outcome),
            analysis.experiment.row_counts,
        )
        by_size = np.var(totals - rows * totals.sum() / rows.sum())
        return bool(0 < MAX_IPW_SE_RATIO**2 * by_size < np.var(totals))

    def cautions(self) -> list[Caution]:
        """Those that hold for one column alone say which."""
        by_column: dict[str, list[Caution]] = {}
        for key, (fit, *_) in self.fits.items():
            of_gain = support_cautions(fit, fit.gain.intervals)
            of_change = (
                support_cautions(fit, self.paired[key].change.intervals) if fit.valid else []
            )
            kept = [caution for caution in fit.cautions if caution not in of_gain]
            by_column[fit.analysis.names.outcome] = kept + of_change
        return list(
            dict.fromkeys(
                caution
                if repr(name) in caution.finding or all(caution in c for c in by_column.values())
                else replace(caution, finding=f"This is about {name!r}. {caution.finding}")
                for name, cautions in by_column.items()
                for caution in cautions
            )
        )


def _per_cost(change: ClusterMeans, cost: ClusterMeans | float | None) -> Estimate | None:
    if cost is None:
        return None
    if isinstance(cost, ClusterMeans):
        return ratio(change, cost)
    if not cost:
        return Undefined.because("the two policies cost the same", change.sampling.level)
    return rescaled(change.estimate(), 1 / cost)


def fit_all(rows: MetricRows, estimator: Estimator | str) -> Fitted:
    """The design is checked once. "auto" chooses for each column, as `value` would."""
    fits: dict[Key, list[Fit]] = {}
    first, keys, costs = None, _keys(rows.asked), None
    for key in progress(keys, len(keys), "Estimating the metrics"):
        experiment = rows.experiment(*key)
        if first is None:
            analysis = first = _prepared(
                check_design(_for_policies(experiment), rows.request), None
            )
            costs = _known_costs(experiment, first)
        else:
            analysis = _for_column(experiment, first)
        fits[key] = [_identified(analysis, estimator, place) for place in _policies(analysis)]
    return Fitted(rows.asked, fits, costs)


def _identified(analysis: CheckedExperiment, estimator: Estimator | str, place: int) -> Fit:
    try:
        return estimate(analysis, estimator, place)
    except Unidentified as error:
        name = analysis.names.scores[place]
        what = "treating all units" if name == "treat all" else f"the policy {name!r}"
        why = error.cause
        if analysis.assignment.policy_trial:
            why += " Make each policy with curve.policy(df, fraction=...), at a tested fraction."
        raise Unidentified(f"This design cannot show what {what} does. {why}") from None


def segments_of(
    rows: MetricRows, whole: Fitted, of_all: list[Change], per: Any
) -> Iterator[Segment]:
    """Each is fitted on its own clusters, with the estimators that were used for all."""
    parts = list(rows.segments())
    for label, part in progress(parts, len(parts), "Estimating the segments"):
        try:
            changes, lacking = (
                list(map(_unless_constant, _fit_segment(part, whole).changes(per), of_all)),
                "",
            )
        except QiniError as error:
            changes, lacking = [_unknown(row, str(error)) for row in of_all], str(error)
        yield Segment(label, changes, part.n_clusters, lacking)


def _fit_segment(rows: MetricRows, whole: Fitted) -> Fitted:
    fits: dict[Key, list[Fit]] = {}
    first, costs = None, None
    if rows.n_clusters < FEW_STRATA:
        raise QiniError("it has too few clusters")
    for key, (of_all, *_) in whole.fits.items():
        experiment = rows.experiment(*key)
        if first is None:
            with_arm = [experiment.counts > 0, experiment.counts < experiment.sizes]
            if min(map(np.count_nonzero, with_arm)) < 2:
                raise QiniError("it has too few treated or untreated clusters")
            analysis = first = _for_segment(experiment, of_all.analysis)
            costs = _known_costs(experiment, first)
        else:
            analysis = _for_column(experiment, first)
        each = (
            fit_curve(analysis, of_all.estimator, i, centred=of_all.augmented)
            for i in _policies(analysis)
        )
        fits[key] = [within_bounds(fit) if of_all.by_auto else fit for fit in each]
    return Fitted(rows.asked, fits, costs)


def _unknown(like: Change, reason: str) -> Change:
    unknown = Undefined.because(reason, like.change.level)
    per_cost = None if like.per_cost is None else unknown
    return Change(like.metric, math.nan, math.nan, unknown, unknown, per_cost, like.is_cost)


def _unless_constant(row: Change, of_all: Change) -> Change:
    """A rare outcome may never occur in a small segment. That does not show a change of 0."""
    no_events = row.change.lower == row.change.upper and row.widened
    return _unknown(row, "it never varies there") if no_events and of_all.change.se > 0 else row
