"""Which of another archive's raw files, corrections and retractions are news to ours."""

import functools
import logging
from typing import Literal

from msgspec.structs import replace

from edges_archive.ingest._engine import find_overlaps, needs_spectra
from edges_archive.store import Store
from edges_archive.store._files import copy_blob
from edges_archive.store._journal import (
    Entry,
    Occurrence,
    Product,
    Reading,
    Recount,
    Retraction,
    State,
    Supersession,
)
from edges_archive.store._support import DamageError

_log = logging.getLogger("edges_archive")


def hashes_of(item: Reading | Product) -> list[str]:
    """Return the SHA-256 of each of an entry's stored files."""
    return [blob.sha256 for blob in item.blobs]


def completes(
    theirs: State, offered: Reading | Product, ours: State, held: Reading | Product
) -> bool:
    """Say whether the other side has the very files that are absent from something of ours."""
    is_fuller = theirs.is_whole(offered) and not ours.is_whole(held)
    return is_fuller and hashes_of(held) == hashes_of(offered)


class FileMerge:
    """The entries that add another archive's raw files to ours.

    Where both know a file, our view of it stays. The exception is a copy of this very archive,
    whose corrections and retractions are our own and so are taken over.
    """

    def __init__(self, store: Store, source: Store) -> None:
        self.store = store
        self.source = source
        self.ours = store.state()
        self.theirs = source.state()
        self.is_copy = store.archive_id == source.archive_id
        self.entries: list[Entry] = []
        self.n_new_files = 0
        # Our files as they will be after the entries so far.
        self._merged = self.ours.holdings_copy()
        self._known_ids = {reading.file_id for reading in self.ours.readings.values()}
        self._roles = {(found.file_id, found.role) for found in self.ours.occurrences.values()}
        self._freed_paths: set[str] = set()

        if self.is_copy:
            self._take_over_withdrawals()
        readings: dict[str, list[Reading]] = {}
        for reading in self.theirs.readings.values():
            readings.setdefault(reading.file_id, []).append(reading)
        places: dict[str, list[str]] = {}
        for file_id, path in self.theirs.first_found:
            places.setdefault(file_id, []).append(path)
        for file_id in readings:
            if file_id in self._known_ids:
                self._merge_known_file(file_id, readings[file_id], places.get(file_id, []))
            else:
                self._add_file(file_id, readings[file_id], places.get(file_id, []))

    def _add(self, entry: Reading | Occurrence | Recount | Supersession | Retraction) -> None:
        self.entries.append(entry)
        self._merged.apply(entry)

    def _take_over_withdrawals(self) -> None:
        """Withdraw what the copy has corrected or retracted since the two parted."""
        seen = {event.entry for event in self.ours.events if _is_about_a_file(event.entry)}
        news = [
            event.entry
            for event in self.theirs.events
            if _is_about_a_file(event.entry) and event.entry not in seen
        ]
        touched = {getattr(entry, "file_id", None) for entry in news}
        for file_id, path in self.ours.occurrences:
            if file_id in touched and (withdrawal := _withdrawal(self.theirs, file_id, path)):
                self._add(withdrawal)
                self._freed_paths.add(path)
                _log.warning("%s %s", path, _as_in_the_copy(withdrawal))

    def _add_file(self, file_id: str, readings: list[Reading], paths: list[str]) -> None:
        current = self.theirs.files.get(file_id)
        self.n_new_files += 1
        # The reading that is in use comes last, and the first one says which cycles count.
        for reading in sorted(readings, key=lambda reading: reading == current):
            self._add(self._counting_once(reading) if current else replace(reading, repeats=[]))
        for path in paths:
            self._add_place(file_id, path)
        for path in paths:
            if withdrawal := _withdrawal(self.theirs, file_id, path):
                self._add(withdrawal)

    def _merge_known_file(self, file_id: str, readings: list[Reading], paths: list[str]) -> None:
        in_use = self._merged.files.get(file_id)
        coming_back = [
            path
            for path in self.theirs.current_paths(file_id)
            if path in self._freed_paths and (file_id, path) in self._merged.superseded
        ]
        if coming_back and in_use is None:
            in_use = self._counting_once(self.theirs.files[file_id])
            self._add(in_use)
        for path in coming_back:
            self._add_place(file_id, path)

        # Their runs need their readings, but none of those may become the one in use here.
        added = [reading for reading in readings if self._is_wanted(reading)]
        for reading in added:
            self._add(reading)
        if added and in_use is None:
            self._withdraw_again(file_id)
        elif added and in_use and added[-1].reading_id != in_use.reading_id:
            self._add(self._merged.readings[in_use.reading_id])

        for path in paths:
            found = self.theirs.occurrences.get((file_id, path))
            if found is None or in_use is None or (file_id, path) in self._merged.first_found:
                continue
            # A release names files by its maker's folders, which tell us nothing new.
            if not self.source.is_release or (file_id, found.role) not in self._roles:
                self._add_place(file_id, path)

    def _is_wanted(self, reading: Reading) -> bool:
        held = self._merged.readings.get(reading.reading_id)
        if held is None:
            return True
        if held.sha256 != reading.sha256:
            raise DamageError(f"{self.source.root} gives file {reading.file_id} another file's id")
        return completes(self.theirs, reading, self.ours, held)

    def _withdraw_again(self, file_id: str) -> None:
        """A reading makes its file current, so one that was superseded here must be so again."""
        superseded = [old for key, old in self._merged.superseded.items() if key[0] == file_id]
        if not superseded:
            self._add(Retraction(reason="retracted here before the import", file_id=file_id))
        for old in superseded:
            path = old.occurrence.path
            withdrawal = _withdrawal(self.ours, file_id, path) or _withdrawal(
                self.theirs, file_id, path
            )
            assert withdrawal is not None
            self._add(old.occurrence)
            self._add(withdrawal)

    def _add_place(self, file_id: str, path: str) -> None:
        found = _occurrence(self.theirs, file_id, path)
        if not self.is_copy:
            found = replace(found, places=[])
        is_current = (file_id, path) in self.theirs.occurrences
        if is_current and self._has_namesake(file_id, path):
            found = replace(found, path=f"imported-{self.source.archive_id[:6]}/{path}")
            if (file_id, found.path) in self._merged.first_found:
                return
            _log.warning(
                "%s has other content here; both stay, and the imported one is %s; "
                "'retract' withdraws whichever is wrong",
                path,
                found.path,
            )
        self._add(found)

    def _has_namesake(self, file_id: str, path: str) -> bool:
        """Say whether other content, which the source does not have there too, is at a path."""
        return any(
            (other, path) in self._merged.occurrences
            and (other, path) not in self.theirs.occurrences
            for other in self._ours_at.get(path, [])
            if other != file_id
        )

    @functools.cached_property
    def _ours_at(self) -> dict[str, list[str]]:
        ids: dict[str, list[str]] = {}
        for file_id, path in self.ours.occurrences:
            ids.setdefault(path, []).append(file_id)
        return ids

    def _counting_once(self, reading: Reading) -> Reading:
        """Return a reading with the cycles that our own files already hold marked as repeats."""
        theirs = self.theirs.repeats.get(reading.file_id, reading.repeats)
        repeats = [repeat for repeat in theirs if repeat.of_file_id not in self._known_ids]
        others = [file for file in self._merged.files.values() if file.file_id in self._known_ids]
        cycles = [blob for blob in reading.blobs if blob.table == "cycles"]
        if not (cycles and others) or cycles[0].path in self.theirs.omitted:
            return replace(reading, repeats=repeats)
        omitted = self.ours.omitted
        by_value = self.theirs.is_whole(reading) and needs_spectra(reading, others, omitted)
        # Compared where our own cycles are. Until a commit names them, they are spare files.
        for blob in reading.blobs:
            if by_value or blob in cycles:
                copy_blob(self.source.root, blob, self.store.root)
        overlaps = find_overlaps(self.store.root, reading, others, omitted, compare_values=by_value)
        repeats += [repeat for repeat in overlaps.repeats if repeat.of_file_id != reading.file_id]
        # The imported file is the better copy of these cycles, such as one with flags.
        for file_id, repeat in overlaps.taken_over.items():
            kept = [
                old for old in self._merged.repeats[file_id] if old.of_file_id != reading.file_id
            ]
            self._add(Recount(file_id=file_id, repeats=[*kept, repeat]))
        return replace(reading, repeats=repeats)


