"""What a result says first: the answer, what it rests on, and where to go from there."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from qinikit._checking.assumptions import Row, assumptions, gain_at, safe_fit, second_opinion
from qinikit._deciding.decision import Decision
from qinikit._display.words import Words, capital, experiment, number, policy, span, with_span
from qinikit._estimating.cautions import why_unidentified
from qinikit._estimating.fit import Fit
from qinikit._uncertainty.intervals import normal_quantile
from qinikit._uncertainty.paired import area_difference

CONTRADICTED = "the data contradict this"
#: Fewer wholly untreated clusters than this share leave the start of a curve vague.
_SCARCE = 0.02


@dataclass(frozen=True, eq=False)
class Answer:
    lead: list[str]
    table: pd.DataFrame  # of assumptions
    notes: list[str]


def quoted_fraction(fit: Fit) -> float:
    """A quarter, or else the first step that the design can show."""
    if fit.analysis.names.ranked_by == "policy":
        return float(fit.fractions[-1])  # its curve has two points: nobody, and the policy
    near = sorted(fit.steps, key=lambda f: abs(f - 0.25) + (f < 0.25))
    known = (f for f in near if not math.isnan(gain_at(fit, f).estimate))
    return next(known, float(fit.fractions[fit.gain.identified][-1]))


def condition(fit: Fit) -> str:
    """Such as ", if effects add up"; nothing where no assumption is needed."""
    estimator, analysis = fit.estimator, fit.analysis
    if analysis.largest == 1 and not analysis.names.eligible:
        return ", if units do not affect each other"
    exact = estimator.order >= analysis.largest or analysis.assignment.exact
    return "" if exact and not estimator.by_unit else f", if {estimator.premise}"


def sentence(fit: Fit, decision: Decision, words: Words) -> str:
    what, gain = policy(fit, decision, words), decision.estimate
    if math.isnan(gain):
        return f"This design cannot show the effect of {what}."
    if not decision.fraction:
        return f"{capital(what)} gains nothing."
    interval = f"({100 * decision.level:g}% confidence interval {span(decision)})"
    scale = words.scale(fit.analysis)
    if decision.includes_zero:
        return (
            f"These data cannot tell whether {what} raises {words.outcome}. The estimate is "
            f"{number(gain, decision)} {scale} {interval}{condition(fit)}."
        )
    verb = "raises" if gain > 0 else "changes"
    return (
        f"{capital(what)} {verb} {words.outcome} by {number(gain, decision)} {scale} "
        f"{interval}{condition(fit)}."
    )


def safer(fit: Fit, decision: Decision, words: Words) -> str:
    """What "auto" says, where the default estimator's number would mislead without it."""
    other = second_opinion(fit, decision, fit.scale(words.per))
    if other is None:
        return ""
    return f'estimator="auto" assumes less, and gives {with_span(other)}.'


def possible_gain(fit: Fit, fraction: float, scale: float) -> Decision:
    """Its interval stops at what the outcome allows, whichever the estimator."""
    gain, most = gain_at(fit, fraction, scale), fit.analysis.most_gain * scale
    lower, upper = (
        max(gain.lower, min(-most, gain.estimate)),
        min(gain.upper, max(most, gain.estimate)),
    )
    return gain if math.isnan(gain.estimate) else replace(gain, lower=lower, upper=upper)


def cell(row: Row, fraction: float, scale: float) -> str:
    if row.fit is None:
        return row.why_not
    gain = possible_gain(row.fit, fraction, scale)
    if gain.upper - gain.lower >= 2 * scale * row.fit.analysis.most_gain:
        return "could be anything"
    return "not shown by this design" if math.isnan(gain.estimate) else with_span(gain)


def table(fit: Fit, fraction: float, scale: float = 1) -> pd.DataFrame:
    def remark(row: Row) -> str:
        return "; ".join(["← used"] * row.used + [CONTRADICTED] * row.contradicted)

    def call(row: Row) -> str:
        weakened = row.estimator.ridge and row.estimator.ridge.flexibility > 1
        return '"auto"' if weakened else f'"{row.estimator.name}"'

    gain = "gain" if fit.analysis.names.ranked_by == "policy" else f"gain at {100 * fraction:.3g}%"
    rows = [
        (row.estimator.premise, cell(row, fraction, scale), call(row), remark(row))
        for row in assumptions(fit)
    ]
    return pd.DataFrame(rows, columns=["If …", gain, "estimator=", ""])


def is_vague(gain: Decision) -> bool:
    return gain.includes_zero or gain.upper - gain.lower > abs(gain.estimate)


def why_vague(fit: Fit, words: Words) -> str:
    """What the experiment lacked, and the one that would not."""
    analysis, noun = fit.analysis, words.cluster
    shares = [share for design in analysis.assignment.designs for share in design.shares]
    untreated, n = analysis.untreated_clusters, analysis.n_clusters
    better = f"An experiment in which each {noun} draws its treated share, from none to all, would"
    if analysis.largest == 1 or analysis.assignment.exact:
        return f"It takes more {words.clusters} to tell more closely."
    if len(set(shares)) > 1 and (min(shares) > 0 or max(shares) < 1):
        ends = [f"below {min(shares):.0%}"] * (min(shares) > 0)
        ends += [f"above {max(shares):.0%}"] * (max(shares) < 1)
        return f"No {noun} drew a treated share {' or '.join(ends)}. {better} tell more."
    if untreated < _SCARCE * n:
        few = f"only about {untreated:,.0f}" if untreated >= 1.5 else "hardly any"
        return (
            f"The design leaves {few} of the {n:,} {words.clusters} wholly untreated, and every "
            f"gain is measured from those. {better} tell more."
        )
    return f"It takes more {words.clusters} to tell more closely."


