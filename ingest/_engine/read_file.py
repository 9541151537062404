"""Choosing a file's reader and options, running the reader, and saying what came of it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from msgspec.structs import replace

from edges_archive.ingest import _acq
from edges_archive.ingest._discovery import InputFile, Outcome
from edges_archive.ingest._engine import cycles, store_file
from edges_archive.ingest._engine.options import (
    SUBJECT,
    filled_from,
    given_names,
    options_of,
    would_change,
)
from edges_archive.ingest._engine.store_file import StoredFile as StoredFile
from edges_archive.ingest._plugins import built_in_readers
from edges_archive.ingest._reader import Reader, ReadOptions, Source
from edges_archive.ingest._sites import parse_site
from edges_archive.store._files import ORIGINALS, read_table
from edges_archive.store._journal import Blob, Reading, Role
from edges_archive.store._quicklook import QUICKLOOK
from edges_archive.store._support import BadFileError, one_line

_MOST_WARNINGS = 5


def recognise(readers: Sequence[Reader], source: Source) -> Reader | None:
    """Return the first of these readers that accepts a file."""
    for reader in readers:
        try:
            if reader.recognises(source):
                return reader
        except BadFileError:
            raise
        except Exception as error:
            raise _reader_failed(source, reader.name, error) from error
    return None


def reader_for(plugins: Sequence[Reader], source: Source) -> Reader | None:
    """Return a file's reader. ACQ files have none, and nor have files of no known format."""
    if reader := recognise(plugins, source):
        return reader
    # By its content ACQ comes before the other formats, and by its suffix alone after them.
    if _acq.recognises(dataclasses.replace(source, parts=("",))):
        return None
    return recognise(built_in_readers(), source)


def name_of(reader: Reader | None) -> str:
    """Return the name that the journal gives a reader."""
    if reader is None:
        return "acq"
    return reader.name


def read(
    root: Path,
    source: Source,
    reader: Reader | None,
    sha256: str,
    threads: int = 1,
    advance: Callable[[int], None] | None = None,
) -> StoredFile:
    """Read a file and store its tables. Whatever goes wrong in a reader refuses only that file."""
    is_writing = reader is None
    try:
        if reader is None:
            return store_file.store_raw(root, source, threads, advance)
        parsed = reader.read(source)
        is_writing = True
        return store_file.store_parsed(root, source, sha256, reader, parsed)
    except BadFileError:
        raise
    except Exception as error:
        if is_writing and isinstance(error, OSError):
            raise  # the archive's, such as a full disk
        raise _reader_failed(source, name_of(reader), error) from error


def needs_reading(old: Reading, options: ReadOptions) -> bool:
    """Say whether the same reader might give a known file other tables, with these options."""
    return would_change(options, old) or has_wrong_site(old, options)


def has_wrong_site(old: Reading, options: ReadOptions) -> bool:
    """Say whether a file's cycles are not for the site that the user, or else its header, names."""
    if not cycles.has_cycles(old):
        return False
    if options.site:
        return parse_site(options.site) != cycles.site_of(old)
    if old.kind != "acq" or "site" in old.options:
        return False
    # Format 1 took every ACQ file to be from the usual site.
    return cycles.site_in_header(old.metadata.get("header", {})) not in (None, cycles.site_of(old))


def gives_nothing_new(root: Path, old: Reading, new: Reading) -> bool:
    """Say whether to keep an old reading, so that no result is computed again for nothing."""
    if old.reading_id == new.reading_id:
        return True
    is_built_in = any(reader.name == new.reader for reader in built_in_readers())
    return (
        is_built_in
        and (old.kind, old.reader, old.options) == (new.kind, new.reader, new.options)
        and old.metadata == new.metadata
        and len(_data_blobs(old)) == len(_data_blobs(new))
        and all(map(functools.partial(_hold_the_same, root), _data_blobs(old), _data_blobs(new)))
    )


def as_read_before(source: Source, old: Reading) -> Source:
    """Keep what was used for this content before, where the user does not say otherwise."""
    return dataclasses.replace(source, options=options_of(old, source.options))


def as_successor_of(source: Source, old: Reading) -> Source:
    """Keep what the user chose for an earlier version of a file.

    What was inferred from that version is not kept, since it may be what was corrected.
    """
    # No file states its time zone, and format 1 did not record which options were chosen.
    names = [*old.chosen_options, "utc_offset_hours"]
    if cycles.has_cycles(old):
        implied = store_file.role_in(source, old.kind, old.metadata)
        names += [
            name
            for name in SUBJECT
            if getattr(implied, name) and old.options.get(name) != getattr(implied, name)
        ]
    return dataclasses.replace(source, options=filled_from(source.options, old, names))


def read_outcome(
    found: InputFile, source: Source, stored: StoredFile, chosen_before: Sequence[str]
) -> Outcome:
    """Return the outcome for a file whose tables were written."""
    chosen = {*given_names(source.options), *chosen_before} & stored.reading.options.keys()
    reading = replace(stored.reading, chosen_options=sorted(chosen))
    warnings = []
    for line, message in stored.problems[:_MOST_WARNINGS]:
        warnings.append(str(source.refuse(message, line)))
    if len(stored.problems) > _MOST_WARNINGS:
        unlisted = len(stored.problems) - _MOST_WARNINGS
        warnings.append(f"{found.label}: {unlisted} more, in the view problems")
    role = _role(source, reading)
    return Outcome(found, "read", reading=reading, role=role, warnings=tuple(warnings))


def known_outcome(found: InputFile, source: Source, reading: Reading) -> Outcome:
    """Return the outcome for known content. Its warnings are for when the place is new."""
    role = _role(source, reading)
    implied = store_file.role_in(source, reading.kind, reading.metadata)
    warnings = []
    for name in SUBJECT:
        kept = getattr(role, name)
        suggested = getattr(implied, name)
        if suggested and kept != suggested and name not in reading.chosen_options:
            warnings.append(
                f"{found.label}: its cycles stay under {name} {kept!r}, though this path suggests "
                f"{suggested!r}; --{name} changes that"
            )
    if reading.kind == "acq" and "site" not in reading.options:
        doubt = cycles.doubt_about_site(source, reading.metadata.get("header", {}))
        if doubt:
            warnings.append(f"{found.label}: {doubt}")
    return Outcome(found, "known", reading=reading, role=role, warnings=tuple(warnings))


def _role(source: Source, reading: Reading) -> Role:
    """Return the role at this place. Cycles count once, so theirs is the same at every place."""
    role = store_file.role_in(as_read_before(source, reading), reading.kind, reading.metadata)
    return cycles.with_subject_of(reading, role)


def _data_blobs(reading: Reading) -> list[Blob]:
    return [blob for blob in reading.blobs if blob.table not in ("problems", QUICKLOOK)]


def _hold_the_same(root: Path, old: Blob, new: Blob) -> bool:
    """Compare tables by value, since adding or describing a column changes their bytes too."""
    if old == new:
        return True
    if old.table != new.table or old.table == ORIGINALS:
        return False
    before = read_table(root, old)
    after = read_table(root, new)
    added = [name for name in after.column_names if name not in before.column_names]
    are_empty = all(after[name].null_count == after.num_rows for name in added)
    return are_empty and before.equals(after.drop_columns(added))


def _reader_failed(source: Source, reader: str, error: Exception) -> BadFileError:
    cause = one_line(error)
    if type(error) is not ValueError:
        cause = f"{type(error).__name__}: {cause}"
    return source.refuse(f"the reader {reader} failed: {cause}")
