"""What the archive held when an ingest began, as a worker sees it."""

import functools
import hashlib
from pathlib import Path
from typing import Any

from edges_archive.store import Store
from edges_archive.store._files import blob_path
from edges_archive.store._journal import Blob, Reading, State
from edges_archive.store._support import DamageError, file_id_of, file_sha256


class _Index:
    def __init__(self, state: State) -> None:
        self.files = dict(state.files)
        self.occurrences = list(state.occurrences.values())
        self.omitted = set(state.omitted)
        self.starts = {
            (r.bytes, r.metadata.get("head_id")) for r in self.files.values() if r.kind == "acq"
        }


class Known:
    """The archive's files as of one commit. It is small to send: a worker reads the journal."""

    def __init__(self, root: Path, state: State) -> None:
        self._root, self._commit = root, (state.sequence, state.head_sha256)
        self._here: _Index | None = _Index(state)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_here": None}

    def reading(self, sha256: str) -> Reading | None:
        """Return the current reading of this content."""
        return self._index.files.get(file_id_of(sha256))

    def may_hold(self, size: int, head: bytes) -> bool:
        """Say whether an ACQ file could be known, which is when it is worth hashing first."""
        return (size, head_id(head)) in self._index.starts

    def is_intact(self, reading: Reading) -> bool:
        """Say whether everything stored for a file is there, and as it was written."""
        return all(self._is_intact(blob) for blob in reading.blobs)

    def members(self, container: Reading, stored: str) -> list[Reading] | None:
        """Return all that was read from a container at this place, or None if any is lacking."""
        occurrences = self._index.occurrences
        for place in occurrences:
            if place.file_id == container.file_id and is_same_place(place.path, stored):
                inside = [o for o in occurrences if o.path.startswith(f"{place.path}/")]
                if len(inside) == container.metadata["members"]:
                    return [self._index.files[o.file_id] for o in inside]
        return None

    @property
    def _index(self) -> _Index:
        return self._here or _read_index(self._root, self._commit)

    def _is_intact(self, blob: Blob) -> bool:
        if blob.path in self._index.omitted:
            return False
        try:
            return file_sha256(blob_path(self._root, blob)) == blob.sha256
        except (FileNotFoundError, DamageError):
            return False


def head_id(head: bytes) -> str:
    """Return a short hash of a file's first bytes. Days of equal length differ in it."""
    return hashlib.sha256(head).hexdigest()[:16]


def is_same_place(known: str, stored: str) -> bool:
    """Say whether two paths could be one, seen from a higher and a lower folder."""
    return f"/{known}".endswith(f"/{stored}") or stored.endswith(f"/{known}")


@functools.lru_cache(maxsize=1)
def _read_index(root: Path, commit: tuple[int, str]) -> _Index:
    return _Index(Store(root, as_of=commit[0]).state())
