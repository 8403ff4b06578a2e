"""Students' ids, from the first column of a CSV as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

from qinikit._errors import QiniError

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
        raise QiniError("The roster is a workbook. Save it as CSV, and pass that file.")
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


def _rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise QiniError(f"The roster is not a CSV file ({error}). Save it as CSV.") from error
    return [row for row in rows if any(row[1])]


def _table(text: str) -> list[Row]:
    """By the separator that splits the most rows alike; a comma is also found in names."""
    text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x00\x1a]", "", text))
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        return _rows(text[hint.end() :], hint[1])

    def alike(separator: str) -> float:
        widths = [len(cells) for _, cells in _rows(text, separator)]
        return max(Counter(w for w in widths if w > 1).values(), default=0)

    return _rows(text, max("\t;|,", key=alike))


def _first_student(rows: list[Row]) -> int:
    """Past any title and header. In doubt a row is kept, as a spare notebook does no harm."""

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    def shape(text: str) -> tuple[bool, bool, bool]:
        return bool(re.search(r"\d", text)), "@" in text, " " in text

    later = [cells for _, cells in rows[max(len(rows) // 2, min(len(rows) - 1, 2)) :]]
    shapes = {shape(cells[0]) for cells in later}
    for index, (_, cells) in enumerate(rows[:6]):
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


def read_roster(path: Path) -> tuple[list[str], list[str]]:
    """The ids, and the rows that were skipped."""
    rows = _table(_decoded(path.read_bytes()))
    start, end = _first_student(rows) if rows else 0, len(rows)
    if end > start + 1 and re.fullmatch(r"(?i)(grand )?(total|sum|count)\b.*", rows[-1][1][0]):
        end -= 1
    ids: dict[str, tuple[int, str]] = {}
    for line, (student, *_) in rows[start:end]:
        where = f"Line {line} of the roster"
        if not student:
            raise QiniError(f"{where} has no id in its first column. Fill it in, or delete it.")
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
                "more than their case. The first column is taken as the id."
            )
        ids[student.casefold()] = line, student
    if not ids:
        raise QiniError("The roster has no students. Put one id on each row, in the first column.")
    skipped = [", ".join(filter(None, cells)) for _, cells in rows[:start] + rows[end:]]
    return [student for _, student in ids.values()], skipped
