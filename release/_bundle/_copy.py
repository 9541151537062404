"""Copying a stored file between archives, checking it on the way."""

from pathlib import Path

from edges_archive.store._files import blob_path, damaged, disk
from edges_archive.store._journal import Blob
from edges_archive.store._support import file_sha256


def holds(root: Path, blob: Blob) -> bool:
    """Say whether a blob is there and intact."""
    path = blob_path(root, blob)
    return path.is_file() and path.stat().st_size == blob.bytes and file_sha256(path) == blob.sha256


def copy_blob(source_root: Path, blob: Blob, target_root: Path) -> None:
    """Put a blob in another archive, whole or not at all, unless it is there already."""
    if holds(target_root, blob):
        return
    source = blob_path(source_root, blob)
    if not source.is_file():
        raise damaged(source_root, blob, "is missing")
    with disk.scratch_path(target_root) as temporary:
        if disk.copy_synced(source, temporary) != (blob.sha256, blob.bytes):
            raise damaged(source_root, blob, "does not match its recorded SHA-256")
        disk.move_into_place(temporary, target_root / blob.path)
