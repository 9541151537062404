"""B18's own beam and sky, credit by hash, and where a fetch may write. All on loopback."""

import csv
import dataclasses
import hashlib
import subprocess
import sys
from importlib.metadata import version
from urllib.parse import urlsplit

import pytest

from edges_archive import Archive, ArchiveError, TransferError
from edges_archive.ingest._fetch import Http, Remote, _credits, credits_for, is_safe_path
from edges_archive.ingest._fetch._sources import fetch_files, named_sources
from tests.release.release_support import tree

pytestmark = pytest.mark.usefixtures("waits")

B18_DOI = "10.1038/nature25792"


def git_id(content):
    done = subprocess.run(["git", "hash-object", "--stdin"], input=content, capture_output=True)
    return done.stdout.decode().strip()


def served(site, path, content):
    site.static = {f"/{path}": content}
    return Remote(path, f"{site.url}/{path}", f"md5:{hashlib.md5(content).hexdigest()}")


def test_the_beam_and_sky_have_the_ids_of_the_specification(shared):
    rows = (shared / "spec" / "formats.md").read_text().splitlines()
    for remote in named_sources()["b18-beam"]:
        (row,) = (row for row in rows if f"A `data/{remote.path.split('/')[1]}`" in row)
        assert remote.checksum.replace("git:", "git object ") in row


def test_a_file_is_checked_by_its_git_object_id(site, tmp_path):
    # Stand-ins are served at the addresses of the real files, which are not tried.
    beam, sky = named_sources(site.url)["b18-beam"]
    site.static = {urlsplit(beam.url).path: b"a beam\n", urlsplit(sky.url).path: b"a sky\n"}
    with pytest.raises(TransferError, match=r"2 of 2 files failed.*git:23437ec7"):
        Archive.fetch("b18-beam", tmp_path / "out", server=site.url)
    assert not (tmp_path / "out").exists()
    stand_in = dataclasses.replace(beam, checksum="git:" + git_id(b"a beam\n"))
    with Http() as http:
        assert fetch_files(http, [stand_in], tmp_path, (), None).downloaded == ["beam/newniv.txt"]
        assert fetch_files(http, [stand_in], tmp_path, (), None).present == ["beam/newniv.txt"]


@pytest.mark.parametrize("out", ["beam", "beam/journal", "beam/new/folder", "."])
def test_a_fetch_never_writes_into_an_archive(site, tmp_path, out):
    Archive(tmp_path / "beam", create=True)
    before = tree(tmp_path)
    with pytest.raises(ArchiveError, match="is inside the archive"):
        Archive.fetch("b18-beam", tmp_path / out, server=site.url)
    assert (tree(tmp_path), site.log) == (before, [])


def test_litter_neither_stops_a_fetch_nor_keeps_its_work_folder(site, tmp_path):
    (tmp_path / ".download").mkdir()
    for folder in (tmp_path, tmp_path / ".download"):
        (folder / ".DS_Store").write_bytes(b"\0")
    with Http() as http:
        fetch_files(http, [served(site, "a.txt", b"a")], tmp_path, (), None)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".DS_Store", "a.txt"]


def test_names_that_windows_cannot_keep_apart(site, tmp_path, monkeypatch):
    names = ["aux.txt", "data/NUL", "notes."]
    assert all(map(is_safe_path, names))
    twins = [served(site, name, b"a") for name in ("a.txt", "A.txt")]
    with Http() as http:
        monkeypatch.setattr(sys, "platform", "win32")
        assert not any(map(is_safe_path, names))
        with pytest.raises(TransferError, match="differ only in letter case"):
            fetch_files(http, twins, tmp_path, (), None)


def test_requests_name_the_program_and_its_version(site):
    with Http() as http:
        reply = http.send("GET", served(site, "a.txt", b"a").url)
    assert reply.request.headers["User-Agent"] == f"edges-archive/{version('edges-archive')}"


def test_every_public_file_has_its_credit(data):
    with (data / "MANIFEST.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    assert all(credits_for([row["sha256"]]) for row in rows[::10])
    b18 = credits_for(row["sha256"] for row in rows if row["path"].startswith("b18/"))
    assert [credit.authors[0] for credit in b18] == ["Bowman, Judd D.", "EDGES Collaboration"]
    assert b18[0].identifier == B18_DOI
    assert credits_for(["0" * 64]) == []


def test_files_with_no_published_sha256_are_credited_by_their_bytes(tmp_path, monkeypatch):
    sky = named_sources()["b18-beam"][1]
    monkeypatch.setattr(_credits, "checksum_of", lambda path, algorithm: sky.checksum)
    assert [credit.year for credit in credits_for([], [tmp_path])] == [2018, None, 1982]
