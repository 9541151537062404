"""The views over Parquet files, for one state of an archive."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from edges_archive.catalog import _records
from edges_archive.catalog._records import RUN, STEP, VERSION, Records, column
from edges_archive.catalog._sql import identifier, literal, no_rows, unglobbed
from edges_archive.store._files import ORIGINALS, TABLE_NAME
from edges_archive.store._journal import Blob, State
from edges_archive.store._tables import (
    CYCLE,
    FILE_ID,
    FREQ_MHZ,
    LST_BIN_HOURS,
    N_INTEGRATIONS,
    NIGHT,
    TABLES,
    TIME_UTC,
    Column,
)

FIELD_LOGS = ("weather", "thermal_log", "temperature_log")
WEATHER_GAP_MINUTES = 10
WEATHER = {
    "ambient_temperature": ("ambient_temperature_k", "K", "Air temperature"),
    "ambient_humidity": ("ambient_humidity_percent", "%", "Relative humidity"),
    "rack_temperature": ("rack_temperature_k", "K", "Temperature of the rack"),
    "frontend_temperature": ("frontend_temperature_k", "K", "Temperature of the front end"),
    "receiver_temperature": ("receiver_temperature_k", "K", "Temperature of the receiver"),
}
SPECTRUM_VIEWS = {
    "day_spectra": "Each night's averaged, flagged and binned spectrum, before calibration.",
    "night_spectra": "Each night's calibrated spectrum.",
    "night_models": "The foreground model of each night's spectrum, and what it leaves.",
    "final_spectra": "The average over nights.",
}
_YDAY = column("yday", "The night as year and day, such as 2016:250")
_FILTER = column("filter", "The step's name in the recipe")
_FLAGGED = column("flagged", "True if rejected by this point of the recipe", "bool")
_TEMPERATURE = column("temperature_k", "Temperature", "float64", "K")
_NSAMPLES = column("nsamples", "Samples behind the value", "float64")
_MODEL = (
    column("model_k", "The smooth model", "float64", "K"),
    column("residual_k", "Temperature less the model", "float64", "K"),
)
_BLOB_NAME_LENGTH = len("0123456789abcdef01234567.parquet")


@dataclass(frozen=True)
class View:
    """A query, with the relations and the Parquet files that it reads."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    sql: str
    uses: tuple[str, ...] = ()
    blobs: tuple[Blob, ...] = ()


Relation = Records | View


def relations(state: State, prefix: str) -> dict[str, Relation]:
    """Return every table and view, each after those it uses. ``prefix`` leads to the files."""
    found: list[Relation] = [
        *_records.RECORDS,
        *map(_latest, (_records.RUNS, _records.RUN_PRODUCTS)),
    ]
    ours = {item.name for item in dictionary()} if state.files else set()
    found += _Inputs(state, prefix).views(ours)
    taken = {relation.name for relation in found}
    found += _result_views(state, prefix, taken)
    return {relation.name: relation for relation in found}


@functools.cache
def dictionary() -> list[Relation]:
    """Return the public tables and views, each with its name, meaning and columns."""
    return [item for name, item in relations(State(), "").items() if "." not in name]


def _scan(prefix: str, blobs: list[Blob] | tuple[Blob, ...], options: str = "") -> str:
    start = literal(unglobbed(prefix))[:-1]
    # Blob paths were checked against a pattern when the journal was read.
    paths = ",".join(f"{start}{path}'" for path in dict.fromkeys(blob.path for blob in blobs))
    return f"read_parquet([{paths}], hive_partitioning = false{options})"


def _names(columns: tuple[Column, ...]) -> str:
    return ", ".join(identifier(c.name) for c in columns)


def _latest(history: Relation) -> View:
    sql = (
        f"SELECT * FROM {identifier(history.name)} h WHERE h.version = "
        "(SELECT max(r.version) FROM history.runs r WHERE r.run = h.run)"
    )
    name = history.name.removeprefix("history.")
    return View(name, history.meaning, history.columns, sql, ("history.runs", history.name))


