"""Reports and figures of the real B18 nights, under a name that is awkward everywhere."""

import shutil

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

from edges_archive import Archive
from edges_archive.release import figures
from edges_archive.release.figures._style import encoded
from edges_archive.store._support.errors import ArchiveError, SelectionError
from tests.release.report_support import Page, assert_fits_a_phone, chromium, opened
from tests.support import cli, columns

NAME = """it's </script><b id="x">$\\frac$ {{ 7*7 }} & 夜"""
FILE = "<i>spesum & 'co'.txt"
WHERE = "n_integrations > 0 OR '</pre><u>' = '' -- a remark"
FIRST = f"{NAME}@1"


@pytest.fixture(scope="module")
def archive(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    shutil.copy(data / "b18/nightly/spesum2_H2Case.txt", folder / FILE)
    archive = Archive(folder / "archive", create=True)
    assert not archive.ingest([folder / FILE], workers=1).refused
    archive.run("b18-nightly", name=NAME, where=WHERE, workers=1)
    halves = "if(month(night) < 11, '$\\early{', '_<late>$')"
    archive.jackknife(FIRST, by=halves, name="halves", workers=1)
    archive.run("b18-nightly", name=NAME, settings={"night_rms.threshold": 0.25}, workers=1)
    return archive


@pytest.fixture(scope="module")
def path(archive):
    return archive.report(FIRST, out=archive.path.parent / "report.html")


@pytest.fixture(scope="module")
def page(path):
    return Page(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def few(archive):
    """A run of a few nights, which is quick to vary."""
    where = "night BETWEEN '2016-10-01' AND '2016-10-12'"
    archive.run("b18-nightly", name="few", where=where, settings={"fit.method": "optimum"})
    return "few"


def published_residuals(data):
    """Return each night's residuals to B18's foreground, by plain least squares on the file."""
    text = data / "b18/nightly/spesum2_H2Case.txt"
    freq, kelvin, weight = np.loadtxt(text, usecols=(1, 3, 9)).reshape(138, 128, 3).T
    x = freq[:, 0] / 75
    powers = [x**-2.55, x**-2.55 * np.log(x), x**-2.55 * np.log(x) ** 2, x**-4.55, x**-2.0]
    design, residuals = np.column_stack(powers), np.full((138, 128), np.nan)
    for night in range(138):
        use = (weight[:, night] > 0) & (x * 75 > 51) & (x * 75 < 99)
        terms = np.linalg.lstsq(design[use], kelvin[use, night])[0]
        residuals[night, use] = kelvin[use, night] - design[use] @ terms
    return residuals


def test_the_page_has_what_the_run_has_and_no_more(page):
    assert page.headings == [
        "Spectrum and fit",
        "Nightly residuals",
        "Cuts on nights",
        "Z-scores",
        "What each filter removed",
        "RFI occupancy",
        "Samples per channel",
        "Jackknife: halves@1",
    ]


def test_the_page_stands_alone(page, path):
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert {link[1:] for link in page.links if link.startswith("#")} <= set(page.ids)
    assert len(page.ids) == len(set(page.ids))
    assert path.stat().st_size < 500_000
    assert "imulated" not in path.read_text("utf-8")


def test_every_query_runs_as_pasted(archive, page):
    assert len(set(page.queries)) > 15
    assert all(archive.sql(query).num_rows for query in set(page.queries))


def test_a_figure_draws_its_own_query_for_the_version_asked_for(archive):
    drawn = []
    for run in (FIRST, NAME):
        figure = figures.spectrum(archive, run)
        final, curves = (columns(archive, query) for query in figure.sql[:2])
        assert isinstance(figure, Figure)
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), final["temperature_k"])
        drawn.append(figure.axes[2].lines[0].get_ydata())
        np.testing.assert_array_equal(drawn[-1], curves["residual_k"] * 1000)
    assert np.sqrt(np.nanmean(drawn[0] ** 2)) == pytest.approx(24.6, abs=0.1)
    assert np.nanmax(abs(drawn[0] - drawn[1])) > 5


