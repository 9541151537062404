"""A waterfall of any stretch of sky cycles, in a bounded number of pixels.

A small stretch is read from the raw spectra, down to single cycles and channels. A large one
comes from the view ``quicklook``, so that a month costs about as little as an hour.
"""

import base64
import datetime
import io
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.catalog import literal
from edges_archive.release._report._parts import Snapshot, Thumbnail
from edges_archive.release.figures import QuerySource, reach, stored_cycles

Statistic = Literal["mean", "median", "max"]

# The most values of Q that are worked out from the raw spectra for one picture.
MOST_RAW_VALUES = 4_000_000
# Below this, EDGES's receivers pass no sky.
_LOWEST_MHZ = 40.0
# A pause of this many cycles is a gap in the data.
GAP_CYCLES = 2.5
_USUAL_CYCLE_S = 39.0
_SMALL_PIXELS = 144
_COARSE = {"mean": "avg(q_mean)", "median": "median(q_mean)", "max": "max(q_max)"}


@dataclass(frozen=True)
class SkyStretch:
    """One instrument's sky cycles in a range of time, which excludes its end."""

    instrument: str | None
    start_utc: datetime.datetime
    end_utc: datetime.datetime

    @property
    def nights_sql(self) -> str:
        """The condition on the night, which lets a query pass over other nights' files."""
        last = self.end_utc - datetime.timedelta(microseconds=1)
        return f"night BETWEEN '{self.start_utc.date()}' AND '{last.date()}'"

    @property
    def times_sql(self) -> str:
        """The condition on time."""
        times = f"time_utc >= '{self.start_utc}' AND time_utc < '{self.end_utc}'"
        return f"{self.nights_sql} AND {times}"

    @property
    def cycles_sql(self) -> str:
        """The condition on the view ``integrations``."""
        instrument = "instrument IS NULL"
        if self.instrument is not None:
            instrument = f"instrument = {literal(self.instrument)}"
        return f"source = 'antenna' AND {instrument} AND {self.times_sql}"


@dataclass(frozen=True)
class Waterfall:
    """Values by frequency (rows) and time (columns), with NaN where there are no data.

    Times are seconds since 1970 in UTC. ``gaps_s`` has a start and an end in each row.
    """

    time_edges_s: NDArray[np.float64]
    freq_edges_mhz: NDArray[np.float64]
    values: NDArray[np.float32]
    quantity: str
    gaps_s: NDArray[np.float64]
    resolution: str
    sql: list[str]


def waterfall_of(
    archive: Snapshot,
    stretch: SkyStretch,
    band_mhz: tuple[float, float] | None = None,
    statistic: Statistic = "mean",
    *,
    most_columns: int = 800,
    most_rows: int = 400,
    most_raw_values: int = MOST_RAW_VALUES,
) -> Waterfall | None:
    """Return the waterfall, or None if no spectra are stored for that stretch and band."""
    source = QuerySource(archive)
    cycles = source.columns(f"""
        SELECT file_id, cycle, epoch(time_utc) AS time_s, n_channels, first_mhz, channel_width_mhz
        FROM integrations
        WHERE {stretch.cycles_sql}
        ORDER BY time_utc, file_id, cycle""")
    if not cycles:
        return None
    columns = _TimeColumns(cycles["time_s"], most_columns)
    band_mhz = band_mhz or _sky_band_mhz(cycles)
    # Spectra on uneven channels have no width, and then count whole.
    in_band = np.fmin(
        (band_mhz[1] - band_mhz[0]) / cycles["channel_width_mhz"], cycles["n_channels"]
    )

    state = archive.state
    file_ids = sorted(set(cycles["file_id"]))
    is_stored = all(state.is_whole(state.files[file_id]) for file_id in file_ids)
    if is_stored and in_band.sum() <= most_raw_values:
        chunks = list(stored_cycles(archive.root, state, cycles).chunks(band_mhz, rows=None))
        return _from_raw(chunks, columns, statistic, most_rows, source.queries)

    column_sql = "epoch(time_utc)"
    if columns.width_s:
        start_s = float(columns.edges_s[0])
        column_sql = f"floor((epoch(time_utc) - {start_s}) / {columns.width_s})"
        column_sql = f"{start_s} + {columns.width_s} * ({column_sql} + 0.5)"
    coarse = source.columns(f"""
        SELECT {column_sql} AS time_s, freq_mhz, {_COARSE[statistic]}::FLOAT AS q
        FROM quicklook
        WHERE {stretch.times_sql}
            AND freq_mhz BETWEEN {band_mhz[0]!r} AND {band_mhz[1]!r}
            AND file_id IN ({", ".join(map(literal, file_ids))})
        GROUP BY ALL""")
    if not coarse:
        return None
    freq_mhz, row = np.unique(coarse["freq_mhz"].astype(float), return_inverse=True)
    values = np.full((len(freq_mhz), columns.count), np.nan, np.float32)
    values[row, columns.index_of(coarse["time_s"])] = coarse["q"]
    resolution = f"{columns.description} by a coarse channel of quicklook; zoom in for more"
    if statistic == "median":
        resolution += ". This is the median over time of each coarse channel's mean"
    return Waterfall(
        columns.edges_s, _edges(freq_mhz), values, "Q", columns.gaps_s, resolution, source.queries
    )


