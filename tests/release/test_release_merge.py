"""Releases and merges of archives whose files were corrected, grown or withdrawn."""

import hashlib
import shutil

import pytest

from edges_archive import Archive, DamageError
from tests.support import METADATA, contents, rows, value

SWEEP = "# MHz S RI R 50\n50 {0} 0\n60 {0} 0\n"


def ingest(archive, path, reflection):
    path.parent.mkdir(exist_ok=True)
    path.write_text(SWEEP.format(reflection))
    archive.ingest(path, workers=1)


def sweeps(archive):
    query = "SELECT DISTINCT path, re FROM files JOIN reflections USING (file_id) ORDER BY ALL"
    return rows(archive, query)


@pytest.fixture
def copies(tmp_path):
    first = Archive(tmp_path / "first", create=True)
    ingest(first, tmp_path / "lab" / "a.s1p", 0.1)
    shutil.copytree(first.path, tmp_path / "second")
    return first, Archive(tmp_path / "second")


def test_two_copies_that_were_both_written_to_merge(copies, tmp_path):
    first, second = copies
    ingest(first, tmp_path / "lab" / "b.s1p", 0.2)
    ingest(second, tmp_path / "lab" / "c.s1p", 0.3)
    assert first.release_import(second.path).n_files == 1
    assert second.release_import(first.path).n_files == 1
    assert sweeps(first) == sweeps(second) == [("a.s1p", 0.1), ("b.s1p", 0.2), ("c.s1p", 0.3)]
    before = contents(first.path / "journal")
    first.release_import(second.path)
    first.release_import(first.path)
    assert contents(first.path / "journal") == before
    assert first.verify().ok


def test_a_copys_correction_comes_over_and_is_not_undone(copies, tmp_path):
    first, second = copies
    ingest(second, tmp_path / "lab" / "a.s1p", 0.2)
    second.release_import(first.path)
    first.release_import(second.path)
    assert sweeps(first) == sweeps(second) == [("a.s1p", 0.2)]
    ingest(second, tmp_path / "lab" / "a.s1p", 0.1)
    first.release_import(second.path)
    assert sweeps(first) == [("a.s1p", 0.1)]


def test_rival_corrections_both_stay_under_different_paths(copies, tmp_path, caplog):
    first, second = copies
    ingest(first, tmp_path / "lab" / "a.s1p", 0.2)
    ingest(second, tmp_path / "lab" / "a.s1p", 0.3)
    for _ in range(2):
        first.release_import(second.path)
    (ours, _), (theirs, _) = sweeps(first)
    assert [reflection for _, reflection in sweeps(first)] == [0.2, 0.3]
    assert ours == "a.s1p"
    assert f"the imported one is {theirs}" in caplog.text


def test_only_a_copy_can_retract_our_files(copies, tmp_path):
    first, second = copies
    stranger = Archive(tmp_path / "stranger", create=True)
    ingest(stranger, tmp_path / "lab" / "a.s1p", 0.1)
    for other in (stranger, second):
        other.retract(files="a.s1p", reason="loose cable")
    first.release_import(stranger.path)
    assert sweeps(first) == [("a.s1p", 0.1)]
    first.release_import(second.path)
    assert sweeps(first) == []
    assert value(first, "SELECT reason FROM retractions") == "loose cable"


def test_an_archive_with_runs_imports_whole(tiny, tmp_path):
    mine = Archive(tmp_path / "mine", create=True)
    assert mine.release_import(tiny.path).runs == {"tiny@1": "tiny@1"}
    for view in ("integrations", "final_spectra"):
        assert rows(mine, f"FROM {view} ORDER BY ALL") == rows(tiny, f"FROM {view} ORDER BY ALL")
    assert mine.reproduce("tiny", workers=1).ok


def test_a_damaged_archive_adds_nothing(tiny, tmp_path):
    tile = next((tiny.path / "tables" / "tiles").iterdir())
    data = bytearray(tile.read_bytes())
    data[100] ^= 1
    tile.write_bytes(data)
    mine = Archive(tmp_path / "mine", create=True)
    with pytest.raises(DamageError, match=tile.name):
        mine.release_import(tiny.path)
    assert value(mine, "SELECT count(*) FROM commits") == 0


@pytest.fixture
def released(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("edges_archive.release._bundle._build.render_report", lambda *_, **__: "")
    return tiny.release_build("tiny", metadata=METADATA, out=tmp_path / "release").folder


def test_a_release_does_not_say_where_files_were_on_disk(tiny, released):
    assert b'"places"' in b"".join(contents(tiny.path / "journal").values())
    assert b'"places"' not in b"".join(contents(released).values())


@pytest.mark.parametrize(
    ("name", "manifest"),
    [("random.py", "tagmanifest-sha256.txt"), ("notes.txt", "tagmanifest-sha256.txt")],
)
def test_verify_names_a_file_that_no_build_writes_even_if_listed(released, name, manifest):
    (released / name).write_bytes(b"")
    with (released / manifest).open("a") as listing:
        listing.write(f"{hashlib.sha256(b'').hexdigest()}  {name}\n")
    assert Archive.release_verify(released).extra == [name]


def test_litter_is_passed_over(released, tmp_path):
    for folder in (released, released / "data" / "journal", released / "data" / "tables"):
        (folder / ".DS_Store").write_bytes(b"litter")
    assert Archive.release_verify(released).ok
    assert Archive(tmp_path / "mine", create=True).release_import(released).n_files == 4
    assert Archive.release_publish(released, dry_run=True).state == "planned"
