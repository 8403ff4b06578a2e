"""Every printed figure is the result's own field, and every word agrees with the figure's sign."""

import copy
import dataclasses
import gc
import json
import pickle
import re
import weakref

import numpy as np
import pytest

from qinikit import QiniError
from qinikit.designs import Coins, Counts, Saturation, Thresholds, WholeClusters
from tests.analyses.output.reading import (
    EFFECTS,
    FIVE,
    NUMBER,
    assert_clean,
    assert_figures,
    assert_fits_a_console,
    caption,
    figures_of,
    flat,
    forced_choices,
    is_printed,
    pages,
    report_text,
    signed,
)
from tests.plain import FORMULA, small_data

pytestmark = small_data
N = f"({NUMBER})"
ROLES = "y ~ treat(w) + cluster(c)"
TRIAL = Thresholds([0, 0.25, 0.5, 1])
CALLS = {
    "auto": {"design": FIVE, "estimator": "auto", "cost": "k"},
    "default": {"design": FIVE},
    "coins": {"design": Coins(0.5), "estimator": "regression", "level": 0.9},
    "naive": {"design": Coins(0.3), "estimator": "naive", "model": "mean", "expected_cost": 3},
    "beta": {"design": Coins(0.5), "estimator": "beta=2", "covariates": "x"},
    "anonymous": {"design": FIVE, "estimator": "anonymous"},
    "trial": {"design": TRIAL, "estimator": "auto"},
}


def assert_opens_with(text, gain, outcome="y", lower_is_better=False):
    text = flat(text)
    interval = f"{100 * gain.level:g}% confidence interval {N} to {N}"
    if gain.includes_zero:
        gains = f"decreases `{outcome}` by" if lower_is_better else "gains"
        found = re.search(f"no clear effect on `{outcome}`. It {gains} at most {N} [^(]*", text)
        assert_figures(found and found.groups(), gain.upper)
        found = re.search(rf"\(estimate {N}, {interval}\)", text)
    else:
        verb = "increases" if (gain.estimate > 0) != lower_is_better else "decreases"
        size = " by" if gain.estimate > 0 else ": the gain is"
        found = re.match(
            rf"[^.]*(?:\.\d[^.]*)* {verb} `{outcome}`{size} {N} [^(]*\({interval}", text
        )
    assert_figures(found and found.groups(), gain.estimate, gain.lower, gain.upper)


def table_rows(text):
    """Each row that has a figure: its estimator, its figures and its remark."""
    found = re.findall(rf"(?m)^[a-z][^(]*? {N} \({N} to {N}\) +([\w=]+) *(.*)$", str(text))
    return [(name, figures, remark) for *figures, name, remark in found]


def assert_used_row(text, gain):
    (figures,) = [figures for _, figures, remark in table_rows(text) if "used" in remark]
    assert_figures(figures, gain.estimate, gain.lower, gain.upper)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("call", CALLS)
def test_a_curve_its_decisions_and_its_report_print_their_own_fields(call, effect):
    how = CALLS[call]
    curve = pages(effect, how["design"]).qini(FORMULA, n_points=20, **how)
    quarter, most = curve.at(fraction=0.25), curve.at(fraction=1, per=1000)
    for shown in (repr(curve), curve.summary(), curve.sensitivity()):
        assert_opens_with(shown, quarter)
        assert_used_row(shown, quarter)
    assert_opens_with(most, most)
    assert_opens_with(curve.sensitivity(0.5), curve.at(fraction=0.5))
    assert "per 1,000 clusters" in flat(most) and len(repr(curve).splitlines()) <= 18
    if call in ("auto", "naive"):
        assert is_printed(re.search(f"It costs {N}", flat(most))[1], most.budget)

    steps = re.findall(rf"(?m)^ *{N} .* {N} +{N} +{N} +{N}$", curve.summary())
    assert len(steps) >= 3
    for fraction, *figures in steps:
        step = curve.at(fraction=float(fraction))
        assert_figures(figures, step.estimate, step.se, step.lower, step.upper)

    page = report_text(curve, fraction=1, per=1000, outcome="orders")
    said = re.search(rf"(?:brings about|best guess is) {N} (\w+) orders .*?range ([^)]*)", page)
    assert_figures(signed(f"{said[1]} {said[2]} ({said[3]})"), *figures_of(most))
    assert ("no clear effect" in page.splitlines()[0]) == most.includes_zero
    rows = re.findall(rf"(?m)^(?:(?:The top )?{N}% [a-z ]+|All units) \| ([^|\n]*\))", page)
    assert len(rows) == len(steps)
    for share, cell in rows:
        step = curve.at(fraction=float(share or 100) / 100, per=1000)
        assert_figures(signed(cell), *figures_of(step))

    for shown in (curve.summary(), most, curve.sensitivity().summary()):
        assert_fits_a_console(shown)
    for shown in (curve.summary(), most, page):
        assert_clean(shown)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("design", [Counts([0, 1, 2]), FIVE], ids=["counts", "shares"])
