"""No mark is lost on the way from a student's upload to the gradebook without a word."""

import codecs
import json
import shutil

import pytest

from qinikit import QiniError
from qinikit._homework import make, submissions
from qinikit._homework.grade import grade
from qinikit._homework.gradebook import Gradebook
from qinikit._homework.upload import upload_advice
from tests.homework.test_gradebook import CANVAS, ENGLISH, GERMAN, OLD, roster_of


def advice(tmp_path, text, wanted=None):
    """For an upload in which the first student has 8 of 10."""
    roster = roster_of(tmp_path, text)
    book = Gradebook.of(roster.stored)
    return " ".join(upload_advice(book, book.marks_column(wanted), {roster.ids[0]: 8}, 10, 13, []))


def test_a_worksheet_says_how_to_regrade_and_an_export_that_it_overrides(tmp_path):
    assert "modified more recently" in advice(tmp_path, GERMAN)
    assert "An upload replaces" not in advice(tmp_path, ENGLISH)
    assert "modified more recently" not in advice(tmp_path, CANVAS)
    said = advice(tmp_path, OLD, "Uplift 1")
    assert "override" in said and "Map that column" in said and "maximum grade is 13" in said


@pytest.mark.parametrize(
    ("text", "wanted"), [(ENGLISH, None), (GERMAN, None), (CANVAS, "Uplift")], ids=range(3)
)
def test_a_maximum_that_is_not_the_homeworks_gets_a_warning(tmp_path, text, wanted):
    assert "Warning" not in advice(tmp_path, text, wanted)
    for hundred in ("100.00", '"100,00"'):
        assert "as 10 of 100" in advice(tmp_path, text.replace("13.00", hundred), wanted)


def test_the_students_whom_moodle_would_skip_are_named(tmp_path):
    assert "skip 'a@example.org'" in advice(tmp_path, ENGLISH.replace("13.00", "5.00"))
    locked = ENGLISH.replace("Feedback", "Grade can be changed").replace("Good", "No")
    assert "of 'a@example.org' are locked" in advice(tmp_path, locked)


def test_capitals_are_read_and_silence_and_another_assignments_numbers_are_flagged(tmp_path):
    roster = roster_of(tmp_path, ENGLISH.replace("33,Bo Roy", "33,Al Li"))
    make.make(roster, tmp_path / "hw", "curves", 500)
    key = make.read_key(tmp_path / "hw")["students"][0]["questions"]
    work = {
        "Bo Roy_31": f"q1 = ...\nQ1 = {key[0]['answer']}\nq2 = {key[1]['answer']}\nQ2 = -1",
        "Ida DArcy_82": "first = 0.5",
    }
    for sender, code in work.items():
        (folder := tmp_path / f"in/{sender}_assignsubmission_file").mkdir(parents=True)
        cells = [{"cell_type": "code", "source": code}]
        (folder / "hw.ipynb.json").write_text(json.dumps({"cells": cells}))
    said = "\n".join(grade(tmp_path / "hw", tmp_path / "in", tmp_path / "m.csv", jobs=1))
    total = key[0]["marks"] + key[1]["marks"]
    assert f"a@example.org,{total}," in (tmp_path / "m_gradebook.csv").read_text()
    assert "Look at b@example.org: 'The notebook gave no answer" in said
    assert "Look at a@" not in said
    assert "Warning: 'b@example.org' handed in under other participant numbers" in said


@pytest.mark.parametrize("zipped", [False, True])
def test_a_notebook_is_found_under_any_ending_and_other_text_is_passed_over(tmp_path, zipped):
    (handed := tmp_path / "in").mkdir()
    names = ["a.ipynb.json", "b.ipynb.txt", "c.json", "d", "e.IPYNB (1).txt"]
    for name in names:
        (handed / name).write_text('{"cells": []}')
    for name in ("a.txt", "notes.json", "f.ipynb.txt", "g.rar"):
        (handed / name).write_text("{}")
    if zipped:
        handed = tmp_path / shutil.make_archive(tmp_path / "all", "zip", handed)
    students = [{"id": name, "file": name, "questions": []} for name in "abcdef"]
    found = submissions.find(handed, students)
    assert {s: [n.path.name for n in own] for s, own in found.items()} == {
        name[0]: [name] for name in [*names, "f.ipynb.txt"]
    }
    assert found["f"][0].cells is None


ROWS = "\nAda,Quill,S001\nŁucja,Żak,S002\n"


@pytest.mark.parametrize(
    "header",
    [
        'Prénom,"Nom de famille","Numéro d’identification"',
        "Nom,Prénom,Numéro d'étudiant",
        "Nombre,Apellido(s),Número de ID",
        "Voornaam,Achternaam,ID-nummer",
    ],
)
def test_first_names_are_not_taken_for_ids(tmp_path, header):
    assert roster_of(tmp_path, header + ROWS).ids == ["S001", "S002"]


@pytest.mark.parametrize(
    "header", ["Imię,Nazwisko,Indeks", "名,姓,学籍番号", "First name,Surname,Card"]
)
def test_names_before_an_unknown_column_of_ids_ask_for_it(tmp_path, header):
    with pytest.raises(QiniError, match="--id"):
        roster_of(tmp_path, header + ROWS)


def test_a_list_with_nothing_but_names_keeps_them_as_ids(tmp_path):
    assert roster_of(tmp_path, "First name,Surname\nAda,Quill\nBo,Roy").ids == ["Ada", "Bo"]


def test_only_canvas_with_split_names_goes_without_a_byte_order_mark(tmp_path):
    for text, marked in ((CANVAS, False), ("Student,ID,Section\nWoś,502,A", True)):
        book = Gradebook.of(roster_of(tmp_path, text).stored)
        content = book.with_marks(None, "hw", 10, {"502": 8})
        assert "Woś".encode() in content and content.startswith(codecs.BOM_UTF8) == marked
