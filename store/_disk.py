"""Durable writes. Every change to an archive's files goes through these few functions."""

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

Buffer = bytes | bytearray | memoryview

SCRATCH = "tmp"
# DuckDB keeps a log beside the file that it is writing.
SCRATCH_PATH = re.compile(rf"{SCRATCH}/[0-9a-f]{{32}}(\.wal)?")


@contextlib.contextmanager
def scratch_path(root: Path) -> Iterator[Path]:
    """Yield an unused name on the archive's file system, and remove what is left there."""
    folder = root / SCRATCH
    folder.mkdir(exist_ok=True)
    path = folder / uuid.uuid4().hex
    try:
        yield path
    except OSError as error:
        # A failed write names no file. EIO may instead come from a file that is being copied.
        if error.strerror and error.errno != errno.EIO:
            error.filename = error.filename or str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def write_synced(path: Path, data: Buffer) -> None:
    """Write a new file and wait until its bytes are on the disk."""
    try:
        with path.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        os.close(descriptor)


def move_into_place(source: Path, target: Path) -> None:
    """Rename a synced file. The name is durable only after ``sync(target.parent)``."""
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def write_atomic(root: Path, relative: str, data: Buffer) -> None:
    """Make ``root/relative`` hold ``data``, whole or not at all."""
    with scratch_path(root) as temporary:
        write_synced(temporary, data)
        move_into_place(temporary, root / relative)
