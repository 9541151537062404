"""What a run refuses or warns of in its selection and its filters. The data are simulated."""

import subprocess
import sys

import numpy as np
import pytest

from edges_archive import Archive, RecipeError, SelectionError, step
from edges_archive.analysis import astrometry
from edges_archive.analysis.pipeline._results import reproduce
from edges_archive.store._journal import outdated_runs
from tests import tiny as campaign
from tests.support import columns, value

DARK = {"dark.step": "sun", "dark.after": "average"}


def test_the_sun_filter_judges_an_average_over_its_whole_span(tiny):
    with pytest.raises(SelectionError, match="step dark removed the last 4 spectra"):
        tiny.run("tiny@1", settings=DARK, workers=1)
    night_time = "hour(time_utc) BETWEEN 12 AND 20"
    assert tiny.run("tiny@1", where=night_time, settings=DARK, workers=1).nights_kept == 4
    query = "SELECT statistic FROM night_flags WHERE filter = 'dark' ORDER BY night"
    of_cycles = f"SELECT max(sun_alt_deg) AS alt FROM integrations WHERE {night_time} GROUP BY night ORDER BY night"  # noqa: E501
    highest_deg = columns(tiny, of_cycles)["alt"]
    assert columns(tiny, query)["statistic"] == pytest.approx(highest_deg, abs=1e-6)


def test_the_sun_filter_refuses_imported_nights(tiny):
    with pytest.raises(RecipeError, match="one time stamp would stand for many hours"):
        tiny.run("b18-nightly", settings={"dark.step": "sun", "dark.before": "band"})


def test_a_filter_of_cycles_warns_on_averages_and_the_warning_is_stored(tiny):
    tiny.run("tiny@1", name="late", settings={"adc.after": "average"}, workers=1)
    query = "SELECT DISTINCT message FROM run_warnings WHERE step = 'adc'"
    assert "mean of its cycles" in value(tiny, query)


@pytest.mark.parametrize(
    ("shift_deg", "version", "verdict"),
    [(0.001, "newer", "close"), (0.1, "newer", "differs"), (0.001, None, "differs")],
)
def test_reproduce_tells_a_new_table_of_the_earths_rotation_from_a_real_difference(
    tiny, monkeypatch, shift_deg, version, verdict
):
    tiny.run("tiny@1", name="dark", settings={"sun.step": "sun", "sun.after": "adc"}, workers=1)
    sun_alt_deg = astrometry.sun_alt_deg
    monkeypatch.setattr(astrometry, "sun_alt_deg", lambda *given: sun_alt_deg(*given) + shift_deg)
    if version:
        monkeypatch.setattr(reproduce.metadata, "version", lambda _: version)
    outcome = tiny.reproduce("dark", workers=1)
    assert {one.verdict for one in outcome.products if one.step == "sun"} == {verdict}
    assert ("astropy-iers-data" in str(outcome)) == (verdict == "close")


def test_two_files_of_the_same_times_are_not_averaged_unless_both_are_named(tiny, monkeypatch):
    stamps = campaign.times_utc(0) + np.timedelta64(1, "s")
    monkeypatch.setattr(campaign, "times_utc", lambda *_: stamps)
    folder = tiny.path.parent
    tiny.ingest(campaign.write_day(folder / "elsewhere", 0).parent, workers=1)
    with pytest.raises(SelectionError, match="two files that cover the same times of 2016-09-01"):
        tiny.run(folder / "tiny.toml", workers=1)
    ids = columns(tiny, "SELECT file_id FROM files WHERE name LIKE '2016_245%'")["file_id"]
    both = tiny.run(folder / "tiny.toml", where=f"file_id IN {tuple(ids)}", workers=1)
    assert both.cycles_selected == 48


def test_a_corrected_file_puts_its_runs_out_of_date(tiny):
    assert outdated_runs(tiny._store.state()) == []
    tiny.retract(files="2016_246_00.acq", reason="a test")
    (outdated,) = outdated_runs(tiny._store.state())
    assert (outdated.label, outdated.causes) == ("tiny@1", ["2016_246_00.acq was retracted"])


def test_a_filter_of_ones_own_gives_the_same_flags_whatever_ran_before(tmp_path):
    def judge(measure, *, threshold: float = 128.0):
        return measure > threshold

    @step(judge=judge, name="rows_per_call")
    def rows_per_call(spectra):
        return np.full(len(spectra), len(spectra))

    campaign.write_day(tmp_path / "raw", 0, cycles=150)
    (tmp_path / "tiny.toml").write_text(campaign.RECIPE)
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(tmp_path / "raw", workers=1)
    settings = {"mine.step": "rows_per_call", "mine.after": "dicke"}
    for where in ("cycle < 40", None):
        archive.run(tmp_path / "tiny.toml", where=where, settings=settings, workers=1)
    query = "SELECT statistic FROM integration_flags WHERE filter = 'mine' ORDER BY cycle"
    assert columns(archive, query)["statistic"].tolist() == [128] * 128 + [22] * 22


def test_workers_import_nothing_from_the_current_folder(tmp_path):
    (tmp_path / "release").mkdir()
    for name in ("random", "signal", "pickle"):
        (tmp_path / "release" / f"{name}.py").write_text("open('imported', 'w').close()")
    (tmp_path / "script.py").write_text(
        "from edges_archive.store._support import run_tasks\n"
        "print(sorted(run_tasks(abs, [-1, -2], workers=2)))"
    )
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, cwd=tmp_path / "release", capture_output=True, check=True)
    assert done.stdout.strip() == b"[(0, 1), (1, 2)]"
    assert not (tmp_path / "release" / "imported").exists()


def test_a_band_of_cycles_that_nothing_reads_warns(tiny):
    settings = {"far.step": "flag_bands", "far.bands_mhz": [[130, 140]], "far.before": "average"}
    warnings = tiny.run("tiny@1", settings=settings, workers=1).warnings
    assert any("no later step reads 130-140 MHz" in warning for warning in warnings)
