"""The sets of questions, and the experiment that each student gets for them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qinikit import designs, estimators
from qinikit._analyses.compare import compare
from qinikit._analyses.curve.call import qini
from qinikit._analyses.plan.call import plan
from qinikit._arrays import Floats
from qinikit._core.intervals import Estimate
from qinikit._errors import QiniWarning

CANNOT_TELL = "cannot tell"
FORMULA = "spent ~ treat(treated) + score(score) + cluster(buyer)"
_DESIGNS = ("coins", "holdout", "saturation", "whole clusters")
FIVE = designs.Saturation([0, 0.25, 0.5, 0.75, 1])
_AUTO: dict[str, Any] = {"estimator": "auto"}
_WITH_COST = "spent ~ treat(treated) + cluster(buyer) + cost(cost)"
_SHOP = (
    "A shop tested discounts. Each row of `data.csv` is one item shown to one `buyer`: whether it "
    "was `treated` with a discount, and what was `spent` on it. A buyer's items compete. Gains are "
    "in money per buyer. "
)


@dataclass(frozen=True)
class Question:
    """What the key stores of a question, with this student's own numbers in it."""

    text: str
    marks: int
    answer: Any = None  # a number, a text or a list of them; None for a written answer
    within: float = 0.0  # how far off a number may be
    advice: str = ""  # after a wrong answer; for a written one, the rubric
    signature: str = ""  # if the answer is a function, which must give `answer` on `cases`
    cases: list[Any] = field(default_factory=list)
    truth: list[Any] = field(default_factory=list)  # if it is a policy: each buyer's items' pulls


@dataclass(frozen=True)
class Homework:
    title: str
    story: str
    data: pd.DataFrame
    questions: list[Question]


def _shop(rng: np.random.Generator, design: designs.Design, n: int) -> pd.DataFrame:
    """Discounts steal from each other and level off, by amounts that differ between students."""
    n = int(n * rng.uniform(0.8, 1.2))
    df = pd.DataFrame({"buyer": np.repeat(np.arange(1, n + 1), rng.integers(4, 8, n))})
    buyer, appeal = df["buyer"].to_numpy() - 1, rng.random(len(df)) ** 2
    df["treated"] = w = design.assign(df, "buyer", int(rng.integers(2**32)))["treated"].to_numpy()
    lift = rng.uniform(0.6, 1.2) * -np.expm1(-rng.uniform(1.5, 3) * np.bincount(buyer, w * appeal))
    pull = 1 + rng.uniform(3, 6) * w * appeal
    spent = (1 + lift)[buyer] * pull / np.bincount(buyer, pull)[buyer]
    scale = 10 ** rng.uniform(1, 3)
    df["spent"] = (scale * spent * rng.gamma(3, 1 / 3, len(df))).round(2)
    df["score"] = (appeal + rng.normal(0, 0.2, len(df))).round(4)
    return df


def _number(text: str, marks: int, value: float, advice: str, share: float = 0.005) -> Question:
    return Question(text, marks, float(value), share * abs(float(value)), advice)


def _interval(text: str, found: Estimate, advice: str) -> Question:
    if np.isnan(found.estimate):
        return Question(text, 4, CANNOT_TELL, advice=advice)
    return Question(text, 4, [found.lower, found.upper], (found.upper - found.lower) / 5, advice)


def curves(rng: np.random.Generator, n: int) -> Homework:
    p, percent = int(rng.integers(30, 61)) / 100, int(rng.integers(15, 60))
    df = _shop(rng, designs.Coins(p), n)
    naive = qini(df, FORMULA, propensity=p, estimator="naive").at(fraction=percent / 100)
    end = qini(df, FORMULA, propensity=p).at(fraction=1)
    cases: list[Any] = [
        [rng.integers(0, 2, size).tolist(), rng.integers(0, 2, size).tolist(), chance]
        for size, chance in ((1, 0.5), (3, p), (4, 0.2), (5, 0.7), (6, p), (7, 0.35))
    ]
    weights = [
        sum(
            sign * estimators.beta_ipw(w, np.eye(len(w))[0], target, chance, 2)
            for sign, target in ((1, policy), (-1, [0] * len(w)))
        )
        for w, policy, chance in cases
    ]
    questions = [
        _number(
            f"By the naive estimator, with no model, what does discounting the top {percent}% of "
            "items gain?",
            2,
            naive.estimate,
            "Lesson 1. Use the stated propensity, and divide by buyers and not by rows.",
        ),
        _number(
            "How many of these buyers would you *expect* the coins to leave with no discount?",
            2,
            ((1 - p) ** df.groupby("buyer").size()).sum(),
            "Lesson 4. Each buyer's chance depends on the number of items.",
        ),
        _number(
            "By the additive estimator, with no model, what does discounting everything gain?",
            2,
            end.estimate,
            "Lesson 6. Each coin weights the buyer's total.",
        ),
        _number(
            "What is the standard error of that last estimate?",
            2,
            end.se,
            "Lesson 9. There is one term for each buyer.",
        ),
        Question(
            "Write the weight that β-IPW, with β = 2, gives one buyer's total in the *gain* of "
            "`policy` over treating none. `w` and `policy` are NumPy arrays of 0s and 1s.",
            2,
            [float(weight) for weight in weights],
            1e-6,
            "Lesson 6. A gain is a difference of two weights, and p need not be 0.5.",
            "w, policy, p",
            cases,
        ),
        Question(
            "The naive and additive curves differ. In at most 100 words: why, and is either right?",
            3,
            advice="1: the naive curve counts sales taken from the buyer's other items. 1: the "
            "additive curve assumes that effects add up. 1: evidence on that, such as "
            "sensitivity(); here they do not add up.",
        ),
    ]
    story = f"{_SHOP}Each item had its own coin, with a chance of {p:g} of a discount."
    return Homework("Curves by hand", story, df, questions)


