"""Walking, refusing, ingesting again, superseding and healing."""

import errno
import hashlib
import os

import pytest
from msgspec.structs import replace

from edges_archive import ArchiveError
from edges_archive.ingest import _acq
from edges_archive.ingest._engine import commit, driver, store_file, worker
from edges_archive.store._files import disk as _disk
from edges_archive.store._files import read_table, write_table
from edges_archive.store._journal.entries import Omission, Retraction
from tests.ingest.ingest_support import (
    acq,
    commits,
    new_archive,
    one,
    paths,
    put,
    rows,
    sweep,
)
from tests.support import cli

LFS = b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n"
BACKWARDS = b"# Hz S RI R 50\n6e7 0.1 0.1\n5e7 0.1 0.1\n"
THERMISTOR = (
    b"Date,Time,LNA Voltage,LNA Thermistor (Ohm),LNA (C),SP4T Voltage,SP4T Thermistor (Ohm),"
    b"SP4T (C),Load Voltage,Load-thermistor (Ohm),Load (C),Room_Temp(C)\n"
    b"11/25/2019,16:2:39,0,50,205,1,10000,25,1,10000,25,22\n"
)


@pytest.fixture
def archive(tmp_path):
    return new_archive(tmp_path)


@pytest.fixture
def disk(tmp_path):
    files = {"2016/day.acq": acq(range(3)), "S11/Ambient01/Open01.s1p": sweep()}
    return put(tmp_path / "disk", files)


def test_content_decides_the_format_and_paths_are_relative(archive, tmp_path):
    files = {"a/spectra.dat": acq(range(3)), 'it\'s [é] "x"/sweep.acq': sweep()}
    done = archive.ingest(put(tmp_path / "disk", files))
    assert (dict(done.kinds), done.n_integrations) == ({"acq": 1, "vna": 1}, 3)
    assert rows(archive, "SELECT path, sha256, bytes FROM files ORDER BY path") == [
        (f"disk/{name}", hashlib.sha256(data).hexdigest(), len(data))
        for name, data in files.items()
    ]
    assert rows(archive, "SELECT DISTINCT instrument, source FROM integrations") == [
        ("low", "antenna")
    ]
    assert all(str(tmp_path) not in p.read_text() for p in archive.path.glob("journal/*"))


def test_the_command_names_each_bad_file_and_lands_the_others(disk, tmp_path):
    put(disk, {"bad.s1p": BACKWARDS, "empty.acq": b"", "lfs.acq": LFS, "photo.jpg": b"\xff\xd8\0"})
    done = cli("ingest", tmp_path / "archive", disk, status=1)
    (refusal,) = [line for line in done.stderr.splitlines() if "bad.s1p" in line]
    assert refusal.startswith("error: ")
    assert "line 3" in refusal
    for name, cause in (("empty.acq", "empty"), ("lfs.acq", "LFS"), ("photo.jpg", "")):
        assert any(f"{name}: " in line and cause in line for line in done.stderr.splitlines())
    assert done.stdout == "added 2 files (1 acq, 1 vna) with 3 new cycles; 3 skipped; 1 refused\n"
    assert one(new_archive(tmp_path), "SELECT count(*) FROM files") == 2


def test_a_misspelt_path_makes_no_archive(tmp_path):
    assert "nowhere" in cli("ingest", tmp_path / "archive", tmp_path / "nowhere", status=1).stderr
    assert not (tmp_path / "archive").exists()


def test_only_a_named_file_is_refused_for_being_unknown(archive, tmp_path):
    folder = put(tmp_path / "disk", {"photo.jpg": b"\xff\xd8\0", "empty.acq": b""})
    assert not archive.ingest(folder).refused
    done = archive.ingest([folder / "photo.jpg", folder / "empty.acq", folder / "absent"])
    assert sorted(line.split(": ")[0] for line in done.refused) == [
        str(folder / "absent"),
        str(folder / "photo.jpg"),
    ]
    assert (len(done.skipped), commits(archive)) == (1, 0)


def test_the_walk_survives_loops_pipes_and_the_archive_itself(disk):
    archive = new_archive(disk)
    new_archive(disk / "other")
    put(disk, {".hidden/a.s1p": sweep(1), "S11.old/b.s1p": sweep(2)})
    put(disk, {"published/bagit.txt": b"x", "published/release.json": b"{}"})
    (disk / "2016" / "up").symlink_to(disk.parent)
    (disk / "dangling").symlink_to("nowhere")
    (disk / "itself").symlink_to("itself")
    os.mkfifo(disk / "pipe")
    done = archive.ingest(disk)
    assert paths(archive) == ["disk/2016/day.acq", "disk/S11/Ambient01/Open01.s1p"]
    assert not done.refused
    assert sorted(line.removeprefix(f"{disk}/").split(":")[0] for line in done.skipped) == [
        *(".hidden", "2016/up", "S11.old", "archive", "dangling", "itself"),
        *("other/archive", "pipe", "published"),
    ]
    assert archive.ingest(disk / "S11.old").added