class _Inputs:
    """The views over ingested files."""

    def __init__(self, state: State, prefix: str) -> None:
        self.prefix = prefix
        self.blobs: dict[str, list[Blob]] = defaultdict(list)
        for _, reading in sorted(state.files.items()):
            for blob in reading.blobs:
                if blob.path not in state.omitted:
                    self.blobs[blob.table].append(blob)
        self.field_logs = [
            blob
            for _, reading in sorted(state.files.items())
            for blob in reading.blobs
            if reading.kind in FIELD_LOGS and blob.table == "sensors"
            if blob.path not in state.omitted
        ]

    def views(self, taken: set[str]) -> Iterator[View]:
        for table in TABLES.values():
            if table.origin == "input":
                blobs = tuple(self.blobs[table.name])
                yield View(
                    table.name, table.meaning, table.columns, self._all(table.name), (), blobs
                )
        for name, found in sorted(self.blobs.items()):
            if name not in {*TABLES, *taken, ORIGINALS} and TABLE_NAME.fullmatch(name):
                sql = f"FROM {_scan(self.prefix, found, ', union_by_name = true')}"
                yield View(name, "A plug-in reader's table.", (FILE_ID,), sql, (), tuple(found))
        cycles = self._cycles()
        yield from (cycles, self._integrations(cycles), self._nights(), self._channels())
        yield View(
            "imported_nights",
            "The nightly spectra that another program made, a row each.",
            (
                FILE_ID,
                TABLES["imported_spectra"].columns[1],
                NIGHT,
                _YDAY,
                TIME_UTC,
                N_INTEGRATIONS,
            ),
            "SELECT DISTINCT file_id, block, night, strftime(night, '%Y:%j') AS yday, time_utc, "
            "n_integrations FROM imported_spectra",
            ("imported_spectra",),
        )

    def _all(self, table: str) -> str:
        columns, blobs = TABLES[table].columns, self.blobs[table]
        if not blobs:
            return no_rows(columns)
        return f"SELECT {_names(columns)} FROM {_scan(self.prefix, blobs)}"

    def _cycles(self) -> View:
        columns = tuple(c for c in TABLES["cycles"].columns if c.name != "fingerprint")
        sql = (
            f"SELECT {_names(columns)}, strftime(night, '%Y:%j') AS yday "
            f"FROM ({self._all('cycles')}) c ANTI JOIN internal.repeats r "
            "ON r.file_id = c.file_id AND c.cycle >= r.first_cycle AND c.cycle < r.end_cycle"
        )
        blobs = tuple(self.blobs["cycles"])
        meaning = "Integrations, without the weather."
        return View(
            "internal.cycles", meaning, (*columns, _YDAY), sql, ("internal.repeats",), blobs
        )

    def _integrations(self, cycles: View) -> View:
        near = f", from the nearest reading within {WEATHER_GAP_MINUTES} minutes"
        weather = [
            column(n, meaning + near, "float64", unit) for n, unit, meaning in WEATHER.values()
        ]
        meaning = "One row per cycle of the three switch positions. A repeated cycle counts once."
        values = [f"NULL::DOUBLE AS {c.name}" for c in weather]
        joins = readings = ""
        if self.field_logs:
            gap = f"INTERVAL {WEATHER_GAP_MINUTES} MINUTE"
            # A reading holds from half way since the last, so one backward join finds the nearest.
            readings = (
                "WITH readings AS MATERIALIZED (SELECT sensor, value, time_utc, "
                "greatest(time_utc - "
                f"{gap}, time_utc - (time_utc - lag(time_utc) OVER (PARTITION BY sensor ORDER BY "
                "time_utc)) / 2) AS since FROM (SELECT sensor, time_utc, min(value) AS value FROM "
                f"{_scan(self.prefix, self.field_logs)} WHERE value IS NOT NULL AND sensor IN "
                f"({', '.join(map(literal, WEATHER))}) GROUP BY ALL "
                "HAVING min(value) = max(value))) "
            )
            for position, (sensor, (name, _, _)) in enumerate(WEATHER.items()):
                w = f"w{position}"
                values[position] = (
                    f"CASE WHEN c.time_utc <= {w}.time_utc + {gap} THEN {w}.value END AS {name}"
                )
                joins += (
                    f" ASOF LEFT JOIN (SELECT * FROM readings WHERE sensor = '{sensor}') {w} "
                    f"ON c.time_utc >= {w}.since"
                )
        sql = f"{readings}SELECT c.*, {', '.join(values)} FROM internal.cycles c{joins}"
        columns = (*cycles.columns, *weather)
        return View("integrations", meaning, columns, sql, (cycles.name,), tuple(self.field_logs))

    def _nights(self) -> View:
        columns = (
            column("instrument", "Antenna or receiver that took the data"),
            NIGHT,
            _YDAY,
            N_INTEGRATIONS,
            column("n_sky_integrations", "Number of cycles on the antenna", "int64"),
            column("first_utc", "The first cycle's time", "timestamp"),
            column("last_utc", "The last cycle's time", "timestamp"),
        )
        sql = (
            "SELECT instrument, night, strftime(night, '%Y:%j') AS yday, count(*) AS "
            "n_integrations, "
            "count(*) FILTER (source = 'antenna') AS n_sky_integrations, min(time_utc) AS "
            "first_utc, "
            "max(time_utc) AS last_utc FROM internal.cycles GROUP BY instrument, night "
            "ORDER BY night, instrument"
        )
        return View("nights", "Integrations by UTC date.", columns, sql, ("internal.cycles",))

    def _channels(self) -> View:
        columns = (
            FILE_ID,
            CYCLE,
            column("channel", "Channel number, from 0", "int32"),
            FREQ_MHZ,
            column("p_source", "Linear power on the antenna or source", "float64"),
            column("p_load", "Linear power on the internal load", "float64"),
            column("p_noise", "Linear power on the load plus noise source", "float64"),
            column("q", "(p_source - p_load) / (p_noise - p_load); null if that is 0", "float64"),
            column("temperature_k", "For files that hold temperatures", "float64", "K"),
        )
        ratio = "(p_source - p_load) / nullif(p_noise - p_load, 0)"
        parts = []
        if tiles := self.blobs["tiles"]:
            powers = ", ".join(
                f"pow(10, -unnest(k_{name}) / 1e6) AS p_{name}"
                for name in ("source", "load", "noise")
            )
            parts.append(
                "SELECT file_id, cycle, channel, first_mhz + channel * channel_width_mhz AS "
                "freq_mhz, "
                f"p_source, p_load, p_noise, {ratio} AS q, NULL::DOUBLE AS temperature_k FROM ("
                "SELECT file_id, cycle, first_mhz, channel_width_mhz, "
                f"(first_channel + unnest(range(len(k_source))))::INTEGER AS channel, {powers} "
                f"FROM (SELECT *, left(right(filename, {_BLOB_NAME_LENGTH + 17}), 16) AS file_id "
                f"FROM {_scan(self.prefix, tiles, ', filename = true')}) "
                "JOIN internal.cycles USING (file_id, cycle))"
            )
        if floats := self.blobs["float_spectra"]:
            scan = _scan(self.prefix, floats, ", filename = true, file_row_number = true")
            parts.append(
                "SELECT file_id, cycle, channel, freq_mhz, if(unit = 'power', data, NULL) AS "
                "p_source, "
                f"p_load, p_noise, if(unit = 'q', data, {ratio}) AS q, if(unit = 'K', data, NULL) "
                "AS "
                "temperature_k FROM (SELECT c.file_id, c.cycle, unit, "
                "unnest(range(len(data)))::INTEGER AS channel, unnest(freq_mhz) AS freq_mhz, "
                "unnest(data) AS data, unnest(p_load) AS p_load, unnest(p_noise) AS p_noise "
                f"FROM {scan} p JOIN internal.float_inputs b "
                f"ON b.name = right(filename, {_BLOB_NAME_LENGTH}) JOIN internal.cycles c "
                "ON c.file_id = b.file_id AND c.cycle = b.first_cycle + file_row_number)"
            )
        return View(
            "channels",
            "Raw spectra, a row per cycle and channel. Name a file_id and a few cycles.",
            columns,
            " UNION ALL ".join(parts) or no_rows(columns),
            ("internal.cycles", "internal.float_inputs"),
            (*tiles, *floats),
        )


