"""A student who does what the lessons teach gets the marks, however the work arrives."""

import csv
import json
import os
import warnings
import zipfile
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit.__main__ import main
from qinikit._homework import grade, inside, make, sets, submissions
from qinikit._homework.marking import earned
from qinikit._homework.roster import read_roster
from qinikit._homework.sets import Question
from tests.conftest import DATA
from tests.homework.solutions import hand_in, solution
from tests.homework.test_homework import fixed_secret, graded, made  # noqa: F401


def marks_of(which, seed, tmp_path, change=lambda code: code):
    """A solution's marks, without a process of its own."""
    homework = sets.draw(which, seed, make.N_BUYERS)
    homework.data.to_csv(tmp_path / "data.csv", index=False)
    names = {"df": pd.read_csv(tmp_path / "data.csv"), "np": np, "pd": pd, "qinikit": qinikit}
    text = " ".join([homework.story, *(question.text for question in homework.questions)])
    with warnings.catch_warnings(action="ignore"):
        exec(change(solution(which, text)), names)
    questions = grade._questions({"questions": map(asdict, homework.questions)})
    answers = {
        name: inside._called(names[name], q.cases) if q.cases else inside._plain(names.get(name))
        for name, q in questions.items()
    }
    return grade._marks(questions, answers, tmp_path / "data.csv")


@pytest.mark.parametrize("which", sets.SETS)
def test_the_lessons_own_calls_earn_every_mark(which, tmp_path):
    students = {"decision": 3, "learning": 4}.get(which, 10)
    assert [sum(marks_of(which, s, tmp_path).values()) for s in range(students)] == [10] * students


def test_a_valid_interval_earns_its_marks_and_one_that_assumes_too_much_does_not(tmp_path):
    def by(estimator):
        return lambda code: code.replace('"auto"', repr(estimator))

    assert {sum(marks_of("design", seed, tmp_path, by("ipw")).values()) for seed in range(6)} == {
        10
    }
    assert all(marks_of("design", seed, tmp_path, by("naive"))["q3"] == 0 for seed in range(3))


def test_the_wrong_model_loses_only_its_own_mark(tmp_path):
    def wrongly(code):
        return code.replace("poor, good = sorted", "good, poor = sorted")

    marks = marks_of("decision", 0, tmp_path, wrongly)
    assert marks.pop("q1") < 2 and marks == {"q2": 4, "q3": 2, "q4": 2}


def test_a_policy_of_thieves_or_one_over_budget_earns_nothing(tmp_path):
    thieves = "own[1].predict(new) - own[0].predict(new)"
    for policy in (
        f"pd.Series({thieves}).rank(method='first', pct=True) > 0.8",
        "np.ones(len(new))",
    ):
        more = f"new = df[df['when'] == 'tomorrow'][traits]\nq3 = {policy}"
        assert marks_of("learning", 0, tmp_path, lambda code, more=more: code + more)["q3"] == 0


@pytest.mark.parametrize(
    ("given", "right", "marks"),
    [
        (["Whole cluster", 7.0], ["whole clusters", 7], 4),
        (["coins", 8.0], ["coins", 7], 2),
        (["holdout", 8.0], ["coins", 7], 0),
        ("Can't tell.", "cannot tell", 4),
        ("cannot tell", [-1, 9], 4),
        ("cannot tell", [1, 9], 0),
        ([-1e9, 1e9], [-1, 9], 0),
    ],
)
def test_spellings_and_part_marks(given, right, marks):
    assert earned(given, Question("", 4, right)) == marks


def test_a_first_cell_from_another_machine_and_a_loop_in_c_cost_nothing(tmp_path, capsys):
    blank = made(tmp_path, ["away", "loop"], "curves")
    hand_in(blank["loop"], tmp_path / "in/loop.ipynb", "sum(range(10**12))", which="curves")
    hand_in(blank["away"], tmp_path / "in/away.ipynb", which="curves")
    notebook = json.loads((tmp_path / "in/away.ipynb").read_text())
    first = notebook["cells"][1]["source"].replace("data.csv", "C:\\Users\\me\\data.csv")
    again = "df = pd.read_csv('/content/' + 'data.csv')"
    notebook["cells"][1]["source"] = f"%matplotlib inline\nimport no_such_plots\n{first}\n{again}"
    (tmp_path / "in/away.ipynb").write_text(json.dumps(notebook))
    assert graded(tmp_path, "--timeout", "12")["total"].tolist() == [10, 10]
    said = capsys.readouterr().out
    assert "Look at away" in said and "took too long" in said


def students_of(tmp_path):
    return make.read_key(tmp_path / "hw")["students"]


