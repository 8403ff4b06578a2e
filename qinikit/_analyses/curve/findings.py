"""What a curve has found, as data. Sentences, tables, captions and reports only format these."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np

from qinikit._analyses.about import Words
from qinikit._analyses.curve.assumptions import (
    SAME_ROWS,
    Z_ROW_CONTRADICTED,
    Gap,
    Row,
    assumptions,
    gain_at,
    ipw_on_totals,
    r_squared,
    safe_fit,
    takes_rows_as_given,
    variance_kept,
)
from qinikit._analyses.curve.decision import Decision, at_fractions, paired_difference
from qinikit._arrays import Floats
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.cautions import why_unidentified
from qinikit._core.estimate import fit_at
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, normal_quantile
from qinikit._core.means import ClusterMeans
from qinikit._errors import Caution
from qinikit._limits import MAX_DENSE_POINTS
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._ipw import IPW
from qinikit.estimators._naive import NAIVE
from qinikit.estimators._rule import Estimator

#: Fewer wholly untreated clusters than this share leave the start of a curve vague.
_SCARCE = 0.02
#: An interval counts as uneven if one side is longer than the other by this share.
_UNEVEN = 0.1
#: One policy is said to cost more than another if it does by this share.
_DEARER = 0.02
_AnyEstimate = TypeVar("_AnyEstimate", bound=Estimate)


class Verdict(Enum):
    """What the data say of one policy."""

    GAIN = auto()
    LOSS = auto()
    UNCLEAR = auto()  # the interval holds 0
    UNBOUNDED = auto()  # it holds 0, and reaches the largest possible gain
    NOBODY = auto()  # the policy treats no unit
    NOT_IDENTIFIED = auto()
    SAME_OUTCOME = auto()  # in every row
    SAME_TOTAL = auto()  # in every cluster


@dataclass(frozen=True)
class PolicyFinding:
    """One policy's gain, and what it rests on."""

    decision: Decision
    verdict: Verdict
    words: Words
    estimator: Estimator
    rests_on: Estimator | None  # whose premise the figure needs; None if it needs none
    name: str | None  # of the policy, if it is not a cut of a ranking
    by_spend: bool  # whether a fraction is a share of the cost, and not of the units
    priced: bool  # whether the user said what treating costs
    constant: float | None  # the outcome or the total, if it never varies
    limits: str  # what the design cannot show, if it cannot show this policy
    one_sided: bool  # whether the interval takes a jump to have the sign of the effect
    contradicted: bool = False  # whether the data contradict the premise
    safer: Decision | None = None  # what "auto" gives, where that would change the user's mind
    #: On a curve of steps, the cheapest policy that the given budget does not pay for.
    unaffordable: Decision | None = None
    whole_curve: bool = True  # whether the design can show every point
    relative: Estimate | None = None  # the gain over the outcome with none treated, if it has one
    per_cost: Estimate | None = None
    #: Where the figure takes it that the treatment adds no rows: the one that does not.
    on_totals: Decision | None = None
    #: Where no design was declared: the treatment, and the lowest and highest share that had it.
    undeclared: tuple[str, float, float] | None = None

    @property
    def premise(self) -> str:
        return "" if self.rests_on is None else self.rests_on.premise

    @property
    def rows_matter(self) -> bool:
        """Whether the figure lies outside the interval that lets the treatment add rows."""
        other = self.on_totals
        return other is not None and not other.lower <= self.decision.estimate <= other.upper

    @property
    def is_doubted(self) -> bool:
        """Whether the data speak against the premise, so that the figure must not stand alone."""
        return self.contradicted or self.rows_matter


@dataclass(frozen=True)
class Assumed:
    """One row of the table of assumptions, at one policy."""

    estimator: Estimator
    call: dict[str, Any]  # the arguments that give this figure
    gain: Decision | None
    gap: Gap | None
    used: bool
    contradicted: bool
    #: Where on the curve it is contradicted: the fraction, and any number of slots.
    differs_at: tuple[float, int | None] | None = None


