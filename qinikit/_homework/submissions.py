"""Finding each student's notebook, reading it and running it."""

import gzip
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qinikit._homework.make import WRITE_HERE

_MOST_BYTES = 200e6


@dataclass(frozen=True)
class Notebook:
    path: Path
    made_for: str | None
    cells: list[tuple[str, str, Any]] | None  # kind, source and question; None if unreadable

    @staticmethod
    def read(path: Path) -> "Notebook":
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            content = json.loads(path.read_bytes() if path.stat().st_size < _MOST_BYTES else "")
            cells = [
                (c["cell_type"], "".join(c["source"]), _ours(c).get("answer"))
                for c in content["cells"]
            ]
            student = _ours(content).get("student")
            return Notebook(path, student if isinstance(student, str) else None, cells)
        return Notebook(path, None, None)

    def written(self, number: int) -> str:
        """The text from a question's heading to the next, or else its marked cell's."""
        texts, inside = [], False
        for kind, source, question in self.cells or []:
            if heading := re.match(r"## Question (\d+)", source):
                inside = int(heading[1]) == number
            elif (inside and kind != "code") or question == f"q{number}":
                texts.append(source.replace(WRITE_HERE, "").strip())
        return "\n\n".join(filter(None, texts))


def _ours(part: dict[str, Any]) -> dict[str, Any]:
    return part.get("metadata", {}).get("qinikit", {})


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _owner(notebook: Notebook, folder: Path, names: dict[str, str]) -> str | None:
    """The file's name comes before its content, so that a copy is marked on the copier's data."""
    parts = notebook.path.relative_to(folder).with_suffix("").parts
    for part in map(_folded, parts):
        if part in names:
            return names[part]
    path = _folded("/".join(parts))
    among = {
        student
        for name, student in names.items()
        if len(name) > 2 and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", path)
    }
    if len(among) == 1:
        return among.pop()
    return notebook.made_for if notebook.made_for in names.values() else None


def find(folder: Path, students: list[dict[str, Any]]) -> dict[str | None, list[Notebook]]:
    """By id, the newest first. Those of no known student are under None."""
    names = {_folded(s[field]): s["id"] for field in ("id", "file") for s in students}
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() == ".ipynb"
        and path.is_file()
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    found: dict[str | None, list[Notebook]] = {}
    for notebook in map(Notebook.read, sorted(paths, key=lambda path: -path.stat().st_mtime)):
        found.setdefault(_owner(notebook, folder, names), []).append(notebook)
    return found


def run(
    notebook: Notebook, data: Path, cases: dict[str, Any], seconds: float
) -> tuple[dict[str, Any], list[str]]:
    """Its answers and what went wrong. One cell may take half of the time."""
    cells = [source for kind, source, _ in notebook.cells or [] if kind == "code"]
    if not cells:
        return {}, ["The notebook has no code"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        out, work = Path(home) / "answers.json", Path(home) / "work"
        work.mkdir()
        (work / "data.csv").write_bytes(gzip.decompress(data.read_bytes()))
        job = {"cells": cells, "cases": cases, "seconds": seconds / 2, "out": str(out)}
        package = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
        settings = {
            "PYTHONPATH": os.pathsep.join(filter(None, package)),
            "IPYTHONDIR": home,
            "MPLBACKEND": "agg",
            **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("inside.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=work,
            env=os.environ | settings,
            start_new_session=True,
        )
        ending = "Python crashed or was told to quit, so the later cells did not run"
        try:
            process.communicate(json.dumps(job).encode(), seconds + 5)  # 5 to start Python
        except subprocess.TimeoutExpired:
            ending = f"The notebook was stopped after {seconds:g} seconds"
        finally:
            with suppress(OSError, AttributeError):  # and whatever it started
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
        try:
            found = json.loads(out.read_bytes())
            problems = [*map(str, found["problems"]), *[ending] * (not found["finished"])]
            return dict(found["answers"]), problems
        except (OSError, ValueError, KeyError, TypeError):
            return {}, [ending]
