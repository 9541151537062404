"""Spectra as GSH5, the HDF5 layout of pygsdata, a chunk at a time."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Site, Spectra, astrometry
from edges_archive.analysis._basics import Floats, Times, same_channels
from edges_archive.store._support import ArchiveError

_UNITS = {"power": "power", "q": "uncalibrated", "K": "temperature"}
_POSITIONS = ("ant", "internal_load", "internal_load_plus_noise_source")
_TIMES = ("time_load_utc", "time_noise_utc")
_AUX = ("adcmax", "adcmin", "data_drops")
_UNIX_JD = 2440587.5
# What pygsdata assumes for EDGES, for spectra that do not give their own.
_INTEGRATION_S = 13.0


def write_gsh5(
    path: Path, polarisations: Mapping[str, Iterable[Spectra]], *, name: str, telescope: str
) -> None:
    """Write the same times in each polarisation. A flagged value has no samples."""
    try:
        import h5py
    except ImportError:
        raise ArchiveError("GSH5 needs h5py: pip install 'edges-archive[gsh5]'") from None
    with h5py.File(path, "w") as file:
        first, rows = None, []
        for position, chunks in enumerate(polarisations.values()):
            parts, start = [], 0
            for chunk in chunks:
                if first is None:
                    first = chunk
                    _lay_out(file, first, len(polarisations))
                _check_like(first, chunk)
                _append(file["data"], chunk, position, start)
                parts.append(_row_notes(chunk))
                start += len(chunk)
            shared = [key for key in parts[0] if all(key in part for part in parts)]
            rows.append({key: np.concatenate([part[key] for part in parts]) for key in shared})
            if not np.array_equal(rows[0]["time_utc"], rows[-1]["time_utc"]):
                raise ArchiveError("GSH5 needs equal times in every polarisation; select one")
        assert first is not None
        _describe(file, first, rows[0], name)
        _describe_telescope(file, first.site, telescope, list(polarisations), rows[0])


def _loads(spectra: Spectra) -> list[Floats]:
    if spectra.p_load is None or spectra.p_noise is None:
        return [spectra.data]
    return [spectra.data, spectra.p_load, spectra.p_noise]


def _lay_out(file: Any, first: Spectra, polarisations: int) -> None:
    file.attrs["version"] = "2.3"
    file.create_group("data/flags")
    loads, channels = len(_loads(first)), len(first.freq_mhz)
    for name in ("data", "nsamples", *(("residuals",) if first.model is not None else ())):
        file["data"].create_dataset(
            name,
            (loads, polarisations, 0, channels),
            float,
            maxshape=(loads, polarisations, None, channels),
            chunks=(1, 1, 1, channels),
            # Sample counts are nearly constant, and would double the file.
            compression="gzip" if name == "nsamples" else None,
        )


def _check_like(first: Spectra, chunk: Spectra) -> None:
    def shape(spectra: Spectra) -> tuple[object, ...]:
        return spectra.unit, spectra.site, len(_loads(spectra)), spectra.model is None

    if shape(first) != shape(chunk) or not same_channels(first.freq_mhz, chunk.freq_mhz):
        raise ArchiveError(
            "one GSH5 file holds one set of channels, unit and site; narrow --where to one"
        )
    if np.isnat(chunk.time_utc).any():
        raise ArchiveError("GSH5 needs a time_utc for every spectrum")


def _append(group: Any, chunk: Spectra, polarisation: int, start: int) -> None:
    stop = start + len(chunk)
    counts = np.where(chunk.flagged, 0.0, chunk.nsamples)
    for load, values in enumerate(_loads(chunk)):
        planes = {"data": values, "nsamples": counts, "residuals": chunk.residuals}
        for name in planes.keys() & group.keys():
            group[name].resize(max(stop, group[name].shape[2]), axis=2)
            group[name][load, polarisation, start:stop] = planes[name]


def _row_notes(chunk: Spectra) -> dict[str, NDArray[Any]]:
    """Return each row's times, LSTs and readings, with a column per load."""
    loads = len(_loads(chunk))
    later = [chunk.aux.get(key, chunk.time_utc) for key in _TIMES[: loads - 1]]
    known = [np.where(np.isnat(time), chunk.time_utc, time) for time in later]
    notes = {"time_utc": np.stack([chunk.time_utc, *known], 1), "lst_hours": chunk.lst_hours}
    for key in _AUX:
        if key in chunk.aux and np.isfinite(chunk.aux[key]).all():
            notes[key] = np.repeat(chunk.aux[key][:, None], loads, 1)
    notes["seconds"] = np.full(len(chunk), _INTEGRATION_S)
    if "n_blocks" in chunk.aux and len(chunk.freq_mhz) > 1:
        # One block of samples lasts the inverse of the channel width.
        seconds = chunk.aux["n_blocks"] / (np.diff(chunk.freq_mhz).mean() * 1e6)
        notes["seconds"] = np.where(seconds > 0, seconds, _INTEGRATION_S)
    return notes


def _describe(file: Any, first: Spectra, rows: Mapping[str, NDArray[Any]], name: str) -> None:
    metadata = file.create_group("metadata")
    metadata.attrs.update({"data_unit": _UNITS[first.unit], "name": name, "history": "[]"})
    metadata["freqs"] = first.freq_mhz
    metadata["freqs"].attrs["unit"] = "MHz"
    time_utc, seconds = rows["time_utc"], rows["seconds"]
    metadata["loads"] = list(_POSITIONS[: time_utc.shape[1]])
    lsts = astrometry.lst_hours(time_utc.ravel(), first.site).reshape(time_utc.shape)
    # An average over nights has an LST of its own, which its mean time does not give.
    lsts[:, 0] = np.where(np.isnan(rows["lst_hours"]), lsts[:, 0], rows["lst_hours"] % 24)
    span_s = np.stack([0 * seconds, seconds], 1)[:, None, :]
    metadata["times"], metadata["lsts"] = _julian(time_utc), lsts
    metadata["time_ranges"] = _julian(time_utc)[..., None] + span_s / 86400
    metadata["lst_ranges"] = (lsts[..., None] + span_s / 3600 * 1.00273790935) % 24
    metadata["effective_integration_time"] = np.broadcast_to(seconds, file["data/data"].shape[:3])
    file.create_group("auxiliary_measurements").update({k: rows[k] for k in _AUX if k in rows})


def _describe_telescope(
    file: Any, site: Site, name: str, polarisations: list[str], rows: Mapping[str, NDArray[Any]]
) -> None:
    import erfa

    telescope = file.create_group("metadata/telescope")
    seconds = float(rows["seconds"][0])
    telescope.attrs.update(version="1.0", name=name, integration_time=seconds, x_orientation=0.0)
    angles = np.radians([site.longitude_deg, site.latitude_deg])
    telescope["location"] = erfa.gd2gc(erfa.WGS84, *angles, site.height_m)
    telescope["pols"] = polarisations


def _julian(time_utc: Times) -> Floats:
    return _UNIX_JD + (time_utc - np.datetime64(0, "s")) / np.timedelta64(1, "D")
