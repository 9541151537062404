"""The step that tabulates the noise of spectra."""

import numpy as np

from edges_archive.analysis import Spectra, averaging
from edges_archive.analysis._basics import Floats, same_channels
from edges_archive.analysis.averaging import NoiseLevel, noise_shape
from edges_archive.analysis.pipeline import Needs, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._averaging.channels import (
    LAG_READINGS,
    NOISE_LEVEL_READING,
    VARIANCE_READING,
)

_CHANNEL_WIDTH_MHZ = 200 / 32768
_BLOCKS = 40960
# In a real low-band cycle the load gives 0.54 of the noise source's power: 300 K, plus 240 K.
_RECEIVER_K = 240.0
# The data overrule the radiometer equation if they differ by more than both of these.
_LEAST_DISAGREEMENT = 0.12
_LEAST_SIGMAS = 3.0
# Data this much quieter than the radiometer equation were simulated without noise.
_NOISE_FREE = 0.02


def _check(settings: Settings) -> None:
    for key in ("channel_width_mhz", "integration_s"):
        if settings[key] is not None and not 0 < settings[key] < np.inf:
            raise ValueError("channel_width_mhz and integration_s must be positive")
    if settings["receiver_k"] is not None and not 0 <= settings["receiver_k"] < np.inf:
        raise ValueError("receiver_k must be finite and not negative")


@step(version="2", check=_check, needs=Needs(levels=("approximate", "calibrated")), gives="tables")
def thermal_noise(
    spectra: Spectra,
    night_scatter: Tables | None,
    *,
    channel_width_mhz: float = _CHANNEL_WIDTH_MHZ,
    integration_s: float | None = None,
    receiver_k: float | None = None,
    switched: bool = True,
) -> Output:
    """Tabulate the noise of each value, and its correlation with the next channel's.

    Where the sample counts are of raw channels, the noise follows from the radiometer equation,
    and is checked against the scatter of the data. Otherwise, as for imported nights, it is
    measured from that scatter, and the settings are not used.

    Parameters
    ----------
    spectra : Spectra
        Spectra in K, at any stage.
    night_scatter : Tables, optional
        The scatter of the nights, from an earlier `average_nights`.
    channel_width_mhz : float
        The width of one raw channel, in MHz. The default is that of EDGES-2.
    integration_s : float, optional
        The time on the sky in one cycle, in seconds. By default, what the raw files say, or else
        6.7 s.
    receiver_k : float, optional
        The receiver's own noise, in K. By default the low band's 240 K, or 0 K if not ``switched``.
    switched : bool
        Whether to include the noise of the load and the noise source.

    Returns
    -------
    Output
        The table ``thermal_noise``.
    """
    values = np.where(spectra.flagged, np.nan, spectra.data)
    levels = _measured_levels(spectra, values, night_scatter)
    measured_k = np.array([one.level for one in levels])[:, None] * noise_shape(values)
    if spectra.facts.counts in ("weights", "cycles"):
        is_given = integration_s is not None or receiver_k is not None
        if is_given or channel_width_mhz != _CHANNEL_WIDTH_MHZ or not switched:
            warn(
                "its settings have no effect, since these spectra do not count raw samples and "
                "their noise is measured; leave them out"
            )
        if (np.isnan(measured_k) & ~spectra.flagged).any():
            warn("some spectra have too few channels to measure their noise, which is left null")
        sigma_k, method = measured_k, "measured"
    else:
        expected_k = _radiometer_k(spectra, channel_width_mhz, integration_s, receiver_k, switched)
        sigma_k, method = _checked(expected_k, measured_k, levels), "radiometer"
    per_row = {**row_labels(spectra), "correlation": _next_channel_correlation(spectra)}
    columns = {key: np.repeat(one, len(spectra.freq_mhz)) for key, one in per_row.items()}
    columns["freq_mhz"] = np.tile(spectra.freq_mhz, len(spectra))
    columns["sigma_k"] = sigma_k.ravel()
    return Output(tables={"thermal_noise": columns}, notes={"method": method})


