"""The report in a real browser. Needs Playwright, and Chromium on PATH."""

import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import dgmm_dask
from dgmm_dask.report import write_report

NAMES = ["<script>", '<img src="x" onerror="alert(1)">']
VALUES = ["</table>", "<script>alert(2)</script>"]
# Keep Chromium from making requests of its own.
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and find_spec("playwright")):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("this needs chromium on PATH, and: pip install playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser.new_page()
        browser.close()


@pytest.fixture
def server(tmp_path):
    """Serves `tmp_path` and notes each request: Playwright does not report one for a favicon."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}", asked
        http.shutdown()


@pytest.mark.parametrize(
    ("served", "find", "pictures"),
    [
        (False, partial(dgmm_dask.fit, method="em"), ["Distributions", "Components", "Spectra"]),
        (True, dgmm_dask.find_clusters, ["Distributions", "Components", "Tree"]),
    ],
)
def test_the_report_opens_cleanly_and_shows_names_as_text(
    page, server, tmp_path, served, find, pictures
):
    rows = np.random.default_rng(0).normal(size=(600, 2))
    rows[:200] += 8
    frame, path = pd.DataFrame(rows, columns=NAMES), tmp_path / "report.html"
    frame["id"], frame["<b>kind"] = [f"<i>{i}" for i in range(600)], np.resize(VALUES, 600)
    write_report(find(frame, 2), path, frame)

    address, asked = server
    url = f"{address}/report.html" if served else path.as_uri()
    complaints, requests = [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url, wait_until="networkidle")

    assert complaints == []
    assert [request for request in requests if not request.startswith("data:")] == [url]
    assert asked == ["/report.html"] * served
    assert page.locator("script").count() == 0
    assert all(name in page.inner_text("body") for name in [*NAMES, *VALUES, "<b>kind", "<i>"])
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("[...document.images].map(image => image.alt)")[:3] == pictures
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
