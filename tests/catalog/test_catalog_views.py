import contextlib
import shutil
from datetime import date

import duckdb
import numpy as np
import pytest
import sqlalchemy as sa

from edges_archive import Archive, DamageError, QueryError
from edges_archive.analysis.astrometry import legacy_gha_hours
from edges_archive.catalog._file import write_catalog
from edges_archive.catalog._views import dictionary
from tests import tiny as campaign
from tests.support import columns, rows, value

pytestmark = pytest.mark.real_writes


def test_every_view_has_its_declared_columns_with_data_or_without(tiny, tmp_path):
    for archive in (tiny, Archive(tmp_path / "empty", create=True)):
        with archive._catalog().session() as session:
            for view in dictionary():
                found = session.execute(f'FROM "{view.name}"').names
                assert sorted(found) == sorted(column.name for column in view.columns), view.name


def test_nights_and_channels_show_what_was_written(tiny):
    first = rows(tiny, "SELECT instrument, night, yday, n_integrations FROM nights")[0]
    assert first == ("low", date(2016, 9, 1), "2016:245", campaign.CYCLES)
    found = columns(
        tiny,
        "SELECT freq_mhz, 1000 * q + 300 AS t FROM channels JOIN files USING (file_id) "
        "WHERE name = '2016_246_00.acq' AND cycle = 5 ORDER BY channel",
    )
    np.testing.assert_array_equal(found["freq_mhz"], campaign.FREQ_MHZ)
    # The spectrometer blanks ten channels, and its integers step by 2.3 parts in a million.
    np.testing.assert_allclose(found["t"][10:], campaign.sky_k(1)[5, 10:], rtol=2e-5)


def test_the_legacy_macro_agrees_with_the_python_function(tiny):
    found = columns(tiny, "SELECT time_utc, legacy_gha(time_utc) AS gha FROM integrations")
    np.testing.assert_allclose(found["gha"], legacy_gha_hours(found["time_utc"]), atol=1e-9)
    early = value(tiny, "SELECT legacy_gha(TIMESTAMP '2005-01-01')")
    assert early == pytest.approx(legacy_gha_hours(np.datetime64("2005-01-01"))[0], abs=1e-9)


def test_weather_joins_to_the_nearest_reading_within_the_gap(tiny, tmp_path):
    # The first three cycles are at 00:10:00, 01:09:01 and 02:08:02.
    readings = {"00:04:00": 290, "00:13:00": 291, "01:02:00": 292, "01:18:00": 293, "02:19:00": 294}
    (tmp_path / "weather.txt").write_text(
        "".join(
            f"2016:245:{stamp}  rack_temp  300.00 Kelvin, ambient_temp  {kelvin}.00 Kelvin, "
            "ambient_hum   30.00 percent\n"
            for stamp, kelvin in readings.items()
        )
    )
    assert not tiny.ingest([tmp_path / "weather.txt"]).refused
    query = (
        "SELECT ambient_temperature_k, ambient_humidity_percent FROM integrations ORDER BY time_utc"
    )
    assert rows(tiny, query)[:3] == [(291, 30), (292, 30), (None, None)]
    assert value(tiny, "SELECT count(*) FROM integrations") == 4 * campaign.CYCLES
    loaded = tiny.load("ambient_temperature_k > 291.5")
    assert loaded.aux["ambient_temperature_k"].tolist() == [292]


def test_a_second_version_never_doubles_a_sum(tiny, tmp_path):
    count = value(tiny, "SELECT count(*) FROM final_spectra")
    tiny.run(tmp_path / "tiny.toml", settings={"adc.threshold": 0.5})
    assert rows(tiny, "SELECT version, count(*) FROM final_spectra GROUP BY 1") == [(2, count)]
    assert value(tiny, "SELECT count(*) FROM history.final_spectra") == 2 * count
    assert rows(tiny, "SELECT run, version, recipe FROM runs") == [("tiny", 2, "tiny")]


