"""Build the lessons and the reference as static pages.

    pip install -e ".[site]"
    python tutorials/source/website.py FOLDER

Outputs are those of the saved notebooks, so run build.py first after a change. Widgets
are drawn here, at each position of their controls. The pages make no outside request.

A widget with many positions is drawn only for some groups of its controls. By default
the first control combines with the second, and with the third. A cell can name its own
groups, by the keys of the widget's `controls`:

    ```python together=["n_buyers n_items", "estimator sample"]
"""

import argparse
import base64
import html
import json
import re
import runpy
import shutil
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from itertools import chain, product
from math import prod
from pathlib import Path

SOURCE = Path(__file__).resolve().parent
TUTORIALS = SOURCE.parent
#: Past this many positions, only some of a widget's controls combine.
MOST_POSITIONS = 100
#: A screen up to this many pixels wide gets the narrow layout of each chart.
PHONE = 640
MARK = ".qinikit-site"
REFERENCE = [
    "glossary",
    "api",
    "output",
    "impact",
    "designs",
    "estimators",
    "formula",
    "input",
]


def raw(markup):
    return f"````{{raw}} html\n{markup}\n````"


def options_of(control):
    if hasattr(control, "options"):
        return [o if isinstance(o, tuple) else (str(o), o) for o in control.options]
    return [("off", False), ("on", True)]


def control_html(control, labels, start, name):
    label = html.escape(control.description)
    kind = type(control).__name__
    if kind == "Checkbox":
        field = f'<input type="checkbox" id="{name}"{" checked" * start}>'
    elif kind == "ToggleButtons":
        listed = "".join(
            f'<option value="{i}"{" selected" * (i == start)}>{html.escape(t)}</option>'
            for i, t in enumerate(labels)
        )
        field = f'<select id="{name}">{listed}</select>'
    else:
        field = (
            f'<input type="range" id="{name}" max="{len(labels) - 1}" value="{start}">'
            f"<output>{html.escape(labels[start])}</output>"
        )
    return f'<div class="control"><label for="{name}">{label}</label>{field}</div>'


def groups_of(names, sizes, together):
    """The groups of controls that combine, each as a list of places among `names`."""
    for name in " ".join(together).split():
        if name not in names:
            raise ValueError(f"together= names {name!r}, but the controls are {names}.")
    if prod(sizes) <= MOST_POSITIONS:
        return [list(range(len(names)))]
    named = [[names.index(name) for name in group.split()] for group in together]
    return named or [[0, other] for other in range(1, min(3, len(names)))]


def positions_of(start, sizes, groups):
    """Each control alone and each group together, with the others where they start."""
    return dict.fromkeys(
        chain.from_iterable(
            product(
                *(range(n) if i in group else [start[i]] for i, n in enumerate(sizes))
            )
            for group in [*groups, *([i] for i in range(len(sizes)))]
        )
    )


def picture(wide, narrow, words):
    return (
        f'<picture><source media="(max-width: {PHONE}px)" srcset="{narrow}">'
        f'<img class="chart" src="{wide}" alt="{html.escape(words)}"></picture>'
    )


def widget(explorer, name, files, together=()):
    """Draw it at each position, and give the controls that swap those pictures."""
    from qinikit._display.html import prose

    controls = list(explorer.controls.values())
    options = [options_of(control) for control in controls]
    start = tuple(
        [value for _, value in own].index(control.value)
        for control, own in zip(controls, options, strict=True)
    )
    sizes = [len(own) for own in options]
    groups = groups_of(list(explorer.controls), sizes, together)
    views = {}
    for position in positions_of(start, sizes, groups):
        values = [own[at][1] for own, at in zip(options, position, strict=True)]
        key, (svg, sentence) = "-".join(map(str, position)), explorer._seen(*values)
        pictures = ["", ""]
        if svg:
            pictures = files.chart(
                f"{name}-{key}", svg, explorer._seen(*values, narrow=True)[0]
            )
        views[key] = [*pictures, prose(sentence)]
    labels = [[label for label, _ in own] for own in options]
    panel = "".join(
        control_html(*parts, f"{name}-control-{i}")
        for i, parts in enumerate(zip(controls, labels, start, strict=True))
    )
    data = html.escape(json.dumps({"views": views, "labels": labels, "start": start}))
    wide, narrow, sentence = views["-".join(map(str, start))]
    note = ""
    if len(views) < prod(sizes):
        combined = "; ".join(
            " with ".join(f"“{html.escape(controls[i].description)}”" for i in group)
            for group in groups
        )
        note = (
            f"<small>On this page these controls combine: {combined}. Any other move "
            "puts some controls back. In the notebook they all combine.</small>"
        )
    many = " many" if len(controls) > 6 else ""
    return raw(
        f'<div class="explorer" data-explorer="{data}">'
        f'<div class="panel{many}">{panel}</div>'
        + picture(wide, narrow, explorer.sentence.replace("`", ""))
        + f'<p aria-live="polite">{sentence}</p>{note}</div>'
    )


