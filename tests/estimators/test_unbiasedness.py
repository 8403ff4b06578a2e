"""Exact expectations, from every assignment of one cluster of four."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import qinikit
from tests.plain import PLAIN, small_data

pytestmark = small_data

P = 0.3
ASSIGNMENTS = np.array(list(product([0, 1], repeat=4)))
CHANCES = np.where(ASSIGNMENTS, P, 1 - P).prod(axis=1)
OWN, SPILL = np.array([1.0, -2, 3, 0.5]), np.arange(16).reshape(4, 4) / 7 - 1


def products(w, order):
    return sum((1 + sum(u)) * w[list(u)].prod() for u in combinations(range(4), order))


WORLDS = {
    "none": lambda w: 2 + OWN * w,
    "fractional": lambda w: 2 + OWN * w + (1 + w * OWN) * w.sum() ** 4 / 50,
    "additive": lambda w: 2 + SPILL @ w,
    "pairs": lambda w: 2 + SPILL @ w + OWN * products(w, 2),
    "triples": lambda w: 2 + SPILL @ w + OWN * products(w, 3),
    "anything": lambda w: np.random.default_rng(list(w)).normal(size=4),
}
HOLDS = {
    "naive": {"none"},
    "fractional": {"none", "fractional"},
    "additive": {"none", "additive"},
    "beta=2": {"none", "additive", "pairs"},
    "beta=3": {"none", "additive", "pairs", "triples"},
    "ipw": set(WORLDS),
}


def enumerated_curve(world, estimator):
    """Each assignment is a cluster, with outcomes scaled so that the mean is the expectation."""
    outcomes = np.array([WORLDS[world](w) for w in ASSIGNMENTS]) * 16 * CHANCES[:, None]
    df = pd.DataFrame(
        {
            "c": np.repeat(range(16), 4),
            "w": ASSIGNMENTS.ravel(),
            "y": outcomes.ravel(),
            "s": np.tile([4, 3, 2, 1], 16),
        }
    )
    formula = "y ~ treat(w) + score(s) + cluster(c)"
    return df.qini(formula, propensity=P, estimator=estimator, n_points=4)


@pytest.mark.parametrize("estimator", HOLDS)
@pytest.mark.parametrize("world", WORLDS)
def test_an_estimator_is_unbiased_exactly_where_its_assumption_holds(world, estimator):
    values = np.array([WORLDS[world](1 * (np.arange(4) < m)).sum() for m in range(5)])
    bias = np.abs(
        enumerated_curve(world, estimator).to_frame()["gain"] - (values - values[0])
    ).max()
    assert bias < 1e-10 if world in HOLDS[estimator] else bias > 0.01


@pytest.mark.parametrize(("estimator", "world"), [(e, w) for e in HOLDS for w in sorted(HOLDS[e])])
def test_the_random_baseline_is_unbiased_for_treating_by_coins(estimator, world):
    totals = np.array([WORLDS[world](w).sum() for w in ASSIGNMENTS])
    values = [np.where(ASSIGNMENTS, q, 1 - q).prod(axis=1) @ totals for q in np.linspace(0, 1, 5)]
    baseline = enumerated_curve(world, estimator).random_baseline().to_frame()
    np.testing.assert_allclose(baseline["gain"], np.array(values) - values[0], atol=1e-9)


def test_theorem_1_gives_the_variance_of_ipw():
    policy, kinds = np.array([1, 1, 0, 1]), [WORLDS["anything"], WORLDS["pairs"]]
    terms = np.array([[PLAIN["ipw"](w, kind(w), policy, P) for w in ASSIGNMENTS] for kind in kinds])
    enumerated = (terms**2 @ CHANCES).mean() - (terms @ CHANCES).mean() ** 2
    omega = np.prod(P * (1 - P) / np.where(policy, P, 1 - P) ** 2 + 1) - 1
    totals = np.array([kind(policy).sum() for kind in kinds])
    assert enumerated == pytest.approx(omega * np.mean(totals**2) + totals.var())


@pytest.mark.parametrize("bad", [{"policy": [1]}, {"treated": [1, 2]}, {"propensity": 50}])
def test_the_plain_estimators_refuse_bad_input(bad):
    good = {"treated": [1, 0], "outcome": [1, 2], "policy": [1, 1], "propensity": 0.5}
    with pytest.raises(qinikit.QiniError):
        qinikit.estimators.naive(**good | bad)
