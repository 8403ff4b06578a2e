"""The value and cost of one policy."""

from dataclasses import dataclass, field

import numpy as np

from qinikit._analysis.fit import Fit, support_cautions
from qinikit._display import text
from qinikit._engine.terms import Steps
from qinikit._models.augment import Response
from qinikit._types import Floats
from qinikit._uncertainty.spread import Estimate, Spread, spread_of_terms
from qinikit._uncertainty.support import unseen_outcome

_THE_POLICY = np.array([0.0, 1.0])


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


def _value(fit: Fit, response: Response, unseen: Floats) -> Spread:
    steps, n = fit.gain.terms, fit.experiment.n_clusters
    assert isinstance(steps, Steps)
    terms = steps.origin + steps.combine(_THE_POLICY)
    if response.model is not None:  # the prediction that augmentation took away goes back in
        terms += fit.experiment.totals(fit.experiment.outcome - response.values)[
            steps.layout.clusters
        ]
    return spread_of_terms(terms, n, fit.plan.settings.level, unseen[0])


def policy_value(fit: Fit) -> tuple[PolicyValue, list[str]]:
    response, fraction = fit.responses[0], float(fit.plan.fractions[-1])
    unseen = unseen_outcome(fit.experiment, fit.estimator, response.values, np.array([fraction]))
    spread = _value(fit, response, unseen)
    cautions = list(fit.cautions)
    if not fit.gain.spread.doubtful:
        cautions += support_cautions(fit, spread)
    value, gain = spread.estimate(), fit.gain.spread.estimate(point=-1)
    cost = None if fit.cost is None else fit.cost.spread.estimate(point=-1)
    pairs = [("Value", repr(value)), ("Gain", repr(gain))] + [("Cost", repr(cost))] * bool(cost)
    pairs += text.method_facts(fit) + text.warning_facts(cautions)
    heading = (
        f"Policy {fit.score_name}, which treats {fraction:.1%} of units: "
        f"{fit.experiment.source.outcome} per cluster"
    )
    return PolicyValue(value, cost, gain, fraction, text.page(heading, text.facts(pairs))), cautions
