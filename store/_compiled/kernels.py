"""Calling a kernel's machine code from Python."""

import ctypes
import functools
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numpy as np

from edges_archive.store._compiled import linking
from edges_archive.store._compiled.declaring import (
    ENTRY_POINT,
    ArgumentType,
    Declared,
    Function,
    MachineCode,
    module_path,
    source_hash,
)
from edges_archive.store._support import read_cached, write_cached

_SCALARS: dict[str, Any] = {
    "bool": ctypes.c_uint8,
    "int64": ctypes.c_int64,
    "float64": ctypes.c_double,
}
# What numba's functions return when they raised nothing: with a value, and with None.
_SUCCESS = (0, -2)
# The settings of numba that change the code that it makes.
_NUMBA_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_BOUNDSCHECK")

_LOADING = threading.Lock()

_log = logging.getLogger("edges_archive")


def kernel(**options: object) -> Callable[[Function], Function]:
    """Compile a function on its first call, as ``numba.njit(**options)`` would.

    A kernel takes numpy arrays and numbers by position, and returns None, a bool, an int or a
    float. It cannot allocate arrays, and can call only functions marked ``kernel_helper`` or
    ``kernel_intrinsic``. Other threads run while it does.
    """

    def decorate(function: Function) -> Function:
        declared = Declared(cast(FunctionType, function), options)
        loaded: dict[tuple[object, ...], Callable[[Sequence[Any]], Any]] = {}

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            types = tuple(map(_type_of, arguments))
            if types not in loaded:
                with _LOADING:
                    if types not in loaded:
                        loaded[types] = _load(declared, [ArgumentType(*t) for t in types])
            return loaded[types](arguments)

        return cast(Function, call)

    return decorate


def _load(declared: Declared, types: Sequence[ArgumentType]) -> Callable[[Sequence[Any]], Any]:
    """Load a kernel directly if possible, and otherwise through numba, which starts more slowly."""
    if linking.is_supported():
        try:
            return _LoadedKernel(declared, types)
        except Exception as error:
            # If the fault is in the kernel itself, numba reports it below.
            _log.debug("running %s through numba: %s", declared.function.__name__, error)

    from edges_archive.store._compiled.compiler import numba_dispatcher

    dispatcher = numba_dispatcher(declared)
    return lambda arguments: dispatcher(*map(_plain, arguments))


def _plain(value: object) -> object:
    """Return a numpy scalar as a Python number, so that it is widened to 64 bits."""
    if isinstance(value, np.generic):
        return value.item()
    return value


def _type_of(value: object) -> tuple[Any, ...]:
    """Return the fields of an ``ArgumentType``, as a tuple because every call looks it up."""
    if isinstance(value, np.ndarray) and value.ndim:
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.writeable
    if isinstance(value, bool | np.bool_):
        return ("bool",)
    if isinstance(value, int | np.integer):
        return ("int64",)
    if isinstance(value, float | np.floating):
        return ("float64",)
    raise TypeError(f"a kernel takes arrays and numbers, not {type(value).__name__}")


def _address(array: np.ndarray) -> int:
    """Return where an array's first element is. Where the first way works, it is much quicker."""
    if array.flags.carray and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


class _LoadedKernel:
    """A kernel in memory, for arguments of one set of types.

    numba's calling convention is a pointer to the result, a pointer for an exception, and then
    the arguments. An array is passed as two unused pointers, its size, the size of an element,
    its address, its shape and its strides.
    """

    def __init__(self, declared: Declared, types: Sequence[ArgumentType]) -> None:
        self._name = declared.function.__name__
        code = _machine_code(declared, types)
        if code.return_type not in (*_SCALARS, "none"):
            raise TypeError(f"the kernel {self._name} cannot return {code.return_type}")
        self._return_type = code.return_type

        parameters: list[Any] = [ctypes.c_void_p, ctypes.c_void_p]
        for one in types:
            if one.dimensions:
                parameters += [ctypes.c_ssize_t] * (5 + 2 * one.dimensions)
            else:
                parameters.append(_SCALARS[one.dtype])
        # The engine owns the memory that the code is in, so it must live as long as this object.
        self._engine = linking.link(code.object_file)
        address = self._engine.get_function_address(ENTRY_POINT)
        self._function = ctypes.CFUNCTYPE(ctypes.c_int32, *parameters)(address)

    def __call__(self, arguments: Sequence[Any]) -> Any:
        flat: list[object] = []
        for value in arguments:
            if isinstance(value, np.ndarray):
                flat += (0, 0, value.size, value.itemsize, _address(value))
                flat += value.shape + value.strides
            else:
                flat.append(_plain(value))
        result = _SCALARS.get(self._return_type, ctypes.c_void_p)()
        exception = ctypes.c_void_p()
        if self._function(ctypes.byref(result), ctypes.byref(exception), *flat) not in _SUCCESS:
            raise ArithmeticError(f"the kernel {self._name} raised an error, such as dividing by 0")
        if self._return_type == "none":
            return None
        if self._return_type == "bool":
            return bool(result.value)
        return result.value


def _machine_code(declared: Declared, types: Sequence[ArgumentType]) -> MachineCode:
    """Return a kernel's code from the cache, or else compile it and add it there."""
    key = repr((source_hash(declared), types, _toolchain()))
    name = f"{declared.function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"
    folder = module_path(declared.function.__module__).parent
    if cached := read_cached(folder, name):
        return_type, _, object_file = cached.partition(b"\n")
        return MachineCode(return_type.decode(), object_file)

    from edges_archive.store._compiled.compiler import compile_kernel

    code = compile_kernel(declared, types)
    write_cached(folder, name, code.return_type.encode() + b"\n" + code.object_file)
    return code


@functools.cache
def _toolchain() -> tuple[object, ...]:
    """Return all but a kernel's source that decides its code. A cluster has several processors."""
    import llvmlite
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return (
        llvmlite.__version__,
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        features,
        [os.environ.get(name) for name in _NUMBA_SETTINGS],
        hashlib.sha256(Path(__file__).with_name("compiler.py").read_bytes()).hexdigest(),
    )
