"""The findings of a curve in words, for the analyst. Nothing here works out a number."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words, singular
from qinikit._analyses.curve.assumptions import Gap, family
from qinikit._analyses.curve.decision import Decision
from qinikit._analyses.curve.findings import (
    Assumed,
    Augmentation,
    Contest,
    CurveSummary,
    Lead,
    Method,
    PolicyFinding,
    Shortfall,
    Verdict,
    is_estimated,
    is_uneven,
)
from qinikit._core.analysis import CheckedExperiment
from qinikit._core.intervals import Estimate, normal_quantile, rescaled
from qinikit._core.ranking import FREE
from qinikit._display import text
from qinikit._display.numbers import (
    capital,
    code,
    end,
    interval,
    number,
    percent,
    two_digits,
    with_span,
)
from qinikit._display.text import Text
from qinikit._errors import Caution
from qinikit._inputs.formula import without_minus
from qinikit.designs._sizes import SIZES
from qinikit.estimators._rule import Estimator

NO_CURVE = "No valid curve: the data contradict the design"
#: Each estimator's premise in the user's own words, where its short form would not do.
_PREMISES = {
    "regression": "{a_cluster}'s total changes smoothly as more {units} are treated",
    "anonymous": "only the share of the other {units} that is treated matters, and not which",
    "additive": "effects add up: treating one {unit} does the same, whatever else is treated",
    "naive": "{units} do not affect each other",
}
GAPS = {
    Gap.NEEDS_UNIT_OUTCOMES: "needs units' outcomes",
    Gap.NEEDS_ONE_PROPENSITY: "needs one propensity",
    Gap.UNSUPPORTED: "not supported here",
    Gap.FEW_MATCHES: "too little data",
    Gap.INVALID: "not valid here",
    Gap.NOT_IDENTIFIED: "design cannot show it",
    Gap.UNBOUNDED: "could be anything",
}


def top(slots: int, units: str = "units") -> str:
    """Such as "the top 2 units"."""
    return f"the top {singular(units)}" if slots == 1 else f"the top {slots} {units}"


def place(decision: Decision) -> str:
    """Where on the curve, in words that can follow "at"."""
    return place_of(decision.fraction, decision.slots)


def place_of(fraction: float, slots: int | None) -> str:
    return percent(fraction) if slots is None else f"{slots} slot{'s' * (slots != 1)}"


def policy(reading: PolicyFinding, decision: Decision | None = None) -> str:
    """Such as "treating the top 25% of units"."""
    decision, units = decision or reading.decision, reading.words.treatable
    if reading.name is not None:
        return f"the policy {code(reading.name)}"
    if decision.arms and decision.fraction:
        total, arms = sum(decision.arms.values()), list(decision.arms.items())[1:]
        given = " and ".join(f"“{arm}” to {percent(n / total)}" for arm, n in arms if n)
        return f"giving {given} of {reading.words.units}"
    if decision.slots:
        return f"treating {top(decision.slots, units)} of each {reading.words.cluster}"
    if decision.fraction in (0, 1):
        return f"treating {'all' if decision.fraction else 'no'} {units}"
    if reading.by_spend:
        return f"spending {percent(decision.fraction)} of the cost of treating all"
    if decision._rule is not None and decision._rule.all_tied:
        return f"treating {percent(decision.fraction)} of {units} at random (all score the same)"
    return f"treating the top {percent(decision.fraction)} of {units}"


def first_treated(words: Words) -> str:
    """What an uneven interval assumes."""
    worsen = "raise" if words.lower_is_better else "lower"
    return f"treating one {singular(words.units)} alone does not {worsen} the total"


def premise_in(words: Words, estimator: Estimator) -> str:
    """What an estimator assumes, in words that can follow "This assumes that"."""
    article = "an" if re.match("[aeio]|hour", words.cluster) else "a"
    nouns = {"a_cluster": f"{article} {words.cluster}", "unit": singular(words.units)}
    return _PREMISES.get(family(estimator), estimator.premise).format(units=words.units, **nouns)


def _premises(reading: PolicyFinding) -> str:
    if reading.contradicted:
        return f"{reading.premise}, which the data contradict"
    if reading.one_sided:
        return f"{reading.premise} and {first_treated(reading.words)}"
    return reading.premise


def condition(reading: PolicyFinding) -> str:
    """Such as ", if effects add up"; nothing where no assumption is needed."""
    return f", if {_premises(reading)}" if reading.premise else ""


def assumes(words: Words, rests_on: Estimator | None, one_sided: bool = False) -> str:
    """The assumption, in a sentence of its own."""
    if rests_on is None:
        return ""
    more = f", and that {first_treated(words)}" if one_sided else ""
    return f"This assumes that {premise_in(words, rests_on)}{more}."


def by_chance(undeclared: tuple[str, float, float] | None) -> str:
    """What was taken for granted, where the user did not say how the treatment was drawn."""
    if undeclared is None:
        return ""
    treatment, low, high = undeclared
    # Two digits, or as many as keep a share from reading as 1.
    digits = next((d for d in range(2, 9) if float(f"{high:.{d}g}") < 1), 2)
    share = " to ".join(dict.fromkeys(f"{x:.{digits}g}" for x in (low, high)))
    return (
        f"No design was declared, so {code(treatment)} was taken to be drawn by chance, with the "
        f"probability {share}."
    )


def in_percent(relative: Estimate | None, words: Words, than: str = "with none treated") -> str:
    """Such as "That is 17% more than with none treated (9% to 28%)." `relative` is of the gain."""
    if relative is None:
        return ""
    change = rescaled(relative, -100 if words.lower_is_better else 100)  # of the column itself
    if change.includes_zero and change.lower <= -100:  # it could be anything
        return ""
    if change.includes_zero:
        low, high = (end(abs(x), change) for x in (change.lower, change.upper))
        return f"That is between {low}% less and {high}% more than {than}."
    size = change if change.estimate > 0 else rescaled(change, -1)
    low, high = (end(x, size) for x in (size.lower, size.upper))
    side = "more" if change.estimate > 0 else "less"
    return f"That is {number(size.estimate, size)}% {side} than {than} ({low}% to {high}%)."


def effect(what: str, gain: Estimate, words: Words, condition: str = "") -> list[str]:
    """What something does to the outcome. The figures are always those of the gain."""
    outcome, amount = code(words.outcome), number(gain.estimate, gain)
    if gain.includes_zero:
        gains = f"decreases {outcome} by" if words.lower_is_better else "gains"
        return [
            f"{capital(what)} shows no clear effect on {outcome}{condition}.",
            f"It {gains} at most {end(gain.upper, gain)} {words.scale} (estimate {amount}, "
            f"{interval(gain)}).",
        ]
    verb = "increases" if words.rises(gain.estimate) else "decreases"
    size = f" by {amount}" if gain.estimate > 0 else f": the gain is {amount}"
    return [f"{capital(what)} {verb} {outcome}{size} {words.scale} ({interval(gain)}){condition}."]


def never_varies(reading: PolicyFinding, outcome: str) -> str:
    """Where the outcome is the same in every row, or its total in every cluster."""
    words, value = reading.words, reading.constant or 0.0
    value = -value if words.lower_is_better else value
    if reading.verdict is Verdict.SAME_OUTCOME:
        return f"These data cannot show any gain, because {outcome} is {number(value)} in every row"
    return (
        f"Every policy gains exactly 0: each {words.cluster} has the same total of {outcome}, "
        f"{number(value)}, so treatment can only move it between {words.units}"
    )


def selected(words: Words) -> str:
    return (
        f"If {words.clusters} with another total were left out of the data, put them back: they "
        "hold the effect."
    )


def sentences(reading: PolicyFinding) -> list[str]:
    """The answer itself. Its first sentence can stand alone."""
    decision, words, what = reading.decision, reading.words, policy(reading)
    match reading.verdict:
        case Verdict.NOT_IDENTIFIED:
            return [f"This design cannot show the effect of {what}.", reading.limits]
        case Verdict.NOBODY if reading.name is not None:
            return [f"{capital(what)} treats no unit, so it gains nothing."]
        case Verdict.NOBODY if reading.unaffordable is not None:
            which = "no slot" if words.by_slots else "none of the policies that were tested"
            return [f"This budget pays for {which}.", dearer(reading)]
        case Verdict.NOBODY:
            return [f"{capital(what)} gains nothing."]
        case Verdict.SAME_OUTCOME:
            return [f"{never_varies(reading, code(words.outcome))}."]
        case Verdict.SAME_TOTAL:
            cause = "only noise" if decision.includes_zero else "wrong"
            stray = (
                f"For {what}, the {reading.estimator.title} estimator gives {with_span(decision)} "
                f"{words.scale}, which is {cause}."
            )
            lead = f"{never_varies(reading, code(words.outcome))}."
            return [lead, stray if decision.estimate else "", selected(words)]
    # A figure whose assumption fails must not stand alone, even for one sentence.
    doubt = condition(reading) if reading.is_doubted else ""
    if reading.verdict is Verdict.UNBOUNDED:
        said = [
            f"These data cannot tell what {what} does to {code(words.outcome)}.",
            f"The estimated gain is {number(decision.estimate, decision)} {words.scale} "
            f"({interval(decision)}){doubt}.",
        ]
    else:
        said = effect(what, decision, words, doubt)
        said.append("" if doubt else in_percent(reading.relative, words))
    said.append("" if doubt else assumes(words, reading.rests_on, reading.one_sided))
    if reading.on_totals is not None:
        said.append(f"Without that assumption, the gain is {with_span(reading.on_totals)}.")
    if reading.safer is not None:
        said.append(f'estimator="auto" assumes less, and gives {with_span(reading.safer)}.')
    return list(filter(None, [*said, by_chance(reading.undeclared)]))


def dearer(reading: PolicyFinding) -> str:
    step = reading.unaffordable
    if step is None:
        return ""
    which = "next policy" if step.slots else "next policy that was tested"
    which = which if reading.decision.fraction else "cheapest"
    cost = f"{number(step.budget)} {reading.words.scale}"
    return f"The {which}, {policy(reading, step)}, costs {cost}."


def rule(decision: Decision, words: Words) -> str:
    """Such as "treats the units with scores of 0.6 and up"."""
    units = words.treatable
    if decision.arms:
        return f"takes {decision.rule}"
    if decision.fraction == 1:
        return f"treats every {singular(units)}"
    if decision.slots:
        return (
            f"treats {top(decision.slots, units)} of each {words.cluster}, however low the scores"
        )
    whom = "" if abs(decision.threshold) == FREE else f"the {units} with "
    return f"treats {whom}{decision.rule}"


def price(reading: PolicyFinding, subject: str = "It") -> str:
    cost, words, returns = reading.decision.cost, reading.words, reading.per_cost
    if cost is None or not reading.priced or math.isnan(cost.estimate):
        return ""
    costs = f"{subject} costs {with_span(cost)} {words.scale}."
    if returns is None or reading.is_doubted:
        return costs
    if returns.includes_zero:
        return f"{costs} For each unit of money, the gain is {with_span(returns)}."
    verb = "increases" if words.rises(returns.estimate) else "decreases"
    size = with_span(returns if returns.estimate > 0 else rescaled(returns, -1))
    return f"{costs} For each unit of money, it {verb} {code(words.outcome)} by {size}."


def decision_text(reading: PolicyFinding, before: str = "", after: str = "") -> str:
    """What `at` prints. It describes the policy, and does not advise it."""
    decision, how = reading.decision, []
    if reading.verdict not in (Verdict.NOBODY, Verdict.NOT_IDENTIFIED):
        how = [f"This policy {rule(decision, reading.words)}."]
        if decision.arms:
            arms = list(decision.arms.items())[1:]
            how.append(
                f"It gives {' and '.join(f'“{a}” to {n:,.0f} units' for a, n in arms if n)}."
            )
        how += [price(reading), dearer(reading)]
    parts = [before, *sentences(reading), after], how
    return str(text.wrapped(" ".join(filter(None, part)) for part in parts))


def near_best(reading: PolicyFinding) -> str:
    low, high = reading.decision.near_best or (0, 0)
    hidden = "" if reading.whole_curve else "A point that the design cannot show may gain more."
    if low == high:
        return hidden or "Every other point of the curve gains clearly less."
    of = "the full spend" if reading.by_spend else reading.words.treatable
    which = f"cut-off from {percent(low)} to {percent(high)} of {of}"
    if reading.words.by_slots:
        which = f"number of slots from {low} to {high}"
    return f"Any {which} may do as well. {hidden}".strip()


def best_text(reading: PolicyFinding, highest_upper_bound: PolicyFinding, surest: Decision) -> str:
    """What `best` prints. The readings are of the highest estimate and the highest upper end."""
    if not is_estimated(highest_upper_bound.verdict):
        return decision_text(highest_upper_bound)
    if reading.verdict is Verdict.NOBODY:
        ceiling, scale = highest_upper_bound.decision, reading.words.scale
        lines = ["The best cut-off is to treat nobody, as no other shows a gain."]
        if ceiling.upper > 0:
            lines.append(
                f"The most that any could gain is {end(ceiling.upper, ceiling)} {scale}"
                f"{condition(highest_upper_bound)}."
            )
        return str(text.wrapped([" ".join([*lines, near_best(reading)])]))
    peak = place(reading.decision) + (" of the full spend" if reading.by_spend else "")
    lead = f"The best cut-off is at {peak}."
    picked = "The interval allows for picking the highest point."
    if reading.decision.includes_zero:
        if not surest.lower > 0:  # a rule to deploy would read as advice
            lead = f"No cut-off shows a gain. The curve is highest at {peak}, which may be luck."
            lines = [lead, *sentences(reading), picked, near_best(reading)]
            return str(text.wrapped([" ".join(lines)]))
        lead = (
            f"The surest gain is {with_span(surest)} {reading.words.scale}, from "
            f"{policy(reading, surest)}. The curve is highest at {peak}, where it is less sure."
        )
    return decision_text(reading, lead, f"{picked} {near_best(reading)}")


def cell(row: Assumed) -> str:
    return GAPS[row.gap] if row.gap else with_span(row.gain)  # type: ignore[arg-type]


def remark(row: Assumed) -> str:
    return ", ".join(word for word in ("used", "contradicted") if getattr(row, word))


def contradictions(overview: CurveSummary) -> list[str]:
    """Why a row is marked as contradicted, where its figure in the table does not show that."""
    quoted, lines = overview.reading.decision, []
    marked = [row for row in overview.rows if row.contradicted]
    for row in marked:
        if row.gain is None or row.gain.upper < quoted.lower or quoted.upper < row.gain.lower:
            continue
        doubt = f"The data contradict “{row.estimator.premise}”"
        if row.differs_at is not None:
            where = place_of(*row.differs_at) + (" of spend" if overview.reading.by_spend else "")
            lines.append(
                f"{doubt} at {where}, where the {row.estimator.name} curve differs from one that "
                "assumes less."
            )
        elif row is not marked[0]:
            lines.append(f"{doubt}, which assumes even more than “{marked[0].estimator.premise}”.")
        else:
            lines.append(f"{doubt} in a paired test, which is sharper than the table's intervals.")
    return lines


def backwards(overview: CurveSummary) -> str:
    """The hint for a score that ranks units worse than chance."""
    name, words = overview.backwards, overview.reading.words
    if name is None:
        return ""
    turned = without_minus(name) or (f"-{name}" if name.isidentifier() else f"-({name})")
    how = f", as in score({turned})"
    if re.search(r"\w +\w", name):  # a column's name with a space, which is no expression
        how = ""
    return (
        f"The score {code(name)} ranks {words.units} clearly worse than chance. If its low values "
        f"are the best, reverse its sign{how}."
    )


def gain_at(decision: Decision, by_spend: bool) -> str:
    return f"gain at {place(decision)}{' of spend' if by_spend else ''}"


def table(overview: CurveSummary) -> pd.DataFrame:
    reading = overview.reading
    gain = "gain" if reading.name else gain_at(reading.decision, reading.by_spend)
    rows = [(r.estimator.premise, cell(r), r.call["estimator"], remark(r)) for r in overview.rows]
    return pd.DataFrame(rows, columns=["If …", gain, "estimator=", ""])


def lacking(shortfall: Shortfall, words: Words) -> str:
    """What the experiment lacked, and the experiment that would not."""
    noun = words.cluster
    better = f"An experiment in which each {noun} draws its treated share, from none to all, would"
    if words.by_slots:
        better = f"An experiment in which each {noun} draws how many to treat, from 0 up, would"
    if shortfall.shares is not None:
        low, high = shortfall.shares
        ends = [f"below {low:.0%}" if low > 0 else "", f"above {high:.0%}" if high < 1 else ""]
        return (
            f"No {noun} drew a treated share {' or '.join(filter(None, ends))}. {better} tell more."
        )
    if shortfall.untreated is not None:
        few = (
            f"only about {shortfall.untreated:,.0f}" if shortfall.untreated >= 1.5 else "hardly any"
        )
        return (
            f"The design leaves {few} of the {shortfall.n_clusters:,} {words.clusters} wholly "
            f"untreated, and every gain is measured from those. {better} tell more."
        )
    return f"More {words.clusters} would narrow the interval."


def way_forward(overview: CurveSummary) -> list[str]:
    """What more must be assumed for a clear answer, and what experiment would give one."""
    lines, row, shortfall = [], overview.stronger, overview.shortfall
    if row is not None and row.gain is not None:
        call = ", ".join(f'{name}="{value}"' for name, value in row.call.items())
        lines.append(
            f"If you can assume that {row.estimator.premise}, the gain is {with_span(row.gain)}: "
            f"pass {call}. The data cannot confirm that assumption."
        )
    if shortfall is not None and overview.unsettled:
        plan = "says how large it must be" if shortfall.by_design else "says how many it takes"
        line = f"{lacking(shortfall, overview.reading.words)} qinikit.plan {plan}."
        if shortfall.has_shares:
            line += " df.qini.spillover compares the shares that were run."
        lines.append(line)
    return lines


def width_note(overview: CurveSummary) -> str:
    """Why the interval is not ±1.96 standard errors, in parts that add up to it."""
    gain = overview.reading.decision
    z, down, up = (
        normal_quantile(gain.level),
        gain.estimate - gain.lower,
        gain.upper - gain.estimate,
    )
    noise = z * gain.se
    usual = all(math.isclose(side, noise, rel_tol=0.02) for side in (down, up))
    if usual or not gain.se > 0 or not is_estimated(overview.reading.verdict):
        return ""

    def size(margin: float) -> str:
        return end(margin, gain)

    reach = f"{size(down)} below the estimate and {size(up)} above it"
    if not is_uneven(gain):
        reach = f"about {size((down + up) / 2)} on each side"
    note = (
        f"The interval reaches {reach}. Noise alone would give {size(noise)} on each side, which "
        f"is {z:.3g} standard errors."
    )
    causes = []
    if gain.allowance:
        causes.append("for bias, from curvature that the experiment cannot measure")
    if overview.widened:
        causes.append("for a few clusters that carry much of the weight")
    elif overview.analysis.names.unit:
        causes.append("for the small number of units that were randomised")
    if causes and max(down, up) > noise:
        note += f" The rest allows {', and '.join(causes)}."
    if min(down, up) < 0.98 * noise:
        note += " The interval stops at the largest change that a 0/1 outcome allows."
    return note


def notes(overview: CurveSummary) -> list[str]:
    """What the summary adds to the answer."""
    analysis, words = overview.analysis, overview.reading.words
    lines = [about.experiment(analysis, words), width_note(overview)]
    if overview.shortfall is not None and overview.shortfall.by_design and not overview.unsettled:
        lines.append(lacking(overview.shortfall, words))
    if any(row.contradicted for row in overview.rows) and overview.reading.name is None:
        lines.append(
            "An assumption is contradicted if its curve differs from one that assumes less. The "
            "difference may lie at another budget than the one in the table."
        )
    if any("model" in row.call and row.gain and not row.used for row in overview.rows):
        which = "The table's rows" if overview.centred else "The table's other rows"
        lines.append(
            f"{which} subtract the mean outcome first, which lowers their variance. To repeat "
            'one, pass its estimator and model="mean".'
        )
    if any(row.gain and not row.gain._read_at.fit.analysis.centre_by_size for row in overview.rows):
        lines.append(
            "The row that assumes nothing subtracts one mean total from every "
            f"{words.cluster}. So it also counts a gain that comes through more rows, such as "
            "more sessions."
        )
    if (strata := analysis.experiment.small_strata) is not None:
        lines.append(
            f"The strata of {code(analysis.names.strata or '')} are small, so the interval treats "
            f"each as one draw, with Student's t on {strata.max():,} degrees of freedom."
        )
    if analysis.names.unit:
        lines.append(
            f"Each value of {code(analysis.names.unit)} was randomised once, and the interval "
            f"allows for that. It assumes that units affect each other only within one "
            f"{words.cluster}."
        )
    return lines


def brief(overview: CurveSummary, *more: str) -> Text:
    """What `print` gives: the answer, the table of assumptions and any warning."""
    analysis = overview.analysis
    lead = [*sentences(overview.reading), *more]
    if overview.cautions:
        lead.append(
            f"Read the warning{'s' if len(set(overview.cautions)) > 1 else ''} below first."
        )
    advice = [*contradictions(overview), *way_forward(overview), backwards(overview)]
    if overview.cap:
        advice.append(
            f"No {overview.reading.words.cluster} had more than {overview.cap} treated, and this "
            "curve goes past that. For the top few of each, use "
            f"df.qini(..., slots={overview.cap})."
        )
    elif overview.has_gaps and overview.reading.verdict is not Verdict.NOT_IDENTIFIED:
        advice.append("The design cannot show the whole curve, and summary() says why.")
    if not analysis.reachable:
        advice.append("The Dask cluster has closed, so other assumptions cannot be tried.")
    elif analysis.largest == 1 and not analysis.names.eligible:
        advice.append("Each row stands alone. If units can affect each other, name their cluster.")
    return text.page(
        text.headline(*lead),
        text.table(table(overview), left=True),
        text.wrapped(advice),
        text.facts(about.warning_facts(overview.cautions)),
    )


def contest_sentences(contest: Contest, reading: PolicyFinding) -> list[str]:
    """Whether the score with the largest area is the best. `reading` is that score's."""
    best, rival = f"“{contest.best}”", f"“{contest.rival}”"
    if not is_estimated(reading.verdict):
        return []
    follow = f"The figures that follow are for {best}."
    match contest.lead:
        case Lead.NOT_IDENTIFIED:
            return [
                f"This design cannot show whether {best} ranks units better than {rival}.",
                contest.limits,
                follow,
            ]
        case Lead.SAME:
            return [f"{best} and {rival} give the same curve.", follow]
        case Lead.UNCLEAR:
            many = f", among {contest.scores} scores" if contest.scores > 2 else ""
            return [
                f"These data cannot tell whether {best} ranks units better than {rival}.",
                f"Its area under the curve is larger, but by no more than chance could give{many}.",
                follow,
            ]
    rest = rival if contest.scores == 2 else f"the other {contest.scores - 1} scores"
    return [
        f"{best} ranks units better than {rest}.",
        f"Its area under the curve is larger by more than chance could give{condition(reading)}.",
        follow,
    ]


