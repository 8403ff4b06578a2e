"""What an interval allows for at a point, it allows for in every figure made from that point."""

import numpy as np
import pytest

import qinikit
from qinikit import Estimate
from qinikit.designs import Saturation, WholeClusters
from tests.plain import FORMULA, frame, small_data
from tests.shapes import FIVE, Shape

pytestmark = small_data
REGRESSION = {"propensity": 0.5, "estimator": "regression"}


@pytest.fixture(scope="module")
def unseen_bend():
    """No cluster is left untreated, so the regression's interval is mostly its allowance."""
    return Shape(0, "first one counts", n=5_000, size=16, shares=[0.5])


def test_the_area_of_one_step_is_half_of_that_step(unseen_bend):
    curve = unseen_bend.data.qini(FORMULA, **REGRESSION, n_points=1)
    end, area = curve.at(fraction=1), curve.auc
    assert end.upper - end.estimate > 3 * end.se
    assert [2 * area.estimate, 2 * area.se, 2 * area.upper] == pytest.approx(
        [end.estimate, end.se, end.upper]
    )


def test_a_bias_that_all_points_share_stretches_the_band_little(unseen_bend):
    curve = unseen_bend.data.qini(FORMULA, **REGRESSION, n_points=10)
    gain = curve._fit.gain
    terms = np.hstack(list(gain.terms.slabs()))[1:]
    bias = gain.bias.factors[1:]
    covariance = np.cov(terms) / terms.shape[1] + bias @ bias.T
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 100_000)
    largest = np.quantile((np.abs(draws) / np.sqrt(np.diag(covariance))).max(axis=1), 0.95)
    band, points = curve.band()[1:], curve.to_frame()[1:]
    stretch = (band["upper"] - band["gain"]) / (1.96 * np.hypot(points["se"], points["allowance"]))
    np.testing.assert_allclose(stretch, largest / 1.96, rtol=0.012)


def test_a_value_and_a_difference_carry_the_regressions_allowance(unseen_bend):
    df = unseen_bend.data
    none = df.qini.value("y ~ treat(w) + policy(s > 3) + cluster(c)", **REGRESSION).value
    assert none.upper - none.lower > 5 * none.se
    how = {"propensity": 0.5, "estimator": ["regression", "additive"], "n_points": 1}
    gap = df.qini.compare(FORMULA, **how).differences().iloc[1]
    assert gap["upper"] - gap["lower"] > 5 * gap["se"]


def test_the_allowance_of_a_difference_grows_as_two_rankings_part(unseen_bend):
    """Both scores treat the same number in each cluster, so what they miss of the count cancels."""
    df, allowances = unseen_bend.data, []
    shuffled = df.groupby("c")["s"].transform(np.roll, 1)
    for clusters in (500, 4_500):
        df = df.assign(t=shuffled.where(df["c"] < clusters, df["s"]))
        gap = df.qini.compare(FORMULA + " + score(t)", **REGRESSION).area_differences().iloc[0]
        allowances.append(np.sqrt(((gap["upper"] - gap["lower"]) / 3.92) ** 2 - gap["se"] ** 2))
    assert allowances[1] > 1.5 * allowances[0] > 0


def test_a_weighted_regressions_error_is_its_spread():
    how = {"design": Saturation(FIVE), "estimator": "regression", "n_points": 1, "weights": "k"}
    ends = []
    for seed in range(40):
        df = Shape(seed, "complements", n=1_000, size=4, noise=0.01).data
        df["k"] = np.where(df["c"] % 10, 1, 20)
        ends.append(df.qini(FORMULA, **how).at(fraction=1))
    spread = np.std([end.estimate for end in ends], ddof=1)
    assert np.mean([end.se for end in ends]) == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize("order", [["naive", "additive"], ["additive", "naive"]])
def test_a_difference_is_no_surer_than_the_less_sure_of_its_curves(order):
    _, df = frame(3_000)
    df["w"] = WholeClusters(0.5).assign(df, "c")["treated"]
    declared = df.qini.compare(FORMULA, design=WholeClusters(0.5), estimator=order, n_points=2)
    assert declared.differences()["difference"].isna().tolist() == [False, True, False]
    undeclared = df.qini.compare(FORMULA, propensity=0.5, estimator=order, n_points=2)
    assert np.isinf(undeclared.area_differences()["upper"][0])


def test_each_estimated_propensity_costs_a_degree_of_freedom():
    """With clusters of one, the terms' residuals are those from the mean of each stratum's arm.

    The strata are large, as many small ones would be sampling units.
    """
    _, df = frame(400, 1)
    df = df.assign(g=df["c"] // 50, w=df["c"] % 2)
    terms = df["y"] * (4 * df["w"] - 2)
    x = np.column_stack([np.ones(400), *((df["g"] == g) * (df["w"] - 0.5) for g in range(8))])
    squares = np.linalg.lstsq(x, terms, rcond=None)[1][0]
    end = df.qini("y ~ treat(w) + score(s) + strata(g)", n_points=1).at(fraction=1)
    assert end.se == pytest.approx(np.sqrt(squares / (400 - 9) / 400))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_p_value_reads_the_side_of_the_interval_that_faces_zero(sign):
    assert Estimate(sign, 1, *sorted([0, 9 * sign]), 0.95).p_value == pytest.approx(0.05)


def test_weights_count_in_an_expected_cost():
    r, df = frame(3_000)
    df = df.assign(price=r.uniform(1, 3, len(df)) + df["c"] % 2, k=1 + 3 * (df["c"] % 2))
    curve = qinikit.qini(df, FORMULA, expected_cost="price", weights="k")
    assert curve.at(fraction=1).budget == pytest.approx(
        3 * np.average(df["price"], weights=df["k"])
    )
