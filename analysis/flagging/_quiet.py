"""The compiled mean of a spectrum's quiet channels."""

from edges_archive.analysis._basics import Floats
from edges_archive.store._compiled import kernel


# Summing in any order lets the processor take several channels at once.
@kernel(fastmath={"reassoc"})
def quiet_mean(values: Floats, limit: float) -> float:
    """Return the mean of the positive values below a limit, or 1 if there are none."""
    total, count = 0.0, 0
    for i in range(len(values)):
        is_quiet = (values[i] > 0) & (values[i] < limit)
        total += values[i] if is_quiet else 0.0
        count += is_quiet
    return total / count if count else 1.0
