import numpy as np
import pytest

import qinikit
from qinikit import QiniError
from tests.plain import RAGGED, assert_same, small_data

pytestmark = small_data
REST = {"propensity": 0.5, "n_points": 10}
FORMULA = "bought ~ treat(treated) + score(score) + cluster(buyer)"


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA + " + cost(cost)",
        "bought~cost(cost)+cluster(buyer)+score(-risk)+treat(treated)+1",
        "`bought` ~ treat(treated>0) + score(np.sqrt(score)) +\n cluster(buyer,one) + cost(cost)",
        "1 * bought ~ treat(arm == 'b') + score(`score`) + cluster(buyer) + cost(cost * treated)",
    ],
)
def test_a_formula_gives_what_keywords_give(ragged, formula):
    df = ragged.assign(risk=(1000 - ragged["score"]).astype("uint16"), one="x")
    df["arm"] = np.where(df["treated"], "b", "a")
    assert_same(df.qini(formula, **REST), qinikit.qini(df, **RAGGED, cost="cost"))


@pytest.mark.parametrize(
    "name", ["my score", "uplift.hat", "s[0]", "prix_é", "µ", "class", 7, "C", "a`b"]
)
@pytest.mark.parametrize("role", ["score", "treated", "bought", "buyer"])
def test_any_column_name_works_in_keywords_and_formulas(ragged, name, role):
    df, clean = ragged.rename(columns={role: name}), ragged.qini(**RAGGED)
    assert_same(df.qini(**{k: name if v == role else v for k, v in RAGGED.items()}), clean)
    forms = [] if name == "a`b" else [f"`{name}`"]
    forms += [name] * (name in ("uplift.hat", "prix_é", "µ", "class", "C"))
    for form in forms:
        names = {key: key for key in ("score", "treated", "bought", "buyer")} | {role: form}
        formula = "{bought} ~ treat({treated}) + score({score}) + cluster({buyer})".format(**names)
        assert_same(df.qini(formula, **REST), clean)


def test_covariate_terms_are_the_columns_that_they_spell(ragged):
    rng = np.random.default_rng(0)
    df = ragged.assign(a=rng.random(len(ragged)), b=rng.random(len(ragged)), g=ragged["buyer"] % 3)
    by_hand = df.assign(
        la=np.log(df["a"]), ab=df["a"] * df["b"], g=df["g"].map(dict(enumerate("xyz")))
    )
    assert_same(
        df.qini(FORMULA + " + np.log(a) + C(g) + a*b", **REST, model="ols"),
        by_hand.qini(**RAGGED, covariates=["la", "g", "a", "b", "ab"], model="ols"),
    )


def test_powers_and_factors_can_be_written_as_in_r(ragged):
    df = ragged.assign(g=ragged["buyer"] % 3, arm=np.where(ragged["treated"], "a^b", "a"))
    r = "bought ~ treat(arm == 'a^b') + score(-(score - 50)^2) + factor(g) + I(score^2)"
    python = "bought ~ treat(treated) + score(-(score - 50)**2) + C(g) + I(score**2)"
    assert_same(df.qini(r), df.qini(python))


def test_a_formula_sees_the_callers_constants_but_not_its_arrays(ragged):
    rate, scores = 2.0, ragged["score"].to_numpy()  # noqa: F841
    doubled = ragged.qini(FORMULA + " + cost(rate * cost)", **REST)
    assert_same(doubled, ragged.assign(cost=2 * ragged["cost"]).qini(**RAGGED, cost="cost"))
    with pytest.raises(QiniError, match="no column 'scores'. Did you mean 'score'"):
        ragged.qini("bought ~ treat(treated) + score(scores)")


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("bought", "bought"),
        ("~ treat(treated)", "treat"),
        ("bought ~ treatment(treated) + score(score)", "`treatment(treated)`"),
        ("bought ~ treat(treated) + score(score", "score(score"),
        ("bought ~ treat(treated):buyer + score(score)", "treat(treated):buyer"),
        ("bought ~ treat() + score(score)", "treat()"),
        ("bought ~ treat(treated, buyer) + score(score)", "treat(treated, buyer)"),
        ("bought ~ treat(treated) + score(1)", "`1`"),
        ("bought ~ treat(treated) + score(score.mean())", "score.mean()"),
        ("bought ~ treat(treated) + score(score) + score(cost)", "`cost`"),
        ("bought ~ treat(treated) + score(score) | buyer", "| buyer"),
        ("bought ~ treat(treated) + score(score) + .", "."),
        ("bought ~ treat(treated) + score(scor)", "`scor`"),
        ("bought ~ treat(class) + score(score)", "class"),
        ("bought ~ treat(treated)", "score"),
        ("bought ~ treat(treated) + score(score) + cluster(buyer + cost)", "cluster(a, b)"),
        ("bought ~ treat(treated) + score(score) + cluster(buyer*cost)", "cluster(a, b)"),
        ("bought ~ treat(treated) + score(score) + cluster(buyer:cost)", "cluster(a, b)"),
        (FORMULA + " + cluster(cost)", "`cluster(cost)`"),
        (FORMULA + " - cost(cost)", "`- cost(cost)`"),
        ("bought ~ treat(treated) - score(score)", "score(-risk)"),
    ],
)
def test_a_wrong_formula_shows_the_term_and_a_working_example(ragged, formula, shown):
    with pytest.raises(QiniError, match="working example") as raised:
        ragged.qini(formula)
    assert shown in str(raised.value).split("A working example")[0]
    assert "_column" not in str(raised.value)


