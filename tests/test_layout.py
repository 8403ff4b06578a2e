"""Data goes one way: a folder imports only from those before it."""

import ast
import re
from pathlib import Path

import qinikit

ORDER = [
    *("_inputs", "designs", "estimators", "_core", "_display", "_dask", "_analyses", "_simulator"),
    *("studies", "paper", "widgets", "exercises", "_homework"),
]


def imported(code):
    """The package's folders that some code imports from, in any way."""
    paths = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = (
                "qinikit" * bool(node.level)
                + "." * bool(node.level and node.module)
                + (node.module or "")
            )
            paths += [f"{module}.{alias.name}" for alias in node.names]
    return {path.split(".")[1] for path in paths if path.startswith("qinikit.")} & set(ORDER)


def imports(folder):
    files = (Path(qinikit.__file__).parent / folder).rglob("*.py")
    return set().union(*(imported(file.read_text(encoding="utf-8")) for file in files))


def test_every_way_to_import_is_seen():
    code = "import qinikit._core.fit\nfrom qinikit import studies\nfrom ..paper import load"
    assert imported(code) == {"_core", "studies", "paper"}


def test_each_folder_imports_only_from_earlier_ones():
    folders = {file.parent.name for file in Path(qinikit.__file__).parent.glob("*/__init__.py")}
    assert folders <= set(ORDER)
    for place, folder in enumerate(ORDER):
        assert imports(folder) <= set(ORDER[: place + 1]), folder


def test_estimators_read_no_input():
    assert not imports("estimators") & {"_inputs"}


def test_the_display_knows_no_feature():
    assert imports("_display") <= {"_display", "_core"}


def test_the_map_of_the_code_names_files_that_exist():
    package = Path(qinikit.__file__).parent
    page = (package.parent / "tutorials" / "reference" / "contributing.md").read_text("utf-8")
    named = re.findall(r"`((?:_\w+|designs|tests)/[\w/.]*)`", page)
    assert named and not [
        name
        for name in named
        if not ((package / name).exists() or (package.parent / name).exists())
    ]
