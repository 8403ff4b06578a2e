"""One page for whoever has to decide."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis.decision import Decision, any_list, decide
from qinikit._analysis.fit import Fit
from qinikit._analysis.sensitivity import leeway
from qinikit._display import charts, html, text
from qinikit._errors import QiniError, is_number
from qinikit._results.frames import curve_frame
from qinikit._uncertainty.paired import area_difference
from qinikit._uncertainty.spread import normal_quantile

_MARK = '<meta name="generator" content="qinikit">'
_STEPS = [0.1, 0.25, 0.5, 0.75, 1]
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
.warnings { border-left: 4px solid #D55E00; padding-left: 10px }
"""
_PRINT = (
    "@media print {{ body {{ margin: 0; max-width: none; font-size: {:.1f}px }} "
    "img {{ max-height: {:.0f}mm }} }}"
)


def number(value: float) -> str:
    """Three digits, with no exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


@dataclass(frozen=True)
class Words:
    """The user's own, and the scale of all figures."""

    outcome: str
    clusters: str
    units: str
    per: Any

    @property
    def scale(self) -> str:
        if is_number(self.per):
            return f"per {self.per:,g} {self.clusters}"
        named = {"total": f"over all the experiment's {self.clusters}", "unit": "per unit"}
        return named.get(self.per, f"for each of the {self.clusters}")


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
    file, fit = Path(path), _leading(fits, kind)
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
    names, shown = fit.source.names, per
    if per == "cluster" and np.nanmax(np.abs(fit.gain.spread.mean)) < 10:
        shown = 1000
    if is_number(budget):
        budget = budget / fit.scale(per) * fit.scale(shown)
    default = units if names.cluster is None else f"clusters ({names.cluster})"
    words = Words(outcome or f"“{names.outcome}”", clusters or default, units, shown)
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
        supported = not fit.gain.spread.mostly_thin
        return fit.valid, bool(fit.reason), supported, fit.estimator.modelled, fit.estimator.order

    return max(fits.values(), key=trust)


def _page(
    fit: Fit, fits: Mapping[str, Fit], fraction: Any, budget: Any, words: Words, kind: str
) -> tuple[str, str]:
    cautions = list(dict.fromkeys(c for other in (fit, *fits.values()) for c in other.cautions))
    more = [f"There are {len(cautions) - 4} more, in the summary."] * (len(cautions) > 4)
    warnings = (
        f'<h2>Warnings</h2><div class="warnings">{html.paragraphs(cautions[:4] + more)}</div>'
    )
    facts = [f"{name}: {line}." for name, line in text.data_facts(fit.source)]
    assumed = "<h2>What this assumes</h2>" + html.paragraphs(
        [
            f"Method: {fit.estimator.title}. {text.assumptions(fit)} The {words.clusters} do not "
            "affect each other, and future ones will be like these.",
            " ".join(facts),
        ]
    )
    if not fit.valid:
        why = "The treatment was not assigned as was declared, so there is no figure to act on."
        return "These data cannot support a decision yet", html.paragraphs(
            [why]
        ) + warnings + assumed

    steps = decide(fit, _STEPS, None, words.per)
    if fraction is None and budget is None:
        decision, picked = _sufficient(steps)
    else:
        decision, picked = decide(fit, fraction, budget, words.per)[0], ""
    title, lead = _decision(fit, decision, words)
    if len(fits) > 1:
        verdict = _verdict(fit, fits, kind)
        title, lead = (
            (verdict[0], [verdict[1], f"{title}.", *lead])
            if kind == "score"
            else (title, [*lead, *verdict[1:]])
        )
    off = [text.gaps(fit), _off(fit, words)]
    return title, (
        html.paragraphs([*lead, picked])
        + html.image(charts.picture(_chart(fit, fits, decision, words)).encode(), "svg+xml", title)
        + html.table(_table(fit, steps, words))
        + "<h2>How far this could be off</h2>"
        + html.paragraphs(off)
        + assumed
        + warnings * bool(cautions)
    )


def _sufficient(steps: list[Decision]) -> tuple[Decision, str]:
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
    return replace(step, lower=lower, upper=upper), note * (len(known) > 1 and best > 0)


def _whom(decision: Decision, words: Words) -> str:
    if decision.arms:
        total, arms = sum(decision.arms.values()), list(decision.arms.items())[1:]
        return (
            "Giving "
            + " and ".join(f"“{arm}” to {n / total:.0%}" for arm, n in arms)
            + f" of {words.units}"
        )
    if decision.fraction == 1:
        return f"Treating all {words.units}"
    return f"Treating the top {100 * decision.fraction:.3g}% of {words.units}"