def test_a_name_that_is_not_utf8_is_read_as_latin1(archive, tmp_path):
    archive.ingest(put(tmp_path / "disk", {os.fsdecode(b"mesur\xe9.s1p"): sweep()}))
    assert paths(archive) == ["disk/mesuré.s1p"]


def test_an_unreadable_file_is_refused_and_the_others_land(archive, disk, monkeypatch):
    opening = type(disk).open

    def guarded(path, *arguments, **options):
        if path.name == "day.acq":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return opening(path, *arguments, **options)

    monkeypatch.setattr(type(disk), "open", guarded)
    done = archive.ingest(disk)
    assert done.refused == [f"{disk}/2016/day.acq: Permission denied"]
    assert len(done.added) == 1


def test_a_full_disk_stops_everything_and_changes_nothing(archive, disk, monkeypatch):
    def full(path, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_disk, "write_synced", full)
        with pytest.raises(OSError, match="No space") as raised:
            archive.ingest(disk)
    assert str(archive.path) in raised.value.filename
    assert commits(archive) == 0
    assert len(archive.ingest(disk).added) == 2


def test_a_file_that_changes_while_it_is_read_is_refused(archive, disk, monkeypatch):
    target, store = disk / "S11/Ambient01/Open01.s1p", store_file.store_parsed

    def growing(*arguments):
        target.write_bytes(sweep() + b"9e7 0 0\n")
        return store(*arguments)

    monkeypatch.setattr(store_file, "store_parsed", growing)
    assert "changed while it was being read" in archive.ingest(target).refused[0]


def test_ingesting_again_from_above_or_below_adds_nothing(archive, disk, monkeypatch):
    archive.ingest(disk / "S11")
    archive.ingest(disk)
    before = commits(archive)
    monkeypatch.setattr(worker, "_read", None)
    for again in (disk, disk / "2016", disk / "2016/day.acq", disk / "S11/../S11/Ambient01"):
        done = archive.ingest(again)
        assert done.unchanged
        assert not done.added + done.updated + done.refused
    assert commits(archive) == before
    assert paths(archive) == ["S11/Ambient01/Open01.s1p", "disk/2016/day.acq"]


def test_a_new_day_of_a_known_length_is_hashed_once(archive, disk, monkeypatch):
    archive.ingest(disk)
    monkeypatch.setattr(worker, "file_sha256", None)
    assert archive.ingest(put(disk, {"next.acq": acq(range(3, 6))}) / "next.acq").added


def test_equal_bytes_in_two_sets_of_sweeps_both_count(archive, tmp_path):
    names = [f"S11/ReceiverReading0{run}/ReceiverReading01.s1p" for run in (1, 2)]
    lab = put(tmp_path / "lab", dict.fromkeys(names, sweep()))
    for _ in range(2):
        archive.ingest([lab / name for name in names])
        assert rows(archive, "SELECT run_number FROM files ORDER BY 1") == [(1,), (2,)]
    assert (one(archive, "SELECT count(*) FROM reflections"), commits(archive)) == (5, 1)


def test_paths_that_only_look_alike_are_both_kept(archive, tmp_path):
    folder = put(tmp_path / "d", {"x.acq": acq([0]), "d/x.acq": acq([0])})
    for _ in range(2):
        archive.ingest(folder)
    assert (paths(archive), commits(archive)) == (["d/d/x.acq", "d/x.acq"], 1)


def test_an_instrument_supersedes_and_is_remembered(archive, disk):
    put(disk, {"copy/of.acq": acq(range(3))})
    archive.ingest(disk)
    assert archive.ingest(disk / "2016", instrument="mid").updated == [f"{disk}/2016/day.acq"]
    assert not archive.ingest(disk).updated
    archive.ingest(disk / "2016", source="ambient")
    for view in ("integrations", "files WHERE kind = 'acq'"):
        query = f"SELECT DISTINCT instrument, source FROM {view}"
        assert rows(archive, query) == [("mid", "ambient")]
    assert sum(r.kind == "acq" for r in archive._store.state().readings.values()) == 3


def test_a_copy_whose_path_suggests_another_instrument_warns(archive, disk, caplog):
    archive.ingest(disk)
    archive.ingest(put(disk.parent / "mro", {"mid/2016/2016_250_02.acq": acq(range(3))}))
    assert "stay under instrument 'low', though this path suggests 'mid'" in caplog.text


def test_each_stretch_of_a_joined_file_keeps_its_source(archive, tmp_path):
    amb, hot = (_acq.format_header({"site": "mro", "instrument": load}) for load in ("amb", "hot"))
    folder = put(tmp_path / "disk", {"both.acq": amb + acq([0, 1]) + hot + acq([2])})
    archive.ingest(folder)
    next(archive.path.glob("tables/cycles/*")).unlink()
    archive.ingest(folder)
    query = "SELECT list(source ORDER BY cycle) FROM integrations"
    assert one(archive, query) == ["ambient", "ambient", "hot_load"]
    archive.ingest(folder, source="ambient")
    assert one(archive, query) == ["ambient"] * 3


