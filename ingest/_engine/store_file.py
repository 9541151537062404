"""Storing one file's content: its tables, its problems and its original bytes."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.ingest import _acq
from edges_archive.ingest._discovery import role_of
from edges_archive.ingest._engine.archive_index import head_id
from edges_archive.ingest._engine.cycles import CYCLES_VERSION, store_cycles, store_spectra
from edges_archive.ingest._reader import Parsed, Reader, Source
from edges_archive.store._files import ORIGINALS, disk, to_arrow, write_table
from edges_archive.store._journal import Blob, Reading, Role
from edges_archive.store._support import canonical_json, file_id_of, make_id, one_line
from edges_archive.store._tables import TABLES

Problems = Sequence[tuple[int | None, str]]


def store_raw(
    root: Path, source: Source, threads: int, advance: Callable[[int], None] | None
) -> tuple[Reading, Problems]:
    """Store an ACQ file."""
    stored = _acq.store_acq(root, source, threads=threads, advance=advance)
    file_id = file_id_of(stored.sha256)
    metadata = {**stored.metadata, **_stated(stored.instrument, stored.source)}
    role = role_in(source, "acq", metadata)
    count = len(stored.cycles["time_utc"])
    instruments, sources = (np.full(count, name, object) for name in (role.instrument, role.source))
    for first, instrument, load in stored.roles[1:]:
        later = role_in(source, "acq", {**metadata, "stated": [instrument, load]})
        instruments[first:], sources[first:] = later.instrument, later.source
    named = {"instrument": instruments, "source": sources}
    cycles, notes = store_cycles(root, {**stored.cycles, **named, "file_id": file_id})
    reading = make_reading(
        stored.sha256,
        stored.bytes,
        kind="acq",
        reader=("acq", _acq.READER_VERSION),
        # None stands for a joined file whose stretches each keep their own.
        options={key: getattr(role, key) if len({*named[key]}) < 2 else None for key in named},
        metadata={**metadata, **notes, "head_id": head_id(source.head)},
        blobs=[*stored.blobs, cycles, *store_problems(root, file_id, stored.problems)],
    )
    return reading, stored.problems


def store_parsed(
    root: Path, source: Source, sha256: str, reader: Reader, parsed: Parsed
) -> Reading:
    """Store what a reader found, and the file itself."""
    file_id = file_id_of(sha256)
    tables = {name: _input_table(name, file_id, rows) for name, rows in parsed.tables.items()}
    metadata = {**_plain(parsed.metadata), **_stated(parsed.instrument, parsed.source)}
    options = _plain(parsed.options)
    blobs = [write_table(root, name, table) for name, table in tables.items()]
    floats, columns, site = store_spectra(root, _blocks_of(parsed))
    if floats:
        role = role_in(source, parsed.kind, metadata)
        # Spectra that do not say otherwise are of the sky, taken by what the format is named for.
        named = {"instrument": role.instrument or parsed.kind, "source": role.source or "antenna"}
        cycles, notes = store_cycles(root, {**columns, **named, "file_id": file_id}, site)
        blobs, options, metadata = [*blobs, *floats, cycles], options | named, metadata | notes
    original = store_original(root, source, sha256)
    return make_reading(
        sha256,
        original.bytes,
        kind=parsed.kind,
        reader=(reader.name, reader.version),
        options=options,
        metadata=metadata,
        blobs=[*blobs, *store_problems(root, file_id, parsed.problems), original],
    )


def make_reading(
    sha256: str,
    size: int,
    *,
    kind: str,
    reader: tuple[str, str],
    options: dict[str, Any],
    metadata: dict[str, Any],
    blobs: list[Blob],
) -> Reading:
    """Return a reading, with an id that stands for everything that shaped its tables."""
    cycles = CYCLES_VERSION if any(blob.table == "cycles" for blob in blobs) else ""
    return Reading(
        reading_id=make_id(sha256, kind, *reader, canonical_json(options), cycles),
        file_id=file_id_of(sha256),
        sha256=sha256,
        bytes=size,
        kind=kind,
        reader=reader[0],
        reader_version=reader[1],
        options=options,
        metadata=metadata,
        blobs=blobs,
    )


def role_in(source: Source, kind: str, metadata: Mapping[str, Any]) -> Role:
    """Return the role of content at a place. The metadata hold what the content says of it."""
    stated = None if kind == "metadata" else metadata.get("stated")
    header = (metadata.get("header") or {}) if kind == "acq" else metadata
    instrument, load = stated or (None, None)
    return role_of(source, kind, instrument, load, header)


def store_problems(root: Path, file_id: str, problems: Problems) -> list[Blob]:
    """Store a file's problems, if it has any."""
    if not problems:
        return []
    lines, messages = zip(*problems, strict=True)
    columns = {"file_id": file_id, "line": list(lines), "message": list(messages)}
    return [write_table(root, "problems", columns)]


def store_original(root: Path, source: Source, sha256: str) -> Blob:
    """Keep a file verbatim, in bounded memory, refusing one that has changed since it was read."""
    with disk.scratch_path(root) as copy:
        copied, size = disk.copy_synced(source.path, copy)
        if copied != sha256:
            raise source.refuse("changed while it was being read; ingest it again")
        disk.move_into_place(copy, root / ORIGINALS / sha256)
    return Blob(table=ORIGINALS, path=f"{ORIGINALS}/{sha256}", sha256=sha256, bytes=size)


def _blocks_of(parsed: Parsed) -> Iterator[Spectra]:
    given = [parsed.spectra] if isinstance(parsed.spectra, Spectra) else parsed.spectra or []
    try:
        for block in given:
            if not isinstance(block, Spectra):
                raise TypeError(f"a reader yields Spectra, not {type(block).__name__}")
            yield block
    except OSError as error:
        # The reader is still at work, so this is the file's fault and not the archive's.
        raise ValueError(one_line(error)) from None


def _input_table(name: str, file_id: str, columns: Mapping[str, Any]) -> Any:
    if name in TABLES and (TABLES[name].origin != "input" or name == "problems"):
        raise ValueError(f"a reader cannot fill the table {name}")
    return to_arrow(name, {"file_id": file_id, **columns})


def _stated(instrument: str | None, source: str | None) -> dict[str, Any]:
    return {"stated": [instrument, source]} if instrument or source else {}


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values as the journal will give them back."""

    def convert(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)

    text = json.dumps(dict(values), default=convert, ensure_ascii=False)
    return dict(json.loads(text.encode(errors="replace"), parse_constant=lambda _: None))
