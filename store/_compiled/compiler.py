"""Compiling a kernel to machine code. Only this module imports numba."""

import functools
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import intrinsic

from edges_archive.store._compiled.declaring import (
    ENTRY_POINT,
    ArgumentType,
    Declared,
    MachineCode,
    source_hash,
)

# Without wrappers or numba's memory manager, the code refers to nothing in Python or numba.
_STANDALONE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def compile_kernel(declared: Declared, arguments: Sequence[ArgumentType]) -> MachineCode:
    """Compile a kernel for arguments of these types, on this processor."""
    dispatcher = _for_numba(declared)
    signature = tuple(map(_numba_type, arguments))
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]

    module = llvm.parse_assembly(dispatcher.inspect_llvm(signature))
    entry_point = module.get_function(compiled.fndesc.mangled_name)
    entry_point.name = ENTRY_POINT
    entry_point.linkage = "external"

    triple, cpu, features = dispatcher.targetctx.codegen().magic_tuple()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True
    )
    return MachineCode(str(compiled.signature.return_type), machine.emit_object(module))


def numba_dispatcher(declared: Declared) -> Any:
    """Return a kernel as an ordinary numba function, with numba's own cache if it can have one."""
    function = _with_numba_helpers(declared)
    # numba names its cache after the function, and would not notice an edit in another file.
    function.__qualname__ += f"_{source_hash(declared)[:16]}"
    options: Any = {"nogil": True, "_nrt": False, **declared.options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is no folder that numba can write to.
        return numba.njit(**options)(function)


@functools.cache
def _for_numba(declared: Declared) -> Any:
    """Return numba's version of a function, which cannot be called from Python."""
    if declared.is_intrinsic:
        return intrinsic(declared.function)
    options: Any = {**_STANDALONE, **declared.options}
    return numba.njit(**options)(_with_numba_helpers(declared))


def _with_numba_helpers(declared: Declared) -> FunctionType:
    """Return a copy of a function that calls numba's versions of its helpers."""
    namespace = dict(declared.function.__globals__)
    for name, value in declared.globals_used().items():
        if isinstance(value, Declared):
            namespace[name] = _for_numba(value)
    return FunctionType(declared.function.__code__, namespace)


def _numba_type(argument: ArgumentType) -> Any:
    element = numba.from_dtype(np.dtype(argument.dtype))
    if not argument.dimensions:
        return element
    layout = "C" if argument.is_contiguous else "A"
    readonly = not argument.is_writable
    return numba.types.Array(element, argument.dimensions, layout, readonly=readonly)
