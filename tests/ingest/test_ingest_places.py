"""Grown, corrected and namesake files: a place on disk has one current content."""

import gzip
import io
import shlex
import shutil
import tarfile
import zipfile

import pytest
from msgspec.structs import replace

from edges_archive.ingest import _discovery
from edges_archive.store._journal import Occurrence
from tests.ingest.ingest_support import acq, commits, new_archive, one, paths, put, rows, sweep
from tests.ingest.test_ingest_containers import as_tar, as_zip
from tests.ingest.test_ingest_paths import THERMISTOR
from tests.support import cli, contents

CYCLES = "SELECT count(*) FROM integrations"
LOG = "Resistance/Ambient_01_2019_329_16_02_35_lab.csv"


@pytest.fixture
def archive(tmp_path):
    return new_archive(tmp_path)


def exported(archive):
    out = archive.path.parent / "back"
    shutil.rmtree(out, ignore_errors=True)
    archive.export(format="original", out=out)
    return contents(out)


def stored_bytes(archive):
    folders = (archive.path / "tables", archive.path / "originals")
    return sum(len(data) for folder in folders for data in contents(folder).values())


def id_of(archive, path):
    return one(archive, f"SELECT file_id FROM files WHERE path = '{path}'")


def forget_places(archive):
    """Leave the archive's records as format 1 wrote them."""
    found = archive._store.state().occurrences.values()
    archive._store.commit("ingest", [replace(one, places=[], container="") for one in found])


def test_a_corrected_file_supersedes_and_says_so(archive, tmp_path, caplog):
    disk = put(tmp_path / "disk", {"day.acq": acq(range(3))})
    archive.ingest(disk)
    assert archive._store.state().format_version == 1
    earlier = id_of(archive, "disk/day.acq")
    put(disk, {"day.acq": acq(range(3), seed=1)})
    done = archive.ingest(disk)
    assert f"superseded disk/day.acq ({earlier}) by a corrected file" in str(done)
    assert (one(archive, CYCLES), paths(archive)) == (3, ["disk/day.acq"])
    assert "other values" not in caplog.text
    assert not archive.clean().files
    archive.retract(files=[earlier], reason="wrong")
    assert archive.clean(delete=True).files
    assert exported(archive) == {"disk/day.acq": acq(range(3), seed=1)}


@pytest.mark.parametrize("from_one_place", [True, False])
def test_a_growing_day_takes_the_space_of_one_ingest(archive, tmp_path, from_one_place):
    for hour in range(1, 5):
        folder = tmp_path / str(hour * (not from_one_place)) / "disk"
        done = archive.ingest(put(folder, {"day.acq": acq(range(2 * hour))}))
        assert done.n_integrations == 2
    assert "by a grown file" in done.superseded[0]
    archive.clean(delete=True)
    once = new_archive(tmp_path / "once")
    once.ingest(folder)
    assert (one(archive, CYCLES), stored_bytes(archive)) == (8, stored_bytes(once))
    archive.retract(files=["day.acq"], reason="rain")
    assert one(archive, CYCLES) == 0


def test_an_old_snapshot_does_not_come_back(archive, tmp_path):
    early = put(tmp_path / "early/disk", {"day.acq": acq(range(2))})
    archive.ingest(early)
    archive.ingest(put(tmp_path / "late/disk", {"day.acq": acq(range(4))}))
    assert "superseded by a grown file" in archive.ingest(early).skipped[0]
    assert (one(archive, CYCLES), paths(archive)) == (4, ["disk/day.acq"])


def test_a_growing_compressed_file_is_freed_too(archive, tmp_path):
    for count in (2, 4):
        disk = put(tmp_path / "disk", {"day.acq.gz": gzip.compress(acq(range(count)))})
        archive.ingest(disk)
    archive.clean(delete=True)
    once = new_archive(tmp_path / "once")
    once.ingest(disk)
    assert stored_bytes(archive) == stored_bytes(once)


def test_the_tree_comes_back_as_it_last_was(archive, tmp_path):
    for seed in (0, 1, 0):
        archive.ingest(put(tmp_path / "disk", {"a.s1p": sweep(seed)}))
        assert exported(archive) == {"disk/a.s1p": sweep(seed)}
        assert one(archive, "SELECT count(*) FROM reflections") == 5


