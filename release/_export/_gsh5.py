"""Spectra as GSH5, the HDF5 layout of pygsdata, written a chunk at a time."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Facts, Site, Spectra, astrometry
from edges_archive.analysis._basics import Floats, Times, common_facts, same_channels
from edges_archive.ingest._formats import GSH5_LOADS, UNIX_EPOCH_JD, gsh5_data_unit, gsh5_history
from edges_archive.store._support import ArchiveError

_LATER_STAMPS = ("time_load_utc", "time_noise_utc")
_READINGS = ("adcmax", "adcmin", "data_drops", "n_blocks", "n_integrations")
_SPAN_READINGS = ("start_utc", "end_utc", "start_lst_hours", "end_lst_hours")
# What pygsdata assumes for EDGES, for spectra that do not give their own.
_USUAL_INTEGRATION_S = 13.0
_SIDEREAL_HOURS_PER_DAY = 24 * 1.00273790935


class _WrittenRows(NamedTuple):
    """The rows of one polarisation, as spectra with no channels, and which of them have a model."""

    rows: Spectra
    has_model: NDArray[np.bool_]


def write_gsh5(
    path: Path, polarisations: Mapping[str, Iterable[Spectra]], *, name: str, telescope: str
) -> None:
    """Write the same times in each polarisation. A flagged value has no samples."""
    try:
        import h5py
    except ImportError:
        raise ArchiveError("GSH5 needs h5py: pip install 'edges-archive[gsh5]'") from None
    with h5py.File(path, "w") as file:
        cube = _DataCube(file, len(polarisations))
        written = [cube.write(at, chunks) for at, chunks in enumerate(polarisations.values())]
        rows = written[0].rows
        if not all(np.array_equal(one.rows.time_utc, rows.time_utc) for one in written):
            raise ArchiveError("GSH5 needs equal times in every polarisation; select one")
        for at, one in enumerate(written):
            cube.fill_missing_models(at, one.has_model)
        seconds = _integration_s(rows, cube.freq_mhz)
        _write_metadata(file, rows, cube, seconds, name)
        _write_telescope(file, rows.site, telescope, list(polarisations), float(seconds[0]))
        _write_readings(file, rows, cube.n_loads)


class _DataCube:
    """The group ``data``: arrays by load, polarisation, time and channel, which grow in time."""

    def __init__(self, file: Any, n_polarisations: int) -> None:
        file.attrs["version"] = "2.3"
        file.create_group("data/flags")
        self._group = file["data"]
        self._n_polarisations = n_polarisations
        self._first: Spectra | None = None
        self.freq_mhz: Floats = np.empty(0)
        self.n_loads = 0
        self.facts = Facts()

    def write(self, polarisation: int, chunks: Iterable[Spectra]) -> _WrittenRows:
        """Write all the rows of one polarisation."""
        rows = []
        has_model: list[bool] = []
        for chunk in chunks:
            self._accept(chunk)
            self._append(chunk, polarisation, start=len(has_model))
            rows.append(_without_channels(chunk))
            if chunk.model is None:
                has_model += [False] * len(chunk)
            else:
                has_model += [np.isfinite(row).any() for row in chunk.model]
        return _WrittenRows(Spectra.join(rows), np.array(has_model))

    def fill_missing_models(self, polarisation: int, has_model: NDArray[np.bool_]) -> None:
        """Give each row that has no model that of the nearest row which has one.

        edges-analysis averages the model over flagged values too, so it must have no gaps.
        """
        modelled = np.flatnonzero(has_model)
        if not len(modelled):
            return
        for row in np.flatnonzero(~has_model):
            nearest = modelled[np.abs(modelled - row).argmin()]
            model = self._group["model"][0, polarisation, nearest]
            self._group["model"][0, polarisation, row] = model
            residuals = self._group["data"][0, polarisation, row] - model
            self._group["residuals"][0, polarisation, row] = residuals

    def _accept(self, chunk: Spectra) -> None:
        """Lay the arrays out for the first chunk, and refuse a later one that does not fit."""
        if self._first is None:
            self._first = chunk
            self._lay_out(chunk)
        first = self._first
        is_alike = (first.unit, first.site) == (chunk.unit, chunk.site)
        has_same_planes = (first.model is None) == (chunk.model is None)
        has_same_planes &= len(_loads(chunk)) == self.n_loads
        if not (is_alike and has_same_planes and same_channels(first.freq_mhz, chunk.freq_mhz)):
            raise ArchiveError(
                "one GSH5 file holds one set of channels, unit and site, and these spectra have "
                f"several: {first} and {chunk}; choose one kind with --where"
            )
        if np.isnat(chunk.time_utc).any():
            raise ArchiveError("GSH5 needs a time_utc for every spectrum")
        try:
            self.facts = common_facts(self.facts, chunk.facts)
        except ValueError as error:
            raise ArchiveError(f"one GSH5 file {error}; choose one kind with --where") from None

    def _lay_out(self, first: Spectra) -> None:
        self.freq_mhz = first.freq_mhz
        self.n_loads = len(_loads(first))
        self.facts = first.facts
        # Sample counts are nearly constant, and would double the file.
        compressions = {"data": None, "nsamples": "gzip"}
        if first.model is not None:
            # pygsdata before 0.5 reads only the residuals.
            compressions |= {"model": None, "residuals": None}
        for name, compression in compressions.items():
            self._group.create_dataset(
                name,
                shape=(self.n_loads, self._n_polarisations, 0, len(self.freq_mhz)),
                dtype=float,
                maxshape=(self.n_loads, self._n_polarisations, None, len(self.freq_mhz)),
                chunks=(1, 1, 1, len(self.freq_mhz)),
                compression=compression,
            )

    def _append(self, chunk: Spectra, polarisation: int, start: int) -> None:
        stop = start + len(chunk)
        data = np.stack(_loads(chunk))
        planes = {"data": data, "nsamples": np.where(chunk.flagged, 0.0, chunk.nsamples)}
        if chunk.model is not None:
            # The internal loads have no model, and so are their own.
            model = np.concatenate([_without_gaps(chunk.model)[None], data[1:]])
            planes |= {"model": model, "residuals": data - model}
        for name, plane in planes.items():
            dataset = self._group[name]
            dataset.resize(max(stop, dataset.shape[2]), axis=2)
            dataset[:, polarisation, start:stop] = np.broadcast_to(plane, data.shape)


def _loads(spectra: Spectra) -> list[Floats]:
    if spectra.p_load is None or spectra.p_noise is None:
        return [spectra.data]
    return [spectra.data, spectra.p_load, spectra.p_noise]


def _without_gaps(model: Floats) -> Floats:
    """Return a model in which each row's missing channels are interpolated from its others."""
    filled = model.copy()
    channels = np.arange(model.shape[1])
    for row in filled:
        known = np.isfinite(row)
        if known.any() and not known.all():
            row[~known] = np.interp(channels[~known], channels[known], row[known])
    return filled


