"""What a reader is: a test of a file's first bytes, and a function from the file to tables."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edges_archive.analysis import Spectra
from edges_archive.store._support import BadFileError

HEAD_BYTES = 1 << 16

# A table's columns by name. Each is a sequence or an array, or one value that fills it.
TableColumns = Mapping[str, object]


@dataclass(frozen=True)
class ReadOptions:
    """What the user can say about files that do not say it themselves.

    Each option is None unless it was given.

    Parameters
    ----------
    instrument : str, optional
        The instrument, such as ``low`` or ``mid``.
    source : str, optional
        What was measured, such as ``ambient``.
    utc_offset_hours : float, optional
        The time zone of the thermistor loggers' clocks, in hours east of UTC.
    date_order : {"mdy", "dmy"}, optional
        Whether the month or the day comes first in a date.
    frequency_unit : {"Hz", "kHz", "MHz", "GHz"}, optional
        The unit of frequencies, where a file gives none.
    survey_mhz : float, optional
        The frequency of a sky map that does not give its own, in MHz.
    site : str, optional
        Where the antenna stood: a site's name, or ``LAT,LON[,HEIGHT_M]`` in degrees and metres.
        It is applied to whatever spectra a reader returns.
    dicke_scale : tuple of float, optional
        The constants (T_NS, T_LOAD), in K, of spectra written as T_NS * Q + T_LOAD.
    """

    instrument: str | None = None
    source: str | None = None
    utc_offset_hours: float | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    frequency_unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    survey_mhz: float | None = None
    site: str | None = None
    dicke_scale: tuple[float, float] | None = None


@dataclass(frozen=True)
class Source:
    """A file to be read.

    Parameters
    ----------
    path : pathlib.Path
        Where its bytes are. For a packed file this is a temporary name, with no neighbours.
    parts : tuple of str
        Its folders and name as the user has them, from the root of the disk. They are not stored.
    label : str
        Its name in messages.
    head : bytes
        Its first 64 KiB.
    options : ReadOptions
        What the user said about the files of this ingest.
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
        """Make the error that a reader raises to refuse this file.

        Parameters
        ----------
        cause : str
            What is wrong.
        line : int, optional
            The line where it is wrong, from 1.

        Returns
        -------
        BadFileError
            An error that names the file, the line and the cause.
        """
        if line:
            return BadFileError(f"{self.label}, line {line}: {cause}")
        return BadFileError(f"{self.label}: {cause}")


@dataclass(frozen=True)
class Parsed:
    """What a reader found in a file.

    Parameters
    ----------
    kind : str
        The value of ``files.kind``.
    tables : mapping
        For each input table, its columns by name, without ``file_id``. For a large table, give
        an iterator of such blocks of rows.
    spectra : Spectra or iterable of Spectra, optional
        Spectra that become rows of ``integrations``. Give each polarisation in blocks of its own,
        named by ``aux["polarisation"]``. An iterator's blocks are stored as they come, so a large
        file need not fit in memory.
    problems : list of (int or None, str)
        A line and a message for each doubt or loss. They become warnings and rows of ``problems``.
    metadata : mapping
        Plain values for ``files.metadata``.
    options : mapping
        Everything besides the file's bytes that shaped the tables, defaults included.
    instrument : str, optional
        The instrument, only if the content names it.
    source : str, optional
        What was measured, only if the content says it.
    """

    kind: str
    tables: Mapping[str, TableColumns | Iterator[TableColumns]] = field(default_factory=dict)
    spectra: Spectra | Iterable[Spectra] | None = None
    problems: list[tuple[int | None, str]] = field(default_factory=list)
    metadata: Mapping[str, object] = field(default_factory=dict)
    options: Mapping[str, object] = field(default_factory=dict)
    instrument: str | None = None
    source: str | None = None


@dataclass(frozen=True)
class Reader:
    """A format. ``version`` changes whenever the same file would give other tables."""

    name: str
    version: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Parsed]
