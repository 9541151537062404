"""Loading an object file into this process, where that is known to be safe."""

import ctypes
import platform
import struct
import sys
from typing import Any

# From the ELF specification, for 64-bit little-endian files.
_SECTION = struct.Struct("<4xI16xQQI20x")  # type, offset, size, and the section of its names
_SYMBOL = struct.Struct("<I2xH16x")  # where its name is, and the section that defines it
_SYMBOL_TABLE = 2
_UNDEFINED = 0


def is_supported() -> bool:
    """Say whether this is the kind of machine on which loading code directly is tested."""
    return sys.platform == "linux" and platform.machine() == "x86_64" and sys.maxsize > 2**32


def link(object_file: bytes) -> Any:
    """Load an object file, and return the LLVM engine that owns its memory.

    Raise a ``LookupError`` if it calls a function that this process does not have. LLVM itself
    would say nothing, and the call would crash.
    """
    import llvmlite.binding as llvm

    process = ctypes.CDLL(None)
    for name in _undefined_symbols(object_file):
        try:
            address = ctypes.cast(process[name], ctypes.c_void_p).value
        except AttributeError:
            raise LookupError(f"this process has no function {name}") from None
        llvm.add_symbol(name, address)

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    return engine


def _undefined_symbols(elf: bytes) -> list[str]:
    """Return the names that an object file uses but does not define, such as sqrt or memcpy."""
    (first_section,) = struct.unpack_from("<Q", elf, 0x28)
    (n_sections,) = struct.unpack_from("<H", elf, 0x3C)
    headers = elf[first_section : first_section + n_sections * _SECTION.size]
    sections = list(_SECTION.iter_unpack(headers))
    names = []
    for kind, offset, size, names_section in sections:
        if kind != _SYMBOL_TABLE:
            continue
        _, names_offset, _, _ = sections[names_section]
        for name_offset, section in _SYMBOL.iter_unpack(elf[offset : offset + size]):
            start = names_offset + name_offset
            if name_offset and section == _UNDEFINED:
                names.append(elf[start : elf.index(b"\0", start)].decode())
    # The loader makes this one itself.
    return [name for name in names if name != "_GLOBAL_OFFSET_TABLE_"]
