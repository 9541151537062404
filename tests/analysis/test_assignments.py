"""Calibrations by date, and runs that take nights or cuts from others, on simulated data."""

import shutil

import numpy as np
import pytest

from edges_archive import Archive, RecipeError, SelectionError, simulate_campaign
from tests.support import METADATA, cli, rows, value

FIRST, SECOND = "night <= '2020-12-02'", "night > '2020-12-02'"
OLD_SWEEP, NEW_SWEEP = "raw/antenna/simulated_low_antenna.s1p", "raw/antenna/later_low_antenna.s1p"
# The nights do not share a calibration that fits them, so B18's limit on their RMS is lifted.
QUICK = {"skip": ["night_rms", "beam", "fit"], "workers": 1}


def write_sweep(source, target, scale):
    table = np.loadtxt(source, comments=("!", "#")) * [1, scale, scale]
    np.savetxt(target, table, header="Hz S RI R 50")


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seasons")
    simulate_campaign(folder / "raw", nights=4, cycles=6)
    write_sweep(folder / OLD_SWEEP, folder / NEW_SWEEP, 1.001)
    archive = Archive(folder / "archive", create=True)
    assert not archive.ingest(folder / "raw", workers=1).refused
    archive.run("edges2-receiver", name="old", workers=1)
    archive.run("old", name="new", settings={"receiver.load_terms": 7}, workers=1)
    for name, where, sweep in (("old", FIRST, OLD_SWEEP), ("new", SECOND, NEW_SWEEP)):
        own = {"receiver.from_run": name, "antenna_s11.sweep": f"path = '{sweep}'"}
        archive.run("b18", name=f"{name}-alone", where=where, settings=own, **QUICK)
    shutil.rmtree(folder / "raw" / "field")
    return folder


@pytest.fixture
def archive(campaign, tmp_path):
    return Archive(shutil.copytree(campaign / "archive", tmp_path / "archive"))


@pytest.fixture
def assigned(archive):
    archive.assign(run="old", end="2020-12-02")
    archive.assign(run="new", start="2020:338")
    archive.assign(file=OLD_SWEEP, end="2020-12-03T00:00")
    archive.assign(file="later_low_antenna.s1p", start="2020-12-03")
    return archive


def calibrations(archive, run):
    query = f"SELECT receiver, antenna_s11 FROM run_nights WHERE run = '{run}' ORDER BY night"
    return rows(archive, query)


def nights_k(archive, *runs):
    return np.concatenate([archive.load(run=run, step="night_spectra").data for run in runs])


def test_two_seasons_give_each_night_what_its_season_alone_gives(assigned, tmp_path):
    summary = assigned.run("b18", **QUICK)
    assert (summary.nights_kept, summary.computed, summary.warnings) == (4, 1, ())
    alone = nights_k(assigned, "old-alone", "new-alone")
    assert np.array_equal(nights_k(assigned, "b18"), alone, equal_nan=True)
    assert calibrations(assigned, "b18") == [("old@1", OLD_SWEEP)] * 2 + [("new@1", NEW_SWEEP)] * 2
    assert {OLD_SWEEP, NEW_SWEEP} <= {file.path for file in assigned.lineage("b18").files}
    assert not assigned.run("b18", **QUICK).is_new

    assigned.unassign(value(assigned, "SELECT min(assignment_id) FROM assignments"), reason="test")
    assigned.jackknife("b18", by="day(night) % 2", name="halves", workers=1)
    assert calibrations(assigned, "halves/1") == [("old@1", OLD_SWEEP), ("new@1", NEW_SWEEP)]
    assigned.release_build("b18", metadata=METADATA, out=tmp_path / "release", raw=True)
    outcome = Archive(tmp_path / "release").reproduce("b18", workers=1)
    assert {one.verdict for one in outcome.products} == {"identical"}


def test_a_night_with_no_calibration_is_listed_and_not_calibrated(archive):
    archive.assign(run="old", end="2020-12-02")
    archive.assign(run="new", start="2020-12-03T23:59", instrument="mid")
    archive.assign(file=OLD_SWEEP)
    summary = archive.run("b18", **QUICK)
    assert (summary.nights_kept, summary.nights_selected) == (2, 4)
    left_out = rows(archive, "SELECT reason FROM run_nights WHERE run = 'b18' AND NOT kept")
    assert len(left_out) == 2
    assert all("no receiver calibration is assigned" in reason for (reason,) in left_out)
    assert len(nights_k(archive, "b18")) == 2
    with pytest.raises(SelectionError, match="no night can be calibrated"):
        archive.run("b18", where=SECOND, **QUICK)


