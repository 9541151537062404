"""Compiling a kernel to machine code. Only this module imports numba."""

import functools
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import intrinsic

from edges_archive.store._compiled.declaring import ENTRY_POINT, ArgumentType, Declared, MachineCode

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
    for function in module.functions:
        # LLVM would end the process on meeting a name that it cannot find.
        if function.is_declaration and not function.name.startswith("llvm."):
            raise TypeError(
                f"the kernel {declared.function.__name__} needs {function.name}, "
                "but a kernel can call only its own helpers"
            )

    triple, cpu, features = dispatcher.targetctx.codegen().magic_tuple()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True
    )
    return MachineCode(str(compiled.signature.return_type), machine.emit_object(module))


@functools.cache
def _for_numba(declared: Declared) -> Any:
    """Return numba's version of a function, which calls numba's versions of its helpers."""
    if declared.is_intrinsic:
        return intrinsic(declared.function)
    namespace = dict(declared.function.__globals__)
    for name, value in declared.globals_used().items():
        if isinstance(value, Declared):
            namespace[name] = _for_numba(value)
    function = FunctionType(declared.function.__code__, namespace)
    options: Any = {**_STANDALONE, **declared.options}
    return numba.njit(**options)(function)


def _numba_type(argument: ArgumentType) -> Any:
    element = numba.from_dtype(np.dtype(argument.dtype))
    if not argument.dimensions:
        return element
    layout = "C" if argument.is_contiguous else "A"
    readonly = not argument.is_writable
    return numba.types.Array(element, argument.dimensions, layout, readonly=readonly)
