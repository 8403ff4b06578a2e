import json
import shutil

import nbformat
import pandas as pd
import pytest

from qinikit.__main__ import main
from qinikit._homework import make, sets
from qinikit._homework.marking import agrees, asked_again
from qinikit._homework.roster import read_roster
from tests.conftest import DATA
from tests.homework.solutions import hand_in


def made(tmp_path, ids, which):
    (tmp_path / "roster.csv").write_text("\n".join(["id", *ids]), encoding="utf-8")
    main(["homework", "make", str(tmp_path / "roster.csv"), str(tmp_path / "hw"), "--set", which])
    return {path.stem: path for path in (tmp_path / "hw" / "students").glob("*/*.ipynb")}


def graded(tmp_path, *more, folder=None, handed=None):
    paths = [folder or tmp_path / "hw", handed or tmp_path / "in", "--out", tmp_path / "marks.csv"]
    main(["homework", "grade", *map(str, paths), *more])
    return pd.read_csv(
        tmp_path / "marks.csv", dtype={"id": str, "note": str}, index_col="id"
    ).fillna({"note": ""})


@pytest.fixture(autouse=True)
def fixed_secret(monkeypatch):
    monkeypatch.setattr(make.secrets, "token_hex", lambda n: "0" * 2 * n)


@pytest.mark.parametrize("which", sets.SETS)
def test_a_solution_earns_every_mark_and_a_neighbours_numbers_do_not(tmp_path, which):
    blank = made(tmp_path, ["007", "008"], which)
    nbformat.validate(nbformat.read(blank["007"], 4))
    first = json.loads((tmp_path / "hw/key/key.json").read_text())["students"][0]["questions"]
    copied = [
        f"q{i} = {q['answer']!r}"
        for i, q in enumerate(first, 1)
        if not isinstance(q["answer"], str)
    ]
    hand_in(blank["007"], tmp_path / "in/renamed.ipynb", which=which, written="<b>Mine</b>")
    hand_in(blank["007"], tmp_path / "in/lms_008_late.ipynb", *copied)
    marks = graded(tmp_path)
    # A name or a count can be right by luck, and "decision" asks for two counts.
    lucky = 4 if which == "decision" else 2
    assert marks["total"]["007"] == 10 and marks["total"]["008"] <= lucky
    assert which != "decision" or marks["q1"]["008"] == marks["q2"]["008"] == 0
    assert marks["note"].tolist() == ["", "This notebook was made for another student"]
    page = (tmp_path / "marks_written.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Mine" in page and "Rubric" in page
    assert "Expected: " in (tmp_path / "marks_feedback/008.txt").read_text(encoding="utf-8")


def test_a_missing_broken_or_endless_notebook_costs_only_its_own_marks(tmp_path, capsys):
    blank = made(tmp_path, ["gone", "torn", "endless", "crash", "=1+1"], "curves")
    key = json.loads((tmp_path / "hw/key/key.json").read_text())["students"]
    hand_in(blank["endless"], tmp_path / "in/endless.ipynb", "while True: pass", which="curves")
    right = f"q2 = {key[3]['questions'][1]['answer']}"
    hand_in(blank["crash"], tmp_path / "in/crash/x.ipynb", "1 / 0", right, "import os; os._exit(1)")
    (tmp_path / "in/torn.ipynb").write_text('{"cells": [')
    (tmp_path / "in/stranger.ipynb").write_text("[]")
    marks = graded(tmp_path, "--timeout", "16")
    assert marks["total"].to_dict() == {"gone": 0, "torn": 0, "endless": 10, "crash": 2, "'=1+1": 0}
    causes = ["No notebook", "not a readable", "too long", "ZeroDivisionError", "No notebook"]
    assert all(cause in note for cause, note in zip(causes, marks["note"], strict=True))
    said = capsys.readouterr().out
    assert "runs the students' code" in said and "stranger.ipynb" in said


def test_nothing_is_overwritten_and_the_students_get_no_secret(tmp_path, monkeypatch):
    made(tmp_path, ["ada"], "curves")
    before = {p: p.read_bytes() for p in (tmp_path / "hw").rglob("*") if p.is_file()}
    with pytest.raises(SystemExit, match="there already"):
        made(tmp_path, ["ada"], "curves")
    (tmp_path / "marks.csv").write_text("mine")
    with pytest.raises(SystemExit, match="there already"):
        graded(tmp_path, handed=tmp_path / "hw/students")
    assert before == {p: p.read_bytes() for p in (tmp_path / "hw").rglob("*") if p.is_file()}
    assert not any(b"0" * 64 in content for p, content in before.items() if "students" in p.parts)
    monkeypatch.undo()
    make.make(read_roster(tmp_path / "roster.csv"), tmp_path / "again", "curves")
    data = "students/ada/data.csv"
    assert (tmp_path / "again" / data).read_bytes() != before[tmp_path / "hw" / data]


def test_a_key_and_notebooks_of_version_1_are_still_graded(tmp_path):
    """Never make this sample anew: it stands for what teachers have stored."""
    sample = DATA / "homework_v1"
    marks = graded(tmp_path, folder=sample, handed=sample / "submissions")
    assert marks["total"].to_dict() == {"007": 10, "zoe": 2}
    assert "They steal" in (tmp_path / "marks_written.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("which", ["design", "decision"])
def test_a_stored_notebook_that_calls_auto_and_plan_keeps_its_marks(tmp_path, which):
    """These keys were made by a release whose "auto" and `plan` gave other figures."""
    sample = shutil.copytree(DATA / f"homework_v1_{which}", tmp_path / "hw")
    student = json.loads((sample / "key/key.json").read_text())["students"][0]
    stored = [sets.Question(**question) for question in student["questions"]]
    today = next(asked_again(stored, pd.read_csv(sample / f"key/data/{student['id']}.csv.gz")))
    assert [q.text for q in today] == [q.text for q in stored]
    assert not all(
        agrees(b.answer, a.answer, a.within) for a, b in zip(stored[:-1], today, strict=False)
    )
    assert graded(tmp_path, handed=sample / "submissions")["total"][student["id"]] == 10

    typed = [f"q{i} = {question.answer!r}" for i, question in enumerate(stored[:-1], 1)]
    hand_in(next((sample / "submissions").iterdir()), tmp_path / "again/in/typed.ipynb", *typed)
    assert graded(tmp_path / "again", folder=sample)["total"][student["id"]] == 10


def test_a_key_from_a_later_release_is_refused(tmp_path):
    key = shutil.copytree(DATA / "homework_v1", tmp_path / "hw") / "key/key.json"
    key.write_text(key.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(SystemExit, match="Upgrade"):
        graded(tmp_path)


def test_a_key_of_version_2_is_still_graded(tmp_path):
    """Never make this sample anew either. Its set is `learning`, made small."""
    sample = DATA / "homework_v2"
    assert graded(tmp_path, folder=sample, handed=sample / "submissions")["total"]["12345"] == 10
    assert (tmp_path / "marks_gradebook.csv").read_text().endswith('"Lee, Ann",12345,A,10\n')
