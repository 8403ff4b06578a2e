"""The exercises of lessons 7 to 11."""

from functools import cache, partial
from typing import Any

import numpy as np

from qinikit import datasets, estimators
from qinikit._analyses.curve.call import QiniCurve
from qinikit._arrays import Floats
from qinikit._core.analysis import analyse
from qinikit._core.estimate import estimate
from qinikit._help import Interference
from qinikit._inputs.request import Request
from qinikit._simulator.market import simulate
from qinikit._toys import assignments
from qinikit.estimators._registry import look_up
from qinikit.exercises._exercise import Exercise, clusters

_THORNTON = "got ~ treat(any) + score(distvct) + cluster(villnum) + cost(cost)"


def _weight(w: Floats, policy: Floats, p: float) -> float:
    return estimators.additive(w, np.ones(len(w)) / len(w), policy, p)


def _augmented(w: Floats, y: Floats, policy: Floats, p: float, guess: float) -> float:
    return _weight(w, policy, p) * (y.sum() - guess) + guess


def _guess_for_each_unit(w: Floats, y: Floats, policy: Floats, p: float, guess: float) -> float:
    return _weight(w, policy, p) * (y - guess).sum() + guess


def _spread_of_term(guess: float) -> float:
    return float(np.std((4 * assignments(3, 0.5)[0] - 2).sum(axis=1) * (15 - guess)))


def _product_gain(
    field: str = "gain", per: int = 1, world: Interference = "product", size: int = 8
) -> float:
    market = simulate(10_000, size, world, seed=0)
    return float(getattr(market.true_value(np.ones(10_000 * size)), field)) / per


def _terms() -> list[tuple[Any, ...]]:
    return [(np.random.default_rng(n).normal(1, 2, n),) for n in (5, 12, 40)]


def _coin_gain(q: float) -> float:
    """In the max world, by the simulator's exact value of one draw of the coins."""
    market = simulate(10_000, 6, "max", seed=0)
    return market.true_value(np.random.default_rng(0).random(60_000) < q).gain


def _weight_of_three_matches(beta: int) -> float:
    return estimators.beta_ipw(np.array([1.0, 1, 1, 0]), np.ones(4) / 4, np.ones(4), 0.5, beta)