def test_a_curve_of_slots_and_its_best_point_print_their_own_fields(design, effect):
    how = {"design": design, "estimator": "auto", "cost": "k", "slots": 2}
    curve = pages(effect, design, size=4).qini(FORMULA, **how)
    one, two, best = curve.at(slots=1), curve.at(slots=2, per=1000), curve.best(per=1000)
    assert flat(curve).startswith("Treating the top unit of each cluster")
    assert_opens_with(curve, one)
    assert_used_row(curve, one)
    assert_opens_with(two, two)
    assert "the top 2 units of each cluster" in flat(two) and "% of all" not in flat(two)
    assert is_printed(re.search(f"It costs {N}", flat(two))[1], two.budget)

    page = report_text(curve, slots=2, per=1)
    printed = re.findall(rf"(?m)^ +(\d) .* {N} +\S+ +{N} +{N}$", curve.summary())
    cells = re.findall(r"(?m)^The top (\d?) ?units? of each cluster \| ([^|]*\))", page)
    reported = [(slots or "1", *signed(cell)) for slots, cell in cells]
    for rows in (printed, reported):
        assert [row[0] for row in rows] == ["1", "2"]
        for slots, *figures in rows:
            step = curve.at(slots=int(slots))
            assert_figures(figures, step.estimate, step.lower, step.upper)

    said, (low, high) = flat(best), best.near_best
    assert best.slots == curve.to_frame()["gain"].argmax()
    assert ("treat nobody" if best.slots == 0 else f"at {best.slots} slot") in said
    assert ("clearly less" if low == high else f"slots from {low} to {high} may") in said
    if best.slots:
        assert_opens_with(said[said.index("Treating") :], best)
    for shown in (curve.summary(), two, best):
        assert_clean(shown)
        assert_fits_a_console(shown)
    assert_clean(page)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("call", [call for call in CALLS if call != "trial"])
def test_a_policys_value_prints_its_own_fields(call, effect):
    how = CALLS[call]
    found = pages(effect, how["design"]).qini.value(ROLES + " + policy(s > 0.6)", **how)
    for shown in (found, found.summary(), pickle.loads(pickle.dumps(found))):
        assert_opens_with(shown, found.gain)
        assert_used_row(shown, found.gain)
        assert_clean(shown)
        assert_fits_a_console(shown)
    said, value = flat(found), found.value
    figures = re.search(rf"treats {N}% of units. The mean `y` under it is {N} \({N} to {N}\)", said)
    assert_figures(figures.groups(), 100 * found.fraction, value.estimate, value.lower, value.upper)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(
    "several", [{"score": ["x", "s"]}, {"score": "s", "estimator": ["naive", "auto", "additive"]}]
)
def test_a_comparison_prints_each_curves_own_fields(several, effect):
    both = pages(effect).qini.compare(ROLES, design=FIVE, n_points=20, **several)
    rows = re.findall(rf"(?m)^(\w+) +{N} \({N} to {N}\) +{N} \({N} to {N}\)$", repr(both))
    assert {row[0] for row in rows} == set(both.curves)
    for name, *figures in rows:
        gain, area = both[name].at(fraction=0.25), both[name].auc
        fields = [getattr(x, end) for x in (gain, area) for end in ("estimate", "lower", "upper")]
        assert_figures(figures, *fields)
    said = flat(both)
    if "estimator" in several:
        assert_opens_with(said, both["auto"].at(fraction=0.25))
    else:
        gap = both.area_differences().iloc[0]
        assert said.startswith(f"“{gap['first']}” ranks units better") == (gap["p_value"] < 0.05)
        assert_opens_with(said.partition("”. Treating")[2], both[gap["first"]].at(fraction=0.25))
    assert_clean(both.summary())
    assert_fits_a_console(both.summary())


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_diagnosis_and_a_spillover_print_their_own_fields(effect):
    df = pages(effect)
    found = df.qini.diagnose(FORMULA, design=FIVE)
    assert_opens_with(found, df.qini(FORMULA, design=FIVE, estimator="auto").at(fraction=0.25))
    df["share"] = FIVE.assign(df, cluster="c", seed=1)["saturation"]
    spill = df.qini.spillover(ROLES, saturation="share")
    effects = spill.to_frame().fillna(-1).set_index(["effect", "saturation", "versus"])
    rows = re.findall(rf"(?m)^(\w+) +{N}% +(?:{N}%)? +{N} \({N} to {N}\)", spill.summary())
    assert len(rows) == len(effects)
    for name, high, low, *figures in rows:
        row = effects.loc[name, float(high) / 100, float(low) / 100 if low else -1]
        assert_figures(figures, row["estimate"], row["lower"], row["upper"])
    row = effects.loc["overall", 1, 0]
    row = row.astype(object)
    row["level"], row["includes_zero"] = 0.95, row["lower"] <= 0 <= row["upper"]
    assert_opens_with(spill, row)
    for shown in (found.summary(), spill.summary()):
        assert_clean(shown)
        assert_fits_a_console(shown)


