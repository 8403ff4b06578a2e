"""The launch memo of a curve, or of a comparison of curves."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words, singular
from qinikit._analyses.curve import findings, plain, wording
from qinikit._analyses.curve.best import cutoffs
from qinikit._analyses.curve.decision import Decision, any_list, at_point, decide, ranked_decisions
from qinikit._analyses.curve.findings import (
    CurveSummary,
    Lead,
    PolicyFinding,
    Verdict,
    allowing_for,
    is_estimated,
)
from qinikit._analyses.curve.frames import curve_frame
from qinikit._analyses.curve.memo_chart import change_in, memo_chart
from qinikit._analyses.memo import Memo, checked_path, warnings_for_manager, write_memo
from qinikit._core.curve import Band
from qinikit._core.fit import Fit
from qinikit._display.numbers import capital, end
from qinikit._errors import QiniError, is_number

_NOT_VALID = Memo(
    "These data cannot support a decision yet",
    [
        "The treatment was not assigned as was declared, so there is no figure to act on. Ask the "
        "analyst to find out how it was assigned: the curve's summary says what to run then."
    ],
)


@dataclass(frozen=True)
class Brief:
    """What a memo is about."""

    fits: Mapping[str, Fit]  # the valid ones
    words: Words
    scores: int  # how many scores the leading one was picked from
    budget: float | None  # on the scale of the memo
    warnings: Sequence[str]

    def fair(self, fit: Fit, decision: Decision) -> Decision:
        """The decision, with a range that allows for picking its score."""
        most = fit.analysis.most_gain * fit.scale(self.words.per)
        return allowing_for(self.scores, decision, most)

    def read(self, fit: Fit, decision: Decision) -> PolicyFinding:
        reading = findings.read(fit, decision, self.words)
        if self.budget is None or math.isclose(self.budget, decision.budget):
            return reading
        return replace(reading, unaffordable=findings.next_step(fit, decision, self.words.per))

    def frames(self, shaded: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Each curve's points. Only those in `shaded` have a range."""
        lines = ["slots", "fraction", "budget", "gain"]
        return {
            name: shaded[name] if name in shaded else curve_frame(fit, self.words.per).filter(lines)
            for name, fit in self.fits.items()
        }


def write_report(
    path: str | os.PathLike[str],
    fits: Mapping[str, Fit],
    fraction: Any,
    budget: Any,
    per: Any,
    outcome: str | None,
    clusters: str | None,
    units: str,
    kind: str = "score",
    slots: Any = None,
) -> None:
    """`fits` has the largest area first."""
    file = checked_path(path)
    if any_list(fraction, budget, slots):
        raise QiniError("A report takes one fraction, budget or number of slots, and not a list.")
    name = next(iter(fits)) if kind == "score" else findings.most_trusted(fits)
    fit = fits[name]
    warnings = warnings_for_manager(c for one in (fit, *fits.values()) for c in one.cautions)
    if not fit.valid:
        write_memo(file, replace(_NOT_VALID, warnings=warnings))
        return
    words = _words(fit, per, outcome, clusters, units)
    money = budget / fit.scale(per) * fit.scale(words.per) if is_number(budget) else budget
    valid = {key: one for key, one in fits.items() if one.valid}
    rivals = valid if kind == "score" else {name: fit}
    brief = Brief(valid, words, len(rivals), money, warnings)
    if fraction is None and budget is None and slots is None:
        memo = _at_the_best_point(brief, name)
    else:
        try:
            decisions = ranked_decisions(rivals, fraction, money, words.per, slots)
        except QiniError as refusal:
            try:  # for a refusal that quotes the user's own figure and scale
                ranked_decisions(rivals, fraction, budget, per, slots)
            except QiniError as own:
                raise own from None
            raise refusal
        memo = _between(brief, decisions) if len(rivals) > 1 else _at(brief, name, decisions[name])
    if kind != "score":
        note = f"The chart shows {len(valid)} methods. The figures are by “{name}”."
        memo = replace(memo, lead=[*memo.lead, note])
    write_memo(file, replace(memo, warnings=warnings))


