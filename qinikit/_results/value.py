"""The value and cost of one policy."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

from qinikit._checking import findings
from qinikit._deciding.value import value_of
from qinikit._display import answer, text
from qinikit._display.words import code, percent, with_span
from qinikit._errors import Caution
from qinikit._estimating.cautions import support_cautions
from qinikit._estimating.fit import Fit
from qinikit._results import pages
from qinikit._uncertainty.intervals import Estimate


@dataclass(frozen=True, repr=False)
class PolicyValue:
    """What a policy earns and costs, per cluster. Made by `value`.

    Attributes
    ----------
    value : Estimate
        V(π), the mean outcome under the policy.
    cost : Estimate or None
        C(π), if a cost was named. Like a curve's budget, it is measured from treating none.
    gain : Estimate
        V(π) − V(treat none).
    fraction : float
        The share of units that the policy treats.
    """

    value: Estimate
    cost: Estimate | None
    gain: Estimate
    fraction: float
    #: Until it is read, it keeps the data in memory.
    _summary: text.Lazy | str = field(compare=False)

    def summary(self) -> str:
        """What `print` gives, and then the data and the method."""
        return text.read(self._summary)

    def __repr__(self) -> str:
        return str(text.page(self.summary()).short)

    def _repr_html_(self) -> str:
        return text.page(self.summary())._repr_html_()


def _brief(fit: Fit, found: findings.Answer, value: Estimate) -> text.Text:
    reading, words = found.reading, found.reading.words
    mean = f"The mean {code(fit.analysis.names.outcome)} under it is {with_span(value)}"
    return answer.brief(
        found,
        f"It treats {percent(reading.decision.fraction)} of {words.treatable}."
        if reading.decision.fraction
        else "",
        "" if math.isnan(value.estimate) else f"{mean} {words.scale}.",
        answer.price(reading),
    )


def _summary(fit: Fit, value: Estimate, cautions: list[Caution]) -> text.Text:
    if not fit.valid:
        return pages.refusal(fit)
    found = replace(findings.answer(fit), cautions=tuple(cautions))
    brief, pairs = _brief(fit, found, value), answer.method_facts(findings.method_of(fit))
    details = text.wrapped(answer.notes(found)), text.facts(pairs)
    return text.page(brief, text.folded("The data and the method", *details))


def policy_value(fit: Fit) -> tuple[PolicyValue, list[Caution]]:
    intervals, fraction, cautions = value_of(fit), float(fit.fractions[-1]), list(fit.cautions)
    if fit.valid and not fit.gain.intervals.unreliable:
        cautions += support_cautions(fit, intervals)
    value, gain = intervals.estimate(), fit.gain.intervals.estimate(point=-1)
    cost = None if fit.cost is None else fit.cost.intervals.estimate(point=-1)
    if fit.known_cost:
        known = float(fit.budget[-1])
        cost = Estimate(known, 0.0, known, known, gain.level)
    summary = text.Lazy(partial(_summary, fit, value, cautions))
    return PolicyValue(value, cost, gain, fraction, summary), cautions
