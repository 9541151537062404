"""GSH5, the HDF5 format of pygsdata, read with plain HDF5: its pickles are never touched."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Facts, Site, Spectra
from edges_archive.analysis._basics import Bools, Floats, Times, facts_to_json
from edges_archive.ingest._discovery import instrument_in, source_named
from edges_archive.ingest._formats._gsh5_history import Gsh5Account, account_of
from edges_archive.ingest._formats._hdf5_file import Hdf5File, open_hdf5, probe_for_damage
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import MHZ_PER, ProblemLog, shown

GSH5_LOADS = ("ant", "internal_load", "internal_load_plus_noise_source")
UNIX_EPOCH_JD = 2440587.5

_VALUES_AT_ONCE = 1 << 20
_MAX_HISTORY_CHARACTERS = 1 << 16
_AXES = ("load", "pol", "time", "freq")
_UNITS: dict[str, Literal["power", "q", "K"]] = {
    "power": "power",
    "uncalibrated": "q",
    "uncalibrated_temp": "K",
    "temperature": "K",
}
# No switching cycle lasts this long, so a row that does is an average.
_LONGEST_CYCLE = np.timedelta64(120, "s")


@dataclass(frozen=True)
class _Gsh5Contents:
    """What is known of a file before its spectra are read.

    ``load_order`` has the position of the source, and then those of any internal loads.
    """

    unit: Literal["power", "q", "K"]
    load_order: list[int]
    facts: Facts


class _CubeSlice(NamedTuple):
    """A part of the data, along each of their axes."""

    load: slice
    pol: int
    time: slice
    freq: slice


def _recognises(source: Source) -> bool:
    if source.name.lower().endswith(".gsh5"):
        return True
    marks = (b"data_unit", b"auxiliary_measurements")
    return source.head.startswith(b"\x89HDF") and any(mark in source.head for mark in marks)


def _read(source: Source) -> Parsed:
    with open_hdf5(source) as file:
        probe_for_damage(source)
        version = file.text("/", "version", "1")
        if version.partition(".")[0] != "2":
            raise source.refuse(
                f"GSH5 version {shown(version)} cannot be read; write it again with "
                "pygsdata 0.5, which writes version 2"
            )
        return _parsed(file)


def _parsed(file: Hdf5File) -> Parsed:
    data_unit = file.text("metadata", "data_unit")
    if data_unit not in _UNITS:
        raise file.source.refuse(f"data_unit is {shown(data_unit)}, not one of {', '.join(_UNITS)}")
    loads = file.texts("metadata/loads")
    load_order = _load_order(file.source, data_unit, loads)
    name = file.text("metadata", "name")
    history = file.text("metadata", "history")
    telescope = file.text("metadata/telescope", "name")
    account = account_of(data_unit, history)
    problems = ProblemLog()
    facts = _with_dicke_scale(file.source, account, problems)
    if _spans(file, load_order):
        facts = facts.replace(rows="average")
    if "edges" not in telescope.lower() and not account.is_our_export:
        # The correlation of channels is known only for EDGES's spectrometers.
        facts = facts.replace(correlation=None)
    options = {}
    if facts.level == "approximate" and (account.states_dicke_scale or _given_scale(file.source)):
        options["dicke_scale"] = [facts.t_ns_k, facts.t_load_k]
    # "ant" is only the first switch position, whatever was connected to it.
    measured = source_named(loads[load_order[0]])
    if measured == "antenna":
        measured = None
    if account.is_our_export:
        measured = measured or source_named(name)
    return Parsed(
        kind="gsh5",
        spectra=_blocks(file.source, _Gsh5Contents(_UNITS[data_unit], load_order, facts)),
        problems=problems.listed(),
        metadata={
            "name": name,
            "telescope": telescope,
            "data_unit": data_unit,
            "history": history[:_MAX_HISTORY_CHARACTERS],
            "facts": facts_to_json(facts),
        },
        options=options,
        instrument=_instrument(telescope.lower()),
        source=measured,
    )


def _load_order(source: Source, data_unit: str, loads: list[str]) -> list[int]:
    internal = GSH5_LOADS[1:]
    if data_unit == "power" and len(loads) == 3 and set(internal) < set(loads):
        measured = next(name for name in loads if name not in internal)
        return [loads.index(name) for name in (measured, *internal)]
    if data_unit != "power" and len(loads) == 1:
        return [0]
    raise source.refuse(
        f"{data_unit} of the loads {shown(', '.join(loads))} cannot be read: give the powers "
        "of the three switch positions, or one load as Q or a temperature"
    )


def _instrument(telescope: str) -> str | None:
    if "edges" in telescope:
        return instrument_in(telescope) or telescope
    return telescope or None


def _given_scale(source: Source) -> tuple[float, ...]:
    return tuple(source.options.dicke_scale or ())


def _with_dicke_scale(source: Source, account: Gsh5Account, problems: ProblemLog) -> Facts:
    """Return the facts, with the user's constants if they gave any for these temperatures."""
    facts = account.facts
    if facts.level != "approximate":
        return facts
    scale = f"{facts.t_ns_k:g} Q + {facts.t_load_k:g}"
    given = _given_scale(source)
    if not given and not account.states_dicke_scale:
        cause = f"the history gives no scale, so {scale} was assumed; --dicke-scale gives another"
        problems.add(None, cause)
    if not given:
        return facts
    if account.states_dicke_scale and given != (facts.t_ns_k, facts.t_load_k):
        problems.add(None, f"the history says {scale}, but --dicke-scale was used in its place")
    return facts.replace(t_ns_k=given[0], t_load_k=given[1])


