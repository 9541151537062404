"""Reading files that may not be what they seem, and knowing which files to pass over."""

import errno
import io
import os
import stat
from pathlib import Path, PurePath

# What file managers, editors and file systems leave in folders without being asked.
_LITTER_NAMES = {
    ".ds_store",
    ".appledouble",
    ".directory",
    ".fseventsd",
    ".ipynb_checkpoints",
    ".localized",
    ".spotlight-v100",
    ".temporaryitems",
    ".trashes",
    "__macosx",
    "desktop.ini",
    "ehthumbs.db",
    "icon\r",
    "lost+found",
    "thumbs.db",
}
_LITTER_PREFIXES = ("._", ".nfs", ".fuse_hidden")


class NotAFileError(OSError):
    """A path that should be an ordinary file is a folder, a named pipe or a device."""


def open_regular(path: Path) -> io.BufferedReader:
    """Open an ordinary file for reading bytes.

    A plain ``open`` of a named pipe waits for ever for a writer. This raises ``NotAFileError``.
    """
    if not stat.S_ISREG(path.stat().st_mode):
        raise NotAFileError(errno.EINVAL, "is not an ordinary file", os.fspath(path))
    return path.open("rb")


def read_regular(path: Path) -> bytes:
    """Return the bytes of an ordinary file. Anything else raises ``NotAFileError``."""
    with open_regular(path) as stream:
        return stream.read()


def is_litter(path: str | PurePath) -> bool:
    """Say whether a name, or any part of a relative path, is litter such as ``.DS_Store``."""
    for part in PurePath(path).parts:
        name = part.lower()
        if name in _LITTER_NAMES or name.startswith(_LITTER_PREFIXES):
            return True
    return False
