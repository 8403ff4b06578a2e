"""The findings of a curve in plain words, for a manager. No figure has a sign: a word says it."""

import math

from qinikit._analyses.about import Words, singular
from qinikit._analyses.curve import wording
from qinikit._analyses.curve.assumptions import SAME_ROWS, family
from qinikit._analyses.curve.decision import Decision
from qinikit._analyses.curve.findings import Contest, Lead, PolicyFinding, Verdict, is_estimated
from qinikit._core.intervals import Estimate, rescaled
from qinikit._display.numbers import capital, end, number, percent, span, two_digits, with_span
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._rule import Estimator

_ORDERS = {"treating": "treat", "giving": "give", "spending": "spend"}


def direction(gain: float, words: Words, up: str = "extra") -> str:
    return up if words.rises(gain) else "fewer"


def amount(gain: Estimate, words: Words, up: str = "extra") -> str:
    """Such as "560 fewer"."""
    return f"{number(abs(gain.estimate), gain)} {direction(gain.estimate, words, up)}"


def likely(gain: Estimate, words: Words, up: str = "extra") -> str:
    """Such as "25 to 95 extra", or "20 fewer to 90 extra"."""
    near, far = sorted((gain.lower, gain.upper), key=abs)
    if not gain.includes_zero:
        return f"{end(abs(near), gain)} to {end(abs(far), gain)} {direction(far, words, up)}"
    fall, rise = (gain.upper, gain.lower) if words.lower_is_better else (gain.lower, gain.upper)
    return f"{end(abs(fall), gain)} fewer to {end(abs(rise), gain)} {up}"


def cell(gain: Estimate, words: Words) -> str:
    if not math.isfinite(gain.upper):
        return "not shown by this experiment"
    if gain.lower == gain.upper == 0:
        return "no change"
    return f"{amount(gain, words)} ({likely(gain, words)})"


def cost_cell(decision: Decision) -> str:
    known = decision.cost is not None and math.isfinite(decision.cost.upper)
    return with_span(decision.cost) if known else ""  # type: ignore[arg-type]


def label(reading: PolicyFinding, decision: Decision) -> str:
    """A policy's short name, for a row of a table."""
    words = reading.words
    if not decision.fraction:
        return "None"
    if decision.slots:
        return f"{capital(wording.top(decision.slots, words.units))} of each {words.cluster}"
    if reading.by_spend:
        return f"{percent(decision.fraction)} of the full spend"
    if decision.fraction == 1:
        return f"All {words.treatable}"
    return f"The top {percent(decision.fraction)} of {words.treatable}"


def premise(words: Words, estimator: Estimator) -> str:
    if estimator is SAME_ROWS:
        return f"the treatment does not change how many {words.units} each {words.cluster} has"
    if family(estimator) == ADDITIVE.name:
        return f"treating one {singular(words.units)} does the same whatever else is treated"
    return wording.premise_in(words, estimator)


def order(reading: PolicyFinding) -> str:
    """Such as "treat the top 25% of items"."""
    verb, _, rest = wording.policy(reading).partition(" ")
    return f"{_ORDERS[verb]} {rest}"


def improves(words: Words) -> str:
    return f"{'decreases' if words.lower_is_better else 'increases'} {words.outcome}"


def finding(reading: PolicyFinding) -> str:
    """What the data say of the policy, with no advice."""
    gain, words, whom = reading.decision, reading.words, wording.policy(reading)
    if reading.verdict is Verdict.UNBOUNDED:
        return f"these data cannot tell whether {whom} helps"
    if gain.includes_zero:
        return f"{whom} shows no clear effect on {words.outcome}"
    return f"{whom} brings about {amount(gain, words)} {words.outcome} {words.scale}"


