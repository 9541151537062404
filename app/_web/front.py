"""The front page: the latest night, a calendar of all nights, the runs, and what needs a look."""

import calendar
import datetime
import itertools
from dataclasses import dataclass, field
from pathlib import Path

from starlette.responses import FileResponse

from edges_archive._web.night import chosen_run, health_of, runs_with_nights, sky_nights
from edges_archive._web.pages import Page, address
from edges_archive._web.run import run_rows
from edges_archive._web.viewer import BadRequestError, Viewer
from edges_archive.release import _bundle
from edges_archive.release._report import Link, main_runs, problem_tables, simulation_notice
from edges_archive.release.figures import of_run
from edges_archive.store._journal import RunHeader, outdated_runs

_MOST_NOTES = 12


@dataclass(frozen=True)
class Day:
    """One night in the calendar. ``kept`` is a share, or None if the run did not select it."""

    date: datetime.date
    link: str
    hours: float | None
    kept: float | None

    @property
    def words(self) -> str:
        """All that its cell shows, for a pointer or a screen reader."""
        parts = [str(self.date), "imported" if self.hours is None else f"{self.hours:.1f} h"]
        if self.kept is not None:
            parts.append(f"{self.kept:.0%} kept")
        return ", ".join(parts)


@dataclass
class Month:
    """A row of the calendar, with None for each date that has no data."""

    name: str
    days: list[Day | None]


@dataclass
class YearOfNights:
    """One instrument's nights in one calendar year."""

    heading: str
    summary: str
    months: list[Month] = field(default_factory=list)


def page(viewer: Viewer) -> Page:
    """Return the front page."""
    run = chosen_run(viewer)
    nights = sky_nights(viewer)
    latest = [night for night in nights if night.date == nights[-1].date]
    title, front = "What the archive holds", None
    if viewer.store.is_release:
        summary = _bundle.read_summary(viewer.root.parent)
        results = [path.name for path in (viewer.root / _bundle.SPECTRA).glob("*")]
        front = _bundle.front_matter(summary, results)
        title = f"{summary.metadata.title}, version {summary.metadata.version}"
    values = {
        "front": front,
        "notices": simulation_notice(viewer.state.files.values()),
        "latest": [health_of(viewer, one.instrument, one.date, one.date, run) for one in latest],
        "run": run and f"{run.run}@{run.version}",
        "choices": [f"{one.run}@{one.version}" for one in runs_with_nights(viewer)],
        "years": _calendar(viewer, run),
        "runs": run_rows(viewer, most=10),
        "notes": _needing_attention(viewer),
        "problems": problem_tables(viewer),
    }
    return Page("front", title, values)


def download(viewer: Viewer, path: str) -> FileResponse:
    """Return one of the files that a release's front page offers, to be saved and not shown."""
    if viewer.store.is_release:
        release = viewer.root.parent
        results = [found.name for found in (viewer.root / _bundle.SPECTRA).glob("*")]
        offered = _bundle.front_matter(_bundle.read_summary(release), results).downloads
        file = release / path
        # A stranger's release may hold a link to one of our own files.
        if path in {link.address for link in offered} and file.resolve() == file and file.is_file():
            return FileResponse(
                file, media_type="application/octet-stream", filename=Path(path).name
            )
    raise BadRequestError("there is no such download", 404)


def _calendar(viewer: Viewer, run: RunHeader | None) -> list[YearOfNights]:
    shares = _shares_kept(viewer, run) if run else {}
    label = viewer.parameter("run")
    nights = sorted(
        sky_nights(viewer), key=lambda night: (-night.date.year, night.name, night.date)
    )
    years = []
    for (year, name), group in itertools.groupby(nights, lambda n: (n.date.year, n.name)):
        days = {
            night.date: Day(
                date=night.date,
                link=address("nights", night.date, instrument=night.instrument, run=label),
                hours=night.hours,
                kept=shares.get(night.date),
            )
            for night in group
        }
        hours = sum(day.hours or 0 for day in days.values())
        summary = f"{len(days):,} night{'s' * (len(days) > 1)}"
        if hours:
            summary += f", {hours:,.0f} h on the sky"
        years.append(YearOfNights(f"{year}, {name}", summary))
        for month in sorted({date.month for date in days}):
            length = calendar.monthrange(year, month)[1]
            cells = [days.get(datetime.date(year, month, day + 1)) for day in range(length)]
            years[-1].months.append(Month(calendar.month_abbr[month], cells))
    return years


def _shares_kept(viewer: Viewer, run: RunHeader) -> dict[datetime.date, float]:
    rows = viewer.rows(f"""
        SELECT night,
            coalesce(
                sum(CASE WHEN kept THEN n_kept ELSE 0 END) / nullif(sum(n_selected), 0),
                avg(kept::INTEGER)) AS share
        FROM history.run_nights WHERE {of_run(run.run, run.version)} GROUP BY night""")
    return {row["night"]: row["share"] for row in rows}


def _needing_attention(viewer: Viewer) -> list[Link]:
    notes = [
        Link(f"{run.label} is out of date: {'; '.join(run.causes[:3])}", address("runs", run.label))
        for run in outdated_runs(viewer.state)
    ]
    for header in reversed(main_runs(viewer.state)[-_MOST_NOTES:]):
        label = f"{header.run}@{header.version}"
        for warning in viewer.state.runs[header.run, header.version].warnings:
            notes.append(Link(f"{label}: {warning}", address("runs", label)))
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], Link(f"And {len(notes) - _MOST_NOTES} more", "/runs")]
    return notes
