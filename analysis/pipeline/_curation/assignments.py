"""Making a calibration, an antenna sweep, a beam or a loss table valid over a range of time."""

import logging
from dataclasses import dataclass

import msgspec

from edges_archive.analysis.pipeline._curation.messages import (
    new_id,
    runs_changed_by,
    with_outdated,
)
from edges_archive.analysis.pipeline._curation.time_ranges import TimeLimits
from edges_archive.analysis.pipeline._planning import FILE_USES, ROLE_WORDS, product_in_role
from edges_archive.store import Store
from edges_archive.store._journal import Assignment, Occurrence, State, label
from edges_archive.store._support import ArchiveError, SelectionError, file_id_of, suggest

# The roles that a run can fill, in the order in which they are looked for.
_RUN_ROLES = ("receiver", "antenna_s11")

_log = logging.getLogger("edges_archive")


@dataclass(frozen=True)
class Assigned:
    """An assignment that is in force. Printing it gives what the command shows.

    Attributes
    ----------
    assignment_id : str
        Its id in the view ``assignments``, which `Archive.unassign` takes.
    is_new : bool
        False if the very same assignment was in force already, so that nothing was stored.
    role : {"receiver", "antenna_s11", "beam", "loss"}
        What it is used as.
    source : str
        The run, as ``name@version``, or the file's path.
    instrument : str or None
        The instrument that it is valid for. None for every one.
    start_utc, end_utc : str or None
        The range in which it is valid, as ISO times. The end is excluded, and None is open.
    outdated : tuple of str
        The runs, as ``name@version``, that calibrated nights in that range before it was made.
    """

    assignment_id: str
    is_new: bool
    role: str
    source: str
    instrument: str | None
    start_utc: str | None
    end_utc: str | None
    outdated: tuple[str, ...]

    def __str__(self) -> str:
        state = "" if self.is_new else " was already in force"
        message = (
            f"Assignment {self.assignment_id}{state}: {self.source} is the {ROLE_WORDS[self.role]} "
            f"of {self.instrument or 'every instrument'} {TimeLimits(self.start_utc, self.end_utc)}"
        )
        return with_outdated(message, self.outdated)

    __repr__ = __str__


def assign(
    store: Store,
    limits: TimeLimits,
    *,
    run: str | None,
    file: str | None,
    instrument: str | None,
    role: str | None,
) -> Assigned:
    """Commit an assignment, refusing one that overlaps another. The caller holds the lock."""
    if role is not None and role not in ROLE_WORDS:
        raise ArchiveError(f"no role {role!r}; {suggest(role, ROLE_WORDS)}")
    state = store.state()
    if run is not None and file is None:
        entry = _of_run(state, run, role)
    elif file is not None and run is None:
        entry = _of_file(state, file, role)
    else:
        raise ArchiveError("name either a run or a file to assign")
    entry = msgspec.structs.replace(
        entry, instrument=instrument or None, start_utc=limits.start_utc, end_utc=limits.end_utc
    )
    same = _same_in_force(state, entry)
    if same:
        entry = same
    else:
        _refuse_overlap(state, entry)
        _warn_of_unknown_instrument(state, entry.instrument)
        entry = msgspec.structs.replace(entry, assignment_id=new_id("a", state, entry))
        store.commit("assign", [entry])
    return Assigned(
        assignment_id=entry.assignment_id,
        is_new=same is None,
        role=entry.role,
        source=entry.source,
        instrument=entry.instrument,
        start_utc=entry.start_utc,
        end_utc=entry.end_utc,
        outdated=runs_changed_by(store.state(), f"{entry.source} was assigned"),
    )


