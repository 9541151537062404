"""What the journal says exists, after replaying its records in order."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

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
    Supersession,
    Withdrawal,
    format_needed,
)
from edges_archive.store._journal.holdings import (
    FileAtPath,
    Holdings,
    RetractedFile,
    SupersededFile,
)
from edges_archive.store._support import SelectionError, suggest

# A run's name and version.
RunKey = tuple[str, int]


@dataclass(frozen=True)
class RunHeader:
    """A version of a run, without its recipe, bindings and products, which are costly to load."""

    run: str
    version: int
    recipe: str
    origin: Mapping[str, object]
    commit: Commit


@dataclass(frozen=True)
class Event:
    """An entry that changed what is in force, with the commit that holds it."""

    entry: Retraction | Supersession | ManualFlag | Assignment | Withdrawal
    commit: Commit


@dataclass(frozen=True)
class InputBlob:
    """A stored file, with the id and kind of the raw file that it was read from."""

    file_id: str
    kind: str
    blob: Blob


class State:
    """The archive as of one commit."""

    def __init__(self) -> None:
        self.head_sha256 = ""
        self.format_version = 1
        self.records: list[Record] = []
        self.commits: list[Commit] = []
        self.events: list[Event] = []
        self._holdings = Holdings()
        self.steps: dict[str, StepRecord] = {}
        self.products: dict[str, Product] = {}
        self.runs: dict[RunKey, Run] = {}
        self.retracted_runs: dict[RunKey, Run] = {}
        self.omitted: dict[str, str] = {}
        self.flags: dict[str, ManualFlag] = {}
        self.all_flags: dict[str, ManualFlag] = {}
        self.assignments: dict[str, Assignment] = {}
        self.all_assignments: dict[str, Assignment] = {}
        self.born: dict[object, Commit] = {}
        self._by_work_key: dict[str, list[str]] = {}

    @property
    def sequence(self) -> int:
        """The number of the last commit; 0 for an empty archive."""
        return len(self.commits)

    @property
    def readings(self) -> dict[str, Reading]:
        """Every reading by its id. Replaced and retracted ones stay, as earlier runs used them."""
        return self._holdings.readings

    @property
    def files(self) -> dict[str, Reading]:
        """The latest reading of each current file, by file id."""
        return self._holdings.files

    @property
    def repeats(self) -> dict[str, list[Repeat]]:
        """For each current file, its cycles that another file already holds."""
        return self._holdings.repeats

    @property
    def occurrences(self) -> dict[FileAtPath, Occurrence]:
        """The current content at each path, by file id and path."""
        return self._holdings.occurrences

    @property
    def superseded(self) -> dict[FileAtPath, SupersededFile]:
        """Content that newer content has replaced, and that was not retracted since."""
        return self._holdings.superseded

    @property
    def retracted(self) -> dict[FileAtPath, RetractedFile]:
        """Content that was retracted from a path, and has not come back to it."""
        return self._holdings.retracted

    @property
    def first_found(self) -> dict[FileAtPath, Commit]:
        """Every file id and path that there has been, in order, with its first commit."""
        return self._holdings.first_found

    def current_paths(self, file_id: str) -> list[str]:
        """Return the paths at which this content is current."""
        return self._holdings.current_paths(file_id)

    def holdings_copy(self) -> Holdings:
        """Return the raw files' part of the state, to apply entries to before committing them."""
        return self._holdings.copy()

    def input_blobs(self, table: str) -> Sequence[InputBlob]:
        """Return the stored files of one table that belong to current raw files, by file id."""
        return [
            InputBlob(file_id, reading.kind, blob)
            for file_id, reading in sorted(self.files.items())
            for blob in reading.blobs
            if blob.table == table and blob.path not in self.omitted
        ]

    def records_after(self, sequence: int) -> Sequence[Record]:
        """Return the records of the commits after this one."""
        return self.records[sequence:]

    def apply(self, record: Record, sha256: str) -> None:
        """Advance by one commit."""
        commit = Commit(
            sequence=record.sequence,
            time_utc=record.time_utc,
            action=record.action,
            software=record.software,
        )
        for entry in record.entries:
            self._apply(entry, commit)
        self.records.append(record)
        self.commits.append(commit)
        self.format_version = max(self.format_version, format_needed(record.entries))
        self.head_sha256 = sha256

    def run_headers(self) -> Sequence[RunHeader]:
        """Return a short account of every run version that was not retracted, by name."""
        return [
            RunHeader(run.run, run.version, run.recipe, run.origin, self.born[key])
            for key, run in sorted(self.runs.items())
        ]

    def latest_runs(self) -> Mapping[str, Run]:
        """Return the newest version of each run."""
        return {name: self.runs[name, version] for name, version in sorted(self.runs)}

    def next_version(self, name: str) -> int:
        """Return the version that a new run of this name gets. A number is never used twice."""
        taken = [v for n, v in (*self.runs, *self.retracted_runs) if n == name]
        return max(taken, default=0) + 1

    def find_run(self, reference: str) -> Run:
        """Return the run called ``name`` (its latest version) or ``name@version``."""
        name, _, version = reference.partition("@")
        versions = sorted(v for n, v in self.runs if n == name)
        if not versions:
            if any(n == name for n, _ in self.retracted_runs):
                raise SelectionError(f"run {name!r} was retracted; see the view retractions")
            raise SelectionError(f"no run {name!r}; {suggest(name, self.latest_runs())}")
        if version and version not in map(str, versions):
            known = ", ".join(map(str, versions))
            raise SelectionError(f"run {name!r} has no version {version!r}; it has {known}")
        return self.runs[name, int(version) if version else versions[-1]]

    def products_of(self, run: Run) -> Iterator[Product]:
        """Yield a run's products in the order of its steps."""
        return (self.products[product_id] for step in run.steps for product_id in step.products)

    def find_products(self, product_ids: Iterable[str]) -> dict[str, Product]:
        """Return those of these products that exist and have all their files."""
        found = (self.products[key] for key in product_ids if key in self.products)
        return {product.product_id: product for product in found if self.is_whole(product)}

    def recent_work(self, step_id: str, night: str | None, most: int) -> list[Product]:
        """Return a step's newest whole products for a night, one per work key, newest first."""
        newest: dict[str, Product] = {}
        for product in reversed(self.products.values()):
            is_wanted = (product.step_id, product.night) == (step_id, night)
            if is_wanted and product.work_key and self.is_whole(product):
                newest.setdefault(product.work_key, product)
        return list(newest.values())[:most]

    def products_with_work_key(self, work_key: str, night: str | None, most: int) -> list[Product]:
        """Return a night's oldest whole product with this work key, and its ``most`` newest."""
        found = self.find_products(self._by_work_key.get(work_key, [])).values()
        same = [p for p in found if (p.work_key, p.night) == (work_key, night)]
        return same[:1] + same[1:][-most:]

    def ancestry(self, product_ids: list[str]) -> tuple[set[str], set[str]]:
        """Return the ids of these products with all behind them, and of the files behind them."""
        products: set[str] = set()
        files: set[str] = set()
        pending = list(product_ids)
        while pending:
            item = pending.pop()
            if item not in self.products:
                files.add(item)
            elif item not in products:
                products.add(item)
                pending += self.products[item].inputs
        return products, files

    def is_whole(self, item: Product | Reading) -> bool:
        """Say whether none of an item's files was left out on purpose."""
        return not self.omitted or all(blob.path not in self.omitted for blob in item.blobs)

    def blobs(self) -> dict[str, Blob]:
        """Return every file that must be on disk, by path."""
        owners: list[Reading | Product] = [*self.readings.values(), *self.products.values()]
        return {b.path: b for owner in owners for b in owner.blobs if b.path not in self.omitted}

    def stored_bytes(self) -> int:
        """Return the total size of the files that must be on disk."""
        return sum(blob.bytes for blob in self.blobs().values())

    def _apply(self, entry: Entry, commit: Commit) -> None:
        if self.omitted and isinstance(entry, Product | Reading):
            for blob in entry.blobs:
                self.omitted.pop(blob.path, None)
        if isinstance(entry, Retraction | Supersession | ManualFlag | Assignment | Withdrawal):
            self.events.append(Event(entry, commit))
        match entry:
            case Product():
                self.products[entry.product_id] = entry
                self.born.setdefault(entry.product_id, commit)
                if entry.work_key:
                    self._by_work_key.setdefault(entry.work_key, []).append(entry.product_id)
            case StepRecord():
                self.steps[entry.step_id] = entry
            case Occurrence():
                key = (entry.file_id, entry.path)
                if key not in self.born or key in self.superseded:
                    self.born[key] = commit
                self._holdings.apply(entry, commit)
            case Run():
                self.runs[entry.run, entry.version] = entry
                self.born[entry.run, entry.version] = commit
            case Retraction(run=str(name), version=int(version)) if (name, version) in self.runs:
                self.retracted_runs[name, version] = self.runs.pop((name, version))
            case Omission():
                self.omitted.update(dict.fromkeys(entry.paths, entry.reason))
            case ManualFlag():
                self.flags[entry.flag_id] = self.all_flags[entry.flag_id] = entry
                self.born[entry.flag_id] = commit
            case Assignment():
                self.assignments[entry.assignment_id] = entry
                self.all_assignments[entry.assignment_id] = entry
                self.born[entry.assignment_id] = commit
            case Withdrawal():
                self.flags.pop(entry.flag_id or "", None)
                self.assignments.pop(entry.assignment_id or "", None)
            case _:
                self._holdings.apply(entry, commit)