@dataclass(frozen=True)
class Shortfall:
    """What the experiment lacked. If it lacked neither of these, it was only too small."""

    shares: tuple[float, float] | None  # the lowest and highest, if they stop short of 0 or 1
    untreated: float | None  # the wholly untreated clusters, if they are scarce
    n_clusters: int
    has_shares: bool  # whether `spillover` has shares to compare

    @property
    def by_design(self) -> bool:
        return self.shares is not None or self.untreated is not None


@dataclass(frozen=True)
class CurveSummary:
    """A reading, the same policy under other assumptions, and the ways to learn more."""

    reading: PolicyFinding
    rows: tuple[Assumed, ...]
    stronger: Assumed | None  # the weakest further assumption that settles the sign
    shortfall: Shortfall | None  # where the answer that assumes least is vague
    widened: bool  # whether few or lopsided clusters widened the interval
    centred: bool  # whether the reading's own outcome was centred, as that of the other rows is
    has_gaps: bool  # whether the design cannot show some points of the curve
    cautions: tuple[Caution, ...]
    analysis: CheckedExperiment  # only to describe the experiment
    #: The largest count of `Counts`, where the curve ranks all clusters together and goes past it.
    cap: int | None = None
    backwards: str | None = None  # the score, if it ranks clearly worse than chance

    @property
    def unsettled(self) -> bool:
        """Whether the reader is left without the sign of the gain."""
        return (self.reading.safer or self.reading.decision).includes_zero


@dataclass(frozen=True)
class Method:
    """How a curve was estimated."""

    estimator: Estimator
    reason: str  # why "auto" chose it
    beta_rule: str | None  # the rule that chose β
    has_cost: bool
    analysis: CheckedExperiment
    shape_sizes: tuple[float, ...] | None = None  # τ of each group, for a penalised estimator
    one_sided: bool = False
    same_rows: bool = False  # whether it takes each cluster's number of rows as given


@dataclass(frozen=True)
class Augmentation:
    """What an outcome model did, or what centring would do if `model` is None."""

    model: str | None
    folds: int
    variance_kept: float | None = None  # None on Dask, where it would take another pass
    r_squared: float | None = None


def quoted_fraction(fit: Fit) -> float:
    """A quarter, or one slot, or else the nearest step that the design can show."""
    if fit.analysis.names.ranked_by == "policy":
        return float(fit.fractions[-1])  # its curve has two points: nobody, and the policy
    if fit.slots:  # the highest point would flatter itself
        return float(fit.fractions[1 + fit.gain.identified[1:].argmax()])
    near = sorted(fit.steps, key=lambda f: abs(f - 0.25) + (f < 0.25))
    known = (f for f in near if not math.isnan(gain_at(fit, f).estimate))
    return next(known, float(fit.fractions[fit.gain.identified][-1]))


def rests_on(fit: Fit) -> Estimator | None:
    """The estimator whose premise the figures need; None if they need none."""
    estimator, analysis = fit.estimator, fit.analysis
    if analysis.largest == 1 and not analysis.names.eligible:
        return NAIVE
    exact = estimator.order >= analysis.largest or analysis.assignment.assigns_whole_policies
    if exact and not estimator.by_unit:
        return SAME_ROWS if takes_rows_as_given(fit) else None
    return estimator


def _holds_anything(fit: Fit, gain: Estimate, scale: float) -> bool:
    most = (1 - 1e-9) * scale * fit.analysis.most_gain
    return gain.lower <= -most and most <= gain.upper


def _verdict(fit: Fit, gain: Decision, scale: float) -> Verdict:
    analysis = fit.analysis
    if math.isnan(gain.estimate):
        return Verdict.NOT_IDENTIFIED
    if not gain.fraction:
        return Verdict.NOBODY
    if analysis.same_outcome is not None or not analysis.has_outcome:
        return Verdict.SAME_OUTCOME
    if analysis.same_total is not None:
        return Verdict.SAME_TOTAL
    if gain.includes_zero:
        reaches_most = gain.upper >= (1 - 1e-9) * scale * analysis.most_gain
        return Verdict.UNBOUNDED if reaches_most else Verdict.UNCLEAR
    return Verdict.GAIN if gain.estimate > 0 else Verdict.LOSS


