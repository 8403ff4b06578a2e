"""A memo says what to do, and gives one decision one range."""

import base64
import re

import numpy as np
import pytest

from qinikit import QiniError
from qinikit.designs import Coins, Counts
from tests.analyses.output.reading import (
    FIVE,
    assert_clean,
    assert_figures,
    figures_of,
    pages,
    report_text,
    signed,
)
from tests.plain import FORMULA, small_data

pytestmark = small_data
ROLES = "y ~ treat(w) + cluster(c)"
AUTO = {"design": FIVE, "estimator": "auto", "n_points": 20}


@pytest.fixture(scope="module")
def cheap_and_dear():
    """`new` ranks by the effect and has the larger area. `old` gains more on a small budget."""
    df, rng = pages(design=Coins(0.5), n=6_000, size=2), np.random.default_rng(2)
    effect = rng.random(len(df))
    price = np.exp(4 * effect) * rng.lognormal(0, 0.5, len(df))
    y = df["w"] * effect + 0.3 * rng.normal(size=len(df))
    df = df.assign(new=effect, old=effect / price, k=df["w"] * price, y=y)
    how = {"propensity": 0.5, "estimator": "auto", "n_points": 20}
    return df.qini.compare(ROLES, score=["new", "old"], cost="k", **how)


def ranges_of(page, row):
    """The policy's range in the text, in the table and in the row of assumptions that was used."""
    places = (
        r"What it brings\n.*?range ([^)]*)",
        rf"\n{row} \| .*?\(([^)]*)",
        r"\(([^)]*)\) \| used",
    )
    return [re.search(place, page)[1] for place in places]


def dots_of(result, tmp_path, **how):
    result.report(tmp_path / "memo.html", **how)
    pictures = re.findall('base64,([^"]*)', (tmp_path / "memo.html").read_text(encoding="utf-8"))
    assert len(pictures) == 2  # one of them is for a phone
    return {len(re.findall(rb'<path[^>]*fill="black"', base64.b64decode(x))) for x in pictures}


def test_at_a_budget_a_comparison_leads_with_the_paired_difference_and_shows_both(cheap_and_dear):
    assert cheap_and_dear.ranking()["curve"][0] == "new"
    page, gap = report_text(cheap_and_dear, budget=3), cheap_and_dear.at(budget=3_000, per=1000)
    assert re.match("Prefer “old”: .* more “y” per .* than “new” at a budget of 3,000 per", page)
    said = re.search(r"\nThe difference is about (\S+ more) .*?range ([^)]*)", page)
    assert_figures(signed(f"{said[1]} ({said[2]})"), *gap.loc[0, ["difference", "lower", "upper"]])
    for name, gain in (("old", "first_gain"), ("new", "second_gain")):
        cell = re.search(rf"% of units, by “{name}” \| ([^|]*\))", page)[1]
        assert_figures(signed(cell)[:1], gap.loc[0, gain])
    assert len(set(ranges_of(page, "The top .*, by “old”"))) == 1
    assert len(set(re.findall(r"Each (\S+) spent", page))) == 1
    assert "worse than chance" not in page


def test_a_score_that_gains_more_by_spending_more_is_not_put_forward(cheap_and_dear):
    title = report_text(cheap_and_dear, fraction=0.25).splitlines()[0]
    assert title.startswith("“new” brings about") and title.endswith("but costs more")


@pytest.mark.parametrize(
    ("effect", "title"), [("negative", "Do not launch: even the"), ("zero", "Nothing to act on")]
)
def test_the_better_score_is_not_put_forward_unless_it_beats_treating_none(effect, title):
    both = pages(effect).qini.compare(ROLES, score=["x", "s"], **AUTO)
    assert report_text(both, fraction=0.5).startswith(title)


def test_a_gain_is_not_missed_because_its_score_has_the_smaller_area():
    df = pages("zero", Coins(0.5), n=9_000, size=1)
    df["y"] += df["w"] * np.select([df["s"] > 1.3, df["s"] > 0], [1, -2], 0.4)
    both = df.qini.compare(ROLES, score=["s", "x"], propensity=0.5, n_points=10, model="mean")
    assert both.ranking()["curve"][0] == "x"
    page = report_text(both)
    assert page.startswith("Treat the top 10% of units") and "figures below are for “s”" in page


