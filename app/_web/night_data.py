"""The numbers behind a night's plots, for one zoom. Times are seconds since 1970 in UTC."""

import dataclasses
import datetime
import math
import typing

import numpy as np
from msgspec import Struct

from edges_archive._web.night import (
    chosen_instrument,
    chosen_run,
    instruments_in,
    span_of,
    whole_nights,
)
from edges_archive._web.viewer import BadRequestError, Viewer
from edges_archive.catalog import literal
from edges_archive.release._report import SkyStretch, Statistic, Waterfall, waterfall_of
from edges_archive.release.figures import QuerySource, RunSource
from edges_archive.store._journal import ManualFlag

_MOST_POINTS = 2400
_MOST_CHANNEL_FLAGS = 5000
_EPOCH = datetime.datetime(1970, 1, 1)
# How each reading is summed up where one point stands for several cycles.
_READINGS = {
    "adcmax": "max",
    "adcmin": "min",
    "data_drops": "sum",
    "sun_alt_deg": "avg",
    "moon_alt_deg": "avg",
    "ambient_temperature_k": "avg",
    "rack_temperature_k": "avg",
    "frontend_temperature_k": "avg",
    "receiver_temperature_k": "avg",
    "ambient_humidity_percent": "avg",
}


class WaterfallData(Struct):
    """A waterfall whose ``values`` are little-endian float32, a frequency at a time."""

    time_edges_s: list[float]
    freq_edges_mhz: list[float]
    values: bytes
    quantity: str
    gaps_s: list[list[float]]
    resolution: str


class FilterData(Struct):
    """One filter's statistic for each point in time, and the channels that it flagged."""

    name: str
    limits: dict[str, float]
    time_s: list[float]
    statistic: list[float | None]
    flagged: list[bool]
    # A start, an end and a frequency for each.
    channels: list[tuple[float, float, float]]


class FlagBox(Struct):
    """Where a manual flag applies. An edge of the band that is None is open."""

    reason: str
    author: str
    start_s: float
    end_s: float
    low_mhz: float | None
    high_mhz: float | None


class NightData(Struct):
    """All that the page draws on its time axis."""

    waterfall: WaterfallData | None
    readings: dict[str, list[float | None]]
    filters: list[str]
    filter: FilterData | None
    flags: list[FlagBox]
    sql: list[str]


def data(viewer: Viewer, date: str) -> NightData:
    """Return the plots' numbers for the stretch, band and statistic in the address."""
    first, last = span_of(viewer, date)
    instrument = chosen_instrument(viewer, instruments_in(viewer, first, last))
    stretch = _zoomed(viewer, whole_nights(instrument, first, last))
    statistic = viewer.parameter("stat") or "mean"
    if statistic not in typing.get_args(Statistic):
        raise BadRequestError(f"stat is mean, median or max, not {statistic!r}")
    waterfall = waterfall_of(viewer, stretch, _band_mhz(viewer), typing.cast(Statistic, statistic))

    source = QuerySource(viewer)
    summed = ",\n            ".join(
        f"{how}({name})::DOUBLE AS {name}" for name, how in _READINGS.items()
    )
    readings = source.columns(f"""
        SELECT epoch(min(time_utc)) AS time_s, arg_min(lst_hours, time_utc) AS lst_hours,
            {summed}
        FROM integrations WHERE {stretch.cycles_sql}
        GROUP BY {_point_sql(stretch)} ORDER BY time_s""")

    filters: list[str] = []
    chosen = None
    if run := chosen_run(viewer):
        verdicts = RunSource(viewer, f"{run.run}@{run.version}")
        filters = _filters_of(verdicts, stretch)
        if (name := viewer.parameter("filter")) in filters:
            chosen = _filter(verdicts, str(name), stretch)
            source.queries += verdicts.queries
    return NightData(
        waterfall=_packed(waterfall) if waterfall else None,
        readings={name: values.tolist() for name, values in readings.items()},
        filters=filters,
        filter=chosen,
        flags=[box for flag in viewer.state.flags.values() for box in _boxes(flag, stretch)],
        sql=[*(waterfall.sql if waterfall else []), *source.queries],
    )


def _number(viewer: Viewer, name: str, otherwise: float) -> float:
    text = viewer.parameter(name)
    try:
        value = otherwise if text is None else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BadRequestError(f"{name} must be a number, not {text!r}")
    return value


def _band_mhz(viewer: Viewer) -> tuple[float, float] | None:
    if viewer.parameter("low") is None and viewer.parameter("high") is None:
        return None
    low_mhz, high_mhz = _number(viewer, "low", 0.0), _number(viewer, "high", 1e6)
    if low_mhz >= high_mhz:
        raise BadRequestError("low must be less than high")
    return low_mhz, high_mhz


