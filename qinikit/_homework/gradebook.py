"""A roster as Canvas or Moodle exports it: who is who, and the file of marks to upload."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

from qinikit._errors import QiniError, listing

Cells = list[str]
System = Literal["canvas", "moodle", "worksheet", "plain"]
#: A header is looked for in so many rows, as a title may stand above it.
TOP_ROWS = 6
_NOT_STUDENTS = ("points possible", "student, test", "test student")
#: The columns that identify a student, from the best.
_IDS = ("id", "id number", "sis user id", "sis login id", "username", "email address", "identifier")
_OTHER_ID = re.compile(
    r"(student|user|net|login)[ _-]?(id|number|no\.?|name)|id[ _-]?n\w+|login|matri[ck]\w*( \w+)?"
    r"|n[uú]m[eé]ro (d.|de )(id|identifica\w+|étudiant)"
)
_FIRST = ("first name", "firstname", "first_name", "given name", "vorname", "prénom")
_LAST = (
    *("last name", "lastname", "last_name", "surname", "family name"),
    *("nachname", "nom", "nom de famille"),
)
_FULL = ("full name", "name", "student name", "student")
#: Canvas refuses a file that lacks those of them that it exported.
_CANVAS_NEEDS = ("integration id", "root account", "section")


def letters(name: str) -> str:
    """Moodle takes apostrophes and the like out of the name of a submission's folder."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", name).casefold())


def _at(row: Cells, column: int | None) -> str:
    return row[column] if column is not None and column < len(row) else ""


def email_column(header: Cells, below: list[Cells]) -> int | None:
    """A column that holds email addresses under a cell that is none."""
    for column, name in enumerate(header):
        filled = [_at(row, column) for row in below if _at(row, column)]
        if name and "@" not in name and filled and all("@" in cell for cell in filled):
            return column
    return None


def ids_after_names(below: list[Cells]) -> list[int]:
    """The columns that could hold ids, if the rows start with two names, in whatever language."""

    def is_name(cell: str) -> bool:
        return cell[:1].isalpha() and not cell.islower() and not re.search(r"[\d@]", cell)

    def are_ids(cells: Cells) -> bool:
        return len(set(cells)) == len(cells) and all(re.search(r"\d.*\d|@|\w\d", c) for c in cells)

    if not below or not all(is_name(_at(row, column)) for row in below for column in (0, 1)):
        return []
    return [c for c in range(2, len(below[0])) if are_ids([_at(row, c) for row in below])]


def _worksheet_columns(names: Cells) -> tuple[int, int] | None:
    """`Grade` and `Last modified (grade)`. In any language the second quotes the first."""
    for column, name in enumerate(names):
        quoted = re.fullmatch(r".+[(\uff08](.+)[)\uff09]", name)  # or in full-width brackets
        if quoted and quoted[1] in names[1:column]:
            return names.index(quoted[1]), column
    return None


def _system(names: Cells, below: list[Cells]) -> System:
    """Moodle translates its headers, so its files are also known by their shape."""
    if {"id", "section"} <= set(names) and {"student", "lastname"} & set(names):
        return "canvas"
    numbered = all(re.fullmatch(r"\D+\d+", row[0]) for row in below)
    if names[0] == "identifier" or (numbered and _worksheet_columns(names)):
        return "worksheet"
    grades = any(re.fullmatch(r".+: .+ \(\D+\)", name) for name in names[3:])
    downloaded = {row[-1] for row in below}  # one time, in seconds since 1970
    stamped = len(downloaded) == 1 and re.fullmatch(r"\d{10}", downloaded.pop())
    translated = grades or (stamped and len(names) > 4 and names[-2].endswith(")"))
    return "moodle" if names[0] == "first name" or translated else "plain"


