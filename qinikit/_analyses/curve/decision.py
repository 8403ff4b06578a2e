"""Reading a curve at one fraction or budget, as one real policy with the rule that deploys it."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, replace
from decimal import ROUND_FLOOR, Decimal
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from qinikit._analyses.curve import budget as search
from qinikit._analyses.curve.ratios import CurvePoint, Ratios, ratios_of
from qinikit._arrays import Floats, Numbers
from qinikit._core.cautions import why_unidentified
from qinikit._core.estimate import refit
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, Intervals, known_exactly, spanning
from qinikit._core.ranking import FREE
from qinikit._display.numbers import percent
from qinikit._display.text import WIDTH, LazyText
from qinikit._errors import QiniError, between, whole
from qinikit._limits import MAX_BUDGETS, MAX_POINTS
from qinikit._once import Deferred, once

#: A threshold with no more digits than this is printed as it is.
_SHORT = 6
#: A continuous score is cut inside one unit. Below this share of all units, the rule omits that.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Rule:
    threshold: float
    tie_share: float
    below: float = -math.inf  # the next lower score; the threshold itself if that is not known
    ranked: str = "scores"  # what the threshold applies to
    tied: float = 1.0  # the share of the whole ranking that is at the threshold

    @property
    def cut(self) -> str:
        """The threshold, in as few digits as select the very same units."""
        if abs(self.threshold) == FREE:
            return "free" if self.threshold > 0 else "any"
        threshold = self.threshold
        if not self._is_short and self.below < threshold:
            exact = Decimal(repr(threshold))
            for digits in range(4, 16):
                last_place = Decimal(1).scaleb(exact.adjusted() - digits + 1)
                short = float(exact.quantize(last_place, ROUND_FLOOR))
                if self.below / 2 + threshold / 2 < short <= threshold:
                    return repr(short).removesuffix(".0")
        return repr(threshold).removesuffix(".0")

    @property
    def all_tied(self) -> bool:
        """Whether every unit has the same score, so that the ranking picks units at random."""
        return math.isclose(self.tied, 1)

    @property
    def _is_short(self) -> bool:
        whole = isinstance(self.threshold, int)
        return whole or float(f"{self.threshold:.{_SHORT}g}") == self.threshold

    def __str__(self) -> str:
        """The rule in words that can follow "treat"."""
        share = percent(self.tie_share)
        if self.threshold == FREE:  # units that cost nothing come first if their score is positive
            if not self.tie_share:
                return "nothing"
            return f"{'' if self.tie_share == 1 else f'{share} of '}whatever is free and helps"
        if self.threshold == -FREE:  # and last if it is negative
            if self.tie_share == 1:
                return "every unit"
            return f"every unit, but only {share} of those that are free and score below 0"
        if self.tie_share == 1:
            return f"{self.ranked} of {self.cut} and up"
        if self._is_short:
            tied = f", and {share} of those at it" if self.tie_share else ""
            return f"{self.ranked} above {self.cut}{tied}"
        if not self.tie_share:  # only the origin has none of its ties
            return "nothing"
        rule = f"{self.ranked} of {self.cut} and up"
        if self.tied < _NEGLIGIBLE:
            return rule
        return f"{rule}, but only {share} of those at the lowest one"


@dataclass(frozen=True, repr=False)
class Decision(Estimate):
    """The gain at one place on a curve, as an `Estimate`, and the policy that earns it.

    Attributes
    ----------
    fraction, budget : float
        The place on the curve, and what the policy costs.
    threshold : float or int
        Treat every unit that scores above this. With `expected_cost` it applies to the score over
        that cost; with several arms, to an upgrade's extra effect over its extra cost.
    tie_share : float
        Of the units that score exactly `threshold`, treat this share: one coin per cluster
        (per unit with ``ties="random"``).
    cost : Estimate
        The budget, with its own interval.
    arms : dict or None
        With several arms, how many of the experiment's units get each.
    rule : str
        The policy in words.
    allowance : float
        For bias, as in `QiniCurve.to_frame`.
    near_best : (float, float) or None
        From `QiniCurve.best`: the lowest and highest fraction that may do as well as this one.
        On a curve with `slots`, the lowest and highest number of slots.
    slots : int or None
        On a curve with `slots`, how many units of each cluster it treats. It then has no threshold.
    """

    fraction: float
    budget: float
    threshold: float
    tie_share: float
    cost: Estimate | None = None
    arms: dict[Any, float] | None = field(default=None, hash=False)
    rule: str = ""
    allowance: float = 0.0
    near_best: tuple[float, float] | None = None
    slots: int | None = None
    _rule: Rule | None = field(default=None, compare=False)
    #: The answer in the user's own words. Until it is read, it keeps the curve's data in memory.
    _text: LazyText | str = field(default="", init=False, compare=False)
    #: Where it was read. The decision that a user gets has only the ratios, which it reads once.
    _point: InitVar[CurvePoint | None] = field(default=None, kw_only=True)
    _ratios: InitVar[Deferred[Ratios] | None] = field(default=None, kw_only=True)

    def __post_init__(self, *private: Any) -> None:
        vars(self).update(zip(("_p_value", "_point", "_ratios"), private, strict=True))

    @property
    def _read_at(self) -> CurvePoint:
        if (point := vars(self)["_point"]) is None:
            raise QiniError("This decision comes from no curve. Get one from curve.at(...).")
        return point

    @property
    def relative(self) -> Estimate:
        """The gain over the outcome with no unit treated, as 0.08 for 8%.

        The base is that policy's value, and not the mean of the untreated rows, which lose to their
        treated rivals. It is NaN if the outcome can be negative, or the base may be 0.
        """
        return self._read_ratios().relative

    @property
    def per_treated(self) -> Estimate:
        """The gain for each unit that is treated, net of what the other units lose."""
        return self._read_ratios().per_treated

    @property
    def per_cost(self) -> Estimate | None:
        """The gain for each unit of money, or None if no cost was given.

        Where the cost is estimated the interval is Fieller's, and unbounded if the cost may be 0.
        """
        return self._read_ratios().per_cost

    def _read_ratios(self) -> Ratios:
        if (ratios := vars(self)["_ratios"]) is not None:
            return ratios.read()
        return ratios_of(self, self.cost or known_exactly(self.budget, self.level), self._read_at)

    def __repr__(self) -> str:
        if self._text:
            return str(self._text)
        cost, spread = self.cost, ""
        if cost is not None and 0 < cost.upper - cost.lower < math.inf:
            spread = f" ({cost.lower:.4g} to {cost.upper:.4g})"
        price = "" if math.isnan(self.budget) else f"a budget of {self.budget:.4g}{spread}, "
        whom = f"{self.fraction:.1%} of units"
        if self.arms:
            counts = list(self.arms.items())[1:]
            whom = ", ".join(f"{count:,.0f} units with {arm!r}" for arm, count in counts)
        lines = f"Gain {super().__repr__()}", f"for {price}treating {whom}: {self.rule}"
        return "\n".join(textwrap.fill(line, WIDTH) for line in lines)


def _rule(fit: Fit, point: int) -> Rule:
    ranking, ranked = fit.cuts.ranking, "scores"
    if fit.cuts.axis.arms:
        ranked = "upgrades with an effect per cost"
    elif fit.analysis.names.expected_cost:
        ranked = "scores per expected cost"
    below = -math.inf if ranking.high[point] == ranking.n_cuts - 1 else ranking.below[point].item()
    tied = ranking.reached[ranking.high[point]] - ranking.reached[ranking.low[point]]
    threshold, share = ranking.threshold[point].item(), float(ranking.share[point])
    return Rule(threshold, share, below, ranked, float(tied / fit.cuts.axis.total))


def at_point(fit: Fit, point: int, scale: float) -> Decision:
    rule, counts = _rule(fit, point), fit.arm_counts
    gain, spent = fit.gain.intervals.estimate(scale, point), float(fit.budget[point]) * scale
    if fit.known_cost:
        spent = min(spent, float(fit.spending[1][-1]) * scale)
    cost = known_exactly(spent, gain.level)
    decision = Decision(
        **vars(gain),
        fraction=float(fit.fractions[point]),
        budget=spent,
        threshold=rule.threshold,
        tie_share=rule.tie_share,
        cost=cost if fit.cost is None else fit.cost.intervals.estimate(scale, point),
        arms=None
        if counts is None
        else dict(zip(fit.analysis.names.arms, counts[point].tolist(), strict=True)),
        rule=str(rule),
        allowance=float(fit.gain.intervals.allowance[point]) * scale,
        _rule=rule,
        # A copy of the fit, as the fit itself may keep this decision, and a cycle would keep both.
        _point=CurvePoint(replace(fit), point, scale),
    )
    if not fit.slots:
        return decision
    top = {0: "none", 1: "the highest"}.get(point, f"the {point} highest")
    words = f"{top} of each cluster's {rule.ranked}"
    return replace(
        decision, slots=point, threshold=math.nan, tie_share=math.nan, rule=words, _rule=None
    )


def at_other_cuts(fit: Fit, amounts: Numbers, fractions: Floats | None = None) -> Fit:
    """The same estimator at other cuts. Its intervals keep the curve's judgement of the tails."""
    fractions = amounts / fit.cuts.axis.total if fractions is None else fractions
    other = refit(fit, np.append(0, amounts), np.append(0, fractions))
    cost = other.cost and fit.cost and replace(other.cost, tails=fit.cost.intervals.tails)
    return replace(other, gain=replace(other.gain, tails=fit.gain.intervals.tails), cost=cost)


