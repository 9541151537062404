"""The sources of error in a budget, and the TOML file that states them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, get_args

import msgspec

from edges_archive.analysis.pipeline._definition import read_toml
from edges_archive.analysis.receiver import SOURCES
from edges_archive.store._support import RecipeError, suggest

SizeKey = Literal[
    "real", "imaginary", "magnitude_db", "delay_ps", "temperature_k", "fraction", "block_channels"
]

DEFAULTS_FILE = Path(__file__).with_name("uncertainties.toml")
ANTENNA, BEAM, LAB_SPECTRA = "antenna_s11", "beam", "lab_spectra"
LAB_REFLECTIONS = {f"{name}_s11": name for name in ("receiver", *SOURCES)}
FIT, TOTAL = "fit", "total"

_QUANTITIES: tuple[SizeKey, ...] = get_args(SizeKey)
_SWITCHES = ("assumed", "draw", "skip")
_OF_REFLECTION: tuple[SizeKey, ...] = ("real", "imaginary", "magnitude_db", "delay_ps")
# The smallest and largest sizes that an uncertainty can have. Others are in the wrong unit.
_LIMITS: dict[SizeKey, tuple[float, float]] = {
    "real": (1e-12, 0.1),
    "imaginary": (1e-12, 0.1),
    "magnitude_db": (1e-9, 3),
    "delay_ps": (1e-4, 1e4),
    "temperature_k": (1e-9, 100),
    "fraction": (1e-9, 1),
    "block_channels": (1, 1e6),
}
_WORDS: dict[SizeKey, str] = {
    "real": "{:+g} real",
    "imaginary": "{:+g} imaginary",
    "magnitude_db": "{:+g} dB",
    "delay_ps": "{:+g} ps",
    "temperature_k": "{:+g} K",
    "fraction": "{:+g} of itself",
    "block_channels": "residuals with random signs, in blocks of {:g} channels",
}


class Uncertainty(msgspec.Struct, frozen=True):
    """One source of error: an input of the run, and the size by which it is changed.

    ``is_default`` marks one that the user did not name, so a run may lack its input.
    """

    source: str
    input: str
    quantity: SizeKey
    size: float
    assumed: bool
    is_drawn: bool
    is_default: bool
    smooth_terms: int = 0

    @property
    def change(self) -> str:
        """What is done to the input, in words."""
        words = _WORDS[self.quantity].format(self.size)
        if self.is_drawn and self.input != LAB_SPECTRA:
            words = f"drawn with a deviation of {words[1:]}"
        return f"{self.input}: {words}"


def read_uncertainties(path: Path | None) -> list[Uncertainty]:
    """Return the default sources of error, changed and added to by the user's file."""
    defaults = read_toml(DEFAULTS_FILE)
    if path is not None and not path.is_file():
        raise RecipeError(f"{path} is not a file of uncertainties")
    given = read_toml(path) if path else {}
    keeps_defaults = given.pop("defaults", True)
    if not isinstance(keeps_defaults, bool):
        raise RecipeError(f"{path}: defaults must be true or false")
    found = []
    for source in dict.fromkeys([*defaults, *given] if keeps_defaults else given):
        default, own = defaults.get(source, {}), given.get(source, {})
        try:
            if not isinstance(own, dict) or not isinstance(default, dict):
                raise ValueError("it must be a table, with an input and a size")
            if not default and "input" not in own:
                raise ValueError(f"a new source needs an input; {suggest(source, defaults)}")
            table = _merged(default, own)
            if table.get("skip") is not True:
                found.append(_uncertainty(source, table, is_default=table == default))
        except ValueError as error:
            raise RecipeError(f"{path}: [{source}]: {error}") from None
    return found


def _merged(default: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
    """Return a default table with the user's keys. A size of theirs replaces its size."""
    if any(key in _QUANTITIES for key in own):
        default = {key: value for key, value in default.items() if key not in _QUANTITIES}
    return {**default, **own}


def _uncertainty(source: str, table: Mapping[str, object], is_default: bool) -> Uncertainty:
    known = ("input", *_QUANTITIES, *_SWITCHES, "smooth_terms")
    for key, value in table.items():
        if key not in known:
            raise ValueError(f"no key {key!r}; {suggest(key, known)}")
        if key in _SWITCHES and not isinstance(value, bool):
            raise ValueError(f"{key} must be true or false")
    if source in (FIT, TOTAL):
        raise ValueError("that name is the budget's own; choose another")
    name = str(table["input"])
    allowed = _quantities_of(name)
    sizes = [key for key in _QUANTITIES if key in table]
    if len(sizes) != 1 or sizes[0] not in allowed:
        raise ValueError(f"{name} takes one size, named {' or '.join(allowed)}")
    quantity = sizes[0]
    smooth_terms = table.get("smooth_terms", 0)
    if type(smooth_terms) is not int or smooth_terms < 0 or (smooth_terms and name != LAB_SPECTRA):
        raise ValueError(f"smooth_terms is a whole number from 0 up, and is only for {LAB_SPECTRA}")
    return Uncertainty(
        source=source,
        input=name,
        quantity=quantity,
        size=_checked_size(quantity, table[quantity]),
        assumed=bool(table.get("assumed", name != LAB_SPECTRA)),
        is_drawn=name == LAB_SPECTRA or bool(table.get("draw")),
        is_default=is_default,
        smooth_terms=smooth_terms,
    )


def _quantities_of(name: str) -> tuple[SizeKey, ...]:
    if name == ANTENNA or name in LAB_REFLECTIONS:
        return _OF_REFLECTION
    if name in SOURCES:
        return ("temperature_k",)
    if name == BEAM:
        return ("fraction",)
    if name == LAB_SPECTRA:
        return ("block_channels",)
    return ("fraction", "temperature_k")  # a loss step


def _checked_size(quantity: SizeKey, size: object) -> float:
    if isinstance(size, bool) or not isinstance(size, int | float) or not math.isfinite(size):
        raise ValueError(f"{quantity} must be a number")
    if quantity == "block_channels" and not (isinstance(size, int) and size >= 1):
        raise ValueError("block_channels must be a whole number from 1 up")
    low, high = _LIMITS[quantity]
    if size and not low <= abs(size) <= high:
        raise ValueError(f"{quantity} = {size:g} is not from {low:g} to {high:g}; check its unit")
    return float(size)
