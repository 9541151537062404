"""Loading spectra out of an archive, and storing them back with their history."""

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra, Stamp
from edges_archive.analysis._basics import plain, utc_times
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
from edges_archive.store._journal import BoundRows, Product, Run, State, StepRecord
from edges_archive.store._support import ArchiveError, RecipeError, SelectionError, make_id, suggest

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Wanted:
    """A selection as a notebook gives it."""

    where: str | None = None
    dates: tuple[Any, Any] | None = None
    lst_hours: Any = None
    band_mhz: Any = None

    def cuts(self) -> list[str]:
        """Return the selection as SQL."""
        cuts = [self.where] if self.where else []
        if self.dates is not None:
            first, last = (utc_times(date)[0].astype("datetime64[D]") for date in self.dates)
            cuts.append(f"night BETWEEN '{first}' AND '{last}'")
        if self.lst_hours is not None:
            start, end = (float(plain(edge, "h")) for edge in self.lst_hours)
            cuts.append(f"hours_between(lst_hours, {start!r}::DOUBLE, {end!r}::DOUBLE)")
        return cuts

    def band(self) -> Any:
        """Return the band in plain MHz, or None."""
        given = self.band_mhz
        return None if given is None else tuple(float(plain(edge, "MHz")) for edge in given)

    def stamp(self, view: str, inputs: list[str]) -> Stamp:
        """Return the start of the loaded spectra's history."""
        settings = {"from": view, "where": self.cuts(), "band_mhz": self.band()}
        return Stamp("load", "1", settings, tuple(dict.fromkeys(inputs)))


def cycle_chunks(
    catalog: Catalog, state: State, wanted: Wanted, rows: int | None
) -> Iterator[Spectra]:
    """Return the selected cycles in time order. With no ``rows``, they must all fit in memory."""
    if rows is not None and rows < 1:
        raise ArchiveError(f"rows must be at least 1, not {rows}")
    found = _rows(catalog, state, "integrations", wanted.cuts())
    readings = [state.readings[one.reading_id] for one in found]
    for reading in (reading for reading in readings if not state.is_whole(reading)):
        raise ArchiveError(f"the raw spectra of file {reading.file_id} are listed by hash only")
    parts = [(reading, unpack_rows(one.mask)) for reading, one in zip(readings, found, strict=True)]
    cycles = _with_weather(Cycles(catalog.root, parts), catalog, state)
    history = [wanted.stamp("integrations", [reading.file_id for reading in readings])]
    band: Any = wanted.band() or "all"
    if rows is None:
        _refuse_too_large(len(cycles), next(cycles.select(slice(1)).chunks(band)))
    return (chunk.replace(history=history) for chunk in cycles.chunks(band, rows or 128))


def load_imported_nights(catalog: Catalog, state: State, wanted: Wanted) -> Spectra:
    """Return the selected nightly spectra of another program."""
    found = _rows(catalog, state, "imported_nights", Wanted(wanted.where, wanted.dates).cuts())
    spectra = imported_spectra(catalog.root, state.readings, found)
    stamp = wanted.stamp("imported_nights", [state.readings[r.reading_id].file_id for r in found])
    return spectra.select(band_mhz=wanted.band(), lst_hours=wanted.lst_hours).replace(
        history=[stamp]
    )


def run_spectra(stored: StoredRun, step: str | None, wanted: Wanted) -> Spectra:
    """Return the spectra of a run's step, or of the step that a view shows."""
    if wanted.where:
        raise ArchiveError("a run's spectra are selected by dates, lst_hours and band_mhz, not SQL")
    shown = {view: one.name for one in stored.run.steps for view in one.views}
    name = shown.get(step or "", step) or stored.final_step()
    if name is None:
        raise SelectionError(f"run {stored.label} stores no spectra")
    stamp = wanted.stamp(f"{stored.label} {name}", [p.product_id for p in stored.products(name)])
    cuts = {"band_mhz": wanted.band(), "lst_hours": wanted.lst_hours, "dates": wanted.dates}
    return stored.spectra(name).select(**cuts).replace(history=[stamp])


