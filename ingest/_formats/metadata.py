"""The notes and YAML files of a lab observation. YAML gives plain data only, never an object."""

import math
import re
from collections.abc import Iterator
from typing import Any

import yaml

from edges_archive.ingest._discovery import stem
from edges_archive.ingest._reader import HEAD_BYTES, Parsed, Reader, Source
from edges_archive.ingest._text import decoded, number, shown, stamp_of

MAX_NODES = 10_000
MAX_DEPTH = 20
MAX_CHARACTERS = 1 << 20

_KNOWN_KEY = re.compile(
    r"^\s*(calkit|external_calkit|calkit_match_resistance|resistance_[fm]|entirely_invalid)\s*:",
    re.IGNORECASE | re.MULTILINE,
)
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}
_MEASURED = re.compile(r"(\S+?)\s*(ohms?|\u03a9|(?:deg_? ?|\u00b0 ?)?c)?", re.IGNORECASE)


def _recognises(source: Source) -> bool:
    if not re.search(r"\.ya?ml(\.txt)?$", source.name.lower()):
        return False
    named = stem(source.name) in ("metadata", "definition")
    return named or bool(_KNOWN_KEY.search(decoded(source.head)))


def _read(source: Source) -> Parsed:
    if source.path.stat().st_size > HEAD_BYTES:
        raise source.refuse(f"a metadata file may have at most {HEAD_BYTES} bytes")
    # YAML forbids tabs, which editors insert.
    text = decoded(source.head).expandtabs(4)
    try:
        document = _Builder(source, yaml.parse(text, yaml.BaseLoader)).document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise source.refuse(f"this is not YAML: {cause}", mark and mark.line + 1) from None
    if not isinstance(document, dict):
        raise source.refuse("metadata must be lines of 'key: value', with a space after the colon")
    _require_numbers(source, document)
    stamp = stamp_of(str(document.get("date", "")))
    if stamp and len(days := {f"{day:%Y-%m-%d}" for day in (stamp.mdy, stamp.dmy) if day}) == 1:
        document["date"] = days.pop()
    return Parsed("metadata", metadata=document)


class _Builder:
    """Turns the parser's events into dicts and lists, counting an alias as all that it repeats."""

    def __init__(self, source: Source, events: Iterator[Any]) -> None:
        self._source, self._events = source, events
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._nodes = self._characters = 0

    def document(self) -> Any:
        documents = [
            self._node(next(self._events), 0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise self._source.refuse("the file holds several YAML documents")
        return documents[0] if documents else {}

    def _node(self, event: Any, depth: int) -> Any:
        line, nodes, characters = event.start_mark.line + 1, self._nodes, self._characters
        if getattr(event, "tag", None):
            raise self._source.refuse(f"YAML tags such as {shown(event.tag)} are not read", line)
        if depth > MAX_DEPTH:
            raise self._source.refuse(f"the nesting is over {MAX_DEPTH} levels", line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._source.refuse(
                    f"the alias {shown(str(event.anchor))} is not defined above", line
                )
            value, *size = self._anchors[event.anchor]
            self._count(*size, line=line)
            return value
        self._count(1, len(getattr(event, "value", "")), line=line)
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _scalar(event.value)
            if isinstance(value, str):
                value = value.encode(errors="replace").decode()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._nodes - nodes, self._characters - characters
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._until(yaml.MappingEndEvent):
            key, line = self._node(event, depth + 1), event.start_mark.line + 1
            if isinstance(key, dict | list):
                raise self._source.refuse("a key must be a word or a number", line)
            # Run numbers are written 1, 01 and "01".
            key = re.sub(r"^0+(?=\d+$)", "", str(key).strip().lower())
            value = self._node(next(self._events), depth + 1)
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif found.setdefault(key, value) != value:
                raise self._source.refuse(f"{shown(key)} is given twice, differently", line)
        return merged | found

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _count(self, nodes: int, characters: int, *, line: int) -> None:
        self._nodes += nodes
        self._characters += characters
        if self._nodes > MAX_NODES or self._characters > MAX_CHARACTERS:
            cause = f"with its aliases spelt out, the file is over {MAX_NODES} values or 1 MiB"
            raise self._source.refuse(cause, line)


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"[-+]?\d{1,18}", text, re.ASCII):
        return int(text)
    value = None if "," in text else number(text)
    return text if value is None else value


def _require_numbers(source: Source, document: dict[str, Any]) -> None:
    """Make sure of the values that a calibration uses, which may be typed as "49,98 Ohm"."""
    for key, low, high in (("calkit_match_resistance", 25, 100), ("temperature", -100, 150)):
        if document.get(key) is not None:
            document[key] = _measured(source, key, document[key], low, high)
    measurements = document.get("measurements")
    for key in ("resistance_f", "resistance_m") if isinstance(measurements, dict) else ():
        value = document["measurements"].get(key)
        if isinstance(value, dict):
            runs = {run: _measured(source, key, ohm, 25, 100) for run, ohm in value.items()}
            document["measurements"][key] = runs
        elif value is not None:
            document["measurements"][key] = _measured(source, key, value, 25, 100)


def _measured(source: Source, key: str, value: Any, low: float, high: float) -> float | None:
    if value is None:
        return None
    found = _MEASURED.fullmatch(str(value).strip()[:100])
    parsed = number(found[1]) if found else None
    if not low <= (math.nan if parsed is None else parsed) <= high:
        unit = "degrees C" if key == "temperature" else "ohm"
        raise source.refuse(f"{key} is {shown(str(value))}, not {low} to {high} {unit}")
    return parsed


READER = Reader("metadata", "1", _recognises, _read)
NOTES = Reader("notes", "1", lambda file: stem(file.name) == "notes", lambda _: Parsed("notes"))
