"""The time, LST and auxiliary readings of an average."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.averaging import Average

# These say which cycle a row is, so they have no mean.
_OF_ONE_CYCLE = ("cycle", "file_id", "kept", "n_channels")


def labels_of(spectra: Spectra, rows: Any) -> dict[str, Any]:
    """Return what there is to know about some rows, other than their spectra."""
    aux = {key: values for key, values in spectra.aux.items() if key not in _OF_ONE_CYCLE}
    aux.setdefault("n_integrations", np.ones(len(spectra), np.int64))
    columns = {**aux, "time_utc": spectra.time_utc, "lst_hours": spectra.lst_hours}
    return {key: values[rows] for key, values in columns.items()}


def mean_labels(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return one value for each label that all parts have; there may be no rows."""
    return {
        key: _mean(key, np.concatenate([part[key] for part in parts]))
        for key in parts[0]
        if all(key in part for part in parts)
    }


def averaged(
    like: Spectra, means: Sequence[Average], labels: Sequence[Mapping[str, Any]]
) -> Spectra:
    """Return averages as spectra. Text is kept only where it was the same throughout."""
    aux = {
        key: np.array([row[key] for row in labels])
        for key in labels[0]
        if all(row.get(key) is not None for row in labels)
    }
    return Spectra(
        like.freq_mhz,
        np.array([mean.data for mean in means]),
        unit=like.unit,
        nsamples=np.array([mean.nsamples for mean in means]),
        time_utc=aux.pop("time_utc"),
        lst_hours=aux.pop("lst_hours"),
        aux=aux,
        site=like.site,
        facts=like.facts.replace(rows="average"),
    )


def _mean(key: str, values: Any) -> Any:
    if values.dtype.kind == "M":
        known = values[~np.isnat(values)]
        if not len(known):
            return np.array("NaT", values.dtype)
        return known.min() + (known - known.min()).mean()
    if values.dtype.kind not in "biuf":
        distinct = set(values.tolist())
        return distinct.pop() if len(distinct) == 1 else None
    known = values[np.isfinite(values)]
    if key == "n_integrations":
        return int(known.sum())
    if not len(known):
        return np.nan
    if (known == known[0]).all():
        return float(known[0])
    return _mean_hours(known) if key in ("lst_hours", "gha_hours") else known.mean()


def _mean_hours(hours: Floats) -> float:
    """Return the mean of angles, unwrapped about their mean direction."""
    centre = np.angle(np.exp(1j * np.pi / 12 * hours).sum()) * 12 / np.pi
    return float((centre + ((hours - centre + 12) % 24 - 12).mean()) % 24)
