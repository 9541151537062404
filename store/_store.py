"""An archive's folder: opening it, creating it, and committing to it."""

import contextlib
import functools
import logging
import platform
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from edges_archive.store import _journal
from edges_archive.store._files import FileLock, disk, enclosing_archive, is_lock_file
from edges_archive.store._journal import (
    ADVANCING,
    MARKER,
    Blob,
    Entry,
    Record,
    State,
    blobs_named,
    format_needed,
    read_marker,
    write_marker,
)
from edges_archive.store._support import (
    ArchiveError,
    DamageError,
    SelectionError,
    is_litter,
    one_line,
)

LOCK = "writer.lock"
# What a creation that was cut short can have left.
_SKELETON = {disk.SCRATCH, _journal.JOURNAL, _journal.HEAD}
# Either makes a folder a release, so that one which lost the other can still be verified.
_BAG_FILES = ("bagit.txt", "tagmanifest-sha256.txt")
_SOFTWARE = (
    "edges-archive",
    "numpy",
    "scipy",
    "astropy",
    "astropy-iers-data",
    "numba",
    "pyarrow",
    "duckdb",
)

_log = logging.getLogger("edges_archive")


class Store:
    """An open archive, or the archive inside a release, which is read-only."""

    def __init__(self, path: Path, *, create: bool = False, as_of: int | None = None) -> None:
        self.root = path.resolve()
        self.is_release = any((self.root / name).is_file() for name in _BAG_FILES)
        if self.is_release:
            self.root /= "data"
        if create and not self.is_release and not (self.root / MARKER).exists():
            self._create()
        # Damage is raised on first use, so that a damaged archive can be opened to repair it.
        with contextlib.suppress(DamageError):
            read_marker(self.root)
        self.as_of = as_of
        self._state: State | None = None
        # The last commit that a sound checkpoint is known to cover.
        self._checkpointed = 0
        # The thread that holds the writer lock, and that lock.
        self._writer: int | None = None
        self._lock = FileLock(self.root / LOCK)

    @property
    def archive_id(self) -> str:
        """The id in the marker."""
        return read_marker(self.root).archive_id

    def state(self) -> State:
        """Return what exists now, whole commits only."""
        self._refuse_links()
        read_marker(self.root)
        with ADVANCING:
            if self._state is None or not _journal.still_holds(self.root, self._state):
                self._state = self._starting_state()
            state = self._state
            _journal.replay(self.root, state, _journal.read_head(self.root), self.as_of)
        if self.as_of is not None and state.sequence != self.as_of:
            raise SelectionError(f"no commit {self.as_of}; the last is {state.sequence}")
        return state

    def state_from_journal(self) -> State:
        """Return what exists now, trusting no checkpoint. Later calls of ``state`` do the same."""
        with ADVANCING:
            self._state = State()
            self._checkpointed = 0
            return self.state()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the writer lock, on an archive whose journal is sound and durable."""
        is_outermost = self._writer != threading.get_ident()
        with self.locked():
            if is_outermost:
                _journal.settle(self.root, self.state())
            yield
            if is_outermost:
                self.refresh_checkpoint()

    def refresh_checkpoint(self) -> None:
        """Bring the checkpoint up to date, if it is far enough behind. Hold the writer lock."""
        sequence = self.state().sequence
        try:
            if _journal.is_checkpoint_due(self.root, self._checkpointed, sequence):
                _journal.write_checkpoint(self.root, sequence)
                self._checkpointed = sequence
        except OSError as error:
            _log.warning(
                "%s is behind, which only slows commands: %s", _journal.CHECKPOINT, one_line(error)
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the writer lock, waiting for another writer if need be. It dies with its holder."""
        if self.is_release:
            raise ArchiveError(
                f"{self.root.parent} is a release, which never changes; 'release import' brings "
                "it into an archive of your own"
            )
        if self.as_of is not None:
            raise ArchiveError(f"the archive as of commit {self.as_of} cannot be changed")
        if self._writer == threading.get_ident():
            yield
            return
        with _lock(self.root) as self._lock:
            self._writer = threading.get_ident()
            try:
                yield
            finally:
                self._writer = None

    def commit(
        self, action: str, entries: Sequence[Entry], software: dict[str, str] | None = None
    ) -> None:
        """Add entries, all or none. Their blobs must have been written while ``writing``.

        ``software`` is for entries that were made elsewhere.
        """
        with self.writing():
            state = self.state()
            record = Record(
                sequence=state.sequence + 1,
                previous_sha256=state.head_sha256,
                time_utc=datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="seconds"),
                action=action,
                format_version=max(read_marker(self.root).format_version, format_needed(entries)),
                software=software or software_versions(),
                entries=list(entries),
            )
            written = _journal.shortened(record)
            self.require_format(written.format_version)
            self.sync_folders(blobs_named(entries))
            self.require_lock()
            with ADVANCING:
                _journal.append(self.root, state, written)

    def sync_folders(self, blobs: Iterable[Blob]) -> None:
        """Wait until the names of these stored files are on the disk."""
        folders = {Path(blob.path).parent for blob in blobs}
        for folder in sorted(folders.union(*(folder.parents for folder in folders))):
            disk.sync(self.root / folder)

    def require_lock(self) -> None:
        """Refuse to go on if the writer lock was lost, as it can be where there is no flock."""
        self._lock.require_held()

    def require_format(self, version: int) -> None:
        """Raise the archive's format to ``version``, if it is lower, and tell the user.

        ``commit`` does so for entries that need it. Call this first for a write that an older
        program would misread for another reason, such as a new layout of a table.
        """
        with self.writing():
            marker = read_marker(self.root)
            if marker.format_version >= version:
                return
            write_marker(self.root, marker.archive_id, version)
            _log.warning(
                "%s now has format version %d, which older copies of edges-archive cannot open",
                self.root,
                version,
            )

    def _starting_state(self) -> State:
        self._checkpointed = 0
        if self.is_release:
            return State()  # a checkpoint could hide a part of what the manifests vouch for
        state = _journal.starting_state(self.root, self.as_of)
        # After a plain copy the records look newer than the checkpoint, until it is written anew.
        if state.checkpoint and not state.checkpoint.had_to_hash:
            self._checkpointed = state.sequence
        return state

    def _create(self) -> None:
        if self.root.is_dir():
            self._refuse_used_folder()
        elif self.root.exists():
            raise ArchiveError(f"{self.root} is a file; name a folder for the archive")
        _refuse_nesting(self.root)
        new_folders = sum(not path.exists() for path in (self.root, *self.root.parents))
        self.root.mkdir(parents=True, exist_ok=True)
        with _lock(self.root):
            if (self.root / MARKER).exists():
                return
            disk.make_folder(self.root, self.root / _journal.JOURNAL)
            _journal.write_head(self.root, State())
            for above in self.root.parents[: max(new_folders, 1)]:
                disk.sync(above)
            # Last, so that a folder with a marker is always a whole archive.
            write_marker(self.root, uuid.uuid4().hex)

    def _refuse_used_folder(self) -> None:
        used = _journal.last_listed(self.root)
        names = {path.name for path in self.root.iterdir()} - _SKELETON
        foreign = [name for name in names if not is_lock_file(name, LOCK) and not is_litter(name)]
        # Looked at last, because another process may be creating the same archive.
        if (self.root / MARKER).exists():
            return
        if used:
            read_marker(self.root)
        if foreign:
            raise ArchiveError(f"{self.root} is neither an archive nor empty; name a new folder")

    def _refuse_links(self) -> None:
        """A stranger's release must not lead reads outside itself."""
        if self.is_release:
            folders = [self.root, *self.root.iterdir(), *self.root.glob("tables/*")]
            for path in (*folders, *self.root.glob(f"{_journal.JOURNAL}/*")):
                if path.is_symlink():
                    raise DamageError(f"{path} is a symbolic link, which a release never holds")


def _refuse_nesting(root: Path) -> None:
    outer = enclosing_archive(root.parent)
    if outer is not None:
        raise ArchiveError(f"{root} is inside the archive {outer}; name a folder outside it")


@functools.cache
def software_versions() -> dict[str, str]:
    """Return the versions that could change a result."""
    from importlib.metadata import version

    return {"python": platform.python_version()} | {name: version(name) for name in _SOFTWARE}


@contextlib.contextmanager
def _lock(root: Path) -> Iterator[FileLock]:
    lock = FileLock(root / LOCK)
    try:
        if not lock.try_acquire():
            _log.warning("waiting for another command that is writing to %s", root)
            lock.acquire()
        yield lock
    finally:
        lock.release()
