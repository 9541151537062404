"""What an archive holds: its coverage, and a night's raw spectra."""

import datetime
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from edges_archive.catalog import literal
from edges_archive.release.figures import _style as style
from edges_archive.release.figures._source import (
    Columns,
    NothingToDrawError,
    Queryable,
    QuerySource,
    groups,
)
from edges_archive.release.figures._style import ArchiveFigure, plain
from edges_archive.store import Store
from edges_archive.store._journal import State
from edges_archive.store._support import SelectionError, counted

if TYPE_CHECKING:
    from edges_archive.analysis import Spectra
    from edges_archive.analysis.pipeline import Cycles

_ROWS, _COLUMNS, _SMOOTH_PIXELS = 288, 512, 63
# Below this, EDGES's receivers pass no sky.
_LOWEST_MHZ = 40.0
_SECOND = np.timedelta64(1, "s")


def parse_night(night: str | datetime.date) -> datetime.date:
    """Return the date that ``2016-09-06`` or ``2016:250`` names."""
    if isinstance(night, datetime.date):
        return datetime.date(night.year, night.month, night.day)
    text = str(night).strip()
    try:
        found = datetime.datetime.strptime(text, "%Y:%j" if ":" in text else "%Y-%m-%d").date()
    except ValueError:
        found = None
    # Day 366 of a common year would otherwise pass for the next New Year's Day.
    if found is None or found.year != int(text[:4]):
        raise SelectionError(f"{text!r} is not a night; write it as 2016-09-06 or 2016:250")
    return found


@style.styled
def coverage(archive: Queryable) -> ArchiveFigure:
    """Draw each instrument's sky cycles by date and LST, and the imported nights by date.

    Parameters
    ----------
    archive : Archive
        The archive or release.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If the archive has no sky data.
    """
    source = QuerySource(archive)
    cells = source.columns(f"""
        SELECT coalesce(instrument, 'unknown') AS instrument, night,
            floor(lst_hours * {style.LST_CELLS / 24:g})::INTEGER AS lst_cell, count(*) AS n_cycles
        FROM integrations WHERE source = 'antenna' AND isfinite(lst_hours)
        GROUP BY ALL ORDER BY ALL""")
    imported = source.columns("""
        SELECT night, coalesce(sum(n_integrations), 0)::BIGINT AS n_cycles
        FROM imported_nights GROUP BY night ORDER BY night""")
    instruments = groups(cells, "instrument")
    if not instruments and not imported:
        raise NothingToDrawError("the archive has no sky cycles and no imported nights")
    figure, panels = style.stack(*[2.6] * (len(instruments) + bool(imported)), sharex=False)
    for axes, (name, own) in zip(panels, instruments.items(), strict=False):
        counts, nights = own["n_cycles"], np.unique(own["night"])
        shown = style.date_lst_image(
            axes, own, counts, ["#d3e9f7", style.SKY, style.BLUE, "#06304d"], counts.max()
        )
        figure.colorbar(
            shown, ax=axes, label="Cycles (count)", ticks=MaxNLocator(5, integer=True), pad=0.02
        )
        style.date_axis(axes, nights)
        held = f"{counted(counts.sum(), 'cycle')} in {counted(len(nights), 'night')}"
        axes.set_title(f"{plain(name, 14)}: {held}")
    caption = "Sky cycles in each half hour of sidereal time. " * bool(instruments)
    if imported:
        panels[-1].vlines(imported["night"], 0, imported["n_cycles"], linewidth=1.0)
        panels[-1].set(ylabel="Cycles (count)", ylim=(0, None))
        panels[-1].set_title(f"Imported nights, on {counted(len(imported['night']), 'date')}")
        style.date_axis(panels[-1], imported["night"])
        caption += "Imported nights are averages, which do not say what LSTs they span."
    return style.finish(figure, source, "Coverage", caption)


