"""Reading one file with the format readers alone, without an archive."""

import dataclasses
import lzma
from pathlib import Path

import numpy as np

from edges_archive.ingest._discovery.roles import role_of
from edges_archive.ingest._formats import READERS
from edges_archive.ingest._reader import HEAD_BYTES, ReadOptions, Source
from edges_archive.store._files.parquet import to_arrow, to_columns


def source_of(path, parts=None, **options):
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    return Source(path, parts or path.parts, path.name, head, ReadOptions(**options))


def parse(path, **options):
    """Return what the first reader that recognises a file makes of it, or None."""
    source = source_of(path, **options)
    reader = next((reader for reader in READERS if reader.recognises(source)), None)
    parsed = reader and reader.read(source)
    return parsed and dataclasses.replace(parsed, spectra=parsed.spectra and list(parsed.spectra))


def table(parsed, name):
    """Return a table as the archive would store it."""
    stored = to_arrow(name, parsed.tables[name])
    return to_columns(stored.drop_columns("file_id"))


def assert_same_tables(parsed, expected):
    assert parsed.kind == expected.kind
    assert parsed.tables.keys() == expected.tables.keys()
    for name in expected.tables:
        np.testing.assert_equal(table(parsed, name), table(expected, name))


def role(path, kind, header=None, **options):
    """Return the fields that are set in the role of a path, which need not exist."""
    source = Source(Path(path), Path(path).parts, path, b"", ReadOptions(**options))
    found = role_of(source, kind, header, None, {})
    values = {name: getattr(found, name) for name in found.__struct_fields__}
    return {name: value for name, value in values.items() if value is not None}


def unpacked(path, folder):
    if path.suffix != ".xz":
        return path
    (folder / path.stem).write_bytes(lzma.decompress(path.read_bytes()))
    return folder / path.stem
