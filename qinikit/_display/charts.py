"""Charts as Vega-Lite specifications, which `render` turns into Altair charts.

Fields have fixed names, so the user's own names appear only as text.
"""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qinikit._core.intervals import FEW_CLUSTERS
from qinikit._display import theme
from qinikit._display.narrow import for_a_phone

Spec = dict[str, Any]
FRACTION = "Fraction of units treated, highest scores first"
#: More points than pixels would only make the notebook heavy.
_MOST_POINTS = 1_000
OWN_SCALES = {"scale": {"color": "independent", "strokeDash": "independent"}}
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_SCRIPT = (
    "import json, sys, vl_convert; "
    "sys.stdout.buffer.write(vl_convert.vegalite_to_svg(json.load(sys.stdin)).encode())"
)
_renderer_was_forked = False


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) <= _MOST_POINTS + 1:
        return frame
    return frame.iloc[np.linspace(0, len(frame) - 1, _MOST_POINTS + 1).round().astype(int)]


def records(frame: pd.DataFrame) -> Spec:
    """Inline data, which Altair's limit on rows leaves alone."""
    frame = frame.replace([np.inf, -np.inf], np.nan)
    return {"values": frame.astype(object).where(frame.notna(), None).to_dict("records")}


def axis(field: str, title: str, domain: Sequence[float] | None = None, **more: Any) -> Spec:
    scale = {} if domain is None else {"domain": [float(end) for end in domain], "nice": False}
    return {"field": field, "type": "quantitative", "title": title, "scale": scale} | more


def layers(marks: list[Spec], title: str, notes: Iterable[str] = (), **more: Any) -> Spec:
    size = {"width": theme.WIDTH, "height": theme.HEIGHT}
    return {"layer": marks, "title": theme.title(title, notes)} | size | more


def curves(
    named: Mapping[str, pd.DataFrame],
    title: str,
    notes: Iterable[str] = (),
    *,
    y_title: str,
    x: str = "fraction",
    x_title: str = FRACTION,
    y_domain: Sequence[float] | None = None,
    height: int = theme.HEIGHT,
    legend: bool = False,
) -> Spec:
    """Lines of `gain` over `x`, with a ribbon for each frame that has `lower` and `upper`."""
    wanted = ["slots", "fraction", "budget", "gain", "lower", "upper", "threshold"]
    frames = [
        _thinned(frame).filter(wanted).astype(float).assign(series=name)
        for name, frame in named.items()
    ]
    data = pd.concat(frames, ignore_index=True)
    labels = None if legend else _end_labels(data, x, y_domain, height)
    series = theme.by_series(list(named), legend=labels is None)
    shared = {
        "x": axis(x, x_title),
        "color": series["color"],
    }
    if x == "slots":
        ticks = {"format": "d", "values": sorted(set(data[x]))}
        shared["x"] = axis(x, x_title, (0, data[x].max()), axis=ticks)
    y = axis("gain", y_title, y_domain)
    tooltip = [{"field": "series", "type": "nominal", "title": "curve"}] + [
        {"field": name, "type": "quantitative", "format": ".4~g"} for name in wanted if name in data
    ]
    # An estimated budget can fall, so the line follows the ranking and not the axis.
    order = {"field": "fraction", "type": "quantitative"}
    marks: list[Spec] = [
        {
            "mark": {"type": "line", "clip": True, "strokeWidth": 2, "aria": False},
            "encoding": shared | {"y": y, "strokeDash": series["strokeDash"], "order": order},
        },
        {
            "mark": {"type": "circle", "clip": True, "size": 120, "opacity": 0, "aria": False},
            "encoding": {"x": shared["x"], "y": y, "tooltip": tooltip},
        },
    ]
    if "lower" in data:
        ribbon = {
            "transform": [{"filter": "isValid(datum.lower)"}],
            "mark": {"type": "area", "clip": True, "opacity": 0.15, "orient": "vertical"},
            "encoding": shared | {"y": y | {"field": "lower"}, "y2": {"field": "upper"}},
        }
        marks.insert(0, ribbon)
    # A point between gaps has no line to show it, and between slots there are no policies.
    if "slots" in data or data["gain"].isna().any():
        gaps = data["series"].isin(data["series"][data["gain"].isna()]) | ("slots" in data)
        alone = {"data": records(data[gaps].dropna(subset="gain"))}
        dots = {"type": "circle", "size": 50, "opacity": 1, "clip": True}
        marks.append(alone | {"mark": dots, "encoding": shared | {"y": y}})
        if "lower" in data:
            marks.append(
                alone | {"mark": {"type": "rule", "clip": True}, "encoding": ribbon["encoding"]}
            )
    if labels is not None:
        look = {"type": "text", "align": "left", "dx": 6, "fontSize": 12, "fontWeight": "bold"}
        place = {"x": {"value": "width"}, "y": y, "text": {"field": "series"}}
        marks.append({"data": records(labels), "mark": look, "encoding": shared | place})
    return layers(marks, title, notes, data=records(data), height=height)


