"""Learning a score: its target by exact enumeration, and the whole against known truths."""

import pickle
from functools import cache
from itertools import product
from math import comb

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qinikit
from qinikit import QiniError, QiniWarning
from qinikit._analyses.learn.targets import Returns, contrasts
from qinikit._core.analysis import analyse
from qinikit._inputs.request import Request
from qinikit.designs import Coins, Holdout, Saturation, Thresholds, WholeClusters
from tests.display.test_text_and_pages import report_of
from tests.hotels import LEARN, Hotels
from tests.plain import assert_same, frame, small_data, words
from tests.shapes import FIVE

pytestmark = small_data
SHARES = Saturation(FIVE)
PLAIN = "y ~ treat(w) + cluster(c)"


@pytest.mark.parametrize(
    "design", [Coins(0.3), Holdout(0.2), SHARES, Saturation([0.25, 0.75], fixed=True)], ids=repr
)
def test_the_targets_mean_is_the_effect_on_the_total(design):
    ways, effects = np.array(list(product([0, 1], repeat=4))), np.array([3, -1, 0.5, 2])
    chances = np.array([design.count_chances(4)[k] / comb(4, k) for k in ways.sum(axis=1)])
    ways, chances = ways[chances > 0], chances[chances > 0]
    df = pd.DataFrame({"c": np.arange(ways.size) // 4, "w": ways.ravel(), "y": 0.0})
    analysis = analyse(df, Request.of({"formula": PLAIN, "design": design}), None)
    _, solved, precision = (x.reshape(-1, 4) for x in contrasts(analysis.assignment))
    np.testing.assert_allclose(chances * (7 + ways @ effects) @ solved, effects)
    np.testing.assert_allclose(chances @ solved**2, 1 / precision[0])


def test_a_score_is_what_a_unit_adds_after_the_better_ones_and_equals_share():
    def gain(dose):
        return 1 - np.exp(-2 * dose)

    found = Returns(2, 2).scores(np.array([[0.1, 0.3, -0.2, 0.1, 0.1]]), np.array([0, 0, 0, 0, 1]))
    shared = (gain(0.5) - gain(0.3)) / 2
    np.testing.assert_allclose(found[0], [shared, gain(0.3), -0.2, shared, gain(0.1)])


@cache
def hotels():
    train, test = Hotels(0, n=30_000).data.qini.split(cluster="c", test_size=0.3)
    return train, test, train.qini.learn(LEARN, design=SHARES)


def test_it_picks_the_hotels_that_bring_new_bookings_and_sees_returns_diminish():
    model, new = hotels()[2], Hotels(1, n=5_000)
    assert new.gain(model.predict(new.data)) > 0.88 * new.best() > 2 * new.gain(new.steal)
    assert model.has_signal and model.rate > 0
    assert model.importance.index[0] == "price" and model.importance["stars"] < 0.1
    assert "Returns diminish" in words(model.summary())
    bars = model.plot().to_dict()["vconcat"][0]["title"]["text"]
    assert "covariates matter" in str(bars)


def linear(n=4_000, design=SHARES):
    """Treating a unit adds its x to the total, all of it through the others."""
    rng, df = frame(4 * n, 4)
    df = df.assign(x=df["s"], w=design.assign(df, "c")["treated"])
    given = df["w"] * df["x"]
    return df.assign(y=0.1 * df["y"] + (given.groupby(df["c"]).transform("sum") - given) / 3)


@pytest.mark.parametrize(
    ("design", "how"),
    [
        (Coins(0.3), {}),
        (Coins(0.3), {"propensity": 0.3, "model": make_pipeline(StandardScaler(), Ridge())}),
        (SHARES, {"design": SHARES}),
        (SHARES, {"design": SHARES, "outcome_per": "cluster"}),
    ],
)
def test_any_regressor_finds_a_known_effect_and_no_bend(design, how):
    df = linear(design=design)
    if "outcome_per" in how:
        df["y"] = df.groupby("c")["y"].transform("sum")
    model = df.qini.learn(
        treatment="w", outcome="y", cluster="c", covariates="x", **{"model": Ridge()} | how
    )
    np.testing.assert_allclose(model.predict(df), df["x"], atol=0.05)
    assert model.rate == 0


def test_weights_learn_the_population_that_they_stand_for():
    df = linear().assign(k=lambda d: 1 + 2 * (d["c"] % 2))
    df["y"] *= df["c"] % 2
    model = df.qini.learn(PLAIN + " + x", design=SHARES, weights="k", model=LinearRegression())
    np.testing.assert_allclose(model.predict(df), 0.75 * df["x"], atol=0.08)


def test_several_arms_get_a_column_each_and_go_on_to_a_policy():
    rng, df = frame(30_000)
    df = df.assign(x=df["s"], w=rng.choice(["none", "small", "large"], len(df)))
    effects = pd.DataFrame({"large": 2 * df["x"], "small": 1 - df["x"]})
    df["y"] = 0.1 * df["y"] + sum((df["w"] == arm) * effects[arm] for arm in effects)
    train, test = df.qini.split("c")
    model = train.qini.learn(PLAIN + " + x", control="none", model=Ridge())
    np.testing.assert_allclose(model.predict(df)[list(effects)], effects, atol=0.15)
    curve = test.qini(PLAIN, score=model, control="none", expected_cost={"small": 1, "large": 1})
    given = curve.policy(df, fraction=1)
    assert (given == effects.idxmax(axis=1)).mean() > 0.95


def test_the_ineligible_get_no_score_and_their_outcomes_count():
    df = linear().assign(e=lambda d: d.index % 4 > 0)
    df["w"] *= df["e"]
    df["y"] = ~df["e"] * (df["w"] * df["x"]).groupby(df["c"]).transform("sum")
    df["x"] = df["x"].where(df["e"])
    train, test = df.qini.split("c")
    model = train.qini.learn(PLAIN + " + x + eligible(e)", design=SHARES, model=Ridge())
    np.testing.assert_allclose(model.predict(df), df["x"], atol=0.06)
    assert test.qini(PLAIN + " + eligible(e)", score=model, design=SHARES).valid


def test_no_signal_is_said():
    with pytest.warns(QiniWarning, match="test is weak"):
        model = Hotels(0, "no signal", 3_000).data.qini.learn(LEARN, design=SHARES)
    assert not model.has_signal and "may be noise" in words(model.summary())


def test_a_model_stands_in_for_its_predictions_in_every_call(tmp_path):
    _, test, model = hotels()
    test, how = test.assign(s=model.predict(test)), {"design": SHARES, "estimator": "auto"}
    ours, theirs = (test.qini(PLAIN, score=score, **how) for score in (model, "s"))
    assert_same(ours, theirs)
    both = test.qini.compare(PLAIN, score={"learned": model, "stars": "stars"}, **how)
    assert both.ranking()["curve"].tolist() == ["learned", "stars"]
    value = test.qini.value(PLAIN, score=model, design=SHARES).gain.estimate
    assert value == test.qini.value(PLAIN + " + policy(s > 0)", design=SHARES).gain.estimate
    new = Hotels(2, n=2_000).data.drop(columns=["w", "y"])
    chosen = pickle.loads(pickle.dumps(ours)).policy(new, fraction=0.2)
    assert chosen.equals(theirs.policy(new.assign(s=model.predict(new)), fraction=0.2))
    assert chosen.mean() == pytest.approx(0.2, abs=0.02)
    assert "<script" not in report_of(ours, tmp_path)[1]


def test_clusters_that_it_learned_from_are_refused_but_can_be_scored():
    train, test, model = hotels()
    for rows in (train, pd.concat([train[:600], test]).sample(frac=1, random_state=0)):
        with pytest.raises(QiniError, match="would look better than it is"):
            rows.qini(PLAIN, score=model, design=SHARES)
    with pytest.raises(QiniError, match="would look better"):
        qinikit.value(pl.from_pandas(train), PLAIN, score=model, design=SHARES)
    with pytest.warns(QiniWarning, match="split by row"):
        Hotels(3, n=2_000).data.qini(PLAIN, score=model, design=SHARES)
    assert test.qini(PLAIN, score=model, design=SHARES).policy(train, fraction=0.2).any()


def test_neither_row_order_nor_library_changes_a_split_or_a_model():
    df = Hotels(0, n=6_000).data
    shuffled = df.sample(frac=1, random_state=0)
    as_text = df.assign(c=df["c"].astype(str))
    others = [shuffled, as_text, pl.from_pandas(df), pa.Table.from_pandas(df)]
    held_out = set(df.qini.split("c", 0.25)[1]["c"])
    assert len(held_out) == 1_500 and held_out != set(df.qini.split("c", 0.25, seed=1)[1]["c"])
    for other in others:
        train, test = qinikit.split(other, "c", 0.25)
        assert type(test) is type(other) and len(train) == 27_000
        assert set(np.asarray(test["c"]).astype(int)) == held_out
    assert set(pl.from_pandas(df).lazy().qini.split("c", 0.25)[1].collect()["c"]) == held_out
    first, *rest = (qinikit.learn(x, LEARN, design=SHARES) for x in (df, shuffled, others[2]))
    for model in rest:
        np.testing.assert_allclose(
            model.predict(shuffled).sort_index(), first.predict(df), atol=1e-6
        )


def test_covariates_of_any_ordinary_type_and_new_rows_unlike_them():
    df = linear()
    df["day"] = pd.Timestamp("2026-01-01") + pd.to_timedelta((100 * df["x"]).round(), "D")
    df["kind"] = pd.Categorical(np.where(df.index % 3, "a", None))
    df["count"] = pd.array(np.where(df.index % 5, 1, None), "Int64")
    df["flag"], df["code"] = df.index % 2 == 0, df.index % 7
    formula = PLAIN + " + day + kind + count + flag + C(code)"
    model = df.qini.learn(formula, design=SHARES, model=Ridge())
    late = df[df["x"] > 0.5]  # so that its earliest day differs
    np.testing.assert_allclose(model.predict(late), late["x"], atol=0.15)
    with pytest.warns(QiniWarning, match="not seen, such as '9'"):
        assert model.predict(df.assign(code=9)).notna().all()
    with pytest.warns(QiniWarning, match="'day' is missing in"):
        assert model.predict(df.assign(day=df["day"].where(df["flag"]))).notna().all()
    with pytest.raises(QiniError, match="needs 'c'"):
        model.predict(df.drop(columns="c"))
    with pytest.raises(QiniError, match="must hold numbers"):
        model.predict(df.assign(flag="maybe"))


ONE_COUNT = Saturation([0.5], fixed=True)


@pytest.mark.parametrize(
    ("drawn", "terms", "how", "message"),
    [
        (ONE_COUNT, "x", {"design": ONE_COUNT}, "one fixed number"),
        (WholeClusters(0.5), "x", {"design": WholeClusters(0.5)}, "treats whole clusters"),
        (SHARES, "x", {"design": Thresholds([0, 1])}, "shares to explore"),
        (SHARES, "x", {}, "does not look like"),
        (Coins(0.5), "1", {}, "none is named"),
        (Coins(0.5), "x:s", {}, "plain columns"),
        (Coins(0.5), "I(x - x.mean())", {}, "each row alone"),
        (Coins(0.5), "x + y", {}, "cannot be a covariate"),
        (Coins(0.5), "x + I(s + w * s)", {}, "cannot be a covariate"),
        (Coins(0.5), "x + score(s)", {}, "does not take score"),
        (Coins(0.5), "x", {"model": LogisticRegression()}, "must be a scikit-learn regressor"),
    ],
)
def test_what_cannot_teach_a_score_is_refused_with_the_reason(drawn, terms, how, message):
    with pytest.raises(QiniError, match=message):
        linear(500, drawn).qini.learn(f"{PLAIN} + {terms}", **how)
