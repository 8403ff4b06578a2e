import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.tree import DecisionTreeRegressor

import qinikit
from qinikit import QiniError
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
