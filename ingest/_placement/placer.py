"""Deciding at which path a file is stored, and which earlier files it supersedes.

A place on disk has one current content. New bytes are one of three things:

- *grown*, if they begin with all the bytes of a file at the same path, from wherever they come;
- *corrected*, if they come from the same place on disk, or the user asked to supersede;
- a *namesake* otherwise, which is stored beside the other under a longer path.
"""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

from edges_archive.ingest._discovery import InputFile, is_renamed_campaign
from edges_archive.ingest._placement.places import PlaceIndex, are_alike, ends_with
from edges_archive.store._journal import Occurrence, Role, Supersession
from edges_archive.store._support import BadFileError

_MOST_LISTED = 4


@dataclass(frozen=True)
class Placement:
    """Where a file goes."""

    path: str
    # The record that this one continues: of the same content, or of what it supersedes.
    previous: Occurrence | None = None
    superseded: list[Supersession] = field(default_factory=list)
    # Other paths of the same place on disk, reached through links. They get the new content too.
    links: list[Occurrence] = field(default_factory=list)
    # Where this content was stored as a namesake, until the user asked to supersede.
    moved_from: Occurrence | None = None
    # Other content under the same name, which stays.
    namesakes: list[Occurrence] = field(default_factory=list)


@dataclass(frozen=True)
class Placer:
    """Places the files of one ingest. ``places_met`` are the places of all of them."""

    index: PlaceIndex
    places_met: Collection[str]
    supersede: bool

    def place(
        self, found: InputFile, file_id: str, role: Role, grown_from: Collection[str] = ()
    ) -> Placement:
        """Place a file that lies on disk. ``grown_from`` are the files that it begins with."""
        here = self.index.at_place(found)
        home = self._home(found, file_id, role, grown_from)
        moved_from = None
        if self.supersede and (target := self._target(found, home)):
            if home in here and home.file_id == file_id:
                moved_from = home
            home = target

        if home:
            path = home.path
            namesakes = []
        else:
            path = self._free_path(found)
            namesakes = self._namesakes(found, file_id, role)
        others = [old for old in self.index.at_path(path) if old.file_id != file_id]
        replaced = [
            old for old in others if self.supersede or old in here or old.file_id in grown_from
        ]
        links = [old for old in here if old.path != path and old.file_id != file_id]
        superseded = [supersession(old, file_id, grown_from) for old in (*replaced, *links)]
        if self.supersede:
            links = [old for old in links if not ends_with(old.path, path)]

        namesakes += [old for old in others if old not in replaced]
        return Placement(path, home, superseded, links, moved_from, namesakes)

    def place_member(
        self, found: InputFile, container_path: str, file_id: str, grown_from: Collection[str] = ()
    ) -> Placement:
        """Place a packed file. Its path within its container is its place."""
        assert found.container
        path = found.path_within(container_path)
        held = self.index.at_path(path)
        superseded = []
        for old in held:
            if old.file_id == file_id:
                continue
            if old.container == found.container.file_id:
                # A tar file can hold several versions. To give it back, all must stay stored.
                superseded.append(supersession(old, file_id, ()))
            else:
                superseded.append(supersession(old, file_id, grown_from))
        return Placement(path, next(reversed(held), None), superseded)

    def predecessors(self, found: InputFile) -> list[Occurrence]:
        """Return what a file would correct, if its content is new. That is not known yet."""
        if found.container:
            return self.index.inside(found, self.predecessors(found.container))
        here = self.index.at_place(found)
        if self.supersede and not here and (target := self._target(found, None)):
            return [target]
        return here

    def could_have_grown(self, found: InputFile) -> list[Occurrence]:
        """Return the files that this one supersedes if it begins with their bytes."""
        if found.container:
            return self.predecessors(found)
        return [*self.index.at_place(found), *self._alike(found)]

    def why_stale(self, found: InputFile, file_id: str) -> str | None:
        """Say why a file must stay out, if it is an old copy of one that has been superseded."""
        for old in self.index.superseded_alike(found.stored):
            if old.occurrence.file_id != file_id:
                continue
            successors = self.index.at_path(old.occurrence.path)
            if found.container:
                containers = {old.occurrence.container} & {new.container for new in successors}
                if found.container.file_id in containers:
                    return "its container also holds a later version of it"
            elif successors and not self.supersede and not self.index.at_place(found):
                places = old.occurrence.places
                if old.cause == "grown" or found.place in places or not places:
                    return (
                        f"{old.occurrence.path} has since been superseded by a {old.cause} file "
                        "from elsewhere; --supersede goes back to this one"
                    )
        return None

    def _home(
        self, found: InputFile, file_id: str, role: Role, grown_from: Collection[str]
    ) -> Occurrence | None:
        """Return the record under which the archive knows this file, or an earlier version."""
        here = [old for old in self.index.at_place(found) if are_alike(old.path, found.stored)]
        if here:
            return max(here, key=lambda old: (old.file_id == file_id, old.path == found.stored))
        alike = self._alike(found)
        for old in alike:
            # Format 1 gave no observation to some files of the older lab layout.
            was_in_no_set = old.path == found.stored and old.role.observation is None
            is_of_this_set = was_in_no_set or are_of_one_set(old.role, role)
            if old.file_id == file_id and (is_of_this_set or self.supersede):
                return old
        for old in alike:
            if old.file_id in grown_from:
                return old
        return None

    def _alike(self, found: InputFile) -> list[Occurrence]:
        """Return the files with a path like this one's, less those known to be other files."""
        alike = []
        for old in self.index.alike(found.stored):
            other_places = [place for place in old.places if place != found.place]
            is_met_elsewhere = any(place in self.places_met for place in other_places)
            is_of_other_tree = found.n_above_stored and old.places and old.path != found.stored
            if found.place in old.places or not (is_met_elsewhere or is_of_other_tree):
                alike.append(old)
        return alike

    def _target(self, found: InputFile, home: Occurrence | None) -> Occurrence | None:
        """Return the file from another place that the user means to supersede, if any."""
        rivals = [old for old in self._alike(found) if found.place not in old.places]
        if home:
            # Only a file that this one was stored beside, as its namesake.
            rivals = [
                old
                for old in rivals
                if old.path != home.path
                and ends_with(home.path, old.path)
                and ends_with(old.path, found.relative)
            ]
        if not rivals:
            return None
        best = max(_likeness(old.path, found) for old in rivals)
        likest = [old for old in rivals if _likeness(old.path, found) == best]
        paths = sorted({old.path for old in likest})
        if len(paths) > 1:
            raise BadFileError(
                f"{found.label}: could supersede any of {len(paths)} files "
                f"({', '.join(paths[:_MOST_LISTED])}); put it in folders named like one of theirs"
            )
        return likest[-1]

    def _free_path(self, found: InputFile) -> str:
        """Return the file's path, with as many of the folders above it as set it apart."""
        for old in reversed(self.index.retracted_at(found)):
            was = old.occurrence
            if (
                was.places
                and are_alike(was.path, found.stored)
                and not self.index.at_path(was.path)
            ):
                return was.path
        path = found.stored
        unused = found.above[: len(found.above) - found.n_above_stored]
        folders = itertools.chain(reversed(unused), itertools.repeat("namesake"))
        while self.index.at_path(path):
            path = f"{next(folders)}/{path}"
        return path

    def _namesakes(self, found: InputFile, file_id: str, role: Role) -> list[Occurrence]:
        """Return the files from other places that this one might be meant to correct."""
        return [
            old
            for old in self.index.alike(found.stored)
            if old.file_id != file_id
            and not any(place in self.places_met for place in old.places)
            and (old.path in (found.stored, found.relative) or old.role == role)
        ]


def supersession(old: Occurrence, by_file_id: str, grown_from: Collection[str]) -> Supersession:
    """Return the entry that ends an occurrence, as grown if it is among ``grown_from``."""
    if old.file_id in grown_from:
        return Supersession(
            file_id=old.file_id, path=old.path, by_file_id=by_file_id, cause="grown"
        )
    return Supersession(
        file_id=old.file_id, path=old.path, by_file_id=by_file_id, cause="corrected"
    )


def are_of_one_set(old: Role, new: Role) -> bool:
    """Say whether two roles belong to the same observation and set of sweeps."""
    if old.sweep_set != new.sweep_set:
        return False
    return old.observation == new.observation or is_renamed_campaign(
        old.observation, new.observation
    )


def _likeness(path: str, found: InputFile) -> tuple[bool, int]:
    """Rank a stored path: whether the file's own ends with all of it, and how many parts agree."""
    parts = path.split("/")
    shared = 0
    for stored, own in zip(reversed(parts), reversed(found.parts), strict=False):
        if stored != own:
            break
        shared += 1
    return shared == len(parts), shared
