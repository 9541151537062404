"""Reading the few figures about a night that are in stored files and not in the journal."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

from edges_archive.catalog._sql import parquet_query
from edges_archive.catalog._views import (
    BLOB_NAME_LENGTH,
    FILENAME,
    SPECTRA,
    FilePaths,
    blob_name,
    column,
)
from edges_archive.store._journal import Blob
from edges_archive.store._tables import TABLES

FetchRows = Callable[[str], list[tuple[Any, ...]]]

_SPECTRUM_COLUMNS = (
    *TABLES[SPECTRA].columns,
    column("aux_n_integrations", "Cycles in the average", "float64"),
    column("aux_start_lst_hours", "LST of its first cycle", "float64"),
    column("aux_end_lst_hours", "LST of its last cycle", "float64"),
)


@dataclass(frozen=True)
class SpectrumLabel:
    """One stored spectrum, without its channels."""

    night: date | None
    time_utc: datetime | None
    lst_bin_hours: float | None
    n_integrations: float | None
    start_lst_hours: float | None
    end_lst_hours: float | None
    has_good_channel: bool


@dataclass(frozen=True)
class SpectrumFigure:
    """A number about one spectrum, such as its RMS."""

    night: date | None
    time_utc: datetime | None
    lst_bin_hours: float | None
    value: float | None


@dataclass(frozen=True)
class CycleSpan:
    """When a night's kept cycles were taken, or its selected ones if none was kept."""

    mean_utc: datetime
    start_lst_hours: float | None
    end_lst_hours: float | None


class NightFiles:
    """Reads many files in one query each time, and gives the answers by file name."""

    def __init__(self, fetch: FetchRows, paths: FilePaths) -> None:
        self._fetch = fetch
        self._paths = paths
        self._labels: dict[str, list[SpectrumLabel]] = {}

    def forget(self) -> None:
        """Free what has been read so far."""
        self._labels.clear()

    def labels(self, blobs: Sequence[Blob], *, all_good: bool) -> dict[str, list[SpectrumLabel]]:
        """Return the spectra in each file. If all are known to be good, no channel is read."""
        has_good_channel = """coalesce(list_bool_or([
            channel[1] = 0 AND isfinite(channel[2]) AND channel[3] > 0
            FOR channel IN list_zip(flag_bits, data, nsamples)
        ]), false)"""
        if all_good:
            has_good_channel = "true"
        unread = [blob for blob in blobs if blob_name(blob) not in self._labels]
        rows = self._rows(
            unread,
            f"""
            SELECT
                name, night, time_utc, lst_bin_hours,
                aux_n_integrations, aux_start_lst_hours, aux_end_lst_hours,
                {has_good_channel}
            FROM stored
            """,
        )
        for blob in unread:
            self._labels[blob_name(blob)] = [SpectrumLabel(*row) for row in rows[blob_name(blob)]]
        return {blob_name(blob): self._labels[blob_name(blob)] for blob in blobs}

    def rms_values(self, blobs: Sequence[Blob]) -> dict[str, list[SpectrumFigure]]:
        """Return the RMS of each spectrum, from files of ``night_rms``'s verdicts or of models."""
        rows = self._rows(
            [blob for blob in blobs if blob.table == "night_flags"],
            "SELECT name, night, time_utc, lst_bin_hours, statistic FROM stored",
        )
        rows |= self._rows(
            [blob for blob in blobs if blob.table == SPECTRA],
            """
            SELECT name, night, time_utc, lst_bin_hours, sqrt(list_avg([
                (channel[2] - channel[4]) ** 2
                FOR channel IN list_zip(flag_bits, data, nsamples, model)
                IF channel[1] = 0 AND isfinite(channel[2]) AND channel[3] > 0
            ]))
            FROM stored
            """,
        )
        return {name: [SpectrumFigure(*row) for row in found] for name, found in rows.items()}

    def spans(self, blobs: Sequence[Blob]) -> dict[str, CycleSpan]:
        """Return the span of each file of ``selections``."""
        rows = self._rows(
            blobs,
            """
            SELECT
                name,
                make_timestamp(avg(epoch_us(time_utc))::BIGINT),
                arg_min(lst_hours, time_utc),
                arg_max(lst_hours, time_utc)
            FROM stored
            GROUP BY name, kept
            ORDER BY kept DESC
            """,
        )
        # The kept cycles come first.
        return {name: CycleSpan(*found[0]) for name, found in rows.items()}

    def _rows(self, blobs: Sequence[Blob], select: str) -> dict[str, list[tuple[Any, ...]]]:
        """Run a query over files of one table, called ``stored``. Its first column is ``name``."""
        rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        if not blobs:
            return rows
        table = blobs[0].table
        columns = _SPECTRUM_COLUMNS if table == SPECTRA else TABLES[table].columns
        # Each column that is declared costs time in every file.
        columns = tuple(column for column in columns if re.search(rf"\b{column.name}\b", select))
        sql = f"""
            WITH stored AS (
                SELECT *, right(filename, {BLOB_NAME_LENGTH}) AS name
                FROM ({parquet_query(self._paths.of(blobs), (*columns, FILENAME))})
            )
            {select}
        """
        for name, *values in self._fetch(sql):
            rows[name].append(tuple(values))
        return rows
