"""What a step needs of its spectra, and how it warns of a result that may not be meant."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator
from dataclasses import dataclass

from edges_archive.analysis._basics import LEVEL_WORDS, Facts, Level, RowKind

_log = logging.getLogger("edges_archive")
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "step_warnings", default=None
)
_LEVELS_IN_ORDER = ("power", "q", "approximate", "calibrated")


def warn(message: str) -> None:
    """Say, from inside a step or its checks, that the result may not be what was meant.

    In a run the warning is stored under the step's name. In a notebook it is logged.

    Parameters
    ----------
    message : str
        One line that gives the doubt and its cure.
    """
    collected = _collected.get()
    if collected is None:
        _log.warning("%s", message)
    elif message not in collected:
        collected.append(message)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather what ``warn`` is told within the block, instead of logging it."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@dataclass(frozen=True)
class Needs:
    """The spectra that a step can work on. Others are refused, before any work if possible.

    Parameters
    ----------
    levels : tuple of str
        The levels that it takes, from "power", "q", "approximate" and "calibrated". Empty for any.
    rows : {"cycle", "average"} or None
        What a row must be, or None for either.
    model : bool
        Whether the spectra must carry a smooth model, as `fit_model` gives them.
    """

    levels: tuple[Level, ...] = ()
    rows: RowKind | None = None
    model: bool = False


def check_needs(needs: Needs, facts: Facts) -> None:
    """Refuse spectra that are known not to be what a step needs."""
    if needs.levels and facts.level != "unknown" and facts.level not in needs.levels:
        wanted = " or ".join(LEVEL_WORDS[level] for level in needs.levels)
        raise ValueError(
            f"it needs {wanted}, and these spectra are {LEVEL_WORDS[facts.level]}; "
            f"{_where_it_belongs(needs.levels, facts.level)}, or skip it"
        )
    if needs.rows == "cycle" and facts.rows == "average":
        raise ValueError(
            "it needs single cycles, and these spectra are averages; put it before the average, "
            "or skip it"
        )
    if needs.rows == "average" and facts.rows == "cycle":
        raise ValueError(
            "it needs averages, and these spectra are single cycles; put it after a step such as "
            "average_cycles, or skip it"
        )


def _where_it_belongs(wanted: tuple[Level, ...], level: Level) -> str:
    positions = [_LEVELS_IN_ORDER.index(one) for one in wanted if one != "unknown"]
    if _LEVELS_IN_ORDER.index(level) > max(positions):
        if "approximate" in wanted:
            return "put it before a calibrate step"
        return "put it before a dicke step"
    if wanted == ("calibrated",):
        return "put it after a calibrate step"
    return "put it after a dicke step"
