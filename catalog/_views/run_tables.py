"""Tables from the journal about runs, their products and their nights."""

from collections.abc import Iterator

import msgspec

from edges_archive.catalog._sql import TableRow, identifier
from edges_archive.catalog._views.contents import (
    SPECTRA,
    Contents,
    blob_name,
    has_raw_nights,
    products_of_step,
)
from edges_archive.catalog._views.file_tables import COMMIT_NUMBER, CREATED_UTC
from edges_archive.catalog._views.relation import (
    BLOB_NAME,
    NIGHT_ID,
    RUN,
    STEP,
    VERSION,
    YDAY,
    JournalTable,
    Relation,
    Scope,
    View,
    allows,
    column,
)
from edges_archive.catalog._views.results import SPECTRUM_VIEWS
from edges_archive.store._journal import Product, State
from edges_archive.store._support import canonical_json
from edges_archive.store._tables import NIGHT

_PRODUCT_ID = column("product_id", "Derived from the step, its settings and its inputs")
_POSITION = column("position", "The step's place, from 0", "int32")
_LIST_ID = column("list_id", "Names a list of products, which several runs may share")


def _runs(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for run in contents.runs(scope):
        commit = contents.state.born[run.run, run.version]
        yield {
            "run": run.run,
            "version": run.version,
            "recipe": run.recipe,
            "created_utc": commit.time_utc,
            "commit_number": commit.sequence,
            "parent": run.origin.get("parent"),
            "origin": canonical_json(run.origin),
            "recipe_toml": run.recipe_toml,
        }


RUNS = JournalTable(
    name="history.runs",
    meaning="Recipes applied to the archive.",
    columns=(
        RUN,
        VERSION,
        column("recipe", "The recipe's name"),
        CREATED_UTC,
        COMMIT_NUMBER,
        column("parent", "For a jackknife, sweep or injection: the run that it varies"),
        column("origin", "How it was derived from its parent, as JSON"),
        column("recipe_toml", "The recipe, with every include and change applied"),
    ),
    narrowed_by=("runs",),
    rows=_runs,
)


def _latest_runs(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for name, version in contents.latest_versions.items():
        if allows(scope.runs, (name, version)):
            yield {"run": name, "version": version}


LATEST_RUNS = JournalTable(
    name="internal.latest_runs",
    meaning="The newest version of each run.",
    columns=(RUN, VERSION),
    narrowed_by=("runs",),
    rows=_latest_runs,
)


def _products_in(state: State, scope: Scope) -> Iterator[Product]:
    if not scope.after_commit:
        yield from state.products.values()
        return
    for record in state.records_after(scope.after_commit):
        yield from (entry for entry in record.entries if isinstance(entry, Product))


def _products(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    state = contents.state
    software: dict[int, str] = {}
    for product in _products_in(state, scope):
        step = state.steps[product.step_id]
        commit = state.born[product.product_id]
        if commit.sequence not in software:
            software[commit.sequence] = canonical_json(commit.software)
        yield {
            "product_id": product.product_id,
            "step": step.name,
            "settings": step.settings,
            "function": step.function,
            "step_version": step.version,
            "night": product.night,
            "created_utc": commit.time_utc,
            "software": software[commit.sequence],
            "notes": canonical_json(product.notes),
        }


PRODUCTS = JournalTable(
    name="products",
    meaning="Results of steps. Runs share the products that they have in common.",
    columns=(
        _PRODUCT_ID,
        STEP,
        column("settings", "Every setting, defaults included, as JSON"),
        column("function", "The step's function"),
        column("step_version", "The function's version; a plug-in's ends in a hash of its source"),
        NIGHT,
        CREATED_UTC,
        column("software", "Library versions, as JSON"),
        column("notes", "A few figures from the step, as JSON"),
    ),
    narrowed_by=("after_commit",),
    rows=_products,
)


def _lineage(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for product in _products_in(contents.state, scope):
        for input_id in product.inputs:
            yield {"product_id": product.product_id, "input_id": input_id}


LINEAGE = JournalTable(
    name="lineage",
    meaning="What each product was made from.",
    columns=(_PRODUCT_ID, column("input_id", "A product_id or a file_id")),
    narrowed_by=("after_commit",),
    rows=_lineage,
)


def _run_steps(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for listing in contents.steps(scope):
        yield {
            "run": listing.run.run,
            "version": listing.run.version,
            "step": listing.step.name,
            "position": listing.position,
            "views": ",".join(listing.step.views),
            "has_raw_nights": has_raw_nights(contents.state, listing.run),
            "list_id": listing.list_id,
        }


RUN_STEPS = JournalTable(
    name="internal.run_steps",
    meaning="The steps of each run.",
    columns=(
        RUN,
        VERSION,
        STEP,
        _POSITION,
        column("views", "The views that show its spectra, with commas between"),
        column("has_raw_nights", "True if the run made its nights from cycles", "bool"),
        _LIST_ID,
    ),
    narrowed_by=("runs",),
    rows=_run_steps,
)


def _step_products(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for listing in contents.distinct_steps(scope):
        for product_id in listing.step.products:
            yield {"list_id": listing.list_id, "product_id": product_id}


STEP_PRODUCTS = JournalTable(
    name="internal.step_products",
    meaning="The products in each list.",
    columns=(_LIST_ID, _PRODUCT_ID),
    narrowed_by=("runs",),
    rows=_step_products,
)


def _step_files(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    tables = None
    if scope.result_views is not None:
        tables = frozenset(SPECTRA if v in SPECTRUM_VIEWS else v for v in scope.result_views)
    for listing in contents.distinct_steps(scope):
        for blob in contents.blobs_of(listing.step, scope):
            if allows(tables, blob.table):
                yield {
                    "list_id": listing.list_id,
                    "table_name": blob.table,
                    "name": blob_name(blob),
                }


STEP_FILES = JournalTable(
    name="internal.step_files",
    meaning="The Parquet files of the products in each list.",
    columns=(_LIST_ID, column("table_name", "The table that the file is part of"), BLOB_NAME),
    narrowed_by=("runs", "nights", "result_views"),
    rows=_step_files,
)

RUN_PRODUCTS = View(
    name="history.run_products",
    meaning="The products of each run.",
    columns=(RUN, VERSION, STEP, _POSITION, _PRODUCT_ID),
    uses=(RUN_STEPS.name, STEP_PRODUCTS.name),
    sql="""
        SELECT run, version, step, position, product_id
        FROM internal.run_steps
        JOIN internal.step_products USING (list_id)
    """,
)


def _run_warnings(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    # Runs share most of their products, so each list of them is looked through once.
    warned_by_list: dict[str, list[Product]] = {}
    for run in contents.runs(scope):
        owner = {"run": run.run, "version": run.version}
        said = set()
        for listing in contents.steps(Scope(runs=frozenset({(run.run, run.version)}))):
            if listing.list_id not in warned_by_list:
                products = products_of_step(contents.state, listing.step)
                warned_by_list[listing.list_id] = [p for p in products if p.warnings]
            step = listing.step.name
            for product in warned_by_list[listing.list_id]:
                for message in product.warnings:
                    said.add((step, message))
                    yield {**owner, "step": step, "night": product.night, "message": message}
        for warning in run.warnings:
            named_step, message = _split_warning(warning)
            if (named_step, message) not in said:
                yield {**owner, "step": named_step, "night": None, "message": message}


def _split_warning(warning: str) -> tuple[str | None, str]:
    """Part "step fit: text" into the step's name and the text."""
    opening, colon, message = warning.partition(": ")
    if colon and opening.startswith("step ") and opening.count(" ") == 1:
        return opening.removeprefix("step "), message
    return None, warning


RUN_WARNINGS = JournalTable(
    name="history.run_warnings",
    meaning="The doubts that each run raised about its recipe or its data.",
    columns=(
        RUN,
        VERSION,
        column("step", "The step that it is about; null for the run as a whole"),
        column("night", "The raw night that it is about; null otherwise", "date"),
        column("message", "What is doubtful, and what to do about it"),
    ),
    narrowed_by=("runs",),
    rows=_run_warnings,
)


def _run_nights(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for run in contents.runs(scope):
        for night in contents.nights_of(run):
            yield {"run": run.run, "version": run.version, **msgspec.structs.asdict(night)}


RUN_NIGHTS = JournalTable(
    name="history.run_nights",
    meaning="The verdict on each night that a run selected. An imported spectrum is a night.",
    columns=(
        RUN,
        VERSION,
        NIGHT,
        YDAY,
        column("time_utc", "The time of its spectrum, or the mean of its cycles", "timestamp"),
        column("kept", "True if any of it is left for the average over nights", "bool"),
        column("reason", "The step that rejected it, with any reason given; null if kept"),
        column("n_selected", "Cycles selected, or those behind an imported spectrum", "int64"),
        column("n_kept", "Those that passed the cycle filters, whatever the verdict", "int64"),
        column("rms_k", "RMS about its foreground model; null with LST bins", "float64", "K"),
        column("start_lst_hours", "LST of its first kept cycle; null if unknown", "float64", "h"),
        column("end_lst_hours", "LST of its last kept cycle; null if unknown", "float64", "h"),
        column("receiver", "The receiver calibration used: a run, an observation or a path"),
        column("antenna_s11", "The antenna sweep used: a run or a path"),
        column("flag_reasons", "The reasons of the manual and imported flags that touch it"),
        NIGHT_ID,
    ),
    narrowed_by=("runs",),
    rows=_run_nights,
)


def _latest(history: Relation) -> View:
    """Return the view that shows only each run's newest version."""
    return View(
        name=history.name.removeprefix("history."),
        meaning=history.meaning,
        columns=history.columns,
        uses=(history.name, LATEST_RUNS.name),
        sql=f"""
            SELECT *
            FROM {identifier(history.name)}
            SEMI JOIN internal.latest_runs USING (run, version)
        """,
    )


LATEST_STEPS = View(
    name="internal.latest_steps",
    meaning="The steps of the newest version of each run.",
    columns=RUN_STEPS.columns,
    uses=(RUN_STEPS.name, LATEST_RUNS.name),
    sql="SELECT * FROM internal.run_steps SEMI JOIN internal.latest_runs USING (run, version)",
)

_HISTORIES = (RUNS, RUN_NIGHTS, RUN_WARNINGS, RUN_PRODUCTS)
RELATIONS = (
    LATEST_RUNS,
    RUN_STEPS,
    LATEST_STEPS,
    STEP_PRODUCTS,
    STEP_FILES,
    *_HISTORIES,
    *(_latest(history) for history in _HISTORIES),
    PRODUCTS,
    LINEAGE,
)
