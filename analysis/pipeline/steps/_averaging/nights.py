"""The last steps: cuts on averaged nights, and the average over them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Facts, Spectra, averaging, flagging
from edges_archive.analysis._basics import Bools, Floats
from edges_archive.analysis.averaging import Weighting
from edges_archive.analysis.flagging import check_threshold, median
from edges_archive.analysis.pipeline import Needs, Output, Settings, step, warn
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._averaging.channels import NOISE_LEVEL_READING
from edges_archive.analysis.pipeline.steps._averaging.labels import averaged, labels_of, mean_labels
from edges_archive.analysis.pipeline.steps._flagging import below
from edges_archive.analysis.pipeline.steps._spectra_parts import (
    AFTER_DICKE,
    all_flags,
    lst_groups,
    rejected_rows,
    residuals_of,
    warn_of_ignored_flags,
    weights_within_rows,
)

# Fewer nights than this cannot say which of them is the odd one.
_FEWEST_TO_COMPARE = 3
# No night that is worth keeping has residuals this large.
_HIGHEST_RMS_K = 20.0
_MODELLED = Needs(model=True)
_BY_COUNT = ("flagged_samples", "samples")


def _check_threshold(settings: Settings) -> None:
    check_threshold(settings["threshold"])


def _check_limit(settings: Settings) -> None:
    if settings["threshold"] < 0:
        raise ValueError("threshold is negative, so no night could pass")


def _threshold_in_k(facts: Facts, settings: Settings) -> Facts:
    if facts.level in ("power", "q"):
        warn("the spectra are not temperatures, so threshold is in their unit and not in K")
    if facts.level == "calibrated" and _HIGHEST_RMS_K < settings["threshold"] < np.inf:
        warn(f"threshold is {settings['threshold']:g} K, far above any night's noise; is it in mK?")
    return facts


@step(version="1", judge=below(0.17), check=_check_limit, needs=_MODELLED, changes=_threshold_in_k)
def night_rms(spectra: Spectra, *, weighting: Weighting = "flagged_uniform") -> Floats:
    """Keep nights whose RMS about their model is below a threshold.

    Parameters
    ----------
    spectra : Spectra
        Nights with a model, as `fit_model` gives them.
    weighting : str
        How a channel's flag and sample count weight it in the RMS.
    threshold : float
        The lowest RMS that is rejected, in K.

    Returns
    -------
    ndarray
        Each night's RMS, in K.
    """
    return flagging.residual_rms(residuals_of(spectra), weights_within_rows(spectra, weighting))


def _judge_departure(
    measure: Floats, rows: Spectra, *, threshold: float = 1.5
) -> tuple[Floats, Bools]:
    statistic = np.where(np.isnan(measure), np.nan, 1.0)
    usable = ~rejected_rows(rows) & np.isfinite(measure)
    was_compared = False
    for group in lst_groups(rows):
        others = measure[group[usable[group]]]
        if len(others) >= _FEWEST_TO_COMPARE and (usual := median(others)) > 0:
            statistic[group] = measure[group] / usual
            was_compared = True
    if not was_compared:
        warn(f"it judged no night, since that takes at least {_FEWEST_TO_COMPARE} which differ")
    return statistic, statistic >= threshold


@step(version="1", judge=_judge_departure, across_nights=True, check=_check_limit, needs=_MODELLED)
def night_departure(spectra: Spectra, *, weighting: Weighting = "flagged_uniform") -> Floats:
    """Keep nights that differ from the rest by no more than is usual.

    A night is compared with the median of all nights in its LST bin, so a signal that they share
    rejects none. With fewer than three nights the statistic is 1.

    Parameters
    ----------
    spectra : Spectra
        Nights with a model, as `fit_model` gives them.
    weighting : str
        How a channel's flag and sample count weight it in the RMS.
    threshold : float
        The lowest departure that is rejected, as a multiple of the nights' median departure.

    Returns
    -------
    ndarray
        The RMS of each night's residuals about the nights' median, in K.
    """
    residuals = residuals_of(spectra)
    weights = weights_within_rows(spectra, weighting)
    weights[rejected_rows(spectra)] = 0
    measure = np.full(len(spectra), np.nan)
    for group in lst_groups(spectra):
        measure[group] = flagging.departure_rms(residuals[group], weights[group])
    return measure


@step(version="1", check=_check_threshold, needs=_MODELLED)
def night_rfi(
    spectra: Spectra,
    *,
    threshold: float = 1.9,
    two_sided: bool = False,
    weighting: Weighting = "flagged_uniform",
) -> Bools:
    """Flag, in one pass, the values that lie far above their spectrum's model.

    Parameters
    ----------
    spectra : Spectra
        Nights with a model, as `fit_model` gives them.
    threshold : float
        The largest residual that is kept, as a multiple of the spectrum's RMS.
    two_sided : bool
        Whether values below the model are flagged too.
    weighting : str
        How a channel's flag and sample count weight it in the RMS.

    Returns
    -------
    ndarray of bool
        The new flags, of shape (rows, channels).
    """
    flags = flagging.clip_residuals(
        residuals_of(spectra),
        weights_within_rows(spectra, weighting),
        threshold=threshold,
        two_sided=two_sided,
    )
    return flags & ~spectra.flagged


def _check_average(settings: Settings) -> None:
    if not 0 <= settings["min_fraction"] <= 1:
        raise ValueError(f"min_fraction must be from 0 to 1, not {settings['min_fraction']:g}")


def _counts_cycles(weighting: Weighting, facts: Facts) -> bool:
    """Say whether the nights' weights must be multiplied by their numbers of cycles."""
    return weighting in _BY_COUNT and facts.counts == "weights"


