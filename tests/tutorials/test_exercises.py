"""That each solution passes is tested by nbval, and by test_notebooks.py on its saved output."""

import pytest

from qinikit.exercises import check
from qinikit.exercises._check import EXERCISES


@pytest.mark.parametrize("number", EXERCISES)
def test_a_blank_is_not_correct_and_says_so(number):
    for blank in (..., None, *[lambda *args: ...] * bool(EXERCISES[number].cases)):
        feedback = check(number, blank)
        assert not feedback.correct
        assert "not answered yet" in feedback.message


@pytest.mark.parametrize("number", EXERCISES)
def test_each_usual_mistake_fails_with_its_own_hint(number):
    task = EXERCISES[number]
    if task.choices:
        assert [check(number, choice.upper()).correct for choice in task.choices].count(True) == 1
    else:
        assert task.mistakes
    for hint, mistake in task.mistakes.items():
        feedback = check(number, mistake if task.cases else mistake())
        assert not feedback.correct
        assert hint in feedback.message


@pytest.mark.parametrize("answer", ["ten", [1, 2], float("nan"), lambda *args: 1 / 0])
@pytest.mark.parametrize("number", ["1.1", "1.2", "1.3"])
def test_nonsense_gets_a_sentence_and_no_traceback(number, answer):
    assert "not yet" in check(number, answer).message
