"""The exercises of lessons 1 to 6."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from qinikit import estimators
from qinikit._calls.simulate import simulate
from qinikit._toys import assignments, expectation, one_buyer, ten_customers
from qinikit._types import Floats
from qinikit.exercises._exercise import UP_OR_DOWN, Exercise, change, clusters


def _top_seven(control_weight: float = 2, divisor: int = 10) -> float:
    top = ten_customers().nlargest(7, "score")
    return float(top["bought"] @ np.where(top["treated"], 2, -control_weight) / divisor)


def _value(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return estimators.naive(w, y, policy, p) / len(w)


def _gain(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return _value(w, y, policy, p) - _value(w, y, 0 * policy, p)


def _total_gain(w: Floats, y: Floats, policy: Floats, p: float) -> float:
    return len(w) * _gain(w, y, policy, p)


def _end_if_reversed() -> str:
    df = ten_customers()
    ends = [_gain(d["treated"], d["bought"], np.ones(10), 0.5) for d in (df, df[::-1])]
    return change(*ends)


def _hostel(part: Any) -> float:
    return float((one_buyer(np.array([0.0, 0, 1])) - one_buyer(np.zeros(3)))[part].sum())


def _naive_bias_at_low_temperature() -> str:
    """The naive estimator's expected gain for treating all, by flipping one item's discount."""
    gaps = []
    for temperature in (0.1, 0.02):
        market = simulate(2_000, 4, "max", temperature=temperature)
        df, naive = market.frame(["item", "treated"]), 0.0
        for item in range(4):
            own = (df["item"] == item).to_numpy()
            on, off = (market.probabilities(np.where(own, w, df["treated"])) for w in (1, 0))
            naive += (on - off)[own].sum() / 2_000
        gaps.append(naive - market.true_value(np.ones(8_000)).gain)
    return change(*gaps)


def _pair(w: Floats) -> Floats:
    return np.array([0.2 + 0.2 * w[0] - 0.1 * w[1], 0.1 + 0.3 * w[1] - 0.05 * w[0]])


def _saturating(w: Floats) -> Floats:
    return np.full(4, 0.1 * w.max() / 4)


def _bias(estimator: Any, policy: list[int]) -> str:
    ends = [np.array(policy, dtype=float), np.zeros(4)]
    mean = [expectation(estimator, _saturating, end, 0.5)[0] for end in ends]
    return change(_saturating(ends[0]).sum(), mean[0] - mean[1])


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
    ),
    "1.2": Exercise(
        _end_if_reversed,
        "Which customers does the last point treat? Does their order matter there?",
        choices=UP_OR_DOWN,
    ),
    "1.3": Exercise(
        _gain,
        "Each customer that the policy treats adds y * (w / p - (1 - w) / (1 - p)).",
        {
            _TREATED_ONLY: lambda w, y, policy, p: np.mean(policy * y * (2 * w - 1) / p),
            "You forgot the controls' weight, 1 / (1 − p).": lambda w, y, policy, p: np.mean(
                policy * y * (w / p - (1 - w))
            ),
            "That is the total. Divide by the number of customers.": _total_gain,
            "That is the policy's value. Subtract the value of treating none.": _value,
        },
        clusters,
    ),
    "2.1": Exercise(
        partial(_hostel, slice(None)),
        "Sum the three chances with the discount, and subtract the same sum without it.",
        {"That is the hostel's own gain. What did the other two lose?": partial(_hostel, 2)},
    ),
    "2.2": Exercise(
        _naive_bias_at_low_temperature,
        "The naive estimator counts a switch between items as a gain. Are there more switches now?",
        choices=UP_OR_DOWN,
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
    ),
    "3.2": Exercise(
        lambda policy, p: _chances(policy, p).prod(),
        "Multiply p for each treated item and 1 − p for each untreated one.",
        {
            _TREATED_ONLY: lambda policy, p: p ** len(policy),
            "The untreated items have to come out right as well.": lambda policy, p: (
                p ** policy.sum()
            ),
        },
        lambda: [case[2:] for case in clusters()],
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
    ),
    "5.2": Exercise(
        lambda: _bias(estimators.fractional, [1, 1, 0, 0]),
        "Does the outcome depend on which items are discounted, or only on how many?",
        choices=UP_OR_DOWN,
    ),
    "6.1": Exercise(
        estimators.additive,
        "The weight is 1 plus the sum of each unit's (ratio − 1). It multiplies y.sum().",
        {
            "The empty subset adds 1 to the weight.": lambda w, y, policy, p: (
                estimators.additive(w, y, policy, p) - y.sum()
            ),
            "Weight the cluster's total, and not each unit's outcome.": estimators.naive,
            _TREATED_ONLY: lambda w, y, policy, p: (1 + np.sum((w == policy) / p - 1)) * y.sum(),
        },
        clusters,
    ),
    "6.2": Exercise(
        lambda: _subsets(range(3)),
        "Count the subsets with no item, with one, and with two.",
        {
            "The empty subset counts too.": lambda: _subsets([1, 2]),
            "Those are the pairs alone. Smaller subsets count too.": lambda: _subsets([2]),
        },
        tolerance=0,
    ),
    "6.3": Exercise(
        lambda: _bias(estimators.additive, [1, 0, 0, 0]),
        "In the experiment, how often is a given discount the buyer's only one?",
        choices=UP_OR_DOWN,
    ),
}
