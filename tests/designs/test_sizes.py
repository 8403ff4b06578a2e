"""The treatment brings users back for more rows: the estimate is right, or has no interval."""

import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from qinikit.designs import Counts, Holdout, Saturation, Thresholds, WholeClusters
from tests.plain import FORMULA, small_data

pytestmark = small_data
N, FIVE = 20_000, [0, 0.25, 0.5, 0.75, 1]
#: The gain of treating every visit, in `visits`.
TRUTH = 0.3 * sum(0.75**t - 0.5**t for t in range(5))


def visits(chances, by_score=False):
    """Up to five visits. A treated one is followed by another 75% of the time, and not 50%."""
    rng, rows, c = np.random.default_rng(0), [], np.arange(N)
    drawn = rng.choice(chances, N)
    for _ in range(5):
        s, coin, y, x, back = rng.random((5, len(c)))
        w = 1 * ((1 - s if by_score else coin) < drawn[c])
        rows.append(pd.DataFrame({"c": c, "w": w, "s": s, "x": x, "y": y < 0.3, "share": drawn[c]}))
        c = c[back < 0.5 + 0.25 * w]
    return pd.concat(rows, ignore_index=True)


def drawn(values, count=False):
    """Drawing the highest value adds one row on average, and so 0.3 to the total."""
    rng = np.random.default_rng(0)
    share = rng.choice(values, N)
    sizes = 3 + rng.poisson(1 + share / max(values))
    c = np.repeat(np.arange(N), sizes)
    s, coin, y = rng.random((3, len(c)))
    w = np.concatenate([np.arange(size) for size in sizes]) if count else coin
    return pd.DataFrame({"c": c, "w": 1 * (w < share[c]), "s": s, "y": y < 0.3, "share": share[c]})


@pytest.mark.parametrize(
    ("chances", "how"),
    [
        ([0.5], {"propensity": 0.5}),
        ([0.5], {"covariates": "x"}),
        ([0, 1], {"design": WholeClusters(0.5)}),
        ([0, 0.5, 1], {"design": Thresholds(cutoffs=[np.inf, 0.5, 0])}),
    ],
    ids=str,
)
def test_auto_compares_totals_where_that_is_right(chances, how):
    curve = visits(chances, len(chances) == 3).qini(FORMULA, estimator="auto", **how)
    end = curve.at(fraction=1)
    assert curve.estimator == "ipw" and end.estimate == pytest.approx(TRUTH, abs=3 * end.se)
    assert end.se < 0.05 and "The gain includes" in " ".join(str(curve).split())


@pytest.mark.parametrize("estimator", ["regression", "anonymous", "additive", "naive", "ipw"])
def test_under_coins_whatever_takes_the_size_as_given_has_no_interval(estimator):
    curve = visits([0.5]).qini(FORMULA, propensity=0.5, estimator=estimator, model="mean")
    assert not curve.valid and curve._fit.cautions[0].call == {"estimator": "auto"}
    assert "contradict" not in str(curve)


@pytest.mark.parametrize(
    ("values", "how"),
    [
        (FIVE, {"saturation": "share"}),
        (FIVE, {"design": Saturation(FIVE)}),
        ([0, 0.5], {"design": Holdout(0.5)}),
        ([0, 1, 2], {"design": Counts([0, 1, 2]), "slots": 2}),
    ],
    ids=str,
)
def test_under_shares_and_counts_the_advised_call_gives_the_gain(values, how):
    df = drawn(values, "slots" in how)
    for estimator in ("auto", "ipw", "naive"):
        curve = df.qini(FORMULA, estimator=estimator, **how)
        advice = curve._fit.cautions[0].advice
        assert not curve.valid and f"treated={max(values)}, control=0" in advice
        assert "naive" not in advice
    users = df.groupby("c").agg({"y": "sum", "share": "max", "s": "first"})
    end = users.qini("y ~ treat(share) + score(s)", treated=max(values), control=0).at(fraction=1)
    assert end.estimate == pytest.approx(0.3, abs=3 * end.se)


def test_the_other_calls_do_not_take_the_size_as_given():
    df, formula = visits([0.5]), "y ~ treat(w) + cluster(c)"
    gain = df.qini.value(f"{formula} + policy(s >= 0)", propensity=0.5, estimator="auto").gain
    assert gain.estimate == pytest.approx(TRUTH, abs=3 * gain.se)
    with pytest.raises(QiniError, match=r"how many rows.*Randomise whole clusters"):
        df.qini.learn(f"{formula} + x", propensity=0.5)
    effects = drawn(FIVE).qini.spillover(formula, saturation="share").to_frame()
    assert np.isinf(effects["upper"]).all()


def test_whole_users_who_come_back_by_their_score_are_offered_their_design_and_it_works():
    rng = np.random.default_rng(0)
    w, s = rng.integers(0, 2, 2 * N), rng.random(2 * N)
    c = np.repeat(np.arange(2 * N), 1 + rng.poisson(2 + w * s))
    df = pd.DataFrame({"c": c, "w": w[c], "s": s[c], "y": rng.random(len(c)) < 0.3})
    for estimator in ("auto", "naive"):
        curve = df.qini(FORMULA, estimator=estimator)
        assert not curve.valid and "WholeClusters(0.5)" in curve._fit.cautions[0].advice
    how = {"design": WholeClusters(0.5), "estimator": "auto"}
    curve = df.assign(g=np.where(df["s"] > 0.5, "a", "b")).qini(FORMULA, covariates="g", **how)
    for fraction in (0.5, 1):
        end = curve.at(fraction=fraction)
        truth = 0.3 * (1 - df["s"].quantile(1 - fraction) ** 2) / 2
        assert curve.valid and end.estimate == pytest.approx(truth, abs=3 * end.se)
    after = df.assign(s=df["s"] + 0.05 * df["w"]).qini(FORMULA, **how)
    assert not after.valid and "sum each cluster into one row" in after._fit.cautions[0].advice


@pytest.mark.parametrize("shares", [[0.5], FIVE], ids=str)
def test_the_share_that_came_out_is_not_taken_for_a_response_of_the_size(shares):
    rng = np.random.default_rng(0)
    c = np.repeat(np.arange(N), rng.integers(1, 6, N))
    s, coin, y = rng.random((3, len(c)))
    df = pd.DataFrame({"c": c, "w": 1 * (coin < rng.choice(shares, N)[c]), "s": s, "y": y})
    df["share"] = df.groupby("c")["w"].transform("mean")
    curve = df.qini(FORMULA, saturation="share", estimator="auto")
    assert not curve.valid and "may be mislabelled" in curve._fit.cautions[0].advice


def test_a_few_huge_clusters_that_all_drew_the_likelier_share_are_no_response():
    design, rng = Holdout(0.05, propensity=0.9), np.random.default_rng(0)
    c = np.repeat(np.arange(3_000), np.where(np.arange(3_000) % 100, 2, 100))
    df = pd.DataFrame({"c": c, "s": rng.random(len(c)), "y": rng.normal(size=len(c))})
    for seed in range(20):  # in one draw of five, none of the 30 huge clusters is held out
        df["w"] = design.assign(df, "c", seed)["treated"]
        curve = df.qini(FORMULA, design=design, n_points=2)
        assert curve.valid and "how many rows" not in " ".join(map(str, curve._fit.cautions))