@pytest.mark.parametrize("name", ["moved", "it's [a] *, é=1"])
def test_a_moved_archive_opens_here_and_in_stock_duckdb(tiny, tmp_path, name):
    moved = Archive(shutil.move(tiny.path, tmp_path / name))
    moved.ingest([campaign.write_day(tmp_path / "raw", 9)])
    query = "SELECT count(*), count_if(kept) FROM integrations NATURAL LEFT JOIN selections"
    expected = [(5 * campaign.CYCLES, 4 * (campaign.CYCLES - 2))]
    assert rows(moved, query) == moved._catalog().rows(query) == expected
    with contextlib.chdir(moved.path), duckdb.connect("catalog.duckdb", read_only=True) as stock:
        assert stock.execute(query).fetchall() == expected
        comment = "SELECT comment FROM duckdb_columns() WHERE column_name = 'sun_alt_deg'"
        assert any("[deg]" in (text or "") for (text,) in stock.execute(comment).fetchall())


def test_two_catalogs_of_one_state_are_equal(tiny, tmp_path):
    for name in "ab":
        write_catalog(tiny._store.root, tiny._store.state(), tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert str(tmp_path).encode() not in (tmp_path / "a").read_bytes()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT nigt FROM nights", "did you mean 'night'"),
        ("FROM integration", "did you mean 'integrations'"),
        ("DELETE FROM files", "can only read"),
        ("COPY (SELECT 1) TO 'out.csv'", "can only read"),
        ("EXPLAIN ANALYZE COPY (SELECT 1) TO 'out.csv'", "can only read"),
        ("SELECT 1; DROP VIEW nights", "one SQL statement"),
        ("SELEC 1", "syntax error"),
    ],
)
def test_wrong_sql_is_refused_in_one_line(tiny, tmp_path, query, message):
    with contextlib.chdir(tmp_path), pytest.raises(QueryError, match=message) as refusal:
        tiny.sql(query)
    assert "\n" not in str(refusal.value)
    assert not (tmp_path / "out.csv").exists()


def test_sql_can_pivot_explain_and_join_the_users_own_file(tiny, tmp_path):
    pivot = (
        "PIVOT (SELECT filter, flagged FROM integration_flags) ON filter USING sum(flagged::INT);"
    )
    assert tiny.sql(pivot).to_pylist() == [{"adc": 4, "fm": 4}]
    assert len(tiny.sql("EXPLAIN SELECT * FROM nights"))
    (tmp_path / "mine.csv").write_text("night,note\n2016-09-02,rain\n")
    assert (
        value(tiny, f"SELECT yday FROM nights JOIN '{tmp_path}/mine.csv' USING (night)")
        == "2016:246"
    )


def test_a_recipes_sql_cannot_read_outside_the_archive(tiny, tmp_path):
    where = f"(SELECT count(*) FROM read_text('{tmp_path}/tiny.toml')) > 0"
    with pytest.raises(QueryError, match="Permission"):
        tiny.run(tmp_path / "tiny.toml", where=where)
    with pytest.raises(QueryError):
        tiny.run(tmp_path / "tiny.toml", where="false) OR (true")


def test_sql_never_answers_from_a_damaged_table(tiny):
    assert value(tiny, "SELECT count(*) FROM night_flags") == 4
    path = next((tiny.path / "tables" / "night_flags").iterdir())
    data = bytearray(path.read_bytes())
    data[40] ^= 1
    path.write_bytes(data)
    with pytest.raises(DamageError, match=path.name):
        tiny.sql("SELECT count(*) FROM night_flags")


def test_the_engine_reflects_reads_and_sees_new_commits(tiny, tmp_path):
    engine = tiny.engine()
    nights = sa.Table("nights", sa.MetaData(), autoload_with=engine)
    total = sa.select(sa.func.count()).select_from(nights).where(nights.c.instrument == "low")
    with engine.connect() as connection:
        assert connection.scalar(total) == 4
        with pytest.raises(QueryError):
            connection.execute(sa.text("DELETE FROM files"))
    tiny.ingest([campaign.write_day(tmp_path / "raw", 9)])
    with engine.connect() as connection:
        assert connection.scalar(total) == 5
