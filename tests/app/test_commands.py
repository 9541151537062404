"""Queries, lineage, caching and selection, through the installed command."""

import hashlib
import io
import json
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from edges_archive import Archive
from tests.support import COMMAND, cli, cli_rows, rows, value


def test_lineage_and_caching_on_the_b18_recipe(data, synthetic_days, tmp_path, monkeypatch):
    *first, last = sorted(synthetic_days.glob("*.acq"))
    inputs = [*first, *(data / "b18" / "lab").iterdir(), *(data / "b18" / "antenna").iterdir()]
    path = tmp_path / "archive"
    cli("ingest", path, *inputs)
    run = ["run", path, "b18", "--skip", "beam", "--set"]
    summary = cli(*run, "night_rms.threshold=5").stdout
    assert "Cycles: 91 of 120 kept" in summary
    assert "Nights: 2 of 2 kept" in summary

    lineage = cli("lineage", path, "b18").stdout
    for file in inputs:
        assert hashlib.sha256(file.read_bytes()).hexdigest() in lineage, file
    assert "threshold = 2.5" in lineage
    assert "legacy_gha" in lineage

    assert "b18@1 is unchanged: 0 products computed" in cli(*run, "night_rms.threshold=5").stdout

    # With the raw spectra out of reach, any read of them would fail.
    monkeypatch.delenv("EDGES_ARCHIVE_STRICT_CATALOG")
    shutil.move(path / "tables" / "tiles", tmp_path / "hidden")
    assert "b18@2: " in cli(*run, "night_rms.threshold=6").stdout
    cli("ingest", path, last)
    archive = Archive(path)
    known = {product for (product,) in rows(archive, "SELECT product_id FROM products")}
    assert "Nights: 3 of 3 kept" in cli(*run, "night_rms.threshold=6").stdout
    made = rows(archive, "SELECT product_id, coalesce(night::VARCHAR, step) FROM products")
    assert {what for product, what in made if product not in known} == {
        "2016-09-08",
        "average_nights",
        "fit",
    }


@pytest.mark.parametrize(
    ("where", "same"),
    [
        ("night BETWEEN '2016-09-02' AND '2016-09-03'", "yday IN ('2016:246', '2016:247')"),
        ("hours_between(lst_hours, 22, 2)", "lst_hours >= 22 OR lst_hours < 2"),
        ("sun_alt_deg < -10", "sun_alt_deg < -10"),
    ],
)
def test_where_selects_by_date_lst_and_sun(tiny, tmp_path, where, same):
    cli("run", tiny.path, tmp_path / "tiny.toml", "--where", where, "--name", "cut", "--workers", 1)
    selected = rows(tiny, "SELECT file_id, cycle FROM selections WHERE run = 'cut' ORDER BY ALL")
    assert selected == rows(
        tiny, f"SELECT file_id, cycle FROM integrations WHERE {same} ORDER BY ALL"
    )
    assert 0 < len(selected) < 96
    assert value(tiny, "SELECT count(*) FROM integration_flags WHERE run = 'cut'") == 2 * len(
        selected
    )


def test_every_format_gives_the_same_values(tiny, tmp_path):
    query = "SELECT night, statistic, flagged, 'a,\"b\"' AS text, [1.5] AS list FROM night_flags"
    query += " ORDER BY night"
    expected = tiny.sql(query)
    statistics = expected["statistic"].to_pylist()
    from_csv = cli_rows(tiny.path, query)
    assert [float(row["statistic"]) for row in from_csv] == statistics
    assert (from_csv[0]["flagged"], from_csv[0]["text"]) == ("false", 'a,"b"')
    from_json = json.loads(cli("sql", tiny.path, "-", "--format", "json", input=query).stdout)
    assert from_json[0] == {
        "night": "2016-09-01",
        "statistic": statistics[0],
        "flagged": False,
        "text": 'a,"b"',
        "list": [1.5],
    }
    command = [COMMAND, "sql", tiny.path, query, "--format", "parquet"]
    piped = subprocess.run(command, capture_output=True, check=True).stdout
    assert pq.read_table(io.BytesIO(piped))["statistic"].to_pylist() == statistics
    table = cli("sql", tiny.path, "SELECT range, chr(27) AS escape FROM range(1003)").stdout
    assert "and 3 more rows" in table
    assert "\x1b" not in table


def test_status_counts_what_is_there(tiny):
    shown = cli("status", tiny.path).stdout
    assert "4 files" in shown
    assert "2016-09-04" in shown
    assert (tiny.status().n_integrations, tiny.status().files) == (96, {"acq": 4})


def test_refusals_are_one_line_and_wrong_usage_is_status_two(tiny, tmp_path):
    for arguments in (["status", tmp_path / "nowhere"], ["sql", tiny.path, "DROP VIEW nights"]):
        done = cli(*arguments, status=1)
        assert (done.stdout, len(done.stderr.splitlines())) == ("", 1)
    cli("run", tiny.path, "b18", "--set", "no-value", status=2)
    cli("run", tiny.path, "b18", "--workers", 1, "--scheduler", "tcp://127.0.0.1:1", status=2)


def test_help_imports_nothing_heavy():
    script = "import sys, edges_archive._cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pyarrow", "duckdb", "requests", "rich"} & set(loaded.stdout.split())
