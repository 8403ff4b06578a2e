"""An answer that names no assumption rests on none, and says what it took for granted."""

import re

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from qinikit.designs import Coins, Saturation, WholeClusters
from tests.analyses.output.reading import NUMBER, assert_figures, flat, report_text
from tests.plain import FORMULA, frame, small_data

pytestmark = small_data
ADDS_NO_ROWS = "the treatment adds no rows"


def sessions(seed, more=0.1):
    """Users have 5 sessions, and 4 of those grow by `more` if treated. Each converts at 0.6."""
    rng = np.random.default_rng(seed)
    w = rng.random(5_000) < 0.5
    c = np.repeat(np.arange(5_000), 1 + rng.poisson(rng.gamma(0.5, 8, 5_000) * (1 + more * w)))
    return pd.DataFrame({"c": c, "w": w[c], "s": 1, "y": 1 * (rng.random(len(c)) < 0.6)})


def test_the_row_that_assumes_nothing_keeps_a_gain_that_comes_through_more_sessions():
    covered = 0
    for seed in range(20):
        curve = sessions(seed).qini(
            FORMULA, design=WholeClusters(0.5), estimator="auto", n_points=1
        )
        rows = curve.sensitivity(1).to_frame().query("fraction == 1").set_index("assumption")
        free, gain = rows.loc["nothing is assumed"], curve.at(1)
        covered += free["lower"] < 0.24 < free["upper"] < free["lower"] + 0.5
        if ADDS_NO_ROWS in rows.index:
            shown = re.search(
                rf"Without that .*? ({NUMBER}) \(({NUMBER}) to ({NUMBER})", flat(gain)
            )
            assert_figures(shown.groups(), *free[["gain", "lower", "upper"]])
            in_first_sentence = ADDS_NO_ROWS in flat(gain).partition(". ")[0]
            assert in_first_sentence == (not free["lower"] <= gain.estimate <= free["upper"])
        else:  # the check saw the sizes respond, so the answer itself compares totals
            assert gain.estimate == pytest.approx(free["gain"])
    assert covered >= 17


@pytest.mark.parametrize(
    ("design", "has_other"), [(Coins(0.5), True), (Saturation([0, 0.5, 1]), False)]
)
def test_centred_ipw_states_it_only_where_sizes_differ(design, has_other):
    for keep, stated in ((1, False), (0.8, True)):
        rng, df = frame(9_000)
        df = df[rng.random(9_000) < keep]
        df = df.assign(w=design.assign(df, "c")["treated"])
        said = flat(df.qini(FORMULA, design=design, estimator="ipw", model="mean"))
        assert (f"This assumes that {ADDS_NO_ROWS}" in said) == stated
        assert ("nothing is assumed" in said) == (has_other or not stated)


def test_a_treatment_that_people_chose_is_said_to_be_taken_as_drawn_by_chance():
    rng, df = frame(5_000, size=1, p=0.3)
    curve = df.rename(columns={"w": "opened"}).qini("y ~ treat(opened) + score(s)")
    said = f"`opened` was taken to be drawn by chance, with the probability {df['w'].mean():.2g}"
    assert said in flat(curve) and said in flat(curve.at(1)) and "by chance" in report_text(curve)
    assert "by chance" not in flat(df.qini("y ~ treat(w) + score(s)", propensity=0.3))


def test_a_risk_used_as_a_score_is_told_to_turn_its_sign_and_then_gains():
    df = frame(30_000)[1].assign(y=lambda rows: rows["y"] + 2 * rows["w"] * (rows["s"] < 0.3))
    advised = re.search(r"score\(-s\)", flat(df.qini(FORMULA, estimator="auto")))[0]
    turned = df.qini(f"y ~ treat(w) + cluster(c) + {advised}", estimator="auto")
    assert turned.at(0.3).lower < 1.8 < turned.at(0.3).upper and "score(" not in flat(turned)


def test_three_levels_under_coins_are_sent_to_calls_that_work():
    rng, df = frame(24_000, size=8)
    how = {
        "score": dict.fromkeys([1, 2, 3], "s"),
        "control": 0,
        "expected_cost": {1: 1, 2: 2, 3: 3},
    }
    roles, by_cluster = "y ~ treat(w) + cluster(c)", WholeClusters(dict.fromkeys(range(4), 0.25))

    def with_arms(w):
        return df.assign(w=w, y=df["y"] + 0.5 * (w > 0))

    coins = with_arms(rng.integers(0, 4, len(df)))
    with pytest.raises(QiniError, match='estimator="additive".*WholeClusters'):
        coins.qini(roles, estimator="auto", **how)
    whole = with_arms(rng.integers(0, 4, 3_000)[df["c"]])
    for curve in (
        coins.qini(roles, estimator="additive", **how),
        whole.qini(roles, design=by_cluster, estimator="auto", **how),
    ):
        assert 2.5 < curve.at(1).lower < 4 < curve.at(1).upper