def _of_run(state: State, reference: str, wanted_role: str | None) -> Assignment:
    run = state.find_run(reference)
    roles = [role for role in _RUN_ROLES if wanted_role in (None, role)]
    for role in roles:
        product_id = product_in_role(state, run, role)
        if product_id:
            return Assignment(assignment_id="", role=role, source=label(run), product_id=product_id)
    if not roles:
        raise SelectionError(
            f"a {ROLE_WORDS[wanted_role or '']} is assigned as a file, with --file"
        )
    words = " or ".join(ROLE_WORDS[role] for role in roles)
    raise SelectionError(
        f"run {label(run)} has no {words} to assign; run a recipe such as b18-receiver first"
    )


def _of_file(state: State, reference: str, wanted_role: str | None) -> Assignment:
    found = _find_file(state, reference)
    if state.files[found.file_id].kind == "container":
        # A compressed file stands for the one file in it.
        members = [
            one for one in state.occurrences.values() if one.path.startswith(f"{found.path}/")
        ]
        if len(members) == 1:
            found = members[0]
    kind = state.files[found.file_id].kind
    if kind not in FILE_USES:
        raise SelectionError(
            f"{found.path} is of kind {kind}, and only these can be assigned: "
            f"{', '.join(FILE_USES)}"
        )
    if kind == "vna" and (found.role.sweep or found.role.source not in (None, "antenna")):
        raise SelectionError(
            f"{found.path} is not a calibrated sweep of the antenna; for raw sweeps, run a recipe "
            "that calibrates them, and assign it with --run and --role antenna_s11"
        )
    role = FILE_USES[kind].role
    if wanted_role not in (None, role):
        raise SelectionError(f"{found.path} is of kind {kind}, so its role can only be {role}")
    return Assignment(assignment_id="", role=role, source=found.path, file_id=found.file_id)


def _find_file(state: State, reference: str) -> Occurrence:
    """Return the one ingested file with this id, hash, path, or ending of a path."""
    wanted = reference.replace("\\", "/").removeprefix("./")
    everything = list(state.occurrences.values())
    found = [one for one in everything if wanted == one.path or file_id_of(wanted) == one.file_id]
    if not found:
        # A user may give only a file's name, or else its whole path on disk.
        found = [
            one
            for one in everything
            if one.path.endswith(f"/{wanted}") or wanted.endswith(f"/{one.path}")
        ]
        longest = max((len(one.path) for one in found if len(one.path) < len(wanted)), default=0)
        found = [one for one in found if len(one.path) >= longest]
    if not found:
        usable = [one.path for one in everything if state.files[one.file_id].kind in FILE_USES]
        raise SelectionError(
            f"no ingested file {reference!r}; ingest it first, or {suggest(wanted, usable)}"
        )
    if len({one.file_id for one in found}) > 1:
        listed = ", ".join(f"{one.path} ({one.file_id})" for one in found[:8])
        raise SelectionError(f"{reference!r} could be {listed}; give its path or its file_id")
    return found[0]


def _same_in_force(state: State, entry: Assignment) -> Assignment | None:
    for other in state.assignments.values():
        if msgspec.structs.replace(other, assignment_id="") == entry:
            return other
    return None


def _refuse_overlap(state: State, entry: Assignment) -> None:
    limits = TimeLimits(entry.start_utc, entry.end_utc)
    for other in state.assignments.values():
        instruments = {entry.instrument, other.instrument}
        if other.role != entry.role or (len(instruments) > 1 and None not in instruments):
            continue
        other_limits = TimeLimits(other.start_utc, other.end_utc)
        if limits.overlaps(other_limits):
            raise SelectionError(
                f"that overlaps assignment {other.assignment_id}, by which {other.source} is the "
                f"{ROLE_WORDS[other.role]} of {other.instrument or 'every instrument'} "
                f"{other_limits}; narrow the range with --from and --to, or unassign that one first"
            )


def _warn_of_unknown_instrument(state: State, instrument: str | None) -> None:
    known = {one.role.instrument for one in state.occurrences.values() if one.role.instrument}
    if instrument and instrument not in known:
        _log.warning(
            "no file in the archive is of the instrument %r, so no night takes this yet; %s",
            instrument,
            suggest(instrument, known),
        )
