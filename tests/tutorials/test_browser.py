"""The lessons in a real JupyterLab, with every request to another address blocked.

Set QINIKIT_SCREENSHOTS to a folder to keep a picture of each lesson.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from qinikit.__main__ import main
from qinikit._display.render import VEGA_LITE

pytestmark = pytest.mark.browser
LESSONS = sorted(Path(__file__).parents[2].glob("tutorials/[0-9]*.ipynb"))
BINDER = json.loads((Path(__file__).parents[2] / "binder" / "overrides.json").read_text())
SETTINGS = {
    "notebook-extension/tracker": {"windowingMode": "none"}
    | BINDER["@jupyterlab/notebook-extension:tracker"],
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
}


@contextmanager
def jupyterlab(home):
    """The address, token and process id of a JupyterLab on a copy of the lessons."""
    token = secrets.token_hex(16)
    main(["lessons", str(home / "lessons")])
    for name, values in SETTINGS.items():
        file = home / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        file.parent.mkdir(parents=True)
        file.write_text(json.dumps(values))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folders = ("LAB_SETTINGS", "LAB_WORKSPACES", "_CONFIG", "_DATA", "_RUNTIME")
    env = {f"JUPYTER{n}_DIR": str(home / n.split("_")[1].lower()) for n in folders}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += [f"--port={port}", "--expose-app-in-browser", "--LabApp.extension_manager=readonly"]
    with open(home / "log", "w") as log:
        env = os.environ | env | {"JUPYTER_TOKEN": token}
        server = subprocess.Popen(command, cwd=home / "lessons", env=env, stdout=log, stderr=log)
    address = f"http://127.0.0.1:{port}"
    try:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(120):
            try:
                direct.open(f"{address}/api", timeout=5).close()
                break
            except OSError:
                time.sleep(0.5)
        else:
            pytest.fail((home / "log").read_text())
        yield address, token, server.pid
    finally:
        server.terminate()
        server.wait(30)


@pytest.fixture(scope="module")
def lab(browser, tmp_path_factory):
    with jupyterlab(tmp_path_factory.mktemp("lab")) as running:
        yield running


@pytest.fixture
def page(browser, lab):
    context = browser.new_context(viewport={"width": 1150, "height": 900})
    context.route(lambda url: not url.startswith((lab[0], "blob:", "data:")), lambda r: r.abort())
    context.set_default_timeout(120_000)
    yield context.new_page()
    context.close()


def open_lesson(page, lab, lesson):
    page.goto(f"{lab[0]}/lab/workspaces/{secrets.token_hex(4)}/tree/{lesson.name}?token={lab[1]}")
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
    )


def run(page, command):
    page.evaluate("command => window.jupyterapp.commands.execute(command).then(() => 0)", command)


def move(explorer):
    """Move the first control with the keyboard alone."""
    control = explorer.locator(".noUi-handle, button:not(.mod-active), [type=checkbox]").first
    at_end = control.get_attribute("aria-valuenow") == control.get_attribute("aria-valuemax")
    arrow = "ArrowLeft" if at_end else "ArrowRight"
    control.press(arrow if control.get_attribute("role") == "slider" else "Space")


def assert_charts_fill_the_notebook(page, least=0.8):
    """And none is cut off."""
    for output in page.locator(".jp-RenderedVegaCommon5").all():
        chart = output.locator("canvas, svg.marks")
        assert least < chart.bounding_box()["width"] / output.bounding_box()["width"] <= 1


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_draws_and_follows_its_controls(page, lab, lesson):
    from playwright.sync_api import expect

    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    saved = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    n_stills, n_charts = (sum(kind in data for data in saved) for kind in ("image/png", VEGA_LITE))
    patient = {"timeout": 120_000}

    open_lesson(page, lab, lesson)
    expect(page.locator(".jp-RenderedImage img")).to_have_count(n_stills, **patient)

    run(page, "notebook:clear-all-cell-outputs")
    run(page, "notebook:run-all-cells")
    expect(page.locator(".vega-embed :is(canvas, svg.marks)")).to_have_count(n_charts, **patient)
    explorers = page.locator(".widget-vbox:has(img)")
    expect(explorers).to_have_count(n_stills - n_charts, **patient)
    assert "Traceback" not in page.locator(".jp-Notebook").inner_text()
    assert page.locator("mjx-merror").count() == 0
    assert_charts_fill_the_notebook(page)

    if folder := os.environ.get("QINIKIT_SCREENSHOTS"):
        panel = page.locator(".jp-WindowedPanel-outer")
        page.set_viewport_size({"width": 1150, "height": panel.evaluate("n => n.scrollHeight")})
        page.wait_for_timeout(1_000)  # for the layout to settle
        panel.evaluate("node => node.scrollTo(0, 0)")
        page.locator(".jp-Notebook").screenshot(path=Path(folder) / f"{lesson.stem}.png")

    for explorer in explorers.all():
        before = explorer.locator("img:visible").get_attribute("src")
        move(explorer)
        expect(explorer.locator("img:visible")).not_to_have_attribute("src", before, timeout=30_000)
    page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.shutdown()")


def test_charts_fit_a_small_window_and_a_saved_widget_reopens_as_its_picture(page, lab):
    from playwright.sync_api import expect

    page.set_viewport_size({"width": 800, "height": 800})
    address = f"{lab[0]}/api/contents?token={lab[1]}"  # the other tests need the lesson unsaved
    copy = Path(page.request.post(address, data={"copy_from": LESSONS[0].name}).json()["name"])
    open_lesson(page, lab, copy)
    notebook = "window.jupyterapp.shell.currentWidget"
    run(page, "notebook:clear-all-cell-outputs")
    run(page, "notebook:run-all-cells")
    picture, stand_in = page.locator(".widget-vbox img:visible"), page.locator(".qinikit-stand-in")
    assert picture.first.evaluate("image => image.width / image.naturalWidth") > 0.9
    expect(stand_in.first).to_be_hidden()
    page.locator(".vega-embed :is(canvas, svg.marks)").first.wait_for()
    assert_charts_fill_the_notebook(page)

    page.evaluate(f"{notebook}.context.save()")
    page.evaluate(f"{notebook}.sessionContext.shutdown()")
    open_lesson(page, lab, copy)
    expect(stand_in.first.locator("img")).to_be_visible(timeout=60_000)
    expect(stand_in.first).to_contain_text("run the notebook")
    assert "model not found" not in page.locator(".jp-Notebook").inner_text()
    page.evaluate(f"{notebook}.sessionContext.shutdown()")


def test_pointing_at_a_curve_in_a_wide_notebook_shows_its_numbers(page, lab):
    page.set_viewport_size({"width": 1500, "height": 900})
    open_lesson(page, lab, LESSONS[2])
    run(page, "notebook:run-all-cells")
    chart = page.locator(".vega-embed :is(canvas, svg.marks)").first
    chart.scroll_into_view_if_needed()
    assert_charts_fill_the_notebook(page, least=0.85)
    box, tooltip = chart.bounding_box(), page.locator("#vg-tooltip-element.visible")
    for y in range(0, int(box["height"]), 5):
        page.mouse.move(box["x"] + 250, box["y"] + y)
        if tooltip.count():
            break
    assert "gain" in tooltip.inner_text(timeout=5_000)


def test_a_chart_keeps_its_white_background_in_the_dark_theme(page, lab):
    open_lesson(page, lab, LESSONS[0])
    theme = "theme => window.jupyterapp.commands.execute('apputils:change-theme', {theme})"
    try:
        page.evaluate(theme, "JupyterLab Dark")
        page.wait_for_selector("body[data-jp-theme-light=false]", state="attached")
        run(page, "notebook:clear-all-cell-outputs")
        run(page, "notebook:run-all-cells")
        chart = page.locator(".vega-embed canvas").first
        corner = "canvas => [...canvas.getContext('2d').getImageData(1, 1, 1, 1).data]"
        assert chart.evaluate(corner) == [255] * 4
        if folder := os.environ.get("QINIKIT_SCREENSHOTS"):
            page.locator(".widget-vbox img:visible").last.wait_for()
            page.set_viewport_size({"width": 1150, "height": 3_000})
            page.wait_for_timeout(8_000)  # for the other cells to finish
            page.locator(".jp-WindowedPanel-outer").evaluate("node => node.scrollTo(0, 0)")
            page.screenshot(path=Path(folder) / "dark.png")
    finally:
        page.evaluate(theme, "JupyterLab Light")
        page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.shutdown()")


def test_with_binders_settings_closing_a_lesson_shuts_its_kernel_down(page, lab):
    open_lesson(page, lab, LESSONS[1])
    kernel = page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.session.kernel.id")
    address = f"{lab[0]}/api/kernels/{kernel}?token={lab[1]}"
    assert page.request.get(address).ok
    page.evaluate("window.jupyterapp.shell.currentWidget.context.save()")
    run(page, "application:close")
    for _ in range(60):
        if page.request.get(address).status == 404:
            return
        page.wait_for_timeout(500)
    pytest.fail("The kernel is still running.")
