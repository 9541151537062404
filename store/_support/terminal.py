"""Tables and sizes as text for a terminal."""

import decimal
from collections.abc import Iterable, Sequence
from typing import Any

# A file's name could otherwise move the cursor or change the terminal's state.
_CONTROLS = {code: repr(chr(code))[1:-1] for code in (*range(32), *range(127, 160))}


def printable(text: str) -> str:
    """Return text on one line, with control characters spelt out."""
    return text.translate(_CONTROLS)


def aligned(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return rows under a header, with numbers to the right."""
    rows = list(rows)
    columns = []
    for position, title in enumerate(header):
        values = [row[position] for row in rows]
        cells = [printable(title), *map(_cell, values)]
        width = max(map(len, cells))
        cells.insert(1, "-" * width)
        if any(map(_is_number, values)):
            columns.append([cell.rjust(width) for cell in cells])
        else:
            columns.append([cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def size_text(size_bytes: float) -> str:
    """Return a size in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB"):
        if size_bytes < 999.5:
            return f"{size_bytes:.3g} {unit}"
        size_bytes /= 1000
    return f"{size_bytes:.3g} TB"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural or noun + 's'}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | decimal.Decimal) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if value is None:
        return ""
    return printable(str(value))
