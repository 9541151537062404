"""The mean spectrum of each lab source."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import band_slice, same_channels
from edges_archive.analysis.networks import PRINTED_MHZ
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Cycles, File, Output
from edges_archive.analysis.pipeline.steps._lab.files import choose, distinct, grouped, listed
from edges_archive.analysis.receiver import SOURCES, average_load, ratio, stack

Band = tuple[float, float]

_LAB = "kind IN ('acq', 'gsh5') AND layout IN ('standard', 'release2015') AND source <> 'antenna'"
# Smoothing runs this far past the band, so that the band's edges are smoothed like its middle.
_MARGIN_MHZ = 10.0
_NO_TIME = np.datetime64("NaT", "us")


@dataclass(frozen=True)
class _Mean:
    spectrum: Spectra
    n_integrations: int | None
    times: tuple[Any, Any, Any] = (_NO_TIME, _NO_TIME, _NO_TIME)
    warmup: Mapping[str, Any] | None = None


def _check(settings: Mapping[str, Any]) -> None:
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
    band_mhz: Band = (50.0, 100.0),
    warmup_s: float = 7200.0,
    smooth_range_mhz: Band | None = None,
    bin_size: int = 8,
) -> Output:
    """Find each lab source's mean Q in the calibration band, from raw or averaged spectra.

    `observation` is a lab folder's name, a day such as 2022:316 for EDGES-3, or the folder of
    averaged spectra; `join_observations` takes all that `files` finds as one. `runs` maps a source
    to its run number. The rest applies to raw cycles: a source's first `warmup_s` are dropped, and
    the mean is smoothed over `smooth_range_mhz` (the band and 10 MHz more) and thinned by
    `bin_size`.
    """
    smooth_mhz = smooth_range_mhz or (band_mhz[0] - _MARGIN_MHZ, band_mhz[1] + _MARGIN_MHZ)
    label, members = ("", files) if join_observations else _observation(files, observation)
    chosen = _by_source(members, runs or {})
    means: dict[str, tuple[_Mean, Spectra]] = {}
    warnings = []
    for source, own in chosen.items():
        try:
            if any(file.kind == "averaged_spectrum" for file in own):
                mean = _averaged(source, own)
            else:
                kept = _cycles_of(source, own, cycles)
                mean = _raw(source, kept, warmup_s, band_mhz, smooth_mhz, bin_size)
            means[source] = (mean, _in_band(source, mean.spectrum, band_mhz, means))
        except ValueError as error:
            if source in SOURCES:
                raise
            warnings.append(f"{source} is left out: {error}")
    counts = {f"{source}_cycles": mean.n_integrations for source, (mean, _) in means.items()}
    notes = {"observation": label} | {key: count for key, count in counts.items() if count}
    return Output(tables=_tables(means, chosen, band_mhz), notes=notes, warnings=warnings)


def _label(file: File) -> str:
    if file.observation:
        return file.observation
    if file.kind != "averaged_spectrum" and file.time_utc:
        return np.datetime64(file.time_utc, "s").item().strftime("%Y:%j")
    return file.path.rpartition("/")[0] or "."


def _observation(files: list[File], wanted: str | None) -> tuple[str, list[File]]:
    found = grouped((file for file in files if file.source), _label)
    if not found:
        raise ValueError(f"no source is known for {listed(file.path for file in files)}")
    # Stray files, and copies of a folder, are no reason to make the user choose.
    whole = {
        frozenset(file.file_id for file in members): name
        for name, members in reversed(found.items())
        if set(SOURCES) <= {file.source for file in members}
    }
    names = list(whole.values()) if whole and wanted is None else list(found)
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


def _averaged(source: str, files: list[File]) -> _Mean:
    if len(files) > 1:
        raise ValueError(
            f"{source} has several spectra: {listed(file.path for file in files)}; "
            "choose with --set loads.files=SQL"
        )
    table, count = files[0].table("averaged_spectra"), files[0].metadata.get("n_integrations")
    nsamples = (table["weight"] > 0) * float(count or 1)
    spectrum = Spectra(table["freq_mhz"], table["temperature_k"], nsamples=nsamples)
    return _Mean(spectrum.replace(data=ratio(spectrum), unit="q"), count)


def _cycles_of(source: str, files: list[File], cycles: Cycles | None) -> Cycles:
    if cycles is not None:
        own = cycles.select(np.isin(cycles.rows.aux["file_id"], [file.file_id for file in files]))
        if len(own):
            return own
    raise ValueError(f"loads.cycles selects no cycle of {source} ({files[0].path})")


def _raw(
    source: str, cycles: Cycles, warmup_s: float, band_mhz: Band, smooth_mhz: Band, bin_size: int
) -> _Mean:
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
    warmup = {"time_utc": times, "elapsed_s": elapsed_s, "q": np.array(levels), "kept": kept}
    return _Mean(spectrum, int(kept.sum()), (times[0], times[kept][0], times[-1]), warmup)


def _in_band(
    source: str, spectrum: Spectra, band_mhz: Band, others: Mapping[str, tuple[_Mean, Spectra]]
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
    for name, (_, other) in others.items():
        if not same_channels(cut.freq_mhz, other.freq_mhz):
            raise ValueError(f"the spectra of {name} and {source} are on different channels")
        cut = cut.replace(freq_mhz=other.freq_mhz)
    return cut


def _tables(
    means: Mapping[str, tuple[_Mean, Spectra]], files: Mapping[str, list[File]], band_mhz: Band
) -> dict[str, Any]:
    times = np.array([mean.times for mean, _ in means.values()]).T
    tables: dict[str, Any] = {
        "loads": {
            "source": list(means),
            "observation": [files[source][0].observation for source in means],
            "run_number": [files[source][0].run_number for source in means],
            "n_integrations": [mean.n_integrations for mean, _ in means.values()],
            **dict(zip(("start_utc", "first_utc", "last_utc"), times, strict=True)),
            "low_mhz": [band_mhz[0]] * len(means),
            "high_mhz": [band_mhz[1]] * len(means),
        },
        "load_spectra": stack(
            {"source": source, "freq_mhz": s.freq_mhz, "q": s.data[0], "nsamples": s.nsamples[0]}
            for source, (_, s) in means.items()
        ),
    }
    if warmups := [{"source": name, **m.warmup} for name, (m, _) in means.items() if m.warmup]:
        tables["load_warmup"] = stack(warmups)
    return tables
