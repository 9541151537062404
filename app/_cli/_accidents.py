"""What every command does about Ctrl-C, and about a reader that closes its pipe."""

import contextlib
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, Literal

INTERRUPTED_STATUS = 130
# How long a command may take to tidy up. Stopping it after that is as safe as a crash.
_GRACE_S = 1.5


@contextlib.contextmanager
def stopping_on_ctrl_c() -> Iterator[None]:
    """Exit with status 130 soon after Ctrl-C, even from inside a long call to compiled code."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    was_pressed = False

    def on_ctrl_c(*_: object) -> None:
        nonlocal was_pressed
        was_pressed = True
        raise KeyboardInterrupt

    # Python runs a handler only between its own instructions, but writes to this socket at once.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_exit_after_signal, args=(receiver,), daemon=True).start()
    earlier_socket = signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, on_ctrl_c)
    try:
        yield
    except BaseException:
        # A library may have turned the interruption into an error of its own.
        if was_pressed:
            raise SystemExit(INTERRUPTED_STATUS) from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier_socket)
        sender.close()


def _exit_after_signal(receiver: socket.socket) -> None:
    with receiver:
        while number := receiver.recv(1):
            if number[0] == signal.SIGINT:
                time.sleep(_GRACE_S)
                _kill_workers()
                os._exit(INTERRUPTED_STATUS)


def _kill_workers() -> None:
    if multiprocessing := sys.modules.get("multiprocessing"):
        for worker in multiprocessing.active_children():
            with contextlib.suppress(Exception):
                worker.terminate()


class _PipeThatMayClose(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def outlive_closed_pipe(name: Literal["stdout", "stderr"]) -> None:
    """Drop what is written to a stream after its reader has gone, so that the work goes on."""
    stream = getattr(sys, name)
    if stream is None or stream is not getattr(sys, f"__{name}__") or stream.isatty():
        return
    stream.flush()
    pipe = _PipeThatMayClose(stream.fileno(), "w", closefd=False)
    replacement = io.TextIOWrapper(
        io.BufferedWriter(pipe),
        encoding=stream.encoding,
        errors=stream.errors,
        line_buffering=stream.line_buffering or stream.write_through,
    )
    setattr(sys, name, replacement)
