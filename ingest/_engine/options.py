"""The user's options: checking them, and carrying them over when a file is read again."""

import dataclasses
import math

from edges_archive.ingest._reader import ReadOptions
from edges_archive.ingest._sites import parse_site, site_text
from edges_archive.store._journal import Reading
from edges_archive.store._support import ArchiveError, suggest

OPTION_NAMES = tuple(field.name for field in dataclasses.fields(ReadOptions))
# These two say what was measured. They change a file's role, and never its values.
SUBJECT = ("instrument", "source")

_CHOICES = {"date_order": ("mdy", "dmy"), "frequency_unit": ("Hz", "kHz", "MHz", "GHz")}
_LARGEST_DICKE_K = 100_000


def checked_options(options: ReadOptions) -> ReadOptions:
    """Refuse options that make no sense. Return the rest, spelt as they are stored."""
    for name, choices in _CHOICES.items():
        value = getattr(options, name)
        if value is not None and value not in choices:
            raise ArchiveError(f"{name} cannot be {value!r}; {suggest(str(value), choices)}")
    if options.utc_offset_hours is not None and not -12 <= options.utc_offset_hours <= 14:
        raise ArchiveError(f"utc_offset_hours is {options.utc_offset_hours}, not from -12 to 14")
    if options.survey_mhz is not None and not 0 < options.survey_mhz < math.inf:
        raise ArchiveError(f"survey_mhz is {options.survey_mhz}, which is not a frequency")
    for name in SUBJECT:
        value = getattr(options, name)
        if value is not None and not (value and value.isprintable()):
            raise ArchiveError(f"{name} cannot be {value!r}")
    if options.site is not None:
        options = dataclasses.replace(options, site=_checked_site(options.site))
    if options.dicke_scale is not None:
        options = dataclasses.replace(options, dicke_scale=_checked_scale(options.dicke_scale))
    return options


def given_names(options: ReadOptions) -> list[str]:
    """Return the names of the options that have a value."""
    return [name for name in OPTION_NAMES if getattr(options, name) is not None]


def filled_from(options: ReadOptions, reading: Reading, names: list[str]) -> ReadOptions:
    """Fill the named options from an earlier reading, where they have no value yet."""
    for name in names:
        value = _stored_option(reading, name)
        if name in OPTION_NAMES and value is not None and getattr(options, name) is None:
            options = dataclasses.replace(options, **{name: value})  # type: ignore[arg-type]
    return options


def options_of(reading: Reading, options: ReadOptions = ReadOptions()) -> ReadOptions:  # noqa: B008
    """Return the options that a file was read with, but for those that ``options`` gives."""
    return filled_from(options, reading, list(reading.options))


def would_change(options: ReadOptions, reading: Reading) -> bool:
    """Say whether reading a file with these options might give other tables than it has."""
    for name in given_names(options):
        if name in reading.options:
            if getattr(options, name) != _stored_option(reading, name):
                return True
        # A scale is recorded only once it is given, so its absence does not show it to be unused.
        elif name == "dicke_scale" and reading.kind != "acq":
            return True
    return False


def _stored_option(reading: Reading, name: str) -> object:
    value = reading.options.get(name)
    if isinstance(value, list):
        return tuple(value)  # JSON has no tuples
    return value


def _checked_site(site: object) -> str:
    if dataclasses.is_dataclass(site) and not isinstance(site, type):
        site = dataclasses.astuple(site)
    if isinstance(site, tuple | list):
        site = ",".join(map(str, site))
    return site_text(parse_site(str(site)))


def _checked_scale(scale: tuple[float, float] | str) -> tuple[float, float]:
    try:
        if isinstance(scale, str):
            t_ns_k, t_load_k = map(float, scale.split(","))
        else:
            t_ns_k, t_load_k = map(float, scale)
    except (TypeError, ValueError):
        raise ArchiveError(
            f"dicke_scale is {scale!r}; give T_NS,T_LOAD in K, such as 400,300"
        ) from None
    if not (0 < t_ns_k < _LARGEST_DICKE_K and 0 <= t_load_k < _LARGEST_DICKE_K):
        raise ArchiveError(
            f"dicke_scale is {t_ns_k:g},{t_load_k:g}; T_NS must be above 0 K, T_LOAD not below, "
            f"and both under {_LARGEST_DICKE_K} K"
        )
    return t_ns_k, t_load_k
