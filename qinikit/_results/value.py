"""The value and cost of one policy."""

from dataclasses import dataclass, field

from qinikit._deciding.value import value_of
from qinikit._display import text
from qinikit._display.answer import answer
from qinikit._errors import Caution
from qinikit._estimating.cautions import support_cautions
from qinikit._estimating.fit import Fit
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
    _summary: str = field(compare=False)

    def summary(self) -> str:
        """The estimates, the estimator and its assumption, and any warnings."""
        return self._summary

    def __repr__(self) -> str:
        return str(self._summary)


def policy_value(fit: Fit) -> tuple[PolicyValue, list[Caution]]:
    intervals, fraction, cautions = value_of(fit), float(fit.fractions[-1]), list(fit.cautions)
    if fit.valid and not fit.gain.intervals.unreliable:
        cautions += support_cautions(fit, intervals)
    value, gain = intervals.estimate(), fit.gain.intervals.estimate(point=-1)
    cost = None if fit.cost is None else fit.cost.intervals.estimate(point=-1)
    if fit.known_cost:
        known = float(fit.budget[-1])
        cost = Estimate(known, 0.0, known, known, gain.level)
    heading = (
        f"Policy {fit.score_name}, which treats {fraction:.1%} of units: "
        f"{fit.analysis.names.outcome} per cluster"
    )
    if not fit.valid:
        return PolicyValue(value, cost, gain, fraction, text.refusal(fit, heading)), cautions
    pairs = [("Value", repr(value)), ("Gain", repr(gain))] + [("Cost", repr(cost))] * bool(cost)
    top = text.answer_text(answer(fit))
    pairs += text.method_facts(fit) + text.warning_facts(cautions)
    return PolicyValue(
        value, cost, gain, fraction, text.page(top, heading, text.facts(pairs))
    ), cautions