def _zoomed(viewer: Viewer, whole: SkyStretch) -> SkyStretch:
    ends = {"start": whole.start_utc, "end": whole.end_utc}
    for name in ends:
        if text := viewer.parameter(name):
            try:
                moment = datetime.datetime.fromisoformat(text.removesuffix("Z"))
                ends[name] = min(max(moment, whole.start_utc), whole.end_utc)
            except (ValueError, TypeError):
                raise BadRequestError(
                    f"{name} must be a UTC time such as 2016-09-06T12:30:00, not {text!r}"
                ) from None
    return dataclasses.replace(whole, start_utc=ends["start"], end_utc=ends["end"])


def _point_sql(stretch: SkyStretch) -> str:
    """Return what to group cycles by, so that a night has a point for each and a month no more."""
    length_s = (stretch.end_utc - stretch.start_utc).total_seconds()
    return f"floor(epoch(time_utc) / {max(1.0, length_s / _MOST_POINTS)})"


def _packed(waterfall: Waterfall) -> WaterfallData:
    return WaterfallData(
        time_edges_s=waterfall.time_edges_s.tolist(),
        freq_edges_mhz=waterfall.freq_edges_mhz.tolist(),
        values=np.ascontiguousarray(waterfall.values, "<f4").tobytes(),
        quantity=waterfall.quantity,
        gaps_s=waterfall.gaps_s.tolist(),
        resolution=waterfall.resolution,
    )


def _filters_of(source: RunSource, stretch: SkyStretch) -> list[str]:
    """Return the run's filters that judged these nights' cycles or flagged their channels."""
    where = f"{source.own} AND {stretch.nights_sql}"
    rows = source.look_up(f"""
        SELECT DISTINCT filter FROM history.integration_flags WHERE {where}
        UNION SELECT DISTINCT filter FROM history.channel_flags WHERE {where}""")
    return source.in_order(row["filter"] for row in rows)


def _filter(source: RunSource, name: str, stretch: SkyStretch) -> FilterData:
    where = f"{source.own} AND filter = {literal(name)} AND {stretch.nights_sql}"
    cycles = f"SELECT file_id, cycle, time_utc FROM integrations WHERE {stretch.cycles_sql}"
    judged = source.rows(f"""
        SELECT epoch(min(time_utc)) AS time_s, arg_max(statistic, flagged) AS statistic,
            bool_or(flagged) AS flagged
        FROM history.integration_flags JOIN ({cycles}) USING (file_id, cycle)
        WHERE {where}
        GROUP BY {_point_sql(stretch)} ORDER BY time_s""")
    # A flag on a night's average has no cycle, and stands for the whole night.
    channels = source.rows(f"""
        SELECT DISTINCT epoch(coalesce(cycles.time_utc, night::TIMESTAMP)) AS start_s,
            start_s + CASE WHEN cycle IS NULL THEN 86400 ELSE 39 END AS end_s, freq_mhz
        FROM history.channel_flags LEFT JOIN ({cycles}) AS cycles USING (file_id, cycle)
        WHERE {where} AND (cycle IS NULL OR cycles.time_utc IS NOT NULL)
        ORDER BY ALL LIMIT {_MOST_CHANNEL_FLAGS}""")
    return FilterData(
        name=name,
        limits=source.limits(name),
        time_s=[row["time_s"] for row in judged],
        statistic=[row["statistic"] for row in judged],
        flagged=[row["flagged"] for row in judged],
        channels=[(row["start_s"], row["end_s"], row["freq_mhz"]) for row in channels],
    )


def _boxes(flag: ManualFlag, stretch: SkyStretch) -> list[FlagBox]:
    """Return where a flag lies. One with a SQL condition has no shape, and is only listed."""
    if flag.where or flag.instrument not in (None, stretch.instrument):
        return []
    start_s = _seconds(flag.start_utc) if flag.start_utc else -math.inf
    end_s = _seconds(flag.end_utc) if flag.end_utc else math.inf
    spans_s = [(start_s, end_s)]
    if flag.nights:
        midnights_s = [_seconds(night[:10]) for night in flag.nights]
        spans_s = [(max(start_s, one), min(end_s, one + 86400)) for one in midnights_s]
    first_s = (stretch.start_utc - _EPOCH).total_seconds()
    last_s = (stretch.end_utc - _EPOCH).total_seconds()
    return [
        FlagBox(
            flag.reason,
            flag.author,
            max(start, first_s),
            min(end, last_s),
            flag.low_mhz,
            flag.high_mhz,
        )
        for start, end in spans_s
        if max(start, first_s) < min(end, last_s)
    ]


def _seconds(text: str) -> float:
    return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH).total_seconds()
