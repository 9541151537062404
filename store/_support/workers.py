"""Running pure tasks in this process, in local worker processes, or on a Dask cluster."""

import atexit
import concurrent.futures as futures
import contextlib
import gc
import itertools
import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from edges_archive.store._support.errors import ArchiveError, one_line

Task = TypeVar("Task")
Result = TypeVar("Result")
# Called with what is being done, how much is done, and how much there is in all.
Progress = Callable[[str, float, float], None]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A pipe takes 4 kB whole or not at all, the pool's wrapping included.
_ONE_WRITE_BYTES = 3500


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

    spool = tempfile.TemporaryDirectory(prefix="edges-archive-", ignore_cleanup_errors=True)
    pool = ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(os.getpid(), spool.name), env=_ONE_THREAD
    )
    waiting = enumerate(tasks)
    running: dict[futures.Future[bytes | Path], int] = {}
    is_finished = False
    try:
        while True:
            for position, task in itertools.islice(waiting, 2 * count - len(running)):
                with _interrupts_held():
                    spare = Path(spool.name, str(position))
                    running[pool.submit(_packed_call, function, task, spare)] = position
            if not running:
                break
            for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(done), _unpacked(done.result())
        is_finished = True
    except BrokenProcessPool:
        raise ArchiveError(
            "a worker process died, perhaps for lack of memory; finished work is kept, so repeat "
            "the command, with fewer --workers if need be"
        ) from None
    finally:
        with spool:
            pool.shutdown(wait=True, kill_workers=not is_finished)


def _packed_call(function: Callable[[Task], Result], task: Task, spare: Path) -> bytes | Path:
    """Return a result, or its file: the pool waits for ever on one that death cut short."""
    import cloudpickle

    data: bytes = cloudpickle.dumps(function(task))
    if len(data) <= _ONE_WRITE_BYTES:
        return data
    spare.write_bytes(data)
    return spare


def _unpacked(packed: bytes | Path) -> Any:
    if isinstance(packed, bytes):
        return pickle.loads(packed)
    data = packed.read_bytes()
    packed.unlink()
    return pickle.loads(data)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers started here inherit the hold, so Ctrl-C cannot reach one that is starting up."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting it lifts the hold.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int, spool: str) -> None:
    # Ctrl-C is the driver's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Importing makes many objects and no garbage.
    gc.set_threshold(100_000, 50, 100)
    atexit.register(gc.freeze)

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        shutil.rmtree(spool, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _on_cluster(
    function: Callable[[Task], Result], tasks: Sequence[Task], scheduler: str
) -> Iterator[tuple[int, Result]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ArchiveError("--scheduler needs Dask: pip install 'edges-archive[cluster]'") from None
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
