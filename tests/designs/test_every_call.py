"""Copied rows, ramp-ups, returning users and late covariates, which every call must notice."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from qinikit import QiniError, QiniWarning
from qinikit._core.analysis import analyse
from qinikit._inputs.request import Request
from qinikit.designs import Coins, Saturation, Thresholds, WholeClusters
from qinikit.designs._checks import _level_trend, _trend, _trend_sums
from tests.plain import small_data, words

pytestmark = small_data
ROLES = "y ~ treat(w) + cluster(c)"
CURVE = ROLES + " + score(s)"
SHARES = Saturation([0, 0.5, 1])


def pages(design, seed=0, n=2_000):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.arange(4 * n) // 4, "s": rng.normal(size=4 * n)})
    how = {"score": "s"} if isinstance(design, Thresholds) else {}
    df["w"] = design.assign(df, "c", seed, **how)["treated"]
    return df.assign(y=1 * (rng.random(4 * n) < 0.3)), rng


@pytest.mark.parametrize(
    "design", [Coins(0.5), SHARES, WholeClusters(0.5), Thresholds([0, 0.5, 1])], ids=repr
)
def test_copied_rows_are_named_under_any_design(design):
    df = pages(design)[0]
    assert df.qini(CURVE, design=design).valid
    for copies, said in [(df, "every row is there twice"), (df[::4], "about 20% of the rows")]:
        with pytest.warns(QiniWarning, match=f"repeated rows: {said}.*drop_duplicates"):
            assert not pd.concat([df, copies]).qini(CURVE, design=design).valid


def test_copies_are_named_in_every_call_but_rows_that_only_look_alike_are_not():
    df = pages(Coins(0.5))[0].assign(s=lambda d: d["s"].round())
    twice = pd.concat([df, df])
    with pytest.warns(QiniWarning, match="repeated rows"):
        twice.qini.value(ROLES + " + policy(s > 0)")
    with pytest.raises(QiniError, match="repeated rows"):
        twice.qini.learn(ROLES + " + s")
    with pytest.warns(QiniWarning, match="repeated rows"):
        pd.concat([pages(Coins(0.5))[0]] * 2).qini("y ~ treat(w) + score(s)")
    assert df.qini(CURVE).valid and df.sort_values("w").qini("y ~ treat(w) + score(s) + s").valid


@pytest.mark.parametrize("shares", [[0.01, 0.05, 0.2, 0.5], [0.1, 0.5, 0.5, 0.1]])
@pytest.mark.parametrize("label", [int, "visit {}".format])
def test_a_ramp_up_is_told_to_use_strata_and_that_works(shares, label):
    df, rng = pages(Coins(0.5), n=4_000)
    df = df.assign(day=df["c"] // 1_000, c=df["c"].map(label))
    df["share"] = np.array(shares)[df["day"]]
    df["w"] = 1 * (rng.random(len(df)) < df["share"])
    df["y"] = 1 * (rng.random(len(df)) < 0.1 + 0.5 * df["share"])
    for call, formula in [
        (df.qini, CURVE),
        (df.qini.spillover, ROLES),
        (df.qini.learn, ROLES + "+s"),
    ]:
        with pytest.warns(QiniWarning, match="follows the order of 'c'.*strata="):
            call(formula, saturation="share")
    assert "follows the order of 'c'" in words(
        df.qini.diagnose(CURVE, saturation="share").summary()
    )
    with pytest.warns(QiniWarning, match="follows the order of 'c'.*strata="):
        assert not df.qini(CURVE).valid
    with warnings.catch_warnings(record=True, action="always") as said:
        assert df.qini(CURVE, strata="day", estimator="auto").at(fraction=1).includes_zero
    assert not [w for w in said if "order" in str(w.message)]


@pytest.mark.parametrize("terms", ["x + price", "a + b + d + price", "name"])
def test_returning_users_are_seen_in_their_covariates(terms):
    rng = np.random.default_rng(0)
    users = pd.DataFrame(rng.integers(30, size=(1_000, 3)), columns=[*"abd"])
    users = users.assign(w=rng.integers(2, size=1_000), x=rng.random(1_000))
    df = pd.concat([users.assign(name="u" + users.index.astype(str))] * 4, ignore_index=True)
    df["y"], df["price"] = rng.normal(size=(2, len(df)))
    with pytest.raises(QiniError, match="same treatment.*sum those into one row"):
        df.qini.learn(f"y ~ treat(w) + {terms}")
    if terms != "name":
        with pytest.warns(QiniWarning, match="same treatment.*unit="):
            df.qini(f"y ~ treat(w) + score(price) + {terms}")


@pytest.mark.parametrize("design", [Coins(0.5), SHARES], ids=repr)
def test_a_covariate_from_after_the_treatment_is_refused_in_any_form(design):
    df, rng = pages(design)
    reached, many = (df["w"] == 1) & (rng.random(len(df)) < 0.3), rng.integers(400, size=len(df))
    df["channel"], df["delay"] = np.where(reached, "email", "direct"), df["s"].where(reached)
    df["store"] = "s" + pd.Series(many).astype(str)
    df["campaign"] = df["store"] + np.where(df["w"] & (many % 2), "+", "")
    for late in ("channel", "delay", "campaign"):
        with pytest.raises(QiniError, match=f"'{late}' (differs between|have the same)"):
            df.qini.learn(f"{ROLES} + {late}", design=design, model=Ridge())
    assert df.qini.learn(f"{ROLES} + store", design=design, model=Ridge()).predict(df).notna().all()


@pytest.mark.parametrize("design", [Coins(0.3), SHARES], ids=repr)
def test_two_levels_get_the_test_of_their_zero_one_form(design):
    df, rng = pages(design)
    request = Request.of({"formula": ROLES, "design": design})
    assignment = analyse(df, request, None).assignment
    level = (rng.random(len(df)) < 0.2 + 0.25 * df["w"]).to_numpy(int)
    z = _trend(_trend_sums(assignment, df["w"].to_numpy() - assignment.propensity, 1.0 * level))
    assert _level_trend(assignment, level) == pytest.approx(z, rel=0.01) and z > 5


def test_a_comparison_defines_two_arms_and_pools_none():
    df = pages(Coins(0.5))[0].assign(price=lambda d: 20 - 10 * d["w"] + d.index % 3)
    with warnings.catch_warnings(action="error", category=QiniWarning):
        assert df.qini("y ~ treat(price <= 18) + cluster(c) + score(s)").valid


def test_whole_clusters_at_another_chance_are_told_the_share_that_was_seen():
    df = pages(WholeClusters(0.75))[0]
    with pytest.warns(QiniWarning, match=f"{df['w'].mean():.1%} treated.*50.0% is expected"):
        df.qini(CURVE, design=WholeClusters(0.5))
