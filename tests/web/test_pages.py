"""What the pages and their numbers hold."""

import base64
import csv
import io
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

from edges_archive.release._report import SkyStretch, Snapshot, waterfall_of
from tests.support import METADATA, cli, columns, contents
from tests.tiny import SPIKED_CYCLE, times_utc, write_day
from tests.web.conftest import HOSTILE, serving

PAGES = [
    "/",
    "/nights",
    "/nights/2016-09-02",
    "/nights/2016:246?to=2016-09-04&run=tiny@1",
    "/runs",
    "/runs/tiny",
    "/runs/cuts@1",
    "/compare?first=tiny&second=stricter",
    "/calibrations",
    "/sql",
    "/sql?q=FROM+files",
]


def waterfall(site, **parameters):
    found = site.get("/api/nights/2016-09-02", **parameters).json()["waterfall"]
    values = np.frombuffer(base64.b64decode(found["values"]), "<f4")
    return found, values.reshape(len(found["freq_edges_mhz"]) - 1, -1)


@pytest.mark.parametrize("path", PAGES)
def test_a_page_opens_and_keeps_text_as_text(site, archive, path):
    before = contents(archive.path)
    reply = site.get(path)
    assert HOSTILE not in reply.text
    assert "script-src 'self';" in reply.headers["Content-Security-Policy"]
    assert contents(archive.path) == before


def test_the_front_page_opens_on_the_latest_night_and_names_problems(site):
    text = site.get("/").text
    assert "2016-09-04 (2016:248)" in text
    assert text.count('<a class="day') == 5
    assert "&lt;img src=x onerror=alert(1)&gt;.acq" in text
    assert 'href="/runs/tiny@1"' in text


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/nights/2001-01-01", 404),
        ("/nights/yesterday", 400),
        ("/nights/2016-09-03?to=2016-09-01", 400),
        ("/runs/nothing", 404),
        (f"/runs/{HOSTILE}", 404),
        ("/compare?first=tiny", 400),
        ("/api/nights/2016-09-02?stat=mode", 400),
        ("/api/nights/2016-09-02?low=nan", 400),
        ("/api/nights/2016-09-02?start=noon", 400),
        ("/api/figures/__init__?run=tiny", 404),
        ("/static/..%2Froutes.py", 404),
        ("/downloads/archive.toml", 404),
        ("/api/sql?q=SELECT+1&format=xml", 400),
    ],
)
def test_a_wrong_address_gets_a_plain_answer(site, path, status):
    assert HOSTILE not in site.get(path, status).text


def test_a_zoom_gives_single_cycles_and_channels(site, archive):
    start, end = times_utc(1)[[SPIKED_CYCLE - 1, SPIKED_CYCLE + 2]]
    found, values = waterfall(site, start=str(start), end=str(end), low=98, high=102)
    expected = columns(
        archive,
        f"""SELECT q FROM channels JOIN integrations USING (file_id, cycle)
        WHERE time_utc >= '{start}' AND time_utc < '{end}' AND freq_mhz BETWEEN 98 AND 102
        ORDER BY freq_mhz, time_utc""",
    )
    assert found["resolution"].startswith("one cycle by one channel")
    np.testing.assert_allclose(values.ravel(), expected["q"], rtol=1e-6)


@pytest.mark.parametrize("most_raw_values", [0, 10**9], ids=["quicklook", "raw"])
def test_a_maximum_shows_the_spike_that_a_mean_hides(archive, most_raw_values):
    day = times_utc(1)[0].astype("datetime64[D]").astype("datetime64[s]")
    stretch = SkyStretch("low", day.item(), (day + np.timedelta64(1, "D")).item())
    snapshot = Snapshot(archive._store)
    small = {"most_columns": 4, "most_rows": 8, "most_raw_values": most_raw_values}
    peak = {
        statistic: np.nanmax(waterfall_of(snapshot, stretch, (95, 125), statistic, **small).values)
        for statistic in ("mean", "median", "max")
    }
    snapshot.close()
    # The spike is 500 K on a sky of 720 K at 100 MHz, and Q is (T - 300 K) / 1000 K.
    assert peak["max"] == pytest.approx(0.92, abs=0.01)
    assert max(peak["mean"], peak["median"]) < 0.6


