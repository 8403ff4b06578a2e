"""Each picture is stored once: a worked notebook points to those in its lesson."""

import html
import re

from nbformat import from_dict

_IMAGE = re.compile(r'<img src="data:[^>]*>')


def _outputs(notebook):
    for cell in notebook.cells:
        for index, output in enumerate(cell.get("outputs", [])):
            if "data" in output:
                yield [cell.id, index], output


def leave_to_lesson(worked, lesson, name):
    """Put a link in place of each picture that the lesson has. nbval keeps the text."""
    link = (
        f'<p><em>The picture is saved in <a href="../{name}">the lesson</a>. '
        "Run this notebook to draw it here.</em></p>"
    )
    saved = list(_outputs(lesson))
    for _, output in _outputs(worked):
        data = output.data
        place = next((place for place, other in saved if other.data == data), None)
        markup, n_images = _IMAGE.subn(link, data.get("text/html", ""))
        if place and (n_images or "image/png" in data):
            text = data["text/plain"]
            if not markup:
                words = f"<pre style='white-space:pre-wrap'>{html.escape(text)}</pre>"
                markup = link if text == "<chart>" else words + link
            output.data = from_dict({"text/plain": text, "text/html": markup})
            output.metadata = from_dict({"in_lesson": place})


def take_from_lesson(worked, lesson):
    """Undo `leave_to_lesson`."""
    saved = {tuple(place): output.data for place, output in _outputs(lesson)}
    for _, output in _outputs(worked):
        if place := output.metadata.pop("in_lesson", None):
            output.data = saved[tuple(place)]
