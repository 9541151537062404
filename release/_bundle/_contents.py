"""The part of an archive's journal that some runs need."""

import logging
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from msgspec.structs import replace

from edges_archive.catalog import WEATHER
from edges_archive.release._bundle._borrowing import product_ids, reading_ids, with_lenders
from edges_archive.store._files import read_table
from edges_archive.store._journal import (
    Assignment,
    Blob,
    Entry,
    ManualFlag,
    Occurrence,
    Omission,
    Product,
    Reading,
    Record,
    Retraction,
    Run,
    State,
    StepRecord,
    Supersession,
    Withdrawal,
)
from edges_archive.store._support import ArchiveError

LEFT_OUT = "raw field spectra were left out of the release"
# Small, and what `integrations` and `problems` are made from.
_ALWAYS_KEPT = ("cycles", "problems")
_FIELD_LOGS = ("weather", "thermal_log", "temperature_log")
_READS_LOGS = re.compile("|".join(["sensors", *(name for name, _, _ in WEATHER.values())]), re.I)

_log = logging.getLogger("edges_archive")


def raw_blobs(root: Path, reading: Reading) -> list[Blob]:
    """Return the files that hold raw field spectra. Lab spectra are a calibration's input."""
    for blob in reading.blobs:
        if blob.table == "cycles" and "antenna" in read_table(root, blob)["source"].to_pylist():
            return [blob for blob in reading.blobs if blob.table not in _ALWAYS_KEPT]
    return []


def needed_records(root: Path, state: State, named: list[Run], raw: bool) -> list[Record]:
    """Return the commits behind these runs, cut down to what they need, in order."""
    needs = _NeededEntries(root, state, named, raw)
    cut_down = (replace(r, entries=list(needs.entries_of(r))) for r in state.records)
    records = [record for record in cut_down if record.entries]
    records[-1].entries.extend(needs.supersessions)
    return records


class _NeededEntries:
    """Each needed entry, in its present form, is given out at the commit that first had it."""

    def __init__(self, root: Path, state: State, named: list[Run], raw: bool) -> None:
        self.state = state
        runs = with_lenders(root, state, named)
        self.runs = {(run.run, run.version) for run in runs}
        self.products, file_ids = state.ancestry([p for run in runs for p in product_ids(run)])
        self.steps = {state.products[product_id].step_id for product_id in self.products}
        self.readings = _readings(state, runs, file_ids)
        self.file_ids = {reading.file_id for reading in self.readings.values()}
        self.places = _places(state, runs, self.file_ids)
        self.retractions = _retractions(state, self.places)
        self.supersessions = _supersessions(state, self.places)
        self.flag_ids = {bound.flag.flag_id for run in runs for bound in run.bindings.flags}
        self.assignment_ids = self._assignments_used(runs)
        self.omitted = self._omitted(root, raw)
        self.current: dict[str, str] = {}

    def entries_of(self, record: Record) -> Iterator[Entry]:
        absent: dict[str, list[str]] = {}
        for entry in filter(None, map(self._take, record.entries)):
            yield entry
            for blob in entry.blobs if isinstance(entry, Reading | Product) else ():
                if blob.path in self.omitted:
                    absent.setdefault(self.omitted[blob.path], []).append(blob.path)
        yield from (Omission(reason=reason, paths=paths) for reason, paths in absent.items())

    def _take(self, entry: Entry) -> Entry | None:
        match entry:
            case Product() if entry.product_id in self.products:
                self.products.remove(entry.product_id)
                return self.state.products[entry.product_id]
            case StepRecord() if entry.step_id in self.steps:
                self.steps.remove(entry.step_id)
                return entry
            case Reading() if entry.reading_id in self.readings:
                return self._reading(self.readings[entry.reading_id])
            case Occurrence():
                return self.places.pop((entry.file_id, entry.path), None)
            case Run() if (entry.run, entry.version) in self.runs:
                return self.state.runs[entry.run, entry.version]
            case Retraction(file_id=str(file_id)) if entry == self.retractions.get(file_id):
                return replace(entry, path=None)
            case ManualFlag() | Withdrawal() if entry.flag_id in self.flag_ids:
                return entry
            case Assignment() | Withdrawal() if entry.assignment_id in self.assignment_ids:
                return entry
        return None

    def _assignments_used(self, runs: list[Run]) -> set[str]:
        seasons = [season for run in runs for season in run.bindings.seasons]
        sources = {source for season in seasons for source in season.sources.values()}
        return {
            assignment.assignment_id
            for assignment in self.state.all_assignments.values()
            if assignment.source in sources
            if assignment.product_id in self.products or assignment.file_id in self.file_ids
        }

    def _reading(self, reading: Reading) -> Reading | None:
        if self.current.get(reading.file_id) == reading.reading_id:
            return None
        self.current[reading.file_id] = reading.reading_id
        repeats = self.state.repeats.get(reading.file_id, reading.repeats)
        return replace(reading, repeats=[r for r in repeats if r.of_file_id in self.file_ids])

    def _omitted(self, root: Path, raw: bool) -> dict[str, str]:
        absent = dict(self.state.omitted)
        kept = {blob.path for p in self.products for blob in self.state.products[p].blobs}
        left_out: set[str] = set()
        for reading in self.readings.values():
            paths = {blob.path for blob in raw_blobs(root, reading)}
            if raw and paths & absent.keys():
                name = next(path for file_id, path in self.places if file_id == reading.file_id)
                raise ArchiveError(
                    f"this archive lists {name} by hash only; ingest it, or leave out --raw"
                )
            kept |= {blob.path for blob in reading.blobs} - paths
            left_out |= paths
        return absent if raw else absent | dict.fromkeys(left_out - kept, LEFT_OUT)


