"""What to refuse before a fit, and what to warn of after it."""

import math
from typing import Any

import numpy as np

from qinikit import _limits
from qinikit._arrays import Floats
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.curve import check_dense
from qinikit._core.fit import Fit
from qinikit._core.intervals import FEW_CLUSTERS, Intervals
from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs.screening import CODE_FOR_MISSING, COUNTS_AS_WEIGHTS, PLACEHOLDER_ID
from qinikit._partitions import summed
from qinikit._support import ESTIMATORS, Option, check
from qinikit.designs._assignment import Assignment
from qinikit.estimators._rule import Estimator

#: With fewer untreated clusters than this, the regression has only its prior for treating none.
FEW_UNTREATED = 5
#: An outcome has a long tail if its largest 1% hold this share of its sum of squares.
_MIN_TAIL_SHARE = 1 / 3
#: These faults in the input make a few clusters carry the weight, and more data would not help.
_SPOIL_THE_SUPPORT = (PLACEHOLDER_ID, COUNTS_AS_WEIGHTS, CODE_FOR_MISSING)
NEXT_EXPERIMENT = (
    "Next time, let each cluster draw its own treated share, from none to all; qinikit.plan says "
    "how many it takes."
)


def highest_beta(analysis: CheckedExperiment) -> int:
    """The highest order that the limits allow, short of the largest cluster's size."""
    largest = analysis.largest
    most = min(_limits.MAX_BETA, _limits.MAX_SIZE_TIMES_BETA // largest)
    if analysis.assignment.several_arms:
        most = min(most, _limits.MAX_BETA_WITH_ARMS)
    while (
        analysis.assignment.designs and 4**most * math.comb(largest, min(most, largest // 2)) > 1e20
    ):
        most -= 1  # the Hahn polynomials would cancel beyond a float's precision
    return max(1, most)


@summed
def _varies_within_clusters(assignment: Assignment) -> int:
    p, experiment = assignment.propensity, assignment.experiment
    return int(
        np.ndim(p) and np.abs(experiment.per_cluster(p)[experiment.cluster] - p).max() > 1e-12  # type: ignore
    )


def check_suits(estimator: Estimator, analysis: CheckedExperiment) -> None:
    names, largest, beta = analysis.names, analysis.largest, estimator.order
    if 1 < beta < largest and beta > highest_beta(analysis):
        raise QiniError(
            f"beta={beta} on a cluster of {largest:,} units is past the limits, which allow "
            f"β ≤ {highest_beta(analysis)} here. Its variance would be astronomical anyway. Use a "
            'lower β, or estimator="additive".'
        )
    if estimator.name in ESTIMATORS:  # the table of assumptions tries others than the call's own
        totals = [Option.CLUSTER_TOTAL] if names.cluster_outcome and largest > 1 else []
        check(names.options - {*ESTIMATORS.values()}, ESTIMATORS[estimator.name], *totals)
    if estimator.needs_one_propensity and _varies_within_clusters(analysis.assignment):
        raise QiniError(
            f"The propensity {names.propensity or names.strata!r} varies within clusters, and the "
            f'{estimator.name} estimator needs it constant there. Use estimator="auto", or '
            '"additive", "beta" or "ipw".'
        )
    if estimator.ridge:
        argument = "slots" if analysis.request.slots else "n_points"
        check_dense(analysis.n_points, f"The {estimator.name} estimator", argument)
    strata = len(analysis.assignment.strata) * analysis.assignment.estimated
    if strata * analysis.n_points > _limits.MAX_STRATA_TIMES_POINTS:
        raise QiniError(
            f"{strata:,} strata at {analysis.n_points:,} points are past the limit. Lower "
            "n_points, or give each unit's known chance as the propensity."
        )


def why_unidentified(analysis: CheckedExperiment, estimator: Estimator) -> str:
    """What the design cannot show, and what these data can answer."""
    designs, sizes = analysis.assignment.designs, sorted(analysis.sizes)
    naive = analysis.names.naive_call
    if analysis.assignment.policy_trial:
        return analysis.assignment.policy_trial._limits(analysis.names, estimator.order == 0)
    if analysis.assignment.whole_clusters:
        return (
            "Whole clusters were treated, so none shows what treating only some of its units "
            "does. These data give the gain of treating all, and the whole curve of a score that "
            f"is the same for all units of a cluster. {naive} gives the rest, by assuming "
            "that units do not affect each other. To find the design and the number of clusters "
            "that would show it, give these rows to qinikit.plan as a pilot, with the fraction= "
            "that you care about."
        )
    certain = [
        size
        for size in sizes
        if any(design.count_chances(size)[[0, -1]].max() > 1 - 1e-12 for design in designs)
    ]
    if certain and estimator.order == 0:
        return (
            f"Clusters of the sizes {listing(certain)} are always treated whole, or never, so they "
            "say nothing of the treatment. Leave them out."
        )
    stuck = [
        size
        for size in sizes
        if any(np.count_nonzero(design.count_chances(size)) == 1 for design in designs)
    ]
    if stuck == sizes or any(len(design.chances) == 1 and design.fixed for design in designs):
        return (
            "With one fixed number treated in each cluster, nothing shows what treating more or "
            f"fewer does to a cluster. These data identify only {naive}, which assumes "
            f"that units do not affect each other. {NEXT_EXPERIMENT}"
        )
    most = analysis.assignment.max_treated
    if stuck and most < math.inf:
        return (
            f"Clusters of the sizes {listing(stuck)} are always treated whole, so nothing shows "
            "what treating fewer does there. Leave them out, and next time let 0 be a count."
        )
    if most < analysis.largest and not analysis.request.slots:
        fix = f"For the top few of each cluster, use df.qini(..., slots={most})"
        if analysis.names.ranked_by == "policy":
            fix = f"Use a policy that treats at most {most} of each cluster"
        if estimator.order >= analysis.largest:
            fix += ', with estimator="auto"'
        return (
            f"The design treats at most {most} in a cluster, so it cannot show a policy that "
            f"treats more in any of them. {fix}."
        )
    if stuck:
        return (
            f"In clusters of the sizes {listing(stuck)}, all the shares round to the same count, "
            "so nothing shows what treating more or fewer does there. Leave those clusters out."
        )
    return (
        f"The design gives too few different counts for {estimator.title}: β takes "
        'β + 1 of them, and IPW the very count that the policy treats. Use estimator="auto" or '
        '"additive"'
        + ("." if most < math.inf else "; df.qini.spillover compares the shares themselves.")
    )


def unidentified_cautions(fit: Fit, figures: Any) -> list[Caution]:
    """Why a table has figures that are NaN, if it has any."""
    if not np.isnan(figures).any() or not fit.analysis.assignment.may_not_identify:
        return []
    why = why_unidentified(fit.analysis, fit.estimator)
    return [Caution("not identified", "The design cannot show the figures that are NaN.", why)]


def _extrapolates(fit: Fit) -> bool:
    """Whether the regression has only its prior for what treating none does."""
    is_regression = fit.estimator.ridge is not None and not fit.estimator.by_unit
    if not is_regression or fit.analysis.largest == 1 or fit.responses[0].constant:
        return False
    return fit.analysis.untreated_clusters < FEW_UNTREATED


def cautions_of(fit: Fit) -> tuple[Caution, ...]:
    analysis = fit.analysis
    verdict = analysis.verdict_on(fit.estimator, fit.responses[0].centred_by_size)
    design = verdict.cautions(fit.estimator.order == 0)
    if not fit.valid:  # all else would follow from this, or contradict it
        return (*design, *(c for c in analysis.names.cautions if c != verdict.misread))
    cautions = [*analysis.names.cautions, *design, *support_cautions(fit, fit.gain.intervals)]
    if (units := fit.gain.sampling.units) < FEW_CLUSTERS:
        finding = (
            f"Too few units carry the weight: a few of {analysis.names.unit!r} are in so many "
            f"clusters that they count as only about {units:.0f}. The intervals were widened, and "
            "can still miss."
        )
        advice = "Next time, randomise the most shown units anew in each cluster."
        cautions.append(Caution("few units", finding, advice))
    if _extrapolates(fit):
        finding = (
            "The design leaves hardly any cluster wholly untreated, so these data do not show what "
            "treating none does. Every gain is extrapolated to it, and the intervals allow only "
            "for curvature about as large as the effect or bend that was seen."
        )
        cautions.append(Caution("extrapolated", finding, "Next time, hold some clusters out."))
    return tuple(cautions)


@summed
def _tails(assignment: Assignment) -> Floats:
    """(2, 2): for the column's values above 0 and below it, the sum of their squares and that of
    the most extreme 1% of them.
    """
    y, names = assignment.experiment.outcome, assignment.experiment.names
    y = y[y != 0] * (-1 if names.outcome.startswith("-") else 1)
    sums = np.zeros((2, 2))
    for row, squares in zip(sums, (y[y > 0] ** 2, y[y < 0] ** 2), strict=True):
        top = len(squares) // 100
        row[:] = squares.sum(), np.partition(squares, -top)[-top:].sum() if top else 0
    return sums


def _cap_advice(analysis: CheckedExperiment) -> str:
    """How to cap the outcome, if a long upper tail is what makes it noisy."""
    (above, top), (below, _) = _tails(analysis.assignment)
    if top <= _MIN_TAIL_SHARE * (above + below) or below > top / 2:
        return ""
    words, test = ("above 0", ">") if below else ("not 0", "!=")
    return (
        f"If they are real, you can cap the outcome y at a quantile of its values that are "
        f"{words}: y.clip(upper=y[y {test} 0].quantile(0.99)). That changes the question, as "
        "any gain above the cap is left out."
    )


def support_cautions(fit: Fit, intervals: Intervals) -> list[Caution]:
    """Why the usual interval could not be trusted, if it could not."""
    analysis, names, estimator = fit.analysis, fit.analysis.names, fit.estimator
    if not intervals.unreliable:
        return []
    if not analysis.has_outcome:
        finding = f"The outcome {names.outcome!r} is 0 in every row, so no gain can be estimated."
        return [Caution("no outcome", finding)]
    high = estimator.order > 1 and not fit.by_auto and not estimator.ridge
    fix = 'estimator="auto" or more clusters' if high else "more clusters"
    # Where a fair share of the clusters is untreated, more of them would also bring more of those.
    if not high and _extrapolates(fit) and analysis.untreated_clusters < analysis.n_clusters / 50:
        fix = "a design that leaves more clusters wholly untreated"

    def widened(kind: str, cause: str, advice: str) -> list[Caution]:
        finding = (
            f"With the {estimator.title} estimator, {cause}. The standard error cannot be trusted, "
            "so the intervals were widened."
        )
        plain = f"The ranges were widened, because {cause}."
        if any(caution.kind in _SPOIL_THE_SUPPORT for caution in names.cautions):
            return [Caution(kind, finding, "Check the warning about the input first.", plain=plain)]
        call = {"estimator": "auto"} if high else {}
        return [Caution(kind, finding, advice, plain=plain, call=call)]

    if not high and not intervals.poor_overlap and (advice := _cap_advice(analysis)):
        outcome = names.outcome.removeprefix("-")
        return widened("long tail", f"a few extreme values of {outcome!r} carry the weight", advice)
    if not intervals.mostly_too_few:
        look = (
            f"Look for outliers in the clusters' totals of {names.outcome!r}. If they are real, it"
        )
        if estimator.ridge and fit.analysis.untreated_clusters < 300:
            look = "Few clusters were left wholly untreated, so each counts for much. It"
        cause = "a few extreme clusters pull the estimate one way"
        return widened("skewed", cause, f"{look} takes {fix}.")
    effective = np.median(intervals.effective[intervals.too_few])
    count = f"only about {effective:,.0f} of {analysis.n_clusters:,} clusters carry the weight"
    # With a few thousand clusters, those of up to six units match often enough.
    if high and intervals.poor_overlap and analysis.largest > 6:
        advice = (
            f"The clusters of {names.cluster!r} (up to {analysis.largest:,} units) are too large "
            f'for {estimator.title}: large ones almost never match a policy. Use estimator="auto".'
        )
        return widened("few clusters", count, advice)
    if intervals.few_events[intervals.too_few].mean() > 0.5:
        cause = (
            f"{names.outcome!r} seldom differs from its usual value, so few events carry the weight"
        )
        return widened("few events", cause, f"It takes {fix}.")
    if effective >= FEW_CLUSTERS:  # so the count is not the cause
        cause = "some clusters had little chance of matching a policy (poor overlap)"
        advice = f"It takes {fix}, or propensities further from 0 and 1."
        return widened("poor overlap", cause, advice)
    return widened("few clusters", count, f"It takes {fix}.")
