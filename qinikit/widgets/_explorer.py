"""What every widget is: labelled controls, a chart, and a sentence about the chart."""

import base64
import html
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ipywidgets
import vl_convert

from qinikit._display.charts import Spec
from qinikit._errors import QiniError

View = tuple[Spec | None, str]
_LOOK = {"style": {"description_width": "135px"}, "layout": {"width": "340px"}}


def slider(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any) -> Any:
    """It redraws on release, so that a drag does not queue up a redraw for every step."""
    if not isinstance(options, Mapping):
        options = {f"{option:,g}": option for option in options}
    return ipywidgets.SelectionSlider(
        options=list(options.items()),
        value=value,
        description=label,
        continuous_update=False,
        **_LOOK,
    )


def menu(label: str, options: Sequence[Any], value: Any = None) -> Any:
    """Buttons, since JupyterLab takes the up and down keys away from a drop-down list."""
    return ipywidgets.ToggleButtons(
        options=list(options),
        value=options[0] if value is None else value,
        description=label,
        style={"button_width": "auto", "description_width": "initial"},
        layout={"width": "98%"},
    )


def switch(label: str, value: bool = False, width: str = "auto") -> Any:
    return ipywidgets.Checkbox(value, description=label, indent=False, layout={"width": width})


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
        # One picture is swapped for the next in place, so nothing flickers or changes height.
        self._picture = ipywidgets.HTML()
        self._caption = ipywidgets.HTML()
        panel = ipywidgets.Box(list(controls.values()), layout={"flex_flow": "row wrap"})
        super().__init__([panel, self._picture, self._caption])
        for control in controls.values():
            control.observe(self._redraw, "value")
        self._redraw()

    def _redraw(self, change: Any = None) -> None:
        try:
            spec, self.sentence = self._draw(**{k: c.value for k, c in self.controls.items()})
        except QiniError as error:
            spec, self.sentence = None, str(error)
        # As an image, the chart's text is inert, and its ids cannot clash with another chart's.
        self._svg = "" if spec is None else vl_convert.vegalite_to_svg(spec)
        source = base64.b64encode(self._svg.encode()).decode()
        words = html.escape(self.sentence)
        size = re.search(r'width="[\d.]+" height="[\d.]+"', self._svg)
        self._picture.value = (
            f'<img src="data:image/svg+xml;base64,{source}" alt="{words}" {size[0]}>'
            if size
            else ""
        )
        self._caption.value = (
            f'<p class="mathjax_ignore" style="max-width:720px;line-height:1.5">{words}</p>'
        )

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """The live widget, and a still of it for readers with no kernel."""
        bundle = super()._repr_mimebundle_(**kwargs) | {"text/plain": self.sentence}
        if self._svg:
            bundle["image/png"] = base64.b64encode(vl_convert.svg_to_png(self._svg)).decode()
        return bundle
