"""Withdrawing files and runs. Their records stay, and so do their data until a clean-up."""

from collections.abc import Sequence
from dataclasses import dataclass

from edges_archive.store._journal import (
    FileAtPath,
    Occurrence,
    Retraction,
    RunKey,
    State,
    runs_using,
)
from edges_archive.store._store import Store
from edges_archive.store._support import ArchiveError, SelectionError, printable, suggest

_MOST_LISTED = 8


@dataclass(frozen=True, repr=False)
class Retracted:
    """What ``retract`` withdrew. Printing it gives what the command shows.

    Attributes
    ----------
    files : tuple of str
        The paths of the files, with their earlier versions and what was found inside them.
    runs : tuple of str
        The runs, each as ``name@version``.
    affected_runs : tuple of str
        The runs that used one of the files. They stay as they were made.
    still_held : tuple of str
        Other paths that have the same bytes as a retracted file. Its data still count there.
    assignments : tuple of str
        The ids of assignments that still use a retracted file or run.
    """

    files: tuple[str, ...]
    runs: tuple[str, ...]
    affected_runs: tuple[str, ...]
    still_held: tuple[str, ...] = ()
    assignments: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"retracted file {path}" for path in self.files]
        lines += [f"retracted run {run}" for run in self.runs]
        if self.still_held:
            lines.append(
                "the same bytes are also at other paths, where they still count: "
                + ", ".join(self.still_held)
            )
        if self.affected_runs:
            lines.append(
                "these runs used a retracted file, and keep their results until they are run "
                f"again or retracted: {', '.join(self.affected_runs)}"
            )
        if self.assignments:
            lines.append(
                "these assignments name what was retracted, until 'unassign' ends them: "
                + ", ".join(self.assignments)
            )
        return "\n".join(map(printable, lines))

    __repr__ = __str__


def retract_files(
    store: Store, files: Sequence[str], runs: Sequence[str], reason: str
) -> Retracted:
    """Withdraw all that is named in one commit, or nothing. The caller holds the writer lock."""
    if not reason.strip():
        raise ArchiveError("a retraction needs a reason")
    if not files and not runs:
        raise SelectionError("name a file or a run to retract")
    reason = reason.strip().encode(errors="replace").decode()
    state = store.state()

    held = _held(state)
    named = {key for name in files for key in _find_file(state, held, name)}
    leaving = _with_members(state, held, named)
    versions = _with_parts(state, [_find_run(state, name) for name in runs])

    entries = _file_retractions(held, leaving, reason)
    entries += [Retraction(reason=reason, run=name, version=version) for name, version in versions]
    store.commit("retract", entries)

    file_ids = {file_id for file_id, _ in leaving}
    gone = file_ids - state.files.keys()
    # A container's copy of a file that is held elsewhere is no loss, so it is not listed.
    paths = {path for file_id, path in leaving if file_id in gone or (file_id, path) in named}
    labels = [f"{name}@{version}" for name, version in versions]
    return Retracted(
        files=tuple(sorted(paths)),
        runs=tuple(labels),
        affected_runs=tuple(runs_using(state, gone)),
        still_held=tuple(sorted(p for file_id in file_ids for p in state.current_paths(file_id))),
        assignments=tuple(
            assignment.assignment_id
            for assignment in state.assignments.values()
            if assignment.file_id in gone or assignment.source in labels
        ),
    )


def _held(state: State) -> dict[FileAtPath, Occurrence]:
    """Return all that can be retracted: the current content of each path, and its earlier ones."""
    earlier = {key: superseded.occurrence for key, superseded in state.superseded.items()}
    return earlier | state.occurrences


