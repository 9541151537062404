"""What surrounds the pages of a block: its two small columns, its index and Parquet's footer."""

import json
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edges_archive.store._tables import TILES

TILE_CHANNELS = 2048
MAGIC = b"PAR1"
# Ends the index: first cycle, number of cycles, number of channels.
SHAPE = struct.Struct("<3I")

# Numbers from parquet.thrift. A struct is a dict of field number to value.
_INT32, _REQUIRED, _REPEATED, _LIST = 1, 0, 2, 3
_PLAIN, _RLE, _DELTA_BINARY_PACKED = 0, 3, 5
ThriftStruct = dict[int, Any]


class _Long(int):
    """An integer that Thrift declares as i64."""


_TYPE_CODES = {int: 5, _Long: 6, bytes: 8, str: 8, list: 9, dict: 12}


@dataclass(frozen=True)
class Chunk:
    """Where one column of one row group is. Only columns of scalars have ``bounds``."""

    offset: int
    size: int
    values: int
    bounds: tuple[int, int] | None = None


def tile_count(channels: int) -> int:
    """Return how many row groups a block of spectra has."""
    return -(-channels // TILE_CHANNELS)


def plain_page(values: Sequence[int]) -> bytes:
    """Return integers as one uncompressed page with its checksum."""
    body = struct.pack(f"<{len(values)}i", *values)
    crc = (zlib.crc32(body) ^ 1 << 31) - (1 << 31)
    # A DataPageHeader, and the PageHeader around it: type, both sizes and the signed checksum.
    page = {1: len(values), 2: _PLAIN, 3: _RLE, 4: _RLE}
    return _thrift({1: 0, 2: len(body), 3: len(body), 4: crc, 5: page}) + body


def footer(row_groups: list[list[Chunk]], cycles: int) -> bytes:
    """Return the end of a file whose row groups each have a row per cycle."""
    # Each is a SchemaElement: 1 type, 3 repetition, 4 name, 5 children, 6 and 10 logical type.
    schema: list[ThriftStruct] = [{4: "schema", 5: len(TILES.columns)}]
    for column in TILES.columns:
        if column.type == "int32":
            schema.append({1: _INT32, 3: _REQUIRED, 4: column.name})
        else:
            schema.append({3: _REQUIRED, 4: column.name, 5: 1, 6: _LIST, 10: {_LIST: {}}})
            schema.append({3: _REPEATED, 4: "list", 5: 1})
            schema.append({1: _INT32, 3: _REQUIRED, 4: "element"})
    columns = {c.name: {"unit": c.unit, "meaning": c.meaning} for c in TILES.columns}
    notes = {"table": TILES.name, "meaning": TILES.meaning, "columns": json.dumps(columns)}
    text = _thrift(
        {
            1: 1,  # version
            2: schema,
            3: _Long(cycles * len(row_groups)),  # num_rows
            4: [_row_group(chunks, cycles) for chunks in row_groups],
            5: [{1: key, 2: value} for key, value in notes.items()],
            6: "edges-archive",  # created_by
            7: [{1: {}}] * len(TILES.columns),  # readers use bounds only if their order is stated
        }
    )
    return text + struct.pack("<I", len(text)) + MAGIC


def _row_group(chunks: list[Chunk], rows: int) -> ThriftStruct:
    columns = [
        {2: _Long(0), 3: _column(column.name, chunk)}
        for column, chunk in zip(TILES.columns, chunks, strict=True)
    ]
    return {1: columns, 2: _Long(sum(chunk.size for chunk in chunks)), 3: _Long(rows)}


def _column(name: str, chunk: Chunk) -> ThriftStruct:
    column = {
        1: _INT32,  # type
        2: [_RLE, _DELTA_BINARY_PACKED],  # encodings
        3: [name, "list", "element"],  # path_in_schema
        4: 0,  # codec: none
        5: _Long(chunk.values),  # num_values
        6: _Long(chunk.size),  # total_uncompressed_size
        7: _Long(chunk.size),  # total_compressed_size
        9: _Long(chunk.offset),  # data_page_offset
    }
    if chunk.bounds:
        # A column of plain scalars, with statistics: null_count, max_value and min_value.
        least, most = (struct.pack("<i", bound) for bound in chunk.bounds)
        column[2] = [_RLE, _PLAIN]
        column[3] = [name]
        column[12] = {3: _Long(0), 5: most, 6: least}
    return column


def _thrift(value: Any) -> bytes:
    """Return a value in Thrift's compact protocol. Field numbers rise by less than 16."""
    if isinstance(value, int):
        return _varint(value << 1 ^ value >> 63)
    if isinstance(value, str):
        value = value.encode()
    if isinstance(value, bytes):
        return _varint(len(value)) + value
    if isinstance(value, list):
        start = bytes([min(len(value), 15) << 4 | _TYPE_CODES[type(value[0])]])
        if len(value) >= 15:
            start += _varint(len(value))
        return start + b"".join(map(_thrift, value))
    out = bytearray()
    last = 0
    for number, field in value.items():
        out.append(number - last << 4 | _TYPE_CODES[type(field)])
        out += _thrift(field)
        last = number
    return bytes(out) + b"\0"


def _varint(value: int) -> bytes:
    out = bytearray()
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
    return bytes(out)