@pytest.mark.parametrize("effect", ["positive", "negative"])
@pytest.mark.parametrize("outcome", ["-y", "-(y)", "-y * 1"])
def test_a_leading_minus_means_that_lower_is_better(outcome, effect):
    curve = pages(effect).qini(FORMULA.replace("y ~", f"{outcome} ~"), design=FIVE)
    name = re.escape("y * 1" if "*" in outcome else "y")
    assert_opens_with(curve, curve.at(fraction=0.25), name, lower_is_better=True)
    title = report_text(curve, fraction=1, outcome="cancellations").splitlines()[0]
    assert ("extra" if effect == "positive" else "fewer") + " cancellations" in title


def test_every_advised_call_gives_the_figure_that_is_quoted():
    advised = 0
    for seed in range(6):
        df = pages("zero", Coins(0.5), n=2_000, size=8, seed=seed)
        df["y"] = np.random.default_rng(seed).poisson(5 + 0.5 * df["w"] * (df["s"] > 0))
        curve = df.qini(FORMULA, propensity=0.5, estimator="auto")
        found = re.search(rf"the gain is {N} \({N} to {N}\): pass (.*?)\. ", flat(curve))
        if found:
            advised += 1
            call = dict(re.findall(r'(\w+)="([\w=]+)"', found[4]))
            gain = df.qini(FORMULA, propensity=0.5, **call).at(fraction=0.25)
            assert_figures(found.groups()[:3], gain.estimate, gain.lower, gain.upper)
            assert not gain.includes_zero
    assert advised


def test_the_caption_and_the_second_opinion_quote_autos_own_figure():
    df = pages("zero", n=4_000, size=5)
    df["y"] += 0.5 * df.groupby("c")["w"].transform("max")
    default, auto = (df.qini(FORMULA, design=FIVE, estimator=e) for e in ("additive", "auto"))
    for shown, per in ((caption(default, per=100), 100), (flat(default), "cluster")):
        gain = auto.at(fraction=0.25, per=per)
        found = re.search(rf'"auto" (?:assumes less, and )?gives {N} \({N} to {N}\)', shown)
        assert_figures(found.groups(), gain.estimate, gain.lower, gain.upper)
        assert "effects add up, which the data contradict" in shown


@pytest.mark.parametrize("sizes", [(3,), (2, 3, 5)])
@pytest.mark.parametrize(
    "how",
    [{"estimator": "auto"}, {"estimator": "auto", "covariates": "x"}, {"estimator": "naive"}, {}],
)
def test_where_every_cluster_has_one_total_every_policy_gains_exactly_zero(how, sizes):
    df = forced_choices(sizes=sizes)
    curve = df.qini(FORMULA, propensity=0.5, **how)
    value = df.qini.value(ROLES + " + policy(s > 0)", propensity=0.5, **how)
    shown = [curve.summary(), curve.at(fraction=0.5), report_text(curve), caption(curve), value]
    for text in shown:
        assert flat(text).startswith("Every policy gains exactly 0")
        assert_clean(text)
    if how.get("estimator") == "auto":
        assert curve.at(fraction=0.5).estimate == 0 and curve.at(fraction=0.5).p_value == 1


