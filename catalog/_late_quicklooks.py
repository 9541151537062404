"""Quicklooks of files that were ingested without one, made when a query first needs them.

A query never writes to an archive, so these are kept in the user's own cache folder.
"""

import contextlib
import hashlib
import logging
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

from edges_archive.store._journal import Reading
from edges_archive.store._support import counted, make_id, read_regular

_DIGEST_BYTES = 32
_log = logging.getLogger("edges_archive")


class LateQuicklooks:
    """Puts quicklooks in ``folder``, which is made at the first need and lasts as this does."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.folder = Path(tempfile.gettempdir()).resolve() / f"edges-archive-{uuid.uuid4().hex}"
        self._ready: set[str] = set()
        self._lock = threading.Lock()

    def paths(self, readings: Sequence[Reading], between_files: Callable[[], None]) -> list[str]:
        """Return a Parquet file for each of these files that may have sky cycles."""
        if not readings:
            return []

        from edges_archive.store._quicklook import lacks_quicklook

        wanted = {_name_of(reading): reading for reading in readings if lacks_quicklook(reading)}
        with self._lock:
            unsaved = [name for name in wanted if not self._take_saved(name)]
            if unsaved:
                _log.warning(
                    "making the quicklook of %s from the raw spectra; 'edges-archive quicklook' "
                    "stores them in the archive",
                    counted(len(unsaved), "file"),
                )
            for name in unsaved:
                between_files()
                data = self._make(wanted[name])
                _save(name, data)
                self._put(name, data)
        return [(self.folder / name).as_posix() for name in wanted]

    def _take_saved(self, name: str) -> bool:
        if name not in self._ready and (data := _saved(name)) is not None:
            self._put(name, data)
        return name in self._ready

    def _make(self, reading: Reading) -> bytes:
        import pyarrow as pa
        import pyarrow.parquet as pq

        from edges_archive.store._quicklook import quicklook_of

        sink = pa.BufferOutputStream()
        pq.write_table(quicklook_of(self._root, reading), sink, compression="zstd")
        return bytes(sink.getvalue())

    def _put(self, name: str, data: bytes) -> None:
        if not self._ready:
            self.folder.mkdir(mode=0o700)
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        (self.folder / name).write_bytes(data)
        self._ready.add(name)


def _name_of(reading: Reading) -> str:
    hashes = (blob.sha256 + blob.footer_sha256 for blob in reading.blobs)
    return f"{make_id(reading.file_id, *hashes)}.quicklook"


def _user_folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(chosen or Path.home() / ".cache", "edges-archive", "quicklook")


def _saved(name: str) -> bytes | None:
    """Return a saved quicklook, which follows its own SHA-256, unless it is missing or damaged."""
    try:
        saved = read_regular(_user_folder() / name)
    except (OSError, RuntimeError):
        return None
    digest, data = saved[:_DIGEST_BYTES], saved[_DIGEST_BYTES:]
    if hashlib.sha256(data).digest() != digest:
        return None
    return data


def _save(name: str, data: bytes) -> None:
    # A user may have no home, or a read-only one. The quicklook is then made again next time.
    with contextlib.suppress(OSError, RuntimeError):
        _user_folder().mkdir(parents=True, exist_ok=True)
        (_user_folder() / name).write_bytes(hashlib.sha256(data).digest() + data)
