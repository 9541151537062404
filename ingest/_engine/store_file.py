"""Storing one file's content: its tables, its problems and its original bytes."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Site, Spectra
from edges_archive.ingest import _acq
from edges_archive.ingest._discovery import role_of
from edges_archive.ingest._engine import cycles
from edges_archive.ingest._engine.archive_index import head_id
from edges_archive.ingest._engine.quicklook import with_quicklook
from edges_archive.ingest._reader import Parsed, Reader, Source, TableColumns
from edges_archive.ingest._sites import parse_site, site_named, site_text
from edges_archive.store._files import ORIGINALS, disk, to_arrow, write_table
from edges_archive.store._journal import Blob, Reading, Role
from edges_archive.store._quicklook import QUICKLOOK, lacks_quicklook, quicklook_table
from edges_archive.store._support import (
    BadFileError,
    canonical_json,
    file_id_of,
    make_id,
    one_line,
)
from edges_archive.store._tables import TABLES

# A line, or None for the file as a whole, and a message.
LineAndMessage = tuple[int | None, str]


@dataclass(frozen=True)
class StoredFile:
    """A file whose tables are on disk, ready to be committed."""

    reading: Reading
    problems: Sequence[LineAndMessage]


def store_raw(
    root: Path, source: Source, threads: int, advance: Callable[[int], None] | None
) -> StoredFile:
    """Store an ACQ file."""
    stored = _acq.store_acq(root, source, threads=threads, advance=advance)
    file_id = file_id_of(stored.sha256)
    metadata = stored.metadata | _stated(stored.instrument, stored.source)
    subjects = _subject_columns(source, stored, metadata)
    site, site_doubts = _site_of_acq(source, stored)
    table = cycles.store_cycles(root, {**stored.cycles, **subjects, "file_id": file_id}, site)

    role = role_in(source, "acq", metadata)
    options: dict[str, object] = {}
    for name, column in subjects.items():
        # None stands for a joined file whose stretches each keep their own.
        options[name] = None
        if len(set(column)) < 2:
            options[name] = getattr(role, name)
    if site != EDGES_SITE or cycles.site_in_header(stored.header) not in (None, site):
        options["site"] = site_text(site)

    problems = [*site_doubts, *stored.problems]
    reading = make_reading(
        stored.sha256,
        stored.bytes,
        kind="acq",
        reader="acq",
        reader_version=_acq.READER_VERSION,
        options=options,
        metadata={**metadata, **table.metadata, "head_id": head_id(source.head)},
        blobs=[*stored.blobs, table.blob, *store_problems(root, file_id, problems)],
    )
    if lacks_quicklook(reading):
        quicklook = quicklook_table(file_id, stored.cycles | subjects, stored.coarse)
        reading = replace(reading, blobs=[*reading.blobs, write_table(root, QUICKLOOK, quicklook)])
    return StoredFile(reading, problems)


def store_parsed(
    root: Path, source: Source, sha256: str, reader: Reader, parsed: Parsed
) -> StoredFile:
    """Store what a reader found, and the file itself."""
    file_id = file_id_of(sha256)
    metadata = _as_json(parsed.metadata) | _stated(parsed.instrument, parsed.source)
    options = _as_json(parsed.options)
    blobs = []
    for name, given in parsed.tables.items():
        for columns in _blocks_of_table(given):
            blobs.append(_store_input_table(root, name, file_id, columns))

    chosen_site = None
    if source.options.site:
        chosen_site = parse_site(source.options.site)
    spectra = cycles.store_spectra(root, _blocks_of_spectra(parsed), chosen_site)
    if spectra.blobs:
        role = role_in(source, parsed.kind, metadata)
        # Spectra that do not say otherwise are of the sky, taken by what the format is named for.
        subject = {"instrument": role.instrument or parsed.kind, "source": role.source or "antenna"}
        columns = {**spectra.cycles, **subject, "file_id": file_id}
        table = cycles.store_cycles(root, columns, spectra.site)
        blobs += [*spectra.blobs, table.blob]
        options |= subject
        metadata |= table.metadata
        if spectra.site != spectra.site_in_file:
            options["site"] = site_text(spectra.site)

    original = store_original(root, source.path, source.label, sha256)
    reading = make_reading(
        sha256,
        original.bytes,
        kind=parsed.kind,
        reader=reader.name,
        reader_version=reader.version,
        options=options,
        metadata=metadata,
        blobs=[*blobs, *store_problems(root, file_id, parsed.problems), original],
    )
    return StoredFile(with_quicklook(root, reading), parsed.problems)


def make_reading(
    sha256: str,
    size: int,
    *,
    kind: str,
    reader: str,
    reader_version: str,
    options: Mapping[str, object],
    metadata: Mapping[str, object],
    blobs: Sequence[Blob] = (),
) -> Reading:
    """Return a reading, with an id that stands for everything that shaped its tables."""
    cycles_version = ""
    if any(blob.table == "cycles" for blob in blobs):
        cycles_version = cycles.CYCLES_VERSION
    shaped_by = (kind, reader, reader_version, canonical_json(options), cycles_version)
    return Reading(
        reading_id=make_id(sha256, *shaped_by),
        file_id=file_id_of(sha256),
        sha256=sha256,
        bytes=size,
        kind=kind,
        reader=reader,
        reader_version=reader_version,
        options=dict(options),
        metadata=dict(metadata),
        blobs=list(blobs),
    )


def role_in(source: Source, kind: str, metadata: Mapping[str, Any]) -> Role:
    """Return the role of content at a place. The metadata hold what the content says of it."""
    instrument = load = None
    # A YAML file's metadata are the user's own, whatever their keys.
    if kind != "metadata" and metadata.get("stated"):
        instrument, load = metadata["stated"]
    if kind == "acq":
        return role_of(source, kind, instrument, load, metadata.get("header") or {})
    return role_of(source, kind, instrument, load, metadata)


def store_problems(root: Path, file_id: str, problems: Sequence[LineAndMessage]) -> list[Blob]:
    """Store a file's problems, if it has any."""
    if not problems:
        return []
    columns = {
        "file_id": file_id,
        "line": [line for line, _ in problems],
        "message": [message for _, message in problems],
    }
    return [write_table(root, "problems", columns)]