@pytest.mark.parametrize("constant", ["totals", 0.1, 0])
def test_rounding_residue_is_never_a_finding(constant):
    df = forced_choices(sizes=(2, 3, 5))
    df = df if constant == "totals" else df.assign(y=constant)
    found = df.qini.diagnose(FORMULA, propensity=0.5)
    both = df.qini.compare(ROLES, score=["s", "x"], propensity=0.5, estimator="auto")
    for said in (found.summary(), both.summary(), report_text(both)):
        assert_clean(said)
        assert not re.search("interact:|ranks units|cannot tell whether", flat(said))
    assert "differ" not in found.interference.query("simpler != 'naive'")["verdict"].tolist()


def test_a_diagnosis_gives_one_verdict_on_each_question():
    for seed in range(4):
        df = pages("zero", n=3_000, size=5, seed=seed)
        treated = df.groupby("c")["w"].transform("sum")
        df["y"] += 0.1 * (treated > 0) * (5 - treated) / 4
        said = df.qini.diagnose(FORMULA, design=FIVE)
        out = {name for name, _, remark in table_rows(said) if "contradicted" in remark}
        assert ("naive" in out) == ("Units interfere" in flat(said))
        assert ("additive" in out) == ("Treatments interact" in flat(said))
    assert out


def test_a_report_says_that_no_gain_is_shown_and_not_that_there_is_none():
    df = pages("zero", n=3_000)
    df["y"] += df["w"] * np.where(df["s"] > 1.28, 0.02, -0.3)
    page = report_text(df.qini(FORMULA, design=FIVE, estimator="auto"))
    assert "no policy by the score “s” clearly increases" in page.splitlines()[0]
    assert "cannot rule out a smaller gain" in page and "allow for picking" in page
    curve = pages("negative", n=9_000).qini(FORMULA, design=FIVE, estimator="auto", n_points=5)
    harmful = report_text(curve)
    assert harmful.startswith("Do not launch: every policy") and "this policy treats" not in harmful


def test_the_best_of_many_useless_scores_seldom_seems_to_gain(monkeypatch):
    monkeypatch.setattr("qinikit._analyses.memo._picture", lambda chart: ("", 0))  # for speed
    names, claims = list("abdefghi"), 0
    for seed in range(20):
        df = pages("zero", Coins(0.5), n=400, seed=seed)
        df[names] = np.random.default_rng([seed, 1]).random((len(df), 8))
        both = df.qini.compare(ROLES, score=names, propensity=0.5, model="mean", n_points=20)
        claims += bool(re.search(r"brings about \S+ extra", report_text(both)))
    assert claims <= 2


@pytest.mark.parametrize("fraction", [0, 0.1, 0.5, 0.95, 1])
def test_a_rule_has_no_sentinel_and_no_needless_digits(fraction):
    df = pages().assign(price=lambda d: (d["x"].abs() > 0.5) * (1 + d["x"] ** 2))
    df["tied"] = np.round(df["s"]) / 3
    for how in ({"score": "s", "expected_cost": "price"}, {"score": "tied"}):
        curve = df.qini(ROLES, design=FIVE, **how)
        assert_clean(f"{curve.at(fraction=fraction)} {curve.at(fraction=fraction).rule}")
        assert_clean(curve.summary())


def test_a_printed_threshold_selects_the_same_units_as_the_true_one():
    df = pages()
    curve = df.qini(FORMULA, design=FIVE)
    for fraction in (0.01, 0.3, 0.77):
        decision = curve.at(fraction=fraction)
        printed = float(re.search(f"of {N} and up", decision.rule)[1])
        assert (df["s"] >= printed).equals(df["s"] >= decision.threshold)


def test_a_budget_below_the_first_tested_step_names_that_step_and_its_cost():
    curve = pages(design=TRIAL).qini(FORMULA, design=TRIAL, estimator="auto", cost="k")
    first = curve.at(fraction=0.25)
    for said in (flat(curve.at(budget=0.1)), report_text(curve, budget=0.1, per=1)):
        assert said.startswith("This budget pays for none")
        cost = re.search(f"The cheapest, treating the top 25% of units, costs {N}", said)[1]
        assert is_printed(cost, first.budget)


def test_the_parts_of_an_interval_add_up_and_a_clear_answer_asks_for_no_more_data():
    curve = pages(size=8, design=Coins(0.5)).qini(FORMULA, propensity=0.5, estimator="regression")
    gain, said = curve.at(fraction=0.25), flat(curve.summary())
    reach = re.search(f"reaches (?:about {N} on|{N} below the estimate and {N} above)", said)
    down, up = gain.estimate - gain.lower, gain.upper - gain.estimate
    assert is_printed(reach[1], (down + up) / 2) if reach[1] else is_printed(reach[3], up)
    assert is_printed(re.search(f"Noise alone would give {N}", said)[1], 1.96 * gain.se)
    clear = pages(n=150).qini(FORMULA, design=FIVE, estimator="auto")
    assert clear.at(fraction=0.25).lower > 0 and "More clusters" not in flat(clear.summary())


