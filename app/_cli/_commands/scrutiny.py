"""The commands that vary a run, and the one that compares two."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edges_archive._cli import _common
from edges_archive._cli._common import ArchivePath, Plugins, RunName, SchedulerOption, Workers, app
from edges_archive._cli._plots import check_plot, save_plot

if TYPE_CHECKING:
    from edges_archive import Archive, Study

StudyName = Annotated[
    str | None,
    typer.Option(metavar="RUN", help="Name to store it under [default: from the question]."),
]
Plot = Annotated[
    Path | None,
    typer.Option(metavar="FILE.png", help="Also draw it; the run's report shows the same plot."),
]


@app.command(epilog='Example: edges-archive jackknife my-archive b18 --by "sun_alt_deg > 0"')
def jackknife(
    archive: ArchivePath,
    run: RunName,
    by: Annotated[
        str | None, typer.Option(metavar="SQL", help="Split by the values of this expression.")
    ] = None,
    leave_one_out: Annotated[
        bool, typer.Option("--leave-one-out", help="Leave out each kept night in turn.")
    ] = False,
    bootstrap: Annotated[
        int | None, typer.Option(min=1, metavar="DRAWS", help="Draw the nights with replacement.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the bootstrap.")] = 0,
    name: StudyName = None,
    plot: Plot = None,
    plugin: Plugins = None,
    workers: Workers = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Repeat a run on parts of its data, and compare each with the whole."""
    if (by is not None) + leave_one_out + (bootstrap is not None) != 1:
        raise typer.BadParameter("give one of --by, --leave-one-out and --bootstrap")
    _common.refuse_both(workers, scheduler)
    opened = _open_for_study(archive, plot, plugin)
    with _common.progress_bar() as progress:
        study = opened.jackknife(
            run,
            by=by,
            leave_one_out=leave_one_out,
            bootstrap=bootstrap,
            seed=seed,
            name=name,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _show(opened, study, plot)


@app.command(
    epilog="Example: edges-archive sweep my-archive b18-nightly --set night_rms.threshold=0.15,0.2"
)
def sweep(
    archive: ArchivePath,
    run: RunName,
    settings: Annotated[
        list[str],
        typer.Option("--set", metavar="STEP.KEY=V1,V2,...", help="A setting and its values."),
    ],
    name: StudyName = None,
    plot: Plot = None,
    plugin: Plugins = None,
    workers: Workers = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Repeat a run for each combination of some settings, sharing the unchanged steps."""
    grid = _common.parse_settings(settings, several=True)
    _common.refuse_both(workers, scheduler)
    opened = _open_for_study(archive, plot, plugin)
    with _common.progress_bar() as progress:
        study = opened.sweep(
            run, grid, name=name, workers=workers, scheduler=scheduler, progress=progress
        )
    _show(opened, study, plot)


@app.command(epilog="Example: edges-archive inject my-archive b18 --set amplitude_k=0.2")
def inject(
    archive: ArchivePath,
    run: RunName,
    after: Annotated[
        list[str] | None,
        typer.Option(metavar="STEP", help="Add it after this step [default: to the raw data]."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of the step inject."),
    ] = None,
    name: StudyName = None,
    plot: Plot = None,
    plugin: Plugins = None,
    workers: Workers = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Add a known signal to a run's data, and measure how much of it comes back."""
    signal = _common.parse_settings(settings)
    _common.refuse_both(workers, scheduler)
    opened = _open_for_study(archive, plot, plugin)
    with _common.progress_bar() as progress:
        study = opened.inject(
            run,
            after=after or [],
            settings=signal,
            name=name,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _show(opened, study, plot)


@app.command(epilog="Example: edges-archive bias my-archive b18-nightly --set amplitude_k=0.5")
def bias(
    archive: ArchivePath,
    run: RunName,
    draws: Annotated[int, typer.Option(min=2, help="Sets of mock nights to draw.")] = 60,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the draws.")] = 0,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A setting of the known dip, as for the step inject [default: the run's own "
            "shape, 0.6 K deep].",
        ),
    ] = None,
    max_rms_k: Annotated[
        float, typer.Option(metavar="K", help="Imitate only the nights with a lower RMS.")
    ] = 0.5,
    name: StudyName = None,
    plot: Plot = None,
    plugin: Plugins = None,
) -> None:
    """Measure how a run's cuts bias the fitted depth, on mock nights with a known dip."""
    signal = _common.parse_settings(settings)
    opened = _open_for_study(archive, plot, plugin)
    with _common.progress_bar() as progress:
        study = opened.bias(
            run,
            draws=draws,
            seed=seed,
            settings=signal,
            max_rms_k=max_rms_k,
            name=name,
            progress=progress,
        )
    _show(opened, study, plot)


@app.command(epilog="Example: edges-archive diff my-archive b18-nightly@1 b18-nightly@2")
def diff(
    archive: ArchivePath,
    first: RunName,
    second: RunName,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Also draw the two final spectra's difference."),
    ] = None,
) -> None:
    """Show why two runs differ, and by how much."""
    check_plot(plot)
    opened = _common.open_archive(archive)
    found = opened.diff(first, second)
    print(found)
    if plot:
        from edges_archive.release import figures

        save_plot(figures.comparison(opened, *found.runs), plot)


def _open_for_study(archive: Path, plot: Path | None, plugins: list[Path] | None) -> "Archive":
    check_plot(plot)
    _common.load_plugins(plugins)
    return _common.open_archive(archive)


def _show(archive: "Archive", study: "Study", plot: Path | None) -> None:
    print(study)
    if plot:
        from edges_archive.release import figures

        save_plot(figures.variations(archive, f"{study.run}@{study.version}"), plot)