def test_two_files_can_swap_their_names(archive, tmp_path):
    for first, second in ((0, 3), (3, 0)):
        files = {"disk/a.acq": acq([first]), "disk/b.acq": acq([second])}
        archive.ingest(put(tmp_path, files) / "disk")
    assert (exported(archive), one(archive, CYCLES)) == (files, 2)


def test_a_correction_keeps_the_options_that_were_chosen(archive, tmp_path):
    disk = put(tmp_path / "disk", {LOG: THERMISTOR, "day.acq": acq([0])})
    archive.ingest(disk, utc_offset_hours=0, instrument="mid", site="devon")
    put(disk, {LOG: THERMISTOR.replace(b"16:2:", b"17:2:"), "day.acq": acq([1])})
    archive.ingest(disk)
    assert rows(archive, "SELECT hour(time_utc) FROM thermistor") == [(17,)]
    query = "SELECT instrument, round(sun_alt_deg) FROM integrations"
    assert rows(archive, query) == [("mid", -1)]


def test_a_namesake_stays_until_the_command_in_its_warning_is_run(archive, tmp_path, caplog):
    first = put(tmp_path / "a/lab", {"x.s1p": sweep(0), "y.s1p": sweep(5)})
    second = put(tmp_path / "it's/lab", {"x.s1p": sweep(1), "y.s1p": sweep(5)})
    archive.ingest(first)
    assert not archive.ingest(second).superseded
    assert paths(archive) == ["it's/lab/x.s1p", "lab/x.s1p", "lab/y.s1p"]
    command = shlex.split(caplog.text.partition("run: ")[2].splitlines()[0])
    assert "1 superseded" in cli(*command[1:]).stdout
    wanted = {"lab/x.s1p": sweep(1), "lab/y.s1p": sweep(5)}
    assert exported(archive) == wanted

    before = commits(archive)
    assert "--supersede goes back" in archive.ingest(first).skipped[0]
    assert not archive.ingest(second).added
    assert (exported(archive), commits(archive)) == (wanted, before)
    archive.ingest(first, supersede=True)
    assert exported(archive)["lab/x.s1p"] == sweep(0)


def test_a_lone_file_supersedes_within_its_set(archive, tmp_path):
    names = [f"lab/S11/{load}01/Open01.s1p" for load in ("Ambient", "HotLoad")]
    archive.ingest(put(tmp_path, {name: sweep(n) for n, name in enumerate(names)}) / "lab")
    fixed = put(tmp_path / "fixed", {"Open01.s1p": sweep(7), "HotLoad01/Open01.s1p": sweep(7)})
    assert "any of 2 files" in archive.ingest(fixed / "Open01.s1p", supersede=True).refused[0]
    for _ in range(2):
        archive.ingest(fixed / "HotLoad01/Open01.s1p", supersede=True)
    assert exported(archive) == {names[0]: sweep(0), names[1]: sweep(7)}
    assert rows(archive, "SELECT DISTINCT observation FROM files") == [("lab",)]


def test_superseding_nothing_warns(archive, tmp_path, caplog):
    archive.ingest(put(tmp_path / "disk", {"a.s1p": sweep()}), supersede=True)
    assert "--supersede had no effect" in caplog.text


@pytest.mark.parametrize("together", [True, False])
def test_folders_of_one_name_stay_apart(archive, tmp_path, together):
    files = {}
    for year in (2015, 2016):
        files |= {f"{year}/S11/{name}.s1p": sweep(year + n) for n, name in enumerate("ab")}
        files |= {f"{year}/S11/same.s1p": sweep(), f"{year}/S11/only{year}.s1p": sweep(3 * year)}
    folders = [put(tmp_path, files) / year / "S11" for year in ("2015", "2016")]
    for batch in [folders] if together else folders:
        archive.ingest(batch)
    later = {"2016/S11/new.s1p": sweep(1), "2016/S11/a.s1p": sweep(2)}
    put(tmp_path, later)
    archive.ingest(folders[1])
    wanted = files | later
    if not together:
        wanted = {name.removeprefix("2015/"): data for name, data in wanted.items()}
    assert exported(archive) == wanted


def test_a_folder_that_was_moved_is_followed(archive, tmp_path):
    archive.ingest(put(tmp_path / "old/disk", {"a.s1p": sweep(0)}))
    (tmp_path / "old").rename(tmp_path / "new")
    assert archive.ingest(tmp_path / "new/disk").unchanged
    assert archive.ingest(put(tmp_path / "new/disk", {"a.s1p": sweep(1)})).superseded


