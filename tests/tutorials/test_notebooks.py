import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import pytest

import qinikit
from qinikit.__main__ import main
from qinikit.exercises._check import EXERCISES

ROOT = Path(__file__).parents[2]
TUTORIALS = ROOT / "tutorials"
LESSON = "01_qini_curves.ipynb"
versions = runpy.run_path(str(TUTORIALS / "source" / "build.py"))["versions"]


def saved_text(folder):
    return "\n".join(
        output.get("text") or output["data"].get("text/plain", "")
        for path in folder.glob("*.ipynb")
        for cell in nbformat.read(path, 4).cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("source", sorted(TUTORIALS.glob("source/*.md")), ids=lambda p: p.stem)
def test_the_saved_notebooks_are_their_sources_with_outputs(source):
    for path, fresh in versions(source):
        saved = nbformat.read(path, 4)
        assert [c.source for c in saved.cells] == [c.source for c in fresh.cells], "run build.py"
        assert all(c.execution_count for c in saved.cells if c.cell_type == "code")
        assert path.stat().st_size < 1e6
        assert "ipykernel_" not in path.read_text(encoding="utf-8")


def test_every_exercise_is_blank_in_its_lesson_and_passes_in_its_solution():
    """nbval holds these saved outputs to a fresh run."""
    lessons, solutions = saved_text(TUTORIALS), saved_text(TUTORIALS / "solutions")
    assert sorted(re.findall(r"○ Exercise (\S+) is not answered", lessons)) == sorted(EXERCISES)
    assert sorted(re.findall(r"✓ Exercise (\S+) is correct", solutions)) == sorted(EXERCISES)
    assert all(f"{lesson}.2" in EXERCISES for lesson in range(1, 18) if lesson != 12)


def test_a_worked_notebook_repeats_no_picture_and_can_take_each_from_its_lesson():
    pictures = runpy.run_path(str(TUTORIALS / "source" / "pictures.py"))
    for path in TUTORIALS.glob("solutions/*.ipynb"):
        worked, lesson = nbformat.read(path, 4), nbformat.read(TUTORIALS / path.name, 4)
        own, lessons = (set(re.findall(r"iVBOR[\w+/]+", str(each))) for each in (worked, lesson))
        assert not own & lessons
        pictures["take_from_lesson"](worked, lesson)
        assert "The picture is saved" not in str(worked)
        pictures["leave_to_lesson"](worked, lesson, path.name)
        assert worked == nbformat.read(path, 4)


def test_a_lesson_names_the_controls_that_combine_on_the_site():
    site = runpy.run_path(str(TUTORIALS / "source" / "website.py"))
    cell = jupytext.reads('```python together=["b c"]\nwidgets.x()\n```', fmt="md").cells[0]
    groups = site["groups_of"](["a", "b", "c"], [9, 4, 5], cell.metadata["together"])
    positions = site["positions_of"]((0, 0, 0), [9, 4, 5], groups)
    assert len(positions) == 4 * 5 + 8 and (0, 3, 4) in positions and (8, 0, 0) in positions
    with pytest.raises(ValueError, match="'d', but the controls are"):
        site["groups_of"](["a", "b"], [2, 2], ["a d"])


def test_nbval_fails_when_an_estimator_is_broken(tmp_path):
    shutil.copytree(Path(qinikit.__file__).parent, tmp_path / "qinikit")
    for name in ("04_cluster_ipw.ipynb", "conftest.py"):
        shutil.copy(TUTORIALS / name, tmp_path)
    rule = tmp_path / "qinikit" / "designs" / "_assignment.py"
    code = rule.read_text(encoding="utf-8")
    rule.write_text(
        code.replace("= np.exp(-self.log_chance(", "= 1.02 * np.exp(-self.log_chance("), "utf-8"
    )
    command = [sys.executable, "-m", "pytest", "--nbval-lax", "--nbval-current-env", "-x"]
    env = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 1
    assert "Cell outputs differ" in done.stdout


def test_copying_the_lessons_never_overwrites_work(tmp_path):
    main(["lessons", str(tmp_path)])
    (tmp_path / "index.ipynb").write_text("my work")
    (tmp_path / LESSON).unlink()
    main(["lessons", str(tmp_path)])
    assert (tmp_path / "index.ipynb").read_text() == "my work"
    assert (tmp_path / LESSON).read_bytes() == (TUTORIALS / LESSON).read_bytes()


PAGES = [
    ROOT / "README.md",
    *sorted(TUTORIALS.glob("*.md")),
    *sorted(TUTORIALS.glob("reference/*.md")),
]


WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda path: path.name)
def test_a_pages_examples_run(page):
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.S)
    assert examples
    exec(compile("".join(examples), str(page), "exec"), {})


def test_the_readme_shows_what_its_first_example_prints(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    names = {}
    for code, shown in re.findall(
        r"```python\n([^`]*)```\n\n```text\n(.*?)```", readme, flags=re.S
    ):
        exec(code, names)
        assert capsys.readouterr().out == shown
    assert "curve" in names


def test_links_lead_somewhere():
    for page in [*PAGES, *TUTORIALS.glob("*.ipynb"), *TUTORIALS.glob("solutions/*.ipynb")]:
        for link in re.findall(
            r"\]\(([\w./]+\.(?:md|ipynb|png|svg))", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_api_page_names_everything_public():
    page = (TUTORIALS / "reference" / "api.md").read_text(encoding="utf-8")
    modules = ("designs", "estimators", "studies", "paper", "widgets", "exercises", "datasets")
    for module in (qinikit, *(getattr(qinikit, name) for name in modules)):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", page)] == []


def test_ci_runs_the_readmes_test_command():
    command = (ROOT / ".ci" / "run").read_text().splitlines()[-1]
    assert "pytest" in command
    assert command in (ROOT / "README.md").read_text(encoding="utf-8")
