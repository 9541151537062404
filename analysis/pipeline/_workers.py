"""Running pure tasks in this process, in local worker processes, or on a Dask cluster."""

import concurrent.futures as futures
import contextlib
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from edges_archive.store._errors import ArchiveError, one_line

Task = TypeVar("Task")
Result = TypeVar("Result")
# Called with what is being done, how much is done, and how much there is in all.
Progress = Callable[[str, float, float], None]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def core_count() -> int:
    """Return the cores that this process may use."""
    from loky import cpu_count

    return int(cpu_count())


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's position and result as it finishes. Close this to stop the workers."""
    if workers is not None and workers < 1:
        raise ArchiveError(f"workers must be at least 1, not {workers}")
    if scheduler and tasks:
        yield from _on_cluster(function, tasks, scheduler)
    elif len(tasks) > 1 and (count := min(workers or core_count(), len(tasks))) > 1:
        yield from _in_processes(function, tasks, count)
    else:
        with single_threaded():
            yield from ((position, function(task)) for position, task in enumerate(tasks))


def single_threaded() -> contextlib.AbstractContextManager[Any]:
    """Limit BLAS to one thread, so that a result's last bits do not depend on the core count."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _in_processes(
    function: Callable[[Task], Result], tasks: Sequence[Task], count: int
) -> Iterator[tuple[int, Result]]:
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    waiting = enumerate(tasks)
    running: dict[futures.Future[Result], int] = {}
    try:
        while True:
            for position, task in itertools.islice(waiting, 2 * count - len(running)):
                running[pool.submit(function, task)] = position
            if not running:
                break
            for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(done), done.result()
    except BrokenProcessPool:
        raise ArchiveError(
            "a worker process died, perhaps for lack of memory; finished work is kept, so repeat "
            "the command, with fewer --workers if need be"
        ) from None
    finally:
        pool.shutdown(wait=True, kill_workers=bool(running))


def _start_worker(parent: int) -> None:
    # Ctrl-C is the driver's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _on_cluster(
    function: Callable[[Task], Result], tasks: Sequence[Task], scheduler: str
) -> Iterator[tuple[int, Result]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ArchiveError("--scheduler needs Dask: install the extra 'cluster'") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArchiveError(f"no Dask scheduler at {scheduler}: {one_line(error)}") from None
    with client:
        submitted = {
            client.submit(_single_threaded_call, function, _Opaque(task), pure=False): position
            for position, task in enumerate(tasks)
        }
        for done in as_completed(list(submitted), loop=client.loop):
            try:
                result = done.result()
            except (KilledWorker, futures.CancelledError) as error:
                raise ArchiveError(f"the cluster lost a task: {one_line(error)}") from None
            yield submitted.pop(done), result


class _Opaque:
    """Keeps Dask from taking a task's fields apart."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _single_threaded_call(function: Callable[[Any], Result], wrapped: _Opaque) -> Result:
    with single_threaded():
        return function(wrapped.task)
