"""YAML as plain data of a bounded size. It never builds an object."""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import yaml

from edges_archive.ingest._reader import Source
from edges_archive.ingest._text import number, shown

YamlValue: TypeAlias = "dict[str, YamlValue] | list[YamlValue] | str | float | None"

MAX_NODES = 10_000
MAX_DEPTH = 20
MAX_CHARACTERS = 1 << 20

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}


class _Anchored(NamedTuple):
    """A value that aliases may repeat, and how much each of them adds."""

    value: YamlValue
    nodes: int
    characters: int


def plain_yaml(source: Source, text: str) -> YamlValue:
    """Return a document. Its keys are in lower case, and numbers among them lose leading zeros."""
    try:
        # YAML forbids tabs, which editors insert.
        events = yaml.parse(text.expandtabs(4), yaml.BaseLoader)
        return _YamlBuilder(source, events).document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise source.refuse(f"this is not YAML: {cause}", mark and mark.line + 1) from None


class _YamlBuilder:
    """Turns the parser's events into dicts and lists, counting an alias as all that it repeats."""

    def __init__(self, source: Source, events: Iterator[yaml.Event]) -> None:
        self._source = source
        self._events = events
        self._anchors: dict[str, _Anchored] = {}
        self._nodes = 0
        self._characters = 0

    def document(self) -> YamlValue:
        documents = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                document = self._node(next(self._events), 0)
                if document is not None:
                    documents.append(document)
        if len(documents) > 1:
            raise self._source.refuse("the file holds several YAML documents")
        if not documents:
            return {}
        return documents[0]

    def _node(self, event: yaml.Event, depth: int) -> YamlValue:
        line = _line_of(event)
        anchor = getattr(event, "anchor", None)
        if tag := getattr(event, "tag", None):
            raise self._source.refuse(f"YAML tags such as {shown(tag)} are not read", line)
        if depth > MAX_DEPTH:
            raise self._source.refuse(f"the nesting is over {MAX_DEPTH} levels", line)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(anchor), line)
        nodes_before, characters_before = self._nodes, self._characters
        self._count(nodes=1, characters=len(getattr(event, "value", "")), line=line)
        value: YamlValue
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event.value, is_quoted=bool(event.style))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(depth)
        if anchor:
            self._anchors[anchor] = _Anchored(
                value, self._nodes - nodes_before, self._characters - characters_before
            )
        return value

    def _alias(self, anchor: str, line: int) -> YamlValue:
        if anchor not in self._anchors:
            raise self._source.refuse(f"the alias {shown(anchor)} is not defined above", line)
        anchored = self._anchors[anchor]
        self._count(nodes=anchored.nodes, characters=anchored.characters, line=line)
        return anchored.value

    def _mapping(self, depth: int) -> dict[str, YamlValue]:
        found: dict[str, YamlValue] = {}
        merged: dict[str, YamlValue] = {}
        for event in self._until(yaml.MappingEndEvent):
            written = self._node(event, depth + 1)
            if isinstance(written, dict | list):
                raise self._source.refuse("a key must be a word or a number", _line_of(event))
            # Run numbers are written 1, 01 and "01".
            key = re.sub(r"^0+(?=\d+$)", "", str(written).strip().lower())
            value = self._node(next(self._events), depth + 1)
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif found.setdefault(key, value) != value:
                cause = f"{shown(key)} is given twice, differently"
                raise self._source.refuse(cause, _line_of(event))
        return merged | found

    def _until(self, end: type) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _count(self, *, nodes: int, characters: int, line: int) -> None:
        self._nodes += nodes
        self._characters += characters
        if self._nodes > MAX_NODES or self._characters > MAX_CHARACTERS:
            cause = f"with its aliases spelt out, the file is over {MAX_NODES} values or 1 MiB"
            raise self._source.refuse(cause, line)


def _line_of(event: yaml.Event) -> int:
    assert event.start_mark is not None
    return int(event.start_mark.line) + 1


def _scalar(text: str, *, is_quoted: bool) -> YamlValue:
    if not is_quoted:
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if re.fullmatch(r"[-+]?\d{1,18}", text, re.ASCII):
            return int(text)
        if "," not in text and (value := number(text)) is not None:
            return value
    # An escape can spell half a character, which could not be stored.
    return text.encode(errors="replace").decode()
