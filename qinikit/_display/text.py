"""Pages that print as plain text in a terminal, and show as HTML in a notebook.

Each function makes one block in both forms, and `page` stacks blocks. The plain form fits 80
columns, and has no character of ours that a Windows console lacks.
"""

import textwrap
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import pandas as pd

from qinikit._display import html
from qinikit._once import Deferred

WIDTH = 80
_LABEL = 14
_SPELLED = str.maketrans({"β": "beta", "λ": "lambda", "π": "pi", "−": "-", "≤": "<=", "≥": ">="})


class Text(str):
    """A string that shows itself without quotes, and as HTML in a notebook."""

    markup: str
    short: str  # the plain text, less any folded details

    def __new__(cls, plain: str, markup: str = "", short: str | None = None) -> "Text":
        text = super().__new__(cls, plain)
        text.markup = markup or html.preformatted(plain)
        text.short = str(plain if short is None else short)
        return text

    __repr__ = str.__str__

    def _repr_html_(self) -> str:
        return html.frame(self.markup)


class LazyText(Deferred[str]):
    """A text that is written when it is first read. It is saved and copied as the text itself."""

    def __str__(self) -> str:
        return str(self.read())

    def __reduce__(self) -> tuple[Any, ...]:
        text = self.read()
        if isinstance(text, Text):
            return Text, (str(text), text.markup, text.short)
        return str, (text,)


def read(text: LazyText | str) -> str:
    return text.read() if isinstance(text, LazyText) else text


def _lines(text: str, width: int = WIDTH) -> list[str]:
    return textwrap.wrap(text.translate(_SPELLED), width, break_on_hyphens=False)


def wrapped(paragraphs: Iterable[str]) -> Text:
    shown = [paragraph for paragraph in paragraphs if paragraph]
    return Text("\n".join(line for p in shown for line in _lines(p)), html.paragraphs(shown))


def headline(first: str, *rest: str) -> Text:
    """One paragraph, whose first sentence is bold in a notebook."""
    more = " ".join(filter(None, rest))
    return Text(wrapped([f"{first} {more}"]), html.headline(first, more))


def facts(pairs: Iterable[tuple[str, str]]) -> Text:
    """Short labels, each with its text."""
    pairs = list(pairs)
    lines = (
        f"{label.translate(_SPELLED):<{_LABEL - 1}} {line}".rstrip()
        for name, text in pairs
        for label, line in zip_longest([name], _lines(text, WIDTH - _LABEL), fillvalue="")
    )
    return Text("\n".join(lines), html.facts(pairs))


def table(frame: pd.DataFrame, title: str = "", left: bool = False) -> Text:
    """Columns are set to the right, unless `left`. To fit, they close up and then wrap."""
    if not len(frame):
        return Text("")
    rows = [[str(name) for name in frame.columns], *html.cells(frame)]
    rows = [[" ".join(cell.translate(_SPELLED).split()) for cell in row] for row in rows]
    widths = [max(1, *map(len, column)) for column in zip(*rows, strict=True)]
    longest_word = max(len(word) for row in rows for word in row[-1].split(" "))
    gap = "  " if sum(widths[:-1]) + longest_word + 2 * (len(widths) - 1) <= WIDTH else " "
    room = WIDTH - len(gap) * (len(widths) - 1)
    widths[-1] = max(min(widths[-1], room - sum(widths[:-1])), longest_word, 1)
    while sum(widths) > room and max(widths) > 1:
        widths[widths.index(max(widths))] -= 1
    align, lines = str.ljust if left else str.rjust, _lines(title)
    for row in rows:
        for parts in zip_longest(*map(_lines, row, widths), fillvalue=""):
            lines.append(gap.join(map(align, parts, widths)).rstrip())
    return Text("\n".join(lines), html.paragraphs([title]) + html.table(frame, left))


def page(*parts: str) -> Text:
    blocks = [part if isinstance(part, Text) else Text(part) for part in parts if part]
    short = "\n\n".join(block.short for block in blocks if block.short)
    return Text("\n\n".join(blocks), "".join(block.markup for block in blocks), short)


def folded(title: str, *parts: str) -> Text:
    """Details that `print` leaves out, and that a notebook hides until they are asked for."""
    inside = page(*parts)
    return Text(inside, html.folded(title, inside.markup), short="")
