"""Readers and writers at once, with the real catalog."""

import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

from edges_archive import Archive, QueryError
from edges_archive.store._journal.entries import StepRecord
from edges_archive.store._store import Store
from tests.support import contents, value
from tests.tiny import CYCLES, write_day

pytestmark = pytest.mark.real_writes

CLIENT = """
import sys, duckdb
connection = duckdb.connect("catalog.duckdb", read_only=sys.argv[1] == "read-only")
for query in sys.stdin:
    print(connection.execute(query).fetchall(), flush=True)
"""
HOLDER = """
import pathlib, sys
from edges_archive.store._store import Store
with Store(pathlib.Path(sys.argv[1])).writing():
    print("holding", flush=True)
    sys.stdin.read()
"""
COUNT = "SELECT count(*) FROM integrations"


def python(code, *arguments, **options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code, *arguments], **pipes, **options)


def ask(client, query):
    print(query, file=client.stdin, flush=True)
    return client.stdout.readline().strip()


def in_stock_duckdb(archive, query, monkeypatch):
    monkeypatch.chdir(archive.path)
    with duckdb.connect() as connection:
        connection.execute("ATTACH 'catalog.duckdb' AS c (READ_ONLY); USE c")
        return connection.execute(query).fetchall()


def pair(name):
    return [
        StepRecord(step_id=f"{name} {half}", name="", function="", version="", settings="{}")
        for half in "ab"
    ]


def test_writes_go_through_beside_a_notebook_and_a_stock_client(tiny, tmp_path, monkeypatch):
    notebook = Archive(tiny.path)
    with python(CLIENT, "read-only", cwd=tiny.path) as client, notebook.engine().connect():
        assert ask(client, COUNT) == f"[({value(notebook, COUNT)},)]"
        tiny.ingest(write_day(tmp_path / "raw", 4))
        tiny.run(tmp_path / "tiny.toml", workers=1)
        assert value(notebook, COUNT) == 5 * CYCLES
        assert value(notebook, "SELECT version FROM runs") == 2
        assert in_stock_duckdb(tiny, "SELECT version FROM runs", monkeypatch) == [(2,)]
        # A connection that was open keeps its own commit, whole.
        assert ask(client, COUNT) == f"[({4 * CYCLES},)]"
    assert tiny.verify().ok


def test_a_stock_client_that_writes_harms_only_its_own_copy(tiny, tmp_path, monkeypatch):
    with python(CLIENT, "read-write", cwd=tiny.path) as client:
        assert ask(client, "DELETE FROM files") == "[(4,)]"
        assert value(tiny, "SELECT count(*) FROM files") == 4
        tiny.ingest(write_day(tmp_path / "raw", 4))
        client.kill()
    assert in_stock_duckdb(tiny, "SELECT count(*) FROM files", monkeypatch) == [(5,)]
    assert tiny.verify().ok


def test_a_writer_waits_and_says_so_and_a_dead_one_leaves_no_lock(tiny):
    said, log = threading.Event(), logging.getLogger("edges_archive")

    def hear(record):
        if "waiting for another command" in record.getMessage():
            said.set()
        return True

    store = Store(tiny.path)
    before = store.state().sequence
    log.addFilter(hear)
    with ThreadPoolExecutor(1) as thread, python(HOLDER, tiny.path) as holder:
        try:
            assert holder.stdout.readline() == "holding\n"
            waiting = thread.submit(store.commit, "test", pair("ours"))
            assert said.wait(60)
            # Readers are not held up.
            assert tiny.verify().n_commits == before
        finally:
            holder.kill()
            log.removeFilter(hear)
        waiting.result(60)
    assert store.state().sequence == before + 1


def test_writers_all_land_and_readers_see_whole_commits_only(tmp_path):
    shared, commits = Store(tmp_path / "archive", create=True), 10

    def write(name):
        # Two threads share a store, as in a notebook; the third has its own.
        store = shared if name < 2 else Store(shared.root, create=True)
        for number in range(commits):
            store.commit("test", pair((name, number)))

    with ThreadPoolExecutor(3) as threads:
        writers, reader = [threads.submit(write, name) for name in range(3)], Store(shared.root)
        while not all(writer.done() for writer in writers):
            state = reader.state()
            assert len(state.steps) == 2 * state.sequence
            threading.Event().wait(0.002)
        for writer in writers:
            writer.result()
    assert len(reader.state().steps) == len(shared.state().steps) == 2 * 3 * commits


def test_two_commands_can_make_one_archive_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("edges_archive.catalog.refresh", lambda *_: None)
    days = [write_day(tmp_path / "raw", day) for day in range(2)]
    with ThreadPoolExecutor(2) as threads:
        done = threads.map(lambda day: Archive(tmp_path / "new", create=True).ingest(day), days)
        assert [len(one.added) for one in done] == [1, 1]
    assert value(Archive(tmp_path / "new"), COUNT) == 2 * CYCLES


def test_sql_cannot_change_the_archive(tiny):
    before = contents(tiny.path)
    for statement in (
        "DELETE FROM files",
        "DROP VIEW integrations",
        "INSERT INTO lineage VALUES ('a', 'b')",
        "SELECT 1; DELETE FROM files",
        f"COPY (SELECT 1) TO '{next(tiny.path.glob('tables/fits/*'))}'",
        f"EXPLAIN ANALYZE COPY (SELECT 1) TO '{tiny.path / 'head.json'}'",
        f"ATTACH '{tiny.path / 'catalog.duckdb'}' AS c",
    ):
        with pytest.raises(QueryError):
            tiny.sql(statement)
    assert contents(tiny.path) == before
    assert value(tiny, "SELECT count(*) FROM files") == 4


@pytest.mark.usefixtures("lenient_catalog")
def test_a_catalog_that_is_behind_is_no_damage_and_a_changed_one_is(tiny, monkeypatch, caplog):
    Store(tiny.path).commit("test", pair("unseen"))
    assert tiny.verify().ok
    assert "catalog.duckdb is behind" in caplog.text
    with duckdb.connect(tiny.path / "catalog.duckdb") as connection:
        connection.execute("DELETE FROM files")
    assert [damage.path for damage in tiny.verify().damaged] == ["catalog.duckdb"]
    assert tiny.verify(repair=True).repaired == ("catalog.duckdb",)
    assert in_stock_duckdb(tiny, "SELECT count(*) FROM files", monkeypatch) == [(4,)]
    # Its views cannot be made without their files.
    (tiny.path / "catalog.duckdb").unlink()
    for path in tiny.path.glob("tables/tiles/*"):
        path.unlink()
    assert "catalog.duckdb is missing\n  to heal it: heal the other" in str(
        tiny.verify(repair=True)
    )
    tiny.ingest(tiny.path.parent / "raw", workers=1)
    assert tiny.verify().ok
