"""A worker's part of an ingest: recognise each file, and store it unless it is known."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from edges_archive.ingest import _acq, _discovery
from edges_archive.ingest._discovery import (
    CONTAINER,
    Budget,
    Found,
    Outcome,
    packing_of,
    refused,
    skipped,
    unwanted,
)
from edges_archive.ingest._engine import store_file
from edges_archive.ingest._engine.archive_index import Known
from edges_archive.ingest._formats import READERS, why_unread
from edges_archive.ingest._reader import HEAD_BYTES, Reader, ReadOptions, Source
from edges_archive.store._files import disk
from edges_archive.store._journal import Reading, Role
from edges_archive.store._support import BadFileError, file_sha256, one_line

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
_OPTIONS = [field.name for field in dataclasses.fields(ReadOptions)]
_MOST_WARNINGS = 5
_CONTAINER_VERSION = "1"


@dataclass(frozen=True)
class Job:
    """What every task of one ingest shares. ``advance`` hears of bytes read within a file."""

    root: Path
    options: ReadOptions
    plugins: tuple[Reader, ...]
    known: Known
    threads: int = 1
    advance: Callable[[int], None] | None = None


def take_batch(task: tuple[Job, Sequence[Found]]) -> list[Outcome]:
    """Take some files. Only a failure of the archive itself is an exception."""
    job, batch = task
    return [outcome for found in batch for outcome in take(job, found)]


def take(job: Job, found: Found, budget: Budget | None = None) -> list[Outcome]:
    """Return what became of a file, after what became of each file in it."""
    try:
        source = source_of(job, found)
        if not source.head:
            return [skipped(found, "no data: the file is empty")]
        if source.head.startswith(_LFS_POINTER):
            return [skipped(found, "no data: a Git LFS pointer; 'git lfs pull' fetches the file")]
        if packing := packing_for(job, source):
            return _take_container(job, found, packing, budget or Budget(found.size))
        return [_take_content(job, found, source)]
    except BadFileError as error:
        message = one_line(error)
        named = message.startswith(" ".join(found.label.split()))
        return [Outcome(found, "refused", message) if named else refused(found, message)]
    except OSError as error:
        return [_blame(job, found, error)]


def source_of(job: Job, found: Found) -> Source:
    """Return a file as readers see it."""
    with found.path.open("rb") as stream:
        return Source(found.path, found.parts, found.label, stream.read(HEAD_BYTES), job.options)


def packing_for(job: Job, source: Source) -> str | None:
    """Return how a file is packed, unless it is a plug-in's own format, as npz might be."""
    packing = packing_of(source.head)
    return None if packing is None or _recognise(job.plugins, source) else packing


def known_container(job: Job, found: Found, sha256: str) -> list[Outcome] | None:
    """Return the outcome for a container that would give nothing new, without unpacking it."""
    old = job.known.reading(sha256)
    if old is None or old.kind != CONTAINER or job.options != ReadOptions():
        return None
    members = job.known.members(old, found.stored)
    versions = _versions(job)
    if members is None or not all(
        versions.get(r.reader) == r.reader_version and job.known.is_intact(r)
        for r in (old, *members)
    ):
        return None
    return [Outcome(found, "known", reading=old, members=len(members))]


def store_container(job: Job, found: Found, sha256: str, inside: Sequence[Outcome]) -> Outcome:
    """Note a container that gave data, and keep it whole if it is small."""
    is_kept = found.size <= _discovery.KEPT_BYTES
    blobs = [store_file.store_original(job.root, source_of(job, found), sha256)] if is_kept else []
    reading = store_file.make_reading(
        sha256,
        found.size,
        kind=CONTAINER,
        reader=(CONTAINER, _CONTAINER_VERSION),
        options={},
        metadata={"members": len(inside)},
        blobs=blobs,
    )
    old = job.known.reading(sha256)
    lost = 0 if is_kept else sum(outcome.reading is None for outcome in inside)
    warning = f"{found.label}: too large to keep whole, and {lost} of its files were not stored"
    is_known = old and old.reading_id == reading.reading_id and job.known.is_intact(old)
    warnings = (warning,) if lost else ()
    return Outcome(found, "known" if is_known else "read", reading=reading, warnings=warnings)


def _take_container(job: Job, found: Found, packing: str, budget: Budget) -> list[Outcome]:
    sha256 = file_sha256(found.path)
    if known := known_container(job, found, sha256):
        return known
    inside: list[Outcome] = []
    quiet = dataclasses.replace(job, advance=None)

    def take_member(member: Found | Outcome) -> None:
        if isinstance(member, Outcome):
            inside.append(member)
            return
        try:
            inside.extend(take(quiet, member, budget))
        finally:
            member.path.unlink()

    _discovery.unpack(job.root, found, packing, budget, take_member)
    if any(outcome.reading for outcome in inside):
        return [*inside, store_container(job, found, sha256, inside)]
    if any(outcome.status == "refused" for outcome in inside):
        return inside
    if len(inside) == 1 and not inside[0].found.size:
        return inside
    return [unwanted(found, f"this {packing} file holds nothing that edges-archive reads")]


