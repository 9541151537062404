"""Putting right what can be rebuilt from the journal and the raw data."""

import dataclasses
import logging
import re
import uuid
from typing import TYPE_CHECKING

from edges_archive import catalog
from edges_archive._upkeep.verifying import archive_result, check_records, describe_faults
from edges_archive.store import MARKER, Store, _journal, write_marker
from edges_archive.store._journal import Omission, State, kept_paths
from edges_archive.store._maintenance import Damage, Verification, check_blobs

if TYPE_CHECKING:
    from edges_archive.store._support import Progress

_log = logging.getLogger("edges_archive")


def repair_archive(store: Store, workers: int | None, progress: "Progress | None") -> Verification:
    """Put right what can be, and return what is left. A broken journal is never touched."""
    with store.locked():
        found, in_records = check_records(store)
        if found is None:
            return Verification(damaged=tuple(in_records))
        damaged_paths = [damage.path for damage in in_records]
        _restore_records(store, found, set(damaged_paths))
        state = store.state_from_journal()
        _journal.settle(store.root, state)

        faults = check_blobs(store.root, state.blobs().values(), progress)
        damaged_paths += faults
        left = []
        if faults:
            left = _heal(store, faults, workers, progress)
        try:
            if catalog.faults(store.root) or not catalog.is_current(store.root, state):
                catalog.rebuild(store.root, state)
        except OSError:
            # The catalog's views open the stored files, so it may have to wait for them.
            if not left:
                raise
            remedy = "heal the other files, then repair again"
            left += [Damage(*fault, remedy) for fault in catalog.faults(store.root).items()]
        store.refresh_checkpoint()

    unhealed = {damage.path for damage in left}
    repaired = tuple(path for path in damaged_paths if path not in unhealed)
    return dataclasses.replace(archive_result(store, state, left), repaired=repaired)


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
) -> list[Damage]:
    """Read raw files again, recompute products, and return the damage that is left."""
    from edges_archive.analysis.pipeline._results import recompute
    from edges_archive.ingest._engine import reread_file

    state = store.state()

    def check_again(paths: dict[str, str]) -> dict[str, str]:
        blobs = [blob for path, blob in state.blobs().items() if path in paths]
        return check_blobs(store.root, blobs)

    reread_file(store.root, state, faults.keys() & kept_paths(state))
    faults = check_again(faults)
    causes = recompute(store, faults.keys(), workers, progress)
    faults = check_again(faults)

    kept = kept_paths(state)
    if unneeded := sorted(faults.keys() - kept):
        reason = "it was damaged, and no run needed it"
        store.commit("repair", [Omission(reason=reason, paths=unneeded)])
    needed = {path: cause for path, cause in faults.items() if path in kept}
    return describe_faults(state, needed, causes)