def store_original(root: Path, path: Path, label: str, sha256: str) -> Blob:
    """Keep a file verbatim, in bounded memory, refusing one that has changed since it was read."""
    with disk.scratch_path(root) as copy:
        copied_sha256, size = disk.copy_synced(path, copy)
        if copied_sha256 != sha256:
            raise BadFileError(f"{label}: changed while it was being read; ingest it again")
        disk.move_into_place(copy, root / ORIGINALS / sha256)
    return Blob(table=ORIGINALS, path=f"{ORIGINALS}/{sha256}", sha256=sha256, bytes=size)


def _subject_columns(
    source: Source, stored: _acq.StoredAcq, metadata: Mapping[str, object]
) -> dict[str, NDArray[np.object_]]:
    """Return each cycle's instrument and source. They change within a file joined from several."""
    role = role_in(source, "acq", metadata)
    count = len(stored.cycles["time_utc"])
    instruments = np.full(count, role.instrument, object)
    sources = np.full(count, role.source, object)
    for stretch in stored.stretches[1:]:
        role = role_in(source, "acq", {**metadata, "stated": [stretch.instrument, stretch.source]})
        instruments[stretch.first_cycle :] = role.instrument
        sources[stretch.first_cycle :] = role.source
    return {"instrument": instruments, "source": sources}


def _site_of_acq(source: Source, stored: _acq.StoredAcq) -> tuple[Site, list[LineAndMessage]]:
    """Return the site that the user or the headers name, and any doubts about it."""
    if source.options.site:
        return parse_site(source.options.site), []
    known = {site: name for name in stored.site_names if (site := site_named(name))}
    if len(known) > 1:
        raise source.refuse(
            f"it is joined from files of several sites ({', '.join(known.values())}); "
            "split it, or give --site if they are one"
        )
    site = next(iter(known), EDGES_SITE)
    headers = [{"site": name} for name in stored.site_names] or [stored.header]
    doubts = [cycles.doubt_about_site(source, header, site) for header in headers]
    return site, [(None, doubt) for doubt in doubts if doubt]


def _blocks_of_table(given: TableColumns | Iterator[TableColumns]) -> Iterator[TableColumns]:
    if isinstance(given, Mapping):
        yield given
        return
    try:
        yield from given
    except OSError as error:
        raise _fault_of_the_file(error) from None


def _blocks_of_spectra(parsed: Parsed) -> Iterator[Spectra]:
    if isinstance(parsed.spectra, Spectra):
        yield parsed.spectra
        return
    try:
        for block in parsed.spectra or []:
            if not isinstance(block, Spectra):
                raise TypeError(f"a reader yields Spectra, not {type(block).__name__}")
            yield block
    except OSError as error:
        raise _fault_of_the_file(error) from None


def _fault_of_the_file(error: OSError) -> ValueError:
    """The reader was still at work, so the error must not be taken for the archive's."""
    return ValueError(one_line(error))


def _store_input_table(root: Path, name: str, file_id: str, columns: TableColumns) -> Blob:
    if name in TABLES and (TABLES[name].origin != "input" or name == "problems"):
        raise ValueError(f"a reader cannot fill the table {name}")
    return write_table(root, name, to_arrow(name, {"file_id": file_id, **columns}))


def _stated(instrument: str | None, source: str | None) -> dict[str, object]:
    if instrument or source:
        return {"stated": [instrument, source]}
    return {}


def _as_json(values: Mapping[str, object]) -> dict[str, object]:
    """Return values as the journal will give them back."""

    def convert(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        return str(value)

    text = json.dumps(dict(values), default=convert, ensure_ascii=False)
    return dict(json.loads(text.encode(errors="replace"), parse_constant=lambda _: None))
