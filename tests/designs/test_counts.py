"""`Counts` and `slots=`, held to every assignment that tiny clusters can get."""

from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError, QiniWarning
from qinikit._core.slots import places
from qinikit.designs import Coins, Counts, Saturation, WholeClusters
from tests.plain import FORMULA, small_data

CHANCES = {0: 0.25, 1: 0.25, 2: 0.125, 3: 0.375}
SIZES = 2, 3, 4
#: Each design, and the chance of one set of k among m units, worked out apart from the package.
DESIGNS = {
    "counts": (
        Counts(CHANCES),
        lambda k, m: sum(p for count, p in CHANCES.items() if min(count, m) == k) / comb(m, k),
    ),
    "coins": (Coins(0.5), lambda k, m: 0.5**m),
    "shares": (Saturation([0, 0.5]), lambda k, m: (0.5**m + (k == 0)) / 2),
}
COPIES = 96  # of each size; every chance above is a whole number of these


def total(w, order):
    """A cluster's total, in which up to `order` treatments interact."""
    rng = np.random.default_rng(len(w))
    sets = (s for j in range(order + 1) for s in combinations(range(len(w)), j))
    return sum(rng.normal() * all(w[i] for i in s) for s in sets)


def scores(size):
    return np.array([0.3, -1.0, 2.0, 0.1])[:size] + size


def census(chance, order, own=None):
    """Every assignment, as often as it is likely. A mean over these clusters is an expectation."""
    rows, cluster = [], 0
    for size in SIZES:
        for w in product([0, 1], repeat=size):
            copies = COPIES * chance(sum(w), size)
            assert copies == pytest.approx(round(copies))
            for _ in range(round(copies)):
                y = np.full(size, total(w, order) / size) if own is None else own(np.array(w))
                cluster += 1
                rows += [(cluster, *row) for row in zip(scores(size), w, y, strict=True)]
    df = pd.DataFrame(rows, columns=["c", "s", "w", "y"])
    labels = np.random.default_rng(0).permutation(cluster + 1)  # so that they follow no trend
    return df.assign(c=labels[df["c"]]).sample(frac=1, random_state=0)


def true_gain(k, order, at_random, total=total):
    gains = []
    for size in SIZES:
        tops = [np.argsort(-scores(size))[:k]]
        sets = combinations(range(size), min(k, size)) if at_random else tops
        values = [total(np.isin(range(size), s), order) for s in sets]
        gains.append(np.mean(values) - total([0] * size, order))
    return np.mean(gains)


@small_data
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("estimator", "order"), [("ipw", 4), ("beta=3", 3), ("beta=2", 2), ("additive", 1)]
)
def test_the_top_k_and_k_at_random_are_unbiased_over_every_assignment(design, estimator, order):
    design, chance = DESIGNS[design]
    curve = census(chance, order).qini(FORMULA, design=design, estimator=estimator, slots=3)
    for found, at_random in ((curve, False), (curve.random_baseline(), True)):
        frame = found.to_frame()
        assert frame["slots"].tolist() == [0, 1, 2, 3]
        np.testing.assert_allclose(frame["fraction"], np.array([0, 3, 6, 8]) / 9)
        truth = [true_gain(k, order, at_random) for k in range(4)]
        np.testing.assert_allclose(frame["gain"], truth, atol=1e-9)


@small_data
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("estimator", "crowding"), [("naive", 0), ("fractional", 0.7)])
def test_so_are_the_estimators_that_weight_each_units_own_outcome(design, estimator, crowding):
    def own(w):
        return (1 + w * scores(len(w))) / (1 + crowding * np.sum(w))

    def summed(w, _):
        return own(np.array(w)).sum()

    design, chance = DESIGNS[design]
    curve = census(chance, 0, own).qini(FORMULA, design=design, estimator=estimator, slots=3)
    for found, at_random in ((curve, False), (curve.random_baseline(), True)):
        truth = [true_gain(k, 0, at_random, summed) for k in range(4)]
        np.testing.assert_allclose(found.to_frame()["gain"], truth, atol=1e-9)


