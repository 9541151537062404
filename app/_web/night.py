"""The page of a night, or of a span of nights."""

import datetime
import shlex
from dataclasses import dataclass

from starlette.responses import RedirectResponse

from edges_archive._web.pages import LinePlot, Page, PlotLine, address
from edges_archive._web.viewer import BadRequestError, Viewer
from edges_archive.release._report import (
    GAP_CYCLES,
    ReportTable,
    SkyStretch,
    main_runs,
    nights_of,
    tables,
)
from edges_archive.release.figures import QuerySource, RunSource, groups, of_run, parse_night
from edges_archive.store._journal import RunHeader
from edges_archive.store._support import SelectionError

_LONGEST_SPAN_DAYS = 366
_MOST_CURVES = 31
_SKY_NIGHTS = """
    SELECT night, instrument, n_sky_integrations FROM nights
    WHERE n_sky_integrations > 0 ORDER BY night"""
_USUAL_CYCLE_S = 39


@dataclass(frozen=True)
class SkyNight:
    """A date with sky data. ``hours`` is None for imported spectra, which have no instrument."""

    date: datetime.date
    instrument: str | None
    hours: float | None

    @property
    def name(self) -> str:
        """What to call its instrument."""
        if self.hours is None:
            return "imported spectra"
        return self.instrument or "unknown instrument"


@dataclass(frozen=True)
class Health:
    """A few figures on how a night went, and the doubts that they raise."""

    heading: str
    link: str
    facts: dict[str, str]
    doubts: list[str]


def sky_nights(viewer: Viewer) -> list[SkyNight]:
    """Return every night with sky cycles or an imported spectrum, in order. Lab days are none."""
    rows = viewer.rows(_SKY_NIGHTS)
    fullest = {row["instrument"]: row["night"] for row in sorted(rows, key=_n_sky_cycles)}
    cycle_s = {name: _cycle_s(viewer, name, night) for name, night in fullest.items()}
    nights = [
        SkyNight(
            row["night"], row["instrument"], _n_sky_cycles(row) * cycle_s[row["instrument"]] / 3600
        )
        for row in rows
    ]
    imported = viewer.rows("SELECT DISTINCT night FROM imported_nights")
    nights += [SkyNight(row["night"], None, None) for row in imported]
    return sorted(nights, key=lambda night: (night.date, night.hours is None, night.name))


def _n_sky_cycles(row: dict[str, int]) -> int:
    return row["n_sky_integrations"]


def _cycle_s(viewer: Viewer, instrument: str | None, night: datetime.date) -> float:
    """Return the usual time from one of a night's cycles to the next."""
    (row,) = viewer.rows(f"""
        SELECT median(pause_s) AS cycle_s FROM (
            SELECT epoch(time_utc - lag(time_utc) OVER (ORDER BY time_utc)) AS pause_s
            FROM integrations WHERE {whole_nights(instrument, night, night).cycles_sql})""")
    return row["cycle_s"] or _USUAL_CYCLE_S


def chosen_run(viewer: Viewer) -> RunHeader | None:
    """Return the run that the address names, or else the newest that has nights."""
    state = viewer.state
    if label := viewer.parameter("run"):
        run = state.find_run(label)
        return next(h for h in state.run_headers() if (h.run, h.version) == (run.run, run.version))
    return next(iter(runs_with_nights(viewer)), None)


def runs_with_nights(viewer: Viewer) -> list[RunHeader]:
    """Return the latest version of each run that selected sky data, the newest first."""
    found = []
    for header in reversed(main_runs(viewer.state)):
        bindings = viewer.state.runs[header.run, header.version].bindings
        if "select" in bindings.rows or bindings.run_nights:
            found.append(header)
    return found


def instruments_in(viewer: Viewer, first: datetime.date, last: datetime.date) -> list[str | None]:
    """Return the instruments that have sky cycles in these nights. An unknown one is None."""
    names = {row["instrument"] for row in viewer.rows(_SKY_NIGHTS) if first <= row["night"] <= last}
    return sorted(names, key=lambda name: name or "")


def chosen_instrument(viewer: Viewer, instruments: list[str | None]) -> str | None:
    """Return the instrument that the address names if it is among these, or else the first."""
    named = viewer.parameter("instrument")
    if named in instruments or not instruments:
        return named
    return instruments[0]


def span_of(viewer: Viewer, date: str) -> tuple[datetime.date, datetime.date]:
    """Return the first and last night that an address asks for."""
    try:
        first = parse_night(date)
        last = parse_night(viewer.parameter("to") or first)
    except (SelectionError, ValueError) as error:
        raise BadRequestError(str(error)) from None
    if not 0 <= (last - first).days <= _LONGEST_SPAN_DAYS or last.year > 9000:
        raise BadRequestError("a span of nights runs forwards, for a year at most")
    return first, last


