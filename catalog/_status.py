"""What an archive holds, in a few lines."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from edges_archive.catalog._catalog import Catalog
from edges_archive.store._journal import State
from edges_archive.store._support import aligned, counted, printable, size_text


@dataclass(frozen=True)
class Status:
    """An archive's contents. Printing it gives what the command shows.

    ``files`` counts distinct contents by kind, and ``runs`` gives each run's latest version.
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
    raw = sum(reading.bytes for reading in state.files.values())
    stored = sum(blob.bytes for blob in state.blobs().values())
    problems = sum(b.rows for r in state.files.values() for b in r.blobs if b.table == "problems")
    cycles = catalog.rows(
        "SELECT instrument, source, count(*), count(DISTINCT night), min(night), max(night) "
        "FROM internal.cycles GROUP BY ALL ORDER BY ALL"
    )
    runs = state.latest_runs()
    parts = [
        f"{printable(title)}: {counted(state.sequence, 'commit')}, "
        f"{counted(kinds.total(), 'file')} of {size_text(raw)}, {size_text(stored)} stored"
    ]
    if kinds:
        parts.append(aligned(("kind", "files"), sorted(kinds.items())))
    if cycles:
        parts.append(aligned(("instrument", "source", "cycles", "nights", "first", "last"), cycles))
    if "nightly_spectra" in kinds:
        ((count, first, last),) = catalog.rows(
            "SELECT count(*), min(night), max(night) FROM imported_nights"
        )
        parts.append(f"{counted(count, 'imported night')}, from {first} to {last}")
    if problems:
        parts.append(
            f'{counted(problems, "problem")}: see "FROM problems JOIN files USING (file_id)"'
        )
    parts.append(_runs_text(state))
    return Status(
        *(state.sequence, dict(kinds), raw, stored, sum(row[2] for row in cycles), problems),
        {name: run.version for name, run in runs.items()},
        "\n\n".join(parts),
    )


def _runs_text(state: State) -> str:
    """List the runs. The parts of jackknives and sweeps are only counted, since they are many."""
    runs = state.latest_runs().values()
    own = [run for run in runs if "part" not in run.origin]
    rows = [(r.run, r.version, r.recipe, state.born[r.run, r.version].time_utc) for r in own]
    text = aligned(("run", "version", "recipe", "created_utc"), rows) if rows else "No runs yet."
    more = len(runs) - len(own)
    return text + (
        f'\nand {counted(more, "derived run")}: see "SELECT run, parent FROM runs"' if more else ""
    )
