"""One kind of estimate: its arithmetic against plain formulas, and what every figure shares."""

import dataclasses
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from qinikit import QiniError
from qinikit._core.means import ratio
from qinikit._core.weighting import value_of_none
from qinikit.designs import Counts, Saturation
from tests.plain import FORMULA, frame, gain_terms, se_of, small_data, terms_under

pytestmark = small_data
FIVE = Saturation([0, 0.25, 0.5, 0.75, 1])
ROLES = "y ~ treat(w) + cluster(c)"


def shop(n=3_000, seed=0):
    rng, df = frame(n, seed=seed)
    y = 2 + df["w"] * df["s"] + rng.random(n)
    return df.assign(y=y, p=0.5, k=df["w"] * rng.gamma(2, 1, n), other=rng.random(n))


def under_shares(n=20_000):
    _, df = frame(n, size=5)
    df["w"] = FIVE.assign(df, "c")["treated"]
    return df.assign(y=0.3 * df["y"] + 0.1 * df["w"] * df["s"], other=df["s"].to_numpy()[::-1])


def test_sums_and_multiples_have_the_terms_of_the_plain_formula():
    df = shop(900)
    fit = df.qini(FORMULA, propensity=0.5, cost="k", n_points=4)._fit
    gain, cost = gain_terms(df, "additive", 4), gain_terms(df, "additive", 4, outcome="k")
    none = terms_under(df, "additive", np.zeros(len(df)))
    figure = fit.gain[3] + value_of_none(fit) - 2.5 * fit.cost[1]
    terms = gain[3] + none - 2.5 * cost[1]
    assert (figure.estimate().estimate, figure.estimate().se) == pytest.approx(
        (terms.mean(), se_of(terms))
    )
    assert (2 * fit.gain - fit.cost).intervals.se == pytest.approx(se_of(2 * gain - cost))


def test_a_ratio_has_fiellers_closed_form():
    df = shop()
    fit = df.qini(FORMULA, propensity=0.5, cost="k", n_points=2)._fit
    top, bottom = gain_terms(df, "additive", 2)[1], gain_terms(df, "additive", 2, outcome="k")[1]
    (aa, ab), (_, bb) = 1.959964**2 * np.cov(top, bottom) / len(top)
    a, b = top.mean(), bottom.mean()
    ends = np.sort(np.roots([b**2 - bb, -2 * (a * b - ab), a**2 - aa]))
    found = ratio(fit.gain[1], fit.cost[1])
    assert (found.estimate, found.lower, found.upper) == pytest.approx((a / b, *ends))
    negated = ratio(fit.gain[1], -1 * fit.cost[1])
    assert (negated.lower, negated.upper) == pytest.approx(tuple(-ends[::-1]))


@pytest.mark.parametrize("n", [150, 6_000])
def test_at_each_end_of_a_ratio_the_differences_interval_just_reaches_0(n):
    """With few clusters the intervals are widened, and the regression's allow for bias."""
    fit = shop(n).qini(FORMULA, propensity=0.5, estimator="regression", n_points=2)._fit
    gain, base = fit.gain[1], value_of_none(fit)
    found = ratio(gain, base)
    for end, side in ((found.lower, "lower"), (found.upper, "upper")):
        gap = dataclasses.replace(gain - end * base, tails=gain.tails).estimate()
        assert getattr(gap, side) == pytest.approx(0, abs=1e-3 * gap.se)


def test_a_ratio_whose_denominator_may_be_0_is_unbounded_and_says_so():
    rng, df = frame(600)
    df["k"] = df["w"] * (rng.random(600) < 0.01)
    returns = df.qini(FORMULA, propensity=0.5, cost="k").at(0.1).per_cost
    assert (returns.lower, returns.upper) == (-np.inf, np.inf)
    assert "cannot tell" in repr(returns) and "contradict" not in repr(returns)


@pytest.mark.parametrize("estimator", ["auto", "additive", "ipw", "anonymous"])
def test_a_value_that_the_design_never_shows_is_not_given_a_narrow_interval(estimator):
    _, df = frame(10_000, size=5)
    design = Saturation([0.4, 0.8], fixed=True)
    df["w"] = design.assign(df, "c")["treated"]
    df = df.assign(nobody=0, y=10 + df["w"] + df["y"])
    value = df.qini.value(ROLES, policy="nobody", design=design, estimator=estimator).value
    if estimator in ("auto", "ipw"):
        assert np.isnan(value.estimate)
    else:  # the others extrapolate, and the truth is additive
        assert value.lower <= 50 <= value.upper


def test_the_value_of_a_rare_outcome_and_a_winner_among_rare_events_keep_their_levels():
    covered = winners = 0
    for seed in range(100):
        risk, noise, luck, draw = np.random.default_rng([seed, 9]).random((4, 10_000))
        df = pd.DataFrame({"w": draw < 0.95, "a": risk, "b": noise})
        how = {"propensity": 0.95, "estimator": "auto"}
        value = df.assign(y=1 * (luck < 0.002)).qini.value("y ~ treat(w) + policy(a > 0.9)", **how)
        covered += value.value.lower <= 0.002 <= value.value.upper < 0.03
        df["y"] = 1 * (luck < 0.044 * risk**10)
        both = df.qini.compare("y ~ treat(w)", score=["a", "b"], n_points=10, **how)
        winners += both.area_differences()["p_value"][0] < 0.05
    assert covered >= 92 and winners <= 8


