"""What goes back to Canvas or Moodle changes this homework's marks, and nothing else."""

import csv
import json
import os
import re
import subprocess
import sys

import pytest

from qinikit import QiniError
from qinikit._homework import make, submissions
from qinikit._homework.grade import grade
from qinikit._homework.gradebook import Gradebook
from qinikit._homework.roster import read_roster
from tests.homework.solutions import hand_in
from tests.homework.test_homework import made

CANVAS = """LastName,FirstName,ID,SIS Login ID,Section,Notes,Essay (71),Uplift (72),Final Score
,,,,,,Manual Posting,,
    Points Possible,,,,,,20.00,13.00,(read only)
Roy,Bo,501,br,A,+1 week,12.00,,60
Woś,Ida,502,iw,A,,,EX,0
Student,Test,599,f00,A,,,,0
"""
WORKSHEET = """{}
{who}31,Bo Roy,a@example.org,,13.00,-,Good
{who}32,Ida D'Arcy,b@example.org,,13.00,-,
{who}33,Bo Roy,c@example.org,,13.00,-,
"""
ENGLISH = WORKSHEET.format(
    "Identifier,Full name,Email address,Grade,Maximum grade,Last modified (grade),Feedback",
    who="Participant ",
)
GERMAN = WORKSHEET.format(
    "ID,Vollständiger Name,E-Mail,Bewertung,Bestwertung,Zuletzt geändert (Bewertung),Feedback",
    who="Teilnehmer/in",
)
EXPORT = """{},"Tarea: Uplift 1 (Real)","Total (Real)",Descargado
Bo,Roy,s1,,,a@example.org,-,7,1700000000
Ida,D'Arcy,s2,,,b@example.org,-,-,1700000000
"""
OLD = EXPORT.format("First name,Surname,ID number,Institution,Department,Email address")
SPANISH = EXPORT.format("Nombre,Apellido(s),Número de ID,Institución,Departamento,Correo")


def roster_of(tmp_path, text):
    (tmp_path / "book.csv").write_text(text, encoding="utf-8")
    return read_roster(tmp_path / "book.csv")


def uploaded(tmp_path, text, wanted=None):
    """The file in which only the first student has a mark."""
    roster = roster_of(tmp_path, text)
    book = Gradebook.of(roster.stored)
    content = book.with_marks(book.marks_column(wanted), wanted or "hw", 10, {roster.ids[0]: 8})
    return [",".join(row) for row in csv.reader(content.decode("utf-8-sig").splitlines())]


@pytest.mark.parametrize(
    ("wanted", "title", "points"),
    [(None, "hw", "10"), ("uplift", "Uplift (72)", "13.00"), ("Later", "Later", "10")],
)
def test_canvas_gets_no_other_grade_and_no_blank(tmp_path, wanted, title, points):
    assert uploaded(tmp_path, CANVAS, wanted) == [
        f"LastName,FirstName,ID,SIS Login ID,Section,{title}",
        f"    Points Possible,,,,,{points}",
        "Roy,Bo,501,br,A,8",
    ]


def test_moodle_gets_the_marks_where_it_reads_them(tmp_path):
    assert uploaded(tmp_path, ENGLISH) == [
        "Identifier,Full name,Email address,Grade,Last modified (grade)",
        "Participant 31,Bo Roy,a@example.org,8,-",
    ]
    assert uploaded(tmp_path, GERMAN)[1] == "Teilnehmer/in31,Bo Roy,a@example.org,8,-"
    assert uploaded(tmp_path, SPANISH, "Uplift 1") == [
        "Nombre,Apellido(s),Número de ID,Correo,Tarea: Uplift 1 (Real)",
        "Bo,Roy,s1,a@example.org,8",
    ]
    assert uploaded(tmp_path, "ada\nbo\n") == ["ada,8"]


