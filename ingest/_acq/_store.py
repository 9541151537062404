"""An ACQ file into the archive, in one pass."""

import contextlib
import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edges_archive.ingest._acq._cycles import Assembler, Cycle
from edges_archive.ingest._acq._header import HeaderStretch, stretch_under
from edges_archive.ingest._acq._input import HashedInput, wide_encoding
from edges_archive.ingest._acq._original import TextWriter
from edges_archive.ingest._acq._scan import LimitError, Scanner
from edges_archive.ingest._reader import Source
from edges_archive.store._files import Columns
from edges_archive.store._journal import Blob
from edges_archive.store._quicklook import CoarseCycle, CoarseSpectra
from edges_archive.store._support import BackgroundQueue, file_id_of

READER_VERSION = "1"
MAX_CYCLES = 250_000
# Until the first whole cycle. Afterwards a line of any length is only a loss.
MAX_LINE_BYTES = 16 << 20

# How many pieces of a file may wait for the thread that hashes them.
_HASHING_BACKLOG = 8

_OPENING = re.compile(rb"(?:\xef\xbb\xbf)?[\s\0]*(?:; ?FASTSPEC v?\d|[#*] *swpos[ \t]+\d)")
_DATA_LINE = re.compile(
    rb"\d{4}:\d{3}:\d\d:\d\d:\d\d[ \t][-+.\deE \t]{9,99}spectrum[ \t]+[\w+/]{40}"
)
_NOT_ACQ = "this is not an ACQ file: it has no FASTSPEC header and no '# swpos' entry"
_STAMPS = ("time_utc", "time_load_utc", "time_noise_utc")
_INTEGERS = (*_STAMPS, "n_channels", "fingerprint")
_FLOATS = ("data_drops", "n_blocks", "first_mhz", "channel_width_mhz")


@dataclass(frozen=True)
class StoredAcq:
    """An ACQ file whose spectra and text are on disk, ready to be committed.

    ``cycles`` has the columns of the table ``cycles`` that the file itself gives, and may have
    no rows. ``header`` is the first one, and ``instrument`` and ``source`` are what it says. A
    file that was joined from several may have several ``stretches`` and ``site_names``.
    """

    sha256: str
    bytes: int
    blobs: list[Blob]
    cycles: Columns
    coarse: list[CoarseCycle]
    problems: list[tuple[int | None, str]]
    writer: str
    header: dict[str, str]
    instrument: str | None
    source: str | None
    stretches: list[HeaderStretch]
    site_names: list[str]

    @property
    def metadata(self) -> dict[str, object]:
        """What the journal keeps of the file's own account of itself."""
        return {"writer": self.writer, "header": self.header}


def recognises(source: Source) -> bool:
    """Say whether a file looks like ACQ, or is named so: damage can hide a file's first lines."""
    head = source.head
    if encoding := wide_encoding(head):
        head = head.decode(encoding, "replace").encode()
    named = source.name.lower().endswith(".acq")
    return bool(named or _OPENING.match(head) or (b"spectrum" in head and _DATA_LINE.search(head)))


def store_acq(
    root: Path, source: Source, *, threads: int = 1, advance: Callable[[int], None] | None = None
) -> StoredAcq:
    """Hash a file and store its whole cycles and its other text, or raise BadFileError.

    With more than one thread, hashing and writing go on beside decoding. ``advance`` is told
    the size of each piece read.
    """
    from edges_archive.store._tiles import TileWriter

    assembler = Assembler()
    rows = _CycleTable()
    coarse = CoarseSpectra()
    backlog = 0
    if threads > 1:
        backlog = _HASHING_BACKLOG
    with (
        source.path.open("rb") as stream,
        contextlib.closing(BackgroundQueue(backlog)) as hashing,
        TileWriter(root, threads) as tiles,
    ):
        raw = HashedInput(stream, source.head, hashing, advance)
        text = TextWriter(root, raw.encoding)
        for item in _within_limits(source, Scanner(raw.chunks()), assembler):
            if isinstance(item, bytes):
                text.add(item)
                continue
            for position, entry in enumerate(item):
                text.add(entry.text, assembler.n_cycles - 1, position)
            spectra = [entry.packed for entry in item]
            rows.add(item, fingerprint=tiles.add(spectra))
            coarse.add_packed(spectra)
        blobs = tiles.finish(file_id_of(raw.sha256)) + text.finish(raw.odd_byte)
    headers = assembler.headers
    header = headers.describe()
    problems = sorted(assembler.problems + headers.problems, key=lambda p: p[0] or math.inf)
    stated = stretch_under(header)
    return StoredAcq(
        sha256=raw.sha256,
        bytes=raw.size,
        blobs=blobs,
        cycles=rows.columns(),
        coarse=coarse.cycles,
        problems=problems,
        writer=rows.writer(header),
        header=header,
        instrument=stated.instrument,
        source=stated.source,
        stretches=headers.stretches,
        site_names=headers.site_names,
    )


