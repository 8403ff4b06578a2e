"""The table of options is what calls obey, and what the manual shows.

`python -m tests.crossings.test_support` writes the manual's table anew.
"""

from contextlib import suppress
from functools import cache
from itertools import combinations
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest

import qinikit
from qinikit import QiniError
from qinikit._support import CLASHES, Option, Unsupported, clash_among
from qinikit.designs import Coins, Counts, Saturation, Thresholds, WholeClusters
from tests.plain import frame, small_data

pytestmark = small_data
PAGE = Path(__file__).parents[2] / "tutorials" / "reference" / "options.md"
HEADER = "| these | do not go with | why, and what to do |\n| --- | --- | --- |\n"
SHARES, TRIAL = Saturation([0, 0.5, 1]), Thresholds([0, 0.5, 1])
#: How to ask for each option. Two that set the same key cannot be in one call.
ASK = {
    Option.REGRESSION: {"estimator": "regression"},
    Option.ANONYMOUS: {"estimator": "anonymous"},
    Option.FRACTIONAL: {"estimator": "fractional"},
    Option.NAIVE: {"estimator": "naive"},
    Option.COINS: {"design": Coins(0.5)},
    Option.SHARES: {"design": SHARES},
    Option.COUNTS: {"design": Counts([0, 1, 2])},
    Option.THRESHOLDS: {"design": TRIAL},
    Option.WHOLE_ARMS: {"design": WholeClusters({0: 0.5, 1: 0.5})},
    Option.DESIGN_BY_STRATUM: {"strata": "g"},
    Option.SATURATION: {"saturation": "share"},
    Option.COVARIATES: {"covariates": "x"},
    Option.MODEL: {"model": "ols"},
    Option.MEAN: {"model": "mean"},
    Option.WEIGHTS: {"weights": "k"},
    Option.UNIT: {"unit": "listing"},
    Option.ELIGIBLE: {"eligible": "one"},
    Option.COST: {"cost": "w"},
    Option.EXPECTED_COST: {"expected_cost": "k"},
    Option.MAX_BUDGET: {"max_budget": 3},
    Option.RANDOM_TIES: {"ties": "random"},
    Option.SLOTS: {"slots": 2},
    Option.POINTS: {"n_points": 4},
    Option.MANY_POINTS: {"n_points": 1_001},
    Option.SCORE_BY_ARM: {"score": {1: "s"}, "control": 0},
    Option.ARMS: {"treated": 1, "control": 0},
    Option.LEARNED_SCORE: {"score": "model"},
    Option.VALUES: {"outcome": "values"},
    Option.CLUSTER_EXPRESSION: {"cluster": None, "formula": "y ~ cluster(c + 1)", "outcome": None},
    Option.CLUSTER_TOTAL: {"outcome_per": "cluster"},
    Option.DASK: {"dask": True},
    Option.NO_RANKING: {"then": "value", "score": None, "ties": 0, "max_budget": 0, "n_points": 0},
    Option.IMPACT: {"then": "impact", "ties": 0, "max_budget": 0, "n_points": 0, "slots": 0},
    Option.BINS: {"then": lambda curve: curve.bins(4)},
    Option.BASELINE: {"then": lambda curve: curve.random_baseline()},
    Option.BOOTSTRAP: {"then": lambda curve: curve.bootstrap(2)},
}


@cache
def model():
    rng, df = frame(1_500)
    return df.assign(x=rng.random(len(df))).qini.learn("y ~ treat(w) + cluster(c) + x")


def call(first, second):
    how = {"cluster": "c", "treatment": "w", "outcome": "y", "score": "s"}
    how["n_points"] = None if Option.SLOTS in (first, second) else 4
    how |= ASK[first] | ASK[second]
    rng, df = frame(180)
    df = df.assign(x=rng.random(180), g=df["c"] % 2, k=1 + df["c"] % 3, one=1, listing=df.index)
    df["share"] = SHARES.assign(df, "c")["saturation"]
    design = how.get("design", SHARES if "saturation" in how else Coins(0.5))
    df["w"] = 1 * design.assign(df, "c", **({"score": "s"} if design is TRIAL else {}))["treated"]
    if "treated" in how:
        df["w"] *= 1 + df["g"]
    if "strata" in how:
        how["design"] = dict.fromkeys([0, 1], how.get("design", design))
    if "outcome_per" in how:
        df["y"] = df.groupby("c")["y"].transform("sum")
    how["outcome"] = np.array(df["y"]) if how["outcome"] == "values" else how["outcome"]
    how["score"] = model() if how["score"] == "model" else how["score"]
    then, df = how.pop("then", repr), dd.from_pandas(df, 1) if how.pop("dask", False) else df
    if then == "value":
        for name in ("score", "ties", "max_budget", "n_points"):
            del how[name]
        return qinikit.value(df, policy="g", **how)
    if then == "impact":
        for name in ("ties", "max_budget", "n_points", "slots"):
            del how[name]
        if how["score"] == "s" and design is not TRIAL:
            del how["score"]
        return qinikit.impact(df, **how)
    curve = qinikit.qini(df, **how)
    return curve if then is repr else then(curve)


PAIRS = [(a, b) for a, b in combinations(Option, 2) if not ASK[a].keys() & ASK[b].keys()]


def test_every_clash_can_be_asked_for():
    listed = {frozenset((a, b)) for clash in CLASHES for a in clash.these for b in clash.those}
    assert listed <= set(map(frozenset, PAIRS))


@pytest.mark.parametrize("first", Option, ids=lambda option: option.name)
def test_a_pair_is_refused_as_unsupported_only_if_the_table_lists_it_and_then_says_why(first):
    for second in (b for a, b in PAIRS if a is first):
        clash = clash_among({first, second})
        if clash is None:
            # A dict of designs holds designs, which have clashes of their own.
            if Option.DESIGN_BY_STRATUM not in (first, second):
                with suppress(QiniError):
                    try:
                        call(first, second)
                    except Unsupported as refusal:
                        pytest.fail(f"{first} and {second}: {refusal}")
            continue
        with pytest.raises(Unsupported) as refusal:
            call(first, second)
        assert clash[2].replace("`", "") in str(refusal.value), (first, second)


def manuals_table():
    def cell(options):
        return "; ".join(option.value for option in options)

    return HEADER + "".join(f"| {cell(c.these)} | {cell(c.those)} | {c.why} |\n" for c in CLASHES)


def test_the_manual_has_the_same_table():
    assert PAGE.read_text(encoding="utf-8").endswith(manuals_table())


if __name__ == "__main__":
    intro = PAGE.read_text(encoding="utf-8").partition(HEADER)[0]
    PAGE.write_text(intro + manuals_table(), encoding="utf-8")
