"""The engine's regression is the plain one, from the rows to the interval."""

import numpy as np
import pytest
from scipy.stats import binom

from qinikit.designs import Saturation
from tests.plain import FORMULA, small_data
from tests.plain_regression import PlainRegression, difference
from tests.random_worlds import COINS, FIVE, SCORES, RandomWorld

pytestmark = small_data
SIZE = 8
COLUMNS = ["gain", "se", "allowance", "lower", "upper"]


def experiment(shares):
    """Returns diminish within each kind of unit, and the effect is as large as the noise."""
    world = RandomWorld(162, n=20_000, size=SIZE)
    world.noise = world.peak
    f = binom.pmf(np.arange(SIZE + 1)[:, None], SIZE, shares).mean(axis=1)
    return world.frame(shares), f, {"design": Saturation(shares), "estimator": "regression"}


def first_unit_harms(df):
    return df.assign(y=df["y"] + 0.1 * (df.groupby("c")["w"].transform("sum") == 0))


@pytest.mark.parametrize(
    ("shares", "change", "uneven"),
    [
        pytest.param(FIVE, lambda df: df, False, id="five shares"),
        pytest.param(COINS, lambda df: df, True, id="coins"),
        pytest.param(COINS, lambda df: df.assign(y=-df["y"]), False, id="coins, and a loss"),
        pytest.param(COINS, first_unit_harms, False, id="coins, and a harmful first step"),
    ],
)
def test_a_curve_has_the_plain_estimate_error_allowance_and_ends(shares, change, uneven):
    df, f, how = experiment(shares)
    plain, curve = PlainRegression(change(df), f), change(df).qini(FORMULA, **how, n_points=10)
    assert plain.uneven == uneven and not curve.to_frame()["widened"][1:].any()
    assert curve.penalty == pytest.approx(plain.penalties[0], rel=1e-5)
    expected = [plain.at(fraction) for fraction in (0.1, 0.4, 0.7, 1)]
    np.testing.assert_allclose(curve.to_frame()[COLUMNS][1::3], expected, rtol=1e-5)


@pytest.mark.parametrize("shares", [FIVE, COINS], ids=["five shares", "coins"])
def test_two_scores_differ_by_the_plain_interval_at_a_point_and_in_area(shares):
    df, f, how = experiment(shares)
    df["rival"] = df["s"] + df["s"].std() * np.random.default_rng(0).normal(size=len(df))
    both = df.qini.compare("y ~ treat(w) + cluster(c)", score=SCORES, **how, n_points=4)
    fits = [PlainRegression(df, f, score) for score in SCORES]
    for found, weights in [
        (both.differences(*SCORES).iloc[2], np.array([0, 1, 0, 0])),
        (both.area_differences(*SCORES).iloc[0], np.array([2, 2, 2, 1]) / 8),
    ]:
        estimate, se, allowance, *ends = difference(*fits, [0.25, 0.5, 0.75, 1], weights)
        assert allowance > se / 10  # or else the ends would not show it
        figures = found[["difference", "se", "lower", "upper"]].tolist()
        assert figures == pytest.approx([estimate, se, *ends], rel=1e-5)
