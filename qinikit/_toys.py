"""Tiny worlds that lessons, widgets and exercises share, small enough to work out by hand."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

from qinikit._arrays import Floats
from qinikit._errors import between, whole
from qinikit._help import documented


def ten_customers() -> pd.DataFrame:
    """A made-up coupon test with a chance of treatment of 0.5.

    Returns
    -------
    DataFrame
        `customer`, `score`, `treated` and `bought`, from the highest score down.
    """
    return pd.DataFrame(
        {
            "customer": list("ABCDEFGHIJ"),
            "score": [0.95, 0.85, 0.75, 0.65, 0.55, 0.45, 0.35, 0.25, 0.15, 0.05],
            "treated": [1, 0, 1, 1, 0, 0, 1, 0, 1, 0],
            "bought": [1, 0, 1, 1, 0, 1, 1, 0, 0, 1],
        }
    )


def one_buyer(discounts: Floats, temperature: float = 0.1) -> Floats:
    """The chance that each of three items is bought, in the simulator's "max" world."""
    appeal = np.array([0.30, 0.25, 0.20]) + 0.15 * np.asarray(discounts)
    weights = np.exp(appeal / temperature)
    return appeal.max() * weights / weights.sum()


def assignments(size: int, p: float) -> tuple[Floats, Floats]:
    """Every way to treat a cluster, (2**size, size), and the chance of each under coins."""
    rows = np.array(list(product([0.0, 1.0], repeat=size)))
    return rows, np.where(rows == 1, p, 1 - p).prod(axis=1)


def expectation(
    estimator: Callable[..., float], outcomes: Callable[[Floats], Floats], policy: Floats, p: float
) -> tuple[float, float]:
    """The exact mean and variance of one cluster's term."""
    rows, chances = assignments(len(policy), p)
    terms = np.array([estimator(w, outcomes(w), policy, p) for w in rows])
    return float(chances @ terms), float(chances @ terms**2 - (chances @ terms) ** 2)


@documented()
def two_stage_trial(spillover: float = -0.15, n_towns: int = 400, seed: int = 0) -> pd.DataFrame:
    """A made-up trial of job coaching, in which each town drew the share of people to coach.

    Parameters
    ----------
    spillover : float
        What coaching everyone else in town does to a person's chance of being hired. Their own
        coaching adds 0.2.
    n_towns : int
        The number of clusters.

    Returns
    -------
    DataFrame
        A row for each of 30 job seekers a town: `town`, `share`, `coached` and `hired`.
    """
    between("spillover", spillover, -0.3, 0.3)
    rng, n_towns = np.random.default_rng([whole("seed", seed, 0), 9]), whole("n_towns", n_towns, 10)
    town = np.repeat(np.arange(n_towns), 30)
    share = rng.permutation(np.arange(n_towns) % 5 / 4)[town]
    coached = rng.random(len(town)) < share
    others = (np.bincount(town, coached)[town] - coached) / 29
    chance = rng.uniform(0.3, 0.5, n_towns)[town] + 0.2 * coached + spillover * others
    hired = rng.random(len(town)) < chance
    return pd.DataFrame({"town": town, "share": share, "coached": 1 * coached, "hired": 1 * hired})


def deliveries() -> tuple[pd.DataFrame, Callable[[Floats], float]]:
    """The capstone's experiment, tidy; and the true gain per visit of any policy."""
    rng, n = np.random.default_rng(17), 40_000
    visit = np.repeat(np.arange(n), rng.integers(3, 10, n))
    appeal = rng.random(len(visit)) ** 2
    score = (appeal + rng.normal(0, 0.15, len(visit))).round(3)
    share = rng.choice([0, 0.3, 0.7], n, p=[0.3, 0.35, 0.35])
    offered = rng.random(len(visit)) < share[visit]

    def lift(policy: Floats) -> Floats:
        return 0.25 * -np.expm1(-2.5 * np.bincount(visit, policy * appeal))

    ordered = rng.random(n) < 0.15 + lift(offered * 1.0)
    columns = {"visit": visit, "score": score, "offered": offered, "ordered": ordered[visit]}
    return pd.DataFrame(columns), lambda policy: float(lift(policy).mean())


@documented()
def hotel_searches(n_searches: int = 60_000, seed: int = 0) -> pd.DataFrame:
    """A made-up experiment on a badge for hotels, under five shares. Each search shows five.

    A badge on a cheap hotel brings new bookings, with diminishing returns. On a hotel with many
    stars, it takes bookings from the others.

    Parameters
    ----------
    n_searches : int
        The number of clusters.

    Returns
    -------
    DataFrame
        `search`, `price`, `stars`, `chain`, the treatment `badge`, and the outcome `booked`.
    """
    rng, shape = np.random.default_rng(seed), (n_searches, 5)
    price, stars = rng.integers(40, 200, shape), rng.integers(1, 6, shape)
    badge = rng.random(shape) < rng.choice([0, 0.25, 0.5, 0.75, 1], (n_searches, 1))
    appeal, pull = np.exp(0.1 * stars**2 * badge), badge * np.clip((120 - price) / 100, 0, None)
    dose = pull.sum(axis=1, keepdims=True)
    new = 0.2 * -np.expm1(-dose / 0.8) * pull / np.maximum(dose, 1e-9)
    chance = 0.4 * appeal / appeal.sum(axis=1, keepdims=True) + new
    booked = np.diff(1 * (rng.random((n_searches, 1)) < chance.cumsum(axis=1)), prepend=0)
    columns = {"search": np.indices(shape)[0], "price": price, "stars": stars}
    columns |= {"chain": rng.choice(["none", "budget", "global"], shape)}
    columns |= {"badge": 1 * badge, "booked": booked}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
