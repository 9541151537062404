"""The steps, products and runs of a state. They grow with use, so they are loaded on demand."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from edges_archive.store._journal.checkpoint import Checkpoint
from edges_archive.store._journal.entries import Commit, Product, Run, StepRecord

Key = TypeVar("Key")
Loaded = TypeVar("Loaded")

# A run's name and version.
RunKey = tuple[str, int]


class OnDemand(Mapping[Key, Loaded]):
    """A read-only mapping that finds each value only when it is asked for."""

    def __init__(
        self, find: Callable[[Key], Loaded | None], keys: Callable[[], Collection[Key]]
    ) -> None:
        self._find = find
        self._keys = keys

    def __getitem__(self, key: Key) -> Loaded:
        value = self._find(key)
        if value is None:
            raise KeyError(key)
        return value

    def __iter__(self) -> Iterator[Key]:
        return iter(list(self._keys()))

    def __len__(self) -> int:
        return len(self._keys())


@dataclass(frozen=True)
class RunHeader:
    """A version of a run, without its recipe, bindings and products, which are costly to load."""

    run: str
    version: int
    recipe: str
    origin: Mapping[str, object]
    commit: Commit


class Results:
    """What the commits after a checkpoint added, in front of what the checkpoint knows.

    With no checkpoint, ``steps`` and ``products`` hold everything.
    """

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint = checkpoint
        self.steps: dict[str, StepRecord] = {}
        self.products: dict[str, Product] = {}
        self._first_commits: dict[str, Commit] = {}
        self._by_step: dict[tuple[str, str | None], dict[str, str]] = defaultdict(dict)
        self._by_work: dict[tuple[str, str | None], list[str]] = defaultdict(list)
        self._runs: dict[RunKey, Run] = {}
        self._new_headers: dict[RunKey, RunHeader] = {}
        self._newly_retracted: set[RunKey] = set()
        self._listing: RunListing | None = None

    def add_product(self, product: Product, commit: Commit) -> None:
        """Add a product, or replace one whose files a repair has renewed."""
        self.products[product.product_id] = product
        self._first_commits.setdefault(product.product_id, commit)
        if product.work_key:
            self._by_step[product.step_id, product.night][product.product_id] = product.work_key
            self._by_work[product.work_key, product.night].append(product.product_id)

    def add_run(self, run: Run, commit: Commit) -> None:
        """Add a version of a run."""
        key = (run.run, run.version)
        self._runs[key] = run
        self._new_headers[key] = RunHeader(run.run, run.version, run.recipe, run.origin, commit)
        self._listing = None

    def retract_run(self, key: RunKey) -> None:
        """Move a version of a run to the retracted ones."""
        self._newly_retracted.add(key)
        self._listing = None

    def step(self, step_id: str) -> StepRecord | None:
        """Return a step, if there is one with this id."""
        if step_id not in self.steps and self.checkpoint:
            step = self.checkpoint.step(step_id)
            if step is not None:
                self.steps[step_id] = step
        return self.steps.get(step_id)

    def product(self, product_id: str) -> Product | None:
        """Return a product, if there is one with this id."""
        if product_id not in self.products:
            self.load_products([product_id])
        return self.products.get(product_id)

    def load_products(self, product_ids: Iterable[str]) -> None:
        """Bring those of these products that exist into ``products``, more quickly than singly."""
        if self.checkpoint:
            missing = {key for key in product_ids if key not in self.products}
            for product in self.checkpoint.products(missing):
                self.products[product.product_id] = product

    def first_commit_of(self, product_id: str) -> Commit | None:
        """Return the commit that first named a product, if one did."""
        if self.checkpoint and (commit := self.checkpoint.first_commit_of(product_id)):
            return commit
        return self._first_commits.get(product_id)

    def products_of_step(self, step_id: str, night: str | None) -> dict[str, str]:
        """Return the work key of each of a step's products for a night, by id, oldest first."""
        earlier = self.checkpoint.products_of_step(step_id, night) if self.checkpoint else {}
        return earlier | self._by_step.get((step_id, night), {})

    def products_of_work(self, work_key: str, night: str | None) -> list[str]:
        """Return the ids of a night's products with a work key, oldest first."""
        earlier = self.checkpoint.products_of_work(work_key, night) if self.checkpoint else []
        return list(dict.fromkeys(earlier + self._by_work.get((work_key, night), [])))

    def run(self, key: RunKey) -> Run:
        """Return a run that ``listing`` has."""
        if key not in self._runs and self.checkpoint:
            self._runs[key] = self.checkpoint.run(*key)
        return self._runs[key]

    @property
    def listing(self) -> "RunListing":
        """Which runs there are."""
        if self._listing is None:
            earlier, retracted = self._earlier_runs
            listing = RunListing(current={}, retracted={}, versions={})
            for key, header in (earlier | self._new_headers).items():
                if key in retracted or key in self._newly_retracted:
                    listing.retracted[key] = header
                else:
                    listing.current[key] = header
                listing.versions.setdefault(header.run, []).append(header.version)
            self._listing = listing
        return self._listing

    @functools.cached_property
    def _earlier_runs(self) -> tuple[dict[RunKey, RunHeader], set[RunKey]]:
        """The checkpoint's runs, and the keys of those of them that were retracted."""
        headers: dict[RunKey, RunHeader] = {}
        retracted: set[RunKey] = set()
        if self.checkpoint is None:
            return headers, retracted
        for row in self.checkpoint.runs():
            origin = msgspec.json.decode(row.origin)
            commit = self.checkpoint.commits[row.sequence - 1]
            key = (row.run, row.version)
            headers[key] = RunHeader(row.run, row.version, row.recipe, origin, commit)
            if row.is_retracted:
                retracted.add(key)
        return headers, retracted


@dataclass(frozen=True)
class RunListing:
    """Runs in the order made. ``versions`` has every number that each name has used."""

    current: dict[RunKey, RunHeader]
    retracted: dict[RunKey, RunHeader]
    versions: dict[str, list[int]]