def _take_content(job: Job, found: Found, source: Source) -> Outcome:
    reader = _recognise(job.plugins, source)
    # By content ACQ comes before the other formats, and by its suffix alone after them.
    if not reader and not _acq.recognises(dataclasses.replace(source, parts=("",))):
        reader = _recognise(READERS, source)
    if not reader and not _acq.recognises(source):
        return unwanted(found, why_unread(source))
    is_worth_hashing = reader or job.known.may_hold(found.size, source.head)
    sha256 = file_sha256(source.path) if is_worth_hashing else ""
    old = job.known.reading(sha256)
    if old and old.reader not in _versions(job):
        # A plug-in's reading is not replaced only because the plug-in is not loaded today.
        if job.known.is_intact(old):
            return _known(found, source, old)
        return refused(found, f"is damaged in the archive; load the reader {old.reader} to heal it")
    wanted = (reader.name, reader.version) if reader else ("acq", _acq.READER_VERSION)
    is_intact = old is not None and job.known.is_intact(old)
    if old and is_intact and (old.reader, old.reader_version) == wanted and _agrees(job, old):
        return _known(found, source, old)
    reading, problems = _read(job, _remembering(source, old), reader, sha256)
    if old and is_intact and old.reading_id == reading.reading_id:
        return _known(found, source, old)
    warnings = _warnings(found, problems)
    return Outcome(found, "read", reading=reading, role=_role(source, reading), warnings=warnings)


def _versions(job: Job) -> dict[str, str]:
    """Return the version of every reader at hand."""
    versions = {reader.name: reader.version for reader in (*job.plugins, *READERS)}
    return versions | {"acq": _acq.READER_VERSION, CONTAINER: _CONTAINER_VERSION}


def _known(found: Found, source: Source, reading: Reading) -> Outcome:
    role = _role(source, reading)
    implied = store_file.role_in(source, reading.kind, reading.metadata)
    warnings = tuple(
        f"{found.label}: its cycles stay under {name} {kept!r}, though this path suggests "
        f"{suggested!r}; --{name} changes that"
        for name in ("instrument", "source")
        if (suggested := getattr(implied, name)) and (kept := getattr(role, name)) != suggested
    )
    return Outcome(found, "known", reading=reading, role=role, warnings=warnings)


def _read(
    job: Job, source: Source, reader: Reader | None, sha256: str
) -> tuple[Reading, store_file.Problems]:
    parsed = None
    try:
        if reader is None:
            return store_file.store_raw(job.root, source, job.threads, job.advance)
        parsed = reader.read(source)
        return store_file.store_parsed(job.root, source, sha256, reader, parsed), parsed.problems
    except BadFileError:
        raise
    except Exception as error:
        # A reader only reads, so an I/O error within one is never the archive's.
        if isinstance(error, OSError) and (reader is None or parsed is not None):
            raise
        raise _failure(source, reader.name if reader else "acq", error) from error


def _recognise(readers: Sequence[Reader], source: Source) -> Reader | None:
    for reader in readers:
        try:
            if reader.recognises(source):
                return reader
        except BadFileError:
            raise
        except Exception as error:
            raise _failure(source, reader.name, error) from error
    return None


def _failure(source: Source, reader: str, error: Exception) -> BadFileError:
    kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
    return source.refuse(f"the reader {reader} failed: {kind}{one_line(error)}")


def _agrees(job: Job, old: Reading) -> bool:
    """Say whether the user's options would leave a file's tables as they are."""
    return all(
        getattr(job.options, name) in (None, value)
        for name, value in old.options.items()
        if name in _OPTIONS
    )


def _remembering(source: Source, old: Reading | None) -> Source:
    """Keep what was used for a file before, where the user does not say otherwise now."""
    earlier = {
        name: value
        for name, value in (old.options if old else {}).items()
        if name in _OPTIONS and getattr(source.options, name) is None
    }
    return dataclasses.replace(source, options=dataclasses.replace(source.options, **earlier))


def _role(source: Source, reading: Reading) -> Role:
    """Return the role at this place. Cycles count once, so theirs is the same at every place."""
    role = store_file.role_in(_remembering(source, reading), reading.kind, reading.metadata)
    if any(blob.table == "cycles" for blob in reading.blobs):
        own = {name: reading.options[name] for name in ("instrument", "source")}
        return replace(role, **{name: value for name, value in own.items() if value})
    return role


def _warnings(found: Found, problems: store_file.Problems) -> tuple[str, ...]:
    lines = [
        f"{found.label}{f', line {line}' if line else ''}: {message}"
        for line, message in problems[:_MOST_WARNINGS]
    ]
    if len(problems) > _MOST_WARNINGS:
        lines.append(f"{found.label}: {len(problems) - _MOST_WARNINGS} more, in the view problems")
    return tuple(lines)


def _blame(job: Job, found: Found, error: OSError) -> Outcome:
    """Refuse a file that cannot be read. Any other I/O error is the archive's, and ends it all."""
    if not found.depth:
        try:
            file_sha256(found.path)
        except OSError as own:
            return refused(found, own.strerror or one_line(own))
    with disk.naming(job.root):
        raise error
