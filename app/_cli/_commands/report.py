"""The command ``report``."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli._common import ArchivePath, AsOf, app, open_archive


@app.command(epilog="Example: edges-archive report my-archive b18 --out b18.html")
def report(
    archive: ArchivePath,
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="An .html page; .png, .pdf or .svg for the main figure."),
    ],
    run: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="A run's name, or name@version.")
    ] = None,
    night: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Show this night's waterfall: 2016-09-06 or 2016:250."),
    ] = None,
    as_of: AsOf = None,
) -> None:
    """Write one self-contained HTML page on a run, or on the whole archive."""
    print(f"wrote {open_archive(archive, as_of=as_of).report(run, out=out, night=night)}")
