"""Reflection sweeps: Touchstone, the FieldFox forms, and the legacy csv."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from edges_archive.ingest._discovery import is_reference
from edges_archive.ingest._formats._columns import s_parameters
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    CUT_ROW,
    MHZ_PER,
    Line,
    Problems,
    Rows,
    evident_unit,
    fields,
    frequencies_mhz,
    glimpse,
    head_lines,
    number,
    read_lines,
    read_rows,
    require,
    shown,
    uncommented,
    unit_in,
)

_NOTATIONS = ("db", "ma", "ri")
_SUFFIX = re.compile(r"\.s(\d+)p$", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"[#\s\"]*f[^,;\t]*[,;\t\s\"]+(re|real)[,;\t\s\"]+(im|imag)\W*")
_LEGACY_RESULT = re.compile(r"s11(amb|hot|open|short|lna|ant\w*)?\.csv", re.IGNORECASE)
# An amplifier's input can reflect a little more than it receives, but not this much.
_LARGEST_REFLECTION = 5.0


@dataclass
class _Header:
    """What the lines around the numbers have said so far."""

    option_lines: list[tuple[int, list[str]]] = field(default_factory=list)
    notation: str | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)
    begun: bool = False
    ended: bool = False


@dataclass(frozen=True)
class _Options:
    unit: str | None = None
    parameter: str = "s"
    notation: str | None = None
    reference_ohm: float = 50.0


def _recognises(source: Source) -> bool:
    if _SUFFIX.search(source.name):
        return True
    seen = glimpse(source)
    head = [_words(line.text) for line in head_lines(source)[:60]]
    if ["begin"] in head:
        return any(len(words) > 1 and None not in map(number, words[:2]) for words in head)
    options = (_options(words[1:]) for words in head if words[:1] == ["#"])
    if any(found and found.notation for found in options):
        return bool(seen.rows)
    return seen.width == 3 and _has_column_names(source)


def _has_column_names(source: Source) -> bool:
    return bool(_COLUMN_NAMES.fullmatch(glimpse(source).preamble.rpartition("\n")[2]))


def _read(source: Source) -> Parsed:
    header, problems = _Header(), Problems()
    suffix = _SUFFIX.search(source.name)
    if suffix and suffix[1] not in ("1", "2"):
        raise source.refuse("only sweeps of one or two ports can be read")
    widths = [9] if suffix and suffix[1] == "2" else [3, 9]
    rows = read_rows(source, _data_lines(source, header, problems), widths, problems)
    if header.begun and not header.ended:
        problems.add(rows.lines[-1], "there is no END, so the sweep may be cut short")
    options = _option_line(source, header)
    freq_mhz, used = _frequencies(source, rows, options)
    notation = _notation(source, rows, header, options, problems)
    values = _values(source, rows, notation, options, header)
    if options and options.reference_ohm != 50:
        problems.add(None, f"the values are referred to {options.reference_ohm:g} ohm, not to 50")
    s11 = values[:, 0]
    tables = {"reflections": {"freq_mhz": freq_mhz, "re": s11.real, "im": s11.imag}}
    if values.shape[1] == 4:
        swapped = header.keywords.get("two-port data order") == ["12_21"]
        names = ("s11", "s12", "s21", "s22") if swapped else ("s11", "s21", "s12", "s22")
        tables["s_parameters"] = s_parameters(freq_mhz, dict(zip(names, values.T, strict=True)))
    kind = "vna" if suffix or options or header.begun else "reflection_table"
    named_result = is_reference(source) or _LEGACY_RESULT.fullmatch(source.name)
    if named_result and header.begun and not options and freq_mhz[0] == rows.values[0, 0]:
        kind = "legacy_s11"
    return Parsed(
        kind=kind,
        tables=tables,
        problems=problems.listed(),
        metadata={
            "ports": 1 if values.shape[1] == 1 else 2,
            "reference_ohm": options.reference_ohm if options else 50.0,
        },
        options=used,
    )


def _words(text: str) -> list[str]:
    return fields(text.partition("!")[0].lower().replace("#", "# ", 1))


def _data_lines(source: Source, header: _Header, problems: Problems) -> Iterator[Line]:
    """Yield the lines that should be rows, and note the others in ``header``."""
    width, previous = 0, 0.0
    for line in read_lines(source):
        words = _words(line.text)
        if not words:
            continue
        first = number(words[0])
        if words[0] == "#":
            header.option_lines.append((line.number, words[1:]))
        elif keyword := re.match(r"\s*\[([^]]*)\](.*)", uncommented(line.text).lower()):
            if keyword[1] in ("noise data", "end"):
                return
            header.keywords[keyword[1]] = keyword[2].split()
        elif header.ended and (first is not None or words == ["begin"]):
            raise source.refuse("a second sweep follows END; give each its own file", line.number)
        elif words == ["begin"] and not width:
            header.begun = True
        elif words == ["end"]:
            header.ended = True
        elif len(words) == 1 and words[0] in (*_NOTATIONS, "imp") and not width:
            header.notation = words[0]
        elif width == 9 and len(words) == 5 and first is not None and first <= previous:
            if line.ended:
                return  # Touchstone's noise parameters, which start again at a low frequency.
            yield line
        elif header.begun and not header.ended and not line.ended:
            problems.add(line.number, CUT_ROW)
        elif not header.ended:
            if first is not None:
                width, previous = width or len(words), first
            yield line


def _options(words: list[str]) -> _Options | None:
    """Read the words of an option line, in any order; None if it is some other comment."""
    found: dict[str, str] = {}
    reference_ohm: float | None = 50.0
    remaining = iter(words)
    for word in remaining:
        if word in MHZ_PER:
            found["unit"] = word
        elif word in _NOTATIONS:
            found["notation"] = word
        elif word in ("s", "y", "z", "g", "h"):
            found["parameter"] = word
        elif word[0] == "r":
            reference_ohm = number(word[1:] or next(remaining, ""))
        else:
            return None
    if reference_ohm is None or reference_ohm <= 0:
        return None
    return _Options(**found, reference_ohm=reference_ohm)


def _option_line(source: Source, header: _Header) -> _Options | None:
    valid = [found for _, words in header.option_lines if (found := _options(words))]
    if named := [found for found in valid if found.notation]:
        return named[0]
    for line, words in header.option_lines:
        if len(words) <= 6 and len({*words} & {*_NOTATIONS, *MHZ_PER, "s", "r"}) > 1:
            if _options(words) is None:
                cause = f"the option line {shown('# ' + ' '.join(words))} cannot be read"
                raise source.refuse(cause, line)
            return _options(words)
    return None


def _frequencies(
    source: Source, rows: Rows, options: _Options | None
) -> tuple[NDArray[np.float64], dict[str, str]]:
    if options and options.unit:
        return frequencies_mhz(source, rows, options.unit)
    if (
        options is None
        and _has_column_names(source)
        and (named := unit_in(glimpse(source).preamble))
    ):
        return frequencies_mhz(source, rows, named)
    # An inferred unit is recorded too, so that a later ingest with the option reads the file again.
    if unit := source.options.frequency_unit or (None if options else evident_unit(rows)):
        return frequencies_mhz(source, rows, unit)[0], {"frequency_unit": unit}
    if options is None:
        return frequencies_mhz(source, rows)
    if rows.values[-1, 0] >= 20:
        raise source.refuse(
            f"the option line names no unit, and {rows.values[-1, 0]:g} is hardly GHz, "
            "which Touchstone assumes; say which it is with --frequency-unit"
        )
    return frequencies_mhz(source, rows, "GHz")


def _notation(
    source: Source, rows: Rows, header: _Header, options: _Options | None, problems: Problems
) -> str:
    if stated := (options and options.notation) or header.notation:
        return stated
    if not options and (header.begun or _has_column_names(source)):
        return "ri"
    # Touchstone's default is magnitude and angle; trust it only if the numbers look so.
    first, second = rows.values[:, 1], rows.values[:, 2]
    if not options and ((first < 0).any() or np.abs(second).max() <= _LARGEST_REFLECTION):
        raise source.refuse(
            "nothing says whether the rows are DB, MA or RI; add an option line such as "
            "'# Hz S RI R 50'"
        )
    if not options:
        problems.add(None, "there is no option line; the rows were read as magnitude and angle")
    return "ma"


def _values(
    source: Source, rows: Rows, notation: str, options: _Options | None, header: _Header
) -> NDArray[np.complex128]:
    first, second = rows.values[:, 1::2], rows.values[:, 2::2]
    parameter = options.parameter if options else "s"
    if parameter != "s" and (parameter not in "yz" or first.shape[1] > 1 or header.keywords):
        raise source.refuse(f"these {parameter.upper()} parameters cannot be read; save them as S")
    if notation == "ma":
        require(source, first >= 0, rows.lines, "a magnitude is negative; is the file in dB?")
    with np.errstate(all="ignore"):
        if notation in ("ri", "imp"):
            values = first + 1j * second
        else:
            magnitude = 10 ** (first / 20) if notation == "db" else first
            values = magnitude * np.exp(1j * np.deg2rad(second))
        if notation == "imp":
            values = (values - 50) / (values + 50)
        elif parameter != "s":
            values = (values - 1) / (values + 1) * (1 if parameter == "z" else -1)
        plausible = np.isfinite(values).all(axis=1) & (np.abs(values[:, 0]) < _LARGEST_REFLECTION)
    cause = f"read as {notation.upper()}, the reflection is far above 1; is the notation right?"
    require(source, plausible, rows.lines, cause)
    return values


READER = Reader("vna", "1", _recognises, _read)
