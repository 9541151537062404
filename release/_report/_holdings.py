"""The chapter on a whole archive."""

import datetime
import shlex

from edges_archive.release import figures
from edges_archive.release._report._parts import (
    Chapter,
    NightPicker,
    PickedNight,
    ReportSection,
    ReportTable,
    RunCard,
    Snapshot,
    pictures,
    simulation_notice,
    tables,
)
from edges_archive.release._report._run import description_of, facts_of
from edges_archive.release._report._verdicts import nights_of
from edges_archive.release._report._waterfall import thumbnail
from edges_archive.release.figures import QuerySource, RunSource
from edges_archive.store._journal import RunHeader, State
from edges_archive.store._support import SelectionError, counted, size_text

_MOST_RUNS = 8
# Each adds about 20 kB to the page.
_MOST_WATERFALLS = 200
_FILES = """
    SELECT kind, count(*) AS files, sum(bytes)::BIGINT AS bytes,
        nullif(count(*) FILTER (NOT stored), 0) AS listed_by_hash_only
    FROM (SELECT DISTINCT file_id, kind, bytes, stored FROM files) GROUP BY kind ORDER BY kind"""
_CYCLES = """
    SELECT instrument, source, count(*) AS cycles, count(DISTINCT night) AS nights,
        min(night) AS first, max(night) AS last
    FROM integrations GROUP BY ALL ORDER BY ALL"""
_PROBLEMS = """
    SELECT path, line, message FROM problems
    LEFT JOIN (SELECT file_id, min(path) AS path FROM files GROUP BY ALL) USING (file_id)
    ORDER BY ALL"""
_RUNS = "SELECT run, version, recipe, parent FROM runs ORDER BY parent NULLS FIRST, run"
_SKY_NIGHTS = """
    SELECT night, instrument, n_integrations, n_sky_integrations, first_utc, last_utc
    FROM nights WHERE n_sky_integrations > 0 ORDER BY ALL"""
_IMPORTED_NIGHTS = "SELECT night, n_integrations FROM imported_nights ORDER BY ALL"


def archive_chapter(archive: Snapshot, night: datetime.date | None) -> Chapter:
    """Return what an archive holds. The page opens on ``night``, or else on the latest."""
    runs = main_runs(archive.state)[-_MOST_RUNS:]
    nights = _picker(archive, runs)
    drawn = pictures([figures.coverage], archive)
    if night:
        if all(one.date != str(night) for one in nights.nights):
            raise SelectionError(
                f'no data on the night {night} from the sky; see "SELECT * FROM nights"'
            )
        nights.first = str(night)
        drawn += pictures([figures.waterfall], archive, night)
    _add_waterfalls(archive, nights)
    problems = problem_tables(archive)
    held = [*tables(archive, "Cycles", _CYCLES), *tables(archive, "Files", _FILES)]
    sections = [
        ReportSection("Coverage", drawn),
        ReportSection("Nights", nights=nights if nights.nights else None),
        ReportSection(
            "Runs", runs=[_card(archive, run, number) for number, run in enumerate(runs)]
        ),
        ReportSection("Problems", tables=problems),
        ReportSection("Contents", tables=[*held, *tables(archive, "Runs", _RUNS)]),
    ]
    files = archive.state.files.values()
    cycles = archive.sql("SELECT count(*) AS n FROM integrations")["n"][0].as_py()
    facts = {
        "Files": f"{len(files):,}",
        "Raw size": size_text(sum(reading.bytes for reading in files)),
        "Nights": f"{len(nights.nights):,}",
        "Raw cycles": f"{cycles:,}",
        "Problems": f"{sum(len(table.rows) + table.more for table in problems):,}",
        "Runs": f"{len(archive.state.latest_runs()):,}",
    }
    shown = list(filter(None, sections))
    return Chapter("Archive", "What the archive holds", "", facts, simulation_notice(files), shown)


def problem_tables(archive: Snapshot) -> list[ReportTable]:
    """Return the problems that were found in files, if there are any."""
    return tables(archive, "What was lost from a file, or doubtful in it", _PROBLEMS)


def main_runs(state: State) -> list[RunHeader]:
    """Return the latest version of each run that is no study or part of one, the newest last."""
    latest = {header.run: header for header in state.run_headers()}
    own = [header for header in latest.values() if not {"kind", "part"} & set(header.origin)]
    return sorted(own, key=lambda header: header.commit.sequence)


def _card(archive: Snapshot, header: RunHeader, number: int) -> RunCard:
    label = f"{header.run}@{header.version}"
    return RunCard(
        anchor=f"run-{number}",
        label=label,
        description=description_of(archive.state.runs[header.run, header.version]),
        facts=facts_of(RunSource(archive, label)),
        command=f"edges-archive report ARCHIVE {shlex.quote(label)} --out run.html",
    )


def _picker(archive: Snapshot, runs: list[RunHeader]) -> NightPicker:
    """Return each night's sky data, and what these runs made of it. Lab days are no nights."""
    source = QuerySource(archive)
    rows: dict[str, list[list[str | int]]] = {}
    for row in source.rows(_SKY_NIGHTS):
        finding = (
            f"{counted(row['n_integrations'], 'cycle')}, {row['n_sky_integrations']:,} on the sky, "
            f"from {row['first_utc']:%H:%M} to {row['last_utc']:%H:%M} UTC"
        )
        rows.setdefault(str(row["night"]), []).append([row["instrument"] or "unknown", finding, 0])
    for row in source.rows(_IMPORTED_NIGHTS):
        finding = "a spectrum"
        if row["n_integrations"] is not None:
            finding += f" of {counted(row['n_integrations'], 'cycle')}"
        rows.setdefault(str(row["night"]), []).append(["imported", finding, 0])
    for number, run in enumerate(runs):
        label = f"{run.run}@{run.version}"
        verdicts = RunSource(archive, label)
        for night in nights_of(verdicts).values():
            if night.date in rows:
                finding = f"{'Kept' if night.kept else 'Dropped'}. {night.why}"
                rows[night.date].append(
                    [f"run {label}", finding, int(not night.kept), f"#run-{number}"]
                )
        source.queries += verdicts.queries
    return NightPicker(
        question="What was recorded on a night?",
        nights=[PickedNight(date, date, rows[date]) for date in sorted(rows)],
        columns=["Instrument or run", "Finding"],
        first=max(rows, default=None),
        sql=source.queries,
    )


def _add_waterfalls(archive: Snapshot, picker: NightPicker) -> None:
    """Give the latest nights, and the one shown first, a small waterfall for each instrument."""
    by_date = {night.date: night for night in picker.nights}
    recorded = QuerySource(archive).look_up(_SKY_NIGHTS)
    for number, row in enumerate(reversed(recorded)):
        date = str(row["night"])
        is_wanted = number < _MOST_WATERFALLS or date == picker.first
        if is_wanted and (small := thumbnail(archive, row["instrument"], row["night"])):
            by_date[date].waterfalls.append(small)