@dataclass(frozen=True)
class Sender:
    """What Canvas and Moodle call a student in the name of a submission."""

    canvas_id: str = ""
    participant: str = ""
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Header:
    names: Cells  # without case
    system: System
    email: int | None

    @staticmethod
    def of(cells: Cells, below: list[Cells]) -> "Header":
        names = [cell.casefold() for cell in cells]
        return Header(names, _system(names, below), email_column(cells, below))

    def column(self, *names: str) -> int | None:
        return next((self.names.index(name) for name in names if name in self.names), None)

    def id_column(self, below: list[Cells]) -> int:
        if self.system == "canvas":
            return self.names.index("id")
        others = [i for i, name in enumerate(self.names) if _OTHER_ID.fullmatch(name)]
        unclear = False
        if self.system == "plain":
            is_name = self.names[0] in (*_FIRST, *_LAST, *_FULL[:-1])
            candidates = [self.column("id"), *(others if is_name else [])]
            # A first or a last name is no id, where the roster has something better.
            has_id_first = 0 in others or self.names[0] in (*_IDS, *_FULL)
            if not has_id_first and ids_after_names(below):
                candidates += [*others, self.email]
                unclear = all(column is None for column in candidates)
        elif self.system == "worksheet":
            candidates = [*map(self.column, _IDS[1:-1]), self.email, 0]
        else:
            candidates = [*map(self.column, _IDS[:-2]), *others, self.email]
            if self.names[0] != "first name":  # Moodle's third column is `ID number`
                numbers = {_at(row, 2) for row in below}
                candidates.insert(0, 2 if len(numbers) == len(below) and self.email == 5 else None)
            if self.names[0] != "first name" or ids_after_names(below):
                unclear = all(column is None for column in candidates)
        if unclear:
            raise QiniError(
                f"It is not clear which of the columns {listing(self.names, 12)} holds "
                "the students' ids. Name it with --id."
            )
        found = [column for column in candidates if column is not None] or [0]
        if self.system == "plain":
            return found[0]
        return next((c for c in found if all(_at(row, c) for row in below)), found[0])

    def is_student(self, row: Cells) -> bool:
        """Canvas has rows on posting and on points under its header, and a test student last."""
        if self.system == "canvas" and not _at(row, self.column("id")):
            return False
        split = ", ".join(_at(row, column) for column in self._name_columns()[::-1])
        return not any(cell.casefold() in _NOT_STUDENTS for cell in [*row, split])

    def _name_columns(self) -> list[int]:
        """The first and the last name, or the full name."""
        first, last, full = self.column(*_FIRST), self.column(*_LAST), self.column(*_FULL)
        if first is not None and last is not None:
            return [first, last]
        if full is not None:
            return [full]
        return {"moodle": [0, 1], "worksheet": [1]}.get(self.system, [])

    def sender(self, row: Cells) -> Sender:
        parts = [_at(row, column) for column in self._name_columns()]
        parts = parts[0].split(", ") if len(parts) == 1 else parts
        names = tuple(dict.fromkeys(filter(None, (" ".join(parts), " ".join(parts[::-1])))))
        if self.system == "worksheet":
            return Sender(participant=re.sub(r"^\D*", "", row[0]), names=names)
        number = _at(row, self.column("id")).removesuffix(".0")
        # In a teacher's own list, a short id could be any number in a file's name.
        return Sender(number if self.system == "canvas" or len(number) > 3 else "", names=names)

    def identifying(self) -> set[int]:
        needed = _CANVAS_NEEDS if self.system == "canvas" else ()
        known = (*_IDS, *_FIRST, *_LAST, *_FULL, *needed)
        named = [i for i, n in enumerate(self.names) if n in known or _OTHER_ID.fullmatch(n)]
        participant = 0 if self.system == "worksheet" else None
        columns = (*named, *self._name_columns(), self.email, participant)
        return {column for column in columns if column is not None}


def system_header(table: list[Cells]) -> tuple[int, Header] | None:
    """The row that heads an export of Canvas or Moodle."""
    for place, cells in enumerate(table[:-1][:TOP_ROWS]):
        header = Header.of(cells, table[place + 1 :])
        if header.system != "plain":
            return place, header
    return None


def inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    plain = re.fullmatch(r"-|-?\d+([.,]\d+)?", text)
    return "'" + text if not plain and text.lstrip().startswith(("=", "+", "-", "@")) else text


