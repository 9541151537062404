"""What a reader is: a test of a file's first bytes, and a function from the file to tables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from edges_archive.analysis import Spectra
from edges_archive.store._support import BadFileError

HEAD_BYTES = 1 << 16


@dataclass(frozen=True)
class ReadOptions:
    """What the user can say about files that do not say it themselves."""

    instrument: str | None = None
    source: str | None = None
    utc_offset_hours: float | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    frequency_unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    survey_mhz: float | None = None


@dataclass(frozen=True)
class Source:
    """A file to be read.

    ``path`` is where its bytes are now, which for a packed file is a temporary place. ``parts``
    are its folders and name as the user has them, from the root of the disk, and are never
    stored. ``label`` names it in messages. ``head`` is its first 64 KiB.
    """

    path: Path
    parts: tuple[str, ...]
    label: str
    head: bytes
    options: ReadOptions = ReadOptions()

    @property
    def name(self) -> str:
        """The file's own name, without any suffix of compression."""
        return self.parts[-1]

    def refuse(self, cause: str, line: int | None = None) -> BadFileError:
        """Return the error that names this file, the line and the cause."""
        return BadFileError(f"{self.label}{f', line {line}' if line else ''}: {cause}")


@dataclass(frozen=True)
class Parsed:
    """What a reader found.

    ``tables`` maps input tables to their columns, without ``file_id``. ``spectra`` become rows of
    ``integrations``: give blocks of one polarisation each, named by ``aux["polarisation"]``.
    An iterator's blocks are stored as they come, so a large file need not fit in memory.
    ``problems`` are (line or None, message). ``options`` are the options that shaped the tables,
    defaults included. ``instrument`` and ``source`` are given only where the content says them.
    """

    kind: str
    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    spectra: Spectra | Iterable[Spectra] | None = None
    problems: list[tuple[int | None, str]] = field(default_factory=list)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    instrument: str | None = None
    source: str | None = None


@dataclass(frozen=True)
class Reader:
    """A format. ``version`` changes whenever the same file would give other tables."""

    name: str
    version: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Parsed]
