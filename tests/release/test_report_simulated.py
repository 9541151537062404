"""Reports and figures of a simulated campaign, from raw cycles and lab data."""

import shutil
from types import SimpleNamespace

import duckdb
import numpy as np
import pytest

from edges_archive import Archive, simulate_campaign
from edges_archive.release import figures
from edges_archive.release._report import render_report
from edges_archive.store._journal.entries import Omission
from edges_archive.store._support.errors import ArchiveError
from tests.release.report_support import Page, assert_fits_a_phone, chromium, opened
from tests.support import columns

NIGHT = "2020-12-02"


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    simulate_campaign(folder / "raw", nights=2, cycles=8)
    cut = next((folder / "raw" / "field").glob("*.acq"))
    with cut.open("a") as stream:
        stream.write("<b>not a cycle\n")
    archive = Archive(folder / "archive", create=True)
    assert not archive.ingest([folder / "raw"], workers=1).refused
    archive.run("edges2-receiver", name="lab", workers=1)
    archive.run("b18", settings={"receiver.from_run": "lab"}, workers=1)
    archive.run("edges2-receiver", name="lab", settings={"loads.warmup_s": 0}, workers=1)
    return archive


@pytest.fixture(scope="module")
def path(archive):
    return archive.report("b18", out=archive.path.parent / "run.html", night="2020:337")


@pytest.fixture(scope="module")
def page(path):
    return Page(path.read_text("utf-8"))


def test_a_borrowed_calibration_is_shown_in_the_version_that_was_used(archive, page):
    assert page.headings[4:] == [
        f"Waterfall of {NIGHT}",
        "What each filter removed",
        "RFI occupancy",
        "Samples per channel",
        "Selected cycles",
        "Calibration temperatures",
        "Calibration residuals",
        "Reflections",
        "Load warm-up",
        "K coefficients",
        "Noise-wave correlations",
        "Noise-wave correlations by band",
        "Antenna S11",
        "Beam factor",
    ]
    figure = figures.load_warmup(archive, "b18")
    assert "lab@1" in figure.caption
    assert not columns(archive, figure.sql[0])["kept"].all()
    assert columns(archive, figures.load_warmup(archive, "lab").sql[0])["kept"].all()


def test_every_query_runs_as_pasted(archive, page):
    assert len(set(page.queries)) > 25
    assert all(archive.sql(query).num_rows for query in set(page.queries))


def test_counts_are_those_of_the_run(archive, page):
    summary = archive.run("b18@1", name="same", workers=1)
    bars = figures.filters(archive, "b18").axes[0]
    shown = {
        label.get_text(): bar.get_width() * summary.cycles_selected / 100
        for label, bar in zip(bars.get_yticklabels(), bars.patches, strict=True)
    }
    assert shown.pop("any of these") == pytest.approx(summary.cycles_selected - summary.cycles_kept)
    assert shown == pytest.approx({name: summary.removed[name] for name in shown})
    occupancy = figures.rfi_occupancy(archive, "b18").axes[0]
    assert occupancy.get_title("left") == "rfi, of 2 spectra"
    # Raw channels that were flagged before the night's fit must not be marked as flagged after it.
    marked = sum(len(night["flagged"]) for night in page.pickers[0]["nights"])
    assert marked == summary.removed["night_rfi"]


def test_the_waterfall_holds_the_stored_cycles(archive):
    figure = figures.waterfall(archive, NIGHT)
    cycles = archive.sql(figure.sql[0]).to_pylist()
    image = figure.axes[0].images[0]
    low, high, last, first = image.get_extent()
    assert len(cycles) == 8
    pixels = image.get_array()
    start = np.datetime64(NIGHT) + np.timedelta64(
        int(3600 * (last - (last - first) / len(pixels))), "s"
    )
    expected = columns(
        archive,
        f"""SELECT avg(300 + 1000 * q) AS k FROM channels JOIN integrations USING (file_id, cycle)
        WHERE file_id = '{cycles[-1]["file_id"]}' AND time_utc > '{start}' AND freq_mhz >= {low}
        GROUP BY floor((freq_mhz - {low}) / {(high - low) / 512}) ORDER BY min(freq_mhz)""",
    )
    np.testing.assert_allclose(pixels[-1], expected["k"], rtol=1e-9)


