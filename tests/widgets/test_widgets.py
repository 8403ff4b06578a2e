import re

import numpy as np
import pytest

import qinikit
from qinikit import widgets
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


def test_the_budget_slider_shows_the_budget_of_its_decision():
    df = qinikit.simulate(5_000, 3).data
    explorer = widgets.budget(df.qini("bought ~ treat(treated) + score(score) + cost(cost)"))
    for label, spend in explorer.controls["spend"].options[1:]:
        said = re.search(r"It costs (\d+\.(\d+))", explorer._seen(spend)[1])
        assert float(said[1]) == pytest.approx(float(label), abs=0.55 * 10 ** -len(said[2]))
