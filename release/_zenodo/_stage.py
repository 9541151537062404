"""The staging folder: the files that gain a DOI, one ZIP at a time, and what to resume from."""

import contextlib
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

import msgspec

from edges_archive.release import _bundle
from edges_archive.release._bundle import README, Summary, citation_files, citation_line
from edges_archive.release._zenodo._packs import UploadPack, write_zip
from edges_archive.store._files import FileLock, disk
from edges_archive.store._support import ArchiveError


class Digest(msgspec.Struct):
    """A packed file's size and hashes."""

    bytes: int
    md5: str
    sha256: str


class Notes(msgspec.Struct):
    """What an earlier attempt learnt: record ids by part, and digests by pack signature."""

    records: dict[int, str] = {}
    digests: dict[str, Digest] = {}


class StagingFolder:
    """A release as it will be published. Unchanged files are read from the release itself."""

    def __init__(self, folder: Path, release: Path, hashes: dict[str, str], target: str) -> None:
        self.folder, self.hashes = folder, dict(hashes)
        self._sources = {path: release / path for path in hashes}
        self._notes_name = re.sub(r"\W+", "-", target.partition("://")[2]) + ".json"
        self._packed: str | None = None
        self.notes = Notes()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Read the notes, and keep out a second command, which could make a second draft."""
        lock = FileLock(self.folder / "publish.lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            is_ours = lock.try_acquire()
        except OSError as error:
            raise ArchiveError(
                f"cannot write to {self.folder} ({error.strerror}); name another with --stage"
            ) from None
        if not is_ours:
            raise ArchiveError(f"another command is publishing from {self.folder}")
        try:
            # Without its notes a draft is still found, by the mark in its description.
            with contextlib.suppress(FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
                text = (self.folder / self._notes_name).read_bytes()
                self.notes = msgspec.json.decode(text, type=Notes)
            yield
        finally:
            (self.folder / "upload.zip").unlink(missing_ok=True)
            lock.release()

    def save(self) -> None:
        """Make the notes durable."""
        disk.write_atomic(self.folder, self._notes_name, msgspec.json.encode(self.notes))
        disk.sync(self.folder)

    def write_doi(self, summary: Summary, doi: str) -> None:
        """Stage the citation files with the DOI in them, and the manifest that covers those."""
        cited = msgspec.structs.replace(summary, doi=doi)
        payload = {p for p in self.hashes if p.startswith(f"{_bundle.PAYLOAD}/")}
        files = citation_files(cited)
        files[_bundle.INFO] = _bundle.info_bytes(
            cited, [self._sources[p].stat().st_size for p in payload]
        )
        if README in self._sources:
            old, new = citation_line(summary).encode(), citation_line(cited).encode()
            files[README] = self._sources[README].read_bytes().replace(old, new)
        self.hashes |= _bundle.hashes_of(files)
        tags = {p: self.hashes[p] for p in self.hashes.keys() - payload - {_bundle.TAG_MANIFEST}}
        files[_bundle.TAG_MANIFEST] = _bundle.manifest_bytes(tags)
        for name, data in files.items():
            self.put(name, data)

    def put(self, name: str, data: bytes) -> None:
        """Stage a small file."""
        disk.write_atomic(self.folder, f"files/{name}", data)
        self._sources[name] = self.folder / "files" / name
        self.hashes[name] = hashlib.sha256(data).hexdigest()

    def digest(self, pack: UploadPack) -> Digest:
        """Return what a pack hashes to. Resuming packs nothing that is already uploaded."""
        signature = pack.signature(self.hashes)
        if signature not in self.notes.digests:
            self.path(pack)
        return self.notes.digests[signature]

    def path(self, pack: UploadPack) -> Path:
        """Return a pack as a file, which lasts until the next is asked for."""
        signature = pack.signature(self.hashes)
        path = self._sources[pack.paths[0]] if pack.is_loose else self.folder / "upload.zip"
        if self._packed != signature:
            if not pack.is_loose:
                write_zip(pack, self._sources, path)
            self.notes.digests[signature], self._packed = _digest(path), signature
            self.save()
        return path


def _digest(path: Path) -> Digest:
    md5, sha256 = hashlib.md5(usedforsecurity=False), hashlib.sha256()
    with path.open("rb") as stream:
        while chunk := stream.read(1 << 20):
            md5.update(chunk)
            sha256.update(chunk)
        return Digest(stream.tell(), md5.hexdigest(), sha256.hexdigest())
