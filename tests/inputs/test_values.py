import numpy as np
import pandas as pd
import pytest

import qinikit
from qinikit import QiniError, QiniWarning
from tests.plain import PLAIN, RAGGED, assert_same, small_data

pytestmark = small_data
COSTED = RAGGED | {"cost": "cost"}


def words(no, yes):
    return lambda column: column.map({0: no, 1: yes})


def cast(dtype):
    return lambda column: column.astype(dtype)


BINARY = [
    cast(t) for t in (bool, float, "uint8", "int8", "Int64", "boolean", "category", str, object)
]
BINARY += [cast(t) for t in ("int64[pyarrow]", "bool[pyarrow]", "float32", "Sparse[int]")]
BINARY += [words("FALSE", "TRUE"), words("no", " Yes"), words("0.0", "1.0")]
SAME = [(column, change) for column in ("treated", "bought") for change in BINARY] + [
    ("treated", words("control", "Treatment")),
    (
        "treated",
        lambda w: words("control", "treated")(w).astype("category").cat.add_categories("x"),
    ),
    ("buyer", cast("uint8")),
    ("buyer", lambda c: (c - 100).astype("int8")),
    ("buyer", lambda c: c / 7),
    ("buyer", lambda c: c * 1000),
    ("buyer", lambda c: c * 2),
    ("buyer", lambda c: c + 2**62),
    ("buyer", lambda c: c - 2**62),
    ("buyer", lambda c: c.astype("uint64") + np.uint64(2**63)),
    ("buyer", lambda c: c.astype(object) + 2**70),
    ("buyer", lambda c: ("id" + c.astype(str)).astype("string[pyarrow]")),
    ("buyer", lambda c: pd.to_datetime(c, unit="D")),
    ("buyer", lambda c: pd.Categorical(c, categories=range(999, -1, -1))),
    ("score", cast("uint16")),
    ("score", lambda s: " " + s.astype(str)),
    ("score", lambda s: s + 2**62),
    ("score", lambda s: (s + 2**62).astype("Int64")),
    ("score", lambda s: (s + 2**62).astype(str)),
    ("score", lambda s: 1 + s * 2.0**-52),
    ("cost", lambda c: c.astype(str)),
]


@pytest.mark.parametrize(("column", "change"), SAME)
def test_another_spelling_of_the_same_data_gives_the_same_curve(ragged, column, change):
    changed = ragged.assign(**{column: change(ragged[column])})
    assert_same(changed.qini(**COSTED), ragged.qini(**COSTED))


@pytest.mark.parametrize("labels", [(1, 2), ("A", "B"), (1, 0), ("treated", "control")])
def test_treated_names_the_treated_label(ragged, labels):
    recoded = ragged.assign(treated=words(*labels)(ragged["treated"]))
    assert_same(recoded.qini(**COSTED, treated=labels[1]), ragged.qini(**COSTED))


