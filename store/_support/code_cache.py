"""Keeping what is slow to derive from our own source, in any folder that can be written."""

import contextlib
import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path


def read_cached(source_folder: Path, name: str) -> bytes | None:
    """Return what was saved under this name, unless no folder has it whole."""
    for folder in _cache_folders(source_folder):
        try:
            data = (folder / name).read_bytes()
        except OSError:
            continue
        checksum, body = data[:32], data[32:]
        if hashlib.sha256(body).digest() == checksum:
            return body
    return None


def write_cached(source_folder: Path, name: str, body: bytes) -> None:
    """Save bytes in the first folder that takes them. The name must change with the source."""
    for folder in _cache_folders(source_folder):
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(body).digest() + body)
            partial.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()


def _cache_folders(source_folder: Path) -> Iterator[Path]:
    """Yield the places for the cache, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "edges-archive")
    yield source_folder / "__pycache__"
    if user_cache := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        yield Path(user_cache, "edges-archive")
    with contextlib.suppress(RuntimeError):  # a user may have no home
        yield Path.home() / ".cache" / "edges-archive"
    if private := _private_temporary_folder():
        yield private


def _private_temporary_folder() -> Path | None:
    """Return a temporary folder, provided that nobody else could have put code in it."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"edges-archive-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        return None
    return folder
