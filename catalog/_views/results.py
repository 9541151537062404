"""The views over the tables and spectra that steps wrote."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from edges_archive.catalog._sql import identifier, literal, parquet_query, quoted
from edges_archive.catalog._views.contents import SPECTRA, Contents
from edges_archive.catalog._views.relation import (
    BLOB_NAME_LENGTH,
    FILENAME,
    NIGHT_ID,
    RUN,
    STEP,
    VERSION,
    Relation,
    Scope,
    StoredRows,
    View,
    column,
)
from edges_archive.store._tables import FREQ_MHZ, LST_BIN_HOURS, NIGHT, TABLES, TIME_UTC, Column

SPECTRUM_VIEWS = {
    "day_spectra": "Each night's averaged, flagged and binned spectrum, before calibration.",
    "night_spectra": "Each night's calibrated spectrum.",
    "night_models": "The foreground model of each night's spectrum, and what it leaves.",
    "final_spectra": "The average over nights.",
}
# How an imported spectrum's time is written in night_id.
NIGHT_ID_FORMAT = "%Y-%m-%dT%H:%M:%S"

_FILTER = column("filter", "The step's name in the recipe")
_CHANNEL_COLUMNS = (
    LST_BIN_HOURS,
    FREQ_MHZ,
    column("temperature_k", "Temperature", "float64", "K"),
    column("nsamples", "Samples behind the value", "float64"),
    column("flagged", "True if rejected by this point of the recipe", "bool"),
    column("model_k", "The smooth model", "float64", "K"),
    column("residual_k", "Temperature less the model", "float64", "K"),
)
_STORED_SPECTRUM_NAMES = (
    *("night", "time_utc", "lst_bin_hours"),
    *("freq_mhz", "data", "nsamples", "flag_bits", "model"),
)


@dataclass(frozen=True)
class ResultTable:
    """A view of results, and the stored table that it shows."""

    view: str
    table: str
    meaning: str
    stored_columns: tuple[Column, ...]

    @property
    def macro(self) -> str:
        """The name of the macro that reads its files."""
        return f"internal.stored_{self.view}"

    def query(self, paths: Sequence[str]) -> str:
        """Return that macro's SQL."""
        return parquet_query(paths, (*self.stored_columns, FILENAME))


def _result_tables() -> Iterator[ResultTable]:
    for table in TABLES.values():
        if table.origin == "result":
            yield ResultTable(table.name, table.name, table.meaning, table.columns)
    stored = tuple(c for c in TABLES[SPECTRA].columns if c.name in _STORED_SPECTRUM_NAMES)
    for view, meaning in SPECTRUM_VIEWS.items():
        yield ResultTable(view, SPECTRA, meaning, stored)


RESULT_TABLES = {result.view: result for result in _result_tables()}


def step_column(view: str) -> Column:
    """Return the column that names a row's step. Views of flags call it ``filter``."""
    if view.endswith("_flags"):
        return _FILTER
    return STEP


def owners_query(view: str, table: str, steps: str) -> str:
    """Return a query for the run and step that each of a view's files belongs to."""
    shows_it = "true"
    if table == SPECTRA:
        shows_it = f"list_contains(string_split(views, ','), {literal(view)})"
    return f"""
        SELECT run, version, step, has_raw_nights, name
        FROM {steps}
        JOIN internal.step_files USING (list_id)
        WHERE table_name = {literal(table)} AND {shows_it}
    """


def _night_id_sql(stored_names: Sequence[str]) -> str:
    """Return ``night_id`` for a stored row: its date, unless it is an imported spectrum's."""
    if "time_utc" not in stored_names or "lst_bin_hours" not in stored_names:
        return "stored.night::VARCHAR"
    return f"""
        CASE WHEN owner.has_raw_nights OR stored.lst_bin_hours IS NOT NULL
             THEN stored.night::VARCHAR
             ELSE strftime(stored.time_utc, '{NIGHT_ID_FORMAT}')
        END
    """


def _joined_sql(result: ResultTable, steps: str) -> str:
    return f"""
        {identifier(result.macro)}() AS stored
        JOIN ({owners_query(result.view, result.table, steps)}) AS owner
            ON owner.name = right(stored.filename, {BLOB_NAME_LENGTH})
    """


def _columns(result: ResultTable) -> tuple[Column, ...]:
    own = result.stored_columns
    if result.view == "final_spectra":
        own = _CHANNEL_COLUMNS
    elif result.table == SPECTRA:
        own = (NIGHT, TIME_UTC, *_CHANNEL_COLUMNS)
    if any(column.name == "night" for column in own):
        own = (*own, NIGHT_ID)
    return (RUN, VERSION, step_column(result.view), *own)


def _table_sql(result: ResultTable, steps: str) -> str:
    names = [column.name for column in result.stored_columns]
    selected = [f"stored.{quoted(name)}" for name in names]
    if "night" in names:
        selected.append(f"{_night_id_sql(names)} AS night_id")
    return f"""
        SELECT owner.run, owner.version, owner.step AS {quoted(step_column(result.view).name)},
            {", ".join(selected)}
        FROM {_joined_sql(result, steps)}
    """


def _spectra_sql(result: ResultTable, steps: str) -> str:
    return f"""
        WITH by_channel AS (
            SELECT owner.run, owner.version, owner.step,
                stored.night, stored.time_utc, stored.lst_bin_hours,
                {_night_id_sql(_STORED_SPECTRUM_NAMES)} AS night_id,
                unnest(stored.freq_mhz) AS freq_mhz,
                unnest(stored.data) AS temperature_k,
                unnest(stored.nsamples) AS nsamples,
                unnest(stored.flag_bits) AS flag_bits,
                unnest(stored.model) AS model_k
            FROM {_joined_sql(result, steps)}
        )
        SELECT {", ".join(column.name for column in _columns(result))}
        FROM (
            SELECT *,
                temperature_k - model_k AS residual_k,
                flag_bits <> 0
                    OR NOT coalesce(isfinite(temperature_k) AND nsamples > 0, false) AS flagged
            FROM by_channel
        )
    """


def _relations_of(result: ResultTable) -> Iterator[Relation]:
    def stored_query(contents: Contents, scope: Scope) -> str:
        blobs = list(contents.result_blobs(result.view, result.table, scope))
        return result.query(contents.paths.of(blobs))

    yield StoredRows(
        name=result.macro,
        meaning=f"The stored rows behind {result.view}.",
        columns=(*result.stored_columns, FILENAME),
        narrowed_by=("runs", "nights"),
        query=stored_query,
    )
    make_sql = _spectra_sql if result.table == SPECTRA else _table_sql
    for name, steps in history_and_latest(result.view).items():
        yield View(
            name=name,
            meaning=result.meaning,
            columns=_columns(result),
            uses=(result.macro, steps, "internal.step_files"),
            sql=make_sql(result, steps),
        )


def history_and_latest(view: str) -> dict[str, str]:
    """Return the two names of a view of results, each with the table of steps that it shows."""
    return {f"history.{view}": "internal.run_steps", view: "internal.latest_steps"}


RELATIONS = tuple(item for result in RESULT_TABLES.values() for item in _relations_of(result))
