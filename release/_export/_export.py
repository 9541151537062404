"""Finding what the user asked to export, and handing it to the writer of a format."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis.pipeline._definition import Cycles
from edges_archive.analysis.pipeline._results import decode, facts_from_lineage, row_labels
from edges_archive.catalog import (
    SPECTRUM_VIEWS,
    Catalog,
    described_schema,
    identifier,
    literal,
    shown_blobs,
)
from edges_archive.release._export import _legacy
from edges_archive.release._export._astropy import write_ecsv, write_votable
from edges_archive.release._export._csv import write_csv
from edges_archive.release._export._fits import write_fits
from edges_archive.release._export._gsh5 import write_gsh5
from edges_archive.release._export._originals import export_originals
from edges_archive.release._export._request import ExportRequest
from edges_archive.release._export._spectra import blocks_of, long_rows, spectrum_of
from edges_archive.release._export._tables import BATCH_ROWS
from edges_archive.store._files import check_output_path, read_table, to_columns, whole_file
from edges_archive.store._journal import FileAtPath, Reading, Run, State, label
from edges_archive.store._support import (
    ArchiveError,
    Progress,
    SelectionError,
    canonical_json,
    suggest,
)

# What a run is exported as, if no view is named: the first of these that it has.
_HEADLINES = ("final_spectra", "night_spectra", "day_spectra", "calibrations")
# Every run has these, though they may have no rows.
_VIEWS_OF_ANY_RUN = ("run_nights", "run_warnings", "run_products")
_TABLE_FORMATS = ("csv", "ecsv", "fits", "votable")
_CHUNK_ROWS = 4

_log = logging.getLogger("edges_archive")


class _FileCycles(NamedTuple):
    """Some cycles of one file."""

    reading: Reading
    cycles: NDArray[np.int64]


class Exporter:
    """One export from one state of an archive."""

    def __init__(
        self, catalog: Catalog, state: State, request: ExportRequest, progress: Progress | None
    ) -> None:
        self._catalog = catalog
        self._state = state
        self._root = catalog.root
        self._request = request
        self._progress = progress
        self._run = state.find_run(request.run) if request.run else None
        self._is_for_a_pipe = False

    def write(self, out: Path) -> list[Path]:
        """Write a file, or a folder of originals, and return the files."""
        check_output_path(out)
        if self._request.format == "original":
            if out.exists() and not out.is_dir():
                raise ArchiveError(f"{out} is a file; originals go into a folder")
            return export_originals(self._root, self._state, self._places(), out, self._progress)
        if out.is_dir():
            raise ArchiveError(f"{out} is not a regular file; name the file to write")

        self._is_for_a_pipe = out.exists() and not out.is_file()
        with whole_file(out) as path:
            if self._run:
                self._write_run(path, self._run)
            elif self._request.query:
                self._write_query(path, self._request.query, "data")
            elif view := self._request.view:
                self._write_query(path, self._select(view, "true"), view)
            else:
                self._write_cycles(path)
        return [out]

    def _places(self) -> set[FileAtPath]:
        """Return the ingested files that were asked for."""
        state = self._state
        places = set(state.occurrences)
        if self._request.where:
            sql = f"SELECT file_id, path FROM files WHERE {self._request.condition}"
            places = set(self._catalog.rows(sql))
        elif self._run:
            # A run may have read a file that has grown or been corrected since.
            places |= {place for place in state.superseded if place[0] not in state.files}
        if self._run:
            products = [product.product_id for product in state.products_of(self._run)]
            _, behind = state.ancestry(products)
            places = {(file_id, path) for file_id, path in places if file_id in behind}
        return places

    # Views and queries

    def _select(self, view: str, condition: str) -> str:
        if band := self._request.band_mhz:
            condition += f" AND freq_mhz BETWEEN {band[0]!r}::DOUBLE AND {band[1]!r}::DOUBLE"
        return f"""
            SELECT *
            FROM {identifier(view)}
            WHERE {condition} AND {self._request.condition}
            ORDER BY ALL
        """

    def _write_query(
        self, path: Path, sql: str, name: str, header: Mapping[str, str] | None = None
    ) -> None:
        with self._catalog.session() as session:
            result = session.execute(sql)
            reader = result.to_arrow_reader(BATCH_ROWS)
            schema = described_schema(reader.schema, result.known_columns)
            first = next((batch for batch in reader if batch.num_rows), None)
            if first is None:
                self._note_no_rows(name, session.why_empty())
            found = itertools.chain([] if first is None else [first], reader)
            rows = pa.RecordBatchReader.from_batches(schema, found)

            if self._request.format == "legacy":
                _write_lines(path, _legacy.table_lines(rows, self._state.files))
            elif self._request.format == "gsh5":
                if not {"freq_mhz", "temperature_k", "time_utc"} <= set(schema.names):
                    raise ArchiveError(
                        "GSH5 needs the columns time_utc, freq_mhz and temperature_k"
                    )
                self._write_spectra(path, map(spectrum_of, blocks_of(rows)), name)
            else:
                self._write_table(path, rows, name, header or {})

    def _note_no_rows(self, name: str, hints: list[str]) -> None:
        """Refuse to export nothing, unless it is the answer to a query and the format allows."""
        if not self._request.query:
            cause = f"there is nothing to export: no row of {name} matches"
            raise SelectionError("; ".join([cause, *hints]))
        if self._request.format == "legacy":
            raise SelectionError("; ".join(["the query gives no row", *hints]))
        for hint in hints:
            _log.warning("%s", hint)

    def _write_table(
        self, path: Path, rows: pa.RecordBatchReader, name: str, header: Mapping[str, str]
    ) -> None:
        header = {"CREATOR": "edges-archive", **header}
        if self._request.format == "csv":
            write_csv(path, rows, for_spreadsheet=not self._is_for_a_pipe)
        elif self._request.format == "ecsv":
            write_ecsv(path, rows, header=header)
        elif self._request.format == "votable":
            write_votable(path, rows, name=name, header=header)
        else:
            write_fits(path, rows, name=name, header=header)

    # Runs

    def _write_run(self, path: Path, run: Run) -> None:
        held = {shown.view for shown in shown_blobs(self._state, run)}
        view = self._request.view or next((name for name in _HEADLINES if name in held), None)
        if view is None:
            lacks = "has no spectra or calibration, so give a view"
            raise SelectionError(f"run {run.run!r} {lacks}; {suggest('', held)}")
        held.update(_VIEWS_OF_ANY_RUN)
        if view not in held:
            raise SelectionError(f"run {run.run!r} has no {view}; {suggest(view, held)}")

        ours = f"run = {literal(run.run)} AND version = {run.version}"
        if view in SPECTRUM_VIEWS and self._request.format not in _TABLE_FORMATS:
            self._write_spectra(path, self._spectra_of(run, view, ours), label(run))
            return
        header = {"RUN": label(run)}
        if view in SPECTRUM_VIEWS:
            header["SPECTRA"] = str(next(self._stored_spectra(run, view)).facts)
        self._write_query(path, self._select(f"history.{view}", ours), view, header)

    def _stored_spectra(self, run: Run, view: str) -> Iterator[Spectra]:
        """Yield a run's stored spectra, which say more of themselves than their view does."""
        facts: Facts | None = None
        for shown in shown_blobs(self._state, run):
            if shown.view == view and shown.blob.rows:
                facts = facts or facts_from_lineage(self._state, shown.product)
                yield decode(to_columns(read_table(self._root, shown.blob)), facts)

    def _spectra_of(self, run: Run, view: str, ours: str) -> Iterator[Spectra]:
        """Yield the whole spectra that the user's condition picks."""
        keys, labels = ["time_utc", "lst_bin_hours"], "night, night_id, time_utc, lst_bin_hours"
        if view == "final_spectra":
            keys, labels = ["lst_bin_hours"], "lst_bin_hours"
        wanted = None
        if self._request.where:
            sql = f"""
                SELECT {", ".join(keys)}
                FROM (SELECT DISTINCT {labels} FROM history.{view} WHERE {ours})
                WHERE {self._request.condition}
            """
            wanted = set(self._catalog.rows(sql))

        for spectra in self._stored_spectra(run, view):
            # An LST bin that no cycle fell in has no time, and nothing to write.
            is_chosen = ~(np.isnat(spectra.time_utc) & spectra.flagged.all(axis=1))
            if wanted is not None:
                own = [pa.array(row_labels(spectra)[k], from_pandas=True).to_pylist() for k in keys]
                is_chosen &= [key in wanted for key in zip(*own, strict=True)]
            if is_chosen.any():
                try:
                    yield spectra.select(is_chosen, band_mhz=self._request.band_mhz)
                except ValueError as error:
                    raise SelectionError(str(error)) from None

    def _write_spectra(self, path: Path, spectra: Iterator[Spectra], name: str) -> None:
        first = next(spectra, None)
        if first is None:
            raise SelectionError("there is no spectrum to export: no row matches")
        chunks = itertools.chain([first], spectra)
        if self._request.format == "gsh5":
            write_gsh5(path, {"XX": chunks}, name=name, telescope=self._telescope_of_run())
        else:
            _write_lines(path, _legacy.nightly_lines(chunks))

    def _telescope_of_run(self) -> str:
        """Return the instrument of the run's selected files, if they have just one."""
        selected = self._run.bindings.rows.get("select", []) if self._run else []
        file_ids = {self._state.readings[rows.reading_id].file_id for rows in selected}
        instruments = {
            self._state.occurrences[file_id, path].role.instrument
            for file_id in file_ids
            for path in self._state.current_paths(file_id)
        }
        instrument = instruments.pop() if len(instruments) == 1 else None
        return _telescope(instrument or "edges-archive")

    # Raw cycles

    def _write_cycles(self, path: Path) -> None:
        if self._request.format in _TABLE_FORMATS:
            # A table can hold cycles of several sites, one after another.
            by_site: dict[str, list[_FileCycles]] = defaultdict(list)
            for part in self._matching_cycles():
                by_site[canonical_json(part.reading.metadata.get("site"))].append(part)
            each = (self._chunks(Cycles(self._root, parts)) for parts in by_site.values())
            rows = long_rows(itertools.chain.from_iterable(each))
            self._write_table(path, rows, "channels", {})
            return

        subjects = self._catalog.rows(f"""
            SELECT DISTINCT coalesce(instrument, 'unknown'), coalesce(source, 'unknown')
            FROM integrations
            WHERE {self._request.condition}
            ORDER BY ALL
        """)
        if len(subjects) > 1:
            listed = ", ".join("/".join(subject) for subject in subjects)
            raise SelectionError(
                f"the cycles are of several instruments or sources ({listed}); choose with --where"
            )
        cycles = Cycles(self._root, self._matching_cycles())
        ((instrument, source),) = subjects
        polarisations = np.array([name or "XX" for name in cycles.rows.aux["polarisation"]])
        chunks = {
            str(name): self._chunks(cycles.select(polarisations == name))
            for name in np.unique(polarisations)
        }
        if self._request.format == "gsh5":
            write_gsh5(path, chunks, name=source, telescope=_telescope(instrument))
        elif len(chunks) > 1:
            raise SelectionError("a legacy file holds one polarisation; choose it with --where")
        else:
            _write_lines(path, _legacy.cycle_lines(self._chunks(cycles), source))

    def _matching_cycles(self) -> list[_FileCycles]:
        matches = self._catalog.rows(f"""
            SELECT file_id, list(cycle ORDER BY cycle)
            FROM integrations
            WHERE {self._request.condition}
            GROUP BY file_id
            ORDER BY file_id
        """)
        if not matches:
            cause = (
                "no cycle matches --where" if self._request.where else "the archive has no cycles"
            )
            raise SelectionError(
                f"{cause}; to export something else, give a run, --view or --query"
            )
        parts = [_FileCycles(self._state.files[i], np.array(cycles)) for i, cycles in matches]
        for reading, _ in parts:
            if not self._state.is_whole(reading):
                raise SelectionError(
                    f"the spectra of file {reading.file_id} are listed by hash only"
                )
        return parts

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
    """Return an instrument's name as pygsdata spells it."""
    if instrument in ("low", "mid", "high"):
        return f"edges-{instrument}"
    return instrument


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="ascii", errors="replace", newline="\n") as stream:
        stream.writelines(f"{line}\n" for line in lines)
