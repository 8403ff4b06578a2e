import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qinikit
from qinikit._core import terms
from qinikit._core.ranking import rank_sorted
from tests.plain import PLAIN, assert_same, gain_terms, se_of, small_data, terms_under
from tests.worlds import ROLES, Village

pytestmark = small_data
any_estimator = st.sampled_from(list(PLAIN))


@st.composite
def experiments(draw, largest=5):
    sizes = draw(st.lists(st.integers(1, largest), min_size=2, max_size=7))
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), sum(sizes)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    w = rng.permutation([0, 1, *rng.integers(0, 2, n - 2)])
    return pd.DataFrame(
        {
            "c": cluster,
            "w": w,
            "y": rng.normal(size=n) * (rng.random(n) < draw(st.sampled_from([0.2, 1]))),
            "cost": w * rng.integers(0, 3, n),
            "s": rng.integers(0, draw(st.sampled_from([1, 3, 1000])), n),
            "other": rng.integers(0, 4, n),
            "p": rng.uniform(0.2, 0.8, len(sizes))[cluster],
            "unit_p": rng.uniform(0.2, 0.8, n),
        }
    )


@given(experiments(), any_estimator, st.integers(1, 9), st.booleans())
def test_the_engine_equals_the_plain_equations(df, estimator, n_points, by_unit):
    if by_unit and estimator != "fractional":
        df["p"] = df["unit_p"]
    curve = df.qini(**ROLES, cost="cost", estimator=estimator, n_points=n_points)
    frame = curve.to_frame()
    gains, costs = (gain_terms(df, estimator, n_points, column) for column in ("y", "cost"))
    np.testing.assert_allclose(frame["gain"], gains.mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(frame["budget"], costs.mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(frame["se"], se_of(gains), atol=1e-5)
    np.testing.assert_allclose(frame["budget_se"], se_of(costs), atol=1e-5)
    areas = (gains[1:] + gains[:-1]).mean(axis=0) / 2
    assert (curve.auc.estimate, curve.auc.se) == pytest.approx(
        (areas.mean(), se_of(areas)), abs=1e-6
    )


@given(experiments(), any_estimator, st.integers(1, 9))
def test_reading_a_point_gives_the_interval_that_is_drawn_there(df, estimator, n_points):
    curve = df.qini(**ROLES, estimator=estimator, n_points=n_points)
    for row in curve.to_frame().itertuples():
        read = curve.at(fraction=row.fraction)
        assert (read.lower, read.upper) == (row.lower, row.upper)


def test_a_widened_interval_does_not_jump_between_points():
    curve = Village(0, n=100).data.qini(**ROLES, estimator="ipw", n_points=10)
    frame = curve.to_frame()
    assert frame["widened"][1:].all()
    just_before = [curve.at(fraction=fraction - 1e-7).upper for fraction in frame["fraction"][1:]]
    np.testing.assert_allclose(just_before, frame["upper"][1:], rtol=1e-4)


@given(experiments(), any_estimator)
def test_paired_differences_equal_the_plain_equations(df, estimator):
    both = df.qini.compare(**ROLES | {"score": ["s", "other"]}, estimator=estimator, n_points=4)
    gaps = gain_terms(df, estimator, 4) - gain_terms(df, estimator, 4, score="other")
    found = both.differences("s", "other")
    np.testing.assert_allclose(found["difference"], gaps.mean(axis=1), atol=1e-8)
    np.testing.assert_allclose(found["se"], se_of(gaps), atol=1e-6)
    areas = (gaps[1:] + gaps[:-1]).mean(axis=0) / 2
    assert both.area_differences("s", "other")["se"][0] == pytest.approx(se_of(areas), abs=1e-6)


@given(experiments(), any_estimator, st.integers(0, 4))
def test_a_policys_value_equals_the_plain_equation(df, estimator, cut):
    df["policy"] = df["other"] >= cut
    found = df.qini.value(
        **ROLES | {"score": None}, policy="policy", cost="cost", estimator=estimator
    )
    terms = terms_under(df, estimator, df["policy"])
    costs = [terms_under(df, estimator, p, "cost").mean() for p in (df["policy"], 0 * df["w"])]
    assert (found.value.estimate, found.value.se) == pytest.approx(
        (terms.mean(), se_of(terms)), abs=1e-6
    )
    assert found.cost.estimate == pytest.approx(costs[0] - costs[1], abs=1e-9)


@given(experiments(), any_estimator, st.sampled_from(["group", "random"]))
def test_row_order_changes_nothing(df, estimator, ties):
    arguments = ROLES | {"estimator": estimator, "ties": ties, "cost": "cost"}
    assert_same(
        df.qini(**arguments),
        df.sample(frac=1, random_state=1).qini(**arguments),
        ["gain", "budget"],
    )


@given(experiments(), any_estimator)
def test_relabelling_clusters_and_rescaling_scores_change_nothing(df, estimator):
    relabelled = df.assign(c=(100 - df["c"]).astype(str) + "x", s=np.exp(df["s"] / 100))
    assert_same(*(d.qini(**ROLES, estimator=estimator) for d in (df, relabelled)), ["gain"])


@given(experiments(), st.integers(0, 100))
def test_beta_at_the_largest_cluster_or_past_it_is_ipw(df, extra):
    beta = df["c"].value_counts().max() + extra
    ipw = df.qini(**ROLES, estimator="ipw")
    assert_same(df.qini(**ROLES, estimator="beta", beta=beta), ipw, ["gain", "se"])


@given(experiments(largest=1), any_estimator)
def test_with_clusters_of_one_all_estimators_agree(df, estimator):
    assert_same(
        df.qini(**ROLES, estimator=estimator),
        df.qini(**ROLES | {"cluster": None}, estimator="naive"),
    )


@pytest.mark.parametrize("estimator", PLAIN)
def test_wide_blocks_equal_the_plain_equations(estimator):
    df = Village(0, n=900, largest=4).data.round({"s": 1}).sample(frac=1, random_state=0)
    frame = df.qini(**ROLES, estimator=estimator, n_points=3).to_frame()
    gains = gain_terms(df, estimator, 3)
    np.testing.assert_allclose(
        frame[["gain", "se"]].T, [gains.mean(axis=1), se_of(gains)], atol=1e-9
    )


def test_many_blocks_equal_the_textbook_formula():
    df = Village(0, n=60_000, largest=2).data
    top = df["s"].rank(ascending=False) <= (len(df) + 1) // 2
    terms = (top * df["y"] * (df["w"] / 0.3 - (1 - df["w"]) / 0.7)).groupby(df["c"]).sum()
    half = df.qini(**ROLES, estimator="naive").at(fraction=0.5)
    assert (half.estimate, half.se) == pytest.approx((terms.mean(), terms.sem()))


@pytest.mark.parametrize(
    "shape",
    [
        lambda s: s,
        lambda s: np.exp(20 * s),
        lambda s: np.maximum(s, 0),
        lambda s: 1 + s * 1e-15,
        lambda s: np.tanh(s) * 1.7e308,
        lambda s: 2**62 + (s * 1000).astype(np.int64),
    ],
)
def test_the_lookup_grid_finds_the_same_tiers_as_comparing_with_every_edge(shape):
    scores = shape(np.random.default_rng(0).normal(size=50_000))
    ranking = rank_sorted(np.sort(scores), np.linspace(0, len(scores), 51).round())
    assert (ranking.tiers(scores) == 1 + (scores[:, None] < ranking.edges).sum(axis=1)).all()


def test_rows_sorted_by_arm_inside_a_tie_leave_no_trace():
    # In this order every cluster passes through a full match, of weight 2**80, inside the tie.
    df = pd.DataFrame({"c": np.repeat(range(3), 80), "w": np.tile([1] * 40 + [0] * 40, 3)})
    df = pd.concat([df, pd.DataFrame({"c": [3], "w": [1]})]).assign(y=1.0, s=0, p=0.5)
    assert df.qini(**ROLES, estimator="ipw").at(fraction=1).estimate == pytest.approx(2 / 4)


@given(experiments(), any_estimator)
def test_keys_too_wide_to_pack_give_the_same_curve(df, estimator):
    packed = df.qini(**ROLES, estimator=estimator)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(terms, "KEY_BITS", 0)
        assert_same(df.qini(**ROLES, estimator=estimator), packed, ["gain", "se"])


def test_a_32_bit_index_type_changes_nothing(monkeypatch):
    df = Village(0, n=70_000, largest=2).data.assign(twin=lambda d: d["c"])
    how = ROLES | {"cluster": ["c", "twin"], "n_points": 30_000}
    wide, truth = df.qini(**how), qinikit.simulate(20_000).true_curve().auc
    with monkeypatch.context() as patch:
        patch.setattr(np, "intp", np.int32)
        narrow = df.qini(**how)
        assert qinikit.simulate(20_000).true_curve().auc == truth
    assert_same(narrow, wide)


def test_taking_clusters_takes_every_field():
    df = Village(0, n=30).data.assign(g=lambda d: d["c"] % 2, k=lambda d: 1 + d["c"])
    how = ROLES | {"cost": "cost", "strata": "g", "weights": "k", "expected_cost": "k"}
    whole = df.qini(**how, covariates="junk")._fit.analysis.experiment
    part, rows = whole.take(np.array([4, 4, 9]))
    assert part.cluster.tolist() == np.repeat(range(3), whole.sizes[[4, 4, 9]]).tolist()
    assert whole.cluster[rows].tolist() == np.array([4, 4, 9])[part.cluster].tolist()
    for ours, theirs in zip(part._contents(), whole._contents(), strict=True):
        assert ours.tolist() == theirs[rows].tolist()