def test_the_work_is_found_among_folders_blanks_and_zips(tmp_path):
    blank, handed = made(tmp_path, ["1", "2", "3", "copier"], "curves"), tmp_path / "in"
    for path, student, code in [
        ("1/2.ipynb", "2", "q1 = 2"),
        ("1/Untitled.ipynb", "2", ""),
        ("1/work.ipynb", "3", "q1 = 0"),
        ("1/work-1.ipynb", "3", "q1 = 3"),
        ("copier/1.ipynb", "1", "q1 = 4"),
    ]:
        hand_in(blank[student], handed / path, code)
        os.utime(handed / path, (1e9 + (not code),) * 2)
    hand_in(blank["1"], tmp_path / "mine.ipynb", "q1 = 1")
    (handed / "2").mkdir()
    with zipfile.ZipFile(handed / "2/upload.zip", "w") as archive:
        archive.write(tmp_path / "mine.ipynb", "../../../1.ipynb")
    found = submissions.find(handed, students_of(tmp_path))
    assert {student: own[0].code[-1][-1] for student, own in found.items()} == {
        "1": "1", "2": "2", "3": "3", "copier": "4"
    }  # fmt: skip
    assert not list(tmp_path.parent.glob("1.ipynb"))


def test_another_weeks_questions_are_noticed_and_a_written_answer_is_found_anywhere(tmp_path):
    blank = made(tmp_path, ["ada"], "curves")["ada"]
    student, content = students_of(tmp_path)[0], json.loads(blank.read_text())
    content["cells"][-2]["source"] += "\nThey steal."
    content["cells"][-1] = content["cells"][1] | {"source": "# Neither is."}
    notebook = submissions.Notebook.read(blank, 0, json.dumps(content))
    assert notebook.written(6, student["questions"][5]["text"]) == "They steal.\n\n# Neither is."
    other = make.read_key(DATA / "homework_v1_design")["students"][0]
    assert notebook.asks_others(other) and not notebook.asks_others(student)


CANVAS = """Student,ID,SIS User ID,SIS Login ID,Section,Quiz (7)
,,,,,Manual Posting
    Points Possible,,,,,5.00
"García, José",12345,s1,jg,A,4.50
"=Lee, Ann",23456,s2,al,A,-1.00
"Roy, Bo",34567,s3,br,A,
"Student, Test",99999,,abc,A,
"""
MOODLE = """First name,Last name,ID number,Institution,Email address,Course total (Real)
Anna,Müller,007,,am@example.org,-
Anna,Smith,008,,as@example.org,-
Bo,Roy,009,,br@example.org,-
"""


@pytest.mark.parametrize(
    ("text", "ids", "names", "column"),
    [
        (
            CANVAS,
            ["12345", "23456", "34567"],
            ["garciajose_LATE_12345_67890_work-1.ipynb", "leeann_23456_67891_12345.ipynb"],
            ["hw", "10", "2", "0"],
        ),
        (
            MOODLE,
            ["007", "008", "009"],
            [f"Anna {n}_4711_assignsubmission_file/007.ipynb" for n in ("Müller", "Smith")],
            ["hw", "2", "0"],
        ),
    ],
    ids=["canvas", "moodle"],
)
def test_a_gradebook_goes_there_and_back(tmp_path, capsys, text, ids, names, column):
    (tmp_path / "book.csv").write_text(text, encoding="utf-8")
    main(["homework", "make", str(tmp_path / "book.csv"), str(tmp_path / "hw"), "--set", "curves"])
    students = students_of(tmp_path)
    assert [student["id"] for student in students] == ids
    blank = tmp_path / f"hw/students/{ids[0]}/{ids[0]}.ipynb"
    hand_in(blank, tmp_path / "work.ipynb", f"q2 = {students[0]['questions'][1]['answer']}")
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        for name in names:  # the second student hands in the first's notebook
            archive.write(tmp_path / "work.ipynb", name)
    assert "another student" in graded(tmp_path, handed=tmp_path / "in.zip")["note"].iloc[1]
    assert f"Missing: {ids[2]}" in capsys.readouterr().out
    book = list(csv.reader((tmp_path / "marks_gradebook.csv").read_text("utf-8-sig").splitlines()))
    assert all(student in row for student, row in zip(ids, book[-2:], strict=False))
    assert [row[-1] for row in book] == column


def test_a_workbook_a_fence_and_a_chosen_column(tmp_path):
    pd.DataFrame({"id": ["007", "NA"]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_roster(tmp_path / "a.xlsx").ids == ["007", "NA"]
    for text in (
        "```csv\nid\n007\nb8\n```\n",
        "| id | name |\n|---|---|\n| 007 | A |\n| b8 | B |\n",
    ):
        (tmp_path / "a.csv").write_text(text)
        assert read_roster(tmp_path / "a.csv").ids == ["007", "b8"]
    (tmp_path / "a.csv").write_text(
        "Section,ID,Student\n,,Puntos posibles\nA,7,Ann\nA,9,Test Student"
    )
    assert read_roster(tmp_path / "a.csv").ids == ["7"]
    (tmp_path / "a.csv").write_text(CANVAS, encoding="utf-8")
    assert read_roster(tmp_path / "a.csv", "sis login id").ids == ["jg", "al", "br"]
    with pytest.raises(qinikit.QiniError, match="columns are 'Student'"):
        read_roster(tmp_path / "a.csv", "login")
