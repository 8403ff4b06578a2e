"""A result gives a number with its assumption, or why there is none and what would give one."""

import pickle
import re

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from qinikit import Estimate, QiniError
from qinikit._analyses.about import Words
from qinikit._display.numbers import with_span
from qinikit.designs import Saturation, WholeClusters
from tests.display.test_text_and_pages import report_of
from tests.plain import FORMULA, frame, small_data, words
from tests.shapes import FIVE, FieldTrial, Shape

pytestmark = small_data
NAMES = ["ipw", "regression", "anonymous", "additive", "naive"]
ROW = rf"^([a-z ]+?) +(-?\d.*\)|too few.*?|design.*?) +({'|'.join(NAMES)}|auto) *(.*)$"


def rows_of(result):
    """The table's lines by their estimator."""
    lines = (re.search(ROW, x) for x in str(result).splitlines())
    return {line[3]: (line[1], line[2], line[4]) for line in lines if line}


@pytest.fixture(scope="module")
def bent():
    return Shape(0, "first one counts", n=20_000, noise=0.2).data.rename(columns={"c": "buyer_id"})


def curve_of(df, **how):
    return df.qini(FORMULA.replace("(c)", "(buyer_id)"), design=Saturation(FIVE), **how)


def test_the_answer_comes_first_and_each_row_is_what_its_call_gives(bent):
    curve = curve_of(bent, estimator="regression", n_points=7)
    assert re.match(
        r"Treating the top 25% of units increases `y` by 0\.\d+ per buyer \(95% confidence "
        r"interval 0\.\d+ to 0\.\d+\)\. That is \S+% more than with none treated \(.*?\)\. "
        r"This assumes that a buyer's total changes smoothly",
        words(curve.summary()),
    )
    rows = rows_of(curve.summary())
    assert list(rows) == NAMES and rows == rows_of(curve.sensitivity())
    for name, (_, cell, _) in rows.items():
        assert cell == with_span(curve_of(bent, estimator=name, model="mean").at(fraction=0.25))
    assert [rows[name][2] for name in ("ipw", "regression")] == ["", "used"]
    assert all(rows[name][2] == "contradicted" for name in NAMES[3:])
    assert "confirmed" not in curve.summary()


def test_true_assumptions_are_seldom_contradicted():
    worlds = (Shape(seed, "additive", n=2_000).data for seed in range(30))
    tables = (rows_of(df.qini(FORMULA, saturation="share").summary()) for df in worlds)
    flagged = ["contradict" in rows["additive"][2] + rows["regression"][2] for rows in tables]
    assert sum(flagged) <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_auto_speaks_up_whether_the_default_is_too_high_or_too_low(bent, sign):
    curve = curve_of(bent.assign(y=sign * bent["y"]), model="mean")
    assert 'estimator="auto" assumes less' in words(curve.at(fraction=0.25))


def test_the_default_keeps_its_numbers_and_gives_autos_too_where_they_differ(bent, tmp_path):
    default, auto = (curve_of(bent, model="mean", estimator=e) for e in ("additive", "auto"))
    decision, safe = default.at(fraction=0.25), with_span(auto.at(fraction=0.25))
    assert decision.estimate == default.to_frame()["gain"][25]
    (line,) = default.plot().to_dict()["title"]["subtitle"]
    page = report_of(default, tmp_path, fraction=0.25, per=1)[1]
    for shown in (default.summary(), decision, pickle.loads(pickle.dumps(decision)), line):
        assert 'estimator="auto"' in words(shown) and safe in words(shown)
    amount, ends = safe.removesuffix(")").split(" (")
    assert f"act on, gives {amount} extra “y” per buyer (likely range {ends} extra)" in page
    _, plain = frame(9_000)
    plain["y"] += plain["w"]
    assert "auto" not in repr(plain.qini(FORMULA, propensity=0.5, model="mean").at(fraction=0.5))


