import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

import qinikit
from qinikit import QiniError, QiniWarning, studies
from qinikit._simulator.market import Market
from tests.plain import two_workers
from tests.worlds import ROLES, Village

SETTINGS = {"n_buyers": 500, "n_items": [2, 4]}


def run(**more):
    arguments = {"settings": SETTINGS, "estimators": ["naive", "beta=2"], "repetitions": 6}
    return qinikit.study(**arguments | {"noise": [0, 0.5, 1], "progress": False} | more)


@pytest.fixture(scope="module")
def results():
    return run()


def test_the_numbers_do_not_depend_on_workers_or_other_settings(results):
    assert len(results) == 2 * 2 * 6 * 3 * 10
    pd.testing.assert_frame_equal(run(n_jobs=2), results, check_exact=True)
    alone = run(settings=SETTINGS | {"n_items": 4})
    pd.testing.assert_frame_equal(alone, results[results["n_items"] == 4].reset_index(drop=True))
    assert not run(seed=1)["gain"].equals(results["gain"])


def test_a_dask_cluster_gives_the_same_numbers(results):
    distributed = pytest.importorskip("dask.distributed")
    with two_workers() as client:
        with distributed.get_task_stream(client) as tasks, joblib.parallel_config(backend="dask"):
            pd.testing.assert_frame_equal(run(), results, check_exact=True)
        assert tasks.data


def test_summaries_equal_the_textbook_formulas(results):
    rows = results.query("n_items == 4 and estimator == 'naive'").eval("error = gain - truth")
    found = studies.summarize(results.sample(frac=1, random_state=0))
    found = found.set_index(["n_items", "estimator"]).loc[4, "naive"]
    areas = rows[["gain", "truth"]].mul(np.where(rows["fraction"] == 1, 0.05, 0.1), axis=0)
    areas = areas.groupby([rows["repetition"], rows["noise"]]).sum()
    expected = {
        "bias": rows["error"].mean(),
        "bias_se": rows.groupby("repetition")["error"].mean().sem(),
        "variance": rows.groupby(["noise", "fraction"])["error"].var().mean(),
        "mse": (rows["error"] ** 2).mean(),
        "coverage": rows["truth"].between(rows["lower"], rows["upper"]).mean(),
        "area_error": (areas["gain"] - areas["truth"]).mean(),
        "kendall_tau": np.mean(
            [kendalltau(a["gain"], a["truth"])[0] for _, a in areas.groupby(level=0)]
        ),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_a_study_finds_the_naive_bias_and_none_in_ipw():
    results = run(
        settings={"n_buyers": 4_000, "n_items": 3},
        estimators=["naive", "ipw"],
        noise=0,
        repetitions=40,
    )
    naive, ipw = studies.summarize(results).eval("bias / bias_se")
    assert naive > 5 > 3 > abs(ipw)


@pytest.mark.filterwarnings("ignore::qinikit.QiniWarning")
def test_users_can_study_their_own_generator_and_estimator():
    def generator(seed, n):
        world = Village(seed, n)
        return world.data, world.truth()[0]

    estimators = {
        "ours": "additive",
        "mine": lambda df: df.qini(**ROLES, n_points=10),
        "flat": lambda df: np.zeros(11),
    }
    results = run(
        settings={"n": 200}, estimators=estimators, generator=generator, arguments=ROLES, noise=0
    )
    ours, mine, flat = studies.summarize(results).itertuples()
    assert ours.mse == pytest.approx(mine.mse)
    assert flat.bias == pytest.approx(-results["truth"].mean())
    assert np.isnan(flat.coverage)


def test_an_interrupt_keeps_the_finished_repetitions():
    calls = []

    def impatient(df):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return np.zeros(11)

    with pytest.warns(QiniWarning, match="4 of 12 runs"):
        results = run(estimators=[impatient], noise=0)
    assert studies.summarize(results)["repetitions"].tolist() == [2, 2]


def test_progress_is_shown(capsys):
    run(progress=True, repetitions=1)
    assert "2/2" in capsys.readouterr().err


def test_a_repetition_builds_only_the_columns_that_it_reads(monkeypatch):
    built, build = set(), Market._build
    monkeypatch.setattr(Market, "_build", lambda self, name: built.add(name) or build(self, name))
    run(estimators={"augmented": {"covariates": ["x2"]}}, repetitions=1)
    assert built == {"buyer", "treated", "bought", "propensity", "score", "x2"}


@pytest.mark.parametrize(
    "change",
    [
        {"settings": {"n_items": [3, 0]}},
        {"settings": {"items": 3}},
        {"settings": {"n_items": [3, 3]}},
        {"settings": {"seed": 3}},
        {"estimators": ["navie"]},
        {"estimators": [lambda df: [1, 2]]},
        {"estimators": {"a": {"outcome": "profit"}}},
        {"generator": lambda seed, **setting: None, "noise": 0},
        {"repetitions": 0},
        {"repetition": 5},
        {"n_jobs": 0},
    ],
)
def test_an_impossible_study_is_refused(change):
    with pytest.raises(QiniError):
        run(**change)


@pytest.mark.parametrize(
    "metric", ["bias", "variance", "mse", "coverage", "area_error", "kendall_tau"]
)
def test_every_metric_has_a_chart(results, metric):
    for x in (None, "estimator"):
        chart = studies.plot(studies.summarize(results), metric, x)
        assert "mark-symbol" in chart._repr_mimebundle_()["image/svg+xml"]


def test_mean_curves_have_a_panel_for_each_setting(results):
    assert len(studies.plot_curves(studies.mean_curves(results)).to_dict()["vconcat"]) == 6
