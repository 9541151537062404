"""Ingesting paths: the work is shared out, and its results are committed in order."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from edges_archive.ingest import _discovery
from edges_archive.ingest._discovery import InputFile, Outcome, refused, unwanted, walk_paths
from edges_archive.ingest._engine import store_container, worker
from edges_archive.ingest._engine.archive_index import ArchiveIndex
from edges_archive.ingest._engine.commit import Committer
from edges_archive.ingest._engine.options import checked_options
from edges_archive.ingest._engine.report import Ingested
from edges_archive.ingest._engine.worker import FileBatch, IngestContext
from edges_archive.ingest._placement import set_apart
from edges_archive.ingest._plugins import plugin_readers
from edges_archive.ingest._reader import ReadOptions
from edges_archive.store import Store
from edges_archive.store._support import (
    ArchiveError,
    BadFileError,
    Progress,
    core_count,
    file_id_of,
    file_sha256,
    one_line,
    run_tasks,
)

_BATCH_BYTES = 4 << 20
_BATCH_FILES = 64
# Less work than this is done before worker processes would have started.
_WORTH_PROCESSES_BYTES = 192 << 20
_WORTH_THREADS_BYTES = 16 << 20
# Opening and storing a file, however small, costs as much as reading this many bytes.
_BYTES_PER_FILE = 1 << 19
# How much of a large container lies unpacked at once, for each worker.
_WAVE_BYTES = 2 << 30


def ingest(
    store: Store,
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    supersede: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Ingested:
    """Take in every file at or under these paths. The caller holds the writer lock."""
    options = checked_options(options)
    archive = ArchiveIndex.of(store.root, store.state())
    context = IngestContext(store.root, options, supersede, plugin_readers(), archive)
    trees = []
    not_files = []
    for path in paths:
        met = list(walk_paths(path, store.root, store.archive_id))
        trees.append([item for item in met if isinstance(item, InputFile)])
        not_files += [item for item in met if isinstance(item, Outcome)]
    files = set_apart(trees, archive.places, supersede)

    committer = Committer(store, options, {found.place for found in files}, supersede)
    for outcome in not_files:
        committer.add(outcome)
    try:
        _Driver(context, committer, workers, scheduler, progress).ingest_all(files)
    except (KeyboardInterrupt, ArchiveError):
        committer.commit()
        raise
    return committer.finish()


class _Driver:
    def __init__(
        self,
        context: IngestContext,
        committer: Committer,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> None:
        self._context = context
        self._committer = committer
        self._workers = workers
        self._scheduler = scheduler
        self._progress = progress
        self._total_bytes = 0
        self._done_bytes = 0
        self._bytes_of_current_file = 0

    def ingest_all(self, files: Sequence[InputFile]) -> None:
        self._total_bytes = sum(found.size for found in files)
        self._show_progress()
        ordinary = []
        large_containers = {}
        for found in files:
            if packing := self._large_packing(found):
                large_containers[found] = packing
            else:
                ordinary.append(found)
        self._ingest_in_workers(ordinary)
        for found, packing in large_containers.items():
            try:
                outcomes = self._ingest_large_container(found, packing)
            except BadFileError as error:
                outcomes = [Outcome(found, "refused", one_line(error))]
            self._account(outcomes, found.size)

    def _large_packing(self, found: InputFile) -> str | None:
        """Return the packing of a container whose files are worth sharing among the workers."""
        if found.size <= _discovery.KEPT_BYTES:
            return None
        try:
            packing = worker.packing_for(self._context, worker.source_of(self._context, found))
        except (OSError, BadFileError):
            return None  # a worker meets the same error, and refuses the file
        if packing and _discovery.holds_several(found, packing):
            return packing
        return None

    def _ingest_large_container(self, found: InputFile, packing: str) -> list[Outcome]:
        try:
            sha256 = file_sha256(found.path)
        except OSError as error:
            return [refused(found, error.strerror or one_line(error))]
        if outcome := worker.without_unpacking(self._context, found, sha256):
            return [outcome]
        found = dataclasses.replace(found, file_id=file_id_of(sha256))
        inside = self._ingest_members(found, packing)
        if any(outcome.reading for outcome in inside):
            return [store_container.store(self._context.archive, found, sha256, inside)]
        if found.is_named:
            return [unwanted(found, "holds nothing that could be read")]
        return []

    def _ingest_members(self, found: InputFile, packing: str) -> list[Outcome]:
        """Unpack in waves, so that the scratch space stays bounded and finished files are kept."""
        inside: list[Outcome] = []
        wave: list[InputFile] = []
        wave_bytes = 0
        most_bytes = _WAVE_BYTES * (self._workers or core_count())

        def receive(member: InputFile | Outcome) -> None:
            nonlocal wave_bytes
            if isinstance(member, Outcome):
                inside.append(member)
                self._committer.add(member)
                return
            wave.append(member)
            self._total_bytes += member.size
            wave_bytes += member.size
            if wave_bytes >= most_bytes:
                inside.extend(self._ingest_in_workers(wave))
                _delete(wave)
                wave_bytes = 0

        try:
            limits = _discovery.UnpackLimits(found.size)
            _discovery.unpack(self._context.root, found, packing, limits, receive)
            return inside + self._ingest_in_workers(wave)
        finally:
            _delete(wave)

    def _ingest_in_workers(self, files: Sequence[InputFile]) -> list[Outcome]:
        groups = list(_in_batches(files))
        workers = min(self._count_workers(files), max(1, len(groups)))
        context = self._context_for(files, workers)
        batches = [FileBatch(context, group) for group in groups]
        results = run_tasks(
            worker.ingest_batch, batches, workers=workers, scheduler=self._scheduler
        )

        outcomes: list[Outcome] = []
        # Batches are accounted for in order, so that the journal never depends on timing.
        finished_early: dict[int, list[Outcome]] = {}
        next_due = 0
        try:
            with contextlib.closing(results):
                for position, result in results:
                    finished_early[position] = result
                    while next_due in finished_early:
                        due = finished_early.pop(next_due)
                        outcomes += due
                        self._account(due, sum(found.size for found in groups[next_due]))
                        next_due += 1
        except (KeyboardInterrupt, ArchiveError):
            for position in sorted(finished_early):
                self._account(finished_early[position], 0)
            raise
        return outcomes

    def _count_workers(self, files: Sequence[InputFile]) -> int:
        work_bytes = sum(found.size + _BYTES_PER_FILE for found in files)
        if self._workers is None and work_bytes < _WORTH_PROCESSES_BYTES:
            return 1
        workers = self._workers or core_count()
        # One file that is most of the work is better served by threads.
        largest_bytes = max((found.size for found in files), default=0)
        if largest_bytes > 0.75 * work_bytes:
            return min(workers, 1)
        return workers

    def _context_for(self, files: Sequence[InputFile], workers: int) -> IngestContext:
        """Give spare cores to each worker's threads. A lone worker can report its progress."""
        if self._scheduler:
            return self._context
        context = self._context
        if any(found.size >= _WORTH_THREADS_BYTES for found in files):
            cores = self._workers or core_count()
            context = dataclasses.replace(context, threads=max(1, cores // workers))
        if workers == 1:
            context = dataclasses.replace(context, advance=self._advance)
        return context

    def _account(self, outcomes: Iterable[Outcome], size: int) -> None:
        for outcome in outcomes:
            self._committer.add(outcome)
        self._committer.commit_if_due()
        self._done_bytes += size
        self._bytes_of_current_file = 0
        self._show_progress()

    def _advance(self, size: int) -> None:
        self._bytes_of_current_file += size
        self._show_progress()

    def _show_progress(self) -> None:
        if self._progress:
            done_bytes = min(self._done_bytes + self._bytes_of_current_file, self._total_bytes)
            self._progress("ingesting", done_bytes, self._total_bytes)


def _in_batches(files: Iterable[InputFile]) -> Iterator[list[InputFile]]:
    batch: list[InputFile] = []
    size = 0
    for found in files:
        if batch and (size + found.size > _BATCH_BYTES or len(batch) == _BATCH_FILES):
            yield batch
            batch = []
            size = 0
        batch.append(found)
        size += found.size
    if batch:
        yield batch


def _delete(members: list[InputFile]) -> None:
    while members:
        members.pop().path.unlink(missing_ok=True)
