"""What every widget is: labelled controls, a chart, and a sentence about the chart."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import ipywidgets
import vl_convert
from IPython.display import display

from qinikit._display import html
from qinikit._display.charts import Spec, picture
from qinikit._errors import QiniError

View = tuple[Spec | None, str]
#: Written out, since ipywidgets 7, which Colab needs, has no `_repr_mimebundle_` to extend.
_VIEW = "application/vnd.jupyter.widget-view+json"
#: Every control has the same label column. In a wide notebook, two sliders share a row.
_LABEL = {"description_width": "160px"}
_SHARE_A_ROW = {"width": "auto"}
#: Past this many controls, each has its label above it, so that they fit a screen with the chart.
_FEW_CONTROLS = 6
_STYLE = """
.qinikit-explorer { container-type: inline-size }
.qinikit-explorer .qinikit-controls {
  display: grid; grid-template-columns: repeat(auto-fill, minmax(min(max(350px, 45%), 100%), 1fr))
}
.qinikit-controls .widget-label { text-align: left; flex: none; margin-right: 8px }
.qinikit-controls .widget-readout { min-width: 3em; max-width: none; flex: none }
.qinikit-controls .widget-toggle-buttons { display: flex; grid-column: 1 / -1 }
.qinikit-explorer .qinikit-many { grid-template-columns: repeat(auto-fill, minmax(115px, 1fr)) }
.qinikit-many .widget-hslider { flex-wrap: wrap; height: auto }
.qinikit-many .widget-hslider .widget-label {
  width: 100% !important; height: 16px; line-height: 16px
}
.qinikit-many .widget-hslider .slider-container { flex: 1 1 30px }
.qinikit-explorer .qinikit-narrow { display: none }
@container (max-width: 600px) {
  .qinikit-explorer .qinikit-wide { display: none }
  .qinikit-explorer .qinikit-narrow { display: block }
  .qinikit-controls .widget-toggle-buttons { flex-wrap: wrap !important }
}
"""
#: JupyterLab leaves an output like this where a saved widget's kernel is gone. A browser ignores
#: a rule in which one :has() is inside another.
_DEAD = ".jp-OutputArea-child:has(> .jupyter-widgets):not(:has(.jupyter-widgets > *))"
_STAND_IN = f"""<style>
{_DEAD}:has(+ * .qinikit-stand-in) {{ display: none }}
{_DEAD} + * .qinikit-stand-in div {{ display: block !important }}
</style>"""


def slider(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any) -> Any:
    if not isinstance(options, Mapping):
        options = {f"{option:,g}": option for option in options}
    return ipywidgets.SelectionSlider(
        options=list(options.items()),
        value=value,
        description=label,
        style=_LABEL,
        layout=_SHARE_A_ROW,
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
    return ipywidgets.Checkbox(value, description=label, style=_LABEL, layout=_SHARE_A_ROW)


def sample_number() -> Any:
    return slider("Sample number", range(1, 21), 1)


def _image(svg: str, sentence: str, widest: int) -> str:
    """As an image, the chart's text is inert, and its ids cannot clash with another chart's."""
    size = re.search(r'width="[\d.]+" height="[\d.]+"', svg)
    if not size:
        return ""
    source, words = base64.b64encode(svg.encode()).decode(), html.plain(sentence.replace("`", ""))
    return (
        f'<img src="data:image/svg+xml;base64,{source}" alt="{words}" {size[0]} '
        f'style="width:100%;max-width:{widest}px;height:auto">'
    )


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
        # A drag passes each position many times.
        self._drawn = lru_cache(maxsize=200)(self._view)
        self._seen = lru_cache(maxsize=400)(self._rendered)
        # One picture is swapped for the next in place, so nothing flickers or changes height.
        # The kernel cannot know the notebook's width, so the style shows one of two layouts.
        self._picture = ipywidgets.HTML(layout={"width": "99%"}).add_class("qinikit-wide")
        self._narrow = ipywidgets.HTML(layout={"width": "99%"}).add_class("qinikit-narrow")
        self._caption = ipywidgets.HTML()
        panel = ipywidgets.Box(list(controls.values())).add_class("qinikit-controls")
        if len(controls) > _FEW_CONTROLS:
            panel.add_class("qinikit-many")
        super().__init__([panel, self._picture, self._narrow, self._caption])
        self.add_class("qinikit-explorer")
        for control in controls.values():
            control.observe(self._redraw, "value")
        self._redraw()

    def _view(self, *values: Any) -> View:
        try:
            return self._draw(**dict(zip(self.controls, values, strict=True)))
        except QiniError as error:
            return None, str(error)

    def _rendered(self, *values: Any, narrow: bool = False) -> tuple[str, str]:
        """The chart as SVG, if there is one, and the sentence."""
        spec, sentence = self._drawn(*values)
        return "" if spec is None else picture(spec, narrow), sentence

    def _redraw(self, change: Any = None) -> None:
        values = [control.value for control in self.controls.values()]
        self._svg, self.sentence = self._seen(*values)
        self._picture.value = _image(self._svg, self.sentence, 1000)
        style = f"<style>{_STYLE}.qinikit-{self.model_id} {{ display: none }}</style>"
        self._caption.value = style + self._paragraph()
        self._narrow.value = _image(self._seen(*values, narrow=True)[0], self.sentence, 420)

    def _paragraph(self) -> str:
        words = html.prose(self.sentence)
        return f'<p class="mathjax_ignore" style="max-width:900px;line-height:1.5">{words}</p>'

    def _ipython_display_(self, **kwargs: Any) -> None:
        """The widget, and a stand-in for when a saved notebook is reopened without its kernel.

        The live widget's own style hides the stand-in.
        """
        display(self._repr_mimebundle_(), raw=True)
        stand_in = (
            f'{_STAND_IN}<div class="qinikit-stand-in qinikit-{self.model_id}">'
            f'<div style="display:none">{self._picture.value}{self._paragraph()}</div>'
            "<p><em>To move the controls, run the notebook down to this cell.</em></p></div>"
        )
        display({"text/html": stand_in}, raw=True)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """The live widget, and a still of it for readers with no kernel."""
        view = {"version_major": 2, "version_minor": 0, "model_id": self.model_id}
        bundle: dict[str, Any] = {_VIEW: view, "text/plain": self.sentence}
        if self._svg:
            bundle["image/png"] = base64.b64encode(vl_convert.svg_to_png(self._svg)).decode()
        return bundle
