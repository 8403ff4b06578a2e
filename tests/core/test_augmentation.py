import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import qinikit
from qinikit import QiniError
from tests.plain import PLAIN, assert_same, small_data, terms_under
from tests.worlds import ROLES, Shop, Village

pytestmark = small_data


class Spy(RegressorMixin, BaseEstimator):
    """Records the clusters that it trained on and was asked about."""

    calls = []

    def fit(self, x, y):
        self.seen_ = set(x["id"].round())
        return self

    def predict(self, x):
        self.calls.append((self.seen_, set(x["id"].round())))
        return np.zeros(len(x))


@pytest.mark.parametrize("estimator", ["naive", "additive"])
def test_no_cluster_is_predicted_by_a_model_that_saw_it(estimator):
    df, model = Village(0, n=50).data.assign(id=lambda d: d["c"]), Spy()
    Spy.calls.clear()
    df.qini(**ROLES, estimator=estimator, covariates="id", model=model, folds=3)
    assert len(Spy.calls) == 3
    assert all(not seen & asked and len(seen | asked) == 50 for seen, asked in Spy.calls)
    assert not hasattr(model, "seen_")


@pytest.mark.parametrize("estimator", PLAIN)
def test_the_augmented_value_is_the_papers_equation(estimator):
    df = Village(0, n=40).data.assign(policy=lambda d: d["s"] > 1)
    sizes = df.groupby("c")["y"].transform("size")
    guess = 1.5 if estimator in ("naive", "fractional") else 1.5 / sizes
    residual = terms_under(df.assign(y=df["y"] - guess), estimator, df["policy"])
    terms = residual + (guess + 0 * sizes).groupby(df["c"]).sum()
    model = DummyRegressor(strategy="constant", constant=1.5)
    found = df.qini.value(
        **ROLES | {"score": None}, policy="policy", estimator=estimator, model=model
    )
    assert (found.value.estimate, found.value.se) == pytest.approx((terms.mean(), terms.sem()))


def test_statsmodels_and_scikit_learn_agree():
    village, shop = Village(0).data, Shop(0).data
    logit = make_pipeline(StandardScaler(), LogisticRegression(C=1e12, tol=1e-12))
    for df, family, model in [(village, None, LinearRegression()), (shop, None, logit)]:
        ours, theirs = (
            df.qini(**ROLES, covariates="junk", model=m, cost="cost") for m in (family, model)
        )
        np.testing.assert_allclose(
            ours.to_frame()[["gain", "budget"]], theirs.to_frame()[["gain", "budget"]], atol=1e-6
        )


@pytest.mark.parametrize("cluster", ["c", "name", None])
@pytest.mark.parametrize("estimator", ["naive", "additive"])
def test_folds_and_forests_do_not_depend_on_row_order(cluster, estimator):
    df = Village(0, n=200).data.assign(
        name=lambda d: "v" + d["c"].astype(str), x=lambda d: d["x"].round()
    )
    arguments = ROLES | {"cluster": cluster, "estimator": estimator, "covariates": "x"}
    arguments["model"] = RandomForestRegressor(5)
    assert_same(df.qini(**arguments), df.sample(frac=1, random_state=0).qini(**arguments))
    assert df.qini(**arguments).auc != df.qini(**arguments, seed=1).auc


@pytest.mark.parametrize("model", ["logit", "ols", "poisson"])
def test_a_level_that_is_absent_from_a_fold_does_no_harm(model):
    df = Shop(0, n=2_000).data
    df["region"] = np.where(df["c"] == 5, "rare", np.where(df["c"] % 2, "north", "south"))
    curve = df.qini(**ROLES, covariates="region", model=model)
    assert curve.auc.se == pytest.approx(df.qini(**ROLES, model="mean").auc.se, rel=0.02)
    assert f"{model} model (2 folds, out-of-fold R²" in curve.summary()


def by_region(n=600):
    """Villages whose outcome rises and falls with a region, coded in three ways."""
    df = Village(0, n=n).data
    code = df["c"] % 4
    return df.assign(
        y=df["y"] + 20 * (code % 2),
        code=code,
        region=np.array(["north", "east", "south", "west"])[code],
        zone=code.astype("category"),
    )


def encoding(name):
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), [name]),
        remainder="passthrough",
    )
    return make_pipeline(encoder, LinearRegression())


@pytest.mark.parametrize("estimator", ["naive", "additive"])
@pytest.mark.parametrize(
    ("term", "name"), [("region", "region"), ("zone", "zone"), ("C(code)", "code")]
)
def test_a_pipeline_that_encodes_a_category_by_name_equals_our_dummies(estimator, term, name):
    df, arguments = by_region(), ROLES | {"outcome": None, "estimator": estimator, "cost": "cost"}
    theirs = df.sample(frac=1, random_state=0).qini(
        f"y ~ {term} + x", **arguments, model=encoding(name)
    )
    ours, as_number = (df.qini(f"y ~ {t} + x", **arguments) for t in ("region", "code"))
    np.testing.assert_allclose(*(c.to_frame()[["gain", "budget"]] for c in (theirs, ours)))
    assert ours.auc.se < 0.7 * as_number.auc.se


