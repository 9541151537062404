"""An invented low-band instrument and sky, for data whose true answer is known.

The numbers are of the size of EDGES' own, but none is a measurement.
"""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["antenna_reflection", "dipole_beam", "model_galaxy", "model_receiver", "switch_powers"]


def __dir__() -> list[str]:
    return list(__all__)
