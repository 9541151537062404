"""The command ``export``."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from edges_archive._cli._common import ArchivePath, AsOf, app, open_archive, progress_bar
from edges_archive.store._support import counted


@app.command(epilog="Example: edges-archive export my-archive b18 --format fits --out b18.fits")
def export(
    archive: ArchivePath,
    format: Annotated[
        Literal["original", "csv", "ecsv", "fits", "votable", "gsh5", "legacy"],
        typer.Option(case_sensitive=False, help="original gives ingested files back as they were."),
    ],
    out: Annotated[Path, typer.Option(help="The file to write; for originals, a folder.")],
    run: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="A run's name, or name@version.")
    ] = None,
    view: Annotated[
        str | None, typer.Option(metavar="NAME", help="A view, such as night_spectra or fits.")
    ] = None,
    query: Annotated[str | None, typer.Option(metavar="SQL", help="Any query instead.")] = None,
    where: Annotated[
        str | None,
        typer.Option(metavar="SQL", help="A predicate over the view, integrations or files."),
    ] = None,
    band_mhz: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Only these channels.")
    ] = None,
    as_of: AsOf = None,
) -> None:
    """Write a run's result, a view, a query or raw cycles as a file, or give originals back."""
    if query and (run or view or where or band_mhz):
        raise typer.BadParameter("give --query alone, with no run, --view, --where or --band-mhz")
    with progress_bar() as progress:
        written = open_archive(archive, as_of=as_of).export(
            run,
            format=format,
            out=out,
            view=view,
            query=query,
            where=where,
            band_mhz=band_mhz,
            progress=progress,
        )
    if format == "original":
        print(f"wrote {counted(len(written), 'file')} into {out}")
    elif not str(out).startswith("/dev/"):
        # Through /dev/stdout this line would end up in the file.
        print(f"wrote {out}")
