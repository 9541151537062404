"""The static page about a whole archive."""

from tests.release.report_support import Page, assert_fits_a_phone, chromium
from tests.tiny import write_day


def test_it_opens_on_the_latest_sky_night_and_follows_the_choice(tiny, tmp_path):
    tiny.ingest(write_day(tmp_path / "short", 4, cycles=6), workers=1)
    tiny.ingest(write_day(tmp_path / "lab", 8), source="ambient", workers=1)
    path = tiny.report(out=tmp_path / "archive.html")
    (picker,) = Page(path.read_text("utf-8")).pickers
    assert [night["date"][-2:] for night in picker["nights"]] == ["01", "02", "03", "04", "05"]
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 800})
        page.goto(path.as_uri())
        assert "Waterfall of 2016-09-05" in page.inner_text(".waterfalls")
        latest = page.get_attribute(".waterfalls image", "href")
        page.click(".previous")
        assert "Waterfall of 2016-09-04" in page.inner_text(".waterfalls")
        assert page.get_attribute(".waterfalls image", "href") != latest
        page.click(".picker a:text('run tiny@1')")
        assert "4 of 4" in page.inner_text(".run:target")
        assert_fits_a_phone(page)


def test_a_runs_report_gives_the_reason_of_a_manual_flag(tiny, tmp_path):
    tiny.flag(nights="2016-09-02", reason="cable <loose>", by="the operator")
    recipe = tmp_path / "flagged.toml"
    recipe.write_text('include = "tiny.toml"\n[manual_flags]\nbefore = "adc"\n')
    tiny.run(recipe, workers=1)
    html = tiny.report("flagged")
    assert "Data were flagged by the operator: cable &lt;loose&gt;" in html
    night = Page(html).pickers[0]["nights"][1]
    assert (night["status"], "cable <loose>" in night["why"]) == ("dropped", True)