class Files:
    def __init__(self, folder):
        self.folder = folder / "extra" / "pictures"
        self.folder.mkdir(parents=True, exist_ok=True)

    def save(self, name, content):
        data = content if isinstance(content, bytes) else content.encode()
        (self.folder / name).write_bytes(data)
        return f"pictures/{name}"

    def chart(self, name, wide, narrow):
        return [self.save(f"{name}.svg", wide), self.save(f"{name}-narrow.svg", narrow)]


def in_room(spec, pixels):
    """A live chart as SVG, as it would draw itself in a container of that width."""
    import vl_convert

    params = json.dumps(spec.get("params", []))
    params = json.loads(params.replace("containerSize()[0]", str(pixels)))
    return vl_convert.vegalite_to_svg(spec | {"params": params})


def output_markup(output, name, files):
    from qinikit._display.render import VEGA_LITE

    data = output.get("data", {})
    if "text/html" in data:
        return raw(f'<div class="result">{data["text/html"]}</div>')
    if VEGA_LITE in data:
        wide, narrow = (in_room(data[VEGA_LITE], pixels) for pixels in (790, 360))
        heading = re.search(r"aria-label=\"Title text '(.*?)'\"", wide)
        words = html.unescape(heading[1]) if heading else "Chart"
        return raw(picture(*files.chart(name, wide, narrow), words))
    if "image/png" in data:
        image = files.save(f"{name}.png", base64.b64decode(data["image/png"]))
        return raw(f'<img class="chart" src="{image}" alt="Chart">')
    text = output.get("text") or data["text/plain"]
    return raw(f'<pre class="result">{html.escape(text.rstrip())}</pre>')


def outputs_of(cell):
    """With the pieces of a stream joined."""
    joined = []
    for output in cell.outputs:
        if joined and "text" in output and joined[-1].get("name") == output["name"]:
            joined[-1]["text"] += output["text"]
        else:
            joined.append(dict(output))
    return joined


def lesson(source, folder):
    """Write one lesson as Markdown, with its outputs and its solutions folded."""
    import jupytext
    import nbformat

    cells = jupytext.reads(source.read_text(encoding="utf-8"), fmt="md").cells
    worked = TUTORIALS / "solutions" / f"{source.stem}.ipynb"
    saved = nbformat.read(worked if worked.exists() else TUTORIALS / worked.name, 4)
    take_from_lesson = runpy.run_path(str(SOURCE / "pictures.py"))["take_from_lesson"]
    take_from_lesson(saved, nbformat.read(TUTORIALS / worked.name, 4))
    saved_cells, files, parts = iter(saved.cells), Files(folder), []
    names, waiting, folded = {}, [], False
    for index, cell in enumerate(cells):
        tags, name = cell.metadata.get("tags", []), f"{source.stem[:2]}-{index}"
        if ("solution" in tags) != folded:
            folded = not folded
            opening = "<details><summary>Solution</summary>"
            parts.append(opening if folded else "</details>")
        ran = None if "blank" in tags else next(saved_cells, None)
        if cell.cell_type != "code":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        if "blank" in tags:
            continue
        if ran is None or ran.source != cell.source:
            raise ValueError(f"{source.name} has changed. Run build.py first.")
        *before, last = cell.source.splitlines()
        if not last.startswith("widgets."):
            waiting.append(cell.source)
            outputs = enumerate(outputs_of(ran))
            parts += [output_markup(o, f"{name}-{i}", files) for i, o in outputs]
            continue
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            exec("from qinikit import widgets", names)
            if not last.endswith("()"):  # it shows what the earlier cells made
                exec("\n".join(waiting + before), names)
                waiting = []
            together = cell.metadata.get("together", ())
            parts.append(widget(eval(last, names), name, files, together))
    title, _, rest = parts[0].partition("\n")
    parts[0] = f"{title}\n\n{to_run(source.stem)}\n{rest}"
    write_page(folder / source.name, "\n\n".join(parts + ["</details>"] * folded))