def _without_channels(chunk: Spectra) -> Spectra:
    """Return only what describes each row, which is small enough to keep until the end."""
    wanted = (*_LATER_STAMPS, *_READINGS, *_SPAN_READINGS)
    return Spectra(
        [],
        np.empty((len(chunk), 0)),
        time_utc=chunk.time_utc,
        lst_hours=chunk.lst_hours,
        aux={key: chunk.aux[key] for key in wanted if key in chunk.aux},
        site=chunk.site,
    )


def _integration_s(rows: Spectra, freq_mhz: Floats) -> Floats:
    if "n_blocks" not in rows.aux or len(freq_mhz) < 2:
        return np.full(len(rows), _USUAL_INTEGRATION_S)
    # One block of samples lasts the inverse of the channel width.
    seconds = rows.aux["n_blocks"] / (np.diff(freq_mhz).mean() * 1e6)
    return np.where(seconds > 0, seconds, _USUAL_INTEGRATION_S)


def _write_metadata(file: Any, rows: Spectra, cube: _DataCube, seconds: Floats, name: str) -> None:
    metadata = file.create_group("metadata")
    metadata.attrs["data_unit"] = gsh5_data_unit(cube.facts)
    metadata.attrs["name"] = name
    metadata.attrs["history"] = gsh5_history(cube.facts)
    metadata["freqs"] = cube.freq_mhz
    metadata["freqs"].attrs["unit"] = "MHz"
    metadata["loads"] = list(GSH5_LOADS[: cube.n_loads])
    metadata["effective_integration_time"] = np.broadcast_to(seconds, file["data/data"].shape[:3])

    stamps = [rows.time_utc]
    for key in _LATER_STAMPS[: cube.n_loads - 1]:
        later = rows.aux.get(key, rows.time_utc)
        stamps.append(np.where(np.isnat(later), rows.time_utc, later))
    time_utc = np.stack(stamps, axis=1)
    lsts = astrometry.lst_hours(time_utc.ravel(), rows.site).reshape(time_utc.shape)
    # An average over nights has an LST of its own, which its mean time does not give.
    lsts[:, 0] = np.where(np.isnan(rows.lst_hours), lsts[:, 0], rows.lst_hours % 24)
    metadata["times"] = _julian(time_utc)
    metadata["lsts"] = lsts

    # A row lasts one integration from its stamp, unless it is an average with a known span.
    integration_days = np.stack([0 * seconds, seconds / 86400], axis=1)[:, None, :]
    time_ranges = _julian(time_utc)[..., None] + integration_days
    lst_ranges = lsts[..., None] + integration_days * _SIDEREAL_HOURS_PER_DAY
    if "start_utc" in rows.aux and "end_utc" in rows.aux:
        spans = _julian(np.stack([rows.aux["start_utc"], rows.aux["end_utc"]], axis=1))
        has_span = spans[:, 1] > spans[:, 0]
        time_ranges[has_span] = spans[has_span, None]
    if "start_lst_hours" in rows.aux and "end_lst_hours" in rows.aux:
        spans = np.stack([rows.aux["start_lst_hours"], rows.aux["end_lst_hours"]], axis=1)
        has_span = np.abs(spans[:, 1] - spans[:, 0]) > 0
        lst_ranges[has_span] = spans[has_span, None]
    metadata["time_ranges"] = time_ranges
    metadata["lst_ranges"] = lst_ranges % 24


def _write_telescope(
    file: Any, site: Site, name: str, polarisations: list[str], integration_s: float
) -> None:
    import erfa

    telescope = file.create_group("metadata/telescope")
    telescope.attrs.update(
        version="1.0", name=name, integration_time=integration_s, x_orientation=0.0
    )
    longitude, latitude = np.radians([site.longitude_deg, site.latitude_deg])
    telescope["location"] = erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height_m)
    telescope["pols"] = polarisations


def _write_readings(file: Any, rows: Spectra, n_loads: int) -> None:
    group = file.create_group("auxiliary_measurements")
    for key in _READINGS:
        if key not in rows.aux or not np.isfinite(rows.aux[key]).all():
            continue
        by_load = np.repeat(rows.aux[key][:, None], n_loads, axis=1)
        if key == "data_drops":
            # Only the cycle's total is known, and a reader adds up the loads.
            by_load[:, 1:] = 0
        group[key] = by_load


def _julian(time_utc: Times) -> Floats:
    return UNIX_EPOCH_JD + (time_utc - np.datetime64(0, "s")) / np.timedelta64(1, "D")
