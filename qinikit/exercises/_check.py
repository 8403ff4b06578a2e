"""Telling a student whether an answer is right, without giving away how to get it."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qinikit._errors import listing, one_of
from qinikit.exercises import _cases, _designs, _foundations, _practice
from qinikit.exercises._exercise import Exercise
from qinikit.exercises._in_words import IN_WORDS

EXERCISES = _foundations.EXERCISES | _practice.EXERCISES | _designs.EXERCISES | _cases.EXERCISES


@dataclass(frozen=True, repr=False)
class Feedback:
    """A check's verdict: whether the answer is `correct`, and the `message` that says so."""

    correct: bool
    message: str

    def __repr__(self) -> str:
        return self.message


def check(exercise: str, answer: Any) -> Feedback:
    """Check an answer. A wrong or blank one gets a hint, and never raises.

    Parameters
    ----------
    exercise : str
        Its number, such as ``"4.2"``.
    answer : number, str or function
        ``...`` stands for no answer yet.

    Returns
    -------
    Feedback
    """
    number = one_of("exercise", str(exercise), EXERCISES)
    task = EXERCISES[number]
    if isinstance(answer, str) and number in IN_WORDS:
        word = answer.strip().casefold()
        if word in IN_WORDS[number].choices:
            return _in_words(number, word)
    try:
        if answer is ... or answer is None:
            problem = None
        else:
            judge = _of_function if task.cases else _of_choice if task.choices else _of_number
            problem = judge(task, answer)
    except Exception as error:  # the student's own object
        problem = f"Trying your answer raised {type(error).__name__}: {error}"
    if problem is None:
        fix = "Return your result in place of the ..."
        fix = fix if task.cases else "Replace the ... with your answer."
        return Feedback(False, f"○ Exercise {number} is not answered yet. {fix}")
    if problem:
        return Feedback(False, f"✗ Exercise {number}: not yet. {problem}")
    return Feedback(True, f"✓ Exercise {number} is correct. {task.why}")


def _in_words(number: str, word: str) -> Feedback:
    task, now = IN_WORDS[number], "The current lesson asks for a number here."
    if word == task.solve():
        return Feedback(True, f"✓ Exercise {number} is correct, as a prediction. {now}")
    return Feedback(False, f"✗ Exercise {number}: not yet. {task.hint} {now}")


def _shown(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        value = value.round(4)
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return text if len(text) <= 200 else f"{text[:200]}…"


def _same(given: Any, expected: Any, tolerance: float) -> bool:
    try:
        given = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return False
    return given.shape == np.shape(expected) and np.allclose(given, expected, tolerance, 1e-9)


def _hint(task: Exercise, agrees: Callable[[Callable[..., Any]], bool]) -> str:
    return next((hint for hint, way in task.mistakes.items() if agrees(way)), task.hint)


def _of_choice(task: Exercise, answer: Any) -> str:
    word = str(answer).strip().casefold().replace("can't", "cannot")
    if word not in task.choices:
        return f"Answer with one of {listing(task.choices)}."
    return "" if word == task.solve() else _hint(task, lambda way: way() == word)


def _of_number(task: Exercise, answer: Any) -> str:
    """The right number is the answer itself, so only its direction is shown."""
    right = task.solve()
    if _same(answer, right, task.tolerance):
        return ""
    expected = "one number"
    if np.shape(right) == () and _same(answer, right, 1e100):  # any finite number
        expected = f"a {'smaller' if float(answer) > right else 'larger'} number"
    hint = _hint(task, lambda way: _same(answer, way(), task.tolerance))
    return f"{hint}\n  you gave: {_shown(answer)}\n  expected: {expected}"


def _input(function: Any, case: tuple[Any, ...]) -> str:
    try:
        named = inspect.signature(function).bind(*case).arguments
    except (TypeError, ValueError):
        return ", ".join(map(_shown, case))
    return ", ".join(f"{name}={_shown(value)}" for name, value in named.items())


def _of_function(task: Exercise, function: Any) -> str | None:
    if not callable(function):
        return "Pass the function itself, without calling it."
    assert task.cases is not None
    cases, results = task.cases(), []
    for case in cases:
        try:
            results.append(function(*copy.deepcopy(case)))
        except Exception as error:
            results.append(error)
    if all(result is ... or result is None for result in results):
        return None

    def wrong(way: Callable[..., Any]) -> list[int]:
        return [i for i, case in enumerate(cases) if not _same(results[i], way(*case), 1e-6)]

    if not (failed := wrong(task.solve)):
        return ""
    smallest = min(failed, key=lambda i: sum(map(np.size, cases[i])))
    case, result = cases[smallest], results[smallest]
    got = f"{type(result).__name__}: {result}" if isinstance(result, Exception) else _shown(result)
    return (
        f"{_hint(task, lambda way: not wrong(way))}\n  input:    {_input(function, case)}\n"
        f"  you gave: {got}\n  expected: {_shown(task.solve(*case))}"
    )
