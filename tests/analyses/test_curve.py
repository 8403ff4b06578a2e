import pickle
import subprocess
import sys

import altair as alt
import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError
from tests.plain import RAGGED, assert_same, small_data
from tests.worlds import ROLES, Shop, area

pytestmark = small_data


@pytest.fixture(scope="module")
def shop():
    return Shop(0, n=3_000)


@pytest.fixture(scope="module")
def curve(shop):
    return shop.data.qini(**ROLES, cost="cost", n_points=20)


def test_the_area_is_that_of_the_drawn_curve(curve):
    drawn = pd.DataFrame(max(curve.plot().to_dict()["datasets"].values(), key=len))
    assert curve.auc.estimate == pytest.approx(area(drawn["gain"].to_numpy()))


def test_at_a_point_of_the_curve_gives_that_point_and_its_policy(shop, curve):
    row, decision = curve.to_frame().iloc[6], curve.at(fraction=0.3)
    found = [decision.estimate, decision.se, decision.budget, decision.threshold]
    assert found == pytest.approx(row[["gain", "se", "budget", "threshold"]].tolist())
    assert (shop.data["s"] >= decision.threshold).mean() == pytest.approx(0.3)
    tied, scores = curve.at(fraction=0.8), shop.data["s"]
    treated = (scores > tied.threshold).mean() + tied.tie_share * (scores == tied.threshold).mean()
    assert treated == pytest.approx(0.8)
    assert curve.at(fraction=0).upper == curve.at(budget=0).upper == 0


def test_a_budget_that_falls_is_not_sorted_and_its_first_crossing_counts(ragged):
    curve = ragged.qini(**RAGGED, cost="cost", estimator="ipw")
    assert not curve.to_frame()["budget"].is_monotonic_increasing
    assert 0.5 < curve.at(budget=1.8).fraction < 0.6


def test_totals_and_uniform_budgets_are_rescalings(shop, curve):
    assert curve.to_frame("total")["gain"].tolist() == pytest.approx(
        3_000 * curve.to_frame()["gain"]
    )
    assert curve.at(budget=600, per="total").se == pytest.approx(3_000 * curve.at(budget=0.2).se)
    uniform = shop.data.qini(**ROLES, max_budget=50)
    assert uniform.at(budget=10).estimate == pytest.approx(uniform.at(fraction=0.2).estimate)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"fraction": 0.1, "budget": 0.1}, {"fraction": 20}, {"budget": 1e6}, {"budget": -1}],
)
def test_at_refuses_what_is_not_on_the_curve(curve, arguments):
    with pytest.raises(QiniError):
        curve.at(**arguments)


def test_the_band_lies_between_pointwise_and_bonferroni_and_repeats(curve):
    frame, band = curve.to_frame()[1:], curve.band()[1:]
    assert ((band["upper"] - band["gain"]) / frame["se"]).between(2.1, 3.03).all()
    pd.testing.assert_frame_equal(curve.band(), curve.band())


def test_a_result_cannot_be_changed_through_its_frame(curve):
    before = curve.to_frame().copy()
    frame = curve.to_frame()
    frame.loc[:, ["gain", "fraction", "threshold"]] = 0.0
    pd.testing.assert_frame_equal(curve.to_frame(), before)


def test_results_survive_pickling(shop):
    df = shop.data
    formula = "y ~ treat(w) + score(-s) + cluster(c) + np.log(junk)"
    curve = df.qini(formula, estimator="beta", beta=2)
    assert_same(pickle.loads(pickle.dumps(curve)).random_baseline(), curve.random_baseline())
    for result in (
        df.qini(formula, estimator="beta", beta="auto"),
        df.qini.compare(formula, estimator=["ipw", "naive"]),
        df.qini.diagnose(formula),
        df.qini.value("y ~ treat(w) + policy(s > 0)"),
        curve.bootstrap(5),
        curve.at(fraction=0.5),
        shop.market,
        shop.market.true_curve(),
    ):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_comparison_ranks_and_holds_the_same_curves(shop, curve):
    both = shop.data.qini.compare(**ROLES | {"score": ["noise", "s"]}, cost="cost", n_points=20)
    assert both.ranking()["curve"].tolist() == ["s", "noise"]
    assert_same(both["s"], curve)
    assert both.differences().iloc[-1][["difference", "lower", "upper"]].tolist() == [0, 0, 0]
    assert both.area_differences()["se"][0] < np.hypot(*both.ranking()["se"])


