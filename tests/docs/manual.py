"""Reading a page's examples, and running them in the current folder as its reader would.

A fence marked sh, sql, python or toml is run; text and csv are only shown. One whose first line is
``# name.ext`` is written to that file. ``<!-- not run: reason -->`` above a fence exempts it.
"""

import contextlib
import io
import logging
import os
import re
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import duckdb

from edges_archive import Archive
from edges_archive._cli import main
from edges_archive.analysis.pipeline._definition.recipe import load_recipe
from edges_archive.analysis.pipeline._planning.plan import make_plan
from edges_archive.catalog import _file
from edges_archive.store._store import Store

LANGUAGES = ("sh", "sql", "python", "toml")
SHOWN = ("text", "csv", "json")
_FENCE = re.compile(
    r"^(?:<!-- not run: (?P<reason>.+) -->\n)? *```(?P<language>.*)\n(?P<text>(?s:.*?))^ *```$",
    re.MULTILINE,
)
_FILE = re.compile(r"# ([\w-]+\.\w+)\n")
# `archive` as a path, or one of the runs that only the real nights have.
_REAL = re.compile(
    r"""(?<![\w/.-])archive(?=[ /]\w| -| ["']|["']|$)(?! import)|'b18-(?!rec)""", re.M
)
_QUOTED = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*"|\\.|(?<!\S)#.*""")


@dataclass(frozen=True)
class Block:
    """One fenced example."""

    place: str
    language: str
    text: str
    reason: str | None

    @property
    def runs(self):
        return self.language in LANGUAGES and not self.reason

    @property
    def needs_real_nights(self):
        return self.runs and bool(_REAL.search(self.text))


def blocks_of(page):
    """Return a page's examples in order."""
    text = page.read_text("utf-8")
    return [
        Block(f"{page.name}:{len(text[: found.end('language')].splitlines())}", **found.groupdict())
        for found in _FENCE.finditer(text)
    ]


def run_blocks(blocks):
    """Run examples in order, and return all that they printed."""
    names, printed = {"__name__": "__main__"}, io.StringIO()
    for block in (block for block in blocks if block.runs):
        try:
            with contextlib.redirect_stdout(printed):
                _run(block, names)
        except BaseException as error:
            error.add_note(f"in the example at {block.place}")
            raise
    return printed.getvalue()


def _run(block, names):
    if named := _FILE.match(block.text):
        Path(named[1]).write_text(block.text, "utf-8")
    if block.language == "toml":
        _plan(block.text)
    elif block.language == "sql":
        _query(block)
    elif named:
        return
    elif block.language == "python":
        exec(compile(block.text, block.place, "exec"), names)
    else:
        for line in _commands(block.text):
            _shell(line)


def _plan(text):
    # Neither a package's declaration nor a release's metadata is a recipe.
    if not tomllib.loads(text).keys() & {"project", "title"}:
        Path("example.toml").write_text(text, "utf-8")
        assert make_plan(load_recipe("example.toml")).nodes


def _query(block):
    folder = "archive" if block.needs_real_nights else "edges-demo/archive"
    # In tests, writing the catalog waits until it is needed.
    store = Store(Path(folder))
    if not _file.is_current(store.root, store.state()):
        _file.rebuild(store.root, store.state())
    with contextlib.chdir(folder), duckdb.connect("catalog.duckdb", read_only=True) as stock:
        rows = stock.sql(block.text).fetchall()
    assert rows, "the query finds nothing"
    # One that names Parquet files is meant for stock DuckDB alone.
    if ".parquet'" not in block.text:
        assert Archive(folder).sql(block.text).num_rows == len(rows)


def _commands(text):
    """Yield whole commands; a backslash or an open quote carries one on to the next line."""
    pending = ""
    for line in text.replace("\\\n", "").splitlines(keepends=True):
        pending += line
        bare = _QUOTED.sub("", pending)
        if not {"'", '"'} & set(bare):
            if bare.strip():
                yield pending.strip()
            pending = ""
    assert not pending, f"a quote is not closed in {pending}"


def _shell(line):
    if not line.startswith("edges-archive ") or set("|<>;&") & set(_QUOTED.sub("", line)):
        print(_bash(line), end="")
        return
    # The shell splits and expands the words; running the command here spares its start-up.
    words = _bash(f"printf '%s\\0' {line}").split("\0")[:-1]
    handlers = mock.patch.object(logging.getLogger("edges_archive"), "handlers", [])
    with mock.patch.object(sys, "argv", words), handlers:
        try:
            main()
        except SystemExit as stop:
            assert not stop.code, f"exit status {stop.code} from: {line}"  # noqa: PT017


def _bash(line):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", line]
    return subprocess.check_output(command, text=True, env=os.environ | {"PATH": path})
