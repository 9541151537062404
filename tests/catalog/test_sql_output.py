"""A query's way in from Python, and its ways out: tables, files and pipes."""

import csv
import io
import json
import subprocess
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from edges_archive import QueryError
from tests.support import COMMAND, cli, contents

TEXTS = ["=1+1", "+x", "-x", "@a", " =a", "\tx", "a\rb", "-5", "plain"]
FORMULAS = f'SELECT unnest({TEXTS!r}) AS "=name", -1.5 AS number'.replace("\\t", "\t").replace(
    "\\r", "\r"
)
ODD = """
    FROM (VALUES
        ('# a, "b"', 1, 75.1::DOUBLE, true, DATE '2016-09-06',
            TIMESTAMP '2016-09-06 01:02:03.5', [1]),
        ('é<&', NULL, NULL, NULL, NULL, NULL, NULL)
    ) t(text, n, centre_mhz, flag, night, time_utc, "list(x)")
"""


def parsed(data):
    return list(csv.reader(io.StringIO(data.decode(), newline="")))


def test_text_stays_text_in_csv_files_and_pipes_are_untouched(tiny, tmp_path):
    words = [COMMAND, "sql", tiny.path, FORMULAS, "--format", "csv"]
    piped = subprocess.run(words, capture_output=True, check=True).stdout
    assert parsed(piped) == [["=name", "number"], *([text, "-1.5"] for text in TEXTS)]

    subprocess.run([*words, "--out", tmp_path / "out.csv"], check=True)
    with (tmp_path / "redirected.csv").open("wb") as stream:
        subprocess.run(words, stdout=stream, check=True)
    tiny.export(format="csv", query=FORMULAS, out=tmp_path / "export.csv")
    safe = [f"'{text}" for text in TEXTS[:6]] + TEXTS[6:]
    for name in ("out.csv", "redirected.csv", "export.csv"):
        found = parsed((tmp_path / name).read_bytes())
        assert found == [["'=name", "number"], *([text, "-1.5"] for text in safe)], name


@pytest.mark.parametrize("form", ["table", "csv", "parquet"])
def test_a_query_that_fails_midway_leaves_the_earlier_file(tiny, tmp_path, form):
    out = tmp_path / "results" / "earlier"
    out.parent.mkdir()
    out.write_text("kept")
    query = "SELECT if(i < 299999, i, error('late')) FROM range(300000) t(i)"
    assert "late" in cli("sql", tiny.path, query, "--format", form, "--out", out, status=1).stderr
    assert contents(out.parent) == {"earlier": b"kept"}


def test_nothing_is_written_into_an_archive(tiny):
    before = contents(tiny.path)
    out = tiny.path / "journal" / "00000001.json"
    assert "inside the archive" in cli("sql", tiny.path, "SELECT 1", "--out", out, status=1).stderr
    assert contents(tiny.path) == before


def test_columns_of_one_name_all_come_out(tiny, tmp_path):
    query = "SELECT 1 AS a, 2 AS a"
    assert json.loads(cli("sql", tiny.path, query, "--format", "json").stdout) == [
        {"a": 1, "a_1": 2}
    ]
    cli("sql", tiny.path, query, "--format", "parquet", "--out", tmp_path / "out")
    assert pq.read_table(tmp_path / "out").to_pylist() == [{"a": 1, "a_1": 2}]


@pytest.mark.parametrize(("form", "reader"), [("ecsv", "ascii.ecsv"), ("votable", "votable")])
def test_astropy_reads_back_values_units_and_descriptions(tiny, tmp_path, form, reader):
    out = tmp_path / "out"
    tiny.export("tiny", format=form, out=out)
    table, stored = (
        QTable.read(out, format=reader),
        tiny.sql("FROM final_spectra ORDER BY freq_mhz"),
    )
    np.testing.assert_array_equal(table["temperature_k"].to_value("K"), stored["temperature_k"])
    assert (table["freq_mhz"].unit, table["freq_mhz"].info.description) == (units.MHz, "Frequency")

    out.write_text(cli("sql", tiny.path, ODD, "--format", form).stdout, encoding="utf-8")
    options = {"use_names_over_ids": True} if form == "votable" else {}
    odd = Table.read(out, format=reader, **options)
    first = ['# a, "b"', 1, 75.1, True, "2016-09-06", "2016-09-06T01:02:03.500000", "[1]"]
    assert list(odd[0]) == first
    assert (odd["text"][1], odd["centre_mhz"].unit) == ("é<&", units.MHz)
    assert all(odd[name].mask[1] for name in ("n", "centre_mhz", "flag"))

    tiny.export(format=form, out=out, query="FROM run_nights WHERE false")
    assert len(Table.read(out, format=reader)) == 0


