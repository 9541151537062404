"""Ingested beams, sky maps and beam factors, as the beam functions want them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.beam import (
    Beam,
    BeamSky,
    Coordinates,
    Definition,
    Sampling,
    SkyMap,
    SpectralIndex,
    in_map_precision,
)
from edges_archive.analysis.pipeline import File
from edges_archive.analysis.pipeline.steps._lab import distinct
from edges_archive.store._files import Columns

Made = TypeVar("Made")


@dataclass(frozen=True)
class BeamChoices:
    """The arguments of `BeamSky`, after its beam and its sky."""

    definition: Definition
    index: SpectralIndex
    sampling: Sampling
    coordinates: Coordinates
    time_utc: np.datetime64 | None
    latitude_deg: float
    azimuth_deg: float
    reference_mhz: float
    band_mhz: tuple[float, float] | None


class _Latest(Generic[Made]):
    """Keeps the last thing made for the next night. Only one, since a fine map is large."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Made] = {}

    def get(self, key: Hashable, make: Callable[[], Made]) -> Made:
        held = self._held.get(key)
        if held is None:
            self._held = {}  # frees the old one before the next is made
            held = make()
            self._held = {key: held}
        return held


_BEAM, _SKY, _PAIR = _Latest[Beam](), _Latest[SkyMap](), _Latest[BeamSky]()


def beam_sky(beams: list[File], sky: File, choices: BeamChoices) -> BeamSky:
    """Return these files' beam under their sky, reading them only once for many nights."""
    beam_key = tuple(file.file_id for file in beams)
    # A map can be ingested again with another frequency, under the same id.
    sky_key = (sky.file_id, repr(sky.metadata), choices.reference_mhz)

    def pair() -> BeamSky:
        sky_map = _SKY.get(sky_key, lambda: sky_of(sky, choices.reference_mhz))
        return BeamSky(_BEAM.get(beam_key, lambda: beam_of(beams)), sky_map, **vars(choices))

    return _PAIR.get((beam_key, sky_key, choices), pair)


def beam_of(files: list[File]) -> Beam:
    """Join files that each hold some frequencies or azimuths of one beam."""
    parts = distinct(files)
    gains: dict[tuple[float, float], Floats] = {}
    owners: dict[tuple[float, float], File] = {}
    for file in parts:
        table = file.table("beams", ["freq_mhz", "azimuth_deg", "gain"])
        for freq, azimuth, gain in zip(
            table["freq_mhz"].tolist(), table["azimuth_deg"].tolist(), table["gain"], strict=True
        ):
            first = gains.setdefault((freq, azimuth), gain)
            owner = owners.setdefault((freq, azimuth), file)
            if owner is file:
                continue
            # The last part of a FEKO beam repeats azimuth 0, as 360.
            if not (azimuth == 0 and first.shape == gain.shape and np.allclose(first, gain, 1e-3)):
                raise ValueError(
                    f"{owner.path} and {file.path} both hold a beam at {freq:g} MHz; choose "
                    f"one with --set \"beam.beam=file_id = '{file.file_id}'\""
                )
    freqs, azimuths = (np.unique(axis) for axis in zip(*gains, strict=True))
    rows = [gains[key] for key in sorted(gains)]
    regular = np.allclose(azimuths, np.arange(len(azimuths)) * 360 / len(azimuths), atol=1e-4)
    if not regular or len(rows) != freqs.size * azimuths.size or len(set(map(len, rows))) > 1:
        names = parts[0].path
        if len(parts) > 1:
            names += f" and {len(parts) - 1} more"
        raise ValueError(
            f"the beam in {names} does not cover every azimuth on one grid; ingest all its parts"
        )
    return Beam(freqs, np.reshape(rows, (len(freqs), len(azimuths), -1)))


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


def factor_table(files: list[File], reciprocal: bool) -> Columns:
    """Join tables of beam factors, refusing two that cover one night."""
    tables = []
    owners: dict[str, File] = {}
    for file in distinct(files):
        table = file.table("imported_beam_factors", ["night", "freq_mhz", "factor"])
        for night, count in zip(*np.unique(table["night"], return_counts=True), strict=True):
            when = "every night" if np.isnat(night) else str(night)
            if owners.setdefault(when, file) is not file:
                raise ValueError(f"{owners[when].path} and {file.path} both cover {when}")
            if count < 2:
                raise ValueError(f"{file.path} gives the factor of {when} at only one frequency")
        tables.append(table)
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    if reciprocal:
        joined["factor"] = 1 / joined["factor"]
    return joined