def grid_point(fit: Fit, fraction: float) -> int | None:
    point = int(np.searchsorted(fit.fractions, fraction - 1e-11))
    near = point < len(fit.fractions) and abs(fit.fractions[point] - fraction) < 1e-11
    return point if near else None


def at_fractions(fit: Fit, fractions: list[Any], scale: float) -> list[Decision]:
    fractions = [between("fraction", f, 0, math.inf if fit.slots else 1) for f in fractions]
    points = [grid_point(fit, fraction) for fraction in fractions]
    off = sorted({f for f, point in zip(fractions, points, strict=True) if point is None})
    if off and fit.slots:
        raise QiniError(
            f"This curve's policies treat the top 0 to {fit.slots} units of each cluster, and none "
            f"of them treats a fraction of {off[0]:g}. Use slots= in place of fraction=."
        )
    other = at_other_cuts(fit, fit.cuts.axis.amounts(np.array(off)), np.array(off)) if off else fit
    places = {fraction: place for place, fraction in enumerate(off, 1)}
    return [
        at_point(other, places[f], scale) if point is None else at_point(fit, point, scale)
        for f, point in zip(fractions, points, strict=True)
    ]


def _too_much(budget: float, most: float, scale: float, per: Any) -> QiniError:
    return QiniError(
        f"A budget of {budget * scale:.4g} is more than the curve ever spends "
        f"({most * scale:.4g}, with per={per!r}). Use at(fraction=1) to treat all, or "
        'per="total" if the budget is for the whole sample.'
    )


