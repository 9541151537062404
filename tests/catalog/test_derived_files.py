"""``catalog.duckdb`` and ``catalog.cache`` give what the journal gives, however they were made."""

import logging
import os
import shutil
import sys

import pytest

from edges_archive import Archive, catalog
from edges_archive.catalog import _packing, _stock
from tests import tiny as campaign
from tests.catalog.support import assert_stock_agrees, flip_bit, ours, stock
from tests.support import REPOSITORY, cli, contents, value

pytestmark = pytest.mark.real_writes

QUERIES = (
    "FROM nights",
    "FROM run_nights",
    "FROM reflections",
    "FROM integrations WHERE night = '2016-09-02'",
    "SELECT count(*) FROM reflections JOIN files USING (file_id) WHERE name = 'sweep1.s1p'",
)


def write_sweep(folder, number, real_part=0.1):
    folder.mkdir(exist_ok=True)
    path = folder / f"sweep{number}.s1p"
    path.write_text(f"# MHz S RI R 50\n50 {real_part} 0.0{number}\n60 {real_part} 0.2\n")
    return path


def answers(archive):
    return [ours(Archive(archive.path), query) for query in QUERIES]


def answers_without_cache(archive, tmp_path):
    bare = shutil.ignore_patterns("catalog.cache")
    shutil.rmtree(tmp_path / "bare", ignore_errors=True)
    return answers(Archive(shutil.copytree(archive.path, tmp_path / "bare", ignore=bare)))


