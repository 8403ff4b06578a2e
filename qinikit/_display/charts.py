"""Charts as Vega-Lite specifications, which `render` turns into Altair charts.

Fields have fixed names, so the user's own names appear only as text.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qinikit._display import theme
from qinikit._uncertainty.spread import FEW_CLUSTERS

Spec = dict[str, Any]

FRACTION = "Fraction of units treated, highest scores first"
#: More points than pixels would only make the notebook heavy.
_MOST_POINTS = 1_000


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) <= _MOST_POINTS + 1:
        return frame
    return frame.iloc[np.linspace(0, len(frame) - 1, _MOST_POINTS + 1).round().astype(int)]


def records(frame: pd.DataFrame) -> Spec:
    """Inline data, which Altair's limit on rows leaves alone."""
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
) -> Spec:
    """Lines of `gain` over `x`, with a ribbon for each frame that has `lower` and `upper`."""
    wanted = ["fraction", "budget", "gain", "lower", "upper", "threshold"]
    frames = [
        _thinned(frame).filter(wanted).astype(float).assign(series=name)
        for name, frame in named.items()
    ]
    data = pd.concat(frames, ignore_index=True)
    series = theme.by_series(list(named))
    shared = {
        "x": axis(x, x_title),
        "color": series["color"],
    }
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
    return layers(marks, title, notes, data=records(data), height=height)


def stack(*charts: Spec) -> Spec:
    """Charts above one another, each with its own legend."""
    independent = {"scale": {"color": "independent", "strokeDash": "independent"}}
    return {"vconcat": list(charts), "resolve": independent}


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
