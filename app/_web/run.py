"""The pages of runs: their list, one run or study, and a comparison of two."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from msgspec import Struct

from edges_archive._web.pages import Page, address
from edges_archive._web.viewer import BadRequestError, Viewer
from edges_archive.analysis.pipeline._results import StoredRun
from edges_archive.analysis.pipeline._studies import diff
from edges_archive.catalog import lineage_of
from edges_archive.release import _report, figures
from edges_archive.release.figures import (
    ArchiveFigure,
    NothingToDrawError,
    QuerySource,
    RunSource,
    encoded,
)
from edges_archive.store._journal import Run

# Matplotlib's settings belong to the whole process.
_DRAWING = threading.Lock()
_MOST_NIGHTS = 5000
_SECTIONS: dict[str, tuple[Callable[..., ArchiveFigure], ...]] = {
    "Result": (figures.spectrum, *_report.RESULT_FIGURES),
    "Nights": _report.NIGHT_FIGURES,
    "Flags": _report.FLAG_FIGURES,
    "Calibration": _report.CALIBRATION_FIGURES,
}
_STUDY_FIGURES = (figures.variations, figures.budget)
_FIGURES = {
    draw.__name__: draw for group in (*_SECTIONS.values(), _STUDY_FIGURES) for draw in group
}


@dataclass(frozen=True)
class ListedRun:
    """A run in a list."""

    label: str
    what: str
    parent: str
    created_utc: str


@dataclass(frozen=True)
class StudyCard:
    """A study's figure and tables."""

    label: str
    figure: str
    tables: list[_report.ReportTable]


class FigureData(Struct):
    """A figure as SVG, with what stands beside it."""

    heading: str
    caption: str
    sql: tuple[str, ...]
    svg: str
    is_wide: bool


def run_rows(viewer: Viewer, most: int | None = None) -> list[ListedRun]:
    """Return the runs and studies, the newest first. A study's parts are on its own page."""
    headers = [one for one in viewer.state.run_headers() if "part" not in one.origin]
    headers.sort(key=lambda header: header.commit.sequence, reverse=True)
    return [
        ListedRun(
            label=f"{header.run}@{header.version}",
            what=str(header.origin.get("kind") or header.recipe),
            parent=str(header.origin.get("parent", "")),
            created_utc=header.commit.time_utc.replace("T", " "),
        )
        for header in headers[:most]
    ]


def list_page(viewer: Viewer) -> Page:
    """Return the list of all runs."""
    return Page("runs", "Runs", {"runs": run_rows(viewer)})


def page(viewer: Viewer, name: str) -> Page:
    """Return a run's page. Its script then asks for the figures, one by one."""
    run = viewer.state.find_run(name)
    label = f"{run.run}@{run.version}"
    source = RunSource(viewer, label)
    lineage = lineage_of(viewer.state, run)
    listing = QuerySource(viewer)
    nights = listing.rows(f"""
        SELECT night, yday, time_utc, kept, reason, n_selected, n_kept, rms_k, receiver, antenna_s11
        FROM history.run_nights WHERE {source.own}
        ORDER BY night, time_utc LIMIT {_MOST_NIGHTS}""")
    sections = {
        heading: [address("api", "figures", draw.__name__, run=label) for draw in group]
        for heading, group in _SECTIONS.items()
        if "kind" not in run.origin
    }
    values = {
        "label": label,
        "description": _report.description_of(run),
        "parent": run.origin.get("parent"),
        "facts": _report.facts_of(source),
        "warnings": _report.warnings_of(viewer, run, lineage),
        "sections": sections,
        "fit_tables": _report.fit_tables(viewer, source.own),
        "nights": nights,
        "nights_sql": listing.queries,
        "studies": _studies(viewer, run),
        "about": _report.provenance_of(lineage),
        "others": [row.label for row in run_rows(viewer) if row.label != label],
    }
    return Page("run", label, values)


def _studies(viewer: Viewer, run: Run) -> list[StudyCard]:
    return [
        StudyCard(
            label=f"{name}@{version}",
            figure=address(
                "api",
                "figures",
                _report.study_figure(viewer, name, version).__name__,
                run=f"{name}@{version}",
            ),
            tables=_report.study_tables(viewer, name, version),
        )
        for name, version in _report.studies_of(viewer, run)
    ]


def comparison(viewer: Viewer) -> Page:
    """Return why two runs differ, and by how much."""
    first, second = (_stored(viewer, name) for name in ("first", "second"))
    values = {
        "first": first.label,
        "second": second.label,
        "text": str(diff(first, second)),
        "figure": address("api", "figures", "comparison", run=first.label, other=second.label),
    }
    return Page("comparison", f"{first.label} and {second.label}", values)


def figure_data(viewer: Viewer, figure: str) -> FigureData | None:
    """Return one figure of the run in the address, or None if the run has nothing to show in it."""
    labels = [_stored(viewer, "run").label]
    draw: Callable[..., ArchiveFigure]
    if figure == "comparison":
        draw = figures.comparison
        labels.append(_stored(viewer, "other").label)
    elif figure in _FIGURES:
        draw = _FIGURES[figure]
    else:
        raise BadRequestError("there is no such figure", 404)

    def drawn() -> FigureData | None:
        with _DRAWING:
            try:
                made = draw(viewer, *labels)
            except NothingToDrawError:
                return None
            svg = encoded(made, "svg").decode()
        is_wide = bool(made.get_figwidth() > 6)
        return FigureData(made.heading, made.caption, made.sql, svg, is_wide)

    return viewer.remembered(f"figure {figure} {labels}", drawn, _size_of)


def _size_of(figure: FigureData | None) -> int:
    return len(figure.svg) if figure else 0


def _stored(viewer: Viewer, parameter: str) -> StoredRun:
    label = viewer.parameter(parameter)
    if label is None:
        raise BadRequestError(f"name a run, as {parameter}=NAME")
    return StoredRun(viewer.root, viewer.state, viewer.state.find_run(label))