def whole_nights(instrument: str | None, first: datetime.date, last: datetime.date) -> SkyStretch:
    """Return the stretch from the first night's start to the last one's end."""
    start = datetime.datetime.combine(first, datetime.time())
    return SkyStretch(instrument, start, start + (last - first) + datetime.timedelta(days=1))


def latest(viewer: Viewer) -> RedirectResponse:
    """Lead to the span that the page's form asks for, or else to the latest night."""
    nights = sky_nights(viewer)
    if not nights:
        raise BadRequestError("the archive has no sky data yet", 404)
    first, last = span_of(viewer, viewer.parameter("from") or str(nights[-1].date))
    kept = {name: viewer.parameter(name) for name in ("instrument", "run")}
    return RedirectResponse(address("nights", first, to=None if last == first else last, **kept))


def page(viewer: Viewer, date: str) -> Page:
    """Return the page. Its script then asks ``night_data`` for the plots."""
    first, last = span_of(viewer, date)
    everything = sky_nights(viewer)
    within = [night for night in everything if first <= night.date <= last]
    if not within:
        raise BadRequestError(f"there are no sky data on {_words(first, last)}", 404)
    instruments = instruments_in(viewer, first, last)
    instrument = chosen_instrument(viewer, instruments)
    run = chosen_run(viewer)

    def link_to(start: datetime.date, end: datetime.date) -> str:
        to = None if start == end else end
        return address("nights", start, to=to, instrument=instrument, run=viewer.parameter("run"))

    dates = [night.date for night in everything if night.instrument in (instrument, None)]
    earlier = max((one for one in dates if one < first), default=None)
    later = min((one for one in dates if one > last), default=None)
    command = f"edges-archive flag {shlex.quote(str(viewer.path))}"
    if instrument is not None:
        command += f" --instrument={shlex.quote(instrument)}"
    values = {
        "first": first,
        "last": last,
        "instrument": instrument,
        "instruments": instruments,
        "run": run and f"{run.run}@{run.version}",
        "choices": [f"{one.run}@{one.version}" for one in runs_with_nights(viewer)],
        "previous": earlier and link_to(earlier - (last - first), earlier),
        "next": later and link_to(later, later + (last - first)),
        "health": health_of(viewer, instrument, first, last, run),
        "flag_command": command,
        "plots": _spectra(viewer, first, last, run),
        "tables": [*_verdicts(viewer, first, last, run), *_manual_flags(viewer, first, last)],
    }
    return Page("night", _words(first, last), values)


def health_of(
    viewer: Viewer,
    instrument: str | None,
    first: datetime.date,
    last: datetime.date,
    run: RunHeader | None,
) -> Health:
    """Return how some nights went, and what a run made of them."""
    (row,) = viewer.rows(f"""
        WITH cycles AS (
            SELECT *, epoch(time_utc - lag(time_utc) OVER (ORDER BY time_utc)) AS pause_s
            FROM integrations WHERE {whole_nights(instrument, first, last).cycles_sql})
        SELECT count(*) AS cycles, min(time_utc) AS first_utc, max(time_utc) AS last_utc,
            coalesce(median(pause_s), {_USUAL_CYCLE_S}) AS cycle_s, max(pause_s) AS longest_s,
            count(*) FILTER (sun_alt_deg < 0) AS dark, greatest(max(adcmax), -min(adcmin)) AS adc,
            count(*) FILTER (data_drops > 0) AS dropping,
            min(ambient_temperature_k) AS coldest_k, max(ambient_temperature_k) AS warmest_k
        FROM cycles""")
    facts: dict[str, str] = {}
    doubts = []
    if row["cycles"]:
        hours = row["cycle_s"] / 3600
        facts["Sky cycles"] = f"{row['cycles']:,}"
        facts["On the sky"] = f"{row['cycles'] * hours:.1f} h"
        facts["With the Sun down"] = f"{row['dark'] * hours:.1f} h"
        if first == last:
            facts["UTC"] = f"{row['first_utc']:%H:%M} to {row['last_utc']:%H:%M}"
    if row["adc"] is not None:
        facts["Largest ADC value"] = f"{row['adc']:.3g}"
    if row["coldest_k"] is not None:
        facts["Ambient"] = f"{row['coldest_k']:.1f} to {row['warmest_k']:.1f} K"
    if row["dropping"]:
        doubts.append(f"The digitiser dropped data in {row['dropping']:,} of the cycles.")
    if (row["longest_s"] or 0) > GAP_CYCLES * row["cycle_s"]:
        doubts.append(f"The longest gap between cycles is {row['longest_s'] / 60:,.0f} minutes.")
    if run:
        label = f"{run.run}@{run.version}"
        verdicts = viewer.rows(f"""
            SELECT kept, reason, n_selected, n_kept, rms_k FROM history.run_nights
            WHERE {of_run(run.run, run.version)} AND night BETWEEN '{first}' AND '{last}'""")
        kept = sum(verdict["kept"] for verdict in verdicts)
        if len(verdicts) == 1:
            facts[f"In {label}"] = "kept" if kept else "dropped"
            (verdict,) = verdicts
            if verdict["n_kept"] is not None:
                facts["Cycles passed"] = f"{verdict['n_kept']:,} of {verdict['n_selected']:,}"
            if verdict["rms_k"] is not None:
                facts["Residual RMS"] = f"{1000 * verdict['rms_k']:.1f} mK"
            if not kept:
                doubts.append(f"{label} dropped it: {verdict['reason']}")
        else:
            facts[f"In {label}"] = f"{kept} of {len(verdicts)} kept" if verdicts else "not selected"
    heading = _words(first, last) + (f", {instrument}" if instrument else "")
    return Health(heading, address("nights", first, instrument=instrument), facts, doubts)


