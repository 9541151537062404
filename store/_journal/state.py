"""What the journal says exists at one commit."""

import itertools
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edges_archive.store._journal.checkpoint import Checkpoint
from edges_archive.store._journal.entries import (
    Assignment,
    Blob,
    Commit,
    Entry,
    ManualFlag,
    Occurrence,
    Omission,
    Product,
    Reading,
    Record,
    Repeat,
    Retraction,
    Run,
    StepRecord,
    blobs_named,
    format_needed,
)
from edges_archive.store._journal.holdings import (
    FileAtPath,
    Holdings,
    RetractedFile,
    SupersededFile,
)
from edges_archive.store._journal.inputs import Event, Inputs
from edges_archive.store._journal.results import OnDemand, Results, RunHeader, RunKey
from edges_archive.store._support import SelectionError, suggest

# Threads that share a state must not apply one record twice, nor load a part while it advances.
ADVANCING = threading.RLock()


class InputBlob(NamedTuple):
    """A stored file, with the id and kind of the raw file that it was read from."""

    file_id: str
    kind: str
    blob: Blob


class State:
    """The archive as of one commit.

    A state starts empty, or from a checkpoint, and ``apply`` advances it. From a checkpoint, the
    cost of a question does not grow with the archive's history. The exceptions need the whole
    journal, and read it: ``records``, ``blobs``, and listing ``steps``, ``products`` or ``born``.

    Attributes
    ----------
    sequence, head_sha256
        The number and hash of the last commit; 0 and "" for an empty archive.
    format_version
        The oldest format that can hold these commits.
    omitted
        For each stored file that is absent on purpose, the reason.
    steps, products
        Each by its id.
    runs, retracted_runs
        Each by its name and version.
    born
        The commit that first named a product, flag or assignment (by id), a run (by name and
        version) or a raw file (by id and path).
    """

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self.checkpoint = checkpoint
        self.sequence = 0
        self.head_sha256 = ""
        self.format_version = 1
        self.omitted: dict[str, str] = {}
        if checkpoint is not None:
            self.sequence = checkpoint.sequence
            self.head_sha256 = checkpoint.head_sha256
            self.format_version = checkpoint.format_version
            self.omitted = checkpoint.omitted()
        # The commits after the checkpoint, or all of them if there is none.
        self._records: list[Record] = []
        self._commits: list[Commit] = []
        self._results = Results(checkpoint)
        self._loaded_inputs: Inputs | None = None
        self._input_blobs: dict[str, list[InputBlob]] | None = None

        self.steps: Mapping[str, StepRecord] = OnDemand(
            lambda key: self._results.step(key), lambda: self._everything().steps
        )
        self.products: Mapping[str, Product] = OnDemand(
            lambda key: self._results.product(key), lambda: self._everything().products
        )
        self.runs = self._runs_among(lambda: self._results.listing.current)
        self.retracted_runs = self._runs_among(lambda: self._results.listing.retracted)
        self.born: Mapping[object, Commit] = OnDemand(self._born_in, self._all_born)

    def apply(self, record: Record, sha256: str) -> None:
        """Advance by one commit."""
        commit = Commit(
            sequence=record.sequence,
            time_utc=record.time_utc,
            action=record.action,
            software=record.software,
        )
        with ADVANCING:
            for entry in record.entries:
                self._apply(entry, commit)
            self._input_blobs = None
            self._records.append(record)
            self._commits.append(commit)
            needed = max(record.format_version, format_needed(record.entries))
            self.format_version = max(self.format_version, needed)
            self.sequence += 1
            self.head_sha256 = sha256

    # Commits

    @property
    def commits(self) -> list[Commit]:
        """Every commit, in order, without its entries."""
        with ADVANCING:
            if self.checkpoint is None:
                return self._commits
            return self.checkpoint.commits + self._commits

    @property
    def records(self) -> list[Record]:
        """Every commit, in order, with its entries."""
        self._everything()
        return self._records

    def records_after(self, sequence: int) -> Sequence[Record]:
        """Return the records of the commits after this one."""
        with ADVANCING:
            if self.checkpoint is None:
                return self._records[sequence:]
            earlier = [record for record, _ in self.checkpoint.records(after=sequence)]
            return earlier + self._records[max(sequence - self.checkpoint.sequence, 0) :]

    @property
    def events(self) -> list[Event]:
        """Every retraction, supersession, manual flag, assignment and withdrawal, in order."""
        return self._inputs.events

    # Raw files

    @property
    def readings(self) -> dict[str, Reading]:
        """Every reading by its id. Replaced and retracted ones stay, as earlier runs used them."""
        return self._inputs.holdings.readings

    @property
    def files(self) -> dict[str, Reading]:
        """The latest reading of each current file, by file id."""
        return self._inputs.holdings.files

    @property
    def repeats(self) -> dict[str, list[Repeat]]:
        """For each current file, its cycles that another file already holds."""
        return self._inputs.holdings.repeats

    @property
    def occurrences(self) -> dict[FileAtPath, Occurrence]:
        """The current content at each path, by file id and path."""
        return self._inputs.holdings.occurrences

    @property
    def superseded(self) -> dict[FileAtPath, SupersededFile]:
        """Content that newer content has replaced, and that was not retracted since."""
        return self._inputs.holdings.superseded

    @property
    def retracted(self) -> dict[FileAtPath, RetractedFile]:
        """Content that was retracted from a path, and has not come back to it."""
        return self._inputs.holdings.retracted

    @property
    def first_found(self) -> dict[FileAtPath, Commit]:
        """Every file id and path that there has been, in order, with its first commit."""
        return self._inputs.holdings.first_found

    def current_paths(self, file_id: str) -> list[str]:
        """Return the paths at which this content is current."""
        return self._inputs.holdings.current_paths(file_id)

    def holdings_copy(self) -> Holdings:
        """Return the raw files' part of the state, to apply entries to before committing them."""
        return self._inputs.holdings.copy()

    def input_blobs(self, table: str) -> Sequence[InputBlob]:
        """Return the stored files of one table that belong to current raw files, by file id."""
        with ADVANCING:
            if self._input_blobs is None:
                by_table: dict[str, list[InputBlob]] = {}
                for file_id, reading in sorted(self.files.items()):
                    for blob in reading.blobs:
                        if blob.path not in self.omitted:
                            found = InputBlob(file_id, reading.kind, blob)
                            by_table.setdefault(blob.table, []).append(found)
                self._input_blobs = by_table
            return tuple(self._input_blobs.get(table, ()))

    # Flags and assignments

    @property
    def flags(self) -> dict[str, ManualFlag]:
        """The manual flags in force, by id."""
        return self._inputs.flags

    @property
    def all_flags(self) -> dict[str, ManualFlag]:
        """Every manual flag, withdrawn ones included."""
        return self._inputs.all_flags

    @property
    def assignments(self) -> dict[str, Assignment]:
        """The assignments in force, by id."""
        return self._inputs.assignments

    @property
    def all_assignments(self) -> dict[str, Assignment]:
        """Every assignment, withdrawn ones included."""
        return self._inputs.all_assignments

    # Runs

    def run_headers(self) -> Sequence[RunHeader]:
        """Return a short account of every run version that was not retracted, by name."""
        current = self._results.listing.current
        return [current[key] for key in sorted(current)]

    def latest_runs(self) -> Mapping[str, Run]:
        """Return the newest version of each run, by name."""
        results = self._results
        newest = dict(sorted(results.listing.current))

        def find(name: str) -> Run | None:
            return results.run((name, newest[name])) if name in newest else None

        return OnDemand(find, newest.keys)

    def next_version(self, name: str) -> int:
        """Return the version that a new run of this name gets. A number is never used twice."""
        return max(self._results.listing.versions.get(name, [0])) + 1

    def find_run(self, reference: str) -> Run:
        """Return the run called ``name`` (its latest version) or ``name@version``."""
        name, _, version = reference.partition("@")
        listing = self._results.listing
        if name not in listing.versions:
            raise SelectionError(f"no run {name!r}; {suggest(name, self.latest_runs())}")
        versions = sorted(v for v in listing.versions[name] if (name, v) in listing.current)
        if not versions:
            raise SelectionError(f"run {name!r} was retracted; see the view retractions")
        if not version:
            return self.runs[name, versions[-1]]
        if version not in map(str, versions):
            known = ", ".join(map(str, versions))
            raise SelectionError(f"run {name!r} has no version {version!r}; it has {known}")
        return self.runs[name, int(version)]

    # Products

    def products_of(self, run: Run) -> Iterator[Product]:
        """Yield a run's products in the order of its steps."""
        results = self._results
        product_ids = [product_id for step in run.steps for product_id in step.products]
        results.load_products(product_ids)
        return (results.products[product_id] for product_id in product_ids)

    def find_products(self, product_ids: Iterable[str]) -> dict[str, Product]:
        """Return those of these products that exist and have all their files."""
        results = self._results
        wanted = list(product_ids)
        results.load_products(wanted)
        found = (results.products[key] for key in wanted if key in results.products)
        return {product.product_id: product for product in found if self.is_whole(product)}

    def recent_work(self, step_id: str, night: str | None, most: int) -> list[Product]:
        """Return a step's newest whole products for a night, one per work key, newest first."""
        newest: dict[str, Product] = {}
        work_keys = self._results.products_of_step(step_id, night)
        for product_id, work_key in reversed(work_keys.items()):
            if len(newest) == most:
                break
            if work_key and work_key not in newest:
                product = self.products[product_id]
                if product.work_key == work_key and self.is_whole(product):
                    newest[work_key] = product
        return list(newest.values())

    def products_with_work_key(self, work_key: str, night: str | None, most: int) -> list[Product]:
        """Return a night's oldest whole product with this work key, and its ``most`` newest."""

        def usable(product_ids: Iterable[str]) -> Iterator[Product]:
            products = (self.products[product_id] for product_id in product_ids)
            return (p for p in products if p.work_key == work_key and self.is_whole(p))

        product_ids = self._results.products_of_work(work_key, night) if work_key else []
        oldest = next(usable(product_ids), None)
        if oldest is None:
            return []
        later_ids = product_ids[product_ids.index(oldest.product_id) + 1 :]
        newest = list(itertools.islice(usable(reversed(later_ids)), most))
        return [oldest, *reversed(newest)]

    def ancestry(self, product_ids: list[str]) -> tuple[set[str], set[str]]:
        """Return the ids of these products with all behind them, and of the files behind them."""
        results = self._results
        products: set[str] = set()
        files: set[str] = set()
        generation = set(product_ids)
        while generation:
            results.load_products(generation)
            found = {item for item in generation if item in results.products}
            products |= found
            files |= generation - found
            behind = {item for product_id in found for item in results.products[product_id].inputs}
            generation = behind - products - files
        return products, files

    # Stored files

    def is_whole(self, item: Product | Reading) -> bool:
        """Say whether none of an item's files was left out on purpose."""
        return not self.omitted or all(blob.path not in self.omitted for blob in item.blobs)

    def blobs(self) -> dict[str, Blob]:
        """Return every file that must be on disk, by path."""
        products = self._everything().products
        named = blobs_named([*self.readings.values(), *products.values()])
        return {blob.path: blob for blob in named if blob.path not in self.omitted}

    def stored_bytes(self) -> int:
        """Return the size of all the files that records name, less those absent on purpose."""
        with ADVANCING:
            checkpoint = self.checkpoint
            recent = [blob for record in self._records for blob in blobs_named(record.entries)]
        sizes = {blob.path: blob.bytes for blob in recent if blob.path not in self.omitted}
        if checkpoint is None:
            return sum(sizes.values())
        added = sum(size for path, size in sizes.items() if checkpoint.size_of(path) is None)
        absent = sum(checkpoint.size_of(path) or 0 for path in self.omitted)
        return checkpoint.total_size() + added - absent

    def _apply(self, entry: Entry, commit: Commit) -> None:
        if self.omitted and isinstance(entry, Product | Reading):
            for blob in entry.blobs:
                self.omitted.pop(blob.path, None)
        match entry:
            case Product():
                self._results.add_product(entry, commit)
            case StepRecord():
                self._results.steps[entry.step_id] = entry
            case Run():
                self._results.add_run(entry, commit)
            case Retraction(file_id=None, run=str(name), version=int(version)):
                self._results.retract_run((name, version))
            case Omission():
                self.omitted.update(dict.fromkeys(entry.paths, entry.reason))
        if self._loaded_inputs is not None:
            self._loaded_inputs.apply(entry, commit)

    @property
    def _inputs(self) -> Inputs:
        """The raw files, flags and assignments, which are loaded together on first use."""
        if self._loaded_inputs is not None:
            return self._loaded_inputs
        with ADVANCING:
            if self._loaded_inputs is None:
                inputs = Inputs()
                if self.checkpoint is not None:
                    for entry, commit in self.checkpoint.input_entries():
                        inputs.apply(entry, commit)
                for record, commit in zip(self._records, self._commits, strict=True):
                    for entry in record.entries:
                        inputs.apply(entry, commit)
                self._loaded_inputs = inputs
            return self._loaded_inputs

    def _everything(self) -> Results:
        """Replay the records that the checkpoint stood for, and go on without it."""
        with ADVANCING:
            if self.checkpoint is not None:
                whole = State()
                for record, sha256 in self.checkpoint.records():
                    whole.apply(record, sha256)
                for record in self._records:
                    whole.apply(record, "")
                self._records = whole._records
                self._commits = whole._commits
                self._results = whole._results
                self.omitted.clear()
                self.omitted.update(whole.omitted)
                self._loaded_inputs = None
                self.checkpoint = None
            return self._results

    def _runs_among(self, keys: Callable[[], Collection[RunKey]]) -> Mapping[RunKey, Run]:
        return OnDemand(lambda key: self._results.run(key) if key in keys() else None, keys)

    def _born_in(self, key: object) -> Commit | None:
        if isinstance(key, str) and (commit := self._results.first_commit_of(key)):
            return commit
        if isinstance(key, tuple) and isinstance(key[-1], int):
            listing = self._results.listing
            header = listing.current.get(key) or listing.retracted.get(key)
            return header.commit if header else None
        return self._inputs.born.get(key)

    def _all_born(self) -> list[object]:
        products = self._everything().products
        return [*self._inputs.born, *products, *self.runs, *self.retracted_runs]
