"""The mean spectrum of each lab source."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import band_slice, same_channels
from edges_archive.analysis.networks import PRINTED_MHZ
from edges_archive.analysis.pipeline import Cycles, File, Output, Settings, step, warn
from edges_archive.analysis.pipeline.steps._lab.files import choose, distinct, grouped, listed
from edges_archive.analysis.receiver import (
    GUESS_LOAD_K,
    GUESS_NS_K,
    SOURCES,
    ColumnBlock,
    average_load,
    ratio,
    stack,
)

_LAB = "kind IN ('acq', 'gsh5') AND layout IN ('standard', 'release2015') AND source <> 'antenna'"
# Smoothing runs this far past the band, so that the band's edges are smoothed like its middle.
_MARGIN_MHZ = 10.0
_NO_TIME = np.datetime64("NaT", "us")
_WARMUP_S, _BIN_SIZE = 7200.0, 8
# edges3-receiver gives these for raw cycles, whichever kind of spectra it then finds.
_EDGES3_SMOOTH_MHZ, _EDGES3_WARMUP_S = (48.0, 198.0), 0.0


@dataclass(frozen=True)
class _LoadMean:
    """One source's mean Q. Only raw cycles have times and a warm-up."""

    spectrum: Spectra
    n_integrations: int | None
    start_utc: np.datetime64 = _NO_TIME
    first_utc: np.datetime64 = _NO_TIME
    last_utc: np.datetime64 = _NO_TIME
    warmup: ColumnBlock | None = None


def _check(settings: Settings) -> None:
    low, high = settings["band_mhz"]
    if not 0 < low < high:
        raise ValueError("band_mhz must be a lower and a higher frequency, above 0")
    first, last = settings["smooth_range_mhz"] or (low, high)
    if first > low or last < high:
        raise ValueError("smooth_range_mhz must contain band_mhz")
    if settings["warmup_s"] < 0 or settings["bin_size"] < 1:
        raise ValueError("warmup_s must not be negative, and bin_size must be at least 1")


@step(version="1", provides="loads", check=_check)
def loads(
    files: Annotated[list[File], _LAB],
    cycles: Annotated[Cycles | None, f"file_id IN (SELECT file_id FROM files WHERE {_LAB})"],
    *,
    observation: str | None = None,
    join_observations: bool = False,
    runs: dict[str, int] | None = None,
    band_mhz: tuple[float, float] = (50.0, 100.0),
    warmup_s: float = _WARMUP_S,
    smooth_range_mhz: tuple[float, float] | None = None,
    bin_size: int = _BIN_SIZE,
) -> Output:
    """Find each lab source's mean Q in the calibration band, from raw or averaged spectra.

    Parameters
    ----------
    files : list of File
        The spectra of the lab sources.
    cycles : Cycles or None
        The raw cycles of those files.
    observation : str or None
        A lab folder's name, a day such as 2022:316 for EDGES-3, or the folder of averaged spectra.
    join_observations : bool
        Whether to take all that `files` finds as one observation.
    runs : dict of str to int, or None
        The run number to use for a source that has several.
    band_mhz : (float, float)
        The calibration band, in MHz.
    warmup_s : float
        Raw cycles up to this many seconds after a source's first are dropped.
    smooth_range_mhz : (float, float) or None
        The band in MHz over which raw spectra are smoothed; by default `band_mhz` and 10 MHz more.
    bin_size : int
        The number of raw channels in each channel of the result.

    Returns
    -------
    Output
        The tables ``loads`` and ``load_spectra``, and ``load_warmup`` for raw cycles.
    """
    smooth_mhz = smooth_range_mhz or (band_mhz[0] - _MARGIN_MHZ, band_mhz[1] + _MARGIN_MHZ)
    if join_observations:
        label, members = "", files
        if observation and {observation_of(file) for file in files} != {observation}:
            warn("observation has no effect with join_observations; leave one of them out")
    else:
        label, members = _observation(files, observation)
    chosen = _by_source(members, runs or {})
    means: dict[str, _LoadMean] = {}
    for source, own in chosen.items():
        try:
            if any(file.kind == "averaged_spectrum" for file in own):
                mean = _averaged(source, own)
            else:
                kept = _cycles_of(source, own, cycles)
                mean = _raw(source, kept, warmup_s, band_mhz, smooth_mhz, bin_size)
            in_band = _in_band(source, mean.spectrum, band_mhz, means)
        except ValueError as error:
            if source in SOURCES:
                raise
            warn(f"{source} is left out: {error}")
            continue
        means[source] = dataclasses.replace(mean, spectrum=in_band)
    if not any(mean.warmup for mean in means.values()):
        _warn_of_raw_settings(warmup_s, smooth_range_mhz, bin_size)
    notes: dict[str, str | int] = {"observation": label}
    for source, mean in means.items():
        if mean.n_integrations:
            notes[f"{source}_cycles"] = mean.n_integrations
    return Output(tables=_tables(means, chosen, band_mhz), notes=notes)