@style.styled
def waterfall(
    archive: Queryable, night: str | datetime.date | None = None, *, instrument: str | None = None
) -> ArchiveFigure:
    """Draw one night's raw spectra against time: by default, the night with most sky cycles.

    This reads the stored spectra a few cycles at a time, so it needs an ``Archive`` itself.

    Parameters
    ----------
    archive : Archive
        The archive or release.
    night : str or date, optional
        A UTC date, as 2016-09-06 or 2016:250.
    instrument : str, optional
        By default, the one with most cycles on that night.

    Returns
    -------
    matplotlib.figure.Figure
        With a ``heading``, a ``caption``, and its queries in ``sql``.

    Raises
    ------
    SelectionError
        If no raw spectra are stored for that night.
    """
    source = QuerySource(archive)
    chosen = _fullest(source, None if night is None else parse_night(night), instrument)
    same = " AND ".join(
        f"{key} IS NULL" if chosen[key] is None else f"{key} = {literal(str(chosen[key]))}"
        for key in ("night", "instrument", "source")
    )
    cycles = source.columns(f"""
        SELECT file_id, cycle, time_utc FROM integrations
        WHERE {same}
            AND file_id IN (SELECT file_id FROM files WHERE stored)
        ORDER BY time_utc, file_id, cycle""")
    picture = _NightImage(archive._store, cycles)  # type: ignore[attr-defined]
    figure = _draw_waterfall(picture)
    what = ", ".join(str(chosen[key]) for key in ("instrument", "source") if chosen[key])
    measure = (
        "as stored" if picture.is_kelvin else "taken as 300 K + 1000 K \N{MULTIPLICATION SIGN} Q"
    )
    caption = (
        f"The {counted(len(cycles['cycle']), 'raw cycle')} of {chosen['night']} ({what}), with no "
        f"flags. Above: the temperature, {measure}. Below: its departure from the night's median "
        "spectrum, once each row's smooth shape is divided out, which brings out interference. "
        "A pixel is a mean over cycles and channels, and grey means no data. The query picks the "
        "cycles; their spectra are those in the view channels."
    )
    return style.finish(figure, source, f"Waterfall of {chosen['night']}", caption)


def _fullest(
    source: QuerySource, night: datetime.date | None, instrument: str | None
) -> Mapping[str, object]:
    narrowed = f" AND night = '{night}'" if night else ""
    narrowed += "" if instrument is None else f" AND instrument = {literal(instrument)}"
    found = source.look_up(
        "SELECT night, instrument, source FROM integrations "
        f"WHERE file_id IN (SELECT file_id FROM files WHERE stored){narrowed} "
        "GROUP BY night, instrument, source "
        "ORDER BY source IS DISTINCT FROM 'antenna', count(*) DESC, night, instrument, source "
        "LIMIT 1"
    )
    if not found:
        of = "" if instrument is None else f" of {instrument!r}"
        raise NothingToDrawError(f"no raw spectra{of} are stored" + f" for {night}" * bool(night))
    return found[0]


def stored_cycles(root: Path, state: State, found: Columns) -> "Cycles":
    """Return the cycles that a query's columns ``file_id`` and ``cycle`` name."""
    from edges_archive.analysis.pipeline import Cycles

    by_file = groups(found, "file_id")
    return Cycles(
        root, [(state.files[key], one["cycle"].astype(int)) for key, one in by_file.items()]
    )


