"""Connections to DuckDB, and calls into it that Ctrl-C or a time limit can stop."""

import contextlib
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import duckdb

from edges_archive.store._support import QueryError

Connection = duckdb.DuckDBPyConnection
_WorkDone = TypeVar("_WorkDone")

_POLL_S = 0.05


class QueryLimitError(QueryError):
    """A query was stopped, or needed more time or memory than it is allowed."""


@dataclass(frozen=True)
class QueryLimits:
    """What a stranger's query may use. The time runs from the start of its session."""

    seconds: float = 30.0
    memory_mb: int = 400
    threads: int = 1


def new_connection() -> Connection:
    """Return an empty database that never fetches an extension or spills into the user's folder."""
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": "",
        }
    )
    # In Jupyter without ipywidgets there is no bar, and DuckDB refuses even to turn it off.
    with contextlib.suppress(duckdb.InvalidInputException):
        connection.execute("SET enable_progress_bar = false")
    # Handing small local files to other threads costs more than reading them.
    with contextlib.suppress(duckdb.Error):
        connection.execute("SET async_threads = 0")
    return connection


class Stopper:
    """Stops the work on one connection: at Ctrl-C, after a time, or when another thread asks."""

    def __init__(self, connection: Connection, seconds: float | None) -> None:
        self._connection = connection
        self._seconds = seconds
        self._start = time.monotonic()
        self._was_asked = threading.Event()

    def stop(self) -> None:
        """Make the work in hand, and any later work, raise ``QueryLimitError``."""
        self._was_asked.set()

    def check(self) -> None:
        """Raise ``QueryLimitError`` if it is time to stop."""
        if self._was_asked.is_set():
            raise QueryLimitError("the query was stopped")
        if self._seconds is not None and time.monotonic() - self._start > self._seconds:
            raise QueryLimitError(f"the query took longer than the limit of {self._seconds:g} s")

    def call(self, work: Callable[[], _WorkDone]) -> _WorkDone:
        """Do some of DuckDB's work in another thread, so that this one can hear Ctrl-C."""
        self.check()
        results: list[_WorkDone] = []
        errors: list[BaseException] = []
        is_done = threading.Event()

        def run() -> None:
            try:
                results.append(work())
            except BaseException as error:
                errors.append(error)
            finally:
                is_done.set()

        threading.Thread(target=run, daemon=True).start()
        try:
            while not is_done.wait(_POLL_S):
                self.check()
        finally:
            # Repeated, because DuckDB forgets an interruption when a statement starts.
            while not is_done.is_set():
                self._connection.interrupt()
                is_done.wait(_POLL_S)
        if errors:
            raise errors[0]
        return results[0]
