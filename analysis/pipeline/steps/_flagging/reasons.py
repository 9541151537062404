"""The reasons that people gave for the flags that a step applies."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import File, collecting_warnings
from edges_archive.analysis.pipeline.steps._flagging.marks import FlagMark, marked_rows


def reasons_by_row(
    function: str, spectra: Spectra, arguments: Sequence[object]
) -> dict[int, list[str]]:
    """Return the reasons for each row that a step flags by hand or from a table."""
    if function in ("manual_flags", "manual_band_flags"):
        return _of_marks(spectra, cast("list[FlagMark]", arguments[0]))
    if function in ("imported_flags", "imported_channel_flags"):
        tables = cast("list[File] | None", arguments[0])
        return _of_tables(spectra, tables, of_channels=function == "imported_channel_flags")
    return {}


def _of_marks(spectra: Spectra, marks: list[FlagMark]) -> dict[int, list[str]]:
    reasons: dict[int, list[str]] = {}
    for mark in marks:
        for row in np.flatnonzero(marked_rows(mark, spectra)):
            reasons.setdefault(int(row), []).append(mark.reason)
    return reasons


def _of_tables(
    spectra: Spectra, tables: list[File] | None, of_channels: bool
) -> dict[int, list[str]]:
    from edges_archive.analysis.pipeline.steps._flagging import flag_tables

    entries = flag_tables.entries_of(tables, of_channels)
    reasons = {}
    if any(entries["reason"]):
        # The step itself has already given any warning.
        with collecting_warnings():
            for row, found in flag_tables.matching_entries(spectra, entries):
                texts = [flag_tables.entry_reason(entries, entry) for entry in found]
                reasons[row] = [text for text in texts if text]
    return {row: texts for row, texts in reasons.items() if texts}
