"""Every pair of options gives a result whose views all draw, or the refusal that is due."""

from itertools import combinations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import qinikit
from qinikit import QiniError
from qinikit._display import charts
from qinikit.designs import Coins, Holdout, Saturation, WholeClusters
from tests.plain import small_data

pytestmark = small_data
OPTIONS = {
    "design": [
        Coins(0.4),
        Holdout(0.3),
        Saturation([0, 0.5, 1], True),
        WholeClusters(),
        "p",
        "arms",
    ],
    "estimator": [
        "additive",
        "auto",
        "regression",
        "anonymous",
        "naive",
        "ipw",
        "fractional",
        "beta=2",
    ],
    "weights": [None, "k"],
    "cost": [{}, {"cost": "paid"}, {"expected_cost": "price"}],
    "strata": [None, "g"],
    "covariates": [None, "x"],
    "outcome_per": [None, "cluster"],
    "per": ["cluster", "unit", "total", 1000],
    "frame": ["pandas", "polars", "dask"],
}
#: These need points of the curve that some designs do not identify.
MAY_BE_UNIDENTIFIED = ("at a budget", "versus random", "bootstrap")


def covering_every_pair():
    """Random rows, each the best of a few at holding pairs that no earlier one held."""
    rng, sizes = np.random.default_rng(0), [len(values) for values in OPTIONS.values()]
    left = {
        ((i, a), (j, b))
        for i, j in combinations(range(len(sizes)), 2)
        for a, b in product(range(sizes[i]), range(sizes[j]))
    }
    while left:
        rows = rng.integers(0, sizes, (200, len(sizes))).tolist()
        row = max(rows, key=lambda row: len(left.intersection(combinations(enumerate(row), 2))))
        left -= set(combinations(enumerate(row), 2))
        yield {name: values[i] for (name, values), i in zip(OPTIONS.items(), row, strict=True)}


def call_of(design, cost, frame, **how):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"c": np.repeat(range(400), rng.integers(2, 6, 400))})
    df = df.assign(s=rng.random(len(df)).round(1), x=rng.random(len(df)), k=1 + df["c"] % 3)
    df = df.assign(g=df["c"] % 2, p=0.3 + 0.4 * df["x"], price=1 + df["x"])
    how |= {"cluster": "c", "treatment": "w", "outcome": "y", "score": "s", "n_points": 8} | cost
    if design == "arms":
        df["w"], how["score"], how["control"] = rng.integers(0, 3, len(df)), {1: "s", 2: "x"}, 0
    elif design == "p":
        df["w"], how["propensity"] = 1 * (rng.random(len(df)) < df["p"]), "p"
    else:
        df["w"], how["design"] = design.assign(df, "c")["treated"], design
    df = df.assign(y=df["w"] * df["s"] + rng.normal(size=len(df)), paid=df["w"] * df["price"])
    if how["outcome_per"]:
        df["y"] = df.groupby("c")["y"].transform("sum")
    convert = {
        "pandas": pd.DataFrame,
        "polars": pl.from_pandas,
        "dask": lambda d: dd.from_pandas(d, 2),
    }
    return convert[frame](df), how


def refusals_of_the_call(design, estimator, weights, cost, covariates, outcome_per, frame, **_):
    """The words of each refusal that is due. A call that earns several may give any of them."""
    by_unit, on_dask = estimator in ("naive", "fractional", "anonymous"), frame == "dask"
    of_one_arm = estimator in ("regression", "anonymous", "fractional")
    due = {
        "weights=.*Dask": on_dask and weights,
        "covariates=.*Dask": on_dask and covariates,
        "expected_cost=.*Dask": on_dask and "expected_cost" in cost,
        f'{estimator}.*outcome_per="cluster"': by_unit and outcome_per,
        f"{estimator}.*propensit": design == "p" and estimator in ("fractional", "anonymous"),
        f"{estimator}.*several arms": design == "arms" and of_one_arm,
        "several arms.*too few clusters": design == "arms" and estimator == "auto",
    }
    return "|".join(words for words, is_due in due.items() if is_due)


def refusals_of_the_views(design, frame, cost, is_identified):
    """For each view that must be refused, the words of its refusal."""
    due = {}
    if design == "arms":
        due |= dict.fromkeys(["band and baseline", "versus random"], "several arms")
        due["value"] = "has the arms 0, 1, 2"
    if frame == "dask":
        views = ["band and baseline", "versus random", "bootstrap", "policy", "value"]
        due |= dict.fromkeys(views, "Dask")
    if "cost" in cost and not is_identified:
        due["at a budget"] = "does not identify the cost"
    return due


@pytest.mark.parametrize(
    "options", list(covering_every_pair()), ids=lambda o: f"{o['design']}-{o['estimator']}"
)
def test_a_call_returns_or_refuses_and_every_view_draws(options, tmp_path):
    per = options.pop("per")
    df, how = call_of(**options)
    if refusal := refusals_of_the_call(**options):
        with pytest.raises(QiniError, match=refusal):
            qinikit.qini(df, **how)
        return
    curve = qinikit.qini(df, **how)
    frame, fraction = curve.to_frame(per), 1 if options["design"] == WholeClusters() else 0.3
    known = frame[frame["identified"]]
    assert curve.valid and known["gain"].between(known["lower"], known["upper"]).all()
    assert len(known) > 1 and np.isfinite(known[["lower", "upper"]]).all(axis=None)
    assert " nan" not in curve.summary().lower() + repr(curve.at(fraction, per=per))
    assert "<svg" in charts.picture(curve.sensitivity().plot(per=per).to_dict(validate=False))
    curve.report(tmp_path / "page.html", per=per)
    policy = {key: value for key, value in how.items() if key not in ("score", "n_points")}
    charts_of = {
        "by budget": lambda: curve.plot(per=per, x="budget"),
        "band and baseline": lambda: curve.plot(per=per, interval="band", baseline=True),
    }
    views = {
        "at a budget": lambda: curve.at(budget=frame["budget"].max() / 3, per=per).estimate,
        "sensitivity": lambda: (
            curve.sensitivity().to_frame(per).select_dtypes("number").max(axis=None)
        ),
        "versus random": lambda: curve.versus_random().estimate,
        "bootstrap": lambda: curve.bootstrap(3).at(fraction, per=per).se,
        "policy": lambda: curve.policy(df, fraction=fraction).mean(),
        "value": lambda: qinikit.value(df, policy="g", **policy).gain.estimate,
    }
    whole = frame["identified"].all()
    due = refusals_of_the_views(options["design"], options["frame"], options["cost"], whole)
    for name, view in (charts_of | views).items():
        if name in due:
            with pytest.raises(QiniError, match=due[name]):
                view()
        elif name in charts_of:
            assert view().to_dict(validate=False)["datasets"], name
        else:
            assert np.isfinite(view()) or (not whole and name in MAY_BE_UNIDENTIFIED), name