def _find_file(state: State, held: dict[FileAtPath, Occurrence], name: str) -> set[FileAtPath]:
    """Return what a name means.

    An id or a hash means that content, at every path. A path, or the end of one, means all that
    has been at that path: the file as it is now, and the versions that it superseded.
    """
    ids = {r.file_id for r in state.readings.values() if name in (r.file_id, r.sha256)}
    if by_id := {key for key in held if key[0] in ids}:
        return by_id

    found = [key for key in held if key[1] == name]
    if not found:
        found = [key for key in held if key[1].endswith(f"/{name}")]
    if not found:
        for file_id, path in state.retracted:
            if file_id in ids or f"/{path}".endswith(f"/{name}"):
                raise SelectionError(f"{name} was retracted already; see the view retractions")
        raise SelectionError(f"no file {name!r}; {suggest(name, (path for _, path in held))}")

    current = [key for key in found if key in state.occurrences] or found
    current_ids = {file_id for file_id, _ in current}
    paths = {path for _, path in current}
    is_one_path = len(paths) == 1
    if len(current_ids) > 1 and not (is_one_path and _are_versions(state, current_ids)):
        listed = ", ".join(f"{path} ({file_id})" for file_id, path in current[:_MOST_LISTED])
        raise SelectionError(f"{name!r} is {len(current_ids)} files; give the id of one: {listed}")
    return {key for key in found if key[1] in paths}


def _are_versions(state: State, file_ids: set[str]) -> bool:
    """Say whether files at one path are snapshots of one growing day, and not namesakes.

    Format 1 kept every snapshot as a current file. All but the first repeat another's cycles.
    """
    originals = [
        file_id
        for file_id in file_ids & state.files.keys()
        if not any(repeat.of_file_id in file_ids - {file_id} for repeat in state.repeats[file_id])
    ]
    return len(originals) <= 1


def _with_members(
    state: State, held: dict[FileAtPath, Occurrence], named: set[FileAtPath]
) -> set[FileAtPath]:
    """Add what came out of these files, if they are containers, and so on inwards."""
    leaving = set(named)
    leaving_paths = {path for _, path in named}
    staying_paths = {path for file_id, path in state.occurrences if (file_id, path) not in named}
    # In order of path, so that a container is decided before anything inside it.
    for key in sorted(held.keys() - named, key=lambda key: key[1]):
        member = held[key]
        parts = member.path.split("/")
        enclosing = ["/".join(parts[:count]) for count in range(1, len(parts))]
        if member.container:
            is_leaving = any((member.container, path) in leaving for path in enclosing)
        else:
            # Older records do not say which container at that path it came from, so all must go.
            emptied = (path for path in enclosing if path in leaving_paths)
            is_leaving = any(path not in staying_paths for path in emptied)
        if is_leaving:
            leaving.add(key)
    return leaving


def _file_retractions(
    held: dict[FileAtPath, Occurrence], leaving: set[FileAtPath], reason: str
) -> list[Retraction]:
    """Return the entries. One names a path only if its content stays at another."""
    staying = {file_id for file_id, _ in held.keys() - leaving}
    whole = sorted({file_id for file_id, _ in leaving} - staying)
    entries = [Retraction(reason=reason, file_id=file_id) for file_id in whole]
    for file_id, path in sorted(leaving):
        if file_id in staying:
            entries.append(Retraction(reason=reason, file_id=file_id, path=path))
    return entries


def _find_run(state: State, name: str) -> RunKey:
    run = state.find_run(name)
    # A bare name would mean another version each time that the command was repeated.
    if "@" not in name and state.next_version(name) > 2:
        known = ", ".join(f"{name}@{version}" for other, version in state.runs if other == name)
        raise SelectionError(f"run {name!r} has had several versions; name one of {known}")
    return run.run, run.version


def _with_parts(state: State, named: list[RunKey]) -> list[RunKey]:
    """Add the parts of each study that is left with no version."""
    surviving_names = {name for name, version in state.runs if (name, version) not in named}
    ended = {name for name, _ in named} - surviving_names
    parts = [(h.run, h.version) for h in state.run_headers() if h.origin.get("study") in ended]
    return list(dict.fromkeys([*named, *parts]))