def test_where_the_safe_answer_is_vague_it_says_why(tmp_path):
    df = FieldTrial(0, "linear").data.rename(columns={"c": "village"})
    how = {"design": Saturation(FieldTrial.SHARES), "estimator": "auto"}
    curve = df.qini(FORMULA.replace("(c)", "(village)"), **how)
    said = words(curve.summary())
    assert "No village drew a treated share above 67%" in said and "for bias" in said
    page = report_of(curve, tmp_path, fraction=0.25, units="farmers")[1]
    assert "as more farmers are treated" in page and "above 67%" in page


def test_a_managers_page_has_no_code_and_no_jargon(bent, tmp_path):
    wrong = bent.qini("y ~ treat(w) + score(s) + cluster(buyer_id)", design=WholeClusters(0.5))
    for curve in (curve_of(bent, estimator="auto"), curve_of(bent[:150], estimator="ipw"), wrong):
        body = re.sub("<[^>]*>", " ", report_of(curve, tmp_path)[1].split("<body>")[1])
        assert not re.search(r"robust|bend|Saturation|WholeClusters|estimator=|qinikit", body)


def test_a_design_that_gives_no_number_names_the_experiment_that_would():
    _, df = frame(3_000, 4)
    half, whole = Saturation([0.5], fixed=True), WholeClusters(0.5)
    with pytest.raises(QiniError, match='estimator="naive".*draw its own treated share'):
        df.assign(w=half.assign(df, "c")["treated"]).qini(FORMULA, design=half, estimator="auto")
    curve = df.assign(w=whole.assign(df, "c")["treated"]).qini(FORMULA, design=whole)
    assert "treating all units" in words(curve.summary()).split(". ")[0].lower()
    assert "qinikit.plan as a pilot" in words(curve.at(fraction=0.5))


def test_the_notebook_shows_the_table_and_then_the_chart(bent, monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", lambda bundle, raw: shown.append(bundle))
    curve_of(bent, estimator="auto")._ipython_display_()
    assert "<td" in shown[0]["text/html"] and "effects add up" in shown[0]["text/html"]
    assert "mark-line" in shown[1]["image/svg+xml"]


def test_sensitivity_keeps_the_next_two_orders_and_gains_the_tables_rows(bent):
    found = curve_of(bent, model="mean", n_points=10).sensitivity().to_frame()
    assert found["estimator"].unique().tolist() == [
        "additive",
        "beta=2",
        "beta=3",
        *NAMES[:3],
        "naive",
    ]
    for name in ("beta=2", "anonymous"):
        own = curve_of(bent, model="mean", n_points=10, estimator=name).to_frame()
        np.testing.assert_allclose(found.query(f"estimator == '{name}'")["upper"], own["upper"])
    assert found.groupby("estimator")["contradicted"].all()[["ipw", "additive"]].tolist() == [0, 1]


def test_a_users_model_is_not_kept_and_not_fitted_again_for_the_table(bent):
    class Local(Ridge):  # which cannot be pickled
        fits = []

        def fit(self, x, y):
            self.fits.append(len(x))
            return super().fit(x, y)

    curve = curve_of(bent, covariates="x", model=Local())
    assert list(rows_of(pickle.loads(pickle.dumps(curve)).summary())) == NAMES
    assert len(Local.fits) == 2


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((0.1159, 0.0512, 0.1934), "0.12 (0.05 to 0.19)"),
        ((15_234.7, -1_049, 31_518), "15,000 (-1,000 to 32,000)"),
        ((-0.0001, -0.31, 0.31), "0.00 (-0.31 to 0.31)"),
    ],
)
def test_a_number_has_the_digits_that_its_interval_supports(figures, text):
    assert with_span(Estimate(figures[0], 1, *figures[1:], 0.95)) == text


@pytest.mark.parametrize(
    ("column", "plural"),
    [
        ("family", "families"),
        ("address", "addresses"),
        ("anonale", "clusters"),
        ("person", "people"),
        ("VisitID", "visits"),
        ("id", "clusters"),
    ],
)
def test_the_clusters_column_gives_the_noun(column, plural):
    df = frame(300)[1].rename(columns={"c": column})
    curve = df.qini("y ~ treat(w) + score(s)", cluster=column)
    assert Words.of(curve._fit.analysis).clusters == plural
