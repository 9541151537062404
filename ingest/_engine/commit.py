"""The driver's part of an ingest: turning the workers' outcomes into journal entries."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from msgspec.structs import replace

from edges_archive.ingest._discovery import CONTAINER, InputFile, Outcome, refused
from edges_archive.ingest._engine import report
from edges_archive.ingest._engine.cross_checks import cross_check, files_in_question, with_doubts
from edges_archive.ingest._engine.cycles import has_cycles, with_subject_of
from edges_archive.ingest._engine.options import SUBJECT
from edges_archive.ingest._engine.repeats import Overlaps, find_overlaps
from edges_archive.ingest._engine.report import Ingested
from edges_archive.ingest._placement import (
    PlaceIndex,
    Placement,
    Placer,
    occurrence_of,
    supersession,
)
from edges_archive.ingest._reader import ReadOptions
from edges_archive.store import Store
from edges_archive.store._journal import (
    FileEntry,
    Reading,
    Recount,
    Repeat,
    Role,
    Supersession,
    outdated_runs,
    paths_of,
    runs_using,
)
from edges_archive.store._support import BadFileError, DamageError, one_line

# A commit is due after this much work, which is the most that a crash can cost.
_COMMIT_BYTES = 32 << 20
_COMMIT_SECONDS = 2.0

_log = logging.getLogger("edges_archive")


@dataclass
class _OpenContainer:
    """A container whose members are arriving. Its own outcome comes after theirs."""

    placement: Placement
    member_paths: set[str] = field(default_factory=set)
    n_grown_members: int = 0


class Committer:
    """Decides what is new, and commits it. Earlier outcomes count as if already committed."""

    def __init__(
        self, store: Store, options: ReadOptions, places_met: Collection[str], supersede: bool
    ) -> None:
        state = store.state()
        self._store = store
        self._options = options
        self._omitted = set(state.omitted)
        self._index = PlaceIndex(state.holdings_copy())
        self._holdings = self._index.holdings
        self._placer = Placer(self._index, places_met, supersede)
        self._open_containers: dict[InputFile, _OpenContainer] = {}
        self._seen: set[str] = set()
        self._taken_over: set[str] = set()
        self._pending: list[FileEntry] = []
        self._pending_bytes = 0
        self._committed_at = time.monotonic()
        self._result = Ingested()
        self._n_new_cycles = 0
        self._namesakes = report.Namesakes(store.root)

    def add(self, outcome: Outcome) -> None:
        """Account for one file. Its entries are added all together, or not at all."""
        if outcome.status == "refused":
            self._result.refused.append(outcome.message)
            _log.error("%s", outcome.message)
            return
        if outcome.reading is None:
            self._result.skipped.append(outcome.message)
            _log.info("%s", outcome.message)
            return
        try:
            placement = self._place(outcome, outcome.reading)
            overlaps = self._find_overlaps(outcome, outcome.reading, placement)
        except BadFileError as error:
            self.add(Outcome(outcome.found, "refused", one_line(error)))
        except DamageError as error:
            self.add(refused(outcome.found, f"cannot be checked for repeated cycles: {error}"))
        else:
            self._record(outcome, outcome.reading, placement, overlaps)

    def commit_if_due(self) -> None:
        """Commit once enough work is waiting."""
        waited_s = time.monotonic() - self._committed_at
        if self._pending_bytes >= _COMMIT_BYTES or waited_s >= _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        """Commit what is waiting, if anything is."""
        entries = self._pending
        self._pending = []
        self._pending_bytes = 0
        if entries:
            self._store.commit("ingest", entries)
            self._committed_at = time.monotonic()

    def finish(self) -> Ingested:
        """Commit, note the doubts that involve several files, and say what was done."""
        self.commit()
        self._namesakes.warn()
        state = self._store.state()
        in_question = files_in_question(state, self._seen)
        doubts: dict[str, list[str]] = {file_id: [] for file_id in sorted(in_question)}
        for file_id, message in cross_check(self._store.root, state, self._seen | in_question):
            doubts.setdefault(file_id, []).append(message)
        for file_id, messages in doubts.items():
            reading = self._holdings.files[file_id]
            if noted := with_doubts(self._store.root, state, reading, messages):
                self._append(noted)
        self.commit()
        self._warn_of_idle_options()
        return dataclasses.replace(
            self._result, n_integrations=self._n_new_cycles, outdated_runs=self._outdated_runs()
        )

    # Deciding. Nothing here changes what is pending.

    def _place(self, outcome: Outcome, reading: Reading) -> Placement:
        found = outcome.found
        if found.file_id:
            return self._container(found).placement
        return self._place_file(found, reading.file_id, outcome.role, outcome.grown_from)

    def _place_file(
        self, found: InputFile, file_id: str, role: Role, grown_from: Collection[str] = ()
    ) -> Placement:
        if found.container is None:
            return self._placer.place(found, file_id, role, grown_from)
        container_path = self._container(found.container).placement.path
        return self._placer.place_member(found, container_path, file_id, grown_from)

    def _container(self, found: InputFile) -> _OpenContainer:
        if found not in self._open_containers:
            placement = self._place_file(found, found.file_id, Role())
            self._open_containers[found] = _OpenContainer(placement)
        return self._open_containers[found]

    def _find_overlaps(
        self, outcome: Outcome, reading: Reading, placement: Placement
    ) -> Overlaps | None:
        """Compare a file's cycles with the archive's, unless that was done for the same cycles."""
        old = self._holdings.files.get(reading.file_id)
        if old is None and not has_cycles(reading):
            return None
        if old and not (self._is_read_anew(outcome, reading) and _cycles_may_differ(old, reading)):
            return None
        leaving = self._files_leaving(placement)
        staying = [held for held in self._holdings.files.values() if held.file_id not in leaving]
        root = self._store.root
        overlaps = find_overlaps(root, reading, staying, self._omitted)
        if leaving and overlaps.n_new:
            # Only to count what is new, so damage to the file that leaves does not matter.
            with contextlib.suppress(DamageError):
                everything = self._holdings.files.values()
                with_old = find_overlaps(
                    root, reading, everything, self._omitted, compare_values=False
                )
                overlaps.n_new = min(overlaps.n_new, with_old.n_new)
        return overlaps

    def _files_leaving(self, placement: Placement) -> set[str]:
        """Return the files that will be superseded at every path that they have."""
        ending = {(entry.file_id, entry.path) for entry in placement.superseded}
        return {
            file_id
            for file_id, _ in ending
            if all((file_id, path) in ending for path in self._holdings.current_paths(file_id))
        }

    def _is_read_anew(self, outcome: Outcome, reading: Reading) -> bool:
        """Say whether a file's reading must be recorded: an earlier file may have had it too."""
        if reading.file_id not in self._holdings.files:
            return True
        return outcome.status == "read" and reading.file_id not in self._seen

    # Recording.

    def _record(
        self, outcome: Outcome, reading: Reading, placement: Placement, overlaps: Overlaps | None
    ) -> None:
        found = outcome.found
        occurrence = occurrence_of(found, reading, outcome.role, placement, self._options)
        occurrence = replace(occurrence, role=with_subject_of(reading, occurrence.role))
        before = self._holdings.occurrences.get((reading.file_id, placement.path))
        is_read_anew = self._is_read_anew(outcome, reading)
        # Format 1 recorded no places, so its files are looked at once as if they were new.
        is_new_here = before is None or (bool(found.place) and not before.places)
        if before is None:
            self._warn_if_retracted(found, reading, placement)
        if is_new_here and placement.namesakes:
            self._namesakes.add(found, placement.path, placement.namesakes[-1])
        if is_read_anew or (is_new_here and outcome.status == "known"):
            for warning in outcome.warnings:
                _log.warning("%s", warning)

        self._end_superseded(outcome, reading, placement)
        if is_read_anew:
            self._record_reading(found, reading, overlaps)
        if occurrence != before:
            self._append(occurrence)
        for link in placement.links:
            self._append(replace(link, file_id=reading.file_id, places=[found.place]))
        if placement.moved_from:
            self._append(supersession(placement.moved_from, reading.file_id, ()))
        self._seen.add(reading.file_id)
        self._note_in_containers(found, placement)

        if reading.kind == CONTAINER and not outcome.is_unopened:
            return  # its members speak for it
        if before is None:
            self._result.added.append(found.label)
            self._result.kinds[reading.kind] += 1
        elif is_read_anew or occurrence.role != before.role:
            self._result.updated.append(found.label)
        else:
            self._result.unchanged.append(found.label)

    def _record_reading(
        self, found: InputFile, reading: Reading, overlaps: Overlaps | None
    ) -> None:
        file_id = reading.file_id
        was_held = file_id in self._holdings.files
        self._pending_bytes += reading.bytes
        self._omitted -= paths_of([reading])
        if overlaps is None:
            self._append(reading)
        else:
            report.warn_of_overlaps(found.label, overlaps, self._path_of)
            self._append(replace(reading, repeats=overlaps.repeats))
            self._recount(file_id, overlaps, was_held)
            self._taken_over.update(overlaps.taken_over)
            if not was_held:
                self._n_new_cycles += overlaps.n_new
        # Cycles have one instrument and source, at however many paths their file lies.
        for path in self._holdings.current_paths(file_id):
            old = self._holdings.occurrences[file_id, path]
            role = with_subject_of(reading, old.role)
            if role != old.role:
                self._append(replace(old, role=role))

    def _recount(self, file_id: str, overlaps: Overlaps, was_held: bool) -> None:
        """Bring up to date which cycles of this file, and of the others, are repeats."""
        if not was_held and not overlaps.taken_over:
            return
        wanted: dict[str, list[Repeat]] = {}
        for other, repeats in self._holdings.repeats.items():
            wanted[other] = [repeat for repeat in repeats if repeat.of_file_id != file_id]
        for other, repeat in overlaps.taken_over.items():
            wanted[other].append(repeat)
        wanted[file_id] = overlaps.repeats
        for other, repeats in wanted.items():
            if repeats != self._holdings.repeats[other]:
                self._append(Recount(file_id=other, repeats=repeats))

    def _end_superseded(self, outcome: Outcome, reading: Reading, placement: Placement) -> None:
        """Record what a file supersedes, and for a container the members that it lacks."""
        container = self._open_containers.pop(outcome.found, _OpenContainer(placement))
        emptied = []
        if placement.moved_from and reading.kind == CONTAINER:
            emptied.append(placement.moved_from.path)
        for entry in placement.superseded:
            old = self._holdings.files[entry.file_id]
            if old.kind == CONTAINER:
                emptied.append(entry.path)
                n_members = (old.metadata["members"], reading.metadata.get("members"))
                if n_members == (1, 1) and container.n_grown_members:
                    entry = replace(entry, cause="grown")  # one compressed file, which has grown
            self._supersede(entry, f"by a {entry.cause} file ({entry.by_file_id})")
        if outcome.is_damaged:
            return  # what it lacks may only have been cut off
        for path in emptied:
            for member in self._index.under(path):
                if member.path not in container.member_paths:
                    entry = supersession(member, reading.file_id, ())
                    self._supersede(entry, "as its container no longer holds it")

    def _supersede(self, entry: Supersession, how: str) -> None:
        self._append(entry)
        self._result.superseded.append(f"{entry.path} ({entry.file_id}) {how}")

    def _note_in_containers(self, found: InputFile, placement: Placement) -> None:
        outer = found.container
        while outer:
            container = self._container(outer)
            container.member_paths.add(placement.path)
            container.n_grown_members += any(old.cause == "grown" for old in placement.superseded)
            outer = outer.container

    def _append(self, entry: FileEntry) -> None:
        self._pending.append(entry)
        self._index.apply(entry)

    def _path_of(self, file_id: str) -> str:
        return next(iter(self._holdings.current_paths(file_id)), "")

    # Telling the user.

    def _outdated_runs(self) -> list[str]:
        state = self._store.state()
        labels = []
        if self._result.superseded or self._result.updated:
            labels += [run.label for run in outdated_runs(state)]
        if self._taken_over:
            labels += runs_using(state, self._taken_over)
        return sorted(set(labels))

    def _warn_if_retracted(self, found: InputFile, reading: Reading, placement: Placement) -> None:
        file_id = reading.file_id
        retracted = self._holdings.retracted
        paths = [placement.path]
        if file_id not in self._holdings.files:
            paths += self._holdings.paths.get(file_id, [])
        same = [retracted[file_id, path] for path in paths if (file_id, path) in retracted]
        if same:
            outer = same[0].occurrence.container
            went_with_container = (
                outer in self._holdings.paths and outer not in self._holdings.files
            )
            if not (went_with_container and found.container and found.container.file_id == outer):
                report.warn_of_retraction(found, same[0], is_same_content=True)
        elif placement.previous is None and (earlier := self._index.retracted_at(found)):
            report.warn_of_retraction(found, earlier[-1], is_same_content=False)

    def _warn_of_idle_options(self) -> None:
        readings = [self._holdings.files[i] for i in self._seen if i in self._holdings.files]
        if not readings:
            return
        if self._options.dicke_scale and not any("dicke_scale" in r.options for r in readings):
            _log.warning(
                "--dicke-scale had no effect: it is for files of approximate temperatures, such "
                "as averaged spectra, and none was among these"
            )
        if self._options.site and not any(map(has_cycles, readings)):
            _log.warning(
                "--site had no effect: it is for files of cycles, and none was among these"
            )
        if self._placer.supersede and not self._result.superseded:
            _log.warning(
                "--supersede had no effect: the archive has no other content at any of these paths"
            )


def _cycles_may_differ(old: Reading, new: Reading) -> bool:
    def shaping(reading: Reading) -> tuple[object, ...]:
        unshaping = (*SUBJECT, "site")
        options = {key: value for key, value in reading.options.items() if key not in unshaping}
        return reading.reader, reading.reader_version, options

    return shaping(old) != shaping(new)
