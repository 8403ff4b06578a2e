"""Intervals where the usual one fails. Coverage over many experiments is in tests/benchmarks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qinikit
from qinikit import QiniWarning
from tests.plain import FORMULA, small_data
from tests.plain import frame as noise
from tests.worlds import ROLES, Shop, Village


def margins(frame):
    return (frame["upper"] - frame["lower"]) / 2


def total_size(df, outcome="y", cluster="c"):
    """The mean size of a cluster's outcomes. It sets the scale of what could go unseen."""
    return df[outcome].abs().sum() / df[cluster].nunique()


@small_data
def test_noise_beats_the_diagonal_but_not_the_random_baseline():
    world = Shop(0, n=200_000, kind="max", items=5)
    curve = world.data.qini(**ROLES | {"score": "noise"}, estimator="beta=3", model="mean")
    baseline = curve.random_baseline().to_frame()
    assert baseline["lower"][50] > baseline["gain"][100] / 2
    assert curve.versus_random().p_value > 0.01
    assert world.data.qini(**ROLES, estimator="beta=3").versus_random().lower > 0


@pytest.mark.parametrize(
    ("make", "estimator", "message", "most"),
    [
        (lambda seed: Shop(seed, n=2_000, items=11), "ipw", "too large for cluster IPW", 11),
        (lambda seed: Village(seed, n=24), "additive", r"only about \d+ of 24 clusters", 4),
    ],
)
def test_where_the_usual_interval_fails_a_warning_fires_and_the_interval_widens(
    make, estimator, message, most
):
    covered, widths, errors = [], [], []
    for seed in range(40):
        world = make(seed)
        with pytest.warns(QiniWarning) as caught:
            frame = world.data.qini(**ROLES, estimator=estimator, n_points=10).to_frame()
        assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
        covered.append(pd.Series(world.truth()[0]).between(frame["lower"], frame["upper"])[1:])
        widths.append(margins(frame)[1:])
        errors.append((frame["gain"] - world.truth()[0])[1:])
    assert np.mean(covered) > 0.93
    assert np.median(widths) < most * np.sqrt(np.mean(np.square(errors)))  # times the real error


def test_the_widening_for_skew_follows_the_plain_formula():
    rng = np.random.default_rng(0)
    w, y = rng.integers(0, 2, 5_000), rng.poisson(0.5, 5_000) * 1.0  # many clusters are all 0
    y[w.argmax()] = 60
    df = pd.DataFrame({"w": w, "y": y, "s": 0})
    with pytest.warns(QiniWarning, match="extreme.*'y'"):
        curve = df.qini("y ~ treat(w) + score(s)", propensity=0.5)
    end, z = curve.at(fraction=1), stats.norm.ppf(0.975)
    skew = stats.skew(y * (4 * w - 2)) / np.sqrt(len(y))
    assert end.upper - end.estimate == pytest.approx((z + skew * (2 * z**2 + 1) / 3) * end.se)
    assert curve.to_frame()["widened"].tolist() == [False] + [True] * 100


