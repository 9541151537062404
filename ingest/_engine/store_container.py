"""Storing a container, so that it can be given back as it came.

A small one is kept whole. Of a large one only the bytes between its members are kept, since the
members are stored anyway. That cannot be done if they are compressed.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from edges_archive.ingest import _discovery
from edges_archive.ingest._discovery import CONTAINER, CONTAINER_PARTS, InputFile, Outcome
from edges_archive.ingest._engine import store_file
from edges_archive.ingest._engine.archive_index import ArchiveIndex
from edges_archive.store._files import ORIGINALS, write_table
from edges_archive.store._journal import Blob, Reading
from edges_archive.store._support import BadFileError, counted, open_regular

VERSION = "1"
_PART_BYTES = 1 << 20
_BLOB_BYTES = 16 << 20


def store(
    archive: ArchiveIndex, found: InputFile, sha256: str, inside: Sequence[Outcome]
) -> Outcome:
    """Store a container that gave data. ``inside`` is what became of every file in it."""
    is_small = found.size <= _discovery.KEPT_BYTES
    members = [one for one in inside if one.reading and one.found.depth == found.depth + 1]
    is_kept_in_parts = not is_small and all(map(_can_be_put_back, members))
    options = {}
    if is_kept_in_parts:
        options = {"kept": "in parts"}
    reading = store_file.make_reading(
        sha256,
        found.size,
        kind=CONTAINER,
        reader=CONTAINER,
        reader_version=VERSION,
        options=options,
        metadata={"members": len(inside)},
    )
    is_damaged = any(outcome.status == "refused" for outcome in inside)
    old = archive.reading(sha256)
    if old and old.reading_id == reading.reading_id and archive.is_intact(old):
        return Outcome(found, "known", reading=old, is_damaged=is_damaged)

    blobs = []
    warnings = []
    if is_small:
        blobs = [store_file.store_original(archive.root, found.path, found.label, sha256)]
    elif is_kept_in_parts:
        blobs = _store_parts(archive.root, found, members)
    else:
        warnings.append(_loss_warning(found, inside))
    reading = replace(reading, blobs=blobs)
    return Outcome(found, "read", reading=reading, warnings=tuple(warnings), is_damaged=is_damaged)


def _has_own_bytes(reading: Reading) -> bool:
    """Say whether a file was stored in a form from which its bytes can be given back."""
    tables = {blob.table for blob in reading.blobs}
    return reading.reader == "acq" or bool(tables & {ORIGINALS, CONTAINER_PARTS})


def _can_be_put_back(member: Outcome) -> bool:
    assert member.reading
    return member.found.offset is not None and _has_own_bytes(member.reading)


def _loss_warning(found: InputFile, inside: Sequence[Outcome]) -> str:
    warning = f"{found.label}: too large to keep whole"
    if lost := sum(outcome.reading is None for outcome in inside):
        warning += f", and {lost} of its files were not stored"
    n_read = len(inside) - lost
    return (
        f"{warning}; it is compressed, so it cannot be given back byte for byte, and an export "
        f"gives the {counted(n_read, 'file')} read from it, unpacked"
    )


def _store_parts(root: Path, found: InputFile, members: Sequence[Outcome]) -> list[Blob]:
    """Store every byte of a container that is not a stored member's."""
    blobs = []
    data: list[bytes] = []
    member_ids: list[str | None] = []
    size = 0
    with open_regular(found.path) as stream:
        for between, member_id in _parts(stream, members):
            data.append(between)
            member_ids.append(member_id)
            size += len(between)
            if size >= _BLOB_BYTES:
                blobs.append(_write_parts(root, data, member_ids))
                data, member_ids, size = [], [], 0
    if data:
        blobs.append(_write_parts(root, data, member_ids))
    status = found.path.stat()
    is_same_file = found.container or status.st_mtime_ns == found.modified_ns
    if status.st_size != found.size or not is_same_file:
        raise BadFileError(f"{found.label}: changed while it was being read; ingest it again")
    return blobs


def _parts(stream: BinaryIO, members: Sequence[Outcome]) -> Iterator[tuple[bytes, str | None]]:
    """Yield the bytes between members, each piece with the id of the member after it, if any."""
    for member in sorted(members, key=lambda member: member.found.offset or 0):
        assert member.reading
        start = member.found.offset or 0
        if start < stream.tell():
            continue  # a zip file's members can overlap
        while start - stream.tell() > _PART_BYTES and (block := stream.read(_PART_BYTES)):
            yield block, None
        yield stream.read(min(start - stream.tell(), _PART_BYTES)), member.reading.file_id
        stream.seek(start + member.reading.bytes)
    while block := stream.read(_PART_BYTES):
        yield block, None


def _write_parts(root: Path, data: list[bytes], member_ids: list[str | None]) -> Blob:
    return write_table(root, CONTAINER_PARTS, {"data": data, "member_id": member_ids})
