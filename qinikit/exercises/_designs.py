"""The exercises of lessons 13 to 17."""

from functools import cache, partial
from math import comb
from typing import Any, Literal

import numpy as np
import pandas as pd

from qinikit._analyses.curve.call import qini
from qinikit._analyses.impact.call import impact
from qinikit._analyses.learn.call import split
from qinikit._analyses.value import value
from qinikit._arrays import Floats
from qinikit._toys import deliveries, hotel_searches, two_stage_trial
from qinikit.designs._design import Saturation, binomial
from qinikit.exercises._exercise import Exercise, clusters

_FIVE = [0, 0.25, 0.5, 0.75, 1]


def _untreated_at(
    share: float, versus: float = 0, coached: int = 0, by_town: bool = False
) -> float:
    means = two_stage_trial().groupby(["share", "coached", *["town"] * by_town])["hired"].mean()
    return float(np.mean(means[share, coached]) - np.mean(means[versus, 0]))


def _towns() -> list[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    w = np.array([[1, 0, 0, 0], [1, 1, 1, 0], [0, 1, 0, 1]])
    return [(w[:n], rng.integers(0, 5, (n, 4))) for n in (2, 3, 3)]


def _direct(w: Floats, y: Floats) -> float:
    return float(y[w == 1].mean() - y[w == 0].mean())


def _direct_by_town(w: Floats, y: Floats) -> float:
    return float(np.mean((w * y).sum(1) / w.sum(1) - ((1 - w) * y).sum(1) / (1 - w).sum(1)))


def _counts() -> list[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    return [(np.arange(n) % 4, rng.integers(0, 9, n), 3) for n in (5, 8, 20)]


def _fitted_gain(
    k: Floats, total: Floats, size: int, jump: bool = True, line: bool = True
) -> float:
    x = np.column_stack([k**0, k, (k > 0) * jump])
    return float(np.linalg.lstsq(x, total, rcond=None)[0] @ [0, size * line, 1])


def _line_through_a_threshold(chances: Floats) -> float:
    k = np.arange(11)
    return float(10 * np.polyfit(k, 0.1 * (k >= 3), 1, w=np.sqrt(chances))[0])


def _both_kinds() -> float:
    """What four discounts at random add, where a buyer needs one of each kind. Two ways fail."""
    return 0.2 * (1 - 2 / comb(8, 4))


def _ridges() -> list[tuple[Any, ...]]:
    x = np.vander(np.arange(4.0), 3, increasing=True)
    return [
        (x, binomial(3, p), x[m] - x[0], np.array([0, 0, penalty]))
        for p, m, penalty in [(0.5, 1, 1), (0.25, 3, 0.1), (0.5, 2, 10)]
    ]


def _weight_variance(x: Floats, chance: Floats, target: Floats, penalties: Floats) -> float:
    return float(chance @ (x @ np.linalg.solve(x.T * chance @ x + np.diag(penalties), target)) ** 2)


def _ids() -> list[tuple[Any, ...]]:
    rng = np.random.default_rng(0)
    return [(rng.choice([11, 14, 20, 23, 35, 42, 57], n),) for n in (8, 15, 40)]


def _upgrades(steps: list[tuple[float, float]], budget: float = 4.5) -> float:
    """Each step is an extra cost and an extra effect."""
    costs, effects = np.cumsum([(0, 0), *sorted(steps, key=lambda s: -s[1] / s[0])], axis=0).T
    return float(np.interp(budget, costs, effects))


def _held_out_searches() -> pd.DataFrame:
    """With the devices and the cancellations that lesson 16 makes up."""
    test = split(hotel_searches(), cluster="search", test_size=0.5, seed=0)[1]
    test["device"] = np.where(test["search"] % 2, "phone", "desktop")
    hasty = test["badge"] * (test["price"] < 80) * (test["device"] == "phone")
    luck = np.random.default_rng(1).random(len(test))
    return test.assign(cancelled=test["booked"] * (luck < 0.1 + 0.4 * hasty))


@cache
def _switch_to_cheap_hotels(versus: str = " + versus(stars == 5)") -> Any:
    formula = (
        "cbind(booked, rate = ratio(cancelled, booked)) ~ treat(badge) + cluster(search)"
        f" + policy(price < 80) + by(device){versus}"
    )
    table = impact(_held_out_searches(), formula, design=Saturation(_FIVE)).to_frame()
    return table.set_index(["segment", "metric"])


def _more_bookings(*versus: str) -> float:
    return float(_switch_to_cheap_hotels(*versus).loc[("all", "booked"), "relative"])


def _over_the_untreated_rows() -> float:
    base = 5 * _held_out_searches().query("badge == 0")["booked"].mean()
    return float(_switch_to_cheap_hotels().loc[("all", "booked"), "change"] / base)


def _guardrail(segment: str = "desktop", limit: float = 0.01) -> str:
    lower, upper = _switch_to_cheap_hotels().loc[(segment, "rate"), ["lower", "upper"]]
    return "passes" if upper < limit else "fails" if lower > limit else "cannot tell"


@cache
def _profit_of_dear_hotels(estimator: Literal["auto", "naive"] = "auto") -> float:
    test = _held_out_searches()
    formula = "20 * booked - 0.6 * badge ~ treat(badge) + policy(price >= 150) + cluster(search)"
    found = value(test, formula, design=Saturation(_FIVE), estimator=estimator, per=1000)
    return found.gain.estimate


@cache
def _delivery_gain(times: float = 1) -> float:
    df, truth = deliveries()
    return 1000 * times * truth(1.0 * (df["score"] >= df["score"].quantile(0.8)).to_numpy())


@cache
def _delivery_at_a_fifth(estimator: str) -> Any:
    how: dict[str, Any] = {"outcome_per": "cluster", "model": "mean", "estimator": estimator}
    design = Saturation({0: 0.3, 0.3: 0.35, 0.7: 0.35})
    formula = "ordered ~ treat(offered) + score(score) + cluster(visit)"
    return qini(deliveries()[0], formula, design=design, **how).at(fraction=0.2, per=1000)


def _delivery_by_line() -> float:
    return _delivery_at_a_fifth("additive").estimate


def _delivery_share(estimator: str = "auto", times: float = 1) -> float:
    return times * _delivery_at_a_fifth(estimator).relative.estimate


def _whether_it_pays() -> str:
    gain = _delivery_at_a_fifth("auto")
    return "yes" if gain.lower > 150 else "no" if gain.upper < 150 else "cannot tell"


def _visits_to_confirm(arms: int = 2) -> float:
    """A visit with no café in the top fifth is the same in both arms, and adds no noise."""
    df = deliveries()[0]
    visits = df.assign(top=df["score"] >= df["score"].quantile(0.8)).groupby("visit").max()
    variance = np.mean(visits["top"] * (visits["ordered"] - visits["ordered"].mean()) ** 2)
    return float(arms * 2 * variance * (1.96 / 0.01) ** 2)


def _untreated_visits(rows: bool = False) -> float:
    visits = deliveries()[0].groupby("visit")["offered"]
    return float(np.sum(~visits.any() * (visits.size() if rows else 1)))


EXERCISES = {
    "13.1": Exercise(
        lambda: 10_000 * Saturation(_FIVE).count_chances(10)[0],
        "Go through the five shares. What is the chance of no discount under each?",
        {
            "Those drew the share 0. Some of the others get none by luck.": lambda: 10_000 / 5,
            "That is for plain coins.": lambda: 10_000 * 0.5**10,
        },
        tolerance=0.002,
        why="A fifth are held out, and a few more get no discount by luck.",
    ),
    "13.2": Exercise(
        lambda k, size, shares: Saturation(shares).count_chances(size)[k],
        "Given the share, the count is binomial. But the share is drawn too.",
        {
            "Average the chances, and not the shares.": lambda k, size, shares: binomial(
                size, float(np.mean(shares))
            )[k]
        },
        lambda: [(1, 2, [0, 0.5]), (0, 4, _FIVE), (3, 5, [0.2, 0.9]), (6, 6, _FIVE)],
        why="These chances are all that the weights need to know of a design.",
    ),
    "13.3": Exercise(
        lambda: "strata",
        "Ask who chose the shares.",
        {"That takes the shares to be drawn at random. Were they?": lambda: "saturation"},
        choices=("saturation", "strata"),
        why="Each region is an experiment of its own.",
    ),
    "14.1": Exercise(
        partial(_untreated_at, 0.75),
        "Keep the uncoached, and compare their rates of hiring at the two shares.",
        {
            "That is the total effect. Compare the uncoached in both.": partial(
                _untreated_at, 0.75, coached=1
            ),
            "Subtract the other way round.": partial(_untreated_at, 0, 0.75),
            "That counts each town once. Under coins, count each person once.": partial(
                _untreated_at, 0.75, by_town=True
            ),
        },
        why="Neither group was coached, so the gap is their neighbours' doing.",
    ),
    "14.2": Exercise(
        _direct,
        "Compare all the treated people with all the untreated.",
        {"That counts each town once, which suits fixed counts and not coins.": _direct_by_town},
        _towns,
        why="The towns have one size, so each person counts once.",
    ),
    "15.1": Exercise(
        _fitted_gain,
        "Fit the three columns, and predict at k = size and at k = 0.",
        {
            "That is the straight line. Add the jump.": partial(_fitted_gain, jump=False),
            "That is the jump alone. The slope counts too.": partial(_fitted_gain, line=False),
        },
        _counts,
        why="The jump lets the untreated buyers speak for treating none.",
    ),
    "15.2": Exercise(
        lambda: _line_through_a_threshold(binomial(10, 0.5)),
        "Fit a line to the eleven true means, each weighted by the chance of its count.",
        {
            "That is the truth. The line does not find it.": lambda: 0.1,
            "Coins make the middle counts far more common. Weight them.": partial(
                _line_through_a_threshold, np.ones(11)
            ),
        },
        why="Nearly all buyers are past the threshold, where the response is flat.",
    ),
    "15.3": Exercise(
        lambda: -_both_kinds(),
        "Take the total in the policy's cell, less its mean over all cells with four discounts.",
        {
            'That is "how many". What is left of the gain after it?': _both_kinds,
            'That is the whole gain. Subtract "how many" from it.': lambda: 0.0,
        },
        why="Four discounts at random would nearly always reach both kinds, and these never do.",
    ),
    "15.4": Exercise(
        _weight_variance,
        "Work out each cell's weight, and average its square by the cells' chances.",
        {
            "That has no penalty. Add the penalties to the diagonal of the moments.": (
                lambda x, chance, target, penalties: _weight_variance(
                    x, chance, target, 0 * penalties
                )
            ),
            "That is the standard deviation. Square it.": lambda x, chance, target, penalties: (
                _weight_variance(x, chance, target, penalties) ** 0.5
            ),
        },
        _ridges,
        why="A larger penalty makes the weight vary less, and so lowers the noise.",
    ),
    "16.1": Exercise(
        lambda buyer: np.isin(buyer, np.unique(buyer)[::3]),
        "Choose among the distinct ids first, and then mark their rows.",
        {
            "That takes every third row, and cuts through buyers.": lambda buyer: (
                np.arange(len(buyer)) % 3 == 0
            ),
            "The ids have gaps. Count through the distinct ones.": lambda buyer: buyer % 3 == 0,
        },
        _ids,
        why="A buyer's rivals stay together, on one side of the split.",
    ),
    "16.2": Exercise(
        partial(_upgrades, [(1, 0.04), (2, 0.03), (3, 0.09)]),
        "List the upgrades, and buy them in order of extra effect for the extra cost.",
        {
            "The rest of the budget buys part of the next upgrade.": partial(
                _upgrades, [(1, 0.04), (3, 0.09)]
            ),
            "An upgrade earns only what it adds to the smaller discount.": partial(
                _upgrades, [(1, 0.04), (3, 0.07), (3, 0.09)]
            ),
        },
        tolerance=0.005,
        why="B skips its small discount, which is worse value than the large one.",
    ),
    "16.3": Exercise(
        lambda w, y, p: (w - p) / (p * (1 - p)) * y.sum(),
        "Each unit has its own factor, (w − p) over the variance of its coin.",
        {
            "That is the effect on the unit's own outcome, which thieves raise too.": (
                lambda w, y, p: (w - p) / (p * (1 - p)) * y
            ),
            "Divide by the coin's variance.": lambda w, y, p: (w - p) * y.sum(),
        },
        lambda: [(w, y, p) for w, y, _, p in clusters()],
        why="It is the cluster's total, with the sign and weight of the unit's own coin.",
    ),
    "16.4": Exercise(
        _profit_of_dear_hotels,
        "Give value the formula with policy(price >= 150), and take its .gain.estimate.",
        {
            "That is per search. Pass per=1000.": lambda: _profit_of_dear_hotels() / 1000,
            "That counts the bookings that are taken from other hotels. Use auto.": partial(
                _profit_of_dear_hotels, "naive"
            ),
        },
        why="A badge that only moves a booking still has to be paid for.",
    ),
    "16.5": Exercise(
        _more_bookings,
        "Give impact both policies, and read relative in the row for booked.",
        {
            "That is against no badges. Name the policy in use with versus(current).": partial(
                _more_bookings, ""
            ),
            "That divides by the hotels with no badge, which lose bookings to their rivals. "
            "Divide by the value of the policy in use.": _over_the_untreated_rows,
            "That is in percent. Give it as a share.": lambda: 100 * _more_bookings(),
        },
        tolerance=0.05,
        why="The base is what the site has today.",
    ),
    "16.6": Exercise(
        _guardrail,
        "Add by(device), and compare the whole interval for desktops with the limit.",
        {
            "The estimate is below the limit. Is all of its interval?": lambda: "passes",
            "It fails over all searches. Read the row for desktops.": partial(_guardrail, "all"),
        },
        choices=("passes", "fails", "cannot tell"),
        why="No clear harm is not the same as clearly no harm.",
    ),
    "17.1": Exercise(
        _untreated_visits,
        "Are all spellings of the variant read alike? Is every row a real one?",
        {"Those are rows. Count visits.": partial(_untreated_visits, True)},
        tolerance=0,
        why="That is far more than one coin for all would leave: the share varied by visit.",
    ),
    "17.2": Exercise(
        _delivery_gain,
        "Part of the file was uploaded twice: have you dropped the repeated rows? Does each order "
        "count once? Have you followed the warnings, and used auto?",
        {
            "That assumes that effects add up, and here they do not. Check too that you have "
            "dropped the repeated rows.": _delivery_by_line,
            "That is per visit. The question is per 1,000.": partial(_delivery_gain, 0.001),
        },
        tolerance=0.12,
        why="It is within 12% of the truth, which this made-up app lets us know.",
    ),
    "17.3": Exercise(
        _whether_it_pays,
        "Compare the whole interval with 150.",
        {"The estimate is above 150. Is all of its interval?": lambda: "yes"},
        choices=("yes", "no", "cannot tell"),
        why="The interval holds gains that pay, and gains that do not.",
    ),
    "17.4": Exercise(
        _visits_to_confirm,
        "Give plan the file without its repeated rows as the pilot, with fraction=, precision= and "
        "per=. Read its recommendation, and not a row of its table that is not trusted.",
        {"That is one arm of the trial. It has two.": partial(_visits_to_confirm, 1)},
        tolerance=0.15,
        why="A trial of the policy itself is an ordinary A/B test of visits.",
    ),
    "17.5": Exercise(
        _delivery_share,
        "Divide the gain by the orders with no offers at all. A decision has that as relative.",
        {
            "That assumes that effects add up, and here they do not.": partial(
                _delivery_share, "additive"
            ),
            "That is in percent. Give it as a share.": partial(_delivery_share, times=100),
        },
        tolerance=0.1,
        why="Its base is the value of treating none.",
    ),
}
