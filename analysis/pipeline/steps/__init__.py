"""The built-in steps. Each can be named in a recipe, or called on ``Spectra`` in a notebook."""

import lazy_loader

from edges_archive.store._support import suggest

# The steps are listed in __init__.pyi, which editors read too.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"no built-in step {name!r}; {suggest(name, __all__)}")
    return _load(name)