def test_a_link_leads_to_the_same_place(archive, tmp_path):
    disk = put(tmp_path / "disk", {"a.s1p": sweep(0)})
    (tmp_path / "link").symlink_to(disk)
    archive.ingest([disk, tmp_path / "link"])
    put(disk, {"a.s1p": sweep(1)})
    archive.ingest(disk)
    assert exported(archive) == {"disk/a.s1p": sweep(1), "link/a.s1p": sweep(1)}


def test_files_of_format_1_get_their_places_at_the_next_ingest(archive, tmp_path, caplog):
    disk = put(tmp_path / "disk", {"a.s1p": sweep(0), "b.s1p": sweep(1)})
    archive.ingest(disk)
    forget_places(archive)
    put(disk, {"b.s1p": sweep(2)})
    assert not archive.ingest(disk).superseded
    assert "--supersede" in caplog.text
    assert archive._store.state().format_version == 1
    assert archive.ingest(put(disk, {"a.s1p": sweep(3)})).superseded
    archive.ingest(disk, supersede=True)
    assert exported(archive) == {"disk/a.s1p": sweep(3), "disk/b.s1p": sweep(2)}


def test_snapshots_that_format_1_kept_are_superseded_by_the_whole_day(archive, tmp_path):
    archive.ingest(put(tmp_path / "early", {"one.acq": acq(range(1)), "two.acq": acq(range(2))}))
    snapshots = list(archive._store.state().files)
    archive._store.commit("ingest", [Occurrence(file_id=i, path="disk/day.acq") for i in snapshots])
    archive.retract(files=["one.acq", "two.acq"], reason="only there for the test")
    assert len(archive.ingest(put(tmp_path / "disk", {"day.acq": acq(range(3))})).superseded) == 2
    assert (paths(archive), one(archive, CYCLES)) == (["disk/day.acq"], 3)


@pytest.mark.parametrize("later", [range(2), range(3)])
def test_undoing_a_retraction_quotes_its_reason(archive, tmp_path, caplog, later):
    disk = put(tmp_path / "disk", {"day.acq": acq(range(2))})
    archive.ingest(disk)
    archive.retract(files=["day.acq"], reason="a kangaroo on the ground plane")
    archive.ingest(put(disk, {"day.acq": acq(later)}))
    assert '"a kangaroo on the ground plane"' in caplog.text


def test_runs_that_read_a_superseded_file_are_named(archive, tmp_path):
    disk = put(tmp_path / "disk", {"day.acq": acq(range(2))})
    archive.ingest(disk)
    (tmp_path / "mean.toml").write_text('[select]\nwhere = "true"\n[dicke]\n[average_cycles]\n')
    archive.run(tmp_path / "mean.toml", workers=1)
    done = archive.ingest(put(disk, {"day.acq": acq(range(3))}))
    assert done.outdated_runs == ["mean@1"]
    assert str(done).endswith("out of date, until they are run again: mean@1")
    archive.clean(delete=True)
    assert archive.verify().ok


