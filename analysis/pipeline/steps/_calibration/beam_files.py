"""Ingested beams, sky maps and beam factors, as the beam functions want them."""

import numpy as np
import pyarrow as pa

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.beam import Beam, SkyMap, in_map_precision
from edges_archive.analysis.pipeline._definition import File


def beam_of(files: list[File]) -> Beam:
    """Join files that each hold some frequencies or azimuths of one beam."""
    distinct = list({file.file_id: file for file in files}.values())
    rows: dict[tuple[float, float], tuple[Floats, File]] = {}
    for file in distinct:
        table = file.table("beams", ["freq_mhz", "azimuth_deg", "gain"])
        for freq, azimuth, gain in zip(
            table["freq_mhz"].tolist(), table["azimuth_deg"].tolist(), table["gain"], strict=True
        ):
            first, owner = rows.setdefault((freq, azimuth), (gain, file))
            # The last part of a FEKO beam repeats azimuth 0, as 360.
            repeat = azimuth == 0 and first.shape == gain.shape and np.allclose(first, gain, 1e-3)
            if owner is not file and not repeat:
                raise ValueError(
                    f"{owner.path} and {file.path} both hold a beam at {freq:g} MHz; choose "
                    f"one with --set \"beam.beam=file_id = '{file.file_id}'\""
                )
    freqs, azimuths = (np.unique(axis) for axis in zip(*rows, strict=True))
    gains = [rows[key][0] for key in sorted(rows)]
    regular = np.allclose(azimuths, np.arange(len(azimuths)) * 360 / len(azimuths), atol=1e-4)
    if not regular or len(rows) != freqs.size * azimuths.size or len(set(map(len, gains))) > 1:
        names = distinct[0].path + (f" and {len(distinct) - 1} more" if distinct[1:] else "")
        raise ValueError(
            f"the beam in {names} does not cover every azimuth on one grid; ingest all its parts"
        )
    return Beam(freqs, np.reshape(gains, (len(freqs), len(azimuths), -1)))


def sky_of(file: File, reference_mhz: float) -> SkyMap:
    """Return a file's map; of several, the one nearest the reference frequency."""
    freq = file.table("sky_maps", ["freq_mhz"])["freq_mhz"]
    if np.isnan(freq).any():
        raise ValueError(f"{file.path} does not give its frequency; ingest it with --survey-mhz")
    nearest = freq[abs(freq - reference_mhz).argmin()]
    rows = slice(None) if (freq == nearest).all() else freq == nearest
    del freq

    def column(name: str) -> Floats:
        # One at a time, and giving back Arrow's buffers, so that a fine map fits in a worker.
        pa.default_memory_pool().release_unused()
        return in_map_precision(file.table("sky_maps", [name])[name][rows])

    area_sr = column("area_sr")
    area_sr = area_sr if np.ptp(area_sr) else np.array(area_sr[0])
    sky = SkyMap(nearest, column("l_deg"), column("b_deg"), column("temperature_k"), area_sr)
    pa.default_memory_pool().release_unused()
    return sky


def imported_factor(files: list[File], night: np.datetime64) -> tuple[Floats, Floats]:
    """Return the frequencies and factors that one of the files gives for a night."""
    tables = {file.file_id: (file, file.table("imported_beam_factors")) for file in files}
    for undated in (False, True):
        found = [
            (file, table["freq_mhz"][rows], table["factor"][rows])
            for file, table in tables.values()
            if (rows := np.isnat(table["night"]) if undated else table["night"] == night).any()
        ]
        if len(found) > 1:
            raise ValueError(f"{found[0][0].path} and {found[1][0].path} both cover {night}")
        if found:
            file, freq_mhz, factor = found[0]
            if len(freq_mhz) < 2:
                raise ValueError(f"{file.path} gives the factor of {night} at only one frequency")
            return freq_mhz, factor
    raise ValueError(f"no imported beam factor covers {night}; add it, or leave that night out")
