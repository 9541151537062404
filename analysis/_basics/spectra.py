"""The immutable block of spectra that steps take and return."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics.facts import Facts, common_facts, facts_for_unit
from edges_archive.analysis._basics.units import Bools, Floats, Times, plain, utc_times

Unit = Literal["power", "q", "K"]
_PLANES = ("data", "nsamples", "model", "p_load", "p_noise")
# Frequencies in text files are printed to six decimals.
_SAME_CHANNEL_MHZ = 1e-6
# The auxiliary readings of an average that give its first and last cycle.
SPAN_READINGS = ("start_utc", "end_utc", "start_lst_hours", "end_lst_hours")
_NO_FACTS = Facts()


@dataclass(frozen=True)
class Site:
    """Where an antenna stands. Longitude is positive to the east."""

    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0


EDGES_SITE = Site(-26.714778, 116.605528)


@dataclass(frozen=True)
class Stamp:
    """One thing that was done to spectra, with the ids of the files and products it used."""

    step: str
    version: str
    settings: Mapping[str, Any]
    inputs: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Spectra:
    """Spectra with a row per cycle or average, and a column per channel.

    Arrays are plain and read-only, with their unit in their name; the constructor also takes
    astropy quantities and times, and ``freq``, ``quantity``, ``time`` and ``lst`` give them back.
    Raw data have ``unit="power"``: ``data`` is the source position, beside ``p_load`` and
    ``p_noise``. A true flag means rejected. ``aux`` holds a value per row for each name.
    """

    freq_mhz: Floats
    data: Floats
    unit: Unit
    time_utc: Times
    lst_hours: Floats
    nsamples: Floats
    model: Floats | None
    p_load: Floats | None
    p_noise: Floats | None
    flags: Mapping[str, Bools]
    aux: Mapping[str, NDArray[Any]]
    site: Site
    history: tuple[Stamp, ...]
    facts: Facts

    def __init__(
        self,
        freq_mhz: ArrayLike,
        data: ArrayLike,
        *,
        unit: Unit = "K",
        time_utc: Any = "NaT",
        lst_hours: ArrayLike = np.nan,
        nsamples: ArrayLike = 1.0,
        model: ArrayLike | None = None,
        p_load: ArrayLike | None = None,
        p_noise: ArrayLike | None = None,
        flags: Mapping[str, ArrayLike] | None = None,
        aux: Mapping[str, ArrayLike] | None = None,
        site: Site = EDGES_SITE,
        history: Iterable[Stamp] = (),
        facts: Facts = _NO_FACTS,
    ) -> None:
        if unit not in ("power", "q", "K"):
            raise ValueError(f"unit must be 'power', 'q' or 'K', not {unit!r}")
        freq = np.asarray(plain(freq_mhz, "MHz"), float)
        if freq.ndim != 1 or not _is_increasing(freq):
            raise ValueError("freq_mhz must be one row of increasing frequencies")
        in_unit = "K" if unit == "K" else ""
        values = np.atleast_2d(np.asarray(plain(data, in_unit), float))
        if values.ndim != 2 or values.shape[1] != len(freq):
            raise ValueError(f"data has shape {values.shape}, but there are {len(freq)} channels")
        shape, rows = values.shape, values.shape[:1]
        fields: dict[str, Any] = {
            "freq_mhz": _frozen("freq_mhz", freq, freq.shape),
            "data": _frozen("data", values, shape),
            "unit": unit,
            "time_utc": _frozen("time_utc", utc_times(time_utc), rows),
            "lst_hours": _frozen("lst_hours", plain(lst_hours, "h"), rows, float),
            "nsamples": _frozen("nsamples", nsamples, shape, float),
            "flags": MappingProxyType(
                {k: _frozen(f"flag set {k}", v, shape, bool) for k, v in (flags or {}).items()}
            ),
            "aux": MappingProxyType({k: _frozen(k, v, rows) for k, v in (aux or {}).items()}),
            "site": site,
            "history": tuple(history),
            "facts": facts_for_unit(facts, unit),
        }
        for name, plane in (("model", model), ("p_load", p_load), ("p_noise", p_noise)):
            given = plane is not None
            fields[name] = _frozen(name, plain(plane, in_unit), shape, float) if given else None
        self.__dict__.update(fields)

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        band = f", {self.freq_mhz[0]:g}-{self.freq_mhz[-1]:g} MHz" if len(self.freq_mhz) else ""
        steps = " > ".join(stamp.step for stamp in self.history) or "no history"
        return f"<Spectra: {len(self)} x {len(self.freq_mhz)} in {self.unit}{band}; {steps}>"

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        fields |= {"flags": dict(self.flags), "aux": dict(self.aux)}
        return functools.partial(Spectra, **fields), ()

    @functools.cached_property
    def flagged(self) -> Bools:
        """True where any flag set rejects a value, or it is not finite, or has no samples."""
        flagged = ~np.isfinite(self.data)
        if not (_compact(self.nsamples) > 0).all():
            flagged |= ~(self.nsamples > 0)
        for flags in self.flags.values():
            flagged |= flags
        flagged.flags.writeable = False
        return flagged

    @property
    def residuals(self) -> Floats | None:
        """The data less the model, if there is one."""
        return None if self.model is None else self.data - self.model

    @property
    def span_hours(self) -> Floats:
        """The time from each row's first cycle to its last: 0 for one cycle, NaN if unknown."""
        if "start_utc" in self.aux and "end_utc" in self.aux:
            return (self.aux["end_utc"] - self.aux["start_utc"]) / np.timedelta64(1, "h")
        if self.facts.rows == "cycle":
            return np.zeros(len(self))
        return np.full(len(self), np.nan)

    @property
    def freq(self) -> Any:
        """The frequencies, as an astropy quantity."""
        from astropy import units

        return self.freq_mhz << units.MHz

    @property
    def quantity(self) -> Any:
        """The data, as an astropy quantity. Power and Q have no dimension."""
        from astropy import units

        return self.data << (units.K if self.unit == "K" else units.one)

    @property
    def time(self) -> Any:
        """The times, as an astropy time."""
        from astropy.time import Time

        return Time(self.time_utc, scale="utc")

    @property
    def lst(self) -> Any:
        """The sidereal times, as an astropy angle."""
        from astropy import units

        return self.lst_hours << units.hourangle

    def replace(self, **changes: Any) -> "Spectra":
        """Return a copy with some fields changed."""
        return Spectra(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def with_flags(self, name: str, flags: ArrayLike) -> "Spectra":
        """Return a copy with more flags under ``name``; those already under it stay."""
        merged = np.logical_or(flags, self.flags[name]) if name in self.flags else flags
        return self.replace(flags={**self.flags, name: merged})

    def select(
        self,
        rows: Any = None,
        *,
        band_mhz: Any = None,
        lst_hours: Any = None,
        dates: tuple[Any, Any] | None = None,
    ) -> "Spectra":
        """Return some rows and channels.

        ``rows`` is an index, slice or mask. A band and UTC dates include both ends. An LST range
        excludes its end, and wraps if that is the smaller.
        """
        take: Any = slice(None) if rows is None else [rows] if np.isscalar(rows) else rows
        if lst_hours is not None or dates is not None:
            take = np.arange(len(self))[take]
        if lst_hours is not None:
            start, end = (float(plain(edge, "h")) for edge in lst_hours)
            span = 24.0 if end - start >= 24 else (end - start) % 24
            take = take[(self.lst_hours[take] - start) % 24 < span]
        if dates is not None:
            first, last = (utc_times(date)[0].astype("datetime64[D]") for date in dates)
            day = self.time_utc[take].astype("datetime64[D]")
            take = take[(day >= first) & (day <= last)]
        band = slice(None) if band_mhz is None else band_slice(self.freq_mhz, band_mhz)
        planes = {n: getattr(self, n) for n in _PLANES if getattr(self, n) is not None}
        return self.replace(
            freq_mhz=self.freq_mhz[band],
            time_utc=self.time_utc[take],
            lst_hours=self.lst_hours[take],
            flags={name: flags[:, band][take] for name, flags in self.flags.items()},
            aux={name: values[take] for name, values in self.aux.items()},
            **{name: plane[:, band][take] for name, plane in planes.items()},
        )

    @staticmethod
    def join(parts: Iterable["Spectra"]) -> "Spectra":
        """Return the rows of several blocks with the same channels, unit and site, in order.

        Only the auxiliary readings that all of them have are kept.
        """
        blocks = list(parts)
        if not blocks:
            raise ValueError("there are no spectra to join")
        first = blocks[0]
        for block in blocks[1:]:
            _check_joinable(first, block)
        planes = [name for name in _PLANES if getattr(first, name) is not None]
        flag_names = dict.fromkeys(name for block in blocks for name in block.flags)
        history: list[Stamp] = []
        for block in blocks:
            if block.history != first.history or block is first:
                history += block.history
        return first.replace(
            flags={
                name: np.concatenate(
                    [b.flags.get(name, np.zeros_like(b.data, bool)) for b in blocks]
                )
                for name in flag_names
            },
            aux={
                name: np.concatenate([block.aux[name] for block in blocks])
                for name in first.aux
                if all(name in block.aux for block in blocks)
            },
            history=history,
            facts=functools.reduce(common_facts, (block.facts for block in blocks)),
            **{
                name: np.concatenate([getattr(block, name) for block in blocks])
                for name in (*planes, "time_utc", "lst_hours")
            },
        )


_FIELDS = tuple(field.name for field in dataclasses.fields(Spectra))


def band_slice(freq_mhz: Floats, band_mhz: Any) -> slice:
    """Return the channels of a band, both ends included; refuse a band that holds none."""
    low, high = (float(plain(edge, "MHz")) for edge in band_mhz)
    band = slice(int(freq_mhz.searchsorted(low)), int(freq_mhz.searchsorted(high, side="right")))
    if band.start >= band.stop:
        held = f"{freq_mhz[0]:g}-{freq_mhz[-1]:g} MHz" if len(freq_mhz) else "no channels"
        raise ValueError(f"the band {low:g}-{high:g} MHz holds no channel of the data ({held})")
    return band


def same_channels(a_mhz: Floats, b_mhz: Floats) -> bool:
    """Say whether two frequency axes are the same, but for printing."""
    return a_mhz.shape == b_mhz.shape and bool((abs(a_mhz - b_mhz) < _SAME_CHANNEL_MHZ).all())


def _is_increasing(freq: Floats) -> bool:
    """In one pass: NaN fails its comparisons, and only the ends could be infinite."""
    ends_are_finite = not len(freq) or (math.isfinite(freq[0]) and math.isfinite(freq[-1]))
    return ends_are_finite and bool((freq[1:] > freq[:-1]).all())


def _check_joinable(first: Spectra, other: Spectra) -> None:
    if not same_channels(first.freq_mhz, other.freq_mhz):
        raise ValueError(f"cannot join spectra on different channels: {first} and {other}")
    if (first.unit, first.site) != (other.unit, other.site):
        raise ValueError("cannot join spectra with different units or sites")
    for name in _PLANES:
        if (getattr(first, name) is None) != (getattr(other, name) is None):
            raise ValueError(f"cannot join spectra of which only some have a {name}")


def _frozen(name: str, values: Any, shape: tuple[int, ...], dtype: Any = None) -> NDArray[Any]:
    """Return a read-only array. One that its owner could still change is copied."""
    array = np.asarray(values, dtype)
    if array.flags.writeable:
        array = array.copy()
        array.flags.writeable = False
    try:
        return array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Give up a new array, so that ``Spectra`` takes it without a copy."""
    array.flags.writeable = False
    return array


def _compact(array: NDArray[Any]) -> NDArray[Any]:
    """Undo broadcasting."""
    return array[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in array.strides)]