def design(rng: np.random.Generator, n: int) -> Homework:
    offered = {
        "coins": designs.Coins(int(rng.integers(5, 9)) / 20),
        "holdout": designs.Holdout(int(rng.integers(2, 5)) / 10, int(rng.integers(4, 7)) / 10),
        "saturation": FIVE,
        "whole clusters": designs.WholeClusters(int(rng.integers(4, 7)) / 10),
    }
    name, percent = list(offered)[rng.integers(4)], int(rng.integers(15, 45))
    df = _shop(rng, offered[name], n)
    story = f"{_SHOP}Nobody wrote down how the discounts were randomised."
    questions = on_design(df, offered[name], name, percent)
    return Homework("An experiment with no notes", story, df, questions)


def on_design(
    df: pd.DataFrame, used: designs.Design, name: str, percent: int, how: dict[str, Any] = _AUTO
) -> list[Question]:
    how = {"design": used} | how
    curve = qini(df, FORMULA, n_points=10, **how)
    advice = f'Lessons 9 and 13. The design was {used!r}; pass it, with estimator="auto".'
    asked = f'Give a 95% interval that you can defend, as `(lower, upper)`, or "{CANNOT_TELL}".'
    return [
        Question(
            f"How was it randomised: {', '.join(map(repr, _DESIGNS))}? And how many buyers saw no "
            "discount? Give the two as a pair.",
            2,
            [name, int((df.groupby("buyer")["treated"].sum() == 0).sum())],
            advice=advice,
        ),
        _interval(f"What does discounting everything gain? {asked}", curve.at(fraction=1), advice),
        _interval(
            f"What does discounting the top {percent}% of items gain? {asked}",
            curve.at(fraction=percent / 100),
            advice,
        ),
        Question(
            "In at most 100 words: which estimator did you use, why, and what does it assume?",
            3,
            advice="1: evidence for the design, from the counts or the warning. 1: an estimator "
            "that suits it, with its assumption. 1: no trust placed in a narrow interval, or in a "
            "test that found nothing.",
        ),
    ]


def decision(rng: np.random.Generator, n: int) -> Homework:
    df = _shop(rng, FIVE, n)
    good, poor = rng.permutation(["model_a", "model_b"]).tolist()
    df[poor] = (df["score"] + rng.normal(0, 1.5, len(df))).round(4)
    df["cost"] = (0.1 * df["spent"] * df["treated"]).round(2)
    df = df.rename(columns={"score": good})[
        ["buyer", "treated", "spent", "cost", "model_a", "model_b"]
    ]
    curve = qini(df, _WITH_COST, score=good, design=FIVE, estimator="auto")
    budget = float(f"{rng.uniform(0.3, 0.6) * curve.to_frame()['budget'].iloc[-1]:.2g}")
    precision = float(f"{rng.uniform(0.5, 1) * curve.at(budget=budget).se:.1g}")
    story = (
        f"{_SHOP}The design was `{FIVE!r}`. `cost` is what each discount really cost. `model_a` "
        "and `model_b` are two scores, trained on other data."
    )
    return Homework("A decision under a budget", story, df, on_decision(df, budget, precision))


def buyers_needed(precision: float, **described: Any) -> float:
    table = plan(**described, precision=precision, designs=[FIVE]).table
    return float(table.query("trusted").nsmallest(1, "margin")["clusters_needed"].iloc[0])


