"""Adding a stranger's release to an archive, without replacing anything that is there."""

import itertools
import logging
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import tomli_w
from msgspec.structs import replace

from edges_archive.ingest._engine import find_repeats
from edges_archive.release._bundle._contents import label, sources_of
from edges_archive.release._bundle._copy import copy_blob
from edges_archive.release._bundle._screen import screen
from edges_archive.store import Store
from edges_archive.store._journal import (
    Blob,
    Entry,
    Occurrence,
    Omission,
    Product,
    Reading,
    Record,
    Retraction,
    Run,
    StepRecord,
)
from edges_archive.store._support import DamageError, Progress, counted

_log = logging.getLogger("edges_archive")


@dataclass
class Imported:
    """What an import added. ``runs`` maps each run of the release to its name here."""

    runs: dict[str, str] = field(default_factory=dict)
    n_files: int = 0
    n_products: int = 0

    def __str__(self) -> str:
        runs = [new if new == old else f"{old} as {new}" for old, new in self.runs.items()]
        added = f"{counted(self.n_files, 'file')} and {counted(self.n_products, 'product')}"
        return f"added {added}; runs: {', '.join(runs)}"


def import_release(store: Store, folder: Path, progress: Progress | None) -> Imported:
    """Import a release whose manifests were checked. The caller holds the writer lock."""
    release = Store(folder)
    screen(release)
    merge = _Merge(store, release)
    # A commit per set of library versions, so that each product keeps those that made it.
    commits = [
        (software, [entry for record in records for entry in merge.entries_of(record)])
        for software, records in itertools.groupby(release.state().records, lambda r: r.software)
    ]
    total, done = sum(blob.bytes for blob in merge.wanted.values()), 0
    for blob in merge.wanted.values():
        copy_blob(release.root, blob, store.root)
        if progress:
            progress("copying", done := done + blob.bytes, total)
    for software, entries in commits:
        if entries:
            store.commit("import", entries, software=software)
    if merge.differing:
        _log.warning(
            "%d products of %s have the ids of products here but other bytes (the first is %s); "
            "those here were kept, and the imported runs show them; 'reproduce' checks either",
            *(len(merge.differing), folder, merge.differing[0]),
        )
    return merge.result


