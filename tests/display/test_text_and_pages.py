import base64
import re

import numpy as np
import pytest

import qinikit
from qinikit import QiniError
from tests.plain import FORMULA, frame, small_data
from tests.shapes import FIVE, Shape

pytestmark = small_data
NAMES = ["Revenue\n(EUR)", "a\x0bb", "</script><script>alert(1)</script>", 'say "x"\\', "$a$ & <b>"]


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_in_every_chart_and_page(name, tmp_path):
    df = Shape(0, "additive", n=300).data.rename(
        columns={"y": name, "s": name + "s", "c": name + "c"}
    )
    how = {"outcome": name, "treatment": "w", "cluster": name + "c", "saturation": "share"}
    both = df.qini.compare(**how, score=[name + "s", "x"], n_points=5)
    for result in (both, both["x"], both["x"].sensitivity(), df.qini.spillover(**how)):
        assert "mark-symbol" in result._repr_mimebundle_()["image/svg+xml"]
    both.plot().save(tmp_path / "chart.html")
    both.report(tmp_path / "report.html")
    pages = [
        both.plot().to_html(),
        *(file.read_text(encoding="utf-8") for file in tmp_path.iterdir()),
    ]
    pages.append(df.qini.diagnose(**how, score="x", n_points=5)._repr_mimebundle_()["text/html"])
    assert not any("<script>alert" in page or "<b>" in page for page in pages)


def test_twelve_scores_get_twelve_colours_and_many_points_still_draw():
    r, df = frame(3_000)
    scores = {f"s{i}": r.random(len(df)) for i in range(12)}
    chart = df.assign(**scores).qini.compare("y ~ treat(w)", score=list(scores), n_points=5).plot()
    assert (
        len(set(chart.to_dict()["vconcat"][0]["layer"][0]["encoding"]["color"]["scale"]["range"]))
        == 12
    )
    many = df.qini.compare(FORMULA, estimator=["naive", "additive"], n_points=1_001)
    assert "mark-line" in many._repr_mimebundle_()["image/svg+xml"]


def report_of(result, tmp_path, **how):
    result.report(tmp_path / "report.html", **how)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    return re.search("<h1>(.*)</h1>", page)[1], page


def test_a_report_leads_with_the_decision_in_the_users_words_and_loads_nothing(tmp_path):
    df = Shape(0, "threshold", n=5_000).data.assign(k=lambda d: 2 * d["w"])
    curve = df.qini(FORMULA, cost="k", saturation="share", estimator="auto", n_points=20)
    title, page = report_of(
        curve, tmp_path, budget=5, outcome="orders", clusters="visits", units="items"
    )
    decision = curve.at(budget=5_000, per=1000)
    assert (
        f"of items brings about {round(decision.estimate, -1):.0f} extra orders per 1,000 visits"
    ) in title
    assert (
        f"{round(decision.lower, -1):.0f} to {round(decision.upper, -1):.0f}" in page
        and decision.rule in page
    )
    assert not re.search(r"<script|<link|(src|href)=\"(?!data:)", page)
    assert b"mark-line" in base64.b64decode(re.search('base64,([^"]*)', page)[1])


def test_a_report_says_plainly_when_the_data_cannot_tell(tmp_path):
    r, df = frame(3_000)
    assert "shows no clear effect" in report_of(df.qini(FORMULA), tmp_path, fraction=0.5)[0]
    assert "cannot support" in report_of(df.qini(FORMULA, propensity=0.3), tmp_path)[0]
    both = df.assign(t=r.random(len(df))).qini.compare("y ~ treat(w)", score=["s", "t"])
    assert "cannot tell whether “" in report_of(both, tmp_path)[1]
    bent = Shape(0, "first one counts", n=20_000, noise=0.2).data
    curve = bent.qini(FORMULA, design=qinikit.designs.Saturation(FIVE), model="mean", n_points=10)
    assert "Do not act" in report_of(curve, tmp_path)[0]
    strong = df.assign(y=df["y"] + 4 * df["s"] * df["w"], t=np.cos(9 * df["s"]))
    assert report_of(strong.qini.compare("y ~ treat(w)", score=["t", "s"]), tmp_path)[0].startswith(
        "Prefer “s”: it ranks units better"
    )


def test_a_report_replaces_only_a_report(tmp_path):
    (tmp_path / "report.html").write_text("my notes")
    with pytest.raises(QiniError, match="not a report"):
        frame(300)[1].qini(FORMULA).report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == "my notes"