def test_the_picker_agrees_with_the_published_nights(data, page):
    residuals = published_residuals(data)
    kept = np.sqrt(np.nanmean(residuals**2, axis=1)) < 0.17
    nights = page.pickers[0]["nights"]
    assert kept.sum() == 62
    assert [night["status"] == "kept" for night in nights] == kept.tolist()
    assert len({night["label"] for night in nights}) == 138
    for night, expected in zip(nights, residuals, strict=True):
        shown = np.array(night["residuals"], float) * night["step_mk"]
        np.testing.assert_allclose(shown, expected * 1000, atol=0.501 * night["step_mk"])


def test_z_scores_and_occupancy_agree_with_the_published_nights(archive, data):
    residuals = published_residuals(data)
    rms = np.sqrt(np.nanmean(residuals**2, axis=1, keepdims=True))
    z = (residuals / rms)[rms[:, 0] < 0.17]
    counts, _ = np.histogram(z[np.isfinite(z)], np.linspace(-5, 5, 51))
    bars = figures.z_scores(archive, FIRST).axes[0].patches
    assert [bar.get_height() for bar in bars] == counts[counts > 0].tolist()
    shares = 100 * (z > 1.9).mean(axis=0)
    marks = figures.rfi_occupancy(archive, FIRST).axes[0].collections[0].get_segments()
    np.testing.assert_allclose([mark[1, 1] for mark in marks], shares[shares > 0])


def test_the_page_is_the_same_from_another_folder_and_style(archive, path, tmp_path):
    moved = Archive(shutil.copytree(archive.path, tmp_path / "moved"))
    with mpl.rc_context({"font.size": 20, "svg.hashsalt": None, "axes.grid": True}):
        again = moved.report(FIRST)
        assert mpl.rcParams["font.size"] == 20
    assert again.encode() == path.read_bytes()
    assert archive.path.parent.name not in again
    assert archive.lineage(FIRST).created_utc[:10] not in again


def test_the_page_in_a_browser(path):
    with chromium() as browser:
        with opened(browser, path) as page:
            assert page.inner_text("h1") == FIRST
            assert page.title().startswith(FIRST)
            assert FILE in page.text_content(".files")
            assert WHERE in page.text_content(".selection")
            assert page.locator("#x, i, u, late").count() == 0
            labels = page.locator("svg text").all_text_contents()
            assert {"$\\early{", "_<late>$"} <= {label.strip() for label in labels}

            assert page.is_disabled(".previous")
            assert "2016-09-06 was dropped. night_rms measured 298.4 mK (threshold 170 mK)" in (
                page.inner_text(".verdict")
            )
            curve = page.get_attribute(".curve .data", "d")
            page.click(".next")
            assert page.inner_text(".verdict").startswith("2016-09-07 was dropped")
            assert page.get_attribute(".curve .data", "d") != curve
            page.select_option("select", label="2016-09-15: kept")
            assert page.inner_text(".verdict").startswith("2016-09-15 was kept")
            assert page.locator(".curve circle").count() > 0
            page.click(".previous")
            assert "was dropped" in page.inner_text(".verdict")
            strip = page.locator(".strip svg")
            strip.click(position={"x": strip.bounding_box()["width"] - 2, "y": 10})
            assert page.is_disabled(".next")

            page.click(".headline summary")
            page.click(".headline .copy")
            assert "history.final_spectra" in page.evaluate("getSelection().toString()")
            page.click("nav >> text=Provenance")
            assert page.evaluate("scrollY") > 1000
        with opened(browser, path, width=360) as page:
            assert_fits_a_phone(page)


def test_a_sweep_is_drawn_against_each_setting(archive, few):
    grid = {"night_rms.threshold": [0.01, 0.17, 0.3], "fit.band_mhz": [[51, 99], [60, 99]]}
    table = archive.sweep(few, grid, name="grid", workers=1).table.to_pylist()
    figure = figures.variations(archive, "grid")
    labels = [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()]
    assert labels == ["night_rms.threshold (K)", "fit.band_mhz"]
    points = {tuple(p) for bars in figure.axes[0].containers for p in bars[0].get_xydata()}
    assert {depth for _, depth in points} == {
        1000 * row["amplitude_k"] for row in table if row["n_nights"]
    }
    assert {threshold for threshold, _ in points} == {0.17, 0.3}
    assert "With no result" in figure.caption
    assert "60\N{EN DASH}99" in encoded(figure, "svg").decode()


