"""The compiled Dicke ratio: one pass over a spectrum, where numpy makes five."""

from edges_archive.analysis._basics.units import Floats
from edges_archive.store._compiled import kernel


@kernel(error_model="numpy")
def scaled_ratio(
    out: Floats, source: Floats, load: Floats, noise: Floats, scale: float, offset: float
) -> None:
    """Fill ``out`` with offset + scale Q."""
    for i in range(len(out)):
        out[i] = (source[i] - load[i]) / (noise[i] - load[i]) * scale + offset
