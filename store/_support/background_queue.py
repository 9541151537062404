"""Work done in order beside the caller."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class BackgroundQueue:
    """Runs calls one after another on a thread, at most ``backlog`` behind the caller.

    With no backlog there is no thread. A call's error is raised by a later method.
    """

    def __init__(self, backlog: int) -> None:
        self.backlog = backlog
        self._executor = ThreadPoolExecutor(1) if backlog else None
        self._waiting: deque[Future[Any]] = deque()

    def call(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Queue a call, or without a thread make it."""
        if self._executor is None:
            function(*arguments)
        else:
            self.wait(self.backlog - 1)
            self._waiting.append(self._executor.submit(function, *arguments))

    def wait(self, left: int = 0) -> None:
        """Wait until at most ``left`` calls are unfinished."""
        while len(self._waiting) > left:
            self._waiting.popleft().result()

    def close(self) -> None:
        """Abandon the calls that have not begun, and end the thread."""
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