def caption(reading: PolicyFinding, has_warning: bool, has_gaps: bool, shading: str) -> str:
    """The line under a chart's title."""
    if reading.verdict in (Verdict.SAME_OUTCOME, Verdict.SAME_TOTAL):
        return f"{never_varies(reading, reading.words.outcome)}."
    parts = ["With no assumption on how units interfere."]
    if reading.premise:
        parts = [f"If {_premises(reading)}."]
    if reading.safer is not None:
        where = place(reading.decision)
        parts.append(f'At {where}, estimator="auto" gives {with_span(reading.safer)}.')
    if has_warning or has_gaps:
        parts.append(
            f"See {'the warning' if has_warning else 'why points are missing'} in summary()."
        )
    elif shading and reading.safer is None:
        parts.append(f"The shading is {shading}.")
    return " ".join(parts)


def method_facts(method: Method) -> list[tuple[str, str]]:
    analysis = method.analysis
    pairs = [("Estimator", method.estimator.title)]
    if method.reason:
        pairs.append(("Chosen", f'by estimator="auto". {method.reason}'))
    assumed = method.estimator.assumption
    if method.one_sided:
        assumed += f" {capital(first_treated(Words.of(analysis)))}."
    if method.same_rows:
        assumed += " The treatment adds no rows."
    if analysis.largest > 1:
        assumed += " Each cluster is here with all its units: split data by cluster, never by row."
    assumed += f" The {analysis.names.ranked_by} was not fitted on these rows."
    pairs.append(("Assumes", assumed))
    if method.shape_sizes is not None and any(method.shape_sizes):
        count, targeting, jumps = map(two_digits, method.shape_sizes)
        sizes = f"{count} for how many units are treated, "
        sizes += "" if method.estimator.by_unit else f"{targeting} for which ones, "
        pairs.append(("Shapes", f"their sizes (tau) are {sizes}and {jumps} for the jumps"))
    if method.beta_rule is not None:
        how = (
            f'by beta="{method.beta_rule}". The intervals treat β as fixed, and leave out any '
            "bias that the data could not detect, so they can be too narrow."
        )
        if method.has_cost:
            how += " The rule looks at the gain alone; diagnose() also tests the cost."
        pairs.append(("β chosen", how))
    return pairs + about.data_facts(analysis)


