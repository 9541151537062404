"""Choosing among the files of lab observations, and reading sets of sweeps."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Complexes, Floats, same_channels
from edges_archive.analysis.networks import REFERENCE_OHM, renormalised
from edges_archive.analysis.pipeline._definition import File
from edges_archive.analysis.receiver import SOURCES, ColumnBlock, curve_columns
from edges_archive.store._support import suggest

GroupKey = TypeVar("GroupKey", bound=Hashable)

STANDARDS = ("open", "short", "match")
ONE_PORT = (*STANDARDS, "device")
RECEIVER_AND_SOURCES = ("receiver", *SOURCES)
_MOST_LISTED = 12


def grouped(files: Iterable[File], key: Callable[[File], GroupKey]) -> dict[GroupKey, list[File]]:
    """Return the files under each key, in their order."""
    found = defaultdict(list)
    for file in files:
        found[key(file)].append(file)
    return dict(found)


def distinct(files: Iterable[File]) -> list[File]:
    """Return one file for each content, as a folder can be ingested under two paths."""
    return [same[0] for same in grouped(files, lambda file: file.file_id).values()]


def listed(names: Iterable[object]) -> str:
    """Return candidates for an error message."""
    texts = sorted(map(str, names))
    shown = ", ".join(texts[:_MOST_LISTED])
    if len(texts) > _MOST_LISTED:
        shown += f" and {len(texts) - _MOST_LISTED} more"
    return shown


def choose(names: Collection[str], wanted: str | None, what: str, setting: str) -> str:
    """Return the wanted observation, or the only one."""
    if wanted is None and len(names) > 1:
        raise ValueError(
            f"there are {what} of {len(names)} observations: {listed(names)}; "
            f"choose one with --set {setting}=NAME"
        )
    if wanted is not None and wanted not in names:
        raise ValueError(
            f"there are no {what} of the observation {wanted!r}; {suggest(wanted, names)} "
            f"(--set {setting}=NAME)"
        )
    return wanted or next(iter(names))


def read_sweeps(files: Sequence[File]) -> tuple[Floats, Complexes]:
    """Return the frequencies that some sweeps share, and a row of readings against 50 ohm."""
    tables = [file.table("reflections") for file in files]
    freq = tables[0]["freq_mhz"]
    rows = []
    for file, table in zip(files, tables, strict=True):
        require_same_points(freq, table["freq_mhz"], files[0].path, file.path)
        values = table["re"] + 1j * table["im"]
        (ohm,) = reference_ohm(file, ports=1)
        if ohm != REFERENCE_OHM:
            values = renormalised(values[:, None, None], [ohm])[:, 0, 0]
        rows.append(values)
    return freq, np.array(rows)


def reference_ohm(file: File, ports: int) -> list[float]:
    """Return the impedance that each port of a sweep is referred to."""
    if file.metadata.get("reference_varies"):
        raise ValueError(
            f"{file.path} is referred to port impedances that are complex or change with "
            "frequency; export it renormalised to 50 ohm"
        )
    first_ohm = file.metadata.get("reference_ohm") or REFERENCE_OHM
    return file.metadata.get("port_references_ohm", [first_ohm] * ports)[:ports]


def require_same_points(a_mhz: Floats, b_mhz: Floats, a_name: str, b_name: str) -> None:
    """Refuse sweeps that cannot be combined point by point."""
    if not same_channels(a_mhz, b_mhz):
        a, b = (f"{len(freq)} points, {freq[0]:g}-{freq[-1]:g} MHz" for freq in (a_mhz, b_mhz))
        raise ValueError(f"{a_name} ({a}) and {b_name} ({b}) are on different frequencies")


def in_order(files: Sequence[File], sweeps: Sequence[str]) -> list[File]:
    """Return the one file of a set for each of these sweeps."""
    found = grouped(files, lambda file: file.sweep)
    for sweep in sweeps:
        if sweep not in found:
            raise IncompleteSetError(f"{files[0].path} has no {sweep} sweep beside it")
        if len(rivals := distinct(found[sweep])) > 1:
            paths = listed(file.path for file in rivals)
            raise ValueError(
                f"one set has several {sweep} sweeps: {paths}; if one corrects another, ingest it "
                "with --supersede or retract the old one"
            )
    return [found[sweep][0] for sweep in sweeps]


class IncompleteSetError(ValueError):
    """A set of sweeps lacks a standard or its device."""


def complete_sets(
    files: Iterable[File], sweeps: Sequence[str], warnings: list[str]
) -> list[list[File]]:
    """Return each folder's and repeat's sweeps in order, leaving out sets that lack one."""
    sets = []
    readings = (file for file in files if file.kind == "vna" and file.sweep)
    for members in grouped(readings, lambda file: (file.sweep_set, file.repeat_number)).values():
        try:
            sets.append(in_order(members, sweeps))
        except IncompleteSetError as error:
            warnings.append(f"{error}, so that set is left out")
    return sets


def mean_columns(quantity: str, freq_mhz: Floats, repeats: ArrayLike) -> ColumnBlock:
    """Return rows of ``measured_reflections`` for the mean of calibrated repeats."""
    rows = np.atleast_2d(np.asarray(repeats, complex))
    mean = rows.mean(axis=0)
    scatter = np.nan
    if len(rows) > 1:
        scatter = np.sqrt(np.mean(abs(rows - mean) ** 2, axis=0))
    return curve_columns(quantity, freq_mhz, mean) | {"n_sweeps": len(rows), "scatter": scatter}
