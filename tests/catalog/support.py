"""Helpers for the catalog's tests."""

import contextlib

import duckdb

from edges_archive.catalog import dictionary


@contextlib.contextmanager
def stock(archive):
    """Open ``catalog.duckdb`` as another program would. Its views always read every file."""
    with contextlib.chdir(archive.path), duckdb.connect("catalog.duckdb", read_only=True) as client:
        yield client


def in_order(rows):
    return sorted(rows, key=repr)


def ours(archive, query, parameters=None):
    return in_order(archive._catalog().rows(query, parameters))


def assert_stock_agrees(archive):
    names = [view.name for view in dictionary()]
    names += [f"history.{name}" for name in ("runs", "run_nights", "night_flags", "run_products")]
    with stock(archive) as client, archive._catalog().session() as session:
        for name in names:
            theirs = in_order(client.execute(f"FROM {name}").fetchall())
            assert repr(in_order(session.execute(f"FROM {name}").fetchall())) == repr(theirs), name


def flip_bit(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)