def run_tables(stored: StoredRun, step: str) -> TracedTables:
    """Return a step's tables, as another step takes them."""
    products = stored.products(step)
    tables = TracedTables()
    for name in dict.fromkeys(b.table for p in products for b in p.blobs if b.table != SPECTRA):
        parts = stored.tables(step, name)
        tables[name] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    tables.history = (Wanted().stamp(f"{stored.label} {step}", [p.product_id for p in products]),)
    return tables


def find_files(catalog: Catalog, state: State, where: str) -> list[File]:
    """Return the files that a predicate matches, as a step takes them."""
    with Selector(lambda: catalog, state) as selector:
        found = selector.files(where, "the selection")
    return [File(catalog.root, state.readings[one.reading_id], one) for one in found]


def store_spectra(store: Store, spectra: Spectra, name: str, view: str | None) -> Run:
    """Commit spectra as a run, with a product for each stamp of their history."""
    if view is not None and view not in SPECTRUM_VIEWS:
        raise RecipeError(f"no view {view!r}; {suggest(view, SPECTRUM_VIEWS)}")
    if not len(spectra):
        raise SelectionError("there are no spectra to store")
    state = store.state()
    known = {*state.products, *(reading.file_id for reading in state.readings.values())}
    if foreign := {item for stamp in spectra.history for item in stamp.inputs} - known:
        _log.warning("%d inputs are not in this archive, so the lineage omits them", len(foreign))
    blob = write_table(store.root, SPECTRA, spectra_table.encode(spectra))
    made: list[tuple[StepRecord, Product]] = []
    counts, before = dict[str, int](), list[str]()
    for stamp in (*spectra.history, Stamp("store", "1", {})):
        counts[stamp.step] = count = counts.get(stamp.step, 0) + 1
        label = stamp.step if count == 1 else f"{stamp.step}_{count}"
        record = step_record(label, stamp.step, stamp.version, canonical(dict(stamp.settings)))
        inputs = [*before, *(item for item in stamp.inputs if item in known)]
        # The values are part of the id, since a notebook can change them between steps.
        before = [make_id(record.step_id, blob.sha256, *inputs)]
        blobs = [blob] if len(made) == len(spectra.history) else []
        made.append(
            (
                record,
                Product(product_id=before[0], step_id=record.step_id, inputs=inputs, blobs=blobs),
            )
        )
    views = [view] if view and spectra.unit == "K" else []
    return commit_made(store, name, "python", made, views=views)


def _rows(catalog: Catalog, state: State, view: str, cuts: list[str]) -> list[BoundRows]:
    with Selector(lambda: catalog, state) as selector:
        if found := selector.rows(view, cuts, "the selection"):
            return found
        raise SelectionError(f"nothing is selected: {selector.why_empty(view, cuts)}")


def _with_weather(cycles: Cycles, catalog: Catalog, state: State) -> Cycles:
    if not any(reading.kind in FIELD_LOGS for reading in state.files.values()):
        return cycles
    aux, names = cycles.rows.aux, [name for name, _, _ in WEATHER.values()]
    files = ", ".join(map(literal, set(aux["file_id"])))
    query = (
        f"SELECT file_id, cycle, {', '.join(names)} FROM integrations WHERE file_id IN ({files})"
    )
    readings = {row[:2]: row[2:] for row in catalog.rows(query)}
    keys = zip(aux["file_id"], aux["cycle"].tolist(), strict=True)
    values = np.array([readings[key] for key in keys], float)
    return cycles.with_aux(dict(zip(names, values.T, strict=True)))


def _refuse_too_large(count: int, sample: Spectra) -> None:
    if not hasattr(os, "sysconf"):
        return
    # Three positions, and a copy of each while the chunks are joined.
    needed = count * sample.data.nbytes * (7 if sample.unit == "power" else 4)
    if needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise ArchiveError(
            f"loading {count:,} cycles at once takes {needed / 1e9:.0f} GB, more than there is; "
            "narrow the selection or the band, or use Archive.chunks"
        )
