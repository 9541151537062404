"""Immutable files, named by their content and checked whenever they are read."""

import hashlib
import re
from pathlib import Path

from edges_archive.store._disk import Buffer, write_atomic
from edges_archive.store._entries import Blob
from edges_archive.store._errors import DamageError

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
    try:
        read_blob(root, blob)
    except DamageError:
        write_atomic(root, path, data)
    return blob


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
    return DamageError(f"{root / blob.path} {cause}; run 'edges-archive verify --repair'")