def test_a_time_zone_supersedes_and_is_remembered(archive, tmp_path):
    folder = put(tmp_path / "lab", {"Ambient_01_2019_329_16_02_35_lab.csv": THERMISTOR})
    hours = []
    for offset in (None, -7, 0, None):
        archive.ingest(folder, utc_offset_hours=offset)
        hours.append(one(archive, "SELECT hour(time_utc) FROM thermistor"))
    assert hours == [23, 23, 16, 16]
    assert (commits(archive), len(archive._store.state().readings)) == (2, 2)


@pytest.mark.parametrize(
    "option",
    [{"date_order": "ymd"}, {"utc_offset_hours": 99}, {"survey_mhz": -1}, {"instrument": ""}],
)
def test_options_that_make_no_sense_are_refused_by_name(archive, disk, option):
    with pytest.raises(ArchiveError, match=next(iter(option))):
        archive.ingest(disk, **option)


@pytest.mark.parametrize("harm", ["flip", "delete", "omit"])
def test_ingesting_again_heals_every_stored_file(archive, disk, harm):
    archive.ingest(disk, instrument="mid")
    blobs = archive._store.state().blobs()
    good = {path: (archive.path / path).read_bytes() for path in blobs}
    for path, data in good.items():
        if harm == "flip":
            (archive.path / path).write_bytes(bytes([data[0] ^ 1]) + data[1:])
        else:
            (archive.path / path).unlink()
        if harm == "omit":
            archive._store.commit("clean", [Omission(reason="test", paths=[path])])
        assert len(archive.ingest(disk).updated) == 1
        assert (archive.path / path).read_bytes() == data
        assert archive._store.state().blobs() == blobs


def test_a_retracted_file_can_be_ingested_again(archive, disk):
    archive.ingest(disk)
    file_id = one(archive, "SELECT file_id FROM files WHERE kind = 'acq'")
    archive._store.commit("retract", [Retraction(reason="test", file_id=file_id)])
    assert archive.ingest(disk).added == [f"{disk}/2016/day.acq"]
    assert one(archive, "SELECT count(*) FROM integrations") == 3


def test_damage_is_a_warning_and_a_row_of_problems(archive, tmp_path, caplog):
    cut = b"".join(acq([n])[:-20] + b"\n" for n in range(1, 8))
    files = {"cut.acq": acq([0]) + cut, "header.acq": _acq.format_header({"site": "mro"})}
    done = archive.ingest(put(tmp_path / "disk", files))
    assert (len(done.added), done.refused, done.n_integrations) == (2, [], 1)
    lost = (
        "SELECT count(*), min(line) FROM problems JOIN files USING (file_id) WHERE name = 'cut.acq'"
    )
    ((count, line),) = rows(archive, lost)
    assert f"cut.acq, line {line}: " in caplog.text
    assert f"cut.acq: {count - 5} more, in the view problems" in caplog.text


def test_doubts_about_several_files_are_noted_once(archive, disk, monkeypatch, caplog):
    def doubt(root, state, file_ids):
        return [(min(file_ids), "these disagree")]

    monkeypatch.setattr(commit, "cross_check", doubt)
    for _ in range(2):
        archive.ingest(disk)
    assert rows(archive, "SELECT line, message FROM problems") == [(None, "these disagree")]
    assert (caplog.text.count("these disagree"), commits(archive)) == (1, 2)


def test_an_interrupted_ingest_keeps_its_finished_files(archive, tmp_path, monkeypatch):
    folder = put(tmp_path / "disk", {f"{n}.acq": acq([n]) for n in range(4)})
    store, read = _acq.store_acq, []

    def interrupted(root, source, **options):
        read.append(source.name)
        if len(read) == 3:
            raise KeyboardInterrupt
        return store(root, source, **options)

    monkeypatch.setattr(_acq, "store_acq", interrupted)
    monkeypatch.setattr(driver, "_BATCH_FILES", 1)
    with pytest.raises(KeyboardInterrupt):
        archive.ingest(folder, workers=1)
    assert paths(archive) == ["disk/0.acq", "disk/1.acq"]
    archive.ingest(folder, workers=1)
    assert read == ["0.acq", "1.acq", "2.acq", "2.acq", "3.acq"]


def test_progress_rises_to_the_bytes_found(archive, disk):
    seen = []
    archive.ingest(disk, progress=lambda what, done, total: seen.append((done, total)))
    size = len(acq(range(3))) + len(sweep())
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == ((0, size), (size, size))


def test_a_newer_reader_that_gives_the_same_values_changes_nothing(archive, disk):
    archive.ingest(disk / "S11")
    (reading,) = archive._store.state().files.values()
    table, original = reading.blobs
    undescribed = read_table(archive.path, table).replace_schema_metadata({})
    blobs = [write_table(archive.path, table.table, undescribed), original]
    older = replace(reading, reading_id="0" * 16, reader_version="0", blobs=blobs)
    archive._store.commit("ingest", [older])
    assert archive.ingest(disk / "S11").unchanged
    assert list(archive._store.state().files.values()) == [older]
