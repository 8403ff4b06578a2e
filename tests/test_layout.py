"""Data goes one way: a folder imports only from those before it."""

import re
from pathlib import Path

import qinikit

ORDER = [
    *("_frames", "_inputs", "designs", "estimators", "_engine", "_models", "_uncertainty"),
    *("_simulator", "_analysis", "_display", "_results", "_calls"),
    *("studies", "paper", "widgets", "exercises", "_homework"),
]


def imports(folder):
    files = (Path(qinikit.__file__).parent / folder).glob("*.py")
    code = "".join(file.read_text(encoding="utf-8") for file in files)
    return set(re.findall(r"(?m)^ *from qinikit\.(\w+)", code)) & set(ORDER)


def test_each_folder_imports_only_from_earlier_ones():
    folders = {file.parent.name for file in Path(qinikit.__file__).parent.glob("*/__init__.py")}
    assert folders <= set(ORDER)
    for place, folder in enumerate(ORDER):
        assert imports(folder) <= set(ORDER[: place + 1]), folder


def test_estimators_read_no_input():
    assert not imports("estimators") & {"_frames", "_inputs"}
