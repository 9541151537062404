"""The reducers: a night's cycles to one spectrum, to one for each LST bin, or to one block."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import band_slice, same_channels
from edges_archive.analysis.averaging import LstBins, RunningAverage, Weighting
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._averaging.labels import averaged, labels_of, mean_labels
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Band,
    Settings,
    all_flags,
    check_ranges,
    need_unit,
    sample_counts,
)


def _reads(settings: Settings) -> Band | None:
    return settings["band_mhz"]


@step(version="1", reads=_reads, check=check_ranges)
def average_cycles(
    chunks: Iterable[Spectra],
    *,
    band_mhz: Band | None = None,
    weighting: Weighting = "flagged_samples",
) -> Spectra:
    """Average each night's kept cycles, within `band_mhz` if that is given.

    If the cycles carry models, the result is their plain mean plus the weighted residuals. Its
    time, LST and auxiliary readings are the cycles' means.
    """
    return _reduce(chunks, band_mhz, weighting, None)


@step(version="1", reads=_reads, check=check_ranges)
def gather(chunks: Iterable[Spectra], *, band_mhz: Band | None = None) -> Spectra:
    """Join each night's kept cycles without averaging them, within `band_mhz` if that is given.

    The whole night is then in memory, and is stored again by every later step.
    """
    cycles = Spectra.join(chunk.select(band_mhz=band_mhz) for chunk in chunks)
    return cycles.replace(aux={"n_integrations": 1, **cycles.aux})


def _check_bins(settings: Settings) -> None:
    check_ranges(settings)
    LstBins(settings["width_hours"], settings["first_hours"], settings["last_hours"])


@step(version="1", reads=_reads, check=_check_bins)
def bin_lst(
    chunks: Iterable[Spectra],
    *,
    width_hours: float = 1.0,
    first_hours: float = 0.0,
    last_hours: float = 24.0,
    band_mhz: Band | None = None,
    weighting: Weighting = "flagged_samples",
) -> Spectra:
    """Average each night's kept cycles in bins of LST, as `average_cycles` does for a whole night.

    The bins run from `first_hours` to `last_hours`, across 24 h if need be. Each includes its lower
    edge, a last incomplete one is dropped, and an empty one is flagged.
    """
    return _reduce(chunks, band_mhz, weighting, LstBins(width_hours, first_hours, last_hours))


class _Night:
    """The running sums of one night, for each of its bins."""

    def __init__(self, first: Spectra, n_channels: int, weighting: Weighting, n_bins: int) -> None:
        self.sums = [RunningAverage(n_channels, weighting) for _ in range(n_bins)]
        self.labels = [[labels_of(first, slice(0))] for _ in range(n_bins)]

    def add(self, chunk: Spectra, rows: Any, band: slice, number: int) -> None:
        planes: list[Any] = [chunk.data, sample_counts(chunk), all_flags(chunk), chunk.model]
        used = self.sums[number].add(*(p[rows, band] if np.ndim(p) else p for p in planes))
        self.labels[number].append(labels_of(chunk, np.arange(len(chunk))[rows][used]))


def _reduce(
    chunks: Iterable[Spectra], band_mhz: Band | None, weighting: Weighting, bins: LstBins | None
) -> Spectra:
    nights: dict[Any, _Night] = {}
    like = None
    for chunk in chunks:
        need_unit(chunk, "K", "q")
        band = band_slice(chunk.freq_mhz, band_mhz) if band_mhz else slice(None)
        like = chunk.select(slice(0), band_mhz=band_mhz) if like is None else like
        if not same_channels(chunk.freq_mhz[band], like.freq_mhz) or chunk.unit != like.unit:
            raise ValueError(f"cannot average {chunk} with cycles on other channels or units")
        dates = row_labels(chunk)["night"].tolist()
        numbers = bins.index(chunk.lst_hours).tolist() if bins else [0] * len(chunk)
        keys = list(zip(dates, numbers, strict=True))
        for night, number in (distinct := dict.fromkeys(keys)):
            if night not in nights:
                nights[night] = _Night(chunk, len(like.freq_mhz), weighting, len(bins or [0]))
            rows = [key == (night, number) for key in keys] if len(distinct) > 1 else slice(None)
            if number >= 0:
                nights[night].add(chunk, rows, band, number)
    if like is None or not nights:
        raise ValueError("there are no cycles to average")
    return _rows(like, nights, bins)


def _rows(like: Spectra, nights: dict[Any, _Night], bins: LstBins | None) -> Spectra:
    means, labels = [], []
    for date, night in nights.items():
        for number, (sums, parts) in enumerate(zip(night.sums, night.labels, strict=True)):
            row = mean_labels(parts) | {"night": np.datetime64(date, "D")}
            if bins:
                centre = bins.centres_hours[number]
                row |= {"lst_bin_hours": centre, "lst_bin_width_hours": bins.width_hours}
            means.append(sums.result())
            labels.append(row)
    return averaged(like, means, labels)
