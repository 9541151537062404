"""The data that a recipe selected, night by night, with their times and instruments."""

from pathlib import Path

import numpy as np

from edges_archive.analysis._basics import Times
from edges_archive.analysis.pipeline._definition import SELECT
from edges_archive.catalog import unpack_rows
from edges_archive.store._files import Columns, read_table, to_columns
from edges_archive.store._journal import Bindings, BoundNight, BoundRows, State

# Some rows of one ingested file, or one night of another run.
SelectedPart = BoundRows | BoundNight


class SelectedData:
    """What one run selected. Files are opened only when a time or an instrument is asked for."""

    def __init__(self, root: Path, state: State, bindings: Bindings) -> None:
        self.root = root
        self.state = state
        self.rows = bindings.rows.get(SELECT, [])
        self.run_nights = bindings.run_nights
        self.flags = bindings.flags
        self.nights: dict[str, list[SelectedPart]] = {}
        parts: list[SelectedPart] = [*self.rows, *self.run_nights]
        for part in parts:
            self.nights.setdefault(part.night, []).append(part)
        self._tables: dict[str, Columns] = {}
        self._sources: dict[tuple[str, int], SelectedData] = {}

    def holds_cycles(self, part: SelectedPart) -> bool:
        """Say whether a part is raw cycles, rather than spectra that are already averaged."""
        if isinstance(part, BoundNight):
            return False
        return any(blob.table == "cycles" for blob in self.state.readings[part.reading_id].blobs)

    def times_utc(self, part: SelectedPart) -> Times:
        """Return the time stamp of each cycle or spectrum of a part."""
        if isinstance(part, BoundNight):
            return np.array([part.time_utc], "datetime64[us]")
        table = self._table(part)
        rows = unpack_rows(part.mask)
        if self.holds_cycles(part):
            return table["time_utc"][rows]
        # An imported spectrum is a block of lines, one for each channel.
        blocks, first_lines = np.unique(table["block"], return_index=True)
        return table["time_utc"][first_lines[blocks.searchsorted(rows)]]

    def night_times_utc(self, night: str) -> Times:
        """Return the time stamps of everything that is selected in a night, in order."""
        return np.sort(np.concatenate([self.times_utc(part) for part in self.nights[night]]))

    def instrument(self, part: SelectedPart) -> str | None:
        """Return the instrument that took a part's data, if that is known."""
        if isinstance(part, BoundNight):
            source = self.source_of(part)
            if part.night not in source.nights:
                return None
            return source.instrument(source.nights[part.night][0])
        if self.holds_cycles(part):
            return self._table(part)["instrument"][0]
        file_id = self.state.readings[part.reading_id].file_id
        for path in self.state.current_paths(file_id):
            return self.state.occurrences[file_id, path].role.instrument
        return None

    def sources(self, part: BoundRows) -> list[str | None]:
        """Return what each cycle of a part measured: the antenna, or a load."""
        return self._table(part)["source"][unpack_rows(part.mask)].tolist()

    def source_of(self, part: BoundNight) -> "SelectedData":
        """Return what was selected by the run that a night comes from."""
        key = (part.run, part.version)
        if key not in self._sources:
            run = self.state.runs.get(key) or self.state.retracted_runs.get(key)
            self._sources[key] = SelectedData(
                self.root, self.state, run.bindings if run else Bindings()
            )
        return self._sources[key]

    def _table(self, part: BoundRows) -> Columns:
        if part.reading_id not in self._tables:
            if self.holds_cycles(part):
                name, columns = "cycles", ["time_utc", "instrument", "source"]
            else:
                name, columns = "imported_spectra", ["time_utc", "block"]
            blob = next(b for b in self.state.readings[part.reading_id].blobs if b.table == name)
            self._tables[part.reading_id] = to_columns(read_table(self.root, blob, columns))
        return self._tables[part.reading_id]


def iso_time(time_utc: np.datetime64) -> str:
    """Return a time as the journal spells it."""
    return str(time_utc.astype("datetime64[us]")).removesuffix(".000000")
