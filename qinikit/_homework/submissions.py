"""Finding each student's notebook, in a folder or a zip, and reading it."""

import io
import json
import re
import time
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from qinikit._errors import QiniError
from qinikit._homework.gradebook import Gradebook, Sender, letters
from qinikit._homework.make import WRITE_HERE

#: A zip is read in memory, and nothing of it is written anywhere.
_MOST_BYTES, _MOST_IN_A_ZIP, _DEEPEST = 200 * 10**6, 4 * 10**9, 2
_CANVAS = re.compile(r"[^_/]*_(?:late_)?(\d+)_\d+_")
_MOODLE = re.compile(r"([^/]+?)_(\d+)_assignsubmission")
#: What a student may hand in by mistake. It cannot be marked, but the teacher is told.
_EXPORTS = (".pdf", ".html", ".htm", ".py", ".docx", ".rar", ".7z", ".tar", ".tgz")
#: What a browser or an editor may turn a notebook's ending into.
_RENAMED = (".json", ".txt", "")
_BLANK = re.compile(r"q\d+ = \.\.\.|def q\d+\(.*\):\s+return \.\.\.")


@dataclass(frozen=True)
class Notebook:
    path: PurePosixPath  # within what was handed in
    saved: float
    made_for: str | None = None
    cells: list[tuple[str, str, Any]] | None = None  # kind, source and question; None if unreadable
    sender: str | None = None  # the number that Canvas or Moodle gave to whoever uploaded it
    stranger: bool = False  # whether the roster should know that sender, and does not
    renumbered: bool = False  # whether the worksheet has that sender under another number

    @staticmethod
    def read(path: PurePosixPath, saved: float, raw: bytes) -> "Notebook":
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            content = json.loads(raw)
            cells = [
                (c["cell_type"], "".join(c["source"]), _ours(c).get("answer"))
                for c in content["cells"]
            ]
            student = _ours(content).get("student")
            return Notebook(path, saved, student if isinstance(student, str) else None, cells)
        return Notebook(path, saved)

    @property
    def code(self) -> list[str]:
        return [source for kind, source, _ in self.cells or [] if kind == "code"]

    @property
    def answered(self) -> int:
        return len(set(re.findall(r"\b[qQ]_?(\d+)\b", _BLANK.sub("", "\n".join(self.code)))))

    def asks_others(self, student: dict[str, Any]) -> bool:
        """Whether it has all the headings of a homework, over other questions than these."""
        text = "\n".join(source for _, source, _ in self.cells or [])
        lost = sum(question["text"] not in text for question in student["questions"])
        return (
            lost > max(0, len(student["questions"]) - text.count("## Question")) and "## Q" in text
        )

    def written(self, number: int, asked: str) -> str:
        """All from a question's heading to the next, less the question; and its marked cell."""
        texts, inside = [], False
        for _, source, question in self.cells or []:
            if heading := re.match(r"## Question (\d+)( \(\d+ marks\))?", source):
                inside, source = int(heading[1]) == number, source[heading.end() :]
            if inside or question == f"q{number}":
                texts.append(source.replace(asked, "").replace(WRITE_HERE, "").strip())
        return "\n\n".join(filter(None, texts))


def _ours(part: dict[str, Any]) -> dict[str, Any]:
    return part.get("metadata", {}).get("qinikit", {})


