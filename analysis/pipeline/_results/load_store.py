"""Loading spectra out of an archive, and storing them back with their history."""

import collections
import functools
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra, Stamp
from edges_archive.analysis._basics import (
    Band,
    LstRange,
    TimeRange,
    band_edges,
    lst_range,
    time_range,
)
from edges_archive.analysis.pipeline._definition import Cycles, File, TracedTables, canonical
from edges_archive.analysis.pipeline._execution import SPECTRA, commit_made
from edges_archive.analysis.pipeline._planning import step_record
from edges_archive.analysis.pipeline._results import spectra_table
from edges_archive.analysis.pipeline._results.imported_nights import imported_spectra
from edges_archive.analysis.pipeline._results.stored_run import StoredRun
from edges_archive.catalog import (
    FIELD_LOGS,
    SPECTRUM_VIEWS,
    WEATHER,
    Catalog,
    Selector,
    literal,
    unpack_rows,
)
from edges_archive.store import Store
from edges_archive.store._files import write_table
from edges_archive.store._journal import Blob, BoundRows, Product, Run, State, StepRecord
from edges_archive.store._support import ArchiveError, RecipeError, SelectionError, make_id, suggest
from edges_archive.store._tables import TABLES

_CHUNK_ROWS = 128
# An average that is longer than this is poorly described by its mean time or LST.
_LONG_AVERAGE_HOURS = 1.0

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Wanted:
    """A selection as a notebook gives it."""

    where: str | None = None
    dates: tuple[Any, Any] | None = None
    lst_hours: Any = None
    band_mhz: Any = None

    @functools.cached_property
    def times(self) -> TimeRange | None:
        """The dates, read once so that any doubt about them is said once."""
        return None if self.dates is None else time_range(self.dates)

    @functools.cached_property
    def lsts(self) -> LstRange | None:
        """The range of sidereal time."""
        return None if self.lst_hours is None else lst_range(self.lst_hours)

    def cuts(self) -> list[str]:
        """Return the selection as SQL."""
        cuts = []
        if self.where:
            cuts.append(self.where)
        if times := self.times:
            first_night = times.start.astype("datetime64[D]")
            last_night = (times.stop - 1).astype("datetime64[D]")
            cuts.append(f"night BETWEEN '{first_night}' AND '{last_night}'")
            if not times.is_whole_dates:
                cuts.append(f"time_utc >= '{times.start}' AND time_utc < '{times.stop}'")
        if self.lsts:
            start, end = self.lsts.start_hours, self.lsts.end_hours
            cuts.append(f"hours_between(lst_hours, {start!r}::DOUBLE, {end!r}::DOUBLE)")
        return cuts

    def band(self) -> Band | None:
        """Return the band in plain MHz, or None."""
        if self.band_mhz is None:
            return None
        return band_edges(self.band_mhz)


def _load_stamp(source: str, cuts: list[str], band: Band | None, inputs: Iterable[str]) -> Stamp:
    """Return the start of the history of what was loaded."""
    settings = {"from": source, "where": cuts, "band_mhz": band}
    return Stamp("load", "1", settings, tuple(dict.fromkeys(inputs)))


def cycle_chunks(
    catalog: Catalog, state: State, wanted: Wanted, rows: int | None
) -> Iterator[Spectra]:
    """Return the selected cycles in time order. With no ``rows``, they must all fit in memory."""
    if rows is not None and rows < 1:
        raise ArchiveError(f"rows must be at least 1, not {rows}")
    cuts, band = wanted.cuts(), wanted.band()
    parts = []
    for found in _rows(catalog, state, "integrations", cuts):
        reading = state.readings[found.reading_id]
        if not state.is_whole(reading):
            raise ArchiveError(f"the raw spectra of file {reading.file_id} are listed by hash only")
        parts.append((reading, unpack_rows(found.mask)))
    cycles = _with_weather(Cycles(catalog.root, parts), catalog, state)
    if wanted.lst_hours is not None and not cycles.rows.facts.lst_known:
        raise SelectionError("some of these are averages that do not say which LSTs they cover")
    history = [_load_stamp("integrations", cuts, band, (reading.file_id for reading, _ in parts))]
    if rows is None:
        _refuse_too_large(len(cycles), next(cycles.select(slice(1)).chunks(band or "all")))
    chunks = cycles.chunks(band or "all", rows or _CHUNK_ROWS)
    return (chunk.replace(history=history) for chunk in chunks)


