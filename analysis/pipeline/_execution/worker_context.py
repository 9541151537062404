"""A worker's bench: the inputs that its jobs may read, and the products that they make."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline import _definition, _results
from edges_archive.analysis.pipeline._definition import Cycles, File, Output, Tables
from edges_archive.analysis.pipeline._planning import Job
from edges_archive.catalog import dictionary, unpack_rows
from edges_archive.store._files import Columns, read_table, to_arrow, to_columns, write_table
from edges_archive.store._journal import Bindings, Blob, BoundRows, Product, Reading
from edges_archive.store._support import ArchiveError, RecipeError, make_id, one_line
from edges_archive.store._tables import TABLES

SPECTRA = "float_spectra"


@dataclass
class Bench:
    """Inputs are under ``root``. New files go under ``out``, where those of ``moved`` are too.

    ``products`` are those that need no computing. ``equivalents`` are earlier ones by work key.
    """

    root: Path
    out: Path
    bindings: Bindings
    readings: dict[str, Reading]
    products: dict[str, Product]
    equivalents: dict[str, list[Product]] = field(default_factory=dict)
    moved: set[str] = field(default_factory=set)
    absent_readings: set[str] = field(default_factory=set)
    made: list[Product] = field(default_factory=list)
    # Tables that were checked or written by this process, by hash.
    cache: dict[str, Columns] = field(default_factory=dict)
    # The selected and the kept cycles of the night in hand, by the step that gives them.
    night_cycles: dict[str, Spectra] = field(default_factory=dict)

    def columns(self, product: Product, blob: Blob) -> Columns:
        """Return one of a product's tables."""
        if blob.sha256 not in self.cache:
            root = self.out if product.product_id in self.moved else self.root
            self.cache[blob.sha256] = _frozen(to_columns(read_table(root, blob)))
        return self.cache[blob.sha256]

    def tables(self, product: Product) -> Tables:
        """Return a product's tables, other than its spectra."""
        return {b.table: self.columns(product, b) for b in product.blobs if b.table != SPECTRA}

    def spectra(self, product_id: str) -> Spectra | None:
        """Return the spectra that leave a step, or None if none are left."""
        product = self.products[product_id]
        blobs = [blob for blob in product.blobs if blob.table == SPECTRA]
        return _results.decode(self.columns(product, blobs[0])) if blobs else None

    def content_key(self, product_id: str, spectra_only: bool = False) -> str:
        """Stand for what a product holds, however it came about."""
        product = self.products[product_id]
        if not product.blobs:
            return product_id
        if "kept_key" in product.notes:
            return str(product.notes["kept_key"])
        return make_id(*(b.sha256 for b in product.blobs if b.table == SPECTRA or not spectra_only))

    def cycles(self, rows: list[BoundRows]) -> Cycles:
        """Return the cycles that a predicate matched."""
        return Cycles(self.root, [(self.readings[r.reading_id], unpack_rows(r.mask)) for r in rows])

    def need_raw(self, rows: list[BoundRows]) -> None:
        """Refuse to go on if a release left these cycles' spectra out."""
        for reading_id in self.absent_readings.intersection(one.reading_id for one in rows):
            raise ArchiveError(
                f"this needs the raw spectra of file {self.readings[reading_id].file_id}, which "
                "are listed by hash only; ingest it, or change only the steps after the average"
            )

    def arguments(self, job: Job) -> list[Any]:
        """Return a step's inputs, after its spectra."""
        assert job.node
        arguments: list[Any] = []
        for spec in job.node.step.inputs[job.node.step.takes_spectra :]:
            key = f"{job.node.name}.{spec.name}"
            if job.node.roles.get(spec.name) in self.night_cycles:
                arguments.append(self.night_cycles[job.node.roles[spec.name]])
            elif spec.name in job.roles:
                arguments.append(self.tables(self.products[job.roles[spec.name]]))
            elif rows := self.bindings.rows.get(key):
                self.need_raw(rows)
                arguments.append(self.cycles(rows))
            elif found := self.bindings.files.get(key):
                files = [File(self.root, self.readings[one.reading_id], one) for one in found]
                arguments.append(files if spec.kind == "files" else files[0])
            else:
                arguments.append(None)
        return arguments

    def reuse(self, job: Job, work_key: str) -> bool:
        """Give a job the result of an earlier one with the same work, if there is one."""
        for twin in self.equivalents.get(work_key, [])[-1:]:
            self.record(job, twin.blobs, work_key, twin.notes, twin.warnings)
            return True
        return False

    def keep(self, job: Job, output: Output, work_key: str = "") -> None:
        """Write what a step returned."""
        with blaming(job):
            tables = dict(output.tables)
            for name in tables.keys() & _reserved_names():
                raise ValueError(f"it cannot write a table named {name!r}")
            if output.spectra is not None and len(output.spectra):
                tables[SPECTRA] = _results.encode(output.spectra)
            blobs = [self._write(name, columns) for name, columns in tables.items()]
            notes = _definition.canonical({k: _plain(v) for k, v in output.notes.items()})
        self.record(job, blobs, work_key, notes, list(dict.fromkeys(output.warnings)))

    def record(
        self,
        job: Job,
        blobs: list[Blob],
        work_key: str,
        notes: Mapping[str, Any],
        warnings: list[str],
    ) -> None:
        """Note a finished product."""
        product = self.products[job.product_id] = Product(
            product_id=job.product_id,
            step_id=job.record.step_id,
            inputs=job.inputs,
            night=job.night,
            blobs=blobs,
            work_key=work_key,
            notes=dict(notes),
            warnings=warnings,
        )
        self.made.append(product)
        self.moved.add(job.product_id)

    def _write(self, name: str, columns: Mapping[str, Any]) -> Blob:
        table = to_arrow(name, columns)
        blob = write_table(self.out, name, table)
        # The next step gets what it would read from disk, so a cached run equals a fresh one.
        self.cache[blob.sha256] = _frozen(to_columns(table))
        return blob