def test_large_clusters_that_never_match_are_noticed_among_many_small_ones():
    df = Village(0, n=40_000, largest=1).data
    df["c"] = np.where(df["c"] < 20_000, df["c"] // 40, df["c"])
    with pytest.warns(QiniWarning, match="too large for cluster IPW"):
        curve = df.qini(**ROLES, estimator="ipw")
    naive = df.qini(**ROLES, estimator="naive").at(fraction=1).estimate
    assert curve.at(fraction=1).lower < naive < curve.at(fraction=1).upper
    assert margins(curve.to_frame()).max() < 1.5 * total_size(df)


@pytest.mark.parametrize(("estimator", "most"), [("ipw", 4), ("fractional", 30)])
def test_a_good_outcome_model_does_not_hide_the_gain_in_clusters_that_never_match(estimator, most):
    world = Village(0, n=120, kind="none", largest=40, clutter=0.05)
    with pytest.warns(QiniWarning, match="too large"):
        curve = world.data.qini(**ROLES, estimator=estimator, covariates="x", n_points=10)
    frame = curve.to_frame()
    assert pd.Series(world.truth()[0]).between(frame["lower"], frame["upper"]).all()
    assert margins(frame).max() < most * total_size(world.data)


def test_thorntons_villages_are_too_large_for_ipw():
    df, formula = (
        qinikit.datasets.thornton_hiv(),
        "got ~ treat(any) + score(distvct) + cluster(villnum)",
    )
    with pytest.warns(QiniWarning, match="'villnum' .* too large"):
        frame = df.qini(formula, propensity="propensity", estimator="ipw").to_frame()[1:]
    assert (frame["upper"] - frame["lower"]).min() > df.groupby("villnum")["got"].sum().mean()
    assert margins(frame).max() < 4 * total_size(df, "got", "villnum")


def test_a_sound_experiment_gets_no_warning_and_the_usual_interval():
    with warnings.catch_warnings():
        warnings.simplefilter("error", QiniWarning)
        frame = Village(0).data.qini(**ROLES, level=0.9, n_points=10).to_frame()
    np.testing.assert_allclose(frame["upper"], frame["gain"] + 1.6448536 * frame["se"])


@small_data
def test_the_bootstrap_agrees_with_the_closed_forms_and_repeats_exactly():
    df = Village(0, n=1_500).data
    curve, shuffled = (
        d.qini(**ROLES, cost="cost", n_points=10) for d in (df, df.sample(frac=1, random_state=0))
    )
    resampled = curve.bootstrap(400)
    np.testing.assert_allclose(resampled.to_frame()["se"], curve.to_frame()["se"], rtol=0.15)
    assert resampled.auc.se == pytest.approx(curve.auc.se, rel=0.15)
    assert resampled.at(budget=3).se == pytest.approx(curve.at(budget=3).se, rel=0.15)
    assert curve.bootstrap(20).auc.se == pytest.approx(shuffled.bootstrap(20).auc.se)
    assert curve.bootstrap(20).auc.se != pytest.approx(curve.bootstrap(20, seed=1).auc.se)


def test_the_budgets_own_noise_counts():
    # The gain is exactly twice the cost, so at a given budget nothing is uncertain.
    df = Village(0).data.assign(y=lambda d: 2 * d["cost"])
    curve = df.qini(**ROLES, cost="cost", estimator="naive")
    decision = curve.at(budget=2)
    assert decision.estimate == pytest.approx(4)
    assert decision.se < 1e-9 < curve.at(fraction=decision.fraction).se


#: Twice a cluster's total of 60 in `nearly_decided`, and a little for noise.
MOST_HIDDEN = 2 * 60 + 5


def nearly_decided(chance, n=9_000):
    """No effect at all. The lowest third of the scores is all but certain of its arm."""
    r, df = noise(n)
    p = np.where(df["s"] < 1 / 3, chance, 0.5)
    return df.assign(p=p, w=1 * (r.random(n) < p), y=df["y"] + 20)


@pytest.mark.parametrize("chance", [1e-6, 1 - 1e-6])
@pytest.mark.parametrize("estimator", ["naive", "additive", "regression"])
def test_units_that_never_drew_an_arm_widen_only_the_policies_that_treat_them(chance, estimator):
    with pytest.warns(QiniWarning, match="poor overlap.*further from 0 and 1"):
        curve = nearly_decided(chance).qini(FORMULA, propensity="p", estimator=estimator)
    found = curve.to_frame()
    assert found["lower"][100] < 0 < found["upper"][100]
    assert margins(found).max() < MOST_HIDDEN
    assert not found["widened"][10:60].any()


@pytest.mark.parametrize(
    "chance, policy, widened", [(1e-6, 0, False), (1e-6, 1, True), (1 - 1e-6, 0, True)]
)
def test_they_widen_a_value_that_needs_that_arm(chance, policy, widened):
    df = nearly_decided(chance).assign(chosen=policy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = df.qini.value("y ~ treat(w) + policy(chosen) + cluster(c)", propensity="p").value
    assert value.lower < 60 < value.upper
    assert value.upper - value.lower < 2 * MOST_HIDDEN
    assert bool(caught) == widened == (value.upper - value.estimate > 3 * value.se)


@pytest.mark.parametrize("ties", ["group", "random"])
def test_they_widen_a_curve_with_ties_and_its_random_baseline(ties):
    df = nearly_decided(1e-6)
    with pytest.warns(QiniWarning, match="poor overlap"):
        curve = df.assign(s=df["s"].round(1)).qini(FORMULA, propensity="p", ties=ties)
    found, baseline = curve.to_frame(), curve.random_baseline().to_frame()
    assert found["lower"][100] < 0 < found["upper"][100]
    assert margins(found).max() < MOST_HIDDEN
    assert not found["widened"][10:60].any()
    assert baseline["lower"][50] < 0 < baseline["upper"][50]  # coins treat them from the start


def test_a_draw_in_one_partition_counts_for_all():
    import dask.dataframe as dd

    for chance in (1e-6, 1e-3):  # never drawn, and drawn in only some of the partitions
        df = nearly_decided(chance)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QiniWarning)
            whole, parts = (
                x.qini(FORMULA, propensity="p", n_points=4).to_frame().iloc[-1]
                for x in (df, dd.from_pandas(df, npartitions=8))
            )
        assert parts["upper"] == pytest.approx(whole["upper"])
