"""Running visitors' SQL within limits of time and of number at once."""

import asyncio
import contextlib
import subprocess
import sys
import tempfile
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from edges_archive._web.query_worker import (
    MOST_SECONDS,
    PROCESS_MB,
    QueryOrder,
    QueryOutcome,
    ReplyFormat,
)
from edges_archive._web.viewer import BadRequestError

MOST_AT_ONCE = 4
MOST_QUERY_CHARACTERS = 20_000
# Most queries are over at once, so a few readers together need not be turned away.
_WAIT_FOR_A_TURN_S = 5
_CHECK_EVERY_S = 0.25


class QueryPool:
    """Worker processes that start when first needed. One that passes a limit is killed."""

    def __init__(self, path: Path, as_of: int | None) -> None:
        # -P keeps the current folder, which may be a stranger's release, off the import path.
        self._command = [sys.executable, "-P", "-m", "edges_archive._web.query_worker"]
        self._command += [str(path.resolve()), "" if as_of is None else str(as_of)]
        self._turns = asyncio.Semaphore(MOST_AT_ONCE)
        self._listeners = ThreadPoolExecutor(MOST_AT_ONCE)
        self._idle: list[subprocess.Popen[bytes]] = []
        self._all: set[subprocess.Popen[bytes]] = set()

    def close(self) -> None:
        """Stop every worker."""
        for worker in list(self._all):
            self._kill(worker)
        self._listeners.shutdown()

    async def run(
        self,
        query: str,
        form: ReplyFormat,
        has_left: Callable[[], Awaitable[bool]],
        page_rows: int = 0,
    ) -> bytes:
        """Return a query's result as a file's bytes. It is stopped if its reader ``has_left``."""
        if not query.strip():
            raise BadRequestError("give a query, as q=SELECT ...")
        if len(query) > MOST_QUERY_CHARACTERS:
            raise BadRequestError(f"a query has at most {MOST_QUERY_CHARACTERS:,} characters", 414)
        try:
            await asyncio.wait_for(self._turns.acquire(), _WAIT_FOR_A_TURN_S)
        except TimeoutError:
            raise BadRequestError(
                f"{MOST_AT_ONCE} queries are running, which is the limit; try again soon", 503
            ) from None
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                out = Path(folder, "result")
                outcome = await self._ask(QueryOrder(query, form, str(out), page_rows), has_left)
                if outcome.status != 200:
                    raise BadRequestError(outcome.message, outcome.status)
                return out.read_bytes()
        finally:
            self._turns.release()

    async def _ask(
        self, order: QueryOrder, has_left: Callable[[], Awaitable[bool]]
    ) -> QueryOutcome:
        worker = self._take_worker()
        loop = asyncio.get_running_loop()
        answer = loop.run_in_executor(self._listeners, _exchange, worker, order)
        deadline = loop.time() + MOST_SECONDS
        outcome = None
        try:
            while not answer.done():
                await asyncio.wait([answer], timeout=_CHECK_EVERY_S)
                if not answer.done() and (loop.time() > deadline or await has_left()):
                    # Not 408, which a browser answers by sending the query again.
                    return QueryOutcome(422, f"the query was stopped at its {MOST_SECONDS} s limit")
            outcome = answer.result()
        finally:
            # After a query that was too large, a fresh process gives the memory back.
            if outcome is None or outcome.status == 413:
                self._kill(worker)
            else:
                self._idle.append(worker)
        return outcome or QueryOutcome(413, f"the query died; its memory limit is {PROCESS_MB} MB")

    def _take_worker(self) -> "subprocess.Popen[bytes]":
        while self._idle:
            worker = self._idle.pop()
            if worker.poll() is None:
                return worker
            self._kill(worker)
        worker = subprocess.Popen(
            self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        self._all.add(worker)
        return worker

    def _kill(self, worker: "subprocess.Popen[bytes]") -> None:
        worker.kill()
        worker.wait()
        self._all.discard(worker)
        for pipe in filter(None, (worker.stdin, worker.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def _exchange(worker: "subprocess.Popen[bytes]", order: QueryOrder) -> QueryOutcome | None:
    """Send an order and wait for its outcome, which is None if the worker has died."""
    assert worker.stdin is not None
    assert worker.stdout is not None
    try:
        worker.stdin.write(msgspec.json.encode(order) + b"\n")
        worker.stdin.flush()
        return msgspec.json.decode(worker.stdout.readline(), type=QueryOutcome)
    except (OSError, ValueError, msgspec.DecodeError):
        return None