class _Merge:
    """Decides which of a release's entries are new here. Where both have a thing, ours stays."""

    def __init__(self, store: Store, release: Store) -> None:
        self.release, self.ours, self.theirs = release, store.state(), release.state()
        self.root = store.root
        self.result = Imported()
        self.wanted: dict[str, Blob] = {}
        self.differing: list[str] = []
        self.held, self.offered = self.ours.blobs(), self.theirs.blobs()
        self.known_files = {reading.file_id for reading in self.ours.readings.values()}
        self.roles = {(found.file_id, found.role) for found in self.ours.occurrences.values()}
        whole = filter(self.ours.is_whole, self.ours.products.values())
        self.work_keys = {product.work_key for product in whole}
        self.names = self._names()

    def entries_of(self, record: Record) -> Iterator[Entry]:
        absent: dict[str, list[str]] = {}
        for entry in (new for old in record.entries for new in self._merge(old)):
            yield entry
            for blob in entry.blobs if isinstance(entry, Reading | Product) else ():
                if reason := self._obtain(blob):
                    absent.setdefault(reason, []).append(blob.path)
        yield from (Omission(reason=reason, paths=paths) for reason, paths in absent.items())

    def _obtain(self, blob: Blob) -> str | None:
        """Note a blob for copying, or return why neither side has it."""
        there = self.held.get(blob.path) or self.offered.get(blob.path)
        if there is None:
            # A commit syncs the folder of every file that it names.
            (self.root / blob.path).parent.mkdir(parents=True, exist_ok=True)
            return (
                self.theirs.omitted.get(blob.path) or self.ours.omitted.get(blob.path) or "absent"
            )
        if there.sha256 != blob.sha256:
            raise DamageError(f"{self.release.root / blob.path} has the name of other content")
        if blob.path not in self.held:
            self.wanted[blob.path] = blob
        return None

    def _merge(self, entry: Entry) -> Iterator[Entry]:
        match entry:
            case Reading():
                yield from self._reading(entry)
            case Occurrence() if self._is_new_place(entry):
                yield entry
            case StepRecord() if entry.step_id not in self.ours.steps:
                yield entry
            case Product():
                yield from self._product(entry)
            case Run():
                run = self._renamed(entry, self.names)
                self.result.runs[label(entry)] = label(run)
                key = (run.run, run.version)
                if key not in self.ours.runs and key not in self.ours.retracted_runs:
                    yield run
            case Retraction(file_id=str(file_id)) if file_id not in self.known_files:
                yield Retraction(reason=entry.reason, file_id=file_id)

    def _is_new_place(self, found: Occurrence) -> bool:
        if found.file_id not in self.known_files:
            return True
        is_there = (found.file_id, found.path) in self.ours.occurrences
        is_current = found.file_id in self.ours.files
        return is_current and not is_there and (found.file_id, found.role) not in self.roles

    def _reading(self, reading: Reading) -> Iterator[Entry]:
        file_id, mine = reading.file_id, self.ours.readings.get(reading.reading_id)
        if mine and mine.sha256 != reading.sha256:
            raise DamageError(f"{self.release.root.parent} gives file {file_id} another file's id")
        if mine and not self._is_completed_by(mine, reading):
            return
        if file_id not in self.known_files:
            self.result.n_files += reading is self.theirs.files.get(file_id, reading)
            yield self._counting_once(reading)
            return
        yield reading
        # The imported runs need that reading, but it must not become the one in use here.
        if (current := self.ours.files.get(file_id)) is None:
            yield Retraction(reason="retracted here before the import", file_id=file_id)
        elif current is not mine:
            yield current

    def _counting_once(self, reading: Reading) -> Reading:
        repeats = [r for r in reading.repeats if r.of_file_id not in self.known_files]
        for blob in reading.blobs:
            if blob.table == "cycles" and self.ours.files and not self._obtain(blob):
                # Compared where our own cycles are. Until a commit names it, it is a spare file.
                if blob.path in self.wanted:
                    copy_blob(self.release.root, blob, self.root)
                others = self.ours.files.values()
                found, _ = find_repeats(self.root, reading, others, self.ours.omitted)
                repeats += [repeat for repeat in found if repeat.of_file_id != reading.file_id]
        return replace(reading, repeats=repeats)

    def _product(self, product: Product) -> Iterator[Product]:
        mine = self.ours.products.get(product.product_id)
        if mine is None or self._is_completed_by(mine, product):
            self.result.n_products += 1
            # With the work key of one of ours, it could be reused in that one's place.
            yield replace(product, work_key="") if product.work_key in self.work_keys else product
        elif _hashes(mine) != _hashes(product):
            self.differing.append(product.product_id)

    def _is_completed_by(self, mine: Reading | Product, theirs: Reading | Product) -> bool:
        """Say whether the release has the very files that are absent from something of ours."""
        is_fuller = self.theirs.is_whole(theirs) and not self.ours.is_whole(mine)
        return is_fuller and _hashes(mine) == _hashes(theirs)

    def _names(self) -> dict[str, str]:
        """Return each run's name here: its own, unless that is the name of a different run."""
        here = self.ours.retracted_runs | self.ours.runs
        names: dict[str, str] = {}
        # In the order made, so that a run's sources are named before it.
        for name in dict.fromkeys(name for name, _ in self.theirs.runs):
            versions = [run for run in self.theirs.runs.values() if run.run == name]
            marked = f"{name}-{self.release.archive_id[:6]}"
            for candidate in itertools.chain([name, marked], _numbered(marked)):
                names[name] = candidate
                arriving = {run.version: self._renamed(run, names) for run in versions}
                taken = [run for run in here.values() if run.run == candidate]
                shared = [run for run in taken if run.version in arriving]
                is_same = shared and all(run == arriving[run.version] for run in shared)
                is_free = candidate == name or all(candidate != n for n, _ in self.theirs.runs)
                if is_free and (is_same or not taken):
                    break
        return names

    def _renamed(self, run: Run, names: dict[str, str]) -> Run:
        def here(reference: str) -> str:
            name, at, version = reference.partition("@")
            return names.get(name, name) + at + version

        if moved := {step: here(old) for step, old in sources_of(run).items() if here(old) != old}:
            recipe = tomllib.loads(run.recipe_toml)
            for step, reference in moved.items():
                recipe[step]["from_run"] = reference
            run = replace(run, recipe_toml=tomli_w.dumps(recipe))
        if isinstance(parent := run.origin.get("parent"), str):
            run = replace(run, origin=run.origin | {"parent": here(parent)})
        return replace(run, run=names[run.run])


def _numbered(name: str) -> Iterator[str]:
    return (f"{name}-{number}" for number in itertools.count(2))


def _hashes(item: Reading | Product) -> list[str]:
    return [blob.sha256 for blob in item.blobs]