def _blocks(source: Source, contents: _Gsh5Contents) -> Iterator[Spectra]:
    """Yield each polarisation, a few times at once."""
    order = contents.load_order
    with open_hdf5(source) as file:
        freq_mhz = _frequencies_mhz(file)
        polarisations = file.texts("metadata/telescope/pols")
        site = _site(file)
        times = _times(file, len(order))
        shape = (len(order), len(polarisations), len(times), len(freq_mhz))
        if 0 in shape:
            raise source.refuse("there are no spectra")
        lst_hours = file.floats("metadata/lsts", times.shape)[:, order[0]]
        aux = _auxiliary(file, len(times), order) | _spans(file, order)
        if len(order) == 3:
            aux |= {"time_load_utc": times[:, order[1]], "time_noise_utc": times[:, order[2]]}
        step = max(1, _VALUES_AT_ONCE // len(freq_mhz))
        for pol, start in itertools.product(range(len(polarisations)), range(0, len(times), step)):
            rows = slice(start, start + step)
            part = _CubeSlice(load=slice(None), pol=pol, time=rows, freq=slice(None))
            data = file.floats("data/data", shape, part)[order]
            readings = {name: values[rows] for name, values in aux.items()}
            readings["polarisation"] = np.full(data.shape[1], polarisations[pol])
            p_load = p_noise = None
            if len(order) == 3:
                p_load, p_noise = data[1:]
            yield Spectra(
                freq_mhz,
                data[0],
                unit=contents.unit,
                time_utc=times[rows, order[0]],
                lst_hours=lst_hours[rows],
                nsamples=_nsamples(file, shape, part),
                model=_model(file, shape, part, order[0], data[0]),
                p_load=p_load,
                p_noise=p_noise,
                flags={name: _flags(file, name, shape, part) for name in _flag_names(file)},
                aux=readings,
                site=site,
                facts=contents.facts,
            )


def _nsamples(file: Hdf5File, shape: tuple[int, ...], part: _CubeSlice) -> Floats:
    nsamples = file.floats("data/nsamples", shape, part).min(axis=0)
    return np.where((nsamples > 0) & np.isfinite(nsamples), nsamples, 0)


def _model(
    file: Hdf5File, shape: tuple[int, ...], part: _CubeSlice, load: int, data: Floats
) -> Floats | None:
    if file.shape("data/model"):
        return np.asarray(file.floats("data/model", shape, part)[load])
    if file.shape("data/residuals"):
        with np.errstate(invalid="ignore"):
            return np.asarray(data - file.floats("data/residuals", shape, part)[load])
    return None


def _frequencies_mhz(file: Hdf5File) -> Floats:
    unit = file.text("metadata/freqs", "unit", "MHz")
    if unit.lower() not in MHZ_PER:
        raise file.source.refuse(f"the frequencies are in {shown(unit)}")
    return file.array("metadata/freqs") * MHZ_PER[unit.lower()]


def _times(file: Hdf5File, n_loads: int) -> Times:
    days = file.array("metadata/times").astype(float)
    if days.ndim != 2 or days.shape[1] != n_loads or not _are_julian_dates(days):
        raise file.source.refuse("metadata/times is not a Julian date for each time and load")
    return _from_julian(days)


def _are_julian_dates(days: Floats) -> bool:
    return bool(((days > 2.42e6) & (days < 2.52e6)).all())


def _from_julian(days: Floats) -> Times:
    # A Julian date in one float is good to 40 microseconds, so whole seconds need rounding.
    return np.rint((days - UNIX_EPOCH_JD) * 86_400_000).astype(np.int64).astype("datetime64[ms]")


def _spans(file: Hdf5File, load_order: list[int]) -> dict[str, NDArray[Any]]:
    """Return each row's span of time and LST, as auxiliary readings, if rows are averages."""
    shape = (*file.shape("metadata/times"), 2)
    if shape[1:] != (len(load_order), 2) or file.shape("metadata/time_ranges") != shape:
        return {}
    days = file.array("metadata/time_ranges").astype(float)[:, load_order[0]]
    if not _are_julian_dates(days):
        return {}
    start_utc, end_utc = _from_julian(days).astype("datetime64[us]").T
    if not (end_utc - start_utc > _LONGEST_CYCLE).any():
        return {}
    spans: dict[str, NDArray[Any]] = {"start_utc": start_utc, "end_utc": end_utc}
    if file.shape("metadata/lst_ranges") == shape:
        lst_hours = file.array("metadata/lst_ranges").astype(float)[:, load_order[0]]
        spans |= {"start_lst_hours": lst_hours[:, 0], "end_lst_hours": lst_hours[:, 1]}
    return spans


def _flag_names(file: Hdf5File) -> list[str]:
    return list(file.find("data/flags") or ())


def _flags(file: Hdf5File, name: str, shape: tuple[int, ...], part: _CubeSlice) -> Bools:
    """Return a flag set by time and channel, either of which it may lack. Any load's counts."""
    group = f"data/flags/{name}/data"
    stored = file.dataset(f"{group}/flags")
    axes = [
        file.array(f"{group}/axes/data{at}", 100).tobytes().decode() for at in range(stored.ndim)
    ]
    sizes = dict(zip(_AXES, shape, strict=True))
    if len(set(axes)) < len(axes) or stored.shape != tuple(map(sizes.get, axes)):
        raise file.source.refuse(f"the flags {shown(name)} do not match the axes of the data")
    flagged = np.asarray(stored[tuple(getattr(part, axis) for axis in axes)]).astype(bool)
    remaining = [axis for axis in axes if axis != "pol"]
    wanted = ("load", "time", "freq")
    flagged = flagged.transpose([remaining.index(axis) for axis in wanted if axis in remaining])
    lacking = tuple(at for at, axis in enumerate(wanted) if axis not in remaining)
    return np.asarray(np.expand_dims(flagged, lacking).any(axis=0))


def _auxiliary(file: Hdf5File, n_times: int, load_order: list[int]) -> dict[str, NDArray[Any]]:
    """Return a value per row for each numeric reading. Some are given for each load."""
    found: dict[str, NDArray[Any]] = {}
    for name in file.find("auxiliary_measurements") or ():
        path = f"auxiliary_measurements/{name}"
        shape = file.shape(path)
        if shape[:1] != (n_times,) or len(shape) > 2 or file.node(path).dtype.kind not in "fiub":
            continue
        values = file.array(path)
        if values.dtype == np.float32:
            # Single precision turns an ADC level of 0.35 into one just below that threshold.
            values = values.astype(str)
        by_load = values.astype(float).reshape(n_times, -1)
        if name == "adcmax":
            found[name] = by_load.max(axis=1)
        elif name == "adcmin":
            found[name] = by_load.min(axis=1)
        elif name == "data_drops" and not _repeats_drops_for_each_load(file):
            found[name] = by_load.sum(axis=1)
        elif by_load.shape[1] == 1:
            found[name] = by_load[:, 0]
        elif by_load.shape[1] == len(load_order):
            found[name] = by_load[:, load_order[0]]
    for name in found.keys() & {"data_drops", "n_blocks", "n_integrations"}:
        found[name] = np.nan_to_num(found[name]).clip(0, 2**53).astype(np.int64)
    return found


def _repeats_drops_for_each_load(file: Hdf5File) -> bool:
    """Recognise our exports of archive format 1, which give each load the whole cycle's drops."""
    can_grow = None in getattr(file.find("data/data"), "maxshape", ())
    return can_grow and file.text("metadata", "history") == "[]"


def _site(file: Hdf5File) -> Site:
    import erfa

    location = file.floats("metadata/telescope/location", (3,))
    if not 6.3e6 < math.hypot(*location) < 6.5e6:
        raise file.source.refuse("the telescope's location is not on the Earth, in metres")
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, location)
    site = Site(
        latitude_deg=round(math.degrees(latitude), 7),
        longitude_deg=round(math.degrees(longitude), 7),
        # Adding zero turns -0.0 into 0.0.
        height_m=round(height_m, 2) + 0,
    )
    away_deg = math.hypot(
        site.latitude_deg - EDGES_SITE.latitude_deg, site.longitude_deg - EDGES_SITE.longitude_deg
    )
    if away_deg < 1e-5:
        return EDGES_SITE
    return site


READER = Reader("gsh5", "2", _recognises, _read)
