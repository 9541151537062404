"""Finding what the archive holds at a file's place on disk, or at a path like its own."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from edges_archive.ingest._discovery import CONTAINER, InputFile
from edges_archive.store._journal import (
    FileAtPath,
    FileEntry,
    Holdings,
    Occurrence,
    Reading,
    RetractedFile,
    SupersededFile,
)
from edges_archive.store._support import open_regular

_BLOCK_BYTES = 1 << 20


def are_alike(one: str, other: str) -> bool:
    """Say whether two paths could be the same, seen from a higher and a lower folder."""
    return ends_with(one, other) or ends_with(other, one)


def ends_with(path: str, tail: str) -> bool:
    """Say whether a path ends with these whole parts."""
    return f"/{path}".endswith(f"/{tail}")


class PlaceIndex:
    """The archive's files by place and by path. ``apply`` keeps it in step with new entries."""

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings
        # Each maps to every (file id, path) that it ever had, current or not, oldest first.
        self._by_place: dict[str, dict[FileAtPath, None]] = defaultdict(dict)
        self._by_path: dict[str, dict[FileAtPath, None]] = defaultdict(dict)
        self._by_tail: dict[str, dict[FileAtPath, None]] = defaultdict(dict)
        # Only containers need this one, so it is made when it is first asked for.
        self._by_folder: dict[str, dict[FileAtPath, None]] | None = None
        for superseded in holdings.superseded.values():
            self._add(superseded.occurrence)
        for retracted in holdings.retracted.values():
            self._add(retracted.occurrence)
        for occurrence in holdings.occurrences.values():
            self._add(occurrence)

    def apply(self, entry: FileEntry) -> None:
        """Take into account an entry that is about to be committed."""
        self.holdings.apply(entry)
        if isinstance(entry, Occurrence):
            self._add(entry)

    def at_path(self, path: str) -> list[Occurrence]:
        """Return what is current at exactly this path. Format 1 may have left several files."""
        return self._current(self._by_path.get(path, {}))

    def at_place(self, found: InputFile) -> list[Occurrence]:
        """Return what is current from this very place on disk, or in a container from there."""
        if found.container:
            return self.inside(found, self.at_place(found.container))
        current = self._current(self._by_place.get(found.place, {}))
        return [occurrence for occurrence in current if found.place in occurrence.places]

    def inside(self, member: InputFile, containers: Iterable[Occurrence]) -> list[Occurrence]:
        """Return what is current at a member's path within each of these containers."""
        paths = dict.fromkeys(member.path_within(container.path) for container in containers)
        return [occurrence for path in paths for occurrence in self.at_path(path)]

    def alike(self, path: str) -> list[Occurrence]:
        """Return the loose files whose paths could be this one, those at this very path first."""
        current = self._current(self._keys_alike(path))
        loose = [occurrence for occurrence in current if not self._is_packed(occurrence)]
        return sorted(loose, key=lambda occurrence: occurrence.path != path)

    def under(self, folder: str) -> list[Occurrence]:
        """Return everything current whose path runs through a folder or a container."""
        if self._by_folder is None:
            self._by_folder = defaultdict(dict)
            for key in self.holdings.occurrences:
                self._add_to_folders(key)
        return self._current(self._by_folder.get(folder, {}))

    def superseded_alike(self, path: str) -> list[SupersededFile]:
        """Return the superseded files whose paths could be this one."""
        superseded = self.holdings.superseded
        return [superseded[key] for key in self._keys_alike(path) if key in superseded]

    def retracted_at(self, found: InputFile) -> list[RetractedFile]:
        """Return the retracted files that came from this place, or may have, oldest first."""
        keys = {**self._by_place.get(found.place, {}), **self._keys_alike(found.stored)}
        retracted = [self.holdings.retracted[k] for k in keys if k in self.holdings.retracted]
        return [
            file
            for file in sorted(retracted, key=lambda file: file.commit.sequence)
            if found.place in file.occurrence.places or not file.occurrence.places
        ]

    def _add(self, occurrence: Occurrence) -> None:
        key = (occurrence.file_id, occurrence.path)
        self._by_path[occurrence.path][key] = None
        for place in occurrence.places:
            self._by_place[place][key] = None
        for tail in _tails(occurrence.path):
            self._by_tail[tail][key] = None
        self._add_to_folders(key)

    def _add_to_folders(self, key: FileAtPath) -> None:
        if self._by_folder is not None:
            _, path = key
            for folder in _folders_of(path):
                self._by_folder[folder][key] = None

    def _keys_alike(self, path: str) -> dict[FileAtPath, None]:
        keys = dict(self._by_tail.get(path, {}))
        for tail in _tails(path):
            keys.update(self._by_path.get(tail, {}))
        return keys

    def _current(self, keys: Iterable[FileAtPath]) -> list[Occurrence]:
        occurrences = self.holdings.occurrences
        return [occurrences[key] for key in keys if key in occurrences]

    def _is_packed(self, occurrence: Occurrence) -> bool:
        if occurrence.container:
            return True
        # Format 1 did not record a member's container.
        for folder in _folders_of(occurrence.path):
            for outer in self.at_path(folder):
                if self.holdings.files[outer.file_id].kind == CONTAINER:
                    return True
        return False


def _folders_of(path: str) -> list[str]:
    """Return the path of each folder or container that a path runs through, outermost first."""
    parts = path.split("/")
    return ["/".join(parts[:count]) for count in range(1, len(parts))]


def files_begun_with(path: Path, candidates: Iterable[Reading]) -> list[Reading]:
    """Return the candidates whose bytes, all of them, are the start of a file."""
    matches = []
    digest = hashlib.sha256()
    with open_regular(path) as stream:
        for reading in sorted(candidates, key=lambda reading: reading.bytes):
            while block := stream.read(min(_BLOCK_BYTES, reading.bytes - stream.tell())):
                digest.update(block)
            if digest.hexdigest() == reading.sha256:
                matches.append(reading)
    return matches


def _tails(path: str) -> Iterator[str]:
    while path:
        yield path
        path = path.partition("/")[2]