def _average_version(settings: Settings, facts: Facts) -> str:
    """Only the use that version 1 got wrong has a new version, so that others keep their ids."""
    if _counts_cycles(settings["weighting"], facts):
        return "2"
    return "1"


def _after_average(facts: Facts, settings: Settings) -> Facts:
    if _counts_cycles(settings["weighting"], facts):
        facts = facts.replace(counts="cycles")
    return facts.replace(rows="average")


@step(
    version=_average_version,
    across_nights=True,
    check=_check_average,
    needs=AFTER_DICKE,
    changes=_after_average,
    provides="night_scatter",
    gives="spectra",
)
def average_nights(
    spectra: Spectra, *, weighting: Weighting = "flagged_uniform", min_fraction: float = 1 / 3
) -> Output:
    """Average the kept nights in each LST bin: their models' plain mean plus weighted residuals.

    Parameters
    ----------
    spectra : Spectra
        The nights, as Q or in K, and best with a model.
    weighting : str
        With "flagged_uniform" every kept night counts the same, and with "flagged_samples" it
        counts by its number of cycles.
    min_fraction : float
        A channel is flagged if under this fraction of the nights, rounded down, are kept in it.

    Returns
    -------
    Output
        A spectrum for each LST bin, and the table ``night_scatter``.
    """
    if spectra.flagged.all():
        raise ValueError(_why_none_is_left(spectra))
    if "n_nights" in spectra.aux and len(spectra) == len(lst_groups(spectra)):
        warn("the nights are averaged already, so this changes nothing; skip it")
    warn_of_ignored_flags(spectra, weighting)
    if _counts_cycles(weighting, spectra.facts):
        spectra = _weighted_by_cycles(spectra)
    means, labels, scatters, too_sparse = [], [], [], []
    for group in lst_groups(spectra):
        running = averaging.RunningAverage(len(spectra.freq_mhz), weighting)
        nights = spectra.select(group)
        is_used = running.add(nights.data, nights.nsamples, all_flags(nights), nights.model)
        used = nights.select(is_used)
        mean = running.result()
        scatter = _scatter(used, weighting)
        counts = scatter["n_nights"]
        sparse = (counts > 0) & (counts < np.floor(min_fraction * len(used) + 1e-9))
        if used.model is None and ((counts > 0) & (counts < len(used))).any():
            warn(
                "the nights' flags differ and they have no model, so their different brightness "
                "leaves steps in the average; put a fit_model step before this one"
            )
        row = _labels(nights, used)
        if used.model is not None:
            kept = np.where(sparse, np.nan, mean.data)
            row[NOISE_LEVEL_READING] = averaging.level_of(scatter["error_k"], kept)
        means.append(mean)
        labels.append(row)
        scatters.append(scatter)
        too_sparse.append(sparse)
    result = averaged(spectra, means, labels)
    if spectra.model is not None:
        result = result.replace(model=np.array([mean.model for mean in means]))
    table = {key: np.concatenate([one[key] for one in scatters]) for key in scatters[0]}
    table["lst_bin_hours"] = np.repeat(row_labels(result)["lst_bin_hours"], len(result.freq_mhz))
    return Output(result, flags=np.array(too_sparse), tables={"night_scatter": table})


def _weighted_by_cycles(nights: Spectra) -> Spectra:
    cycles = np.asarray(nights.aux.get("n_integrations", np.zeros(len(nights))), float)
    if not (cycles[~nights.flagged.all(axis=1)] > 0).all():
        raise ValueError(
            "some nights do not say how many cycles they hold; use weighting = 'flagged_uniform'"
        )
    return nights.replace(nsamples=nights.nsamples * cycles[:, None])


def _labels(nights: Spectra, used: Spectra) -> dict[str, object]:
    labels = mean_labels([labels_of(used, slice(None))])
    # A bin that has no night left still says which bin it is.
    labels |= {key: values[0] for key, values in nights.aux.items() if "lst_bin" in key}
    labels |= {"night": np.datetime64("NaT", "D"), "n_nights": len(used)}
    return labels


def _scatter(nights: Spectra, weighting: Weighting) -> dict[str, NDArray[Any]]:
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