def test_a_design_with_gaps_or_no_valid_result_prints_no_missing_value():
    df = pages(design=WholeClusters(0.5))
    for design in (WholeClusters(0.5), Saturation([0.2, 0.8])):
        curve = df.qini(FORMULA, design=design, estimator="auto")
        both = df.qini.compare(ROLES, score=["s", "x"], design=design)
        texts = [
            curve.summary(),
            both.summary(),
            df.qini.diagnose(FORMULA, design=design).summary(),
        ]
        for text in texts:
            assert_fits_a_console(text)
        for text in (*texts, curve.at(fraction=0.5), report_text(curve), report_text(both)):
            assert_clean(text)


def test_a_summary_is_a_string_that_a_notebook_shows_as_tables_with_the_details_folded():
    curve = pages().qini(FORMULA, design=FIVE, estimator="beta=2")
    summary = pickle.loads(pickle.dumps(curve.summary()))
    assert isinstance(summary, str) and summary.startswith(repr(curve))
    shown, _, details = summary._repr_html_().partition("<details>")
    assert "<td" in shown and "<code>y</code>" in shown and "β-IPW" in details
    assert "<pre" not in shown + details


def test_a_figure_costs_no_other_estimator_until_its_sentence_is_read(monkeypatch):
    df = pages()
    decision = df.qini(FORMULA, design=FIVE).at(fraction=0.3)
    said = repr(copy.deepcopy(decision))
    assert json.loads(json.dumps(dataclasses.asdict(decision)))["estimate"] == decision.estimate
    monkeypatch.setattr("qinikit._analyses.curve.assumptions._rows", None)
    monkeypatch.setattr("qinikit._analyses.curve.assumptions.estimate", None)
    assert df.qini(FORMULA, design=FIVE).at(fraction=0.3).estimate == decision.estimate
    assert df.qini.value(ROLES + " + policy(s > 0)", design=FIVE).gain.lower > 0
    assert repr(decision) == said


def test_spillover_given_a_propensity_names_the_call_that_works():
    df = pages(design=Coins(0.25))
    with pytest.raises(QiniError, match="saturation=.*diagnose"):
        df.qini.spillover(ROLES, propensity=0.25)
    assert df.qini.diagnose(FORMULA, propensity=0.25).advice


def test_a_score_that_ranks_nothing_has_no_top():
    df = forced_choices().assign(y=lambda rows: rows["w"] + rows["y"])
    same = df.assign(s=1.0).qini(FORMULA).at(fraction=0.3)
    assert flat(same).startswith("Treating 30% of units at random (all score the same) increases")
    two = df.assign(s=np.arange(len(df)) % 2).qini(FORMULA).at(fraction=0.3)
    assert flat(two).startswith("Treating the top 30% of units")


def test_a_constant_total_gains_0_with_no_assumption_and_leaves_no_residue():
    df = forced_choices(3_000)
    text = flat(df.qini.value("y ~ treat(w) + cluster(c)", policy=df["s"] > -99, estimator="auto"))
    assert "nothing is assumed 0 ipw" in text and "e-1" not in text


def test_a_printed_curve_frees_its_data_without_the_garbage_collector():
    df = forced_choices().assign(y=lambda rows: rows["w"] + rows["y"])
    gc.disable()
    try:
        curve = df.qini(FORMULA, estimator="auto")
        str(curve)
        fit = weakref.ref(curve._fit)
        del curve
        assert fit() is None
    finally:
        gc.enable()


