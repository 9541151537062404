"""What an archive holds, in a few lines."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edges_archive.catalog._catalog import Catalog
from edges_archive.store._journal import RunHeader, State, outdated_runs
from edges_archive.store._support import aligned, counted, printable, size_text

_CYCLES_SQL = """
    SELECT
        instrument,
        source,
        sum(n_integrations)::BIGINT,
        count(DISTINCT night),
        min(night),
        max(night)
    FROM internal.cycle_counts
    GROUP BY instrument, source
    ORDER BY instrument, source
"""
_CYCLES_HEADER = ("instrument", "source", "cycles", "nights", "first", "last")


@dataclass(frozen=True)
class Status:
    """What an archive holds. Printing it gives what the command shows.

    Attributes
    ----------
    commits : int
        The number of commits.
    files : mapping of str to int
        The number of distinct current files of each kind.
    raw_bytes : int
        Their size as they were ingested.
    stored_bytes : int
        The size of all that is stored, results included.
    n_integrations : int
        The number of raw cycles, each counted once.
    n_problems : int
        The number of rows in the view ``problems``.
    runs : mapping of str to int
        The latest version of each run.
    """

    commits: int
    files: Mapping[str, int]
    raw_bytes: int
    stored_bytes: int
    n_integrations: int
    n_problems: int
    runs: Mapping[str, int]
    _text: str

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__


def status_of(catalog: Catalog, state: State, title: str) -> Status:
    """Count what an archive holds."""
    kinds = Counter(reading.kind for reading in state.files.values())
    raw_bytes = sum(reading.bytes for reading in state.files.values())
    stored_bytes = state.stored_bytes()
    n_problems = sum(one.blob.rows for one in state.input_blobs("problems"))
    latest = {header.run: header for header in state.run_headers()}

    paragraphs = [
        f"{printable(title)}: {counted(state.sequence, 'commit')}, "
        f"{counted(kinds.total(), 'file')} of {size_text(raw_bytes)}, "
        f"{size_text(stored_bytes)} stored"
    ]
    if kinds:
        paragraphs.append(aligned(("kind", "files"), sorted(kinds.items())))
    with catalog.session(sealed=True) as session:
        cycles = session.execute(_CYCLES_SQL).fetchall()
        if cycles:
            paragraphs.append(aligned(_CYCLES_HEADER, cycles))
        if state.input_blobs("imported_spectra"):
            imported = session.execute(
                "SELECT count(*), min(night), max(night) FROM imported_nights"
            )
            ((count, first, last),) = imported.fetchall()
            if count:
                paragraphs.append(f"{counted(count, 'imported night')}, from {first} to {last}")
    if n_problems:
        problems = counted(n_problems, "problem")
        paragraphs.append(f'{problems}: see "FROM problems JOIN files USING (file_id)"')
    if decisions := _decisions_text(state):
        paragraphs.append(decisions)
    paragraphs.append(_runs_text(list(latest.values())))
    if outdated := outdated_runs(state):
        lines = [f"  {run.label}: {'; '.join(run.causes)}" for run in outdated]
        paragraphs.append("\n".join(["Out of date, until run again:", *map(printable, lines)]))

    return Status(
        commits=state.sequence,
        files=dict(kinds),
        raw_bytes=raw_bytes,
        stored_bytes=stored_bytes,
        n_integrations=sum(count for _, _, count, *_ in cycles),
        n_problems=n_problems,
        runs={name: header.version for name, header in latest.items()},
        _text="\n\n".join(paragraphs),
    )


def _decisions_text(state: State) -> str:
    lines = []
    if state.superseded:
        lines.append(
            f'{counted(len(state.superseded), "file")} superseded: see "FROM supersessions"'
        )
    if state.flags:
        lines.append(
            f'{counted(len(state.flags), "manual flag")} in force: see "FROM manual_flags"'
        )
    if state.assignments:
        assignments = counted(len(state.assignments), "assignment")
        lines.append(f'{assignments} in force: see "FROM assignments"')
    return "\n".join(lines)


def _runs_text(latest: Sequence[RunHeader]) -> str:
    """List the runs. The parts of jackknives and sweeps are only counted, since they are many."""
    own = [header for header in latest if "part" not in header.origin]
    text = "No runs yet."
    if own:
        rows = [(one.run, one.version, one.recipe, one.commit.time_utc) for one in own]
        text = aligned(("run", "version", "recipe", "created_utc"), rows)
    if n_parts := len(latest) - len(own):
        text += f'\nand {counted(n_parts, "derived run")}: see "SELECT run, parent FROM runs"'
    return text
