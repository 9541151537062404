"""A plug-in's version: a hash of its code, and of everything that the code can read.

A change that cannot affect the result may give a new version too, which only costs time.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import inspect
import logging
import os
import sys
import types
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edges_archive.analysis.pipeline._definition.plugin_files import is_installed
from edges_archive.analysis.pipeline._definition.plugin_text import (
    DIGITS,
    is_as_written,
    is_plain,
    is_row,
    outside_values,
    source_of,
    text_hash,
)

# Libraries that the built-in steps rely on too. Their upgrades do not change any product's id.
_TRUSTED = {"edges_archive", "numpy", "scipy", "astropy", *sys.stdlib_module_names}
# What Python records about a class or a module, which differs between equal ones.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__", "__annotations__", "_abc_impl"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
    *("__warningregistry__", "__annotate_func__", "__annotations_cache__"),
}
_LARGEST_FILE_TO_READ = 1 << 28


def source_hash(*functions: Callable[..., Any] | None) -> str:
    """Return a hash of some functions, and of all the code and values that they use."""
    return _Fingerprint([function for function in functions if function]).result()


def step_hash(
    function: Callable[..., Any],
    judge: Callable[..., Any] | None,
    options: Mapping[str, object],
    settings: Mapping[str, object],
) -> str:
    """Return the hash of a step with its options, and with any file that a setting names."""
    fingerprint = _Fingerprint([function, judge] if judge else [function], has_settings=True)
    decorated = source_of(function) or ""
    for name, value in options.items():
        if not _is_spelt_out(name, value, decorated):
            fingerprint.add_unlisted(name, value)
    fingerprint.add_files_named_in(list(settings.values()))
    return fingerprint.result()


def _is_spelt_out(name: str, value: object, decorated: str) -> bool:
    """Say whether an option is absent, or stands whole in the decorator's own text."""
    if value is None or value is False or (isinstance(value, str) and value == "all"):
        return True
    if inspect.isfunction(value):
        source = source_of(value)
        return source is not None and source in decorated and not outside_values(value)
    return f"{name}={value!r}" in decorated.replace('"', "'")