def _words(fit: Fit, per: Any, outcome: str | None, clusters: str | None, units: str) -> Words:
    if per == "cluster" and np.nanmax(np.abs(fit.gain.intervals.mean)) < 10:
        per = 1000
    words = Words.of(fit.analysis, per)
    words = replace(words, outcome=outcome or f"“{words.outcome}”", units=units)
    if clusters or fit.analysis.names.cluster is None:
        plural = clusters or units
        words = replace(words, cluster=singular(plural), clusters=plural)
    return words


def _at(brief: Brief, name: str, decision: Decision) -> Memo:
    """One curve's memo, at the place that the user gave."""
    fit, per = brief.fits[name], brief.words.per
    reading, steps = brief.read(fit, decision), decide(fit, fit.steps, None, per)
    better = findings.smaller_and_better(decision, steps) if decision.lower > 0 else None
    memo = _on_one_policy(brief, name, reading, steps, curve_frame(fit, per))
    if better is None:
        return memo
    return replace(memo, title=plain.title(reading, bool(brief.warnings), better))


def _on_one_policy(
    brief: Brief,
    name: str,
    reading: PolicyFinding,
    steps: Sequence[Decision],
    frame: pd.DataFrame,
    picked: bool = False,
) -> Memo:
    fit, decision, estimated = brief.fits[name], reading.decision, is_estimated(reading.verdict)
    if reading.verdict in (Verdict.SAME_OUTCOME, Verdict.SAME_TOTAL):
        return Memo(*plain.no_estimate(reading), for_analyst=[_experiment(fit, brief.words)])
    marked = [decision] if estimated else []
    rows = [(plain.label(reading, step), step) for step in _with(steps, marked)]
    memo = Memo(
        "",
        chart=memo_chart(brief.frames({name: frame}), marked, brief.words, reading.by_spend),
        table_note=_table_note(decision),
        table=_table("Policy", rows, reading),
        rests_on=plain.rests_on(reading),
    )
    memo = _with_closing(memo, brief, fit, reading, picked)
    if not estimated:
        title, lead = plain.no_estimate(reading)
        return replace(memo, title=title, lead=lead)
    advised = reading.verdict is Verdict.GAIN and not reading.contradicted
    return replace(
        memo,
        title=plain.title(reading, bool(brief.warnings)),
        lead=[plain.rule(reading, fit.score_name) if advised else ""],
        brings=[plain.brings(reading), *plain.second_opinions(reading)],
        costs=[
            f"{plain.costs(reading, plain.round_sum(reading))} {wording.dearer(reading)}".strip()
        ],
    )


def _with(steps: Sequence[Decision], marked: Sequence[Decision]) -> list[Decision]:
    """The steps and the memo's own policy, which replaces a step that would read as the same."""
    named = {f"{one.fraction:.3g}": one for one in (*steps, *marked)}
    return sorted(named.values(), key=lambda one: one.fraction)


def _banded(brief: Brief, fit: Fit) -> tuple[list[Decision], pd.DataFrame]:
    """The steps and the chart's points, with ranges that hold at whichever point is picked."""
    scale, frame = fit.scale(brief.words.per), curve_frame(fit, brief.words.per)
    ends = fit.gain.intervals.limits(Band.of(fit.gain, fit.analysis.request.seed).margins) * scale
    points = sorted({int(abs(fit.fractions[1:] - step).argmin()) + 1 for step in fit.steps})
    steps = [
        brief.fair(fit, replace(at_point(fit, p, scale), lower=ends[0, p], upper=ends[1, p]))
        for p in points
    ]
    return steps, _fair_frame(brief, fit, frame.assign(lower=ends[0], upper=ends[1]))


