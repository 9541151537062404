"""A file on its way in, and what became of it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edges_archive.store._journal import Reading, Role


@dataclass(frozen=True)
class Found:
    """A file to look at.

    ``parts`` say where the user has it, as if unpacked, and give its role. ``stored`` is the
    path that the journal gets: a packed file's runs through its container's. ``above`` are the
    folders above that path. ``depth`` counts the containers around the file.
    """

    path: Path
    parts: tuple[str, ...]
    stored: str
    above: tuple[str, ...]
    label: str
    size: int = 0
    named: bool = False
    depth: int = 0


@dataclass(frozen=True)
class Outcome:
    """What a worker made of a file. ``read`` has written blobs, and ``known`` had no need to.

    ``members`` counts the files of a known container that was not opened.
    """

    found: Found
    status: Literal["read", "known", "skipped", "refused"]
    message: str = ""
    reading: Reading | None = None
    role: Role = field(default_factory=Role)
    warnings: tuple[str, ...] = ()
    members: int = 0


def skipped(found: Found, cause: str) -> Outcome:
    """Return the outcome for a file that is passed over."""
    return Outcome(found, "skipped", f"{found.label}: {cause}")


def refused(found: Found, cause: str) -> Outcome:
    """Return the outcome for a file that should have been read, and cannot be."""
    return Outcome(found, "refused", f"{found.label}: {cause}")


def unwanted(found: Found, cause: str) -> Outcome:
    """Refuse a file that the user named, and pass over one that was only met on the way."""
    return (refused if found.named else skipped)(found, cause)


def as_text(name: str) -> str:
    """Return a file's name as text that can be stored; one that is not UTF-8 is Latin-1."""
    raw = os.fsencode(name)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
