"""The last steps: cuts on averaged nights, and the average over them."""

from typing import Any

import numpy as np

from edges_archive.analysis import Spectra, averaging, flagging
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import Weighting
from edges_archive.analysis.flagging import check_threshold, median
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._averaging.labels import averaged, labels_of, mean_labels
from edges_archive.analysis.pipeline.steps._flagging import below
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    Settings,
    all_flags,
    channel_weights,
    lst_groups,
    need_unit,
    rejected_rows,
    residuals_of,
)

# Fewer nights than this cannot say which of them is the odd one.
_FEWEST_TO_COMPARE = 3


@step(version="1", judge=below(0.17))
def night_rms(spectra: Spectra, *, weighting: Weighting = "flagged_uniform") -> Floats:
    """Keep nights whose RMS about the model of an earlier `fit_model` is below `threshold` K."""
    return flagging.residual_rms(residuals_of(spectra), channel_weights(spectra, weighting))


def _judge_departure(
    measure: Floats, rows: Spectra, *, threshold: float = 1.5
) -> tuple[Floats, Bools]:
    statistic = np.where(np.isnan(measure), np.nan, 1.0)
    usable = ~rejected_rows(rows) & np.isfinite(measure)
    for group in lst_groups(rows):
        others = measure[group[usable[group]]]
        if len(others) >= _FEWEST_TO_COMPARE and (usual := median(others)) > 0:
            statistic[group] = measure[group] / usual
    return statistic, statistic >= threshold


@step(version="1", judge=_judge_departure, across_nights=True)
def night_departure(spectra: Spectra, *, weighting: Weighting = "flagged_uniform") -> Floats:
    """Keep nights that differ from the rest by less than `threshold` times the usual amount.

    The measure is the RMS of a night's residuals about the median of all nights in its LST bin, so
    a signal that they share rejects none. The statistic is that over its median, and is 1 with
    fewer than three nights.
    """
    residuals, weights = residuals_of(spectra), channel_weights(spectra, weighting)
    weights[rejected_rows(spectra)] = 0
    measure = np.full(len(spectra), np.nan)
    for group in lst_groups(spectra):
        measure[group] = flagging.departure_rms(residuals[group], weights[group])
    return measure


@step(version="1", check=lambda settings: check_threshold(settings["threshold"]))
def night_rfi(
    spectra: Spectra,
    *,
    threshold: float = 1.9,
    two_sided: bool = False,
    weighting: Weighting = "flagged_uniform",
) -> Bools:
    """Flag, once, values above the model by more than `threshold` times their spectrum's RMS."""
    flags = flagging.clip_residuals(
        residuals_of(spectra),
        channel_weights(spectra, weighting),
        threshold=threshold,
        two_sided=two_sided,
    )
    return flags & ~spectra.flagged


def _check_average(settings: Settings) -> None:
    if not 0 <= settings["min_fraction"] <= 1:
        raise ValueError(f"min_fraction must be from 0 to 1, not {settings['min_fraction']:g}")


@step(version="1", across_nights=True, check=_check_average)
def average_nights(
    spectra: Spectra, *, weighting: Weighting = "flagged_uniform", min_fraction: float = 1 / 3
) -> Output:
    """Average the kept nights in each LST bin: their models' plain mean plus weighted residuals.

    A channel is flagged if fewer than `min_fraction` of the nights, rounded down, are unflagged in
    it. The scatter between nights goes into the table night_scatter.
    """
    need_unit(spectra, "K", "q")
    if spectra.flagged.all():
        raise ValueError(_why_none_is_left(spectra))
    means, labels, spreads, sparse = [], [], [], []
    for group in lst_groups(spectra):
        running = averaging.RunningAverage(len(spectra.freq_mhz), weighting)
        nights = spectra.select(group)
        rows = group[running.add(nights.data, nights.nsamples, all_flags(nights), nights.model)]
        means.append(running.result())
        labels.append(_labels(spectra, group, rows))
        spreads.append(_scatter(spectra.select(rows), weighting))
        counts = spreads[-1]["n_nights"]
        sparse.append((counts > 0) & (counts < np.floor(min_fraction * len(rows) + 1e-9)))
    result = averaged(spectra, means, labels)
    if spectra.model is not None:
        result = result.replace(model=np.array([mean.model for mean in means]))
    table = {key: np.concatenate([one[key] for one in spreads]) for key in spreads[0]}
    table["lst_bin_hours"] = np.repeat(row_labels(result)["lst_bin_hours"], len(result.freq_mhz))
    return Output(result, np.array(sparse), {"night_scatter": table})


def _labels(spectra: Spectra, group: Any, used: Any) -> dict[str, Any]:
    labels = mean_labels([labels_of(spectra, used)])
    of_bin = {key: values[group[0]] for key, values in spectra.aux.items() if "lst_bin" in key}
    return labels | of_bin | {"night": np.datetime64("NaT", "D"), "n_nights": len(used)}


def _scatter(nights: Spectra, weighting: Weighting) -> dict[str, Any]:
    values = nights.data if nights.residuals is None else nights.residuals
    weights = averaging.weights(values, nights.nsamples, all_flags(nights), weighting)
    scatter_k, error_k = averaging.scatter(values, weights)
    return {
        "freq_mhz": nights.freq_mhz,
        "n_nights": np.count_nonzero(~nights.flagged, axis=0),
        "scatter_k": scatter_k,
        "error_k": error_k,
    }


def _why_none_is_left(spectra: Spectra) -> str:
    """Name the cut that took the last night."""
    left = np.isfinite(spectra.data) & (spectra.nsamples > 0)
    for name, flags in spectra.flags.items():
        last = np.asarray(left.any(axis=1))
        left &= ~flags
        if last.any() and not left.any():
            statistic = spectra.aux.get(f"{name}_statistic", np.full(len(last), np.nan))[last]
            least = np.fmin.reduce(statistic)
            hint = "" if np.isnan(least) else f" (its lowest statistic was {least:.4g})"
            return (
                f"no night is left to average: {name} rejected the last {last.sum()}{hint}; "
                f"loosen it or use --skip {name}"
            )
    return "no night is left to average: none has any data"
