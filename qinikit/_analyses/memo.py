"""The launch memo: one page for whoever has to decide, with one layout for every analysis."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qinikit._display import charts, html
from qinikit._errors import Caution, QiniError

_MARK = '<meta name="generator" content="qinikit">'
_MAX_WARNINGS = 4
#: On a phone, a table with more columns than this shows each row as a block.
_MAX_PHONE_COLUMNS = 2
#: At full size in print: the characters of a line, and the lines of a sheet (A4 or US Letter).
_LINE_CHARACTERS, _SHEET_LINES = 105, 50
_PRINT_FONT_PIXELS, _LINE_HEIGHT, _SHEET_PIXELS = 13, 1.4, 700
_STYLE = """
@page { size: auto; margin: 12mm }
body { font: 15px/1.4 system-ui, sans-serif; color: #222; background: white; max-width: 760px;
       margin: 24px auto; padding: 0 12px; overflow-wrap: break-word }
h1 { font-size: 1.5em; line-height: 1.25; margin: 0 0 .4em }
h2 { font-size: 1.05em; margin: .9em 0 .2em; border-bottom: 1px solid #ccc }
p { margin: .3em 0 }
img { display: block; margin: .7em auto; max-width: 100%; object-fit: contain }
table { border-collapse: collapse; width: 100%; margin: .4em 0 }
code { font: inherit; font-style: italic }
th, td { text-align: left; vertical-align: top; padding: 1px 8px 1px 0;
         border-bottom: 1px solid #eee }
.table { overflow-x: auto }
.warnings { border-left: 4px solid #D55E00; padding-left: 10px }
footer { font-size: .85em; color: #555 }
@media screen and (max-width: 600px) {
  h1 { font-size: 1.3em }
  .wide thead { display: none }
  .wide tr { display: block; padding: 4px 0; border-bottom: 1px solid #ddd }
  .wide td { display: block; border: 0 }
  .wide td:empty { display: none }
  .wide td:first-child { font-weight: bold }
  .wide td + td[data-label]::before { content: attr(data-label) ": "; color: #555 }
}
"""


@dataclass(frozen=True)
class Memo:
    """A memo's parts, in the order of the page. An empty part is left out, with its heading.

    Every text is plain, and a name in backticks is set in italics. A sequence holds paragraphs.
    """

    title: str  # what to do, or that nothing is shown; with no full stop
    lead: Sequence[str] = ()  # directly below the title, with no heading
    brings: Sequence[str] = ()  # under "What it brings": in number and in percent
    costs: Sequence[str] = ()  # under "What it costs and returns"
    chart: charts.Spec | None = None
    table_note: str = ""  # above the table: its scale, and what its brackets hold
    table: pd.DataFrame | None = None  # of texts; the first column names the row
    rests_on: str = ""  # under "What this rests on": one plain sentence
    warnings: Sequence[str] = ()
    for_analyst: Sequence[str] = ()  # the closing part, in smaller print
    analyst_table: pd.DataFrame | None = None


def warnings_for_manager(cautions: Iterable[Caution]) -> list[str]:
    """The first few warnings that have plain words, and a line that points to any others."""
    distinct = dict.fromkeys(caution.for_manager for caution in cautions)
    shown = [warning for warning in distinct if warning][:_MAX_WARNINGS]
    if len(distinct) > len(shown):
        more = "more warnings" if shown else "a warning"
        shown.append(f"The result's summary has {more}. Ask the analyst before you act.")
    return shown


def checked_path(path: Any) -> Path:
    """Where a memo may be written: an HTML file that is new, empty or an earlier memo."""
    if not isinstance(path, str | os.PathLike):
        raise QiniError('A report takes a path, such as "report.html".')
    file = Path(path).expanduser()
    if file.exists() and (file.is_dir() or (file.stat().st_size and not _is_memo(file))):
        raise QiniError(
            f"{str(file)!r} exists and is not a report. Choose another path, or remove it."
        )
    if file.suffix.lower() not in ("", ".html", ".htm"):
        raise QiniError(
            f"A report is a web page, so its name must end in .html, as {file.stem + '.html'!r} "
            "does. For a PDF, open that page in a browser and print it."
        )
    if not file.parent.is_dir():
        raise QiniError(
            f"There is no folder {str(file.parent)!r}. Make it, or choose another path."
        )
    return file


def write_memo(path: Any, memo: Memo) -> None:
    """Check the path, and write the page. It needs no other file and no network."""
    checked_path(path).write_text(_page(memo), encoding="utf-8")


def _is_memo(file: Path) -> bool:
    with open(file, "rb") as opened:
        return _MARK.encode() in opened.read(300)


def _page(memo: Memo) -> str:
    picture, chart_height = _picture(memo.chart) if memo.chart else ("", 0.0)
    warnings = html.paragraphs(memo.warnings)
    closing = html.paragraphs(memo.for_analyst) + _table(memo.analyst_table)
    parts = [
        f"<h1>{html.prose(memo.title)}</h1>",
        html.paragraphs(memo.lead),
        _section("What it brings", html.paragraphs(memo.brings)),
        _section("What it costs and returns", html.paragraphs(memo.costs)),
        picture,
        html.paragraphs([memo.table_note]) + _table(memo.table),
        _section("What this rests on", html.paragraphs([memo.rests_on])),
        _section("Warnings", warnings and f'<div class="warnings">{warnings}</div>'),
        closing and f"<footer>{_section('For the analyst', closing)}</footer>",
    ]
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{_MARK}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.plain(memo.title.replace('`', ''))}</title>"
        f"<style>{_STYLE}{_print_style(memo, chart_height)}</style></head>"
        f"<body>{''.join(parts)}</body></html>\n"
    )


def _section(heading: str, markup: str) -> str:
    return markup and f"<h2>{heading}</h2>{markup}"


def _picture(chart: charts.Spec) -> tuple[str, float]:
    """The chart in a wide layout and in one for a phone, and its height in print, in pixels."""
    wide, narrow = charts.picture(chart), charts.picture(chart, narrow=True)
    width, height = (
        float(re.findall(f' {side}="([0-9.]+)"', wide)[0]) for side in ("width", "height")
    )
    title = chart.get("title", {}).get("text", "Chart")
    description = html.plain(title if isinstance(title, str) else " ".join(title))
    wide, narrow = (html.data_url(svg.encode(), "svg+xml") for svg in (wide, narrow))
    markup = (
        f'<picture><source media="screen and (max-width: 600px)" srcset="{narrow}">'
        f'<img src="{wide}" alt="{description}"></picture>'
    )
    return markup, height * min(1, _SHEET_PIXELS / width)


def _table(frame: pd.DataFrame | None) -> str:
    if frame is None or frame.empty:
        return ""
    labels = [
        f' data-label="{html.plain(name)}"'.replace("`", "") if name else "" for name in frame
    ]
    head = "".join(f"<th>{html.prose(name)}</th>" for name in frame)
    rows = (
        "".join(f"<td{label}>{html.prose(x)}</td>" for label, x in zip(labels, row, strict=True))
        for row in html.cells(frame)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    kind = "table wide" if len(frame.columns) > _MAX_PHONE_COLUMNS else "table"
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="{kind}">{table}</div>'


def _print_style(memo: Memo, chart_height: float) -> str:
    """A long memo gets smaller print and a smaller chart, so that it stays on one sheet."""
    sections = memo.brings, memo.costs, [memo.rests_on], memo.warnings, memo.for_analyst
    texts = [*memo.lead, memo.table_note, *(text for section in sections for text in section)]
    rows = [
        " " * 4 * len(row) + "".join(map(str, row))
        for frame in (memo.table, memo.analyst_table)
        if frame is not None
        for row in (list(frame), *html.cells(frame))
    ]

    def lines_at(size: float) -> float:
        """The page's height at this share of the full size, in lines of the full size."""

        def lines(text: str, larger: float = 1) -> float:
            return larger * math.ceil(len(text) * larger * size / _LINE_CHARACTERS)

        prose = lines(memo.title, 1.7) + sum(lines(text) + 0.25 for text in texts if text)
        headings = 1.8 * sum(map(any, sections))
        chart = chart_height / (_PRINT_FONT_PIXELS * _LINE_HEIGHT) + 1
        return size * (prose + headings + chart + 1.2 * sum(map(lines, rows)))

    size = next((s / 100 for s in range(100, 40, -2) if lines_at(s / 100) <= _SHEET_LINES), 0.4)
    return (
        f"@media print {{ body {{ margin: 0; max-width: none; "
        f"font-size: {size * _PRINT_FONT_PIXELS:.1f}px }} "
        f"img {{ max-height: {size * chart_height:.0f}px }} }}"
    )