@small_data
def test_the_additive_estimator_misses_in_that_census_where_treatments_interact():
    design, chance = DESIGNS["counts"]
    gain = census(chance, 4).qini(FORMULA, design=design, slots=3).at(slots=2).estimate
    assert abs(gain - true_gain(2, 4, False)) > 0.05


def listings(design, n=2_000, sizes=(3, 7), seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.repeat(np.arange(n), rng.integers(*sizes, n))})
    df["s"] = rng.normal(size=len(df))
    df["w"] = 1 * design.assign(df, cluster="c", seed=seed + 1)["treated"]
    return df.assign(y=df["w"] * df["s"] + rng.normal(size=len(df)))


@small_data
def test_the_regression_is_its_plain_equation_under_counts():
    design = Counts([0, 1, 2, 3])
    df = listings(design, n=60)
    df["y"] -= df["y"].mean()
    curve = df.qini(FORMULA, design=design, slots=3, estimator="regression")
    fit, place = curve._fit, df.groupby("c")["s"].rank(ascending=False)
    df = df.assign(y=fit.responses[0].values)

    def value(k):
        return np.mean(
            [
                qinikit.estimators.regression(
                    own["w"], own["y"], 1 * (place[own.index] <= k), design, curve.penalty
                )
                for _, own in df.groupby("c")
            ]
        )

    np.testing.assert_allclose(curve.to_frame()["gain"], [value(k) - value(0) for k in range(4)])