def _end_labels(
    data: pd.DataFrame, x: str, y_domain: Sequence[float] | None, height: int
) -> pd.DataFrame | None:
    """Where to write each line's name beside its end; None if a legend would read better."""
    ends = data.dropna(subset="gain").groupby("series", sort=False).tail(1)[["series", "gain"]]
    values = data.filter(["gain", "lower", "upper"]).to_numpy().ravel()
    values = np.append(values[np.isfinite(values)], 0)
    low, high = y_domain or (values.min(), values.max())
    together = len(ends) > 1 and np.ptp(ends["gain"]) < 1e-9 * (high - low)
    if x == "budget" or together or not 0 < len(ends) <= 6 or ends["series"].str.len().max() > 20:
        return None
    ends, line = ends.sort_values("gain"), 15 * (high - low) / height
    steps = line * np.arange(len(ends))
    wanted = ends["gain"].clip(low, high).to_numpy() - steps
    # Push the names apart, as far up as down, and keep them beside the plot.
    spread = np.maximum.accumulate(wanted) + np.minimum.accumulate(wanted[::-1])[::-1]
    return ends.assign(gain=np.clip(spread / 2, low, high - steps[-1]) + steps)


def picture(spec: Spec, narrow: bool = False) -> str:
    """The chart as SVG. A `narrow` one can be read on a phone."""
    # Measuring labels, to thin or shorten them, takes half of the time.
    quick = theme.CONFIG["axis"] | {"labelOverlap": False, "labelLimit": 0, "titleLimit": 0}
    spec = as_text(spec) | {"config": theme.CONFIG | {"axis": quick}}
    return to_svg(for_a_phone(spec) if narrow else spec)


def as_text(part: Any, key: str = "") -> Any:
    """A specification with nothing in its texts that a renderer would choke on."""
    if isinstance(part, str):
        return {"type": part, "aria": False} if key == "mark" else _UNPRINTABLE.sub(" ", part)
    if isinstance(part, dict):
        # Vega-Lite builds a mark's spoken description as code, out of the axes' titles.
        return {k: as_text(v, k) for k, v in part.items()} | (
            {"aria": False} if key == "mark" else {}
        )
    return [as_text(item) for item in part] if isinstance(part, list) else part


def stack(*charts: Spec) -> Spec:
    """Charts above one another, each with its own legend."""
    return {"vconcat": list(charts), "resolve": OWN_SCALES}


def support(frame: pd.DataFrame) -> Spec:
    names = list(frame["estimator"].unique())
    data = pd.concat(_thinned(part) for _, part in frame.groupby("estimator"))
    data["effective_clusters"] = data["effective_clusters"].clip(lower=1)
    y = axis("effective_clusters", "Effective clusters (log scale)", scale={"type": "log"})
    lines = {
        "data": records(data),
        "mark": {"type": "line", "tooltip": True},
        "encoding": {
            "x": axis("fraction", FRACTION),
            "y": y,
            **theme.by_series(names, "estimator"),
        },
    }
    limit = {
        "data": {"values": [{"effective_clusters": FEW_CLUSTERS}]},
        "mark": {"type": "rule", "color": "#777", "strokeDash": [2, 2]},
        "encoding": {"y": y},
    }
    note = f"Below the dotted line, at {FEW_CLUSTERS}, intervals are widened. None is drawn as 1."
    return layers([lines, limit], "How many clusters carry the weight", [note])


