"""Why each night was kept or dropped, as the data behind the page's night picker."""

import contextlib
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edges_archive.catalog import literal
from edges_archive.release._report._parts import NightPicker, PickedNight
from edges_archive.release.figures import (
    MILLI,
    NothingToDrawError,
    RunSource,
    frequency_sql,
    is_imported,
    residuals_sql,
)
from edges_archive.store._support import counted

# The unit of each built-in filter's statistic, and the factor that leads to it.
_UNITS = {"night_rms": (" mK", MILLI)}
_FINEST_K = 1e-4


@dataclass
class NightVerdict:
    """One night of a run. ``rows`` are each step's name, finding, and whether it removed any."""

    date: str
    label: str
    kept: bool = True
    why: str = ""
    rows: list[tuple[str, str, bool]] = field(default_factory=list)

    def drop(self, why: str) -> None:
        """Record the first reason that the night is not in the average."""
        if self.kept:
            self.kept, self.why = False, why


def nights_of(source: RunSource) -> dict[Any, NightVerdict]:
    """Return a run's nights in order, keyed by date, or by time if they were imported."""
    stamp = "time_utc" if is_imported(source) else "night"
    nights: dict[Any, NightVerdict] = {}
    if stamp == "night":
        _cycles(source, nights)
    _spectra(source, stamp, nights)
    _channels(source, stamp, nights)
    _final_verdicts(source, stamp, nights)
    order = {name: place for place, name in enumerate(source.steps)}
    shared = Counter(night.date for night in nights.values())
    for key, night in nights.items():
        night.rows.sort(key=lambda row: order.get(row[0], -1))
        night.why = night.why or "No filter dropped it."
        if shared[night.date] > 1:
            night.label = f"{key:%Y-%m-%d %H:%M:%S}"
    return dict(sorted(nights.items()))


def _night(nights: dict[Any, NightVerdict], stamp: Any) -> NightVerdict:
    date = f"{stamp:%Y-%m-%d}"
    return nights.setdefault(stamp, NightVerdict(date, date))


def _cycles(source: RunSource, nights: dict[Any, NightVerdict]) -> None:
    totals = source.rows(f"""
        SELECT night, count(*) AS selected, count(*) FILTER (kept) AS kept
        FROM history.selections WHERE {source.own} GROUP BY ALL ORDER BY ALL""")
    for row in totals:
        night = _night(nights, row["night"])
        finding = f"{row['kept']:,} of {counted(row['selected'], 'selected cycle')} passed"
        night.rows.append(("selection", f"{finding} every filter", not row["kept"]))
        if not row["kept"]:
            night.drop("The filters rejected every selected cycle.")
    for row in source.rows(f"""
        SELECT night, filter, count(*) FILTER (flagged) AS flagged
        FROM history.integration_flags WHERE {source.own} GROUP BY ALL ORDER BY ALL"""):
        finding = f"rejected {counted(row['flagged'], 'cycle')}"
        nights[row["night"]].rows.append((row["filter"], finding, row["flagged"] > 0))


def _spectra(source: RunSource, stamp: str, nights: dict[Any, NightVerdict]) -> None:
    for view in ("night_models", "night_spectra", "day_spectra"):
        usable = source.rows(f"""
            SELECT {stamp} AS stamp, bool_or(NOT flagged) AS usable FROM history.{view}
            WHERE {source.own} AND night IS NOT NULL GROUP BY ALL ORDER BY ALL""")
        if usable:
            break
    for row in usable:
        _night(nights, row["stamp"])
    verdicts = source.rows(f"""
        WITH judged AS (
            SELECT *, bool_or(flagged) OVER (PARTITION BY night, time_utc, lst_bin_hours) AS lost
            FROM history.night_flags WHERE {source.own} AND night IS NOT NULL)
        SELECT {stamp} AS stamp, filter, count(*) AS spectra, count(*) FILTER (flagged) AS flagged,
            count(*) FILTER (NOT lost) AS survivors, min(statistic) AS least, max(statistic) AS most
        FROM judged GROUP BY ALL ORDER BY ALL""")
    order = list(source.steps)
    limits = {name: source.limits(name) for name in {row["filter"] for row in verdicts}}
    for row in sorted(verdicts, key=lambda row: order.index(row["filter"])):
        night, name = _night(nights, row["stamp"]), row["filter"]
        finding = _finding(row, limits[name], *_UNITS.get(source.steps[name].function, ("", 1.0)))
        night.rows.append((name, finding, row["flagged"] > 0))
        if row["flagged"] and not row["survivors"]:
            night.drop(f"{name} {finding}.")
        elif night.kept and row["survivors"] < row["spectra"]:
            night.why = f"{row['survivors']} of its {row['spectra']} spectra passed every filter."
        elif night.kept:
            night.why = f"{night.why} {name} {finding}.".strip()
    for row in usable:
        if not row["usable"]:
            nights[row["stamp"]].drop("Every channel was flagged.")


