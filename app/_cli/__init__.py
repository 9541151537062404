"""The command line. Each command is a thin call to the ``Archive`` method of its name."""

import atexit
import gc
import importlib
import logging
import os
import sys
from typing import Annotated

import typer

from edges_archive._cli._accidents import outlive_closed_pipe, stopping_on_ctrl_c
from edges_archive._cli._common import app
from edges_archive.store._support import ArchiveError, allow_forked_workers, one_line, printable

_TRACEBACK = "EDGES_ARCHIVE_TRACEBACK"
# Not 1, so that no script or test can take a bug for a refusal.
_BUG_STATUS = 70

# In the order of work, which is the order of --help.
_AREAS = (
    "demo",
    "fetch",
    "ingest",
    "query",
    "run",
    "steps",
    "curate",
    "scrutiny",
    "budget",
    "report",
    "serve",
    "export",
    "keep",
    "release",
)

for _area in _AREAS:
    importlib.import_module(f"{__name__}._commands.{_area}")
for _command in app.registered_commands:
    # Whole, where the default is cut to the terminal's width.
    _command.short_help = (_command.callback.__doc__ or "").partition("\n")[0]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"edges-archive {version('edges-archive')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    # The output of sql is all its work, so it should stop when nobody reads it any more.
    if context.invoked_subcommand != "sql":
        outlive_closed_pipe("stdout")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar replaces it.
        print(f"{record.levelname.lower()}: {printable(record.getMessage())}", file=sys.stderr)


def main() -> None:
    """Run a command, turning a refusal into one line and exit status 1."""
    # Importing makes many objects and no garbage, and at exit nothing need be collected.
    gc.set_threshold(100_000, 50, 100)
    atexit.register(gc.freeze)
    # Work is spread over processes; idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    allow_forked_workers()
    logging.getLogger("edges_archive").addHandler(_Warnings(logging.WARNING))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    outlive_closed_pipe("stderr")
    try:
        with stopping_on_ctrl_c():
            app(prog_name="edges-archive")
    except (ArchiveError, OSError, MemoryError) as error:
        print(f"error: {printable(one_line(error))}", file=sys.stderr)
        sys.exit(1)
    except Exception as error:
        if os.environ.get(_TRACEBACK):
            raise
        cause = f"{type(error).__name__}: {printable(one_line(error))}"
        print(
            f"error: a bug in edges-archive ({cause}); {_TRACEBACK}=1 shows where", file=sys.stderr
        )
        sys.exit(_BUG_STATUS)
