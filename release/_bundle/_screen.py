"""Checking that a stranger's journal makes sense, since one that did not would spoil ours."""

import re
import tomllib
from collections.abc import Iterator

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from edges_archive.analysis.pipeline._execution import check_run_name
from edges_archive.catalog import Catalog
from edges_archive.release._bundle._borrowing import product_ids, reading_ids
from edges_archive.store import Store
from edges_archive.store._files import ORIGINALS, arrow_schema, blob_path
from edges_archive.store._journal import Blob, Occurrence, Product, Reading, State
from edges_archive.store._support import ID_LENGTH, DamageError, QueryError, file_id_of, one_line
from edges_archive.store._tables import TABLES

# The columns that files of format 1 do not have.
_ADDED_COLUMNS = {
    "imported_flags": (
        "start_utc",
        "end_utc",
        "low_mhz",
        "high_mhz",
        "instrument",
        "reason",
        "author",
    ),
    "float_spectra": ("facts",),
    "fit_scores": ("chi2", "dof"),
    "variations": ("spectrum_fraction",),
}
_HEX = re.compile(r"[0-9a-f]+")


def screen(release: Store) -> None:
    """Refuse a release whose entries or tables are not as an archive would have written them."""
    state = release.state()
    try:
        fault = next(_faults(release, state), None)
        if fault is None:
            # Fills the catalog's tables and binds its views, as any later query here would.
            Catalog(release.root, state).check_views()
    except (ValueError, KeyError, pa.ArrowException, duckdb.Error, QueryError) as error:
        fault = one_line(error)[:300]
    if fault:
        folder = release.root.parent if release.is_release else release.root
        raise DamageError(f"{folder} cannot be imported: {fault}")


def _faults(release: Store, state: State) -> Iterator[str]:
    if not _HEX.fullmatch(release.archive_id):
        yield "its archive id is not hexadecimal"
    file_ids = {reading.file_id for reading in state.readings.values()}
    for entry in (entry for record in state.records for entry in record.entries):
        if isinstance(entry, Reading):
            yield from _reading_faults(entry)
        if isinstance(entry, Occurrence) and entry.file_id not in file_ids:
            yield f"{entry.path!r} has no content"
        if isinstance(entry, Product) and entry.step_id not in state.steps:
            yield f"product {entry.product_id!r} has no step"
        if isinstance(entry, Product) and len(entry.product_id) <= ID_LENGTH:
            yield f"product {entry.product_id!r} could be taken for a file"
        for blob in entry.blobs if isinstance(entry, Reading | Product) else ():
            if not _is_named_by_content(blob):
                yield f"{blob.path} is not named after its content"
    for blob in state.blobs().values():
        if blob.table != ORIGINALS and not _has_its_columns(release, blob):
            yield f"{blob.path} does not have the columns of its table"
    yield from _run_faults(state)


def _reading_faults(reading: Reading) -> Iterator[str]:
    originals = {blob.sha256 for blob in reading.blobs if blob.table == ORIGINALS}
    is_hash = len(reading.sha256) == 64 and _HEX.fullmatch(reading.sha256)
    if not is_hash or reading.file_id != file_id_of(reading.sha256) or originals - {reading.sha256}:
        yield f"file {reading.file_id!r} is not named after its content"
    span = (reading.metadata.get("first_utc"), reading.metadata.get("last_utc"))
    has_cycles = any(blob.table == "cycles" and blob.rows for blob in reading.blobs)
    if has_cycles and not all(isinstance(end, str) for end in span):
        yield f"file {reading.file_id} does not say when its cycles were taken"


def _run_faults(state: State) -> Iterator[str]:
    for run in state.runs.values():
        check_run_name(run.run)
        tomllib.loads(run.recipe_toml)
        if not set(product_ids(run)) <= state.products.keys():
            yield f"run {run.run!r} names a product that is not there"
        if not reading_ids(run) <= state.readings.keys():
            yield f"run {run.run!r} names a file that is not there"


def _is_named_by_content(blob: Blob) -> bool:
    if blob.table == ORIGINALS:
        return blob.path == f"{ORIGINALS}/{blob.sha256}"
    is_in_folder = blob.path.startswith(f"tables/{blob.table}/")
    return is_in_folder and blob.path.endswith(f"{blob.sha256[:24]}.parquet")


def _has_its_columns(release: Store, blob: Blob) -> bool:
    found = pq.read_schema(blob_path(release.root, blob))
    declared = arrow_schema(TABLES[blob.table]) if blob.table in TABLES else ()
    may_lack = set(_ADDED_COLUMNS.get(blob.table, ())) - set(found.names)
    needed = {_typed(field) for field in declared if field.name not in may_lack}
    return needed <= {_typed(field) for field in found}


def _typed(field: pa.Field) -> tuple[str, bool, pa.DataType]:
    """Leave aside whether nulls are allowed, in which writers differ."""
    is_list = pa.types.is_list(field.type)
    return field.name, is_list, field.type.value_type if is_list else field.type
