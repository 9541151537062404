"""Finding what the user asked to export, and handing it to the writer of a format."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import Cycles
from edges_archive.analysis.pipeline._results import decode, row_labels
from edges_archive.catalog import SPECTRUM_VIEWS, Catalog, identifier, literal, shown_blobs
from edges_archive.release._export import _legacy
from edges_archive.release._export._csv import write_csv
from edges_archive.release._export._fits import write_fits
from edges_archive.release._export._gsh5 import write_gsh5
from edges_archive.release._export._originals import export_originals
from edges_archive.release._export._output import whole_file
from edges_archive.release._export._spectra import blocks_of, long_rows, spectrum_of
from edges_archive.release._export._tables import BATCH_ROWS
from edges_archive.store._files import read_table, to_columns
from edges_archive.store._journal import Run, State
from edges_archive.store._support import (
    ArchiveError,
    Progress,
    QueryError,
    SelectionError,
    one_line,
    suggest,
)

Format = Literal["original", "csv", "fits", "gsh5", "legacy"]

# What a run is exported as, if no view is named: the first of these that it has.
_HEADLINES = ("final_spectra", "night_spectra", "day_spectra", "calibrations")
_CHUNK_ROWS = 4


@dataclass(frozen=True)
class Request:
    """What to export, and how."""

    format: Format
    run: str | None = None
    view: str | None = None
    query: str | None = None
    where: str | None = None
    band_mhz: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.format not in get_args(Format):
            raise ArchiveError(
                f"no format {self.format!r}; {suggest(self.format, get_args(Format))}"
            )
        if self.query and (self.run or self.view or self.where or self.band_mhz):
            raise ArchiveError("a query stands alone: give no run, view, where or band with it")
        if self.format == "original" and (self.view or self.query or self.band_mhz):
            raise ArchiveError("originals are chosen by a run, or by where over the view files")
        if self.band_mhz and not -np.inf < self.band_mhz[0] <= self.band_mhz[1] < np.inf:
            raise ArchiveError(f"the band {self.band_mhz} MHz must go from low to high")

    @property
    def predicate(self) -> str:
        """The user's condition, which a comment at its end cannot reach out of."""
        return f"({self.where}\n)" if self.where else "true"


