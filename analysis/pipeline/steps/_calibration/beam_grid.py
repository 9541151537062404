"""The beam factor from terms that are stored once, on a grid of sidereal time."""

from typing import Annotated

import numpy as np

from edges_archive.analysis import EDGES_SITE, Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.astrometry import LEGACY_SITE
from edges_archive.analysis.beam import (
    CONSTANT_INDEX,
    Averaging,
    BeamTerms,
    ClockTable,
    Definition,
    Sampling,
    SpectralIndex,
    clock_hours,
)
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step
from edges_archive.analysis.pipeline.steps._calibration.beam import (
    FINE_STEP_HOURS,
    Lsts,
    SiderealTimes,
    before_beam,
    check_beam,
    covered_mhz,
    divided,
    rows_with_data,
    unused_averaging,
)
from edges_archive.analysis.pipeline.steps._calibration.beam_files import BeamChoices, beam_sky
from edges_archive.analysis.pipeline.steps._calibration.corrections import BEAM_FACTOR
from edges_archive.store._files import Columns

# B18's rounded latitude is within this of the true one.
_SAME_LATITUDE_DEG = 0.05


def _check_terms(settings: Settings) -> None:
    check_beam(settings)
    year = settings["epoch_year"]
    if year is not None and not 1950 <= year <= 2100:
        raise ValueError("epoch_year must be a year from 1950 to 2100, such as 2016.9")


@step(version="1", provides="beam_terms", check=_check_terms)
def beam_terms(
    beam: Annotated[list[File], "kind = 'beam'"],
    sky: Annotated[File, "kind = 'sky_map'"],
    *,
    definition: Definition = "sky_at_each_frequency",
    index: SpectralIndex = CONSTANT_INDEX,
    sampling: Sampling = "nearest",
    epoch_year: float | None = None,
    latitude_deg: float = LEGACY_SITE.latitude_deg,
    lst_step_hours: float = FINE_STEP_HOURS,
    azimuth_deg: float = 354.0,
    reference_mhz: float = 75.0,
    band_mhz: tuple[float, float] | None = None,
) -> Tables:
    """Store the beam factor's numerator and denominator round the clock, for `gridded_beam`.

    Parameters
    ----------
    beam : list of File
        The file, or the several files, of one beam.
    sky : File
        The sky survey.
    definition : {"sky_at_each_frequency", "sky_at_reference"}
        Whether the sky is scaled to each frequency, or held at the reference frequency.
    index : SpectralIndex
        The sky's spectral index.
    sampling : {"nearest", "bilinear", "spline"}
        How the beam is read between its grid points.
    epoch_year : float or None
        The year of apparent places, such as 2016.9; by default B18's coordinates are used.
    latitude_deg : float
        The site's latitude, in degrees.
    lst_step_hours : float
        The step of the grid, in hours.
    azimuth_deg : float
        Where the beam's azimuth 0 points, in degrees from north through east.
    reference_mhz : float
        The frequency in MHz at which the factor is 1.
    band_mhz : (float, float) or None
        Limits on the beam's frequencies, in MHz.

    Returns
    -------
    Tables
        The table ``beam_terms``.
    """
    epoch = None
    if epoch_year is not None:
        epoch = np.datetime64("2000-01-01") + round((epoch_year - 2000) * 365.25)
    choices = BeamChoices(
        definition=definition,
        index=index,
        sampling=sampling,
        coordinates="legacy" if epoch is None else "astropy",
        time_utc=epoch,
        latitude_deg=latitude_deg,
        azimuth_deg=azimuth_deg,
        reference_mhz=reference_mhz,
        band_mhz=band_mhz,
    )
    pair, hours = beam_sky(beam, sky, choices), clock_hours(lst_step_hours)
    numerator_k, denominator_k = pair.temperatures_k(hours)
    table = {
        "lst_hours": hours.repeat(len(pair.freq_mhz)),
        "freq_mhz": np.tile(pair.freq_mhz, len(hours)),
        "numerator_k": numerator_k.ravel(),
        "denominator_k": denominator_k.ravel(),
        "reference_mhz": np.full(numerator_k.size, reference_mhz),
        "latitude_deg": np.full(numerator_k.size, latitude_deg),
        "legacy": np.full(numerator_k.size, epoch is None),
    }
    return {"beam_terms": table}


@step(
    version="1",
    gives="spectra",
    check=check_beam,
    unused=unused_averaging,
    corrects=BEAM_FACTOR,
    changes=before_beam,
)
def gridded_beam(
    spectra: Spectra,
    beam_terms: Tables,
    cycles: Spectra | None,
    selected_cycles: Spectra | None,
    *,
    averaging: Averaging = "ratio_of_means",
    lsts: Lsts = "grid",
    model: LinearModel | None = None,
) -> Output:
    """Divide by the beam factor, interpolated from stored terms, whatever the sky map's size.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    beam_terms : Tables
        The terms round the clock.
    cycles : Spectra or None
        The night's kept cycles, which give its sidereal times.
    selected_cycles : Spectra or None
        The night's selected cycles, for ``lsts = "observed"``.
    averaging : {"ratio_of_means", "mean_of_ratios"}
        How the sidereal times are combined.
    lsts : {"grid", "unflagged", "observed"} or tuple of float
        The sidereal times: B18's half-hour cells over the kept cycles, each kept cycle, each
        selected cycle, or a list of hours.
    model : LinearModel or None
        The model from the beam's frequencies to the data's; by default B18's Fourier series.

    Returns
    -------
    Output
        The corrected spectra, and the table ``beam_factors``.
    """
    stored = beam_terms["beam_terms"]
    latitude_deg = spectra.site.latitude_deg
    if abs(stored["latitude_deg"][0] - latitude_deg) > _SAME_LATITUDE_DEG:
        raise ValueError(
            f"the beam's terms are for latitude {stored['latitude_deg'][0]:g}, and the spectra are "
            f"from {latitude_deg:g}; use --set beam_terms.latitude_deg={latitude_deg:g}"
        )
    is_legacy = bool(stored["legacy"][0]) and spectra.site == EDGES_SITE
    times = SiderealTimes(lsts, cycles, selected_cycles, is_legacy)
    known_mhz = np.unique(stored["freq_mhz"])
    table = _clock_table(stored, known_mhz)
    factors = np.ones(spectra.data.shape)
    for row in rows_with_data(spectra):
        both = table.at(times.of_row(spectra, row))
        terms = BeamTerms(known_mhz, both[:, 0], both[:, 1], float(stored["reference_mhz"][0]))
        factors[row] = terms.factor(covered_mhz(spectra, row, known_mhz), averaging, model)
    return divided(spectra, factors)


def _clock_table(stored: Columns, freq_mhz: Floats) -> ClockTable:
    both = [stored[name].reshape(-1, len(freq_mhz)) for name in ("numerator_k", "denominator_k")]
    return ClockTable(np.stack(both, axis=1))