def at_budget(fit: Fit, budget: Any, per: Any) -> Decision:
    scale, axis = fit.scale(per), fit.cuts.axis
    budget = between("budget", budget, 0, math.inf) / scale
    if fit.stepwise:
        # The dearest of the curve's policies that the budget pays for.
        affordable = np.flatnonzero(fit.gain.identified & (fit.budget <= budget * (1 + 1e-9)))
        return at_point(fit, int(affordable[-1]), scale)
    if fit.cost is not None:
        return _at_estimated_budget(fit, budget, scale, per)
    amounts, spent = fit.spending if fit.known_cost else (None, fit.budget)
    if budget > spent[-1] * (1 + 1e-9) and not axis.by_spend:
        raise _too_much(budget, spent[-1], scale, per)
    if amounts is None:
        return at_fractions(fit, [min(budget / spent[-1], 1)], scale)[0]
    if axis.by_spend and not budget and fit.cuts.ranking.threshold[0] == FREE:
        # The curve starts from treating nobody. The least step past that takes all that is free.
        decision = at_point(at_other_cuts(fit, np.array([1e-11 * axis.total])), 1, scale)
        nothing = known_exactly(0.0, decision.level)
        rule = Rule(FREE, 1.0)
        free = {"threshold": FREE, "tie_share": 1.0, "rule": str(rule), "_rule": rule}
        return replace(decision, budget=0.0, cost=nothing, **free)  # type: ignore[arg-type]
    return at_point(at_other_cuts(fit, np.interp([budget], spent, amounts)), 1, scale)


@once
def _first_path(fit: Fit) -> search.Path:
    grid = fit.cuts.axis.grid(search.FIRST_GRID)
    same = np.array_equal(grid, fit.cuts.amounts)
    return grid, fit.budget if same else search.gains_of(fit)(grid)[1]


def _coarse_path(fit: Fit, start: float, budget: float) -> search.Path:
    gains, (amounts, costs) = search.gains_of(fit), _first_path(fit)
    if costs.max() < budget and fit.budget.max() > costs.max():  # a finer curve has a higher peak
        amounts, costs = fit.cuts.amounts, fit.budget
    later = amounts > start
    first = gains(np.array([0, start]))[1, 1:] if start else 0
    return np.append(start, amounts[later]), np.append(first, costs[later])


