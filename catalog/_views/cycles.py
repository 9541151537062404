"""The views of raw cycles: ``integrations`` with the weather at each, and ``nights``."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from edges_archive.catalog._sql import TableRow, column_list, literal, parquet_query
from edges_archive.catalog._views.contents import Contents, blob_name
from edges_archive.catalog._views.inputs import FIELD_LOGS, input_rows_query, stored_input
from edges_archive.catalog._views.relation import (
    YDAY,
    JournalTable,
    Scope,
    StoredRows,
    View,
    column,
)
from edges_archive.store._journal import Blob, State
from edges_archive.store._support import make_id
from edges_archive.store._tables import FILE_ID, N_INTEGRATIONS, NIGHT, TABLES

WEATHER_GAP_MINUTES = 10


class WeatherColumn(NamedTuple):
    """A column of ``integrations`` that comes from a log."""

    name: str
    unit: str
    meaning: str


# By the sensor's name in the logs.
WEATHER = {
    "ambient_temperature": WeatherColumn("ambient_temperature_k", "K", "Air temperature"),
    "ambient_humidity": WeatherColumn("ambient_humidity_percent", "%", "Relative humidity"),
    "rack_temperature": WeatherColumn("rack_temperature_k", "K", "Temperature of the rack"),
    "frontend_temperature": WeatherColumn(
        "frontend_temperature_k", "K", "Temperature of the front end"
    ),
    "receiver_temperature": WeatherColumn(
        "receiver_temperature_k", "K", "Temperature of the receiver"
    ),
}
_NEAREST = f"from the nearest reading within {WEATHER_GAP_MINUTES} minutes"
_WEATHER_COLUMNS = tuple(
    column(weather.name, f"{weather.meaning}, {_NEAREST}", "float64", weather.unit)
    for weather in WEATHER.values()
)
_INSTRUMENT = column("instrument", "Antenna or receiver that took the data")
_FIRST_UTC = column("first_utc", "The first cycle's time", "timestamp")
_LAST_UTC = column("last_utc", "The last cycle's time", "timestamp")


def repeat_rows(state: State) -> Iterator[TableRow]:
    """Yield the rows of ``internal.repeats``."""
    for file_id in sorted(file_id for file_id, repeats in state.repeats.items() if repeats):
        for repeat in state.repeats[file_id]:
            for first_cycle, end_cycle in repeat.cycles:
                yield {"file_id": file_id, "first_cycle": first_cycle, "end_cycle": end_cycle}


REPEATS = JournalTable(
    name="internal.repeats",
    meaning="Cycles that are counted under another file.",
    columns=(
        FILE_ID,
        column("first_cycle", "The first such cycle", "int32"),
        column("end_cycle", "The cycle after the last", "int32"),
    ),
    rows=lambda contents, _scope: repeat_rows(contents.state),
)


def _without_repeats(stored_cycles: str) -> str:
    return f"""
        SELECT *
        FROM {stored_cycles} AS stored
        ANTI JOIN internal.repeats AS repeats
            ON repeats.file_id = stored.file_id
            AND stored.cycle >= repeats.first_cycle
            AND stored.cycle < repeats.end_cycle
    """


STORED_CYCLES = stored_input(TABLES["cycles"])
_SHOWN = tuple(c for c in TABLES["cycles"].columns if c.name != "fingerprint")
CYCLES = View(
    name="internal.cycles",
    meaning="Integrations, without the weather.",
    columns=(*_SHOWN, YDAY),
    uses=(STORED_CYCLES.name, REPEATS.name),
    sql=f"""
        SELECT {column_list(_SHOWN)}, strftime(night, '%Y:%j') AS yday
        FROM ({_without_repeats("internal.stored_cycles()")})
    """,
)


def _with_weather_query(contents: Contents, scope: Scope) -> str:
    inputs = contents.state.input_blobs("sensors") if scope.needs_weather else []
    log_ids = frozenset(one.file_id for one in inputs if one.kind in FIELD_LOGS)
    if not log_ids:
        nulls = ", ".join(f"NULL::DOUBLE AS {weather.name}" for weather in _WEATHER_COLUMNS)
        return f"SELECT *, {nulls} FROM internal.cycles"

    sensors = input_rows_query(contents, TABLES["sensors"], Scope(file_ids=log_ids))
    listed_ids = literal(",".join(sorted(log_ids)))
    gap = f"INTERVAL {WEATHER_GAP_MINUTES} MINUTE"
    values, joins = [], []
    for sensor, weather in WEATHER.items():
        values.append(f"""
            CASE WHEN cycles.time_utc <= {sensor}.time_utc + {gap} THEN {sensor}.value END
                AS {weather.name}
        """)
        joins.append(f"""
            ASOF LEFT JOIN (SELECT * FROM readings WHERE sensor = '{sensor}') AS {sensor}
                ON cycles.time_utc >= {sensor}.since_utc
        """)
    # Logs that disagree about a moment give no reading for it. A reading holds from half way
    # since the one before, so a join that only looks backward finds the nearest.
    return f"""
        WITH agreed AS (
            SELECT sensor, time_utc, min(value) AS value
            FROM ({sensors})
            WHERE value IS NOT NULL
                AND sensor IN ({", ".join(map(literal, WEATHER))})
                AND file_id IN (SELECT unnest(string_split({listed_ids}, ',')))
            GROUP BY sensor, time_utc
            HAVING min(value) = max(value)
        ),
        readings AS MATERIALIZED (
            SELECT sensor, value, time_utc,
                greatest(
                    time_utc - {gap},
                    time_utc - (time_utc - lag(time_utc) OVER in_order) / 2
                ) AS since_utc
            FROM agreed
            WINDOW in_order AS (PARTITION BY sensor ORDER BY time_utc)
        )
        SELECT cycles.*, {", ".join(values)}
        FROM internal.cycles AS cycles
        {"".join(joins)}
    """


WITH_WEATHER = StoredRows(
    name="internal.cycles_with_weather",
    meaning="Cycles, each with the nearest readings of the field logs.",
    columns=(*CYCLES.columns, *_WEATHER_COLUMNS),
    uses=(CYCLES.name,),
    narrowed_by=("needs_weather",),
    query=_with_weather_query,
)
INTEGRATIONS = View(
    name="integrations",
    meaning="One row per cycle of the three switch positions. A repeated cycle counts once.",
    columns=WITH_WEATHER.columns,
    uses=(WITH_WEATHER.name,),
    sql="SELECT * FROM internal.cycles_with_weather()",
)

CYCLE_COUNTS = "cycle_counts"
_COUNT_COLUMNS = (
    FILE_ID,
    _INSTRUMENT,
    column("source", "What the receiver saw"),
    NIGHT,
    N_INTEGRATIONS,
    _FIRST_UTC,
    _LAST_UTC,
)


def counted_files(state: State) -> dict[str, Blob]:
    """Return the files of cycles, under names that change whenever their counts could."""
    members = {}
    for one in state.input_blobs("cycles"):
        name = blob_name(one.blob)
        if repeats := state.repeats.get(one.file_id):
            name = make_id(name, msgspec.json.encode(repeats).decode())
        members[name] = one.blob
    return members


def counting_query(paths: Sequence[str]) -> str:
    """Return a query that counts the cycles in some files, by night."""
    stored = f"({parquet_query(paths, STORED_CYCLES.columns)})"
    return f"""
        SELECT file_id, instrument, source, night,
            count(*) AS n_integrations,
            min(time_utc) AS first_utc,
            max(time_utc) AS last_utc
        FROM ({_without_repeats(stored)})
        GROUP BY file_id, instrument, source, night
    """


def _counts_query(contents: Contents, _scope: Scope) -> str:
    members = counted_files(contents.state)
    files = contents.paths.packed(CYCLE_COUNTS, members, set(members))
    counted_now = counting_query(contents.paths.of(files.loose))
    if not files.pack_paths:
        return counted_now
    return f"{parquet_query(files.pack_paths, _COUNT_COLUMNS)} UNION ALL {counted_now}"


STORED_COUNTS = StoredRows(
    name="internal.stored_cycle_counts",
    meaning="The number of cycles in each file and night.",
    columns=_COUNT_COLUMNS,
    uses=(REPEATS.name,),
    query=_counts_query,
)
COUNTS = View(
    name="internal.cycle_counts",
    meaning=STORED_COUNTS.meaning,
    columns=(*_COUNT_COLUMNS, YDAY),
    uses=(STORED_COUNTS.name,),
    sql="SELECT *, strftime(night, '%Y:%j') AS yday FROM internal.stored_cycle_counts()",
)
NIGHTS = View(
    name="nights",
    meaning="Raw cycles by UTC date. Imported spectra are in `imported_nights`.",
    columns=(
        _INSTRUMENT,
        NIGHT,
        YDAY,
        N_INTEGRATIONS,
        column("n_sky_integrations", "Number of cycles on the antenna", "int64"),
        _FIRST_UTC,
        _LAST_UTC,
    ),
    uses=(STORED_COUNTS.name,),
    sql="""
        SELECT
            instrument,
            night,
            strftime(night, '%Y:%j') AS yday,
            sum(n_integrations)::BIGINT AS n_integrations,
            coalesce(sum(n_integrations) FILTER (source = 'antenna'), 0)::BIGINT
                AS n_sky_integrations,
            min(first_utc) AS first_utc,
            max(last_utc) AS last_utc
        FROM internal.stored_cycle_counts()
        GROUP BY instrument, night
        ORDER BY night, instrument
    """,
)

RELATIONS = (
    *(REPEATS, STORED_CYCLES, CYCLES, WITH_WEATHER, INTEGRATIONS),
    *(STORED_COUNTS, COUNTS, NIGHTS),
)
