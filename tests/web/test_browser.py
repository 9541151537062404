"""The pages in Chromium, with clicks, drags and keys."""

import contextlib
import shlex

import pytest

from edges_archive import Archive
from tests.release.report_support import chromium
from tests.support import cli, value
from tests.web.conftest import HOSTILE, serving
from tests.web.test_pages import PAGES


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@contextlib.contextmanager
def opened(browser, site, path, width=1200):
    """Yield a page, and check afterwards that it had no error and asked no other host."""
    # Far from UTC, so that a time which is taken as local shows.
    page = browser.new_page(viewport={"width": width, "height": 1100}, timezone_id="Asia/Tokyo")
    page.set_default_timeout(120_000)
    faults, requests = [], []
    page.on("console", lambda said: said.type == "error" and faults.append(said.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(site.url + path)
    yield page
    assert faults == []
    assert [url for url in requests if not url.startswith((site.url, "blob:", "data:"))] == []
    page.close()


def settled(page):
    page.wait_for_selector("#night:not(.is-loading) #queries details")


def drag_across_the_waterfall(page):
    page.locator("#plot").scroll_into_view_if_needed()
    box = page.locator("#plot .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.3 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 0.7 * box["height"], steps=4)
    page.mouse.up()


def test_every_page_fits_a_phone(browser, site):
    with opened(browser, site, "/", width=360) as page:
        for path in PAGES:
            page.goto(site.url + path)
            if path.startswith("/nights"):
                settled(page)
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), path


def test_a_night_zooms_and_its_address_can_be_shared(browser, site):
    with opened(browser, site, "/") as page:
        page.click("a.day[aria-label^='2016-09-02']")
        settled(page)
        assert HOSTILE in page.text_content("#plot")
        assert {"UTC", "LST", "Sun", "Moon"} <= set(page.locator("#plot text").all_text_contents())
        with page.expect_response("**/api/nights/*start=*"):
            drag_across_the_waterfall(page)
        settled(page)
        assert "start=2016-09-02T1" in page.url
        with page.expect_response("**/api/nights/*filter=fm*"):
            page.select_option("#filter", "fm")
        settled(page)
        assert "threshold" in page.text_content("#plot")
        command = page.text_content("#command")
        page.reload()
        settled(page)
        assert page.text_content("#command") == command
        with page.expect_response("**/api/nights/*"):
            page.press("#plot", "0")
        assert "start=" not in page.url
        page.keyboard.press("ArrowRight")
        page.wait_for_url("**/nights/2016-09-03*")
        settled(page)


def test_a_selected_region_gives_a_flag_command_that_works(browser, tiny):
    with serving(tiny.path) as site, opened(browser, site, "/nights/2016-09-03") as page:
        settled(page)
        page.select_option("#drag", "select")
        drag_across_the_waterfall(page)
        page.wait_for_selector("#command:has-text('--band-mhz')")
        cli(*shlex.split(page.text_content("#command"))[1:])
    flag = "SELECT {} FROM manual_flags"
    assert 11 <= value(Archive(tiny.path), flag.format("hour(start_utc)")) <= 12
    assert value(tiny, flag.format("high_mhz - low_mhz")) == pytest.approx(0.4 * 160, abs=3)


def test_a_runs_nights_sort_and_its_figures_link_to_their_queries(browser, site):
    with opened(browser, site, "/runs/tiny@1") as page:
        page.wait_for_selector(".later img")
        for _ in range(2):
            page.click("table.nights th button:text-is('Night')")
        assert page.text_content("table.nights tbody a") == "2016-09-04"
        page.click(".later summary")
        page.click(".later .query a")
        assert page.locator("#result tbody tr").count() > 0


def test_the_console_runs_and_plots(browser, site):
    with opened(browser, site, "/sql") as page:
        page.fill("#q", f'SELECT lst_hours, adcmax AS "{HOSTILE}" FROM integrations')
        page.press("#q", "Control+Enter")
        page.wait_for_url("**/sql?q=*")
        page.select_option("#x", "lst_hours")
        page.select_option("#y", HOSTILE)
        page.wait_for_selector("#plot .point")
        assert page.locator("#plot .point").count() == 120
        assert page.text_content("#plot .xtitle") == "lst_hours (h)"
        assert page.text_content("#plot .ytitle") == HOSTILE
