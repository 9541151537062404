"""The catalog's small relational tables, and their rows as the journal gives them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import msgspec

from edges_archive.store._journal import Occurrence, Retraction, Run, State
from edges_archive.store._support import canonical_json
from edges_archive.store._tables import FILE_ID, NIGHT, Column, ColumnType

Rows = Iterator[tuple[Any, ...]]


@dataclass(frozen=True)
class Records:
    """A table whose rows come from the journal."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    rows: Callable[[State], Rows]


def column(name: str, meaning: str, kind: ColumnType = "string", unit: str = "") -> Column:
    """Declare a column that is text unless said otherwise."""
    return Column(name, kind, unit, meaning)


RUN = column("run", "The run's name")
VERSION = column("version", "The run's version, from 1", "int32")
STEP = column("step", "The step's name in the recipe")
_PRODUCT_ID = column("product_id", "Derived from the step, its settings and its inputs")
_COMMIT = column("commit_number", "The commit that recorded it", "int64")
_CREATED = column("created_utc", "When it was committed", "timestamp")
_BLOB_NAME = column("name", "The Parquet file's name")


def _files(state: State) -> Rows:
    for key, found in sorted(state.occurrences.items()):
        reading, record = state.files[found.file_id], state.born[key]
        yield (
            *(found.file_id, found.path.rpartition("/")[2], found.path),
            *(reading.kind, reading.sha256, reading.bytes),
            *msgspec.structs.astuple(found.role),
            *(canonical_json(reading.options), canonical_json(reading.metadata)),
            *(state.is_whole(reading), record.time_utc, record.sequence),
        )


def _runs(state: State) -> Rows:
    for key, run in sorted(state.runs.items()):
        record = state.born[key]
        yield (
            *(*key, run.recipe, record.time_utc, record.sequence),
            *(run.origin.get("parent"), canonical_json(run.origin), run.recipe_toml),
        )


def _products(state: State) -> Rows:
    software = {record.sequence: canonical_json(record.software) for record in state.records}
    for product_id, product in state.products.items():
        step, record = state.steps[product.step_id], state.born[product_id]
        yield (
            *(product_id, step.name, step.settings, step.function, step.version, product.night),
            *(record.time_utc, software[record.sequence]),
            canonical_json(product.notes) if product.notes else "{}",
        )


def _lineage(state: State) -> Rows:
    return ((p.product_id, item) for p in state.products.values() for item in p.inputs)


def _run_products(state: State) -> Rows:
    for key, run in sorted(state.runs.items()):
        for position, step in enumerate(run.steps):
            yield from ((*key, step.name, position, product) for product in step.products)


def _commits(state: State) -> Rows:
    for record in state.records:
        yield record.sequence, record.time_utc, record.action, canonical_json(record.software)


def _retractions(state: State) -> Rows:
    paths: dict[str | None, str] = {}
    for record in state.records:
        for entry in record.entries:
            if isinstance(entry, Occurrence):
                paths[entry.file_id] = entry.path
            elif isinstance(entry, Retraction):
                yield (
                    *(entry.file_id, paths.get(entry.file_id), entry.run, entry.version),
                    *(entry.reason, record.time_utc, record.sequence),
                )


def _repeats(state: State) -> Rows:
    for file_id, repeats in sorted(state.repeats.items()):
        yield from ((file_id, *span) for repeat in repeats for span in repeat.cycles)


def _float_inputs(state: State) -> Rows:
    for file_id, reading in sorted(state.files.items()):
        for blob in reading.blobs:
            if blob.table == "float_spectra":
                yield file_id, blob.first_cycle, blob.path.rpartition("/")[2]


def shown_blobs(state: State, run: Run) -> Iterator[tuple[str, str, Any]]:
    """Yield (view, step, blob) for each stored file of a run that a view shows."""
    for step in run.steps:
        for product_id in step.products:
            for blob in state.products[product_id].blobs:
                if blob.path not in state.omitted:
                    views = step.views if blob.table == "float_spectra" else (blob.table,)
                    yield from ((view, step.name, blob) for view in views)


