"""What the tables and macros are made from: a state, its files, and an index of its runs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from edges_archive.catalog._views.relation import Scope, allows
from edges_archive.store._journal import (
    Blob,
    Occurrence,
    Product,
    Reading,
    Run,
    RunHeader,
    RunKey,
    RunStep,
    State,
)
from edges_archive.store._support import make_id

if TYPE_CHECKING:
    from edges_archive.catalog._nights import RunNight

SPECTRA = "float_spectra"
# The first step of every run that selects cycles or nights.
SELECT_STEP = "select"


@dataclass(frozen=True)
class PackedFiles:
    """Merged files that stand in for small ones, and the small ones that none of them holds."""

    pack_paths: list[str]
    loose: list[Blob]


class FilePaths:
    """Names stored files for DuckDB, relative to the archive, as ``catalog.duckdb`` does."""

    def of(self, blobs: Sequence[Blob]) -> list[str]:
        """Return the path of each distinct file."""
        return list(dict.fromkeys(blob.path for blob in blobs))

    def of_tiles(self, blobs: Sequence[Blob], tiles: Sequence[int] | None) -> list[str]:
        """Return the paths of blocks of raw spectra, of which only these tiles will be read."""
        return self.of(blobs)

    def of_new_quicklooks(self, readings: Sequence[Reading]) -> list[str]:
        """Return quicklooks for files that have none stored, if they can be made."""
        return []

    def whole_table(self, table: str, head_sha256: str) -> PackedFiles | None:
        """Return all of a table's current files, if they are known without listing them."""
        return None

    def packed(self, table: str, members: Mapping[str, Blob], wanted: set[str]) -> PackedFiles:
        """Return the quickest way to the ``wanted`` ones among a table's current files."""
        return PackedFiles([], [blob for name, blob in members.items() if name in wanted])


@dataclass(frozen=True)
class StepListing:
    """One step of one run. Runs that share a step's products share its ``list_id``."""

    run: Run
    step: RunStep
    position: int
    list_id: str


class Contents:
    """One state of an archive, as the relations see it."""

    def __init__(
        self, state: State, paths: FilePaths, nights_of: Callable[[Run], Sequence["RunNight"]]
    ) -> None:
        self.state = state
        self.paths = paths
        self.nights_of = nights_of
        # Lists of products that the database being filled has already.
        self.known_lists: set[str] = set()
        self._steps: dict[RunKey, list[StepListing]] = {}

    @cached_property
    def occurrences(self) -> list[Occurrence]:
        """What the table ``files`` lists."""
        return [self.state.occurrences[key] for key in sorted(self.state.occurrences)]

    @cached_property
    def run_headers(self) -> Sequence[RunHeader]:
        """Every version of every run, in order."""
        return self.state.run_headers()

    @cached_property
    def latest_versions(self) -> dict[str, int]:
        """The newest version of each run."""
        return {header.run: header.version for header in self.run_headers}

    def runs(self, scope: Scope) -> Iterator[Run]:
        """Yield the runs within a scope, loading no others."""
        if scope.runs is None:
            keys = [(header.run, header.version) for header in self.run_headers]
        else:
            keys = sorted(scope.runs)
        for key in keys:
            yield self.state.runs[key]

    def steps(self, scope: Scope) -> Iterator[StepListing]:
        """Yield the steps of the runs within a scope."""
        for run in self.runs(scope):
            key = (run.run, run.version)
            if key not in self._steps:
                self._steps[key] = [
                    StepListing(run, step, position, make_id(*step.products))
                    for position, step in enumerate(run.steps)
                ]
            yield from self._steps[key]

    def distinct_steps(self, scope: Scope) -> Iterator[StepListing]:
        """Yield one step for each list of products that is not known yet."""
        seen = set(self.known_lists)
        for listing in self.steps(scope):
            if listing.list_id not in seen:
                seen.add(listing.list_id)
                yield listing

    def blobs_of(self, step: RunStep, scope: Scope) -> Iterator[Blob]:
        """Yield the stored files of a step that can hold the scope's nights."""
        omitted = self.state.omitted
        for product in products_of_step(self.state, step):
            if product.night is None or allows(scope.nights, product.night):
                yield from (blob for blob in product.blobs if blob.path not in omitted)

    def result_blobs(self, view: str, table: str, scope: Scope) -> Iterator[Blob]:
        """Yield the stored files that a view of results shows."""
        seen: set[str] = set()
        for listing in self.steps(scope):
            if table == SPECTRA and view not in listing.step.views:
                continue
            if listing.list_id not in seen:
                seen.add(listing.list_id)
                yield from (b for b in self.blobs_of(listing.step, scope) if b.table == table)


class ShownBlob(NamedTuple):
    """A stored file of a run, with the view that shows it."""

    view: str
    product: Product
    blob: Blob


def shown_blobs(state: State, run: Run) -> Iterator[ShownBlob]:
    """Yield each stored file of a run that a view shows."""
    for step in run.steps:
        for product in products_of_step(state, step):
            for blob in product.blobs:
                if blob.path in state.omitted:
                    continue
                if blob.table == SPECTRA:
                    yield from (ShownBlob(view, product, blob) for view in step.views)
                else:
                    yield ShownBlob(blob.table, product, blob)


def products_of_step(state: State, step: RunStep) -> list[Product]:
    """Return a step's products, which are quicker to load together than one by one."""
    whole = state.find_products(step.products)
    return [whole.get(product_id) or state.products[product_id] for product_id in step.products]


def blob_name(blob: Blob) -> str:
    """Return a stored file's name, without its folder."""
    return blob.path.rpartition("/")[2]


def has_raw_nights(state: State, run: Run) -> bool:
    """Say whether a run made its nights from cycles, and did not take them as spectra."""
    for step in run.steps:
        if step.name == SELECT_STEP and step.products:
            return state.products[step.products[0]].night is not None
    return False