def _within_limits(
    source: Source, scanner: Scanner, assembler: Assembler
) -> Iterator[Cycle | bytes]:
    """Pass a file's parts on, but refuse it as soon as it is past a limit or plainly not ACQ."""
    foreign_bytes = line_bytes = 0
    try:
        for item in assembler.assemble(scanner):
            if assembler.n_cycles > MAX_CYCLES:
                raise LimitError(f"the file has more than {MAX_CYCLES} cycles; split it")
            if isinstance(item, bytes) and not assembler.n_cycles:
                text = item.replace(b"\0", b"")
                foreign_bytes += len(text.strip())
                last_break = max(text.rfind(b"\n"), text.rfind(b"\r"))
                if last_break < 0:
                    line_bytes += len(text)
                else:
                    line_bytes = len(text) - last_break - 1
                if line_bytes > MAX_LINE_BYTES:
                    raise LimitError(f"the line is longer than the limit of {MAX_LINE_BYTES} bytes")
                if foreign_bytes > 2 * MAX_LINE_BYTES and not assembler.is_acq:
                    break
            yield item
    except LimitError as error:
        raise source.refuse(str(error), scanner.line) from None
    if foreign_bytes and not assembler.is_acq:
        raise source.refuse(_NOT_ACQ)


class _CycleTable:
    """The table of cycles, held compactly while it grows."""

    def __init__(self) -> None:
        self._integers = {name: array("q") for name in _INTEGERS}
        self._floats = {name: array("d") for name in _FLOATS}
        # A value for each of a cycle's three positions.
        self._adcmax = array("d")
        self._adcmin = array("d")

    def add(self, cycle: Cycle, fingerprint: int) -> None:
        source = cycle[0]
        for name, entry in zip(_STAMPS, cycle, strict=True):
            self._integers[name].append(entry.time_s)
            self._adcmax.append(entry.comment.adcmax)
            self._adcmin.append(entry.comment.adcmin)
        self._integers["n_channels"].append(source.axis.n_channels)
        self._integers["fingerprint"].append(fingerprint)
        self._floats["first_mhz"].append(source.axis.first_mhz)
        self._floats["channel_width_mhz"].append(source.axis.width_mhz)
        self._floats["n_blocks"].append(_or_nan(source.comment.n_blocks))
        self._floats["data_drops"].append(sum(_or_nan(one.comment.data_drops) for one in cycle))

    def columns(self) -> Columns:
        """Return the columns. A count that the file lacks is NaN, which is stored as null."""
        columns: Columns = {name: np.array(values) for name, values in self._integers.items()}
        columns |= {name: np.array(values) for name, values in self._floats.items()}
        for name in _STAMPS:
            columns[name] = columns[name].astype("M8[s]").astype("M8[us]")
        return columns | {
            "cycle": np.arange(len(columns["time_utc"]), dtype=np.int32),
            "night": columns["time_utc"].astype("M8[D]"),
            "adcmax": np.reshape(self._adcmax, (-1, 3)).max(axis=1),
            "adcmin": np.reshape(self._adcmin, (-1, 3)).min(axis=1),
        }

    def writer(self, header: dict[str, str]) -> str:
        """Name the program that wrote the first cycle."""
        if "fastspec_version" in header:
            return "fastspec"
        if header:
            return "read-acq"
        # Only fastspec counts the blocks that it drops.
        drops = self._floats["data_drops"]
        if drops and not math.isnan(drops[0]):
            return "fastspec"
        return "pxspec"


def _or_nan(count: int | None) -> float:
    if count is None:
        return math.nan
    return count
