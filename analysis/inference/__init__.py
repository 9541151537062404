"""Signal shapes, their fits over a foreground, and the share of an injected signal returned."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "Component",
    "Foreground",
    "NightNoise",
    "Posterior",
    "Prior",
    "Quantiles",
    "Signal",
    "SignalFit",
    "SkyModel",
    "fit_signal",
    "noise_from_nights",
    "recovered_fraction",
    "sample_posterior",
]


def __dir__() -> list[str]:
    return list(__all__)
