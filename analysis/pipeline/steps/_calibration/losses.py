"""Removing the losses between the sky and the receiver's input."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from edges_archive.analysis import Facts, Spectra, networks
from edges_archive.analysis._basics import Bools, Complexes, Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    LOW_BAND_LINES,
    PRINTED_MHZ,
    REFERENCE_OHM,
    Coax,
    TwoPort,
    renormalised,
)
from edges_archive.analysis.pipeline import File, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._calibration.corrections import (
    BALUN_LOSS,
    BEAM_FACTOR,
    check_calibrated,
    corrected,
)
from edges_archive.analysis.pipeline.steps._calibration.receiver_roles import antenna_reflection
from edges_archive.analysis.pipeline.steps._lab import ROOM_TEMPERATURE, check_line, reference_ohm
from edges_archive.analysis.receiver import CABLE, curves

_LOSS_MODEL = LinearModel("poly", 9)
_NETWORK_MODEL = LinearModel("fourier", 27)
# No air or cable is this cold, so a lower reading is in Celsius or from a broken sensor.
_COLDEST_K = 150.0
_JOINS = {"cascade": networks.cascade, "series": networks.series, "parallel": networks.parallel}
# The part that a table describes, by the source that ingest found for it.
_LOSS_OF_SOURCE = {"balun": BALUN_LOSS, "ground": "ground loss"}
_LOSS_OF = "the loss of "


def check_loss(settings: Settings) -> None:
    """Refuse a lossy part's temperature or lines that cannot be."""
    if not 0 <= settings["ambient_k"] < np.inf:
        raise ValueError("ambient_k must be finite and not negative")
    ROOM_TEMPERATURE.check("ambient_k", settings["ambient_k"])
    for line in settings.get("lines", ()):
        check_line("lines", line)


def _check_balun(settings: Settings) -> None:
    check_loss(settings)
    if not settings["lines"]:
        raise ValueError("lines must name at least one line; to remove no loss, skip the step")


def loss_of_lines(lines: Sequence[str | Coax]) -> str:
    """Return the name under which spectra record that these lines' loss was removed."""
    names = [_line_name(line) for line in lines]
    if sorted(names) == sorted(LOW_BAND_LINES):
        return BALUN_LOSS
    return _LOSS_OF + " + ".join(names)


def _line_name(line: str | Coax) -> str:
    if isinstance(line, str):
        return line
    sizes = " ".join(f"{value:g}" for value in dataclasses.astuple(line))
    return f"line ({sizes})"


def _lines_in(correction: str) -> set[str]:
    if correction == BALUN_LOSS:
        return set(LOW_BAND_LINES)
    return set(correction.removeprefix(_LOSS_OF).split(" + "))


def _before_any_loss(facts: Facts, settings: Settings) -> Facts:
    check_calibrated(facts, "a loss is removed from")
    if BEAM_FACTOR in facts.corrections:
        warn("a loss is removed after the beam factor; put it before the beam step")
    return facts


def _with_loss(facts: Facts, loss: str) -> Facts:
    """Record a loss. The same one is refused, and one that overlaps an earlier one is doubted."""
    after = facts.corrected(loss)
    for earlier in facts.corrections:
        if shared := sorted(_lines_in(loss) & _lines_in(earlier)):
            warn(f"the loss of {shared[0]} was removed already; leave it out unless there are two")
    if not facts.corrections_known:
        warn(
            f"the spectra come from another program, which may have corrected them for {loss} "
            "already; if it did, skip this step"
        )
    return after


def _after_balun(facts: Facts, settings: Settings) -> Facts:
    return _with_loss(_before_any_loss(facts, settings), loss_of_lines(settings["lines"]))


@step(version="1", gives="spectra", elementwise=True, check=_check_balun, changes=_after_balun)
def balun_loss(
    spectra: Spectra,
    antenna_s11: Tables,
    *,
    lines: tuple[str | Coax, ...] = LOW_BAND_LINES,
    ambient_k: float = 296.0,
    ambient_reading: str | None = None,
) -> Output:
    """Remove the loss of the coaxial lines between the antenna and the receiver.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    antenna_s11 : Tables
        The antenna's reflection.
    lines : tuple of str or Coax
        The lines from the receiver outwards: "sc3792", "low_balun", "ut141c_sp" or tables of sizes.
    ambient_k : float
        The lines' temperature, in K.
    ambient_reading : str or None
        An auxiliary reading in K, such as "ambient_temperature_k", to use in place of `ambient_k`
        where it is known.

    Returns
    -------
    Output
        The corrected spectra. Channels outside the reflection's band are flagged.
    """
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    gain = gain_of_lines(spectra.freq_mhz, reflection, lines)
    return _without_loss(spectra, gain, ambient_k, ambient_reading, "antenna_s11")


def gain_of_lines(freq_mhz: Floats, reflection: Complexes, lines: Sequence[str | Coax]) -> Floats:
    """Return the lines' gain, which is NaN where the antenna's reflection is not known."""
    gain, known = np.full(len(reflection), np.nan), np.isfinite(reflection)
    gain[known] = networks.balun_gain(freq_mhz[known], reflection[known], lines)
    return gain