def is_uneven(gain: Estimate) -> bool:
    down, up = gain.estimate - gain.lower, gain.upper - gain.estimate
    return abs(up - down) > _UNEVEN * min(up, down)


def _if_it_agrees(ratio: Estimate | None, gain: Estimate) -> Estimate | None:
    """A ratio is worth a sentence if it is bounded, and as sure of its sign as the gain is."""
    if ratio is None or not math.isfinite(ratio.upper - ratio.lower):
        return None
    return ratio if ratio.includes_zero == gain.includes_zero else None


def read(fit: Fit, decision: Decision, words: Words, checked: bool = True) -> PolicyFinding:
    """If `checked`, other estimators are run on the same rows, to test this one's premise."""
    analysis, scale = fit.analysis, fit.scale(words.per)
    verdict = _verdict(fit, decision, scale)
    constant = analysis.same_total if verdict is Verdict.SAME_TOTAL else analysis.same_outcome
    unknown = verdict is Verdict.NOT_IDENTIFIED
    finding = PolicyFinding(
        decision,
        verdict,
        words,
        fit.estimator,
        rests_on(fit),
        name=fit.score_name if analysis.names.ranked_by == "policy" else None,
        by_spend=fit.cuts.axis.by_spend,
        priced=fit.has_cost,
        constant=constant,
        limits=why_unidentified(analysis, fit.estimator) if unknown else "",
        one_sided=fit.assumes_no_harm and is_uneven(decision),
        whole_curve=bool(fit.gain.identified.all()),
    )
    if not is_estimated(verdict):
        return finding
    finding = replace(finding, undeclared=undeclared_design(analysis))
    if not (checked and analysis.reachable):
        return finding
    # Over a cost that may be a saving, a gain would read as a loss.
    spends = decision.cost is not None and decision.cost.lower > 0
    finding = replace(
        finding,
        relative=_if_it_agrees(decision.relative, decision),
        per_cost=_if_it_agrees(decision.per_cost, decision) if spends else None,
    )
    if finding.rests_on is SAME_ROWS and (totals := ipw_on_totals(fit)):
        finding = replace(finding, on_totals=gain_at(totals, decision.fraction, scale))
    if fit.by_auto:
        return finding
    contradicted = any(row.used and row.contradicted for row in assumptions(fit))
    safer = None
    has_rivals = fit.estimator is ADDITIVE and analysis.largest > 1 and analysis.reachable
    if (contradicted or has_rivals) and (safe := safe_fit(fit)):
        other = gain_at(safe, decision.fraction, scale)
        outside = not decision.lower <= other.estimate <= decision.upper
        differs = contradicted or outside or other.includes_zero != decision.includes_zero
        safer = other if differs and not math.isnan(other.estimate) else None
    return replace(finding, contradicted=contradicted, safer=safer)


def undeclared_design(analysis: CheckedExperiment) -> tuple[str, float, float] | None:
    assignment = analysis.assignment
    if not assignment.estimated or assignment.designs:
        return None
    if assignment.several_arms and assignment.chances is not None:  # each arm has its own share
        return (
            analysis.names.treatment,
            float(assignment.chances.min()),
            float(assignment.chances.max()),
        )
    return analysis.names.treatment, *analysis.propensities


def is_estimated(verdict: Verdict) -> bool:
    """Whether the answer is an estimate, and so depends on the estimator."""
    return verdict in (Verdict.GAIN, Verdict.LOSS, Verdict.UNCLEAR, Verdict.UNBOUNDED)


