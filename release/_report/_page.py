"""Putting chapters into a page, and a page or a figure into a file."""

import base64
import contextlib
import datetime
import hashlib
from collections.abc import Iterable
from pathlib import Path

from markupsafe import Markup

from edges_archive.release import figures
from edges_archive.release._report._holdings import archive_chapter
from edges_archive.release._report._parts import FrontMatter, Snapshot
from edges_archive.release._report._run import run_chapter
from edges_archive.release._report._templates import TEMPLATES, environment
from edges_archive.release.figures import ArchiveFigure, NothingToDrawError, encoded, parse_night
from edges_archive.store import Store
from edges_archive.store._files import check_output_path, whole_file
from edges_archive.store._journal import Run
from edges_archive.store._support import ArchiveError, SelectionError

_PAGES, _FIGURES = ("html", "htm"), ("png", "pdf", "svg")


def render_report(
    store: Store,
    runs: Iterable[Run | str] = (),
    front: FrontMatter | None = None,
    *,
    night: str | datetime.date | None = None,
    title: str | None = None,
) -> str:
    """Return the page about these runs, or about the archive if there are none.

    The same data give the same bytes: the page holds no date of making and no local path.
    """
    date = None if night is None else parse_night(night)
    with contextlib.closing(Snapshot(store)) as archive:
        found = [archive.state.find_run(run) if isinstance(run, str) else run for run in runs]
        chapters = [run_chapter(archive, run, date) for run in found]
        chapters = chapters or [archive_chapter(archive, date)]
    style, script = (TEMPLATES.joinpath(n).read_text("utf-8") for n in ("report.css", "report.js"))
    return (
        environment()
        .get_template("report.html.j2")
        .render(
            title=title,
            front=front,
            chapters=chapters,
            style=Markup(style),
            script=Markup(script),
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
    )


def write_report(
    store: Store, run: str | None, out: Path, night: str | datetime.date | None
) -> None:
    """Write the page, or only the headline figure if ``out`` is named as an image."""
    form = out.suffix.lower().lstrip(".")
    if form not in (*_PAGES, *_FIGURES):
        raise ArchiveError(f"{out}: name the file .html, or .png, .pdf or .svg for one figure")
    if out.is_dir():
        raise ArchiveError(f"{out} is a folder; name a file")
    check_output_path(out)
    if form in _PAGES:
        content = render_report(store, [] if run is None else [run], night=night).encode()
    else:
        with contextlib.closing(Snapshot(store)) as archive:
            content = encoded(_headline(archive, run, night), form)
    with whole_file(out) as partial:
        partial.write_bytes(content)


def _headline(
    archive: Snapshot, run: str | None, night: str | datetime.date | None
) -> ArchiveFigure:
    if night is not None:
        if run is not None:
            raise ArchiveError("a figure shows a run or a night's waterfall; give only one of them")
        return figures.waterfall(archive, night)
    if run is None:
        return figures.coverage(archive)
    stored = archive.state.find_run(run)
    label = f"{stored.run}@{stored.version}"
    for draw in (
        figures.budget,
        figures.variations,
        figures.spectrum,
        figures.night_residuals,
        figures.calibration_temperatures,
    ):
        try:
            return draw(archive, label)
        except NothingToDrawError:
            continue
    raise SelectionError(f"run {label} has no spectrum, calibration or variations to draw")
