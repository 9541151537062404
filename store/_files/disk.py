"""Durable writes. Every change to an archive's files goes through these few functions."""

import contextlib
import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

Buffer = bytes | bytearray | memoryview

SCRATCH = "tmp"
# DuckDB keeps a log beside the file that it is writing.
SCRATCH_PATH = re.compile(rf"{SCRATCH}/[0-9a-f]{{32}}(\.wal)?")
_COPY_BYTES = 1 << 20


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """A failed read, write or sync names no file, so say which it was."""
    try:
        yield
    except OSError as error:
        if error.strerror:
            error.filename = error.filename or str(path)
        raise


@contextlib.contextmanager
def scratch_path(root: Path) -> Iterator[Path]:
    """Yield an unused name on the archive's file system, and remove what is left there."""
    folder = root / SCRATCH
    folder.mkdir(exist_ok=True)
    path = folder / uuid.uuid4().hex
    try:
        with naming(path):
            yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def write_synced(path: Path, data: Buffer) -> None:
    """Write a new file and wait until its bytes are on the disk."""
    with naming(path), path.open("wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def copy_synced(source: Path, target: Path) -> tuple[str, int]:
    """Copy a file to the disk in bounded memory, and return the SHA-256 and size of the copy."""
    digest = hashlib.sha256()
    with source.open("rb") as stream, naming(target), target.open("wb") as copy:
        while True:
            with naming(source):
                block = stream.read(_COPY_BYTES)
            if not block:
                break
            digest.update(block)
            copy.write(block)
        copy.flush()
        os.fsync(copy.fileno())
        return digest.hexdigest(), copy.tell()


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with naming(path):
            os.fsync(descriptor)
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
