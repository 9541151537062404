"""Withdrawing a manual flag or an assignment. The journal keeps both it and its withdrawal."""

from collections.abc import Collection
from dataclasses import dataclass

from edges_archive.analysis.pipeline._curation.messages import (
    required_reason,
    runs_changed_by,
    with_outdated,
)
from edges_archive.store import Store
from edges_archive.store._journal import Withdrawal
from edges_archive.store._support import SelectionError


@dataclass(frozen=True)
class Withdrawn:
    """A flag or an assignment that was withdrawn. Printing it gives what the command shows.

    Attributes
    ----------
    description : str
        Its id, with the flag's reason or the assignment's source.
    outdated : tuple of str
        The runs, as ``name@version``, that used it. They keep their results.
    """

    description: str
    outdated: tuple[str, ...]

    def __str__(self) -> str:
        return with_outdated(f"Withdrew {self.description}", self.outdated)

    __repr__ = __str__


def unflag(store: Store, flag_id: str, reason: str) -> Withdrawn:
    """Commit the withdrawal of a flag. The caller holds the writer lock."""
    state = store.state()
    _check_in_force("flag", flag_id, state.flags, state.all_flags, "manual_flags")
    description = f"flag {flag_id} ({state.flags[flag_id].reason})"
    store.commit("unflag", [Withdrawal(reason=required_reason(reason), flag_id=flag_id)])
    return Withdrawn(description, runs_changed_by(store.state(), f"flag {flag_id} was withdrawn"))


def unassign(store: Store, assignment_id: str, reason: str) -> Withdrawn:
    """Commit the withdrawal of an assignment. The caller holds the writer lock."""
    state = store.state()
    _check_in_force(
        "assignment", assignment_id, state.assignments, state.all_assignments, "assignments"
    )
    source = state.assignments[assignment_id].source
    entry = Withdrawal(reason=required_reason(reason), assignment_id=assignment_id)
    store.commit("unassign", [entry])
    outdated = runs_changed_by(store.state(), f"{source} was unassigned")
    return Withdrawn(f"assignment {assignment_id} ({source})", outdated)


def _check_in_force(
    noun: str, given: str, in_force: Collection[str], ever: Collection[str], view: str
) -> None:
    if given in in_force:
        return
    if given in ever:
        raise SelectionError(f"{noun} {given} is already withdrawn")
    raise SelectionError(f"no {noun} {given!r}; the view {view} lists those in force")
