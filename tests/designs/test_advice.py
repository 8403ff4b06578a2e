"""Each piece of advice is followed, and gives the right number."""

import numpy as np
import pandas as pd
import pytest

from tests.plain import FORMULA, small_data

pytestmark = small_data


def said(result):
    return " ".join(map(str, result._fit.cautions))


def test_a_ramp_up_with_shuffled_ids_is_not_sent_to_the_naive_estimator():
    rng, n = np.random.default_rng(0), 20_000
    week = np.repeat(np.arange(n) >= n // 2, 4) * 1
    s, coin, y = rng.random((3, 4 * n))
    w = 1 * (coin < 0.1 + 0.4 * week)
    df = pd.DataFrame({"c": np.repeat(rng.permutation(n), 4), "week": week, "s": s, "w": w})
    df["y"] = y < 0.1 + 0.05 * week + 0.02 * w
    first = said(df.qini(FORMULA, estimator="auto"))
    assert "strata=" in first and "naive" not in first
    assert "hold only if each unit had the chance" in said(df.qini(FORMULA, estimator="naive"))
    end = df.qini(FORMULA, strata="week", estimator="naive", model="mean").at(fraction=1)
    assert end.estimate == pytest.approx(0.08, abs=3 * end.se)
