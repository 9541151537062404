"""What the journal says exists, after replaying its records in order."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from edges_archive.store._journal.entries import (
    Blob,
    Entry,
    Occurrence,
    Omission,
    Product,
    Reading,
    Record,
    Repeat,
    Retraction,
    Run,
    StepRecord,
)
from edges_archive.store._support import SelectionError, suggest


@dataclass
class State:
    """The archive as of one commit.

    ``files`` maps each current file id to its latest reading; ``readings`` keeps superseded and
    retracted ones too, because earlier runs used them. ``runs`` leaves retracted versions out.
    """

    records: list[Record] = field(default_factory=list)
    head_sha256: str = ""
    readings: dict[str, Reading] = field(default_factory=dict)
    files: dict[str, Reading] = field(default_factory=dict)
    occurrences: dict[tuple[str, str], Occurrence] = field(default_factory=dict)
    repeats: dict[str, list[Repeat]] = field(default_factory=dict)
    steps: dict[str, StepRecord] = field(default_factory=dict)
    products: dict[str, Product] = field(default_factory=dict)
    runs: dict[tuple[str, int], Run] = field(default_factory=dict)
    retracted_runs: dict[tuple[str, int], Run] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    # The record that first named each product id, (file id, path) and (run, version).
    born: dict[object, Record] = field(default_factory=dict)

    @property
    def sequence(self) -> int:
        """The number of the last commit; 0 for an empty archive."""
        return len(self.records)

    def apply(self, record: Record, sha256: str) -> None:
        """Advance by one commit."""
        for entry in record.entries:
            self._apply(entry, record)
        self.records.append(record)
        self.head_sha256 = sha256

    def latest_runs(self) -> dict[str, Run]:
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

    def _apply(self, entry: Entry, record: Record) -> None:
        if self.omitted and isinstance(entry, Product | Reading):
            for blob in entry.blobs:
                self.omitted.pop(blob.path, None)
        match entry:
            case Product():
                self.products[entry.product_id] = entry
                self.born.setdefault(entry.product_id, record)
            case StepRecord():
                self.steps[entry.step_id] = entry
            case Reading():
                self.readings[entry.reading_id] = self.files[entry.file_id] = entry
                self.repeats.setdefault(entry.file_id, entry.repeats)
            case Occurrence():
                self.occurrences[entry.file_id, entry.path] = entry
                self.born.setdefault((entry.file_id, entry.path), record)
            case Run():
                self.runs[entry.run, entry.version] = entry
                self.born[entry.run, entry.version] = record
            case Retraction(file_id=str(file_id)):
                self._retract_file(file_id)
            case Retraction(run=str(name), version=int(version)) if (name, version) in self.runs:
                self.retracted_runs[name, version] = self.runs.pop((name, version))
            case Omission():
                self.omitted.update(dict.fromkeys(entry.paths, entry.reason))

    def _retract_file(self, file_id: str) -> None:
        self.files.pop(file_id, None)
        self.repeats.pop(file_id, None)
        self.occurrences = {k: v for k, v in self.occurrences.items() if v.file_id != file_id}
        # Cycles that were hidden as repeats of this file count again.
        for other, repeats in self.repeats.items():
            self.repeats[other] = [r for r in repeats if r.of_file_id != file_id]
