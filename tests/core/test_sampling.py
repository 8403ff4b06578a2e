"""Errors with an estimated propensity or sampling weights, and intervals where support is thin."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qinikit import QiniError
from qinikit._core.terms import Sums
from qinikit._core.variance import Sampling
from tests.plain import FORMULA, assert_same, frame, gain_terms, small_data
from tests.worlds import ROLES, Village

pytestmark = small_data


def test_the_bootstrap_the_area_the_band_and_differences_count_it_too():
    _, df = frame(6_000)
    df = df.assign(y=df["y"] + 20 + 0.5 * df["w"], t=df["c"] % 97)
    curve = df.qini(FORMULA, n_points=1)
    assert curve.at(fraction=1).se == pytest.approx(0.15, rel=0.15)
    assert curve.bootstrap(200).at(fraction=1).se == pytest.approx(0.15, rel=0.25)
    assert curve.auc.se == pytest.approx(curve.at(fraction=1).se / 2)
    assert curve.band()["upper"][1] == pytest.approx(curve.at(fraction=1).upper, rel=0.01)
    both = df.qini.compare(FORMULA, estimator=["naive", "additive"], n_points=1)
    assert both.differences()["se"][1] < 0.2


@pytest.mark.parametrize("estimator", ["naive", "additive", "beta=2", "ipw", "fractional"])
def test_whole_weights_give_the_gains_of_repeating_each_cluster(estimator):
    df = Village(0, n=300, largest=4).data.round({"s": 1}).assign(k=lambda d: d["c"] % 4)
    repeated = pd.concat(
        df[df["k"] > i].assign(c=lambda d, i=i: d["c"] + 1_000 * i) for i in range(3)
    )
    how = ROLES | {"estimator": estimator, "cost": "cost", "n_points": 4, "propensity": None}
    ours, theirs = df.qini(**how, weights="k"), repeated.qini(**how)
    for per in ("cluster", "unit", "total"):
        columns = ["gain", "budget"]
        np.testing.assert_allclose(
            ours.to_frame(per)[columns], theirs.to_frame(per)[columns], rtol=0.02
        )
    assert ours.at(fraction=1).estimate == pytest.approx(theirs.at(fraction=1).estimate)
    assert_same(df.assign(k=1).qini(**how, weights="k"), df.qini(**how))


def test_a_weighted_error_is_that_of_a_ratio():
    df = Village(0, n=200).data.assign(k=lambda d: 1 + d["c"] % 5)
    terms, k = gain_terms(df, "additive", 1)[1], df.groupby("c")["k"].first().to_numpy()
    mean = np.average(terms, weights=k)
    se = np.sqrt(np.sum((k * (terms - mean)) ** 2) * 200 / 199) / k.sum()
    end = df.qini(**ROLES, weights="k").at(fraction=1)
    found = df.assign(pi=1).qini.value(**ROLES | {"score": None}, policy="pi", weights="k").gain
    assert (end.estimate, end.se) == pytest.approx((mean, se)) == (found.estimate, found.se)
    for bad, message in (("s", "varies within"), (-df["k"], "negative")):
        with pytest.raises(QiniError, match=message):
            df.qini(**ROLES, weights=bad)


def test_the_covariance_between_points_is_centred():
    terms = np.random.default_rng(0).normal(size=(4, 300)) + 50
    sums = Sums(terms.sum(axis=1), (terms**2).sum(axis=1), terms.sum(axis=1))
    found = Sampling(300, 0.95).covariance(terms @ terms.T, sums)
    np.testing.assert_allclose(found, np.cov(terms) / 300, atol=1e-12)


def test_the_band_stretches_by_the_quantile_of_the_largest_z():
    df = Village(0, n=1_000, kind="none", clutter=0.01).data
    curve, terms = df.qini(**ROLES, estimator="naive", n_points=6), gain_terms(df, "naive", 6)[1:]
    draws = stats.multivariate_normal(cov=np.corrcoef(terms)).rvs(200_000, random_state=0)
    band = curve.band()[1:]
    np.testing.assert_allclose(
        (band["upper"] - band["gain"]) / band["se"],
        np.quantile(np.abs(draws).max(axis=1), 0.95),
        rtol=0.012,
    )


@pytest.fixture(scope="module")
def hidden():
    """Most of the outcome is in clusters that never match a policy."""
    df = Village(0, n=8_000, largest=1, kind="none", clutter=0.05).data
    return df.assign(c=np.where(df["c"] < 6_000, df["c"] // 40, df["c"]), y=df["y"] + 1, pi=1)


def test_unseen_outcome_widens_a_value_a_difference_and_the_bootstrap(hidden):
    naive = hidden.qini.value(**ROLES | {"score": None}, policy="pi", estimator="naive")
    value = hidden.qini.value(**ROLES | {"score": None}, policy="pi", estimator="ipw").value
    assert value.estimate + 10 * value.se < naive.value.estimate < value.upper
    both = hidden.qini.compare(**ROLES, estimator=["naive", "ipw"], n_points=4)
    for gap in (
        both.area_differences("naive", "ipw").iloc[0],
        both.differences("naive", "ipw").iloc[-1],
    ):
        assert gap["lower"] < 0 < gap["difference"] - 5 * gap["se"]
    resampled = both["ipw"].bootstrap(30)
    assert resampled.auc.upper > both["naive"].auc.estimate
    assert resampled.to_frame()["upper"].iloc[-1] > naive.gain.estimate


def test_a_thin_interval_follows_its_plain_formula():
    _, df = frame(12, 1)
    terms = (df["y"] * (4 * df["w"] - 2)).to_numpy()
    end = df.qini(FORMULA, propensity=0.5, n_points=1).at(fraction=1)
    effective, one_more = (
        np.abs(terms).sum() ** 2 / (terms @ terms),
        terms @ terms / np.abs(terms).sum() / 12,
    )
    assert end.upper - end.estimate == pytest.approx(
        stats.t.ppf(0.975, effective + 2) * np.hypot(stats.sem(terms), one_more)
    )
