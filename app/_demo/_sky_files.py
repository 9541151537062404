"""The simulated beam and sky, as a FEKO table and a HEALPix map."""

from pathlib import Path

import numpy as np

from edges_archive._demo._lab_files import write
from edges_archive.analysis.beam import Beam, SkyMap
from edges_archive.analysis.simulation import dipole_beam, model_galaxy

_NSIDE = 32
_SURVEY_MHZ = 408.0


def write_beam(folder: Path) -> Beam:
    """Write the beam, and return it."""
    beam = dipole_beam(np.arange(40, 101, 2))
    _, azimuths, elevations = beam.gain.shape
    heading = "#" + "".join(f" {degrees:g}" for degrees in np.linspace(0, 90, elevations))
    row = "az %3d" + " %.5f" * elevations
    lines = []
    for freq_mhz, gain in zip(beam.freq_mhz, beam.gain, strict=True):
        db = 10 * np.log10(np.maximum(gain, 1e-6))
        lines += [f"#FREQUENCY {freq_mhz:3.0f} MHz amp in dB", heading]
        lines += [row % (360 * i // azimuths, *values) for i, values in enumerate(db.tolist())]
    write(folder / "simulated_low_beam.txt", "\n".join([*lines, ""]))
    return beam


def write_sky(folder: Path) -> SkyMap:
    """Write the sky map, and return it."""
    from astropy.io import fits
    from astropy_healpix import HEALPix

    lon, lat = HEALPix(_NSIDE).healpix_to_lonlat(np.arange(12 * _NSIDE**2))
    temperature_k = model_galaxy(lon, lat).astype(np.float32)
    table = fits.BinTableHDU.from_columns(
        [fits.Column("TEMPERATURE", "E", "K", array=temperature_k)]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=_NSIDE, COORDSYS="G")
    table.header["COMMENT"] = "Simulated by edges-archive; not a survey."
    folder.mkdir(parents=True, exist_ok=True)
    table.writeto(folder / f"simulated_sky_{_SURVEY_MHZ:g}MHz.fits")
    return SkyMap(_SURVEY_MHZ, lon, lat, temperature_k)
