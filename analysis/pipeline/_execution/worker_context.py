"""What a worker is given for one group of jobs, and the products that it has made so far."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Times
from edges_archive.analysis.pipeline import _definition, _results
from edges_archive.analysis.pipeline._definition import Cycles, File, Input, Output, Tables
from edges_archive.analysis.pipeline._execution.errors import naming_step
from edges_archive.analysis.pipeline._execution.spectra_encoder import SpectraEncoder
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.analysis.pipeline.steps._flagging import FlagMark, mark_of
from edges_archive.catalog import dictionary, unpack_rows
from edges_archive.store._files import Columns, read_table, to_arrow, to_columns, write_table
from edges_archive.store._journal import Blob, BoundFlag, BoundRows, Product, Reading
from edges_archive.store._support import ArchiveError, make_id
from edges_archive.store._tables import TABLES

SPECTRA = "float_spectra"
CYCLE_SUMS = "cycle_sums"
NIGHT_PACKS = "night_packs"
# These tables only spare later runs some work, and are no part of a step's result.
SHORTCUT_TABLES = (CYCLE_SUMS, NIGHT_PACKS)

StepArgument = Spectra | Tables | Cycles | File | list[File] | list[FlagMark] | None


@dataclass
class WorkerContext:
    """The inputs of one group of jobs. It holds no more than that, as it may be sent to a worker.

    A work key stands for the content of a job's inputs, where a product's id stands for their
    history. A job need not be done if an earlier product has its work key.
    """

    root: Path
    # Where new files go. For ``reproduce`` this is a temporary folder, and not the archive.
    output_root: Path
    readings: dict[str, Reading]
    # The products that need no computing, by id.
    products: dict[str, Product]
    # Earlier products that may spare some work, by work key, oldest first.
    earlier_work: dict[str, list[Product]] = field(default_factory=dict)
    # The ids of the products whose files are under ``output_root``.
    written_to_output: set[str] = field(default_factory=set)
    # The readings whose spectra a release lists by hash only.
    absent_readings: set[str] = field(default_factory=set)
    # By step id: what its spectra are, for files of format 1, which do not say.
    facts: dict[str, Facts] = field(default_factory=dict)
    made: list[Product] = field(default_factory=list)
    # Tables that this process has checked or written, by hash.
    cache: dict[str, Columns] = field(default_factory=dict)
    # The selected and the kept cycles of the night in hand, by the step that gives them.
    night_cycles: dict[str, Spectra] = field(default_factory=dict)
    # Tables that were written here and that no step has asked for yet, by hash.
    _unread: dict[str, pa.Table] = field(default_factory=dict, init=False)
    _encoder: SpectraEncoder = field(default_factory=SpectraEncoder, init=False)

    def has(self, job: StepJob) -> bool:
        """Say whether a job's product exists."""
        return job.product_id in self.products

    def root_of(self, product: Product) -> Path:
        """Return the folder under which a product's files are."""
        return self.output_root if product.product_id in self.written_to_output else self.root

    def columns(self, product: Product, blob: Blob) -> Columns:
        """Return one of a product's tables."""
        if blob.sha256 in self._unread:
            self.cache[blob.sha256] = _read_only(to_columns(self._unread.pop(blob.sha256)))
        if blob.sha256 not in self.cache:
            table = read_table(self.root_of(product), blob)
            self.cache[blob.sha256] = _read_only(to_columns(table))
        return self.cache[blob.sha256]

    def tables(self, product: Product) -> Tables:
        """Return a product's tables, other than its spectra."""
        return {
            blob.table: self.columns(product, blob)
            for blob in product.blobs
            if blob.table not in (SPECTRA, *SHORTCUT_TABLES)
        }

    def spectra(self, product_id: str) -> Spectra | None:
        """Return the spectra that leave a step, or None if none are left."""
        product = self.products[product_id]
        for blob in product.blobs:
            if blob.table == SPECTRA:
                columns = self.columns(product, blob)
                return _results.decode(columns, self.facts.get(product.step_id))
        return None

    def content_key(self, product_id: str, spectra_only: bool = False) -> str:
        """Stand for what a product holds, however it came about."""
        product = self.products[product_id]
        if not product.blobs:
            return product_id
        if "kept_key" in product.notes:
            return str(product.notes["kept_key"])
        blobs = [blob for blob in product.blobs if blob.table == SPECTRA or not spectra_only]
        return make_id(*(blob.sha256 for blob in blobs))

    def cycles(self, rows: list[BoundRows]) -> Cycles:
        """Return the cycles that a predicate matched."""
        parts = [(self.readings[one.reading_id], unpack_rows(one.mask)) for one in rows]
        return Cycles(self.root, parts)

    def require_raw_spectra(self, rows: list[BoundRows]) -> None:
        """Refuse to go on if a release left these cycles' spectra out."""
        for one in rows:
            if one.reading_id in self.absent_readings:
                file_id = self.readings[one.reading_id].file_id
                raise ArchiveError(
                    f"this needs the raw spectra of file {file_id}, which are listed by hash "
                    "only; ingest it, or change only the steps after the average"
                )

    def arguments(self, job: StepJob) -> list[StepArgument]:
        """Return a step's inputs, other than its spectra."""
        step = job.step_node.step
        specs = step.inputs[1:] if step.takes_spectra else step.inputs
        return [self._argument(job, spec) for spec in specs]

    def reuse(self, job: StepJob, work_key: str) -> bool:
        """Give a job the result of an earlier one with the same work key. Say if there was one."""
        if work_key not in self.earlier_work:
            return False
        earlier = self.earlier_work[work_key][-1]
        self.record(job, earlier.blobs, work_key, earlier.notes, earlier.warnings)
        return True

    def write(
        self, job: StepJob, output: Output, work_key: str = "", more_blobs: Sequence[Blob] = ()
    ) -> None:
        """Write what a step returned, and record its product."""
        with naming_step(job):
            tables = output.tables
            for name in tables:
                if name in _reserved_names():
                    raise ValueError(f"it cannot write a table named {name!r}")
            blobs = [self.write_table(name, columns) for name, columns in tables.items()]
            if output.spectra is not None and len(output.spectra):
                blobs.append(self._write_spectra(output.spectra))
            notes = {key: _plain(value) for key, value in output.notes.items()}
            notes = _definition.canonical(notes)
        self.record(
            job, [*blobs, *more_blobs], work_key, notes, list(dict.fromkeys(output.warnings))
        )

    def record(
        self,
        job: StepJob,
        blobs: list[Blob],
        work_key: str,
        notes: Mapping[str, object],
        warnings: list[str],
    ) -> None:
        """Note a finished product, whose files are written."""
        product = Product(
            product_id=job.product_id,
            step_id=job.record.step_id,
            inputs=job.inputs,
            night=job.night,
            blobs=blobs,
            work_key=work_key,
            notes=dict(notes),
            warnings=warnings,
        )
        self.products[job.product_id] = product
        self.made.append(product)
        self.written_to_output.add(job.product_id)

    def write_table(self, name: str, columns: Mapping[str, object]) -> Blob:
        """Write one table of a product."""
        table = to_arrow(name, columns)
        blob = write_table(self.output_root, name, table)
        self._unread[blob.sha256] = table
        return blob

    def _write_spectra(self, spectra: Spectra) -> Blob:
        """Write spectra, and keep what the next step would read from disk.

        A cached run then equals a fresh one.
        """
        table, columns = self._encoder.encode(spectra)
        blob = write_table(self.output_root, SPECTRA, table)
        self.cache[blob.sha256] = _read_only(columns)
        return blob

    def _argument(self, job: StepJob, spec: Input) -> StepArgument:
        provider = job.step_node.roles.get(spec.name, "")
        if provider in self.night_cycles:
            return self.night_cycles[provider]
        if spec.name in job.roles:
            return self.tables(self.products[job.roles[spec.name]])
        if rows := job.raw.rows.get(spec.name):
            self.require_raw_spectra(rows)
            return self.cycles(rows)
        if found := job.raw.files.get(spec.name):
            files = [File(self.root, self.readings[one.reading_id], one) for one in found]
            return files if spec.kind == "files" else files[0]
        if job.raw.flags:
            return [mark_of(match.flag, self._times_of(match)) for match in job.raw.flags]
        return None

    def _times_of(self, match: BoundFlag) -> Times:
        if match.rows:
            return self.cycles(match.rows).rows.time_utc
        return np.array(match.times_utc, "datetime64[us]")


@functools.cache
def _reserved_names() -> set[str]:
    """Return the names of the tables and views that no step may write."""
    results = {table.name for table in TABLES.values() if table.origin == "result"}
    return {*TABLES, *(view.name for view in dictionary())} - results


def _read_only(columns: Columns) -> Columns:
    for column in columns.values():
        column.flags.writeable = False
    return columns


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value
