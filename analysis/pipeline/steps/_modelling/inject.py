"""Adding a known signal to the sky, at any stage of a recipe."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Floats, read_only
from edges_archive.analysis.inference import Shape, Signal
from edges_archive.analysis.pipeline import step
from edges_archive.analysis.pipeline._definition import File, Step, Tables
from edges_archive.analysis.pipeline.steps._calibration import (
    balun_loss,
    calibrate,
    calibration_of,
    network_loss,
    table_loss,
)
from edges_archive.analysis.pipeline.steps._spectra import NOISE_K
from edges_archive.store._support import suggest

Correction = dict[str, Any]

_CORRECTIONS = {found.name: found for found in (calibrate, balun_loss, table_loss, network_loss)}
# A loss's temperature adds an offset, which a difference does not see.
_GAIN_KEYS = ("step", "lines", "join", "model")
_B18_CORRECTIONS = ({"step": "calibrate"}, {"step": "balun_loss"})
_NETWORK_KINDS = ("vna", "cable_table", "s11_table")


def _still_to_come(later: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the corrections among the steps after an injection, and the files that they use."""
    tables = [table for table in later if table["step"] in _CORRECTIONS]
    predicates = [
        f"({table.get(spec.name, spec.default)}\n)"
        for table in tables
        for spec in _CORRECTIONS[table["step"]].inputs
        if spec.kind in ("file", "files") and table.get(spec.name) != "none"
    ]
    through = [{key: table[key] for key in _GAIN_KEYS if key in table} for table in tables]
    return {"through": through, "losses": " OR ".join(predicates) or "none"}


def _check(settings: Mapping[str, Any]) -> None:
    Signal(settings["signal"], **{k: v for k, v in settings.items() if k in vars(Signal())})
    for correction in settings["through"] or ():
        _checked(correction)


@step(version="1", elementwise=True, check=_check, looks_ahead=_still_to_come)
def inject(
    spectra: Spectra,
    receiver: Tables | None,
    antenna_s11: Tables | None,
    losses: Annotated[list[File] | None, "false"],
    *,
    signal: Shape = "flattened_gaussian",
    amplitude_k: float = 0.5,
    centre_mhz: float = 78.0,
    width_mhz: float = 19.0,
    flattening: float = 7.0,
    period_mhz: float = 12.5,
    phase_deg: float = 0.0,
    through: tuple[Correction, ...] | None = None,
) -> Spectra:
    """Add a known signal to the sky, in raw cycles or at any later stage.

    The signal goes backwards through the calibration and losses that the spectra have yet to
    meet, so that it is what the antenna would have delivered. A recipe finds these among its
    later steps. To choose them yourself, give `through` as a list of tables, each with a `step`
    and its settings, and `losses` for their files. Beyond the calibration's band, the response
    at its edge holds.
    """
    added = Signal(signal, amplitude_k, centre_mhz, width_mhz, flattening, period_mhz, phase_deg)
    if through is None:
        through = _from_history(spectra, receiver)
    if not len(spectra.freq_mhz):
        return spectra
    change = added.evaluate(spectra.freq_mhz)
    if through:
        change /= _amplification(spectra.freq_mhz, through, receiver, antenna_s11, losses or [])
    if spectra.unit != "K":
        change /= NOISE_K
    if spectra.unit == "power":
        if spectra.p_load is None or spectra.p_noise is None:
            raise ValueError("the data have no load and noise-source powers")
        change = change * (spectra.p_noise - spectra.p_load)
    return spectra.replace(data=read_only(spectra.data + change))


def _from_history(spectra: Spectra, receiver: Tables | None) -> tuple[Correction, ...]:
    """Return those of B18's corrections that the spectra have not had."""
    done = {stamp.step for stamp in spectra.history}
    if "calibrate" in done:
        return _B18_CORRECTIONS[1:] if receiver and "balun_loss" not in done else ()
    if spectra.unit != "K" or "dicke" in done:
        return _B18_CORRECTIONS
    if receiver:
        raise ValueError(
            "cannot tell whether these spectra are calibrated; set through = [] if they are, or "
            'else through = [{step = "calibrate"}, {step = "balun_loss"}]'
        )
    return ()


def _checked(correction: Correction) -> tuple[Step, dict[str, Any]]:
    name = str(correction.get("step"))
    if name not in _CORRECTIONS:
        raise ValueError(f"through cannot undo the step {name!r}; {suggest(name, _CORRECTIONS)}")
    found = _CORRECTIONS[name]
    return found, found.checked({key: correction[key] for key in correction if key != "step"})


def _amplification(
    freq_mhz: Floats,
    through: Sequence[Correction],
    receiver: Tables | None,
    antenna_s11: Tables | None,
    files: list[File],
) -> Floats:
    """Return what the corrections make of one kelvin more, by applying them to a probe."""
    names = [correction["step"] for correction in through]
    if (receiver is None and "calibrate" in names) or (
        antenna_s11 is None and set(names) != {"table_loss"}
    ):
        raise ValueError(
            "a sky signal needs the receiver and antenna_s11 from earlier steps to reach these "
            "spectra; or set through = [] to add it as it is"
        )
    # The calibration's own channels, since a chunk of cycles may hold only a filter's band.
    known_mhz = calibration_of(receiver).freq_mhz if receiver else freq_mhz
    probe = Spectra(known_mhz, np.outer([0, 1], np.ones(len(known_mhz))))
    tables = list({f.file_id: f for f in files if f.kind not in _NETWORK_KINDS}.values())
    if names.count("table_loss") not in (0, len(tables)):
        raise ValueError("losses must find one table for each table_loss that is to be undone")
    inputs: dict[str, list[Any]] = {
        "calibrate": [receiver, antenna_s11],
        "balun_loss": [antenna_s11],
        "network_loss": [antenna_s11, [file for file in files if file.kind in _NETWORK_KINDS]],
    }
    for found, settings in map(_checked, through):
        given = inputs.get(found.name) or [tables.pop(0)]
        probe = found.function(probe, *given, **settings).spectra
    slope = probe.data[1] - probe.data[0]
    known = np.isfinite(slope)
    return np.interp(freq_mhz, known_mhz[known], slope[known])
