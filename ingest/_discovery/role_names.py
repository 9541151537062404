"""The many spellings of loads, standards and instruments in file and folder names."""

import re
from datetime import datetime, timedelta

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


def words(name: str) -> list[str]:
    """Return a name's runs of letters and digits, in lower case."""
    return re.findall(r"[a-z0-9]+", name.lower())


def stem(name: str) -> str:
    """Return a file's name in lower case, without its suffixes."""
    return re.sub(r"(\.[a-z][a-z0-9]{1,4}|\.7z)+$", "", name.lower())


def source_and_run(name: str) -> tuple[str | None, int | None]:
    """Return the source that a name starts with, and the run number that follows it."""
    stamp = _STAMP.search(name)
    parts = words(name[: stamp.start()] if stamp else name)
    for count in range(min(len(parts), 4), 0, -1):
        joined = "".join(parts[:count])
        found = _SOURCE.match(joined)
        if found is None or not re.fullmatch(r"\d{0,3}", rest := joined[found.end() :]):
            continue
        # "Ambient_01_25" holds a run and another number, not run 125.
        if rest and len(rest) > len(parts[count - 1]):
            continue
        if found["simulator"]:
            return f"simulator{found['simulator']}", int(rest) if rest else None
        source = "noise_source" + found["noise"][11:] if found["noise"] else None
        return source or _SOURCE_OF[found["plain"]], int(rest) if rest else None
    return None, None


def source_named(name: str) -> str | None:
    """Return the source of which this is a whole spelling."""
    joined = "".join(words(name))
    return source_and_run(joined)[0] if _SOURCE.fullmatch(joined) else None


def instrument_in(name: str) -> str | None:
    """Return the instrument that one of a name's words spells."""
    found = _INSTRUMENT.search(name.lower())
    return None if found is None else found[1] or "edges3"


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


def day_of_year(year: int, day: int, hour: int = 0, minute: int = 0, second: int = 0) -> datetime:
    """Return a time given by its day of the year, from 1. Raises ValueError if there is none."""
    if not (1900 < year < 2200 and 1 <= day <= 366):
        raise ValueError(f"{year} has no day {day}")
    time = datetime(year, 1, 1, hour, minute, second) + timedelta(days=day - 1)
    if time.year != year:
        raise ValueError(f"{year} has no day {day}")
    return time