def first(value):
    return lambda column: column.astype(object).where(column.index > 0, value).infer_objects()


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("treated", words(1, 2), "'treated' has the labels 1, 2.*treated=2"),
        ("treated", words("A", "B"), "labels 'A', 'B'"),
        ("treated", first(2), "3 arms: 0, 1, 2"),
        ("treated", words(1, 1), "only one arm: 1"),
        ("treated", first(None), "1 in 'treated'"),
        ("bought", first(" "), "1 in 'bought'"),
        ("bought", first(np.inf), "'bought' has 1 infinite"),
        ("bought", first("1,5"), "'bought'.*'1,5'.*decimal"),
        ("bought", first("$3"), r"'bought'.*'\$3'.*currency"),
        ("bought", first("nan"), "'nan'.*na_values"),
        ("bought", lambda y: y * 1e-200, "Rescale"),
        ("bought", lambda y: y * 1e200, "rescaling"),
        ("score", first("#DIV/0!"), "na_values"),
        ("score", lambda s: s * np.nan, "'score' is empty"),
        ("score", first(-np.inf), "'score' has 1 infinite"),
        ("score", lambda s: pd.to_datetime(s, unit="D"), "'score' must hold numbers"),
        ("score", lambda s: s.astype(object) + 2**70, "too large"),
        ("score", lambda s: [[x] for x in s], "nested"),
        ("buyer", first(None), "1 in 'buyer'"),
        ("buyer", lambda c: 0 * c, "single label"),
        ("buyer", lambda c: c + 2.0**60, "dtype=str"),
        ("cost", first(-1), "negative in 1 rows.*amount"),
        ("cost", first(1), "above 0 for 1 untreated"),
    ],
)
def test_a_bad_column_is_refused_with_cause_and_fix(ragged, column, change, message):
    with pytest.raises(QiniError, match=message):
        ragged.assign(**{column: change(ragged[column])}).qini(**COSTED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"propensity": 50}, "For 50%, write 0.5"),
        ({"propensity": 1}, "strictly between 0 and 1"),
        ({"propensity": np.nan}, "strictly between 0 and 1"),
        ({"propensity": "score"}, "'score'.*strictly between"),
        ({"propensity": "p", "estimator": "fractional"}, "'p' varies within clusters"),
        ({"outcome": "bougth"}, "Did you mean 'bought'"),
        ({"outcome": None}, "outcome is not named"),
        ({"score": np.zeros(3)}, "one value for each row"),
        ({"score": ["score", "cost"]}, "compare"),
        ({"estimator": "aditive"}, "Did you mean 'additive'"),
        ({"estimator": "beta"}, "needs its order"),
        ({"estimator": "beta", "beta": 1.5}, "whole number"),
        ({"estimator": "ipw", "beta": 2}, "goes with"),
        ({"clusters": "buyer"}, "Did you mean 'cluster'"),
        ({"treated": "B"}, "does not occur"),
        ({"treated": [1]}, "does not occur"),
        ({"n_points": 0}, "at least 1"),
        ({"n_points": 10**9}, "past the limit"),
        ({"level": 95}, "write 0.95"),
        ({"ties": "first"}, "Choose from"),
        ({"missing": "drop"}, "drop_rows"),
        ({"cost": "cost", "max_budget": 5}, "not supported with cost="),
        ({"covariates": ["treated"]}, "'treated' cannot be a covariate"),
        ({"covariates": "bought"}, "'bought' cannot be a covariate"),
        ({"cost": "cost", "covariates": ["cost"]}, "'cost' cannot be a covariate"),
    ],
)
def test_a_bad_argument_is_refused_with_cause_and_fix(ragged, change, message):
    ragged["p"] = np.linspace(0.4, 0.6, len(ragged))
    with pytest.raises(QiniError, match=message):
        ragged.qini(**RAGGED | change)


ENTRY_POINTS = [
    lambda df: qinikit.qini(df, **RAGGED),
    lambda df: qinikit.compare(df, **RAGGED, estimator=["naive", "ipw"]),
    lambda df: qinikit.diagnose(df, **RAGGED),
    lambda df: qinikit.value(df, "bought ~ treat(treated) + policy(score > 9) + cluster(buyer)"),
]


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: df[:0], "no rows"),
        (lambda df: df * np.nan, "no rows"),
        (lambda df: df.to_dict(), "pandas DataFrame"),
        (lambda df: df.set_index("buyer"), "reset_index"),
        (lambda df: pd.concat([df, df["score"]], axis=1), "2 columns named 'score'"),
        (lambda df: df.assign(bought=df["bought"].shift()), "1 in 'bought'"),
    ],
)
def test_every_entry_point_checks_the_frame(ragged, entry, change, message):
    with pytest.raises(QiniError, match=message):
        entry(change(ragged))


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_the_users_frame_and_global_random_state_are_left_alone(ragged, entry):
    before, state = ragged.copy(), np.random.get_state()[1:3]  # noqa: NPY002
    entry(ragged)
    pd.testing.assert_frame_equal(ragged, before)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


def test_changing_the_frame_later_does_not_change_a_result(ragged):
    df = ragged.astype({"bought": float, "score": float})
    curve = df.qini(**RAGGED, estimator="beta=2")
    df.loc[:, ["bought", "score", "buyer"]] = 0
    assert_same(
        curve.random_baseline(), ragged.qini(**RAGGED, estimator="beta=2").random_baseline()
    )