def _radiometer_k(
    spectra: Spectra,
    channel_width_mhz: float,
    integration_s: float | None,
    receiver_k: float | None,
    switched: bool,
) -> Floats:
    facts = spectra.facts
    samples = np.where(spectra.flagged, 0, spectra.nsamples)
    if integration_s is None:
        # Each of a cycle's blocks is one independent sample of each channel.
        integration_s = 1e-6 / _CHANNEL_WIDTH_MHZ
        blocks = np.asarray(spectra.aux.get("n_blocks", np.nan), float)
        samples = samples * np.where(blocks > 0, blocks, _BLOCKS).reshape(-1, 1)
    if receiver_k is None:
        receiver_k = _RECEIVER_K if switched else 0.0
    sigma_k = averaging.radiometer_noise_k(
        spectra.data,
        samples,
        channel_width_mhz=channel_width_mhz,
        integration_s=integration_s,
        receiver_k=receiver_k,
        switched_k=(facts.t_load_k, facts.t_ns_k) if switched else None,
    )
    if facts.correlation is None:
        return sigma_k * np.sqrt(np.reshape(spectra.aux.get(VARIANCE_READING, 1.0), (-1, 1)))
    return sigma_k * np.sqrt(facts.variance_factor)


def _measured_levels(
    spectra: Spectra, values: Floats, night_scatter: Tables | None
) -> list[NoiseLevel]:
    """Return each row's noise: from its nights' scatter if it has any, or else its channels'."""
    levels = [averaging.level_from_channels(row) for row in values]
    if "n_nights" not in spectra.aux or spectra.model is None:
        return levels
    for row, n_nights in enumerate(spectra.aux["n_nights"]):
        if NOISE_LEVEL_READING in spectra.aux:
            level = spectra.aux[NOISE_LEVEL_READING][row]
        else:
            level = _level_in_table(spectra, row, night_scatter)
        if np.isfinite(level):
            levels[row] = NoiseLevel(level, (n_nights - 1) * np.isfinite(values[row]).sum())
        elif n_nights > 1 and spectra.facts.counts != "samples":
            warn(
                "the nights' scatter is not known for these channels, so the noise is measured "
                "along the spectrum, and includes what the nights share; in a recipe, put this "
                "step directly after average_nights"
            )
    return levels


def _level_in_table(spectra: Spectra, row: int, night_scatter: Tables | None) -> float:
    """Return the level that averages of format 1 hold only in their table, or NaN."""
    if night_scatter is None:
        return np.nan
    table = {
        key: column.reshape(len(spectra), -1)[row]
        for key, column in night_scatter["night_scatter"].items()
    }
    freq_mhz = table["freq_mhz"]
    inside = (freq_mhz >= spectra.freq_mhz[0]) & (freq_mhz <= spectra.freq_mhz[-1])
    if not same_channels(freq_mhz[inside], spectra.freq_mhz):
        return np.nan
    values = np.where(spectra.flagged[row], np.nan, spectra.data[row])
    return averaging.level_of(table["error_k"][inside], values)


def _checked(expected_k: Floats, measured_k: Floats, levels: list[NoiseLevel]) -> Floats:
    """Return the expected noise, scaled to the measured in rows where they clearly differ."""
    sigma_k = expected_k.copy()
    for row, level in enumerate(levels):
        ratios = measured_k[row] / expected_k[row]
        if not np.isfinite(ratios).any():
            continue
        ratio = np.nanmedian(ratios)
        if ratio < _NOISE_FREE:
            warn("the data have almost no noise, so the radiometer equation was not checked")
        elif abs(np.log(ratio)) > max(_LEAST_DISAGREEMENT, _LEAST_SIGMAS * level.relative_error):
            side = "more" if ratio > 1 else "less"
            warn(
                f"the data scatter {side} than the radiometer equation expects, so sigma_k is "
                "scaled to their scatter"
            )
            sigma_k[row] *= ratio
    return sigma_k


def _next_channel_correlation(spectra: Spectra) -> Floats:
    correlation = spectra.facts.correlation
    if correlation is not None:
        return np.full(len(spectra), correlation[0] if correlation else 0.0)
    if spectra.facts.counts in ("weights", "cycles"):
        return np.full(len(spectra), np.nan)
    return spectra.aux.get(LAG_READINGS[0], np.full(len(spectra), np.nan))
