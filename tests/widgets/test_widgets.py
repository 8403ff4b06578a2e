import json
from math import comb

import numpy as np
import pytest

import qinikit
from qinikit import estimators, widgets
from qinikit.designs import Saturation
from qinikit.widgets._estimators import _bias_and_variance
from tests.widgets.positions import WIDGETS, assert_draws, positions
from tests.worlds import ROLES, Village


@pytest.mark.parametrize("name", WIDGETS)
def test_every_control_draws_at_its_ends_and_its_middle(name):
    assert_draws(name, every=False)


def test_a_refusal_becomes_a_sentence_and_names_stay_text():
    df = Village(0).data.rename(columns={"y": "<b>y</b>"})
    df["<i>p</i>"] = np.linspace(0.29, 0.31, len(df))
    explorer = widgets.explore(df, **ROLES | {"outcome": "<b>y</b>", "propensity": "<i>p</i>"})
    assert "&lt;b&gt;y" in explorer._svg
    explorer.controls["estimator"].value = "fractional"
    assert "&lt;i&gt;p&lt;/i&gt;" in explorer._caption.value
    assert explorer._picture.value == ""


def test_the_threshold_widget_shows_the_packages_own_curve():
    explorer, df = widgets.threshold(), qinikit.datasets.ten_customers()
    with pytest.warns(qinikit.QiniWarning):
        frame = df.qini("bought ~ treat(treated) + score(score)", propensity=0.5).to_frame()
    for cut, gain in zip(positions(explorer.controls["cut"]), frame["gain"], strict=True):
        explorer.controls["cut"].value = cut
        assert f"gain is {gain:g} per" in explorer.sentence


def test_the_beta_widgets_exact_variance_matches_an_experiment():
    truth, means, variances = _bias_and_variance("product")
    market = qinikit.simulate(50_000, 8, "product")
    formula = "bought ~ treat(treated) + score(score) + cluster(buyer)"
    end = market.data.qini(formula, propensity=0.5, estimator="beta=2").at(fraction=1)
    assert np.sqrt(variances[1, -1] / 50_000) == pytest.approx(end.se, rel=0.05)
    assert truth[-1] == pytest.approx(market.true_value(np.ones(400_000)).gain, rel=0.15)


@pytest.mark.parametrize(
    ("design", "more", "argument"),
    [
        (None, {"cost": "cost"}, "budget"),
        (None, {"expected_cost": "price"}, "budget"),
        (None, {"max_budget": 2 / 3}, "budget"),
        (None, {"slots": 2}, "slots"),
        (qinikit.designs.Thresholds([0, 1 / 3, 1]), {"estimator": "ipw"}, "budget"),
        (qinikit.designs.WholeClusters(0.5), {"cost": "cost", "estimator": "ipw"}, "fraction"),
    ],
)
def test_the_budget_slider_is_at_for_the_number_on_its_label(design, more, argument):
    df = qinikit.simulate(5_000, 3, design=design).data
    curve = df.qini(
        "bought ~ treat(treated) + score(score) + cluster(buyer)", design=design, **more
    )
    explorer = widgets.budget(curve)
    options = explorer.controls["spend"].options
    for label, stop in (options[0], options[-2], options[-1]):
        explorer.controls["spend"].value = stop
        decision = curve.at(**{argument: json.loads(label)})
        assert explorer.sentence == repr(decision).replace("\n", " ")
    assert "<code>bought</code>" in explorer._caption.value
    assert "`" not in explorer._caption.value + explorer._picture.value
    assert decision.fraction == 1 or decision.budget > 0.99 * curve.to_frame()["budget"].max()


@pytest.mark.parametrize(
    ("how", "name"), [({"estimator": "auto"}, "auto"), ({"estimator": "beta", "beta": 4}, "beta=4")]
)
def test_explore_opens_on_the_estimator_that_is_named(how, name):
    explorer = widgets.explore(Village(0).data, **ROLES | how)
    assert explorer.controls["estimator"].value == name and "<img" in explorer._picture.value


@pytest.mark.parametrize("name", ["simulator", "uncertainty"])
def test_wild_lines_stay_inside_the_axis(name):
    explorer = WIDGETS[name]()
    values = {key: control.value for key, control in explorer.controls.items()}
    chart, _ = explorer._draw(**values | {"n_items": 9, "n_buyers": 500, "sample": 2})
    gains = [row["gain"] for row in chart["data"]["values"]]
    low, high = chart["layer"][-1]["encoding"]["y"]["scale"]["domain"]
    assert low <= min(gains) and max(gains) <= high and max(gains) - min(gains) > 0.4


def test_the_surface_widgets_mean_is_that_of_the_packages_regression():
    five, policy, mean = Saturation(np.arange(5) / 4), np.arange(10) < 3, 0
    for a, b in np.ndindex(4, 8):
        w = np.r_[np.arange(3) < a, np.arange(7) < b]
        y = np.full(10, (0.15 + 0.08 * (2 - 0.4**a - 0.4**b)) / 10)
        chance = five.count_chances(10)[a + b] * comb(3, a) * comb(7, b) / comb(10, a + b)
        value, none = (estimators.regression(w, y, p, five, 0.001) for p in (policy, 0 * policy))
        mean += chance * (value - none)
    _, sentence = widgets.surface()._draw(0.001, "two kinds", "five shares")
    assert f"the estimate is {mean:.3f}," in sentence


@pytest.mark.parametrize("beta", [1, 3, 10])
def test_the_regression_widgets_polynomial_is_beta_ipw(beta):
    mean = 0
    for k in range(11):
        w, y = np.arange(10) < k, np.full(10, (0.15 + 0.1 * (k >= 3)) / 10)
        value, none = (estimators.beta_ipw(w, y, np.full(10, p), 0.5, beta) for p in (1, 0))
        mean += comb(10, k) / 2**10 * (value - none)
    _, sentence = widgets.regression()._draw(beta, "threshold", "coins")
    assert f"gains {mean:.3f};" in sentence