class _Fingerprint:
    """Walks from some functions through all that they can reach, hashing what it meets.

    A plug-in is *simple* if it is only functions of one module, plain values and rows of numbers.
    Its hash is then of their text alone, as archives of format 1 have it.
    """

    def __init__(self, functions: list[Callable[..., Any]], has_settings: bool = False) -> None:
        self._has_settings = has_settings
        self._functions = [inspect.unwrap(function) for function in functions]
        self._digest = hashlib.sha256()
        # Holding each object keeps its id from being used again during the walk.
        self._seen: dict[int, tuple[int, object]] = {}
        self._is_simple = functions == self._functions
        self._own_packages = {_package_of(function) for function in self._functions}
        self._folders = [Path()]
        for function in self._functions:
            if inspect.isfunction(function):
                self._folders.append(Path(function.__code__.co_filename).parent)
        try:
            for function in functions:
                self._add(function)
        except RecursionError:
            self.add_unlisted("too deep to follow", uuid.uuid4().hex)

    def result(self) -> str:
        if self._is_simple:
            return text_hash(self._functions)
        return self._digest.hexdigest()[:DIGITS]

    def add_unlisted(self, name: str, value: object) -> None:
        """Add something that the functions' text does not show."""
        self._is_simple = False
        self._write(name)
        self._add(value)

    def add_files_named_in(self, value: object) -> None:
        """Add the content of each file that a text, a path or a list of them names."""
        if isinstance(value, list | tuple):
            for item in value:
                self.add_files_named_in(item)
        elif isinstance(value, str | Path) and value:
            for folder in self._folders:
                self._add_file(folder / value)

    def _write(self, *words: object) -> None:
        self._digest.update(repr(words).encode(errors="backslashreplace"))

    def _add(self, value: Any) -> None:
        if value is None or type(value) in (bool, int, float, complex, str):
            self._write(value)
            self.add_files_named_in(value)
            return
        if type(value) in (tuple, list):
            self._write(type(value).__name__, len(value))
        if type(value) is tuple:
            for item in value:
                self._add(item)
            return
        if id(value) in self._seen:
            self._write("again", self._seen[id(value)][0])
            return
        self._seen[id(value)] = (len(self._seen), value)
        if type(value) is list:
            for item in value:
                self._add(item)
        elif type(value) is dict:
            self._add(tuple(value.items()))
        elif isinstance(value, types.ModuleType):
            self._add_module(value)
        elif isinstance(value, type) or inspect.isroutine(value) or isinstance(value, np.ufunc):
            self._add_definition(value)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            self._write(value.dtype.descr, value.shape)
            self._digest.update(value.tobytes())
        elif isinstance(value, np.generic):
            self._write(value.dtype.descr, value.tobytes())
        elif not isinstance(value, logging.Logger):
            self._is_simple = False
            self._add_object(value)

    def _add_definition(self, value: Any) -> None:
        """Add a function, a method, a class or a step."""
        owner = getattr(value, "__self__", None)
        if owner is not None and not isinstance(owner, types.ModuleType):
            # A method depends on its object, as rng.normal or poly.__call__ do.
            self.add_unlisted(value.__name__, owner)
        elif self._is_library_name(value):
            self._write(getattr(value, "__qualname__", value.__name__))
            self._add_library(_package_of(value))
        elif inspect.isfunction(value):
            self._add_function(value)
        elif isinstance(value, type):
            self.add_unlisted(value.__name__, (value.__bases__, _namespace(value)))
        else:
            self._is_simple = False
            self._add_object(value)

    def _is_library_name(self, value: Any) -> bool:
        """Say whether a definition is one that a library exports, and not one made for a user."""
        if isinstance(value, np.ufunc):
            return "vectorized" not in value.__name__
        package = _package_of(value)
        if package in self._own_packages or not hasattr(value, "__name__"):
            return False
        module = sys.modules.get(getattr(value, "__module__", None) or "builtins")
        if module is None or not _is_library(module):
            return False
        return "<locals>" not in getattr(value, "__qualname__", "")

    def _add_function(self, function: types.FunctionType) -> None:
        is_step = self._has_settings and function in self._functions
        is_neighbour = function.__module__ in {one.__module__ for one in self._functions}
        if not is_neighbour or not is_as_written(function):
            self._is_simple = False
        self._add_code(function.__code__, function)
        for name, value in outside_values(function):
            self._write(name)
            self._add(value)
            if not (is_plain(value) or is_row(value) or _is_code_by_its_name(name, value)):
                self._is_simple = False
        # The keyword defaults of a step are its settings, which its id holds already.
        if function.__defaults__:
            self.add_unlisted("defaults", function.__defaults__)
        if function.__kwdefaults__ and not is_step:
            self.add_unlisted("keywords", function.__kwdefaults__)
        elif function.__kwdefaults__:
            for value in function.__kwdefaults__.values():
                self._add_class_of_setting(value)
        for hint in function.__annotations__.values():
            if isinstance(hint, str):
                hint = function.__globals__.get(hint)
            if isinstance(hint, type) and not self._is_library_name(hint):
                self.add_unlisted("annotation", hint)
        if vars(function):
            self.add_unlisted("attributes", vars(function))

    def _add_class_of_setting(self, value: object) -> None:
        if not self._is_library_name(type(value)):
            self.add_unlisted("setting", type(value))

    def _add_code(self, code: types.CodeType, function: types.FunctionType) -> None:
        self._write(code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable)
        reads_environment = {"environ", "getenv"} & set(code.co_names)
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                self._add_code(constant, function)
                continue
            if isinstance(constant, frozenset):
                constant = sorted(map(repr, constant))
            self._write(constant)
            self.add_files_named_in(constant)
            if reads_environment and isinstance(constant, str) and constant in os.environ:
                self.add_unlisted(constant, os.environ[constant])
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                self._add_import(instruction.argval, function)

    def _add_import(self, name: str, function: types.FunctionType) -> None:
        """Add a module that a function imports in its body."""
        if name.partition(".")[0] in _TRUSTED:
            return
        package = function.__globals__.get("__package__")
        for candidate in (name, f"{package}.{name}" if name else package):
            try:
                module = importlib.import_module(str(candidate))
            except Exception:  # the step itself reports this, if it gets so far
                continue
            self._add(module)
            return

    def _add_module(self, module: types.ModuleType) -> None:
        package = module.__name__.partition(".")[0]
        self._write(module.__name__)
        if _is_library(module) and package not in self._own_packages:
            self._add_library(package)
        else:
            self.add_unlisted("module", _namespace(module))

    def _add_library(self, package: str) -> None:
        if package not in _TRUSTED:
            self.add_unlisted(package, _installed_versions(package))

    def _add_object(self, value: Any) -> None:
        if isinstance(value, set | frozenset):
            self._write(sorted(_hash_of_value(item) for item in value))
        elif isinstance(value, bytes):
            self._write(value)
        elif isinstance(value, Path):
            # Not the folder, so that a plug-in keeps its version when it is moved with its data.
            self._write(value.name)
            if value.is_dir():
                self._folders.append(value)
            self.add_files_named_in(value)
        elif isinstance(value, types.MappingProxyType):
            self._add(tuple(value.items()))
        elif value is os.environ or value is sys.stdout or value is sys.stderr:
            self._write(type(value).__name__)
        elif isinstance(value, property):
            self._add((value.fget, value.fset))
        elif isinstance(value, functools.cached_property):
            self._add(value.func)
        elif isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            self._write(value.__name__)
        elif hasattr(value, "to_value") and hasattr(value, "unit"):
            self._add((np.asarray(value), value.unit))
        elif hasattr(value, "physical_type") and hasattr(value, "decompose"):
            # An astropy unit, whose own state holds caches that fill as it is used.
            self._write(str(value), str(value.decompose()))
        elif inspect.isfunction(getattr(value, "__wrapped__", None)):
            # A cache, a compiled function or another step: the function is what matters.
            self._add((value.__wrapped__, getattr(value, "judge", None)))
        else:
            self._add_state(value)

    def _add_state(self, value: object) -> None:
        """Add an object as pickle would take it apart. One that it cannot is never the same."""
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            if reduce:
                parts = reduce(value)
            else:
                parts = value.__reduce_ex__(4)
        except Exception:
            self._write(uuid.uuid4().hex)
            return
        if isinstance(parts, str):
            self._write(parts)
            return
        for part in parts:
            if isinstance(part, Iterator):
                part = tuple(part)
            self._add(part)

    def _add_file(self, path: Path) -> None:
        try:
            if not path.is_file():
                return
            status = path.stat()
            if status.st_size > _LARGEST_FILE_TO_READ:
                content = f"{status.st_size} {status.st_mtime_ns}"
            else:
                with path.open("rb") as stream:
                    content = hashlib.file_digest(stream, "sha256").hexdigest()
        except (OSError, ValueError):  # text that is no path at all
            return
        self._is_simple = False
        self._write(content)


