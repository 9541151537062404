"""An invented low-band instrument and sky, for data whose true answer is known.

The numbers are of the size of EDGES' own, but none is a measurement.
"""

from edges_archive.analysis.simulation._instrument import (
    antenna_reflection,
    model_receiver,
    switch_powers,
)
from edges_archive.analysis.simulation._sky import dipole_beam, model_galaxy

__all__ = ["antenna_reflection", "dipole_beam", "model_galaxy", "model_receiver", "switch_powers"]
