"""The forest plot of an impact."""

import math
import re

import pandas as pd

from qinikit._analyses.curve.wording import NO_CURVE
from qinikit._analyses.impact.changes import Change
from qinikit._analyses.impact.wording import ImpactFindings, is_harm, switch
from qinikit._display import charts, theme

_ALL, _SEGMENT, _HARM = "#332288", "#56B4E9", "#D55E00"


def _dot(row: Change, label: str, colour: str) -> dict[str, object]:
    share, colour = row.relative, _HARM if is_harm(row) else colour
    if math.isfinite(share.upper):
        ends = {"change": share.estimate, "lower": share.lower, "upper": share.upper}
        return {"label": label, "colour": colour, **ends}
    return {"label": label, "colour": colour, "remark": "no percentage"}


def forest(launch: ImpactFindings, with_segments: bool = True) -> charts.Spec:
    """Each metric's change in percent, and below it that of each segment.

    The cost is left out, as its percentage is often so large that it would dwarf the others.
    """
    dots = []
    for place, row in enumerate(launch.metrics):
        dots.append(_dot(row, row.metric.title, _ALL))
        for segment in launch.segments if with_segments else []:
            label = f"{row.metric.title}: {segment.label}"
            dots.append(_dot(segment.changes[place], label, _SEGMENT))
    data = pd.DataFrame(dots, columns=["label", "colour", "change", "lower", "upper", "remark"])
    y: charts.Spec = {"field": "label", "type": "nominal", "title": None}
    y |= {"scale": {"domain": list(data["label"])}, "axis": {"ticks": False, "domain": False}}
    shared = {"y": y, "color": {"field": "colour", "type": "nominal", "scale": None}}
    x = charts.axis("change", "Change in percent", axis={"format": "~%", "tickCount": 6})
    if data["change"].isna().all():
        x["scale"] = {"domain": [-1, 1]}
    tips = [
        {"field": f, "type": "quantitative", "format": "+.3~%"}
        for f in ("change", "lower", "upper")
    ]
    zero = {"values": [{"change": 0}]}
    marks: list[charts.Spec] = [
        {"data": zero, "mark": {"type": "rule", "color": "#444"}, "encoding": {"x": x}},
        {
            "mark": {"type": "rule", "strokeWidth": 3},
            "encoding": shared | {"x": x | {"field": "lower"}, "x2": {"field": "upper"}},
        },
        {
            "mark": {"type": "circle", "size": 90, "opacity": 1},
            "encoding": shared | {"x": x, "tooltip": tips},
        },
        {
            "transform": [{"filter": "isValid(datum.remark)"}],
            "mark": {"type": "text", "align": "right", "color": "#666"},
            "encoding": {"y": y, "x": {"value": "width"}, "text": {"field": "remark"}},
        },
    ]
    title = (
        re.sub("`(.*?)`", "“\\1”", f"The effect of {switch(launch)}") if launch.valid else NO_CURVE
    )
    level = 100 * launch.changes[0].change.level
    note = (
        f"The lines are {level:g}% confidence intervals. One that crosses 0 shows no clear change."
    )
    if (data["colour"] == _HARM).any():
        note += " Orange marks a change for the worse."
    size = {"width": theme.NARROW, "height": 10 + 24 * len(data)}
    return charts.layers(marks, title, [note], data=charts.records(data), **size)