def _curves() -> list[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    return [
        (np.linspace(0, 2, 9) ** 1.5, np.append(0, np.sort(rng.random(8))), value)
        for value in (1, 2, 3, 5, 8, 20)
    ]


@cache
def _decision_curve(estimator: str = "additive") -> QiniCurve:
    df = simulate(30_000, 4, seed=7).frame(["buyer", "treated", "bought", "score", "cost"])
    formula = "bought ~ treat(treated) + score(score) + cluster(buyer) + cost(cost)"
    return QiniCurve(estimate(analyse(df, Request(formula, propensity=0.5)), look_up(estimator)))


def _thornton(estimator: str = "naive", **more: Any) -> QiniCurve:
    arguments = {"formula": _THORNTON, "propensity": "propensity"} | more
    analysis = analyse(datasets.thornton_hiv(), Request.of(arguments))
    return QiniCurve(estimate(analysis, look_up(estimator)))


def _cost_per_result(invert: bool = False, **more: Any) -> float:
    end = _thornton(**more).at(fraction=1)
    return end.estimate / end.budget if invert else end.budget / end.estimate


def _villages_matching(none: bool = True) -> float:
    df = datasets.thornton_hiv()
    chance = 1 - df["propensity"] if none else df["propensity"]
    return float(chance.groupby(df["villnum"]).prod().sum())


EXERCISES = {
    "7.1": Exercise(
        _augmented,
        "Which part of the total gets the weight, and which part gets none?",
        {
            "Add the guess back, without a weight.": lambda *case: _augmented(*case) - case[-1],
            "Subtract the guess once, from the total.": _guess_for_each_unit,
        },
        lambda: [(*case, 2.5) for case in clusters()],
        why="The weight has mean 1, so any guess cancels on average.",
    ),
    "7.2": Exercise(
        partial(_spread_of_term, 100),
        "List the eight ways that her coins can fall. What is her term under each?",
        {
            "That is with no model. Weight what the prediction misses.": partial(
                _spread_of_term, 0
            ),
            "That is the variance. Take its root.": lambda: _spread_of_term(100) ** 2,
        },
        why="A bad guess leaves the mean alone, and is paid for in noise.",
    ),
    "8.1": Exercise(
        _product_gain,
        "Simulate that market, and take the last gain of its true curve.",
        {
            "That is the value. The gain subtracts the value of treating none.": partial(
                _product_gain, "value"
            ),
            "Divide by buyers, and not by items.": partial(_product_gain, per=8),
            'That is the default world. Pass interference="product".': partial(
                _product_gain, world="exp_decay"
            ),
        },
        why="The true curve ends at the gain of treating all.",
    ),
    "8.2": Exercise(
        lambda: _product_gain(size=30) / _product_gain(),
        "Simulate the market again with n_items=30, and divide the two gains.",
        {
            "Turn the ratio over.": lambda: _product_gain() / _product_gain(size=30),
            "That is the gain itself. Divide by that with 8 items.": partial(
                _product_gain, size=30
            ),
        },
        tolerance=0.05,
        why="With more items nearly everyone buys already, so there is less to gain.",
    ),
    "9.1": Exercise(
        lambda terms: terms.std(ddof=1) / np.sqrt(len(terms)),
        "How much does one term vary, and how much less does a mean of N of them?",
        {
            "Nearly: use the sample standard deviation, with ddof=1.": lambda terms: (
                terms.std() / np.sqrt(len(terms))
            ),
            "That is the spread of one cluster's term. Their mean varies less.": lambda terms: (
                terms.std(ddof=1)
            ),
            "Divide by the square root of the number of clusters.": lambda terms: (
                terms.std(ddof=1) / len(terms)
            ),
        },
        _terms,
        why="Clusters are independent, so it is their number that counts.",
    ),
    "9.2": Exercise(
        lambda: _coin_gain(0.5) / _coin_gain(1),
        "Take market.true_value(policy).gain for a policy of coin flips, and for one of all ones.",
        {
            "That is the diagonal, which holds only without interference.": lambda: 0.5,
            "That is the gain itself. Divide by the gain of treating all.": lambda: _coin_gain(0.5),
        },
        tolerance=0.04,
        why="A buyer's first discount does most of the work, with or without skill.",
    ),
    "9.3": Exercise(
        partial(_weight_of_three_matches, 2),
        "Write down her four factors. Add 1, their sum, and the products of all six pairs.",
        {
            "That is cluster IPW's weight. Stop at pairs.": partial(_weight_of_three_matches, 4),
            "The weight starts with a 1.": lambda: _weight_of_three_matches(2) - 1,
        },
        why="A buyer who nearly matches the policy still counts.",
    ),
    "10.1": Exercise(
        lambda: _decision_curve().at(budget=6_000, per="total").estimate,
        'Use at(budget=..., per="total") on the additive curve, and take its .estimate.',
        {
            "That is per buyer. The question asks for the total.": lambda: (
                _decision_curve().at(budget=0.2).estimate
            ),
            "That is the naive curve's promise.": lambda: (
                _decision_curve("naive").at(budget=6_000, per="total").estimate
            ),
        },
        why="The budget and the gain are both in total.",
    ),
    "10.2": Exercise(
        lambda budgets, gains, worth: budgets[np.argmax(worth * gains - budgets)],
        "Put each point's gain into money first. What is left after its cost?",
        {
            "That has the most gain. Subtract its cost.": lambda budgets, gains, worth: budgets[
                np.argmax(gains)
            ],
            "That is the point's position. Return its budget.": lambda budgets, gains, worth: (
                np.argmax(worth * gains - budgets)
            ),
            "That is the benefit. Return its budget.": lambda budgets, gains, worth: np.max(
                worth * gains - budgets
            ),
        },
        _curves,
        why="Past that point, a gain is worth less than it costs.",
    ),
    "11.1": Exercise(
        _cost_per_result,
        "Take the naive curve at(fraction=1), and divide its .budget by its .estimate.",
        {
            "That is results per dollar. Turn it over.": partial(_cost_per_result, True),
            "That is the cost per person. Divide by the extra results.": lambda: (
                _thornton().at(fraction=1, per="unit").budget
            ),
        },
        why="Those who would have come anyway are paid too.",
    ),
    "11.2": Exercise(
        _villages_matching,
        "For each village multiply 1 − propensity over its people, and then add up the villages.",
        {
            "That is for treating all. Nobody treated takes 1 − p each.": partial(
                _villages_matching, False
            )
        },
        tolerance=0.05,
        why="Untreated villages are too rare to show what treating none does.",
    ),
}