def test_the_index_plays_no_part(ragged):
    formula = "bought ~ treat(treated) + score(score * 2) + cluster(buyer) + C(buyer % 2)"
    kept = ragged[ragged["buyer"] > 20]
    clean = kept.reset_index(drop=True).qini(formula)
    for df in (kept, kept.set_axis([0] * len(kept)), kept.set_index(["buyer", "cost"], drop=False)):
        assert_same(df.qini(formula), clean)


def test_missing_values_are_dropped_only_on_request_and_counted(ragged):
    holed = ragged.assign(bought=ragged["bought"].mask(ragged.index == 1))
    rows, clusters = (holed.qini(**RAGGED, missing=m) for m in ("drop_rows", "drop_clusters"))
    assert_same(rows, ragged.drop(1).qini(**RAGGED))
    assert_same(clusters, ragged[ragged["buyer"] != 0].qini(**RAGGED))
    assert "1 rows for missing" in rows.summary()
    assert "3 rows (1 whole clusters)" in clusters.summary()


def test_a_blank_cost_is_zero_only_for_untreated_units(ragged):
    blank = ragged.assign(cost=ragged["cost"].where(ragged["treated"] == 1))
    assert_same(blank.qini(**COSTED), ragged.qini(**COSTED))
    with pytest.raises(QiniError, match="in 'cost'"):
        ragged.assign(cost=ragged["cost"].where(ragged["bought"] == 1)).qini(**COSTED)


def test_lookalike_cluster_labels_get_a_warning_at_the_users_line(ragged):
    ragged["buyer"] = "b" + ragged["buyer"].astype(str)
    ragged.loc[0, "buyer"] = "B0 "
    with pytest.warns(QiniWarning, match="'B0 ', 'b0'") as caught:
        ragged.qini(**RAGGED)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("estimator", PLAIN)
def test_a_constant_score_gives_the_straight_line_to_the_same_end(ragged, estimator):
    end = ragged.qini(**RAGGED, estimator=estimator).at(fraction=1).estimate
    frame = ragged.assign(score=3).qini(**RAGGED, estimator=estimator).to_frame()
    np.testing.assert_allclose(frame["gain"], frame["fraction"] * end, atol=1e-12)


def test_one_arm_at_the_top_of_the_ranking_divides_nothing_by_zero(ragged):
    frame = ragged.assign(score=ragged["treated"]).qini(**RAGGED, estimator="naive").to_frame()
    assert np.isfinite(frame[["gain", "se"]]).all(axis=None)
    assert np.isinf(frame["upper"][1:]).all()  # such a score contradicts the randomisation
    share = 0.1 * len(ragged) / ragged["treated"].sum()
    expected = share * 2 * (ragged["bought"] * ragged["treated"]).sum() / 150
    assert frame["gain"][1] == pytest.approx(expected, rel=0.02)


def test_unequal_arms_give_the_difference_in_means_and_a_straight_baseline():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"w": rng.random(5_000) < 0.1, "s": rng.random(5_000)})
    df["y"] = rng.normal(size=5_000) - 2 * df["w"]
    curve = df.qini("y ~ treat(w) + score(s)")
    difference = df.groupby("w")["y"].mean().diff().iloc[-1]
    assert curve.at(fraction=1).estimate == pytest.approx(difference)
    assert curve.random_baseline().auc.estimate == pytest.approx(difference / 2)
    assert "observed treated share" in curve.summary()
    assert "its own cluster" in curve.summary()


def test_a_negative_effect_only_flips_the_sign_of_the_area(ragged):
    flipped = ragged.assign(bought=-ragged["bought"]).qini(**RAGGED)
    assert flipped.auc.estimate == pytest.approx(-ragged.qini(**RAGGED).auc.estimate)


def test_an_outcome_of_all_zeros_gives_a_flat_curve_and_says_why(ragged):
    with pytest.warns(QiniWarning, match="0 in every row"):
        curve = ragged.assign(bought=0).qini(**RAGGED)
    assert curve.auc.estimate == curve.versus_random().estimate == curve.band()["upper"].max() == 0
    assert "0 in every row" in curve.summary()