def _warn_of_raw_settings(
    warmup_s: float, smooth_range_mhz: tuple[float, float] | None, bin_size: int
) -> None:
    usual_warmup_s = _WARMUP_S
    if smooth_range_mhz == _EDGES3_SMOOTH_MHZ:
        usual_warmup_s = _EDGES3_WARMUP_S
    is_changed = {
        "warmup_s": warmup_s != usual_warmup_s,
        "smooth_range_mhz": smooth_range_mhz not in (None, _EDGES3_SMOOTH_MHZ),
        "bin_size": bin_size != _BIN_SIZE,
    }
    for name, changed in is_changed.items():
        if changed:
            warn(f"{name} has no effect on spectra that are already averaged; leave it out")


def observation_of(file: File) -> str:
    """Return the name by which the setting ``observation`` knows a file of spectra."""
    if file.observation:
        return file.observation
    if file.kind != "averaged_spectrum" and file.time_utc:
        return np.datetime64(file.time_utc, "s").item().strftime("%Y:%j")
    return file.path.rpartition("/")[0] or "."


def _observation(files: list[File], wanted: str | None) -> tuple[str, list[File]]:
    found = grouped((file for file in files if file.source), observation_of)
    if not found:
        raise ValueError(f"no source is known for {listed(file.path for file in files)}")
    # Stray files, and copies of a folder, are no reason to make the user choose.
    whole = {
        frozenset(file.file_id for file in members): name
        for name, members in reversed(found.items())
        if set(SOURCES) <= {file.source for file in members}
    }
    names = list(found)
    if whole and wanted is None:
        names = list(whole.values())
    name = choose(names, wanted, "spectra", "loads.observation")
    return name, found[name]


def _by_source(files: list[File], runs: Mapping[str, int]) -> dict[str, list[File]]:
    found = grouped((file for file in files if file.source), lambda file: str(file.source))
    if missing := [source for source in (*SOURCES, *runs) if source not in found]:
        raise ValueError(f"there are spectra of {listed(found)}, but none of {listed(missing)}")
    chosen = {}
    for source in dict.fromkeys([*SOURCES, *sorted(found)]):
        by_run = grouped(found[source], lambda file: file.run_number)
        run = runs.get(source, next(iter(by_run)))
        if run not in by_run or (len(by_run) > 1 and source not in runs):
            raise ValueError(
                f"{source} has spectra of runs {listed(by_run)}; "
                f"choose one with --set loads.runs.{source}=N"
            )
        chosen[source] = distinct(by_run[run])
    return chosen


def _averaged(source: str, files: list[File]) -> _LoadMean:
    if len(files) > 1:
        raise ValueError(
            f"{source} has several spectra: {listed(file.path for file in files)}; "
            "choose with --set loads.files=SQL"
        )
    table, count = files[0].table("averaged_spectra"), files[0].metadata.get("n_integrations")
    nsamples = (table["weight"] > 0) * float(count or 1)
    t_ns_k, t_load_k = files[0].options.get("dicke_scale", (GUESS_NS_K, GUESS_LOAD_K))
    facts = Facts(level="approximate", t_ns_k=t_ns_k, t_load_k=t_load_k)
    spectrum = Spectra(table["freq_mhz"], table["temperature_k"], nsamples=nsamples, facts=facts)
    return _LoadMean(spectrum.replace(data=ratio(spectrum), unit="q"), count)