def test_parameters_stay_values(tiny):
    count = "SELECT count(*) AS n FROM integrations WHERE "
    perth = datetime(2016, 9, 4, 8, tzinfo=timezone(timedelta(hours=8)))
    for where, parameters, nights in (
        ("night = ?", ["2016-09-02"], 1),
        ("source = ?", ["' OR true --"], 0),
        ("night >= ? AND cycle >= ?", (np.datetime64("2016-09-03"), np.int64(0)), 2),
        ("night IN $nights", {"nights": [date(2016, 9, 1), date(2016, 9, 2)]}, 2),
        ("time_utc >= $start", {"start": perth}, 1),
        ("time_utc >= $start", {"start": Time("2016-09-02")}, 3),
        ("first_mhz + 100 > $low_mhz", {"low_mhz": 0.2 * units.GHz}, 0),
    ):
        assert tiny.sql(count + where, parameters)["n"][0].as_py() == 24 * nights, where
    for parameters, message in (
        ("2016-09-02", "as a list or a dict"),
        ([75 * units.MHz], "SQL has no units"),
        ([1, 2], "arameter"),
    ):
        with pytest.raises(QueryError, match=message):
            tiny.sql(count + "cycle = ?", parameters)


def test_the_users_own_tables_join(tiny):
    pd = pytest.importorskip("pandas")
    nights = ["2016-09-02", "2016-09-04"]
    tables = [
        pd.DataFrame({"night": pd.to_datetime(nights), "low_mhz": [60, 70]}).set_index("night"),
        pa.table({"night": nights, "low_mhz": [60, 70]}),
        {"night": np.array(nights, "S"), "low_mhz": np.array([60, 70], ">f8")},
        QTable({"night": Time(nights), "low_mhz": [6e7, 7e7] * units.Hz}),
        Table(
            {"night": [*nights, "2016-09-01"], "low_mhz": MaskedColumn([60, 70, 1], mask=[0, 0, 1])}
        ),
    ]
    query = (
        "SELECT yday, low_mhz FROM run_nights JOIN mine USING (night) WHERE low_mhz > 0 ORDER BY 1"
    )
    for table in tables:
        found = tiny.sql(query, tables={"mine": table}).to_pydict()
        assert found == {"yday": ["2016:246", "2016:248"], "low_mhz": [60, 70]}, type(table)
    for given, message in (({"nights": tables[1]}, "archive's views"), ({"mine": 3}, "DataFrame")):
        with pytest.raises(QueryError, match=message):
            tiny.sql(query, tables=given)


def test_astropy_and_pandas_results(tiny):
    query = "SELECT *, 1000 * rms_k AS rms_mk FROM run_nights ORDER BY night"
    table = tiny.sql_astropy(query)
    assert units.allclose(table["rms_mk"], table["rms_k"])
    assert "foreground model" in table["rms_k"].info.description
    assert table["time_utc"][0].datetime == tiny.sql(query)["time_utc"][0].as_py()
    assert (table["night"] > "2016-09-02").sum() == 2
    odd = tiny.sql_astropy(ODD)
    assert odd["time_utc"].mask.tolist() == odd["n"].mask.tolist() == [False, True]
    assert len(tiny.sql_astropy(f"{query} LIMIT 0")) == 0

    pytest.importorskip("pandas")
    frame = tiny.sql_pandas(query)
    assert ((frame["night"] > "2016-09-02").sum(), (frame["night"] == "2016-09-02").sum()) == (2, 1)
    assert frame.attrs["units"]["rms_k"] == "K"
    assert tiny.sql_pandas("SELECT sum(n_kept) AS n, 0.5 AS x FROM run_nights").dtypes.tolist() == [
        np.int64,
        np.float64,
    ]


CELLS = {
    "archive.run('tiny.toml', workers=1)": "tiny@1",
    "archive.jackknife('tiny', leave_one_out=True, workers=1)": "amplitude",
    "archive.load(run='tiny')": "MHz",
    "archive.sql_astropy('FROM run_nights')": "rms_k",
    "archive.sql_pandas(\"SELECT '<b>' AS x\")": "&lt;b&gt;",
}


def test_results_show_as_html_in_a_real_kernel(tiny, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    from nbformat import v4

    for variable in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    opening = "from edges_archive import Archive\narchive = Archive('archive')"
    notebook = v4.new_notebook(cells=[v4.new_code_cell(code) for code in (opening, *CELLS)])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in notebook.cells[1:]:
        (shown,) = [
            output.data for output in cell.outputs if output.output_type == "execute_result"
        ]
        assert "<table" in shown["text/html"], cell.source
        assert CELLS[cell.source] in shown["text/html"], cell.source
        assert " object at 0x" not in shown["text/plain"]