def next_step(fit: Fit, decision: Decision, per: Any) -> Decision | None:
    """Where a curve has only its own steps, the policy that comes after this one."""
    dearer = fit.fractions[fit.gain.identified & (fit.fractions > decision.fraction)]
    if not fit.stepwise or not len(dearer):
        return None
    return at_fractions(fit, [float(dearer[0])], fit.scale(per))[0]


def _too_few_match(gain: Decision) -> bool:
    """Whether cluster IPW would warn of this very policy, if it were asked for that alone."""
    fit, point = gain._read_at.fit, gain._read_at.index
    if fit.analysis.assignment.assigns_whole_policies or fit.analysis.same_total is not None:
        return False
    return bool(fit.gain.intervals.too_few[point])


def _assumed(fit: Fit, row: Row, fraction: float, scale: float) -> Assumed:
    estimator, analysis = row.estimator, fit.analysis
    call = {"estimator": estimator.name}
    if analysis.size_responds or (row.fit and not row.fit.analysis.centre_by_size):
        pass  # the row is centred by the mean total, which no argument asks for
    elif not (estimator.ridge or analysis.has_model or (row.used and not fit.augmented)):
        call["model"] = "mean"
    gain, gap = None if row.fit is None else gain_at(row.fit, fraction, scale), row.gap
    if gain is not None and math.isnan(gain.estimate):
        gain, gap = None, Gap.NOT_IDENTIFIED
    elif gain is not None and estimator.name == IPW.name and not row.used and _too_few_match(gain):
        gain, gap = None, Gap.FEW_MATCHES
    elif gain is not None and not row.used and _holds_anything(fit, gain, scale):
        gain, gap = None, Gap.UNBOUNDED
    place = None
    if row.differs_at is not None and analysis.names.ranked_by == "score":
        standard = fit.fractions if fit.stepwise else np.linspace(0, 1, analysis.default_points + 1)
        place = float(standard[row.differs_at]), row.differs_at if fit.slots else None
    return Assumed(estimator, call, gain, gap, row.used, row.contradicted, place)


def _ranks_backwards(fit: Fit) -> bool:
    """Whether the score ranks units clearly worse than chance, as a rank or a risk may."""
    analysis, gain = fit.analysis, fit.gain
    has_baseline = analysis.in_memory and not fit.cuts.axis.arms and gain.identified.all()
    if not (has_baseline and 2 < gain.n_figures <= MAX_DENSE_POINTS + 1):
        return False

    if fit.cost is not None:  # a score that puts cheap units first may be the best for the money
        gains, costs = gain.intervals.mean, fit.budget
        area = np.diff(costs) @ (gains[1:] + gains[:-1]) / 2
        if costs[-1] > 0 and area >= gains[-1] * costs[-1] / 2:
            return False

    def clearly_below(other: ClusterMeans) -> bool:
        intervals = (gain.integral - other).intervals
        return bool(intervals.mean[0] < 0 and intervals.z_scores()[0] > Z_ROW_CONTRADICTED)

    # The baseline takes a pass, and lies above the straight line unless treatments help each other.
    return clearly_below(fit.fractions[-1].item() / 2 * gain[-1]) and clearly_below(
        fit_at(analysis, fit.estimator, fit.responses[:1], fit.cuts, at_random=True).gain.integral
    )


def _stronger(fit: Fit, rows: tuple[Assumed, ...]) -> Assumed | None:
    used = next((place for place, row in enumerate(rows) if row.used), len(rows))
    for row in rows[used + 1 :]:
        # Without the user's model, a row of another level has other residuals than its call.
        repeatable = fit.analysis.can_refit or row.estimator.by_unit == fit.estimator.by_unit
        repeatable &= bool(row.estimator.ridge) or not fit.analysis.size_responds
        allowed = row.estimator.order and repeatable and not row.contradicted
        if allowed and row.gain is not None and not row.gain.includes_zero:
            return row
    return None


