"""One page for whoever has to decide."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.about import Words, singular
from qinikit._analyses.curve import findings, wording
from qinikit._analyses.curve.assumptions import family
from qinikit._analyses.curve.best import Cutoffs, cutoffs
from qinikit._analyses.curve.decision import Decision, any_list, decide
from qinikit._analyses.curve.findings import (
    CurveSummary,
    PolicyFinding,
    Verdict,
    contest,
    most_trusted,
)
from qinikit._analyses.curve.frames import curve_frame
from qinikit._core.fit import Fit
from qinikit._display import charts, html
from qinikit._display.numbers import capital, end, number, percent, span, with_span
from qinikit._errors import QiniError, is_number
from qinikit.estimators._rule import Estimator

_MARK = '<meta name="generator" content="qinikit">'
#: Each estimator's premise, where a manager needs other words than the analyst.
_PREMISES = {
    "regression": "totals change smoothly as more {units} are treated",
    "anonymous": "only how many other {units} are treated matters",
    "additive": "each treatment adds the same, whatever else is treated",
    "naive": "{units} do not affect each other",
}
_DOUBT = "the data contradict this"
_STYLE = """
@page { size: auto; margin: 12mm }
body { font: 14px/1.4 system-ui, sans-serif; color: #222; max-width: 760px; margin: 24px auto;
       padding: 0 12px; overflow-wrap: anywhere }
