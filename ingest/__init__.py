"""Files to tables. The names here are for writing a reader of your own."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = ["Parsed", "Source", "reader"]


def __dir__() -> list[str]:
    return list(__all__)
