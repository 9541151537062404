"""Recognising the same cycles in two forms, such as an ACQ file and its GSH5 conversion.

Two cycles are copies if they have the same time and the same Q. Of two files with copies, the
one with the larger share of flagged values counts, so that flags are kept whichever came first.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis.pipeline._definition import Cycles
from edges_archive.ingest._engine.cycles import cycles_blob
from edges_archive.store._journal import Reading

# So many channels of each cycle are compared. Independent spectra differ in every one.
_MOST_COMPARED = 64
# Wide enough for a copy in single precision, and a hundred times below the noise of one cycle.
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class Copies:
    """Which cycles of two files are copies of the other's, as a mask for each file."""

    ours: NDArray[np.bool_]
    theirs: NDArray[np.bool_]
    ours_is_better: bool
    # Whether the worse copy has flags that the better one lacks.
    loses_flags: bool
    # Whether the better copy has only part of the other's band.
    loses_channels: bool


@dataclass(frozen=True)
class _CycleSample:
    number: int
    time_utc: np.datetime64
    polarisation: str
    # Q in the compared channels, and the flags of all the shared channels, a bit for each.
    q: NDArray[np.float64]
    flag_bits: NDArray[np.uint8]


@dataclass(frozen=True)
class _FileSample:
    cycles: list[_CycleSample]
    n_channels: int
    flagged_share: float


def compare_copies(root: Path, ours: Reading, theirs: Reading) -> Copies:
    """Compare the spectra of two files that share times. ``theirs`` came first."""
    our_freq = next(_spectra(root, ours)).freq_mhz
    their_freq = next(_spectra(root, theirs)).freq_mhz
    our_channels, their_channels = _shared_channels(our_freq, their_freq)
    our_sample = _sample(root, ours, len(our_freq), our_channels)
    their_sample = _sample(root, theirs, len(their_freq), their_channels)
    ours_is_better = _rank(ours, our_sample) > _rank(theirs, their_sample)

    our_mask = np.zeros(cycles_blob(ours).rows, bool)
    their_mask = np.zeros(cycles_blob(theirs).rows, bool)
    loses_flags = False
    for our_cycle, their_cycle in _copied_cycles(our_sample.cycles, their_sample.cycles):
        our_mask[our_cycle.number] = True
        their_mask[their_cycle.number] = True
        if ours_is_better:
            lost = their_cycle.flag_bits & ~our_cycle.flag_bits
        else:
            lost = our_cycle.flag_bits & ~their_cycle.flag_bits
        loses_flags |= bool(lost.any())
    n_unused_channels = len(our_freq) - len(our_channels)
    if ours_is_better:
        n_unused_channels = len(their_freq) - len(their_channels)
    return Copies(
        ours=our_mask,
        theirs=their_mask,
        ours_is_better=ours_is_better,
        loses_flags=loses_flags,
        loses_channels=bool(our_mask.any()) and n_unused_channels > 0,
    )


def _rank(reading: Reading, sample: _FileSample) -> tuple[float, bool, int, str]:
    """Rank a copy: by its flags, then raw files, then wide ones. In a tie the first stays."""
    tie_break = ""
    if sample.flagged_share:
        tie_break = reading.file_id
    return sample.flagged_share, reading.reader == "acq", sample.n_channels, tie_break


def _spectra(root: Path, reading: Reading) -> Iterator[Spectra]:
    numbers = np.arange(cycles_blob(reading).rows)
    return Cycles(root, [(reading, numbers)]).chunks(rows=32)


def _shared_channels(
    our_mhz: NDArray[np.float64], their_mhz: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the positions in each file of the channels that both have."""
    if len(our_mhz) == len(their_mhz) and np.allclose(our_mhz, their_mhz, rtol=1e-4, atol=1e-4):
        # Some converters stretch the axis by one channel, so that it ends on the band's edge.
        return np.arange(len(our_mhz)), np.arange(len(our_mhz))
    nearest = np.searchsorted((their_mhz[1:] + their_mhz[:-1]) / 2, our_mhz)
    spacing_mhz = np.diff(their_mhz).min(initial=1.0)
    is_shared = abs(their_mhz[nearest] - our_mhz) < spacing_mhz / 2
    return np.flatnonzero(is_shared), nearest[is_shared]


def _sample(root: Path, reading: Reading, n_channels: int, shared: NDArray[np.intp]) -> _FileSample:
    """Read a file once, and keep only what is needed to compare it."""
    compared = shared[:: max(1, len(shared) // _MOST_COMPARED)]
    cycles = []
    n_flagged = n_values = 0
    for chunk in _spectra(root, reading):
        flags = _flags_of(chunk)
        n_flagged += int(flags.sum())
        n_values += flags.size
        if len(chunk.freq_mhz) != n_channels:
            continue  # another part of a joined file
        q = _q_of(chunk, compared)
        flag_bits = np.packbits(flags[:, shared], axis=1)
        polarisations = chunk.aux.get("polarisation", [None] * len(chunk))
        for row, number in enumerate(chunk.aux["cycle"]):
            polarisation = str(polarisations[row] or "").lower()
            cycles.append(
                _CycleSample(int(number), chunk.time_utc[row], polarisation, q[row], flag_bits[row])
            )
    return _FileSample(cycles, n_channels, n_flagged / n_values)


def _flags_of(chunk: Spectra) -> NDArray[np.bool_]:
    """Return what someone rejected. Unused channels, which never had a value, do not count."""
    flags = np.zeros(chunk.data.shape, bool)
    for flag_set in chunk.flags.values():
        flags |= flag_set
    return flags | ((chunk.nsamples <= 0) & np.isfinite(chunk.data))


def _q_of(chunk: Spectra, channels: NDArray[np.intp]) -> NDArray[np.float64]:
    values = chunk.data[:, channels]
    if chunk.p_load is not None and chunk.p_noise is not None:
        load = chunk.p_load[:, channels]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (values - load) / (chunk.p_noise[:, channels] - load)
    if chunk.unit == "K":
        return (values - chunk.facts.t_load_k) / chunk.facts.t_ns_k
    return values


def _copied_cycles(
    ours: list[_CycleSample], theirs: list[_CycleSample]
) -> list[tuple[_CycleSample, _CycleSample]]:
    """Return the pairs of cycles that are copies of each other."""
    theirs_by_time = defaultdict(list)
    for cycle in theirs:
        theirs_by_time[cycle.time_utc].append(cycle)
    equal = []
    blank = []
    for cycle in ours:
        for other in theirs_by_time.get(cycle.time_utc, []):
            if len({cycle.polarisation, other.polarisation} - {""}) > 1:
                continue
            both = np.isfinite(cycle.q) & np.isfinite(other.q)
            if not both.any():
                blank.append((cycle, other))
            elif _are_close(cycle.q[both], other.q[both]):
                equal.append((cycle, other))
    if not equal:
        return []
    # A cycle that one copy blanked cannot be compared, so it goes with the rest of its file.
    return equal + blank


def _are_close(ours: NDArray[np.float64], theirs: NDArray[np.float64]) -> bool:
    # Outside the receiver's band Q is noise over noise, which rounding changes by much more.
    is_close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=1e-7)
    return bool(is_close.mean() >= 0.75)
