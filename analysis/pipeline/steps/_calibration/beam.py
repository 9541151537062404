"""Division by the beam factor, computed here or brought in from another pipeline."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from edges_archive.analysis import EDGES_SITE, Facts, Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.astrometry import LEGACY_SITE, legacy_lst_hours
from edges_archive.analysis.averaging import LstBins
from edges_archive.analysis.beam import (
    CONSTANT_INDEX,
    Averaging,
    Coordinates,
    Definition,
    Sampling,
    SpectralIndex,
    checked_step,
    legacy_lst_grid,
    lst_grid,
)
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import File, Output, Settings, step
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._calibration.beam_files import (
    BeamChoices,
    beam_sky,
    factor_table,
)
from edges_archive.analysis.pipeline.steps._calibration.corrections import (
    BEAM_FACTOR,
    ORIGINAL_BEAM_FACTOR,
    check_calibrated,
)
from edges_archive.store._files import Columns

Lsts = Literal["grid", "unflagged", "observed"] | tuple[float, ...]

FINE_STEP_HOURS = 0.1


def check_beam(settings: Settings) -> None:
    """Refuse sidereal times, or a band, that a beam factor cannot have."""
    if settings.get("lst_step_hours") is not None:
        checked_step(settings["lst_step_hours"])
    lsts = settings.get("lsts", "grid")
    if not isinstance(lsts, str) and not (lsts and all(0 <= hours <= 24 for hours in lsts)):
        raise ValueError("lsts must be one or more hours from 0 to 24, or the name of a rule")
    band = settings.get("band_mhz")
    if band and not band[0] <= settings["reference_mhz"] <= band[1]:
        raise ValueError("band_mhz must hold reference_mhz")
    if abs(settings.get("azimuth_deg", 0)) > 360:
        raise ValueError("azimuth_deg must be within 360 degrees of north")


def unused_averaging(settings: Settings) -> dict[str, str]:
    """Say when the way of averaging over sidereal times cannot matter."""
    if not isinstance(settings["lsts"], str) and len(settings["lsts"]) == 1:
        return {"averaging": "with a single LST"}
    return {}


def before_beam(facts: Facts, settings: Settings) -> Facts:
    """Refuse spectra that a beam factor must not divide."""
    check_calibrated(facts, "a beam factor divides")
    if ORIGINAL_BEAM_FACTOR in facts.corrections:
        raise ValueError(
            "the spectra still hold their original beam correction, and no correction can be "
            "applied twice; ingest a table of that factor, so that decalibrate can take it out"
        )
    return facts


@step(
    version="1",
    gives="spectra",
    check=check_beam,
    unused=unused_averaging,
    corrects=BEAM_FACTOR,
    changes=before_beam,
)
def beam(
    spectra: Spectra,
    cycles: Spectra | None,
    beam: Annotated[list[File], "kind = 'beam'"],
    sky: Annotated[File, "kind = 'sky_map'"],
    selected_cycles: Spectra | None,
    *,
    definition: Definition = "sky_at_each_frequency",
    index: SpectralIndex = CONSTANT_INDEX,
    sampling: Sampling = "nearest",
    coordinates: Coordinates = "legacy",
    averaging: Averaging = "ratio_of_means",
    lsts: Lsts = "grid",
    lst_step_hours: float | None = None,
    azimuth_deg: float = 354.0,
    reference_mhz: float = 75.0,
    band_mhz: tuple[float, float] | None = None,
    model: LinearModel | None = None,
) -> Output:
    """Divide by the beam factor, averaged over the night or over each LST bin.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    cycles : Spectra or None
        The night's kept cycles, which give its sidereal times.
    beam : list of File
        The file, or the several files, of one beam.
    sky : File
        The sky survey.
    selected_cycles : Spectra or None
        The night's selected cycles, for ``lsts = "observed"``.
    definition : {"sky_at_each_frequency", "sky_at_reference"}
        Whether the sky is scaled to each frequency, or held at the reference frequency.
    index : SpectralIndex
        The sky's spectral index.
    sampling : {"nearest", "bilinear", "spline"}
        How the beam is read between its grid points.
    coordinates : {"legacy", "astropy"}
        B18's coordinates, with no precession, or apparent places at the true site.
    averaging : {"ratio_of_means", "mean_of_ratios"}
        How the sidereal times are combined.
    lsts : {"grid", "unflagged", "observed"} or tuple of float
        The sidereal times: B18's half-hour cells over the kept cycles, each kept cycle, each
        selected cycle, or a list of hours.
    lst_step_hours : float or None
        The step in hours of a table round the clock to interpolate from; "unflagged" and
        "observed" use 0.1 by default.
    azimuth_deg : float
        Where the beam's azimuth 0 points, in degrees from north through east.
    reference_mhz : float
        The frequency in MHz at which the factor is 1.
    band_mhz : (float, float) or None
        Limits on the beam's frequencies, in MHz.
    model : LinearModel or None
        The model from the beam's frequencies to the data's; by default B18's Fourier series.

    Returns
    -------
    Output
        The corrected spectra, and the table ``beam_factors``.
    """
    files: list[File] = [beam] if isinstance(beam, File) else beam
    # Only EDGES has a legacy site and a legacy sidereal time.
    is_legacy = coordinates == "legacy" and spectra.site == EDGES_SITE
    site = LEGACY_SITE if is_legacy else spectra.site
    if lsts in ("unflagged", "observed"):
        lst_step_hours = lst_step_hours or FINE_STEP_HOURS
    times = SiderealTimes(lsts, cycles, selected_cycles, is_legacy)
    factors = np.ones(spectra.data.shape)
    for row in rows_with_data(spectra):
        epoch = None
        if coordinates == "astropy":
            # One epoch a month lets its nights share a table, and is good to 8 arcseconds.
            epoch = spectra.time_utc[row].astype("datetime64[M]") + np.timedelta64(15, "D")
        choices = BeamChoices(
            definition=definition,
            index=index,
            sampling=sampling,
            coordinates=coordinates,
            time_utc=epoch,
            latitude_deg=site.latitude_deg,
            azimuth_deg=azimuth_deg,
            reference_mhz=reference_mhz,
            band_mhz=band_mhz,
        )
        pair = beam_sky(files, sky, choices)
        factors[row] = pair.factor(
            covered_mhz(spectra, row, pair.freq_mhz),
            times.of_row(spectra, row),
            averaging=averaging,
            lst_step_hours=lst_step_hours,
            model=model,
        )
    return divided(spectra, factors)


@step(
    version="1", gives="spectra", corrects=BEAM_FACTOR, changes=before_beam, added=("reciprocal",)
)
def imported_beam(
    spectra: Spectra,
    factors: Annotated[list[File], "kind = 'beam_factors'"],
    *,
    reciprocal: bool = False,
) -> Output:
    """Divide by beam factors from another pipeline, as they stand.

    A night takes the rows of its own date, or else those with no date. Between a table's
    frequencies the factor follows a cubic spline.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    factors : list of File
        Tables of the beam factor, for each night or for all.
    reciprocal : bool
        Whether the tables hold 1 / factor, which multiplies the spectra.

    Returns
    -------
    Output
        The corrected spectra, and the table ``beam_factors``.
    """
    return divided(spectra, tabulated_factors(spectra, factor_table(factors, reciprocal)))


def tabulated_factors(spectra: Spectra, table: Columns) -> Floats:
    """Return each row's factor from a table of night, freq_mhz and factor."""
    from scipy.interpolate import CubicSpline

    nights = row_labels(spectra)["night"]
    undated = np.isnat(table["night"])
    factors = np.ones(spectra.data.shape)
    splines = {}
    for row in rows_with_data(spectra):
        own = table["night"] == nights[row]
        if not own.any():
            own = undated
        if not own.any():
            raise ValueError(
                f"no imported beam factor covers {nights[row]}; add it, or leave that night out"
            )
        first = int(own.argmax())
        if first not in splines:
            splines[first] = CubicSpline(table["freq_mhz"][own], table["factor"][own])
        factors[row] = splines[first](covered_mhz(spectra, row, splines[first].x))
    return factors


