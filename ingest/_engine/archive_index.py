"""What the archive held when an ingest began, as a worker sees it."""

import functools
import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from edges_archive.ingest._placement import PlaceIndex
from edges_archive.store import Store
from edges_archive.store._files import fault_of
from edges_archive.store._journal import Reading, State
from edges_archive.store._support import file_id_of


class _HeldFiles:
    def __init__(self, state: State) -> None:
        self.places = PlaceIndex(state.holdings_copy())
        self.omitted = set(state.omitted)
        self.acq_starts = {
            (reading.bytes, reading.metadata.get("head_id"))
            for reading in state.readings.values()
            if reading.kind == "acq"
        }


@dataclass
class ArchiveIndex:
    """The archive's files as of one commit.

    It is small to send to another process, which reads the journal for itself.
    """

    root: Path
    sequence: int
    head_sha256: str
    _at_hand: _HeldFiles | None = field(default=None, repr=False)

    @classmethod
    def of(cls, root: Path, state: State) -> "ArchiveIndex":
        """Return the index of an archive as it is."""
        return cls(root, state.sequence, state.head_sha256, _HeldFiles(state))

    def __reduce__(self) -> tuple[type, tuple[Path, int, str]]:
        return ArchiveIndex, (self.root, self.sequence, self.head_sha256)

    @property
    def places(self) -> PlaceIndex:
        """The files by place and by path."""
        return self._held.places

    def reading(self, sha256: str) -> Reading | None:
        """Return the current reading of this content."""
        return self.places.holdings.files.get(file_id_of(sha256))

    def may_have_seen(self, size: int, head: bytes) -> bool:
        """Say whether an ACQ file could be known. Only then is it worth hashing before reading."""
        return (size, head_id(head)) in self._held.acq_starts

    def is_intact(self, reading: Reading) -> bool:
        """Say whether everything stored for a file is there, and as it was written."""
        omitted = self._held.omitted
        return not any(blob.path in omitted or fault_of(self.root, blob) for blob in reading.blobs)

    @property
    def _held(self) -> _HeldFiles:
        return self._at_hand or _read_held_files(self.root, self.sequence, self.head_sha256)


def head_id(head: bytes) -> str:
    """Return a short hash of a file's first bytes. Days of equal length differ in it."""
    return hashlib.sha256(head).hexdigest()[:16]


@functools.lru_cache(maxsize=1)
def _read_held_files(root: Path, sequence: int, _head_sha256: str) -> _HeldFiles:
    return _HeldFiles(Store(root, as_of=sequence).state())
