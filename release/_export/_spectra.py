"""Between blocks of ``Spectra`` and tables with a row per channel."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.store._files import Columns, to_columns
from edges_archive.store._support import ArchiveError

_LABELS = ("file_id", "cycle", "polarisation")


def q_of(spectra: Spectra) -> Floats:
    """Return the three-position ratio of raw or uncalibrated spectra; NaN where it is 0/0."""
    if spectra.unit == "q":
        return spectra.data
    if spectra.unit != "power" or spectra.p_load is None or spectra.p_noise is None:
        raise ArchiveError("these spectra do not have the three switch positions")
    span = spectra.p_noise - spectra.p_load
    return (spectra.data - spectra.p_load) / np.where(span == 0, np.nan, span)


def long_rows(chunks: Iterable[Spectra]) -> pa.RecordBatchReader:
    """Return cycles as a stream with a row per cycle and channel. There is at least one."""
    stream = map(_long_batch, chunks)
    first = next(stream)

    def checked(batch: pa.RecordBatch) -> pa.RecordBatch:
        if batch.schema != first.schema:
            raise ArchiveError("the selected cycles differ in unit; narrow --where to one kind")
        return batch

    return pa.RecordBatchReader.from_batches(
        first.schema, itertools.chain([first], map(checked, stream))
    )


def blocks_of(rows: pa.RecordBatchReader) -> Iterator[Columns]:
    """Split a table wherever its frequency does not increase, or its file or its time changes."""
    keys = [key for key in ("file_id", "time_utc", "quantity") if key in rows.schema.names]
    rest = rows.schema.empty_table()
    for batch in rows:
        table = pa.concat_tables([rest, pa.Table.from_batches([batch])])
        freq = table["freq_mhz"].cast(pa.float64()).to_numpy()
        if not np.isfinite(freq).all():
            raise ArchiveError("freq_mhz is null in some rows")
        ends = np.diff(freq) <= 0
        for key in keys:
            codes = table[key].combine_chunks().dictionary_encode(null_encoding="encode").indices
            ends |= np.diff(codes.to_numpy()) != 0
        edges = [0, *(np.flatnonzero(ends) + 1)]
        yield from (_numbers(table[start:stop]) for start, stop in itertools.pairwise(edges))
        rest = table[edges[-1] :]
    if len(rest):
        yield _numbers(rest)


def spectrum_of(block: Columns) -> Spectra:
    """Return one block of a table with ``freq_mhz`` and ``temperature_k`` as a spectrum."""
    # These are the same in every row of a block.
    labels = {key: values[:1] for key, values in block.items()}
    return Spectra(
        block["freq_mhz"],
        block["temperature_k"],
        time_utc=labels.get("time_utc", "NaT"),
        lst_hours=labels.get("lst_hours", np.nan),
        nsamples=block.get("nsamples", block.get("weight", 1.0)),
        model=block.get("model_k"),
        flags={"flagged": np.asarray(block.get("flagged", False), bool)},
        aux={key: labels[key] for key in ("night", "n_integrations") if key in labels},
    )


def _numbers(table: pa.Table) -> Columns:
    """Return numpy columns. SQL makes decimals of literals such as 0.5."""
    fields = [f.with_type(pa.float64()) if pa.types.is_decimal(f.type) else f for f in table.schema]
    return to_columns(table.cast(pa.schema(fields)))


def _long_batch(spectra: Spectra) -> pa.RecordBatch:
    row = pa.array(np.repeat(np.arange(len(spectra), dtype=np.int32), len(spectra.freq_mhz)))
    labels = {key: spectra.aux[key] for key in _LABELS}
    labels |= {"time_utc": spectra.time_utc, "lst_hours": spectra.lst_hours}
    types = {"file_id": pa.string(), "polarisation": pa.string()}
    columns = {key: pa.array(values, types.get(key)).take(row) for key, values in labels.items()}
    planes = {"freq_mhz": np.broadcast_to(spectra.freq_mhz, spectra.data.shape), **_planes(spectra)}
    return pa.record_batch(
        columns | {key: pa.array(plane.ravel(), from_pandas=True) for key, plane in planes.items()}
    )


def _planes(spectra: Spectra) -> dict[str, Floats | Bools]:
    name = {"power": "p_source", "q": "q", "K": "temperature_k"}[spectra.unit]
    planes: dict[str, Floats | Bools] = {name: spectra.data}
    if spectra.unit == "power" and spectra.p_load is not None and spectra.p_noise is not None:
        planes |= {"p_load": spectra.p_load, "p_noise": spectra.p_noise, "q": q_of(spectra)}
    return {**planes, "nsamples": spectra.nsamples, "flagged": spectra.flagged}
