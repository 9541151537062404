"""The compiled mean of a spectrum's quiet channels."""

from edges_archive.analysis._basics import Floats
from edges_archive.store._compiled import kernel


# Summing in any order lets the processor take several channels at once.
@kernel(fastmath={"reassoc"})
def quiet_means(means: Floats, spectra: Floats, first: int, stop: int, limits: Floats) -> None:
    """Fill ``means`` with each row's mean of its positive values below its limit, or else 1.

    Only the channels from ``first`` up to ``stop`` count.
    """
    for row in range(len(means)):
        values, limit = spectra[row, first:stop], limits[row]
        total, count = 0.0, 0
        for i in range(len(values)):
            is_quiet = (values[i] > 0) & (values[i] < limit)
            total += values[i] if is_quiet else 0.0
            count += is_quiet
        means[row] = total / count if count else 1.0