def augmentation_facts(augmentation: Augmentation | None) -> list[tuple[str, str]]:
    if augmentation is None:
        return []
    kept = augmentation.variance_kept
    if kept is None:
        return [("Augmentation", "The mean outcome was subtracted.")]
    if augmentation.model is None:
        tip = f'model="mean" subtracts the mean outcome, which would save {1 - kept:.0%}'
        return [("Tip", f"{tip} of the variance.")]
    change = f"saved {1 - kept:.0%} of" if kept <= 1 else f"added {kept - 1:.0%} to"
    model = "Subtracting the mean outcome"
    if augmentation.model != "mean":
        r_squared = round(augmentation.r_squared or 0, 2) + 0.0
        fitted = f"{augmentation.folds} folds, out-of-fold R² {r_squared:.2f}"
        model = f"The {augmentation.model} model ({fitted})"
    return [("Augmentation", f"{model} {change} the variance.")]


def steps_table(steps: Sequence[Decision], words: Words) -> Text:
    def row(step: Decision) -> dict[str, str]:
        known = not math.isnan(step.estimate)
        return {
            "fraction": f"{step.fraction:.3g}",
            "threshold": step._rule.cut if step._rule else "",
            "tie_share": f"{step.tie_share:.3g}",
            "budget": "" if math.isnan(step.budget) else number(step.budget, step.cost),
            "gain": number(step.estimate, step) if known else "not shown",
            "se": two_digits(step.se) if known else "",
            "lower": end(step.lower, step) if known else "",
            "upper": end(step.upper, step) if known else "",
        }

    frame = pd.DataFrame(map(row, steps))
    if words.by_slots:
        frame = frame.drop(columns=["threshold", "tie_share"])
        frame.insert(0, "slots", [str(step.slots) for step in steps])
    elif all(step.tie_share == 1 for step in steps):
        frame = frame.drop(columns="tie_share")
    within = f" of each {words.cluster}" if words.by_slots else ""
    title = (
        f"The highest scores{within} are treated first. Figures are {words.scale}, with "
        f"{100 * steps[0].level:g}% intervals."
    )
    return text.table(frame, title)


def no_result(cautions: Sequence[Caution]) -> str:
    if any(caution.about == SIZES for caution in cautions):
        return "No valid result: the clusters' sizes follow the treatment."
    return "No valid result: the data contradict the design."


def refusal(cautions: Sequence[Caution], analysis: CheckedExperiment) -> Text:
    """In place of a summary, where the data contradict the design."""
    return text.page(
        text.headline(no_result(cautions)),
        text.facts([("Not valid", str(cautions[0])), *about.warning_facts(cautions[1:])]),
        text.facts(about.data_facts(analysis)),
    )
