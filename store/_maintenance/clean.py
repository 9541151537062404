"""Freeing the space of files that nothing needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._journal import (
    BLOB_PATH,
    ORIGINALS,
    Omission,
    Product,
    Reading,
    State,
    kept_paths,
    needed_paths,
    paths_of,
)
from edges_archive.store._store import Store
from edges_archive.store._support import aligned, counted, size_text

_REASON = "it was cleaned away, since no run needed it"
_LEFTOVERS = "left by interrupted commands"


@dataclass(frozen=True)
class Spare:
    """A file that nothing needs, and why it is there."""

    path: str
    bytes: int
    origin: str


@dataclass(frozen=True, repr=False)
class Cleaned:
    """The files that a clean-up would delete, or if ``deleted`` did."""

    files: tuple[Spare, ...]
    deleted: bool

    @property
    def bytes(self) -> int:
        """The space that they take, or took."""
        return sum(file.bytes for file in self.files)

    def __str__(self) -> str:
        if not self.files:
            return "nothing to free"
        sizes: dict[str, list[int]] = {}
        for file in self.files:
            sizes.setdefault(file.origin, []).append(file.bytes)
        rows = [(origin, len(each), size_text(sum(each))) for origin, each in sorted(sizes.items())]
        total = f"{size_text(self.bytes)} in {counted(len(self.files), 'file')}"
        end = f"freed {total}" if self.deleted else f"would free {total}; --delete does it"
        return f"{aligned(('what', 'files', 'size'), rows)}\n\n{end}"

    __repr__ = __str__


def survey(root: Path, state: State) -> Cleaned:
    """Return the files that nothing needs."""
    kept, origins = kept_paths(state) - state.omitted.keys(), _origins(state)
    spare = [
        Spare(path, size, origins.get(path, _LEFTOVERS))
        for path, size in _own_files(root)
        if path not in kept
    ]
    return Cleaned(tuple(spare), deleted=False)


def clean_store(store: Store) -> Cleaned:
    """Delete the files that nothing needs. The caller holds the writer lock."""
    state = store.state()
    spare = survey(store.root, state).files
    # The journal hears first, so that a crash leaves spare files and never missing ones.
    if paths := sorted(_origins(state).keys() - kept_paths(state) - state.omitted.keys()):
        store.commit("clean", [Omission(reason=_REASON, paths=paths)])
    for file in spare:
        (store.root / file.path).unlink(missing_ok=True)
    return Cleaned(spare, deleted=True)


def _origins(state: State) -> dict[str, str]:
    """Say, for every file that the journal ever named, why it would be spare."""
    entries = (entry for record in state.records for entry in record.entries)
    named = paths_of(entry for entry in entries if isinstance(entry, Reading | Product))
    withdrawn = (
        reading for reading in state.readings.values() if reading.file_id not in state.files
    )
    return (
        dict.fromkeys(named, "replaced by a repair or a later ingest")
        | dict.fromkeys(paths_of(state.products.values()), "products of unfinished runs")
        | dict.fromkeys(needed_paths(state, state.retracted_runs.values()), "retracted runs")
        | dict.fromkeys(paths_of(withdrawn), "retracted files, which cannot be exported afterwards")
    )


def _own_files(root: Path) -> Iterator[tuple[str, int]]:
    """Yield the files that are named as this package names them. Any other is the user's."""
    scratch = [] if (root / disk.SCRATCH).is_symlink() else root.glob(f"{disk.SCRATCH}/*")
    for path in sorted((*root.glob("tables/*/*"), *root.glob(f"{ORIGINALS}/*"), *scratch)):
        relative = path.relative_to(root).as_posix()
        if BLOB_PATH.fullmatch(relative) or disk.SCRATCH_PATH.fullmatch(relative):
            try:
                if not path.is_dir():
                    yield relative, path.lstat().st_size
            except FileNotFoundError:
                continue  # a writer's, since a survey takes no lock
