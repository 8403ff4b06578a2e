"""Tiny worlds that lessons, widgets and exercises share, small enough to work out by hand."""

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

from qinikit._types import Floats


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


def one_buyer(discounts: Floats) -> Floats:
    """The chance that each of three items is bought, in the simulator's "max" world."""
    appeal = np.array([0.30, 0.25, 0.20]) + 0.15 * np.asarray(discounts)
    weights = np.exp(appeal / 0.1)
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
