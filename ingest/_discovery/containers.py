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
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from edges_archive.ingest._discovery.input_file import Found, Outcome, as_text, refused, skipped
from edges_archive.ingest._discovery.roles import is_ignored
from edges_archive.ingest._discovery.walk import IGNORED
from edges_archive.store._files import SCRATCH, naming
from edges_archive.store._support import BadFileError, one_line, printable

CONTAINER = "container"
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

Take = Callable[[Found | Outcome], None]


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


def holds_several(found: Found, packing: str) -> bool:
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
    return member if member[0] == stem else (stem, *member)


@dataclass
class Budget:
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


def unpack(root: Path, found: Found, packing: str, budget: Budget, take: Take) -> None:
    """Hand each whole member to ``take``, which deletes it. Damage ends in a refusal."""
    if found.depth >= MOST_DEPTH:
        take(refused(found, f"containers are nested more than the limit of {MOST_DEPTH} deep"))
        return
    sink = _Sink(root, found, budget, take)
    try:
        _UNPACKERS.get(packing, _unpack_stream)(found, packing, sink)
        sink.finish()
    except Exception as error:
        if sink.failure:
            raise sink.failure from None
        # Each library has its own errors for damage, and lets built-in ones through.
        cause = "" if isinstance(error, BadFileError) else f"cannot be unpacked as {packing}: "
        take(refused(found, cause + one_line(error)))
    finally:
        sink.discard()


class _Sink:
    """Receives members, and keeps our own failures apart from the container's."""

    def __init__(self, root: Path, container: Found, budget: Budget, take: Take) -> None:
        self._folder, self._container, self._take = root / SCRATCH, container, take
        self.budget = budget
        self.failure: Exception | None = None
        self._open: tuple[Found, IO[bytes]] | None = None

    def start(self, name: str, *, is_file: bool = True) -> bool:
        """End the last member and begin another. Say whether its bytes are wanted."""
        self.finish()
        self.budget.spend(0, 1)
        inner = tuple(p for p in re.split(r"[/\\]", as_text(name)) if p not in ("", "."))
        member = self._member(inner or ("unnamed",))
        with self._ours():
            if ".." in inner or "\0" in name:
                self._take(refused(member, "its path leads out of the container"))
            elif not is_file:
                self._take(skipped(member, "a link or a special file"))
            elif is_ignored(inner):
                self._take(skipped(member, IGNORED))
            else:
                self._folder.mkdir(exist_ok=True)
                self._open = member, member.path.open("wb")
        return self._open is not None

    def write(self, data: bytes) -> int:
        self.budget.spend(len(data))
        if self._open:
            with self._ours():
                self._open[1].write(data)
        return len(data)

    def copy(self, stream: IO[bytes]) -> None:
        while block := stream.read(_BLOCK_BYTES):
            self.write(block)
        self.finish()

    def finish(self) -> None:
        if self._open:
            member, stream = self._open
            with self._ours():
                size = stream.tell()
                stream.close()
                self._open = None
                self._take(replace(member, size=size))

    def discard(self) -> None:
        if self._open:
            with contextlib.suppress(OSError):
                self._open[1].close()
            self._open[0].path.unlink(missing_ok=True)

    def _member(self, inner: tuple[str, ...]) -> Found:
        outer, tail = self._container, "/".join(inner)
        parts = (*outer.parts[:-1], *unpacked_parts(outer.parts[-1], inner))
        label = (
            outer.label if len(parts) == len(outer.parts) else f"{outer.label}/{printable(tail)}"
        )
        path = self._folder / uuid.uuid4().hex
        return Found(
            path, parts, f"{outer.stored}/{tail}", outer.above, label, depth=outer.depth + 1
        )

    @contextlib.contextmanager
    def _ours(self) -> Iterator[None]:
        try:
            with naming(self._folder):
                yield
        except Exception as error:
            self.failure = error
            raise


def _unpack_stream(found: Found, packing: str, sink: _Sink) -> None:
    with _STREAMS[packing](found.path) as stream:
        if not holds_several(found, packing):
            if sink.start(_SUFFIX.sub("", found.parts[-1])):
                sink.copy(stream)
            return
        # The checksum is at the very end, and no member is believed before it has passed.
        while stream.read(_BLOCK_BYTES):
            sink.budget.check(stream.tell())
        stream.seek(0)
        _copy_tar(stream, sink)


def _unpack_tar(found: Found, packing: str, sink: _Sink) -> None:
    with found.path.open("rb") as stream:
        _copy_tar(stream, sink)


def _copy_tar(stream: IO[bytes], sink: _Sink) -> None:
    with tarfile.open(fileobj=stream, mode="r:", encoding="utf-8") as tar:
        for member in tar:
            sink.budget.check(member.size)
            if member.isdir():
                sink.budget.spend(0, 1)
            elif sink.start(member.name, is_file=member.isfile()):
                content = tar.extractfile(member)
                assert content
                sink.copy(content)
        # tarfile takes a missing or damaged header for the end.
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise BadFileError(f"the tar file is cut short or damaged at byte {tar.offset}")


def _unpack_zip(found: Found, packing: str, sink: _Sink) -> None:
    with zipfile.ZipFile(found.path) as packed:
        members = [member for member in packed.infolist() if not member.is_dir()]
        sink.budget.check(sum(member.file_size for member in members), len(members))
        if any(member.flag_bits & 1 for member in members):
            raise BadFileError("is encrypted; unpack it first")
        for member in members:
            if sink.start(member.filename, is_file=not stat.S_ISLNK(member.external_attr >> 16)):
                with packed.open(member) as content:
                    sink.copy(content)


def _unpack_7z(found: Found, packing: str, sink: _Sink) -> None:
    try:
        import py7zr
    except ImportError:
        raise BadFileError("7z needs py7zr: pip install 'edges-archive[7z]'") from None
    # Given an open file, py7zr unpacks one member after another, checking each.
    with found.path.open("rb") as stream, py7zr.SevenZipFile(stream) as packed:
        if packed.needs_password():
            raise BadFileError("is encrypted; unpack it first")
        members = list(packed.files)
        sink.budget.check(sum(member.uncompressed or 0 for member in members), len(members))
        writer: Any = _SevenZipWriter(sink, {m.filename for m in members if m.is_symlink})
        packed.extractall(factory=writer)


class _SevenZipWriter:
    """What py7zr asks of a factory of writers, and of each writer."""

    def __init__(self, sink: _Sink, links: set[str]) -> None:
        self._sink, self._links = sink, links
        self.write = sink.write

    def create(self, filename: str) -> "_SevenZipWriter":
        self._sink.start(filename, is_file=filename not in self._links)
        return self

    def seek(self, offset: int, whence: int = 0) -> int:
        return 0

    def close(self) -> None:
        """Do nothing: some versions close a member before they have checked it."""


_UNPACKERS = {"tar": _unpack_tar, "zip": _unpack_zip, "7z": _unpack_7z}
