"""Records for a step that chooses each night's calibration, such as the nearest in time.

Such a step is declared with ``provides="night_inputs"``. It makes no product: it is called while
a recipe's inputs are found, with the selected nights and its own files.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

NIGHT_INPUTS = "night_inputs"


@dataclass(frozen=True)
class SelectedNight:
    """A night that a recipe selected. ``time_utc`` is the middle of its selected cycles."""

    night: str
    time_utc: np.datetime64
    instrument: str | None


@dataclass(frozen=True)
class Choice:
    """What one night takes for one role.

    ``settings`` are the ``STEP.KEY`` changes that make the recipe use it, and ``label`` is its
    name in ``run_nights``. If there is nothing to take, ``reason`` says why.
    """

    label: str = ""
    settings: Mapping[str, object] = field(default_factory=dict)
    reason: str = ""


@dataclass(frozen=True)
class NightInputs:
    """The choices by role ("receiver" or "antenna_s11") and then by night."""

    choices: Mapping[str, Mapping[str, Choice]]
    warnings: list[str] = field(default_factory=list)
