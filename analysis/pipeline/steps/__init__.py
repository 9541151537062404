"""The built-in steps. Each can be named in a recipe, or called on ``Spectra`` in a notebook."""

import importlib
import pkgutil

from edges_archive.analysis.pipeline._definition import REGISTRY, Step
from edges_archive.store._support import suggest

for _module in pkgutil.walk_packages(__path__, f"{__name__}."):
    importlib.import_module(_module.name)

_BUILT_IN = {name: found for name, found in REGISTRY.items() if not found.is_plugin}
__all__ = sorted(_BUILT_IN)


def __getattr__(name: str) -> Step:
    if name not in _BUILT_IN:
        raise AttributeError(f"no built-in step {name!r}; {suggest(name, _BUILT_IN)}")
    return _BUILT_IN[name]


def __dir__() -> list[str]:
    return list(_BUILT_IN)
