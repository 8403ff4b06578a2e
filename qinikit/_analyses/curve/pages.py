"""A curve's pages: each gathers findings, and hands them to the functions that word them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from qinikit._analyses.about import Words, gain_in
from qinikit._analyses.curve import findings, wording
from qinikit._analyses.curve.assumptions import gain_at
from qinikit._analyses.curve.best import Cutoffs
from qinikit._analyses.curve.decision import Decision
from qinikit._core.cautions import why_unidentified
from qinikit._core.fit import Fit
from qinikit._display import text
from qinikit._display.numbers import code, with_span
from qinikit._display.text import Text
from qinikit._once import Deferred


def heading(fit: Fit) -> str:
    if not fit.valid:
        return wording.NO_CURVE
    names = fit.analysis.names
    if fit.cuts.axis.arms:
        return f"Qini curve: {gain_in(names.outcome)}, ranked by each arm's score per cost"
    per_cost = f" per {names.expected_cost}" if names.expected_cost else ""
    within = f" within each {Words.of(fit.analysis).cluster}" if fit.slots else ""
    return f"Qini curve: {gain_in(names.outcome)}, ranked by {fit.score_name}{per_cost}{within}"


def gaps(fit: Fit) -> str:
    identified = fit.gain.identified[1:]
    if identified.all():
        return ""
    return (
        f"{(~identified).sum():,} of the {len(identified):,} points are not identified, and have "
        f"no number. {why_unidentified(fit.analysis, fit.estimator)}"
    )


def area(fit: Fit) -> tuple[str, str]:
    """The area under the curve, or else why points are missing."""
    return ("Gaps", gaps(fit)) if gaps(fit) else ("Area", with_span(fit.gain.area))


def baseline_note(fit: Fit) -> str:
    if fit.estimator.order > 1 or fit.estimator.ridge or fit.analysis.largest == 1:
        return ""
    return (
        f"The {fit.estimator.title} estimator's random baseline is straight by assumption: it "
        'cannot see the curvature that interference causes. estimator="auto" can.'
    )


def _budget(fit: Fit) -> str:
    names = fit.analysis.names
    how = f"uniform cost, {fit.analysis.request.max_budget:g} for treating all"
    if names.cost:
        how = f"estimated from {code(names.cost)}, under the same assumption"
    elif fit.known_cost and names.expected_cost and fit.cuts.axis.arms:
        how = "known, from each arm's expected cost"
    elif fit.known_cost and names.expected_cost:
        how = f"known, from {code(names.expected_cost)}"
    elif fit.known_cost:
        how = "1 for each unit treated"
    if fit.cuts.axis.by_spend:
        how += "; a fraction is a share of the full expected spend"
    return how


def refusal(fit: Fit) -> Text:
    return wording.refusal(fit.cautions, fit.analysis)


def brief(fit: Fit, fraction: float | None = None) -> Text:
    return wording.brief(findings.answer(fit, fraction)) if fit.valid else refusal(fit)


def summary(fit: Fit) -> Text:
    if not fit.valid:
        return refusal(fit)
    overview = findings.answer(fit)
    pairs = [("Score", code(fit.score_name)), *wording.method_facts(findings.method_of(fit))]
    pairs += [("Budget", _budget(fit)), *wording.augmentation_facts(findings.augmentation_of(fit))]
    steps = [gain_at(fit, fraction) for fraction in fit.steps]
    others = "The gain at each number of slots" if fit.slots else "The gain at other budgets"
    return text.page(
        wording.brief(overview),
        text.folded(
            "The data and the method",
            text.wrapped(wording.notes(overview)),
            text.facts([*pairs, area(fit)]),
        ),
        text.folded(others, wording.steps_table(steps, overview.reading.words)),
    )


def decision_text(fit: Fit, decision: Decision, per: Any, budget: float | None = None) -> str:
    """`budget` is the one that was asked for. Dask would take minutes to try other estimators."""
    words = Words.of(fit.analysis, per)
    reading = findings.read(fit, decision, words, checked=fit.analysis.in_memory)
    if budget is not None and not math.isclose(budget, decision.budget):
        reading = replace(reading, unaffordable=findings.next_step(fit, decision, per))
    return wording.decision_text(reading)


def best_text(fit: Fit, standouts: Cutoffs, per: Any) -> str:
    words = Words.of(fit.analysis, per)
    reading = findings.read(fit, standouts.best, words, checked=fit.analysis.in_memory)
    return wording.best_text(
        reading, findings.read(fit, standouts.highest_upper_bound, words, False), standouts.surest
    )


def _with_text(fit: Fit, decision: Decision, write: Callable[[Decision], str]) -> Decision:
    """The decision as a user gets it. It prints as a sentence, and then lets go of the data."""
    plain = replace(decision, _point=None, _ratios=Deferred(decision._read_ratios))
    worded = replace(plain)
    if fit.valid:
        said = text.LazyText(partial(write, plain))
        if not fit.analysis.in_memory:  # its cluster may close, and this takes no pass over it
            said.read()
        object.__setattr__(worded, "_text", said)
    return worded


def worded(fit: Fit, decision: Decision, per: Any, budget: float | None = None) -> Decision:
    return _with_text(fit, decision, lambda read: decision_text(fit, read, per, budget))


def worded_best(fit: Fit, standouts: Cutoffs, per: Any) -> Decision:
    return _with_text(
        fit, standouts.best, lambda read: best_text(fit, replace(standouts, best=read), per)
    )
