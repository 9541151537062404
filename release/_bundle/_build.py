"""Building a release beside its place, and renaming it there once it is whole."""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from edges_archive import catalog
from edges_archive.analysis.pipeline._definition import SELECT
from edges_archive.ingest._fetch import Credit, credits_for
from edges_archive.release._bundle import _bag
from edges_archive.release._bundle._citation import citation_files, json_bytes, license_text
from edges_archive.release._bundle._contents import needed_records
from edges_archive.release._bundle._front import front_matter
from edges_archive.release._bundle._layout import FRONT_PAGE, INPUT_FILES, PROVENANCE, README
from edges_archive.release._bundle._metadata import Metadata, Summary, with_credits
from edges_archive.release._bundle._provenance import input_files_csv, provenance
from edges_archive.release._bundle._readme import readme
from edges_archive.release._bundle._results import write_results
from edges_archive.release._report import render_report
from edges_archive.store import Store, _journal, write_marker
from edges_archive.store._files import (
    ORIGINALS,
    FileLock,
    check_output_path,
    copy_blob,
    disk,
    enclosing_archive,
    is_lock_file,
)
from edges_archive.store._journal import Record, Run, State, label
from edges_archive.store._support import (
    ArchiveError,
    Progress,
    SelectionError,
    counted,
    file_sha256,
    is_litter,
)

# Marks a work folder as ours, and keeps two builds apart.
_LOCK = "release-build.lock"


@dataclass(frozen=True)
class Built:
    """A release that was built.

    Attributes
    ----------
    folder : pathlib.Path
        Where it is.
    runs : tuple of str
        The runs that were named, each as ``name@version``.
    n_files, bytes : int
        How many files it holds, and their total size.
    n_listed : int
        How many input files it lists by hash only.
    """

    folder: Path
    runs: tuple[str, ...]
    n_files: int
    bytes: int
    n_listed: int

    def __str__(self) -> str:
        size = f"{self.n_files} files, {self.bytes / 1e6:,.1f} MB"
        left = f"\n{counted(self.n_listed, 'raw file')} listed by hash only; --raw adds the spectra"
        return f"{self.folder}: {', '.join(self.runs)}; {size}{left if self.n_listed else ''}"


def build_release(
    store: Store, names: list[str], about: Metadata, out: Path, raw: bool, progress: Progress | None
) -> Built:
    """Build a release. Repeating a build that was cut short, or that finished, is safe."""
    if not names:
        raise SelectionError("name at least one run to release")
    source = store.state_from_journal()
    runs = sorted({label(run): run for run in map(source.find_run, names)}.values(), key=label)
    target = out.resolve()
    _check_place(out, target)
    records = needed_records(store.root, source, runs, raw)
    with _work_folder(target) as bag:
        root = bag / _bag.PAYLOAD
        state = _write_archive(store.root, records, root, progress)
        tags = _write_documents(bag, state, runs, about)
        _move_into_place(bag, out, target, tags)
    sizes = [path.stat().st_size for path in target.rglob("*") if path.is_file()]
    listed = {r.file_id for r in state.readings.values() if not state.is_whole(r)}
    return Built(out, tuple(map(label, runs)), len(sizes), sum(sizes), len(listed))


def _check_place(out: Path, target: Path) -> None:
    # Building the same release again in its own folder is allowed, and changes nothing.
    if enclosing_archive(target) != target:
        check_output_path(out)
    if _is_taken(target) and not (target / _bag.TAG_MANIFEST).is_file():
        raise ArchiveError(f"{out} exists and is not empty; name a new folder")


def _is_taken(target: Path) -> bool:
    return target.exists() and (
        not target.is_dir() or any(not is_litter(path.name) for path in target.iterdir())
    )


@contextlib.contextmanager
def _work_folder(target: Path) -> Iterator[Path]:
    """Yield the folder to build in. An interruption leaves its copied tables for the next try."""
    work = target.with_name(f".{target.name}.building")
    found = {path.name for path in work.glob("*") if not is_litter(path.name)}
    if any(name != "bag" and not is_lock_file(name, _LOCK) for name in found):
        raise ArchiveError(f"{work} is in the way; move it")
    (work / "bag" / _bag.PAYLOAD).mkdir(parents=True, exist_ok=True)
    lock = FileLock(work / _LOCK)
    if not lock.try_acquire():
        raise ArchiveError(f"another command is building {target}")
    is_interrupted = False
    try:
        yield work / "bag"
    except (KeyboardInterrupt, SystemExit):
        is_interrupted = True
        raise
    finally:
        # Also gives back the space, if the disk is full.
        if not is_interrupted:
            shutil.rmtree(work / "bag", ignore_errors=True)
        lock.release()
        # Windows cannot delete the lock's file while it is held.
        if not is_interrupted:
            shutil.rmtree(work, ignore_errors=True)


