"""Reflection sweeps: Touchstone, the analysers' CSV files, the legacy csv, and titled tables."""

import re

import numpy as np

from edges_archive.analysis._basics import Complexes
from edges_archive.ingest._discovery import is_reference
from edges_archive.ingest._formats._columns import s_parameters
from edges_archive.ingest._formats._complex_columns import ComplexTable, complex_columns
from edges_archive.ingest._formats._titled_sweeps import (
    TWO_PORT,
    is_titled_sweep,
    read_titled_sweep,
    sweep_header,
    traces_units,
)
from edges_archive.ingest._formats._touchstone import (
    NOTATIONS,
    USUAL_REFERENCE_OHM,
    OptionLine,
    SweepScan,
    has_touchstone_suffix,
    is_begin,
    option_line_of,
    words_of,
)
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.ingest._text import (
    Frequencies,
    NumberRows,
    ProblemLog,
    TableHeader,
    evident_unit,
    floats,
    glimpse,
    head_lines,
    in_mhz,
    read_frequencies,
    read_rows,
    require,
    require_increasing,
    unit_above_rows,
    unit_refusal,
)

_LEGACY_RESULT = re.compile(r"s11(amb|hot|open|short|lna|ant\w*)?\.csv", re.IGNORECASE)
# An amplifier's input can reflect a little more than it receives, but not this much.
_LARGEST_REFLECTION = 5.0
# Above the first, a sweep with no unit is more likely in MHz. No analyser reaches the second.
_DOUBTFUL_GHZ = 20
_HIGHEST_GHZ = 2000
_NO_PHASE = "the sweep has no phase; save real and imaginary parts, or magnitude and phase"


def _recognises(source: Source) -> bool:
    if has_touchstone_suffix(source) or is_titled_sweep(source):
        return True
    head = [words_of(line.text) for line in head_lines(source)[:60]]
    if any(map(is_begin, head)):
        return any(len(words) > 1 and floats(words[:2], finite=True) for words in head)
    is_version_2 = any(words[:1] == ["[version]"] for words in head) and ["#"] in head
    return (is_version_2 or _names_a_notation(source)) and bool(glimpse(source).rows)


def _names_a_notation(source: Source) -> bool:
    for line in head_lines(source)[:400]:
        words = words_of(line.text)
        if words[:1] == ["#"] and (options := option_line_of(words[1:])) and options.notation:
            return True
    return False


def _read(source: Source) -> Parsed:
    problems = ProblemLog()
    scan = SweepScan(source, problems)
    header = _header_to_read_by(source)
    if header:
        table = read_titled_sweep(source, header, scan.rows(), problems)
        options = None
    else:
        rows = _read_by_position(source, scan, problems)
        options = scan.option_line()
        table = _complex_table(source, rows, scan, options, problems)
    if scan.has_begin and not scan.has_end:
        problems.add(table.rows.lines[-1], "there is no END, so the sweep may be cut short")
    frequencies = _frequencies(source, table.rows, options, problems)
    s11 = table.values["s11"]
    cause = "the reflection is far above 1; is the unit in its title right?"
    require(source, np.abs(s11) < _LARGEST_REFLECTION, table.rows.lines, cause)
    tables: dict[str, dict[str, object]] = {
        "reflections": {"freq_mhz": frequencies.mhz, "re": s11.real, "im": s11.imag}
    }
    reference_ohm = _reference_ohm(source, scan, options, table)
    metadata = _reference_metadata(reference_ohm, problems)
    parameters = dict(table.values)
    if "reference_varies" in metadata:
        parameters |= {f"z0_{port}": ohm for port, ohm in enumerate(reference_ohm.T, 1)}
    if len(parameters) > 1:
        tables["s_parameters"] = s_parameters(frequencies.mhz, parameters)
    is_in_mhz = frequencies.mhz[0] == table.rows.values[0, 0]
    return Parsed(
        kind=_kind(source, scan, options, is_in_mhz=is_in_mhz),
        tables=tables,
        problems=problems.listed(),
        metadata={"ports": reference_ohm.shape[1], **metadata},
        options=frequencies.options,
    )


def _header_to_read_by(source: Source) -> TableHeader | None:
    """Return the titles of the columns, unless an option line or the like says what they hold."""
    if _names_a_notation(source):
        return None
    header = sweep_header(source)
    if header is None or any(columns.pair for columns in complex_columns(header)):
        return header
    notation_lines = [[notation] for notation in (*NOTATIONS, "imp")]
    if any(words_of(line.text) in notation_lines for line in head_lines(source)[:60]):
        return None
    return header


