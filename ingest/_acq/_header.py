"""fastspec's headers. A file joined from several has several."""

import re
from typing import Any

Role = tuple[str | None, str | None]

_VERSION = re.compile(r";\s*FASTSPEC\s*(.*)")
_MAX_KEYS = 256
_MAX_VALUE = 1024
_MAX_ROLES = 1000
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


def role_of(header: dict[str, str]) -> Role:
    """Return the instrument and the source that a header names."""
    name = header.get("instrument", "").lower()
    if name in _EDGES3_SOURCES:
        return "edges3", _EDGES3_SOURCES[name]
    return (name if name != "lab" and re.fullmatch(r"[a-z][\w-]{0,31}", name, re.A) else None), None


class Headers:
    """The header in force, and what the headers of whole cycles said."""

    def __init__(self) -> None:
        self.first: dict[str, str] | None = None
        self.roles: list[tuple[int, str | None, str | None]] = []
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
        role = role_of(self._current)
        if self.roles and self.roles[-1][1:] == role:
            return
        if self.roles and len(self.problems) < _MAX_ROLES:
            name = self._current.get("instrument")
            said = f"instrument {name!r}" if name else "no instrument"
            message = f"the file is joined from several; the part from cycle {cycle} names {said}"
            self.problems.append((self._line, message))
        self.roles.append((cycle, *role))

    def describe(self) -> dict[str, Any]:
        """Return the first header that has a whole cycle under it, or else the last."""
        return self._current if self.first is None else self.first
