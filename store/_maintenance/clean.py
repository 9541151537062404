"""Freeing the space of files that nothing needs."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edges_archive.store._files import disk
from edges_archive.store._journal import (
    BLOB_PATH,
    ORIGINALS,
    Omission,
    State,
    blobs_named,
    kept_paths,
    needed_paths,
    paths_of,
)
from edges_archive.store._store import Store
from edges_archive.store._support import aligned, counted, size_text

# The tables from which a raw file's own bytes come back.
RAW_TABLES = (ORIGINALS, "tiles", "acq_text")

_RAW_FOLDERS = (f"{ORIGINALS}/", *(f"tables/{table}/" for table in RAW_TABLES))
_REASON = "it was cleaned away, since no run needed it"
_LEFTOVERS = "left by interrupted commands"
_UNNAMED = "raw data that no record names"


@dataclass(frozen=True)
class Spare:
    """A file that nothing needs.

    Attributes
    ----------
    path : str
        Its path within the archive.
    bytes : int
        Its size.
    origin : str
        Why it is there, in words.
    """

    path: str
    bytes: int
    origin: str


@dataclass(frozen=True, repr=False)
class Cleaned:
    """What ``clean`` found. Printing it gives what the command shows.

    Attributes
    ----------
    files : tuple of Spare
        The files that a clean-up would delete, or did delete.
    deleted : bool
        Whether it did.
    unnamed : tuple of Spare
        Raw data that no record names. They are left alone, as they may be the only copy.
    """

    files: tuple[Spare, ...]
    deleted: bool
    unnamed: tuple[Spare, ...] = ()

    @property
    def bytes(self) -> int:
        """The space that ``files`` take, or took."""
        return sum(file.bytes for file in self.files)

    def __str__(self) -> str:
        if self.unnamed:
            return f"{self._freed_text()}\n\nkept {unnamed_text(self.unnamed)}"
        return self._freed_text()

    __repr__ = __str__

    def _freed_text(self) -> str:
        if not self.files:
            return "nothing to free"
        sizes = defaultdict(list)
        for file in self.files:
            sizes[file.origin].append(file.bytes)
        rows = [(origin, len(each), size_text(sum(each))) for origin, each in sorted(sizes.items())]
        table = aligned(("what", "files", "size"), rows)
        total = f"{size_text(self.bytes)} in {counted(len(self.files), 'file')}"
        if self.deleted:
            return f"{table}\n\nfreed {total}"
        return f"{table}\n\nwould free {total}; --delete does it"


def unnamed_text(files: tuple[Spare, ...]) -> str:
    """Explain raw data that no record names, and what to do about them."""
    size = size_text(sum(file.bytes for file in files))
    return (
        f"{size} of {_UNNAMED}, in {counted(len(files), 'file')} such as {files[0].path}\n"
        "  An ingest did not finish, or another copy's journal was written over this one.\n"
        "  Ingest the raw files again, or bring them in from that copy with 'release import'.\n"
        "  If they are not wanted, 'clean --delete --unnamed' frees the space."
    )


def survey(root: Path, state: State, *, include_unnamed: bool = False) -> Cleaned:
    """Return the files that nothing needs."""
    kept = kept_paths(state) - state.omitted.keys()
    origins = _origins(state)
    spare = []
    unnamed = []
    for path, size in _own_files(root):
        if path in kept:
            continue
        if path in origins or not path.startswith(_RAW_FOLDERS):
            spare.append(Spare(path, size, origins.get(path, _LEFTOVERS)))
        elif include_unnamed:
            spare.append(Spare(path, size, _UNNAMED))
        else:
            unnamed.append(Spare(path, size, _UNNAMED))
    return Cleaned(tuple(spare), deleted=False, unnamed=tuple(unnamed))


def find_strays(root: Path, state: State) -> Cleaned:
    """Return the files that no record has ever named: leftovers, and unnamed raw data."""
    named = _ever_named(state)
    strays = [(path, size) for path, size in _own_files(root) if path not in named]
    leftovers = [Spare(p, size, _LEFTOVERS) for p, size in strays if not p.startswith(_RAW_FOLDERS)]
    unnamed = [Spare(p, size, _UNNAMED) for p, size in strays if p.startswith(_RAW_FOLDERS)]
    return Cleaned(tuple(leftovers), deleted=False, unnamed=tuple(unnamed))


def clean_store(store: Store, *, include_unnamed: bool = False) -> Cleaned:
    """Delete the files that nothing needs. The caller holds the writer lock."""
    state = store.state()
    found = survey(store.root, state, include_unnamed=include_unnamed)
    # The journal hears first, so that a crash leaves spare files and never missing ones.
    if paths := sorted(_ever_named(state) - kept_paths(state) - state.omitted.keys()):
        store.commit("clean", [Omission(reason=_REASON, paths=paths)])
    for file in found.files:
        store.require_lock()
        (store.root / file.path).unlink(missing_ok=True)
    return Cleaned(found.files, deleted=True, unnamed=found.unnamed)


def _ever_named(state: State) -> set[str]:
    return {blob.path for record in state.records for blob in blobs_named(record.entries)}


def _origins(state: State) -> dict[str, str]:
    """Say, for every file that the journal ever named, why it would be spare."""
    origins = dict.fromkeys(_ever_named(state), "replaced by a repair or a later ingest")
    for path in paths_of(state.products.values()):
        origins[path] = "products that no run lists"
    for path in needed_paths(state, state.retracted_runs.values()):
        origins[path] = "retracted runs"
    superseded = {file_id for file_id, _ in state.superseded}
    for reading in state.readings.values():
        if reading.file_id in state.files:
            continue
        origin = "retracted files, which cannot be exported afterwards"
        if reading.file_id in superseded:
            origin = "earlier parts of files that have grown"
        origins.update(dict.fromkeys(paths_of([reading]), origin))
    return origins


def _own_files(root: Path) -> Iterator[tuple[str, int]]:
    """Yield the files that are named as this package names them. Any other is the user's."""
    paths = [*root.glob("tables/*/*"), *root.glob(f"{ORIGINALS}/*")]
    if not (root / disk.SCRATCH).is_symlink():
        paths += root.glob(f"{disk.SCRATCH}/*")
    for path in sorted(paths):
        relative = path.relative_to(root).as_posix()
        is_ours = BLOB_PATH.fullmatch(relative) or disk.SCRATCH_PATH.fullmatch(relative)
        if not is_ours or path.is_dir():
            continue
        try:
            yield relative, path.lstat().st_size
        except FileNotFoundError:
            continue  # a survey takes no lock, so a writer may have moved it
