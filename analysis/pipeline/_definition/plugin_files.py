"""The files that hold users' own steps and readers: loading them, and naming a slip in one."""

import importlib.util
import inspect
import itertools
import linecache
import site
import sys
import sysconfig
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edges_archive.store._support import ArchiveError, one_line

# Plug-in files become the modules __plugin_1__, __plugin_2__, ...
PLUGIN_MODULE = "__plugin_"
_NOT_THE_USERS = ("edges_archive", "contextlib", "numpy", "pyarrow", "msgspec")
_numbers = itertools.count(1)


@dataclass(frozen=True)
class PluginSource:
    """The text that defines a plug-in, and a file name for it without any folder."""

    name: str
    text: str


def load_plugin_file(path: Path) -> None:
    """Run one of the user's Python files, whose decorators register steps and readers."""
    import cloudpickle

    if path.exists() and not path.is_file():
        raise ArchiveError(f"{path} is not a file of Python code")
    filename = str(path.resolve())
    module = types.ModuleType(f"{PLUGIN_MODULE}{next(_numbers)}__")
    module.__file__ = str(path)
    # Dataclasses and annotations look their module up by name. Workers cannot import it, so its
    # functions travel to them whole.
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)
    try:
        data = path.read_bytes()
        code = compile(data, filename, "exec", dont_inherit=True)
        # Keep the text that was run, in case the file is edited while it is in use.
        lines = importlib.util.decode_source(data).splitlines(keepends=True)
        if lines and not lines[-1].endswith("\n"):
            lines[-1] += "\n"
        linecache.cache[filename] = (len(data), None, lines, filename)
        exec(code, module.__dict__)
    except (Exception, SystemExit) as error:
        raise ArchiveError(f"{path}: {plugin_error(error)}") from error


def plugin_error(error: BaseException) -> str:
    """Return an error on one line, with the file and line of the user's code that met it."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg} ({_place(error.filename, error.lineno)})"
    text = one_line(error)
    if not isinstance(error, ValueError | ArchiveError):
        text = f"{type(error).__name__}: {text}"
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USERS
    ]
    if not frames:
        return text
    own = [(filename, line) for filename, line in frames if not is_installed(filename)]
    if own:
        return f"{text} ({_place(*own[-1])})"
    # All are installed, so the first is the plug-in's package, and the rest are what it called.
    return f"{text} ({_place(*frames[0])})"


def plugin_source(function: Callable[..., Any]) -> PluginSource | None:
    """Return the whole file or notebook cell that defines a function, if its text is known."""
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return None
    filename = function.__code__.co_filename
    text = "".join(linecache.getlines(filename, function.__globals__))
    if not text:
        return None
    is_file = Path(filename).suffix == ".py" and Path(filename).stem.isprintable()
    if is_file and not Path(filename).stem.isdigit():
        return PluginSource(Path(filename).name, text)
    return PluginSource(f"{function.__name__.strip('<>')}.py", text)


def is_installed(filename: str) -> bool:
    """Say whether a file belongs to Python itself or to an installed package."""
    if filename.startswith("<frozen "):
        return True
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    path = Path(filename)
    return "site-packages" in path.parts or any(map(path.is_relative_to, folders))


def _place(filename: str, line: int | None) -> str:
    return f"{Path(filename).name}, line {line}"