def thumbnail(archive: Snapshot, instrument: str | None, night: datetime.date) -> Thumbnail | None:
    """Return a small picture of a night's departure from its median spectrum."""
    from matplotlib.image import imsave

    midnight = datetime.datetime.combine(night, datetime.time())
    stretch = SkyStretch(instrument, midnight, midnight + datetime.timedelta(days=1))
    found = waterfall_of(archive, stretch, most_columns=_SMALL_PIXELS, most_rows=_SMALL_PIXELS // 2)
    if found is None or not np.isfinite(found.values).any():
        return None
    # The picture's pixels are even in time, and the waterfall's columns need not be.
    first_s, last_s = found.time_edges_s[[0, -1]]
    centres_s = np.linspace(first_s, last_s, 2 * _SMALL_PIXELS + 1)[1::2]
    values = np.ma.masked_invalid(
        found.values[:, np.searchsorted(found.time_edges_s, centres_s) - 1]
    )
    departure = values - np.ma.median(values, axis=1, keepdims=True)
    limit = reach(departure.compressed(), 98)
    stream = io.BytesIO()
    imsave(
        stream, departure[::-1], vmin=-limit, vmax=limit, cmap="RdBu_r", metadata={"Software": ""}
    )
    midnight_s = midnight.replace(tzinfo=datetime.UTC).timestamp()
    return Thumbnail(
        title=f"Waterfall of {night}, {instrument or 'unknown instrument'}: {found.quantity} less "
        f"its median over the night, from blue at -{limit:.2g} to red at {limit:.2g}",
        image=f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}",
        hours=(float(first_s - midnight_s) / 3600, float(last_s - midnight_s) / 3600),
        band_mhz=(float(found.freq_edges_mhz[0]), float(found.freq_edges_mhz[-1])),
    )