def _write_archive(
    source_root: Path, records: list[Record], root: Path, progress: Progress | None
) -> State:
    wanted = State()
    for record in records:
        wanted.apply(record, "")
    blobs = wanted.blobs()
    _remove_all_but(root.parent, {root / path for path in blobs})
    (root / _journal.JOURNAL).mkdir(parents=True)
    total, done = sum(blob.bytes for blob in blobs.values()), 0
    for blob in blobs.values():
        copy_blob(source_root, blob, root)
        if progress:
            progress("copying", done := done + blob.bytes, total)
    state = State()
    for number, record in enumerate(records, 1):
        chained = msgspec.structs.replace(
            record, sequence=number, previous_sha256=state.head_sha256
        )
        _journal.append(root, state, chained)
    # A commit only warns if it cannot note the head.
    _journal.write_head(root, state)
    release_id = hashlib.sha256(state.head_sha256.encode()).hexdigest()[:32]
    write_marker(root, release_id, state.format_version)
    catalog.rebuild(root, state)
    return state


def _remove_all_but(folder: Path, kept: set[Path]) -> None:
    """Clear away what an interrupted build left, which may have been of other runs."""
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.is_symlink() or (not path.is_dir() and path not in kept):
            path.unlink()
        elif path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def _write_documents(bag: Path, state: State, runs: list[Run], about: Metadata) -> dict[str, bytes]:
    """Write all that is not the archive, and return the tag files."""
    root = bag / _bag.PAYLOAD
    nights = sorted({rows.night for run in runs for rows in run.bindings.rows.get(SELECT, ())})
    about = with_credits(about, _known_credits(root, state))
    summary = Summary(about, tuple(map(label, runs)), (*nights[:1], *nights[1:][-1:]))
    results = write_results(root, state, runs)
    listings = {PROVENANCE: json_bytes(provenance(state)), INPUT_FILES: input_files_csv(state)}
    for path, data in listings.items():
        disk.write_atomic(root, path, data)
    title = f"{about.title}, version {about.version}"
    front = front_matter(summary, [path.rpartition("/")[2] for path in results])
    tags = citation_files(summary) | {
        FRONT_PAGE: render_report(Store(root), runs, front, title=title).encode(),
        README: readme(root, summary, state, runs, results).encode(),
        "LICENSE": license_text(about).encode(),
        _bag.DECLARATION: _bag.DECLARATION_BYTES,
    }
    shutil.rmtree(root / disk.SCRATCH)
    known = {root / path: blob.sha256 for path, blob in state.blobs().items()}
    payload = [path for path in root.rglob("*") if path.is_file()]
    hashes = {p.relative_to(bag).as_posix(): known.get(p) or file_sha256(p) for p in payload}
    tags[_bag.MANIFEST] = _bag.manifest_bytes(hashes)
    tags[_bag.INFO] = _bag.info_bytes(summary, [path.stat().st_size for path in payload])
    tags[_bag.TAG_MANIFEST] = _bag.manifest_bytes(_bag.hashes_of(tags))
    for name, data in tags.items():
        disk.write_synced(bag / name, data)
    return tags


def _known_credits(root: Path, state: State) -> list[Credit]:
    """Return the credit of the public files among the inputs, which are known by their hashes."""
    readings = state.readings.values()
    # A few large files are known by another kind of hash, which is worked out from their bytes.
    originals = [
        root / blob.path
        for reading in readings
        if reading.kind in ("beam", "sky_map")
        for blob in reading.blobs
        if blob.table == ORIGINALS and blob.path not in state.omitted
    ]
    return credits_for([reading.sha256 for reading in readings], originals)


def _move_into_place(bag: Path, out: Path, target: Path, tags: dict[str, bytes]) -> None:
    if _is_taken(target):
        if (target / _bag.TAG_MANIFEST).read_bytes() != tags[_bag.TAG_MANIFEST]:
            raise ArchiveError(
                f"{out} holds another release, which never changes; name a new folder"
            )
        _bag.require_intact(out)
    else:
        for folder in (*sorted(path for path in bag.rglob("*") if path.is_dir()), bag):
            disk.sync(folder)
        if target.exists():
            shutil.rmtree(target)
        disk.move_into_place(bag, target)
    disk.sync(target.parent)
