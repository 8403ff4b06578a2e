"""The script that runs one notebook's cells, in a process of its own. It never sees the key.

It reads a job from its standard input, and saves what it has found before every cell, so that a
crash or a cell that never ends loses nothing that came before.
"""

import ast
import faulthandler
import json
import os
import re
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

MOST_BYTES = 4 * 2**30
_LONGEST_ANSWER = 50_000
#: Any path to the student's data, as text in the code.
_DATA = re.compile(r"""(["'])[^"'\n]*[/\\]data[ (\d)]*\.csv\1""")
_INSTALLS = re.compile(r"(?m)^(\s*)[!%].*\b(pip|conda|mamba)3? +install.*")


def _plain(value: Any) -> Any:
    if value is ... or value is None:
        return None
    if isinstance(value, str):
        return value[:200]
    if all(hasattr(value, name) for name in ("estimate", "lower", "upper")):
        return {name: _plain(getattr(value, name)) for name in ("estimate", "lower", "upper")}
    if hasattr(value, "tolist") and getattr(value, "size", 0) <= _LONGEST_ANSWER:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_ANSWER:
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, int | float) else f"a {type(value).__name__}"


def _within(seconds: float, work: Callable[[], Any]) -> Any:
    def interrupt() -> None:
        if hasattr(signal, "pthread_kill"):  # which also wakes a sleep
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    timer = threading.Timer(seconds, interrupt)
    timer.start()
    # A loop in C ignores signals. This ends the process, and the notebook is run without the cell.
    faulthandler.dump_traceback_later(seconds + 2, exit=True, file=2)
    try:
        return work()
    finally:
        timer.cancel()
        faulthandler.cancel_dump_traceback_later()


def _called(function: Any, cases: list[Any]) -> Any:
    import numpy as np

    arrays = ([np.array(x) if isinstance(x, list) else x for x in case] for case in cases)
    results = [_plain(function(*case)) for case in arrays]
    return results if any(result is not None for result in results) else None


def _problem(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "took too long, and was stopped"
    return f"raised {type(error).__name__}: {str(error)[:300]}"


class _Uploads(dict[str, bytes]):
    def __missing__(self, name: str) -> bytes:
        return self["data.csv"]  # Colab names a second upload "data (1).csv"


def _stand_in_for_colab(data: bytes) -> None:
    """Its dialogue for uploads gives the student's own data, and its drive needs no mounting."""

    def nothing(*args: Any, **kwargs: Any) -> None:
        pass

    colab: Any = ModuleType("google.colab")
    colab.files = SimpleNamespace(
        upload=lambda *args, **kwargs: _Uploads({"data.csv": data}), download=nothing
    )
    colab.drive = SimpleNamespace(mount=nothing)
    google: Any = sys.modules.setdefault("google", ModuleType("google"))
    google.colab = sys.modules["google.colab"] = colab
    sys.modules.update({f"google.colab.{n}": getattr(colab, n) for n in ("files", "drive")})


def _run_statement(statement: ast.stmt, names: dict[str, Any], data: bytes) -> None:
    code = compile(ast.Module([statement], []), "<cell>", "exec")
    try:
        exec(code, names)
    except ModuleNotFoundError as error:
        # Only now, so that a notebook that asks whether it is on Colab is told no.
        if error.name not in ("google", "google.colab") or "google.colab" in sys.modules:
            raise
        _stand_in_for_colab(data)
        exec(code, names)


def _run_cell(shell: Any, source: str, data: bytes) -> None:
    """Statement by statement, so that a missing library or a magic costs only its own line."""
    source = _INSTALLS.sub(r"\1pass", _DATA.sub(r"\1data.csv\1", source))
    errors = []
    for statement in ast.parse(shell.transform_cell(source)).body:
        try:
            _run_statement(statement, shell.user_ns, data)
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _find_the_data() -> None:
    """Also where a path was put together from parts, or the notebook has changed its folder."""
    import pandas as pd

    read, own = pd.read_csv, os.path.abspath("data.csv")

    def read_csv(filepath_or_buffer: Any, *args: Any, **kwargs: Any) -> Any:
        path = filepath_or_buffer
        if isinstance(path, str | os.PathLike) and str(path).lower().endswith(".csv"):
            path = own if str(path).endswith("data.csv") and not _made_here(path, own) else path
            path = path if os.path.exists(path) else own
        return read(path, *args, **kwargs)

    pd.read_csv = read_csv


def _made_here(path: Any, own: str) -> bool:
    return os.path.dirname(os.path.abspath(path)) == os.path.dirname(own)


def _save(found: dict[str, Any], path: str) -> None:
    with open(path + ".new", "w", encoding="utf-8") as file:
        json.dump(found, file)
    os.replace(path + ".new", path)


def main() -> None:
    job = json.load(sys.stdin)
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config

    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.ast_node_interactivity = "none"
    shell.showtraceback = lambda *args, **kwargs: None  # type: ignore
    found: dict[str, Any] = {"answers": {}, "problems": []}
    tried: dict[str, Any] = {}
    data = Path("data.csv").read_bytes()
    _find_the_data()
    for number, source in enumerate(job["cells"], 1):
        _save(found | {"running": number}, job["out"])
        try:
            _within(job["seconds"], lambda: _run_cell(shell, source, data))  # noqa: B023
        except BaseException as error:
            found["problems"].append(f"Code cell {number} {_problem(error)}")
        for name, cases in job["cases"].items():
            value = shell.user_ns.get(name)
            if not cases or not callable(value):
                with suppress(Exception):
                    found["answers"][name] = _plain(value)
            elif tried.get(name) is not value:
                try:
                    found["answers"][name] = _within(job["seconds"], lambda: _called(value, cases))  # noqa: B023
                except BaseException as error:
                    found["answers"][name] = f"a function that {_problem(error)}"
                    # It may only lack a helper from a later cell, and is tried again.
                    tried[name] = value if isinstance(error, KeyboardInterrupt) else None
    _save(found | {"running": None}, job["out"])
    os._exit(0)  # without waiting for the notebook's own threads


if __name__ == "__main__":
    main()
