"""The reducers: a night's cycles to one spectrum, to one for each LST bin, or to one block."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Band, band_slice, common_facts, same_channels
from edges_archive.analysis.averaging import LstBins, RunningAverage, Weighting
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._averaging.labels import averaged, labels_of, mean_labels
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    AFTER_DICKE,
    all_flags,
    check_ranges,
    sample_counts,
    warn_of_ignored_flags,
)


def _reads(settings: Settings) -> Band | None:
    return settings["band_mhz"]


def _to_averages(facts: Facts, settings: Settings) -> Facts:
    if facts.counts == "weights":
        warn(
            "these are nights already, so it only merges those that share a date, whatever their "
            "numbers of cycles; to average the nights, use average_nights"
        )
    return facts.replace(rows="average")


@step(version="1", reads=_reads, check=check_ranges, needs=AFTER_DICKE, changes=_to_averages)
def average_cycles(
    chunks: Iterable[Spectra],
    *,
    band_mhz: Band | None = None,
    weighting: Weighting = "flagged_samples",
) -> Spectra:
    """Average each night's kept cycles.

    If the cycles carry models, the result is the models' plain mean plus the weighted residuals.

    Parameters
    ----------
    chunks : Spectra or iterable of Spectra
        The cycles, as Q or in K.
    band_mhz : pair of float, optional
        The band to keep, in MHz. By default, every channel.
    weighting : str
        How a value's flag and sample count weight it.

    Returns
    -------
    Spectra
        A row for each night. Its time, LST and auxiliary readings are the cycles' means.
    """
    return _reduce(chunks, band_mhz, weighting, None)


@step(version="1", reads=_reads, check=check_ranges)
def gather(chunks: Iterable[Spectra], *, band_mhz: Band | None = None) -> Spectra:
    """Join each night's kept cycles without averaging them.

    The whole night is then in memory, and is stored again by every later step.

    Parameters
    ----------
    chunks : Spectra or iterable of Spectra
        The cycles.
    band_mhz : pair of float, optional
        The band to keep, in MHz. By default, every channel.

    Returns
    -------
    Spectra
        A row for each cycle.
    """
    cycles = Spectra.join(chunk.select(band_mhz=band_mhz) for chunk in chunks)
    return cycles.replace(aux={"n_integrations": 1, **cycles.aux})


def _check_bins(settings: Settings) -> None:
    check_ranges(settings)
    LstBins(settings["width_hours"], settings["first_hours"], settings["last_hours"])


def _to_lst_bins(facts: Facts, settings: Settings) -> Facts:
    if not facts.lst_known:
        raise ValueError(
            "these averages do not say which LSTs they cover, so they cannot be put in bins of "
            "LST; bin raw cycles, or skip this step"
        )
    if facts.rows == "average":
        warn("each average goes whole into the bin of its mean LST; to split it, bin its cycles")
    return facts.replace(rows="average")


@step(version="1", reads=_reads, check=_check_bins, needs=AFTER_DICKE, changes=_to_lst_bins)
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

    Each bin includes its lower edge. A last, incomplete bin is dropped.

    Parameters
    ----------
    chunks : Spectra or iterable of Spectra
        The cycles, as Q or in K.
    width_hours : float
        The width of a bin, in hours of LST.
    first_hours : float
        The LST at which the first bin starts, in hours.
    last_hours : float
        The LST at which the bins end, in hours. It may lie across 24 h from the start.
    band_mhz : pair of float, optional
        The band to keep, in MHz. By default, every channel.
    weighting : str
        How a value's flag and sample count weight it.

    Returns
    -------
    Spectra
        A row for each night and bin. An empty bin is flagged.
    """
    return _reduce(chunks, band_mhz, weighting, LstBins(width_hours, first_hours, last_hours))


class _Bin:
    """The running sums and the labels of one night, or of one of its bins of LST."""

    def __init__(self, like: Spectra, weighting: Weighting) -> None:
        self.sums = RunningAverage(len(like.freq_mhz), weighting)
        # An empty start, so that a bin with no cycles still has every label.
        self.labels = [labels_of(like, slice(0))]

    def add(self, chunk: Spectra, rows: Any, band: slice) -> None:
        def part(plane: Any) -> Any:
            return plane[rows, band] if np.ndim(plane) else plane

        flags = part(all_flags(chunk))
        used = self.sums.add(part(chunk.data), part(sample_counts(chunk)), flags, part(chunk.model))
        self.labels.append(labels_of(chunk, np.arange(len(chunk))[rows][used]))
        if flags is not None and chunk.model is None and _differ_by_row(flags[used]):
            warn(
                "the cycles' flags differ and they have no model, so the sky's drift leaves steps "
                "in their average; put a fit_model step before this one"
            )


def _differ_by_row(flags: Any) -> bool:
    return bool((flags != flags[:1]).any())


def _reduce(
    chunks: Iterable[Spectra], band_mhz: Band | None, weighting: Weighting, bins: LstBins | None
) -> Spectra:
    nights: dict[datetime.date | None, list[_Bin]] = {}
    n_bins = len(bins) if bins else 1
    like = None
    for chunk in chunks:
        band = band_slice(chunk.freq_mhz, band_mhz) if band_mhz else slice(None)
        warn_of_ignored_flags(chunk, weighting)
        if like is None:
            like = chunk.select(slice(0), band_mhz=band_mhz)
        if not same_channels(chunk.freq_mhz[band], like.freq_mhz) or chunk.unit != like.unit:
            raise ValueError(f"cannot average {chunk} with cycles on other channels or units")
        if chunk.facts != like.facts:
            like = like.replace(facts=common_facts(like.facts, chunk.facts))
        dates = row_labels(chunk)["night"].tolist()
        numbers = [0] * len(chunk)
        if bins:
            numbers = bins.index(chunk.lst_hours).tolist()
        places = list(zip(dates, numbers, strict=True))
        for date, number in dict.fromkeys(places):
            if date not in nights:
                nights[date] = [_Bin(like, weighting) for _ in range(n_bins)]
            if number < 0:
                continue
            rows = np.array([place == (date, number) for place in places])
            # A slice spares a copy of the chunk.
            nights[date][number].add(chunk, slice(None) if rows.all() else rows, band)
    if like is None or not nights:
        raise ValueError("there are no cycles to average")
    return _as_spectra(like, nights, bins)


def _as_spectra(
    like: Spectra, nights: dict[datetime.date | None, list[_Bin]], bins: LstBins | None
) -> Spectra:
    means, labels = [], []
    for date, night in nights.items():
        for number, one in enumerate(night):
            row = mean_labels(one.labels)
            row["night"] = np.datetime64(date, "D")
            if bins:
                row["lst_bin_hours"] = bins.centres_hours[number]
                row["lst_bin_width_hours"] = bins.width_hours
            means.append(one.sums.result())
            labels.append(row)
    return averaged(like, means, labels)