def _shortfall(analysis: CheckedExperiment) -> Shortfall:
    shares = {share for design in analysis.assignment.designs for share in design.shares}
    shortfall = Shortfall(None, None, analysis.n_clusters, has_shares=False)
    if analysis.largest == 1 or analysis.assignment.assigns_whole_policies:
        return shortfall
    varied = any(len(design.shares) > 1 for design in analysis.assignment.designs)
    if varied and not analysis.request.slots and (min(shares) > 0 or max(shares) < 1):
        has_shares = analysis.names.saturation is not None
        return replace(shortfall, shares=(min(shares), max(shares)), has_shares=has_shares)
    if analysis.untreated_clusters < _SCARCE * analysis.n_clusters:
        return replace(shortfall, untreated=analysis.untreated_clusters)
    return shortfall


def answer(fit: Fit, fraction: float | None = None, words: Words | None = None) -> CurveSummary:
    analysis, words = fit.analysis, words or Words.of(fit.analysis)
    fraction, scale = quoted_fraction(fit) if fraction is None else fraction, fit.scale(words.per)
    reading = read(fit, gain_at(fit, fraction, scale), words)
    constant = reading.verdict in (Verdict.SAME_OUTCOME, Verdict.SAME_TOTAL)
    listed = assumptions(fit) if reading.verdict is not Verdict.SAME_OUTCOME else []
    rows = tuple(_assumed(fit, row, fraction, scale) for row in listed)
    stronger, shortfall = None, None
    safe = safe_fit(fit) if rows else fit
    if is_estimated(reading.verdict) and analysis.reachable and safe is not None:
        gain = gain_at(safe, fraction, scale)
        if gain.includes_zero or gain.upper - gain.lower > abs(gain.estimate):
            shortfall = _shortfall(analysis)
        if reading.decision.includes_zero and (reading.safer or reading.decision).includes_zero:
            stronger = _stronger(fit, rows)
    point = int(abs(fit.fractions - fraction).argmin())
    widened = bool(fit.gain.intervals.widened[max(point, 1)]) and not constant
    shape: tuple[bool, bool, bool] = widened, fit.augmented, not fit.gain.identified.all()
    most = analysis.assignment.max_treated
    goes_past = most < analysis.largest and not fit.slots and reading.name is None
    cap = int(most) if goes_past else None
    backwards = fit.score_name if is_estimated(reading.verdict) and _ranks_backwards(fit) else None
    return CurveSummary(
        reading, rows, stronger, shortfall, *shape, fit.cautions, analysis, cap, backwards
    )


