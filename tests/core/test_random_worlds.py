"""A small run of the calibration benchmark, which bounds both coverage and width.

The bounds leave room for the Monte Carlo error of so few runs. Intervals with no allowance for bias
fail them, and so do intervals whose allowance is doubled.
"""

import numpy as np
import pandas as pd
import pytest

from qinikit.designs import Saturation
from tests.benchmarks.calibration import in_percent, random_world_once
from tests.plain import FORMULA, small_data
from tests.random_worlds import COINS, FAMILIES, FIRST_UNSEEN, FIVE, RandomWorld
from tests.shapes import Kinds

pytestmark = small_data


@pytest.mark.parametrize(
    ("shares", "margin"), [(FIVE, 16), (COINS, 78)], ids=["five shares", "coins"]
)
def test_auto_covers_in_unseen_worlds_and_its_margins_are_no_wider_than_needed(shares, margin):
    seeds = FIRST_UNSEEN + np.arange(3 * len(FAMILIES))
    found = in_percent(pd.DataFrame(random_world_once(shares, seed) for seed in seeds))
    assert found["coverage"] >= 94 and found["worst point"] >= 85 and found["margin"] < margin
    assert found["difference: coverage"] >= 90 and found["difference: margin"] < 10


@pytest.mark.parametrize(("kind", "most"), [("hotels and flats", 1.4), ("one of each kind", 2.1)])
def test_auto_covers_where_the_score_puts_one_kind_of_unit_first(kind, most):
    halves = []
    for seed in FIRST_UNSEEN + np.arange(6):
        world = Kinds(seed, kind)
        half = world.data.qini(FORMULA, design=Saturation(FIVE), estimator="auto").at(fraction=0.5)
        halves.append([half.lower < world.truth()[5] < half.upper, half.upper - half.lower])
    covered, width = np.mean(halves, axis=0)
    assert covered > 0.8 and width < most


def test_a_random_worlds_truth_is_the_value_of_its_policies_and_the_mean_of_its_rows():
    world = RandomWorld(FIRST_UNSEEN + 1, ragged=True)
    policy = world.top("rival", 0.3)
    assert world.value(policy) - world.value(0 * policy) == pytest.approx(world.truth("rival")[3])
    mean_total = world.frame(treated=policy)["y"].sum() / world.n
    assert mean_total == pytest.approx(world.value(policy), abs=4 * world.noise / world.n**0.5)