h1 { font-size: 1.5em; line-height: 1.25; margin: 0 0 .4em }
h2 { font-size: 1.05em; margin: .9em 0 .2em; border-bottom: 1px solid #ccc }
p { margin: .3em 0 }
img { display: block; margin: .5em auto; max-height: 320px; object-fit: contain }
table { border-collapse: collapse; width: 100% }
code { font: inherit; font-style: italic }
th, td { text-align: right; padding: 1px 8px; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
td + td { white-space: nowrap }
.warnings { border-left: 4px solid #D55E00; padding-left: 10px }
"""
_PRINT = (
    "@media print {{ body {{ margin: 0; max-width: none; font-size: {:.1f}px }} "
    "img {{ max-height: {:.0f}mm }} }}"
)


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
    if not isinstance(path, str | os.PathLike) or any_list(fraction, budget, slots):
        raise QiniError('A report takes a path, such as "report.html", and one fraction or budget.')
    file = Path(path).expanduser()
    fit = next(iter(fits.values())) if kind == "score" else fits[most_trusted(fits)]
    if slots is not None:
        fraction = decide(fit, fraction, budget, per, slots)[0].fraction
    if not file.parent.is_dir():
        raise QiniError(
            f"There is no folder {str(file.parent)!r}. Make it, or choose another path."
        )
    if (
        file.exists()
        and file.stat().st_size
        and (file.is_dir() or _MARK.encode() not in _start(file))
    ):
        raise QiniError(
            f"{str(file)!r} exists and is not a report. Choose another path, or remove it."
        )
    shown = per
    if per == "cluster" and np.nanmax(np.abs(fit.gain.intervals.mean)) < 10:
        shown = 1000
    if is_number(budget):
        budget = budget / fit.scale(per) * fit.scale(shown)
    words = Words.of(fit.analysis, shown)
    words = replace(words, outcome=outcome or f"“{words.outcome}”", units=units)
    if clusters or fit.analysis.names.cluster is None:
        plural = clusters or units
        words = replace(words, cluster=singular(plural), clusters=plural)
    title, body = _page(fit, fits, fraction, budget, words, kind)
    # Long warnings and names get smaller print, so that the page stays on one sheet.
    crowding = max(1, (3 * len(title) + len(re.sub("<[^>]*>", "", body))) / 3_000)
    style = _STYLE + _PRINT.format(12.5 / crowding**0.5, 72 / crowding**0.5)
    file.write_text(
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{_MARK}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.plain(title)}</title><style>{style}</style></head>"
        f"<body><h1>{html.prose(title)}</h1>{body}</body></html>\n",
        encoding="utf-8",
    )


def _start(file: Path) -> bytes:
    with open(file, "rb") as opened:
        return opened.read(300)


def _page(
    fit: Fit, fits: Mapping[str, Fit], fraction: Any, budget: Any, words: Words, kind: str
) -> tuple[str, str]:
    cautions = dict.fromkeys(
        c.for_manager for other in (fit, *fits.values()) for c in other.cautions
    )
    shown = [caution for caution in cautions if caution][:4]
    if len(cautions) > len(shown):
        shown.append("The curve's summary has more warnings, for the analyst.")
    warnings = f'<h2>Warnings</h2><div class="warnings">{html.paragraphs(shown)}</div>'
    if not fit.valid:
        why = (
            "The treatment was not assigned as was declared, so there is no figure to act on. Ask "
            "the analyst to find out how it was assigned: the curve's summary says what to run "
            "then."
        )
        return "These data cannot support a decision yet", html.paragraphs([why]) + warnings

    steps, scale = decide(fit, fit.steps, None, words.per), fit.scale(words.per)
    scores, most = len(fits) if kind == "score" else 1, fit.analysis.most_gain * scale
    picked = fraction is None and budget is None
    if picked:
        decision = _pick(cutoffs(fit, words.per), scores, most)
    else:
        decision = findings.allowing_for(scores, decide(fit, fraction, budget, words.per)[0], most)
    found = findings.answer(fit, decision.fraction, words)
    reading = findings.read(fit, decision, words)
    if budget is not None and not math.isclose(budget, decision.budget):
        reading = replace(reading, unaffordable=findings.next_step(fit, decision, words.per))
    title, lead = _opening(reading, found.reading.decision, picked, fit.score_name)
    widest = findings.read(fit, steps[-1], words)
    harms = widest.verdict is Verdict.LOSS and not widest.contradicted
    if picked and harms and decision.includes_zero and not reading.contradicted:
        title += f", and {wording.policy(widest)} does harm"
    # That interval does not allow for picking, so it would often turn luck into a finding.
    if (
        found.stronger is not None
        and found.stronger.gain is not None
        and not picked
        and scores == 1
    ):
        premise = _premise(found.stronger.estimator, words)
        lead.append(
            f"If {premise}, which these data cannot confirm, the gain is "
            f"{with_span(found.stronger.gain)}."
        )
    if findings.is_estimated(reading.verdict):
        lead.append(_picking(reading, picked, scores))
    if scores > 1 and (verdict := wording.contest_sentences(contest(fits), reading)):
        title, lead = verdict[0].removesuffix("."), [" ".join(verdict[1:]), f"{title}.", *lead]
    elif kind != "score":
        lead.append(
            f"The chart shows {len(fits)} methods. These figures are by {fit.estimator.title}."
        )
    return title, (
        html.paragraphs(lead)
        + html.image(charts.picture(_chart(fit, fits, decision, words)).encode(), "svg+xml", title)
        + ("" if reading.verdict is Verdict.SAME_OUTCOME else html.table(_table(steps, reading)))
        + "<h2>What this rests on</h2>"
        + _grounds(found)
        + (warnings if cautions else "")
    )


def _pick(found: Cutoffs, scores: int, most: float) -> Decision:
    """The best cut-off if its gain is clear, else the surest, else the one with the most room."""
    options = (found.best, found.surest, found.highest_upper_bound)
    fair = [findings.allowing_for(scores, option, most) for option in options]
    return next((option for option in fair if option.lower > 0), fair[-1])


def _picking(reading: PolicyFinding, picked: bool, scores: int) -> str:
    """How the page picked its decision, and why that has a wider range than the tables give."""
    among = ["the points of the curve"] if picked else []
    among += [f"{scores} scores"] if scores > 1 else []
    if not among:
        return ""
    how = ""
    if reading.decision.near_best is not None:
        highest = "the highest gain, whatever it costs" if reading.priced else "the highest gain"
        how = f"No budget was given, so this is {highest}. {wording.near_best(reading)} "
    elif picked and reading.verdict is Verdict.GAIN:
        how = "No budget was given, so this is the surest gain. "
    return (
        f"{how}The range above allows for picking this policy from among {' and '.join(among)}, "
        "and the tables below do not."
    )


def _premise(estimator: Estimator, words: Words) -> str:
    return _PREMISES.get(family(estimator), estimator.premise).format(units=words.units)


def _change(figure: str, gain: float, words: Words) -> str:
    """Such as "560 fewer": the figure less its sign, and the word that stands for the sign."""
    return f"{figure.removeprefix('-')} {'extra' if words.rises(gain) else 'fewer'}"


def _opening(
    reading: PolicyFinding, in_table: Decision, picked: bool, score: str
) -> tuple[str, list[str]]:
    """The title and the first lines. `picked` says that the page chose the policy itself."""
    gain, words, verdict = reading.decision, reading.words, reading.verdict
    whom = wording.policy(reading)
    if verdict is Verdict.NOT_IDENTIFIED:
        return f"This experiment cannot show the effect of {whom}", []
    if verdict is Verdict.NOBODY:
        first, *rest = wording.sentences(reading)
        return first.removesuffix("."), rest
    if verdict in (Verdict.SAME_OUTCOME, Verdict.SAME_TOTAL):
        notes = [wording.selected(words)] if verdict is Verdict.SAME_TOTAL else []
        if gain.estimate:
            notes.append("The figures below are not 0, and that is the error of their method.")
        return wording.never_varies(reading, words.outcome), notes

    amount = f"{_change(number(gain.estimate, in_table), gain.estimate, words)} {words.outcome}"
    low, high = (_change(end(x, gain), x, words) for x in (gain.lower, gain.upper))
    ends = f"{low} to {high}"
    if not gain.includes_zero:  # the word is said once, after the larger figure
        near, far = (gain.lower, high) if gain.lower > 0 else (gain.upper, low)
        ends = f"{end(near, gain).removeprefix('-')} to {far}"
    brings = f"{whom} brings about {amount} {words.scale}"
    lead = f"The likely range is {ends} ({100 * gain.level:g}% confidence interval)."
    premise = f", if {_premise(reading.rests_on, words)}" if reading.rests_on else ""
    if reading.contradicted:
        title = "Do not act on this figure: the data contradict the method behind it"
        lead = f"By that method, {brings}. {lead}"
    elif gain.includes_zero:
        title = f"{capital(whom)} shows no clear effect on {words.outcome}"
        best = f"It brings at most {high} {words.outcome} {words.scale}{premise}."
        if verdict is Verdict.UNBOUNDED:
            title, best = f"These data cannot tell whether {whom} helps", ""
        if picked:
            title = "No cut-off shows a gain"
            best = f"The one with the most room for a gain is {whom}. {best}".strip()
        lead = f"{best} The best guess is {amount} {words.scale}. {lead}"
    elif verdict is Verdict.LOSS and picked:
        title = "Treat nobody: every cut-off that these data show does harm"
        lead = f"Even {brings}{premise}. {lead}"
    else:
        title = capital(brings) + (premise if reading.assumes_more else "")
    lines = [f"{lead} {wording.price(reading)} {wording.dearer(reading)}".strip()]
    if reading.safer is not None:
        lines.append(
            f"A method that assumes less, and is safer to act on, gives a gain of "
            f"{with_span(reading.safer)}."
        )
    if verdict is Verdict.GAIN or not picked:
        lines.append(f"By the score “{score}”, this policy {wording.rule(gain, words.treatable)}.")
    return title, lines


def _grounds(found: CurveSummary) -> str:
    words, lines = found.reading.words, []
    rows = [
        (
            _premise(row.estimator, words),
            wording.cell(row),
            "; ".join(
                remark
                for remark, holds in (("used here", row.used), (_DOUBT, row.contradicted))
                if holds
            ),
        )
        for row in found.rows
    ]
    if rows:
        lines.append("The data can contradict an assumption, but never confirm it.")
    if found.has_gaps:
        drawn = "its own treated share at random, from none to all"
        drawn = "at random how many to treat, from 0 up" if words.by_slots else drawn
        lines.append(
            f"The design cannot show every step. For those, let each {words.cluster} draw {drawn}."
        )
    elif found.shortfall is not None and (found.unsettled or found.shortfall.by_design):
        lines.append(wording.lacking(found.shortfall, words))
    if found.reading.decision.allowance:
        lines.append("The ranges allow for chance, and for what the experiment could not measure.")
    if found.reading.one_sided:
        lines.append(f"They also assume that {wording.first_treated(words)}.")
    data = (
        f"{about.experiment(found.analysis, words)} The {words.clusters} must not affect each "
        "other, future ones must be like these, and the score must have been built on other data."
    )
    notes = [f"{name}: {line}." for name, line in about.reading_facts(found.analysis.names)]
    columns = ["If …", f"Gain at {wording.place(found.reading.decision)}", ""]
    table = html.table(pd.DataFrame(rows, columns=columns), left=True) if rows else ""
    return table + html.paragraphs([" ".join(lines), " ".join([data, *notes])])


def _chart(fit: Fit, fits: Mapping[str, Fit], decision: Decision, words: Words) -> charts.Spec:
    frames = {}
    for name, other in fits.items():
        frame = curve_frame(other, words.per).filter(
            ["slots", "fraction", "gain", "lower", "upper"]
        )
        if other.valid:
            frames[name or "gain"] = (
                frame if other is fit else frame.drop(columns=["lower", "upper"])
            )
    by_spend = fit.cuts.axis.by_spend
    x_title = (
        "Share of the full spend" if by_spend else f"Share of {words.units} treated, best first"
    )
    title = f"{'Fewer' if words.lower_is_better else 'Extra'} {words.outcome} {words.scale}"
    mine = "The black dot" if fit.slots else "The dot"
    note = f"{mine} is the decision above, and the shading is the likely range of each point alone."
    x = "slots" if fit.slots else "fraction"
    if fit.slots:
        x_title = f"{capital(words.units)} treated in each {words.cluster}, best first"
    chart = charts.curves(frames, title, [note], y_title="Gain", x=x, x_title=x_title, height=220)
    chart["layer"][0]["encoding"]["x"].setdefault("axis", {"format": "%"})
    dot = pd.DataFrame({x: [getattr(decision, x)], "gain": [decision.estimate]})
    place = {axis: {"field": f, "type": "quantitative"} for axis, f in zip("xy", dot, strict=True)}
    mark = {"type": "circle", "size": 90, "color": "black", "opacity": 1}
    chart["layer"].append({"data": charts.records(dot), "mark": mark, "encoding": place})
    return chart


def _table(steps: list[Decision], reading: PolicyFinding) -> pd.DataFrame:
    def row(step: Decision) -> dict[str, str]:
        known = not math.isnan(step.estimate)
        cells = {
            "Share of the full spend" if reading.by_spend else "Share treated": percent(
                step.fraction
            ),
            "Gain": number(step.estimate, step) if known else "not shown by this design",
            "Likely range": span(step) if known else "",
        }
        if step.slots:
            cells = {f"Slots in each {reading.words.cluster}": str(step.slots)} | cells
        if reading.priced:
            cells["Cost"] = "" if math.isnan(step.budget) else number(step.budget, step.cost)
        return cells

    return pd.DataFrame(map(row, steps))
