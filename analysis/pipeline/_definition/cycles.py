"""A selection of stored cycles, read a chunk at a time."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Site, Spectra
from edges_archive.analysis._basics import RAW_CYCLES, Band, band_slice, read_only
from edges_archive.analysis.pipeline._definition.file_facts import (
    facts_of_reading,
    with_dicke_scale,
)
from edges_archive.analysis.pipeline._results import decode
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import Blob, Reading
from edges_archive.store._support import SelectionError

Channels = Band | Literal["all", "none"]

CHUNK_ROWS = 8
# Enough to outweigh the cost of calling steps, and few enough to stay in the processor's cache.
_CHUNK_VALUES = 1 << 19
_NOT_AUX = ("time_utc", "lst_hours", "fingerprint", "first_mhz", "channel_width_mhz")


@dataclass(frozen=True)
class _Piece:
    """Cycles of one file that are in order and share their channels."""

    reading: Reading
    cycles: NDArray[np.int64]


class Cycles:
    """Stored cycles that a predicate over ``integrations`` matched, in time order.

    A step gets them through an input that is annotated ``Annotated[Cycles, "SQL"]``, and reads
    their spectra with `chunks`.
    """

    def __init__(self, root: Path, parts: Sequence[tuple[Reading, NDArray[np.int64]]]) -> None:
        self._root = root
        self._readings = {reading.file_id: reading for reading, _ in parts}
        tables = [
            {key: column[cycles] for key, column in _cycle_table(root, reading).items()}
            for reading, cycles in parts
        ]
        joined = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
        order = np.argsort(joined["time_utc"], kind="stable")
        self._columns = {key: read_only(column[order]) for key, column in joined.items()}
        self._site = _only_site(self._readings.values())
        self._facts = {one.file_id: facts_of_reading(one) for one in self._readings.values()}

    def __len__(self) -> int:
        return len(self._columns["cycle"])

    def __repr__(self) -> str:
        return f"<Cycles: {len(self)} in {len(self._readings)} files>"

    @property
    def rows(self) -> Spectra:
        """The cycles' times, LSTs and auxiliary readings, as spectra with no channels."""
        empty = np.empty((len(self), 0))
        rows = self._spectra(slice(None), np.empty(0), empty, empty, empty)
        # If some files hold averages, no row may be taken for a single cycle.
        kinds = {facts.rows for facts in self._facts.values()}
        if "average" in kinds:
            lst_known = all(facts.lst_known for facts in self._facts.values())
            return rows.replace(facts=rows.facts.replace(rows="average", lst_known=lst_known))
        return rows

    def select(self, rows: Any) -> "Cycles":
        """Return some of the cycles.

        Parameters
        ----------
        rows : mask, slice or increasing indices
            The cycles to keep.

        Returns
        -------
        Cycles
            Those cycles. No spectra are read.
        """
        return self.with_aux({key: column[rows] for key, column in self._columns.items()})

    def with_aux(self, readings: Columns) -> "Cycles":
        """Return the cycles with more auxiliary readings.

        Parameters
        ----------
        readings : dict of str to ndarray
            A value for each cycle, by the reading's name.

        Returns
        -------
        Cycles
            A copy whose spectra carry the readings in ``aux``.
        """
        changed = copy.copy(self)
        changed._columns = self._columns | {k: read_only(v) for k, v in readings.items()}
        return changed

    def chunks(
        self, band_mhz: Channels = "all", rows: int | None = CHUNK_ROWS
    ) -> Iterator[Spectra]:
        """Read the spectra in order, a few at a time.

        Parameters
        ----------
        band_mhz : pair of float, "all" or "none"
            The channels to read, in MHz, with both ends included.
        rows : int or None
            The most cycles in a chunk. With None, a narrower band comes in more rows at a time.

        Yields
        ------
        Spectra
            The next cycles.
        """
        if isinstance(band_mhz, str) and band_mhz == "none":
            yield self.rows
            return
        band = None if isinstance(band_mhz, str) else band_mhz
        start = 0
        for piece in self._pieces():
            if any(blob.table == "tiles" for blob in piece.reading.blobs):
                yield from self._from_tiles(piece, start, band, rows)
            else:
                yield from self._from_floats(piece, start, band, rows)
            start += len(piece.cycles)

    def _pieces(self) -> Iterator[_Piece]:
        if not len(self):
            return
        files, cycles = self._columns["file_id"], self._columns["cycle"].astype(np.int64)
        changes = (files[1:] != files[:-1]) | (np.diff(cycles) <= 0)
        for key in ("n_channels", "first_mhz", "channel_width_mhz"):
            changes |= np.diff(np.nan_to_num(self._columns[key])) != 0
        breaks = np.flatnonzero(changes) + 1
        for start, stop in itertools.pairwise([0, *breaks, len(self)]):
            yield _Piece(self._readings[files[start]], cycles[start:stop])

    def _from_tiles(
        self, piece: _Piece, start: int, band: Band | None, rows: int | None
    ) -> Iterator[Spectra]:
        from edges_archive.store._tiles import iter_powers

        count = self._columns["n_channels"][start]
        width_mhz = self._columns["channel_width_mhz"][start]
        freq = read_only(self._columns["first_mhz"][start] + width_mhz * np.arange(count))
        channels = slice(0, int(count)) if band is None else band_slice(freq, band)
        rows = rows or max(1, _CHUNK_VALUES // (channels.stop - channels.start))
        for powers in iter_powers(self._root, piece.reading, piece.cycles, channels, rows):
            stop = start + len(powers[0])
            yield self._spectra(slice(start, stop), freq[channels], *map(read_only, powers))
            start = stop
            del powers  # before the next are decoded

    def _from_floats(
        self, piece: _Piece, start: int, band: Band | None, rows: int | None
    ) -> Iterator[Spectra]:
        rows = rows or CHUNK_ROWS
        facts = self._facts[piece.reading.file_id]
        for blob in piece.reading.blobs:
            wanted = piece.cycles - blob.first_cycle
            wanted = wanted[(wanted >= 0) & (wanted < blob.n_cycles)]
            if blob.table != "float_spectra" or not len(wanted):
                continue
            block = decode(to_columns(read_table(self._root, blob)), facts)
            # What was said at ingest overrules what the file said.
            if "dicke_scale" in piece.reading.options:
                block = block.replace(facts=with_dicke_scale(block.facts, piece.reading))
            if "site" in piece.reading.metadata:
                block = block.replace(site=self._site)
            for first in range(0, len(wanted), rows):
                chunk = block.select(wanted[first : first + rows], band_mhz=band)
                ours = self._aux(slice(start, start + len(chunk)))
                lst_hours = self._columns["lst_hours"][start : start + len(chunk)]
                yield chunk.replace(aux={**ours, **chunk.aux}, lst_hours=lst_hours)
                start += len(chunk)

    def _aux(self, rows: slice) -> Columns:
        return {key: column[rows] for key, column in self._columns.items() if key not in _NOT_AUX}

    def _spectra(self, rows: slice, freq_mhz: Any, source: Any, load: Any, noise: Any) -> Spectra:
        return Spectra(
            freq_mhz,
            source,
            unit="power",
            p_load=load,
            p_noise=noise,
            time_utc=self._columns["time_utc"][rows],
            lst_hours=self._columns["lst_hours"][rows],
            aux=self._aux(rows),
            site=self._site,
            facts=RAW_CYCLES,
        )


def _only_site(readings: Iterable[Reading]) -> Site:
    """Return the site of some files, refusing files of more than one."""
    file_at: dict[Site, str] = {}
    for reading in readings:
        given = reading.metadata.get("site")
        file_at.setdefault(Site(**given) if given else EDGES_SITE, reading.file_id)
    site, *others = file_at
    if others:
        raise SelectionError(
            f"the files {file_at[site]} and {file_at[others[0]]} were taken at different sites; "
            "select the cycles of one, or ingest them again with --site"
        )
    return site


def _cycle_table(root: Path, reading: Reading) -> Columns:
    return _read_cycles(root, next(blob for blob in reading.blobs if blob.table == "cycles"))


@functools.lru_cache(maxsize=16)
def _read_cycles(root: Path, blob: Blob) -> Columns:
    return to_columns(read_table(root, blob))
