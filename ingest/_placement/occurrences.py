"""The journal's record of a file at its path, carried over from the record before it."""

from msgspec.structs import replace

from edges_archive.ingest._discovery import EDGES3, InputFile
from edges_archive.ingest._placement.placer import Placement, are_of_one_set
from edges_archive.ingest._reader import ReadOptions
from edges_archive.store._journal import Occurrence, Reading, Role

# A file that is ingested from a new temporary folder every day must not grow a list for ever.
_MOST_PLACES = 4


def occurrence_of(
    found: InputFile, reading: Reading, role: Role, placement: Placement, options: ReadOptions
) -> Occurrence:
    """Return the record of a placed file. ``role`` is what its content and path suggest."""
    previous = placement.previous
    if previous:
        role = _continued_role(previous.role, role, options)
    if reading.kind == "averaged_spectrum" and role.instrument == EDGES3:
        role = replace(role, layout=EDGES3)

    places = []
    if previous and previous.file_id == reading.file_id:
        places = previous.places
    # Equal bytes under a shorter or longer path may be an unrelated copy, whose later changes
    # must not supersede this file.
    is_its_place = not places or placement.path == found.stored
    if found.place and found.place not in places and is_its_place:
        places = [*places, found.place][-_MOST_PLACES:]

    container = ""
    if found.container:
        container = found.container.file_id
    return Occurrence(
        file_id=reading.file_id, path=placement.path, role=role, places=places, container=container
    )


def _continued_role(old: Role, new: Role, options: ReadOptions) -> Role:
    """Return the role of a file that takes over a path, or is found there again."""
    # The earlier instrument and source may be the user's choice, and stay until they choose again.
    instrument = new.instrument
    if old.instrument and options.instrument is None:
        instrument = old.instrument
    source = new.source
    if old.source and options.source is None:
        source = old.source
    if old.observation and not are_of_one_set(old, new):
        # It comes from a folder outside the set, and stands in for a member of it.
        return replace(old, instrument=instrument or old.instrument, source=source or old.source)
    return replace(new, instrument=instrument, source=source)