def rows_with_data(spectra: Spectra) -> list[int]:
    """Return the rows that are not wholly flagged."""
    return np.flatnonzero(~spectra.flagged.all(axis=1)).tolist()


def divided(spectra: Spectra, factors: Floats) -> Output:
    """Divide the data and their model by a factor for each value, and tabulate it."""
    if not (factors > 0).all():
        raise ValueError("the beam factor is not positive everywhere; check the beam and `model`")
    rows, channels = rows_with_data(spectra), len(spectra.freq_mhz)
    table = {key: values[rows].repeat(channels) for key, values in row_labels(spectra).items()}
    table |= {"freq_mhz": np.tile(spectra.freq_mhz, len(rows)), "factor": factors[rows].ravel()}
    model = None
    if spectra.model is not None:
        model = spectra.model / factors
    result = spectra.replace(data=spectra.data / factors, model=model)
    return Output(result, tables={"beam_factors": table})


def covered_mhz(spectra: Spectra, row: int, known_mhz: Floats) -> Floats:
    """Return the channels, with flagged ones beyond the known band moved to its ends."""
    inside = spectra.freq_mhz.clip(known_mhz[0], known_mhz[-1])
    beyond = (abs(inside - spectra.freq_mhz) > 1e-6) & ~spectra.flagged[row]
    if beyond.any():
        raise ValueError(
            f"the beam is known over {known_mhz[0]:g}-{known_mhz[-1]:g} MHz, but there are data "
            f"at {spectra.freq_mhz[beyond][0]:g} MHz; crop or flag them first"
        )
    return inside


@dataclass(frozen=True)
class SiderealTimes:
    """The rule that gives each row the LSTs over which its beam factor is averaged."""

    rule: Lsts
    kept_cycles: Spectra | None
    selected_cycles: Spectra | None
    is_legacy: bool

    def of_row(self, spectra: Spectra, row: int) -> Floats:
        """Return the LSTs in hours."""
        if not isinstance(self.rule, str):
            return np.array(self.rule)
        cycles = self.selected_cycles if self.rule == "observed" else self.kept_cycles
        if cycles is None:
            raise ValueError("these spectra have no cycles to give their LSTs; set lsts to a list")
        if "lst_bin_width_hours" in spectra.aux:
            width = spectra.aux["lst_bin_width_hours"][row]
            first = (spectra.aux["lst_bin_hours"][row] - width / 2) % 24
            cycles = cycles.select(LstBins(width, first, first).index(cycles.lst_hours) == 0)
        elif self.is_legacy and self.rule == "grid":
            # A file with a single load has no time for the noise source.
            last_utc = cycles.aux.get("time_noise_utc", cycles.time_utc)
            return legacy_lst_grid(np.where(np.isnat(last_utc), cycles.time_utc, last_utc))
        hours = cycles.lst_hours
        if self.is_legacy:
            hours = legacy_lst_hours(cycles.time_utc)
        if self.rule == "grid":
            return lst_grid(hours)
        return hours
