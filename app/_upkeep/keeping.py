"""The work of the commands verify, clean and copy."""

from pathlib import Path

from edges_archive import catalog
from edges_archive._upkeep.repairing import repair_archive
from edges_archive._upkeep.verifying import verify_archive, verify_release
from edges_archive.store import Store
from edges_archive.store._maintenance import (
    Cleaned,
    Copied,
    Verification,
    check_journal,
    clean_store,
    copy_store,
    open_destination,
    survey,
)
from edges_archive.store._support import ArchiveError, DamageError, Progress


def verify_store(
    store: Store, repair: bool, workers: int | None, progress: Progress | None
) -> Verification:
    """Check an archive or a release, or repair an archive."""
    if store.as_of is not None:
        raise ArchiveError("an archive is verified as it is now; open it without as_of")
    if repair:
        return repair_archive(store, workers, progress)
    if store.is_release:
        return verify_release(store, progress)
    return verify_archive(store, progress)


def clean_archive(store: Store, *, delete: bool, unnamed: bool) -> Cleaned:
    """List the files that nothing needs, or delete them."""
    if store.is_release or store.as_of is not None:
        raise ArchiveError("only an archive as it is now can be cleaned")
    _require_sound_journal(store)
    state = store.state_from_journal()
    if not delete:
        return survey(store.root, state, include_unnamed=unnamed)
    with store.writing():
        cleaned = clean_store(store, include_unnamed=unnamed)
        catalog.refresh(store.root, store.state())
    return cleaned


def copy_archive(store: Store, folder: Path, *, quick: bool, progress: Progress | None) -> Copied:
    """Make ``folder`` a copy of the archive, or bring an earlier copy up to date."""
    store.state()  # refuses a folder that is no archive
    _require_sound_journal(store)
    target = open_destination(store, folder)
    with target.writing():
        _require_sound_journal(target)
        # A state of its own, which no other thread's query can advance during the copy.
        state = Store(store.root, as_of=store.as_of).state_from_journal()
        copied = copy_store(store, state, target, quick=quick, progress=progress)
        if catalog.faults(target.root):
            catalog.rebuild(target.root, target.state())
        catalog.refresh(target.root, target.state())
    return copied


def _require_sound_journal(store: Store) -> None:
    """Refuse to act on a journal that is damaged, or that may have lost its end."""
    _, damaged = check_journal(store.root, catalog.noted_head(store.root))
    if damaged:
        first = damaged[0]
        raise DamageError(f"{store.root / first.path} {first.cause}; {first.remedy}")
