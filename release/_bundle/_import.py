"""Adding a release, or another archive, to an archive without replacing anything that is there."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from edges_archive.release._bundle._bag import require_intact
from edges_archive.release._bundle._borrowing import with_sources_renamed
from edges_archive.release._bundle._merge_files import FileMerge, completes, hashes_of
from edges_archive.release._bundle._screen import screen
from edges_archive.store import MARKER, Store
from edges_archive.store._files import copy_blob
from edges_archive.store._journal import (
    Assignment,
    Blob,
    Entry,
    Omission,
    Product,
    Record,
    Retraction,
    Run,
    State,
    StepRecord,
    Withdrawal,
    blobs_named,
    label,
)
from edges_archive.store._support import DamageError, Progress, counted

_log = logging.getLogger("edges_archive")


@dataclass
class Imported:
    """What an import added.

    Attributes
    ----------
    runs : dict of str to str
        The name here of each run of the source, both as ``name@version``.
    n_files, n_products : int
        How many raw files and products were new.
    """

    runs: dict[str, str] = field(default_factory=dict)
    n_files: int = 0
    n_products: int = 0

    def __str__(self) -> str:
        runs = [new if new == old else f"{old} as {new}" for old, new in self.runs.items()]
        added = f"{counted(self.n_files, 'file')} and {counted(self.n_products, 'product')}"
        return f"added {added}; runs: {', '.join(runs) or 'none'}"


def open_source(folder: Path, progress: Progress | None) -> Store:
    """Open what is to be imported, refusing a release that is not intact.

    An archive has no manifest. Its files are checked against its journal as they are copied.
    """
    if not (folder / MARKER).exists():
        require_intact(folder, progress)
    # One commit throughout, even if someone is writing to the source.
    source = Store(folder, as_of=Store(folder).state_from_journal().sequence)
    source.state_from_journal()
    screen(source)
    return source


def import_release(store: Store, source: Store, progress: Progress | None) -> Imported:
    """Import what ``open_source`` opened. The caller holds the writer lock."""
    files = FileMerge(store, source)
    results = _ResultMerge(store.state(), source, files.is_copy)
    blobs = _BlobsToCopy(store, source)

    commits: list[tuple[dict[str, str] | None, list[Entry]]] = []
    commits.append((None, blobs.note(files.entries)))
    # A commit for each set of library versions, so that a product keeps those that made it.
    for software, records in itertools.groupby(source.state().records, lambda r: r.software):
        commits.append((software, blobs.note(results.entries_of(records))))
    commits[-1][1].extend(results.withdrawn_runs() + results.flags_and_assignments())

    blobs.copy(progress)
    for versions, entries in commits:
        if entries:
            store.commit("import", entries, software=versions)
    if results.differing:
        _log.warning(
            "%d products of %s have the ids of products here but other bytes (the first is %s); "
            "those here were kept, and the imported runs show them; 'reproduce' checks either",
            len(results.differing),
            source.root,
            results.differing[0],
        )
    return Imported(results.run_labels, files.n_new_files, results.n_products)


class _BlobsToCopy:
    """The stored files that the new entries name and that our archive lacks."""

    def __init__(self, store: Store, source: Store) -> None:
        self.root = store.root
        self.source_root = source.root
        self.held = store.state().blobs()
        self.offered = source.state().blobs()
        self.reasons_absent = {**store.state().omitted, **source.state().omitted}
        self.wanted: dict[str, Blob] = {}

    def note(self, entries: Iterable[Entry]) -> list[Entry]:
        """Return the entries, followed by omissions for the files that neither side has."""
        listed = list(entries)
        absent: dict[str, list[str]] = {}
        for blob in blobs_named(listed):
            there = self.held.get(blob.path) or self.offered.get(blob.path)
            if there is None:
                # A commit syncs the folder of every file that it names.
                (self.root / blob.path).parent.mkdir(parents=True, exist_ok=True)
                reason = self.reasons_absent.get(blob.path, "absent")
                absent.setdefault(reason, []).append(blob.path)
            elif there.sha256 != blob.sha256:
                raise DamageError(f"{self.source_root / blob.path} has the name of other content")
            elif blob.path not in self.held:
                self.wanted[blob.path] = blob
        return listed + [Omission(reason=reason, paths=paths) for reason, paths in absent.items()]

    def copy(self, progress: Progress | None) -> None:
        """Copy the files, checking each against its hash."""
        total_bytes = sum(blob.bytes for blob in self.wanted.values())
        done_bytes = 0
        for blob in self.wanted.values():
            copy_blob(self.source_root, blob, self.root)
            done_bytes += blob.bytes
            if progress:
                progress("copying", done_bytes, total_bytes)


class _ResultMerge:
    """Decides which products, runs and flags are new here. Where both have one, ours stays."""

    def __init__(self, ours: State, source: Store, is_copy: bool) -> None:
        self.ours = ours
        self.theirs = source.state()
        self.source = source
        self.is_copy = is_copy
        self.n_products = 0
        self.run_labels: dict[str, str] = {}
        self.differing: list[str] = []
        self._considered: set[str] = set()
        self._work_keys = {one.work_key for one in ours.products.values() if ours.is_whole(one)}
        self._names = self._names_here()

    def entries_of(self, records: Iterable[Record]) -> Iterator[Entry]:
        for entry in (entry for record in records for entry in record.entries):
            if isinstance(entry, StepRecord) and entry.step_id not in self.ours.steps:
                yield entry
            elif isinstance(entry, Product) and entry.product_id not in self._considered:
                self._considered.add(entry.product_id)
                yield from self._product(self.theirs.products[entry.product_id])
            elif isinstance(entry, Run) and (entry.run, entry.version) in self.theirs.runs:
                run = _renamed(self.theirs.runs[entry.run, entry.version], self._names)
                self.run_labels[label(entry)] = label(run)
                key = (run.run, run.version)
                if key not in self.ours.runs and key not in self.ours.retracted_runs:
                    yield run

    def withdrawn_runs(self) -> list[Entry]:
        """Return the retractions that a copy of this archive made of runs that both had."""
        if not self.is_copy:
            return []
        found: list[Entry] = []
        for event in self.theirs.events:
            entry = event.entry
            if isinstance(entry, Retraction) and entry.run and entry.version:
                key = (entry.run, entry.version)
                if key in self.ours.runs and self.ours.runs[key] == self.theirs.retracted_runs[key]:
                    found.append(entry)
                    _log.warning("%s@%d was retracted in the other copy: %s", *key, entry.reason)
        return found

    def flags_and_assignments(self) -> list[Entry]:
        """Return the entries that put the source's flags and assignments in force here."""
        withdrawals = self._withdrawals()
        flags = [flag for key, flag in self.theirs.flags.items() if key not in self.ours.all_flags]
        assignments = [
            self._with_source_renamed(assignment)
            for key, assignment in self.theirs.assignments.items()
            if key not in self.ours.all_assignments
        ]
        if (flags or assignments) and self.source.is_release and self.ours.files:
            _log.warning(
                "the release's %s and %s are not put in force, since they would change your own "
                "runs; its runs keep them, but a variation needs 'flag' or 'assign' first",
                counted(len(flags), "manual flag"),
                counted(len(assignments), "assignment"),
            )
            return []
        ended = {entry.assignment_id for entry in withdrawals}
        in_force = [one for key, one in self.ours.assignments.items() if key not in ended]
        entries: list[Entry] = [*withdrawals, *flags]
        for assignment in assignments:
            if any(_overlap(assignment, other) for other in in_force):
                _log.warning(
                    "the assignment of %s overlaps one of yours, and is not put in force",
                    assignment.source,
                )
            else:
                entries.append(assignment)
        return entries

    def _withdrawals(self) -> list[Withdrawal]:
        """Return the withdrawals that a copy of this archive made of what is in force here."""
        entries = [event.entry for event in self.theirs.events] if self.is_copy else []
        found = []
        for entry in entries:
            if isinstance(entry, Withdrawal):
                key = entry.flag_id or entry.assignment_id or ""
                is_ended_there = key not in self.theirs.flags and key not in self.theirs.assignments
                if is_ended_there and (key in self.ours.flags or key in self.ours.assignments):
                    found.append(entry)
        return found

    def _with_source_renamed(self, assignment: Assignment) -> Assignment:
        if assignment.product_id is None:
            return assignment
        name, at, version = assignment.source.partition("@")
        return replace(assignment, source=self._names.get(name, name) + at + version)

    def _product(self, product: Product) -> Iterator[Product]:
        held = self.ours.products.get(product.product_id)
        if held is None or completes(self.theirs, product, self.ours, held):
            self.n_products += 1
            if product.work_key in self._work_keys:
                # With the work key of one of ours, it could be reused in that one's place.
                product = replace(product, work_key="")
            yield product
        elif hashes_of(held) != hashes_of(product):
            self.differing.append(product.product_id)

    def _names_here(self) -> dict[str, str]:
        """Return each run's name here: its own, unless that is the name of a different run."""
        # In the order made, so that a run's sources are named before it.
        keys = sorted(self.theirs.runs, key=lambda key: self.theirs.born[key].sequence)
        versions: dict[str, list[int]] = {}
        for name, version in keys:
            versions.setdefault(name, []).append(version)
        names: dict[str, str] = {}
        for name in versions:
            marked = f"{name}-{self.source.archive_id[:6]}"
            numbered = (f"{marked}-{number}" for number in itertools.count(2))
            for candidate in itertools.chain([name, marked], numbered):
                if candidate != name and candidate in versions:
                    continue
                names[name] = candidate
                arriving = [_renamed(self.theirs.runs[name, v], names) for v in versions[name]]
                if self._can_join(arriving):
                    break
        return names

    def _can_join(self, arriving: list[Run]) -> bool:
        """Say whether these versions' name is free here, or is that of the same run."""
        if self.ours.next_version(arriving[0].run) == 1:
            return True
        agreements = []
        for run in arriving:
            key = (run.run, run.version)
            if held := self.ours.runs.get(key) or self.ours.retracted_runs.get(key):
                agreements.append(held == run)
        return bool(agreements) and all(agreements)


def _renamed(run: Run, names: dict[str, str]) -> Run:
    return replace(with_sources_renamed(run, names), run=names[run.run])


def _overlap(first: Assignment, second: Assignment) -> bool:
    instruments = {first.instrument, second.instrument}
    if first.role != second.role or (len(instruments) == 2 and None not in instruments):
        return False
    # ISO times sort as text, and "~" sorts after any of them.
    start = max(first.start_utc or "", second.start_utc or "")
    return start < min(first.end_utc or "~", second.end_utc or "~")
