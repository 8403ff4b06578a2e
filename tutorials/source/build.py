"""Make the notebooks from their sources, run them and save their outputs.

    python tutorials/source/build.py [04 05 ...]

A cell tagged `blank` goes to the student's version only, and one tagged `solution` to
the worked version only. A picture that both versions have is stored in the student's.
"""

import base64
import os
import re
import runpy
import sys
import time
from pathlib import Path

import jupytext
import nbformat
import vl_convert
from nbclient import NotebookClient

SOURCE = Path(__file__).parent
TUTORIALS = SOURCE.parent
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
QUIET = ["--log-level=ERROR"]
leave_to_lesson = runpy.run_path(str(SOURCE / "pictures.py"))["leave_to_lesson"]


def versions(source):
    """Each notebook that a source makes, by its path, not yet run."""
    cells = jupytext.reads(source.read_text(encoding="utf-8"), fmt="md").cells
    for folder, leave_out in (
        (TUTORIALS, "solution"),
        (TUTORIALS / "solutions", "blank"),
    ):
        kept = [
            cell for cell in cells if leave_out not in cell.metadata.get("tags", [])
        ]
        if leave_out == "blank" and len(kept) == len(cells):
            continue
        notebook = nbformat.v4.new_notebook(metadata={"kernelspec": KERNEL})
        for index, cell in enumerate(kept):
            if cell.cell_type == "code":
                made = nbformat.v4.new_code_cell(cell.source)
            else:
                up = "../" * (folder != TUTORIALS)
                made = nbformat.v4.new_markdown_cell(
                    re.sub(r"\]\((?=\w)", f"]({up}", cell.source)
                )
            made.id = f"cell-{index}"
            notebook.cells.append(made)
        yield folder / f"{source.stem}.ipynb", notebook


def tidy(notebook):
    """Keep stills of widgets and charts, drop temporary paths, and tag for nbval."""
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    for cell in notebook.cells:
        if "outputs" in cell:  # a still needs no stand-in
            cell.outputs = [o for o in cell.outputs if "qinikit-stand-in" not in str(o)]
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            data.pop("application/vnd.jupyter.widget-view+json", None)
            if "image/svg+xml" in data:
                # Until a notebook is run or trusted, JupyterLab shows only PNG.
                png = vl_convert.svg_to_png(data.pop("image/svg+xml"))
                data["image/png"] = base64.b64encode(png).decode()
            if output.get("name") == "stderr":
                output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
        cell.metadata = {"tags": ["nbval-check-output"]} if cell.get("outputs") else {}


def main(prefixes):
    os.environ["TQDM_DISABLE"] = "1"
    for source in sorted(SOURCE.glob("*.md")):
        if source.name.startswith(tuple(prefixes) or ""):
            for path, notebook in versions(source):
                start = time.perf_counter()
                NotebookClient(
                    notebook,
                    record_timing=False,
                    coalesce_streams=True,
                    extra_arguments=QUIET,
                ).execute()
                tidy(notebook)
                if path.parent != TUTORIALS:
                    lesson = nbformat.read(TUTORIALS / path.name, 4)
                    leave_to_lesson(notebook, lesson, path.name)
                path.parent.mkdir(exist_ok=True)
                nbformat.write(notebook, path)
                size, spent = path.stat().st_size / 1e3, time.perf_counter() - start
                print(f"{path.relative_to(TUTORIALS)}: {size:.0f} kB, {spent:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