def test_resampling_gives_its_own_kind_of_error(archive, few):
    for name, options in {"each": {"leave_one_out": True}, "draws": {"bootstrap": 4}}.items():
        table = archive.jackknife(few, name=name, workers=1, **options).table
        depths = 1000 * table["amplitude_k"].to_numpy()
        error = depths.std(ddof=1) if name == "draws" else depths.std() * (len(depths) - 1) ** 0.5
        axes = figures.variations(archive, name).axes[0]
        assert sum(bar.get_height() for bar in axes.patches) == len(depths)
        assert float(axes.get_title("left").split("±")[1]) == pytest.approx(error, rel=0.05)


def test_a_night_that_was_left_out_says_so(archive, few):
    settings = {"out.step": "resample", "out.after": "night_rfi", "out.without": ["2016:276"]}
    archive.run(few, name="without", settings=settings, skip=["fit"], workers=1)
    page = Page(archive.report("without", night="2016-10-02"))
    (night,) = (night for night in page.pickers[0]["nights"] if night["date"] == "2016-10-02")
    assert (night["status"], night["why"]) == ("dropped", "out left it out.")
    assert page.headings[0] == "Spectrum"


def test_unaveraged_nights_are_not_drawn_as_one_spectrum(archive, few, tmp_path):
    archive.run(few, name="loose", skip=["average_nights", "fit"], workers=1)
    with pytest.raises(SelectionError, match="has no average over nights"):
        figures.spectrum(archive, "loose")
    assert "Kept: residuals" in archive.report("loose", out=tmp_path / "a.svg").read_text("utf-8")


def test_an_injection_is_drawn_against_what_came_back(archive, few):
    archive.inject(few, after="night_rfi", settings={"amplitude_k": 0.2}, name="in", workers=1)
    injected, returned = figures.variations(archive, "in").axes[0].lines
    assert injected.get_ydata().min() == pytest.approx(-200, abs=0.1)
    np.testing.assert_allclose(returned.get_ydata(), injected.get_ydata(), atol=1e-3)
    assert returned.get_label() == "After night_rfi: 100.0%"


def test_an_image_is_the_headline_figure(archive, tmp_path):
    done = cli("report", archive.path, FIRST, "--out", tmp_path / "new" / "b18.SVG")
    assert done.stdout == f"wrote {tmp_path / 'new' / 'b18.SVG'}\n"
    assert "RMS 24.6 mK" in (tmp_path / "new" / "b18.SVG").read_text("utf-8")
    assert archive.report(out=tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert figures.samples(archive, NAME)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("run", "name", "night", "message"),
    [
        ("halfs", "a.html", None, "did you mean 'halves'"),
        ("halves@3", "a.png", None, "has no version '3'"),
        (NAME, "a.txt", None, "name the file .html"),
        (NAME, "a.html", "2017:366", "is not a night"),
        (NAME, "a.html", "soon", "is not a night"),
        (NAME, "a.html", "2001-01-01", "did not select the night 2001-01-01"),
        (None, "a.html", "2001-01-01", "no data on the night"),
        (None, "a.png", "2016-09-06", "no raw spectra are stored for 2016-09-06"),
        (NAME, "a.png", "2016-09-06", "give only one"),
    ],
)
def test_refusals_write_nothing(archive, tmp_path, run, name, night, message):
    with pytest.raises(ArchiveError, match=message):
        archive.report(run, out=tmp_path / name, night=night)
    assert not list(tmp_path.iterdir())


def test_a_figure_says_what_a_run_lacks(archive):
    with pytest.raises(SelectionError, match="halves@1 has no final spectrum"):
        figures.spectrum(archive, "halves")
    with pytest.raises(SelectionError, match="has no LST bin at 3 h"):
        figures.spectrum(archive, NAME, lst_bin_hours=3)
    with pytest.raises(SelectionError, match="has no version '9'; it has 1, 2"):
        figures.filters(archive, f"{NAME}@9")
    with pytest.raises(SelectionError, match="no run 'other'"):
        figures.filters(archive, "other")
