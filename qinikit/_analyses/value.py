"""`value`: the value V(π) and the cost of one policy, where a curve gives only its gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from qinikit._analyses.about import Words
from qinikit._analyses.curve import findings, pages, wording
from qinikit._core.analysis import analyse
from qinikit._core.cautions import support_cautions
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, Intervals, known_exactly, rescaled
from qinikit._core.weighting import value_of_none
from qinikit._display import text
from qinikit._display.numbers import code, percent, with_span
from qinikit._errors import Caution, warn
from qinikit._help import (
    Beta,
    Column,
    Columns,
    Frame,
    Level,
    Method,
    Missing,
    Model,
    Per,
    Values,
    documented,
)
from qinikit._inputs.request import Request
from qinikit._inputs.scope import Scorer
from qinikit.designs._design import Designs
from qinikit.estimators._registry import look_up


def value_of(fit: Fit) -> Intervals:
    return (fit.gain[-1] + value_of_none(fit)).intervals


@dataclass(frozen=True, repr=False)
class PolicyValue:
    """What a policy earns and costs, on the scale of `per`. Made by `value`.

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
    _summary: text.LazyText | str = field(compare=False)

    def summary(self) -> str:
        """What `print` gives, and then the data and the method."""
        return text.read(self._summary)

    def __repr__(self) -> str:
        return str(text.page(self.summary()).short)

    def _repr_html_(self) -> str:
        return text.page(self.summary())._repr_html_()


def _brief(fit: Fit, found: findings.CurveSummary, value: Estimate) -> text.Text:
    reading, words = found.reading, found.reading.words
    if words.lower_is_better:  # the sentence speaks of the column, and not of its negative
        value = rescaled(value, -1)
    mean = f"The mean {code(words.outcome)} under it is {with_span(value)}"
    unknown = f"This design cannot show the mean {code(words.outcome)} under it."
    return wording.brief(
        found,
        f"The policy treats {percent(reading.decision.fraction)} of {words.treatable}."
        if reading.decision.fraction
        else "",
        unknown if math.isnan(value.estimate) else f"{mean} {words.scale}.",
        wording.price(reading, "The policy"),
    )


def _summary(fit: Fit, value: Estimate, cautions: list[Caution], per: Per) -> text.Text:
    if not fit.valid:
        return pages.refusal(fit)
    found = replace(
        findings.answer(fit, words=Words.of(fit.analysis, per)), cautions=tuple(cautions)
    )
    brief, pairs = _brief(fit, found, value), wording.method_facts(findings.method_of(fit))
    details = text.wrapped(wording.notes(found)), text.facts(pairs)
    return text.page(brief, text.folded("The data and the method", *details))


def policy_value(fit: Fit, per: Per) -> tuple[PolicyValue, list[Caution]]:
    intervals, fraction, cautions = value_of(fit), float(fit.fractions[-1]), list(fit.cautions)
    if fit.valid and not fit.gain.intervals.unreliable:
        cautions += support_cautions(fit, intervals)
    scale = fit.scale(per)
    value, gain = intervals.estimate(scale), fit.gain.intervals.estimate(scale, point=-1)
    cost = None if fit.cost is None else fit.cost.intervals.estimate(scale, point=-1)
    if fit.known_cost:
        cost = known_exactly(float(fit.budget[-1]) * scale, gain.level)
    summary = text.LazyText(partial(_summary, fit, value, cautions, per))
    return PolicyValue(value, cost, gain, fraction, summary), cautions


@documented()
def value(
    df: Frame,
    formula: str | None = None,
    *,
    policy: Column = None,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Any = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    estimator: Method = Request.estimator,
    beta: Beta = None,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
    unit: Column = None,
    eligible: Column = None,
    per: Per = "cluster",
    **misspelt: Any,
) -> PolicyValue:
    """Estimate the value V(π) and the cost C(π) of one policy.

    ``df.qini.value(...)`` is the same call.

    Parameters
    ----------
    policy : column name
        True or 1 for the units to treat; or each unit's arm, as `QiniCurve.policy` gives it. In a
        formula, ``policy(..)``.
    score : UpliftModel, optional
        In place of a policy: treat the units that the model expects to add something.

    Returns
    -------
    PolicyValue

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=5_000, n_items=3, seed=0).data
    >>> cheap = df.qini.value("bought ~ treat(treated) + policy(price < 70) + cluster(buyer)")
    >>> round(cheap.fraction, 1), cheap.value.estimate > cheap.gain.estimate
    (0.5, True)
    """
    if isinstance(score, Scorer) and policy is None:
        policy, score = score, None
    request = Request.of_call(locals())
    chosen = look_up(estimator, beta)
    fit = estimate(analyse(df, request, "policy"), chosen)
    fit.analysis.forget_model()
    result, cautions = policy_value(fit, per)
    warn(cautions)
    return result