def _read_by_position(source: Source, scan: SweepScan, problems: ProblemLog) -> NumberRows:
    seen = glimpse(source)
    is_one_port = not source.name.lower().endswith("2p") and "[version]" not in seen.preamble
    is_all_db = set(traces_units(source)) == {"db"} and not _names_a_notation(source)
    if (seen.width == 2 and len(seen.rows) > 1 and is_one_port) or is_all_db:
        raise source.refuse(_NO_PHASE)
    rows = read_rows(source, scan.rows(), None, problems)
    widths = [3, 9]
    if scan.ports == 2:
        widths = [9 - 2 * scan.is_triangular]
    if rows.values.shape[1] not in widths:
        expected = " or ".join(map(str, widths))
        cause = f"a row of {rows.values.shape[1]} numbers, not {expected}"
        raise source.refuse(cause, rows.lines[0])
    if "mixed-mode order" in scan.keywords:
        raise source.refuse("mixed-mode parameters cannot be read; save them single-ended")
    announced = scan.keywords.get("number of frequencies", [str(len(rows.lines))])
    if floats(announced, finite=True) != [len(rows.lines)]:
        cause = f"there are {len(rows.lines)} frequencies, which is not the number in the header"
        problems.add(rows.lines[-1], cause)
    return rows


def _kind(source: Source, scan: SweepScan, options: OptionLine | None, *, is_in_mhz: bool) -> str:
    is_named_as_result = is_reference(source) or _LEGACY_RESULT.fullmatch(source.name)
    if is_named_as_result and scan.has_begin and not options and is_in_mhz:
        return "legacy_s11"
    if has_touchstone_suffix(source) or options or scan.has_begin:
        return "vna"
    return "reflection_table"


def _frequencies(
    source: Source, rows: NumberRows, options: OptionLine | None, problems: ProblemLog
) -> Frequencies:
    freq = rows.values[:, 0]
    require_increasing(source, freq, rows.lines)
    if options and options.unit:
        return Frequencies(in_mhz(freq, options.unit), {})
    if options is None and (rows.frequency_unit or unit_above_rows(source)):
        return read_frequencies(source, rows, problems)
    if unit := source.options.frequency_unit:
        return Frequencies(in_mhz(freq, unit), {"frequency_unit": unit})
    if options is None:
        evident = evident_unit(freq)
        if evident is None:
            raise unit_refusal(source, freq, rows.lines[0])
        # It is recorded, so that a later ingest with the option reads the file again.
        return Frequencies(in_mhz(freq, evident), {"frequency_unit": evident})
    if freq[-1] > _HIGHEST_GHZ:
        raise source.refuse(
            f"the option line names no unit, and {freq[-1]:g} is hardly GHz, "
            "which Touchstone assumes; say which it is with --frequency-unit"
        )
    if freq[-1] < _DOUBTFUL_GHZ:
        return Frequencies(in_mhz(freq, "GHz"), {})
    problems.add(
        rows.lines[-1],
        f"the option line names no unit, so {freq[-1]:g} was read as GHz, as Touchstone says; "
        "if it is not, give --frequency-unit",
    )
    return Frequencies(in_mhz(freq, "GHz"), {"frequency_unit": "GHz"})


def _notation(
    source: Source,
    rows: NumberRows,
    scan: SweepScan,
    options: OptionLine | None,
    problems: ProblemLog,
) -> str:
    if options:
        return options.notation or scan.framed_notation or "ma"
    if scan.framed_notation or scan.has_begin:
        return scan.framed_notation or "ri"
    # Touchstone's default is magnitude and angle; trust it only if the numbers look so.
    first, second = rows.values[:, 1], rows.values[:, 2]
    if (first < 0).any() or np.abs(second).max() <= _LARGEST_REFLECTION:
        raise source.refuse(
            "nothing says whether the rows are DB, MA or RI; add an option line such as "
            "'# Hz S RI R 50'"
        )
    problems.add(None, "there is no option line; the rows were read as magnitude and angle")
    return "ma"


