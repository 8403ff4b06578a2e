"""Dask frames, on a real cluster of two processes."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pytest

from qinikit import QiniError, QiniWarning, designs
from qinikit._dask import folds
from tests.core.test_hard_worlds import hump, kinds, sessions
from tests.plain import FORMULA, frame, small_data, two_workers, words
from tests.shapes import FIVE, Shape
from tests.unlike import Unlike

pytestmark = small_data


@pytest.fixture(scope="module", autouse=True)
def client():
    with two_workers() as client:
        yield client


def spread(df):
    """Clusters straddle the partitions, one of which is empty."""
    ddf = dd.from_pandas(df.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=3)
    return dd.concat([ddf, dd.from_pandas(df[:0], npartitions=1)])


def experiment(shares, fixed=False):
    df = Shape(0, "ragged", n=3_000, size=4, shares=shares, fixed=fixed).data
    tied = df["s"].mask(df["s"] < 0.3, 0)
    return df.assign(
        s=tied, k=df["w"] * (1 + df["c"] % 3), g=df["c"] % 2, p=0.5, name="v" + df["c"].astype(str)
    )


def assert_close(ours, theirs, rtol=1e-7):
    columns = ["budget", "gain", "se", "lower", "upper", "budget_se", "threshold", "tie_share"]
    np.testing.assert_allclose(
        ours.to_frame()[columns], theirs.to_frame()[columns], rtol=rtol, atol=1e-8
    )
    np.testing.assert_allclose(*([c.auc.estimate, c.auc.se] for c in (ours, theirs)), rtol=rtol)


@pytest.mark.parametrize(
    ("shares", "how"),
    [
        ([0.5], {"estimator": "naive", "cluster": None}),
        ([0.5], {"estimator": "beta=2", "propensity": "p", "cluster": "name", "model": "mean"}),
        ([0.5], {"estimator": "additive", "strata": "g", "cluster": ["c", "g"], "model": "mean"}),
        ([0, 0.5], {"estimator": "additive", "design": designs.Holdout(0.5)}),
        ([0, 1], {"estimator": "ipw", "design": designs.WholeClusters(0.5)}),
        (FIVE, {"estimator": "additive", "saturation": "share"}),
        (FIVE, {"estimator": "regression", "design": designs.Saturation(FIVE)}),
    ],
)
def test_a_dask_frame_gives_pandas_gains_and_errors(shares, how):
    df, how = experiment(shares), {"cluster": "c", "cost": "k", "n_points": 10} | how
    ours, theirs = (d.qini("y ~ treat(w) + score(2 * s)", **how) for d in (spread(df), df))
    assert_close(ours, theirs, 1e-4 if how["estimator"] == "regression" else 1e-7)
    assert ours.valid


@pytest.mark.parametrize("kind", ["effect, by stratum", "baseline, by propensity"])
def test_the_regression_tells_lots_apart_though_a_partition_holds_only_some(kind):
    world = Unlike(0, kind, 3_000, 4)
    df = world.data.sort_values(["g", "c"], ignore_index=True)
    how = world.how | {"estimator": "regression", "n_points": 10}
    assert_close(*(d.qini(FORMULA, **how) for d in (dd.from_pandas(df, 5), df)), 1e-4)


def test_decisions_and_the_summary_need_no_rows_either():
    df = experiment([0.5])
    df.loc[7, "y"] = np.nan
    how = {"cost": "k", "propensity": 0.5, "missing": "drop_clusters", "n_points": 4}
    ours, theirs = spread(df).qini(FORMULA, **how), df.qini(FORMULA, **how)
    for where in ({"fraction": [0.123, 0.9]}, {"budget": [1.0]}):
        np.testing.assert_allclose(ours.at(**where), theirs.at(**where), rtol=1e-7)
    assert "(1 whole clusters)" in ours.summary()
    for work in (ours.bootstrap, ours.random_baseline):
        with pytest.raises(QiniError, match="not supported (with|on) a Dask frame"):
            work()


def test_past_the_limit_on_labels_folds_come_from_a_hash(monkeypatch):
    monkeypatch.setattr(folds, "MOST_LABELS", 0)
    df = experiment([0.5])
    ours, theirs = (
        d.qini(FORMULA, model="mean", n_points=2).at(fraction=1) for d in (spread(df), df)
    )
    assert (ours.estimate, ours.se) == pytest.approx(
        (theirs.estimate, theirs.se), abs=0.05 * theirs.se
    )
    assert ours.estimate != pytest.approx(theirs.estimate, rel=1e-7)  # as pandas' folds would give


def test_an_undeclared_design_is_recognised():
    curve = spread(experiment([0, 1])).qini(FORMULA, n_points=2)
    assert not curve.valid and "WholeClusters" in curve.summary()


@pytest.mark.parametrize(
    ("formula", "how", "name"),
    [
        (FORMULA + " + x", {}, "covariates"),
        (FORMULA, {"model": "ols"}, "model="),
        (FORMULA, {"weights": "k"}, "weights="),
        (FORMULA, {"ties": "random"}, "ties="),
        ("y ~ treat(w) + score(s.rank())", {}, "other rows"),
        ("y ~ treat(w) + score(s - np.mean(s))", {}, "other rows"),
    ],
)
def test_the_rest_is_refused_by_name(formula, how, name):
    with pytest.raises(QiniError, match=name):
        spread(experiment([0.5])).qini(formula, **how)
    with pytest.raises(QiniError, match="Only df.qini"):
        spread(experiment([0.5])).qini.diagnose(FORMULA)


def test_a_category_of_integers_in_one_partition_and_of_floats_in_another_is_one_cluster():
    _, df = frame(3_000)
    halves = [
        df[::2].astype({"c": "category"}),
        df[1::2].astype({"c": float}).astype({"c": "category"}),
    ]
    ddf = dd.from_delayed([dask.delayed(half) for half in halves], verify_meta=False)
    assert_close(ddf.qini(FORMULA), df.qini(FORMULA))


@pytest.mark.parametrize(
    "score",
    [
        "s.astype('category').cat.codes",
        "s / s.size",
        "s.isin(y)",
        "s - s.values.mean()",
        "s * (s @ s)",
    ],
)
def test_only_what_is_known_to_act_row_by_row_is_allowed(score):
    ddf = spread(frame(300)[1])
    with pytest.raises(QiniError, match="may depend on other rows"):
        ddf.qini(f"y ~ treat(w) + score({score}) + cluster(c)")


def test_messages_are_about_the_whole_frame():
    _, df = frame(3_000)
    by_arm = dd.from_pandas(df.sort_values("w").reset_index(drop=True), npartitions=4)
    with warnings.catch_warnings(action="error", category=QiniWarning):
        by_arm.qini("y ~ treat(w == 1) + score(s)")
    with pytest.warns(QiniWarning, match="no row of 'c' equals 9999"):
        by_arm.qini("y ~ treat(w) + score(s + (c == 9999))")
    with pytest.raises(QiniError, match="300 in 'y'"):
        spread(df.assign(y=df["y"].mask(df.index % 10 == 0))).qini(FORMULA)


def test_a_curve_whose_cluster_has_closed_shows_what_it_knows():
    _, df = frame(3_000)
    with two_workers():
        curve = spread(df).qini(FORMULA, n_points=7)
    assert "cluster has closed" in words(curve) and "Area" in curve.summary()
    assert "mark-line" in curve._repr_mimebundle_()["image/svg+xml"]
    with pytest.raises(QiniError, match="has closed"):
        curve.at(fraction=0.33)


@pytest.mark.parametrize("world", ["hump", "rare events", "more rows"])
def test_what_auto_measures_first_is_the_same_on_partitions(world):
    df, design = {
        "hump": lambda: (hump(np.resize([2, 3, 9], 2_000))[0], designs.Saturation(FIVE)),
        "rare events": lambda: (frame(9_000, 6)[1].eval("y = 1 * (y > 2.7)"), designs.Coins(0.5)),
        "more rows": lambda: (sessions(0.5, 3_000), designs.WholeClusters(0.5)),
    }[world]()
    ours, theirs = (
        rows.qini(FORMULA, design=design, estimator="auto") for rows in (spread(df), df)
    )
    np.testing.assert_allclose(
        *(c.to_frame().iloc[-1][["gain", "lower"]].tolist() for c in (ours, theirs)), rtol=1e-2
    )
    assert kinds(ours) == kinds(theirs) and ours.penalty == pytest.approx(theirs.penalty)
