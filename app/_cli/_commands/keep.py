"""The commands that keep an archive sound: verify, retract, clean and copy."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli._common import (
    ArchivePath,
    Plugins,
    Workers,
    app,
    load_plugins,
    open_archive,
    progress_bar,
)
from edges_archive.store._support import DamageError


@app.command(epilog="Example: edges-archive verify my-archive --repair")
def verify(
    archive: ArchivePath,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild the catalog and recompute damaged products.")
    ] = False,
    workers: Workers = None,
    plugin: Plugins = None,
) -> None:
    """Check every file against its hash, and name the runs that depend on a damaged one."""
    load_plugins(plugin)
    with progress_bar() as progress:
        found = open_archive(archive).verify(repair, workers=workers, progress=progress)
    print(found, flush=True)
    if not found.ok:
        first = found.damaged[0]
        more = len(found.damaged) - 1
        others = f" (and {more} more)" if more else ""
        raise DamageError(f"{archive}: {first.path} {first.cause}{others}; {first.remedy}")


@app.command(
    epilog='Example: edges-archive retract my-archive --file 2016_250_02.acq --reason "wrong clock"'
)
def retract(
    archive: ArchivePath,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")],
    file: Annotated[
        list[str] | None,
        typer.Option(
            "--file",
            metavar="FILE",
            help="A file's name or path, or its file_id or sha256.",
        ),
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option("--run", metavar="RUN", help="name@version, or the name of a run with one."),
    ] = None,
) -> None:
    """Withdraw wrongly ingested files or unwanted runs. Their records stay."""
    if not file and not run:
        raise typer.BadParameter("give --file or --run")
    print(open_archive(archive).retract(files=file or (), runs=run or (), reason=reason))


@app.command(epilog="Example: edges-archive clean my-archive --delete")
def clean(
    archive: ArchivePath,
    delete: Annotated[bool, typer.Option("--delete", help="Free the space, for good.")] = False,
    unnamed: Annotated[
        bool,
        typer.Option("--unnamed", help="Include raw data that no record names."),
    ] = False,
) -> None:
    """Show the space that could be freed without touching any run or current file."""
    print(open_archive(archive).clean(delete=delete, unnamed=unnamed))


@app.command(epilog="Example: edges-archive copy my-archive /mnt/backup/my-archive")
def copy(
    archive: ArchivePath,
    destination: Annotated[
        Path, typer.Argument(metavar="DEST", help="A new or empty folder, or an earlier copy.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Check only the sizes of files that are there already.")
    ] = False,
) -> None:
    """Make a second copy, or bring one up to date, checking every file."""
    with progress_bar() as progress:
        copied = open_archive(archive).copy(destination, quick=quick, progress=progress)
    print(copied)