class _TimeColumns:
    """A column for each cycle and each gap, or columns of equal width if those are too many."""

    def __init__(self, time_s: NDArray[np.float64], most: int) -> None:
        starts_s = np.unique(time_s)
        pauses_s = np.diff(starts_s)
        cycle_s = float(np.median(pauses_s)) if len(pauses_s) else _USUAL_CYCLE_S
        before_gap = np.flatnonzero(pauses_s > GAP_CYCLES * cycle_s)
        self.gaps_s = np.column_stack([starts_s[before_gap] + cycle_s, starts_s[before_gap + 1]])
        end_s = starts_s[-1] + cycle_s
        if len(starts_s) + len(before_gap) <= most:
            self.width_s = 0.0
            self.edges_s = np.sort(np.concatenate([starts_s, self.gaps_s[:, 0], [end_s]]))
            self.description = "one cycle"
        else:
            # A whole number of cycles leaves no column empty by chance.
            self.width_s = float(cycle_s * np.ceil((end_s - starts_s[0]) / cycle_s / most))
            count = int((starts_s[-1] - starts_s[0]) // self.width_s) + 1
            self.edges_s = starts_s[0] + self.width_s * np.arange(count + 1)
            self.description = f"{self.width_s / 60:.3g} minutes"
        self.count = len(self.edges_s) - 1

    def index_of(self, time_s: NDArray[np.float64]) -> NDArray[np.intp]:
        found = np.searchsorted(self.edges_s, time_s + 1e-3, side="right") - 1
        return np.clip(found, 0, self.count - 1)


def _sky_band_mhz(cycles: dict[str, NDArray[np.float64]]) -> tuple[float, float]:
    tops_mhz = cycles["first_mhz"] + cycles["n_channels"] * cycles["channel_width_mhz"]
    if np.isnan(tops_mhz).any() or tops_mhz.max() <= _LOWEST_MHZ:
        return 0.0, 1e6
    return max(_LOWEST_MHZ, float(cycles["first_mhz"].min())), float(tops_mhz.max())


def _edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    if len(centres) == 1:
        return centres[0] + np.array([-0.003, 0.003])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _from_raw(
    chunks: list[Spectra],
    columns: _TimeColumns,
    statistic: Statistic,
    most_rows: int,
    sql: list[str],
) -> Waterfall | None:
    if not chunks:
        return None
    first = chunks[0]
    alike = [
        chunk
        for chunk in chunks
        if chunk.unit == first.unit and np.array_equal(chunk.freq_mhz, first.freq_mhz)
    ]
    n_channels = len(first.freq_mhz)
    per_row = -(-n_channels // most_rows)
    n_rows = -(-n_channels // per_row)
    spectra = np.full((sum(map(len, alike)), n_rows * per_row), np.nan, np.float32)
    spectra[:, :n_channels] = np.concatenate([_q_or_kelvin(chunk) for chunk in alike])
    spectra[~np.isfinite(spectra)] = np.nan

    times = np.concatenate([chunk.time_utc for chunk in alike])
    column_of = columns.index_of((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    values = np.full((n_rows, columns.count), np.nan, np.float32)
    for column in np.unique(column_of):
        by_row = spectra[column_of == column].reshape(-1, n_rows, per_row).swapaxes(0, 1)
        values[:, column] = _reduced(by_row.reshape(n_rows, -1), statistic)

    channel_edges_mhz = _edges(first.freq_mhz)
    freq_edges_mhz = np.append(channel_edges_mhz[:-1:per_row], channel_edges_mhz[-1])
    channels = "one channel" if per_row == 1 else f"{per_row} channels"
    resolution = f"{columns.description} by {channels} of the raw spectra"
    if len(alike) < len(chunks):
        resolution += ". Cycles on other channels than the first cycle's are left out"
    quantity = "Temperature (K)" if first.unit == "K" else "Q"
    return Waterfall(
        columns.edges_s, freq_edges_mhz, values, quantity, columns.gaps_s, resolution, sql
    )


def _q_or_kelvin(chunk: Spectra) -> NDArray[np.floating]:
    if chunk.p_load is None or chunk.p_noise is None:
        return chunk.data
    with np.errstate(all="ignore"):
        return (chunk.data - chunk.p_load) / (chunk.p_noise - chunk.p_load)


def _reduced(pixels: NDArray[np.float32], statistic: Statistic) -> NDArray[np.floating]:
    """Return the statistic of each row, without its NaNs."""
    if statistic == "max":
        return np.fmax.reduce(pixels, axis=1)
    if statistic == "mean":
        with np.errstate(invalid="ignore"):
            return np.nansum(pixels, axis=1, dtype=float) / np.isfinite(pixels).sum(axis=1)
    # numpy's nanmedian is many times slower. Sorting puts the NaNs last.
    ordered = np.sort(pixels, axis=1)
    counts = np.isfinite(ordered).sum(axis=1)
    rows = np.arange(len(ordered))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
