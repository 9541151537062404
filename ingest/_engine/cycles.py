"""The table ``cycles``, for raw files and for spectra that a reader returned."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Site, Spectra
from edges_archive.ingest._engine.options import SUBJECT
from edges_archive.ingest._reader import Source
from edges_archive.ingest._sites import site_named
from edges_archive.store._files import Columns, write_table
from edges_archive.store._journal import Blob, Reading, Role

# Goes up whenever the same cycles would get other sidereal times or altitudes.
CYCLES_VERSION = "1"
_BLOCK_VALUES = 1 << 19
_FROM_AUX = ("time_load_utc", "time_noise_utc", "adcmax", "adcmin", "data_drops", "n_blocks")
# The archive fills these in. A reader's own values would hide the archive's from steps.
_OURS = ("file_id", "cycle", "night", "instrument", "source")


@dataclass(frozen=True)
class StoredCycles:
    """A file's table of cycles, and what the journal notes of them."""

    blob: Blob
    metadata: dict[str, object]


@dataclass
class StoredSpectra:
    """A reader's spectra, stored as floats, and their columns for the table of cycles."""

    blobs: list[Blob] = field(default_factory=list)
    cycles: Columns = field(default_factory=dict)
    site: Site = EDGES_SITE
    site_in_file: Site = EDGES_SITE


def has_cycles(reading: Reading) -> bool:
    """Say whether a file has a table of cycles, even an empty one."""
    return any(blob.table == "cycles" for blob in reading.blobs)


def cycles_blob(reading: Reading) -> Blob:
    """Return a file's table of cycles."""
    return next(blob for blob in reading.blobs if blob.table == "cycles")


def with_subject_of(reading: Reading, role: Role) -> Role:
    """Give a role the instrument and source under which a file's cycles are stored, if any."""
    if not has_cycles(reading):
        return role
    subject = {name: reading.options[name] for name in SUBJECT if reading.options[name]}
    return replace(role, **subject)


def site_of(reading: Reading) -> Site:
    """Return the site for which a file's cycles were given their LSTs and altitudes."""
    if site := reading.metadata.get("site"):
        return Site(**site)
    return EDGES_SITE


def site_in_header(header: Mapping[str, str]) -> Site | None:
    """Return the site that an ACQ header names, or None if it names none that is known."""
    return site_named(header.get("site", ""))


def doubt_about_site(
    source: Source, header: Mapping[str, str], taken: Site = EDGES_SITE
) -> str | None:
    """Say why an ACQ file may not be from the site that it was taken for."""
    if source.options.site or site_in_header(header):
        return None
    cure = (
        f"LST, Sun and Moon are for {taken.latitude_deg:g}, {taken.longitude_deg:g} deg; "
        "if that is wrong, ingest it again with --site NAME or --site LAT,LON"
    )
    if header.get("site"):
        return f"its header names the site {header['site']!r}, which is not known, so {cure}"
    for folder in source.parts[-4:-1]:
        if site_named(folder) not in (None, taken):
            return f"it names no site, though it lies in the folder {folder!r}, so {cure}"
    return None


def store_cycles(root: Path, columns: Mapping[str, object], site: Site) -> StoredCycles:
    """Store cycles, with their nights, sidereal times and altitudes."""
    from edges_archive.analysis import astrometry

    time_utc = np.asarray(columns["time_utc"], "datetime64[us]")
    nights = time_utc.astype("datetime64[D]")
    table = {**columns, "night": nights}
    metadata: dict[str, object] = {"nights": sorted({str(night) for night in nights.tolist()})}
    if len(time_utc):
        table["lst_hours"] = astrometry.lst_hours(time_utc, site)
        table["gha_hours"] = astrometry.gha_hours(time_utc, site)
        table["sun_alt_deg"] = astrometry.sun_alt_deg(time_utc, site)
        table["moon_alt_deg"] = astrometry.moon_alt_deg(time_utc, site)
        metadata["first_utc"] = _iso(time_utc.min())
        metadata["last_utc"] = _iso(time_utc.max())
    if site != EDGES_SITE:
        metadata["site"] = {key: float(value) for key, value in dataclasses.asdict(site).items()}
    return StoredCycles(write_table(root, "cycles", table), metadata)


def store_spectra(root: Path, blocks: Iterable[Spectra], chosen_site: Site | None) -> StoredSpectra:
    """Store spectra as they come. ``chosen_site`` replaces the site that they name."""
    stored = StoredSpectra()
    tables: list[Columns] = []
    n_cycles = 0
    for block in filter(len, blocks):
        if not tables:
            stored.site_in_file = block.site
            stored.site = chosen_site or block.site
        _check(block, stored.site_in_file)
        tables.append(_cycle_columns(block))
        aux = {key: value for key, value in block.aux.items() if key not in _OURS}
        stored.blobs += _store_floats(root, block.replace(aux=aux, site=stored.site), n_cycles)
        n_cycles += len(block)
    if tables:
        shared = [key for key in tables[0] if all(key in table for table in tables)]
        stored.cycles = {key: np.concatenate([table[key] for table in tables]) for key in shared}
        stored.cycles["cycle"] = np.arange(n_cycles)
    return stored


def _store_floats(root: Path, block: Spectra, first_cycle: int) -> list[Blob]:
    from edges_archive.analysis.pipeline._results import encode

    blobs = []
    rows = max(1, _BLOCK_VALUES // len(block.freq_mhz))
    for start in range(0, len(block), rows):
        part = block.select(slice(start, start + rows))
        blob = write_table(root, "float_spectra", encode(part))
        blobs.append(replace(blob, first_cycle=first_cycle + start, n_cycles=len(part)))
    return blobs


def _check(block: Spectra, site: Site) -> None:
    if np.isnat(block.time_utc).any():
        raise ValueError("every spectrum needs its time_utc")
    if not len(block.freq_mhz):
        raise ValueError("the spectra have no channels")
    if block.site != site:
        raise ValueError("the spectra of one file must be of one site")


def _cycle_columns(block: Spectra) -> Columns:
    freq = block.freq_mhz
    columns = {key: block.aux[key] for key in (*_FROM_AUX, "polarisation") if key in block.aux}
    return {
        **{key: values for key, values in columns.items() if values.ndim == 1},
        "time_utc": block.time_utc,
        "n_channels": np.full(len(block), len(freq)),
        "first_mhz": np.full(len(block), freq[0]),
        "channel_width_mhz": np.full(len(block), _even_width_mhz(freq)),
        "fingerprint": np.array([_fingerprint(block, row) for row in range(len(block))], np.int64),
    }


def _even_width_mhz(freq_mhz: NDArray[np.float64]) -> float:
    """Return the spacing of channels, or NaN if they are not evenly spaced."""
    if len(freq_mhz) < 2:
        return np.nan
    width_mhz = (freq_mhz[-1] - freq_mhz[0]) / (len(freq_mhz) - 1)
    if not np.allclose(np.diff(freq_mhz), width_mhz, rtol=0, atol=2e-6):
        return np.nan
    return float(width_mhz)


def _fingerprint(block: Spectra, row: int) -> int:
    digest = hashlib.sha256()
    if "polarisation" in block.aux:
        digest.update(str(block.aux["polarisation"][row]).encode())
    for plane in (block.data, block.p_load, block.p_noise):
        if plane is not None:
            digest.update(plane[row].tobytes())
    return int.from_bytes(digest.digest()[:8], signed=True)


def _iso(time: np.datetime64) -> str:
    return str(time).removesuffix(".000000")
