"""Strangers' queries read the views and nothing else, and any query can be stopped."""

import signal
import subprocess
import sys
import threading

import pytest

from edges_archive import QueryError
from edges_archive.catalog import QueryLimitError, QueryLimits
from tests.support import COMMAND

ENDLESS = "SELECT sum(hash(i)) FROM range(1_000_000_000_000) t(i)"


def as_stranger(archive, query, **limits):
    with archive._catalog().query(query, limits=QueryLimits(**limits)) as result:
        return result.fetchall()


def test_a_stranger_reads_views_and_nothing_else(tiny, tmp_path):
    assert as_stranger(tiny, "SELECT count(*) FROM run_nights, range(2)") == [(8,)]
    assert ("nights",) in as_stranger(tiny, "SHOW TABLES")
    stored = next(tiny.path.glob("tables/fits/*"))
    for query in (
        f"FROM read_text('{tmp_path}/tiny.toml')",
        f"FROM '{stored}'",
        f"FROM read_parquet('{stored}')",
        f"DESCRIBE FROM '{stored}'",
        f"SELECT (SELECT count(*) FROM glob('{tiny.path}/tables/*'))",
        f"PIVOT '{stored}' ON model",
        "FROM query('SELECT 1')",
        "FROM duckdb_settings()",
        "FROM duckdb_views",
        "SELECT current_setting('allowed_directories')",
        "EXPLAIN ANALYZE FROM fits",
        "PRAGMA database_list",
        "SET memory_limit = '9GB'",
        "LOAD httpfs",
        f"COPY fits TO '{tiny.path}/tables/out.csv'",
    ):
        with pytest.raises(QueryError):
            as_stranger(tiny, query)
    assert not (tiny.path / "tables" / "out.csv").exists()


def test_a_strangers_query_has_limits(tiny):
    with pytest.raises(QueryLimitError, match=r"limit of 0\.2 s"):
        as_stranger(tiny, ENDLESS, seconds=0.2)
    with pytest.raises(QueryLimitError, match="limit of 20 MB"):
        as_stranger(tiny, "SELECT len(list(i)) FROM range(100_000_000) t(i)", memory_mb=20)


def test_another_thread_can_stop_a_query(tiny):
    with tiny._catalog().session() as session:
        threading.Timer(0.2, session.stop).start()
        with pytest.raises(QueryLimitError, match="was stopped"):
            session.execute(ENDLESS).to_arrow_table()


@pytest.fixture
def _hearing_ctrl_c():
    """A shell's background job ignores SIGINT, and so would every process that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


NOTEBOOK = f"""
import signal, sys, threading
from edges_archive import Archive
archive = Archive(sys.argv[1])
archive.sql("SELECT 1")
threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
try:
    archive.sql({ENDLESS!r})
except KeyboardInterrupt:
    print(len(archive.sql("FROM nights")))
"""


@pytest.mark.usefixtures("_hearing_ctrl_c")
def test_ctrl_c_in_python_stops_the_query_and_no_more(tiny):
    done = subprocess.run(
        [sys.executable, "-c", NOTEBOOK, tiny.path], capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "4\n", done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.usefixtures("_hearing_ctrl_c")
def test_ctrl_c_while_rows_stream_exits_130(tiny):
    query = "SELECT i FROM range(1_000_000_000_000) t(i) WHERE i < 200_000 OR hash(i) = 1"
    words = [COMMAND, "sql", tiny.path, query, "--format", "csv"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"i\n"
        process.send_signal(signal.SIGINT)
        try:
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, b"bug" in errors) == (130, False)