def test_a_comparison_of_slots_and_the_rule_name_the_top_few_of_each_cluster():
    design = Counts([0, 1, 2])
    df = pages(design=design, size=10).rename(columns={"c": "search"})
    how = {"score": ["x", "s"], "design": design, "estimator": "auto", "slots": 2}
    both = df.qini.compare("y ~ treat(w) + cluster(search)", **how)
    for result in (both, both["s"]):
        page = report_text(result, slots=2, units="hotels")
        assert "this policy treats the top 2 hotels of each search" in page and "20%" not in page
    gap = both.at(slots=2, per=1000).loc[0, ["difference", "lower", "upper"]]
    said = re.search(r"\nThe difference .*?(\S+ more) .*?range ([^)]*)", report_text(both, slots=2))
    assert_figures(signed(f"{said[1]} ({said[2]})"), *gap)


def test_one_decision_has_one_range_at_a_budget_and_at_the_best_point():
    df = pages("mixed").assign(k=lambda d: d["k"] * (1 + d["x"] ** 2))
    curve = df.qini(FORMULA, cost="k", **AUTO)
    for how, gain in (({"budget": 1.5}, curve.at(budget=1.5)), ({}, curve.best())):
        page = report_text(curve, per=1, **how)
        (ends,) = set(ranges_of(page, f"The top {100 * gain.fraction:.3g}% of units"))
        assert_figures(signed(f"1 extra ({ends})")[1:], gain.lower, gain.upper)
        assert page.index("For the analyst") < page.index("nothing is assumed")


def test_an_outcome_that_should_fall_has_a_direction_on_every_figure():
    df = pages("mixed").rename(columns={"y": "cancelled"})
    curve = df.qini("-cancelled" + FORMULA[1:], **AUTO)
    page = report_text(curve, fraction=0.25, outcome="cancellations")
    assert re.match(r"Do not treat the top 25% of units: it brings about \S+ extra cancel", page)
    assert page.count("Change in cancellations per 1,000 clusters") == 2
    assert not re.search(r"-\d|\bGain\b|the gain is", page)
    cell = re.search(r"All units \| (.*)", page)[1]
    assert_figures(signed(cell), *figures_of(curve.at(fraction=1), -1000))


def test_with_no_effect_there_is_no_dot_no_policy_and_no_figure_that_ignores_the_picking(tmp_path):
    curve = pages("zero").qini(FORMULA, **AUTO)
    page = report_text(curve)
    assert page.startswith("Nothing to act on") and not re.search("this policy|If …|guess", page)
    band = curve.band(per=1000).set_index("fraction").loc[0.5]
    cell = re.search(r"The top 50% of units \| (.*)", page)[1]
    assert_figures(signed(cell)[1:], band["lower"], band["upper"])
    assert dots_of(curve, tmp_path) == {0}
    assert dots_of(pages().qini(FORMULA, **AUTO), tmp_path) == {1}
    assert_clean(page)


def test_a_memo_does_not_advise_a_policy_that_a_smaller_one_beats_or_that_has_a_warning():
    curve = pages("mixed").qini(FORMULA, **AUTO)
    assert report_text(curve, fraction=0.25).startswith("Treat the top 25% of units")
    assert re.match(
        "Do less: .* the top 25% of units does better", report_text(curve, fraction=0.5)
    )
    leak = pages("zero").qini(ROLES + " + score(y + s)", **AUTO)
    assert report_text(leak, fraction=0.25).startswith("Read the warning first")


def test_a_memo_says_that_it_took_the_treatment_to_be_random_where_no_design_was_declared():
    df = pages(design=Coins(0.5))
    for how in ({}, {"propensity": 0.5}):
        page = report_text(df.qini(FORMULA, n_points=4, **how), fraction=0.5)
        assert ("the treatment was given at random" in page) == (not how)


def test_a_refusal_writes_nothing_and_quotes_the_users_own_figure(cheap_and_dear, tmp_path):
    with pytest.raises(QiniError, match="must end in .html, as 'memo.html'"):
        cheap_and_dear.report(tmp_path / "memo.pptx")
    with pytest.raises(QiniError, match="A budget of 500 is more .*per='cluster'"):
        cheap_and_dear["old"].report(tmp_path / "memo.html", budget=500)
    assert not list(tmp_path.iterdir())