@pytest.mark.parametrize("n", [400, 20_000])
def test_no_p_value_depends_on_the_level(n):
    def p_values(level):
        how = {"design": FIVE, "estimator": "regression", "level": level, "n_points": 10}
        curve = under_shares(n).qini(FORMULA, **how)
        both = under_shares(n).qini.compare(ROLES, score=["s", "other"], **how)
        figures = curve.at(0.3), curve.auc, curve.versus_random(), curve.best()
        return [x.p_value for x in figures] + [both.at(0.2)["p_value"][0]]

    assert p_values(0.8) == pytest.approx(p_values(0.99), rel=1e-6)


def test_a_p_value_is_the_level_at_which_a_widened_interval_reaches_0():
    df = shop(90)
    gain = df.qini(FORMULA, propensity=0.5).at(0.5)
    assert gain.upper - gain.lower > 2.1 * 1.96 * gain.se
    again = df.qini(FORMULA, propensity=0.5, level=1 - gain.p_value).at(0.5)
    assert min(abs(again.lower), abs(again.upper)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_0_1_outcome_stays_within_what_is_possible_whichever_way_is_good(sign):
    rng, df = frame(1_200, size=40)
    df["y"] = 1 * (rng.random(1_200) < np.repeat(rng.random(30), 40))
    how = {"propensity": 0.5, "estimator": "auto"}
    points = df.qini(sign + FORMULA, **how).to_frame("unit")[["gain", "lower", "upper"]]
    assert points.abs().max().max() == pytest.approx(1)
    value = df.qini.value(f"{sign}{ROLES} + policy(s > 0.5)", per="unit", **how).value
    assert sorted(np.abs([value.lower, value.upper])) == pytest.approx([0, 1])


def test_the_public_error_and_allowance_rebuild_the_interval():
    points = under_shares().qini(FORMULA, design=FIVE, estimator="regression").to_frame()[5:]
    margin = 1.959964 * np.hypot(points["se"], points["allowance"])
    assert (points["allowance"] > 0).all()
    assert points["upper"].to_numpy() == pytest.approx(points["gain"] + margin)
    assert points["lower"].to_numpy() == pytest.approx(points["gain"] - margin)


def test_the_sensitivity_frame_has_the_tables_figures_with_eligible_units():
    rng, df = frame(12_000, size=4)
    df["e"] = df.index % 4 < 2
    df["w"] *= df["e"]
    df["y"] = df["w"] + ~df["e"] * df.groupby("c")["w"].transform("sum") + 0.3 * df["y"]
    table = df.qini(FORMULA, eligible="e", propensity=0.5, estimator="naive").sensitivity(1.0)
    gain = table.to_frame().query("fraction == 1 and estimator == 'additive'")["gain"].item()
    assert gain == pytest.approx(6, abs=0.3) and f"{gain:.2f}" in repr(table)


def test_long_lists_bands_on_dask_many_slots_and_a_price_of_1():
    df = shop()
    curve = df.qini(FORMULA, propensity=0.5)
    fractions = np.random.default_rng(0).random(3_000)
    assert curve.at(fractions)["gain"][7] == pytest.approx(curve.at(fractions[7]).estimate)
    with pytest.raises(QiniError, match="limit is 100,000"):
        curve.at(np.linspace(0, 1, 100_001))
    on_dask = dd.from_pandas(df, 3).qini(FORMULA, propensity=0.5)
    pd.testing.assert_frame_equal(on_dask.band(), curve.band(), rtol=1e-6)
    assert on_dask.at(0.3).relative.lower == pytest.approx(curve.at(0.3).relative.lower)
    assert "costs 0.3" in " ".join(repr(df.qini(FORMULA, max_budget=1.0).at(0.3)).split())
    assert "costs" not in repr(curve.at(0.3))
    with pytest.raises(QiniError, match="lower slots"):
        frame(4_004, size=1_001)[1].qini(FORMULA, slots=1_001).best()


def test_a_decision_keeps_its_ratios_through_a_pickle_and_lets_go_of_the_rows():
    design = Counts([0, 1, 2])
    df = shop(30_000).assign(w=lambda rows: design.assign(rows, "c")["treated"])
    decision = df.qini(FORMULA, design=design, slots=2, estimator="auto").at(slots=1)
    saved = pickle.dumps(decision)
    assert pickle.loads(saved).relative == decision.relative and len(saved) < 20_000


def test_two_policies_that_no_cluster_matches_are_not_taken_to_be_equal():
    """Only the many untreated clusters count, and their terms cancel."""
    _, df = frame(80_000, size=40)
    design = Saturation([0, 0.5])
    df = df.assign(w=design.assign(df, "c")["treated"], y=df["y"] + 1, other=-df["s"])
    both = df.qini.compare(ROLES, score=["s", "other"], design=design, estimator="ipw")
    gap = both.at(0.5).iloc[0]
    assert gap["difference"] == gap["se"] == 0 and gap["upper"] > 10


def test_clusters_with_no_eligible_unit_add_their_noise_to_a_value_and_none_to_a_gain():
    df = shop().assign(e=lambda rows: rows["c"] % 2, new=lambda rows: rows["s"] > 0.5)
    df["w"] *= df["e"]
    noise = np.random.default_rng(1).normal(0, 30, len(df)) * (1 - df["e"])
    quiet, noisy = (
        df.assign(y=y * df["e"] + extra).qini.value(ROLES, policy="new", eligible="e", model="mean")
        for y, extra in ((df["y"], 0), (df["y"], noise))
    )
    added = noise.groupby(df["c"]).sum()[::2].var(ddof=0) * 500 / 1_000**2
    assert noisy.value.se**2 - quiet.value.se**2 == pytest.approx(added)
    assert noisy.gain == quiet.gain
