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

from qinikit._checking.assumptions import assumptions, gain_at, safe_fit, second_opinion
from qinikit._deciding.decision import Decision, any_list, decide
from qinikit._display import answer, charts, html, text
from qinikit._display.words import (
    Words,
    capital,
    experiment,
    number,
    policy,
    rule,
    singular,
    span,
    with_span,
)
from qinikit._errors import QiniError, is_number
from qinikit._estimating.fit import Fit
from qinikit._results.frames import curve_frame
from qinikit._uncertainty.intervals import normal_quantile

_MARK = '<meta name="generator" content="qinikit">'
_IN_PLAIN_WORDS = {
    "totals change smoothly": "totals change smoothly as more {units} are treated",
    "only the share treated matters": "only how many other {units} are treated matters",
    "effects add up": "each treatment adds the same, whatever else is treated",
    "units do not affect each other": "{units} do not affect each other",
}
_STYLE = """
@page { size: auto; margin: 12mm }
body { font: 14px/1.4 system-ui, sans-serif; color: #222; max-width: 760px; margin: 24px auto;
       padding: 0 12px; overflow-wrap: anywhere }
h1 { font-size: 1.5em; line-height: 1.25; margin: 0 0 .4em }
h2 { font-size: 1.05em; margin: .9em 0 .2em; border-bottom: 1px solid #ccc }
p { margin: .3em 0 }
img { display: block; margin: .5em auto; max-height: 320px; object-fit: contain }
table { border-collapse: collapse; width: 100% }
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
) -> None:
    """`fits` has the largest area first."""
    if not isinstance(path, str | os.PathLike) or any_list(fraction, budget):
        raise QiniError('A report takes a path, such as "report.html", and one fraction or budget.')
    file, fit = Path(path).expanduser(), _leading(fits, kind)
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
        f"<body><h1>{html.plain(title)}</h1>{body}</body></html>\n",
        encoding="utf-8",
    )


def _start(file: Path) -> bytes:
    with open(file, "rb") as opened:
        return opened.read(300)


def _leading(fits: Mapping[str, Fit], kind: str) -> Fit:
    """The best score; or the estimator that assumes least, of those that the data support."""
    if kind == "score":
        return next(iter(fits.values()))

    def trust(fit: Fit) -> tuple[Any, ...]:
        supported = not fit.gain.intervals.mostly_too_few
        estimator = fit.estimator
        smooth = estimator.ridge is not None
        return (
            fit.valid,
            bool(fit.reason),
            supported,
            smooth and not estimator.by_unit,
            estimator.order,
        )

    return max(fits.values(), key=trust)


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

    steps = decide(fit, fit.steps, None, words.per)
    if fraction is None and budget is None:
        decision, picked = _sufficient(steps, fit.gain.possible[1] * fit.scale(words.per))
    else:
        decision, picked = decide(fit, fraction, budget, words.per)[0], ""
    title, lead = _decision(fit, decision, words, chosen=fraction is None and budget is None)
    if len(fits) > 1 and kind == "score":
        verdict, grounds = answer.which_is_better(fits)
        title, lead = verdict, [grounds, f"{title}.", *lead]
    elif len(fits) > 1:
        lead.append(
            f"The chart shows {len(fits)} methods. These figures are by {fit.estimator.title}."
        )
    return title, (
        html.paragraphs([*lead, picked])
        + html.image(charts.picture(_chart(fit, fits, decision, words)).encode(), "svg+xml", title)
        + html.table(_table(fit, steps, words))
        + "<h2>What this rests on</h2>"
        + _grounds(fit, decision, words)
        + (warnings if cautions else "")
    )


def _sufficient(steps: list[Decision], most: float) -> tuple[Decision, str]:
    known = [step for step in steps if not math.isnan(step.estimate)] or steps
    best = max(step.estimate for step in known)
    step = next((s for s in known if best > 0 and s.estimate >= 0.9 * best), known[-1])
    stretch = normal_quantile(1 - (1 - step.level) / len(known)) / normal_quantile(step.level)
    lower, upper = (
        step.estimate + stretch * (end - step.estimate) for end in (step.lower, step.upper)
    )
    note = (
        "No budget was given, so this is the smallest step in the table that earns nine tenths of "
        "the best one's gain. Its range is a little wider than the table's, to allow for picking "
        "it."
    )
    lower, upper = max(lower, min(-most, step.lower)), min(upper, max(most, step.upper))
    return replace(step, lower=lower, upper=upper), note * (len(known) > 1 and best > 0)


def _decision(fit: Fit, decision: Decision, words: Words, chosen: bool) -> tuple[str, list[str]]:
    """The title and the opening lines. `chosen` says that the page picked the decision itself."""
    whom, gain, scale = policy(fit, decision, words), decision.estimate, words.scale(fit.analysis)
    if math.isnan(gain):
        return f"This experiment cannot show the effect of {whom}", []
    more = "extra" if gain >= 0 else "fewer"
    amount = f"about {number(abs(gain), decision)} {more} {words.outcome} {scale}"
    title = f"{capital(whom)} brings {amount}"
    lead = f"The likely range is {span(decision)} ({100 * decision.level:g}% confidence interval)."
    if decision.includes_zero:
        title = f"These data cannot tell whether {whom} helps"
        lead = f"The best guess is {amount}. {lead}"
    elif any(row.used and row.contradicted for row in assumptions(fit)):
        title, lead = (
            "Do not act on this figure: the data contradict the method behind it",
            f"By that method, {whom} brings {amount}. {lead}",
        )
    elif chosen and gain < 0:
        title, lead = "Treat nobody: no step in the table gains anything", f"{title}. {lead}"
    elif not fit.reason:
        title += answer.condition(fit)
    cost = decision.cost
    if cost is not None and (fit.cost is not None or fit.known_cost):
        spent = with_span(cost) if cost.upper > cost.lower else number(cost.estimate)
        lead += f" It costs about {spent} {scale}."
    lines = [lead]
    if other := second_opinion(fit, decision, fit.scale(words.per)):
        lines.append(
            f"A method that assumes less, and is safer to act on, gives {with_span(other)}."
        )
    if answer.is_vague(decision) and (
        found := answer.stronger_answer(fit, decision.fraction, fit.scale(words.per))
    ):
        lines.append(f"If {found[0].estimator.premise}, the gain is {with_span(found[1])}.")
    if not (chosen and gain < 0):
        lines.append(f"The rule, on “{fit.score_name}”: treat {rule(decision)}.")
    return title, lines


def _grounds(fit: Fit, decision: Decision, words: Words) -> str:
    scale, lines = fit.scale(words.per), []
    table = answer.table(fit, decision.fraction, scale).drop(columns="estimator=")
    table.iloc[:, 0] = [_IN_PLAIN_WORDS.get(p, p).format(**vars(words)) for p in table.iloc[:, 0]]
    table = table.replace({"too few matches": "too little data", "← used": "← used here"})
    if len(table):
        lines.append("The data can contradict an assumption, but never confirm it.")
    safe = safe_fit(fit) or fit
    if not fit.gain.identified.all():
        lines.append(
            f"The design cannot show every step. For those, let each {words.cluster} draw its own "
            "treated share at random, from none to all."
        )
    elif answer.is_vague(gain_at(safe, decision.fraction, scale)):
        lines.append(answer.why_vague(fit, words))
    if decision.allowance:
        lines.append("The ranges allow for chance, and for what the experiment could not measure.")
    data = (
        f"The experiment: {experiment(fit.analysis, words)} The {words.clusters} must not affect "
        "each other, future ones must be like these, and the score must have been built on other "
        "data."
    )
    notes = [f"{name}: {line}." for name, line in text.reading_facts(fit.analysis.names)]
    return (html.text_table(table) if len(table) else "") + html.paragraphs(
        [" ".join(lines), " ".join([data, *notes])]
    )


def _chart(fit: Fit, fits: Mapping[str, Fit], decision: Decision, words: Words) -> charts.Spec:
    frames = {}
    for name, other in fits.items():
        frame = curve_frame(other, words.per)[["fraction", "gain", "lower", "upper"]]
        if other.valid:
            frames[name or "gain"] = frame if other is fit else frame[["fraction", "gain"]]
    by_spend = fit.cuts.axis.by_spend
    x_title = (
        "Share of the full spend" if by_spend else f"Share of {words.units} treated, best first"
    )
    title = f"Extra {words.outcome} {words.scale(fit.analysis)}"
    note = "The dot is the decision above, and the shading is the likely range."
    chart = charts.curves(frames, title, [note], y_title="Gain", x_title=x_title, height=220)
    chart["layer"][0]["encoding"]["x"]["axis"] = {"format": "%"}
    dot = pd.DataFrame({"fraction": [decision.fraction], "gain": [decision.estimate]})
    place = {axis: {"field": f, "type": "quantitative"} for axis, f in zip("xy", dot, strict=True)}
    mark = {"type": "circle", "size": 90, "color": "black", "opacity": 1}
    chart["layer"].append({"data": charts.records(dot), "mark": mark, "encoding": place})
    return chart


def _table(fit: Fit, steps: list[Decision], words: Words) -> pd.DataFrame:
    def row(step: Decision) -> dict[str, str]:
        known = not math.isnan(step.estimate)
        cells = {
            "Share of the full spend"
            if fit.cuts.axis.by_spend
            else "Share treated": f"{step.fraction:.0%}",
            "Gain": number(step.estimate, step) if known else "not shown by this design",
            "Likely range": span(step) if known else "",
        }
        priced = fit.cost is not None or fit.known_cost
        return cells | (
            {"Cost": number(step.budget) * (not math.isnan(step.budget))} if priced else {}
        )

    return pd.DataFrame(map(row, steps))
