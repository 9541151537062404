"""The table ``cycles``, for raw files and for spectra that a reader returned."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edges_archive.analysis import EDGES_SITE, Site, Spectra
from edges_archive.analysis.pipeline._results import encode
from edges_archive.store._files import write_table
from edges_archive.store._journal import Blob

# Goes up whenever the same cycles would get other sidereal times or altitudes.
CYCLES_VERSION = "1"
_BLOCK_VALUES = 1 << 19
_FROM_AUX = ("time_load_utc", "time_noise_utc", "adcmax", "adcmin", "data_drops", "n_blocks")
# These are the archive's to say: a reader's own would hide them from steps.
_OURS = ("file_id", "cycle", "night", "instrument", "source")


def store_cycles(
    root: Path, columns: Mapping[str, Any], site: Site = EDGES_SITE
) -> tuple[Blob, dict[str, Any]]:
    """Store cycles with their astrometry. Return the blob, and what the journal notes of them."""
    from edges_archive.analysis import astrometry

    time_utc = np.asarray(columns["time_utc"], "datetime64[us]")
    sky = {
        name: getattr(astrometry, name)(time_utc, site) if len(time_utc) else np.empty(0)
        for name in ("lst_hours", "gha_hours", "sun_alt_deg", "moon_alt_deg")
    }
    nights = time_utc.astype("datetime64[D]")
    blob = write_table(root, "cycles", {**columns, **sky, "night": nights})
    notes: dict[str, Any] = {"nights": [str(night) for night in np.unique(nights)]}
    if len(time_utc):
        notes |= {"first_utc": _iso(time_utc.min()), "last_utc": _iso(time_utc.max())}
    if site != EDGES_SITE:
        notes["site"] = {key: float(value) for key, value in dataclasses.asdict(site).items()}
    return blob, notes


def store_spectra(root: Path, blocks: Iterable[Spectra]) -> tuple[list[Blob], dict[str, Any], Site]:
    """Store spectra as floats, as they come. Return blobs, columns of ``cycles``, and site."""
    blobs: list[Blob] = []
    tables, site, first = [], EDGES_SITE, 0
    for block in filter(len, blocks):
        site = site if blobs else block.site
        _check(block, site)
        aux = {key: value for key, value in block.aux.items() if key not in _OURS}
        rows = max(1, _BLOCK_VALUES // len(block.freq_mhz))
        for start in range(0, len(block), rows):
            part = block.replace(aux=aux).select(slice(start, start + rows))
            blob = write_table(root, "float_spectra", encode(part))
            blobs.append(replace(blob, first_cycle=first, n_cycles=len(part)))
            first += len(part)
        tables.append(_cycle_columns(block))
    shared = [key for one in tables[:1] for key in one if all(key in table for table in tables)]
    columns = {key: np.concatenate([table[key] for table in tables]) for key in shared}
    return blobs, {**columns, "cycle": np.arange(first)}, site


def _check(block: Spectra, site: Site) -> None:
    if np.isnat(block.time_utc).any():
        raise ValueError("every spectrum needs its time_utc")
    if not len(block.freq_mhz):
        raise ValueError("the spectra have no channels")
    if block.site != site:
        raise ValueError("the spectra of one file must be of one site")


def _cycle_columns(block: Spectra) -> dict[str, NDArray[Any]]:
    freq = block.freq_mhz
    width = (freq[-1] - freq[0]) / (len(freq) - 1) if len(freq) > 1 else np.nan
    is_even = np.allclose(np.diff(freq), width, rtol=0, atol=2e-6)
    columns = {key: block.aux[key] for key in (*_FROM_AUX, "polarisation") if key in block.aux}
    return {
        **{key: values for key, values in columns.items() if values.ndim == 1},
        "time_utc": block.time_utc,
        "n_channels": np.full(len(block), len(freq)),
        "first_mhz": np.full(len(block), freq[0]),
        "channel_width_mhz": np.full(len(block), width if is_even else np.nan),
        "fingerprint": np.array([_fingerprint(block, row) for row in range(len(block))], np.int64),
    }


def _fingerprint(block: Spectra, row: int) -> int:
    polarisation = block.aux["polarisation"][row] if "polarisation" in block.aux else ""
    digest = hashlib.sha256(str(polarisation).encode())
    for plane in (block.data, block.p_load, block.p_noise):
        if plane is not None:
            digest.update(plane[row].tobytes())
    return int.from_bytes(digest.digest()[:8], signed=True)


def _iso(time: np.datetime64) -> str:
    return str(time).removesuffix(".000000")