def widened_for(
    picks: int, level: float, most: float, gain: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """The ends that hold although a gain was the best of `picks` (Bonferroni).

    They stop at ±`most`, the largest possible gain.
    """
    stretch = normal_quantile(1 - (1 - level) / picks) / normal_quantile(level)
    low, high = (gain + stretch * (x - gain) for x in (lower, upper))
    return np.maximum(low, np.minimum(-most, lower)), np.minimum(high, np.maximum(most, upper))


def allowing_for(picks: int, gain: _AnyEstimate, most: float) -> _AnyEstimate:
    """The same estimate, with the interval of `widened_for`."""
    if picks == 1:
        return gain
    figures = np.array([[gain.estimate], [gain.lower], [gain.upper]])
    lower, upper = widened_for(picks, gain.level, most, *figures)
    return replace(gain, lower=lower.item(), upper=upper.item())


def smaller_and_better(decision: Decision, steps: Sequence[Decision]) -> Decision | None:
    """The best of the steps that treat fewer units, if it gains clearly more than the decision."""
    smaller = [
        s for s in steps if s.fraction < decision.fraction and s.estimate > decision.estimate
    ]
    if not smaller:
        return None
    best = max(smaller, key=lambda step: step.estimate)
    gap = allowing_for(len(steps), paired_difference(best, decision)[0], math.inf)
    return best if gap.lower > 0 else None


def costs_more(first: Decision, second: Decision) -> bool:
    return first.budget - second.budget > _DEARER * abs(second.budget)


def method_of(fit: Fit) -> Method:
    rule = None if fit.choice is None else fit.choice.rule
    prior = fit.responses[0].prior
    sizes = prior.sizes if prior else None
    same_rows = fit.analysis.sizes_vary and rests_on(fit) is not None
    assumed = sizes, fit.assumes_no_harm, same_rows
    return Method(fit.estimator, fit.reason, rule, fit.cost is not None, fit.analysis, *assumed)


def augmentation_of(fit: Fit) -> Augmentation | None:
    """None where there is nothing to say."""
    analysis, response = fit.analysis, fit.responses[0]
    augmentation = Augmentation(response.model, analysis.request.folds)
    constant = analysis.same_total is not None or analysis.same_outcome is not None
    if constant or (response.prior and response.model == "mean"):
        return None
    if not analysis.in_memory:
        return augmentation if fit.augmented else None
    kept = variance_kept(fit)
    if fit.augmented:
        return replace(augmentation, variance_kept=kept, r_squared=r_squared(fit))
    worthwhile = kept < 0.5 and not fit.gain.intervals.poor_overlap
    return replace(augmentation, variance_kept=kept) if worthwhile else None


class Lead(Enum):
    CLEAR = auto()
    UNCLEAR = auto()
    SAME = auto()  # the two curves are equal
    NOT_IDENTIFIED = auto()


@dataclass(frozen=True)
class Contest:
    """How the leading score stands against the others."""

    lead: Lead
    best: str
    rival: str  # the one that it could not be told from, or else the runner-up
    scores: int
    limits: str = ""  # what the design cannot show


def contest(fits: Mapping[str, Fit]) -> Contest:
    """`fits` has the largest area first."""
    (best, fit), *others = fits.items()
    # The leader was picked from among all pairs, so the test allows for their number.
    alarm = (1 - fit.analysis.request.level) / math.comb(len(fits), 2)
    for name, rival in others:
        gap = (fit.gain.integral - rival.gain.integral).estimate()
        if math.isnan(gap.estimate):
            limits = why_unidentified(fit.analysis, fit.estimator)
            return Contest(Lead.NOT_IDENTIFIED, best, name, len(fits), limits)
        if max(gap.se, abs(gap.estimate)) <= 1e-9 * fit.gain.area.se:
            return Contest(Lead.SAME, best, name, len(fits))
        if not gap.p_value < alarm:
            return Contest(Lead.UNCLEAR, best, name, len(fits))
    return Contest(Lead.CLEAR, best, others[0][0], len(fits))


def contest_at(decisions: Mapping[str, Decision]) -> tuple[Contest, Estimate]:
    """The contest at one place, and the paired difference. The largest gain comes first."""
    (best, first), *others = decisions.items()
    gaps, pairs = {}, math.comb(len(decisions), 2)
    for name, rival in others:
        gap = gaps[name] = allowing_for(pairs, paired_difference(first, rival)[0], math.inf)
        if not math.isfinite(gap.upper):
            return Contest(Lead.NOT_IDENTIFIED, best, name, len(decisions)), gap
        if max(gap.se, abs(gap.estimate)) <= 1e-9 * first.se:
            return Contest(Lead.SAME, best, name, len(decisions)), gap
        if gap.includes_zero:
            return Contest(Lead.UNCLEAR, best, name, len(decisions)), gap
    runner_up = others[0][0]
    return Contest(Lead.CLEAR, best, runner_up, len(decisions)), gaps[runner_up]


def most_trusted(fits: Mapping[str, Fit]) -> str:
    """The estimator that assumes least, of those that the data support."""

    def trust(name: str) -> tuple[Any, ...]:
        fit = fits[name]
        supported = fit.gain.identified.all() and not fit.gain.intervals.mostly_too_few
        smooth = fit.estimator.ridge is not None and not fit.estimator.by_unit
        return fit.valid, fit.by_auto, supported, smooth, fit.estimator.order

    return max(fits, key=trust)
