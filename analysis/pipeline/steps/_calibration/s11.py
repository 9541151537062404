"""Smooth models of the lab's reflections, on the channels of its spectra."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    PRINTED_MHZ,
    Coax,
    ReflectionFit,
    coax,
    covered,
    fit_reflection,
)
from edges_archive.analysis.pipeline import Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._lab import REFLECTION_DELAY, check_line
from edges_archive.analysis.receiver import (
    CABLE,
    SOURCES,
    ColumnBlock,
    ComplexCurve,
    curve_columns,
    curves,
    stack,
)

_SOURCE_MODEL, _RECEIVER_MODEL = LinearModel("fourier", 27), LinearModel("fourier", 11)


def check_fit_range(settings: Settings) -> None:
    """Refuse a fit range that is backwards, and a delay that is not in nanoseconds."""
    band = settings["fit_range_mhz"]
    if band and not band[0] < band[1]:
        raise ValueError("fit_range_mhz must be a lower and a higher frequency")
    REFLECTION_DELAY.check("delay_ns", settings.get("delay_ns"))


def _check(settings: Settings) -> None:
    check_fit_range(settings)
    for name, delay_ns in (settings["delays_ns"] or {}).items():
        REFLECTION_DELAY.check(f"delays_ns.{name}", delay_ns)
    if settings["hot_line"]:
        check_line("hot_line", settings["hot_line"])


@step(version="1", provides="s11", check=_check)
def s11(
    loads: Tables,
    sweeps: Tables,
    hot_cable: Tables | None,
    *,
    fit_range_mhz: tuple[float, float] | None = None,
    source_model: LinearModel = _SOURCE_MODEL,
    receiver_model: LinearModel = _RECEIVER_MODEL,
    cable_model: LinearModel = _SOURCE_MODEL,
    delays_ns: dict[str, float] | None = None,
    hot_line: str | Coax | None = None,
    legacy_origin: bool = False,
) -> Output:
    """Fit each reflection with a delay and a linear model, and evaluate it at the channels.

    Parameters
    ----------
    loads : Tables
        The lab spectra, which give the sources and the channels.
    sweeps : Tables
        The calibrated reflections of the sources and the receiver.
    hot_cable : Tables or None
        The measured cable before the hot load.
    fit_range_mhz : (float, float) or None
        The band of VNA points to fit, in MHz; by default the calibration band. Channels beyond it
        are not calibrated.
    source_model : LinearModel
        The model of each source's reflection.
    receiver_model : LinearModel
        The model of the receiver's reflection.
    cable_model : LinearModel
        The model of each S-parameter of the hot load's cable.
    delays_ns : dict of str to float, or None
        Fixed delays in ns, by source or "receiver"; the others are searched for.
    hot_line : str or Coax or None
        A model of the hot load's cable, where it was not measured.
    legacy_origin : bool
        Whether the Fourier axis starts at the second VNA point, as in the published B18 solution.

    Returns
    -------
    Output
        The tables ``modelled_reflections`` and ``reflection_fits``.
    """
    if hot_cable and hot_line:
        raise ValueError("the hot load's cable is both measured and modelled; skip hot_cable")
    measured = curves(sweeps["measured_reflections"])
    models = dict.fromkeys(map(str, loads["loads"]["source"]), source_model)
    models["receiver"] = receiver_model
    if hot_cable:
        measured |= curves(hot_cable["measured_reflections"])
        models |= dict.fromkeys(CABLE, cable_model)
    elif cable_model != _SOURCE_MODEL:
        warn("cable_model has no effect unless the hot load's cable is measured; leave it out")
    if legacy_origin and not any(model.basis == "fourier" for model in models.values()):
        warn("legacy_origin has no effect without a Fourier model; leave it out")
    fixed_delays = delays_ns or {}
    for name in ("receiver", *SOURCES, *fixed_delays):
        if name not in measured:
            raise ValueError(f"there is no reflection of {name!r}; there is {', '.join(measured)}")
        if name not in models:
            warn(f"delays_ns.{name} has no effect, as {name} is not calibrated; leave it out")
    band = fit_range_mhz or (loads["loads"]["low_mhz"][0], loads["loads"]["high_mhz"][0])
    delays = dict.fromkeys(CABLE, 0.0) | fixed_delays
    fits = {}
    for name, model in models.items():
        if name in measured:
            fits[name] = fitted(name, measured[name], model, band, delays.get(name), legacy_origin)
        else:
            warn(f"{name} has no sweep, so is left out")
    freq = _channels(np.unique(loads["load_spectra"]["freq_mhz"]), band, fits)
    smooth = {name: fit.evaluate(freq) for name, fit in fits.items()}
    if hot_line:
        line = coax(hot_line).network(freq)
        smooth |= dict(zip(CABLE, (line.s11, line.s12s21, line.s22), strict=True))
    elif not hot_cable:
        warn("the hot load's cable is neither measured nor modelled, so has no loss")
    tables = {
        "modelled_reflections": stack(curve_columns(n, freq, one) for n, one in smooth.items()),
        "reflection_fits": stack(fit_columns(name, fit) for name, fit in fits.items()),
    }
    notes = {f"{name}_delay_ns": fit.delay_ns for name, fit in fits.items() if name not in CABLE}
    return Output(tables=tables, notes=notes)


def fitted(
    name: str,
    measured: ComplexCurve,
    model: LinearModel,
    band_mhz: tuple[float, float],
    delay_ns: float | None,
    legacy_origin: bool = False,
) -> ReflectionFit:
    """Fit one quantity, and name it in any refusal."""
    freq_mhz, values = measured
    inside = freq_mhz[freq_mhz >= band_mhz[0] - PRINTED_MHZ]
    inside = inside[inside <= band_mhz[1] + PRINTED_MHZ]
    if legacy_origin and model.basis == "fourier" and len(inside) > 2:
        model = dataclasses.replace(model, range_mhz=(inside[1], inside[-1]))
    try:
        return fit_reflection(freq_mhz, values, model, fit_range_mhz=band_mhz, delay_ns=delay_ns)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def fit_columns(name: str, fit: ReflectionFit) -> ColumnBlock:
    """Return a quantity's rows of ``reflection_fits``."""
    model = fit.evaluate(fit.freq_mhz)
    extra: ColumnBlock = {"model_re": model.real, "model_im": model.imag, "delay_ns": fit.delay_ns}
    return curve_columns(name, fit.freq_mhz, fit.reflection) | extra


def _channels(
    freq_mhz: Floats, band_mhz: tuple[float, float], fits: Mapping[str, ReflectionFit]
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
        warn(f"fit_range_mhz narrows the band to {inside[0]:.5g}-{inside[-1]:.5g} MHz")
    return inside
