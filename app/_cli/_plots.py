"""Saving the figure that ``--plot`` asks for."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_plot(path: Path | None) -> None:
    """Refuse, before any work, a plot that could not be written."""
    if path is None:
        return
    from edges_archive.store._files import check_output_path

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise typer.BadParameter("must end in .png, .pdf or .svg", param_hint="--plot")
    check_output_path(path)


def save_plot(figure: "Figure", path: Path) -> None:
    """Write a figure whole or not at all, and say where it is."""
    from edges_archive.store._files import whole_file

    with whole_file(path) as partial:
        figure.savefig(partial, dpi=150, format=path.suffix.lower()[1:])
    print(f"Plot: {path}")
