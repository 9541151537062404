"""Unpacking gz, xz, bz2, zip, tar and 7z, a member at a time and within limits.

A member is written under a random name in the archive's scratch folder. Its own name is only
ever text, so nothing can unpack anywhere else.
"""

import bz2
import contextlib
import gzip
import lzma
import re
import stat
import struct
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from edges_archive.ingest._discovery.input_file import InputFile, Outcome, as_text, refused, skipped
from edges_archive.ingest._discovery.role_names import is_ignored
from edges_archive.ingest._discovery.walk import IGNORED
from edges_archive.store._files import SCRATCH, naming
from edges_archive.store._support import BadFileError, one_line, printable

CONTAINER = "container"
# The table that holds what lies between the members of a large container.
CONTAINER_PARTS = "container_parts"
# A container up to this size is also kept as it came.
KEPT_BYTES = 64 << 20
MOST_DEPTH = 4
MOST_MEMBERS = 200_000
MOST_BYTES = 4 << 40
MOST_RATIO = 200
ALWAYS_ALLOWED_BYTES = 256 << 20

_BLOCK_BYTES = 1 << 20
_MAGIC = {
    "gz": rb"\x1f\x8b\x08",
    "xz": rb"\xfd7zXZ\x00",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "7z": rb"7z\xbc\xaf\x27\x1c",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "xz": lzma.open, "bz2": bz2.open}
_SUFFIX = re.compile(r"(?<=.)((\.tar)?\.(gz|xz|bz2)|\.(tar|tgz|txz|tbz2?|zip|7z))$", re.IGNORECASE)

# The header before each member of a zip file ends with the sizes of two fields that follow it.
_ZIP_HEADER = struct.Struct("<26xHH")

Take = Callable[[InputFile | Outcome], None]


def packing_of(head: bytes) -> str | None:
    """Return the kind of container that starts with these bytes, if any."""
    for packing, magic in _MAGIC.items():
        if re.match(magic, head):
            return packing
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return None
    return "tar"


def holds_several(found: InputFile, packing: str) -> bool:
    """Say whether a container is of a kind that can hold more than one file."""
    if packing not in _STREAMS:
        return True
    try:
        with _STREAMS[packing](found.path) as stream:
            return packing_of(stream.read(tarfile.BLOCKSIZE)) == "tar"
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        return False


def unpacked_parts(container: str, member: tuple[str, ...]) -> tuple[str, ...]:
    """Return where a member would lie, unpacked beside its container into a folder of its name."""
    stem = _SUFFIX.sub("", container)
    if member[0] == stem:
        return member
    return (stem, *member)


@dataclass
class UnpackLimits:
    """What a container, with all the containers in it, may unpack to."""

    packed_bytes: int
    spent_bytes: int = 0
    members: int = 0

    def check(self, more_bytes: int, more_members: int = 0) -> None:
        """Refuse an amount that would pass a limit."""
        limit = min(MOST_BYTES, max(ALWAYS_ALLOWED_BYTES, MOST_RATIO * self.packed_bytes))
        if self.spent_bytes + more_bytes > limit:
            raise BadFileError(
                f"unpacks to more than {limit >> 20} MiB, the limit for a container of its size"
            )
        if self.members + more_members > MOST_MEMBERS:
            raise BadFileError(f"holds more than the limit of {MOST_MEMBERS} files")

    def spend(self, more_bytes: int, more_members: int = 0) -> None:
        """Count an amount, refusing one that passes a limit."""
        self.check(more_bytes, more_members)
        self.spent_bytes += more_bytes
        self.members += more_members


def unpack(root: Path, found: InputFile, packing: str, limits: UnpackLimits, take: Take) -> None:
    """Hand each whole member to ``take``, which deletes it. Damage ends in a refusal."""
    if found.depth >= MOST_DEPTH:
        take(refused(found, f"containers are nested more than the limit of {MOST_DEPTH} deep"))
        return
    sink = _Sink(root, found, limits, take)
    try:
        _UNPACKERS.get(packing, _unpack_stream)(found, packing, sink)
        sink.finish()
    except Exception as error:
        if sink.failure:
            raise sink.failure from None
        # Each library has its own errors for damage, and lets built-in ones through.
        if isinstance(error, BadFileError):
            take(refused(found, one_line(error)))
        else:
            take(refused(found, f"cannot be unpacked as {packing}: {one_line(error)}"))
    finally:
        sink.discard()


@dataclass(frozen=True)
class _OpenMember:
    found: InputFile
    stream: IO[bytes]