def test_a_series_made_from_a_column_is_not_spoken_of_as_that_column():
    df = forced_choices().assign(churn=lambda rows: 3 - 2 * rows["w"] + rows["y"])
    roles = {"treatment": "w", "score": "s", "estimator": "auto"}
    assert "decreases `churn`" in flat(df.qini(outcome=-df["churn"], **roles))
    assert "increases `outcome`" in flat(df.qini(outcome=4 - df["churn"], **roles))
    found = df.qini.value("-churn ~ treat(w) + policy(s > 0)", estimator="auto")
    mean = re.search(rf"The mean `churn` under it is ({NUMBER})", flat(found))[1]
    assert is_printed(mean, -found.value.estimate)


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize("effect", ["positive", "negative", "zero"])
def test_the_percentage_and_the_return_are_the_decisions_own_with_the_columns_direction(
    effect, sign
):
    df = pages(effect).assign(y=lambda d: d["y"] + 4, k=lambda d: d["k"] * (1 + d["x"] ** 2))
    curve = df.qini(sign + FORMULA, cost="k", n_points=4, design=FIVE, estimator="auto")
    gain, turn = curve.at(fraction=0.5), -1 if sign else 1
    page = report_text(curve, fraction=0.5)
    value = df.qini.value(f"{sign}{ROLES} + policy(s > 0)", cost="k", design=FIVE)
    assert ("between" in flat(value)) == value.gain.includes_zero
    for said in (flat(gain), page):
        if effect == "zero":
            low, high = re.search(f"between {N}% less and {N}% more than with none", said).groups()
            assert_figures([f"-{low}", high], *figures_of(gain.relative, 100 * turn)[1:])
        else:
            size, side, *ends = re.search(rf"is {N}% (\w+) than .*?\({N}% to {N}%\)", said).groups()
            assert side == ("more" if effect == "positive" else "less")
            assert_figures([size, *ends], *figures_of(gain.relative, 100 * np.sign(gain.estimate)))

    verb, *printed = re.search(rf"of money, (.*?) {N} \({N} to {N}\)", flat(gain)).groups()
    verbs = {"positive": "it increases `y` by", "negative": "it decreases `y` by"}
    assert verb == verbs.get(effect, "the gain is")
    size = 1 if effect == "zero" else np.sign(gain.estimate)
    assert_figures(printed, *figures_of(gain.per_cost, size))
    money, *bought = re.search(rf"{N} spent brings about (\S+ \w+) .*?range ([^)]*)", page).groups()
    factor = turn * float(money.replace(",", ""))
    assert_figures(signed("{} ({})".format(*bought)), *figures_of(gain.per_cost, factor))
    pays = re.search(f"worth more than about {N}, or more than {N} to be safe", page)
    assert bool(pays) == (gain.lower > 0)
    if pays:
        assert_figures(pays.groups(), 1 / gain.per_cost.estimate, 1 / gain.per_cost.lower)


def test_a_row_that_is_contradicted_elsewhere_says_where():
    df = pages("zero", n=4_000, size=5)
    df["y"] += 0.3 * df["w"] * (df["s"] < 0) * (df.groupby("c")["w"].transform("sum") - 1)
    curve = df.qini(FORMULA, design=FIVE, estimator="auto")
    gain = curve.at(fraction=0.25)
    marked = {name: figures for name, figures, remark in table_rows(curve) if "contra" in remark}
    assert float(marked["additive"][1]) < gain.upper
    assert re.search("contradict “effects add up” at (50|75|100)%, where the add", flat(curve))
    assert re.search(r"effects add up .* contradicted at \d+%", report_text(curve, fraction=0.25))


@pytest.mark.parametrize(("sign", "worsen"), [("", "lower"), ("-", "raise")])
def test_an_uneven_interval_names_its_assumption_in_the_columns_direction(sign, worsen):
    df = pages("zero", Coins(0.5), n=6_000, size=8)
    df["y"] = np.random.default_rng(0).poisson(5 + 0.5 * df["w"] * (df["s"] > 0))
    df["y"] = 30 - df["y"] if sign else df["y"]
    curve = df.qini(sign + FORMULA, propensity=0.5, estimator="regression", n_points=4)
    assumed = f"reating one unit alone does not {worsen} the total"
    assert flat(curve.summary()).count(assumed) == 2  # the answer, and the row "Assumes"
    assert assumed in caption(curve) and assumed in report_text(curve, fraction=0.25)


def test_a_score_is_called_backwards_only_if_it_is_also_bad_for_the_money():
    df = pages().assign(s=lambda d: -d["s"])
    assert "as in score(-s)" in flat(df.qini(FORMULA, design=FIVE, model="mean"))
    df["k"] = df["w"] * np.exp(-3 * df["s"].clip(-2, 2))
    df["y"] += df["w"]
    assert "score(-s)" not in flat(df.qini(FORMULA, design=FIVE, model="mean", cost="k"))
    df["k"] = df["w"] * (1 + df["x"].abs())
    assert "score(-s)" in flat(df.qini(FORMULA, design=FIVE, model="mean", cost="k"))
