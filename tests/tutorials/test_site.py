"""The static site, built afresh and read in Chromium from a plain file server."""

import inspect
import re
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect

import qinikit

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("site")]  # built once
SOURCE = Path(__file__).parents[2] / "tutorials" / "source"
COMMAND = [sys.executable, str(SOURCE / "website.py")]


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host") / "course"
    subprocess.run([*COMMAND, str(folder)], check=True)
    handler = partial(SimpleHTTPRequestHandler, directory=folder.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}/course/"
        server.shutdown()


@pytest.fixture
def page(browser, site):
    """After each test: no request left the site, none failed, and no script broke."""
    context, problems = browser.new_context(), []

    def refuse(route):
        problems.append(route.request.url)
        route.abort()

    context.route(lambda url: not url.startswith((site[1], "data:")), refuse)
    page = context.new_page()
    page.on("pageerror", problems.append)
    page.on("response", lambda response: response.status < 400 or problems.append(response.url))
    yield page
    context.close()
    assert problems == []


def test_every_lessons_control_works_with_no_kernel(page, site):
    for source in sorted(SOURCE.glob("[0-9]*.md")):
        page.goto(f"{site[1]}{source.stem}.html")
        explorers = page.locator(".explorer")
        assert explorers.count() == source.read_text(encoding="utf-8").count("\nwidgets.")
        assert explorers.count() or "capstone" in source.stem
        for explorer in explorers.all():
            image, control = explorer.locator("img"), explorer.locator("input, select").first
            before = image.get_attribute("src")
            keys = {"range": "ArrowRight", "checkbox": "Space", None: "ArrowDown"}
            key = keys[control.get_attribute("type")]
            at_end = "c => c.options ? c.selectedIndex == c.length - 1 : c.value == c.max"
            back = {"ArrowRight": "ArrowLeft", "ArrowDown": "ArrowUp"}.get(key, key)
            control.press(back if control.evaluate(at_end) else key)
            expect(image).not_to_have_attribute("src", before)
            assert image.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0


def test_a_slider_follows_the_drag_before_it_is_let_go(page, site):
    page.goto(f"{site[1]}13_designing.html")
    slider, sentence = page.locator(".explorer input"), page.locator(".explorer p")
    slider.scroll_into_view_if_needed()
    box = slider.bounding_box()
    page.mouse.move(box["x"] + 5, box["y"] + box["height"] / 2)
    page.mouse.down()
    expect(sentence).to_contain_text("With the shares 0.5,")
    page.mouse.move(box["x"] + box["width"], box["y"] + box["height"] / 2, steps=6)
    expect(sentence).to_contain_text("0, 0.25, 0.5, 0.75, 1")


def test_math_is_drawn_solutions_are_folded_and_search_finds_pages(page, site):
    page.goto(f"{site[1]}04_cluster_ipw.html")
    assert page.locator("math mfrac").first.bounding_box()["height"] > 20
    assert "$" not in page.locator("article.bd-article").inner_text()
    verdict = page.get_by_text("Exercise 4.1 is correct")
    expect(verdict).to_be_hidden()
    page.locator("summary", has_text="Solution").first.click()
    expect(verdict).to_be_visible()
    page.goto(f"{site[1]}search.html?q=holdout")
    expect(page.locator("#search-results")).to_contain_text("Designing the experiment")
    for reference in site[0].glob("reference/*.html"):
        page.goto(f"{site[1]}reference/{reference.name}")


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    done = subprocess.run([*COMMAND, str(tmp_path)], capture_output=True, text=True)
    assert "left alone" in done.stderr and (tmp_path / "index.html").read_text() == "mine"


def test_each_lesson_links_to_its_notebook(site):
    folder = site[0]
    for notebook in sorted(Path(__file__).parents[2].glob("tutorials/[0-9]*.ipynb")):
        assert f'href="notebooks/{notebook.name}"' in (folder / f"{notebook.stem}.html").read_text(
            "utf-8"
        )
        downloaded = nbformat.read(folder / "notebooks" / notebook.name, 4)
        nbformat.validate(downloaded)
        for cell, original in zip(downloaded.cells, nbformat.read(notebook, 4).cells, strict=True):
            diagrams = re.findall(r"\(figures/(\w+)\.svg", original.source)
            assert set(cell.pop("attachments", [])) == {f"{name}.png" for name in diagrams}
            cell.source = re.sub(r"attachment:(\w+)\.png", r"figures/\1.svg", cell.source)
            assert cell == original


@pytest.mark.parametrize(
    ("lesson", "labels"),
    [
        ("06", ["Order β", "Buyers"]),
        ("09", ["Buyers, N", "Items per buyer, M"]),
        ("09", ["Buyers, N", "Sample number"]),
        ("11", ["Estimator", "Centre the outcome"]),
    ],
)
def test_the_controls_that_a_lesson_asks_to_move_together_stay_put(page, site, lesson, labels):
    page.goto(f"{site[1]}{next(SOURCE.glob(f'{lesson}*.md')).stem}.html")
    explorer = page.locator(".explorer", has_text=labels[1])
    controls = [explorer.get_by_label(label, exact=True) for label in labels]
    state = "control => [control.value, control.checked]"
    before = [control.evaluate(state) for control in controls]
    for control in controls:
        control.press("Space" if control.get_attribute("type") == "checkbox" else "End")
    assert all(c.evaluate(state) != was for c, was in zip(controls, before, strict=True))


def test_on_a_phone_no_chart_is_shrunk_and_the_simulator_fits_the_screen(page, site):
    page.set_viewport_size({"width": 390, "height": 800})
    for lesson in ("00_quickstart", "08_simulator"):
        page.goto(f"{site[1]}{lesson}.html")
        charts = page.locator("img.chart:visible")
        assert min(charts.evaluate_all("all => all.map(i => i.width / i.naturalWidth)")) > 0.9
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
    top, chart = (page.locator(f".explorer {part}").bounding_box() for part in (".panel", "img"))
    assert chart["y"] + chart["height"] - top["y"] < 720


def test_the_reference_links_its_names_and_keeps_sentences_with_a_colon_whole(page, site):
    page.goto(f"{site[1]}reference/api.html")
    page.locator("article a[href$='#qinikit.qini']").first.click()
    entry = page.locator("dl.function:has([id='qinikit.qini'])")
    entry.locator("dt:has-text('Returns') + dd a").first.click()
    beta = page.locator("[id='qinikit.QiniCurve.beta'] + dd")
    assert page.url.endswith("#qinikit.QiniCurve")
    assert beta.inner_text().strip() == inspect.getdoc(qinikit.QiniCurve.beta)