def test_numbers_with_a_categorical_dtype_are_a_category():
    df = by_region()
    assert_same(df.qini(**ROLES, covariates="zone"), df.qini(**ROLES, covariates="region"))


def test_boosting_takes_a_named_category_whatever_the_row_order():
    df, model = by_region(), HistGradientBoostingRegressor(categorical_features=["region"])
    arguments = ROLES | {"covariates": "region", "model": model.set_params(max_iter=30)}
    curve = df.qini(**arguments)
    assert_same(curve, df[::-1].qini(**arguments))
    assert curve.auc.se < 0.7 * df.qini(**ROLES, model="mean").auc.se


def test_a_named_category_that_varies_within_clusters_needs_a_model_by_unit():
    df = by_region().assign(region=lambda d: np.where(d["junk"] > 0, "new", "used"))
    arguments = ROLES | {"covariates": "region", "model": encoding("region")}
    with pytest.raises(QiniError, match="'region' varies within clusters.*share of each level"):
        df.qini(**arguments)
    ours = df.qini(**arguments | {"model": "ols"}, estimator="naive")
    assert_same(df.qini(**arguments, estimator="naive"), ours)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.assign(junk=d.groupby("c")["y"].transform("sum")), {}, "separate"),
        (lambda d: d.assign(y=1 * (d.index == 0)), {}, "one class"),
        (lambda d: d.assign(y=1 * (d.index == 0)), {"model": LogisticRegression()}, "one class"),
        (lambda d: d[:9], {"model": "ols"}, "too few clusters"),
        (lambda d: d.assign(y=d["s"]), {"model": "logit"}, "0/1 target"),
        (lambda d: d.assign(y=-d["s"]), {"model": "poisson"}, "never negative"),
        (lambda d: d, {"model": LinearSVC()}, "no probabilities"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_what_to_try(change, arguments, message):
    with pytest.raises(QiniError, match=f"{message}.*Try"):
        change(Shop(0, n=300).data).qini(**ROLES, covariates="junk", **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "logistic"}, "Did you mean 'logit'"),
        ({"model": LinearRegression}, "instance"),
        ({"model": "mean", "covariates": "x"}, "would ignore"),
        ({"model": "mean", "folds": 99}, "Use fewer"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(QiniError, match=message):
        Village(0, n=50).data.qini(**ROLES, **arguments)


def test_the_summary_suggests_centring_where_it_helps_as_much_as_on_thornton():
    df, formula = (
        qinikit.datasets.thornton_hiv(),
        "got ~ treat(any) + score(distvct) + cluster(villnum)",
    )
    plain, centred = (df.qini(formula, propensity="propensity", model=m) for m in (None, "mean"))
    assert plain.auc.se > 5 * centred.auc.se
    assert 'model="mean" subtracts the mean outcome' in plain.summary()
    assert "saved 99% of the variance" in " ".join(centred.summary().split())
    assert "Tip" not in Shop(0).data.qini(**ROLES).summary()


def test_lightgbm_takes_a_text_covariate_and_missing_values():
    df = by_region()
    df = df.assign(x=df["x"].mask(df["c"] % 9 == 0), region=df["region"].mask(df["c"] % 11 == 0))
    model = LGBMRegressor(n_estimators=30, verbose=-1, n_jobs=1)
    curve = df.qini(**ROLES, covariates=["region", "x"], model=model, cost="cost")
    assert curve.auc.se < 0.7 * df.qini(**ROLES, model="mean").auc.se
    for model in (None, LinearRegression()):
        with pytest.raises(QiniError, match="missing values: .* in 'x'"):
            df.qini(**ROLES, covariates="x", model=model)


def test_a_frozen_model_is_refused_even_inside_a_pipeline():
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator(
        LinearRegression().fit([[0], [1]], [0, 1])
    )
    for model in (frozen, make_pipeline(StandardScaler(), frozen)):
        with pytest.raises(QiniError, match="cannot be cross-fitted"):
            Village(0).data.qini(**ROLES, covariates="x", model=model)


def test_a_splitter_inside_a_model_is_seeded_and_global_state_is_left_alone():
    df, state = Village(0, n=200).data, np.random.get_state()[1:3]  # noqa: NPY002
    model = make_pipeline(StandardScaler(), LassoCV(cv=KFold(3, shuffle=True)))
    assert_same(*(df.qini(**ROLES, covariates=["x", "junk"], model=model) for _ in range(2)))
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    assert model[-1].cv.random_state is None
