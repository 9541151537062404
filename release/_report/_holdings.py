"""The chapter on a whole archive."""

import datetime
from typing import Any

from edges_archive.release import figures
from edges_archive.release._report._parts import (
    Chapter,
    Section,
    Snapshot,
    pictures,
    simulation_notice,
    tables,
)
from edges_archive.release._report._verdicts import nights_of
from edges_archive.release.figures import QuerySource, RunSource
from edges_archive.store._support import SelectionError, counted, size_text

_MOST_RUNS = 8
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


def archive_chapter(archive: Snapshot, night: datetime.date | None) -> Chapter:
    """Return what an archive holds, with a waterfall of ``night`` or of the fullest night."""
    nights = _picker(archive)
    if night:
        if all(one["date"] != str(night) for one in nights["nights"]):
            raise SelectionError(f'no data on the night {night}; see "SELECT * FROM nights"')
        nights["first"] = str(night)
    drawn = pictures([figures.coverage], archive) + pictures([figures.waterfall], archive, night)
    problems = tables(archive, "What was lost from a file, or doubtful in it", _PROBLEMS)
    held = [*tables(archive, "Cycles", _CYCLES), *tables(archive, "Files", _FILES)]
    sections = [
        Section("Coverage", drawn),
        Section("Nights", nights=nights if nights["nights"] else None),
        Section("Problems", tables=problems),
        Section("Contents", tables=[*held, *tables(archive, "Runs", _RUNS)]),
    ]
    files = archive.state.files.values()
    cycles = archive.sql("SELECT count(*) AS n FROM integrations")["n"][0].as_py()
    facts = {
        "Files": f"{len(files):,}",
        "Raw size": size_text(sum(reading.bytes for reading in files)),
        "Nights": f"{len(nights['nights']):,}",
        "Raw cycles": f"{cycles:,}",
        "Problems": f"{sum(len(table.rows) + table.more for table in problems):,}",
        "Runs": f"{len(archive.state.latest_runs()):,}",
    }
    shown = list(filter(None, sections))
    return Chapter("Archive", "What the archive holds", "", facts, simulation_notice(files), shown)


def _picker(archive: Snapshot) -> dict[str, Any]:
    """Return each date's data, and what the newest runs made of it."""
    source = QuerySource(archive)
    rows: dict[str, list[list[Any]]] = {}
    for row in source.rows("""
        SELECT night, coalesce(instrument, 'unknown') AS instrument, n_integrations,
            n_sky_integrations, first_utc, last_utc
        FROM nights ORDER BY ALL"""):
        finding = (
            f"{counted(row['n_integrations'], 'cycle')}, {row['n_sky_integrations']:,} on the sky, "
            f"from {row['first_utc']:%H:%M} to {row['last_utc']:%H:%M} UTC"
        )
        rows.setdefault(str(row["night"]), []).append([row["instrument"], finding, 0])
    for row in source.rows("SELECT night, n_integrations FROM imported_nights ORDER BY ALL"):
        count = row["n_integrations"]
        finding = "a spectrum" + ("" if count is None else f" of {counted(count, 'cycle')}")
        rows.setdefault(str(row["night"]), []).append(["imported", finding, 0])
    state = archive.state
    own = [r for r in state.latest_runs().values() if "parent" not in r.origin and r.recipe_toml]
    for run in sorted(own, key=lambda r: state.born[r.run, r.version].sequence)[-_MOST_RUNS:]:
        label = f"{run.run}@{run.version}"
        verdicts = RunSource(archive, label)
        for night in nights_of(verdicts).values():
            finding = f"{'Kept' if night.kept else 'Dropped'}. {night.why}"
            rows.setdefault(night.date, []).append([f"run {label}", finding, int(not night.kept)])
        source.queries += verdicts.queries
    nights = [{"date": date, "label": date, "rows": rows[date]} for date in sorted(rows)]
    first = max(sorted(rows), key=lambda date: len(rows[date]), default=None)
    columns = ["Instrument or run", "Finding"]
    return {"nights": nights, "first": first, "columns": columns, "sql": source.queries}
