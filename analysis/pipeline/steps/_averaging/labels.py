"""The time, LST, span and auxiliary readings of an average."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats, Times
from edges_archive.analysis.averaging import Average

# These say which cycle a row is, so they have no mean.
_OF_ONE_CYCLE = ("cycle", "file_id", "kept", "n_channels")
_SPAN = ("start_utc", "end_utc", "start_lst_hours", "end_lst_hours")


def labels_of(spectra: Spectra, rows: Any) -> dict[str, NDArray[Any]]:
    """Return what there is to know about some rows, other than their spectra."""
    labels = {key: values[rows] for key, values in spectra.aux.items() if key not in _OF_ONE_CYCLE}
    time_utc, lst_hours = spectra.time_utc[rows], spectra.lst_hours[rows]
    labels.setdefault("n_integrations", np.ones(len(time_utc), np.int64))
    labels.update(time_utc=time_utc, lst_hours=lst_hours)
    if spectra.facts.rows != "average" and "start_utc" not in labels:
        labels.update(start_utc=time_utc, end_utc=time_utc)
        labels.update(start_lst_hours=lst_hours, end_lst_hours=lst_hours)
    return labels


def mean_labels(parts: Sequence[Mapping[str, NDArray[Any]]]) -> dict[str, object]:
    """Return one value for each label that all parts have; there may be no rows."""
    joined = {
        key: np.concatenate([part[key] for part in parts])
        for key in parts[0]
        if all(key in part for part in parts)
    }
    labels = {key: _mean(key, values) for key, values in joined.items() if key not in _SPAN}
    if all(key in joined for key in _SPAN):
        labels |= _span(joined)
    return labels


def averaged(
    like: Spectra, means: Sequence[Average], labels: Sequence[Mapping[str, object]]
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


def _span(labels: Mapping[str, NDArray[Any]]) -> dict[str, object]:
    """Return the first and last time of some rows, and the ends of the arc of LST they cover."""
    no_time = np.datetime64("NaT", "us")
    centre = _mean_direction_hours(labels["lst_hours"][np.isfinite(labels["lst_hours"])])
    earliest = np.fmin.reduce(_hours_from(centre, labels["start_lst_hours"]), initial=np.nan)
    latest = np.fmax.reduce(_hours_from(centre, labels["end_lst_hours"]), initial=np.nan)
    return {
        "start_utc": np.fmin.reduce(labels["start_utc"], initial=no_time),
        "end_utc": np.fmax.reduce(labels["end_utc"], initial=no_time),
        "start_lst_hours": (centre + earliest) % 24,
        "end_lst_hours": (centre + latest) % 24,
    }


def _mean(key: str, values: NDArray[Any]) -> object:
    if values.dtype.kind == "M":
        return _mean_time(values)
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
    if key in ("lst_hours", "gha_hours"):
        centre = _mean_direction_hours(known)
        return float((centre + _hours_from(centre, known).mean()) % 24)
    return known.mean()


def _mean_time(times: Times) -> object:
    known = times[~np.isnat(times)]
    if not len(known):
        return np.array("NaT", times.dtype)
    return known.min() + (known - known.min()).mean()


def _mean_direction_hours(hours: Floats) -> float:
    return float(np.angle(np.exp(1j * np.pi / 12 * hours).sum()) * 12 / np.pi)


def _hours_from(centre: float, hours: Floats) -> Floats:
    """Return angles as offsets from a centre, from -12 to 12 h."""
    return (hours - centre + 12) % 24 - 12