def load_imported_nights(catalog: Catalog, state: State, wanted: Wanted) -> Spectra:
    """Return the selected nightly spectra of another program."""
    if wanted.lst_hours is not None:
        raise SelectionError(
            "imported nights are averages that do not say which LSTs they cover, so lst_hours "
            "cannot select among them; select by dates, or from raw cycles"
        )
    cuts, band = wanted.cuts(), wanted.band()
    found = _rows(catalog, state, "imported_nights", cuts)
    spectra = imported_spectra(catalog.root, state.readings, found)
    file_ids = (state.readings[one.reading_id].file_id for one in found)
    stamp = _load_stamp("imported_nights", cuts, band, file_ids)
    return spectra.select(band_mhz=band).replace(history=[stamp])


def run_spectra(stored: StoredRun, step: str | None, wanted: Wanted) -> Spectra:
    """Return the spectra of a run's step, or of the step that a view shows."""
    if wanted.where:
        raise ArchiveError("a run's spectra are selected by dates, lst_hours and band_mhz, not SQL")
    step_by_view = {view: one.name for one in stored.run.steps for view in one.views}
    name = step_by_view.get(step or "", step) or stored.final_step()
    if name is None:
        raise SelectionError(f"run {stored.label} stores no spectra")
    band = wanted.band()
    whole = stored.spectra(name)
    chosen = whole.select(band_mhz=band, lst_hours=wanted.lsts, dates=wanted.times)
    if not len(chosen):
        _log.warning(
            "none of the %d spectra of %s in run %s is selected", len(whole), name, stored.label
        )
    _warn_if_split(chosen, wanted)
    product_ids = (product.product_id for product in stored.products(name))
    cuts = wanted.cuts()
    return chosen.replace(history=[_load_stamp(f"{stored.label} {name}", cuts, band, product_ids)])


def _warn_if_split(spectra: Spectra, wanted: Wanted) -> None:
    """Warn where a selection is finer than the averages that it chose."""
    if spectra.facts.rows != "average" or (spectra.span_hours <= _LONG_AVERAGE_HOURS).all():
        return
    if wanted.lst_hours is not None and "lst_bin_hours" not in spectra.aux:
        _log.warning("these are long averages, each chosen by its mean LST alone; see bin_lst")
    if wanted.dates is not None and "n_nights" in spectra.aux:
        _log.warning("these are averages over nights, each chosen by its mean time alone")


def run_tables(stored: StoredRun, step: str) -> TracedTables:
    """Return a step's tables, as another step takes them."""
    products = stored.products(step)
    names = stored.table_names(step)
    tables = TracedTables()
    for name in names:
        parts = stored.tables(step, name)
        tables[name] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    product_ids = (product.product_id for product in products)
    tables.history = (_load_stamp(f"{stored.label} {step}", [], None, product_ids),)
    return tables


def find_files(catalog: Catalog, state: State, where: str) -> list[File]:
    """Return the files that a predicate matches, as a step takes them."""
    with Selector(lambda: catalog, state) as selector:
        found = selector.files(where, "the selection")
    return [File(catalog.root, state.readings[one.reading_id], one) for one in found]


