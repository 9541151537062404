"""Removing the losses between the sky and the receiver's input."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

import numpy as np

from edges_archive.analysis import Spectra, networks
from edges_archive.analysis._basics import Bools, Floats, read_only
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import LOW_BAND_LINES, PRINTED_MHZ, Coax, TwoPort
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Output, Tables
from edges_archive.analysis.pipeline.steps._calibration.receiver_roles import antenna_reflection
from edges_archive.analysis.receiver import CABLE, curves

_LOSS_MODEL = LinearModel("poly", 9)
_NETWORK_MODEL = LinearModel("fourier", 27)
# No air or cable is this cold, so a lower reading is in Celsius or from a broken sensor.
_COLDEST_K = 150.0


def _check(settings: Mapping[str, Any]) -> None:
    if not 0 <= settings["ambient_k"] < np.inf:
        raise ValueError("ambient_k must be finite and not negative")
    for line in settings.get("lines", ()):
        networks.coax(line)


@step(version="1", elementwise=True, check=_check)
def balun_loss(
    spectra: Spectra,
    antenna_s11: Tables,
    *,
    lines: tuple[str | Coax, ...] = LOW_BAND_LINES,
    ambient_k: float = 296.0,
    ambient_reading: str | None = None,
) -> Output:
    """Remove the loss of the coaxial lines between the antenna and the receiver.

    `lines` run from the receiver outwards; each is "sc3792", "low_balun", "ut141c_sp", or a table
    of its sizes. They are at `ambient_k`, or at the auxiliary reading that `ambient_reading`
    names, such as "ambient_temperature_k". A row without that reading takes `ambient_k`, with a
    warning.
    """
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    gain, known = np.full(len(reflection), np.nan), np.isfinite(reflection)
    gain[known] = networks.balun_gain(spectra.freq_mhz[known], reflection[known], lines)
    return _without_loss(spectra, gain, ambient_k, ambient_reading, "antenna_s11")


@step(version="1", elementwise=True, check=_check)
def table_loss(
    spectra: Spectra,
    table: Annotated[File, "kind = 'loss_table'"],
    *,
    model: LinearModel | None = _LOSS_MODEL,
    ambient_k: float = 296.0,
    ambient_reading: str | None = None,
) -> Output:
    """Remove a tabulated loss: the ground's, the antenna panels', or the legacy balun's.

    The table is fitted with `model`, or interpolated if that is "none". Channels outside it are
    flagged. The temperature is as for `balun_loss`.
    """
    columns, wanted = table.table("losses"), spectra.freq_mhz
    freq, tabulated = columns["freq_mhz"], columns["gain"]
    gain, known = np.full(len(wanted), np.nan), _within(freq, wanted)
    if model:
        gain[known] = model.fit(freq, tabulated).evaluate(wanted[known])
    else:
        gain[known] = networks.interpolate(freq, tabulated, wanted[known])
    covers = f"{table.path} ({freq[0]:g}-{freq[-1]:g} MHz)"
    return _without_loss(spectra, gain, ambient_k, ambient_reading, covers)


@step(version="1", elementwise=True, check=_check)
def network_loss(
    spectra: Spectra,
    antenna_s11: Tables,
    measured: Annotated[list[File] | None, "false"],
    *,
    lines: tuple[str | Coax, ...] = (),
    join: Literal["cascade", "series", "parallel"] = "cascade",
    model: LinearModel = _NETWORK_MODEL,
    ambient_k: float = 296.0,
    ambient_reading: str | None = None,
) -> Output:
    """Remove the loss of measured two-ports and modelled lines, joined in any of three ways.

    `measured` finds two-port sweeps or cable tables, which are smoothed with `model`. In a cascade
    they come first, in order of path, and then the `lines`. The temperature is as for `balun_loss`.
    """
    if not measured and not lines:
        raise ValueError("there is no network: set measured, lines or both")
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    tables = [_two_port_curves(file) for file in measured or []]
    gain, known = np.full(len(reflection), np.nan), np.isfinite(reflection)
    for freq, _ in tables:
        known &= _within(freq, spectra.freq_mhz)
    wanted = spectra.freq_mhz[known]
    parts = [
        TwoPort(*(networks.fit_reflection(freq, one, model).evaluate(wanted) for one in values))
        for freq, values in tables
    ]
    parts += [networks.coax(line).network(wanted) for line in lines]
    gain[known] = getattr(networks, join)(*parts).gain(reflection[known])
    return _without_loss(spectra, gain, ambient_k, ambient_reading, "the network with antenna_s11")


def corrected(
    spectra: Spectra, correct: Callable[[Floats], Floats], known: Bools, covers: str
) -> Output:
    """Apply a correction to the data and their model, and flag channels where it is not known."""
    if len(known) and not known.any():
        low, high = spectra.freq_mhz[[0, -1]]
        raise ValueError(f"{covers} covers no channel of the spectra ({low:g}-{high:g} MHz)")
    model = None if spectra.model is None else read_only(correct(spectra.model))
    result = spectra.replace(data=read_only(correct(spectra.data)), model=model, unit="K")
    return Output(result, None if known.all() else ~known & ~spectra.flagged)


def _without_loss(
    spectra: Spectra, gain: Floats, ambient_k: float, reading: str | None, covers: str
) -> Output:
    if spectra.unit != "K":
        raise ValueError("a loss is removed from temperatures; calibrate first")
    ambient, warnings = _ambient_k(spectra, ambient_k, reading)
    done = corrected(
        spectra,
        lambda values: networks.remove_loss(values, gain, ambient[:, None]),
        np.isfinite(gain),
        covers,
    )
    return Output(done.spectra, done.flags, warnings=warnings)


def _ambient_k(spectra: Spectra, assumed_k: float, reading: str | None) -> tuple[Floats, list[str]]:
    if reading is None:
        return np.full(len(spectra), assumed_k), []
    if reading not in spectra.aux:
        absent = f"the spectra have no reading {reading!r}, so {assumed_k:g} K is assumed"
        return np.full(len(spectra), assumed_k), [absent]
    values = np.asarray(spectra.aux[reading], float)
    usable = np.isfinite(values) & (values > _COLDEST_K)
    missing = f"some spectra have no usable {reading}, so {assumed_k:g} K is assumed for them"
    return np.where(usable, values, assumed_k), [] if usable.all() else [missing]


def _within(freq_mhz: Floats, wanted_mhz: Floats) -> Bools:
    return (wanted_mhz >= freq_mhz[0] - PRINTED_MHZ) & (wanted_mhz <= freq_mhz[-1] + PRINTED_MHZ)


def _two_port_curves(file: File) -> tuple[Floats, list[Any]]:
    """Return the frequencies, and S11, S12 S21, S22 and S21."""
    found = curves(file.table("s_parameters"))
    values = {name: curve for name, (_, curve) in found.items()}
    if "s21" in found:
        product = values["s12"] * values["s21"]
        return found["s21"][0], [values["s11"], product, values["s22"], values["s21"]]
    if CABLE[0] not in found:
        raise ValueError(f"{file.path} holds no two-port")
    freq = found[CABLE[0]][0]
    cable = TwoPort(*(values[name] for name in CABLE)).reciprocal(freq)
    return freq, [cable.s11, cable.s12s21, cable.s22, cable.s21]
