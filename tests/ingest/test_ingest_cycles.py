"""The table of cycles, and counting each cycle once."""

import itertools

import numpy as np
import pytest
from msgspec.structs import replace

from edges_archive.analysis import astrometry
from edges_archive.ingest._engine import driver, repeats
from edges_archive.store._journal.entries import Occurrence, Retraction
from tests.ingest.ingest_support import (
    acq,
    new_archive,
    one,
    put,
    rows,
)
from tests.support import columns

COUNTS = "SELECT count(*), count(DISTINCT time_utc) FROM integrations"
OVERLAPPING = {"a.acq": range(4), "b.acq": range(6), "c.acq": [2, 3, 7, 7, 8, 2]}


def test_cycles_carry_their_astrometry_and_the_journal_their_nights(tmp_path):
    archive = new_archive(tmp_path)
    archive.ingest(put(tmp_path / "disk", {"a.acq": acq([0, 1, 2400])}))
    got = columns(archive, "SELECT * FROM integrations ORDER BY cycle")
    for name in ("lst_hours", "gha_hours", "sun_alt_deg", "moon_alt_deg"):
        np.testing.assert_array_equal(got[name], getattr(astrometry, name)(got["time_utc"]))
    (reading,) = archive._store.state().files.values()
    assert [reading.metadata[key] for key in ("nights", "first_utc", "last_utc")] == [
        ["2016-09-06", "2016-09-07"],
        "2016-09-06T02:00:00",
        "2016-09-07T04:40:00",
    ]


@pytest.mark.parametrize("together", [True, False])
def test_grown_joined_and_self_repeating_files_count_each_cycle_once(tmp_path, together, caplog):
    folder = put(tmp_path / "disk", {name: acq(c) for name, c in OVERLAPPING.items()})
    archive = new_archive(tmp_path)
    batches = [folder] if together else sorted(folder.iterdir(), reverse=True)
    assert sum(archive.ingest(batch).n_integrations for batch in batches) == 8
    assert rows(archive, COUNTS) == [(8, 8)]
    assert "each counts once" in caplog.text


@pytest.mark.parametrize("order", list(itertools.permutations(OVERLAPPING, 2)))
def test_retracting_files_leaves_each_remaining_cycle_counted_once(tmp_path, order):
    folder = put(tmp_path / "disk", {name: acq(c) for name, c in OVERLAPPING.items()})
    archive, left = new_archive(tmp_path), dict(OVERLAPPING)
    archive.ingest(folder)
    ids = {path: file_id for file_id, path in archive._store.state().occurrences}
    for name in order:
        archive._store.commit("retract", [Retraction(reason="test", file_id=ids[f"disk/{name}"])])
        del left[name]
        expected = len({cycle for cycles in left.values() for cycle in cycles})
        assert rows(archive, COUNTS) == [(expected, expected)]
    archive.ingest(folder)
    assert rows(archive, COUNTS) == [(8, 8)]


def test_giving_a_repeated_file_another_instrument_keeps_the_count(tmp_path):
    folder = put(tmp_path / "disk", {name: acq(c) for name, c in OVERLAPPING.items()})
    archive = new_archive(tmp_path)
    archive.ingest(folder)
    archive.ingest(folder, instrument="mid")
    assert rows(archive, f"{COUNTS} WHERE instrument = 'mid'") == [(8, 8)]


def test_equal_times_with_other_values_both_count(tmp_path, caplog):
    folder = put(tmp_path / "disk", {f"{seed}.acq": acq(range(3), seed=seed) for seed in range(3)})
    archive = new_archive(tmp_path)
    archive.ingest(folder / "0.acq")
    archive.ingest(folder / "1.acq", instrument="mid")
    assert not caplog.text
    archive.ingest(folder / "2.acq")
    assert "3 cycles have the times of cycles in 0.acq but other values" in caplog.text
    assert one(archive, "SELECT count(*) FROM integrations") == 9


def test_a_new_day_reads_only_the_days_that_it_overlaps(tmp_path, monkeypatch):
    days = {f"{day}.acq": acq([2160 * day, 2160 * day + 1]) for day in range(5)}
    archive = new_archive(tmp_path)
    archive.ingest(put(tmp_path / "disk", days))
    keys, read = repeats._keys, []
    monkeypatch.setattr(repeats, "_keys", lambda *given: read.append(given) or keys(*given))
    archive.ingest(put(tmp_path / "more", {"grown.acq": acq([4320, 4321, 4322])}))
    assert len(read) == 2


def test_a_file_is_refused_while_the_one_it_overlaps_is_damaged(tmp_path):
    archive = new_archive(tmp_path)
    folder = put(tmp_path / "disk", {"a.acq": acq(range(2))})
    archive.ingest(folder)
    next(archive.path.glob("tables/cycles/*")).unlink()
    repeats._keys.cache_clear()
    put(folder, {"b.acq": acq(range(3))})
    assert "cannot be checked for repeated cycles" in archive.ingest(folder / "b.acq").refused[0]
    assert not archive.ingest(folder).refused
    assert rows(archive, COUNTS) == [(3, 3)]


def test_workers_and_a_cluster_give_the_journal_that_one_process_gives(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(driver, "_BATCH_FILES", 1)
    folder = put(tmp_path / "disk", {name: acq(c) for name, c in OVERLAPPING.items()})

    def journal(name, **how):
        archive = new_archive(tmp_path / name)
        archive.ingest(folder / "a.acq")
        assert len(archive.ingest(folder, **how).unchanged) == 1
        entries = [entry for record in archive._store.state().records for entry in record.entries]
        # Each archive hashes places with a key of its own.
        return [replace(e, places=[]) if isinstance(e, Occurrence) else e for e in entries]

    alone = journal("alone", workers=1)
    assert journal("pool", workers=2) == alone
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        assert journal("cluster", scheduler=cluster.scheduler_address) == alone
