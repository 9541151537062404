"""Local worker processes, each with a pipe of its own.

In the usual pools all workers answer through one pipe, and a worker that is killed while it writes
hangs the pool. Here its death closes its own pipe, which the driver sees at once.
"""

import contextlib
import gc
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Generic

import cloudpickle

from edges_archive.store._support.errors import ArchiveError
from edges_archive.store._support.workers import AnswerType, TaskType, single_threaded

_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Python would otherwise import from the current folder, which may be a stranger's release.
    "PYTHONSAFEPATH": "1",
}


@dataclass(frozen=True)
class _TaskMessage(Generic[TaskType, AnswerType]):
    """From the driver to a worker."""

    function: Callable[[TaskType], AnswerType]
    task: TaskType


@dataclass(frozen=True)
class _AnswerMessage:
    """From a worker to the driver: what the function returned, or else what it raised."""

    answer: Any = None
    error: BaseException | None = None


def in_processes(
    function: Callable[[TaskType], AnswerType],
    tasks: Sequence[TaskType],
    count: int,
    may_fork: bool,
) -> Iterator[tuple[int, AnswerType]]:
    """Yield each task's position and answer as it finishes. No worker outlives this generator."""
    processes: list[BaseProcess] = []
    pipes: list[Connection] = []
    waiting = iter(range(len(tasks)))
    # The position of the task that each busy worker has.
    busy: dict[Connection, int] = {}

    def send_next_task(pipe: Connection) -> None:
        position = next(waiting, None)
        if position is not None:
            message = cloudpickle.dumps(_TaskMessage(function, tasks[position]))
            with _reporting_death():
                pipe.send_bytes(message)
            busy[pipe] = position

    by_fork = may_fork and sys.platform == "linux"
    try:
        with _worker_environment(), _interrupts_held(by_fork):
            for _ in range(count):
                _start_worker(processes, pipes, by_fork)
        for pipe in pipes:
            send_next_task(pipe)
        while busy:
            # The time limit lets Ctrl-C through on Windows.
            ready = multiprocessing.connection.wait(list(busy), timeout=0.5)
            for pipe in [one for one in busy if one in ready]:
                with _reporting_death():
                    message = pipe.recv_bytes()
                received: _AnswerMessage = pickle.loads(message)
                position = busy.pop(pipe)
                if received.error is not None:
                    raise received.error
                send_next_task(pipe)
                yield position, received.answer
    finally:
        # A worker only writes files that count once the driver commits them, so it can be killed.
        for process in processes:
            _kill(process)
        for process in processes:
            process.join()
        for pipe in pipes:
            pipe.close()


def _start_worker(processes: list[BaseProcess], pipes: list[Connection], by_fork: bool) -> None:
    context: Any
    if by_fork:
        context = multiprocessing.get_context("fork")
    else:
        # Unlike the standard library's, these processes do not run the user's script again.
        from loky.backend import get_context

        context = get_context("loky")
    ours, theirs = context.Pipe()
    pipes.append(ours)
    process = context.Process(target=_work, args=(theirs, os.getpid()))
    with theirs, warnings.catch_warnings():
        # Python warns of any thread at a fork. A worker never uses those of the driver.
        warnings.simplefilter("ignore", DeprecationWarning)
        process.start()
    processes.append(process)


def _kill(process: BaseProcess) -> None:
    if process.pid is not None and process.is_alive():
        # On Windows any signal but Ctrl-C ends a process at once.
        with contextlib.suppress(OSError):
            os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


@contextlib.contextmanager
def _reporting_death() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError):
        raise ArchiveError(
            "a worker process died, perhaps for lack of memory; finished work is kept, so repeat "
            "the command, with fewer --workers if need be"
        ) from None


@contextlib.contextmanager
def _worker_environment() -> Iterator[None]:
    """Set the variables for every process started here, the libraries' own helpers included."""
    before = {name: os.environ.get(name) for name in _WORKER_ENVIRONMENT}
    os.environ.update(_WORKER_ENVIRONMENT)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _interrupts_held(by_fork: bool) -> Iterator[None]:
    """Workers started here inherit the hold, so Ctrl-C cannot reach one that is starting up."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if not by_fork:
        from multiprocessing import resource_tracker

        from loky.backend import resource_tracker as loky_tracker

        # Starting these helpers lifts the hold, so they are started before it.
        resource_tracker.ensure_running()
        loky_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _work(pipe: Connection, driver_pid: int) -> None:
    """Answer tasks until the driver ends this process. This runs in a worker."""
    # Ctrl-C is the driver's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Importing makes many objects and no garbage.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)
    # After a fork the streams may be a progress bar's, whose thread does not exist here.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    threading.Thread(target=_exit_with_driver, args=(driver_pid,), daemon=True).start()
    with single_threaded(), contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(message: bytes) -> bytes:
    try:
        received = pickle.loads(message)
        return bytes(cloudpickle.dumps(_AnswerMessage(answer=received.function(received.task))))
    except Exception as error:
        if not isinstance(error, ArchiveError | OSError):
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
        return _error_message(error)
    finally:
        # The driver kills its workers, so whatever a plug-in printed must leave now.
        with contextlib.suppress(OSError, AttributeError):
            sys.stdout.flush()


def _error_message(error: Exception) -> bytes:
    try:
        message: bytes = cloudpickle.dumps(_AnswerMessage(error=error))
        pickle.loads(message)
    except Exception:
        # Some errors cannot be rebuilt in another process, so their text has to do.
        message = pickle.dumps(_AnswerMessage(error=RuntimeError(repr(error))))
    return message


def _exit_with_driver(driver_pid: int) -> None:
    """End this worker if the driver is killed. On Windows its closed pipe does that."""
    while os.getppid() == driver_pid or sys.platform == "win32":
        time.sleep(0.1)
    os._exit(1)
