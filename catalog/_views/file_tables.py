"""Tables from the journal about raw files, and about decisions that people made."""

import json
from collections.abc import Iterator
from datetime import date, timedelta

import msgspec

from edges_archive.catalog._sql import TableRow
from edges_archive.catalog._views.contents import Contents
from edges_archive.catalog._views.relation import RUN, VERSION, JournalTable, Scope, column
from edges_archive.store._journal import Retraction, State, Supersession
from edges_archive.store._support import canonical_json
from edges_archive.store._tables import FILE_ID

COMMIT_NUMBER = column("commit_number", "The commit that recorded it", "int64")
CREATED_UTC = column("created_utc", "When it was committed", "timestamp")
_WHEN = column("time_utc", "When", "timestamp")
_ANY_INSTRUMENT = column("instrument", "The instrument that it applies to; null for all")
_START_UTC = column("start_utc", "When it begins; null for no limit", "timestamp")
_END_UTC = column("end_utc", "When it ends, itself excluded; null for no limit", "timestamp")


def _files(contents: Contents, _scope: Scope) -> Iterator[TableRow]:
    state = contents.state
    for occurrence in contents.occurrences:
        reading = state.files[occurrence.file_id]
        commit = state.first_found[occurrence.file_id, occurrence.path]
        yield {
            "file_id": occurrence.file_id,
            "name": occurrence.path.rpartition("/")[2],
            "path": occurrence.path,
            "kind": reading.kind,
            "sha256": reading.sha256,
            "bytes": reading.bytes,
            **msgspec.structs.asdict(occurrence.role),
            "options": canonical_json(reading.options),
            "metadata": canonical_json(reading.metadata),
            "stored": state.is_whole(reading),
            "ingested_utc": commit.time_utc,
            "commit_number": commit.sequence,
        }


FILES = JournalTable(
    name="files",
    meaning="Each path that holds an ingested file now. Equal content shares a file_id.",
    columns=(
        FILE_ID,
        column("name", "The file's name"),
        column("path", "Its path from the folder that was ingested, that folder included"),
        column("kind", "Its format, such as acq, vna or thermistor"),
        column("sha256", "Hash of its bytes"),
        column("bytes", "Its size", "int64", "B"),
        column("instrument", "Antenna or receiver that it belongs to"),
        column("source", "What was measured: antenna, ambient, hot_load, open, short, ..."),
        column("layout", "The kind of calibration folder that it lay in"),
        column("observation", "The calibration observation that it belongs to"),
        column("sweep_set", "Names the VNA sweeps that are solved together"),
        column("sweep", "Which standard was swept, or 'device'; null if already calibrated"),
        column("run_number", "The lab's run number", "int32"),
        column("repeat_number", "The lab's repeat number", "int32"),
        column("time_utc", "The time in its name or header", "timestamp"),
        column("options", "The reader's options, as JSON"),
        column("metadata", "What its header says, as JSON"),
        column("stored", "False if a release lists it by hash only", "bool"),
        column("ingested_utc", "When it was committed", "timestamp"),
        COMMIT_NUMBER,
    ),
    rows=_files,
)


def _commits(contents: Contents, scope: Scope) -> Iterator[TableRow]:
    for commit in contents.state.commits[scope.after_commit :]:
        yield {
            "commit_number": commit.sequence,
            "time_utc": commit.time_utc,
            "action": commit.action,
            "software": canonical_json(commit.software),
        }


COMMITS = JournalTable(
    name="commits",
    meaning="The journal. Each commit is a state that the archive can be queried in.",
    columns=(
        column("commit_number", "From 1", "int64"),
        column("time_utc", "When it was made", "timestamp"),
        column("action", "The command that made it"),
        column("software", "Library versions, as JSON"),
    ),
    narrowed_by=("after_commit",),
    rows=_commits,
)


def _retractions(contents: Contents, _scope: Scope) -> Iterator[TableRow]:
    state = contents.state
    for event in state.events:
        entry = event.entry
        if not isinstance(entry, Retraction):
            continue
        path = entry.path
        if path is None and entry.file_id is not None:
            path = _last_path(state, entry.file_id, event.commit.sequence)
        yield {
            "file_id": entry.file_id,
            "path": path,
            "run": entry.run,
            "version": entry.version,
            "reason": entry.reason,
            "time_utc": event.commit.time_utc,
            "commit_number": event.commit.sequence,
        }