def _finding(row: dict[str, Any], limits: dict[str, float], unit: str, scale: float) -> str:
    if row["least"] is None:
        return "had no usable data to measure"
    # Enough digits that a near miss does not read as equal to its limit.
    digits = next(
        d
        for d in range(4, 18)
        if all(f"{row['most']:.{d}g}" != f"{v:.{d}g}" or row["most"] == v for v in limits.values())
    )
    least, most = (f"{row[key] * scale:.{digits}g}" for key in ("least", "most"))
    text = f"measured {least}{unit}" if least == most else f"measured {least} to {most}{unit}"
    named = [f"{key} {value * scale:.10g}{unit}" for key, value in limits.items()]
    text += f" ({', '.join(named)})" if named else ""
    if row["spectra"] > 1:
        text += f" and dropped {row['flagged']} of {row['spectra']} spectra"
    return text


def _channels(source: RunSource, stamp: str, nights: dict[Any, NightVerdict]) -> None:
    for row in source.rows(f"""
        SELECT {stamp} AS stamp, filter, count(*) AS flagged FROM history.channel_flags
        WHERE {source.own} AND night IS NOT NULL GROUP BY ALL ORDER BY ALL"""):
        if night := nights.get(row["stamp"]):
            night.rows.append((row["filter"], f"flagged {counted(row['flagged'], 'value')}", False))


def _final_verdicts(source: RunSource, stamp: str, nights: dict[Any, NightVerdict]) -> None:
    """The view ``run_nights`` has the last word, and knows of manual flags and missing inputs."""
    for row in source.rows(f"""
        SELECT {stamp} AS stamp, kept, reason, flag_reasons FROM history.run_nights
        WHERE {source.own} ORDER BY ALL"""):
        night = _night(nights, row["stamp"])
        if row["flag_reasons"]:
            night.rows.append(("flagged by hand", row["flag_reasons"], True))
        if row["kept"] and not night.kept:
            night.why = ""
        elif not row["kept"] and (night.kept or row["flag_reasons"]):
            reason = row["reason"].rstrip(".")
            night.why = f"{reason} left it out." if reason in source.steps else f"{reason}."
        night.kept = row["kept"]


def picker(source: RunSource, nights: dict[Any, NightVerdict]) -> NightPicker:
    """Return what the page needs to show any one night, residuals included."""
    entries = {
        key: PickedNight(
            date=night.date,
            label=night.label,
            status="kept" if night.kept else "dropped",
            why=night.why,
            rows=[[name, finding, int(removed)] for name, finding, removed in night.rows],
        )
        for key, night in nights.items()
    }
    question = "Why was a night kept or dropped?"
    found = NightPicker(question, list(entries.values()), ["Step", "Finding"], sql=source.queries)
    with contextlib.suppress(NothingToDrawError):
        found.freq_mhz = _add_residuals(source, entries)
    return found


def _add_residuals(source: RunSource, entries: dict[Any, PickedNight]) -> list[float]:
    """Give each entry its residuals, in steps that suit its scatter, and return the channels."""
    stamp = "time_utc" if is_imported(source) else "night"
    start = residuals_sql(source)
    modelled = source.look_up(f"SELECT DISTINCT step FROM history.night_models WHERE {source.own}")
    steps = list(source.steps)
    after = steps[max(steps.index(row["step"]) for row in modelled) + 1 :]
    found = source.columns(f"""{start},
        later AS (
            SELECT DISTINCT night, time_utc, freq_mhz, true AS later FROM history.channel_flags
            WHERE {source.own} AND lst_bin_hours IS NULL
                AND filter IN ({", ".join(map(literal, after)) or "NULL"}))
        SELECT {stamp} AS stamp, {frequency_sql(source)} AS freq_mhz,
            coalesce(avg(residual_k) FILTER (kept), avg(residual_k)) AS residual_k,
            bool_and(later IS NOT NULL) AS flagged_later
        FROM residuals LEFT JOIN later USING (night, time_utc, freq_mhz)
        GROUP BY ALL ORDER BY ALL""")
    channels, column = np.unique(found["freq_mhz"], return_inverse=True)
    stamps, row = np.unique(found["stamp"], return_inverse=True)
    kelvin = np.full((len(stamps), len(channels)), np.nan)
    later = np.zeros(kelvin.shape, bool)
    kelvin[row, column], later[row, column] = found["residual_k"], found["flagged_later"]
    for key, values, flags in zip(stamps.tolist(), kelvin, later, strict=True):
        usable = np.isfinite(values)
        if key in entries and usable.any():
            typical = max(float(np.median(abs(values[usable]))), 10 * _FINEST_K)
            step_k = 10 ** (np.floor(np.log10(typical)) - 1)
            entries[key].step_mk = float(f"{step_k * MILLI:.1g}")
            counts = np.rint(values / step_k).tolist()
            entries[key].residuals = [int(v) if np.isfinite(v) else None for v in counts]
            entries[key].flagged = np.flatnonzero(flags & usable).tolist()
    return channels.round(4).tolist()
