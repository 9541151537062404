"""Helpers for tests."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

REPOSITORY = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("EDGES_SHARED", REPOSITORY.parent / "shared"))
COMMAND = Path(sys.executable).with_name("edges-archive")
METADATA = {
    "title": "B18 nightly spectra",
    "version": "1.0",
    "license": "CC-BY-4.0",
    "publication_date": "2026-03-01",
    "creators": [{"name": "Example Collaboration"}],
}


def contents(folder):
    """Return every file's bytes."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def cli(*arguments, status=0, **options):
    """Run the installed command, and check its exit status and that it gave no traceback."""
    done = subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli_rows(archive, query):
    """Return a query's rows as dicts of text, through the installed command."""
    return list(csv.DictReader(io.StringIO(cli("sql", archive, query, "--format", "csv").stdout)))


def columns(archive, query):
    """Return a query's result on an open ``Archive`` as numpy columns."""
    table = archive.sql(query)
    return {name: table[name].to_numpy() for name in table.column_names}


def read_csv(path):
    """Return a reference CSV file's columns by name."""
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def rows(archive, query):
    """Return a query's result on an open ``Archive`` as tuples."""
    return [tuple(row.values()) for row in archive.sql(query).to_pylist()]


def value(archive, query):
    """Return a query's only value."""
    ((only,),) = rows(archive, query)
    return only
