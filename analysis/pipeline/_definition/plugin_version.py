"""A plug-in's version, derived from its code."""

import hashlib
import inspect
import marshal
import types
from collections.abc import Callable
from typing import Any

import numpy as np


def source_hash(*functions: Callable[..., Any] | None) -> str:
    """Stand for a plug-in's code, and the functions and plain values around it that it uses."""
    digest, seen = hashlib.sha256(), set()
    pending = [function for function in functions if function]
    while pending:
        function = inspect.unwrap(pending.pop())
        if function in seen or not inspect.isfunction(function):
            continue
        seen.add(function)
        try:
            digest.update(inspect.getsource(function).encode())
        except OSError:
            digest.update(marshal.dumps(function.__code__.replace(co_filename="")))
        for name, value in _outside_values(function):
            if isinstance(value, np.ndarray):
                digest.update(name.encode() + value.tobytes())
            elif _is_plain(value):
                digest.update(f"{name}={value!r}".encode())
            elif getattr(value, "__module__", None) == function.__module__:
                pending += [value] if callable(value) else []
    return digest.hexdigest()[:12]


def _outside_values(function: types.FunctionType) -> list[tuple[str, Any]]:
    codes, names = [function.__code__], set()
    for code in codes:
        names |= set(code.co_names)
        codes += [item for item in code.co_consts if isinstance(item, types.CodeType)]
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    return sorted(found.items())


def _is_plain(value: Any) -> bool:
    """Say whether a value prints the same in every process."""
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | complex | str | np.generic)
