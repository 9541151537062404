"""Writing the files that a user asks for: never inside an archive, and whole or not at all."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._support import ArchiveError

# Names for a process's own open files, such as /dev/stdout and the shell's >(command).
_STREAM_NAMES = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


def enclosing_archive(path: Path) -> Path | None:
    """Return the archive or release that ``path`` is, or lies in, after following links."""
    resolved = Path(os.path.realpath(path))
    for folder in (resolved, *resolved.parents):
        if _is_archive(folder):
            if folder.name == "data" and _is_bag(folder.parent):
                return folder.parent
            return folder
        if _is_bag(folder) and _is_archive(folder / "data"):
            return folder
    return None


def check_output_path(path: Path) -> None:
    """Refuse a file or folder to write that is inside any archive or release.

    Call it before the work that makes the output, so that the user hears at once.
    """
    archive = enclosing_archive(path)
    if archive is not None:
        kind = "release" if _is_bag(archive) else "archive"
        raise ArchiveError(f"{path} is inside the {kind} {archive}; name a path outside it")


@contextlib.contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    """Yield a temporary path to write, which replaces ``target`` if the block ends normally.

    The temporary path has the target's suffix. Close it before the block ends. After an error an
    earlier ``target`` is as it was. A target inside an archive or a release is refused.
    """
    check_output_path(target)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
    is_special = target.exists() and not target.is_file()
    if is_special or str(target).startswith(_STREAM_NAMES):
        writer = _sent_to_stream(target)
    else:
        writer = _renamed_into_place(target)
    with writer as partial:
        yield partial


@contextlib.contextmanager
def _renamed_into_place(target: Path) -> Iterator[Path]:
    # A link is written through, as the shell's > does, and not replaced.
    destination = Path(os.path.realpath(target))
    destination.parent.mkdir(parents=True, exist_ok=True)
    partial = destination.with_name(f".{uuid.uuid4().hex}.partial{target.suffix[:16]}")
    try:
        yield partial
        disk.sync(partial)
        with contextlib.suppress(OSError):
            shutil.copymode(destination, partial)
        disk.move_into_place(partial, destination)
    except OSError as error:
        if error.strerror and error.filename in (None, str(partial)):
            error.filename = str(target)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def _sent_to_stream(target: Path) -> Iterator[Path]:
    """A pipe or a device cannot be replaced, so the finished file is copied into it."""
    try:
        # Without O_NONBLOCK, opening a pipe that nothing reads would wait for ever.
        descriptor = os.open(target, os.O_WRONLY | os.O_APPEND | getattr(os, "O_NONBLOCK", 0))
    except OSError as error:
        if error.errno == errno.ENXIO:
            raise ArchiveError(f"{target} is a pipe that nothing reads; name a file") from None
        raise
    with os.fdopen(descriptor, "wb") as stream, tempfile.TemporaryDirectory() as folder:
        if hasattr(os, "O_NONBLOCK"):
            os.set_blocking(descriptor, True)
        partial = Path(folder, f"output{target.suffix[:16]}")
        yield partial
        with partial.open("rb") as finished, disk.naming(target):
            shutil.copyfileobj(finished, stream)


def _is_archive(folder: Path) -> bool:
    """Any two of three signs will do, so that an archive which lost one is still protected."""
    signs = [os.path.lexists(folder / name) for name in ("archive.toml", "head.json", "journal")]
    return sum(signs) >= 2


def _is_bag(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in ("bagit.txt", "tagmanifest-sha256.txt"))
