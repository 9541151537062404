"""Keeping a second copy of an archive up to date."""

from dataclasses import dataclass
from pathlib import Path

from edges_archive.store import _journal
from edges_archive.store._files import check_output_path, copy_blob, disk, enclosing_archive
from edges_archive.store._journal import COPY_NOTE, JOURNAL, MARKER, Blob, Head, State
from edges_archive.store._store import Store
from edges_archive.store._support import (
    ArchiveError,
    DamageError,
    Progress,
    counted,
    printable,
    size_text,
)


@dataclass(frozen=True, repr=False)
class Copied:
    """What ``copy`` did. Printing it gives what the command shows.

    Attributes
    ----------
    destination : pathlib.Path
        The copy's folder.
    last_commit : int
        The number of the commit that the copy has reached.
    n_commits, n_files, bytes : int
        The commits and stored files that it lacked, and the size of those files.
    """

    destination: Path
    last_commit: int
    n_commits: int
    n_files: int
    bytes: int

    def __str__(self) -> str:
        outcome = f"{printable(str(self.destination))} is up to date at commit {self.last_commit}"
        if not self.n_commits and not self.n_files:
            return f"nothing to copy: {outcome}"
        return (
            f"copied {counted(self.n_commits, 'commit')} and "
            f"{counted(self.n_files, 'stored file')} ({size_text(self.bytes)}): {outcome}"
        )

    __repr__ = __str__


def open_destination(source: Store, folder: Path) -> Store:
    """Open the archive to copy into, or make it."""
    if source.is_release:
        raise ArchiveError(
            f"{source.root.parent} is a release, which never changes; copy it with any tool, or "
            "bring it into an archive with 'release import'"
        )
    root = folder.resolve()
    if root == source.root:
        raise ArchiveError(f"{folder} is the archive itself; name another folder")
    if enclosing_archive(root) != root:
        check_output_path(folder)
    return Store(folder, create=True)


def copy_store(
    source: Store, state: State, target: Store, *, quick: bool, progress: Progress | None
) -> Copied:
    """Bring ``target`` up to ``state``, a state of ``source``. The caller holds only its lock.

    The stored files go first and the records last, all at once. So a copy that is cut short is a
    sound archive at its earlier commit, and repeating it goes on from the files that are there.
    """
    before = target.state()
    _refuse_other_history(source, state, target, before)
    trusted = before.blobs() if quick else {}
    n_before = before.sequence

    copied: list[Blob] = []
    wanted = state.blobs()
    errors = _copy_blobs(source, target, list(wanted.values()), trusted, copied, progress)
    while errors:
        # A writer may have cleaned files away meanwhile, and then a later commit says so.
        later = _journal.read_state(source.root)
        if later.sequence == state.sequence or source.as_of is not None:
            others = f" (and {len(errors) - 1} more)" if len(errors) > 1 else ""
            first = next(iter(errors.values()))
            raise DamageError(f"{first}{others}; the copy stays at commit {n_before}")
        settled = wanted.keys() - errors.keys()
        state, wanted = later, later.blobs()
        rest = [blob for path, blob in wanted.items() if path not in settled]
        errors = _copy_blobs(source, target, rest, trusted, copied, progress)

    target.sync_folders(wanted.values())
    _copy_marker(source, state, target)
    if state.sequence > n_before:
        _copy_records(source, state, target)
    size = sum(blob.bytes for blob in copied)
    return Copied(target.root, state.sequence, state.sequence - n_before, len(copied), size)


def _refuse_other_history(source: Store, state: State, target: Store, theirs: State) -> None:
    last = Head(theirs.sequence, theirs.head_sha256)
    if not _journal.has_commit(source.root, last):
        raise ArchiveError(
            f"{target.root} has commits of its own, which a copy would lose; to merge them, run "
            f"'edges-archive release import {source.root} {target.root}', and then copy to a new "
            "folder"
        )
    if theirs.sequence > state.sequence:
        raise ArchiveError(f"{target.root} is already past commit {state.sequence}")


def _copy_blobs(
    source: Store,
    target: Store,
    blobs: list[Blob],
    trusted: dict[str, Blob],
    copied: list[Blob],
    progress: Progress | None,
) -> dict[str, DamageError]:
    """Copy what is missing or damaged, adding it to ``copied``. Return the source's faults."""
    errors = {}
    total = sum(blob.bytes for blob in blobs)
    done = 0
    for blob in blobs:
        path = target.root / blob.path
        is_trusted = blob.path in trusted and path.is_file() and path.stat().st_size == blob.bytes
        try:
            if not is_trusted and copy_blob(source.root, blob, target.root):
                copied.append(blob)
        except DamageError as error:
            errors[blob.path] = error
        done += blob.bytes
        if progress:
            progress("copying", done, total)
    return errors


def _copy_marker(source: Store, state: State, target: Store) -> None:
    """Give the copy the archive's id, which keys the hashes of places on disk, and its format."""
    ours = _journal.read_marker(source.root)
    marker = _journal.Marker(ours.archive_id, max(ours.format_version, state.format_version))
    if (target.root / MARKER).read_bytes() != marker.to_bytes():
        _journal.write_marker(target.root, marker.archive_id, marker.format_version)


def _copy_records(source: Store, state: State, target: Store) -> None:
    """Add the records byte for byte. They all begin to count when the head is replaced."""
    previous = target.state().head_sha256
    first = target.state().sequence + 1
    disk.write_atomic(target.root, COPY_NOTE, b"")
    disk.sync(target.root)
    for sequence in range(first, state.sequence + 1):
        name = _journal.record_name(sequence)
        data = _journal.read_sealed(source.root / name)
        record, sha256 = _journal.decode_record(source.root / name, data, sequence)
        if record.previous_sha256 != previous:
            raise _changed(source)
        disk.write_atomic(target.root, name, data)
        previous = sha256
    if previous != state.head_sha256:
        raise _changed(source)
    disk.sync(target.root / JOURNAL)
    target.require_lock()
    _journal.write_head(target.root, state)
    (target.root / COPY_NOTE).unlink()
    disk.sync(target.root)


def _changed(source: Store) -> ArchiveError:
    return ArchiveError(f"a commit of {source.root} was taken back during the copy; repeat it")
