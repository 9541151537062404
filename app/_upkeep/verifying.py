"""Checking an archive or a release, which takes a part of every layer below."""

import dataclasses
import logging
from typing import TYPE_CHECKING

from edges_archive import catalog
from edges_archive.store import Store, _journal
from edges_archive.store._journal import State, kept_paths
from edges_archive.store._maintenance import (
    Damage,
    Verification,
    check_blobs,
    check_journal,
    check_marker,
    describe,
    find_strays,
)
from edges_archive.store._support import DamageError

if TYPE_CHECKING:
    from edges_archive.store._support import Progress

_log = logging.getLogger("edges_archive")


def verify_archive(store: Store, progress: "Progress | None") -> Verification:
    """Check every file, writing nothing and taking no lock."""
    state, damaged = check_records(store)
    if state is None:
        return Verification(damaged=tuple(damaged))
    faults = check_blobs(store.root, state.blobs().values(), progress)
    if faults:
        # A writer may have cleaned away, replaced or healed files meanwhile.
        latest, _ = check_journal(store.root)
        if latest is not None and latest.sequence > state.sequence:
            state = latest
            again = [blob for path, blob in state.blobs().items() if path in faults]
            faults = check_blobs(store.root, again)
    if not damaged and state.sequence and not catalog.is_current(store.root, state):
        _log.warning(
            "%s is behind the journal, which is no damage; the next write, or --repair, renews it",
            catalog.CATALOG,
        )
    return archive_result(store, state, damaged + describe_faults(state, faults))


def verify_release(store: Store, progress: "Progress | None") -> Verification:
    """Check a release's files against its manifests, and name the runs that each touches."""
    from edges_archive.release._bundle import PAYLOAD

    in_marker = check_marker(store.root)
    state, in_journal = check_journal(store.root)
    try:
        causes = _manifest_faults(store, progress)
    except DamageError:
        # Checking the manifests needs the journal, and its damage is the better explanation.
        if not in_marker and not in_journal:
            raise
        causes = {}

    # The store's paths start inside the release's data folder.
    found = {path: Damage(path, cause) for path, cause in causes.items()}
    if state is not None:
        inside = {path.removeprefix(f"{PAYLOAD}/"): cause for path, cause in causes.items()}
        for damage in describe(state, inside):
            if f"{PAYLOAD}/{damage.path}" in found:
                found[f"{PAYLOAD}/{damage.path}"] = damage
    for damage in (*in_marker, *in_journal):
        found[f"{PAYLOAD}/{damage.path}"] = damage

    remedy = "fetch or copy the release again"
    damaged = [dataclasses.replace(found[path], path=path, remedy=remedy) for path in sorted(found)]
    return _result(state, damaged)


def _manifest_faults(store: Store, progress: "Progress | None") -> dict[str, str]:
    """Return what is wrong with each file of a release, by its path in the release."""
    from edges_archive.release import _bundle

    verdict = _bundle.verify_release(store.root.parent, progress)
    causes = dict.fromkeys(verdict.missing, "is missing")
    # Nothing vouches for the tag manifest, so a cause names both sides of a disagreement.
    for path in verdict.changed:
        causes[path] = f"does not match {_bundle.manifest_of(path)}"
    for path in verdict.extra:
        causes[path] = f"is not listed in {_bundle.manifest_of(path)}"
    if _bundle.TAG_MANIFEST in verdict.changed:
        causes[_bundle.TAG_MANIFEST] = "is cut short or garbled"
    return causes


def check_records(store: Store) -> tuple[State | None, list[Damage]]:
    """Check everything but the stored files."""
    # First, so that an archive of a newer format is refused before its journal is read.
    check_marker(store.root)
    state, in_journal = check_journal(store.root, catalog.noted_head(store.root))
    damaged = [*check_marker(store.root, state), *in_journal]
    if state is not None and (fault := _journal.checkpoint_fault(store.root)):
        damaged.append(Damage(_journal.CHECKPOINT, fault))
    damaged += [Damage(path, cause) for path, cause in catalog.faults(store.root).items()]
    return state, damaged


def describe_faults(
    state: State, faults: dict[str, str], causes: dict[str, str] | None = None
) -> list[Damage]:
    """Say what depends on each damaged stored file, and what would heal it.

    ``causes`` say why a repair left products damaged, and are None before a repair.
    """
    if not faults:
        return []
    from edges_archive.analysis.pipeline._results import made_without_recipe

    remedies = made_without_recipe(state, faults.keys() & kept_paths(state)) | (causes or {})
    damaged = []
    for damage in describe(state, faults, after_repair=causes is not None):
        if not damage.raw_files and damage.path in remedies:
            damage = dataclasses.replace(damage, remedy=remedies[damage.path])
        damaged.append(damage)
    return damaged


def archive_result(store: Store, state: State, damaged: list[Damage]) -> Verification:
    """Return the outcome for an archive, with the files that no record names."""
    result = _result(state, damaged)
    strays = find_strays(store.root, state)
    if _journal.last_listed(store.root) > state.sequence:
        return result  # a writer is at work, so they may be its own
    return dataclasses.replace(result, unnamed=strays.unnamed, leftovers=strays.files)


def _result(state: State | None, damaged: list[Damage]) -> Verification:
    if state is None:
        return Verification(damaged=tuple(damaged))
    sizes = [blob.bytes for blob in state.blobs().values()]
    return Verification(
        n_commits=state.sequence, n_files=len(sizes), bytes=sum(sizes), damaged=tuple(damaged)
    )
