"""Exact sums over a night's kept cycles, from which the next average can start.

A new threshold changes a few cycles, scattered through the night. Reading only those is many times
quicker than reading all. But a sum of floats depends on its order, and so would depend on which
run came before. Each temperature is therefore rounded to a nanokelvin and summed as an integer.
Cycles can then be added and taken away in any order, and the result is the same to the last bit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.pipeline._definition import Cycles
from edges_archive.analysis.pipeline._execution.cycle_reading import ChunkSteps, read_chunks
from edges_archive.analysis.pipeline._execution.worker_context import CYCLE_SUMS, WorkerContext
from edges_archive.analysis.pipeline._planning import StepJob
from edges_archive.store._files import Columns

_UNIT_K = 2.0**-30
_LARGEST_K = 2.0**21
# Adding this to a smaller number leaves that number, in units of _UNIT_K, in the float's low bits.
_OFFSET_K = 3 * _LARGEST_K
_OFFSET_BITS = np.float64(_OFFSET_K).view(np.int64)
# With more cycles than this, a sum of the largest temperatures would not fit in 64 bits.
_MOST_CYCLES = 4095
# A night with fewer values than this is averaged in less time than its sums take to store.
_FEWEST_VALUES = 1 << 20
# These steps treat each value alike whatever the other cycles are, and flag nothing.
_PLAIN_STEPS = ("dicke", "weather")

# A cycle, as the id of its file's reading and its number in that file.
_CycleKey = tuple[str, int]


@dataclass(frozen=True)
class NightSums:
    """The sum of each channel over some cycles, in units of 2^-30 K."""

    freq_mhz: Floats
    totals: NDArray[np.int64]
    cycles: frozenset[_CycleKey]

    def average(self, labelled: Spectra) -> Spectra:
        """Return the mean spectrum, with the time, readings and facts of ``labelled``."""
        count = len(self.cycles)
        mean_k = self.totals / count * _UNIT_K
        return labelled.replace(freq_mhz=self.freq_mhz, data=mean_k, nsamples=float(count))

    def table(self, values_key: str) -> dict[str, object]:
        """Return the one row of ``cycle_sums``."""
        cycles = sorted(self.cycles)
        return {
            "values_key": values_key,
            "reading_ids": [[reading_id for reading_id, _ in cycles]],
            "cycles": np.array([[number for _, number in cycles]], np.int32),
            "totals": self.totals[None],
        }


class CycleSummer:
    """Sums one night. ``chain`` is its steps on cycles that are no filters, the average last."""

    def __init__(self, context: WorkerContext, steps: ChunkSteps, chain: list[StepJob]) -> None:
        self._context = context
        self._steps = steps
        self._chain = chain

    def sums_of(self, kept: Cycles) -> NightSums | None:
        """Return the kept cycles' sums, or None if they must be averaged in the ordinary way."""
        if not self._is_plain_average() or len(kept) > _MOST_CYCLES:
            return None
        reading_ids = {one.file_id: one.reading_id for one in self._context.readings.values()}
        aux = kept.rows.aux
        if aux["n_channels"].sum() < _FEWEST_VALUES:
            return None
        wanted = frozenset(
            zip(map(reading_ids.__getitem__, aux["file_id"]), aux["cycle"].tolist(), strict=True)
        )
        if not all(self._has_tiles(reading_id) for reading_id in {key[0] for key in wanted}):
            return None
        freq_mhz = next(read_chunks(kept.select(slice(1)), self._chain)).freq_mhz
        if len(kept) * len(freq_mhz) < _FEWEST_VALUES:
            return None
        start = self._nearest_earlier(wanted, freq_mhz)
        added = self._total(wanted - start.cycles, freq_mhz)
        removed = self._total(start.cycles - wanted, freq_mhz)
        if added is None or removed is None:
            return None
        return NightSums(freq_mhz, start.totals + added - removed, wanted)

    def _is_plain_average(self) -> bool:
        *transforms, reducer = self._chain
        functions = [job.record.function for job in transforms]
        return (
            reducer.record.function == "average_cycles"
            and reducer.step_node.settings["weighting"] == "flagged_samples"
            and "dicke" in functions
            and all(function in _PLAIN_STEPS for function in functions)
        )

    def _has_tiles(self, reading_id: str) -> bool:
        """Say whether a file holds raw powers, which come with no flags and no sample counts."""
        reading = self._context.readings.get(reading_id)
        return reading is not None and any(blob.table == "tiles" for blob in reading.blobs)

    def _nearest_earlier(self, wanted: frozenset[_CycleKey], freq_mhz: Floats) -> NightSums:
        """Return the stored sums that leave the fewest cycles to read, or else sums of nothing."""
        nearest = NightSums(freq_mhz, np.zeros(len(freq_mhz), np.int64), frozenset())
        for table in self._earlier_tables():
            if table["values_key"][0] != self._chain[-1].values_key:
                continue
            if not all(map(self._has_tiles, set(table["reading_ids"][0]))):
                continue
            cycles = frozenset(
                zip(table["reading_ids"][0], table["cycles"][0].tolist(), strict=True)
            )
            is_alike = len(table["totals"][0]) == len(freq_mhz)
            if is_alike and len(cycles ^ wanted) < len(nearest.cycles ^ wanted):
                nearest = NightSums(freq_mhz, table["totals"][0], cycles)
        return nearest

    def _earlier_tables(self) -> list[Columns]:
        step_id = self._chain[-1].record.step_id
        earlier = [same[-1] for same in self._context.earlier_work.values()]
        return [
            self._context.columns(product, blob)
            for product in earlier
            for blob in product.blobs
            if product.step_id == step_id and blob.table == CYCLE_SUMS
        ]

    def _total(self, cycles: frozenset[_CycleKey], freq_mhz: Floats) -> NDArray[np.int64] | None:
        """Sum some cycles. None if one has other channels, or a huge or non-finite value."""
        totals = np.zeros(len(freq_mhz), np.int64)
        if not cycles:
            return totals
        parts = []
        for reading_id in sorted({key[0] for key in cycles}):
            numbers = sorted(number for owner, number in cycles if owner == reading_id)
            parts.append((self._context.readings[reading_id], np.array(numbers, np.int64)))
        shifted = np.empty(len(freq_mhz))
        for chunk in read_chunks(Cycles(self._context.root, parts), self._chain):
            for job in self._chain[:-1]:
                chunk, _ = self._steps.transform(job, chunk)
            if not np.array_equal(chunk.freq_mhz, freq_mhz):
                return None
            if not -_LARGEST_K < chunk.data.min() <= chunk.data.max() < _LARGEST_K:
                return None
            for row in chunk.data:
                totals += np.add(row, _OFFSET_K, out=shifted).view(np.int64)
        # The totals have wrapped round 64 bits on the way, which this undoes too.
        return totals - np.full(len(freq_mhz), _OFFSET_BITS) * len(cycles)


def stand_in(kept: Cycles, freq_mhz: Floats) -> Spectra:
    """Return the kept cycles with one made-up channel, for the steps to work out their labels."""
    rows = kept.rows
    return rows.replace(
        freq_mhz=freq_mhz[:1],
        data=np.zeros((len(rows), 1)),
        unit="q",
        nsamples=1.0,
        p_load=None,
        p_noise=None,
        facts=rows.facts.replace(level="q"),
    )