def to_run(stem):
    return raw(
        f'<p><a href="notebooks/{stem}.ipynb" download>Download this notebook</a> to '
        "run it and do the exercises. In a clone of qinikit, run <code>pip install "
        '".[tutorials]"</code>, then <code>jupyter lab</code>, and open it.</p>'
    )


def with_diagrams(path):
    """A notebook's text with its diagrams inside, as a download comes alone."""
    import nbformat
    import vl_convert

    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        for file in re.findall(r"\]\((figures/\w+\.svg)\)", cell.source):
            # JupyterLab shows no SVG that is attached.
            png = vl_convert.svg_to_png((TUTORIALS / file).read_text("utf-8"), 1.5)
            name = f"{Path(file).stem}.png"
            attached = {"image/png": base64.b64encode(png).decode()}
            cell.setdefault("attachments", {})[name] = attached
            cell.source = cell.source.replace(f"]({file})", f"](attachment:{name})")
    return nbformat.writes(notebook) + "\n"


def write_page(path, text):
    text = re.sub(r"(\]\([\w./]+)\.ipynb", r"\1.md", text)
    path.parent.mkdir(exist_ok=True)
    path.write_text(text + "\n", encoding="utf-8")


def contents(generated):
    lessons = sorted(path.stem for path in SOURCE.glob("[0-9]*.md"))
    rest = sorted(
        {path.stem for path in TUTORIALS.glob("reference/*.md")} - {*REFERENCE}
    )
    sections = {
        "Lessons": lessons,
        "Reference": [f"reference/{name}" for name in REFERENCE + rest],
        "Every function and class": generated,
        "Teaching": ["teachers_guide"],
    }
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n"
        + "\n".join(pages)
        + "\n```"
        for title, pages in sections.items()
    )


def build(out):
    from joblib import Parallel, delayed
    from sphinx.cmd.build import build_main

    from qinikit._progress import progress

    write_api = runpy.run_path(str(SOURCE / "api_pages.py"))["write_api"]

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary) / "pages"
        shutil.copytree(SOURCE / "site", folder)
        shutil.copytree(TUTORIALS / "figures", folder / "figures")
        shutil.copytree(TUTORIALS / "reference", folder / "reference")
        for page in [*TUTORIALS.glob("*.md"), *TUTORIALS.glob("reference/*.md")]:
            write_page(folder / page.relative_to(TUTORIALS), page.read_text("utf-8"))
        (folder / "extra" / "notebooks").mkdir(parents=True)
        for notebook in TUTORIALS.glob("[0-9]*.ipynb"):
            download = folder / "extra" / "notebooks" / notebook.name
            download.write_text(with_diagrams(notebook), encoding="utf-8")
        index = (SOURCE / "index.md").read_text("utf-8")
        write_page(folder / "index.md", index + contents(write_api(folder)))
        sources = sorted(SOURCE.glob("[0-9]*.md"))
        work = Parallel(-1, return_as="generator_unordered")
        done = work(delayed(lesson)(source, folder) for source in sources)
        list(progress(done, len(sources), "Lessons", delay=0))
        built = Path(temporary) / "built"
        if build_main(
            ["-q", "-W", "-d", f"{temporary}/cache", str(folder), str(built)]
        ):
            sys.exit("Sphinx found the problems above, so nothing was written.")
        for name in (MARK, ".nojekyll"):
            (built / name).touch()
        shutil.copytree(built, out, dirs_exist_ok=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="new, empty, or an earlier build")
    out = parser.parse_args().folder
    ours = out.is_dir() and (not any(out.iterdir()) or (out / MARK).exists())
    if out.exists() and not ours:
        sys.exit(f"{out} holds other files, and is left alone. Name a new folder.")
    try:
        import jupytext  # noqa: F401
        import latex2mathml  # noqa: F401
        import myst_parser  # noqa: F401
        import sphinx_book_theme  # noqa: F401
    except ImportError as error:
        sys.exit(f'{error}. Install what the site needs: pip install -e ".[site]"')
    build(out)
    print(f"Open {out / 'index.html'}, or copy the folder to any static host.")


if __name__ == "__main__":
    main()