class _Sink:
    """Writes each member to a scratch file, and hands it on when it is whole.

    An error of our own, such as a full disk, is kept in ``failure``, so that it is not taken
    for damage to the container.
    """

    def __init__(self, root: Path, container: InputFile, limits: UnpackLimits, take: Take) -> None:
        self.limits = limits
        self.failure: Exception | None = None
        self._folder = root / SCRATCH
        self._container = container
        self._take = take
        self._open: _OpenMember | None = None

    def start(self, name: str, *, is_file: bool = True, offset: int | None = None) -> bool:
        """End the last member and begin another. Say whether its bytes are wanted."""
        self.finish()
        self.limits.spend(0, 1)
        inner = tuple(part for part in re.split(r"[/\\]", as_text(name)) if part not in ("", "."))
        member = self._member(inner or ("unnamed",), offset)
        with self._ours():
            if ".." in inner or "\0" in name:
                self._take(refused(member, "its path leads out of the container"))
            elif not is_file:
                self._take(skipped(member, "a link or a special file"))
            elif is_ignored(inner):
                self._take(skipped(member, IGNORED))
            else:
                self._folder.mkdir(exist_ok=True)
                self._open = _OpenMember(member, member.path.open("wb"))
        return self._open is not None

    def write(self, data: bytes) -> int:
        self.limits.spend(len(data))
        if self._open:
            with self._ours():
                self._open.stream.write(data)
        return len(data)

    def copy(self, stream: IO[bytes]) -> None:
        while block := stream.read(_BLOCK_BYTES):
            self.write(block)
        self.finish()

    def finish(self) -> None:
        member = self._open
        if member is None:
            return
        with self._ours():
            size = member.stream.tell()
            member.stream.close()
            self._open = None
            self._take(replace(member.found, size=size))

    def discard(self) -> None:
        if self._open:
            with contextlib.suppress(OSError):
                self._open.stream.close()
            self._open.found.path.unlink(missing_ok=True)

    def _member(self, inner: tuple[str, ...], offset: int | None) -> InputFile:
        outer = self._container
        tail = "/".join(inner)
        parts = (*outer.parts[:-1], *unpacked_parts(outer.parts[-1], inner))
        label = f"{outer.label}/{printable(tail)}"
        if len(parts) == len(outer.parts):
            label = outer.label  # one compressed file, which the user knows by that name
        return InputFile(
            path=self._folder / uuid.uuid4().hex,
            parts=parts,
            label=label,
            relative=f"{outer.relative}/{tail}",
            above=outer.above,
            n_above_stored=outer.n_above_stored,
            given_as=outer.given_as,
            container=outer,
            offset=offset,
        )

    @contextlib.contextmanager
    def _ours(self) -> Iterator[None]:
        try:
            with naming(self._folder):
                yield
        except Exception as error:
            self.failure = error
            raise


def _unpack_stream(found: InputFile, packing: str, sink: _Sink) -> None:
    with _STREAMS[packing](found.path) as stream:
        if not holds_several(found, packing):
            if sink.start(_SUFFIX.sub("", found.parts[-1])):
                sink.copy(stream)
            return
        # The checksum is at the very end, and no member is believed before it has passed.
        while stream.read(_BLOCK_BYTES):
            sink.limits.check(stream.tell())
        stream.seek(0)
        _copy_tar(stream, sink, is_compressed=True)


def _unpack_tar(found: InputFile, packing: str, sink: _Sink) -> None:
    with found.path.open("rb") as stream:
        _copy_tar(stream, sink, is_compressed=False)


def _copy_tar(stream: IO[bytes], sink: _Sink, *, is_compressed: bool) -> None:
    with tarfile.open(fileobj=stream, mode="r:", encoding="utf-8") as tar:
        for member in tar:
            sink.limits.check(member.size)
            offset = None
            if not is_compressed and not member.issparse():
                offset = member.offset_data
            if member.isdir():
                sink.limits.spend(0, 1)
            elif sink.start(member.name, is_file=member.isfile(), offset=offset):
                content = tar.extractfile(member)
                assert content
                sink.copy(content)
        # tarfile takes a missing or damaged header for the end.
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise BadFileError(f"the tar file is cut short or damaged at byte {tar.offset}")


def _unpack_zip(found: InputFile, packing: str, sink: _Sink) -> None:
    with found.path.open("rb") as stream, zipfile.ZipFile(found.path) as packed:
        members = [member for member in packed.infolist() if not member.is_dir()]
        sink.limits.check(sum(member.file_size for member in members), len(members))
        if any(member.flag_bits & 1 for member in members):
            raise BadFileError("is encrypted; unpack it first")
        for member in members:
            is_link = stat.S_ISLNK(member.external_attr >> 16)
            offset = _offset_in_zip(stream, member)
            if sink.start(member.filename, is_file=not is_link, offset=offset):
                with packed.open(member) as content:
                    sink.copy(content)


def _offset_in_zip(stream: IO[bytes], member: zipfile.ZipInfo) -> int | None:
    """Return where a member's own bytes start, or None if they are compressed."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    stream.seek(member.header_offset)
    name_bytes, extra_bytes = _ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size))
    return int(member.header_offset + _ZIP_HEADER.size + name_bytes + extra_bytes)


def _unpack_7z(found: InputFile, packing: str, sink: _Sink) -> None:
    try:
        import py7zr
    except ImportError:
        raise BadFileError("7z needs py7zr: pip install 'edges-archive[7z]'") from None
    # Given an open file, py7zr unpacks one member after another, checking each.
    with found.path.open("rb") as stream, py7zr.SevenZipFile(stream) as packed:
        if packed.needs_password():
            raise BadFileError("is encrypted; unpack it first")
        members = list(packed.files)
        sink.limits.check(sum(member.uncompressed or 0 for member in members), len(members))
        writer: Any = _SevenZipWriter(sink, {m.filename for m in members if m.is_symlink})
        packed.extractall(factory=writer)


class _SevenZipWriter:
    """What py7zr asks of a factory of writers, and of each writer."""

    def __init__(self, sink: _Sink, links: set[str]) -> None:
        self._sink = sink
        self._links = links
        self.write = sink.write

    def create(self, filename: str) -> "_SevenZipWriter":
        self._sink.start(filename, is_file=filename not in self._links)
        return self

    def seek(self, offset: int, whence: int = 0) -> int:
        return 0

    def close(self) -> None:
        """Do nothing: some versions close a member before they have checked it."""


_UNPACKERS = {"tar": _unpack_tar, "zip": _unpack_zip, "7z": _unpack_7z}