def _words(first: datetime.date, last: datetime.date) -> str:
    if first == last:
        return f"{first} ({first:%Y:%j})"
    return f"{first} to {last}"


def _spectra(
    viewer: Viewer, first: datetime.date, last: datetime.date, run: RunHeader | None
) -> list[LinePlot]:
    """Return the imported spectra of these nights, and their residuals in the run."""
    if (last - first).days > _MOST_CURVES:
        return []
    nights = f"night BETWEEN '{first}' AND '{last}'"
    asked = {
        ("Imported spectra", "Temperature (K)"): f"""
            SELECT time_utc::VARCHAR AS name, freq_mhz,
                CASE WHEN weight > 0 THEN temperature_k END AS y
            FROM imported_spectra WHERE {nights} ORDER BY ALL"""
    }
    if run:
        asked[f"Residuals in {run.run}@{run.version}", "Less its own foreground (mK)"] = f"""
            SELECT concat_ws(', LST ', night_id, lst_bin_hours) AS name, freq_mhz,
                1000 * residual_k AS y
            FROM history.night_models
            WHERE {of_run(run.run, run.version)} AND {nights}
                AND isfinite(residual_k) AND nsamples > 0
            ORDER BY ALL"""
    plots = []
    for (heading, y_label), query in asked.items():
        source = QuerySource(viewer)
        found = list(groups(source.columns(query), "name").items())[:_MOST_CURVES]
        curves = [
            PlotLine(name, one["freq_mhz"].tolist(), one["y"].tolist()) for name, one in found
        ]
        if curves:
            plots.append(LinePlot(heading, y_label, curves, source.queries))
    return plots


def _verdicts(
    viewer: Viewer, first: datetime.date, last: datetime.date, run: RunHeader | None
) -> list[ReportTable]:
    """Return what each step found for one night, or the final verdicts for a span."""
    if run is None:
        return []
    label = f"{run.run}@{run.version}"
    if first != last:
        query = f"""
            SELECT night, kept, reason, n_selected, n_kept, rms_k FROM history.run_nights
            WHERE {of_run(run.run, run.version)} AND night BETWEEN '{first}' AND '{last}'
            ORDER BY night, time_utc"""
        return tables(viewer, f"Verdicts of {label}", query)
    source = RunSource(viewer, label, night=first)
    return [
        ReportTable(
            heading=f"What the steps of {label} found in {night.label}",
            header=("Step", "Finding"),
            rows=[(step, finding) for step, finding, _ in night.rows],
            sql=source.queries,
        )
        for night in nights_of(source).values()
        if night.rows
    ]


def _manual_flags(viewer: Viewer, first: datetime.date, last: datetime.date) -> list[ReportTable]:
    query = f"""
        SELECT reason, author, flag_id, start_utc, end_utc, low_mhz, high_mhz, condition, instrument
        FROM manual_flags
        WHERE coalesce(start_utc::DATE <= '{last}', true) AND coalesce(end_utc > '{first}', true)
            AND (nights IS NULL OR '{first}' < '{last}' OR contains(nights, '{first}'))
        ORDER BY created_utc, flag_id"""
    return tables(viewer, "Manual flags in force", query) if viewer.state.flags else []
