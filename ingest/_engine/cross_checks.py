"""Warnings that need several files: clocks that do not agree, and metadata that do not."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from edges_archive.ingest._discovery import EDGES3
from edges_archive.ingest._engine.store_file import store_problems
from edges_archive.store._files import read_table
from edges_archive.store._journal import Reading, Role, State
from edges_archive.store._support import DamageError

_KINDS = ("acq", "thermistor", "metadata")
_KIT_OF = {"receiver": "resistance_f", "switch": "resistance_m"}
# A cycle lasts this long after its stamp, and a logger reads about as often.
_SLACK = timedelta(minutes=1)
# A campaign takes a week or two.
_LONGEST_PAUSE = timedelta(days=30)

_log = logging.getLogger("edges_archive")


class Doubt(NamedTuple):
    """A warning, and the file among whose problems it is kept."""

    file_id: str
    message: str


@dataclass(frozen=True)
class _LabFile:
    path: str
    role: Role
    reading: Reading
    is_new: bool


@dataclass(frozen=True)
class _Period:
    start: datetime
    end: datetime

    def __str__(self) -> str:
        return f"{self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"

    def overlaps(self, other: "_Period") -> bool:
        return self.start <= other.end + _SLACK and other.start <= self.end + _SLACK


def cross_check(root: Path, state: State, file_ids: Collection[str]) -> list[Doubt]:
    """Return each doubt that involves one of these files."""
    observations: dict[str | None, list[_LabFile]] = defaultdict(list)
    for found in sorted(state.occurrences.values(), key=lambda found: (found.path, found.file_id)):
        reading = state.files[found.file_id]
        if reading.kind in _KINDS:
            file = _LabFile(found.path, found.role, reading, is_new=found.file_id in file_ids)
            observations[found.role.observation].append(file)
    doubts: list[Doubt] = []
    for files in observations.values():
        documents = [file for file in files if file.reading.kind == "metadata"]
        doubts += _clocks(root, files)
        doubts += _campaigns_of_one_name(files)
        doubts += _match_resistances(documents)
        doubts += _rival_documents(documents)
        doubts += _entirely_invalid(documents)
        doubts += _named_in_vain(state, documents)
    return list(dict.fromkeys(doubts))


def files_in_question(state: State, file_ids: set[str]) -> set[str]:
    """Return the lab files about which these files may raise a doubt, or settle one."""
    occurrences = state.occurrences.values()
    observations = {found.role.observation for found in occurrences if found.file_id in file_ids}
    observations.discard(None)
    in_question = set()
    for found in occurrences:
        reading = state.files[found.file_id]
        borrows = reading.metadata.get("include") or reading.metadata.get("prefer")
        is_near = found.role.observation in observations or (observations and borrows)
        if reading.kind in _KINDS and is_near and found.role.layout != EDGES3:
            in_question.add(found.file_id)
    return in_question


def with_doubts(root: Path, state: State, reading: Reading, messages: list[str]) -> Reading | None:
    """Warn of the doubts that are new, and return the reading with them among its problems.

    Earlier doubts that are not among ``messages`` have been settled, and are dropped.
    No step reads a file's problems, so the reading keeps its id. None means no change.
    """
    stored = [blob for blob in reading.blobs if blob.table == "problems"]
    can_store = state.is_whole(reading)
    rows = []
    try:
        for blob in stored:
            rows += read_table(root, blob).to_pylist()
    except DamageError:
        can_store = False
    noted = {row["message"] for row in rows}
    fresh = [message for message in dict.fromkeys(messages) if message not in noted]
    for message in fresh:
        _log.warning("%s", message)
    # A doubt starts with the file's path, which a reader's own problems never do.
    paths = tuple(state.current_paths(reading.file_id))
    starts = tuple(path + mark for path in paths for mark in (": ", " gives ", " (", " is "))
    problems = [
        (row["line"], row["message"])
        for row in rows
        if row["message"] in messages or not row["message"].startswith(starts)
    ]
    if not can_store or (not fresh and len(problems) == len(rows)):
        return None
    problems += [(None, message) for message in fresh]
    blobs = [blob for blob in reading.blobs if blob not in stored]
    return replace(reading, blobs=blobs + store_problems(root, reading.file_id, problems))


def _clocks(root: Path, files: list[_LabFile]) -> Iterator[Doubt]:
    """Find thermistor logs that do not overlap the spectra of their load."""
    for log in files:
        if log.reading.kind != "thermistor" or log.role.source is None:
            continue
        spectra = [file for file in files if _are_of_one_run(file, log)]
        if not any(file.is_new for file in (log, *spectra)):
            continue
        periods = [period for file in spectra if (period := _period_of_cycles(file.reading))]
        if not periods:
            continue
        logged = _period_of_log(root, log.reading)
        if logged is None or any(logged.overlaps(period) for period in periods):
            continue
        nearest = min(periods, key=lambda period: abs(period.start - logged.start))
        offset_hours = log.reading.options.get("utc_offset_hours", 0.0)
        fitting_hours = round(offset_hours + (logged.start - nearest.start) / timedelta(hours=1))
        advice = "check --date-order and --utc-offset-hours"
        if abs(fitting_hours) <= 14:
            advice = f"with --utc-offset-hours {fitting_hours} they would start together"
        yield Doubt(
            log.reading.file_id,
            f"{log.path}: the readings ({logged}, taking the logger's clock as "
            f"UTC{offset_hours:+g}) do not overlap the spectra ({nearest}); {advice}",
        )


def _campaigns_of_one_name(files: list[_LabFile]) -> Iterator[Doubt]:
    """Find spectra of one load that would be averaged together, though they are far apart."""
    runs: dict[tuple[str | None, int | None], list[_LabFile]] = defaultdict(list)
    for file in files:
        if file.role.observation and file.reading.kind == "acq" and _period_of_cycles(file.reading):
            runs[file.role.source, file.role.run_number].append(file)
    for spectra in runs.values():
        spectra.sort(key=lambda file: file.reading.metadata["first_utc"])
        for earlier, later in itertools.pairwise(spectra):
            ended = datetime.fromisoformat(earlier.reading.metadata["last_utc"])
            pause = datetime.fromisoformat(later.reading.metadata["first_utc"]) - ended
            if pause > _LONGEST_PAUSE and (earlier.is_new or later.is_new):
                yield Doubt(
                    later.reading.file_id,
                    f"{later.path} is {pause.days} days after {earlier.path}, but both are of a "
                    f"campaign called {later.role.observation!r}, so a recipe averages them; if "
                    "they are two campaigns, retract one, rename its folder and ingest it again",
                )


def _are_of_one_run(spectra: _LabFile, log: _LabFile) -> bool:
    run_numbers = {spectra.role.run_number, log.role.run_number} - {None}
    is_same_load = spectra.role.source == log.role.source and spectra.role.layout != EDGES3
    return spectra.reading.kind == "acq" and is_same_load and len(run_numbers) < 2


def _period_of_cycles(reading: Reading) -> _Period | None:
    if "first_utc" not in reading.metadata:
        return None
    start = datetime.fromisoformat(reading.metadata["first_utc"])
    return _Period(start, datetime.fromisoformat(reading.metadata["last_utc"]))


def _period_of_log(root: Path, reading: Reading) -> _Period | None:
    extremes = []
    for blob in reading.blobs:
        if blob.table != "thermistor":
            continue
        try:
            times = read_table(root, blob, ["time_utc"])["time_utc"].to_pylist()
        except DamageError:  # that is for `verify` to report
            return None
        if known := [time for time in times if time]:
            extremes += [min(known), max(known)]
    if not extremes:
        return None
    return _Period(min(extremes), max(extremes))


def _match_resistances(documents: list[_LabFile]) -> Iterator[Doubt]:
    """Find a campaign's definition and a folder's metadata that differ on a match's resistance."""
    for definition in documents:
        for folder in documents:
            defined_ohm = _defined_ohm(definition.reading, folder.role)
            used_ohm = folder.reading.metadata.get("calkit_match_resistance")
            if defined_ohm is None or used_ohm in (None, defined_ohm):
                continue
            if definition.is_new or folder.is_new:
                yield Doubt(
                    definition.reading.file_id,
                    f"{definition.path} gives the match of {folder.role.sweep_set} as "
                    f"{defined_ohm} ohm, but {folder.path} gives {used_ohm} ohm; the folder's own "
                    f"file wins, so {used_ohm} ohm is used",
                )


