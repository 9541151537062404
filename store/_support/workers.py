"""Running pure tasks in this process, in local worker processes, or on a Dask cluster."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Generic, TypeVar

from edges_archive.store._support.errors import ArchiveError, one_line

TaskType = TypeVar("TaskType")
AnswerType = TypeVar("AnswerType")
# Called with what is being done, how much is done, and how much there is in all.
Progress = Callable[[str, float, float], None]

_may_fork = False


def allow_forked_workers() -> None:
    """Let workers start as copies of this process on Linux, which spares them all its imports.

    Only the command line calls this. A user's own program may have threads that hold locks.
    """
    global _may_fork
    _may_fork = True


def core_count() -> int:
    """Return the cores that this process may use."""
    from loky import cpu_count

    return int(cpu_count())


def run_tasks(
    function: Callable[[TaskType], AnswerType],
    tasks: Sequence[TaskType],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, AnswerType], None, None]:
    """Yield each task's position and answer as it finishes. Close this to stop the workers."""
    if workers is not None and workers < 1:
        raise ArchiveError(f"workers must be at least 1, not {workers}")
    if scheduler and tasks:
        yield from _on_cluster(function, tasks, scheduler)
        return
    count = min(workers or core_count(), len(tasks)) if len(tasks) > 1 else 1
    if count > 1:
        from edges_archive.store._support.process_pool import in_processes

        yield from in_processes(function, tasks, count, _may_fork)
        return
    with single_threaded():
        for position, task in enumerate(tasks):
            yield position, function(task)


def single_threaded() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS to one thread, so that a result's last bits do not depend on the core count."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _on_cluster(
    function: Callable[[TaskType], AnswerType], tasks: Sequence[TaskType], scheduler: str
) -> Iterator[tuple[int, AnswerType]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ArchiveError("--scheduler needs Dask: pip install 'edges-archive[cluster]'") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArchiveError(f"no Dask scheduler at {scheduler}: {one_line(error)}") from None
    with client:
        positions = {}
        for position, task in enumerate(tasks):
            future = client.submit(_single_threaded_call, function, _WholeTask(task), pure=False)
            positions[future] = position
        for future in as_completed(list(positions), loop=client.loop):
            try:
                answer = future.result()
            except (KilledWorker, concurrent.futures.CancelledError) as error:
                raise ArchiveError(f"the cluster lost a task: {one_line(error)}") from None
            yield positions.pop(future), answer


class _WholeTask(Generic[TaskType]):
    """Keeps Dask from taking a task's fields apart."""

    def __init__(self, task: TaskType) -> None:
        self.task = task


def _single_threaded_call(
    function: Callable[[TaskType], AnswerType], whole: _WholeTask[TaskType]
) -> AnswerType:
    with single_threaded():
        return function(whole.task)
