"""A query opens only the files that it needs, and its answer is as if it had opened all."""

import contextlib
import shutil

import numpy as np
import pytest

from edges_archive import Archive, DamageError
from edges_archive.catalog import shown_blobs
from edges_archive.ingest._acq import format_cycles, k_of_power
from tests import tiny as campaign
from tests.catalog.support import flip_bit, in_order, ours, stock
from tests.support import cli, value

pytestmark = pytest.mark.real_writes

FLAGS = "run, version, night, filter, cycle"
QUERIES = [
    f"SELECT {FLAGS} FROM integration_flags WHERE run = 'other' AND night = '2016-09-02'",
    f"SELECT {FLAGS} FROM integration_flags WHERE run = 'other' OR night = '2016-09-02'",
    f"SELECT {FLAGS} FROM history.integration_flags WHERE run LIKE 't%' AND version < 2",
    f"SELECT {FLAGS} FROM integration_flags WHERE NOT (run IN ('other', 'none'))",
    "SELECT run, night FROM night_flags WHERE night_id BETWEEN '2016-09-02' AND '2016-09-03'",
    "SELECT run, night FROM night_flags WHERE run IN (SELECT run FROM runs WHERE version = 2)",
    "SELECT run, night FROM night_flags WHERE night = (SELECT max(night) FROM nights)",
    "SELECT run, night FROM night_flags f WHERE night = (SELECT f.night FROM nights LIMIT 1)",
    "SELECT run FROM runs r WHERE EXISTS (FROM night_flags f WHERE f.run = r.run AND flagged)",
    "SELECT run FROM runs WHERE run = (SELECT DISTINCT run FROM nights WHERE run > 'p')",
    "SELECT * FROM run_nights JOIN night_flags USING (run, night) WHERE run = 'other'",
    "SELECT * FROM run_nights NATURAL JOIN night_flags WHERE yday = '2016:246'",
    "SELECT a.run, b.run FROM fits a JOIN fits b USING (parameter) WHERE a.run = 'other'",
    "SELECT a.run, b.run FROM fits a, fits b WHERE a.run <> b.run AND b.run = 'tiny'",
    "SELECT a.run, b.run FROM fits a, fits b WHERE a.run = b.run AND b.run = 'tiny'",
    "SELECT n.night FROM nights n LEFT JOIN selections s USING (night) WHERE s.run IS NULL",
    "SELECT night, run FROM nights LEFT JOIN selections USING (night) WHERE night > '2016-09-03'",
    """SELECT n.night FROM nights n LEFT JOIN selections s
       ON s.night = n.night AND s.run = 'other' WHERE coalesce(s.run, 'x') = 'x'""",
    "SELECT night FROM nights ANTI JOIN selections USING (night) WHERE night < '2016-09-03'",
    "SELECT r.run FROM runs r SEMI JOIN night_flags f ON f.run <> r.run WHERE run = 'other'",
    "SELECT r.run, f.run FROM fits f RIGHT JOIN runs r ON f.run > r.run WHERE f.run IS NULL",
    "SELECT run FROM fits FULL JOIN night_flags USING (run) WHERE run = 'other'",
    """SELECT n.night, f.night FROM nights n ASOF JOIN (FROM night_flags WHERE run = 'other') f
       ON n.night > f.night WHERE f.night = '2016-09-02'""",
    "WITH fits AS (SELECT 'other' AS run, 1 AS x) SELECT * FROM fits WHERE run = 'other'",
    "SELECT step FROM night_flags t(step, version, run) WHERE run = 'night_rms'",
    "SELECT count(*) FROM (FROM night_flags ORDER BY run LIMIT 3) WHERE run = 'tiny'",
    """SELECT count(*) FROM (VALUES ('2016-9-2')) mine(night) JOIN night_flags USING (night)
       WHERE night > '2016-10-01'""",
    "SELECT count(*) FROM fits WHERE run = 'tiny' UNION ALL SELECT count(*) FROM fits",
    "SELECT count(*) FROM query_table('night_flags') WHERE run = 'tiny'",
    "PIVOT (SELECT run, night FROM night_flags) ON run USING count(*)",
    "SELECT cycle, channel, q FROM channels WHERE cycle = 3 AND freq_mhz BETWEEN 75 AND 77",
    "SELECT cycle, channel, q FROM channels WHERE channel IN (0, 255) AND cycle < 2",
    "SELECT count(*) FROM channels WHERE freq_mhz > 1000",
    "SELECT count(*) FROM channels WHERE channel = cycle",
    """SELECT night, count(*) FROM channels JOIN integrations USING (file_id, cycle)
       WHERE time_utc > '2016-09-04 12:00' AND channel = 7 GROUP BY ALL""",
    "SELECT count(*) FROM channels JOIN files USING (file_id) WHERE name LIKE '%246%'",
    "SELECT count(*) FROM channels WHERE file_id = (SELECT file_id FROM files LIMIT 1)",
    "SELECT night, count(*) FROM quicklook WHERE night >= '2016-09-03' GROUP BY ALL",
]


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    """Two versions of a run on four nights, and another run on the first three."""
    folder = tmp_path_factory.mktemp("several")
    archive = campaign.tiny_archive(folder)
    archive.run(folder / "tiny.toml", settings={"adc.threshold": 0.5}, workers=1)
    other = {"name": "other", "where": "night < '2016-09-04'", "settings": {"adc.threshold": 0.6}}
    archive.run(folder / "tiny.toml", workers=1, **other)
    return archive


