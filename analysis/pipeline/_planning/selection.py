"""Finding the cycles or nights that a recipe selects."""

import itertools
from pathlib import Path

import numpy as np

from edges_archive.analysis._basics import Times
from edges_archive.analysis.pipeline._definition import SELECT, Recipe
from edges_archive.analysis.pipeline._planning.selected_data import SelectedData
from edges_archive.catalog import Selector, literal, pack_rows, unpack_rows
from edges_archive.store._journal import Bindings, BoundRows, State
from edges_archive.store._support import SelectionError

# Cycles of two files that are closer than this fraction of a cycle cannot both have been measured.
_SAME_CYCLE = 0.75


def select_rows(root: Path, state: State, selector: Selector, recipe: Recipe) -> list[BoundRows]:
    """Return the cycles or imported spectra that a recipe selects, by night and file."""
    source = recipe.source or ""
    rows = selector.rows(source, recipe.where, "the selection", to_average=True)
    if not rows:
        raise nothing_selected(selector, recipe)
    if source == "integrations":
        _refuse_mixed_sites(state, rows)
        refuse_overlaps(root, state, rows, recipe.where, "the selection")
    return rows


def nothing_selected(selector: Selector, recipe: Recipe) -> SelectionError:
    """Return the error that names the cut which left nothing."""
    cause = selector.why_empty(recipe.source or "", recipe.where)
    return SelectionError(f"nothing is selected: {cause}")


def common_rows(first: list[BoundRows], second: list[BoundRows]) -> list[BoundRows]:
    """Return the rows that are in both selections, in the order of the first."""
    masks = {(rows.reading_id, rows.night): rows.mask for rows in second}
    common = []
    for rows in first:
        other_mask = masks.get((rows.reading_id, rows.night), "")
        if other_mask == rows.mask:
            common.append(rows)
            continue
        in_both = np.intersect1d(unpack_rows(rows.mask), unpack_rows(other_mask))
        if len(in_both):
            mask = pack_rows(in_both.tolist())
            common.append(BoundRows(reading_id=rows.reading_id, night=rows.night, mask=mask))
    return common


def refuse_overlaps(
    root: Path, state: State, rows: list[BoundRows], where: list[str], label: str
) -> None:
    """Refuse two files whose cycles cover the same instrument, source and times.

    SQL that spells out the ids of both files is taken to mean it.
    """
    data = SelectedData(root, state, Bindings(rows={SELECT: rows}))
    sql = " ".join(where)
    for night, in_night in itertools.groupby(rows, lambda one: one.night):
        for first, second in itertools.combinations(in_night, 2):
            file_ids = [state.readings[one.reading_id].file_id for one in (first, second)]
            if all(file_id in sql for file_id in file_ids):
                continue
            if data.instrument(first) != data.instrument(second):
                continue
            if set(data.sources(first)).isdisjoint(data.sources(second)):
                continue
            if _cover_same_times(data.times_utc(first), data.times_utc(second)):
                names = [f"{state.current_paths(one)[0]} ({one})" for one in file_ids]
                raise SelectionError(
                    f"{label} has two files that cover the same times of {night}: {names[0]} and "
                    f'{names[1]}; retract one, or leave it out with "file_id <> '
                    f'{literal(file_ids[0])}". To use both, name both ids in the SQL'
                )


def _cover_same_times(first: Times, second: Times) -> bool:
    """Say whether cycles of one file fall where the other already has one."""
    shorter, longer = sorted((np.sort(first), np.sort(second)), key=len)
    if len(longer) < 2:
        return bool(shorter[0] == longer[0])
    cycle_length = np.median(np.diff(longer))
    after = longer.searchsorted(shorter).clip(1, len(longer) - 1)
    gaps = np.minimum(abs(longer[after] - shorter), abs(shorter - longer[after - 1]))
    is_inside = (shorter >= longer[0]) & (shorter <= longer[-1])
    clashes = np.count_nonzero(is_inside & (gaps < _SAME_CYCLE * cycle_length))
    # One clash where two files meet is a step of the clock, not a copy.
    return bool(clashes > 1 or clashes == len(shorter))


def _refuse_mixed_sites(state: State, rows: list[BoundRows]) -> None:
    first = state.readings[rows[0].reading_id]
    for one in rows:
        other = state.readings[one.reading_id]
        if other.metadata.get("site") != first.metadata.get("site"):
            paths = [state.current_paths(reading.file_id)[0] for reading in (first, other)]
            raise SelectionError(
                f"the selection mixes two sites, those of {paths[0]} and {paths[1]}; choose one "
                f"with --where, such as \"night < '{one.night}'\""
            )
