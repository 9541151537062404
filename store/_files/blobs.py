"""Immutable files, named by their content and checked whenever they are read."""

import contextlib
import hashlib
import re
import stat
from pathlib import Path

from edges_archive.store._files.disk import Buffer, write_atomic
from edges_archive.store._journal import Blob
from edges_archive.store._support import ArchiveError, DamageError, file_sha256

ORIGINALS = "originals"
TABLE_NAME = re.compile(r"[a-z][a-z0-9_]{0,62}")
# A journal may come from a stranger: only these shapes of path are ever opened.
BLOB_PATH = re.compile(rf"originals/[0-9a-f]{{64}}|tables/{TABLE_NAME.pattern}/[0-9a-f-]+\.parquet")


def put_blob(root: Path, table: str, data: Buffer, rows: int = 0) -> Blob:
    """Store bytes as a file of ``table``, or as an original. Equal bytes share one file."""
    sha256 = hashlib.sha256(data).hexdigest()
    path = (
        f"{ORIGINALS}/{sha256}" if table == ORIGINALS else f"tables/{table}/{sha256[:24]}.parquet"
    )
    blob = Blob(table=table, path=path, sha256=sha256, bytes=len(data), rows=rows)
    if fault_of(root, blob):
        write_atomic(root, path, data)
    return blob


def fault_of(root: Path, blob: Blob) -> str | None:
    """Read a blob's file whole, and say what is wrong with it, if anything is."""
    path = root / blob.path
    try:
        status = path.lstat()
        if not stat.S_ISREG(status.st_mode):
            return "is a symbolic link" if stat.S_ISLNK(status.st_mode) else "is not a file"
        if status.st_size != blob.bytes:
            return f"has {status.st_size} bytes, not the recorded {blob.bytes}"
        return None if file_sha256(path) == blob.sha256 else "does not match its recorded SHA-256"
    except (FileNotFoundError, NotADirectoryError):
        return "is missing"
    except OSError as error:
        return f"cannot be read ({error.strerror})"


def blob_path(root: Path, blob: Blob) -> Path:
    """Return where a blob is, refusing a link, which could lead out of the archive."""
    path = root / blob.path
    if path.is_symlink():
        raise damaged(root, blob, "is a symbolic link")
    return path


def read_blob(root: Path, blob: Blob) -> bytes:
    """Return a blob's bytes, after checking them against the journal's hash."""
    try:
        data = blob_path(root, blob).read_bytes()
    except FileNotFoundError:
        raise damaged(root, blob, "is missing") from None
    if hashlib.sha256(data).hexdigest() != blob.sha256:
        raise damaged(root, blob, "does not match its recorded SHA-256")
    return data


def damaged(root: Path, blob: Blob, cause: str) -> DamageError:
    """Return the error for a stored file that cannot be believed."""
    from edges_archive.store._store import Store  # which imports this module

    # An earlier state does not know what was cleaned away since.
    with contextlib.suppress(ArchiveError, OSError):
        if reason := Store(root).state().omitted.get(blob.path):
            return DamageError(f"{root / blob.path} is no longer kept: {reason}")
    return DamageError(f"{root / blob.path} {cause}; run 'edges-archive verify --repair'")