FILES = Records(
    "files",
    "Each place where an ingested file was found. Equal content shares a file_id.",
    (
        FILE_ID,
        column("name", "The file's name"),
        column("path", "Its path from the folder that was ingested, that folder included"),
        column("kind", "Its format, such as acq, vna or thermistor"),
        column("sha256", "Hash of its bytes"),
        column("bytes", "Its size", "int64", "B"),
        column("instrument", "Antenna or receiver that it belongs to"),
        column("source", "What was measured: antenna, ambient, hot_load, open, short, ..."),
        column("layout", "The kind of calibration folder that it lay in"),
        column("observation", "The calibration observation that it belongs to"),
        column("sweep_set", "Names the VNA sweeps that are solved together"),
        column("sweep", "Which standard was swept, or 'device'; null if already calibrated"),
        column("run_number", "The lab's run number", "int32"),
        column("repeat_number", "The lab's repeat number", "int32"),
        column("time_utc", "The time in its name or header", "timestamp"),
        column("options", "The reader's options, as JSON"),
        column("metadata", "What its header says, as JSON"),
        column("stored", "False if a release lists it by hash only", "bool"),
        column("ingested_utc", "When it was committed", "timestamp"),
        _COMMIT,
    ),
    _files,
)
RUNS = Records(
    "history.runs",
    "Recipes applied to the archive.",
    (
        RUN,
        VERSION,
        column("recipe", "The recipe's name"),
        _CREATED,
        _COMMIT,
        column("parent", "For a jackknife, sweep or injection: the run that it varies"),
        column("origin", "How it was derived from its parent, as JSON"),
        column("recipe_toml", "The recipe, with every include and change applied"),
    ),
    _runs,
)
PRODUCTS = Records(
    "products",
    "Results of steps. Runs share the products that they have in common.",
    (
        _PRODUCT_ID,
        STEP,
        column("settings", "Every setting, defaults included, as JSON"),
        column("function", "The step's function"),
        column("step_version", "The function's version; a plug-in's ends in a hash of its source"),
        NIGHT,
        _CREATED,
        column("software", "Library versions, as JSON"),
        column("notes", "A few figures from the step, as JSON"),
    ),
    _products,
)
LINEAGE = Records(
    "lineage",
    "What each product was made from.",
    (_PRODUCT_ID, column("input_id", "A product_id or a file_id")),
    _lineage,
)
RUN_PRODUCTS = Records(
    "history.run_products",
    "The products of each run.",
    (RUN, VERSION, STEP, column("position", "The step's place, from 0", "int32"), _PRODUCT_ID),
    _run_products,
)
COMMITS = Records(
    "commits",
    "The journal. Each commit is a state that the archive can be queried in.",
    (
        column("commit_number", "From 1", "int64"),
        column("time_utc", "When it was made", "timestamp"),
        column("action", "The command that made it"),
        column("software", "Library versions, as JSON"),
    ),
    _commits,
)
RETRACTIONS = Records(
    "retractions",
    "Files and run versions that were withdrawn.",
    (
        FILE_ID,
        column("path", "The file's path"),
        RUN,
        VERSION,
        column("reason", "Why"),
        column("time_utc", "When", "timestamp"),
        _COMMIT,
    ),
    _retractions,
)
REPEATS = Records(
    "internal.repeats",
    "Cycles that are counted under another file.",
    (FILE_ID, column("first_cycle", "From", "int32"), column("end_cycle", "Up to", "int32")),
    _repeats,
)
FLOAT_INPUTS = Records(
    "internal.float_inputs",
    "Which cycles each file of ingested float spectra holds.",
    (FILE_ID, column("first_cycle", "Cycle of its first row", "int32"), _BLOB_NAME),
    _float_inputs,
)


def run_files(view: str, shown: list[tuple[str, int, str, Any]]) -> Records:
    """Return the table that says which runs each Parquet file of a view belongs to."""
    return Records(
        f"internal.{view}_files",
        f"The runs that each file of {view} belongs to.",
        (RUN, VERSION, STEP, _BLOB_NAME),
        lambda _: ((*owner, blob.path.rpartition("/")[2]) for *owner, blob in shown),
    )


RECORDS = (
    FILES,
    RUNS,
    PRODUCTS,
    LINEAGE,
    RUN_PRODUCTS,
    COMMITS,
    RETRACTIONS,
    REPEATS,
    FLOAT_INPUTS,
)