def test_words_for_yes_and_no_work_in_arithmetic(ragged):
    formula = FORMULA + " + cost(score * bought * treated)"
    worded = ragged.assign(
        bought=np.where(ragged["bought"], "Yes", "no"),
        treated=np.where(ragged["treated"], "Treatment", "control"),
    )
    assert_same(worded.qini(formula), ragged.qini(formula))
    with pytest.raises(QiniError, match="'fee' must hold numbers.*decimal"):
        ragged.assign(fee="1,5").qini(FORMULA + " + cost(fee * treated)")


def test_and_or_and_not_work_on_flags(ragged):
    ragged["odd"] = ragged["buyer"] % 2 == 1
    found = ragged.qini("bought ~ treat(treated) + score(~odd & (score > 99) | bought)")
    ragged["flag"] = ~ragged["odd"] & (ragged["score"] > 99) | (ragged["bought"] == 1)
    assert_same(found, ragged.qini("bought ~ treat(treated) + score(flag)"))
    as_in_r = ragged.qini("bought ~ treat(treated) + score(!odd & score > 99 | bought == TRUE)")
    assert_same(found, as_in_r)


def test_a_covariate_inside_the_outcome_gets_a_warning(ragged):
    with pytest.warns(qinikit.QiniWarning, match="'bought' is also part of the outcome"):
        ragged.qini("score * bought ~ treat(treated) + score(score) + bought")


def test_a_score_made_from_the_outcome_gets_a_warning_and_a_part_of_it_does_not(ragged):
    with pytest.warns(qinikit.QiniWarning, match="score 'bought' is made from the outcome"):
        ragged.qini(**RAGGED | {"score": "bought"})
    summary = ragged.qini("score * bought ~ treat(treated) + score(score)").summary()
    assert "made from the outcome" not in " ".join(summary.split())


def test_a_number_as_the_cost_points_to_the_uniform_budget(ragged):
    with pytest.raises(QiniError, match="max_budget="):
        ragged.qini(FORMULA, cost=2.5)


def test_a_covariate_of_dressed_numbers_is_refused_unless_it_is_called_a_category(ragged):
    ragged["fee"] = np.where(ragged["buyer"] % 2, "1,5", "2,5")
    with pytest.raises(QiniError, match="decimal"):
        ragged.qini(FORMULA + " + fee")
    assert_same(ragged.qini(FORMULA + " + C(fee)"), ragged.qini(FORMULA + " + I(buyer % 2)"))


def test_a_role_given_twice_is_refused(ragged):
    with pytest.raises(QiniError, match="both give the cluster"):
        ragged.qini(FORMULA, cluster="buyer")


def test_a_comparison_cannot_hide_a_missing_value(ragged):
    ragged.loc[3, "score"] = np.nan
    with pytest.raises(QiniError, match="missing values: 1 in `score > 100`"):
        ragged.qini("bought ~ treat(treated) + score(score > 100)")


def test_a_name_given_by_keyword_is_never_evaluated(ragged):
    df = ragged.assign(**{"1 / 0": np.where(ragged["buyer"] % 2, "a", "b")})
    assert df.qini(**RAGGED, covariates=["1 / 0"]).auc.se > 0
    with pytest.raises(QiniError, match="no column '-score'"):
        df.qini(**RAGGED | {"score": "-score"})


@pytest.mark.parametrize(
    "name", ["np", "C", "log", "treat", "cluster", "weight", "propensity", "and"]
)
def test_a_column_that_was_not_named_changes_nothing(ragged, name):
    formula = FORMULA + " + np.log(score + 1) + C(buyer % 2)"
    assert_same(ragged.assign(**{name: np.nan}).qini(formula, **REST), ragged.qini(formula, **REST))
