"""The command that shows the whole chain on simulated data."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import Workers, app


@app.command(epilog="Example: edges-archive demo")
def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="A new or empty folder, or an earlier demo's.")
    ] = Path("edges-demo"),
    workers: Workers = None,
) -> None:
    """Simulate a small campaign, and take it from raw files to a fitted dip, offline."""
    from edges_archive import Archive

    with _common.progress_bar() as progress:
        finished = Archive.demo(folder, workers=workers, progress=progress)
    print(finished)
