"""GSH5, the HDF5 format of pygsdata, read with plain HDF5: its pickles are never touched."""

import contextlib
import itertools
import math
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Site, Spectra
from edges_archive.ingest._discovery import instrument_in, source_named
from edges_archive.ingest._formats import _hdf5_probe
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import shown
from edges_archive.store._support import BadFileError, one_line

# A whole raw day is 216 million values.
MAX_VALUES = 1 << 31
_VALUES_AT_ONCE = 1 << 20
_PROBE_SECONDS = 60
_MAX_SMALL_VALUES = 1 << 24
_MAX_HISTORY_CHARACTERS = 1 << 16

_AXES = ("load", "pol", "time", "freq")
_RAW_LOADS = ("ant", "internal_load", "internal_load_plus_noise_source")
_UNITS = {"power": "power", "uncalibrated": "q", "uncalibrated_temp": "K", "temperature": "K"}
_MHZ_PER = {"Hz": 1e-6, "kHz": 1e-3, "MHz": 1.0, "GHz": 1e3}
_UNIX_EPOCH_JD = 2440587.5
_OVER_LOADS: dict[str, Any] = {"adcmax": np.max, "adcmin": np.min, "data_drops": np.sum}

# Every load, one polarisation, some times, and every channel.
_Part = tuple[slice, int, slice, slice]


class _File:
    """An open HDF5 file that gives only what is inside it, and only of a bounded size."""

    def __init__(self, source: Source, hdf5: Any) -> None:
        self.source, self._hdf5 = source, hdf5

    @property
    def attributes(self) -> Any:
        return self._hdf5.attrs

    def find(self, path: str) -> Any:
        import h5py

        node = self._hdf5
        for name in path.split("/"):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise self.source.refuse(f"{path} is a link, which is not followed")
            node = node[name]
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise self.source.refuse(f"{path} is stored in another file")
        return node

    def node(self, path: str) -> Any:
        if (node := self.find(path)) is None:
            raise self.source.refuse(f"{path} is missing")
        return node

    def dataset(self, path: str, limit: int) -> Any:
        dataset = self.node(path)
        if math.prod(dataset.shape) * max(dataset.dtype.itemsize, 8) > 8 * limit:
            raise self.source.refuse(f"{path} is over {limit} values")
        return dataset

    def array(self, path: str, limit: int = _MAX_SMALL_VALUES) -> NDArray[Any]:
        return np.asarray(self.dataset(path, limit)[()])

    def plane(
        self, path: str, shape: tuple[int, ...], part: tuple[Any, ...] = ()
    ) -> NDArray[np.float64]:
        dataset = self.node(path)
        if dataset.shape != shape or dataset.dtype.kind not in "fiub":
            raise self.source.refuse(f"{path} is not real numbers of shape {shape}")
        return np.asarray(self.dataset(path, MAX_VALUES)[part], float)

    def texts(self, path: str) -> list[str]:
        return [_text(value) for value in self.array(path, 1000).ravel()]


def _recognises(source: Source) -> bool:
    if source.name.lower().endswith(".gsh5"):
        return True
    marks = (b"data_unit", b"auxiliary_measurements")
    return source.head.startswith(b"\x89HDF") and any(mark in source.head for mark in marks)


def _read(source: Source) -> Parsed:
    with _opened(source) as file:
        _probe(source)
        version = _text(file.attributes.get("version", "1"))
        if version.partition(".")[0] != "2":
            raise source.refuse(
                f"GSH5 version {shown(version)} cannot be read; write it again with "
                "pygsdata 0.5, which writes version 2"
            )
        return _parsed(file)


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[_File]:
    try:
        import h5py
    except ImportError:
        raise source.refuse("GSH5 needs h5py: pip install 'edges-archive[gsh5]'") from None
    try:
        with h5py.File(source.path, "r", locking=False) as hdf5:
            yield _File(source, hdf5)
    except (BadFileError, MemoryError):
        raise
    except Exception as error:  # h5py has no one error for a damaged file
        raise source.refuse(f"not readable as GSH5: {one_line(error)[:160]}") from None


