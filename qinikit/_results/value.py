"""The value and cost of one policy."""

from dataclasses import dataclass, field

import numpy as np

from qinikit._analysis.cautions import support_cautions
from qinikit._analysis.fit import Fit
from qinikit._display import text
from qinikit._engine.terms import Sums
from qinikit._uncertainty.spread import Allowances, Estimate, Spread, Tails, spread_of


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


def _value(fit: Fit) -> Spread:
    part, gain = fit.source.local("A policy's value"), fit.gain
    terms, layout, shift = fit.setup.value_terms(fit.cuts, gain, part)
    sums = Sums.of(terms, layout, part.nuisance)
    doubt = 0.0 if gain.doubt is None else np.linalg.norm(gain.doubt.loadings[-1])
    allow = Allowances(unseen=fit.setup.unseen_at_end(fit.cuts, part), shift=shift, doubt=doubt)
    return spread_of(sums, gain.sampling, Tails.of(sums, sums, gain.sampling.n), allow)


def policy_value(fit: Fit) -> tuple[PolicyValue, list[str]]:
    spread, fraction, cautions = _value(fit), float(fit.fractions[-1]), list(fit.cautions)
    if fit.valid and not fit.gain.spread.doubtful:
        cautions += support_cautions(fit, spread)
    value, gain = spread.estimate(), fit.gain.spread.estimate(point=-1)
    cost = None if fit.cost is None else fit.cost.spread.estimate(point=-1)
    if fit.known_cost:
        known = float(fit.budget[-1])
        cost = Estimate(known, 0.0, known, known, gain.level)
    heading = (
        f"Policy {fit.score_name}, which treats {fraction:.1%} of units: "
        f"{fit.source.names.outcome} per cluster"
    )
    if not fit.valid:
        return PolicyValue(value, cost, gain, fraction, text.refusal(fit, heading)), cautions
    pairs = [("Value", repr(value)), ("Gain", repr(gain))] + [("Cost", repr(cost))] * bool(cost)
    pairs += text.method_facts(fit) + text.warning_facts(cautions)
    return PolicyValue(value, cost, gain, fraction, text.page(heading, text.facts(pairs))), cautions