def _hash_of_value(value: object) -> str:
    fingerprint = _Fingerprint([])
    fingerprint.add_unlisted("", value)
    return fingerprint.result()


def _namespace(owner: type | types.ModuleType) -> tuple[tuple[str, object], ...]:
    names = sorted(vars(owner).keys() - _BOOKKEEPING)
    return tuple((name, vars(owner)[name]) for name in names)


def _package_of(definition: object) -> str:
    return (getattr(definition, "__module__", None) or "builtins").partition(".")[0]


def _is_library(module: types.ModuleType) -> bool:
    if module.__name__ == "__main__":
        return False
    filename = getattr(module, "__file__", None)
    if module.__name__.partition(".")[0] == "edges_archive":
        return True
    if filename is None:
        return module.__name__.partition(".")[0] in _TRUSTED
    return is_installed(filename)


@functools.cache
def _installed_versions(package: str) -> tuple[str, ...]:
    from importlib import metadata

    return tuple(map(metadata.version, sorted(metadata.packages_distributions().get(package, []))))


def _is_code_by_its_name(name: str, value: object) -> bool:
    """Say whether a name stands for the module or definition that a reader would take it for."""
    if not isinstance(value, types.ModuleType | type | np.ufunc) and not inspect.isroutine(value):
        return False
    return value is np or getattr(value, "__name__", "").rpartition(".")[2] == name