def test_a_night_across_two_assignments_takes_neither(archive):
    query = "SELECT median(time_utc) FROM selections WHERE run = 'old-alone' AND day(night) = 2"
    middle = value(archive, query)
    archive.assign(run="old", end=middle)
    archive.assign(run="new", start=middle)
    archive.assign(file=OLD_SWEEP)
    assert archive.run("b18", **QUICK).nights_kept == 3
    reason = value(archive, "SELECT reason FROM run_nights WHERE run = 'b18' AND NOT kept")
    assert "old@1 and new@1" in reason


def test_a_recipe_that_names_its_own_input_keeps_it_and_says_so(assigned):
    own = {"receiver.from_run": "old"}
    for recipe in ("b18", "seasons@1"):
        assigned.run("b18", name="seasons", **QUICK)
        summary = assigned.run(recipe, name="own", settings=own, **QUICK)
        assert calibrations(assigned, "own")[-1] == ("old@1", NEW_SWEEP)
        assert "its own receiver calibration, through receiver.from_run" in summary.warnings[0]


def test_a_corrected_file_keeps_its_assignment(archive, campaign, tmp_path):
    path = tmp_path / "low_antenna.s1p"
    archive.assign(run="old")
    results = []
    for scale in (1.002, 1.003):
        write_sweep(campaign / OLD_SWEEP, path, scale)
        archive.ingest(path, workers=1)
        if not results:
            archive.assign(file=path)
        archive.run("b18", where="day(night) = 1", **QUICK)
        results.append(nights_k(archive, "b18"))
    assert np.nanmax(abs(results[0] - results[1])) > 0.1


def test_overlaps_and_useless_sources_are_refused(assigned):
    done = cli("assign", assigned.path, "--run", "new", "--from", "2020-12-02T12:00", status=1)
    assert "overlaps assignment" in done.stderr
    assert not assigned.assign(run="old", end="2020-12-02").is_new
    for source, message in [
        ({"file": "2020_336_00.acq"}, "is of kind acq"),
        ({"file": "absent.s1p"}, "no ingested file"),
        ({"run": "old", "role": "antenna_s11"}, "has no antenna sweep"),
    ]:
        with pytest.raises(SelectionError, match=message):
            assigned.assign(**source)
    assert value(assigned, "SELECT count(*) FROM assignments") == 4


def combine(archive, where):
    settings = {"select.from": "run_nights", "select.where": where}
    return archive.run("b18-nightly", name="both", settings=settings, skip=["night_rms", "fit"])


def test_the_nights_of_two_runs_are_combined_with_their_lineage(assigned):
    assert combine(assigned, "run LIKE '%-alone'").nights_kept == 4
    assigned.run("b18", **QUICK)
    whole, combined = (assigned.load(run=run).data for run in ("b18", "both"))
    assert np.array_equal(whole, combined, equal_nan=True)
    assert (
        sum(file.kind == "acq" and "field" in file.path for file in assigned.lineage("both").files)
        == 4
    )
    assert {one.verdict for one in assigned.reproduce("both", workers=1).products} == {"identical"}
    with pytest.raises(SelectionError, match="would count twice"):
        combine(assigned, "run IN ('b18', 'old-alone')")
    assigned.flag(nights="2020-12-03", reason="a storm")
    assert combine(assigned, "run LIKE '%-alone'").nights_kept == 3
    study = assigned.jackknife("both", by="run", workers=1)
    assert sorted(study.table["n_nights"].to_pylist()) == [1, 2]


def test_a_run_takes_its_cuts_and_flags_from_another(tiny):
    strict = {"adc.threshold": 0.5, "fm.threshold": 1e4, "night_rms.threshold": 1e3}
    assert tiny.run("tiny@1", name="loose", settings=strict, workers=1).cycles_kept == 96
    summary = tiny.run("tiny@1", name="same", cuts_from="loose", workers=1)
    assert (summary.cycles_kept, summary.nights_kept) == (96, 4)
    assert np.array_equal(tiny.load(run="same").data, tiny.load(run="loose").data, equal_nan=True)
    assert tiny.reproduce("same", workers=1).ok
    tiny.run("loose", name="fewer", where="day(night) < 4", workers=1)
    assert tiny.run("tiny@1", cuts_from="fewer", workers=1).nights_kept == 3
    with pytest.raises(RecipeError, match="no cuts to take"):
        tiny.run("tiny@1", skip=["adc", "fm", "night_rms"], cuts_from="loose", workers=1)
