"""A second copy: incremental, verified, resumable, and never at the cost of a commit."""

import shutil

import pytest

from edges_archive import Archive, ArchiveError, DamageError
from edges_archive.store._journal import read_marker
from edges_archive.store._maintenance import second_copy
from tests.reliability.scenarios import holdings, last_commit
from tests.support import METADATA, contents, value
from tests.tiny import CYCLES, write_day

pytestmark = pytest.mark.usefixtures("quick")
COUNT = "SELECT count(*) FROM integrations"


@pytest.fixture
def spare(tiny, tmp_path):
    """A copy of ``tiny``."""
    return Archive(tiny.copy(tmp_path / "spare" / "archive").destination)


def truth(archive):
    return {
        path: data
        for path, data in contents(archive.path).items()
        if path.startswith(("journal", "tables", "originals", "head", "archive"))
    }


def test_a_copy_has_the_same_bytes_and_later_takes_only_what_is_new(tiny, spare, tmp_path):
    assert truth(spare) == truth(tiny)
    assert str(tiny.copy(spare.path)).startswith("nothing to copy")
    old = {path: path.stat().st_ino for path in spare.path.glob("tables/*/*")}
    tiny.ingest(write_day(tmp_path / "raw", 4))
    copied = tiny.copy(spare.path)
    assert copied.n_files == len(list(spare.path.glob("tables/*/*"))) - len(old) > 0
    assert all(path.stat().st_ino == inode for path, inode in old.items())
    assert truth(spare) == truth(tiny)
    assert value(spare, COUNT) == 5 * CYCLES
    assert spare.verify().ok


def test_a_copy_takes_the_archives_format_and_needs_no_file_that_was_cleaned(tiny, spare, tmp_path):
    day = write_day(tmp_path / "raw", 4)
    tiny.ingest([day, shutil.copy(day, tmp_path / "twin.acq")])
    for name in ("twin.acq", day.name):
        tiny.retract(files=name, reason="a test")
    assert tiny.clean(delete=True).files
    assert not tiny.copy(spare.path).n_files
    assert read_marker(spare.path).format_version == 2
    assert truth(spare) == truth(tiny)
    assert spare.verify().ok


def test_damage_in_the_copy_is_healed_and_damage_in_the_archive_is_not_copied(
    tiny, spare, tmp_path
):
    tile = min(spare.path.glob("tables/tiles/*"))
    tile.write_bytes(tile.read_bytes()[::-1])
    assert not tiny.copy(spare.path, quick=True).n_files
    assert tiny.copy(spare.path).n_files == 1
    assert spare.verify().ok

    known = set(tiny.path.glob("tables/tiles/*"))
    tiny.ingest(write_day(tmp_path / "raw", 4))
    (new,) = set(tiny.path.glob("tables/tiles/*")) - known
    new.write_bytes(new.read_bytes()[::-1])
    with pytest.raises(DamageError, match=f"{new.name} does not match.*stays at commit"):
        tiny.copy(spare.path)
    assert spare.verify().ok
    assert value(spare, COUNT) == 4 * CYCLES


def test_a_destination_with_commits_of_its_own_is_refused_untouched(tiny, spare, tmp_path):
    spare.ingest(write_day(tmp_path / "raw", 5))
    before = contents(spare.path)
    for _ in range(2):
        with pytest.raises(ArchiveError, match=r"commits of its own.*release import"):
            tiny.copy(spare.path)
        tiny.ingest(write_day(tmp_path / "raw", 4))
    assert contents(spare.path) == before


def test_other_wrong_destinations_are_refused(tiny, spare, tmp_path):
    release = tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "release").folder
    before = contents(tmp_path)
    for destination, message in [
        (tiny.path, "the archive itself"),
        (tiny.path / "backup", "inside the archive"),
        (spare.path / "tables", "inside the archive"),
        (release, "never changes"),
        (release / "data", "inside the release"),
        (tmp_path / "tiny.toml", "is a file"),
        (tmp_path / "raw", "neither an archive nor empty"),
    ]:
        with pytest.raises(ArchiveError, match=message):
            tiny.copy(destination)
    with pytest.raises(ArchiveError, match="is a release"):
        Archive(release).copy(tmp_path / "new")
    assert contents(tmp_path) == before


def test_a_copy_neither_waits_for_a_writer_nor_trips_over_its_clean_up(tiny, tmp_path, monkeypatch):
    with tiny._store.writing():
        assert Archive(tiny.path).copy(tmp_path / "first").last_commit == last_commit(tmp_path)

    tiny.retract(runs="tiny", reason="unwanted")
    copy_blob = second_copy.copy_blob

    def cleaning_first(*arguments):
        monkeypatch.setattr(second_copy, "copy_blob", copy_blob)
        Archive(tiny.path).clean(delete=True)
        return copy_blob(*arguments)

    monkeypatch.setattr(second_copy, "copy_blob", cleaning_first)
    tiny.copy(tmp_path / "second" / "archive")
    assert holdings(tmp_path / "second") == holdings(tmp_path)
    assert Archive(tmp_path / "second" / "archive").verify().ok


def test_a_day_lost_by_copying_one_archive_over_another_is_told_from_leftovers(
    tiny, spare, tmp_path
):
    tiny.ingest(write_day(tmp_path / "raw", 4))
    known = set(contents(spare.path))
    spare.ingest(write_day(tmp_path / "raw", 5))
    raw = {p for p in set(contents(spare.path)) - known if "tiles" in p or "acq_text" in p}
    shutil.copytree(tiny.path, spare.path, dirs_exist_ok=True)

    mixed = Archive(spare.path)
    found = mixed.verify()
    assert {file.path for file in found.unnamed} == raw != set()
    assert "raw data that no record names" in str(found)
    assert "all intact" not in str(found)
    assert "kept" in str(mixed.clean(delete=True))
    assert raw <= set(contents(spare.path))
    assert {file.path for file in mixed.clean(delete=True, unnamed=True).files} == raw
    assert "all intact" in str(mixed.verify())
