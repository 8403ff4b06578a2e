"""Categories of any size, against a plain group-by."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from qinikit._analyses.learn.regressors import shrunk
from tests.plain import small_data

pytestmark = small_data


def stores(levels, rows, size=1, baseline=0.0, gain=1.0):
    """Half of the stores gain, and half lose as much."""
    rng = np.random.default_rng(levels)
    n = levels * rows
    store, w = rng.integers(levels, size=n), rng.integers(2, size=n)
    effect = gain * (rng.permutation(levels) % 2 * 2 - 1)[store]
    y = w * effect + baseline * rng.normal(size=levels)[store] + 0.5 * rng.normal(size=n)
    df = pd.DataFrame({"id": store, "w": w, "y": y, "c": np.arange(n) // size, "effect": effect})
    return df.assign(store="s" + df["id"].astype(str))


@pytest.mark.parametrize(
    ("world", "term", "model"),
    [
        ((10, 20), "store", None),
        ((50, 20, 1, 5), "store", None),
        ((200, 100), "store", Ridge()),
        ((200, 30), "id", None),
        ((200, 40, 4, 2), "C(id)", None),
        ((1_000, 8), "store", None),
    ],
    ids=str,
)
def test_it_earns_what_a_group_by_earns(world, term, model):
    df = stores(*world)
    learned = df.qini.learn(f"y ~ treat(w) + cluster(c) + {term}", propensity=0.5, model=model)
    means = df.groupby("c")["y"].transform("sum").groupby([df["id"], df["w"]]).mean().unstack()
    by_group = df["id"].map(means[1] - means[0])
    ours, theirs = ((df["effect"] * (x > 0)).mean() for x in (learned.predict(df), by_group))
    assert ours > 0.9 * theirs > 0.25 and learned.has_signal


def test_levels_without_an_effect_get_none():
    df = stores(1_000, 8, baseline=3, gain=0)
    model = df.qini.learn("y ~ treat(w) + store", propensity=0.5)
    assert not model.has_signal and model.predict(df).std() < 0.05  # a group-by's is 0.4


def test_shrinking_matches_a_known_normal_prior_and_spares_a_rare_large_effect():
    means = np.random.default_rng(0).normal(0, 2, 5_000)  # effects of variance 3, noise of 1
    found = shrunk(means, np.ones(5_000), 0)
    assert found @ means / (means @ means) == pytest.approx(0.75, abs=0.02)
    found = shrunk(np.append(means / 2, 10), np.ones(5_001), 0)
    assert found[-1] > 9 and found[:-1].std() < 0.1
