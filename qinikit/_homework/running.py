"""Running a notebook in a process of its own."""

import gzip
import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

_MOST_RUNS = 3
_TO_START = 8  # seconds, for Python itself


def run(
    cells: list[str], data: Path, cases: dict[str, Any], seconds: float
) -> tuple[dict[str, Any], list[str]]:
    """Its answers and what went wrong. After a cell that ends Python, it runs again without it."""
    if not cells:
        return {}, ["The notebook has no code"]
    cells, left_out = list(cells), []
    for _ in range(_MOST_RUNS):
        found = _once({"cells": cells, "cases": cases, "seconds": seconds / 2}, data, seconds)
        if found["running"] is None:
            break
        cells[found["running"] - 1] = ""
        left_out.append(f"Code cell {found['running']} crashed Python or took too long")
    return found["answers"], found["problems"] + left_out


def _once(job: dict[str, Any], data: Path, seconds: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        out, work = Path(home) / "answers.json", Path(home) / "work"
        work.mkdir()
        (work / "data.csv").write_bytes(gzip.decompress(data.read_bytes()))
        package = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
        settings = {
            "PYTHONPATH": os.pathsep.join(filter(None, package)),
            "IPYTHONDIR": home,
            "MPLBACKEND": "agg",
            "PYTHONIOENCODING": "utf-8:backslashreplace",  # as in Jupyter, whatever the console's
            "PYTHONUTF8": "1",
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
        try:
            with suppress(subprocess.TimeoutExpired):
                text = json.dumps(job | {"out": str(out)})
                process.communicate(text.encode(), seconds + _TO_START)
        finally:
            with suppress(OSError, AttributeError):  # and whatever it started
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
        try:
            found = json.loads(out.read_bytes())
            running = found["running"] if found["running"] in range(len(job["cells"]) + 1) else None
            problems = [*map(str, found["problems"])]
            return {"answers": dict(found["answers"]), "problems": problems, "running": running}
        except (OSError, ValueError, KeyError, TypeError):
            return {"answers": {}, "problems": ["Python could not run it"], "running": None}
