"""The chart of a curve's memo. Its axis says "extra" or "fewer" in place of a sign."""

from collections.abc import Mapping, Sequence

import pandas as pd

from qinikit._analyses.about import Words
from qinikit._analyses.curve import plain
from qinikit._analyses.curve.decision import Decision
from qinikit._display import charts
from qinikit._display.numbers import capital


def change_in(words: Words) -> str:
    return f"Change in {words.outcome} {words.scale}"


def memo_chart(
    frames: Mapping[str, pd.DataFrame],
    marked: Sequence[Decision],
    words: Words,
    by_spend: bool,
    by_budget: bool = False,
) -> charts.Spec:
    """The curves, and each of the `marked` policies as a dot with its own range."""
    x, x_title = "fraction", f"Share of {words.treatable} treated, best first"
    if by_budget:
        x, x_title = "budget", f"Cost {words.scale}"
    elif words.by_slots:
        x, x_title = "slots", f"{capital(words.units)} treated in each {words.cluster}, best first"
    elif by_spend:
        x_title = "Share of the full spend"
    note = "Higher is better, and the shading is the likely range."
    if marked:
        dots = "dot is the policy" if len(marked) == 1 else "dots are the policies"
        note += f" The black {dots} above."
    chart = charts.curves(
        frames, change_in(words), [note], y_title="", x=x, x_title=x_title, height=190
    )
    if len(frames) == 1:  # a lone curve needs no name
        chart["layer"] = [part for part in chart["layer"] if part["mark"]["type"] != "text"]
        for part in chart["layer"]:
            for channel in {"color", "strokeDash"} & set(part["encoding"]):
                part["encoding"][channel] = part["encoding"][channel] | {"legend": None}
    above, below = (plain.direction(sign, words) for sign in (1, -1))
    size = "format(abs(datum.value), ',.12~r')"
    labels = f"datum.value ? {size} + (datum.value > 0 ? ' {above}' : ' {below}') : 'no change'"
    first = chart["layer"][0]["encoding"]
    first["y"] = first["y"] | {"axis": {"labelExpr": labels, "title": None}}
    if x == "fraction":
        first["x"] = first["x"] | {"axis": {"format": "%"}}
    zero = {"data": {"values": [{"gain": 0}]}, "mark": {"type": "rule", "color": "#777"}}
    y = {"field": "gain", "type": "quantitative"}
    chart["layer"].append(zero | {"encoding": {"y": y}})
    if marked:
        rows = [(getattr(one, x), one.estimate, one.lower, one.upper) for one in marked]
        data = {"data": charts.records(pd.DataFrame(rows, columns=[x, "gain", "lower", "upper"]))}
        place = {"x": {"field": x, "type": "quantitative"}, "y": y}
        reach = place | {"y": y | {"field": "lower"}, "y2": {"field": "upper"}}
        dot = {"type": "circle", "size": 90, "color": "black", "opacity": 1}
        chart["layer"] += [
            data | {"mark": {"type": "rule", "color": "black"}, "encoding": reach},
            data | {"mark": dot, "encoding": place},
        ]
    return chart