def _probe(source: Source) -> None:
    """Let another process meet any damage first, so that a crash costs only this file."""
    command = [sys.executable, "-P", _hdf5_probe.__file__, str(source.path.absolute())]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PROBE_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise source.refuse("the file is damaged: the HDF5 library hangs on it") from None
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise source.refuse(f"the file is damaged: {cause[:160] or 'it crashes the HDF5 library'}")


def _parsed(file: _File) -> Parsed:
    attributes = file.node("metadata").attrs
    data_unit = _text(attributes.get("data_unit", ""))
    if data_unit not in _UNITS:
        raise file.source.refuse(f"data_unit is {shown(data_unit)}, not one of {', '.join(_UNITS)}")
    loads = file.texts("metadata/loads")
    raw = data_unit == "power" and len(loads) == 3 and set(_RAW_LOADS[1:]) < set(loads)
    if not raw and (len(loads) != 1 or data_unit == "power"):
        raise file.source.refuse(
            f"{data_unit} of the loads {shown(', '.join(loads))} cannot be read: give the powers "
            "of the three switch positions, or one load as Q or a temperature"
        )
    internal = [loads.index(name) for name in _RAW_LOADS[1:]] if raw else []
    order = [at for at in range(len(loads)) if at not in internal] + internal
    telescope = _text(file.node("metadata/telescope").attrs.get("name", ""))
    load = source_named(loads[order[0]])
    return Parsed(
        kind="gsh5",
        spectra=_blocks(file.source, _UNITS[data_unit], order),
        metadata={
            "name": _text(attributes.get("name", "")),
            "telescope": telescope,
            "data_unit": data_unit,
            "history": _text(attributes.get("history", ""))[:_MAX_HISTORY_CHARACTERS],
        },
        instrument=(instrument_in(telescope) if "edges" in telescope.lower() else None)
        or telescope.lower()
        or None,
        # "ant" is only the first switch position, whatever was connected to it.
        source=None if load == "antenna" else load,
    )