def _decision(fit: Fit, decision: Decision, words: Words) -> tuple[str, list[str]]:
    whom, gain = _whom(decision, words), decision.estimate
    if math.isnan(gain):
        return f"These data cannot tell the effect of {whom[0].lower()}{whom[1:]}", []
    more = "extra" if gain >= 0 else "fewer"
    amount = f"about {number(abs(gain))} {more} {words.outcome} {words.scale}"
    title = f"{whom} brings {amount}"
    lead = [
        f"The likely range is {number(decision.lower)} to {number(decision.upper)} "
        f"({100 * decision.level:g}% interval)."
    ]
    if decision.lower <= 0 <= decision.upper:
        title = f"These data cannot tell whether {whom[0].lower()}{whom[1:]} helps"
        lead[0] = f"The best guess is {amount}. {lead[0]}"
    elif leeway(fit).contradicted:
        title = "Do not act on this yet: the data contradict the method behind it"
        lead[0] = f"By that method, {whom[0].lower()}{whom[1:]} brings {amount}. {lead[0]}"
    elif fit.estimator.order < fit.source.census.largest > 1 and not fit.estimator.modelled:
        title += ", if the method's assumption holds"
    cost = decision.cost
    if cost is not None and (fit.cost is not None or fit.known_cost):
        spread = f" ({number(cost.lower)} to {number(cost.upper)})" * (cost.upper > cost.lower)
        lead[0] += f" It costs about {number(cost.estimate)}{spread} {words.scale}."
    return title, [*lead, f"The rule, on “{fit.score_name}”: treat {decision.rule}."]


def _verdict(fit: Fit, fits: Mapping[str, Fit], kind: str) -> tuple[str, str]:
    name, *others = fits
    if kind != "score":
        return (
            "",
            f"The chart shows {len(fits)} methods. These figures are by {fit.estimator.title}.",
        )
    # The leader was picked from among all pairs, so the test allows for their number.
    alarm = (1 - fit.source.method.level) / math.comb(len(fits), 2)
    close = [
        o for o in others if not area_difference(fit.gain, fits[o].gain).estimate().p_value < alarm
    ]
    if close:
        return (
            f"These data cannot tell whether “{name}” is better than “{close[0]}”",
            f"“{name}” is ahead over the whole curve, but by no more than chance could give. The "
            "figures below are for it.",
        )
    rest = f"“{others[0]}”" if len(others) == 1 else f"the other {len(others)}"
    return (
        f"Use “{name}”: it does better than {rest}",
        "Over the whole curve, its lead is more than chance could give.",
    )


def _off(fit: Fit, words: Words) -> str:
    found, scale = leeway(fit), fit.scale(words.per)
    noise = (
        "The ranges allow for chance"
        + ", and for bends that the model could not see." * fit.estimator.modelled
    )
    if found.worst is None:
        return f"{noise.rstrip('.')}. {found.line}"
    fraction, own, other = found.worst
    verdict = (
        "The data contradict the assumption below."
        if found.contradicted
        else "They rest on the assumption below."
    )
    return (
        f"{noise.rstrip('.')}. {verdict} By a method that assumes less, the gain at {fraction:.0%} "
        f"could be anything from {number(other.lower * scale)} to {number(other.upper * scale)}, "
        f"where this page has {number(own * scale)}. That is where the two could differ most."
    )


def _chart(fit: Fit, fits: Mapping[str, Fit], decision: Decision, words: Words) -> charts.Spec:
    frames = {}
    for name, other in fits.items():
        frame = curve_frame(other, words.per)[["fraction", "gain", "lower", "upper"]]
        if other.valid:
            frames[name or "gain"] = frame if other is fit else frame[["fraction", "gain"]]
    by_spend = fit.setup.axis.by_spend
    x_title = (
        "Share of the full spend" if by_spend else f"Share of {words.units} treated, best first"
    )
    title = f"Extra {words.outcome} {words.scale}"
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
            if fit.setup.axis.by_spend
            else "Share treated": f"{step.fraction:.0%}",
            "Gain": number(step.estimate) if known else "cannot tell",
            "Likely range": f"{number(step.lower)} to {number(step.upper)}" * known,
        }
        priced = fit.cost is not None or fit.known_cost
        return cells | (
            {"Cost": number(step.budget) * (not math.isnan(step.budget))} if priced else {}
        )

    return pd.DataFrame(map(row, steps))