def store_spectra(store: Store, result: object, name: str, view: str | None) -> Run:
    """Commit spectra or a step's tables as a run, with their history as its lineage."""
    if view is not None and view not in SPECTRUM_VIEWS:
        raise RecipeError(f"no view {view!r}; {suggest(view, SPECTRUM_VIEWS)}")
    views = []
    if isinstance(result, TracedTables) and result.history:
        stamps = result.history
        blobs = _write_tables(store, result)
    elif isinstance(result, Spectra):
        if not len(result):
            raise SelectionError("there are no spectra to store")
        stamps = (*result.history, Stamp("store", "1", {}))
        blobs = [write_table(store.root, SPECTRA, spectra_table.encode(result))]
        if view and result.unit == "K":
            views.append(view)
    else:
        raise RecipeError(
            f"store takes Spectra, or the tables that a step returned, not {type(result).__name__}"
        )
    return commit_made(store, name, "python", _products(store.state(), stamps, blobs), views=views)


def _write_tables(store: Store, tables: TracedTables) -> list[Blob]:
    if not tables:
        raise SelectionError("there are no tables to store")
    for name in tables:
        if name in SPECTRUM_VIEWS or (name in TABLES and TABLES[name].origin != "result"):
            raise RecipeError(f"a step cannot write a table named {name!r}")
    return [write_table(store.root, name, columns) for name, columns in tables.items()]


def _products(
    state: State, stamps: tuple[Stamp, ...], blobs: list[Blob]
) -> list[tuple[StepRecord, Product]]:
    """Return a chain of products, one for each stamp. The last holds the files."""
    file_ids = {reading.file_id for reading in state.readings.values()}
    named = {item for stamp in stamps for item in stamp.inputs}
    known = {item for item in named if item in file_ids or item in state.products}
    if foreign := named - known:
        _log.warning("%d inputs are not in this archive, so the lineage omits them", len(foreign))
    made: list[tuple[StepRecord, Product]] = []
    uses: collections.Counter[str] = collections.Counter()
    previous: list[str] = []
    for number, stamp in enumerate(stamps, 1):
        uses[stamp.step] += 1
        label = stamp.step
        if uses[label] > 1:
            label += f"_{uses[label]}"
        record = step_record(label, stamp.step, stamp.version, canonical(dict(stamp.settings)))
        inputs = [*previous, *(item for item in stamp.inputs if item in known)]
        # The values are part of the id, since a notebook can change them between steps.
        product_id = make_id(record.step_id, *(blob.sha256 for blob in blobs), *inputs)
        product = Product(
            product_id=product_id,
            step_id=record.step_id,
            inputs=inputs,
            blobs=blobs if number == len(stamps) else [],
        )
        made.append((record, product))
        previous = [product_id]
    return made


def _rows(catalog: Catalog, state: State, view: str, cuts: list[str]) -> list[BoundRows]:
    with Selector(lambda: catalog, state) as selector:
        if found := selector.rows(view, cuts, "the selection"):
            return found
        raise SelectionError(f"nothing is selected: {selector.why_empty(view, cuts)}")


def _with_weather(cycles: Cycles, catalog: Catalog, state: State) -> Cycles:
    """Add the weather that ``integrations`` shows for each cycle, if any is logged."""
    if not any(reading.kind in FIELD_LOGS for reading in state.files.values()):
        return cycles
    aux = cycles.rows.aux
    names = [name for name, _, _ in WEATHER.values()]
    query = f"""
        SELECT file_id, cycle, {", ".join(names)}
        FROM integrations
        WHERE file_id IN ({", ".join(map(literal, set(aux["file_id"])))})
    """
    weather = {(file_id, cycle): values for file_id, cycle, *values in catalog.rows(query)}
    keys = zip(aux["file_id"], aux["cycle"].tolist(), strict=True)
    table = np.array([weather[key] for key in keys], float)
    return cycles.with_aux(dict(zip(names, table.T, strict=True)))


def _refuse_too_large(count: int, sample: Spectra) -> None:
    if not hasattr(os, "sysconf"):  # Windows
        return
    # Three switch positions, and a copy of each while the chunks are joined.
    copies = 7 if sample.unit == "power" else 4
    needed = count * sample.data.nbytes * copies
    if needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise ArchiveError(
            f"loading {count:,} cycles at once takes {needed / 1e9:.0f} GB, more than there is; "
            "narrow the selection or the band, or use Archive.chunks"
        )
