"""The call that a message advises works, and its interval holds a known truth."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError
from qinikit.designs import Coins, Holdout, Saturation, WholeClusters
from tests.plain import FORMULA, assert_same, frame, small_data, words

pytestmark = small_data
HALF = Saturation([0.5], fixed=True)


def experiment(design, size=6, n=12_000):
    """Treating a unit adds 1 to it, from a level of 50."""
    _, df = frame(n, size)
    df = df.join(design.assign(df, "c", seed=1)).assign(w=lambda d: d["treated"], x=df["s"] ** 2)
    return df.assign(y=50 + df["y"] + df["w"])


def said(df, **how):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            df.qini(**{"formula": FORMULA} | how)
        except QiniError as error:
            return str(error)
    return str(caught[0].message)


def advised(message):
    """The first arguments that it gives with their values."""
    value = r'\w+=(?:"[^"]*"|\'[^\']*\'|qinikit\S+\(.*?\)(?![\]}])|[\d.]*\d)'
    found = re.search(rf"(?:[Pp]ass|Use|only|other,) ({value}(?:, {value})*)", message)
    return eval(f"dict({found[1]})", {"qinikit": qinikit})


CASES = {
    "another coin": (Coins(0.3), {"propensity": 0.5}, []),
    "another coin than the design's": (Coins(0.3), {"design": Coins(0.5)}, ["design"]),
    "whole clusters": (WholeClusters(0.4), {}, []),
    "a holdout": (Holdout(0.3), {"propensity": 0.5}, ["propensity"]),
    "shares": (Saturation([0.2, 0.8]), {"design": Holdout(0.3)}, []),
    "a fixed count": (HALF, {}, []),
    "a fixed count, with a covariate": (HALF, {"covariates": "x"}, []),
    "a fixed count, declared": (HALF, {"design": HALF, "estimator": "auto"}, []),
    "a fixed count in each stratum": (HALF, {"strata": "c"}, []),
    "shares as a propensity": (Saturation([0, 0.5, 1]), {"propensity": "saturation"}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_on_the_design(case):
    design, how, dropped = CASES[case]
    df = experiment(design)
    message = said(df, **how)
    if dropped is None:
        how = {}
    for name in dropped or []:
        assert re.search(rf"[Ll]eave (the )?{name}=? out", message)
    assert not ("strata" in how and "strata=" in message)
    how = {name: value for name, value in how.items() if name not in (dropped or [])}
    centred = {} if "covariates" in how else {"model": "mean"}
    end = df.qini(FORMULA, **centred | how | advised(message)).at(fraction=1, per="unit")
    assert end.lower < 1 < end.upper and end.upper - end.lower < 0.4


def test_advice_on_the_estimator_and_on_the_outcome():
    df = experiment(Coins(), size=20, n=40_000)
    end = df.qini(FORMULA, **advised(said(df, estimator="ipw"))).at(fraction=1, per="unit")
    assert end.lower < 1 < end.upper
    df["y"] = df.groupby("c")["y"].transform("sum")
    end = df.qini(FORMULA, **advised(said(df)), model="mean").at(fraction=1, per="unit")
    assert end.lower < 1 < end.upper


def test_whole_clusters_with_a_share_for_each_small_stratum_keep_the_plain_interval():
    _, df = frame(2_400, 4)
    df["g"], chances = np.minimum(df["c"] // 20, 6), [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.5]
    df["w"] = np.random.default_rng(0).random(600)[df["c"]] < np.take(chances, df["g"])
    designs = dict(enumerate(map(WholeClusters, chances)))
    end = df.qini(FORMULA, strata="g", design=designs, estimator="auto").at(fraction=1)
    assert end.upper - end.lower == pytest.approx(2 * 1.96 * end.se, rel=0.01)


def test_diagnose_and_compare_give_one_verdict_on_ipw():
    df = experiment(Coins(), size=7, n=70_000)
    both = df.qini.compare("y ~ treat(w) + cluster(c)", score=["s", "x"], estimator="auto")
    found = df.qini.diagnose(FORMULA)
    assert "Too few clusters match" in words(both.summary())
    assert re.search(r"nothing is assumed -?\d", words(found))
    assert "enough data for its figure at 25%, but not for its whole curve" in words(found)
    assert re.search(r"\bipw .* no\n", found.summary())


@pytest.mark.parametrize(
    ("labels", "how"),
    [
        (["control", "D", "F"], {"treated": "D", "control": "control"}),
        (["control", "T", "N"], {"treated": "T", "control": "control"}),
        (["N", "Y", "F"], {"treated": "Y", "control": "N"}),
        (["no", "yes", "control"], {"treated": "yes", "control": "no"}),
        (["F", "T", "Y"], {"treated": "T", "control": "F"}),
    ],
)
def test_labels_that_differ_are_different_arms(labels, how):
    rng, df = frame(9_000, 1)
    arm = rng.integers(0, 3, len(df))
    df = df.assign(w=np.take(labels, arm), y=np.take([0.0, 1, 5], arm))
    assert df.qini(FORMULA, **how).at(fraction=1).estimate == pytest.approx(1)
    with pytest.raises(QiniError, match="3 arms"):
        df.qini(FORMULA)


def test_percentages_are_shares_and_a_series_of_chances_is_its_dict():
    df = experiment(Saturation([0.25, 0.75]))
    df["text"] = (100 * df["saturation"]).map("{:g} %".format)
    for role in ("saturation", "propensity"):
        assert_same(*(df.qini(FORMULA, **{role: column}) for column in ("text", "saturation")))
    chances = {0: 0.1, 0.5: 0.2, 1: 0.7}
    assert Saturation(pd.Series(chances)) == Saturation(chances)
    assert Saturation(pd.Series(list(chances))) == Saturation(list(chances))


@pytest.mark.parametrize(("mean", "reading"), [(0.999, "0 or 1"), (1, "Poisson count")])
def test_a_plan_says_how_it_read_the_mean(mean, reading):
    advice = qinikit.plan(sizes=5, mean=mean, designs=[Coins()]).recommendation
    assert reading in advice and "sd=" in advice


def test_a_pilots_covariate_counts():
    df = experiment(Coins(), size=4).assign(z=lambda d: np.sin(d["c"]))
    df["y"] += 3 * df["z"] - df["w"]
    plan = qinikit.plan(df, "y ~ score(s) + cluster(c) + z", designs=[Coins()]).table
    for row in plan.query("estimator in ('naive', 'additive')").itertuples():
        found = df.qini(FORMULA + " + z", estimator=row.estimator, n_points=10).to_frame()[1:]
        assert row.error == pytest.approx(np.sqrt(np.mean(found["se"] ** 2)), rel=0.1)
