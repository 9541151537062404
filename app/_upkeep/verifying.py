"""Checking and repairing an archive, which takes a part of every layer below."""

import dataclasses
import logging
import re
import uuid
from typing import TYPE_CHECKING

from edges_archive import catalog
from edges_archive.store import MARKER, Store, _journal, write_marker
from edges_archive.store._journal import Omission, State, kept_paths
from edges_archive.store._maintenance import (
    Damage,
    Verification,
    check_blobs,
    check_journal,
    check_marker,
    describe,
    find_strays,
)
from edges_archive.store._support import ArchiveError, DamageError

if TYPE_CHECKING:
    from edges_archive.store._support import Progress

_log = logging.getLogger("edges_archive")


def verify_store(
    store: Store, repair: bool, workers: int | None, progress: "Progress | None"
) -> Verification:
    """Check an archive or a release, or repair an archive."""
    if store.as_of is not None:
        raise ArchiveError("an archive is verified as it is now; open it without as_of")
    if repair:
        return repair_archive(store, workers, progress)
    if store.is_release:
        return verify_release(store, progress)
    return verify_archive(store, progress)


def verify_archive(store: Store, progress: "Progress | None") -> Verification:
    """Check every file, writing nothing and taking no lock."""
    state, damaged = _check_records(store)
    if state is None:
        return Verification(damaged=tuple(damaged))
    faults = check_blobs(store.root, state.blobs().values(), progress)
    latest = check_journal(store.root)[0] if faults else None
    if latest and latest.sequence > state.sequence:
        # A writer has cleaned away, replaced or healed files meanwhile.
        again = [blob for path, blob in latest.blobs().items() if path in faults]
        state, faults = latest, check_blobs(store.root, again)
    if not damaged and state.sequence and not catalog.is_current(store.root, state):
        _log.warning(
            "%s is behind the journal, which is no damage; the next write, or --repair, renews it",
            catalog.CATALOG,
        )
    return _with_strays(store, state, _result(state, damaged + _described(state, faults)))


def verify_release(store: Store, progress: "Progress | None") -> Verification:
    """Check a release's files against its manifests, and name the runs that each touches."""
    from edges_archive.release import _bundle

    marker, (state, records) = check_marker(store.root), check_journal(store.root)
    try:
        verdict = _bundle.verify_release(store.root.parent, progress)
        causes = dict.fromkeys(verdict.missing, "is missing")
        # Nothing vouches for the tag manifest, so a cause names both sides of a disagreement.
        causes |= {p: f"does not match {_bundle.manifest_of(p)}" for p in verdict.changed}
        causes |= {p: f"is not listed in {_bundle.manifest_of(p)}" for p in verdict.extra}
        if _bundle.TAG_MANIFEST in verdict.changed:
            causes[_bundle.TAG_MANIFEST] = "is cut short or garbled"
    except DamageError:
        if not marker and not records:
            raise
        causes = {}
    inside = {path.removeprefix(f"{_bundle.PAYLOAD}/"): cause for path, cause in causes.items()}
    known = describe(state, inside) if state else []
    found = {path: Damage(path, cause) for path, cause in causes.items()}
    for damage in (*known, *marker, *records):
        if (path := f"{_bundle.PAYLOAD}/{damage.path}") in found or damage not in known:
            found[path] = dataclasses.replace(damage, path=path)
    remedy = "fetch or copy the release again"
    return _result(state, [dataclasses.replace(found[p], remedy=remedy) for p in sorted(found)])


def repair_archive(store: Store, workers: int | None, progress: "Progress | None") -> Verification:
    """Put right what can be, and return what is left. A broken journal is never touched."""
    with store.locked():
        found, damaged = _check_records(store)
        if found is None:
            return Verification(damaged=tuple(damaged))
        _restore_records(store, found, {damage.path for damage in damaged})
        state = store.state_from_journal()
        _journal.settle(store.root, state)
        before = check_blobs(store.root, state.blobs().values(), progress)
        faults, causes = _heal(store, before, workers, progress) if before else ({}, {})
        left = _described(state, faults, causes)
        # Its views open the stored files, so it may have to wait for them.
        try:
            if catalog.faults(store.root) or not catalog.is_current(store.root, state):
                catalog.rebuild(store.root, state)
        except OSError:
            if not faults:
                raise
            remedy = "heal the other files, then repair again"
            left += [Damage(*fault, remedy) for fault in catalog.faults(store.root).items()]
        store.refresh_checkpoint()
    unhealed = {damage.path for damage in left}
    repaired = [path for path in (*(d.path for d in damaged), *before) if path not in unhealed]
    result = dataclasses.replace(_result(state, left), repaired=tuple(repaired))
    return _with_strays(store, state, result)


