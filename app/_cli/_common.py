"""What every command shares: the application, common options, progress and table output."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from edges_archive import Archive

app = typer.Typer(
    help="A queryable archive and analysis pipeline for EDGES data.",
    epilog="Example: edges-archive demo",
    no_args_is_help=True,
    context_settings={"max_content_width": 120},
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

ArchivePath = Annotated[Path, typer.Argument(metavar="ARCHIVE", help="An archive or a release.")]
RunName = Annotated[str, typer.Argument(metavar="RUN", help="A run's name, or name@version.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes to use [default: all cores].")]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster instead.")
]
AsOf = Annotated[
    int | None, typer.Option(min=0, metavar="COMMIT", help="See the archive as of this commit.")
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="STEP.KEY=VALUE", help="Change a setting.")
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE.py", exists=True, dir_okay=False, help="Load your own steps or readers."
    ),
]


def parse_settings(pairs: list[str] | None, *, several: bool = False) -> dict[str, Any]:
    """Return the values of ``--set``; if ``several``, a list of them for each key."""
    from edges_archive.analysis.pipeline._definition import parse_value

    settings = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise typer.BadParameter(f"{pair!r} is not STEP.KEY=VALUE", param_hint="--set")
        value = parse_value(f"[{text}]" if several else text.strip())
        if several and isinstance(value, str):
            value = [parse_value(word.strip()) for word in text.split(",")]
        settings[key.strip()] = value
    return settings


def load_plugins(paths: list[Path] | None) -> None:
    """Run the user's own Python files, whose decorators register steps and readers."""
    from edges_archive.analysis.pipeline import _definition

    for path in paths or []:
        _definition.load_plugin_file(path)


def open_archive(path: Path, *, create: bool = False, as_of: int | None = None) -> "Archive":
    """Open an archive. The import is here so that --help stays quick."""
    from edges_archive import Archive

    return Archive(path, create=create, as_of=as_of)


def refuse_both(workers: int | None, scheduler: str | None) -> None:
    """Refuse --workers beside --scheduler, as wrong usage."""
    if workers and scheduler:
        raise typer.BadParameter("give --workers or --scheduler, not both")


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float], None] | None]:
    """Yield a callback that draws a bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda what, done, total: bar.update(
            task, description=escape(what), completed=done, total=total or None
        )
