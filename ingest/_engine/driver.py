"""Ingesting paths: the work is shared out, and its results are committed in order."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from edges_archive.ingest import _discovery
from edges_archive.ingest._discovery import Found, Outcome, unwanted, walk_paths
from edges_archive.ingest._engine import worker
from edges_archive.ingest._engine.archive_index import Known
from edges_archive.ingest._engine.commit import Ingested, Ledger
from edges_archive.ingest._plugins import plugin_readers
from edges_archive.ingest._reader import ReadOptions
from edges_archive.store import Store
from edges_archive.store._support import (
    ArchiveError,
    BadFileError,
    Progress,
    core_count,
    file_sha256,
    run_tasks,
    suggest,
)

_BATCH_BYTES = 4 << 20
_BATCH_FILES = 64
# Less work than this is done before worker processes would have started.
_WORTH_PROCESSES_BYTES = 192 << 20
_BYTES_PER_FILE = 1 << 19
# How much of a large container lies unpacked at once, for each worker.
_WAVE_BYTES = 2 << 30
_CHOICES = {"date_order": ("mdy", "dmy"), "frequency_unit": ("Hz", "kHz", "MHz", "GHz")}


def ingest(
    store: Store,
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Ingested:
    """Take in every file at or under these paths. The caller holds the writer lock."""
    ledger = Ledger(store, options)
    job = worker.Job(store.root, options, plugin_readers(), Known(store.root, store.state()))
    files = []
    for item in (item for path in paths for item in walk_paths(path, store.root)):
        if isinstance(item, Found):
            files.append(item)
        else:
            ledger.add(item)
    try:
        _Driver(job, ledger, workers, scheduler, progress).take_all(files)
    except (KeyboardInterrupt, ArchiveError):
        ledger.commit()
        raise
    return ledger.finish()


def check_options(options: ReadOptions) -> None:
    """Refuse options that make no sense, before any file is read with them."""
    for name, choices in _CHOICES.items():
        if (value := getattr(options, name)) not in (None, *choices):
            raise ArchiveError(f"{name} cannot be {value!r}; {suggest(str(value), choices)}")
    if options.utc_offset_hours is not None and not -12 <= options.utc_offset_hours <= 14:
        raise ArchiveError(f"utc_offset_hours is {options.utc_offset_hours}, not from -12 to 14")
    if options.survey_mhz is not None and not 0 < options.survey_mhz < math.inf:
        raise ArchiveError(f"survey_mhz is {options.survey_mhz}, which is not a frequency")
    for name in ("instrument", "source"):
        if (value := getattr(options, name)) is not None and not (value and value.isprintable()):
            raise ArchiveError(f"{name} cannot be {value!r}")


class _Driver:
    def __init__(
        self,
        job: worker.Job,
        ledger: Ledger,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> None:
        self._job, self._ledger, self._progress = job, ledger, progress
        self._workers, self._scheduler = workers, scheduler
        self._done = self._within = self._total = 0

    def take_all(self, files: Sequence[Found]) -> None:
        self._total = sum(found.size for found in files)
        self._show()
        packings = [self._large_packing(found) for found in files]
        self._take([found for found, packing in zip(files, packings, strict=True) if not packing])
        for found, packing in zip(files, packings, strict=True):
            if packing:
                self._take_large(found, packing)

    def _large_packing(self, found: Found) -> str | None:
        """Return the packing of a container whose files are worth sharing among the workers."""
        if found.size <= _discovery.KEPT_BYTES:
            return None
        try:
            packing = worker.packing_for(self._job, worker.source_of(self._job, found))
        except (OSError, BadFileError):
            return None  # a worker meets the same, and refuses the file
        return packing if packing and _discovery.holds_several(found, packing) else None

    def _take_large(self, found: Found, packing: str) -> None:
        sha256 = file_sha256(found.path)
        outcomes = worker.known_container(self._job, found, sha256)
        if not outcomes:
            inside = self._take_members(found, packing)
            if any(outcome.reading for outcome in inside):
                outcomes = [worker.store_container(self._job, found, sha256, inside)]
            elif found.named:
                outcomes = [unwanted(found, "holds nothing that could be read")]
        self._account(outcomes or [], found.size)

    def _take_members(self, found: Found, packing: str) -> list[Outcome]:
        """Unpack in waves, so that the scratch space stays bounded and finished files are kept."""
        inside: list[Outcome] = []
        wave: list[Found] = []
        waiting, most = 0, _WAVE_BYTES * (self._workers or core_count())

        def receive(member: Found | Outcome) -> None:
            nonlocal waiting
            if isinstance(member, Outcome):
                inside.append(member)
                self._ledger.add(member)
                return
            wave.append(member)
            self._total += member.size
            waiting += member.size
            if waiting >= most:
                inside.extend(self._take(wave))
                _delete(wave)
                waiting = 0

        try:
            budget = _discovery.Budget(found.size)
            _discovery.unpack(self._job.root, found, packing, budget, receive)
            return inside + self._take(wave)
        finally:
            _delete(wave)

    def _take(self, files: Sequence[Found]) -> list[Outcome]:
        batches = list(_batches(files))
        cores = self._workers or core_count()
        job, workers = self._job, self._count_workers(files, len(batches))
        if not self._scheduler:
            advance = self._advance if workers == 1 else None
            job = dataclasses.replace(job, threads=max(1, cores // workers), advance=advance)
        tasks = [(job, batch) for batch in batches]
        results = run_tasks(worker.take_batch, tasks, workers=workers, scheduler=self._scheduler)
        outcomes: list[Outcome] = []
        early: dict[int, list[Outcome]] = {}
        turn = 0
        try:
            with contextlib.closing(results):
                # In order, so that which of two files repeats the other never depends on timing.
                for position, result in results:
                    early[position] = result
                    while turn in early:
                        outcomes += early[turn]
                        self._account(early.pop(turn), sum(found.size for found in batches[turn]))
                        turn += 1
        except (KeyboardInterrupt, ArchiveError):
            for position in sorted(early):
                self._account(early[position], 0)
            raise
        return outcomes

    def _count_workers(self, files: Sequence[Found], batches: int) -> int:
        work = sum(found.size + _BYTES_PER_FILE for found in files)
        if self._workers is None and work < _WORTH_PROCESSES_BYTES:
            return 1
        workers = self._workers or core_count()
        # One file that is most of the work is better served by threads.
        is_lopsided = 4 * max((found.size for found in files), default=0) > 3 * work
        return 1 if is_lopsided and workers > 1 else min(workers, max(1, batches))

    def _account(self, outcomes: Iterable[Outcome], size: int) -> None:
        for outcome in outcomes:
            self._ledger.add(outcome)
        self._ledger.commit_if_due()
        self._done, self._within = self._done + size, 0
        self._show()

    def _advance(self, size: int) -> None:
        self._within += size
        self._show()

    def _show(self) -> None:
        if self._progress:
            self._progress("ingesting", min(self._done + self._within, self._total), self._total)


def _batches(files: Iterable[Found]) -> Iterator[list[Found]]:
    batch: list[Found] = []
    size = 0
    for found in files:
        if batch and (size + found.size > _BATCH_BYTES or len(batch) == _BATCH_FILES):
            yield batch
            batch, size = [], 0
        batch.append(found)
        size += found.size
    if batch:
        yield batch


def _delete(members: list[Found]) -> None:
    while members:
        members.pop().path.unlink(missing_ok=True)