@pytest.mark.parametrize(
    ("text", "wanted", "cause"),
    [
        (CANVAS, "ID", "names an assignment"),
        (CANVAS.replace("Essay", "Uplift"), "Uplift", "Give one in full"),
        (ENGLISH, "Uplift", "from 'Grade'"),
    ],
)
def test_a_column_that_cannot_take_the_marks_is_refused(tmp_path, text, wanted, cause):
    with pytest.raises(QiniError, match=cause):
        uploaded(tmp_path, text, wanted)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (CANVAS, ["501", "502"]),
        (SPANISH, ["s1", "s2"]),
        (SPANISH.replace(",", ":"), ["s1", "s2"]),
        (SPANISH.replace("s2", ""), ["a@example.org", "b@example.org"]),
        ("name,ID,week 1\nBo Roy,7,3\nIda Woś,8,4", ["7", "8"]),
        ("Name,Student ID\nBo Roy,7\nIda Woś,8", ["7", "8"]),
        ("Kürzel 1,Post\nbr,a@example.org\niw,b@example.org", ["br", "iw"]),
        ("c:1\nc:2", ["c:1", "c:2"]),
    ],
)
def test_the_ids_are_found_in_any_layout(tmp_path, text, ids):
    assert roster_of(tmp_path, text).ids == ids


def test_an_export_without_a_known_id_asks_for_one(tmp_path):
    with pytest.raises(QiniError, match="--id"):
        roster_of(tmp_path, SPANISH.replace("@", ".").replace("Número de ID", "Código"))


@pytest.mark.parametrize("text", [ENGLISH, GERMAN, OLD, SPANISH])
def test_a_copy_is_its_senders_and_a_stranger_replaces_nobody(tmp_path, text):
    roster = roster_of(tmp_path, text)
    senders = ["Bo Roy_31", "Ida DArcy_32", "Bo Roy_33"][: len(roster.ids)]
    for sender in [*senders, "Al Other_39"]:
        (folder := tmp_path / f"in/{sender}_assignsubmission_file").mkdir(parents=True)
        (folder / f"{roster.ids[0]}.ipynb").write_text('{"cells": []}')
    students = [{"id": student, "file": student, "questions": []} for student in roster.ids]
    found = submissions.find(tmp_path / "in", students, Gradebook.of(roster.stored))
    assert {student: [n.sender for n in own] for student, own in found.items()} == {
        **{student: [sender[-2:]] for student, sender in zip(roster.ids, senders, strict=True)},
        None: ["39"],
    }
    assert found[None][0].stranger


def test_work_from_colab_is_graded_on_a_windows_console(tmp_path):
    blank = made(tmp_path, ["woś", "żak"], "curves")["woś"]
    read = 'print("\\u2190"); import io; from google.colab import files\n'
    read += 'df = pd.read_csv(io.BytesIO(files.upload()["data (1).csv"]))'
    hand_in(blank, tmp_path / "in/work.ipynb", which="curves")
    work = tmp_path / "in/work.ipynb"
    old = 'df = pd.read_csv(\\"data.csv\\")'
    assert old in work.read_text()
    work.write_text(work.read_text().replace(old, json.dumps(read)[1:-1]))
    paths = [tmp_path / "hw", tmp_path / "in", "--out", tmp_path / "marks.csv", "--column", "Ż"]
    done = subprocess.run(
        [sys.executable, "-m", "qinikit", "homework", "grade", *paths],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert b"Missing: \\u017cak" in done.stdout and b"Look at" not in done.stdout
    assert (tmp_path / "marks_gradebook.csv").read_text("utf-8-sig") == "id,Ż\nwoś,10\n"


def test_work_that_cannot_be_marked_is_named_and_replaces_no_grade(tmp_path):
    roster = roster_of(tmp_path, CANVAS.replace("Student,Test", "Li,Al"))
    make.make(roster, tmp_path / "hw", "curves")
    blank = tmp_path / "hw/students/502/502.ipynb"
    hand_in(blank, tmp_path / "in/wosida_502_1_hw.ipynb", which="curves")
    for name in ("wosida_502_2_hw.pdf", "roybo_501_3_hw.pdf", "lial_599_4_hw.ipynb", "notes.pdf"):
        (tmp_path / "in" / name).write_text("%PDF")
    said = "\n".join(grade(tmp_path / "hw", tmp_path / "in", tmp_path / "m.csv", column="Uplift"))
    assert "of 1 of 3 students" in said and "grades in it for '502'" in said
    assert re.findall(r"\w+\.(?:pdf|ipynb)", said) == ["roybo_501_3_hw.pdf", "lial_599_4_hw.ipynb"]
    rows = list(csv.reader((tmp_path / "m_gradebook.csv").read_text("utf-8-sig").splitlines()))
    assert [(row[2], row[-1]) for row in rows[2:]] == [("502", "10")]
