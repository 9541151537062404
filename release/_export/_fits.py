"""Tables as FITS binary tables, streamed, with units and checksums."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from edges_archive.catalog import unit_of
from edges_archive.release._export._tables import Rows, as_simple, batches
from edges_archive.store._support import ArchiveError

_BLOCK_BYTES = 2880
_MOST_COLUMNS = 999
_NULL_INTEGER = int(np.iinfo(np.int64).min)
_SPELLINGS = {"ohm": "Ohm", "%": "10**-2", "B": "byte"}
_PRIMARY_CARDS = [("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)]
_PUNCTUATION = b":;<=>?@[\\]^_`"


@dataclass
class _FitsColumn:
    """A column as FITS will hold it, with what only a pass over the rows can tell."""

    name: str
    kind: pa.DataType
    width: int = 1
    has_nulls: bool = False

    @property
    def form(self) -> tuple[str, str]:
        """The FITS format, and the numpy type with the same bytes."""
        if self.kind == pa.string():
            return f"{self.width}A", f"S{self.width}"
        return {"bool": ("L", "S1"), "int64": ("K", ">i8"), "double": ("D", ">f8")}[str(self.kind)]


def write_fits(
    path: Path,
    rows: Rows,
    *,
    units: Mapping[str, str] | None = None,
    name: str = "DATA",
    header: Mapping[str, str] | None = None,
) -> None:
    """Write rows as extension 1. Equal rows give equal bytes.

    ``units`` replace those that the columns' names imply. ``header`` adds keywords to the table's.
    """
    if len(rows.schema) > _MOST_COLUMNS:
        raise ArchiveError(f"a FITS table holds at most {_MOST_COLUMNS} columns")
    names = _names(rows.schema.names)
    empty = [_simple(pa.array([], field.type)) for field in rows.schema]
    columns = [_FitsColumn(called, array.type) for called, array in zip(names, empty, strict=True)]
    # The width of text is known only after the last row, so rows wait in a temporary file.
    with tempfile.TemporaryFile(dir=path.parent) as spool, path.open("wb") as stream:
        count = _spool(rows, columns, spool)
        layout = np.dtype([(column.name, column.form[1]) for column in columns])
        given = [(units or {}).get(key, unit_of(key)) for key in rows.schema.names]
        cards = [
            *_shape_cards(layout.itemsize, count, len(columns)),
            *_column_cards(columns, given),
            ("EXTNAME", _ascii(name.upper())),
            ("TIMESYS", "UTC"),
            *((key, _ascii(text)) for key, text in (header or {}).items()),
        ]
        stream.write(_header(_PRIMARY_CARDS, 0))
        start = stream.tell()
        stream.write(_header(cards, 0))
        datasum = _write_rows(spool, layout, stream)
        stream.seek(start)
        stream.write(_header(cards, datasum))


def _spool(rows: Rows, columns: list[_FitsColumn], spool: IO[bytes]) -> int:
    schema, count = pa.schema([(column.name, column.kind) for column in columns]), 0
    with pa.ipc.new_stream(spool, schema) as writer:
        for batch in batches(rows):
            arrays = [_simple(array) for array in batch.columns]
            for column, array in zip(columns, arrays, strict=True):
                column.has_nulls |= array.null_count > 0
                if column.kind == pa.string():
                    column.width = max(column.width, pc.max(pc.binary_length(array)).as_py() or 0)
            writer.write_batch(pa.record_batch(arrays, schema=schema))
            count += batch.num_rows
    spool.seek(0)
    return count


def _simple(array: pa.Array) -> pa.Array:
    """Return a column as truth values, 64-bit integers, doubles or ASCII text."""
    simple = as_simple(array)
    if simple.type != pa.string() or pc.all(pc.ascii_is_printable(simple), min_count=0).as_py():
        return simple
    return pa.array([text and _ascii(text) for text in simple.to_pylist()], pa.string())


def _write_rows(spool: IO[bytes], layout: np.dtype[Any], stream: IO[bytes]) -> int:
    total, size, rest = 0, 0, b""
    for batch in pa.ipc.open_stream(spool):
        table = np.empty(batch.num_rows, layout)
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            table[name] = _values(array)
        size += stream.write(table.tobytes())
        words = rest + table.tobytes()
        whole = len(words) - len(words) % 4
        total, rest = _sum(words[:whole], total), words[whole:]
    stream.write(bytes(-size % _BLOCK_BYTES))
    return _sum(rest + bytes(-len(rest) % 4), total)


def _values(array: pa.Array) -> NDArray[Any]:
    if array.type == pa.bool_():
        array = pc.if_else(array, "T", "F")
    if array.type == pa.string():
        coded = array.fill_null("").dictionary_encode()
        return np.array(coded.dictionary.to_pylist(), "S")[coded.indices.to_numpy()]
    return array.fill_null(_NULL_INTEGER if array.type == pa.int64() else np.nan).to_numpy()


def _shape_cards(row_bytes: int, rows: int, fields: int) -> list[tuple[str, Any]]:
    return [
        ("XTENSION", "BINTABLE"),
        ("BITPIX", 8),
        ("NAXIS", 2),
        ("NAXIS1", row_bytes),
        ("NAXIS2", rows),
        ("PCOUNT", 0),
        ("GCOUNT", 1),
        ("TFIELDS", fields),
    ]


def _column_cards(columns: list[_FitsColumn], units: list[str]) -> Iterator[tuple[str, Any]]:
    for number, (column, unit) in enumerate(zip(columns, units, strict=True), 1):
        yield f"TTYPE{number}", column.name
        yield f"TFORM{number}", column.form[0]
        if unit and column.kind in (pa.int64(), pa.float64()):
            yield f"TUNIT{number}", _SPELLINGS.get(unit, unit)
        if column.has_nulls and column.kind == pa.int64():
            yield f"TNULL{number}", _NULL_INTEGER


def _header(cards: list[tuple[str, Any]], datasum: int) -> bytes:
    """Return a header whose checksum makes its unit sum to all ones. It holds no time."""
    from astropy.io import fits

    header = fits.Header([*cards, ("CHECKSUM", "0" * 16), ("DATASUM", str(datasum))])
    header["CHECKSUM"] = _checksum_text(_sum(header.tostring().encode(), datasum) ^ 0xFFFFFFFF)
    return bytes(header.tostring().encode())


def _sum(data: bytes, total: int) -> int:
    """Add 32-bit words in ones' complement."""
    total += int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    while total >> 32:
        total = (total & 0xFFFFFFFF) + (total >> 32)
    return total


def _checksum_text(checksum: int) -> str:
    """Spread each byte over four letters or digits, as the FITS checksum convention says."""
    letters = bytearray(16)
    for position, byte in enumerate(checksum.to_bytes(4)):
        share = byte // 4 + ord("0")
        for word, (first, second) in ((0, (share + byte % 4, share)), (2, (share, share))):
            while first in _PUNCTUATION or second in _PUNCTUATION:
                first, second = first + 1, second - 1
            letters[4 * word + position], letters[4 * word + 4 + position] = first, second
    return (letters[-1:] + letters[:-1]).decode()


def _names(names: list[str]) -> list[str]:
    """Return distinct names of letters, digits and underscores, as FITS readers expect."""
    chosen: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:60] or "column"
        spellings = (plain, *(f"{plain}_{n}" for n in range(2, len(names) + 2)))
        free = next(spelling for spelling in spellings if spelling.lower() not in chosen)
        chosen[free.lower()] = free
    return list(chosen.values())


def _ascii(text: str) -> str:
    return re.sub(r"[^ -~]", lambda found: ascii(found[0])[1:-1], text)
