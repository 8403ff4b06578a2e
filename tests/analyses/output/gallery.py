"""A gallery of what users read. `python -m tests.analyses.output.gallery` writes gallery.txt anew.

A test compares the two, so that every change of wording shows in a diff. Read the diff as a user.
"""

import textwrap
import warnings
from pathlib import Path

import numpy as np

import qinikit
from qinikit.designs import Coins, Counts, Holdout, Saturation, Thresholds, WholeClusters
from tests.analyses.output.reading import FIVE, caption, forced_choices, pages, report_text
from tests.shapes import FieldTrial

FILE = Path(__file__).with_suffix(".txt")
ROLES = "y ~ treat(w) + cluster(c)"
F = ROLES + " + score(s)"
AUTO = {"design": FIVE, "estimator": "auto"}


def outputs():
    """Each one's title, and its text."""
    shop = qinikit.simulate(n_buyers=10_000, n_items=5, design=FIVE, seed=0).data
    sales = "bought ~ treat(treated) + score(score) + cluster(buyer) + cost(cost)"
    curve = shop.qini(sales, **AUTO)
    yield "A curve", curve
    yield "Its summary", curve.summary()
    yield "A budget", curve.at(budget=500, per=1000)
    yield "Its caption", caption(curve)
    yield "Its report", report_text(curve, outcome="orders", units="items")
    yield "A report at a budget", report_text(curve, budget=0.5, outcome="orders", units="items")
    yield "Its baseline", curve.random_baseline()
    yield "A diagnosis", shop.qini.diagnose(sales, design=FIVE).summary()
    yield "The naive curve", shop.qini(sales, design=FIVE, estimator="naive", model="mean")
    named = ["naive", "additive", "auto"]
    yield "Three estimators", shop.qini.compare(sales, design=FIVE, estimator=named)

    mixed = pages("mixed")
    yield "A policy that loses", mixed.qini(F, cost="k", **AUTO).at(fraction=1)
    yield "A policy's value", mixed.qini.value(ROLES + " + policy(s > 0.6)", cost="k", **AUTO)
    yield "The best cut-off", mixed.qini(F, cost="k", **AUTO).best(per=1000)
    yield "No cut-off gains", pages("zero").qini(F, **AUTO).best()
    yield "Every cut-off loses", pages("negative").qini(F, n_points=10, **AUTO).best()
    both = mixed.qini.compare(ROLES, score=["x", "s"], **AUTO)
    yield "Two scores", both.summary()
    yield "A report on two scores", report_text(both, fraction=0.25)
    yield "A report on two scores, with no budget", report_text(both)
    yield "No clear effect", pages("zero").qini(F, **AUTO)
    yield "A report with no gain", report_text(pages("zero").qini(F, **AUTO))
    lower = pages("negative").rename(columns={"y": "churn"}).qini(f"-churn{F[1:]}", **AUTO)
    yield "An outcome that should go down", lower.at(fraction=0.5)
    yield "Its report", report_text(lower, fraction=0.5, outcome="cancellations")

    bent = pages("zero", n=4_000, size=5)
    bent["y"] += 0.5 * bent.groupby("c")["w"].transform("max")
    yield "The default estimator, contradicted", bent.qini(F, design=FIVE, model="mean")
    yield "Its caption", caption(bent.qini(F, design=FIVE, model="mean"))
    long = pages("zero", Coins(0.5), n=6_000, size=8)
    long["y"] = np.random.default_rng(0).poisson(5 + 0.5 * long["w"] * (long["s"] > 0))
    yield "Coins on long pages", long.qini(F, propensity=0.5, estimator="auto").summary()
    villages = FieldTrial(0, "linear").data.rename(columns={"c": "village"})
    shares = {"design": Saturation(FieldTrial.SHARES), "estimator": "auto"}
    yield "A field trial", villages.qini(F.replace("(c)", "(village)"), **shares)
    two = Saturation([0.25, 0.75])
    stages = pages(design=two, size=8)
    stages["share"] = two.assign(stages, cluster="c", seed=1)["saturation"]
    yield "Spillovers", stages.qini.spillover(ROLES, saturation="share").summary()

    counts = Counts([0, 1, 2, 3])
    badges = pages("mixed", counts, n=4_000, size=6).rename(columns={"c": "page"})
    by_page, few = F.replace("(c)", "(page)"), {"design": counts, "estimator": "auto", "cost": "k"}
    top = badges.qini(by_page, slots=3, **few)
    yield "The top few of each page", top.summary()
    yield "Two slots", top.at(slots=2, per=1000)
    yield "A budget between two slots", top.at(budget=3)
    yield "The best number of slots", top.best(per=1000)
    yield "A report on slots", report_text(top, outcome="orders", units="listings")
    yield "Slots given at random", top.random_baseline()
    yield "Counts without slots", badges.qini(by_page, design=counts, model="mean")
    yield "Counts that were not declared", badges.qini(by_page)

    choices = forced_choices().rename(columns={"c": "task", "y": "chosen"})
    survey = "chosen ~ treat(w) + score(s) + cluster(task)"
    yield "A forced choice", choices.qini(survey, propensity=0.5, estimator="auto")
    yield "By the naive estimator", choices.qini(survey, propensity=0.5, estimator="naive").at(1)

    whole = pages(design=WholeClusters(0.5)).qini(F, design=WholeClusters(0.5), estimator="auto")
    yield "Whole clusters", whole
    yield "A policy that they cannot show", whole.at(fraction=0.5)
    yield "A misdeclared design", pages(design=Holdout(0.3)).qini(F, propensity=0.5)
    steps = Thresholds([0, 0.25, 0.5, 1])
    trial = pages(design=steps).qini(F, design=steps, estimator="auto", cost="k")
    yield "A budget below the first threshold", trial.at(budget=0.5)
    yield "A budget between two thresholds", trial.at(budget=2)
    free = pages().assign(price=lambda df: 1.0 * (df["x"] > 0))
    yield "Free units", free.qini(F, expected_cost="price", **AUTO).at(fraction=0.1)
    alone = pages(design=Coins(0.5))
    yield "No cluster", alone.qini("y ~ treat(w) + score(s)", propensity=0.5, model="mean")
    idle = pages("zero", Coins(0.5))
    yield "A leak", idle.qini(ROLES + " + score(y + s)", propensity=0.5, estimator="auto")


def written():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qinikit.QiniWarning)
        found = [(title, str(shown).splitlines()) for title, shown in outputs()]
    return "\n".join(
        f"=== {title}\n" + "".join(f"{textwrap.fill(line, 100)}\n" for line in lines)
        for title, lines in found
    )


if __name__ == "__main__":
    FILE.write_text(written(), encoding="utf-8")
