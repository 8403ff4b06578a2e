"""The exercises on lesson 13's worked cases. The data are drawn as the lesson draws them."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

from qinikit._analyses.value import value
from qinikit._errors import QiniWarning
from qinikit.exercises._exercise import Exercise


@cache
def _se_of_badges(unit: str | None = "listing", below: int = 100) -> float:
    rng = np.random.default_rng(1)
    has_badge, appeal = rng.permutation(300) < 150, rng.beta(1, 9, 300)
    listing = rng.integers(300, size=60_000)
    shown = pd.DataFrame({"visit": np.repeat(range(20_000), 3), "listing": listing})
    shown["badge"] = has_badge[listing]
    shown["ordered"] = rng.random(60_000) < appeal[listing]
    formula = f"ordered ~ treat(badge) + policy(listing < {below}) + cluster(visit)"
    # Leaving out the unit earns a warning, which a student who did not must not see.
    with warnings.catch_warnings(action="ignore", category=QiniWarning):
        return value(shown, formula, unit=unit, propensity=0.5, model="mean", per=1000).gain.se


@cache
def _mail() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    keen = rng.random(40_000)
    mail = pd.DataFrame({"sent": rng.choice(["A", "B"], 40_000) == "B"})
    mail["opened"] = mail["sent"] & (rng.random(40_000) < keen)
    mail["spent"] = rng.gamma(4, 25 * keen) + 10 * mail["opened"]
    mail["unsubscribed"] = rng.random(40_000) < 0.01 + 0.04 * mail["opened"]
    return mail


def _difference_in_means(outcome: str, treatment: str = "sent", times: float = 1) -> float:
    means = _mail().groupby(treatment)[outcome].mean()
    return times * float(means[True] - means[False])


EXERCISES = {
    "13.4": Exercise(
        _se_of_badges,
        "Give value the policy listing < 100, say what was randomised, and take .gain.se.",
        {
            "That takes each row to have a coin of its own. Name the listing with unit=.": partial(
                _se_of_badges, None
            ),
            "That is for badging every listing. Change the policy.": partial(
                _se_of_badges, below=300
            ),
        },
        why="Visits that show the same listing share the luck of its one coin.",
    ),
    "13.5": Exercise(
        partial(_difference_in_means, "unsubscribed", times=1000),
        "Make unsubscribed the outcome, and say which arm got the email.",
        {
            'That takes arm "A" to have got the email. Pass treated="B".': partial(
                _difference_in_means, "unsubscribed", times=-1000
            ),
            "That compares those who opened it with the rest. Use what was randomised.": partial(
                _difference_in_means, "unsubscribed", "opened", 1000
            ),
            "That is per customer. Pass per=1000.": partial(_difference_in_means, "unsubscribed"),
        },
        tolerance=0.05,
        why="The email has a cost too, and the same arms measure it.",
    ),
    "13.6": Exercise(
        lambda: _difference_in_means("spent") / _difference_in_means("opened"),
        "Divide the gain of sending by the share of its recipients who opened the email.",
        {
            "That is the gain of sending, which counts those who did not open it too.": partial(
                _difference_in_means, "spent"
            ),
            "That compares keen customers with the rest. Start from the gain of sending.": partial(
                _difference_in_means, "spent", "opened"
            ),
            'Take the share who opened it within arm "B", and not among all customers.': lambda: (
                _difference_in_means("spent") / _mail()["opened"].mean()
            ),
        },
        tolerance=0.05,
        why="It compares only the arms that chance made, and so keenness cannot bias it.",
    ),
}
