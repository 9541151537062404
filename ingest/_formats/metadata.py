"""The notes and YAML files of a lab observation."""

import re
from typing import NamedTuple

from edges_archive.ingest._discovery import stem
from edges_archive.ingest._formats._plain_yaml import YamlValue, plain_yaml
from edges_archive.ingest._reader import HEAD_BYTES, Parsed, Reader, Source
from edges_archive.ingest._text import ProblemLog, decoded, number, shown, stamp_of

_KNOWN_KEY = re.compile(
    r"^\s*(calkit|external_calkit|calkit_match_resistance|resistance_[fm]|entirely_invalid)\s*:",
    re.IGNORECASE | re.MULTILINE,
)
_WITH_UNIT = re.compile(r"(\S+?)\s*(ohms?|\u03a9|(?:deg_? ?|\u00b0 ?)?c)?", re.IGNORECASE)
# The match of the female kit, which measures the receiver, and of the male one, for the switch.
_RESISTANCES = ("resistance_f", "resistance_m")
_LISTS_OF_PATHS = ("include", "prefer", "invalid")


class _Plausible(NamedTuple):
    low: float
    high: float
    unit: str


_MATCH = _Plausible(25, 100, "ohm")
_MEASURED = {"calkit_match_resistance": _MATCH, "temperature": _Plausible(-100, 150, "degrees C")}


def _recognises(source: Source) -> bool:
    if not re.search(r"\.ya?ml(\.txt)?$", source.name.lower()):
        return False
    is_named = stem(source.name) in ("metadata", "definition")
    return is_named or bool(_KNOWN_KEY.search(decoded(source.head)))


def _read(source: Source) -> Parsed:
    if source.path.stat().st_size > HEAD_BYTES:
        raise source.refuse(f"a metadata file may have at most {HEAD_BYTES} bytes")
    document = plain_yaml(source, decoded(source.head))
    if not isinstance(document, dict):
        raise source.refuse("metadata must be lines of 'key: value', with a space after the colon")
    problems = ProblemLog()
    for key, plausible in _MEASURED.items():
        if key in document:
            document[key] = _measured(source, key, document[key], plausible)
    if document.get("measurements") is not None:
        document["measurements"] = _measurements(source, document["measurements"], problems)
    for key in _RESISTANCES:
        if key in document:
            problems.add(None, f"{key} is not used, because it is not under 'measurements'")
    for key in _LISTS_OF_PATHS:
        if document.get(key) is not None:
            document[key] = _paths(source, key, document[key])
    if stamp := stamp_of(str(document.get("date", ""))):
        days = {f"{day:%Y-%m-%d}" for day in (stamp.mdy, stamp.dmy) if day}
        if len(days) == 1:
            document["date"] = days.pop()
    return Parsed("metadata", metadata=document, problems=problems.listed())


def _measurements(source: Source, written: YamlValue, problems: ProblemLog) -> YamlValue:
    """Return the match resistances as a number, or a number for each run, under each kit's key.

    The lab's own program writes them the other way round, with the run first.
    """
    if not isinstance(written, dict):
        problems.add(None, "measurements is not lines of 'key: value', so it gives no resistance")
        return written
    found: dict[str, YamlValue] = {}
    for key, value in written.items():
        if key in _RESISTANCES and isinstance(value, dict):
            found[key] = {run: _measured(source, key, ohm, _MATCH) for run, ohm in value.items()}
        elif key in _RESISTANCES:
            found[key] = _measured(source, key, value, _MATCH)
    for key, value in written.items():
        if key in _RESISTANCES:
            continue
        if key.isdecimal() and isinstance(value, dict):
            _add_run(source, found, key, value)
            value = {name: item for name, item in value.items() if name not in _RESISTANCES}
            if not value:
                continue
        found[key] = value
        problems.add(None, f"{shown(key)} under measurements holds something that is not used")
    return found


def _add_run(
    source: Source, found: dict[str, YamlValue], run: str, written: dict[str, YamlValue]
) -> None:
    for key in _RESISTANCES:
        if key not in written:
            continue
        ohm = _measured(source, key, written[key], _MATCH)
        by_run = found.setdefault(key, {})
        if not isinstance(by_run, dict) or by_run.setdefault(run, ohm) != ohm:
            raise source.refuse(f"{key} of run {run} is given twice")


def _paths(source: Source, key: str, written: YamlValue) -> YamlValue:
    if not isinstance(written, list):
        written = [written]
    if any(isinstance(item, dict | list | bool) for item in written):
        raise source.refuse(f"{key} must be a list of folders or files")
    return [str(item) for item in written if item is not None]


def _measured(source: Source, key: str, value: YamlValue, plausible: _Plausible) -> float | None:
    """Read a value that a calibration uses, which may be typed as "49,98 Ohm"."""
    if value is None:
        return None
    if found := _WITH_UNIT.fullmatch(str(value).strip()[:100]):
        parsed = number(found[1])
        if parsed is not None and plausible.low <= parsed <= plausible.high:
            return parsed
    expected = f"{plausible.low} to {plausible.high} {plausible.unit}"
    raise source.refuse(f"{key} is {shown(str(value))}, not {expected}")


READER = Reader("metadata", "2", _recognises, _read)
NOTES = Reader("notes", "1", lambda source: stem(source.name) == "notes", lambda _: Parsed("notes"))
