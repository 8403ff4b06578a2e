"""Six exercises as predictions in a word, which students' saved notebooks may still ask for."""

from functools import partial
from typing import Any

import numpy as np

from qinikit import estimators
from qinikit._toys import expectation, one_buyer, ten_customers
from qinikit.exercises._exercise import Exercise
from qinikit.exercises._foundations import _gain, _mean_gain, _naive_claim, _saturating
from qinikit.exercises._practice import _augmented, _product_gain

UP_OR_DOWN = ("higher", "same", "lower")


def change(before: float, after: float) -> str:
    return "same" if np.isclose(before, after) else "higher" if after > before else "lower"


def _end_if_reversed() -> str:
    df = ten_customers()
    ends = [_gain(d["treated"], d["bought"], np.ones(10), 0.5) for d in (df, df[::-1])]
    return change(*ends)


def _mean_with_a_bad_guess() -> str:
    policy = np.array([1.0, 1, 0])
    means = [expectation(partial(_augmented, guess=g), one_buyer, policy, 0.5)[0] for g in (0, 100)]
    return change(*means)


def _bias(estimator: Any, policy: list[int]) -> str:
    return change(_saturating(np.array(policy)).sum(), _mean_gain(estimator, policy))


IN_WORDS = {
    "1.2": Exercise(
        _end_if_reversed,
        "Which customers does the last point treat? Does their order matter there?",
        choices=UP_OR_DOWN,
    ),
    "2.2": Exercise(
        lambda: change(_naive_claim(0.1), _naive_claim(0.02)),
        "The naive estimator counts a switch between items as a gain. Are there more switches now?",
        choices=UP_OR_DOWN,
    ),
    "5.2": Exercise(
        lambda: _bias(estimators.fractional, [1, 1, 0, 0]),
        "Does the outcome depend on which items are discounted, or only on how many?",
        choices=UP_OR_DOWN,
    ),
    "6.3": Exercise(
        lambda: _bias(estimators.additive, [1, 0, 0, 0]),
        "In the experiment, how often is a given discount the buyer's only one?",
        choices=UP_OR_DOWN,
    ),
    "7.2": Exercise(
        _mean_with_a_bad_guess,
        "The guess enters as (1 − weight) × guess. What is the weight's mean?",
        choices=UP_OR_DOWN,
    ),
    "8.2": Exercise(
        lambda: change(_product_gain(), _product_gain(size=30)),
        "With 30 items, how likely is a purchase before any discount? How much room is left?",
        choices=UP_OR_DOWN,
    ),
}
