"""The many spellings of loads, standards and instruments in file and folder names."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_SOURCES = {
    "antenna": ("antenna", "ant", "sky", "antennas11"),
    "ambient": ("ambient", "ambientload", "amb", "ambload", "coldload", "cold"),
    "hot_load": ("hotload", "hot"),
    "open": ("open", "longcableopen", "cableopen", "opencable", "longcableopened"),
    "short": (
        "short",
        "shorted",
        "longcableshorted",
        "longcableshort",
        "cableshort",
        "cableshorted",
        "shortcable",
        "shortedcable",
    ),
    "receiver": ("receiver", "receiverreading", "receiverreadings", "lna"),
    "switch": ("switch", "switchingstate", "internalswitch"),
    "cable": ("cable", "semirigid", "semirigidcable", "semirigidcablehotload"),
}
_SOURCE_OF = {spelling: name for name, spellings in _SOURCES.items() for spelling in spellings}
# Longest first, so that "longcableshorted" is not read as "longcableshort" and a remainder.
_SOURCE = re.compile(
    r"(?:(?:antsim|antennasimulator|antsimulator|simulator|sim)(?P<simulator>[1-9])"
    r"|(?P<noise>noisesource[a-z]*)"
    rf"|(?P<plain>{'|'.join(sorted(_SOURCE_OF, key=len, reverse=True))}))"
)
_INSTRUMENT = re.compile(r"(?<![a-z])(?:(low2|low3|low|mid|high)(?:band)?|edges[-_ ]?(3))(?![a-z])")
_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)_(\d{3})(?:_(\d{1,2})(?:_(\d{1,2})(?:_(\d{1,2}))?)?)?(?!\d)"
)
_CALENDAR_STAMP = re.compile(r"(?<!\d)(20\d{6}_\d{6})(?!\d)")


class SourceAndRun(NamedTuple):
    """What a name such as ``HotLoad02`` says. Either may be missing."""

    source: str | None
    run_number: int | None


def is_ignored(parts: Sequence[str]) -> bool:
    """Say whether a path is marked as not to be used. Give only the parts below what was named."""
    return any(
        re.search(r"\.(old|invalid|ignore)(\.\w{1,4})?$", part.lower())
        or part.startswith("._")
        or part in ("__MACOSX", ".git")
        for part in parts
    )


def words(name: str) -> list[str]:
    """Return a name's runs of letters and digits, in lower case."""
    return re.findall(r"[a-z0-9]+", name.lower())


def stem(name: str) -> str:
    """Return a file's name in lower case, without its suffixes."""
    return re.sub(r"(\.[a-z][a-z0-9]{1,4}|\.7z)+$", "", name.lower())


def source_and_run(name: str) -> SourceAndRun:
    """Return the source that a name starts with, and the run number that follows it."""
    if stamp := _STAMP.search(name):
        name = name[: stamp.start()]
    parts = words(name)
    for count in range(min(len(parts), 4), 0, -1):
        joined = "".join(parts[:count])
        found = _SOURCE.match(joined)
        if found is None:
            continue
        run = joined[found.end() :]
        if not run:
            return SourceAndRun(_source_in(found), None)
        # "Ambient_01_25" holds a run and another number, not run 125.
        if re.fullmatch(r"\d{1,3}", run) and len(run) <= len(parts[count - 1]):
            return SourceAndRun(_source_in(found), int(run))
    return SourceAndRun(None, None)


def _source_in(found: re.Match[str]) -> str:
    if found["simulator"]:
        return f"simulator{found['simulator']}"
    if found["noise"]:
        return "noise_source" + found["noise"].removeprefix("noisesource")
    return _SOURCE_OF[found["plain"]]


def source_named(name: str) -> str | None:
    """Return the source of which this is a whole spelling."""
    joined = "".join(words(name))
    if not _SOURCE.fullmatch(joined):
        return None
    return source_and_run(joined).source


def instrument_in(name: str) -> str | None:
    """Return the instrument that one of a name's words spells."""
    found = _INSTRUMENT.search(name.lower())
    if found is None:
        return None
    return found[1] or "edges3"


def time_in(name: str) -> datetime | None:
    """Return the time in a name, written YYYY_DDD[_HH[_MM[_SS]]] or YYYYMMDD_HHMMSS."""
    try:
        if found := _STAMP.search(name):
            return day_of_year(*(int(part or 0) for part in found.groups()))
        if found := _CALENDAR_STAMP.search(name):
            return datetime.strptime(found[1], "%Y%m%d_%H%M%S")
    except ValueError:
        pass
    return None


def utc_in(name: str, utc_offset_hours: float = 0.0) -> str | None:
    """Return the time in a name as ISO text in UTC, given the zone that it was written in."""
    time = time_in(name)
    if time is None:
        return None
    return (time - timedelta(hours=utc_offset_hours)).isoformat()


def day_of_year(year: int, day: int, hour: int = 0, minute: int = 0, second: int = 0) -> datetime:
    """Return a time given by its day of the year, from 1. Raises ValueError if there is none."""
    if not (1900 < year < 2200 and 1 <= day <= 366):
        raise ValueError(f"{year} has no day {day}")
    time = datetime(year, 1, 1, hour, minute, second) + timedelta(days=day - 1)
    if time.year != year:
        raise ValueError(f"{year} has no day {day}")
    return time
