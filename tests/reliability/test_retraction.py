"""``retract`` and ``clean`` take what was named, all of it, and nothing else."""

import shutil
import tarfile

import pytest

from edges_archive import Archive, SelectionError
from edges_archive.store import Store
from edges_archive.store._journal import Occurrence, Reading, Repeat, read_marker
from tests.support import rows, value
from tests.tiny import CYCLES, write_day

pytestmark = pytest.mark.usefixtures("quick")
COUNT = "SELECT count(*) FROM integrations"


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path / "archive", create=True)


def as_format_1_recorded(archive, *files):
    """Commit files, each as its id and paths, with no place, container or supersession."""
    entries = []
    for file_id, paths, *repeated in files:
        unused = dict.fromkeys(["kind", "reader", "reader_version"], "")
        repeats = [Repeat(of_file_id=other, cycles=[(0, 1)]) for other in repeated]
        ids = dict.fromkeys(["reading_id", "file_id", "sha256"], file_id)
        entries.append(Reading(bytes=1, repeats=repeats, **ids, **unused))
        entries += [Occurrence(file_id=file_id, path=path) for path in paths.split()]
    Store(archive.path).commit("ingest", entries)


def held(archive):
    return sorted(Store(archive.path).state().occurrences)


def test_one_path_of_equal_bytes_goes_alone_and_an_id_takes_both(archive, tmp_path, caplog):
    day = write_day(tmp_path / "a", 0)
    shutil.copytree(day.parent, tmp_path / "b")
    archive.ingest([tmp_path / "a", tmp_path / "b"], workers=1)
    by_id = Archive(shutil.copytree(archive.path, tmp_path / "other"))

    done = archive.retract(files=f"a/{day.name}", reason="a stray copy")
    assert (done.files, done.still_held) == ((f"a/{day.name}",), (f"b/{day.name}",))
    assert caplog.text.count("now has format version 2") == 1
    assert not archive.clean(delete=True).files
    assert rows(archive, "SELECT path FROM files") == [(f"b/{day.name}",)]
    assert rows(archive, "SELECT path FROM retractions") == [(f"a/{day.name}",)]
    assert value(archive, COUNT) == CYCLES

    file_id = value(archive, "SELECT file_id FROM files")
    assert len(by_id.retract(files=file_id, reason="bad data").files) == 2
    assert read_marker(by_id.path).format_version == 1
    assert value(by_id, COUNT) == 0


def test_an_old_tar_goes_without_the_days_that_the_new_one_holds(archive, tmp_path):
    tar = tmp_path / "days.tar"
    for day in range(2):
        with tarfile.open(tar, "a") as pack:
            pack.add(write_day(tmp_path / "raw", day), f"{day}.acq")
        archive.ingest(tar, workers=1)
        if day == 0:
            old = value(archive, "SELECT file_id FROM files WHERE name = 'days.tar'")
    archive.retract(files=old, reason="a day was added")
    archive.clean(delete=True)
    assert value(archive, COUNT) == 2 * CYCLES
    assert archive.verify().ok
    archive.retract(files="days.tar", reason="unwanted")
    assert held(archive) == []


def test_format_1_members_stay_until_every_container_at_their_path_has_gone(archive):
    as_format_1_recorded(
        archive, ("old", "d.tar"), ("new", "d.tar"), ("day", "d.tar/x.acq"), ("other", "d.tar.gz")
    )
    archive.retract(files="old", reason="a test")
    assert held(archive) == [("day", "d.tar/x.acq"), ("new", "d.tar"), ("other", "d.tar.gz")]
    archive.retract(files="new", reason="a test")
    assert held(archive) == [("other", "d.tar.gz")]


def test_format_1_snapshots_of_a_day_go_by_its_name_and_namesakes_do_not(archive):
    snapshots = [("s1", "day.acq"), ("s2", "day.acq", "s1"), ("s3", "day.acq", "s1", "s2")]
    as_format_1_recorded(archive, *snapshots, ("x", "S11/open.s1p"), ("y", "S11/open.s1p"))
    archive.retract(files="day.acq", reason="a test")
    with pytest.raises(SelectionError, match="is 2 files"):
        archive.retract(files="open.s1p", reason="a test")
    assert held(archive) == [("x", "S11/open.s1p"), ("y", "S11/open.s1p")]
