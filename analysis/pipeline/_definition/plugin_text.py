"""Reading a plug-in's functions: their text, and the outside values that they name."""

import dis
import functools
import hashlib
import inspect
import linecache
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# The length of a hash in a version.
DIGITS = 12


def text_hash(functions: list[Callable[..., Any]]) -> str:
    """Return the hash of a simple plug-in. Its order and spelling are fixed by stored ids."""
    digest = hashlib.sha256()
    seen = set()
    pending = list(functions)
    while pending:
        function = pending.pop()
        if function in seen or not inspect.isfunction(function):
            continue
        seen.add(function)
        digest.update((source_of(function) or "").encode())
        for name, value in _values_named(function, _all_names(function)):
            if is_row(value):
                digest.update(name.encode() + value.tobytes())
            elif is_plain(value):
                digest.update(f"{name}={value!r}".encode())
            elif getattr(value, "__module__", None) == function.__module__:
                pending.append(value)
    return digest.hexdigest()[:DIGITS]


def outside_values(function: types.FunctionType) -> list[tuple[str, Any]]:
    """Return the globals and enclosed variables that a function can read, in order of name."""
    names = {
        instruction.argval
        for code in _codes_in(function.__code__)
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    if names & {"globals", "eval", "exec"}:
        names = {name for name in function.__globals__ if not name.startswith("__")}
    return _values_named(function, names)


def _all_names(function: types.FunctionType) -> set[str]:
    """Return every name in a function's code, those of attributes too."""
    return {name for code in _codes_in(function.__code__) for name in code.co_names}


def _values_named(function: types.FunctionType, names: set[str]) -> list[tuple[str, Any]]:
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    if "__file__" in found:
        found["__file__"] = Path(found["__file__"])
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    return sorted(found.items())


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)


def source_of(function: Callable[..., Any]) -> str | None:
    """Return a function's text with its decorators, or None if Python does not have it."""
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return None


def is_as_written(function: types.FunctionType) -> bool:
    """Say whether a function's text is all of it. Its file may have been edited since."""
    if function.__name__ == "<lambda>" and "@" not in (source_of(function) or ""):
        return False
    if source_of(function) is None:
        return False
    filename = function.__code__.co_filename
    return function.__code__ in _compiled("".join(linecache.getlines(filename)))


@functools.lru_cache(maxsize=8)
def _compiled(text: str) -> list[types.CodeType]:
    try:
        return list(_codes_in(compile(text, "<plug-in>", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return []


def is_plain(value: object) -> bool:
    """Say whether a value prints in full, and the same in every process."""
    if type(value) is dict:
        return is_plain(list(value.items()))
    if type(value) is list or type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, complex, str, np.float64)


def is_row(value: object) -> bool:
    """Say whether a value is one row of floats, which its bytes describe in full."""
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype == np.float64
