"""The files that a user asks for, and named pipes where files should be."""

import os
import stat

import pytest

from edges_archive import Archive, ArchiveError, DamageError
from edges_archive.store._files import whole_file
from tests.support import METADATA, contents


def write(target, text="new"):
    with whole_file(target) as partial:
        partial.write_text(text)


def test_no_spelling_of_a_path_inside_an_archive_or_a_release_is_written(tiny, tmp_path):
    release = tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "release").folder
    before = contents(tmp_path)
    (tmp_path / "folder").symlink_to(tiny.path / "journal")
    (tmp_path / "link.csv").symlink_to(tiny.path / "head.json")
    for target in (
        tiny.path / "journal" / "00000001.json",
        tiny.path / "new" / "folder" / "out.csv",
        tmp_path / "raw" / ".." / "archive" / "out.csv",
        tmp_path / "folder" / "out.csv",
        tmp_path / "link.csv",
        release / "README.md",
        release / "data" / "out.csv",
    ):
        with pytest.raises(ArchiveError, match="is inside the"):
            write(target)
    for link in ("folder", "link.csv"):
        (tmp_path / link).unlink()
    assert contents(tmp_path) == before


def test_a_failure_leaves_the_earlier_file_and_success_keeps_its_mode_and_links(tmp_path):
    target = tmp_path / "out.csv"
    write(target, "old")
    target.chmod(0o640)

    def fail_midway():
        with whole_file(target) as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_midway()
    assert contents(tmp_path) == {"out.csv": b"old"}
    (tmp_path / "link.csv").symlink_to(target)
    write(tmp_path / "link.csv")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", 0o640)


def test_a_pipe_is_written_only_if_something_reads_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ArchiveError, match="nothing reads"):
        write(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write(tmp_path / "pipe")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


@pytest.mark.parametrize(
    "pattern", ["archive.toml", "head.json", "journal/*", "tables/tiles/*", "tables/cycles/*"]
)
def test_a_pipe_in_place_of_a_file_is_damage_and_hangs_nothing(tiny, tmp_path, pattern):
    path = min(tiny.path.glob(pattern))
    path.unlink()
    os.mkfifo(path)
    (damage,) = Archive(tiny.path).verify().damaged
    assert (tiny.path / damage.path, damage.cause) == (path, "is not a file")
    with pytest.raises(DamageError, match=path.name):
        Archive(tiny.path).sql("SELECT count(*), avg(q) FROM channels")
    with pytest.raises(DamageError, match=path.name):
        Archive(tiny.path).copy(tmp_path / "copy")