def encoded(text: str) -> bytes:
    """Without the mark at its start, Excel would not read it as UTF-8."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")


@dataclass(frozen=True)
class Gradebook:
    """The roster that a key has stored."""

    header: Header
    titles: Cells  # the header's cells as they came; none, if the roster had no header
    points: Cells | None  # Canvas's row of possible points
    students: dict[str, Cells]
    separator: str

    @staticmethod
    def of(stored: dict[str, Any]) -> "Gradebook":
        rows, place = stored["rows"], stored["header"]
        tidy = [[cell.strip() for cell in row] for row in rows]
        pairs = list(zip(stored["ids"], rows, strict=True))
        place, header = system_header(tidy) or (
            place,
            Header.of(tidy[place], tidy[place + 1 :]) if place >= 0 else Header([], "plain", None),
        )
        points = None
        if header.system == "canvas":
            unnumbered = (r for r in rows[place + 1 :] if not _at(r, header.column("id")).strip())
            points = next((row for row in unnumbered if "".join(row[:4]).strip()), None)
        students = {student: row for student, row in pairs[place + 1 :] if student is not None}
        titles = rows[place] if place >= 0 else []
        separator = stored["separator"] if max(map(len, rows)) > 1 else ","
        return Gradebook(header, titles, points, students, separator)

    def senders(self) -> dict[str, Sender]:
        return {s: self.header.sender([c.strip() for c in row]) for s, row in self.students.items()}

    def _identifying(self) -> set[int]:
        width = max(map(len, self.students.values()), default=0)
        holds_id = (
            column
            for column in range(width)
            if all(_at(row, column).strip() == s for s, row in self.students.items())
        )
        return self.header.identifying() | {next(holds_id, 0)}

    def marks_column(self, wanted: str | None) -> int | None:
        """The roster's column for the marks, if it has one."""
        names = self.header.names
        grade = self.header.column("grade") if self.header.system == "worksheet" else None
        if self.header.system == "worksheet" and (pair := _worksheet_columns(names)):
            grade = pair[0]
        if wanted is None:
            return grade
        name = wanted.strip().casefold()
        # Canvas writes "Title (9002)", and Moodle "Assignment: Title (Real)".
        titled = re.compile(rf"([^:]+: )?{re.escape(name)} \([^()]+\)")
        found = [i for i, n in enumerate(names) if n == name]
        found = found or [i for i, n in enumerate(names) if titled.fullmatch(n)]
        if grade is not None and found != [grade]:
            raise QiniError(
                f"Moodle reads a worksheet's marks from {self.titles[grade]!r}. Leave --column out."
            )
        if len(found) > 1:
            titles = listing([self.titles[column] for column in found])
            raise QiniError(f"--column {wanted!r} could be any of {titles}. Give one in full.")
        if not name or (found and found[0] in self._identifying()):
            raise QiniError(f"--column names an assignment, and {wanted!r} is none.")
        return found[0] if found else None

    def has_grade(self, student: str, column: int | None) -> bool:
        """Moodle writes a dash where there is none."""
        return _at(self.students[student], column).strip() not in ("", "-")

    def maximum(self, column: int | None) -> float | None:
        """The grade that full marks should get in a column, if the roster says."""
        if column is None:
            return None
        cell = _at(self.points or [], column)
        if self.header.system == "worksheet":  # `Maximum grade` follows `Grade`
            cell = _at(next(iter(self.students.values())), column + 1)
        elif self.header.names[column].endswith("(percentage)"):
            cell = "100"
        number = re.fullmatch(r"\d+([.,]\d{1,2})?", cell.strip())
        return float(number[0].replace(",", ".")) if number else None

    def is_locked(self, student: str) -> bool:
        return _at(self.students[student], self.header.column("grade can be changed")) == "No"

    def with_marks(self, column: int | None, title: str, most: int, marks: dict[str, int]) -> bytes:
        """Who the students are, and their marks in `column`, or in a new one under `title`.

        An upload applies every cell, and a blank removes a grade. So the file has no other
        assignment, and no row for a student without a notebook to mark.
        """
        kept = self._identifying()
        if self.header.system == "worksheet" and (pair := _worksheet_columns(self.header.names)):
            kept.add(pair[1])  # Moodle refuses a worksheet without the time of the last grade
        if column is None:
            column = max(map(len, [self.titles, *self.students.values()]))
        lines = [(self.titles, _at(self.titles, column) or title)] if self.titles else []
        if self.points:
            lines.append((self.points, _at(self.points, column) or str(most)))
        lines += [(row, str(marks[s])) for s, row in self.students.items() if s in marks]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator)
        for row, new in lines:
            cells = (new if c == column else _at(row, c) for c in sorted({*kept, column}))
            writer.writerow(map(inert, cells))
        if self.header.system == "canvas" and self.header.names[0] == "lastname":
            # Canvas compares the first cell with "LastName", and a byte-order mark can spoil that.
            return text.getvalue().encode("utf-8", "replace")
        return encoded(text.getvalue())