def _fair_frame(brief: Brief, fit: Fit, frame: pd.DataFrame) -> pd.DataFrame:
    """The chart's points, with ranges that allow for picking the score."""
    level, most = fit.analysis.request.level, fit.analysis.most_gain * fit.scale(brief.words.per)
    figures = (frame[column].to_numpy() for column in ("gain", "lower", "upper"))
    lower, upper = findings.widened_for(brief.scores, level, most, *figures)
    return frame.assign(lower=lower, upper=upper)


def _pick(brief: Brief, fit: Fit) -> Decision:
    """The highest gain if it is clear, else the surest, else the one with the most room."""
    standouts = cutoffs(fit, brief.words.per)
    options = [
        brief.fair(fit, x)
        for x in (standouts.best, standouts.surest, standouts.highest_upper_bound)
    ]
    return next((option for option in options if option.lower > 0), options[-1])


def _first_with_a_gain(brief: Brief, leader: str) -> tuple[str, Decision]:
    """The leader's pick; or, if that shows no gain, the pick of the next score that does."""
    decision = _pick(brief, brief.fits[leader])
    if decision.lower > 0 or brief.scores == 1:
        return leader, decision
    for name, fit in brief.fits.items():
        # A band is slow, and shows no gain where the points' own intervals show none.
        lowest = _fair_frame(brief, fit, curve_frame(fit, brief.words.per))["lower"]
        if name != leader and lowest.max() > 0 and (other := _pick(brief, fit)).lower > 0:
            return name, other
    return leader, decision


def _at_the_best_point(brief: Brief, leader: str) -> Memo:
    """With no place given, the memo picks one, and every range allows for that."""
    name, decision = _first_with_a_gain(brief, leader)
    fit, words = brief.fits[name], brief.words
    reading = brief.read(fit, decision)
    steps, frame = _banded(brief, decision._read_at.fit)
    memo = _on_one_policy(brief, name, reading, steps, frame, picked=True)
    if not is_estimated(reading.verdict):
        return memo
    if reading.verdict is Verdict.GAIN:
        why = "the surest gain."
        if decision.near_best is not None:
            whatever = ", whatever it costs" if reading.priced else ""
            why = f"the highest gain{whatever}. {wording.near_best(reading)}"
            if reading.priced and decision.near_best[0] < (decision.slots or decision.fraction):
                why += " Its last part may not pay for itself, so a smaller one may earn more."
        lead = " ".join([*memo.lead, f"No budget was given, so this is the policy with {why}"])
        memo = replace(memo, lead=[lead.strip()])
    else:
        memo = replace(
            _with_no_gain(memo, brief, fit, reading, steps),
            chart=memo_chart(brief.frames({name: frame}), [], words, reading.by_spend),
        )
    return _with_contest(memo, brief, name, reading) if brief.scores > 1 else memo


def _with_no_gain(
    memo: Memo, brief: Brief, fit: Fit, reading: PolicyFinding, steps: Sequence[Decision]
) -> Memo:
    """`reading` is of the policy with the most room for a gain, which the memo does not name."""
    words, ceiling = brief.words, reading.decision
    policy = "policy by these scores" if ceiling.arms else f"policy by the score “{fit.score_name}”"
    policy += "" if reading.whole_curve else " that this experiment can show"
    action, claim = "Nothing to act on", f"no {policy} clearly {plain.improves(words)}"
    most = end(abs(ceiling.upper), ceiling)
    bound = f"{most} {plain.direction(ceiling.upper, words)} {words.outcome}"
    brings = (
        f"Even the best brings at most about {bound} {words.scale}. The experiment cannot rule "
        "out a smaller gain, and any peak in the chart may be luck."
    )
    if reading.verdict is Verdict.UNBOUNDED:
        brings = "The experiment is too small to rule out even the largest possible gain."
    if reading.verdict is Verdict.LOSS:
        action, claim = "Do not launch", f"every {policy} does harm"
        brings = f"Even the least harmful brings at least about {bound} {words.scale}."
    elif steps[-1].upper < 0:
        action = "Do not launch"
        claim += f", and {wording.policy(reading, steps[-1])} does harm"
    # The other methods' figures at that one point do not allow for picking it.
    unpicked = replace(reading, safer=None)
    return replace(
        memo,
        title=plain.doubted(unpicked, claim, bool(brief.warnings)) or f"{action}: {claim}",
        lead=[],
        brings=[f"By that method: {brings}" if reading.contradicted else brings],
        costs=[],
        table=_table("Policy", [(plain.label(reading, step), step) for step in steps], reading),
    )


