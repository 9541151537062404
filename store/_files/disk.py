"""Durable writes. Every change to an archive's files goes through these few functions."""

import contextlib
import errno
import hashlib
import os
import re
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from edges_archive.store._support import open_regular

Buffer = bytes | bytearray | memoryview

SCRATCH = "tmp"
# DuckDB keeps a log beside the file that it is writing.
SCRATCH_PATH = re.compile(rf"{SCRATCH}/[0-9a-f]{{32}}(\.wal)?")

_COPY_BYTES = 1 << 20
# What a file system answers when it has no such operation, as opposed to failing at it.
_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY}
# On Windows, how long to wait for a reader to close a file that is to be replaced.
_REPLACE_TRIES = 50
_REPLACE_PAUSE_S = 0.1


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Add ``path`` to an I/O error that names no file, as a failed read, write or sync does."""
    try:
        yield
    except OSError as error:
        if error.strerror:
            error.filename = error.filename or str(path)
        raise


@contextlib.contextmanager
def scratch_path(root: Path) -> Iterator[Path]:
    """Yield an unused name on the archive's file system, and remove what is left there."""
    make_folder(root, root / SCRATCH)
    path = root / SCRATCH / uuid.uuid4().hex
    try:
        with naming(path):
            yield path
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def write_synced(path: Path, *pieces: Buffer) -> None:
    """Write a new file, in one piece or several, and wait until its bytes are on the disk."""
    with naming(path), path.open("wb") as stream:
        stream.writelines(pieces)
        stream.flush()
        sync_descriptor(stream.fileno())


def copy_synced(source: Path, target: Path) -> tuple[str, int]:
    """Copy a file to the disk in bounded memory, and return the SHA-256 and size of the copy."""
    digest = hashlib.sha256()
    with open_regular(source) as stream, naming(target), target.open("wb") as copy:
        while True:
            with naming(source):
                block = stream.read(_COPY_BYTES)
            if not block:
                break
            digest.update(block)
            copy.write(block)
        copy.flush()
        sync_descriptor(copy.fileno())
        return digest.hexdigest(), copy.tell()


def sync_descriptor(descriptor: int) -> None:
    """Wait until what was written to an open file would survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # On macOS, fsync leaves the data in the drive's own cache.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    is_folder = path.is_dir()
    mode = os.O_RDONLY
    if sys.platform == "win32":
        # Windows cannot open a folder, and syncs only a file that is open for writing.
        if is_folder:
            return
        mode = os.O_RDWR
    descriptor = os.open(path, mode)
    try:
        with naming(path):
            sync_descriptor(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder. Their servers keep names durable.
        if not (is_folder and error.errno in _UNSUPPORTED):
            raise
    finally:
        os.close(descriptor)


def move_into_place(source: Path, target: Path) -> None:
    """Rename a synced file. The name is durable only after ``sync(target.parent)``."""
    if source.parent.name == SCRATCH and target.is_relative_to(source.parent.parent):
        root = source.parent.parent
        share_like(root, source)
        make_folder(root, target.parent)
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        # Windows refuses while another process is reading the target, which is seldom for long.
        for _ in range(_REPLACE_TRIES):
            with contextlib.suppress(PermissionError):
                source.replace(target)
                return
            time.sleep(_REPLACE_PAUSE_S)
    source.replace(target)


def write_atomic(root: Path, relative: str, data: Buffer) -> None:
    """Make ``root/relative`` hold ``data``, whole or not at all."""
    with scratch_path(root) as temporary:
        write_synced(temporary, data)
        move_into_place(temporary, root / relative)


def make_folder(root: Path, folder: Path) -> None:
    """Make a folder inside ``root``, with any above it, open to all who may use ``root``."""
    if folder == root or folder.is_dir():
        return
    make_folder(root, folder.parent)
    folder.mkdir(exist_ok=True)
    share_like(root, folder)


def share_like(root: Path, path: Path) -> None:
    """Give a new file or folder the access that the group and others have to ``root``.

    Otherwise one member's strict umask would lock the rest of the group out of a shared archive.
    """
    if sys.platform == "win32":
        return
    # Some file systems have no permissions, and another process may own a folder made just now.
    with contextlib.suppress(OSError):
        wanted = root.stat()
        actual = path.stat()
        if wanted.st_mode & stat.S_IRWXG and actual.st_gid != wanted.st_gid:
            with contextlib.suppress(PermissionError):
                os.chown(path, -1, wanted.st_gid)
        shared_bits = 0o066
        if stat.S_ISDIR(actual.st_mode):
            shared_bits = 0o077 | stat.S_ISGID
        mode = actual.st_mode | (wanted.st_mode & shared_bits)
        if mode != actual.st_mode:
            path.chmod(stat.S_IMODE(mode))