def test_the_pages_in_a_browser(archive, path, tmp_path):
    whole = archive.report(out=tmp_path / "archive.html", night=NIGHT)
    assert Page(whole.read_text("utf-8")).headings == ["Coverage", f"Waterfall of {NIGHT}"]
    with chromium() as browser:
        with opened(browser, path, width=360) as page:
            assert page.inner_text(".verdict").startswith(f"{NIGHT} was kept")
            assert page.inner_text(".warnings").startswith("Simulated data")
            assert "of 6 selected cycles passed every filter" in page.inner_text(".picker tbody")
            assert_fits_a_phone(page)
        with opened(browser, whole, width=360) as page:
            assert "8 cycles, 8 on the sky" in page.inner_text(".picker tbody")
            assert "Kept. night_rms measured" in page.inner_text(".picker tbody")
            assert "raw/field/" in page.inner_text("#c1-problems")
            assert_fits_a_phone(page)


def test_without_raw_spectra_there_is_no_waterfall(archive, tmp_path):
    copy = Archive(shutil.copytree(archive.path, tmp_path / "release" / "data"))
    tiles = [blob.path for blob in copy._store.state().blobs().values() if blob.table == "tiles"]
    with copy._store.writing():
        copy._store.commit("test", [Omission(reason="left out", paths=tiles)])
    (tmp_path / "release" / "bagit.txt").touch()
    release = Archive(tmp_path / "release")
    assert Page(release.report(night=NIGHT)).headings == ["Coverage"]
    with pytest.raises(ArchiveError, match="inside the release"):
        release.report(out=tmp_path / "release" / "report.html")


def test_lst_bins_and_unbinned_channels(archive):
    settings = {"receiver.from_run": "lab", "average.width_hours": 6.0, "fit.skip": False}
    archive.run("lst-binned", settings=settings, workers=1)
    depths = columns(
        archive,
        "SELECT lst_bin_hours, 1000 * value AS mk FROM fits "
        "WHERE run = 'lst-binned' AND parameter = 'amplitude_k' ORDER BY ALL",
    )
    points = figures.lst_bins(archive, "lst-binned").axes[1].lines[0].get_xydata()
    assert len(points) > 1
    np.testing.assert_allclose(points.T, list(depths.values()))
    hours = depths["lst_bin_hours"][-1]
    assert (
        f"LST {hours:g} h" in figures.spectrum(archive, "lst-binned", lst_bin_hours=hours).caption
    )

    archive.run("b18@1", name="fine", skip=["night_bins", "night_rms", "fit"], workers=1)
    lines = figures.night_residuals(archive, "fine").axes[0].lines
    assert 200 < max(len(line.get_xdata()) for line in lines) < 300


def test_an_empty_archive_has_a_page(tmp_path):
    html = render_report(Archive(tmp_path / "empty", create=True)._store, title="<A> & B")
    assert "<h1>&lt;A&gt; &amp; B</h1>" in html
    assert Page(html).headings == []


def test_anything_with_sql_can_be_drawn():
    connection = duckdb.connect()
    connection.execute("""
        CREATE SCHEMA history;
        CREATE TABLE history.runs AS SELECT 'series' AS run, 1 AS version, NULL AS parent;
        CREATE TABLE history.antenna_sweeps AS SELECT 'series' AS run, 1 AS version, 's11' AS step,
            n AS sweep_number, 290 + n::DOUBLE AS switch_k, n / 1e6 AS deviation, n > 1 AS kept
        FROM range(4) AS t(n)""")
    like = SimpleNamespace(sql=lambda query: connection.sql(query).to_arrow_table())
    averaged, left_out = figures.antenna_stability(like, "series").axes[0].lines
    np.testing.assert_allclose(averaged.get_xydata(), [[2, 2], [3, 3]])
    np.testing.assert_allclose(left_out.get_xydata(), [[0, 0], [1, 1]])
