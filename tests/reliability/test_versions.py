"""Formats that must open or be refused, and numbers that must not change unannounced."""

import hashlib
import json
import tarfile

import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline.steps import _spectra
from edges_archive.store._journal import CHECKPOINT, FORMAT_VERSION, checkpoint_writer, read_marker
from edges_archive.store._tables import TABLES
from tests import fixtures
from tests.reliability import step_numbers
from tests.reliability.scenarios import SWEEP
from tests.support import cli, contents, rows, value
from tests.tiny import write_day


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format-{}".format)
def old(request, tmp_path):
    return unpacked(request.param, tmp_path)


def unpacked(version, folder):
    with tarfile.open(fixtures.FOLDER / f"format-{version}.tar.xz") as tar:
        tar.extractall(folder, filter="data")
    return folder


def nearly(row):
    """Some views compute their values, so the last bits may differ between machines."""
    floats = {key: one for key, one in row.items() if isinstance(one, float)}
    return row | {key: pytest.approx(one, rel=1e-12, abs=0) for key, one in floats.items()}


@pytest.mark.parametrize("name", ["archive", "release"])
def test_every_format_opens_whole_and_answers_as_it_did(old, name):
    archive, before = Archive(old / name), contents(old / name)
    assert archive.verify().ok
    expected = json.loads((old / f"{name}.json").read_text())
    for query, found in fixtures.answers(archive, expected).items():
        assert found == list(map(nearly, expected[query])), query
    assert "2016_245_00.acq" in str(archive.lineage("tiny"))
    assert archive.reproduce("tiny", workers=1).ok
    archive.export(format="original", out=old / "back")
    returned = {hashlib.sha256(data).hexdigest() for data in contents(old / "back").values()}
    whole = "SELECT sha256 FROM files WHERE kind = 'acq'"
    assert {sha256 for (sha256,) in rows(archive, whole)} <= returned
    assert contents(old / name) == before


def test_every_format_takes_new_work(old):
    archive = Archive(old / "archive")
    archive.ingest(write_day(old / "raw", 5), workers=1)
    summary = archive.run("tiny@2", name="varied", settings={"adc.threshold": 0.5}, workers=1)
    assert summary.nights_kept == 2
    assert archive.verify().ok
    mine = Archive(old / "mine", create=True)
    mine.release_import(old / "release")
    assert value(mine, "SELECT count(*) FROM nights") == 2


def _grow(archive, raw):
    day = write_day(raw, 5)
    whole = day.read_bytes()
    for size in (9000, len(whole)):
        day.write_bytes(whole[:size])
        archive.ingest(day, workers=1)


def _correct(archive, raw):
    for value_there in ("0.3", "0.4"):
        (raw / "load.s1p").write_text(SWEEP.replace("0.2", value_there))
        archive.ingest(raw / "load.s1p", workers=1)


def _retract_one_path(archive, raw):
    (raw / "stray.s1p").write_text(SWEEP)
    archive.ingest(raw / "stray.s1p", workers=1)
    archive.retract(files="stray.s1p", reason="a test")


def _flag_and_unflag(archive, _raw):
    archive.unflag(archive.flag(nights="2016-09-01", reason="rain").flag_id, reason="dry")


def _assign_and_unassign(archive, _raw):
    archive.unassign(archive.assign(file="antenna.s1p").assignment_id, reason="a test")


@pytest.mark.parametrize(
    ("write", "version"),
    [
        (_grow, 2),
        (_correct, 2),
        (_retract_one_path, 2),
        (_flag_and_unflag, 2),
        (_assign_and_unassign, 2),
        (lambda archive, _: archive.quicklook(workers=1), 1),
        (lambda archive, raw: archive.ingest(write_day(raw, 5), workers=1), 1),
    ],
)
def test_format_1_takes_each_new_write_and_keeps_every_old_row(
    tmp_path, monkeypatch, caplog, write, version
):
    monkeypatch.setattr(checkpoint_writer, "_LEAST_BYTES", 0)
    path = unpacked(1, tmp_path) / "archive"
    records = contents(path / "journal")
    (tmp_path / "raw").mkdir()
    write(Archive(path), tmp_path / "raw")

    assert read_marker(path).format_version == version
    assert caplog.text.count("now has format version 2") == version - 1
    assert (path / CHECKPOINT).is_file()
    assert records.items() <= contents(path / "journal").items()
    expected = json.loads((tmp_path / "archive.json").read_text())
    for query, found in fixtures.answers(Archive(path), expected).items():
        old_rows = list(map(nearly, expected[query]))
        assert [row for row in found if row in old_rows] == old_rows, query
    assert Archive(path).verify().ok


@pytest.mark.parametrize(("name", "inner"), [("archive", ""), ("release", "data")])
def test_a_newer_format_is_refused_by_name_and_left_alone(old, name, inner):
    marker, newer = old / name / inner / "archive.toml", FORMAT_VERSION + 1
    marker.write_text(f'format_version = {newer}\nanything = "else"\n')
    before = contents(old)
    (line,) = cli("status", old / name, status=1).stderr.splitlines()
    assert f"{marker} has format version {newer}" in line
    assert line.endswith("upgrade edges-archive")
    with pytest.raises(ArchiveError, match=f"format version {newer}"):
        Archive(old / name, create=True).verify(repair=True)
    assert contents(old) == before


@pytest.fixture(scope="module")
def fixed_inputs(tmp_path_factory):
    return step_numbers.archive_of_inputs(tmp_path_factory.mktemp("numbers"))


def test_no_steps_numbers_change_under_the_same_version(fixed_inputs):
    found, record = step_numbers.measure(fixed_inputs), step_numbers.recorded()
    assert step_numbers.changed(found, record) == [], "give the first of these a new version"
    assert found.keys() == record.keys(), "run make docs"
    assert set(steps.__all__) - step_numbers.WITHOUT_PRODUCTS <= {
        lineage.split()[0] for lineage in found
    }
    # An undeclared table would pass for a plug-in's, with no units and no page in the manual.
    assert {name.split(".")[0] for columns in found.values() for name in columns} <= TABLES.keys()


def test_a_change_of_a_hundredth_of_a_millikelvin_is_noticed(tmp_path, monkeypatch):
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest([write_day(tmp_path / "raw", day) for day in range(4)], workers=1)
    monkeypatch.setattr(_spectra, "LOAD_K", _spectra.LOAD_K + 1e-5)
    found = step_numbers.measure(archive, ["gathered"])
    (change,) = step_numbers.changed(found, step_numbers.recorded())
    assert change.startswith("gather: float_spectra.data was")
