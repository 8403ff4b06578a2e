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
    assert task.mistakes and task.why
    for hint, mistake in task.mistakes.items():
        feedback = check(number, mistake if task.cases else mistake())
        assert not feedback.correct
        assert hint in feedback.message


@pytest.mark.parametrize("answer", ["ten", [1, 2], float("nan"), lambda *args: 1 / 0])
@pytest.mark.parametrize("number", ["1.1", "1.2", "1.3"])
def test_nonsense_gets_a_sentence_and_no_traceback(number, answer):
    assert "not yet" in check(number, answer).message


@pytest.mark.parametrize(
    ("number", "right"),
    {
        "1.2": "same",
        "2.2": "higher",
        "5.2": "same",
        "6.3": "lower",
        "7.2": "same",
        "8.2": "lower",
    }.items(),
)
def test_a_released_notebooks_prediction_is_still_checked(number, right):
    words = ["higher", "same", "lower"]
    assert [word for word in words if check(number, word.upper()).correct] == [right]


def test_a_failed_check_shows_the_input_the_result_and_what_was_expected():
    lines = check("3.2", lambda policy, p: 7).message.splitlines()
    assert lines[1].startswith("  input:    policy=[") and lines[2] == "  you gave: 7"
    assert 0 < float(lines[3].removeprefix("  expected: ")) < 1
    assert "ZeroDivisionError" in check("3.2", lambda policy, p: 1 / 0).message
    assert check("1.1", 7).message.endswith("you gave: 7\n  expected: a smaller number")


@pytest.mark.parametrize("answer", [140.6, 105.1])
def test_the_capstones_hint_names_the_repeated_rows(answer):
    """With those rows left in, "auto" has given the first answer and "additive" the second."""
    assert "repeated rows" in check("17.2", answer).message
