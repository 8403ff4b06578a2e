"""HTML for notebooks and reports. Every text is escaped here, and charts are inert images.

Nothing sets a colour, so that a page follows the notebook's light or dark theme.
"""

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from qinikit._display import charts

_LEFT = ' style="text-align:left;vertical-align:top"'


def frame(markup: str) -> str:
    """The outer box of a notebook's output. Dollar signs in it are not mathematics."""
    return f'<div class="mathjax_ignore tex2jax_ignore" style="max-width:820px">{markup}</div>'


def plain(text: str) -> str:
    return escape(charts.as_text(str(text)))


def prose(text: str) -> str:
    """As `plain`, with a name in backticks set as code."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", plain(text))


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>" if text else ""


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{prose(line)}</p>" for line in lines if line)


def headline(first: str, rest: str) -> str:
    return f"<p><strong>{prose(first)}</strong> {prose(rest)}</p>"


def facts(pairs: Sequence[tuple[str, str]]) -> str:
    label = '<th style="text-align:left;vertical-align:top;white-space:nowrap">'
    rows = "".join(
        f"<tr>{label}{plain(name)}</th><td{_LEFT}>{prose(text)}</td></tr>" for name, text in pairs
    )
    return f'<table style="table-layout:auto;margin-left:0">{rows}</table>' if rows else ""


def cells(data: pd.DataFrame) -> list[list[str]]:
    """Each row as texts. A missing value is blank, and a float has four digits."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"
        return str(value)

    return [list(map(cell, row)) for row in data.itertuples(index=False, name=None)]


def table(data: pd.DataFrame, left: bool = False) -> str:
    style = _LEFT if left else ""

    def row(texts: Iterable[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}{style}>{prose(x)}</{tag}>" for x in texts) + "</tr>"

    head, body = row(data.columns, "th"), "".join(row(texts, "td") for texts in cells(data))
    return f'<table style="margin-left:0"><thead>{head}</thead><tbody>{body}</tbody></table>'


def folded(title: str, markup: str) -> str:
    return f'<details><summary style="cursor:pointer">{plain(title)}</summary>{markup}</details>'


def data_url(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def image(data: bytes, kind: str, description: str) -> str:
    source = data_url(data, kind)
    return f'<img src="{source}" alt="{plain(description)}" style="width:100%;max-width:820px">'


def picture(chart: charts.Spec | None) -> str:
    """As a PNG, which JupyterLab shows even in a notebook that is not yet trusted."""
    if chart is None:
        return ""
    import vl_convert

    png = vl_convert.svg_to_png(charts.picture(chart), scale=1.4)
    return image(png, "png", str(chart.get("title", {}).get("text", "Chart")))


def verdict(
    lines: Sequence[str], chart: charts.Spec | None, tables: Mapping[str, pd.DataFrame]
) -> str:
    """A few sentences and a chart, with the tables folded away."""
    items = "".join(f"<li>{prose(line)}</li>" for line in lines)
    details = "".join(folded(title, table(data)) for title, data in tables.items())
    return frame(f"<ul>{items}</ul>{picture(chart)}{details}")
