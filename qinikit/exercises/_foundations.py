"""The exercises of lessons 1 to 6."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from qinikit import estimators
from qinikit._arrays import Floats
from qinikit._toys import assignments, expectation, one_buyer, ten_customers
from qinikit.exercises._exercise import Exercise, clusters


def _top_seven(control_weight: float = 2, divisor: int = 10) -> float:
    top = ten_customers().nlargest(7, "score")
    return float(top["bought"] @ np.where(top["treated"], 2, -control_weight) / divisor)


def _value(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return estimators.naive(w, y, policy, p) / len(w)


def _gain(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return _value(w, y, policy, p) - _value(w, y, 0 * policy, p)


def _total_gain(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return len(w) * _gain(w, y, policy, p)


def _last_five(rows: slice = slice(5, None)) -> float:
    df = ten_customers()[rows]
    return float(df["bought"] @ (4 * df["treated"] - 2) / 10)


def _naive_claim(temperature: float) -> float:
    def chances(w: Floats) -> Floats:
        return one_buyer(w, temperature)

    ends = [expectation(estimators.naive, chances, np.full(3, end), 0.5)[0] for end in (1, 0)]
    return ends[0] - ends[1]


def _hostel(part: Any) -> float:
    return float((one_buyer(np.array([0.0, 0, 1])) - one_buyer(np.zeros(3)))[part].sum())


def _pair(w: Floats) -> Floats:
    return np.array([0.2 + 0.2 * w[0] - 0.1 * w[1], 0.1 + 0.3 * w[1] - 0.05 * w[0]])


def _saturating(w: Floats) -> Floats:
    return np.full(4, 0.1 * w.max() / 4)


def _first_matters(w: Floats) -> Floats:
    return np.full(4, 0.1 * w[0] / 4)


def _mean_term(estimator: Any, outcomes: Any, policy: list[int]) -> float:
    return expectation(estimator, outcomes, np.array(policy, dtype=float), 0.5)[0]


def _mean_gain(estimator: Any, policy: list[int]) -> float:
    return _mean_term(estimator, _saturating, policy) - _mean_term(estimator, _saturating, [0] * 4)


def _chances(policy: Floats, p: float) -> Floats:
    return np.where(policy == 1, p, 1 - p)


def _chance_of_exposure(own: bool = True, count: bool = True) -> float:
    rows, chances = assignments(4, 0.5)
    return float(
        chances @ (((rows[:, 0] == 1) | (not own)) & ((rows.sum(axis=1) == 3) | (not count)))
    )


def _subsets(orders: Any) -> int:
    return sum(1 for order in orders for _ in combinations(range(11), order))


_TREATED_ONLY = "An untreated unit matches with chance 1 − p, not p. Mind the controls' weight."

EXERCISES = {
    "1.1": Exercise(
        _top_seven,
        "Add +2 for each treated buyer in the top seven, and −2 for each untreated one.",
        {
            "Divide by all ten customers, and not by the seven that the policy treats.": partial(
                _top_seven, divisor=7
            ),
            "That is the total. The curve shows the gain per customer.": partial(
                _top_seven, divisor=1
            ),
            "An untreated customer who bought counts against the gain.": partial(_top_seven, 0),
            "The untreated need their weight too: 1 / (1 − p).": partial(_top_seven, 1),
        },
        why="Each treated buyer stands for two, and so does each untreated one.",
    ),
    "1.2": Exercise(
        _last_five,
        "Which five customers does the reversed score put first? What does each add?",
        {
            "Those are the top five of the original score.": partial(_last_five, slice(5)),
            "Divide by all ten customers.": lambda: 2 * _last_five(),
        },
        why="The two halves add up to the last point, which no order can change.",
    ),
    "1.3": Exercise(
        _gain,
        "Who counts at all, and for how many does each treated or untreated customer stand?",
        {
            _TREATED_ONLY: lambda w, y, policy, p: np.mean(policy * y * (2 * w - 1) / p),
            "You forgot the controls' weight, 1 / (1 − p).": lambda w, y, policy, p: np.mean(
                policy * y * (w / p - (1 - w))
            ),
            "That is the total. Divide by the number of customers.": _total_gain,
            "That is the policy's value. Subtract the value of treating none.": _value,
        },
        clusters,
        why="Each arm is weighted up to stand for all whom the policy treats.",
    ),
    "2.1": Exercise(
        partial(_hostel, slice(None)),
        "Sum the three chances with the discount, and subtract the same sum without it.",
        {"That is the hostel's own gain. What did the other two lose?": partial(_hostel, 2)},
        why="The site gains only what the buyer's total gains.",
    ),
    "2.2": Exercise(
        partial(_naive_claim, 0.02),
        "Change both temperatures in `chances`, and work out each item's own effect again.",
        {
            "That is at the old temperature of 0.1.": partial(_naive_claim, 0.1),
            "That is the truth. The question is what the naive estimator claims.": lambda: (
                one_buyer(np.ones(3)).sum() - one_buyer(np.zeros(3)).sum()
            ),
        },
        why="Choosier buyers switch more, and the naive estimator counts each switch as a sale.",
    ),
    "2.3": Exercise(
        lambda: "city",
        "Which units compete, and what got a coin of its own? The cluster must hold both.",
        {
            "A user's visits compete, and they share one coin.": lambda: "visit",
            "That holds the orders that compete. But what was randomised?": lambda: "user",
        },
        choices=("visit", "user", "city"),
        why="A cluster is at least as large as what was randomised.",
    ),
    "3.1": Exercise(
        lambda: _pair(np.array([1.0, 0])).sum() - _pair(np.zeros(2)).sum(),
        "Add both items' outcomes in the policy's row, and subtract the same for (0, 0).",
        {
            "That is the first item's gain alone. The second item changes too.": lambda: (
                _pair(np.array([1.0, 0]))[0] - _pair(np.zeros(2))[0]
            ),
            "That is the value. The gain subtracts the value of treating none.": lambda: _pair(
                np.array([1.0, 0])
            ).sum(),
            "Values are per cluster: add the two items, do not average them.": lambda: np.mean(
                _pair(np.array([1.0, 0])) - _pair(np.zeros(2))
            ),
        },
        why="A gain counts both items, and starts from treating none.",
    ),
    "3.2": Exercise(
        lambda policy, p: _chances(policy, p).prod(),
        "Every coin has to come out right, and the coins are independent.",
        {
            _TREATED_ONLY: lambda policy, p: p ** len(policy),
            "The untreated items have to come out right as well.": lambda policy, p: (
                p ** policy.sum()
            ),
        },
        lambda: [case[2:] for case in clusters()],
        why="Independent coins multiply.",
    ),
    "4.1": Exercise(
        lambda: 20_000 * assignments(11, 0.5)[1][0],
        "Multiply the number of buyers by the chance that all 11 coins come out right.",
        {
            "That is one buyer's weight. How many buyers match?": lambda: (
                1 / assignments(11, 0.5)[1][0]
            ),
            "All 11 items must match, and not just one.": lambda: 20_000 * 0.5,
        },
        tolerance=0.03,
        why="Each item halves the matches.",
    ),
    "4.2": Exercise(
        lambda w, y, policy, p: np.mean(
            [estimators.ipw(*row, p) for row in zip(w, y, policy, strict=True)]
        ),
        "For each row: does it match in full, with what chance, and with what total outcome?",
        {
            "Divide by the number of clusters, and not of units.": lambda w, y, policy, p: (
                sum(estimators.ipw(*row, p) for row in zip(w, y, policy, strict=True)) / w.size
            ),
            _TREATED_ONLY: lambda w, y, policy, p: (
                np.mean((w == policy).all(axis=1) * y.sum(axis=1)) / p ** w.shape[1]
            ),
            "That weights each unit alone, as the naive estimator does.": lambda w, y, policy, p: (
                np.sum((w == policy) / _chances(policy, p) * y) / len(w)
            ),
        },
        lambda: [
            (*map(np.array, list(zip(*clusters()[size::4], strict=True))[:3]), 0.3)
            for size in range(3)
        ],
        why="The weight cancels the chance of matching.",
    ),
    "5.1": Exercise(
        _chance_of_exposure,
        "List the 16 assignments. In how many is the first item treated, along with two others?",
        {
            "That is the chance of three discounts. This item must be one of them.": partial(
                _chance_of_exposure, own=False
            ),
            "The number of discounts must match as well.": partial(
                _chance_of_exposure, count=False
            ),
        },
        why="The count must match, and then the item must be among the treated.",
    ),
    "5.2": Exercise(
        partial(_mean_term, estimators.fractional, _first_matters, [1, 1, 0, 0]),
        "Average `fractional_term` over the 16 assignments, each with its own outcomes.",
        {
            "That is the truth. The estimator does not find it here.": lambda: _first_matters(
                np.ones(4)
            ).sum()
        },
        why="It mixes in assignments that leave the first item out, and so falls short.",
    ),
    "6.1": Exercise(
        estimators.additive,
        "Which subsets does β = 1 keep? And whose outcome does the weight multiply?",
        {
            "The empty subset adds 1 to the weight.": lambda w, y, policy, p: (
                estimators.additive(w, y, policy, p) - y.sum()
            ),
            "Weight the cluster's total, and not each unit's outcome.": estimators.naive,
            _TREATED_ONLY: lambda w, y, policy, p: (1 + np.sum((w == policy) / p - 1)) * y.sum(),
        },
        clusters,
        why="Each coin weights the whole cluster's total, so stolen sales cancel.",
    ),
    "6.2": Exercise(
        lambda: _subsets(range(3)),
        "Count the subsets with no item, with one, and with two.",
        {
            "The empty subset counts too.": lambda: _subsets([1, 2]),
            "Those are the pairs alone. Smaller subsets count too.": lambda: _subsets([2]),
        },
        tolerance=0,
        why="Different subsets are uncorrelated, and each adds 1 to the mean square.",
    ),
    "6.3": Exercise(
        lambda: _mean_gain(estimators.additive, [1, 0, 0, 0]),
        "Average the term over the 16 assignments, for this policy and for treating none.",
        {
            "That is the truth. The estimator does not find it here.": lambda: _saturating(
                np.ones(4)
            ).sum(),
            "That is the value. Subtract the estimate for treating none.": partial(
                _mean_term, estimators.additive, _saturating, [1, 0, 0, 0]
            ),
        },
        why="It learns what a discount adds when others are there already, which is little.",
    ),
}