def _result_views(state: State, prefix: str, taken: set[str]) -> Iterator[Relation]:
    shown: dict[str, list[tuple[str, int, str, Blob]]] = defaultdict(list)
    for (name, version), run in sorted(state.runs.items()):
        for view, step, blob in _records.shown_blobs(state, run):
            shown[view].append((name, version, step, blob))
    declared = [table.name for table in TABLES.values() if table.origin == "result"]
    plugins = [n for n in sorted(shown) if TABLE_NAME.fullmatch(n) and n not in {*taken, *TABLES}]
    for name in dict.fromkeys((*declared, *SPECTRUM_VIEWS, *plugins)):
        files = _records.run_files(name, shown[name])
        history = _result_view(name, files.name, prefix, tuple(row[3] for row in shown[name]))
        yield from (files, history, _latest(history))


def _result_view(name: str, files: str, prefix: str, blobs: tuple[Blob, ...]) -> View:
    label = _FILTER if name.endswith("_flags") else STEP
    owner = f"b.run, b.version, b.step AS {identifier(label.name)}"
    options = ", filename = true" + (
        "" if name in {*TABLES, *SPECTRUM_VIEWS} else ", union_by_name = true"
    )
    joined = (
        f"{_scan(prefix, blobs, options)} p JOIN {identifier(files)} b "
        f"ON b.name = right(p.filename, {_BLOB_NAME_LENGTH})"
    )
    own: tuple[Column, ...] = ()
    if name in SPECTRUM_VIEWS:
        meaning = SPECTRUM_VIEWS[name]
        own = (NIGHT, TIME_UTC, LST_BIN_HOURS, FREQ_MHZ, _TEMPERATURE, _NSAMPLES, _FLAGGED, *_MODEL)
        own = own[2:] if name == "final_spectra" else own
        sql = (
            f"SELECT {_names((RUN, VERSION, label, *own))} FROM (SELECT *, temperature_k - "
            "model_k AS "
            "residual_k, bits <> 0 OR NOT coalesce(isfinite(temperature_k) AND nsamples > 0, "
            "false) "
            f"AS flagged FROM (SELECT {owner}, night, time_utc, lst_bin_hours, unnest(p.freq_mhz) "
            "AS "
            "freq_mhz, unnest(p.data) AS temperature_k, unnest(p.nsamples) AS nsamples, "
            f"unnest(p.flag_bits) AS bits, unnest(p.model) AS model_k FROM {joined}))"
        )
    elif name in TABLES:
        meaning, own = TABLES[name].meaning, TABLES[name].columns
        sql = f"SELECT {owner}, {', '.join('p.' + identifier(c.name) for c in own)} FROM {joined}"
    else:
        meaning = "A plug-in step's table."
        sql = f"SELECT {owner}, p.* EXCLUDE (filename) FROM {joined}"
    view = View(f"history.{name}", meaning, (RUN, VERSION, label, *own), sql, (files,), blobs)
    return view if blobs else dataclasses.replace(view, sql=no_rows(view.columns))
