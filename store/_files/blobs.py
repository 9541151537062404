"""Stored files, which never change. Each is named by its content, and checked when it is read."""

import contextlib
import hashlib
import stat
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._journal import ORIGINALS, REPAIR, Blob, read_state
from edges_archive.store._support import ArchiveError, DamageError, file_sha256

_WRONG_HASH = "does not match its recorded SHA-256"


def put_blob(root: Path, table: str, data: disk.Buffer, rows: int = 0) -> Blob:
    """Store bytes as a file of ``table``, or as an original. Equal bytes share one file."""
    sha256 = hashlib.sha256(data).hexdigest()
    path = f"tables/{table}/{sha256[:24]}.parquet"
    if table == ORIGINALS:
        path = f"{ORIGINALS}/{sha256}"
    blob = Blob(table=table, path=path, sha256=sha256, bytes=len(data), rows=rows)
    if fault_of(root, blob):
        disk.write_atomic(root, path, data)
    return blob


def fault_of(root: Path, blob: Blob) -> str | None:
    """Hash a stored file, and say what is wrong with it. None means that it is intact.

    This is the one test of a stored file. A link, a named pipe and a read error are all faults.
    """
    path = root / blob.path
    try:
        if fault := _fault_of_kind_or_size(path, blob):
            return fault
        if file_sha256(path) != blob.sha256:
            return _WRONG_HASH
    except OSError as error:
        return _fault_of_error(error)
    return None


def check_blob(root: Path, blob: Blob) -> None:
    """Hash a stored file, and raise a ``DamageError`` that names it unless it is intact."""
    if fault := fault_of(root, blob):
        raise damaged(root, blob, fault)


def blob_path(root: Path, blob: Blob) -> Path:
    """Return where a stored file is, for reading it in parts. Its bytes are not checked.

    A link could lead out of the archive and a named pipe would hang its reader, so both are
    refused. A file that is missing is left for the reader to find.
    """
    path = root / blob.path
    with contextlib.suppress(OSError):
        if fault := _fault_of_kind(path.lstat().st_mode):
            raise damaged(root, blob, fault)
    return path


def read_blob(root: Path, blob: Blob) -> bytes:
    """Return a stored file's bytes, after checking them against the journal's hash."""
    try:
        data = blob_path(root, blob).read_bytes()
    except FileNotFoundError:
        raise damaged(root, blob, "is missing") from None
    if hashlib.sha256(data).hexdigest() != blob.sha256:
        raise damaged(root, blob, _WRONG_HASH)
    return data


def copy_blob(source_root: Path, blob: Blob, target_root: Path) -> bool:
    """Copy a stored file to another archive, checking it on the way, whole or not at all.

    Return False, and copy nothing, if the other archive has it intact already.
    """
    if not fault_of(target_root, blob):
        return False
    source = blob_path(source_root, blob)
    if not source.is_file():
        raise damaged(source_root, blob, "is missing")
    with disk.scratch_path(target_root) as temporary:
        if disk.copy_synced(source, temporary) != (blob.sha256, blob.bytes):
            raise damaged(source_root, blob, _WRONG_HASH)
        disk.move_into_place(temporary, target_root / blob.path)
    return True


def damaged(root: Path, blob: Blob, cause: str) -> DamageError:
    """Return the error for a stored file that cannot be believed."""
    # The caller may be looking at an earlier commit, which knows nothing of a later clean-up.
    with contextlib.suppress(ArchiveError, OSError):
        if reason := read_state(root).omitted.get(blob.path):
            return DamageError(f"{root / blob.path} is no longer kept: {reason}")
    return DamageError(f"{root / blob.path} {cause}; {REPAIR}")


def _fault_of_kind_or_size(path: Path, blob: Blob) -> str | None:
    status = path.lstat()
    if fault := _fault_of_kind(status.st_mode):
        return fault
    if status.st_size != blob.bytes:
        return f"has {status.st_size} bytes, not the recorded {blob.bytes}"
    return None


def _fault_of_kind(mode: int) -> str | None:
    if stat.S_ISLNK(mode):
        return "is a symbolic link"
    if not stat.S_ISREG(mode):
        return "is not a file"
    return None


def _fault_of_error(error: OSError) -> str:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return "is missing"
    return f"cannot be read ({error.strerror})"
