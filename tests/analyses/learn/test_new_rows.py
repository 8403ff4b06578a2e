"""New rows that came through a file, training rows that come back, and what `learn` says."""

import copy
import io
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qinikit import QiniError, QiniWarning
from tests.plain import small_data, words

pytestmark = small_data
PLAIN = "y ~ treat(w)"


def noise(seed, levels=8, n=2_000):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.integers(levels, size=(n, 3)), columns=[*"abd"])
    return df.assign(w=rng.integers(2, size=n), y=rng.integers(2, size=n))


@cache
def typed():
    df = noise(0, 12, 600)
    a = df["a"]
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(20 * a, "D")
    return df.assign(
        y=df["w"] * a,
        day=day,
        local=day.dt.tz_localize("Asia/Tokyo"),
        written=day.dt.strftime("%Y-%m-%d"),
        wait=pd.to_timedelta(a, "h"),
        size=pd.Categorical.from_codes(a // 4, ["small", "medium", "large"], ordered=True),
        code=a.map("{:03}".format),
        flag=a > 5,
    )


FILES = {
    "csv": lambda df: pd.read_csv(io.StringIO(df.to_csv())),
    "json": lambda df: pd.read_json(io.StringIO(df.to_json(date_format="iso"))),
    "parquet": lambda df: pd.read_parquet(io.BytesIO(df.to_parquet())),
}
TERMS = ["day", "local", "written", "wait", "size", "C(code)", "C(day)", "C(flag)", "flag"]
TERMS += ["I(day.dt.month)", "I(local.dt.day)", "I(size.cat.codes)", "I(size > 'medium')"]


@pytest.mark.parametrize("term", TERMS)
def test_rows_that_came_through_a_file_get_the_same_scores(term):
    df = typed()
    model = df.qini.learn(f"{PLAIN} + {term}", model=Ridge())
    new = df[df["a"] > 4].reset_index(drop=True)  # so that a batch's own codes would differ
    expected = model.predict(df)[df["a"] > 4].to_numpy()
    assert np.ptp(expected) > 0.1
    with warnings.catch_warnings(action="error", category=QiniWarning):
        for through in FILES.values():
            np.testing.assert_allclose(model.predict(through(new)), expected)


@pytest.mark.parametrize(
    ("term", "column", "now", "was"),
    [
        ("day", "day", 1_704_067_200_000, "dates"),
        ("day", "day", "01/02/2024", "dates"),
        ("I(day.dt.month)", "day", 1_704_067_200, "dates"),
        ("C(day)", "day", 1_704_067_200_000, "dates"),
        ("written", "written", "20240101", "dates"),
        ("wait", "wait", 3_600_000, "durations"),
        ("a", "a", pd.Timestamp("2024-01-01"), "numbers"),
        ("size", "size", 1, "text"),
        ("I(size.cat.codes)", "size", 1, "text"),
        ("I(code == '007')", "code", 7, "text"),
        ("I(local.dt.day)", "local", pd.Timestamp("2024-01-01"), "dates in the time zone"),
    ],
)
def test_a_column_whose_kind_has_changed_is_refused(term, column, now, was):
    model = typed().qini.learn(f"{PLAIN} + {term}", model=Ridge())
    with pytest.raises(QiniError, match=f"'{column}' held {was}"):
        model.predict(typed().assign(**{column: now}))


def test_a_curves_policy_reads_new_rows_as_it_read_its_own():
    df = typed()
    curve = df.qini(PLAIN + " + score(size.cat.codes + day.dt.month)")
    late = df["a"] > 4
    expected = curve.policy(df, fraction=0.3)[late]
    new = FILES["csv"](df[late]).astype({"size": "category"}).set_axis(expected.index)
    assert curve.policy(new, fraction=0.3).equals(expected) and 0 < expected.mean() < 1


@pytest.mark.parametrize("levels", [2, 8, 1_000])
def test_training_rows_are_known_even_if_they_look_alike(levels):
    train, other = noise(0, levels), noise(1, levels)
    model = train.qini.learn(PLAIN + " + a + b + d", model=Ridge())
    shuffled = train.sample(frac=1, random_state=0).reset_index(drop=True)
    for rows in (train, shuffled, train[:500], pd.concat([train, other], ignore_index=True)):
        with pytest.raises(QiniError, match="learned from"):
            rows.qini(PLAIN, score=model)
    with warnings.catch_warnings(record=True, action="always") as said:
        for rows in (other, train.assign(w=other["w"], y=other["y"])):
            assert rows.qini(PLAIN, score=model).valid
    assert not [w for w in said if "learned from" in str(w.message)]
    if levels == 8:
        with pytest.warns(QiniWarning, match="seem to be ones that the model learned from"):
            shuffled[:1_500].qini(PLAIN, score=model)


def test_a_function_that_cannot_be_saved_is_named_on_saving_and_on_predicting():
    df, squash = typed(), lambda x: np.tanh(x / 5)  # noqa: F841
    model = df.qini.learn(PLAIN + " + squash(a)", model=Ridge())
    assert copy.deepcopy(model).predict(df).equals(model.predict(df))
    with pytest.warns(QiniWarning, match="'squash', which cannot be pickled"):
        saved = pickle.dumps(model)
    with pytest.raises(QiniError, match="'squash', which could not be pickled"):
        pickle.loads(saved).predict(df)


def test_a_pipeline_gets_its_weights_under_metadata_routing():
    df, how = typed(), {"model": make_pipeline(StandardScaler(), Ridge()), "weights": "k"}
    df = df.assign(k=1 + df["b"])
    expected = df.qini.learn(PLAIN + " + a", **how).predict(df)
    with config_context(enable_metadata_routing=True):
        assert df.qini.learn(PLAIN + " + a", **how).predict(df).equals(expected)


def test_a_forced_choice_has_nothing_to_learn():
    df = noise(0, n=1_500).assign(c=lambda d: d.index // 3)
    df["y"] = 1 * ((df["w"] + df.index % 3 / 9).groupby(df["c"]).rank() == 3)
    with pytest.warns(QiniWarning, match="total of 'y' is 1.*Every policy gains exactly 0"):
        model = df.qini.learn(PLAIN + " + cluster(c) + a")
    assert not model.predict(df).any() and "more clusters" not in words(model.summary())


def test_the_advice_on_a_weak_signal_fits_the_call():
    df = noise(0).assign(c=lambda d: d.index // 2)
    for more in ("", " + cluster(c)"):
        said = str(df.qini.learn(PLAIN + " + a" + more).summary())
        assert "test is weak" in words(said) and "naive" not in said
        assert ("leave the cluster out" in words(said)) == bool(more)
        assert max(map(len, said.encode("cp1252").splitlines())) <= 80
