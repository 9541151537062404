"""Packed files: what is read from them, what is refused, and what comes back."""

import bz2
import errno
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import py7zr
import pytest

from edges_archive.ingest import _discovery
from edges_archive.ingest._discovery import containers
from edges_archive.ingest._engine import driver
from edges_archive.store._files import disk
from tests.ingest.ingest_support import acq, commits, new_archive, one, paths, put, rows, sweep
from tests.support import contents

MEMBERS = {"lab/S11/HotLoad02/Open01.s1p": sweep(), "lab/day é.acq": acq(range(3))}


def as_zip(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return stream.getvalue()


def as_tar(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def as_7z(files, **options):
    stream = io.BytesIO()
    with py7zr.SevenZipFile(stream, "w", **options) as packed:
        for name, content in files.items():
            packed.writestr(content, name)
    return stream.getvalue()


STREAMS = {"gz": gzip.compress, "xz": lzma.compress, "bz2": bz2.compress}
PACKERS = {
    "zip": as_zip,
    "tar": as_tar,
    "7z": as_7z,
    "tar.gz": lambda files: gzip.compress(as_tar(files)),
    "TXZ": lambda files: lzma.compress(as_tar(files)),
}


@pytest.fixture
def archive(tmp_path):
    archive = new_archive(tmp_path)
    yield archive
    assert not list(archive.path.glob("tmp/*"))


def exported(archive):
    archive.export(format="original", out=archive.path.parent / "back")
    return contents(archive.path.parent / "back")


@pytest.mark.parametrize("suffix", STREAMS)
def test_a_compressed_file_is_read_and_comes_back_as_it_was(archive, tmp_path, suffix):
    files = {f"disk/day.acq.{suffix}": STREAMS[suffix](acq(range(3)))}
    done = archive.ingest(put(tmp_path, files) / "disk")
    assert (done.added, done.n_integrations) == ([f"{tmp_path}/disk/day.acq.{suffix}"], 3)
    assert one(archive, "SELECT name FROM files WHERE kind = 'acq'") == "day.acq"
    assert exported(archive) == files


@pytest.mark.parametrize("suffix", PACKERS)
def test_members_get_their_roles_and_are_not_unpacked_twice(archive, tmp_path, suffix, monkeypatch):
    files = {f"lab.{suffix}": PACKERS[suffix](MEMBERS)}
    packed = put(tmp_path, files) / f"lab.{suffix}"
    assert dict(archive.ingest(packed).kinds) == {"acq": 1, "vna": 1}
    role = "SELECT observation, source, run_number, sweep FROM files WHERE kind = 'vna'"
    assert rows(archive, role) == [("lab", "hot_load", 2, "open")]
    assert exported(archive) == files
    monkeypatch.setattr(_discovery, "unpack", None)
    assert (archive.ingest(packed).unchanged, commits(archive)) == ([str(packed)], 1)


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_large_container_goes_in_waves_and_comes_back_unpacked(
    archive, tmp_path, suffix, monkeypatch, caplog
):
    monkeypatch.setattr(_discovery, "KEPT_BYTES", 300)
    monkeypatch.setattr(driver, "_WAVE_BYTES", 1)
    inner = {"lab/small.s1p.gz": gzip.compress(sweep(1))}
    big = PACKERS[suffix]({**MEMBERS, **inner, "lab/b.acq.gz": gzip.compress(acq([5, 6]))})
    packed = put(tmp_path, {f"lab.{suffix}": big}) / f"lab.{suffix}"
    assert archive.ingest(packed, workers=1).n_integrations == 5
    assert "cannot be given back byte for byte" in caplog.text
    assert exported(archive) == {**MEMBERS, **inner, "lab/b.acq": acq([5, 6])}
    assert "not kept whole, so the files read from it come back unpacked" in caplog.text
    monkeypatch.setattr(_discovery, "unpack", None)
    assert archive.ingest(packed).unchanged == [str(packed)]


def test_what_a_large_container_loses_is_said(archive, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(_discovery, "KEPT_BYTES", 10)
    junk = {"photo.jpg": b"\xff\xd8\0", "../up.s1p": sweep()}
    folder = put(tmp_path, {"a.zip": as_zip({**MEMBERS, **junk}), "b.zip": as_zip(junk)})
    archive.ingest(folder / "a.zip")
    assert "too large to keep whole, and 2 of its files were not stored" in caplog.text
    assert "holds nothing" in archive.ingest(folder / "b.zip").refused[-1]


def test_a_damaged_member_is_healed_from_its_container(archive, tmp_path):
    packed = put(tmp_path, {"lab.zip": as_zip(MEMBERS)}) / "lab.zip"
    archive.ingest(packed)
    next(archive.path.glob("tables/reflections/*")).unlink()
    assert archive.ingest(packed).updated == [f"{packed}/lab/S11/HotLoad02/Open01.s1p"]
    assert one(archive, "SELECT count(*) FROM reflections") == 5


def test_nesting_works_up_to_its_limit(archive, tmp_path):
    deep = as_zip({"b.7z": as_7z({"c.tar": as_tar({"d.s1p.xz": lzma.compress(sweep())})})})
    folder = put(tmp_path, {"a.zip": deep, "too.zip": as_zip({"a.zip": deep})})
    assert "nested more than the limit of 4" in archive.ingest(folder / "too.zip").refused[0]
    archive.ingest(folder / "a.zip")
    assert paths(archive)[-1] == "a.zip/b.7z/c.tar/d.s1p.xz/d.s1p"
    assert exported(archive) == {"a.zip": deep}


def test_no_member_leaves_its_folder(archive, tmp_path):
    members = {"../out.s1p": sweep(1), "/abs.s1p": sweep(2), "link": "..", "x.old": sweep(3)}
    done = archive.ingest(put(tmp_path / "disk", {"a.tar": as_tar(members)}))
    assert "leads out of the container" in done.refused[0]
    assert len(done.skipped) == 2
    assert paths(archive) == ["disk/a.tar", "disk/a.tar/abs.s1p"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["archive", "disk"]


@pytest.mark.parametrize("suffix", [*PACKERS, "gz"])
def test_too_much_is_refused_before_it_is_stored(archive, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(containers, "ALWAYS_ALLOWED_BYTES", 1 << 20)
    monkeypatch.setattr(containers, "MOST_RATIO", 0)
    zeros = b"0" * (3 << 20)
    packed = gzip.compress(zeros) if suffix == "gz" else PACKERS[suffix]({"zeros": zeros})
    (refusal,) = archive.ingest(put(tmp_path / "disk", {f"a.{suffix}": packed})).refused
    assert "unpacks to more than 1 MiB" in refusal


def test_too_many_members_are_refused(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MOST_MEMBERS", 1)
    done = archive.ingest(put(tmp_path / "disk", {"a.zip": as_zip(MEMBERS)}))
    assert "more than the limit of 1 files" in done.refused[0]


@pytest.mark.parametrize("suffix", ["zip", "7z", "tar.gz", "TXZ"])
def test_damage_never_gives_other_bytes(archive, tmp_path, suffix):
    good, random = PACKERS[suffix](MEMBERS), np.random.default_rng(1)
    files = {f"cut{n}.{suffix}": good[:n] for n in random.integers(8, len(good), 10)}
    for n in random.integers(8, len(good), 20):
        files[f"flip{n}.{suffix}"] = good[:n] + bytes([good[n] ^ 4]) + good[n + 1 :]
    done = archive.ingest(put(tmp_path / "disk", files))
    assert all(any(name in line for line in done.refused) for name in files if "cut" in name)
    assert not any("\n" in line for line in done.refused)
    read = {r.bytes for r in archive._store.state().files.values() if r.kind != "container"}
    assert read <= {len(content) for content in MEMBERS.values()}
    assert one(archive, "SELECT count(DISTINCT sha256) FROM files WHERE kind <> 'container'") <= 2


def test_a_tar_cut_between_members_keeps_the_whole_ones_and_is_refused(archive, tmp_path):
    done = archive.ingest(put(tmp_path / "disk", {"a.tar": as_tar(MEMBERS)[:1024]}))
    assert len(done.added) == 1
    assert "cut short or damaged at byte 1024" in done.refused[0]


def test_a_container_of_nothing_readable_is_one_line(archive, tmp_path):
    sheet = as_zip({"a.xml": b"<a/>", "b.xml": b"<b/>"})
    files = {"sheet.xlsx": sheet, "nothing.acq.gz": gzip.compress(b"")}
    empty, other = archive.ingest(put(tmp_path / "disk", files)).skipped
    assert "the file is empty" in empty
    assert "sheet.xlsx: this zip file holds nothing" in other
    assert commits(archive) == 0


def test_7z_says_what_it_lacks(archive, tmp_path, monkeypatch):
    folder = put(tmp_path / "disk", {"a.7z": as_7z(MEMBERS, password="example")})
    assert "encrypted" in archive.ingest(folder).refused[0]
    monkeypatch.setitem(sys.modules, "py7zr", None)
    assert "edges-archive[7z]" in archive.ingest(folder).refused[0]


@pytest.mark.parametrize("suffix", ["zip", "7z"])
def test_a_full_disk_is_not_blamed_on_the_container(archive, tmp_path, suffix, monkeypatch):
    def full(path, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = put(tmp_path / "disk", {f"a.{suffix}": PACKERS[suffix](MEMBERS)})
    monkeypatch.setattr(disk, "write_synced", full)
    with pytest.raises(OSError, match="No space"):
        archive.ingest(folder)
