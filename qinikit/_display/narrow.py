"""A chart's layout for a phone or a small window, where it would be cut off or shrunk.

A picture is drawn in one layout or the other. A live chart carries both, and picks by its room.
"""

import json
import textwrap
from collections.abc import Callable
from typing import Any

Spec = dict[str, Any]
#: Takes a property's usual value and its narrow one, and gives the value to write.
Choice = Callable[[Any, Any], Any]

#: The whole width of a narrow picture, and the room below which a live chart is narrow, in pixels.
_PICTURE_WIDTH, _LIVE_BELOW = 350, 720
_TITLE_CHARACTERS, _NOTE_CHARACTERS = 38, 54
_FIT = {"autosize": {"type": "fit-x", "contains": "padding"}}
_ROOM = "(containerSize()[0] || 850)"
#: A category's label, broken at the first space after every twelve characters.
_BROKEN_LABEL = r"split(replace(datum.label, regexp('(.{12,}?) ', 'g'), '$1\n'), '\n')"


def _rewrapped(text: str | list[str], characters: int) -> list[str]:
    return textwrap.wrap(text if isinstance(text, str) else " ".join(text), characters)


def _adapted(spec: Spec, choose: Choice, is_narrow: str) -> Spec:
    """With shorter lines of text. `is_narrow` is a Vega expression."""
    spec = dict(spec)
    if isinstance(title := spec.get("title"), dict):
        lengths = {"text": _TITLE_CHARACTERS, "subtitle": _NOTE_CHARACTERS}
        spec["title"] = title | {
            part: choose(title[part], _rewrapped(title[part], characters))
            for part, characters in lengths.items()
            if isinstance(title.get(part), str | list)
        }
    y = spec.get("encoding", {}).get("y", {})
    if y.get("type") == "nominal" and (axis := y.get("axis", {})) is not None:
        labels = {"labelExpr": f"{is_narrow} ? {_BROKEN_LABEL} : datum.label"}
        spec["encoding"] = spec["encoding"] | {"y": y | {"axis": labels | axis}}
    for kind in {"layer", "vconcat"} & set(spec):
        spec[kind] = [_adapted(part, choose, is_narrow) for part in spec[kind]]
    return spec


def _fitted(spec: Spec, choose: Choice, is_narrow: str) -> Spec:
    """Its `width` then counts the axes and labels too, and a narrow chart has its legend below."""
    config = spec.get("config", {})
    legend = {"orient": choose("right", "bottom"), "direction": "vertical"}
    axis = config.get("axis", {})
    axis = axis | {"tickCount": choose(axis.get("tickCount", 6), 4)}
    config = config | {"legend": legend | config.get("legend", {}), "axis": axis}
    return _adapted(spec, choose, is_narrow) | _FIT | {"config": config}


def for_a_phone(spec: Spec) -> Spec:
    """The narrow layout, in which charts that stood side by side are stacked."""
    spec = {"vconcat" if key == "hconcat" else key: part for key, part in spec.items()}
    width = {"width": _PICTURE_WIDTH}
    spec |= {"vconcat": [part | width for part in spec["vconcat"]]} if "vconcat" in spec else width
    return _fitted(spec, lambda usual, narrow: narrow, "true")


def for_its_container(spec: Spec) -> Spec:
    """A live chart as wide as the notebook, in the layout that fits."""

    def choose(usual: Any, narrow: Any) -> Spec:
        return {"expr": f"narrow ? {json.dumps(narrow)} : {json.dumps(usual)}"}

    params = [
        {"name": "narrow", "expr": f"{_ROOM} < {_LIVE_BELOW}"},
        {"name": "width", "expr": f"clamp({_ROOM} - 10, 300, 1290)"},
    ]
    return _fitted(spec, choose, "narrow") | {"params": params}
