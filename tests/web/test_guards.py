"""The server's guards, each tried on loopback against a server that the test starts."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import psutil
import pytest

from tests.support import contents
from tests.web.conftest import HOSTILE, serving

ENDLESS = "SELECT sum(hash(range)) FROM range(100000000000000)"


def test_it_listens_on_loopback_only(site):
    connections = psutil.Process(site.process.pid).net_connections()
    assert {one.laddr.ip for one in connections if one.status == "LISTEN"} == {"127.0.0.1"}


def test_another_address_gives_a_warning(archive, monkeypatch, caplog):
    listener = mock.MagicMock()
    listener.__enter__.return_value.getsockname.return_value = ("0.0.0.0", 8021)
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: listener)
    monkeypatch.setattr("uvicorn.Server", mock.MagicMock())
    archive.serve(host="0.0.0.0", ready=None)
    assert "there is no login" in caplog.text


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9000", 200),
        ("[::1]:9000", 200),
        ("evil.example", 400),
        ("localhost.evil.example", 400),
        ("evil.example@localhost", 400),
    ],
)
def test_it_answers_only_to_its_own_names(site, host, status):
    site.get("/runs", status, {"Host": host})


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
        {"Referer": "http://evil.example/"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"},
    ],
)
@pytest.mark.parametrize("path", ["/api/sql", "/sql", "/"])
def test_another_site_can_neither_read_nor_start_work(site, path, headers):
    reply = site.get(path, 403, headers, q=ENDLESS)
    assert "Access-Control-Allow-Origin" not in reply.headers


def test_nothing_but_reading_is_offered(site):
    assert site.session.post(f"{site.url}/api/sql").status_code == 405


@pytest.mark.parametrize(
    "query",
    [
        "FROM read_text('{folder}/tiny.toml')",
        "FROM read_text('{archive}/archive.toml')",
        "FROM read_parquet('{archive}/tables/cycles/*.parquet')",
        "FROM glob('{archive}/*')",
        "FROM '{folder}/tiny.toml'",
        "COPY (SELECT 1) TO '{folder}/out.csv'",
        "ATTACH '{folder}/out.duckdb'",
        "CREATE TABLE t AS SELECT 1",
        "SELECT 1; DROP VIEW nights",
        "LOAD httpfs",
        "SET memory_limit = '100GB'",
        "PRAGMA enable_profiling",
        "SELECT getenv('HOME')",
        f"SELECT {HOSTILE}",
    ],
)
def test_sql_reads_the_views_and_nothing_else(site, archive, query):
    folder = archive.path.parent
    before = contents(folder)
    query = query.format(folder=folder, archive=archive.path)
    assert site.get("/api/sql", 400, q=query).json()["error"]
    assert HOSTILE not in site.get("/sql", 400, q=query).text
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("FROM range(1000000000)", "more than 200,000 rows"),
        ("SELECT repeat('x', 20000) FROM range(100000)", "larger than 100 MB"),
        ("SELECT list(range) FROM range(1000000000)", "memory"),
        ("SELECT length(repeat(range::VARCHAR, 2000000000)) FROM range(2)", "memory"),
    ],
)
def test_a_query_that_is_too_large_is_refused_and_the_next_is_answered(site, query, cause):
    assert cause in site.get("/api/sql", 413, q=query).json()["error"]
    assert site.get("/api/sql", q="SELECT 1 AS one").json() == [{"one": 1}]


def test_limits_of_time_and_of_number_at_once(archive):
    program = (
        "from edges_archive._web import query_pool as p; from edges_archive._cli import main; "
        "p.MOST_SECONDS, p.MOST_AT_ONCE, p._WAIT_FOR_A_TURN_S = 5, 1, 0.01; main()"
    )
    with serving(archive.path, command=(sys.executable, "-c", program)) as site:
        server = psutil.Process(site.process.pid)
        with ThreadPoolExecutor(1) as thread:
            endless = thread.submit(site.get, "/api/sql", 422, q=ENDLESS)
            while not server.children():
                time.sleep(0.01)
            assert "the limit" in site.get("/api/sql", 503, q="SELECT 1").json()["error"]
            site.get("/runs")
            assert "5 s limit" in endless.result().json()["error"]
        assert server.children() == []