def _with_contest(memo: Memo, brief: Brief, name: str, reading: PolicyFinding) -> Memo:
    """With no place given, scores are judged by their whole curves."""
    contest, units = findings.contest(brief.fits), brief.words.units
    best, rival = f"“{contest.best}”", f"“{contest.rival}”"
    rest = rival if contest.scores == 2 else f"the other {contest.scores - 1} scores"
    claim = {
        Lead.CLEAR: f"{best} ranks {units} better than {rest}",
        Lead.UNCLEAR: f"these data cannot tell whether {best} ranks {units} better than {rival}",
        Lead.SAME: f"{best} and {rival} give the same curve",
        Lead.NOT_IDENTIFIED: f"this experiment cannot show whether {best} is better than {rival}",
    }[contest.lead]
    scope = (
        "That is over all budgets together. At any one budget the order may differ, so ask for "
        f"this memo at yours. The figures below are for “{name}”."
    )
    if reading.verdict is not Verdict.GAIN:
        others = f"No other score shows a clear gain either. Over all budgets together, {claim}."
        return replace(memo, lead=[others])
    if name != contest.best or reading.contradicted:
        return replace(memo, lead=[f"{capital(claim)}. {scope}", *memo.lead])
    title = f"Prefer {best}: it ranks {units} better than {rest}"
    title = title if contest.lead is Lead.CLEAR else capital(claim)
    lead = [scope, " ".join([f"{memo.title}.", *memo.lead])]
    return replace(
        memo, title=plain.doubted(reading, claim, bool(brief.warnings)) or title, lead=lead
    )


def _between(brief: Brief, decisions: Mapping[str, Decision]) -> Memo:
    """Several scores at one place. `decisions` has the largest gain first."""
    words, name = brief.words, next(iter(decisions))
    fit, fair = brief.fits[name], {n: brief.fair(brief.fits[n], d) for n, d in decisions.items()}
    contest, gap = findings.contest_at(decisions)
    first, second = (brief.read(brief.fits[n], fair[n]) for n in (name, contest.rival))
    if not is_estimated(first.verdict) and not is_estimated(second.verdict):
        return _at(brief, name, fair[name])
    pair = {name: first, contest.rival: second}
    where = f"when {wording.policy(first)}"
    if brief.budget is not None:
        where = f"at a budget of {brief.budget:,.12g} {words.scale}"
    elif first.decision.arms:
        where = f"at {plain.label(first, first.decision)}"
    dearer = findings.costs_more(first.decision, second.decision) and first.priced
    any_gains = any(one.lower > 0 for one in fair.values())
    title = plain.contest_title(
        contest, gap, where, first, any_gains, dearer and brief.budget is None
    )
    shaky = max(pair.values(), key=lambda one: (one.contradicted, one.is_doubted, bool(one.safer)))
    claim = (
        plain.contest_claim(contest, gap, words, where) if any_gains else title.partition(": ")[2]
    )
    shaded = {
        n: _fair_frame(brief, brief.fits[n], curve_frame(brief.fits[n], words.per)) for n in pair
    }
    marked = [one.decision for one in pair.values() if is_estimated(one.verdict)]
    by_budget = brief.budget is not None
    rows = [(f"{plain.label(first, one)}, by “{n}”", one) for n, one in fair.items()]
    advised = first.verdict is Verdict.GAIN and not first.contradicted
    memo = Memo(
        plain.doubted(shaky, claim, bool(brief.warnings)) or title,
        [plain.difference(contest, gap, words), plain.rule(first, name) if advised else ""],
        [
            " ".join([plain.brings(one, n), *plain.second_opinions(one)]).strip()
            for n, one in pair.items()
        ],
        [
            plain.costs(one, plain.round_sum(first, second), f"The policy by “{n}”")
            for n, one in pair.items()
        ],
        memo_chart(brief.frames(shaded), marked, words, first.by_spend, by_budget),
        _table_note(first.decision),
        _table("Policy", rows, first),
        plain.rests_on(shaky if shaky.rests_on else second),
    )
    return _with_closing(memo, brief, fit, first, picked=False)


