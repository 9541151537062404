"""Turning what a step returned into the tables and counts that are stored for it."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._flagging import reasons_by_row
from edges_archive.store._files import Columns, to_arrow

# Notes that count something, and so add up over several calls of a step.
_COUNTS = ("values_flagged", "values", "rows_flagged", "rows")


def with_channel_flags(output: Output) -> Output:
    """Replace a step's mask of new flags with the rows of ``channel_flags``, and their count."""
    if output.flags is None or output.spectra is None:
        return output
    table = _channel_flag_rows(output.spectra, output.flags)
    counts = {"values_flagged": int(output.flags.sum()), "values": output.flags.size}
    return dataclasses.replace(
        output,
        flags=None,
        tables={**output.tables, "channel_flags": table},
        notes={**output.notes, **counts},
    )


def with_night_flags(output: Output, name: str) -> Output:
    """Add a filter's verdicts on averaged spectra as the rows of ``night_flags``."""
    spectra = output.spectra
    assert spectra is not None
    flagged = spectra.flags[name][:, 0]
    statistic = spectra.aux[f"{name}_statistic"]
    table = {**row_labels(spectra), "statistic": statistic, "flagged": flagged}
    counts = {"rows_flagged": int(flagged.sum()), "rows": len(flagged)}
    return dataclasses.replace(output, tables={"night_flags": table}, notes=counts)


def with_reasons(
    output: Output, job: StepJob, spectra: Spectra, arguments: Sequence[object]
) -> Output:
    """Note the reasons that people gave for a step's flags, for the view ``run_nights``.

    They are keyed by the night if it is raw, and otherwise by each spectrum's time stamp.
    """
    reasons: dict[str, list[str]] = {}
    for row, texts in reasons_by_row(job.record.function, spectra, arguments).items():
        key = job.night or str(spectra.time_utc[row].astype("datetime64[s]"))
        reasons[key] = list(dict.fromkeys([*reasons.get(key, []), *texts]))
    if not reasons:
        return output
    return dataclasses.replace(output, notes={**output.notes, "reasons": reasons})


def without_spectra(output: Output) -> Output:
    """Return the tables, notes and warnings of one call of a step."""
    return dataclasses.replace(with_channel_flags(output), spectra=None)


def joined_outputs(parts: list[Output]) -> Output:
    """Join the tables, notes and warnings of several calls of one step."""
    notes = {key: value for part in parts for key, value in part.notes.items()}
    for key in _COUNTS:
        if key in notes:
            notes[key] = sum(part.notes.get(key, 0) for part in parts)
    warnings = [warning for part in parts for warning in part.warnings]
    return Output(tables=_stacked_tables(parts), notes=notes, warnings=warnings)


def survivor_counts(spectra: Spectra) -> dict[str, int]:
    """Count what is left after a step, for summaries and for saying which step left nothing."""
    alive = ~spectra.flagged.all(axis=1)
    counts = {"rows_left": int(alive.sum())}
    nights = spectra.aux.get("night")
    if nights is not None and not np.isnat(nights).any():
        counts["by_night"] = True
        # Two imported nights can share a date. The LST bins of one night always do.
        if "lst_bin_hours" in spectra.aux:
            counts["nights_left"] = len(set(nights[alive]))
        else:
            counts["nights_left"] = counts["rows_left"]
    if "n_integrations" in spectra.aux:
        counts["cycles_left"] = int(np.nansum(spectra.aux["n_integrations"][alive]))
    return counts


def _channel_flag_rows(spectra: Spectra, flags: Bools) -> Columns:
    rows, channels = np.nonzero(flags)
    labels = row_labels(spectra)
    is_average = "n_integrations" in spectra.aux
    for key in ("file_id", "cycle"):
        if key in spectra.aux and not is_average:
            labels[key] = spectra.aux[key]
    table = {key: values[rows] for key, values in labels.items()}
    return {"freq_mhz": spectra.freq_mhz[channels], **table}


def _stacked_tables(parts: list[Output]) -> dict[str, Mapping[str, object]]:
    stacked: dict[str, Mapping[str, object]] = {}
    for name in dict.fromkeys(name for part in parts for name in part.tables):
        pieces = [to_arrow(name, part.tables[name]) for part in parts if name in part.tables]
        table = pa.concat_tables(pieces, promote_options="permissive")
        stacked[name] = {key: table[key].combine_chunks() for key in table.column_names}
    return stacked