def _blocks(source: Source, unit: Any, order: list[int]) -> Iterator[Spectra]:
    """Yield each polarisation, a few times at once. ``order`` puts the source before the loads."""
    with _opened(source) as file:
        freq_mhz = file.array("metadata/freqs") * _frequency_scale(file)
        pols, site = file.texts("metadata/telescope/pols"), _site(file)
        times = _times(file, len(order))[:, order]
        shape = (len(order), len(pols), len(times), len(freq_mhz))
        if 0 in shape:
            raise source.refuse("there are no spectra")
        lst_hours = file.plane("metadata/lsts", times.shape)[:, order[0]]
        aux = _auxiliary(file, len(times), order)
        if len(order) == 3:
            aux |= {"time_load_utc": times[:, 1], "time_noise_utc": times[:, 2]}
        step = max(1, _VALUES_AT_ONCE // len(freq_mhz))
        for at, start in itertools.product(range(len(pols)), range(0, len(times), step)):
            rows = slice(start, start + step)
            readings = {name: values[rows] for name, values in aux.items()}
            yield Spectra(
                freq_mhz,
                **_values(file, shape, (slice(None), at, rows, slice(None)), order),
                unit=unit,
                time_utc=times[rows, 0],
                lst_hours=lst_hours[rows],
                aux=readings | {"polarisation": np.full(len(times[rows]), pols[at])},
                site=site,
            )


def _values(file: _File, shape: tuple[int, ...], part: _Part, order: list[int]) -> dict[str, Any]:
    """Return the fields of ``Spectra`` that have a value for each time and channel."""
    data = file.plane("data/data", shape, part)
    nsamples = file.plane("data/nsamples", shape, part).min(axis=0)
    nsamples[~(nsamples > 0) | np.isinf(nsamples)] = 0
    model = None
    if getattr(file.find("data/model"), "shape", None):
        model = file.plane("data/model", shape, part)[order[0]]
    elif getattr(file.find("data/residuals"), "shape", None):
        with np.errstate(invalid="ignore"):
            model = data[order[0]] - file.plane("data/residuals", shape, part)[order[0]]
    flags = {
        name: np.broadcast_to(_flags(file, name, shape, part), nsamples.shape)
        for name in file.find("data/flags") or ()
    }
    powers = dict(zip(("data", "p_load", "p_noise"), (data[at] for at in order), strict=False))
    return {**powers, "nsamples": nsamples, "model": model, "flags": flags}


def _frequency_scale(file: _File) -> float:
    unit = _text(file.node("metadata/freqs").attrs.get("unit", "MHz"))
    if unit not in _MHZ_PER:
        raise file.source.refuse(f"the frequencies are in {shown(unit)}")
    return _MHZ_PER[unit]


def _times(file: _File, loads: int) -> NDArray[np.datetime64]:
    days = file.array("metadata/times").astype(float)
    if days.ndim != 2 or days.shape[1] != loads or not ((days > 2.42e6) & (days < 2.52e6)).all():
        raise file.source.refuse("metadata/times is not a Julian date for each time and load")
    # A Julian date in one float is good to 40 microseconds, so whole seconds need rounding.
    return np.rint((days - _UNIX_EPOCH_JD) * 86_400_000).astype(np.int64).astype("datetime64[ms]")


def _flags(file: _File, name: str, shape: tuple[int, ...], part: _Part) -> NDArray[np.bool_]:
    """Return a flag set by time and channel, either of which it may lack. Any load's counts."""
    group = f"data/flags/{name}/data"
    stored = file.dataset(f"{group}/flags", MAX_VALUES)
    axes = [
        file.array(f"{group}/axes/data{at}", 100).tobytes().decode() for at in range(stored.ndim)
    ]
    sizes = dict(zip(_AXES, shape, strict=True))
    if len(set(axes)) < len(axes) or stored.shape != tuple(map(sizes.get, axes)):
        raise file.source.refuse(f"the flags {shown(name)} do not match the axes of the data")
    flagged = np.asarray(stored[tuple(part[_AXES.index(axis)] for axis in axes)]).astype(bool)
    left, wanted = [axis for axis in axes if axis != "pol"], ("load", "time", "freq")
    flagged = flagged.transpose([left.index(axis) for axis in wanted if axis in left])
    lacking = tuple(at for at, axis in enumerate(wanted) if axis not in left)
    return np.asarray(np.expand_dims(flagged, lacking).any(axis=0))


def _auxiliary(file: _File, times: int, order: list[int]) -> dict[str, NDArray[Any]]:
    found: dict[str, NDArray[Any]] = {}
    for name in file.find("auxiliary_measurements") or ():
        path = f"auxiliary_measurements/{name}"
        dataset = file.node(path)
        shape = getattr(dataset, "shape", None) or ()
        if shape[:1] != (times,) or len(shape) > 2 or dataset.dtype.kind not in "fiub":
            continue
        values = file.array(path)
        # Single precision turns an ADC level of 0.35 into one just below that threshold.
        values = values.astype(str) if values.dtype == np.float32 else values
        values = values.astype(float).reshape(times, -1)
        if name in _OVER_LOADS:
            found[name] = _OVER_LOADS[name](values, axis=1)
        elif values.shape[1] in (1, len(order)):
            found[name] = values[:, order[0] if values.shape[1] > 1 else 0]
    for name in found.keys() & {"data_drops", "n_blocks"}:
        found[name] = np.nan_to_num(found[name]).clip(0, 2**53).astype(np.int64)
    return found


def _site(file: _File) -> Site:
    import erfa

    location = file.plane("metadata/telescope/location", (3,))
    if not 6.3e6 < math.hypot(*location) < 6.5e6:
        raise file.source.refuse("the telescope's location is not on the Earth, in metres")
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, location)
    site = Site(
        round(math.degrees(latitude), 7), round(math.degrees(longitude), 7), round(height_m, 2) + 0
    )
    away_deg = math.hypot(
        site.latitude_deg - EDGES_SITE.latitude_deg, site.longitude_deg - EDGES_SITE.longitude_deg
    )
    return EDGES_SITE if away_deg < 1e-5 else site


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.encode(errors="replace").decode()


READER = Reader("gsh5", "1", _recognises, _read)
