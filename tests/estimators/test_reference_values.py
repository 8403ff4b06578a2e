from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qinikit
from tests.plain import RAGGED, small_data

pytestmark = small_data

#: From the authors' implementation (bookingcom/uplift-interference-simulator at f37b0fa).
EXPECTED = pd.read_csv(Path(__file__).parents[1] / "data" / "ragged_expected.csv")


@pytest.mark.parametrize(
    ("estimator", "gains", "se"),
    [
        ("naive", [2, 2, 3.111111, 4.222222, 3.555556, 4.388889], 1.218428),
        ("ipw", [5.333333, 5.333333, 5.333333, 5.333333, 0, 0.833333], 0.833333),
        ("fractional", [5.333333, 6.518519, 5.925926, 5.333333, 0, 0.833333], 0.833333),
        ("additive", [2.666667, 1.333333, 2.666667, 4, 1.333333, 2.166667], 1.166667),
        ("beta=2", [5.333333, 4.888889, 3.555556, 2.222222, -3.111111, -2.277778], 3.60084),
    ],
)
def test_the_worked_example(estimator, gains, se):
    df = pd.DataFrame(
        {
            "c": list("aabbbc"),
            "w": [1, 0, 0, 1, 0, 1],
            "y": [3, 1, 0, 2, 1, 2],
            "s": [6, 2, 5, 3, 3, 1],
            "p": [0.5, 0.5, 0.25, 0.25, 0.25, 0.8],
        }
    )
    curve = df.qini("y ~ treat(w) + score(s) + cluster(c)", propensity="p", estimator=estimator)
    assert curve.to_frame()["gain"].tolist() == pytest.approx([0, *gains], abs=1e-6)
    assert curve.to_frame()["se"].iloc[-1] == pytest.approx(se, abs=1e-6)


@pytest.mark.parametrize(
    ("key", "expected"), list(EXPECTED.fillna(0).groupby(["estimator", "beta"]))
)
def test_gains_and_budgets_equal_the_authors(ragged, key, expected):
    curve = ragged.qini(**RAGGED, cost="cost", estimator=key[0], beta=int(key[1]) or None)
    columns = ["fraction", "budget", "gain"]
    np.testing.assert_allclose(curve.to_frame()[columns], expected[columns], rtol=0, atol=1e-9)


def test_thorntons_naive_gain_is_0_438_per_person():
    df = qinikit.datasets.thornton_hiv()
    formula = "got ~ treat(any) + score(distvct) + cluster(villnum) + cost(tinc * got)"
    curve = df.qini(formula, propensity="propensity", estimator="naive")
    assert (len(df), df["villnum"].nunique()) == (2830, 119)
    assert curve.at(fraction=1, per="unit").estimate == pytest.approx(0.438, abs=5e-4)
