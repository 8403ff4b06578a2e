"""The site's pages of every public name. Sphinx fills them from the docstrings."""

import importlib
import inspect

MODULES = [
    "designs",
    "estimators",
    "datasets",
    "studies",
    "paper",
    "widgets",
    "exercises",
]


def entry(module, name):
    thing = getattr(module, name)
    path = f"{module.__name__}.{name}"
    if inspect.isfunction(thing):
        return f".. autofunction:: {path}\n"
    if not inspect.isclass(thing):
        return f".. py:data:: {path}\n\n   ``{thing!r}``\n"
    # Users make designs. Results are made for them, so those show no arguments.
    arguments = "" if module.__name__ == "qinikit.designs" else "()"
    return f".. autoclass:: {path}{arguments}\n   :members:\n"


def page(title, module, names, intro=""):
    parts = [f"{title}\n{'=' * len(title)}\n", f"{intro}\n"]
    return "\n".join(parts + [entry(module, name) for name in names])


def write_api(folder):
    """Write the pages, and return their names for the table of contents."""
    top = importlib.import_module("qinikit")
    calls = [name for name in top.__all__ if inspect.isfunction(getattr(top, name))]
    results = [name for name in top.__all__ if inspect.isclass(getattr(top, name))]
    pages = {
        "calls": page("Calls", top, sorted(calls, key=lambda name: name != "qini")),
        "results": page(
            "Results", top, sorted(results, key=lambda name: name != "QiniCurve")
        ),
    }
    for name in MODULES:
        module = importlib.import_module(f"qinikit.{name}")
        pages[name] = page(
            module.__name__, module, module.__all__, inspect.getdoc(module)
        )
    (folder / "api").mkdir()
    for name, text in pages.items():
        (folder / "api" / f"{name}.rst").write_text(text, encoding="utf-8")
    overview = folder / "reference" / "api.md"
    title, _, rest = overview.read_text("utf-8").partition("\n")
    links = ", ".join(f"[{name}](../api/{name}.rst)" for name in pages)
    overview.write_text(f"{title}\n\nThe full reference: {links}.\n{rest}", "utf-8")
    return [f"api/{name}" for name in pages]
