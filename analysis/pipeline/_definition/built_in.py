"""Which steps are built in, read from their list without importing any of them."""

from pathlib import Path

import lazy_loader  # type: ignore[import-untyped]

_PACKAGE = "edges_archive.analysis.pipeline.steps"
_FOLDER = Path(__file__).parent.parent / "steps"

# ``load(name)`` imports only the module of that step, so a run starts without the others.
load, _, NAMES = lazy_loader.attach_stub(_PACKAGE, str(_FOLDER / "__init__.py"))
