"""``Spectra`` to and from rows of the table ``float_spectra``."""

from typing import Any

import numpy as np

from edges_archive.analysis import Facts, Site, Spectra
from edges_archive.analysis._basics import (
    facts_from_json,
    facts_to_json,
    read_only,
)
from edges_archive.store._files import Columns

FACTS = "facts"
_OPTIONAL_PLANES = ("p_load", "p_noise", "model")
_SITE = ("latitude_deg", "longitude_deg", "height_m")
_MOST_FLAG_SETS = 63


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
    aux = {
        key.removeprefix("aux_"): _text(value)
        for key, value in columns.items()
        if key.startswith("aux_")
    }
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
        site=site,
        **{name: read_only(columns[name]) for name in _OPTIONAL_PLANES if columns[name].ndim == 2},
    )


def _text(values: Any) -> Any:
    if values.dtype == object and all(isinstance(value, str) for value in values):
        return values.astype(str)
    return values