def _defined_ohm(definition: Reading, sweeps: Role) -> object:
    measurements = definition.metadata.get("measurements")
    if not isinstance(measurements, dict) or sweeps.source not in _KIT_OF:
        return None
    value = measurements.get(_KIT_OF[sweeps.source])
    if isinstance(value, dict):
        return value.get(str(sweeps.run_number or 1))
    return value


def _rival_documents(documents: list[_LabFile]) -> Iterator[Doubt]:
    """Find two files that describe one folder, or one observation, differently."""
    first_of_folder: dict[tuple[str | None, str | None], _LabFile] = {}
    for file in documents:
        first = first_of_folder.setdefault((file.role.source, file.role.sweep_set), file)
        ours = file.reading.metadata
        theirs = first.reading.metadata
        keys = sorted(key for key in ours.keys() & theirs.keys() if ours[key] != theirs[key])
        if keys and file.role.observation and (file.is_new or first.is_new):
            yield Doubt(
                file.reading.file_id,
                f"{file.path} ({file.reading.file_id}) and {first.path} "
                f"({first.reading.file_id}) disagree on {', '.join(keys)}; recipes take the "
                "first by path, so retract the wrong one",
            )


def _entirely_invalid(documents: list[_LabFile]) -> Iterator[Doubt]:
    for file in documents:
        if file.is_new and file.reading.metadata.get("entirely_invalid"):
            yield Doubt(
                file.reading.file_id,
                f"{file.path}: entirely_invalid marks this campaign as not to be used; a recipe "
                "can still select it, but no other campaign borrows its files",
            )


def _named_in_vain(state: State, documents: list[_LabFile]) -> Iterator[Doubt]:
    """Find what a definition lists under include, prefer or invalid that is not in the archive."""
    keys = ("include", "prefer", "invalid")
    for file in documents:
        name = file.role.observation
        if not (file.is_new and name and any(map(file.reading.metadata.get, keys))):
            continue
        from edges_archive.catalog import Campaigns

        campaigns = Campaigns(state.occurrences.values(), state.files)
        definition = campaigns.definitions.get(name)
        if definition is None:
            continue
        for key, references in (("include", definition.include), ("prefer", definition.prefer)):
            for reference in references:
                if campaigns.lender(reference, name) is None:
                    yield Doubt(
                        file.reading.file_id,
                        f"{file.path}: {key} names {reference}, which is not in the archive; "
                        "it applies once that campaign is ingested",
                    )
        for pattern in definition.invalid:
            if not campaigns.matching(name, pattern):
                yield Doubt(
                    file.reading.file_id,
                    f"{file.path}: under invalid, {pattern!r} matches no file that was ingested",
                )