def _table_note(decision: Decision) -> str:
    return (
        "Changes are from treating none. Brackets hold the likely range "
        f"({100 * decision.level:g}% confidence)."
    )


def _table(
    heading: str, rows: Sequence[tuple[str, Decision]], reading: PolicyFinding
) -> pd.DataFrame:
    words = reading.words
    columns = {
        heading: [label for label, _ in rows],
        change_in(words): [plain.cell(decision, words) for _, decision in rows],
    }
    if reading.priced:
        columns[f"Cost {words.scale}"] = [plain.cost_cell(decision) for _, decision in rows]
    return pd.DataFrame(columns)


def _experiment(fit: Fit, words: Words) -> str:
    notes = [f"{name}: {line}." for name, line in about.reading_facts(fit.analysis.names)]
    needs = (
        f"The {words.clusters} must not affect each other, and the score must have been built on "
        "other data."
    )
    undeclared = wording.by_chance(findings.undeclared_design(fit.analysis))
    return " ".join(
        filter(None, [about.experiment(fit.analysis, words), undeclared, needs, *notes])
    )


def _with_closing(memo: Memo, brief: Brief, fit: Fit, reading: PolicyFinding, picked: bool) -> Memo:
    """The part for the analyst. Where the memo puts no policy forward, it has no table."""
    words, decision = brief.words, reading.decision
    overview = findings.answer(fit, decision.fraction, words)
    among = ["the points of the curve"] if picked else []
    among += [f"{brief.scores} scores"] if brief.scores > 1 else []
    lines = [_experiment(fit, words), _next_experiment(overview), wording.backwards(overview)]
    if among:
        lines.append(f"The ranges above allow for picking from among {' and '.join(among)}.")
    if decision.allowance:
        lines.append("They also allow" if among else "The ranges allow")
        lines[-1] += " for bias from what the experiment could not measure."
    closing = [" ".join(filter(None, lines))]
    if not (overview.rows and is_estimated(reading.verdict)) or (picked and not decision.lower > 0):
        return replace(memo, for_analyst=closing)
    rows = []
    for row in overview.rows:
        gain = decision if row.used else row.gain
        figure = wording.cell(row) if gain is None else plain.cell(gain, words)
        rows.append((row.estimator.premise, figure, _remark(row)))
    whose = f" by “{fit.score_name}”" if brief.scores > 1 else ""
    closing.append(
        f"The table below is for {wording.policy(reading)}{whose}. The data can contradict an "
        "assumption but never confirm it, so do not pick a row for its figure."
        + (" Only the row that was used allows for picking." if among else "")
    )
    table = pd.DataFrame(rows, columns=["If …", change_in(words), ""])
    return replace(memo, for_analyst=closing, analyst_table=table)


def _remark(row: findings.Assumed) -> str:
    where = f" at {wording.place_of(*row.differs_at)}" if row.differs_at else ""
    remarks = ("used", row.used), (f"contradicted{where}", row.contradicted)
    return ", ".join(remark for remark, holds in remarks if holds)


def _next_experiment(overview: CurveSummary) -> str:
    words = overview.reading.words
    if overview.has_gaps:
        drawn = "its own treated share at random, from none to all"
        drawn = "at random how many to treat, from 0 up" if words.by_slots else drawn
        return (
            f"The design cannot show every step. For those, let each {words.cluster} draw {drawn}."
        )
    if overview.shortfall is not None and (overview.unsettled or overview.shortfall.by_design):
        return wording.lacking(overview.shortfall, words)
    return ""
