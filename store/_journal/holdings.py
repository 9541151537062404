"""The raw files that an archive holds: at which paths, and which were withdrawn or replaced."""

from dataclasses import dataclass, field

from edges_archive.store._journal.entries import (
    Commit,
    Occurrence,
    Reading,
    Recount,
    Repeat,
    Retraction,
    Supersession,
)

# A file id, and a path at which that content was found.
FileAtPath = tuple[str, str]
FileEntry = Reading | Occurrence | Supersession | Recount | Retraction

_NOT_COMMITTED = Commit(sequence=0, time_utc="", action="")


@dataclass(frozen=True)
class SupersededFile:
    """Content that was at a path until newer content took its place."""

    occurrence: Occurrence
    by_file_id: str
    cause: str
    commit: Commit


@dataclass(frozen=True)
class RetractedFile:
    """Content that was at a path until it was retracted."""

    occurrence: Occurrence
    reason: str
    commit: Commit


@dataclass
class Holdings:
    """What the journal's entries about raw files add up to. ``State`` describes each field.

    Content at a path is in exactly one of ``occurrences``, ``superseded`` and ``retracted``.
    """

    readings: dict[str, Reading] = field(default_factory=dict)
    files: dict[str, Reading] = field(default_factory=dict)
    repeats: dict[str, list[Repeat]] = field(default_factory=dict)
    occurrences: dict[FileAtPath, Occurrence] = field(default_factory=dict)
    superseded: dict[FileAtPath, SupersededFile] = field(default_factory=dict)
    retracted: dict[FileAtPath, RetractedFile] = field(default_factory=dict)
    first_found: dict[FileAtPath, Commit] = field(default_factory=dict)
    # Every path that each file id has had.
    paths: dict[str, list[str]] = field(default_factory=dict)
    # For each file id, the files that have ever had cycles hidden as repeats of its own.
    _repeated_by: dict[str, set[str]] = field(default_factory=dict)

    def apply(self, entry: FileEntry, commit: Commit = _NOT_COMMITTED) -> None:
        """Take one more entry into account."""
        match entry:
            case Reading():
                self._read(entry)
            case Occurrence():
                self._find(entry, commit)
            case Supersession():
                self._supersede(entry, commit)
            case Recount() if entry.file_id in self.files:
                self._set_repeats(entry.file_id, entry.repeats)
            case Retraction(file_id=str(file_id)):
                self._retract(file_id, entry, commit)

    def copy(self) -> "Holdings":
        """Return a copy, on which entries can be tried before they are committed."""
        return Holdings(
            readings=dict(self.readings),
            files=dict(self.files),
            repeats=dict(self.repeats),
            occurrences=dict(self.occurrences),
            superseded=dict(self.superseded),
            retracted=dict(self.retracted),
            first_found=dict(self.first_found),
            paths={file_id: list(paths) for file_id, paths in self.paths.items()},
            _repeated_by={file_id: set(ids) for file_id, ids in self._repeated_by.items()},
        )

    def current_paths(self, file_id: str) -> list[str]:
        """Return the paths at which this content is current."""
        return [path for path in self.paths.get(file_id, []) if (file_id, path) in self.occurrences]

    def _read(self, reading: Reading) -> None:
        self.readings[reading.reading_id] = reading
        self.files[reading.file_id] = reading
        # Reading a file again does not change which of its cycles count.
        if reading.file_id not in self.repeats:
            self._set_repeats(reading.file_id, reading.repeats)

    def _set_repeats(self, file_id: str, repeats: list[Repeat]) -> None:
        self.repeats[file_id] = repeats
        for repeat in repeats:
            self._repeated_by.setdefault(repeat.of_file_id, set()).add(file_id)

    def _find(self, occurrence: Occurrence, commit: Commit) -> None:
        key = (occurrence.file_id, occurrence.path)
        self.occurrences[key] = occurrence
        self.superseded.pop(key, None)
        self.retracted.pop(key, None)
        if key not in self.first_found:
            self.first_found[key] = commit
            self.paths.setdefault(occurrence.file_id, []).append(occurrence.path)

    def _supersede(self, entry: Supersession, commit: Commit) -> None:
        key = (entry.file_id, entry.path)
        if key not in self.occurrences:
            return
        self.superseded[key] = SupersededFile(
            occurrence=self.occurrences.pop(key),
            by_file_id=entry.by_file_id,
            cause=entry.cause,
            commit=commit,
        )
        self._drop_if_nowhere(entry.file_id)

    def _retract(self, file_id: str, entry: Retraction, commit: Commit) -> None:
        paths = self.paths.get(file_id, [])
        if entry.path is not None:
            paths = [entry.path]
        for path in paths:
            key = (file_id, path)
            if key in self.occurrences:
                occurrence = self.occurrences.pop(key)
            elif key in self.superseded:
                occurrence = self.superseded.pop(key).occurrence
            else:
                continue
            self.retracted[key] = RetractedFile(occurrence, entry.reason, commit)
        self._drop_if_nowhere(file_id)

    def _drop_if_nowhere(self, file_id: str) -> None:
        """Take content out of the current files once it has left its last path."""
        if self.current_paths(file_id):
            return
        self.files.pop(file_id, None)
        self.repeats.pop(file_id, None)
        # Cycles that were hidden as repeats of this file count again.
        for other in self._repeated_by.pop(file_id, set()) & self.repeats.keys():
            self.repeats[other] = [r for r in self.repeats[other] if r.of_file_id != file_id]
