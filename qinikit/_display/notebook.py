"""How results show themselves in a notebook."""

from collections.abc import Callable
from typing import Any

from qinikit._display.charts import as_text


def altair_chart(spec: dict[str, Any]) -> Any:
    from qinikit._display.render import as_chart

    return as_chart(as_text(spec))


def chart_or_text(draw: Callable[[], Any], text: str) -> dict[str, Any]:
    """The chart, with the text for terminals. A broken plotting library leaves the text."""
    try:
        from qinikit._display.render import bundle
    except Exception as error:
        return {"text/plain": f"{text}\n\nThere is no chart, as Altair failed to import: {error}"}
    return bundle(draw()) | {"text/plain": text}


def show(chart: Any) -> None:
    """Display any Altair chart in a notebook with no network.

    qinikit's own charts do this by themselves. Use it for yours, or for ours joined with ``|``.

    Parameters
    ----------
    chart : altair.Chart
        The chart to display.
    """
    from IPython.display import display

    from qinikit._display.render import bundle

    display(bundle(chart), raw=True)
