"""The command that downloads."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli._common import app, progress_bar


@app.command(epilog="Example: edges-archive fetch b18 --out b18")
def fetch(
    source: Annotated[
        str,
        typer.Argument(
            metavar="NAME_OR_DOI",
            help="b18, b18-beam (B18's own beam and sky map), calibration, sky, or a Zenodo DOI.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to fill.")],
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Take just the files that match. May be repeated."),
    ] = None,
    server: Annotated[
        str | None,
        typer.Option(metavar="URL", envvar="EDGES_ARCHIVE_SERVER", help="Ask this mirror instead."),
    ] = None,
) -> None:
    """Download public data or a release, and check it. Repeating it resumes."""
    from edges_archive import Archive

    with progress_bar() as progress:
        result = Archive.fetch(source, out, only=only or (), server=server, progress=progress)
    print(result)