def arms(shares: pd.DataFrame, x_title: str) -> Spec:
    """`shares` has a `budget` column, and then each arm's share of the units."""
    names = list(shares.columns[1:])
    data = _thinned(shares).melt("budget", var_name="series", value_name="share")
    data["order"] = -data["series"].map(names.index)
    scale = {"domain": names, "range": ["#DDDDDD", *theme.colours(names[1:])]}
    encoding = {
        "x": axis("budget", x_title, (0, shares["budget"].max())),
        "y": axis("share", "Share of units", (0, 1), stack="zero", axis={"format": "%"}),
        "color": {"field": "series", "type": "nominal", "title": "Arm", "scale": scale},
        "order": {"field": "order", "type": "quantitative"},
    }
    mark = {"mark": {"type": "area", "clip": True}, "encoding": encoding}
    return layers([mark], "Who gets which arm, as the budget grows", data=records(data))


def dots_with_bars(
    data: pd.DataFrame, title: str, notes: Iterable[str], x: Spec, y_title: str
) -> Spec:
    """Each series' `estimate`, joined by a line, with bars from `lower` to `upper`."""
    shared = {"x": x, "color": theme.by_series(list(data["series"].unique()))["color"]}
    y = axis("estimate", y_title, scale={"zero": False})
    tooltip = [
        {"field": f, "type": "quantitative", "format": ".4~g"}
        for f in ("estimate", "lower", "upper")
    ]
    marks: list[Spec] = [
        {"mark": {"type": "line", "strokeWidth": 2}, "encoding": shared | {"y": y}},
        {
            "mark": "rule",
            "encoding": shared | {"y": y | {"field": "lower"}, "y2": {"field": "upper"}},
        },
        {
            "mark": {"type": "circle", "size": 70, "opacity": 1},
            "encoding": shared | {"y": y, "tooltip": tooltip},
        },
    ]
    return layers(marks, title, notes, data=records(data))


def intervals(data: pd.DataFrame, title: str, x_title: str, truth: float | None) -> Spec:
    """A forest plot: for each `premise`, its `gain` from `lower` to `upper`, and a `remark`."""
    y = {
        "field": "premise",
        "type": "nominal",
        "title": "If …",
        "scale": {"domain": list(data["premise"])},
    }
    y["axis"] = {"labelLimit": 260, "labelFontSize": 12, "ticks": False, "domain": False}
    shared = {"y": y, "color": theme.by_series(list(data["series"]), legend=False)["color"]}
    x, remark = axis("gain", x_title), {"text": {"field": "remark"}, "x": {"value": "width"}}
    marks: list[Spec] = [
        {
            "mark": {"type": "rule", "strokeWidth": 3},
            "encoding": shared | {"x": x | {"field": "lower"}, "x2": {"field": "upper"}},
        },
        {"mark": {"type": "circle", "size": 110, "opacity": 1}, "encoding": shared | {"x": x}},
        {"mark": {"type": "text", "align": "left", "dx": 8}, "encoding": remark | {"y": y}},
    ]
    notes = [
        "Assumptions grow stronger downwards. The data can contradict one, but never confirm it."
    ]
    if truth is not None:
        line = {"type": "rule", "color": "black", "strokeDash": [6, 4], "strokeWidth": 2}
        marks.append({"data": {"values": [{"gain": truth}]}, "mark": line, "encoding": {"x": x}})
        notes[0] += " The truth is dashed."
    return layers(
        marks, title, notes, data=records(data), width=theme.NARROW, height=36 * len(data)
    )


def _after_fork() -> None:
    global _renderer_was_forked
    _renderer_was_forked = "vl_convert" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def to_svg(spec: dict[str, Any]) -> str:
    if _renderer_was_forked:  # its thread stayed in the parent, so a call would wait for ever
        job = json.dumps(spec).encode()
        done = subprocess.run(
            [sys.executable, "-c", _SCRIPT], input=job, stdout=subprocess.PIPE, check=True
        )
        return done.stdout.decode()
    import vl_convert

    return vl_convert.vegalite_to_svg(spec)
