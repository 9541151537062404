"""The noise of the average over nights, measured for a fit."""

from collections.abc import Mapping

import numpy as np

from edges_archive.analysis import Spectra, averaging
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.averaging import Weighting
from edges_archive.analysis.inference import B18_FOREGROUND, NightNoise, noise_from_nights
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import Needs, step
from edges_archive.analysis.pipeline._definition import Output, Tables
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._modelling.fit_tables import stacked
from edges_archive.analysis.pipeline.steps._spectra_parts import all_flags, lst_groups

RecipeTables = Mapping[str, Mapping[str, object]]
# Frequencies in text files are printed to six decimals.
_SAME_MHZ = 1e-6


@step(
    version="1",
    across_nights=True,
    provides="night_noise",
    gives="tables",
    needs=Needs(levels=("approximate", "calibrated"), rows="average"),
)
def night_noise(
    spectra: Spectra,
    *,
    model: LinearModel = B18_FOREGROUND,
    weighting: Weighting = "flagged_uniform",
) -> Output:
    """Measure the noise of the average over nights from their scatter, for a later fit.

    A recipe whose fit has `noise = "nights"` gets this step by itself, just before its average.

    Parameters
    ----------
    spectra : Spectra
        The nights, as they enter the average.
    model : LinearModel
        The model of each night's foreground, as `fit_model` had it. Nights with none get it here.
    weighting : str
        How the average weights the nights, as for `average_nights`.

    Returns
    -------
    tables
        The table night_noise, with each channel's error in K and their correlation.
    """
    parts, failures = [], []
    for group in lst_groups(spectra):
        nights = spectra.select(group)
        weights = averaging.weights(nights.data, nights.nsamples, all_flags(nights), weighting)
        try:
            noise = noise_from_nights(
                nights.freq_mhz, nights.data, weights, model=model, fitted_k=nights.model
            )
        except ValueError as error:
            failures.append(str(error))
            continue
        parts.append(
            {
                "lst_bin_hours": row_labels(nights)["lst_bin_hours"][0],
                "freq_mhz": nights.freq_mhz,
                "error_k": noise.error_k,
                "correlation": np.fromiter([np.array(noise.correlation)], object),
            }
        )
    if not parts:
        raise ValueError(f'{failures[0]}; keep more nights, or set fit.noise = "residuals"')
    return Output(tables={"night_noise": stacked(parts)})


def with_night_noise(name: str, tables: RecipeTables) -> RecipeTables:
    """Put a `night_noise` step before the average, if the fit called ``name`` needs one."""
    if tables[name].get("noise") != "nights":
        return tables
    names = list(tables)
    earlier = [one for one in names[: names.index(name)] if not tables[one].get("skip")]
    last_of = {tables[one]["step"]: one for one in earlier}
    if "night_noise" in last_of:
        return tables
    if "average_nights" not in last_of:
        raise ValueError('noise = "nights" needs an average_nights step before the fit')
    average = last_of["average_nights"]
    added: dict[str, object] = {"step": "night_noise"}
    if "weighting" in tables[average]:
        added["weighting"] = tables[average]["weighting"]
    for one in earlier[: earlier.index(average)]:
        if tables[one]["step"] == "fit_model" and "model" in tables[one]:
            added["model"] = tables[one]["model"]
    items = list(tables.items())
    added_name = f"{name}_night_noise" if "night_noise" in tables else "night_noise"
    items.insert(names.index(average), (added_name, added))
    return dict(items)


def stored_noise(tables: Tables, lst_bin_hours: float, freq_mhz: Floats) -> NightNoise:
    """Return the noise that `night_noise` stored for one LST bin, on a run of its channels."""
    table = tables["night_noise"]
    rows = np.flatnonzero(np.isclose(table["lst_bin_hours"], lst_bin_hours, equal_nan=True))
    if not len(rows):
        raise ValueError("too few nights are kept to measure the noise from their scatter")
    first = np.searchsorted(table["freq_mhz"][rows], freq_mhz[0] - _SAME_MHZ)
    rows = rows[first : first + len(freq_mhz)]
    if len(rows) != len(freq_mhz) or (abs(table["freq_mhz"][rows] - freq_mhz) > _SAME_MHZ).any():
        raise ValueError(
            'noise = "nights" needs the channels that the nights had; bin the channels before '
            "the average, not after it"
        )
    return NightNoise(table["error_k"][rows], tuple(map(float, table["correlation"][rows[0]])))
