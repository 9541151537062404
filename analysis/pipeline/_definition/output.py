"""What a step returns."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from edges_archive.analysis import Spectra
from edges_archive.analysis._basics import Bools

# The chief thing that a step makes.
Gives = Literal["spectra", "flags", "tables", "unknown"]


@dataclass(frozen=True)
class Output:
    """Everything that a step can return, for when spectra, flags or tables alone will not do.

    Parameters
    ----------
    spectra : Spectra, optional
        The next step's input. By default the step's own input is passed on.
    flags : ndarray of bool, optional
        True where a value of the spectra is rejected; any shape that broadcasts to (rows,
        channels). They are stored under the step's name.
    tables : mapping
        Tables by name, each a mapping from a column's name to its values.
    notes : mapping
        A few plain values, which the run's summary shows.
    warnings : list of str
        One line for each reason to doubt the result.
    """

    spectra: Spectra | None = None
    flags: Bools | None = None
    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def as_output(result: object) -> Output:
    """Return whatever a step's function returned as an ``Output``."""
    if isinstance(result, Output):
        _check_tables(result.tables)
        return result
    if isinstance(result, Spectra):
        return Output(spectra=result)
    if isinstance(result, np.ndarray) and result.dtype == bool:
        return Output(flags=result)
    if isinstance(result, Mapping):
        _check_tables(result)
        return Output(tables=result)
    raise ValueError(
        f"a step returns Spectra, a boolean mask, a dict of tables or an Output, not "
        f"{type(result).__name__}; a filter needs a judge"
    )


def _check_tables(tables: Mapping[str, object]) -> None:
    for name, table in tables.items():
        if not hasattr(table, "keys"):
            raise ValueError(
                f"the table {name!r} must be a dict of columns, not {type(table).__name__}; "
                "return {table: {column: values}}"
            )


def given_by(function: Callable[..., Any]) -> Gives:
    """Return what a step makes, as far as its return annotation says."""
    hint = typing.get_type_hints(function).get("return")
    kind = typing.get_origin(hint) or hint
    if kind is Spectra:
        return "spectra"
    if kind is np.ndarray or hint == Bools:
        return "flags"
    if isinstance(kind, type) and issubclass(kind, Mapping):
        return "tables"
    return "unknown"
