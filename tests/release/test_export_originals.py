"""Every ingested file comes back byte for byte, and nothing else is overwritten."""

import pytest

from edges_archive import ArchiveError, DamageError, SelectionError
from edges_archive.store._journal.entries import Occurrence, Omission
from tests.ingest.ingest_support import acq, new_archive, one, put, sweep
from tests.support import cli, contents

FILES = {"disk/a/cut.acq": acq(range(3))[:-30] + b"\0" * 9, "disk/é [1].s1p": sweep()}


@pytest.fixture
def archive(tmp_path):
    archive = new_archive(tmp_path)
    assert not archive.ingest(put(tmp_path, FILES) / "disk").refused
    return archive


def test_every_real_file_is_given_back_or_listed_as_skipped(data, tmp_path):
    archive = new_archive(tmp_path)
    done = archive.ingest(data, workers=1)
    assert not done.refused
    said = cli("export", archive.path, "--format", "original", "--out", tmp_path / "back").stdout
    back, skipped = contents(tmp_path / "back/data"), {s.split(": ")[0] for s in done.skipped}
    assert back == {n: c for n, c in contents(data).items() if str(data / n) not in skipped}
    assert "beam/low.txt.xz" in back
    assert said == f"wrote {len(done.added)} files into {tmp_path / 'back'}\n"


def test_exporting_again_keeps_equal_files_and_refuses_others(archive, tmp_path):
    out = tmp_path / "back"
    for _ in range(2):
        assert len(archive.export(format="original", out=out)) == 2
        assert contents(out) == FILES
    (out / "disk/a/cut.acq").unlink()
    put(out, {"disk/é [1].s1p": b"the user's edit"})
    with pytest.raises(ArchiveError, match="exists with other content"):
        archive.export(format="original", out=out)
    assert contents(out) == {"disk/é [1].s1p": b"the user's edit"}


def test_of_two_contents_that_format_1_left_the_later_has_the_path(archive, tmp_path, caplog):
    earlier = one(archive, "SELECT file_id FROM files WHERE kind = 'acq'")
    archive.ingest(put(tmp_path, {"later.acq": acq(range(5))}) / "later.acq")
    later = one(archive, "SELECT file_id FROM files WHERE name = 'later.acq'")
    both = [Occurrence(file_id=file_id, path="disk/a/cut.acq") for file_id in (earlier, later)]
    archive._store.commit("ingest", both)
    archive.export(format="original", out=tmp_path / "back", where="path LIKE 'disk/%'")
    aside = f"other-versions/{earlier}/disk/a/cut.acq"
    grown = {"disk/a/cut.acq": acq(range(5))}
    assert contents(tmp_path / "back") == {**FILES, **grown, aside: FILES["disk/a/cut.acq"]}
    assert aside in caplog.text


def test_a_file_and_a_folder_of_one_name_both_come_back(archive, tmp_path):
    archive.ingest(put(tmp_path / "elsewhere", {"disk": acq([9])}) / "disk")
    archive.export(format="original", out=tmp_path / "back")
    assert sorted(contents(tmp_path / "back").values()) == sorted([*FILES.values(), acq([9])])


def test_where_picks_files(archive, tmp_path):
    archive.export(format="original", out=tmp_path / "back", where="kind = 'vna' -- only")
    assert list(contents(tmp_path / "back")) == ["disk/é [1].s1p"]
    with pytest.raises(SelectionError, match="no stored file"):
        archive.export(format="original", out=tmp_path / "back", where="false")


@pytest.mark.parametrize("pattern", ["originals/*", "tables/tiles/*"])
@pytest.mark.parametrize("harm", ["flip", "delete"])
def test_a_damaged_file_is_not_written_and_the_others_are(archive, tmp_path, pattern, harm):
    path = next(archive.path.glob(pattern))
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data) if harm == "flip" else path.unlink()
    with pytest.raises(DamageError, match="was not written"):
        archive.export(format="original", out=tmp_path / "back")
    ((name, content),) = contents(tmp_path / "back").items()
    assert FILES[name] == content


def test_a_file_listed_by_hash_only_is_named(archive, tmp_path, caplog):
    tiles = [path for path in archive._store.state().blobs() if "/tiles/" in path]
    archive._store.commit("release", [Omission(reason="test", paths=tiles)])
    assert len(archive.export(format="original", out=tmp_path / "back")) == 1
    assert "disk/a/cut.acq is listed by hash only" in caplog.text
    with pytest.raises(SelectionError, match="by hash only"):
        archive.export(format="csv", out=tmp_path / "a.csv")


@pytest.mark.parametrize("path", ["../up", "/up", "link/up"])
def test_a_path_in_the_journal_cannot_lead_out_of_the_folder(archive, tmp_path, path):
    (tmp_path / "back").mkdir()
    (tmp_path / "back/link").symlink_to(tmp_path)
    file_id = next(iter(archive._store.state().files))
    archive._store.commit("ingest", [Occurrence(file_id=file_id, path=path)])
    with pytest.raises(ArchiveError, match="would lead out"):
        archive.export(format="original", out=tmp_path / "back")
    assert not (tmp_path / "up").exists()


def test_nothing_is_exported_into_the_archive_or_over_a_file(archive, tmp_path):
    with pytest.raises(ArchiveError, match="inside the archive"):
        archive.export(format="csv", out=archive.path / "head.json")
    with pytest.raises(ArchiveError, match="originals go into a folder"):
        archive.export(format="original", out=tmp_path / "disk/a/cut.acq")
    with pytest.raises(ArchiveError, match="not a regular file"):
        archive.export(format="csv", out=tmp_path)
