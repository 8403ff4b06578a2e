"""The memory that the core path takes in JupyterLab, with Binder's settings.

    python -m tests.benchmarks.classroom

Chromium opens each lesson and runs all its cells. The lessons are first closed in turn, and then,
in a new server, all left open. Memory is the resident size of the server and its kernels, added up
and sampled 20 times a second. A library that they share counts once for each, so it errs high.
"""

import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import psutil
from playwright.sync_api import sync_playwright

from tests.tutorials.test_browser import LESSONS, jupyterlab, open_lesson, run

CORE_PATH = [LESSONS[number] for number in (0, 1, 2, 9, 13, 16, 17)]


def megabytes(server):
    total = 0
    for process in [server, *server.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def peak_of_running(page, server):
    samples, done = [megabytes(server)], threading.Event()

    def sample():
        while not done.wait(0.05):
            samples.append(megabytes(server))

    threading.Thread(target=sample, daemon=True).start()
    run(page, "notebook:run-all-cells")
    done.set()
    assert "Traceback" not in page.locator(".jp-Notebook").inner_text()
    return max(samples)


def take_the_course(browser, close):
    with tempfile.TemporaryDirectory() as home, jupyterlab(Path(home)) as lab:
        server, page = psutil.Process(lab[2]), browser.new_page()
        page.route(lambda url: not url.startswith((lab[0], "blob:", "data:")), lambda r: r.abort())
        page.set_default_timeout(120_000)
        for lesson in CORE_PATH:
            open_lesson(page, lab, lesson)
            peak = peak_of_running(page, server)
            page.evaluate("window.jupyterapp.shell.currentWidget.context.save()")
            if close:
                run(page, "application:close")
            page.wait_for_timeout(3_000)  # for the kernel to end
            print(f"{lesson.stem:<22} peak {peak:5,.0f} MB, then {megabytes(server):5,.0f} MB")
        page.close()


if __name__ == "__main__":
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        for close in (True, False):
            print("Each lesson is closed:" if close else "No lesson is closed:")
            take_the_course(browser, close)