def _cycles_of(source: str, files: list[File], cycles: Cycles | None) -> Cycles:
    if cycles is not None:
        own = cycles.select(np.isin(cycles.rows.aux["file_id"], [file.file_id for file in files]))
        if len(own):
            return own
    raise ValueError(f"loads.cycles selects no cycle of {source} ({files[0].path})")


def _raw(
    source: str,
    cycles: Cycles,
    warmup_s: float,
    band_mhz: tuple[float, float],
    smooth_mhz: tuple[float, float],
    bin_size: int,
) -> _LoadMean:
    times = cycles.rows.time_utc
    elapsed_s = (times - times[0]) / np.timedelta64(1, "s")
    kept = (elapsed_s > warmup_s) | (warmup_s == 0)
    if not kept.any():
        raise ValueError(
            f"the warm-up cut of {warmup_s:g} s left no cycle of {source}, whose {len(times)} "
            f"cycles span {elapsed_s[-1]:g} s; shorten it with --set loads.warmup_s=SECONDS"
        )
    levels: list[float] = []

    def warm_chunks() -> Iterator[Spectra]:
        for chunk in cycles.chunks(smooth_mhz):
            q, start = ratio(chunk), len(levels)
            inside = q[:, band_slice(chunk.freq_mhz, band_mhz)]
            counts = np.isfinite(inside).sum(axis=1)
            levels.extend(np.nansum(inside, axis=1) / np.where(counts, counts, np.nan))
            if (rows := kept[start : len(levels)]).any():
                yield Spectra(chunk.freq_mhz, q[rows], unit="q")

    spectrum = average_load(warm_chunks(), smooth_range_mhz=smooth_mhz, bin_size=bin_size)
    return _LoadMean(
        spectrum,
        n_integrations=int(kept.sum()),
        start_utc=times[0],
        first_utc=times[kept][0],
        last_utc=times[-1],
        warmup={"time_utc": times, "elapsed_s": elapsed_s, "q": np.array(levels), "kept": kept},
    )


def _in_band(
    source: str, spectrum: Spectra, band_mhz: tuple[float, float], others: Mapping[str, _LoadMean]
) -> Spectra:
    freq, (low, high) = spectrum.freq_mhz, band_mhz
    reach = np.diff(freq).max(initial=0) + PRINTED_MHZ
    if low < freq[0] - reach or high > freq[-1] + reach:
        raise ValueError(
            f"band_mhz ({low:g}-{high:g}) reaches outside the spectrum of {source} "
            f"({freq[0]:g}-{freq[-1]:g} MHz)"
        )
    cut = spectrum.select(band_mhz=band_mhz)
    if cut.flagged.all():
        raise ValueError(f"the spectrum of {source} has no usable channel in the band")
    for name, other in others.items():
        if not same_channels(cut.freq_mhz, other.spectrum.freq_mhz):
            raise ValueError(f"the spectra of {name} and {source} are on different channels")
        cut = cut.replace(freq_mhz=other.spectrum.freq_mhz)
    return cut


def _tables(
    means: Mapping[str, _LoadMean], files: Mapping[str, list[File]], band_mhz: tuple[float, float]
) -> dict[str, Mapping[str, object]]:
    spectra: list[ColumnBlock] = []
    warmups: list[ColumnBlock] = []
    for source, mean in means.items():
        spectra.append(
            {
                "source": source,
                "freq_mhz": mean.spectrum.freq_mhz,
                "q": mean.spectrum.data[0],
                "nsamples": mean.spectrum.nsamples[0],
            }
        )
        if mean.warmup:
            warmups.append({"source": source, **mean.warmup})
    tables: dict[str, Mapping[str, object]] = {
        "loads": {
            "source": list(means),
            "observation": [files[source][0].observation for source in means],
            "run_number": [files[source][0].run_number for source in means],
            "n_integrations": [mean.n_integrations for mean in means.values()],
            "start_utc": np.array([mean.start_utc for mean in means.values()]),
            "first_utc": np.array([mean.first_utc for mean in means.values()]),
            "last_utc": np.array([mean.last_utc for mean in means.values()]),
            "low_mhz": [band_mhz[0]] * len(means),
            "high_mhz": [band_mhz[1]] * len(means),
        },
        "load_spectra": stack(spectra),
    }
    if warmups:
        tables["load_warmup"] = stack(warmups)
    return tables
