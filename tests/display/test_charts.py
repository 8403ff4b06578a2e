import json

import pytest
import vl_convert

from qinikit._display import theme
from qinikit._display.render import VEGA_LITE, specification
from tests.plain import FORMULA, frame, small_data

pytestmark = small_data


@pytest.fixture
def chart():
    return frame(300)[1].qini(FORMULA, n_points=5).plot()


def test_a_saved_chart_has_the_theme_and_can_still_be_joined(chart, tmp_path):
    for name in ("chart.png", "chart.svg", "chart.json", "chart.html"):
        chart.save(tmp_path / name)
    assert (tmp_path / "chart.png").read_bytes() == vl_convert.vegalite_to_png(specification(chart))
    texts = [file.read_text("utf-8") for file in tmp_path.iterdir() if file.suffix != ".png"]
    assert all(theme.CONFIG["axis"]["gridColor"] in text for text in [*texts, chart.to_html()])
    assert len((chart | chart).hconcat) == 2


def test_a_live_chart_is_white_unless_the_user_chose_a_background(chart):
    own = chart.properties(background="pink"), chart.configure(background="pink")
    backgrounds = [each._repr_mimebundle_()[VEGA_LITE]["background"] for each in (chart, *own)]
    assert backgrounds == ["white", "pink", "pink"]


@pytest.mark.parametrize("room", [360, 800])
@pytest.mark.parametrize("name", ['say "x"\\', "it's $a$ & <b> é😀"])
def test_a_live_chart_keeps_within_its_room_whatever_its_title(room, name):
    df = frame(300)[1].rename(columns={"y": name})
    curve = df.qini(outcome=name, treatment="w", score="s", n_points=5)
    for chart in (curve.plot(x="budget"), curve.sensitivity().plot()):
        spec = json.dumps(chart._repr_mimebundle_()[VEGA_LITE])
        drawn = vl_convert.vegalite_to_scenegraph(spec.replace("containerSize()[0]", str(room)))
        assert 0.9 * room < drawn["width"] <= room