def doubted(reading: PolicyFinding, claim: str, has_warning: bool) -> str:
    """The title where a claim must not be acted on as it stands; otherwise nothing."""
    if reading.contradicted:
        return "Do not act on these figures: the data contradict the method behind them"
    if reading.rests_on is not None and (reading.safer is not None or reading.rows_matter):
        return f"Ask the analyst first: {claim}, if {premise(reading.words, reading.rests_on)}"
    return f"Read the warning first: {claim}" if has_warning else ""


def title(reading: PolicyFinding, has_warning: bool, better: Decision | None = None) -> str:
    """What to do about one policy. `better` treats fewer units, and clearly gains more."""
    gain, words, cost = reading.decision, reading.words, reading.decision.cost
    if doubt := doubted(reading, finding(reading), has_warning):
        return doubt
    if gain.includes_zero:
        return f"Nothing to act on: {finding(reading)}"
    change = f"about {amount(gain, words)} {words.outcome}"
    if reading.verdict is Verdict.LOSS:
        return f"Do not {order(reading)}: it brings {change} {words.scale}"
    if better is not None:
        return f"Do less: {finding(reading)}, but {wording.policy(reading, better)} does better"
    if reading.priced and cost is not None and cost.estimate > 0:
        price = f"a cost of {number(cost.estimate, cost)} {words.scale}"
        return f"{capital(order(reading))}, if {change} are worth {price}"
    return f"{capital(order(reading))}: it brings {change} {words.scale}"


def no_estimate(reading: PolicyFinding) -> tuple[str, list[str]]:
    """The title and the first lines, where the answer is not an estimate."""
    if reading.verdict is Verdict.NOT_IDENTIFIED:
        return f"This experiment cannot show the effect of {wording.policy(reading)}", []
    if reading.verdict is Verdict.NOBODY:
        first, *rest = wording.sentences(reading)
        return first.removesuffix("."), rest
    notes = [wording.selected(reading.words)] if reading.verdict is Verdict.SAME_TOTAL else []
    return wording.never_varies(reading, reading.words.outcome), notes


def brings(reading: PolicyFinding, score: str = "") -> str:
    """The gain in number and in percent."""
    gain, words = reading.decision, reading.words
    if not is_estimated(reading.verdict):
        return ""
    whom = (f"by “{score}”, " if score else "") + wording.policy(reading)
    change = f"{amount(gain, words)} {words.outcome} {words.scale}"
    said = f"{whom} brings about {change}"
    if gain.includes_zero:
        said = f"{whom} may help or harm. The best guess is {change}"
    if reading.contradicted:
        said = f"by that method, {said}"
    share = "" if reading.is_doubted else wording.in_percent(reading.relative, words)
    return f"{capital(said)} (likely range {likely(gain, words)}). {share}".strip()


def second_opinions(reading: PolicyFinding) -> list[str]:
    """What methods that assume less give, where that could change the reader's mind."""
    words, others = reading.words, [reading.safer]
    if reading.rows_matter:
        others.append(reading.on_totals)
    return [
        f"A method that assumes less, and is safer to act on, gives {amount(other, words)} "
        f"{words.outcome} {words.scale} (likely range {likely(other, words)})."
        for other in others
        if other is not None
    ]


def round_sum(*readings: PolicyFinding) -> int:
    """A power of ten of money that brings at least about 1 of the outcome, under each policy."""
    known = [one.per_cost for one in readings if one.per_cost is not None]
    sizes = [max(abs(returns.lower), abs(returns.upper)) / 2 for returns in known]
    return 10 ** max([0, *(math.ceil(-math.log10(size)) for size in sizes if size)])