def on_decision(
    df: pd.DataFrame,
    budget: float,
    precision: float,
    how: dict[str, Any] = _AUTO,
    picked: str | None = None,  # by the student, rightly or not
    needed: float | None = None,
) -> list[Question]:
    both = compare(df, _WITH_COST, score=["model_a", "model_b"], design=FIVE, **how)
    good, poor = both.ranking()["curve"]
    chosen = both[poor if picked == poor else good].at(budget=budget)
    needed = needed or buyers_needed(precision, pilot=df, cluster="buyer", outcome="spent")
    gap = both[good].auc.estimate - both[poor].auc.estimate
    return [
        Question(
            "Which model has the larger area, and by how much? Give its name and that number.",
            2,
            [good, gap],
            0.1 * gap,
            'Lesson 10. Compare the two under the design, with estimator="auto".',
        ),
        _interval(
            f"What does that model gain for a budget of {budget:g} per buyer? Give a 95% interval "
            "that you can defend, as `(lower, upper)`.",
            chosen,
            'Lesson 10. Use at(budget=...), under the design and with estimator="auto".',
        ),
        Question(
            "How many of these rows does that decision treat?",
            2,
            chosen.fraction * len(df),
            0.04 * chosen.fraction * len(df),
            "Lesson 10. Count the rows that score at least the decision's threshold.",
        ),
        _number(
            f"The shop wants to run the same design again, for intervals of ±{precision:g}. With "
            "these rows as the pilot, how many buyers does it need?",
            2,
            needed,
            "Lesson 13. Give qinikit.plan these rows as its pilot, and read a row that is trusted.",
            0.2,
        ),
        Question(
            "In at most 100 words, tell the manager what to do, and how sure you are.",
            3,
            advice="1: a model and a threshold. 1: the gain in money, with its range. 1: an "
            "assumption or limit, in plain words.",
        ),
    ]


_TRAITS = ["price", "rating", "photos", "age"]


def true_gain(pulls: Floats, policy: Floats) -> float:
    """In the learning set, up to its scale. Both are by buyer and item."""
    return float(-np.expm1(-(pulls * policy.reshape(pulls.shape)).sum(axis=1)).mean())


def learning(rng: np.random.Generator, n: int) -> Homework:
    shape, later = (2 * n + n // 4, 5), n // 4
    df = pd.DataFrame({"buyer": np.indices(shape)[0].ravel() + 1})
    df["when"] = np.where(df["buyer"] > 2 * n, "tomorrow", "experiment")
    df[_TRAITS] = rng.integers(1, 101, (len(df), len(_TRAITS)))
    brings, steals = rng.permutation(_TRAITS)[:2].tolist()
    pull, appeal = (
        (abs(df[name].to_numpy() / 100 - rng.integers(2)) ** 2).reshape(shape).round(3)
        for name in (brings, steals)
    )
    w = FIVE.assign(df, "buyer", int(rng.integers(2**32)))["treated"].to_numpy().reshape(shape)
    moved, dose = np.exp(2.5 * appeal * w), (pull * w).sum(axis=1, keepdims=True)
    spent = moved / moved.sum(axis=1, keepdims=True) - 0.6 * np.expm1(-dose) / shape[1]
    outcomes = {"treated": w, "spent": (100 * spent * rng.gamma(3, 1 / 3, shape)).round(2)}
    for name, values in outcomes.items():
        df[name] = pd.Series(values.ravel()).where(df["when"] == "experiment")

    pulls = -np.sort(-pull[-later:])
    added = np.diff(-np.expm1(-pulls.cumsum(axis=1)), prepend=0)
    best = float(np.sort(added, axis=None)[-later:].sum() / later)
    name_it = "Give its name."
    questions = [
        Question(
            f"Which covariate matters most for what a discount adds to the *buyer's total*? "
            f"{name_it}",
            2,
            brings,
            advice="Lesson 16. Use df.qini.learn under the design, and read its summary.",
        ),
        Question(
            "Which covariate matters most for what a discount adds to the item's *own* sales? "
            + name_it,
            2,
            steals,
            advice="Lesson 16. Fit a T-learner, and see which items it picks.",
        ),
        Question(
            "The shop can discount a fifth of tomorrow's items. Give a 0 or a 1 for each of "
            "tomorrow's rows, in their order. It is marked by its true gain: 80% of the best "
            "possible earns all the marks, and 65% earns half.",
            6,
            best,
            advice="Lesson 16. Learn the effect on the total, and treat its top fifth.",
            truth=pull[-later:].tolist(),
        ),
        Question(
            "In at most 100 words: what do you expect your policy to gain, and how do you know?",
            3,
            advice="1: a gain with its interval. 1: from buyers that the model did not learn from, "
            "split by buyer. 1: the assumption behind that interval, in plain words.",
        ),
    ]
    story = (
        f"{_SHOP}The design was `{FIVE!r}`. {', '.join(f'`{t}`' for t in _TRAITS)} were known "
        "beforehand, each on a scale of 1 to 100. Rows whose `when` is `tomorrow` have not been "
        "shown yet."
    )
    return Homework("Learning a policy", story, df, questions)


SETS: dict[str, Callable[[np.random.Generator, int], Homework]] = {
    make.__name__: make for make in (curves, design, decision, learning)
}


def draw(name: str, seed: int, n_buyers: int) -> Homework:
    with warnings.catch_warnings(action="ignore", category=QiniWarning):
        return SETS[name](np.random.default_rng(seed), n_buyers)
