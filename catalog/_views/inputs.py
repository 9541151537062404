"""The views over the smaller ingested files: sweeps, logs, beams and other programs' results."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from edges_archive.catalog._sql import TableRow, parquet_query, rows_query
from edges_archive.catalog._views.contents import Contents, blob_name
from edges_archive.catalog._views.relation import (
    NIGHT_ID,
    YDAY,
    Scope,
    StoredRows,
    View,
    allows,
    column,
)
from edges_archive.catalog._views.results import NIGHT_ID_FORMAT
from edges_archive.store._journal import InputBlob, Role, State
from edges_archive.store._tables import FILE_ID, N_INTEGRATIONS, NIGHT, TABLES, TIME_UTC, Table

FIELD_LOGS = ("weather", "thermal_log", "temperature_log")
_SUBJECT = column("subject", "What it is a log of")


class _LogColumns(NamedTuple):
    """The columns that say what was read and when, and the column of the reading."""

    moment: str
    value: str


_LOGS = {
    "sensors": _LogColumns(moment="time_utc, sensor", value="value"),
    "thermistor": _LogColumns(moment="time_utc", value="resistance_ohm"),
}


def input_rows_query(contents: Contents, table: Table, scope: Scope) -> str:
    """Return a query over a table's files within a scope, through packs where there are any."""
    files = None
    if scope.file_ids is None:
        files = contents.paths.whole_table(table.name, contents.state.head_sha256)
    if files is None:
        inputs = contents.state.input_blobs(table.name)
        members = {blob_name(one.blob): one.blob for one in inputs}
        wanted = {blob_name(one.blob) for one in inputs if allows(scope.file_ids, one.file_id)}
        files = contents.paths.packed(table.name, members, wanted)
    return parquet_query([*files.pack_paths, *contents.paths.of(files.loose)], table.columns)


def stored_input(table: Table) -> StoredRows:
    """Return the macro that reads an ingested table."""

    def query(contents: Contents, scope: Scope) -> str:
        return input_rows_query(contents, table, scope)

    return StoredRows(
        name=f"internal.stored_{table.name}",
        meaning=f"The stored rows of {table.name}.",
        columns=table.columns,
        narrowed_by=("file_ids",),
        query=query,
    )


def _logs_that_may_overlap(state: State, inputs: Sequence[InputBlob]) -> list[TableRow]:
    """Return the logs that are not the only ones of their kind, instrument and load."""
    by_subject: dict[str, set[str]] = defaultdict(set)
    for one in inputs:
        role = Role()
        if paths := state.current_paths(one.file_id):
            role = state.occurrences[one.file_id, paths[0]].role
        subject = f"{one.kind} {role.instrument} {role.source} {role.observation}"
        by_subject[subject].add(one.file_id)
    return [
        {"file_id": file_id, "subject": subject}
        for subject, file_ids in by_subject.items()
        if len(file_ids) > 1
        for file_id in sorted(file_ids)
    ]


def _stored_log(table: Table) -> StoredRows:
    """Return the macro that reads a table of logs, in which a reading counts once.

    It has no scope, since the log that a reading is shown under depends on all the others.
    """
    log = _LOGS[table.name]

    def query(contents: Contents, scope: Scope) -> str:
        inputs = contents.state.input_blobs(table.name)
        stored = input_rows_query(contents, table, scope)
        overlapping = _logs_that_may_overlap(contents.state, inputs)
        if not overlapping:
            return stored
        same_moment = f"PARTITION BY subject, {log.moment}"
        return f"""
            WITH stored AS NOT MATERIALIZED ({stored}),
            logs AS ({rows_query((FILE_ID, _SUBJECT), overlapping)})
            SELECT * FROM stored ANTI JOIN logs USING (file_id)
            UNION ALL
            SELECT stored.* FROM stored JOIN logs USING (file_id)
            QUALIFY file_id = min(file_id) OVER ({same_moment}, {log.value})
                AND ({log.value} IS NOT NULL OR count({log.value}) OVER ({same_moment}) = 0)
        """

    return dataclasses.replace(stored_input(table), narrowed_by=(), query=query)


def _relations_of(table: Table) -> tuple[StoredRows, View]:
    stored, meaning = stored_input(table), table.meaning
    if table.name in _LOGS:
        stored = _stored_log(table)
        meaning += " A reading that is in several logs counts once."
    view = View(
        name=table.name,
        meaning=meaning,
        columns=table.columns,
        uses=(stored.name,),
        sql=f"SELECT * FROM {stored.name}()",
    )
    return stored, view


IMPORTED_NIGHTS = View(
    name="imported_nights",
    meaning="The nightly spectra that another program made, a row each.",
    columns=(
        FILE_ID,
        column("block", "Position of the spectrum in its file, from 0", "int32"),
        NIGHT,
        YDAY,
        TIME_UTC,
        N_INTEGRATIONS,
        NIGHT_ID,
    ),
    uses=("imported_spectra",),
    sql=f"""
        SELECT DISTINCT
            file_id,
            block,
            night,
            strftime(night, '%Y:%j') AS yday,
            time_utc,
            n_integrations,
            strftime(time_utc, '{NIGHT_ID_FORMAT}') AS night_id
        FROM imported_spectra
        WHERE time_utc IS NOT NULL
    """,
)

INPUT_TABLES = tuple(table for table in TABLES.values() if table.origin == "input")
RELATIONS = (
    *(item for table in INPUT_TABLES for item in _relations_of(table)),
    IMPORTED_NIGHTS,
)
