"""The script that runs one notebook's cells, in a process of its own. It never sees the key.

It reads a job from its standard input, and saves what it has found after every cell, so that a
crash or a cell that never ends loses nothing that came before.
"""

import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

MOST_BYTES = 4 * 2**30


def _plain(value: Any) -> Any:
    if value is ... or value is None:
        return None
    if isinstance(value, str):
        return value[:200]
    if all(hasattr(value, name) for name in ("estimate", "lower", "upper")):
        return {name: _plain(getattr(value, name)) for name in ("estimate", "lower", "upper")}
    if hasattr(value, "tolist") and getattr(value, "size", 0) <= 20:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= 20:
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
    try:
        return work()
    finally:
        timer.cancel()


def _called(function: Any, cases: list[Any]) -> Any:
    import numpy as np

    arrays = ([np.array(x) if isinstance(x, list) else x for x in case] for case in cases)
    results = [_plain(function(*case)) for case in arrays]
    return results if any(result is not None for result in results) else None


def _problem(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "took too long, and was stopped"
    return f"raised {type(error).__name__}: {str(error)[:300]}"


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
    for number, source in enumerate(job["cells"], 1):
        try:
            _within(job["seconds"], lambda: shell.run_cell(source).raise_error())  # noqa: B023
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
        found["finished"] = number == len(job["cells"])
        with open(job["out"] + ".new", "w", encoding="utf-8") as file:
            json.dump(found, file)
        os.replace(job["out"] + ".new", job["out"])
    os._exit(0)  # without waiting for the notebook's own threads


if __name__ == "__main__":
    main()
