"""Keeping ``catalog.duckdb`` up to date, with the note that says which commit it shows."""

import contextlib
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import msgspec

from edges_archive.store._files import disk
from edges_archive.store._journal import BrokenSealError, Head, State, seal, unseal
from edges_archive.store._support import DamageError, file_sha256, one_line

CATALOG = "catalog.duckdb"
NOTE = "catalog.note"
CACHE = "catalog.cache"
# If this is set, as it is in our tests, a refresh that fails is an error and not a warning.
STRICT_VARIABLE = "EDGES_ARCHIVE_STRICT_CATALOG"

_log = logging.getLogger("edges_archive")


class _Note(msgspec.Struct, forbid_unknown_fields=True):
    """The commit that the catalog shows, and its hash, which is empty while it is replaced."""

    head: Head
    catalog_sha256: str


def noted_head(root: Path) -> Head | None:
    """Return the commit that the catalog was last built for, which the journal must reach."""
    note = _read_note(root)
    if note is None:
        return None
    return note.head


def is_current(root: Path, state: State) -> bool:
    """Say whether the catalog was built for this state, without reading it."""
    note = _read_note(root)
    if note is None or not note.catalog_sha256:
        return False
    return note.head.sha256 == state.head_sha256 and (root / CATALOG).is_file()


def faults(root: Path) -> dict[str, str]:
    """Return what is wrong with the catalog, its note or its cache. Being behind is no fault."""
    found = _faults_of_catalog(root)
    if (root / CACHE).is_dir():
        from edges_archive.catalog._cache import cache_faults

        found |= cache_faults(root)
    return found


def _faults_of_catalog(root: Path) -> dict[str, str]:
    # Looked at first, because a writer makes the note before the catalog.
    has_catalog = (root / CATALOG).exists()
    try:
        note, _ = unseal(root / NOTE, _Note)
    except BrokenSealError as error:
        if error.cause == "is missing" and not has_catalog:
            return {}
        return {NOTE: error.cause}
    try:
        if not note.catalog_sha256 or file_sha256(root / CATALOG) == note.catalog_sha256:
            return {}
        cause = "does not match its recorded SHA-256"
    except FileNotFoundError:
        cause = "is missing"
    except OSError as error:
        cause = f"cannot be read ({error.strerror or error})"
    if _read_note(root) != note:
        # A writer has replaced it meanwhile.
        return {}
    return {CATALOG: cause}


def refresh(root: Path, state: State) -> None:
    """Bring the catalog up to date. The commits are safe already, so failing is only a warning."""
    with _only_warning(root / CACHE):
        _update_cache(root, state)
    if not is_current(root, state):
        with _only_warning(root / CATALOG):
            _replace_catalog(root, state, may_reuse=True)


def rebuild(root: Path, state: State) -> None:
    """Make the catalog anew, and its cache too if there is one. Equal states give equal bytes."""
    if (root / CACHE).is_dir():
        from edges_archive.catalog._packing import discard_cache

        discard_cache(root)
        with _only_warning(root / CACHE):
            _update_cache(root, state)
    _replace_catalog(root, state, may_reuse=False)


@contextlib.contextmanager
def _only_warning(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if os.environ.get(STRICT_VARIABLE):
            raise
        _log.warning("%s is behind, until 'verify --repair': %s", path, one_line(error))


@contextlib.contextmanager
def _failing_as_os_error(path: Path) -> Iterator[None]:
    import duckdb

    try:
        yield
    except (duckdb.Error, DamageError) as error:
        raise OSError(f"{path}: {one_line(error)}") from error


def _update_cache(root: Path, state: State) -> None:
    from edges_archive.catalog._packing import update_cache

    with _failing_as_os_error(root / CACHE):
        update_cache(root, state)


def _replace_catalog(root: Path, state: State, *, may_reuse: bool) -> None:
    """Write a new catalog and rename it into place, so that open readers are not disturbed."""
    with disk.scratch_path(root) as temporary:
        if may_reuse:
            _copy_if_intact(root, temporary)
        write_catalog(root, state, temporary)
        disk.sync(temporary)
        sha256 = file_sha256(temporary)
        _write_note(root, state, "")
        # A client that wrote to the old file and died leaves a log that DuckDB would replay.
        (root / f"{CATALOG}.wal").unlink(missing_ok=True)
        disk.move_into_place(temporary, root / CATALOG)
    disk.sync(root)
    _write_note(root, state, sha256)


def _copy_if_intact(root: Path, target: Path) -> None:
    """Copy the catalog, unless it is not the one that we wrote last."""
    note = _read_note(root)
    if note is None or not note.catalog_sha256 or not (root / CATALOG).is_file():
        return
    with contextlib.suppress(OSError):
        shutil.copyfile(root / CATALOG, target)
        if file_sha256(target) == note.catalog_sha256:
            return
    target.unlink(missing_ok=True)


def write_catalog(root: Path, state: State, target: Path) -> None:
    """Write a catalog whose views name files from ``root``. ``target`` may hold an earlier one."""
    from edges_archive.catalog._stock import fill_catalog

    try:
        with _failing_as_os_error(target):
            fill_catalog(root, state, target)
    finally:
        target.with_name(target.name + ".wal").unlink(missing_ok=True)


def _read_note(root: Path) -> _Note | None:
    try:
        note, _ = unseal(root / NOTE, _Note)
    except (BrokenSealError, OSError):
        return None
    return note


def _write_note(root: Path, state: State, sha256: str) -> None:
    note = _Note(head=Head(state.sequence, state.head_sha256), catalog_sha256=sha256)
    disk.write_atomic(root, NOTE, seal(note))
    disk.sync(root)
