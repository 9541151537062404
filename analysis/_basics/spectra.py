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

from edges_archive.analysis._basics.arrays import frozen, read_only, unbroadcast
from edges_archive.analysis._basics.display import curve_svg, table_html
from edges_archive.analysis._basics.facts import Facts, common_facts, facts_for_unit
from edges_archive.analysis._basics.ranges import band_slice, lst_range, same_channels, time_range
from edges_archive.analysis._basics.records import EDGES_SITE, Site, Stamp
from edges_archive.analysis._basics.units import Bools, Floats, Times, plain, utc_times

Unit = Literal["power", "q", "K"]
# The fields that have a value for each row and channel.
_PLANES = ("data", "nsamples", "model", "p_load", "p_noise")
_NO_FACTS = Facts()


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Spectra:
    """Spectra with a row per cycle or average, and a column per channel.

    Each parameter is also an attribute, as a plain, read-only array. Astropy quantities and times
    are converted on the way in, and `freq`, `quantity`, `time` and `lst` give them back.

    Parameters
    ----------
    freq_mhz : array_like, shape (channels,)
        Increasing frequencies, in MHz.
    data : array_like, shape (rows, channels) or (channels,)
        The spectra. For raw powers, those of the source position.
    unit : {"K", "q", "power"}
        The unit of ``data``.
    time_utc : array_like or astropy Time, shape (rows,)
        Each row's time; for an average, its cycles' mean.
    lst_hours : array_like, shape (rows,)
        Each row's sidereal time, in hours; for an average, its cycles' mean.
    nsamples : array_like, broadcast to (rows, channels)
        The count behind each value. ``facts.counts`` says what is counted.
    model : array_like, shape (rows, channels), optional
        A smooth model of the data, in their unit.
    p_load, p_noise : array_like, shape (rows, channels), optional
        For raw powers, those on the load, and on the load plus the noise source.
    flags : mapping of str to array_like, optional
        A mask for each step that flagged, broadcast to (rows, channels). True means rejected.
    aux : mapping of str to array_like, optional
        Auxiliary readings, each of shape (rows,).
    site : Site
        Where the antenna stands.
    history : iterable of Stamp
        The steps so far.
    facts : Facts
        What the spectra are. By default nothing is known but their unit.

    Raises
    ------
    ValueError
        If the frequencies do not increase, or a shape or unit does not fit.

    Examples
    --------
    >>> spectra = Spectra([60, 70, 80], [[3000, 2000, 1500], [3100, 2100, 1600]])
    >>> spectra.select(0, band_mhz=(65, 85)).data
    array([[2000., 1500.]])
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
        astropy_unit = "K" if unit == "K" else ""
        values = np.atleast_2d(np.asarray(plain(data, astropy_unit), float))
        if values.ndim != 2 or values.shape[1] != len(freq):
            raise ValueError(f"data has shape {values.shape}, but there are {len(freq)} channels")
        shape = values.shape
        rows = shape[:1]
        masks = {k: frozen(f"flag set {k}", v, shape, bool) for k, v in (flags or {}).items()}
        readings = {k: frozen(k, v, rows) for k, v in (aux or {}).items()}
        # Set directly, since the class is frozen.
        self.__dict__.update(
            freq_mhz=frozen("freq_mhz", freq, freq.shape),
            data=frozen("data", values, shape),
            unit=unit,
            time_utc=frozen("time_utc", utc_times(time_utc), rows),
            lst_hours=frozen("lst_hours", plain(lst_hours, "h"), rows, float),
            nsamples=frozen("nsamples", nsamples, shape, float),
            flags=MappingProxyType(masks),
            aux=MappingProxyType(readings),
            site=site,
            history=tuple(history),
            facts=facts_for_unit(facts, unit),
        )
        for name, plane in (("model", model), ("p_load", p_load), ("p_noise", p_noise)):
            if plane is not None:
                plane = frozen(name, plain(plane, astropy_unit), shape, float)
            self.__dict__[name] = plane

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        size = f"{len(self)} x {len(self.freq_mhz)} in {self.unit}"
        if len(self.freq_mhz):
            size += f", {self.freq_mhz[0]:g}-{self.freq_mhz[-1]:g} MHz"
        return f"<Spectra: {size}; {self._steps_so_far()}>"

    def _steps_so_far(self) -> str:
        return " > ".join(stamp.step for stamp in self.history) or "no history"

    def _repr_html_(self) -> str:
        rows = {"Data": str(self.facts)}
        if len(self.freq_mhz):
            rows["Band"] = f"{self.freq_mhz[0]:g} to {self.freq_mhz[-1]:g} MHz"
        times = self.time_utc[~np.isnat(self.time_utc)].astype("datetime64[s]")
        if len(times):
            rows["UTC"] = f"{times.min()} to {times.max()}"
        if self.flags and self.data.size:
            shares = [f"{name} {unbroadcast(m).mean():.1%}" for name, m in self.flags.items()]
            rows["Flagged"] = ", ".join(shares)
        rows["History"] = self._steps_so_far()
        page = table_html(f"Spectra: {len(self)} rows of {len(self.freq_mhz)} channels", rows)
        # The first row that has data; a mean of all rows would read gigabytes.
        for row in range(min(len(self), 64)):
            one = self.select(row)
            values = np.where(one.flagged[0], np.nan, one.data[0])
            if plot := curve_svg(self.freq_mhz, values, f"Row {row}, in {self.unit}"):
                return page + plot
        return page

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {name: getattr(self, name) for name in _FIELDS}
        fields |= {"flags": dict(self.flags), "aux": dict(self.aux)}
        return functools.partial(Spectra, **fields), ()

    @functools.cached_property
    def flagged(self) -> Bools:
        """True where any flag set rejects a value, or it is not finite, or has no samples."""
        flagged = ~np.isfinite(self.data)
        if not (unbroadcast(self.nsamples) > 0).all():
            flagged |= ~(self.nsamples > 0)
        for flags in self.flags.values():
            flagged |= flags
        return read_only(flagged)

    @property
    def residuals(self) -> Floats | None:
        """The data less the model, if there is one."""
        if self.model is None:
            return None
        return self.data - self.model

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
        """Return a copy with some fields changed.

        Parameters
        ----------
        **changes
            New values, named as the parameters of `Spectra`.

        Returns
        -------
        Spectra
            The copy, which shares its unchanged arrays with these spectra.
        """
        return Spectra(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def with_flags(self, name: str, flags: ArrayLike) -> "Spectra":
        """Return a copy with more flags.

        Parameters
        ----------
        name : str
            The flag set. Any flags that are already in it stay.
        flags : array_like of bool, broadcast to (rows, channels)
            True where a value is rejected.

        Returns
        -------
        Spectra
            The flagged copy.
        """
        if name in self.flags:
            flags = np.logical_or(flags, self.flags[name])
        return self.replace(flags={**self.flags, name: flags})

    def select(
        self,
        rows: Any = None,
        *,
        band_mhz: Any = None,
        lst_hours: Any = None,
        dates: Any = None,
    ) -> "Spectra":
        """Return some rows and channels.

        Parameters
        ----------
        rows : int, slice, indices or mask, optional
            The rows to choose from. By default, all.
        band_mhz : pair of float or Quantity, optional
            The lowest and highest frequency, in MHz. Both ends are included.
        lst_hours : pair of float or Quantity, optional
            A range of sidereal time, in hours. It excludes its end, and wraps if that is the
            smaller. An average is judged by its mean LST.
        dates : pair of dates or times, optional
            The first and last, in UTC, such as "2016-09-06", "2016:250" or "2016-09-06T14:30".
            A last date is included whole, and a last time is excluded.

        Returns
        -------
        Spectra
            The selection, which may have no rows.

        Raises
        ------
        ValueError
            If the band holds no channel, a range cannot be read, or the rows have no LST.
        """
        take: Any = rows
        if rows is None:
            take = slice(None)
        elif np.isscalar(rows):
            take = [rows]
        if lst_hours is not None or dates is not None:
            take = np.arange(len(self))[take]
        if lst_hours is not None:
            if not self.facts.lst_known:
                raise ValueError(
                    "these averages do not say which LSTs they cover, so lst_hours cannot select "
                    "among them; select by dates, or from raw cycles"
                )
            take = take[lst_range(lst_hours).contains(self.lst_hours[take])]
        if dates is not None:
            take = take[time_range(dates).contains(self.time_utc[take])]
        band = slice(None) if band_mhz is None else band_slice(self.freq_mhz, band_mhz)
        return self.replace(
            freq_mhz=self.freq_mhz[band],
            time_utc=self.time_utc[take],
            lst_hours=self.lst_hours[take],
            flags={name: flags[:, band][take] for name, flags in self.flags.items()},
            aux={name: values[take] for name, values in self.aux.items()},
            **{name: getattr(self, name)[:, band][take] for name in _planes_of(self)},
        )

    @staticmethod
    def join(parts: Iterable["Spectra"]) -> "Spectra":
        """Return the rows of several blocks of spectra, in order.

        Parameters
        ----------
        parts : iterable of Spectra
            Blocks with the same channels, site and level of calibration.

        Returns
        -------
        Spectra
            All the rows, with the auxiliary readings that every block has.

        Raises
        ------
        ValueError
            If there are no blocks, or they do not match.
        """
        blocks = list(parts)
        if not blocks:
            raise ValueError("there are no spectra to join")
        first = blocks[0]
        facts = first.facts
        history = list(first.history)
        for block in blocks[1:]:
            _check_joinable(first, block)
            facts = common_facts(facts, block.facts)
            if block.history != first.history:
                history += block.history
        flags = {}
        for name in dict.fromkeys(name for block in blocks for name in block.flags):
            masks = [block.flags.get(name, np.zeros_like(block.data, bool)) for block in blocks]
            flags[name] = read_only(np.concatenate(masks))
        aux = {
            name: np.concatenate([block.aux[name] for block in blocks])
            for name in first.aux
            if all(name in block.aux for block in blocks)
        }
        arrays = {
            name: read_only(np.concatenate([getattr(block, name) for block in blocks]))
            for name in (*_planes_of(first), "time_utc", "lst_hours")
        }
        return first.replace(flags=flags, aux=aux, history=history, facts=facts, **arrays)


_FIELDS = tuple(field.name for field in dataclasses.fields(Spectra))


def _planes_of(spectra: Spectra) -> list[str]:
    return [name for name in _PLANES if getattr(spectra, name) is not None]


def _is_increasing(freq: Floats) -> bool:
    # NaN fails the comparison, and only the ends could be infinite.
    if len(freq) and not (math.isfinite(freq[0]) and math.isfinite(freq[-1])):
        return False
    return bool((freq[1:] > freq[:-1]).all())


def _check_joinable(first: Spectra, other: Spectra) -> None:
    if not same_channels(first.freq_mhz, other.freq_mhz):
        raise ValueError(f"cannot join spectra on different channels: {first} and {other}")
    if first.unit != other.unit or first.site != other.site:
        raise ValueError("cannot join spectra with different units or sites")
    for name in _PLANES:
        if (getattr(first, name) is None) != (getattr(other, name) is None):
            raise ValueError(f"cannot join spectra of which only some have a {name}")
