"""A worker's part of an ingest: recognise each file, and store it unless it is known."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from edges_archive.ingest import _acq, _discovery
from edges_archive.ingest._discovery import (
    CONTAINER,
    InputFile,
    Outcome,
    UnpackLimits,
    packing_of,
    refused,
    skipped,
    unwanted,
)
from edges_archive.ingest._engine import read_file, store_container
from edges_archive.ingest._engine.archive_index import ArchiveIndex
from edges_archive.ingest._placement import Placer, files_begun_with
from edges_archive.ingest._plugins import built_in_readers
from edges_archive.ingest._reader import HEAD_BYTES, Reader, ReadOptions, Source
from edges_archive.store._files import disk
from edges_archive.store._journal import Reading, Role
from edges_archive.store._support import (
    BadFileError,
    file_id_of,
    file_sha256,
    one_line,
    open_regular,
)

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"


@dataclass(frozen=True)
class IngestContext:
    """What every task of one ingest shares."""

    root: Path
    options: ReadOptions
    supersede: bool
    plugins: tuple[Reader, ...]
    archive: ArchiveIndex
    threads: int = 1
    # Told the size of each piece that is read of a large file, for the progress bar.
    advance: Callable[[int], None] | None = None

    @property
    def placer(self) -> Placer:
        """A first look at where a file goes. The driver decides, knowing all the other files."""
        return Placer(self.archive.places, (), self.supersede)

    def version_of(self, reader_name: str) -> str | None:
        """Return a reader's version, or None for a plug-in that is not loaded."""
        if reader_name == "acq":
            return _acq.READER_VERSION
        if reader_name == CONTAINER:
            return store_container.VERSION
        versions = {reader.name: reader.version for reader in (*self.plugins, *built_in_readers())}
        return versions.get(reader_name)


@dataclass(frozen=True)
class FileBatch:
    """One task for a worker."""

    context: IngestContext
    files: Sequence[InputFile]


def ingest_batch(batch: FileBatch) -> list[Outcome]:
    """Ingest some files. Only a failure of the archive itself raises an exception."""
    return [outcome for found in batch.files for outcome in _ingest_file(batch.context, found)]


def source_of(context: IngestContext, found: InputFile) -> Source:
    """Return a file as readers see it."""
    with open_regular(found.path) as stream:
        head = stream.read(HEAD_BYTES)
    return Source(found.path, found.parts, found.label, head, context.options)


def packing_for(context: IngestContext, source: Source) -> str | None:
    """Return how a file is packed, unless it is a plug-in's own format, as npz might be."""
    packing = packing_of(source.head)
    if packing is None or read_file.recognise(context.plugins, source):
        return None
    return packing


def without_unpacking(context: IngestContext, found: InputFile, sha256: str) -> Outcome | None:
    """Return the outcome for a container that would give nothing new, or else None."""
    if cause := context.placer.why_stale(found, file_id_of(sha256)):
        return skipped(found, cause)
    old = context.archive.reading(sha256)
    if old is None or old.kind != CONTAINER or context.options != ReadOptions():
        return None
    # A container inside another must hand its members on to the outer one's new path.
    if context.supersede or found.container:
        return None
    places = context.archive.places
    placement = context.placer.place(found, old.file_id, Role())
    if placement.previous is None or placement.superseded:
        return None
    members = [places.holdings.files[inner.file_id] for inner in places.under(placement.path)]
    if len(members) != old.metadata["members"]:
        return None
    for reading in (old, *members):
        is_up_to_date = context.version_of(reading.reader) == reading.reader_version
        if not is_up_to_date or read_file.has_wrong_site(reading, context.options):
            return None
        if not context.archive.is_intact(reading):
            return None
    return Outcome(found, "known", reading=old, is_unopened=True)


def _ingest_file(
    context: IngestContext, found: InputFile, limits: UnpackLimits | None = None
) -> list[Outcome]:
    """Return what became of each file in a container, and last what became of the file itself."""
    try:
        source = source_of(context, found)
        if not source.head:
            return [skipped(found, "no data: the file is empty")]
        if source.head.startswith(_LFS_POINTER):
            return [skipped(found, "no data: a Git LFS pointer; 'git lfs pull' fetches the file")]
        if packing := packing_for(context, source):
            return _ingest_container(context, found, packing, limits or UnpackLimits(found.size))
        return [_ingest_content(context, found, source)]
    except BadFileError as error:
        message = one_line(error)
        if message.startswith(" ".join(found.label.split())):
            return [Outcome(found, "refused", message)]
        return [refused(found, message)]
    except OSError as error:
        return [_refuse_if_unreadable(context, found, error)]


