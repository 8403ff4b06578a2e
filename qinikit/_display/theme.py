"""The look that all charts share."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

WIDTH, HEIGHT = 520, 300
TRUTH, RANDOM = "truth", "random"

#: Okabe and Ito's colour-blind-safe palette. An estimator keeps its colour everywhere.
COLOURS = {
    "naive": "#D55E00",
    "ipw": "#0072B2",
    "fractional": "#CC79A7",
    "additive": "#009E73",
    "beta=1": "#009E73",
    "beta=2": "#E69F00",
    "beta=3": "#56B4E9",
    TRUTH: "#000000",
    RANDOM: "#777777",
}
#: Paul Tol's muted palette, for scores and other series.
_OTHERS = ["#332288", "#CC6677", "#44AA99", "#999933", "#AA4499", "#88CCEE", "#117733", "#882255"]
_DASHES = {TRUTH: [6, 4], RANDOM: [2, 2]}


def colours(names: Sequence[str]) -> list[str]:
    chosen: list[str] = []
    for name in names:
        own = COLOURS.get(name)
        spare = [colour for colour in _OTHERS if colour not in chosen] or _OTHERS
        chosen.append(own if own and own not in chosen else spare[0])
    return chosen


def by_series(names: Sequence[str], field: str = "series") -> dict[str, Any]:
    """The colour and dash encodings of named series. Truth is always the dashed black line."""
    names = list(names)
    legend = {"title": None, "labelLimit": 220, "symbolType": "stroke", "symbolOpacity": 1}
    shared = {"field": field, "type": "nominal", "legend": legend}
    dashes = [_DASHES.get(name, [1, 0]) for name in names]
    return {
        "color": shared | {"scale": {"domain": names, "range": colours(names)}},
        "strokeDash": shared | {"scale": {"domain": names, "range": dashes}},
    }


def title(text: str, notes: Iterable[str] = ()) -> dict[str, Any]:
    lines = [line for note in notes for line in textwrap.wrap(note, 104)]
    look = {"anchor": "start", "fontSize": 14, "subtitleColor": "#444", "offset": 10}
    return {"text": text} | ({"subtitle": lines} if lines else {}) | look
