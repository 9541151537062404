"""``Spectra`` to and from rows of the table ``float_spectra``."""

from typing import Any

import numpy as np

from edges_archive.analysis import EDGES_SITE, Facts, Site, Spectra
from edges_archive.analysis._basics import (
    IMPORTED_NIGHTS,
    RAW_CYCLES,
    facts_from_json,
    facts_to_json,
    read_only,
)
from edges_archive.store._files import Columns
from edges_archive.store._journal import Reading

FACTS = "facts"
_OPTIONAL_PLANES = ("p_load", "p_noise", "model")
_SITE = ("latitude_deg", "longitude_deg", "height_m")
_MOST_FLAG_SETS = 63
# What the data_unit of a GSH5 file says, where its reader recorded nothing more.
_GSH5_FACTS = {
    "power": RAW_CYCLES,
    "uncalibrated": Facts(level="q"),
    "uncalibrated_temp": Facts(level="approximate"),
    "temperature": Facts(level="calibrated", corrections_known=False),
}


def row_labels(spectra: Spectra) -> dict[str, Any]:
    """Return the columns that tell averaged spectra apart: night, time and LST bin."""
    return {
        "night": spectra.aux.get("night", spectra.time_utc).astype("datetime64[D]"),
        "time_utc": spectra.time_utc,
        "lst_bin_hours": spectra.aux.get("lst_bin_hours", np.full(len(spectra), np.nan)),
    }


def encode(spectra: Spectra) -> dict[str, Any]:
    """Return the columns that hold these spectra. Their history is the journal's to keep."""
    if len(spectra.flags) > _MOST_FLAG_SETS:
        raise ValueError(f"spectra can carry at most {_MOST_FLAG_SETS} flag sets")
    bits = np.zeros(spectra.data.shape, np.int64)
    for position, flags in enumerate(spectra.flags.values()):
        bits |= flags.astype(np.int64) << position
    labels = row_labels(spectra)
    return {
        **labels,
        **{name: getattr(spectra, name) for name in ("lst_hours", "unit", "data", "nsamples")},
        **{name: getattr(spectra, name) for name in _OPTIONAL_PLANES},
        **{name: getattr(spectra.site, name) for name in _SITE},
        "freq_mhz": np.broadcast_to(spectra.freq_mhz, spectra.data.shape),
        "flag_names": [list(spectra.flags)] * len(spectra),
        "flag_bits": bits,
        FACTS: facts_to_json(spectra.facts),
        **{f"aux_{key}": value for key, value in spectra.aux.items() if key not in labels},
    }


def decode(columns: Columns, facts_if_absent: Facts | None = None) -> Spectra:
    """Return the spectra that ``encode`` stored. There is at least one row.

    Files of format 1 hold no facts, and take ``facts_if_absent``.
    """
    facts = facts_if_absent or Facts()
    if FACTS in columns and columns[FACTS][0]:
        facts = facts_from_json(columns[FACTS][0])
    aux = {key[4:]: _text(value) for key, value in columns.items() if key.startswith("aux_")}
    if not np.isnat(columns["night"]).all():
        aux["night"] = columns["night"]
    if not np.isnan(columns["lst_bin_hours"]).all():
        aux["lst_bin_hours"] = columns["lst_bin_hours"]
    site = Site(*(float(columns[name][0]) for name in _SITE))
    return Spectra(
        columns["freq_mhz"][0],
        read_only(columns["data"]),
        unit=columns["unit"][0],
        time_utc=columns["time_utc"],
        lst_hours=columns["lst_hours"],
        nsamples=read_only(columns["nsamples"]),
        flags={
            name: read_only(columns["flag_bits"] & (1 << position) != 0)
            for position, name in enumerate(columns["flag_names"][0])
        },
        aux=aux,
        facts=facts,
        site=EDGES_SITE if site == EDGES_SITE else site,
        **{name: read_only(columns[name]) for name in _OPTIONAL_PLANES if columns[name].ndim == 2},
    )


def facts_of_reading(reading: Reading) -> Facts:
    """Return what an ingested file's spectra are, from what its reader recorded."""
    tables = {blob.table for blob in reading.blobs}
    if isinstance(reading.metadata.get("facts"), str):
        facts = facts_from_json(reading.metadata["facts"])
    elif "imported_spectra" in tables:
        facts = IMPORTED_NIGHTS
    elif "float_spectra" in tables:
        facts = _GSH5_FACTS.get(reading.metadata.get("data_unit", ""), Facts())
    else:
        facts = RAW_CYCLES
    if "dicke_scale" in reading.options and facts.level in ("approximate", "unknown"):
        t_ns_k, t_load_k = reading.options["dicke_scale"]
        facts = facts.replace(level="approximate", t_ns_k=t_ns_k, t_load_k=t_load_k)
    return facts


def _text(values: Any) -> Any:
    is_text = values.dtype == object and all(isinstance(value, str) for value in values)
    return values.astype(str) if is_text else values
