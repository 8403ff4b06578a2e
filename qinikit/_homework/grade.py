"""Marks, feedback and the page of written answers."""

import csv
import importlib.util
import io
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from html import escape
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, QiniWarning, between, whole
from qinikit._homework.gradebook import Gradebook, encoded, inert
from qinikit._homework.make import read_key
from qinikit._homework.marking import asked_again, earned, share_of_best, spelled
from qinikit._homework.running import run
from qinikit._homework.sets import Question
from qinikit._homework.submissions import Notebook, find
from qinikit._homework.upload import upload_advice
from qinikit._progress import progress

SECONDS = 60.0
_ONE_AT_A_TIME = Lock()  # working out answers silences warnings, which is not safe in threads
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Written answers</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 50em; margin: 2em auto; padding: 0 1em }}
aside {{ position: sticky; top: 0; background: #eef4fa; padding: .6em 1em; border-radius: 4px }}
h3 {{ margin: 1.2em 0 0; font-size: 1em }} p {{ white-space: pre-wrap; margin: .2em 0 }}
</style>
<h1>Written answers</h1>{}</html>
"""


@dataclass(frozen=True)
class Marked:
    student: dict[str, Any]
    marks: dict[str, int]
    feedback: str
    notes: list[str]
    notebook: Notebook | None

    @property
    def ran(self) -> bool:
        return self.notebook is not None and self.notebook.cells is not None


def _questions(student: dict[str, Any]) -> dict[str, Question]:
    return {f"q{i}": Question(**q) for i, q in enumerate(student["questions"], 1)}


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "{} ({} to {})".format(
            *(_shown(value.get(k)) for k in ("estimate", "lower", "upper"))
        )
    if isinstance(value, list):
        return f"({', '.join(map(_shown, value[:8]))}{', …' * (len(value) > 8)})"
    return (
        "nothing" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    )


def _marks(questions: dict[str, Question], answers: dict[str, Any], data: Path) -> dict[str, int]:
    """The most that each answer earns: by the key, or by any other way that is right."""
    marks = {n: earned(answers.get(n), q) for n, q in questions.items() if q.answer is not None}

    def settled() -> bool:
        return all(marks[n] == questions[n].marks or answers.get(n) is None for n in marks)

    first = answers.get("q1")
    picked = spelled(first[0] if isinstance(first, list) and first else first)
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore", category=QiniWarning):
        others = [] if settled() else asked_again([*questions.values()], pd.read_csv(data), picked)
        for other in others:
            again = dict(zip(questions, other, strict=True))
            marks |= {n: max(marks[n], earned(answers.get(n), again[n])) for n in marks}
            if settled():
                break
    return marks


def _feedback(question: Question, given: Any, marks: int) -> list[str]:
    lines = [f"{marks} of {question.marks} marks.", f"You gave: {_shown(given)}"]
    if question.truth:
        share = share_of_best(given, question)
        rows = f"one 0 or 1 for each of {np.size(question.truth):,} rows, and a fifth of them 1"
        lines.append(f"It gains {share:.0%} of the best." if share >= 0 else f"Expected: {rows}.")
    elif marks < question.marks:
        lines += [f"For the inputs: {question.cases}"] if question.cases else []
        near = f", to within {question.within:.2g}" if question.within else ""
        lines.append(f"Expected: {_shown(question.answer)}{near}")
    return [*lines, question.advice] if marks < question.marks else lines


def _answers(
    notebook: Notebook, questions: dict[str, Question], data: Path, seconds: float
) -> tuple[dict[str, Any], list[str]]:
    """Run a notebook. Where `q1` is left blank, `Q1`, `q_1` or `Q_1` stands in for it."""
    spellings = {
        name: [start + name[1:] for start in ("q", "Q", "q_", "Q_")]
        for name, question in questions.items()
        if question.answer is not None
    }
    cases = {way: questions[name].cases for name, ways in spellings.items() for way in ways}
    given, notes = run(notebook.code, data, cases, seconds)
    answers = {
        name: next((given[way] for way in ways if given.get(way) is not None), None)
        for name, ways in spellings.items()
    }
    if notebook.code and all(answer is None for answer in answers.values()):
        notes.insert(0, f"The notebook gave no answer in any of {', '.join(answers)}")
    return answers, notes


def _mark(student: dict[str, Any], handed: list[Notebook], folder: Path, seconds: float) -> Marked:
    questions, notebook = _questions(student), handed[0] if handed else None
    data = folder / "key" / "data" / f"{student['file']}.csv.gz"
    answers: dict[str, Any] = {}
    if notebook is None:
        notes = ["No notebook was handed in"]
    elif notebook.cells is None:
        notes = [f"The file {notebook.path.name} is not a readable notebook, so it was not marked"]
    else:
        answers, notes = _answers(notebook, questions, data, seconds)
        if notebook.made_for not in (None, student["id"]):
            notes.insert(0, "This notebook was made for another student")
        elif notebook.asks_others(student):
            notes.insert(0, "Its questions differ from this homework's. Is it another week's?")
    if notebook and notebook.stranger:
        notes.insert(0, f"The sender of {notebook.path} is not on the roster")
    if len({each.sender for each in handed if each.sender}) > 1:
        notes.insert(0, "Different senders handed in this student's notebook")
    if len(handed) > 1:
        notes.append(f"Of {len(handed)} notebooks, {handed[0].path.name} was marked")
    marks, parts = _marks(questions, answers, data), []
    for name, question in questions.items():
        lines = [f"Your teacher marks this one, out of {question.marks}."]
        if name in marks:
            lines = _feedback(question, answers.get(name), marks[name])
        parts.append("\n  ".join([f"Question {name[1:]}. {question.text}", *lines]))
    most = sum(questions[name].marks for name in marks)
    top = [f"{student['id']}: {sum(marks.values())} of {most} marks, before the written answer."]
    return Marked(student, marks, "\n\n".join(["\n".join(top + notes), *parts]), notes, notebook)


def _marks_file(marked: list[Marked]) -> bytes:
    questions, text = _questions(marked[0].student), io.StringIO()
    run_names = list(marked[0].marks)
    written = [f"{name}_written" for name in questions if name not in run_names]
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["id", *run_names, "total", *written, "note"])
    for each in marked:
        marks, note = list(each.marks.values()), " ".join("; ".join(each.notes).split())[:300]
        writer.writerow([inert(each.student["id"]), *marks, sum(marks), *[""] * len(written), note])
    return encoded(text.getvalue())


def _written_page(marked: list[Marked]) -> str:
    parts = []
    for name, question in _questions(marked[0].student).items():
        if question.answer is None:
            parts.append(
                f"<section><h2>Question {name[1:]} ({question.marks} marks)</h2>"
                f"<p>{escape(question.text)}</p>"
                f"<aside><b>Rubric.</b> {escape(question.advice)}</aside>"
            )
            for each in marked:
                text = each.notebook.written(int(name[1:]), question.text) if each.notebook else ""
                answer = escape(text[:5_000]) or "<i>No answer.</i>"
                first = _questions(each.student)["q1"].answer
                key = f" <small>(key to question 1: {escape(_shown(first))})</small>"
                parts.append(f"<h3>{escape(each.student['id'])}{key}</h3><p>{answer}</p>")
            parts.append("</section>")
    return _PAGE.format("\n".join(parts))


def grade(
    folder: Path,
    submissions: Path,
    out: Path,
    seconds: float = SECONDS,
    jobs: int | None = None,
    column: str | None = None,
) -> list[str]:
    """Write the marks, the feedback and the page, and return the lines to print."""
    key, seconds = read_key(folder), between("--timeout", seconds, 1, 86_400)
    students = key["students"]
    jobs = min(4, os.cpu_count() or 1) if jobs is None else whole("--jobs", jobs, 1)
    if importlib.util.find_spec("IPython") is None:
        raise QiniError("Grading runs notebooks, which needs another package: pip install ipython")
    if out.is_dir():
        raise QiniError(f"--out names a file, such as {out / 'marks.csv'}, and not a folder.")
    ends = ("_feedback", "_written.html", "_gradebook.csv")
    feedback, page, book = (out.with_name(out.stem + end) for end in ends)
    for taken in (
        path for path in (out, feedback, page, book) if path.exists() or path.is_symlink()
    ):
        raise QiniError(f"{taken} is there already, and is left alone. Pass another --out.")
    roster = Gradebook.of(key["roster"]) if "roster" in key else None  # from version 2
    if roster is None and column is not None:
        raise QiniError("This key holds no roster, so there is no gradebook. Leave --column out.")
    place = roster.marks_column(column) if roster else None
    handed = find(submissions, students, roster)
    out.parent.mkdir(parents=True, exist_ok=True)

    def mark(student: dict[str, Any]) -> Marked:
        return _mark(student, handed.get(student["id"], []), folder, seconds)

    pool = ThreadPoolExecutor(jobs)
    try:
        marked = list(progress(pool.map(mark, students), len(students), "Students", delay=0))
    finally:
        pool.shutdown(cancel_futures=True)
    feedback.mkdir()
    files = {feedback / f"{m.student['file']}.txt": m.feedback + "\n" for m in marked}
    contents = {path: text.encode("utf-8", "replace") for path, text in files.items()}
    contents |= {page: _written_page(marked).encode("utf-8", "replace"), out: _marks_file(marked)}
    upload = []
    if roster:
        totals = {m.student["id"]: sum(m.marks.values()) for m in marked if m.ran}
        most = sum(q.marks for q in _questions(students[0]).values() if q.answer is not None)
        title = column or folder.resolve().name
        contents[book] = roster.with_marks(place, title, most, totals)
        where = f"the new column {title!r}" if place is None else repr(roster.titles[place])
        upload = [
            f"The gradebook, to upload: {book}",
            f"Its marks are in {where}. They are out of {most}, without the written answer.",
        ]
        with_written = sum(question.marks for question in _questions(students[0]).values())
        renumbered = [m.student["id"] for m in marked if m.notebook and m.notebook.renumbered]
        upload += upload_advice(roster, place, totals, most, with_written, renumbered)
    for path, content in contents.items():
        with open(path, "xb") as file:
            file.write(content)
    missing = [each.student["id"] for each in marked if each.notebook is None]
    return [
        f"Marked the notebooks of {sum(each.ran for each in marked)} of {len(marked)} students.",
        *[f"Missing: {', '.join(missing)}"] * bool(missing),
        *(
            f"Look at {each.student['id']}: {' '.join('; '.join(each.notes).split())[:200]!r}"
            for each in marked
            if each.notebook and each.notes
        ),
        *(
            f"Not marked, as its sender is not on the roster: {str(notebook.path)!r}"
            if notebook.stranger
            else f"Not marked, as its name tells no one student: {str(notebook.path)!r}"
            for notebook in handed.get(None, [])
        ),
        f"Marks: {out}",
        f"Feedback: {feedback}",
        f"Written answers, for you to mark: {page}",
        *upload,
    ]