def costs(reading: PolicyFinding, money: int, subject: str = "It") -> str:
    """What the policy costs, what that much `money` brings, and when it pays."""
    words, cost, returns = reading.words, reading.decision.cost, reading.per_cost
    if not reading.priced or cost is None or math.isnan(cost.estimate):
        return ""
    said = f"{subject} costs {number(cost.estimate)} {words.scale}."
    if cost.lower < cost.upper:
        price = f"{number(cost.estimate, cost)} {words.scale} (likely range {span(cost)})"
        said = f"{subject} costs about {price}."
    if returns is None or reading.is_doubted or not returns.estimate:
        return said
    bought = rescaled(returns, money)
    guess = "The best guess is that each" if returns.includes_zero else "Each"
    said += (
        f" {guess} {money:,} spent brings about {amount(bought, words)} {words.outcome} (likely "
        f"range {likely(bought, words)})."
    )
    if returns.lower > 0:
        each = "avoided" if words.lower_is_better else "gained"
        usual, worst = (two_digits(1 / x) for x in (returns.estimate, returns.lower))
        said += (
            f" So it pays if each one {each} is worth more than about {usual}, or more than "
            f"{worst} to be safe."
        )
    return said


def rests_on(reading: PolicyFinding) -> str:
    """One sentence."""
    words, assumed = reading.words, []
    if reading.rests_on is not None:
        assumed.append(premise(words, reading.rests_on))
    if reading.contradicted:
        return f"The figures assume that {assumed[0]}, and the data contradict that."
    if reading.one_sided:
        assumed.append(wording.first_treated(words))
    if reading.undeclared is not None:
        assumed.append("the treatment was given at random")
    if not assumed:
        return (
            f"The figures come from a randomised experiment, and hold if future {words.clusters} "
            "are like those in it."
        )
    return (
        f"The figures assume that {', that '.join(assumed)}, and that future {words.clusters} are "
        "like those in the experiment."
    )


def rule(reading: PolicyFinding, score: str) -> str:
    """How to carry the policy out."""
    decision, words = reading.decision, reading.words
    if decision.arms:
        return f"Each {singular(words.units)} gets its treatment by its scores and their costs."
    if decision.fraction == 1:
        return ""
    return f"By the score “{score}”, this policy {wording.rule(decision, words)}."


def contest_claim(contest: Contest, gap: Estimate, words: Words, where: str) -> str:
    """How two scores stand at one place, such as "at a budget of 500 per 1,000 buyers"."""
    best, rival = f"“{contest.best}”", f"“{contest.rival}”"
    match contest.lead:
        case Lead.CLEAR:
            more = f"{best} brings about {amount(gap, words, 'more')} {words.outcome}"
            return f"{more} {words.scale} than {rival} {where}"
        case Lead.UNCLEAR:
            return f"these data cannot tell whether {best} does better than {rival} {where}"
        case Lead.SAME:
            return f"{best} and {rival} bring the same {where}"
    return f"this experiment cannot compare {best} with {rival} {where}"


def contest_title(
    contest: Contest,
    gap: Estimate,
    where: str,
    first: PolicyFinding,
    any_gains: bool,
    costs_more: bool,
) -> str:
    """A score that beats its rival is worth using only if it also beats treating none."""
    if first.verdict is Verdict.LOSS:
        return f"Do not launch: even the better score, “{contest.best}”, does harm {where}"
    if not any_gains:
        return f"Nothing to act on: no score clearly {improves(first.words)} {where}"
    claim = contest_claim(contest, gap, first.words, where)
    if contest.lead is not Lead.CLEAR or first.verdict is not Verdict.GAIN:
        return capital(claim)
    if costs_more:
        return f"{capital(claim)}, but costs more"
    return f"Prefer “{contest.best}”: it{claim.removeprefix(f'“{contest.best}”')}"


def difference(contest: Contest, gap: Estimate, words: Words) -> str:
    """The paired difference and its range."""
    if contest.lead not in (Lead.CLEAR, Lead.UNCLEAR):
        return ""
    guess = "is about" if contest.lead is Lead.CLEAR else "may be luck. The best guess is"
    said = (
        f"The difference {guess} {amount(gap, words, 'more')} {words.outcome} {words.scale} with "
        f"“{contest.best}” than with “{contest.rival}” (likely range {likely(gap, words, 'more')})."
    )
    if contest.scores > 2 and contest.lead is Lead.CLEAR:
        said += f" “{contest.best}” also does clearly better than every other score."
    return said