def _is_about_a_file(entry: Entry) -> bool:
    return isinstance(entry, Supersession | Retraction) and entry.file_id is not None


def _occurrence(state: State, file_id: str, path: str) -> Occurrence:
    key = (file_id, path)
    if key in state.superseded:
        return state.superseded[key].occurrence
    if key in state.retracted:
        return state.retracted[key].occurrence
    return state.occurrences[key]


def _withdrawal(state: State, file_id: str, path: str) -> Supersession | Retraction | None:
    """Return the entry that says why content is no longer at a path, or None if it is."""
    if old := state.superseded.get((file_id, path)):
        cause: Literal["grown", "corrected"] = "grown" if old.cause == "grown" else "corrected"
        return Supersession(file_id=file_id, path=path, by_file_id=old.by_file_id, cause=cause)
    if gone := state.retracted.get((file_id, path)):
        # The form without a path withdraws it everywhere, and format 1 has it too.
        is_alone = sum(key[0] == file_id for key in state.first_found) == 1
        return Retraction(reason=gone.reason, file_id=file_id, path=None if is_alone else path)
    return None


def _as_in_the_copy(withdrawal: Supersession | Retraction) -> str:
    if isinstance(withdrawal, Retraction):
        return f"was retracted in the other copy, and now here too: {withdrawal.reason}"
    return f"has {'grown' if withdrawal.cause == 'grown' else 'been corrected'} in the other copy"
