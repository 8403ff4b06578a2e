import numpy as np
import pytest
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.tree import DecisionTreeRegressor

import qinikit
from qinikit import QiniError, QiniWarning
from tests.plain import small_data
from tests.worlds import Village

pytestmark = small_data
FORMULA = "y ~ treat(w) + cluster(c) + x"


@pytest.fixture(scope="module")
def df():
    df = Village(0, n=4_000, clutter=0.2).data.sample(frac=1, random_state=0)
    return df.set_axis("row " + df.index.astype(str)).assign(
        uplift=lambda d: d["y"] * (d["w"] - 0.3) / 0.21
    )


def test_it_is_the_area_of_the_prediction_on_the_rows_of_x(df):
    model, test = LinearRegression().fit(df[["s"]], df["uplift"]), df[df["c"] % 3 == 0]
    expected = test.qini(FORMULA, score=model.predict(test[["s"]])).auc.estimate
    assert qinikit.scorer(df, FORMULA)(model, test[["s"]][::-1]) == pytest.approx(expected)


def test_a_grid_search_on_two_processes_rejects_the_overgrown_tree(df):
    rate = 1.0  # noqa: F841  # a formula's own variables need not travel to the workers
    area = qinikit.scorer(df, "rate * " + FORMULA, propensity=0.3)
    grid = {"max_depth": [None, 2]}
    search = GridSearchCV(
        DecisionTreeRegressor(), grid, scoring=area, cv=GroupKFold(3), n_jobs=2, error_score="raise"
    )
    assert search.fit(df[["s", "junk"]], df["uplift"], groups=df["c"]).best_params_ == {
        "max_depth": 2
    }


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda x: x[:5_000], "cuts through .* clusters.*GroupKFold"),
        (lambda x: x.to_numpy(), "index of X"),
        (lambda x: x.reset_index(drop=True), "not in the experiment's index"),
    ],
)
def test_it_refuses_rows_that_would_bias_it_or_cannot_be_found(df, rows, message):
    model = LinearRegression().fit(df[["s"]], np.arange(len(df)))
    with pytest.raises(QiniError, match=message):
        qinikit.scorer(df, FORMULA)(model, rows(df[["s"]]))


def test_it_refuses_a_score_or_a_repeating_index_at_once(df):
    with pytest.raises(QiniError, match="takes no score"):
        qinikit.scorer(df, FORMULA, score="s")
    with pytest.raises(QiniError, match="no repeats"):
        qinikit.scorer(df.set_index("c", drop=False), FORMULA)


@pytest.mark.parametrize("rescale", [lambda x: x, lambda x: (x - x.mean()) / x.std()])
def test_a_test_set_whose_default_index_was_reset_is_refused(rescale):
    df = Village(0, n=2_000).data.assign(c=lambda d: d.index // 2)
    area, x = qinikit.scorer(df, FORMULA), rescale(df[["s"]][1_000:3_000])
    model = LinearRegression().fit(x, x["s"])
    assert area(model, x) == pytest.approx(df[1_000:3_000].qini(FORMULA, score="s").auc.estimate)
    with pytest.raises(QiniError, match="do not reset it"):
        area(model, x.reset_index(drop=True))


def test_a_classifier_ranks_by_its_margin_and_unclear_classes_are_named(df):
    area, x, high = qinikit.scorer(df, FORMULA), df[["s"]], df["s"] > 1
    by_score = df.qini(FORMULA, score="s").auc.estimate
    assert area(RidgeClassifier().fit(x, high), x) == pytest.approx(by_score)
    with pytest.raises(QiniError, match="4 classes"):
        area(RidgeClassifier().fit(x, df["c"] % 4), x)
    with pytest.warns(QiniWarning, match="most likely to be 'skip'"):
        area(RidgeClassifier().fit(x, np.where(high, "buy", "skip")), x)


@pytest.mark.parametrize("kind", ["grid", "several metrics", "selector"])
def test_a_split_through_clusters_stops_a_search(df, kind):
    area, cv = qinikit.scorer(df, FORMULA), KFold(2, shuffle=True, random_state=0)
    model, grid = LinearRegression(), {"fit_intercept": [True, False]}
    search = {
        "grid": GridSearchCV(model, grid, scoring=area, cv=cv),
        "several metrics": GridSearchCV(model, grid, scoring={"a": area}, cv=cv, refit="a"),
        "selector": SequentialFeatureSelector(model, n_features_to_select=1, scoring=area, cv=cv),
    }[kind]
    with pytest.raises(QiniError, match="index of X" if kind == "selector" else "cuts through"):
        search.fit(df[["s", "junk"]], df["uplift"])


@pytest.mark.filterwarnings("ignore:.*sample_weight")
def test_it_sits_among_other_metrics_in_a_search_with_sample_weights(df):
    scoring = {"area": qinikit.scorer(df, FORMULA), "r2": "r2"}
    grid = {"max_depth": [None, 2]}
    search = GridSearchCV(
        DecisionTreeRegressor(), grid, scoring=scoring, cv=GroupKFold(2), refit="area"
    )
    search.fit(df[["s", "junk"]], df["uplift"], groups=df["c"], sample_weight=np.ones(len(df)))
    assert search.best_params_ == {"max_depth": 2}


def test_permutation_importance_works_on_a_single_feature():
    df = qinikit.simulate(4_000, 3).data
    area = qinikit.scorer(df, "bought ~ treat(treated) + cluster(buyer)", propensity=0.5)
    X = df[["score"]]
    model = Ridge().fit(X, df["score"])
    found = permutation_importance(model, X, df["bought"], scoring=area, n_repeats=5)
    assert 0 < found.importances_mean[0] < area(model, X)
    with pytest.raises(qinikit.QiniError, match="cuts through"):
        permutation_importance(model, X, df["bought"], scoring=area, max_samples=0.5)
