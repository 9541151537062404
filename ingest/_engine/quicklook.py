"""Adding the quicklook to files that were ingested without one."""

import contextlib
import functools
from pathlib import Path

from msgspec.structs import replace

from edges_archive.store import Store
from edges_archive.store._files import write_table
from edges_archive.store._journal import Reading
from edges_archive.store._quicklook import QUICKLOOK, lacks_quicklook, quicklook_of
from edges_archive.store._support import Progress, run_tasks

_FILES_PER_COMMIT = 32


def add_quicklooks(store: Store, workers: int | None, progress: Progress | None) -> int:
    """Store each missing quicklook, and return how many. The caller holds the writer lock."""
    state = store.state()
    lacking = [
        file for file in state.files.values() if lacks_quicklook(file) and state.is_whole(file)
    ]
    add = functools.partial(with_quicklook, store.root)
    pending: list[Reading] = []
    try:
        with contextlib.closing(run_tasks(add, lacking, workers=workers)) as results:
            for n_done, (_, reading) in enumerate(results, 1):
                pending.append(reading)
                if progress:
                    progress("making quicklooks", n_done, len(lacking))
                if len(pending) == _FILES_PER_COMMIT:
                    _commit(store, pending)
    finally:
        _commit(store, pending)
    return len(lacking)


def with_quicklook(root: Path, reading: Reading) -> Reading:
    """Return a reading that has its quicklook. No step reads that, so the id stays the same."""
    if not lacks_quicklook(reading):
        return reading
    blob = write_table(root, QUICKLOOK, quicklook_of(root, reading))
    return replace(reading, blobs=[*reading.blobs, blob])


def _commit(store: Store, pending: list[Reading]) -> None:
    readings = list(pending)
    pending.clear()
    if readings:
        store.commit("quicklook", readings)
