"""A file on its way into the archive, and what became of it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edges_archive.store._journal import Reading, Role


@dataclass(frozen=True, kw_only=True)
class InputFile:
    """A file to look at, which lies on disk or was unpacked from a container."""

    # Where its bytes are.
    path: Path
    # Its folders and name from the root of the disk, as if unpacked. They give its role.
    parts: tuple[str, ...]
    # Its name in messages.
    label: str
    # Its path from the folder or file that the user named, which is the first part of it.
    # A packed file's path runs through its container's.
    relative: str
    # The folders above ``relative``, and how many of them tell it from a namesake.
    above: tuple[str, ...]
    n_above_stored: int = 0
    # What the user named: this file, or a folder or container that holds it.
    given_as: str = ""
    is_named: bool = False
    size: int = 0
    modified_ns: int = 0
    # A keyed hash of where it is on disk. A packed file has none.
    place: str = ""
    # For a packed file: its container, and where its bytes start there if they are not compressed.
    container: "InputFile | None" = None
    offset: int | None = None
    # For a container that is being unpacked: its own file id.
    file_id: str = ""

    @property
    def stored(self) -> str:
        """The path that the journal gets, unless the archive knows the file by another."""
        folders = self.above[len(self.above) - self.n_above_stored :]
        return "/".join([*folders, self.relative])

    @property
    def depth(self) -> int:
        """The number of containers around the file."""
        if self.container is None:
            return 0
        return self.container.depth + 1

    def path_within(self, container_path: str) -> str:
        """Return a packed file's path, given the path at which its container is stored."""
        assert self.container
        return container_path + self.relative.removeprefix(self.container.relative)


@dataclass(frozen=True)
class Outcome:
    """What a worker made of a file.

    A file that was ``read`` has had its tables written. One that was ``known`` had no need to.
    """

    found: InputFile
    status: Literal["read", "known", "skipped", "refused"]
    message: str = ""
    reading: Reading | None = None
    role: Role = field(default_factory=Role)
    warnings: tuple[str, ...] = ()
    # The ids of stored files whose bytes this file begins with.
    grown_from: frozenset[str] = frozenset()
    # True for a known container, whose members have no outcomes of their own.
    is_unopened: bool = False
    # For a container: whether any of it was refused, so that members may be missing by accident.
    is_damaged: bool = False


def skipped(found: InputFile, cause: str) -> Outcome:
    """Return the outcome for a file that is passed over."""
    return Outcome(found, "skipped", f"{found.label}: {cause}")


def refused(found: InputFile, cause: str) -> Outcome:
    """Return the outcome for a file that should have been read, and cannot be."""
    return Outcome(found, "refused", f"{found.label}: {cause}")


def unwanted(found: InputFile, cause: str) -> Outcome:
    """Refuse a file that the user named, and pass over one that was only met on the way."""
    if found.is_named:
        return refused(found, cause)
    return skipped(found, cause)


def as_text(name: str) -> str:
    """Return a file's name as text that can be stored. One that is not UTF-8 is Latin-1."""
    raw = os.fsencode(name)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
