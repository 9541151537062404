"""Division by the beam factor, computed here or brought in from another pipeline."""

from collections.abc import Callable, Hashable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np

from edges_archive.analysis import EDGES_SITE, Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.astrometry import legacy_lst_hours
from edges_archive.analysis.averaging import LstBins
from edges_archive.analysis.beam import (
    CONSTANT_INDEX,
    Averaging,
    BeamSky,
    Coordinates,
    Definition,
    Sampling,
    SpectralIndex,
    checked_step,
    legacy_lst_grid,
    lst_grid,
)
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output
from edges_archive.analysis.pipeline._results import row_labels
from edges_archive.analysis.pipeline.steps._calibration.beam_files import (
    beam_of,
    imported_factor,
    sky_of,
)

T = TypeVar("T")
Lsts = Literal["grid", "unflagged", "observed"] | tuple[float, ...]

_FINE_STEP_HOURS = 0.1
# The latest beam, sky and pairing of them. One of each, since a fine map is large.
_PREPARED: dict[str, tuple[Hashable, Any]] = {}


def _check(settings: Mapping[str, Any]) -> None:
    if settings["lst_step_hours"] is not None:
        checked_step(settings["lst_step_hours"])
    lsts, band = settings["lsts"], settings["band_mhz"]
    if not isinstance(lsts, str) and not (lsts and all(0 <= hours <= 24 for hours in lsts)):
        raise ValueError("lsts must be one or more hours from 0 to 24, or the name of a rule")
    if band and not band[0] <= settings["reference_mhz"] <= band[1]:
        raise ValueError("band_mhz must hold reference_mhz")


@step(version="1", check=_check)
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

    `lsts` is "grid" (B18's half-hour cells over the kept cycles), "unflagged" (each kept cycle),
    "observed" (each selected cycle) or a list of hours. `lst_step_hours` interpolates them from a
    table round the clock; "unflagged" and "observed" always do, by default at 0.1 h. `azimuth_deg`
    is the antenna's orientation. `band_mhz` limits the beam's frequencies, and `model` replaces
    the Fourier series through them. `beam` may be several files that make up one beam.
    """
    files: list[File] = [beam] if isinstance(beam, File) else beam
    options: dict[str, Any] = {"definition": definition, "index": index, "sampling": sampling}
    options |= {"azimuth_deg": azimuth_deg, "reference_mhz": reference_mhz, "band_mhz": band_mhz}
    options["coordinates"] = coordinates
    # Only EDGES has a legacy site and a legacy sidereal time.
    legacy = coordinates == "legacy" and spectra.site == EDGES_SITE
    if not legacy:
        options["latitude_deg"] = spectra.site.latitude_deg
    if lsts in ("unflagged", "observed"):
        lst_step_hours = lst_step_hours or _FINE_STEP_HOURS
    members = selected_cycles if lsts == "observed" else cycles

    def factor_of(row: int) -> Floats:
        if coordinates == "astropy":
            # One epoch a month lets its nights share a table, and is good to 8 arcseconds.
            options["time_utc"] = spectra.time_utc[row].astype("M8[M]") + np.timedelta64(15, "D")
        pair = _beam_sky(files, sky, options)
        return pair.factor(
            _covered(spectra, row, pair.freq_mhz),
            _lsts(spectra, row, members, lsts, legacy),
            averaging=averaging,
            lst_step_hours=lst_step_hours,
            model=model,
        )

    return _divided(spectra, factor_of)


@step(version="1")
def imported_beam(
    spectra: Spectra, factors: Annotated[list[File], "kind = 'beam_factors'"]
) -> Output:
    """Divide by beam factors from another pipeline, as they stand.

    A night takes the rows of its own date, or else those with no date. Between a table's
    frequencies the factor follows a cubic spline.
    """
    nights = row_labels(spectra)["night"]

    def factor_of(row: int) -> Floats:
        from scipy.interpolate import CubicSpline

        freq_mhz, factor = imported_factor(factors, nights[row])
        return CubicSpline(freq_mhz, factor)(_covered(spectra, row, freq_mhz))

    return _divided(spectra, factor_of)


def _divided(spectra: Spectra, factor_of: Callable[[int], Floats]) -> Output:
    if spectra.unit != "K":
        raise ValueError(f"a beam factor divides temperatures, not {spectra.unit}")
    rows = np.flatnonzero(~spectra.flagged.all(axis=1))
    factors = np.ones(spectra.data.shape)
    for row in rows:
        factors[row] = factor_of(int(row))
    if not (factors > 0).all():
        raise ValueError("the beam factor is not positive everywhere; check the beam and `model`")
    count = len(spectra.freq_mhz)
    table = {key: values[rows].repeat(count) for key, values in row_labels(spectra).items()}
    table |= {"freq_mhz": np.tile(spectra.freq_mhz, len(rows)), "factor": factors[rows].ravel()}
    model = None if spectra.model is None else spectra.model / factors
    divided = spectra.replace(data=spectra.data / factors, model=model)
    return Output(divided, tables={"beam_factors": table})


def _covered(spectra: Spectra, row: int, known_mhz: Floats) -> Floats:
    """Return the channels, with flagged ones beyond the known band moved to its ends."""
    inside = spectra.freq_mhz.clip(known_mhz[0], known_mhz[-1])
    beyond = (abs(inside - spectra.freq_mhz) > 1e-6) & ~spectra.flagged[row]
    if beyond.any():
        raise ValueError(
            f"the beam is known over {known_mhz[0]:g}-{known_mhz[-1]:g} MHz, but there are data "
            f"at {spectra.freq_mhz[beyond][0]:g} MHz; crop or flag them first"
        )
    return inside


def _lsts(spectra: Spectra, row: int, cycles: Spectra | None, rule: Lsts, legacy: bool) -> Floats:
    if not isinstance(rule, str):
        return np.array(rule)
    if cycles is None:
        raise ValueError("these spectra have no cycles to give their LSTs; set lsts to a list")
    binned = "lst_bin_width_hours" in spectra.aux
    if binned:
        centre, width = (spectra.aux[key][row] for key in ("lst_bin_hours", "lst_bin_width_hours"))
        first = (centre - width / 2) % 24
        cycles = cycles.select(LstBins(width, first, first).index(cycles.lst_hours) == 0)
    if legacy and rule == "grid" and not binned:
        return legacy_lst_grid(cycles.aux.get("time_noise_utc", cycles.time_utc))
    hours = legacy_lst_hours(cycles.time_utc) if legacy else cycles.lst_hours
    return lst_grid(hours) if rule == "grid" else hours


def _beam_sky(beams: list[File], sky: File, options: dict[str, Any]) -> BeamSky:
    beam_key = tuple(file.file_id for file in beams)
    # A map can be ingested again with another frequency, under the same id.
    sky_key = (sky.file_id, repr(sky.metadata), options["reference_mhz"])

    def pair() -> BeamSky:
        sky_map = _prepared("sky", sky_key, lambda: sky_of(sky, options["reference_mhz"]))
        return BeamSky(_prepared("beam", beam_key, lambda: beam_of(beams)), sky_map, **options)

    return _prepared("pair", (beam_key, sky_key, *options.items()), pair)


def _prepared(kind: str, key: Hashable, make: Callable[[], T]) -> T:
    held = _PREPARED.get(kind)
    if held is None or held[0] != key:
        _PREPARED.pop(kind, None)
        del held  # before the next is made
        _PREPARED[kind] = held = (key, make())
    return held[1]