def test_a_filter_comes_with_its_statistic_and_threshold(site):
    found = site.get("/api/nights/2016-09-02", run="tiny@1", filter="fm").json()
    assert found["filters"] == ["adc", "fm"]
    fm = found["filter"]
    assert np.flatnonzero(fm["flagged"]).tolist() == [SPIKED_CYCLE]
    assert fm["statistic"][SPIKED_CYCLE] > fm["limits"]["threshold"]
    assert [flag["reason"] for flag in found["flags"]] == [HOSTILE]


def test_a_query_downloads_in_each_format(site):
    query = "SELECT night, -1.5 AS x, '=1+1' AS text FROM nights ORDER BY night DESC LIMIT 1"
    row = {"night": "2016-09-04", "x": -1.5, "text": "=1+1"}
    assert site.get("/api/sql", q=query, format="json").json() == [row]
    lines = site.get("/api/sql", q=query, format="csv").text.splitlines()
    assert list(csv.reader(lines))[1] == ["2016-09-04", "-1.5", "'=1+1"]
    parquet = site.get("/api/sql", q=query, format="parquet").content
    assert pq.read_table(io.BytesIO(parquet))["text"].to_pylist() == ["=1+1"]


def test_a_new_commit_shows_at_once_and_gaps_are_marked(tiny, tmp_path):
    with serving(tiny.path) as site:
        count = "SELECT count(*) AS n FROM nights"
        assert site.get("/api/sql", q=count).json() == [{"n": 4}]
        assert "2016-09-07" not in site.get("/").text
        cli("ingest", tiny.path, write_day(tmp_path / "raw", 6), "--workers", 1)
        assert "2016-09-07" in site.get("/").text
        assert site.get("/api/sql", q=count).json() == [{"n": 5}]
        span = site.get("/api/nights/2016-09-04", to="2016-09-07").json()
        ((start_s, end_s),) = span["waterfall"]["gaps_s"]
        assert end_s - start_s == pytest.approx(2 * 86400, rel=0.02)


def test_a_release_shows_its_credit_and_runs_none_of_its_code(tiny, tmp_path):
    credit = {"authors": ["Other Collaboration"], "title": HOSTILE, "identifier": "10.1234/x"}
    folder = tmp_path / "release"
    tiny.release_build("tiny", metadata=METADATA | {"credits": [credit]}, out=folder)
    (folder / "random.py").write_text("open('ran', 'w')")
    (folder / "LICENSE").unlink()
    (folder / "LICENSE").symlink_to(tmp_path / "tiny.toml")
    with serving(".", cwd=folder) as site:
        text = site.get("/").text
        assert "Example Collaboration" in text
        assert "https://doi.org/10.1234/x" in text
        assert HOSTILE not in text
        saved = site.get("/downloads/data/spectra/tiny-v1-spectrum.csv")
        assert saved.headers["Content-Disposition"].startswith("attachment")
        for path in ("LICENSE", "index.html", "..%2Ftiny.toml"):
            site.get(f"/downloads/{path}", 404)
        site.get("/nights/2016-09-02")
        site.get("/api/nights/2016-09-02")
        site.get("/api/sql", q="FROM fits")
    assert not (folder / "ran").exists()


def test_without_the_extra_the_command_says_how_to_get_it(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(Exception, match=r"pip install 'edges-archive\[web\]'"):
        archive.serve()


def test_a_taken_port_is_one_line(site, archive):
    done = cli("serve", archive.path, "--port", site.url.rpartition(":")[2], status=1)
    assert "choose another --port" in done.stderr
