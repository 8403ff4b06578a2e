"""Students' ids, from a gradebook, or from the first column of a file as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qinikit._errors import QiniError, listing
from qinikit._homework.gradebook import (
    TOP_ROWS,
    Header,
    Sender,
    email_column,
    ids_after_names,
    system_header,
)

#: The words that a header is made of.
_HEADER = re.compile(
    r"(students?|pupil|user|login|net|sis|id|ids|identifier|number|no|nr|num|code|e|mail|address|"
    r"name|names|first|last|full|given|family|sur|section|group|roll|matric\w*|nummer|nom|nombre|"
    r"num[eé]ro|[eé]tudiant|alumno|[\W_])+"
)
_DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?")
_LONGEST = 120

Row = tuple[int, list[str]]  # a line's number, and its cells


def file_name(student: str) -> str:
    """The id itself, except that what a file system would misread is written as %XX."""
    unsafe = r"[^\w@.+ -]|^[.-]|\.$" + "|^." * bool(_DEVICES.fullmatch(student))
    return re.sub(unsafe, lambda m: "".join(f"%{b:02X}" for b in m[0].encode()), student)


def _decoded(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        try:
            sheet = pd.read_excel(io.BytesIO(raw), header=None, dtype=str, na_filter=False)
        except Exception as error:  # each reader has errors of its own
            raise QiniError(
                f"The roster is a workbook that could not be read ({error}). Save it as CSV."
            ) from None
        return "sep=,\n" + sheet.to_csv(header=False, index=False)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        guesses = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        guesses = ["utf-16"]
    elif 4 * raw.count(0) > len(raw):
        guesses = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    else:
        guesses = ["utf-8-sig", "cp1252", "mac-roman"]
    for encoding in guesses:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise QiniError("The roster is not readable text. Save it as CSV, in UTF-8.")


def _rows(text: str, separator: str, tidy: bool = True) -> list[Row]:
    spaced = tidy or f'{separator} "' in text
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=spaced
    )
    try:
        rows = [(reader.line_num, [c.strip() if tidy else c for c in cells]) for cells in reader]
    except csv.Error as error:
        raise QiniError(f"The roster is not a CSV file ({error}). Save it as CSV.") from error
    return [row for row in rows if "".join(row[1]).strip()]


def _separated(text: str) -> tuple[str, str]:
    """The table, and the separator that splits the most rows alike. A comma is also in names."""
    text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x00\x1a]", "", text))
    text = re.sub(r"(?m)^[ \t]*(```|~~~).*$|^\|[-:| ]+\r?$", "", text)  # pasted from Markdown
    text = re.sub(r"(?m)^\|(.*)\|[ \t\r]*$", r"\1|", text)
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        return text[hint.end() :], hint[1]

    def alike(separator: str) -> float:
        widths = [len(cells) for _, cells in _rows(text, separator)]
        return max(Counter(w for w in widths if w > 1).values(), default=0)

    separator = max("\t;|,", key=alike)
    by_colons = [cells for _, cells in _rows(text, ":")]
    if alike(":") > alike(separator) and system_header(by_colons):  # only Moodle offers colons
        separator = ":"
    return text, separator


def _first_student(rows: list[Row]) -> int:
    """Past any title and header. In doubt a row is kept, as a spare notebook does no harm."""

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    def shape(text: str) -> tuple[bool, bool, bool]:
        return bool(re.search(r"\d", text)), "@" in text, " " in text

    later = [cells for _, cells in rows[max(len(rows) // 2, min(len(rows) - 1, 2)) :]]
    shapes = {shape(cells[0]) for cells in later}
    for index, (_, cells) in enumerate(rows[:TOP_ROWS]):
        words = [bool(_HEADER.fullmatch(cell.casefold())) for cell in cells if cell]
        unlike = shape(cells[0]) not in shapes
        plain = not any(re.search(r"[\d@]", cell) for cell in cells)
        if (filled(cells) == 1 or " " in cells[0]) and index + 1 < len(rows):
            following = rows[index + 1][1]
            if not words[0] and _HEADER.fullmatch(following[0].casefold()):
                continue  # a title, over a header
        if words[0] or (plain and (any(words) or (unlike and len(words) > 1))):
            return index + 1
        spaced = " " in cells[0] and not any(space for _, _, space in shapes)
        if not (spaced or (unlike and filled(cells) == 1 < min(map(filled, later)))):
            return index
    return 0


@dataclass(frozen=True)
class Roster:
    ids: list[str]
    skipped: list[str]
    senders: dict[str, list[str]]  # by id
    stored: dict[str, Any]  # for the key: the file's rows as they came, and each one's id


def _header(rows: list[Row], wanted: str | None) -> tuple[int, Header | None, int]:
    """Where the students start, the header if there is one, and the column of ids."""
    table = [cells for _, cells in rows]
    start = _first_student(rows) if rows else 0
    if found := system_header(table):
        start = found[0] + 1
    elif rows[start + 1 :] and email_column(table[start], table[start + 1 :]) is not None:
        start += not start  # a header in words that are not known here
    elif not start and ids_after_names(table[1:]) and not re.search(r"[\d@]", "".join(table[0])):
        start = int(all(table[0]) and len(table[0]) > 2)  # the same, over names and numbers
    for place, cells in enumerate(table[:TOP_ROWS]):
        header = Header.of(cells, table[place + 1 :])
        if wanted is not None:
            if (column := header.column(wanted.strip().casefold())) is not None:
                return place + 1, header, column
        elif place + 1 == start or (not found and header.column("id")):
            return place + 1, header, header.id_column(table[place + 1 :])
    if wanted is not None and rows:
        columns = listing(table[max(start - 1, 0)], 12)
        raise QiniError(f"--id names {wanted!r}, but the roster's columns are {columns}.")
    return start, None, 0


def read_roster(path: Path, id_column: str | None = None) -> Roster:
    text, separator = _separated(_decoded(path.read_bytes()))
    rows = _rows(text, separator)
    (start, header, column), end = _header(rows, id_column), len(rows)
    if end > start + 1 and re.fullmatch(r"(?i)(grand )?(total|sum|count)\b.*", rows[-1][1][0]):
        end -= not column or not any(rows[-1][1][column : column + 1])
    ids: dict[str, tuple[int, str]] = {}
    senders = {}
    for line, cells in rows[start:end]:
        if header and not header.is_student(cells):
            continue
        student = "".join(cells[column : column + 1])
        sender = header.sender(cells) if header else Sender()
        senders[student] = [*filter(None, (sender.canvas_id, *sender.names, sender.participant))]
        where = f"Line {line} of the roster"
        if not student:
            raise QiniError(f"{where} has no id. Fill it in, or name another column with --id.")
        if len(file_name(student).encode()) > _LONGEST or "\n" in student:
            raise QiniError(f"{where} has an id too long for a file's name. Is a quote left open?")
        if re.fullmatch(r"\d[.,]\d+E\+\d+", student):
            raise QiniError(
                f"{where} has the id {student}, which a spreadsheet has rounded. Format that "
                "column as text, and export the roster again."
            )
        if first := ids.get(student.casefold()):
            raise QiniError(
                f"{where} repeats the id {first[1]!r} of line {first[0]}. Ids must differ, and by "
                "more than their case. To take another column as the id, name it with --id."
            )
        ids[student.casefold()] = line, student
    if not ids:
        raise QiniError("The roster has no students. Put one id on each row, in the first column.")
    by_line, raw = dict(ids.values()), _rows(text, separator, False)
    skipped = [", ".join(filter(None, cells)) for line, cells in rows if line not in by_line]
    stored = {
        "rows": [cells for _, cells in raw],
        "ids": [by_line.get(line) for line, _ in raw],
        "header": start - 1,
        "separator": separator,
    }
    return Roster(list(by_line.values()), skipped, senders, stored)
