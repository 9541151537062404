"""The commands that only look: sql, status and lineage."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli._common import ArchivePath, AsOf, RunName, app, open_archive
from edges_archive._cli._output import SqlFormat, write_result

_FORMAT_OF_SUFFIX = {
    ".csv": SqlFormat.csv,
    ".json": SqlFormat.json,
    ".parquet": SqlFormat.parquet,
    ".ecsv": SqlFormat.ecsv,
    ".vot": SqlFormat.votable,
}


@app.command(epilog='Example: edges-archive sql my-archive "SELECT * FROM run_nights"')
def sql(
    archive: ArchivePath,
    query: Annotated[str, typer.Argument(metavar="QUERY", help="SQL, or - to read it from input.")],
    format: Annotated[
        SqlFormat, typer.Option(case_sensitive=False, help="How to write the result.")
    ] = SqlFormat.table,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here instead of standard output.")
    ] = None,
    as_of: AsOf = None,
) -> None:
    """Query the archive. "SHOW TABLES" lists the views, and "DESCRIBE nights" a view's columns."""
    if format is SqlFormat.parquet and not out and sys.stdout.isatty():
        raise typer.BadParameter("Parquet is not text: redirect it, or give --out")
    if out is not None:
        from edges_archive.store._files import check_output_path

        check_output_path(out)
    if query == "-":
        query = sys.stdin.read()
    with open_archive(archive, as_of=as_of)._catalog().session() as session:
        write_result(session, query, format, out)
    if out and format is SqlFormat.table and (meant := _FORMAT_OF_SUFFIX.get(out.suffix.lower())):
        logging.getLogger("edges_archive").warning(
            "%s holds a table for reading on a screen; --format %s gives what its name says",
            out,
            meant.value,
        )


@app.command(epilog="Example: edges-archive status my-archive")
def status(archive: ArchivePath, as_of: AsOf = None) -> None:
    """Show what the archive holds."""
    print(open_archive(archive, as_of=as_of).status())


@app.command(epilog="Example: edges-archive lineage my-archive b18-nightly@1")
def lineage(archive: ArchivePath, run: RunName, as_of: AsOf = None) -> None:
    """Show each step and setting behind a run, back to the hash of every raw file."""
    print(open_archive(archive, as_of=as_of).lineage(run))
