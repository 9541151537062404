"""What the steps that correct spectra share: their names, their order, and applying one."""

from collections.abc import Callable

from edges_archive.analysis import Facts, Spectra
from edges_archive.analysis._basics import Bools, Floats, read_only
from edges_archive.analysis.pipeline import Output, warn

BALUN_LOSS = "balun loss"
BEAM_FACTOR = "beam factor"
# What stays in spectra that were taken back to Q without a table of their beam factor.
ORIGINAL_BEAM_FACTOR = "the original beam factor"


def corrected(
    spectra: Spectra, correct: Callable[[Floats], Floats], known: Bools, covers: str
) -> Output:
    """Apply a correction to the data and their model, and flag channels where it is not known."""
    if len(known) and not known.any():
        low, high = spectra.freq_mhz[[0, -1]]
        raise ValueError(f"{covers} covers no channel of the spectra ({low:g}-{high:g} MHz)")
    model = None
    if spectra.model is not None:
        model = read_only(correct(spectra.model))
    result = spectra.replace(data=read_only(correct(spectra.data)), model=model, unit="K")
    if known.all():
        return Output(result)
    return Output(result, flags=~known & ~spectra.flagged)


def check_calibrated(facts: Facts, action: str) -> None:
    """Refuse to correct what is not a temperature, and doubt one that is not calibrated."""
    if facts.level in ("power", "q"):
        raise ValueError(f"{action} temperatures, not {facts.level}; calibrate first")
    if facts.level == "approximate":
        warn(f"{action} calibrated temperatures, and these are not; put calibrate before it")