def test_assign_treats_the_count_that_was_drawn_or_all_of_a_smaller_cluster():
    df = pd.DataFrame({"c": np.repeat(np.arange(8_000), [2, 5] * 4_000)})
    df = df.join(Counts(CHANCES).assign(df, cluster="c", seed=0))
    pages = df.groupby("c").agg(k=("treated", "sum"), count=("count", "max"), m=("c", "size"))
    assert pages["k"].equals(np.minimum(pages["count"], pages["m"]))
    drawn = pages["count"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(drawn, list(CHANCES.values()), atol=0.02)
    by_place = df.groupby(df.groupby("c").cumcount())["treated"].mean()
    np.testing.assert_allclose(by_place[2:], 1.625 / 5, atol=0.025)
    np.testing.assert_allclose(Counts(CHANCES).count_chances(2), [0.25, 0.25, 0.5])


@pytest.mark.parametrize("counts", [3, "012", [], [0], [-1, 2], [0, 0.5], {0: 0.3, 1: 0.3}])
def test_bad_counts_are_refused(counts):
    with pytest.raises(QiniError):
        Counts(counts)


@pytest.mark.parametrize("slots", [0, -1, 1.5, True, "2", [1, 2]])
def test_slots_must_be_a_positive_whole_number(slots):
    with pytest.raises(QiniError, match="slots must be a whole number of at least 1"):
        listings(Coins(0.5), 50).qini(FORMULA, propensity=0.5, slots=slots)


def test_what_the_design_or_the_curve_cannot_give_is_refused_with_the_fix():
    design = Counts([0, 1, 2])
    df = listings(design)
    curve = df.qini(FORMULA, design=design, slots=2)
    refused = {
        "never treats more than 2.*Pass slots=2": lambda: df.qini(FORMULA, design=design, slots=3),
        "more than 6 units": lambda: df.qini(FORMULA, design=design, slots=7),
        r"has 2 treated.*Counts\(\[0, 1, 2\]\)": lambda: df.qini(FORMULA, design=Counts([0, 1])),
        "Name the cluster": lambda: df.qini("y ~ treat(w) + score(s)", slots=1),
        r"no more than that\.$": lambda: curve.at(slots=3),
        "Use slots= in place": lambda: curve.at(2),
        "either slots= or budget=": lambda: curve.at(slots=1, budget=1),
        "need their cluster": lambda: curve.policy(df[["s"]], slots=1),
        "estimate it with": lambda: df.qini(FORMULA, design=design).at(slots=1),
        "random_baseline": lambda: df.qini.spillover("y ~ treat(w) + cluster(c)", design=design),
    }
    for words, call in refused.items():
        with pytest.raises(QiniError, match=words):
            call()


@pytest.mark.parametrize("declared", [None, Counts({0: 0.6, 1: 0.2, 2: 0.1, 3: 0.1})])
def test_counts_are_recognised_and_the_advised_call_works(declared):
    df = listings(Counts([0, 1, 2, 3]), sizes=(8, 15))
    with pytest.warns(QiniWarning, match=r"designs.Counts\(\[0, 1, 2, 3\]\), and slots=3"):
        assert not df.qini(FORMULA, design=declared).valid
    assert df.qini(FORMULA, design=Counts([0, 1, 2, 3]), slots=3).valid


def test_counts_that_vary_as_much_as_coins_are_told_by_the_largest():
    with pytest.warns(QiniWarning, match="no cluster has more than 3 treated"):
        listings(Counts([0, 1, 2, 3]), sizes=(8, 15)).qini(FORMULA)
    for seed in range(20):
        assert listings(Coins(0.1), 500, (8, 15), seed).qini(FORMULA, n_points=2).valid


def test_the_best_point_is_not_said_to_beat_those_that_the_design_cannot_show():
    design = WholeClusters(0.5)
    df = listings(design, sizes=(3, 4)).assign(y=lambda d: d["y"] + d["w"])
    said = " ".join(repr(df.qini(FORMULA, design=design, slots=3, estimator="auto").best()).split())
    assert "cannot show may gain more" in said and "clearly less" not in said


@pytest.mark.parametrize("estimator", ["additive", "auto"])
def test_an_ordinary_curve_under_counts_points_to_slots(estimator):
    design = Counts([0, 1, 2])
    said = repr(listings(design).qini(FORMULA, design=design, estimator=estimator))
    assert "df.qini(..., slots=2)" in " ".join(said.split())
    assert estimator == "auto" or "too few" not in said


def test_a_count_that_was_never_drawn_is_not_blamed_on_too_few_clusters():
    design = Counts([0, 2])
    said = repr(listings(design).qini(FORMULA, design=design, slots=2, estimator="auto"))
    assert "design cannot show it" in said and "too few" not in said


@pytest.mark.parametrize("slots", [1, 2, 5, 9])
def test_places_are_those_of_a_plain_sort_with_ties_in_the_order_of_their_lots(slots):
    rng = np.random.default_rng(slots)
    df = pd.DataFrame({"c": rng.integers(200, size=900), "s": rng.integers(4, size=900)})
    lot = rng.permutation(900)
    plain = df.assign(lot=lot).sort_values(["s", "lot"], ascending=[False, True])
    plain = plain.groupby("c").cumcount().sort_index().clip(upper=slots)
    found = places(
        df["s"].to_numpy(), df["c"].to_numpy(), slots, lambda r: lot[r].argsort().argsort()
    )
    np.testing.assert_array_equal(found, plain)


def test_a_simulated_market_draws_counts_and_a_plan_predicts_its_errors():
    design, n = Counts([0, 1, 2]), 10_000
    df = qinikit.simulate(n_buyers=n, n_items=6, design=design, seed=0).data
    buyers = df.groupby("buyer")
    assert buyers["treated"].sum().eq(buyers["count"].max()).all()
    planned = qinikit.plan(sizes=6, sd=buyers["bought"].sum().std(), n_clusters=n, designs=[design])
    for estimator, expected in planned.to_frame().groupby("estimator"):
        if estimator in ("additive", "beta=2"):
            curve = df.qini(
                "bought ~ treat(treated) + score(score) + cluster(buyer)",
                **{"design": design, "slots": 2, "estimator": estimator, "model": "mean"},
            )
            assert expected["slots"].tolist() == [1, 2]
            np.testing.assert_allclose(curve.to_frame()["se"][1:], expected["se"], rtol=0.15)