@pytest.mark.parametrize(
    "change", [{}, {"score": ["s", "s"]}, {"score": ["s", "noise"], "estimator": ["ipw", "naive"]}]
)
def test_compare_needs_exactly_one_list_of_distinct_things(shop, change):
    with pytest.raises(QiniError):
        shop.data.qini.compare(**ROLES | change)


def test_charts_are_valid_altair_charts_that_draw_offline(shop, curve):
    renderer, truth = alt.renderers.active, shop.market.true_curve()
    for chart in (
        curve.plot(truth, x="budget", interval="band", baseline=True, per="total").properties(
            width=300
        ),
        shop.data.qini.compare(**ROLES, estimator=["ipw", "naive"]).plot(truth),
        shop.data.qini.diagnose(**ROLES).plot(),
        truth.plot(),
    ):
        assert isinstance(chart, alt.TopLevelMixin)
        chart.to_dict(validate=True)
        bundle = chart._repr_mimebundle_()
        assert "application/vnd.vegalite.v5+json" in bundle
        assert "mark-line" in bundle["image/svg+xml"]
    assert alt.renderers.active == renderer


def test_a_score_called_truth_is_not_mistaken_for_it(shop):
    df = shop.data.rename(columns={"noise": "truth"})
    chart = df.qini.compare(**ROLES | {"score": ["s", "truth"]}).plot(shop.market.true_curve())
    colours = chart.to_dict()["vconcat"][0]["layer"][0]["encoding"]["color"]["scale"]
    assert colours["domain"] == ["s", "truth (score)", "truth"]


def test_the_interval_is_drawn_as_one_ribbon(curve):
    assert curve._repr_mimebundle_()["image/svg+xml"].count('class="mark-area') == 1


def test_a_columns_name_stays_text_in_a_chart(shop):
    name = "<script>a.b[0]</script>"
    df = shop.data.rename(columns={"s": name, "y": name + "y"})
    both = df.qini.compare(**ROLES | {"score": [name, "noise"], "outcome": name + "y"})
    for result in (both, both[name]):
        svg = result._repr_mimebundle_()["image/svg+xml"]
        assert "<script>" not in svg
        assert "&lt;script&gt;a.b[0]" in svg


def test_the_summary_says_which_way_scores_sort_and_what_is_assumed(curve):
    for fact in (
        "highest scores are treated first",
        "per cluster",
        "Assumes",
        "3,000 (`c`) of size 3",
    ):
        assert fact in curve.summary()
    assert curve.summary().startswith(repr(curve))


def test_heavy_libraries_load_late_and_a_broken_altair_stops_only_charts():
    script = """
import sys
sys.modules["altair"] = None
import qinikit
assert not {"sklearn", "statsmodels", "scipy", "ipywidgets", "formulaic"} & set(sys.modules)
curve = qinikit.simulate().data.qini("bought ~ treat(treated) + score(score) + cluster(buyer)")
print(curve._repr_mimebundle_()["text/plain"])
"""
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", script], capture_output=True, encoding="utf-8"
    )
    assert "increases `bought`" in done.stdout, done.stderr
    assert "Altair failed to import" in done.stdout


@pytest.mark.parametrize("centred", ["auto", "regression"])
def test_a_centred_curve_pairs_with_a_plain_one_that_would_skip_empty_clusters(centred):
    df = qinikit.simulate(5_000, 5).data
    formula = "bought ~ treat(treated) + score(score) + cluster(buyer)"
    both = df.qini.compare(formula, propensity=0.5, estimator=["naive", centred], n_points=4)
    alone = [df.qini(formula, propensity=0.5, estimator=e, n_points=4) for e in ("naive", centred)]
    gap = abs(alone[0].auc.estimate - alone[1].auc.estimate)
    assert abs(both.area_differences()["difference"][0]) == pytest.approx(gap)
    assert both.differences()["se"].max() > 0
