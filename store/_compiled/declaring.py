"""Marking functions for compilation without importing numba, and hashing all their source."""

import hashlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

# The name of a kernel's function within its machine code.
ENTRY_POINT = "edges_archive_kernel"

Function = TypeVar("Function", bound=Callable[..., object])


@dataclass(eq=False)
class Declared:
    """A function that is to be compiled, with the options for ``numba.njit``."""

    function: FunctionType
    options: Mapping[str, object] = field(default_factory=dict)
    is_intrinsic: bool = False

    def globals_used(self) -> dict[str, object]:
        """Return the module-level values that the function names."""
        available = self.function.__globals__
        names = self.function.__code__.co_names
        return {name: available[name] for name in names if name in available}


@dataclass(frozen=True)
class ArgumentType:
    """What the machine code for an argument depends on. A scalar has no dimensions."""

    dtype: Any
    dimensions: int = 0
    is_contiguous: bool = True
    is_writable: bool = True


class MachineCode(NamedTuple):
    """numba's name for the type that a kernel returns, and the object file that holds it."""

    return_type: str
    object_file: bytes


def kernel_helper(function: Function) -> Function:
    """Mark a function that only kernels call. It is compiled into each of them."""
    return cast(Function, Declared(cast(FunctionType, function), {"forceinline": True}))


def kernel_intrinsic(function: Callable[..., object]) -> Callable[..., Any]:
    """Mark a function as ``numba.extending.intrinsic`` does: one that writes LLVM instructions."""
    declared = Declared(cast(FunctionType, function), is_intrinsic=True)
    return cast(Callable[..., Any], declared)


def source_hash(declared: Declared) -> str:
    """Hash all that a kernel is compiled from.

    That is the file of the kernel and of every helper behind it, and the constants that they
    name, which may come from other files.
    """
    digest = hashlib.sha256()
    files: dict[str, bytes] = {}
    reached = [declared]
    for one in reached:
        module = one.function.__module__
        if module not in files:
            files[module] = module_source(module)
        digest.update(repr((one.function.__qualname__, one.options)).encode())
        for name, value in one.globals_used().items():
            if isinstance(value, Declared) and value not in reached:
                reached.append(value)
            elif isinstance(value, np.ndarray):
                digest.update(repr((name, value.dtype, value.shape)).encode() + value.tobytes())
            elif isinstance(value, int | float | str | tuple | np.generic):
                digest.update(repr((name, value)).encode())
    for source in files.values():
        digest.update(source)
    return digest.hexdigest()


def module_source(module: str) -> bytes:
    """Return the content of an imported module's file."""
    return module_path(module).read_bytes()


def module_path(module: str) -> Path:
    """Return where an imported module's file is."""
    return Path(sys.modules[module].__file__ or "")
