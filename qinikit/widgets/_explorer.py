"""What every widget is: labelled controls, a chart, and a sentence about the chart."""

import base64
import html
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import ipywidgets
import vl_convert

from qinikit._display.charts import Spec, picture
from qinikit._errors import QiniError

View = tuple[Spec | None, str]
#: Every control has the same label column. In a wide notebook, two sliders share a row.
_LABEL = {"description_width": "160px"}
#: Written out, since ipywidgets 7, which Colab needs, has no `_repr_mimebundle_` to extend.
_VIEW = "application/vnd.jupyter.widget-view+json"
_HALF = {"width": "48%", "min_width": "480px"}
_STYLE = """<style>
.qinikit-controls .widget-label { text-align: left; flex: none; margin-right: 8px }
.qinikit-controls .widget-toggle-buttons { display: flex }
</style>"""


def slider(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any) -> Any:
    if not isinstance(options, Mapping):
        options = {f"{option:,g}": option for option in options}
    return ipywidgets.SelectionSlider(
        options=list(options.items()), value=value, description=label, style=_LABEL, layout=_HALF
    )


def menu(label: str, options: Sequence[Any], value: Any = None) -> Any:
    """Buttons, since JupyterLab takes the up and down keys away from a drop-down list."""
    return ipywidgets.ToggleButtons(
        options=list(options),
        value=options[0] if value is None else value,
        description=label,
        style=_LABEL | {"button_width": "auto"},
        layout={"width": "98%", "flex_flow": "row nowrap"},
    )


def switch(label: str, value: bool = False) -> Any:
    return ipywidgets.Checkbox(value, description=label, style=_LABEL, layout=_HALF)


def sample_number() -> Any:
    return slider("Sample number", range(1, 21), 1)


class Explorer(ipywidgets.VBox):
    """Controls over a chart that follows them. The functions of this module make them.

    Attributes
    ----------
    controls : dict
        The ipywidgets by name. Setting a `value` redraws, as moving the control does.
    sentence : str
        What stands under the chart.
    """

    def __init__(self, draw: Callable[..., View], **controls: Any) -> None:
        self.controls, self._draw = controls, draw
        self._seen = lru_cache(maxsize=200)(self._view)  # a drag passes each position many times
        # One picture is swapped for the next in place, so nothing flickers or changes height.
        self._picture = ipywidgets.HTML(layout={"width": "99%"})
        self._caption = ipywidgets.HTML()
        panel = ipywidgets.Box(list(controls.values()), layout={"flex_flow": "row wrap"})
        panel.add_class("qinikit-controls")
        super().__init__([panel, self._picture, self._caption])
        for control in controls.values():
            control.observe(self._redraw, "value")
        self._redraw()

    def _view(self, *values: Any) -> tuple[str, str]:
        try:
            spec, sentence = self._draw(**dict(zip(self.controls, values, strict=True)))
        except QiniError as error:
            return "", str(error)
        return "" if spec is None else picture(spec), sentence

    def _redraw(self, change: Any = None) -> None:
        self._svg, self.sentence = self._seen(*(c.value for c in self.controls.values()))
        # As an image, the chart's text is inert, and its ids cannot clash with another chart's.
        source = base64.b64encode(self._svg.encode()).decode()
        words = html.escape(self.sentence)
        size = re.search(r'width="[\d.]+" height="[\d.]+"', self._svg)
        self._picture.value = (
            f'<img src="data:image/svg+xml;base64,{source}" alt="{words}" {size[0]} '
            'style="width:100%;max-width:1000px;height:auto">'
            if size
            else ""
        )
        self._caption.value = (
            f'{_STYLE}<p class="mathjax_ignore" style="max-width:900px;line-height:1.5">{words}</p>'
        )

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """The live widget, and a still of it for readers with no kernel."""
        view = {"version_major": 2, "version_minor": 0, "model_id": self.model_id}
        bundle: dict[str, Any] = {_VIEW: view, "text/plain": self.sentence}
        if self._svg:
            bundle["image/png"] = base64.b64encode(vl_convert.svg_to_png(self._svg)).decode()
        return bundle