@pytest.mark.parametrize("query", QUERIES)
def test_the_answer_is_that_of_the_whole_views(several, query):
    with stock(several) as client:
        expected = in_order(client.execute(query).fetchall())
    assert ours(several, query) == expected


def test_one_session_answers_narrow_and_wide_queries_in_turn(several):
    with several._catalog().session() as session:
        for where, count in (("run = 'other'", 3), ("true", 7), ("night = '2016-09-04'", 1)):
            result = session.execute(f"SELECT count(*) FROM night_flags WHERE {where}")
            assert result.fetchall() == [(count,)]


def test_a_run_and_a_night_need_only_their_own_files(several, tmp_path):
    archive = Archive(shutil.copytree(several.path, tmp_path / "copy"))
    state = archive._store.state()
    needed = {
        shown.blob.path
        for shown in shown_blobs(state, state.find_run("other"))
        if shown.view == "integration_flags" and shown.product.night == "2016-09-02"
    }
    for path in archive.path.glob("tables/*/*"):
        if path.relative_to(archive.path).as_posix() not in needed:
            path.unlink()
    query = "SELECT count(*) FROM integration_flags WHERE night = ? AND run = ?"
    assert ours(archive, query, ["2016-09-02", "other"]) == [(2 * campaign.CYCLES,)]
    assert ("integration_flags",) in ours(archive, "SHOW TABLES")
    assert len(ours(archive, "DESCRIBE night_spectra")) > 10
    with pytest.raises(DamageError, match="is missing"):
        archive.sql("SELECT count(*) FROM integration_flags WHERE run = 'other'")


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A file of two blocks, of 128 cycles and 2, each with three tiles."""
    folder = tmp_path_factory.mktemp("wide")
    power = np.random.default_rng(0).uniform(1, 2, (130, 3, 5000)) * [[1e-9], [3e-9], [9e-9]]
    seconds = np.arange(130 * 3).reshape(130, 3) * np.timedelta64(13, "s")
    text = format_cycles(np.datetime64("2016-09-06") + seconds, k_of_power(power))
    (folder / "2016_250_00.acq").write_bytes(text)
    archive = Archive(folder / "archive", create=True)
    assert not archive.ingest(folder / "2016_250_00.acq", workers=1).refused
    return archive


@contextlib.contextmanager
def flipped(archive, block, fraction):
    """Flip a bit this far through a block of tiles, and yield the file's name."""
    blob = archive._store.state().input_blobs("tiles")[block].blob
    path, position = archive.path / blob.path, int(fraction * (blob.bytes - 1))
    flip_bit(path, position)
    try:
        yield path.name
    finally:
        flip_bit(path, position)


@pytest.mark.parametrize(
    "where", ["channel = 2048", "channel IN (5, 4999)", "channel BETWEEN 2040 AND 4100"]
)
def test_chosen_channels_have_their_own_values(wide, where):
    query = f"SELECT cycle, channel, freq_mhz, q FROM channels WHERE cycle IN (1, 129) AND {where}"
    with stock(wide) as client:
        assert ours(wide, query) == in_order(client.execute(query).fetchall())


def test_no_flipped_bit_reaches_a_result(wide):
    query = "SELECT cycle, q FROM channels WHERE channel = 3000 AND cycle > 127"
    expected = ours(wide, query)
    refusals = 0
    for fraction in np.linspace(0, 1, 20):
        with flipped(wide, 1, fraction) as name:
            with pytest.raises(DamageError, match=name):
                Archive(wide.path).sql("SELECT sum(q) FROM channels WHERE cycle = 128")
            try:
                assert ours(Archive(wide.path), query) == expected
            except DamageError:
                refusals += 1
    # Only the middle tile and the footer were checked.
    assert 5 < refusals < 13


def test_damage_is_refused_by_every_way_out(wide, tmp_path):
    with flipped(wide, 1, 0.1) as name:
        archive = Archive(wide.path)
        for options in ({"view": "channels", "where": "cycle = 129"}, {"where": "cycle > 127"}):
            with pytest.raises(DamageError, match=name):
                archive.export(format="csv", out=tmp_path / "out.csv", **options)
        with archive.engine().connect() as connection, pytest.raises(DamageError, match=name):
            connection.exec_driver_sql("SELECT sum(q) FROM channels")
    assert not list(tmp_path.iterdir())


def test_the_first_rows_need_only_the_first_block(wide):
    with flipped(wide, 1, 0.5):
        archive = Archive(wide.path)
        assert len(archive.sql("FROM channels LIMIT 10")) == 10
        shown = cli("sql", wide.path, "SELECT * FROM channels").stdout.splitlines()
        assert (len(shown), shown[-1][:17]) == (1003, "... and more rows")
        for query in (
            "FROM channels WHERE channel = 3000 LIMIT 129",
            "FROM channels ORDER BY q LIMIT 1",
        ):
            with pytest.raises(DamageError):
                archive.sql(query)
    assert len(wide.sql("FROM channels WHERE channel = 3000 LIMIT 200")) == 130
    assert value(wide, "SELECT count(*) FROM channels LIMIT 1") == 130 * 5000
