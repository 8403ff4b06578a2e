"""Altair charts from our specifications, shown with no network and no global setting touched."""

import json
from typing import Any

import altair as alt

from qinikit._display import theme
from qinikit._display.charts import to_svg
from qinikit._display.narrow import for_its_container

#: JupyterLab draws this type itself. Our charts use nothing that Vega-Lite 5 lacks.
VEGA_LITE = "application/vnd.vegalite.v5+json"


def specification(chart: Any) -> dict[str, Any]:
    spec = chart.to_dict(validate=False)
    if isinstance(chart, _Offline):  # not in the chart itself, which could then not be joined
        own = spec.get("config", {})
        spec["config"] = own | {k: look | own.get(k, {}) for k, look in theme.CONFIG.items()}
    return spec | {"$schema": "https://vega.github.io/schema/vega-lite/v5.json"}


def _filling(spec: dict[str, Any]) -> dict[str, Any]:
    """As wide as the notebook, unless the user has set a width."""
    widths = [part.get("width") for part in spec.get("vconcat", [spec])]
    if "params" in spec or widths not in ([theme.WIDTH] * len(widths), [theme.NARROW]):
        return spec
    # Vega's own style shrinks the container to nothing, and its menu needs that style.
    options = {"defaultStyle": False, "actions": False}
    return for_its_container(spec) | {"usermeta": {"embedOptions": options}}


def _on_white(spec: dict[str, Any]) -> dict[str, Any]:
    """A dark notebook would lend the chart its background, on which our dark colours vanish.

    Some versions of vega-embed discard `theme: null`, so the background is also set.
    """
    meta = spec.get("usermeta", {})
    options = {"theme": None} | meta.get("embedOptions", {})
    background = {"background": spec.get("config", {}).get("background", "white")}
    return background | spec | {"usermeta": meta | {"embedOptions": options}}


def bundle(chart: Any) -> dict[str, Any]:
    """A live chart for JupyterLab, and a picture for wherever else the notebook is read."""
    spec = specification(chart)
    shown = {VEGA_LITE: _on_white(_filling(spec)), "text/plain": "<chart>"}
    return shown | {"image/svg+xml": to_svg(spec)}


class _ScriptSafe(json.JSONEncoder):
    """A page holds the specification in a script, which a name such as "</script>" would end."""

    def encode(self, o: Any) -> str:
        return super().encode(o).replace("<", "\\u003c")


class _Offline:
    def _themed(self: Any) -> Any:
        themed = self.copy(deep=False)
        themed.config = specification(self)["config"]
        return themed

    def to_html(self, *args: Any, **kwargs: Any) -> str:
        kwargs["json_kwds"] = {"cls": _ScriptSafe} | (kwargs.get("json_kwds") or {})
        return super(_Offline, self._themed()).to_html(*args, **kwargs)  # type: ignore[misc]

    def save(self, *args: Any, **kwargs: Any) -> None:
        kwargs["json_kwds"] = {"cls": _ScriptSafe} | (kwargs.get("json_kwds") or {})
        super(_Offline, self._themed()).save(*args, **kwargs)  # type: ignore[misc]

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return bundle(self)


class LayerChart(_Offline, alt.LayerChart):
    """An Altair chart like any other, except that it draws with no network."""


class VConcatChart(_Offline, alt.VConcatChart):
    """An Altair chart like any other, except that it draws with no network."""


def as_chart(spec: dict[str, Any]) -> Any:
    """The specification as Altair objects; `from_dict` would take a second to do the same."""
    with alt.utils.schemapi.debug_mode(False):
        if "vconcat" in spec:
            return VConcatChart(**spec | {"vconcat": [as_chart(part) for part in spec["vconcat"]]})
        if "layer" in spec:
            return LayerChart(**spec | {"layer": [as_chart(part) for part in spec["layer"]]})
        rest = {key: value for key, value in spec.items() if key != "encoding"}
        return alt.Chart(**rest).encode(**spec["encoding"])