def _at_estimated_budget(fit: Fit, budget: float, scale: float, per: Any) -> Decision:
    assert fit.cost is not None
    if not fit.cost.identified.all():
        raise QiniError(
            "The design does not identify the cost along the curve, so no budget can be placed. "
            f"Use at(fraction=...). {why_unidentified(fit.analysis, fit.estimator)}"
        )
    free = search.free_amount(fit)
    path = _coarse_path(fit, free, budget)
    most = max(path[1].max(), 0)
    if budget > most * (1 + 1e-9):
        if not fit.cuts.axis.by_spend:
            raise _too_much(budget, most, scale, per)
        return at_point(fit, len(fit.fractions) - 1, scale)
    budget = min(budget, most)
    if budget == 0 or path[1][0] >= budget:
        decision = at_point(at_other_cuts(fit, np.array([free])), 1, scale)
        return replace(decision, budget=0.0, cost=known_exactly(0.0, decision.level))
    path = search.search(search.gains_of(fit), fit.cuts.axis, fit.analysis.n_units, path, budget)
    amount = search.first_crossing(path, budget)
    here = at_other_cuts(fit, np.array([amount]))
    assert here.cost is not None
    decision, noise = at_point(here, 1, scale), here.cost.intervals.margins[:, 1].max()
    if not 0 < noise < math.inf:
        return decision
    se, margins, slope = search.margins(here, path, budget)
    lower, upper = (here.gain.intervals.limits(margins[:, None])[:, 1] * scale).tolist()
    placed = Estimate(decision.estimate, se * scale, lower, upper, decision.level)
    point = CurvePoint(here, 1, scale, slope, placed)
    return replace(decision, se=se * scale, lower=lower, upper=upper, _point=point)


def fraction_of(fit: Fit, slots: Any) -> float:
    """The share of all units that the top `slots` of each cluster make."""
    if not fit.slots:
        raise QiniError(
            "This curve ranks the units of all clusters together. For the top few of each "
            "cluster, estimate it with df.qini(..., slots=...)."
        )
    if (slots := whole("slots", slots, 0)) > fit.slots:
        most = min(fit.analysis.largest, fit.analysis.assignment.max_treated)
        again = f", or estimate it again with slots={slots}" if slots <= most else ""
        raise QiniError(f"This curve stops at slots={fit.slots}. Ask for no more than that{again}.")
    return float(fit.fractions[slots])


def decide(fit: Fit, fraction: Any, budget: Any, per: Any, slots: Any = None) -> list[Decision]:
    """One decision for each value, where `fraction`, `budget` or `slots` is a list."""
    if (fit.slots or slots is not None) and sum(
        x is not None for x in (fraction, budget, slots)
    ) != 1:
        raise QiniError("Give either slots= or budget=, for example at(slots=1).")
    if slots is not None:
        fraction = [fraction_of(fit, k) for k in (slots if is_list_like(slots) else [slots])]
    if (fraction is None) == (budget is None):
        raise QiniError("Give either fraction= or budget=, for example at(fraction=0.2).")
    given = budget if fraction is None else fraction
    values = list(given) if is_list_like(given) else [given]
    if not values:
        raise QiniError("The list is empty. Give at least one value.")
    most = MAX_POINTS if budget is None else MAX_BUDGETS
    if len(values) > most:
        raise QiniError(
            f"The list has {len(values):,} values, and the limit is {most:,}. For a whole curve, "
            "use to_frame()."
        )
    if budget is None:
        return at_fractions(fit, values, fit.scale(per))
    return [at_budget(fit, value, per) for value in values]


def any_list(*given: Any) -> bool:
    return any(map(is_list_like, given))


def ranked_decisions(
    fits: Mapping[str, Fit], fraction: Any, budget: Any, per: Any, slots: Any
) -> dict[str, Decision]:
    """Each curve's decision at one place, with the largest gain first and the unknown ones last."""
    if any_list(fraction, budget, slots):
        raise QiniError(
            "Curves are compared at one fraction, budget or number of slots, and not at a list. "
            "For every fraction, use differences()."
        )
    decisions = {name: decide(fit, fraction, budget, per, slots)[0] for name, fit in fits.items()}

    def rank(name: str) -> float:
        gain = decisions[name]
        return -float(f"{gain.estimate:.11g}") if gain.upper < math.inf else math.inf

    return {name: decisions[name] for name in sorted(decisions, key=rank)}


def paired_difference(first: Decision, second: Decision) -> tuple[Estimate, Intervals]:
    """The gain of one decision less that of another on the same clusters, and its `Intervals`."""
    a, b = first._read_at, second._read_at
    intervals = (a.gain - b.gain).intervals
    gap = intervals.estimate(a.scale)
    if not (a.slope or b.slope):
        return gap, intervals
    # Had a cost come out higher, that curve would have stopped earlier. So the interval also holds
    # the difference between what the budget really buys of each.
    net_a, net_b = (p.gain - (p.slope or 0) * p.fit.curves[-1][p.index] for p in (a, b))
    net = replace(net_a - net_b, tails=intervals.tails).intervals
    return spanning(gap, replace(net, unclipped=intervals.mean).estimate(a.scale)), intervals
