"""Small raw files, and ways to look at what an ingest did."""

import numpy as np

from edges_archive import Archive
from edges_archive.ingest._acq import format_cycles

START = np.datetime64("2016-09-06T02:00:00")
CHANNELS = 64


def cycle_integers(number, channels=CHANNELS, seed=0):
    k = np.random.default_rng([seed, number]).integers(0, 50_000, (3, channels))
    return k + np.array([[7_500_000], [8_000_000], [7_000_000]])


def acq(cycles, *, channels=CHANNELS, seed=0):
    """Return an ACQ file of these numbered cycles. Equal numbers give equal cycles."""
    numbers = np.array(list(cycles))
    times = START + (numbers[:, None] * 40 + np.array([0, 12, 24])) * np.timedelta64(1, "s")
    return format_cycles(times, np.array([cycle_integers(n, channels, seed) for n in numbers]))


def sweep(seed=0):
    rows = np.random.default_rng(seed).uniform(-0.5, 0.5, (5, 2)).tolist()
    lines = [f"{50e6 + 1e6 * n} {re!r} {im!r}\n" for n, (re, im) in enumerate(rows)]
    return "".join(["# Hz S RI R 50\n", *lines]).encode()


def put(folder, files):
    """Write files, given by relative path, and return their folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def new_archive(folder):
    return Archive(folder / "archive", create=True)


def rows(archive, query):
    return list(zip(*archive.sql(query).to_pydict().values(), strict=True))


def one(archive, query):
    ((value,),) = rows(archive, query)
    return value


def paths(archive):
    return sorted(path for _, path in archive._store.state().occurrences)


def commits(archive):
    return archive._store.state().sequence