class Exporter:
    """One export from one state of an archive."""

    def __init__(
        self, catalog: Catalog, state: State, request: Request, progress: Progress | None
    ) -> None:
        self._catalog, self._state, self._root = catalog, state, catalog.root
        self._request, self._progress = request, progress
        self._run = state.find_run(request.run) if request.run else None

    def write(self, out: Path) -> list[Path]:
        """Write a file, or a folder of originals, and return the files."""
        target = out.resolve()
        is_release = (self._root.parent / "bagit.txt").is_file()
        if target.is_relative_to(self._root.parent if is_release else self._root):
            raise ArchiveError(f"{out} is inside the archive; export to a place outside it")
        if self._request.format == "original":
            if out.exists() and not out.is_dir():
                raise ArchiveError(f"{out} is a file; originals go into a folder")
            return export_originals(self._root, self._state, self._places(), out, self._progress)
        if out.exists() and not out.is_file():
            raise ArchiveError(f"{out} is not a regular file; name the file to write")
        with whole_file(target) as path:
            if self._run:
                self._write_run(path, self._run)
            elif self._request.query:
                self._write_query(path, self._request.query, "data")
            elif view := self._request.view:
                self._write_query(path, self._select(identifier(view), "true"), view)
            else:
                self._write_cycles(path)
        return [out]

    def _places(self) -> set[tuple[str, str]]:
        places = set(self._state.occurrences)
        if self._request.where:
            sql = f"SELECT file_id, path FROM files WHERE {self._request.predicate}"
            places = set(self._catalog.rows(sql))
        if self._run:
            products = [product.product_id for product in self._state.products_of(self._run)]
            behind = self._state.ancestry(products)[1]
            places = {place for place in places if place[0] in behind}
        return places

    def _select(self, relation: str, condition: str) -> str:
        if band := self._request.band_mhz:
            condition += f" AND freq_mhz BETWEEN {band[0]!r}::DOUBLE AND {band[1]!r}::DOUBLE"
        condition += f" AND {self._request.predicate}"
        return f"SELECT * FROM {relation} WHERE {condition} ORDER BY ALL"

    def _write_run(self, path: Path, run: Run) -> None:
        held = {view for view, _, _ in shown_blobs(self._state, run)}
        view = self._request.view or next((name for name in _HEADLINES if name in held), "")
        if view not in held:
            lacks = f"has no {view}" if view else "has no spectra or calibration, so give a view"
            raise SelectionError(f"run {run.run!r} {lacks}; {suggest(view, held)}")
        ours = f"run = {literal(run.run)} AND version = {run.version}"
        if view in SPECTRUM_VIEWS and self._request.format in ("gsh5", "legacy"):
            self._write_spectra(path, self._spectra_of(run, view, ours), f"{run.run}@{run.version}")
        else:
            self._write_query(path, self._select(identifier(f"history.{view}"), ours), view)

    def _spectra_of(self, run: Run, view: str, ours: str) -> Iterator[Spectra]:
        """Yield a run's stored spectra, which say more of themselves than their view does."""
        keys = ["lst_bin_hours"] if view == "final_spectra" else ["time_utc", "lst_bin_hours"]
        labels = ", ".join(keys if view == "final_spectra" else ["night", *keys])
        rows = f"SELECT DISTINCT {labels} FROM history.{view} WHERE {ours}"
        sql = f"SELECT {', '.join(keys)} FROM ({rows}) WHERE {self._request.predicate}"
        wanted = set(self._catalog.rows(sql)) if self._request.where else None
        for blob in (blob for name, _, blob in shown_blobs(self._state, run) if name == view):
            if blob.rows:
                spectra = decode(to_columns(read_table(self._root, blob)))
                own = [pa.array(row_labels(spectra)[k], from_pandas=True).to_pylist() for k in keys]
                chosen = [wanted is None or key in wanted for key in zip(*own, strict=True)]
                # An LST bin that no cycle fell in has no time, and nothing to write.
                is_empty = np.isnat(spectra.time_utc) & spectra.flagged.all(1)
                if (kept := np.array(chosen) & ~is_empty).any():
                    yield self._in_band(spectra.select(kept))

    def _in_band(self, spectra: Spectra) -> Spectra:
        try:
            return spectra.select(band_mhz=self._request.band_mhz)
        except ValueError as error:
            raise SelectionError(str(error)) from None

    def _write_spectra(self, path: Path, spectra: Iterator[Spectra], name: str) -> None:
        if (first := next(spectra, None)) is None:
            raise SelectionError("there is no spectrum to export: no row matches")
        chunks = itertools.chain([first], spectra)
        if self._request.format == "gsh5":
            write_gsh5(path, {"XX": chunks}, name=name, telescope="edges-archive")
        else:
            _write_lines(path, _legacy.nightly_lines(chunks))

    def _write_query(self, path: Path, sql: str, name: str) -> None:
        with self._catalog.query(sql) as result:
            rows = result.to_arrow_reader(BATCH_ROWS)
            rows = pa.RecordBatchReader.from_batches(rows.schema, _explained(rows))
            if not self._request.query:
                rows = _some(rows, f"there is nothing to export: no row of {name} matches")
            if self._request.format == "legacy":
                rows = _some(rows, "the query gives no row")
                _write_lines(path, _legacy.table_lines(rows, self._state.files))
            elif self._request.format == "gsh5":
                if not {"freq_mhz", "temperature_k", "time_utc"} <= set(rows.schema.names):
                    raise ArchiveError(
                        "GSH5 needs the columns time_utc, freq_mhz and temperature_k"
                    )
                self._write_spectra(path, map(spectrum_of, blocks_of(rows)), name)
            else:
                self._write_table(path, rows, name)

    def _write_table(self, path: Path, rows: pa.RecordBatchReader, name: str) -> None:
        if self._request.format == "csv":
            write_csv(path, rows)
        else:
            run = {"RUN": f"{self._run.run}@{self._run.version}"} if self._run else {}
            write_fits(path, rows, name=name, header={"CREATOR": "edges-archive", **run})

    def _write_cycles(self, path: Path) -> None:
        cycles = self._cycles()
        aux = cycles.rows.aux
        if self._request.format in ("csv", "fits"):
            self._write_table(path, long_rows(self._chunks(cycles)), "channels")
            return
        subjects = sorted({*zip(map(str, aux["instrument"]), map(str, aux["source"]), strict=True)})
        if len(subjects) > 1:
            listed = ", ".join("/".join(subject) for subject in subjects)
            raise SelectionError(
                f"the cycles are of several instruments or sources ({listed}); choose with --where"
            )
        instrument, source = subjects[0]
        names = np.array([name or "XX" for name in aux["polarisation"]])
        each = {str(name): self._chunks(cycles.select(names == name)) for name in np.unique(names)}
        if self._request.format == "gsh5":
            write_gsh5(path, each, name=source, telescope=_telescope(instrument))
        elif len(each) > 1:
            raise SelectionError("a legacy file holds one polarisation; choose it with --where")
        else:
            _write_lines(path, _legacy.cycle_lines(self._chunks(cycles), source))

    def _cycles(self) -> Cycles:
        sql = (
            "SELECT file_id, list(cycle ORDER BY cycle) FROM integrations "
            f"WHERE {self._request.predicate} GROUP BY file_id ORDER BY file_id"
        )
        parts = [(self._state.files[f], np.array(cycles)) for f, cycles in self._catalog.rows(sql)]
        if not parts:
            cause = (
                "no cycle matches --where" if self._request.where else "the archive has no cycles"
            )
            raise SelectionError(
                f"{cause}; to export something else, give a run, --view or --query"
            )
        for reading, _ in parts:
            if not self._state.is_whole(reading):
                raise SelectionError(
                    f"the spectra of file {reading.file_id} are listed by hash only"
                )
        return Cycles(self._root, parts)

    def _chunks(self, cycles: Cycles) -> Iterator[Spectra]:
        done = 0
        try:
            for chunk in cycles.chunks(self._request.band_mhz or "all", _CHUNK_ROWS):
                yield chunk
                done += len(chunk)
                if self._progress:
                    self._progress("exporting", done, len(cycles))
        except ValueError as error:
            raise SelectionError(str(error)) from None


def _telescope(instrument: str) -> str:
    return f"edges-{instrument}" if instrument in ("low", "mid", "high") else instrument


def _explained(rows: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    """Yield a query's rows. Arrow passes on a failure part-way as an error of its own."""
    try:
        yield from rows
    except (OSError, pa.ArrowException) as error:
        raise QueryError(one_line(error)) from None


def _some(rows: pa.RecordBatchReader, otherwise: str) -> pa.RecordBatchReader:
    """Return the same rows, refusing none."""
    first = next((batch for batch in rows if batch.num_rows), None)
    if first is None:
        raise SelectionError(otherwise)
    return pa.RecordBatchReader.from_batches(rows.schema, itertools.chain([first], rows))


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="ascii", errors="replace", newline="\n") as stream:
        stream.writelines(f"{line}\n" for line in lines)
