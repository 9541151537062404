"""Smooth models of the lab's reflections, on the channels of its spectra."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    PRINTED_MHZ,
    Coax,
    ReflectionFit,
    coax,
    covered,
    fit_reflection,
)
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import Output, Tables
from edges_archive.analysis.receiver import CABLE, SOURCES, curve_columns, curves, stack

Band = tuple[float, float]

_SOURCE_MODEL, _RECEIVER_MODEL = LinearModel("fourier", 27), LinearModel("fourier", 11)


def check_fit_range(settings: Mapping[str, Any]) -> None:
    """Refuse a fit range that is backwards, and a line that is unknown."""
    low, high = settings["fit_range_mhz"] or (0, 1)
    if not low < high:
        raise ValueError("fit_range_mhz must be a lower and a higher frequency")
    if settings.get("hot_line"):
        coax(settings["hot_line"])


@step(version="1", provides="s11", check=check_fit_range)
def s11(
    loads: Tables,
    sweeps: Tables,
    hot_cable: Tables | None,
    *,
    fit_range_mhz: Band | None = None,
    source_model: LinearModel = _SOURCE_MODEL,
    receiver_model: LinearModel = _RECEIVER_MODEL,
    cable_model: LinearModel = _SOURCE_MODEL,
    delays_ns: dict[str, float] | None = None,
    hot_line: str | Coax | None = None,
    legacy_origin: bool = False,
) -> Output:
    """Fit each reflection with a delay and a linear model, and evaluate it at the channels.

    Only VNA points in `fit_range_mhz` (by default the calibration band) are fitted, and channels
    beyond them are not calibrated. `delays_ns` fixes the delay of the quantities that it names.
    `hot_line` models the hot load's cable where it was not measured. `legacy_origin` starts the
    Fourier axis at the second VNA point, as the published B18 calibration did.
    """
    if hot_cable and hot_line:
        raise ValueError("the hot load's cable is both measured and modelled; skip hot_cable")
    measured = curves(sweeps["measured_reflections"])
    measured |= curves(hot_cable["measured_reflections"]) if hot_cable else {}
    models = dict.fromkeys(map(str, loads["loads"]["source"]), source_model)
    models |= {"receiver": receiver_model} | dict.fromkeys(CABLE if hot_cable else (), cable_model)
    for name in ("receiver", *SOURCES, *(delays_ns or ())):
        if name not in measured:
            raise ValueError(f"there is no reflection of {name!r}; there is {', '.join(measured)}")
    warnings = [f"{name} has no sweep, so is left out" for name in models if name not in measured]
    band = fit_range_mhz or (loads["loads"]["low_mhz"][0], loads["loads"]["high_mhz"][0])
    delays = dict.fromkeys(CABLE, 0.0) | (delays_ns or {})
    fits = {
        name: fitted(name, *measured[name], model, band, delays.get(name), legacy_origin)
        for name, model in models.items()
        if name in measured
    }
    freq = _channels(np.unique(loads["load_spectra"]["freq_mhz"]), band, fits, warnings)
    smooth = {name: fit.evaluate(freq) for name, fit in fits.items()}
    if hot_line:
        line = coax(hot_line).network(freq)
        smooth |= dict(zip(CABLE, (line.s11, line.s12s21, line.s22), strict=True))
    elif not hot_cable:
        warnings.append("the hot load's cable is neither measured nor modelled, so has no loss")
    tables = {
        "modelled_reflections": stack(curve_columns(n, freq, one) for n, one in smooth.items()),
        "reflection_fits": stack(fit_columns(name, fit) for name, fit in fits.items()),
    }
    notes = {f"{name}_delay_ns": fit.delay_ns for name, fit in fits.items() if name not in CABLE}
    return Output(tables=tables, notes=notes, warnings=warnings)


def fitted(
    name: str,
    freq_mhz: Floats,
    values: Complexes,
    model: LinearModel,
    band_mhz: Band,
    delay_ns: float | None,
    legacy_origin: bool = False,
) -> ReflectionFit:
    """Fit one quantity, and name it in any refusal."""
    inside = freq_mhz[(freq_mhz >= band_mhz[0] - PRINTED_MHZ)]
    inside = inside[inside <= band_mhz[1] + PRINTED_MHZ]
    if legacy_origin and model.basis == "fourier" and len(inside) > 2:
        model = dataclasses.replace(model, range_mhz=(inside[1], inside[-1]))
    try:
        return fit_reflection(freq_mhz, values, model, fit_range_mhz=band_mhz, delay_ns=delay_ns)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def fit_columns(name: str, fit: ReflectionFit) -> dict[str, Any]:
    """Return a quantity's rows of ``reflection_fits``."""
    model = fit.evaluate(fit.freq_mhz)
    extra = {"model_re": model.real, "model_im": model.imag, "delay_ns": fit.delay_ns}
    return curve_columns(name, fit.freq_mhz, fit.reflection) | extra


def _channels(
    freq_mhz: Floats, band_mhz: Band, fits: Mapping[str, ReflectionFit], warnings: list[str]
) -> Floats:
    """Return the channels that the fits can be trusted at."""
    low, high = band_mhz
    inside = freq_mhz[(freq_mhz >= low) & (freq_mhz <= high)]
    if len(inside) < 2:
        raise ValueError(f"fit_range_mhz ({low:g}-{high:g}) lies outside the calibration band")
    for name, fit in fits.items():
        if not covered(fit.freq_mhz, inside).all():
            raise ValueError(
                f"{name} was measured over {fit.freq_mhz[0]:g}-{fit.freq_mhz[-1]:g} MHz, which "
                f"does not cover the band ({inside[0]:.5g}-{inside[-1]:.5g} MHz); narrow "
                "loads.band_mhz"
            )
    if len(inside) < len(freq_mhz):
        warnings.append(f"fit_range_mhz narrows the band to {inside[0]:.5g}-{inside[-1]:.5g} MHz")
    return inside
