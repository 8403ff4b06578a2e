"""Telling a student whether an answer is right, without giving it away."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qinikit._errors import listing, one_of
from qinikit.exercises import _foundations, _practice
from qinikit.exercises._exercise import Exercise

EXERCISES = _foundations.EXERCISES | _practice.EXERCISES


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
    try:
        given = _answers(task, answer)
        if any(value is ... or value is None for value in given):
            fix = (
                "Return your result in place of the ..."
                if task.cases
                else "Replace the ... with your answer."
            )
            return Feedback(False, f"○ Exercise {number} is not answered yet. {fix}")
        problem = _problem(task, given)
    except Exception as error:  # the student's own code
        problem = f"Trying your answer raised {type(error).__name__}: {error}"
    if problem:
        return Feedback(False, f"✗ Exercise {number}: not yet. {problem}")
    return Feedback(True, f"✓ Exercise {number} is correct.")


def _answers(task: Exercise, answer: Any) -> list[Any]:
    if task.cases is None or answer is ... or answer is None:
        return [answer]
    if not callable(answer):
        raise TypeError("pass the function itself, without calling it")
    return [answer(*copy.deepcopy(case)) for case in task.cases()]


def _problem(task: Exercise, given: list[Any]) -> str:
    if task.choices:
        given = [str(given[0]).strip().casefold()]
        if given[0] not in task.choices:
            return f"Answer with one of {listing(task.choices)}."

    def agrees(way: Callable[..., Any]) -> bool:
        expected = [way(*case) for case in (task.cases() if task.cases else [()])]
        if task.choices:
            return given == expected
        tolerance = 1e-6 if task.cases else task.tolerance
        return all(
            np.shape(ours) == np.shape(theirs)
            and np.allclose(np.asarray(theirs, dtype=float), ours, rtol=tolerance, atol=1e-9)
            for ours, theirs in zip(expected, given, strict=True)
        )

    if agrees(task.solve):
        return ""
    return next((hint for hint, way in task.mistakes.items() if agrees(way)), task.hint)
