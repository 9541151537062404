"""fastspec's headers. A file joined from several has several."""

import re
from typing import NamedTuple

_VERSION = re.compile(r";\s*FASTSPEC\s*(.*)")
_MAX_KEYS = 256
_MAX_VALUE = 1024
_MAX_STRETCHES = 1000
# EDGES-3 writes the switched-in source where the others write the instrument.
_EDGES3_SOURCES = {
    "ant": "antenna",
    "antenna": "antenna",
    "amb": "ambient",
    "ambient": "ambient",
    "hot": "hot_load",
    "open": "open",
    "short": "short",
}


class HeaderStretch(NamedTuple):
    """Consecutive cycles whose headers name the same instrument and source, or none."""

    first_cycle: int
    instrument: str | None = None
    source: str | None = None


def stretch_under(header: dict[str, str], first_cycle: int = 0) -> HeaderStretch:
    """Return the instrument and the source that a header names."""
    name = header.get("instrument", "").lower()
    if name in _EDGES3_SOURCES:
        return HeaderStretch(first_cycle, "edges3", _EDGES3_SOURCES[name])
    if name != "lab" and re.fullmatch(r"[a-z][\w-]{0,31}", name, re.ASCII):
        return HeaderStretch(first_cycle, name)
    return HeaderStretch(first_cycle)


class Headers:
    """The header in force, and what the headers of whole cycles said."""

    def __init__(self) -> None:
        self.first: dict[str, str] | None = None
        self.stretches: list[HeaderStretch] = []
        self.site_names: list[str] = []
        self.problems: list[tuple[int | None, str]] = []
        self._current: dict[str, str] = {}
        self._line = 1
        self._is_open = False
        self._is_used = False
        self._had_drops = False

    def add(self, text: bytes, line: int) -> bool:
        """Take a line that starts with a semicolon, and say whether it begins a header."""
        try:
            words = text.decode().strip()
        except UnicodeDecodeError:
            words = text.decode("latin-1").strip()
        if version := _VERSION.match(words):
            key, value = "fastspec_version", version[1]
        elif words.startswith(";--"):
            key, _, value = words[3:].partition(":")
        else:
            return False
        begins = bool(version) or not self._is_open
        if begins:
            self._current, self._line, self._is_open, self._is_used = {}, line, True, False
        if len(self._current) < _MAX_KEYS:
            self._current[key.strip()[:_MAX_VALUE]] = value.strip()[:_MAX_VALUE]
        return begins

    def end(self) -> None:
        """Note that entries have begun."""
        self._is_open = False

    def use(self, cycle: int, line: int, has_drops: bool) -> None:
        """Note that a whole cycle lies under the header in force."""
        if self._is_used and self._had_drops and not has_drops:
            self._current, self._line = {}, line  # a pxspec file, which has no header, begins
        elif self._is_used:
            return
        self._is_used, self._had_drops = True, has_drops
        if self.first is None:
            self.first = self._current
        site = self._current.get("site")
        if site and site not in self.site_names and len(self.site_names) < _MAX_STRETCHES:
            self.site_names.append(site)
        self._begin_stretch(stretch_under(self._current, cycle))

    def describe(self) -> dict[str, str]:
        """Return the first header that has a whole cycle under it, or else the last."""
        if self.first is None:
            return self._current
        return self.first

    def _begin_stretch(self, new: HeaderStretch) -> None:
        if not self.stretches:
            self.stretches.append(new)
            return
        last = self.stretches[-1]
        if (last.instrument, last.source) == (new.instrument, new.source):
            return
        self.stretches.append(new)
        if len(self.problems) < _MAX_STRETCHES:
            said = "no instrument"
            if name := self._current.get("instrument"):
                said = f"instrument {name!r}"
            part = f"the part from cycle {new.first_cycle} names {said}"
            self.problems.append((self._line, f"the file is joined from several; {part}"))