def _wanted(path: PurePosixPath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX")) and part != ".." for part in path.parts)
    known = path.suffix.lower() in (".zip", *_RENAMED, *_EXPORTS)
    return (known or ".ipynb" in path.name.lower()) and not hidden


def _is_work(notebook: Notebook) -> bool:
    """A file such as notes.txt counts only if it turns out to hold a notebook."""
    name = notebook.path.name.lower() or ".zip"  # the outermost zip has no name of its own
    return notebook.cells is not None or ".ipynb" in name or name.endswith((".zip", *_EXPORTS))


def _in_zip(file: Path | IO[bytes], at: PurePosixPath, depth: int = 1) -> Iterator[Notebook]:
    """A zip that is damaged or too large gives one unreadable notebook, so that it is reported."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = [m for m in archive.infolist() if _wanted(PurePosixPath(m.filename))]
            if depth > _DEEPEST or sum(member.file_size for member in members) > _MOST_IN_A_ZIP:
                raise ValueError
            for member in members:
                name = member.filename
                with suppress(UnicodeError):  # many programs write UTF-8, and do not say so
                    name = name.encode("cp437").decode()
                path = at / name.replace("\\", "/").lstrip("/")
                raw = archive.read(member) if member.file_size < _MOST_BYTES else b""
                if path.suffix.lower() == ".zip":
                    yield from _in_zip(io.BytesIO(raw), path, depth + 1)
                else:
                    yield Notebook.read(path, time.mktime((*member.date_time, 0, 0, -1)), raw)
    except (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, EOFError, OSError):
        yield Notebook(at, 0)


def _notebooks(handed: Path) -> Iterator[Notebook]:
    if not handed.is_dir():
        if not zipfile.is_zipfile(handed):
            raise QiniError(f"{handed} is neither a folder nor a zip. Put the notebooks in one.")
        yield from _in_zip(handed, PurePosixPath())
    for file in sorted(handed.rglob("*")):
        path = PurePosixPath(file.relative_to(handed).as_posix())
        if _wanted(path) and file.is_file():
            if path.suffix.lower() == ".zip":
                yield from _in_zip(file, path)
                continue
            raw = b""
            with suppress(OSError):
                raw = file.read_bytes() if file.stat().st_size < _MOST_BYTES else b""
            yield Notebook.read(path, file.stat().st_mtime, raw)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _named_in(part: str, names: dict[str, str]) -> str | None:
    part = re.sub(r"\.(ipynb.*|zip|json|txt)$", "", _folded(part))
    among = {
        student
        for name, student in names.items()
        if len(name) > 2 and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", part)
    }
    return names.get(part) or (among.pop() if len(among) == 1 else None)


def _senders(
    notebook: Notebook, known: dict[str, Sender], system: str
) -> tuple[Notebook, list[str]]:
    """Who uploaded it, by the name that Canvas or Moodle gave it. Namesakes are all listed."""
    for part in map(_folded, notebook.path.parts):
        if found := _MOODLE.match(part):
            name, number = letters(found[1]), found[2]
            ids = [student for student, s in known.items() if s.participant == number]
            if not ids:
                ids = [student for student, s in known.items() if name in map(letters, s.names)]
                notebook = replace(notebook, renumbered=system == "worksheet" and bool(ids))
            expected = system in ("moodle", "worksheet")
        elif found := _CANVAS.match(part):
            number, expected = found[1], system == "canvas"
            ids = [student for student, s in known.items() if s.canvas_id == number]
        else:
            continue
        notebook = replace(notebook, sender=number, stranger=expected and not ids)
        if ids:
            return notebook, ids
    return notebook, []


def find(
    handed: Path, students: list[dict[str, Any]], book: Gradebook | None = None
) -> dict[str | None, list[Notebook]]:
    """By id, with the one to mark first. Those of no known student are under None.

    The sender comes first, then the file's name, so that a copy is marked on the copier's data.
    """
    names = {_folded(s[field]): s["id"] for field in ("id", "file") for s in students}
    known, system = (book.senders(), book.header.system) if book else ({}, "plain")
    found: dict[str | None, list[Notebook]] = {}
    by_folder, exports = [], {}
    for unplaced in filter(_is_work, _notebooks(handed)):
        notebook, senders = _senders(unplaced, known, system)
        parts = notebook.path.parts or ("",)
        folder = next(filter(None, (_named_in(part, names) for part in parts[-2::-1])), None)
        clues = [_named_in(parts[-1], names), notebook.made_for, folder]
        owner = next((clue for clue in clues if clue in (senders or names.values())), None)
        owner = senders[0] if len(senders) == 1 else owner
        if notebook.path.suffix.lower() in _EXPORTS:
            exports[owner] = notebook
            continue
        found.setdefault(owner, []).append(notebook)
        by_folder += [(folder, owner, notebook)] if folder and not senders else []
    for folder, owner, notebook in by_folder:  # a second copy, alone in another's folder, is theirs
        alone = sum(other == folder for other, _, _ in by_folder) == 1
        if alone and folder not in found and len(found[owner]) > 1:
            found[owner].remove(notebook)
            found[folder] = [notebook]
    for student in students:
        if student["id"] in exports:
            found.setdefault(student["id"], [exports[student["id"]]])
        own = found.get(student["id"], [])
        if any(n.sender and not n.stranger for n in own):  # a stranger's cannot replace their own
            found.setdefault(None, []).extend(n for n in own if n.stranger)
            own[:] = [n for n in own if not n.stranger]
        own.sort(
            key=lambda n: (n.answered > 0, not n.asks_others(student), n.saved, *_upload(n)),  # noqa: B023
            reverse=True,
        )
    return found


def _upload(notebook: Notebook) -> tuple[int, int]:
    """To order uploads with equal times: the answers, then the 1 of "work-1" or "work (1)"."""
    again = re.search(r"(?:-(\d+)|\((\d+)\))(?:\.ipynb)?$", notebook.path.stem)
    return notebook.answered, int(again[1] or again[2]) if again else 0