def _ingest_container(
    context: IngestContext, found: InputFile, packing: str, limits: UnpackLimits
) -> list[Outcome]:
    sha256 = file_sha256(found.path)
    if outcome := without_unpacking(context, found, sha256):
        return [outcome]
    found = dataclasses.replace(found, file_id=file_id_of(sha256))
    inside: list[Outcome] = []
    without_progress = dataclasses.replace(context, advance=None)

    def ingest_member(member: InputFile | Outcome) -> None:
        if isinstance(member, Outcome):
            inside.append(member)
            return
        try:
            inside.extend(_ingest_file(without_progress, member, limits))
        finally:
            member.path.unlink()

    _discovery.unpack(context.root, found, packing, limits, ingest_member)
    if any(outcome.reading for outcome in inside):
        return [*inside, store_container.store(context.archive, found, sha256, inside)]
    is_one_empty_file = len(inside) == 1 and not inside[0].found.size
    if is_one_empty_file or any(outcome.status == "refused" for outcome in inside):
        return inside
    return [unwanted(found, f"this {packing} file holds nothing that edges-archive reads")]


def _ingest_content(context: IngestContext, found: InputFile, source: Source) -> Outcome:
    reader = read_file.reader_for(context.plugins, source)
    if reader is None and not _acq.recognises(source):
        from edges_archive.ingest._formats import why_unread

        return unwanted(found, why_unread(source))
    # A new ACQ file is hashed as it is read, which saves a pass over a very large file.
    sha256 = ""
    if reader or context.archive.may_have_seen(found.size, source.head):
        sha256 = file_sha256(source.path)
    if sha256 and (cause := context.placer.why_stale(found, file_id_of(sha256))):
        return skipped(found, cause)

    grown_from = _grown_from(context, found)
    old = context.archive.reading(sha256)
    if old:
        outcome = _ingest_again(context, found, source, reader, old)
    else:
        source = _with_inherited_options(context, found, source, grown_from)
        stored = _read(context, source, reader, sha256)
        outcome = read_file.read_outcome(found, source, stored, [])
    return dataclasses.replace(outcome, grown_from=frozenset(old.file_id for old in grown_from))


def _ingest_again(
    context: IngestContext, found: InputFile, source: Source, reader: Reader | None, old: Reading
) -> Outcome:
    """Read known content again only if it is damaged, or might give other tables today."""
    is_intact = context.archive.is_intact(old)
    version = context.version_of(old.reader)
    if version is None:
        # A plug-in's reading is not replaced only because the plug-in is not loaded today.
        if is_intact:
            return read_file.known_outcome(found, source, old)
        return refused(found, f"is damaged in the archive; load the reader {old.reader} to heal it")

    has_same_reader = old.reader == read_file.name_of(reader) and old.reader_version == version
    if is_intact and has_same_reader and not read_file.needs_reading(old, source.options):
        return read_file.known_outcome(found, source, old)
    stored = _read(context, read_file.as_read_before(source, old), reader, old.sha256)
    if is_intact and read_file.gives_nothing_new(context.root, old, stored.reading):
        return read_file.known_outcome(found, source, old)
    return read_file.read_outcome(found, source, stored, old.chosen_options)


def _read(
    context: IngestContext, source: Source, reader: Reader | None, sha256: str
) -> read_file.StoredFile:
    return read_file.read(context.root, source, reader, sha256, context.threads, context.advance)


def _grown_from(context: IngestContext, found: InputFile) -> list[Reading]:
    """Return the stored files, at this place or path, that this one begins with."""
    files = context.archive.places.holdings.files
    candidates = [files[old.file_id] for old in context.placer.could_have_grown(found)]
    shorter = {old.file_id: old for old in candidates if old.bytes < found.size}
    if not shorter:
        return []
    return files_begun_with(found.path, shorter.values())


def _with_inherited_options(
    context: IngestContext, found: InputFile, source: Source, grown_from: list[Reading]
) -> Source:
    """Give new content the options that the user chose for the file that it supersedes."""
    files = context.archive.places.holdings.files
    corrected = [files[old.file_id] for old in context.placer.predecessors(found)]
    for old in reversed([*corrected, *grown_from]):
        source = read_file.as_successor_of(source, old)
    return source


def _refuse_if_unreadable(context: IngestContext, found: InputFile, error: OSError) -> Outcome:
    """Refuse a file that cannot be read. Any other I/O error is the archive's, and ends it all."""
    if found.container is None:
        try:
            file_sha256(found.path)
        except OSError as own:
            return refused(found, own.strerror or one_line(own))
    with disk.naming(context.root):
        raise error
