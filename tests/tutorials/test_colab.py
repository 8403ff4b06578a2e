"""The quick start on ipywidgets 7, which Colab has. `.ci/run` installs that version apart."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

QUICK_START = Path(__file__).parents[2] / "tutorials" / "00_quickstart.ipynb"
FOLDER = os.environ.get("QINIKIT_IPYWIDGETS_7")


@pytest.mark.skipif(not FOLDER, reason="QINIKIT_IPYWIDGETS_7 names no folder with ipywidgets 7")
def test_the_quick_start_runs_and_its_widgets_follow_their_controls(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([FOLDER, str(QUICK_START.parents[1])]))
    notebook = nbformat.read(QUICK_START, 4)
    check = """
import ipywidgets
assert ipywidgets.__version__.startswith("7.")
explorer = widgets.threshold()
control, before = next(iter(explorer.controls.values())), explorer.sentence
control.index = 0 if control.index else 1
assert explorer.sentence != before and "image/png" in explorer._repr_mimebundle_()
explorer
"""
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=300).execute()
    assert "application/vnd.jupyter.widget-view+json" in notebook.cells[-1].outputs[0]["data"]