@step(version="1", gives="spectra", elementwise=True, check=check_loss, changes=_before_any_loss)
def table_loss(
    spectra: Spectra,
    table: Annotated[File, "kind = 'loss_table'"],
    *,
    model: LinearModel | None = _LOSS_MODEL,
    ambient_k: float = 296.0,
    ambient_reading: str | None = None,
) -> Output:
    """Remove a tabulated loss: the ground's, the antenna panels', or the legacy balun's.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    table : File
        The table of the loss.
    model : LinearModel or None
        The model that is fitted to the table; with "none" the table is interpolated.
    ambient_k : float
        The lossy part's temperature, in K.
    ambient_reading : str or None
        An auxiliary reading in K to use in place of `ambient_k` where it is known.

    Returns
    -------
    Output
        The corrected spectra. Channels outside the table are flagged.
    """
    loss = _LOSS_OF_SOURCE.get(str(table.source), f"{_LOSS_OF}file {table.file_id}")
    spectra = spectra.replace(facts=_with_loss(spectra.facts, loss))
    columns, wanted = table.table("losses"), spectra.freq_mhz
    freq, tabulated = columns["freq_mhz"], columns["gain"]
    gain, known = np.full(len(wanted), np.nan), _within(freq, wanted)
    if model:
        gain[known] = model.fit(freq, tabulated).evaluate(wanted[known])
    else:
        gain[known] = networks.interpolate(freq, tabulated, wanted[known])
    covers = f"{table.path} ({freq[0]:g}-{freq[-1]:g} MHz)"
    return _without_loss(spectra, gain, ambient_k, ambient_reading, covers)


@step(version="1", gives="spectra", elementwise=True, check=check_loss, changes=_before_any_loss)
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

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    antenna_s11 : Tables
        The antenna's reflection.
    measured : list of File, or None
        Two-port sweeps or cable tables. In a cascade they come first, in order of path.
    lines : tuple of str or Coax
        Modelled lines from the receiver outwards, by name or as tables of sizes.
    join : {"cascade", "series", "parallel"}
        How the parts are joined.
    model : LinearModel
        The model that smooths each measured S-parameter.
    ambient_k : float
        The network's temperature, in K.
    ambient_reading : str or None
        An auxiliary reading in K to use in place of `ambient_k` where it is known.

    Returns
    -------
    Output
        The corrected spectra. Channels outside a measurement's band are flagged.
    """
    files = measured or []
    if not files and not lines:
        raise ValueError("there is no network: set measured, lines or both")
    if not files and model != _NETWORK_MODEL:
        warn("model has no effect without measured two-ports; leave it out")
    if len(files) + len(lines) == 1 and join != "cascade":
        warn("join has no effect on a single part; leave it out")
    loss = loss_of_lines([*(f"file {file.file_id}" for file in files), *lines])
    spectra = spectra.replace(facts=_with_loss(spectra.facts, loss))
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    sweeps = [_two_port_of(file) for file in files]
    gain, known = np.full(len(reflection), np.nan), np.isfinite(reflection)
    for sweep in sweeps:
        known &= _within(sweep.freq_mhz, spectra.freq_mhz)
    wanted = spectra.freq_mhz[known]
    parts = [sweep.smoothed(model, wanted) for sweep in sweeps]
    parts += [networks.coax(line).network(wanted) for line in lines]
    gain[known] = _JOINS[join](*parts).gain(reflection[known])
    return _without_loss(spectra, gain, ambient_k, ambient_reading, "the network with antenna_s11")


def _without_loss(
    spectra: Spectra, gain: Floats, ambient_k: float, reading: str | None, covers: str
) -> Output:
    ambient = _ambient_k(spectra, ambient_k, reading)
    return corrected(
        spectra,
        lambda values: networks.remove_loss(values, gain, ambient[:, None]),
        np.isfinite(gain),
        covers,
    )


def _ambient_k(spectra: Spectra, assumed_k: float, reading: str | None) -> Floats:
    """Return the lossy part's temperature for each row."""
    if reading is None:
        return np.full(len(spectra), assumed_k)
    if reading not in spectra.aux:
        warn(f"the spectra have no reading {reading!r}, so {assumed_k:g} K is assumed")
        return np.full(len(spectra), assumed_k)
    values = np.asarray(spectra.aux[reading], float)
    usable = np.isfinite(values) & (values > _COLDEST_K)
    if not usable.all():
        warn(f"some spectra have no usable {reading}, so {assumed_k:g} K is assumed for them")
    return np.where(usable, values, assumed_k)


def _within(freq_mhz: Floats, wanted_mhz: Floats) -> Bools:
    return (wanted_mhz >= freq_mhz[0] - PRINTED_MHZ) & (wanted_mhz <= freq_mhz[-1] + PRINTED_MHZ)


@dataclass(frozen=True)
class _MeasuredTwoPort:
    freq_mhz: Floats
    network: TwoPort

    def smoothed(self, model: LinearModel, wanted_mhz: Floats) -> TwoPort:
        """Return the network at other frequencies, with each S-parameter fitted by itself."""
        fitted = {
            name: networks.fit_reflection(self.freq_mhz, values, model).evaluate(wanted_mhz)
            for name, values in vars(self.network).items()
        }
        return TwoPort(**fitted)


def _two_port_of(file: File) -> _MeasuredTwoPort:
    found = curves(file.table("s_parameters"))
    if "s21" in found:
        rows = [[found[f"s{row}{column}"].values for column in "12"] for row in "12"]
        matrices = np.moveaxis(np.array(rows), -1, 0)
        ohms = reference_ohm(file, ports=2)
        if set(ohms) != {REFERENCE_OHM}:
            matrices = renormalised(matrices, ohms)
        return _MeasuredTwoPort(found["s21"].freq_mhz, TwoPort.from_s(matrices))
    if CABLE[0] not in found:
        raise ValueError(f"{file.path} holds no two-port")
    freq = found[CABLE[0]].freq_mhz
    return _MeasuredTwoPort(freq, TwoPort(*(found[name].values for name in CABLE)).reciprocal(freq))
