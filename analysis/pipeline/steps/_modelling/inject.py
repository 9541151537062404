"""Adding a known signal to the sky, at any stage of a recipe."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Floats, read_only
from edges_archive.analysis.inference import (
    ALL_PARAMETERS,
    PARAMETERS,
    Shape,
    Signal,
    signal_of,
    why_unseen,
)
from edges_archive.analysis.pipeline import Settings, step, warn
from edges_archive.analysis.pipeline._definition import (
    File,
    Step,
    StepTable,
    Tables,
    collecting_warnings,
)
from edges_archive.analysis.pipeline.steps._calibration import (
    balun_loss,
    calibrate,
    calibration_of,
    network_loss,
    table_loss,
)
from edges_archive.store._support import suggest

# A recipe's table for a step that corrects spectra: the key "step", and some of its settings.
CorrectionTable = dict[str, object]

_CORRECTIONS = {found.name: found for found in (calibrate, balun_loss, table_loss, network_loss)}
# A loss's temperature adds an offset, which a difference does not see.
_GAIN_KEYS = ("step", "lines", "join", "model")
_CALIBRATE: CorrectionTable = {"step": "calibrate"}
_BALUN_LOSS: CorrectionTable = {"step": "balun_loss"}
_NETWORK_KINDS = ("vna", "cable_table", "s11_table")
# No 21 cm signal comes near this, so a larger one was probably given in mK.
_LARGEST_LIKELY_K = 20.0
_LOWEST_MHZ, _FINEST_MHZ = 1.0, 1e-3


def _still_to_come(later: Sequence[StepTable]) -> dict[str, object]:
    """Return the corrections among the steps after an injection, and the files that they use."""
    # Spectra that will be taken back to Q have had their corrections, whatever follows that.
    ahead = itertools.takewhile(lambda table: table["step"] != "decalibrate", later)
    tables = [table for table in ahead if table["step"] in _CORRECTIONS]
    predicates = [
        f"({table.get(spec.name, spec.default)}\n)"
        for table in tables
        for spec in _CORRECTIONS[table.function].inputs
        if spec.kind in ("file", "files") and table.get(spec.name) != "none"
    ]
    through = [{key: table[key] for key in _GAIN_KEYS if key in table} for table in tables]
    return {"through": through, "losses": " OR ".join(predicates) or "none"}


def _check(settings: Settings) -> None:
    signal = signal_of(settings)
    for correction in settings["through"] or ():
        _checked(correction)
    used = PARAMETERS[signal.shape]
    for key, least in (("centre_mhz", _LOWEST_MHZ), ("width_mhz", _FINEST_MHZ)):
        if key in used and settings[key] < least:
            raise ValueError(f"{key} = {settings[key]:g} is too small for a signal; give it in MHz")
    if not used or signal.amplitude_k == 0:
        warn("the signal is zero, so nothing is injected")
    elif abs(signal.amplitude_k) > _LARGEST_LIKELY_K:
        warn(f"amplitude_k = {signal.amplitude_k:g} is in K; for mK, divide it by 1000")


def _unused(settings: Settings) -> dict[str, str]:
    absent = [key for key in ALL_PARAMETERS if key not in PARAMETERS[settings["signal"]]]
    return dict.fromkeys(absent, f"with signal = {settings['signal']!r}")


@step(
    version="1",
    elementwise=True,
    check=_check,
    unused=_unused,
    looks_ahead=_still_to_come,
    added=("index", "quality"),
)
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
    index: float = 0.0,
    quality: float = 4.0,
    through: tuple[CorrectionTable, ...] | None = None,
) -> Spectra:
    """Add a known signal to the sky, in raw cycles or at any later stage.

    The signal goes backwards through the calibration and losses that the spectra have yet to
    meet, so that it is what the antenna would have delivered. Beyond the calibration's band, the
    response at its edge holds.

    Parameters
    ----------
    spectra : Spectra
        Spectra at any level.
    receiver : tables, optional
        The receiver's calibration, if the spectra have yet to be calibrated.
    antenna_s11 : tables, optional
        The antenna's reflection, if a calibration or a loss is still to come.
    losses : list of File, optional
        The files of the losses in `through`.
    signal : str
        flattened_gaussian, gaussian, sinusoid, damped_sinusoid or resonance.
    amplitude_k : float
        The depth of a dip or the amplitude of a wave, in K.
    centre_mhz : float
        The centre of a dip or a resonance, in MHz.
    width_mhz : float
        A dip's full width at half depth, in MHz.
    flattening : float
        How flat the bottom of a flattened Gaussian is (B18's tau).
    period_mhz : float
        A wave's period, in MHz.
    phase_deg : float
        A wave's phase at 75 MHz, in degrees.
    index : float
        The power of frequency by which a damped sinusoid grows.
    quality : float
        A resonance's quality factor.
    through : list of tables
        The corrections still to come, each with its `step` and settings. A recipe finds them
        among its later steps.

    Returns
    -------
    Spectra
        The spectra with the signal in them.
    """
    added = Signal(
        shape=signal,
        amplitude_k=amplitude_k,
        centre_mhz=centre_mhz,
        width_mhz=width_mhz,
        flattening=flattening,
        period_mhz=period_mhz,
        phase_deg=phase_deg,
        index=index,
        quality=quality,
    )
    if through is None:
        through = _not_yet_applied(spectra.facts, receiver)
    if not len(spectra.freq_mhz):
        return spectra
    _warn_if_unseen(added, spectra, receiver)
    change = added.evaluate(spectra.freq_mhz)
    if through:
        # The probe's temperatures are on the default scale, which the spectra's may not be.
        change /= _amplification(spectra.freq_mhz, through, receiver, antenna_s11, losses or [])
        if spectra.facts.level == "approximate":
            change *= spectra.facts.t_ns_k / Facts().t_ns_k
    if spectra.unit != "K":
        change /= Facts().t_ns_k if through else spectra.facts.t_ns_k
    if spectra.unit == "power":
        if spectra.p_load is None or spectra.p_noise is None:
            raise ValueError("the data have no load and noise-source powers")
        change = change * (spectra.p_noise - spectra.p_load)
    return spectra.replace(data=read_only(spectra.data + change))


def _warn_if_unseen(signal: Signal, spectra: Spectra, receiver: Tables | None) -> None:
    if spectra.facts.rows != "cycle":
        freq_mhz = spectra.freq_mhz
    elif receiver:
        freq_mhz = calibration_of(receiver).freq_mhz
    else:
        return  # a chunk of cycles may hold only the band that some filter reads
    if signal.amplitude_k and signal.shape != "none" and (reason := why_unseen(signal, freq_mhz)):
        warn(reason)


def _not_yet_applied(facts: Facts, receiver: Tables | None) -> tuple[CorrectionTable, ...]:
    """Return those of B18's corrections that the spectra have not had."""
    if facts.level in ("power", "q", "approximate"):
        return _CALIBRATE, _BALUN_LOSS
    if not receiver or "balun loss" in facts.corrections:
        return ()
    if facts.level == "calibrated" and facts.corrections_known:
        return (_BALUN_LOSS,)
    raise ValueError(
        "cannot tell whether these spectra are calibrated; set through = [] if they are, or "
        'else through = [{step = "calibrate"}, {step = "balun_loss"}]'
    )


def _checked(correction: CorrectionTable) -> tuple[Step, Settings]:
    name = str(correction.get("step"))
    if name not in _CORRECTIONS:
        raise ValueError(f"through cannot undo the step {name!r}; {suggest(name, _CORRECTIONS)}")
    found = _CORRECTIONS[name]
    return found, found.checked({key: correction[key] for key in correction if key != "step"})


def _amplification(
    freq_mhz: Floats,
    through: Sequence[CorrectionTable],
    receiver: Tables | None,
    antenna_s11: Tables | None,
    files: list[File],
) -> Floats:
    """Return what the corrections make of one kelvin more, by applying them to a probe."""
    names = [correction["step"] for correction in through]
    lacks_receiver = receiver is None and "calibrate" in names
    lacks_antenna = antenna_s11 is None and set(names) != {"table_loss"}
    if lacks_receiver or lacks_antenna:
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
    inputs: Mapping[str, list[object]] = {
        "calibrate": [receiver, antenna_s11],
        "balun_loss": [antenna_s11],
        "network_loss": [antenna_s11, [file for file in files if file.kind in _NETWORK_KINDS]],
    }
    # The corrections themselves will warn of whatever is doubtful about the real spectra.
    with collecting_warnings():
        for found, settings in map(_checked, through):
            given = inputs.get(found.name) or [tables.pop(0)]
            probe = found.function(probe, *given, **settings).spectra
    slope = probe.data[1] - probe.data[0]
    known = np.isfinite(slope)
    return np.interp(freq_mhz, known_mhz[known], slope[known])