def _check_records(store: Store) -> tuple[State | None, list[Damage]]:
    """Check everything but the stored files."""
    # First, so that an archive of a newer format is refused before its journal is read.
    check_marker(store.root)
    state, in_journal = check_journal(store.root, catalog.noted_head(store.root))
    damaged = [*check_marker(store.root, state), *in_journal]
    if state is not None and (fault := _journal.checkpoint_fault(store.root)):
        damaged.append(Damage(_journal.CHECKPOINT, fault))
    damaged += [Damage(path, cause) for path, cause in catalog.faults(store.root).items()]
    return state, damaged


def _restore_records(store: Store, state: State, damaged: set[str]) -> None:
    if _journal.HEAD in damaged:
        witness = catalog.noted_head(store.root)
        if state.sequence and (witness is None or witness.sequence < state.sequence):
            _log.warning(
                "nothing is left to show whether commit %d was the last; check the view commits",
                state.sequence,
            )
        _journal.restore_head(store.root, state)
    if MARKER in damaged:
        _restore_marker(store, state)
    if _journal.CHECKPOINT in damaged:
        (store.root / _journal.CHECKPOINT).unlink()


def _restore_marker(store: Store, state: State) -> None:
    """Write the marker again, with its old id if that can still be made out."""
    path = store.root / MARKER
    archive_id = uuid.uuid4().hex
    if path.is_file() and (old := re.search(rb'"([0-9a-f]{32})"', path.read_bytes())):
        archive_id = old[1].decode()
    write_marker(store.root, archive_id, state.format_version)


def _heal(
    store: Store, faults: dict[str, str], workers: int | None, progress: "Progress | None"
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the faults that are left, and for some of their paths why."""
    from edges_archive.analysis.pipeline._results import recompute
    from edges_archive.ingest._engine import reread_file

    def still(paths: dict[str, str]) -> dict[str, str]:
        return check_blobs(store.root, [b for p, b in state.blobs().items() if p in paths])

    state = store.state()
    reread_file(store.root, state, faults.keys() & kept_paths(state))
    faults = still(faults)
    causes = recompute(store, faults.keys(), workers, progress)
    faults = still(faults)
    if spare := sorted(faults.keys() - kept_paths(state)):
        reason = "it was damaged, and no run needed it"
        store.commit("repair", [Omission(reason=reason, paths=spare)])
    return {path: cause for path, cause in faults.items() if path not in spare}, causes


def _described(
    state: State, faults: dict[str, str], causes: dict[str, str] | None = None
) -> list[Damage]:
    """``causes`` say why a repair left products damaged, and are None before one."""
    if not faults:
        return []
    from edges_archive.analysis.pipeline._results import made_without_recipe

    remedies = made_without_recipe(state, faults.keys() & kept_paths(state)) | (causes or {})
    return [
        damage
        if damage.raw_files
        else dataclasses.replace(damage, remedy=remedies.get(damage.path, damage.remedy))
        for damage in describe(state, faults, after_repair=causes is not None)
    ]


def _with_strays(store: Store, state: State, result: Verification) -> Verification:
    """Add the files that no record names."""
    strays = find_strays(store.root, state)
    if strays.unnamed and _journal.last_listed(store.root) > state.sequence:
        return result  # a writer is at work, and they are its own
    return dataclasses.replace(result, unnamed=strays.unnamed, leftovers=strays.files)


def _result(state: State | None, damaged: list[Damage]) -> Verification:
    blobs = state.blobs().values() if state else []
    sizes = [blob.bytes for blob in blobs]
    return Verification(state.sequence if state else 0, len(sizes), sum(sizes), tuple(damaged))