def _readings(state: State, runs: list[Run], file_ids: set[str]) -> dict[str, Reading]:
    used = {reading_id for run in runs for reading_id in reading_ids(run)}
    if any(_READS_LOGS.search(run.recipe_toml) for run in runs):
        # A selection by weather must give the same cycles when someone varies the run.
        file_ids = file_ids | {k for k, file in state.files.items() if file.kind in _FIELD_LOGS}
    latest = {reading.file_id: reading for reading in state.readings.values()} | state.files
    unbound = file_ids - {state.readings[reading_id].file_id for reading_id in used}
    used |= {latest[file_id].reading_id for file_id in unbound if file_id in latest}
    return {reading_id: state.readings[reading_id] for reading_id in sorted(used)}


def _places(state: State, runs: list[Run], file_ids: set[str]) -> dict[tuple[str, str], Occurrence]:
    """Return where each file was found, as known when the last of these runs was made."""
    until = max(state.born[run.run, run.version].sequence for run in runs)
    places: dict[tuple[str, str], Occurrence] = {}
    placed: set[str] = set()
    for record in state.records:
        for entry in record.entries:
            if isinstance(entry, Occurrence) and entry.file_id in file_ids:
                if record.sequence <= until or entry.file_id not in placed:
                    # Where it was on the maker's disk stays private, and no container goes in.
                    places[entry.file_id, entry.path] = replace(entry, places=[], container="")
                placed.add(entry.file_id)
    return places


def _retractions(state: State, places: Iterable[tuple[str, str]]) -> dict[str, Retraction]:
    """Return the retraction of each withdrawn input, which a release does not hide."""
    withdrawn = {
        file_id
        for file_id, path in places
        if (file_id, path) in state.retracted and file_id not in state.files
    }
    found = {}
    for event in state.events:
        if isinstance(event.entry, Retraction) and event.entry.file_id in withdrawn:
            found[str(event.entry.file_id)] = event.entry
    for file_id, entry in found.items():
        _log.warning("these runs used file %s, which was retracted: %s", file_id, entry.reason)
    return found


def _supersessions(state: State, places: Iterable[tuple[str, str]]) -> list[Supersession]:
    """Return the entries that leave each path of the release with one current content.

    A superseded file stays current in a release that has nothing newer at its path, so that its
    runs can still be varied.
    """
    by_path: dict[str, list[str]] = {}
    for file_id, path in places:
        if (file_id, path) not in state.retracted:
            by_path.setdefault(path, []).append(file_id)

    def replaced_at(file_id: str, path: str) -> float:
        old = state.superseded.get((file_id, path))
        return old.commit.sequence if old else math.inf

    found = []
    for path, file_ids in by_path.items():
        _, newest = max((replaced_at(file_id, path), file_id) for file_id in file_ids)
        for file_id in file_ids:
            if (file_id, path) not in state.superseded:
                continue
            _log.warning("these runs used an earlier version of %s than the archive now has", path)
            if file_id != newest:
                found.append(
                    Supersession(file_id=file_id, path=path, by_file_id=newest, cause="corrected")
                )
    return found