@contextlib.contextmanager
def blaming(job: Job) -> Iterator[None]:
    """Name the step and the night in a step's error."""
    try:
        yield
    except (ArchiveError, OSError, MemoryError):
        raise
    except Exception as error:
        is_plugin = job.node is not None and job.node.step.is_plugin
        if not is_plugin and not isinstance(error, ValueError):
            raise
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        night = f", night {job.night}" if job.night else ""
        raise RecipeError(f"step {job.record.name}{night}: {kind}{one_line(error)}") from error


def stacked(parts: list[Mapping[str, Mapping[str, Any]]]) -> dict[str, Mapping[str, Any]]:
    """Return the tables of several calls of one step, joined by name."""
    import pyarrow as pa

    joined: dict[str, Mapping[str, Any]] = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [to_arrow(name, part[name]) for part in parts if name in part]
        table = pa.concat_tables(pieces, promote_options="permissive")
        joined[name] = {key: table[key].combine_chunks() for key in table.column_names}
    return joined


def flag_rows(spectra: Spectra, flags: Any) -> dict[str, Any]:
    """Return the rows of ``channel_flags`` for a mask."""
    rows, channels = np.nonzero(flags)
    labels = _results.row_labels(spectra)
    if "n_integrations" not in spectra.aux:
        labels |= {key: spectra.aux[key] for key in ("file_id", "cycle") if key in spectra.aux}
    return {"freq_mhz": spectra.freq_mhz[channels], **{k: v[rows] for k, v in labels.items()}}


@functools.cache
def _reserved_names() -> set[str]:
    results = {table.name for table in TABLES.values() if table.origin == "result"}
    return {*TABLES, *(view.name for view in dictionary())} - results


def _frozen(columns: Columns) -> Columns:
    for column in columns.values():
        column.flags.writeable = False
    return columns


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
