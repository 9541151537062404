"""Replacing a step's verdicts, or its flags, with those that it gave in another run."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._execution.worker_context import WorkerContext
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.store._files import Columns

# Frequencies in text files are printed to six decimals.
_SAME_CHANNEL_MHZ = 1e-5


def borrowed_verdicts(context: WorkerContext, job: StepJob, spectra: Spectra) -> Bools:
    """Return which rows the other run rejected. A row that it never judged is rejected too."""
    name = "integration_flags" if job.is_on_cycles else "night_flags"
    flagged = np.ones(len(spectra), bool)
    for table in _their_tables(context, job, name):
        for row, theirs in _matching_rows(job, spectra, table).items():
            flagged[row] = table["flagged"][theirs].any()
    return flagged


def with_borrowed(context: WorkerContext, job: StepJob, given: Spectra, output: Output) -> Output:
    """Return a step's output with the other run's flags. Its statistics and models stay its own."""
    spectra = given if output.spectra is None else output.spectra
    name = job.step_node.name
    if job.is_filter:
        flags = borrowed_verdicts(context, job, spectra)[:, None]
    else:
        flags = _borrowed_channels(context, job, spectra)
        output = dataclasses.replace(output, flags=flags, warnings=[])
    spectra = spectra.replace(flags={**spectra.flags, name: flags})
    return dataclasses.replace(output, spectra=spectra)


def _borrowed_channels(context: WorkerContext, job: StepJob, spectra: Spectra) -> Bools:
    flags = np.zeros(spectra.data.shape, bool)
    freq_mhz = spectra.freq_mhz
    for table in _their_tables(context, job, "channel_flags"):
        for row, theirs in _matching_rows(job, spectra, table).items():
            listed = table["freq_mhz"][theirs]
            low, high = freq_mhz[0] - _SAME_CHANNEL_MHZ, freq_mhz[-1] + _SAME_CHANNEL_MHZ
            listed = listed[(listed > low) & (listed < high)]
            channels = freq_mhz.searchsorted(listed - _SAME_CHANNEL_MHZ)
            if (abs(freq_mhz[channels] - listed) > _SAME_CHANNEL_MHZ).any():
                raise ValueError(
                    f"run {job.step_node.flags_from} flagged other channels than these spectra "
                    "have; bin both alike, or let this step flag for itself"
                )
            flags[row, channels] = True
    return flags


def _their_tables(context: WorkerContext, job: StepJob, name: str) -> list[Columns]:
    tables = [context.tables(context.products[one]) for one in job.verdicts_from or []]
    return [of_product[name] for of_product in tables if name in of_product]


def _matching_rows(job: StepJob, spectra: Spectra, table: Columns) -> dict[int, NDArray[np.intp]]:
    """Return, for each row of the spectra that the table has, the table's lines about it."""
    labels = row_labels(spectra)
    is_of_cycles = job.is_on_cycles and "cycle" in spectra.aux
    matches = {}
    for row in range(len(spectra)):
        if is_of_cycles:
            lines = np.flatnonzero(table["cycle"] == spectra.aux["cycle"][row])
            lines = lines[table["file_id"][lines] == spectra.aux["file_id"][row]]
        else:
            lines = _lines_of_average(job, labels, row, table)
        if len(lines):
            matches[row] = lines
    return matches


def _lines_of_average(job: StepJob, labels: Columns, row: int, table: Columns) -> NDArray[np.intp]:
    same = table["night"] == labels["night"][row]
    if np.isfinite(labels["lst_bin_hours"][row]):
        same &= table["lst_bin_hours"] == labels["lst_bin_hours"][row]
    # A raw night's mean time moves with its kept cycles. Imported nights can share a date.
    if job.night is None and len(job.verdicts_from or []) == 1:
        same &= table["time_utc"] == labels["time_utc"][row]
    return np.flatnonzero(same)