def _last_path(state: State, file_id: str, sequence: int) -> str | None:
    """Return the last path at which some content had been found by a commit."""
    found = None
    for (other_id, path), commit in state.first_found.items():
        if other_id == file_id and commit.sequence <= sequence:
            found = path
    return found


RETRACTIONS = JournalTable(
    name="retractions",
    meaning="Files and run versions that were withdrawn.",
    columns=(
        FILE_ID,
        column("path", "The file's path"),
        RUN,
        VERSION,
        column("reason", "Why"),
        _WHEN,
        COMMIT_NUMBER,
    ),
    rows=_retractions,
)


def _supersessions(contents: Contents, _scope: Scope) -> Iterator[TableRow]:
    for event in contents.state.events:
        if isinstance(event.entry, Supersession):
            yield {
                **msgspec.structs.asdict(event.entry),
                "time_utc": event.commit.time_utc,
                "commit_number": event.commit.sequence,
            }


SUPERSESSIONS = JournalTable(
    name="supersessions",
    meaning="Files whose place was taken by a grown or corrected file.",
    columns=(
        FILE_ID,
        column("path", "The path that both had"),
        column("by_file_id", "The file that took its place"),
        column("cause", "grown or corrected"),
        _WHEN,
        COMMIT_NUMBER,
    ),
    rows=_supersessions,
)


def _manual_flags(contents: Contents, _scope: Scope) -> Iterator[TableRow]:
    state = contents.state
    for flag_id, flag in state.flags.items():
        start_utc, end_utc = flag.start_utc, flag.end_utc
        if flag.nights:
            # ISO text sorts as time does, so the narrower limit is the max or the min.
            day_after = date.fromisoformat(max(flag.nights)[:10]) + timedelta(days=1)
            start_utc = max(min(flag.nights), start_utc or "")
            end_utc = min(day_after.isoformat(), end_utc or "9999")
        commit = state.born[flag_id]
        yield {
            **msgspec.structs.asdict(flag),
            "start_utc": start_utc,
            "end_utc": end_utc,
            "nights": json.dumps(flag.nights) if flag.nights else None,
            "condition": flag.where,
            "created_utc": commit.time_utc,
            "commit_number": commit.sequence,
        }


MANUAL_FLAGS = JournalTable(
    name="manual_flags",
    meaning="The flags in force, as set with `flag`. Each limit that is not null narrows a flag.",
    columns=(
        column("flag_id", "What `unflag` takes"),
        _START_UTC,
        _END_UTC,
        column("nights", "The only nights in that range that it flags, as JSON; null for all"),
        column("condition", "The SQL condition that it was given"),
        column("low_mhz", "Lower edge of the flagged band; null for all", "float64", "MHz"),
        column("high_mhz", "Upper edge of the flagged band; null for all", "float64", "MHz"),
        _ANY_INSTRUMENT,
        column("reason", "Why"),
        column("author", "Who set it"),
        CREATED_UTC,
        COMMIT_NUMBER,
    ),
    rows=_manual_flags,
)


def _assignments(contents: Contents, _scope: Scope) -> Iterator[TableRow]:
    state = contents.state
    for assignment_id, assignment in state.assignments.items():
        commit = state.born[assignment_id]
        yield {
            **msgspec.structs.asdict(assignment),
            "created_utc": commit.time_utc,
            "commit_number": commit.sequence,
        }


ASSIGNMENTS = JournalTable(
    name="assignments",
    meaning="The calibrations, sweeps, beams and losses that `assign` has made valid for a time.",
    columns=(
        column("assignment_id", "What `unassign` takes"),
        column("role", "receiver, antenna_s11, beam or loss"),
        _ANY_INSTRUMENT,
        _START_UTC,
        _END_UTC,
        column("source", "The run, as name@version, or the file's path"),
        column("product_id", "The run's product; null for a file"),
        column("file_id", "The file's id; null for a run"),
        CREATED_UTC,
        COMMIT_NUMBER,
    ),
    rows=_assignments,
)

RELATIONS = (FILES, COMMITS, RETRACTIONS, SUPERSESSIONS, MANUAL_FLAGS, ASSIGNMENTS)