def _complex_table(
    source: Source,
    rows: NumberRows,
    scan: SweepScan,
    options: OptionLine | None,
    problems: ProblemLog,
) -> ComplexTable:
    """Turn the pairs of numbers in each row into S-parameters."""
    notation = _notation(source, rows, scan, options, problems)
    first, second = rows.values[:, 1::2], rows.values[:, 2::2]
    if notation == "ma":
        require(source, first >= 0, rows.lines, "a magnitude is negative; is the file in dB?")
    with np.errstate(all="ignore"):
        if notation in ("ri", "imp"):
            values = first + 1j * second
        elif notation == "db":
            values = 10 ** (first / 20) * np.exp(1j * np.deg2rad(second))
        else:
            values = first * np.exp(1j * np.deg2rad(second))
        if notation == "imp":
            values = (values - USUAL_REFERENCE_OHM) / (values + USUAL_REFERENCE_OHM)
        elif options and options.parameter != "s":
            values = _as_reflection(source, values, scan, options)
        plausible = np.isfinite(values).all(axis=1) & (np.abs(values[:, 0]) < _LARGEST_REFLECTION)
    cause = f"read as {notation.upper()}, the reflection is far above 1; is the notation right?"
    require(source, plausible, rows.lines, cause)
    names: tuple[str, ...] = TWO_PORT
    if values.shape[1] == 3:
        values = values[:, [0, 1, 1, 2]]
    elif scan.keywords.get("two-port data order") == ["12_21"]:
        names = ("s11", "s12", "s21", "s22")
    return ComplexTable(rows, dict(zip(names, values.T, strict=False)))


def _as_reflection(
    source: Source, values: Complexes, scan: SweepScan, options: OptionLine
) -> Complexes:
    """Turn the impedance or the admittance of one port into its reflection."""
    if options.parameter not in "yz" or values.shape[1] > 1:
        cause = f"these {options.parameter.upper()} parameters cannot be read; save them as S"
        raise source.refuse(cause)
    # Version 1 gives them relative to the reference, and version 2 in ohm or siemens.
    scale_ohm = 1.0
    if "version" in scan.keywords:
        scale_ohm = _stated_reference_ohm(source, scan, options)[0]
    if options.parameter == "z":
        return (values - scale_ohm) / (values + scale_ohm)
    return (1 - values * scale_ohm) / (1 + values * scale_ohm)


def _stated_reference_ohm(
    source: Source, scan: SweepScan, options: OptionLine | None
) -> list[float]:
    if "reference" not in scan.keywords:
        return list((options or OptionLine()).reference_ohm)
    stated = floats(scan.keywords["reference"], finite=True)
    if not stated or min(stated) <= 0:
        raise source.refuse("[Reference] must give each port's impedance in ohm")
    return stated


def _reference_ohm(
    source: Source, scan: SweepScan, options: OptionLine | None, table: ComplexTable
) -> Complexes:
    """Return the impedance to which the values are referred, by frequency and port."""
    shape = (len(table.rows.lines), min(len(table.values), 2))
    if scan.port_impedances_ohm:
        parts = np.frombuffer(scan.port_impedances_ohm)
        if len(parts) == 2 * shape[0] * shape[1]:
            return parts.view(complex).reshape(shape)
        if len(parts) == 2 * shape[0] * shape[1] ** 2:
            # A matrix, with each port's own impedance on its diagonal.
            return parts.view(complex).reshape(*shape, -1).diagonal(axis1=1, axis2=2)
        raise source.refuse("the Port Impedance lines do not give one for each port and row")
    stated = _stated_reference_ohm(source, scan, options)
    if len(stated) not in (1, shape[1]):
        raise source.refuse(f"there are {len(stated)} reference impedances for {shape[1]} ports")
    return np.broadcast_to(np.array(stated, complex), shape)


def _reference_metadata(reference_ohm: Complexes, problems: ProblemLog) -> dict[str, object]:
    """Describe the reference impedance, and warn unless it is the usual one."""
    per_port = np.median(reference_ohm.real, axis=0)
    metadata: dict[str, object] = {"reference_ohm": float(per_port[0])}
    listed = f"{per_port[0]:g}"
    if per_port[0] != per_port[-1]:
        metadata["port_references_ohm"] = per_port.tolist()
        listed += f" and {per_port[-1]:g}"
    if (reference_ohm != per_port).any():
        metadata["reference_varies"] = True
        problems.add(
            None,
            f"the values are referred to port impedances of about {listed} ohm that are complex or "
            "vary with frequency, not to 50; s_parameters has them as z0_1 and z0_2",
        )
    elif (per_port != USUAL_REFERENCE_OHM).any():
        problems.add(None, f"the values are referred to {listed} ohm, not to 50")
    return metadata


READER = Reader("vna", "2", _recognises, _read)
