"""Taking calibrated nights back to Q, so that they can be calibrated in another way."""

from typing import Annotated

import numpy as np

from edges_archive.analysis import Facts, Spectra, networks
from edges_archive.analysis._basics import Floats
from edges_archive.analysis.networks import LOW_BAND_LINES, Coax
from edges_archive.analysis.pipeline import File, Needs, Output, Settings, Tables, step, warn
from edges_archive.analysis.pipeline.steps._calibration.beam import (
    divided,
    tabulated_factors,
)
from edges_archive.analysis.pipeline.steps._calibration.beam_files import factor_table
from edges_archive.analysis.pipeline.steps._calibration.corrections import (
    BEAM_FACTOR,
    ORIGINAL_BEAM_FACTOR,
    check_calibrated,
    corrected,
)
from edges_archive.analysis.pipeline.steps._calibration.losses import (
    check_loss,
    gain_of_lines,
    loss_of_lines,
)
from edges_archive.analysis.pipeline.steps._calibration.receiver_roles import (
    antenna_reflection,
    calibration_of,
)

_TABLE = "assumed_beam_factors"


@step(version="1", provides="assumed_beam")
def assumed_beam(
    factors: Annotated[list[File] | None, "kind = 'beam_factors'"], *, reciprocal: bool = False
) -> Output:
    """Say which beam factor calibrated nights were divided by: a table's, or else 1.

    Parameters
    ----------
    factors : list of File, or None
        Tables of the beam factor, for each night or for all.
    reciprocal : bool
        Whether the tables hold 1 / factor, which multiplied the spectra.

    Returns
    -------
    Output
        The table ``assumed_beam_factors``, if there is a file.
    """
    if not factors:
        if reciprocal:
            warn("reciprocal has no effect without a table of the beam factor; leave it out")
        warn(
            "the nights' own beam factors are not known, so the beam factor is assumed to be 1: "
            "their beam correction stays in the data, and cannot be varied or skipped. On B18's "
            "nights that moves a recalibrated depth by up to 4 mK. Ingest a table of the factor "
            "to use it"
        )
        return Output(notes={"assumed": "1"})
    table = factor_table(factors, reciprocal)
    paths = ", ".join(dict.fromkeys(file.path for file in factors))
    if np.isnat(table["night"]).any():
        warn(f"one beam factor, from {paths}, is assumed for every night that has none of its own")
    return Output(tables={_TABLE: table}, notes={"assumed": paths})


def _to_q(facts: Facts, settings: Settings) -> Facts:
    if facts.corrections_known and facts.level == "calibrated":
        applied = set(facts.corrections) - {BEAM_FACTOR, ORIGINAL_BEAM_FACTOR}
        undone = {loss_of_lines(settings["lines"])} if settings["lines"] else set()
        if applied != undone:
            raise ValueError(
                f"it would undo {' and '.join(undone) or 'no loss'}, but the spectra are {facts}; "
                "set lines to those of their balun_loss step, or to [] if they had none"
            )
    return facts.replace(level="q", corrections=(), corrections_known=True)


def _unused(settings: Settings) -> dict[str, str]:
    return {} if settings["lines"] else {"ambient_k": "without lines"}


@step(
    version="1",
    gives="spectra",
    elementwise=True,
    check=check_loss,
    unused=_unused,
    needs=Needs(levels=("calibrated",)),
    changes=_to_q,
)
def decalibrate(
    spectra: Spectra,
    receiver: Tables,
    antenna_s11: Tables,
    assumed_beam: Tables | None,
    *,
    lines: tuple[str | Coax, ...] = LOW_BAND_LINES,
    ambient_k: float = 296.0,
) -> Output:
    """Take calibrated spectra back to Q, undoing the beam factor, the loss and the calibration.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    receiver : Tables
        The receiver's calibration that they were made with.
    antenna_s11 : Tables
        The antenna's reflection that they were made with.
    assumed_beam : Tables or None
        The beam factor that they were divided by; without one, it is left in the data.
    lines : tuple of str or Coax
        The lines whose loss was removed, from the receiver outwards; [] for none.
    ambient_k : float
        The temperature in K that those lines were taken to have.

    Returns
    -------
    Output
        The spectra as Q. Channels outside the calibration's band are flagged.
    """
    facts = spectra.facts
    had_beam = BEAM_FACTOR in facts.corrections or not facts.corrections_known
    factors: Floats | float = 1.0
    left_in: tuple[str, ...] = ()
    if assumed_beam and _TABLE in assumed_beam:
        if not had_beam and facts.level == "calibrated":
            raise ValueError("these spectra had no beam correction to undo; skip assumed_beam")
        factors = tabulated_factors(spectra, assumed_beam[_TABLE])
    elif had_beam or ORIGINAL_BEAM_FACTOR in facts.corrections:
        left_in = (ORIGINAL_BEAM_FACTOR,)
    solution = calibration_of(receiver).at(spectra.freq_mhz)
    reflection = antenna_reflection(antenna_s11, spectra.freq_mhz)
    gain: Floats | float = 1.0
    if lines:
        gain = gain_of_lines(spectra.freq_mhz, reflection, lines)

    def to_q(sky_k: Floats) -> Floats:
        return solution.q(networks.add_loss(sky_k * factors, gain, ambient_k), reflection)

    known = np.isfinite(solution.t_ns_k) & np.isfinite(reflection)
    done = corrected(spectra, to_q, known, "the calibration with antenna_s11")
    assert done.spectra is not None
    return Output(
        done.spectra.replace(unit="q", facts=facts.replace(corrections=left_in)), done.flags
    )


def _needs_calibration(facts: Facts, settings: Settings) -> Facts:
    check_calibrated(facts, "a beam factor divides")
    return facts


@step(version="1", gives="spectra", elementwise=True, changes=_needs_calibration)
def restore_beam(spectra: Spectra, assumed_beam: Tables) -> Output:
    """Divide recalibrated spectra by the beam factor that `decalibrate` took out.

    Parameters
    ----------
    spectra : Spectra
        Calibrated temperatures.
    assumed_beam : Tables
        The beam factor; where it was assumed to be 1, this step changes nothing.

    Returns
    -------
    Output
        The corrected spectra, and the table ``beam_factors``.
    """
    if _TABLE not in assumed_beam:
        return Output(spectra)
    marked = spectra.replace(facts=spectra.facts.corrected(BEAM_FACTOR))
    return divided(marked, tabulated_factors(spectra, assumed_beam[_TABLE]))
