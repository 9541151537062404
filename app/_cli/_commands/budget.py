"""The command that gives a run's error budget."""

from pathlib import Path
from typing import Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import ArchivePath, Plugins, RunName, Workers, app
from edges_archive._cli._plots import check_plot, save_plot


def _show_defaults(asked: bool) -> None:
    if asked:
        from edges_archive.analysis.pipeline._budget import DEFAULTS_FILE

        print(DEFAULTS_FILE.read_text(encoding="utf-8"), end="")
        raise typer.Exit


@app.command(epilog="Example: edges-archive budget my-archive b18-recalibrated --plot budget.png")
def budget(
    archive: ArchivePath,
    run: RunName,
    uncertainties: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Your own sizes, over the assumed defaults."),
    ] = None,
    draws: Annotated[
        int, typer.Option(min=0, metavar="N", help="Random draws of the lab's noise; 0 for none.")
    ] = 200,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the draws.")] = 0,
    name: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="Name to store it under [default: RUN-budget]."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also draw it.")] = None,
    show_uncertainties: Annotated[
        bool,
        typer.Option(
            "--show-uncertainties",
            callback=_show_defaults,
            is_eager=True,
            help="Print the default file of uncertainties, and exit.",
        ),
    ] = False,
    plugin: Plugins = None,
    workers: Workers = None,
) -> None:
    """Show how far each uncertain input of a run's calibration moves its fit."""
    check_plot(plot)
    _common.load_plugins(plugin)
    opened = _common.open_archive(archive)
    with _common.progress_bar() as progress:
        result = opened.budget(
            run,
            uncertainties=uncertainties,
            draws=draws,
            seed=seed,
            name=name,
            workers=workers,
            progress=progress,
        )
    print(result)
    if plot:
        from edges_archive.release import figures

        save_plot(figures.budget(opened, f"{result.run}@{result.version}"), plot)
