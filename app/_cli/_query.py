"""The commands that only look: sql, status and lineage."""

import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli import _output
from edges_archive._cli._common import ArchivePath, AsOf, RunName, app, open_archive


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    parquet = "parquet"


@app.command(epilog='Example: edges-archive sql my-archive "SELECT * FROM nights"')
def sql(
    archive: ArchivePath,
    query: Annotated[str, typer.Argument(metavar="QUERY", help="SQL, or - to read it from input.")],
    format: Annotated[Format, typer.Option(help="How to write the result.")] = Format.table,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here instead of standard output.")
    ] = None,
    as_of: AsOf = None,
) -> None:
    """Query the archive. "SHOW TABLES" lists the views, and "DESCRIBE nights" a view's columns."""
    if format is Format.parquet and not out and sys.stdout.isatty():
        raise typer.BadParameter("Parquet is not text: redirect it, or give --out")
    catalog = open_archive(archive, as_of=as_of)._catalog()
    with catalog.query(sys.stdin.read() if query == "-" else query) as result:
        _output.write_result(result, format, out)


@app.command(epilog="Example: edges-archive status my-archive")
def status(archive: ArchivePath, as_of: AsOf = None) -> None:
    """Show what the archive holds."""
    print(open_archive(archive, as_of=as_of).status())


@app.command(epilog="Example: edges-archive lineage my-archive b18-nightly@1")
def lineage(archive: ArchivePath, run: RunName, as_of: AsOf = None) -> None:
    """Show each step and setting behind a run, back to the hash of every raw file."""
    print(open_archive(archive, as_of=as_of).lineage(run))
