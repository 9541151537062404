"""Reading a report's HTML, and opening it in a browser."""

import contextlib
import json
import os
import shutil
from html.parser import HTMLParser

import pytest

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Page(HTMLParser):
    """A page's figures, queries, night pickers and ids."""

    def __init__(self, html):
        super().__init__()
        self.headings, self.queries, self.pickers, self.ids, self.tags = [], [], [], [], set()
        self.links, self._into = [], None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.ids += [attrs["id"]] if "id" in attrs else []
        self.links += [value for key, value in attrs.items() if key.endswith(("href", "src"))]
        if attrs.get("class") == "plot narrow":
            self.headings.append(attrs["aria-label"])
        if attrs.get("class") == "query":
            self._into = self.queries.append
        if attrs.get("type") == "application/json":
            self._into = lambda text: self.pickers.append(json.loads(text))

    def handle_data(self, data):
        if self._into:
            self._into(data)
            self._into = None


@contextlib.contextmanager
def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not found:
        (pytest.fail if os.environ.get("EDGES_REQUIRE_SHARED") else pytest.skip)(
            "needs Chromium on the PATH"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=QUIET)
        yield browser
        browser.close()


@contextlib.contextmanager
def opened(browser, path, width=1200):
    """Yield a page, and check afterwards that it gave no message and asked for nothing."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: events.append(request.url))
    page.goto(path.as_uri())
    yield page
    assert events == [path.as_uri()]
    page.close()


def assert_fits_a_phone(page):
    """Check that nothing scrolls sideways, and that the figures' text is not tiny."""
    page.evaluate("document.querySelectorAll('details').forEach((one) => { one.open = true; })")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    sizes = page.evaluate(
        """[...document.querySelectorAll("svg text")]
        .filter((text) => text.getBoundingClientRect().width)
        .map((text) => {
            const m = text.getScreenCTM();
            return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(m.a, m.b);
        })"""
    )
    assert min(sizes) >= 9, min(sizes)