class _NightImage:
    """A night's mean temperature in a fixed number of pixels, however many cycles it has."""

    def __init__(self, store: Store, found: Columns) -> None:
        times = found["time_utc"]
        self._midnight = times[0].astype("datetime64[D]")
        seconds = np.unique((times - self._midnight) / _SECOND)
        cadence = float(np.median(np.diff(seconds))) if len(seconds) > 1 else 60.0
        # A whole number of cycles in each row leaves no row empty by chance.
        self._row_s = cadence * max(1, np.ceil(np.ptp(seconds) / cadence / _ROWS))
        self._first_s = seconds[0] - cadence / 2
        n_rows = int((seconds[-1] - self._first_s) / self._row_s) + 1
        self.hours = (self._first_s / 3600, (self._first_s + n_rows * self._row_s) / 3600)

        chunks = stored_cycles(store.root, store.state(), found).chunks()
        first = next(chunks)
        freq = first.freq_mhz
        freq = freq[freq >= _LOWEST_MHZ] if (freq >= _LOWEST_MHZ).any() else freq
        half = np.ptp(freq) / max(len(freq) - 1, 1) / 2 or 0.5
        self.edges_mhz = np.linspace(freq[0] - half, freq[-1] + half, min(_COLUMNS, len(freq)) + 1)
        self.is_kelvin = first.unit == "K"
        self._sums, self._counts = np.zeros((2, n_rows, len(self.edges_mhz) - 1))
        for chunk in itertools.chain([first], chunks):
            self._add(chunk)
        self.kelvin = self._sums / np.where(self._counts > 0, self._counts, np.nan)

    def _add(self, chunk: "Spectra") -> None:
        values: Any = chunk.data
        with np.errstate(all="ignore"):
            if chunk.unit == "power":
                values = (values - chunk.p_load) / (chunk.p_noise - chunk.p_load)  # type: ignore[operator]
            values = values if chunk.unit == "K" else 300 + 1000 * values
        usable = np.isfinite(values)
        starts = np.searchsorted(chunk.freq_mhz, self.edges_mhz)
        filled = np.flatnonzero(np.diff(starts))
        if not len(filled):
            return
        rows = (
            ((chunk.time_utc - self._midnight) / _SECOND - self._first_s) // self._row_s
        ).astype(int)
        for total, terms in ((self._sums, np.where(usable, values, 0)), (self._counts, usable)):
            binned = np.add.reduceat(terms[:, : starts[-1]], starts[filled], axis=1, dtype=float)
            np.add.at(total, (rows[:, None], filled), binned)


def _departure_percent(kelvin: Any) -> Any:
    """Return each pixel over the median spectrum, less the sky's slow drift along its row."""
    from scipy.ndimage import median_filter

    # The sky's level changes through a night, so one median over time would not be steady.
    for axis in (0, 1, 0):
        kelvin = kelvin / np.ma.median(kelvin, axis=axis, keepdims=True)
    relative = kelvin / median_filter(kelvin.filled(1.0), (1, _SMOOTH_PIXELS), mode="nearest")
    return 100 * (relative - np.ma.median(relative, axis=0)).filled(np.nan)


def _draw_waterfall(picture: _NightImage) -> ArchiveFigure:
    positive = picture.kelvin[picture.kelvin > 0]
    if not len(positive):
        raise NothingToDrawError("the night's raw spectra have no usable value")
    percent = _departure_percent(np.ma.masked_invalid(picture.kelvin))
    low, high = np.percentile(positive, [1, 99.5])
    # A logarithmic scale would show a negative temperature as missing.
    kelvin = np.maximum(picture.kelvin, low / 2)
    limit = 5 * style.reach(percent[percent != 0], 90)
    figure, (top, bottom) = style.stack(2.3, 2.3)
    extent = (*picture.edges_mhz[[0, -1]], *picture.hours[::-1])
    look: dict[str, Any] = {"aspect": "auto", "interpolation": "none", "extent": extent}
    wide_range = high > 5 * low
    scale: dict[str, Any] = {"norm": LogNorm(low, high)} if wide_range else {"clim": (low, high)}
    shown = top.imshow(kelvin, style.colour_map("magma"), **scale, **look)
    bar = figure.colorbar(shown, ax=top, label="Temperature (K)", pad=0.02, extend="both")
    if wide_range:
        style.log_axis(bar.ax.yaxis, [low, high])
    shown = bottom.imshow(percent, style.colour_map("RdBu_r"), vmin=-limit, vmax=limit, **look)
    figure.colorbar(shown, ax=bottom, label="Departure (%)", pad=0.02, extend="both")
    top.set_ylabel("UTC (h)")
    bottom.set(xlabel=style.FREQUENCY, ylabel="UTC (h)")
    return figure