def stronger_answer(fit: Fit, fraction: float, scale: float) -> tuple[Row, Decision] | None:
    """The weakest further assumption that says much more, and that the data do not contradict.

    Where the sign is known already, an interval for noise alone would only lend false precision.
    """
    rows, own = assumptions(fit), gain_at(fit, fraction, scale)
    used = next((place for place, row in enumerate(rows) if row.used), len(rows))
    for row in rows[used + 1 :]:
        if row.fit is not None and not row.contradicted and row.estimator.order:
            gain = possible_gain(row.fit, fraction, scale)
            narrower = gain.allowance and gain.upper - gain.lower < (own.upper - own.lower) / 2
            if narrower or (own.includes_zero and (gain.lower > 0 or gain.upper < 0)):
                return row, gain
    return None


def way_forward(fit: Fit, fraction: float, words: Words) -> list[str]:
    """Where the safe answer is vague: what more must be assumed, why, and what else is known."""
    analysis, scale = fit.analysis, fit.scale(words.per)
    safe = safe_fit(fit) if assumptions(fit) else fit
    constant = not (fit.gain.intervals.se > 0).any()
    if (
        safe is None
        or constant
        or not analysis.reachable
        or not is_vague(gain_at(safe, fraction, scale))
    ):
        return []
    lines = []
    if found := stronger_answer(fit, fraction, scale):
        estimator = found[0].estimator
        lines.append(
            f"If you can assume that {estimator.premise}, the gain is {with_span(found[1])}: pass "
            f'estimator="{estimator.name}". The data cannot confirm that assumption.'
        )
    lines.append(f"{why_vague(fit, words)} qinikit.plan says how many.")
    if any(len(set(design.shares) - {0, 1}) for design in analysis.assignment.designs):
        lines[-1] += " df.qini.spillover compares the shares that were run, with no assumption."
    return lines


def width_note(fit: Fit, decision: Decision) -> str:
    """Why the interval is not ±1.96 standard errors."""
    z, se = normal_quantile(decision.level), decision.se
    down, up = decision.estimate - decision.lower, decision.upper - decision.estimate
    if not se > 0 or (
        math.isclose(down, z * se, rel_tol=0.01) and math.isclose(down, up, rel_tol=0.01)
    ):
        return ""
    opening = f"The interval is not ±{z:.3g} standard errors"
    if not decision.allowance:
        if max(down, up) <= 1.01 * z * se:
            return f"{opening}: it stops at what a 0/1 outcome makes possible."
        if fit.analysis.names.unit and not fit.gain.intervals.widened.any():
            return f"{opening}: it uses Student's t, as there are few units."
        return f"{opening}: it is widened, as a few clusters carry much of the weight."
    note = (
        f"{opening}: beside the noise (se {se:.2g}) it allows {decision.allowance:.2g} for bias, "
        "from curvature that the experiment cannot measure."
    )
    if abs(up - down) > 0.1 * min(up, down) and fit.gain.bias and fit.gain.bias.prior.sign:
        note += (
            " It is longer on one side, as a jump at the first or last treated unit is taken to "
            "have the sign of the effect that was seen."
        )
    return note


def which_is_better(fits: Mapping[str, Fit]) -> tuple[str, str]:
    """A verdict on some scores, with the largest area first; and a sentence on what it rests on."""
    (name, fit), *others = fits.items()
    # The leader was picked from among all pairs, so the test allows for their number.
    alarm = (1 - fit.analysis.request.level) / math.comb(len(fits), 2)
    gaps = {other: area_difference(fit.gain, rival.gain).estimate() for other, rival in others}
    if unseen := [other for other, gap in gaps.items() if math.isnan(gap.estimate)]:
        return (
            f"This design cannot show whether “{name}” is better than “{unseen[0]}”",
            f"{why_unidentified(fit.analysis, fit.estimator)} The figures below are for “{name}”.",
        )
    close = [other for other, gap in gaps.items() if not gap.p_value < alarm]
    if close:
        return (
            f"These data cannot tell whether “{name}” is better than “{close[0]}”",
            f"“{name}” is ahead over the whole curve, but by no more than chance could give. More "
            f"{Words.of(fit.analysis).clusters} would tell. The figures below are for “{name}”.",
        )
    rest = f"“{others[0][0]}”" if len(others) == 1 else f"the other {len(others)}"
    return (
        f"Use “{name}”: it does better than {rest}",
        f"Over the whole curve, its lead is more than chance could give{condition(fit)}.",
    )


def answer(fit: Fit, fraction: float | None = None) -> Answer:
    words, analysis = Words.of(fit.analysis), fit.analysis
    fraction = quoted_fraction(fit) if fraction is None else fraction
    decision = gain_at(fit, fraction)
    lead = [f"{sentence(fit, decision, words)} {safer(fit, decision, words)}".strip()]
    notes = [*way_forward(fit, fraction, words), width_note(fit, decision)]
    if not analysis.reachable:
        notes.append("The Dask cluster has closed, so this is only what was known before.")
    elif not assumptions(fit) and not analysis.names.eligible:
        notes.append("Each row stands alone. If units can affect each other, name their cluster.")
    elif not fit.analysis.augmented:
        notes.append('The other rows centre the outcome, as model="mean" does.')
    if analysis.names.unit:
        notes.append(
            f"Each {analysis.names.unit} had one coin, and the interval allows for that. It "
            f"assumes that units affect each other only within one {words.cluster}."
        )
    lead.append(experiment(analysis, words))
    if analysis.names.cautions:
        lead.append("There is a warning about the data. Read it before you use this figure.")
    return Answer(lead, table(fit, fraction), [note for note in notes if note])