def stored_zip(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_STORED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return stream.getvalue()


@pytest.fixture(params=[64 << 20, 300])
def _either_size(request, monkeypatch):
    monkeypatch.setattr(_discovery, "KEPT_BYTES", request.param)


@pytest.mark.usefixtures("_either_size")
@pytest.mark.parametrize("is_format_1", [False, True])
def test_retracting_the_old_tar_leaves_the_new_ones_cycles(archive, tmp_path, is_format_1):
    tar = put(tmp_path, {"days.tar": as_tar({"a.acq": acq(range(2))})}) / "days.tar"
    archive.ingest(tar)
    old = id_of(archive, "days.tar")
    if is_format_1:
        forget_places(archive)
    with tarfile.open(tar, "a") as packed:
        packed.add(put(tmp_path, {"b.acq": acq([5])}) / "b.acq", "b.acq")
    archive.ingest(tar)
    archive.retract(files=[old], reason="replaced")
    archive.clean(delete=True)
    assert one(archive, CYCLES) == 3
    assert list(exported(archive).values()) == [tar.read_bytes()]


@pytest.mark.usefixtures("_either_size")
def test_a_corrected_container_replaces_and_drops_members(archive, tmp_path):
    members = {"a.acq": acq([0]), "b.acq": acq([1]), "c.acq": acq([2])}
    archive.ingest(put(tmp_path / "disk", {"x.tar": as_tar(members)}))
    cut = as_tar(members)[:2600]
    assert archive.ingest(put(tmp_path / "disk", {"x.tar": cut})).refused
    assert one(archive, CYCLES) == 3
    fixed = {"disk/x.tar": as_tar({"a.acq": acq([0]), "b.acq": acq([7])})}
    done = archive.ingest(put(tmp_path, fixed) / "disk")
    assert any("c.acq" in line and "no longer holds" in line for line in done.superseded)
    assert (one(archive, CYCLES), exported(archive)) == (2, fixed)


def test_the_members_of_a_namesake_container_are_its_own(archive, tmp_path):
    for name, seed in (("a", 0), ("b", 1)):
        archive.ingest(put(tmp_path / name, {"x.zip": as_zip({"s.s1p": sweep(seed)})}) / "x.zip")
    assert paths(archive) == ["b/x.zip", "b/x.zip/s.s1p", "x.zip", "x.zip/s.s1p"]
    archive.ingest(tmp_path / "b/x.zip", supersede=True)
    assert paths(archive) == ["x.zip", "x.zip/s.s1p"]
    assert exported(archive) == {"x.zip": (tmp_path / "b/x.zip").read_bytes()}


def test_a_loose_copy_of_a_member_outlives_its_container(archive, tmp_path):
    put(tmp_path, {"x.tar": as_tar({"day.acq": acq([0])}), "day.acq": acq([0])})
    archive.ingest(tmp_path / "x.tar")
    archive.ingest(tmp_path / "day.acq")
    archive.retract(files=["x.tar"], reason="unpacked")
    assert one(archive, CYCLES) == 1


@pytest.mark.usefixtures("_either_size")
def test_of_two_versions_in_one_tar_the_later_counts(archive, tmp_path):
    tar = put(tmp_path, {"x.tar": as_tar({"day.acq": acq(range(2))})}) / "x.tar"
    with tarfile.open(tar, "a") as packed:
        packed.add(put(tmp_path, {"day.acq": acq(range(3))}) / "day.acq", "day.acq")
    for _ in range(2):
        archive.ingest(tar)
    assert commits(archive) == 1
    archive.clean(delete=True)
    assert (one(archive, CYCLES), exported(archive)) == (3, {"x.tar": tar.read_bytes()})


@pytest.mark.parametrize("pack", [as_tar, stored_zip])
def test_a_large_container_comes_back_without_being_stored_twice(
    archive, tmp_path, monkeypatch, caplog, pack
):
    monkeypatch.setattr(_discovery, "KEPT_BYTES", 300)
    day = acq(range(20), channels=2048)
    inner = as_tar({"s.s1p": sweep()})
    files = {"disk/big": pack({"day.acq": day, "photo.jpg": b"\xff\xd8\0", "in.tar": inner})}
    archive.ingest(put(tmp_path, files) / "disk")
    assert not caplog.text
    assert exported(archive) == files
    assert stored_bytes(archive) < 0.8 * len(day)
    archive.retract(files=["s.s1p"], reason="bad")
    assert exported(archive) == {"disk/big/day.acq": day}


def test_a_file_that_was_cleaned_away_counts_once_with_the_next_new_one(archive, tmp_path):
    disk = put(tmp_path / "disk", {"a.acq": acq(range(2))})
    archive.ingest(disk)
    archive.retract(files=["a.acq"], reason="for a while")
    archive.clean(delete=True)
    archive.ingest(put(disk, {"b.acq": acq(range(3))}))
    assert one(archive, CYCLES) == 3


def test_a_campaign_that_format_1_called_25c_gets_its_name(archive, tmp_path):
    folder = "lab/Receiver01_2019_11_26_040_to_200MHz/25C"
    files = {f"{folder}/Notes.txt": b"cold", f"{folder}/S11/Ambient01/Open01.s1p": sweep()}
    archive.ingest(put(tmp_path, files) / "lab")
    notes, swept = archive._store.state().occurrences.values()
    as_before = [
        replace(notes, places=[], role=replace(notes.role, observation=None)),
        replace(swept, places=[], role=replace(swept.role, observation="25C")),
    ]
    archive._store.commit("ingest", as_before)
    archive.ingest(tmp_path / "lab")
    name = "Receiver01_25C_2019_11_26_040_to_200MHz"
    assert rows(archive, "SELECT observation FROM files") == [(name,), (name,)]