@pytest.fixture
def cached(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(_packing, "FEWEST_WORTH_CACHING", 3)
    tiny.ingest([write_sweep(tmp_path / "sweeps", number) for number in range(4)], workers=1)
    return tiny


def test_a_growing_catalog_equals_the_journal_after_each_kind_of_write(tiny, tmp_path, monkeypatch):
    tiny.ingest(campaign.write_day(tmp_path / "raw", 5), workers=1)
    with monkeypatch.context() as patch:
        # From here on it is never started afresh.
        patch.delattr(_stock, "_write_empty_catalog")
        tiny.run(tmp_path / "tiny.toml", workers=1)
        tiny.flag(reason="rain", nights=["2016-09-02"])
        tiny.run(tmp_path / "tiny.toml", name="other", settings={"adc.threshold": 0.5}, workers=1)
        tiny.ingest(write_sweep(tmp_path / "sweeps", 0), workers=1)
        tiny.ingest(write_sweep(tmp_path / "sweeps", 0, 0.3), workers=1)
    assert value(tiny, "SELECT cause FROM supersessions") == "corrected"
    assert_stock_agrees(tiny)
    tiny.retract(runs="tiny@2", reason="a trial")
    assert_stock_agrees(tiny)


def test_every_column_has_its_comment_in_stock_duckdb(tiny, tmp_path):
    tiny.run(tmp_path / "tiny.toml", name="other", workers=1)
    bare = """
        SELECT schema_name, table_name, column_name FROM duckdb_columns()
        WHERE NOT internal AND coalesce(comment, '') = ''
    """
    with stock(tiny) as client:
        assert client.execute(bare).fetchall() == []
    assert ours(tiny, bare) == []


def test_a_refresh_that_fails_is_a_warning_for_users_and_an_error_in_tests(
    tiny, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(_stock, "rows_query", lambda *_: "SELECT no_such_column")
    with pytest.raises(OSError, match="no_such_column"):
        tiny.ingest(write_sweep(tmp_path, 1), workers=1)
    monkeypatch.delenv("EDGES_ARCHIVE_STRICT_CATALOG")
    with caplog.at_level(logging.WARNING):
        tiny.ingest(write_sweep(tmp_path, 2), workers=1)
    assert "catalog.duckdb is behind" in caplog.text
    assert value(tiny, "SELECT count(*) FROM reflections") == 4


def test_a_small_archive_has_no_cache(tiny, tmp_path):
    tiny.ingest(write_sweep(tmp_path, 1), workers=1)
    assert not (tiny.path / catalog.CACHE).exists()


def test_a_file_that_is_in_no_pack_counts_too(cached, tmp_path):
    cached.ingest(write_sweep(tmp_path / "sweeps", 7), workers=1)
    assert value(cached, "SELECT count(*) FROM reflections") == 10


def test_the_cache_stands_in_for_the_small_files(cached, tmp_path):
    expected = answers_without_cache(cached, tmp_path)
    for table in ("reflections", "cycles", "selections", "night_flags", "float_spectra"):
        shutil.rmtree(cached.path / "tables" / table)
    assert answers(cached) == expected


def test_the_cache_never_shows_what_is_not_current(cached, tmp_path):
    before, commit = answers(cached), value(cached, "SELECT max(commit_number) FROM commits")
    shutil.copytree(cached.path / catalog.CACHE, tmp_path / "stale")
    cached.ingest(write_sweep(tmp_path / "sweeps", 1, 0.5), workers=1)
    cached.retract(files=["2016_246_00.acq"], reason="a wrong clock")
    cached.run(tmp_path / "tiny.toml", settings={"night_rms.threshold": 0.5}, workers=1)
    expected = answers_without_cache(cached, tmp_path)
    assert answers(cached) == expected != before
    assert [ours(Archive(cached.path, as_of=commit), query) for query in QUERIES] == before

    shutil.rmtree(cached.path / catalog.CACHE)
    shutil.copytree(tmp_path / "stale", cached.path / catalog.CACHE)
    assert answers(cached) == expected


def test_a_damaged_cache_changes_no_answer_and_is_repaired(cached):
    expected = answers(cached)
    for path in (cached.path / catalog.CACHE).iterdir():
        if path.name != "index.json":
            flip_bit(path, 30)
    assert answers(cached) == expected
    assert all(damage.path.startswith("catalog.cache/") for damage in cached.verify().damaged)
    assert not cached.verify().ok
    cached.verify(repair=True)
    assert cached.verify().ok

    flip_bit(cached.path / catalog.CACHE / "index.json", 200)
    assert answers(cached) == expected
    assert [damage.path for damage in cached.verify().damaged] == ["catalog.cache/index.json"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_an_archive_in_a_folder_whose_name_is_not_utf8(tiny, tmp_path):
    moved = Archive(shutil.move(tiny.path, tmp_path / os.fsdecode(b"caf\xe9")))
    moved.ingest(campaign.write_day(tmp_path / "raw", 9), workers=1)
    assert moved.run(tmp_path / "tiny.toml", workers=1).nights_kept == 5
    assert catalog.is_current(moved._store.root, moved._store.state())
    shown = cli("sql", moved.path, "SELECT count(*) FROM run_nights", "--format", "csv")
    assert shown.stdout.split()[-1] == "5"


@pytest.mark.parametrize("kind", ["archive", "release"])
def test_format_1_has_the_new_views_and_reading_changes_nothing(
    tmp_path, monkeypatch, caplog, kind
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    shutil.unpack_archive(REPOSITORY / "tests/fixtures/format-1.tar.xz", tmp_path)
    before = contents(tmp_path / kind)
    verdicts = "SELECT kept, n_kept FROM run_nights WHERE run = 'tiny'"
    assert ours(Archive(tmp_path / kind), verdicts) == [(True, 6), (True, 6)]
    if kind == "archive":
        cycles = "SELECT DISTINCT file_id, cycle FROM {} WHERE night = '2016-09-02'"
        expected = ours(Archive(tmp_path / kind), cycles.format("integrations"))
        for _ in range(2):
            assert ours(Archive(tmp_path / kind), cycles.format("quicklook")) == expected
        assert caplog.text.count("making the quicklook of 1 file") == 1
    assert contents(tmp_path / kind) == before
