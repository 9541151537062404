"""The tile store, against pyarrow, DuckDB, zlib and exact arithmetic."""

import dataclasses
import hashlib
import os
import subprocess
import sys
import zlib
from decimal import Decimal

import duckdb
import msgspec
import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edges_archive.store._files import disk
from edges_archive.store._journal.entries import Reading
from edges_archive.store._support.errors import DamageError
from edges_archive.store._tables.cycles import TILES
from edges_archive.store._tiles import TileWriter, _pages, check_tiles, iter_integers, iter_powers
from tests.support import REPOSITORY

TOP = (1 << 24) - 1


def pack(k):
    return np.asarray(k, ">u4").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()


@dataclasses.dataclass
class Stored:
    root: object
    reading: Reading
    fingerprints: list

    @property
    def paths(self):
        return [self.root / blob.path for blob in self.reading.blobs]

    def powers(self, cycles, channels=slice(None), rows=8):
        chunks = iter_powers(self.root, self.reading, np.array(cycles), channels, rows)
        return [np.stack(chunk, axis=1) for chunk in chunks]


def store(root, cycles, threads=1):
    with TileWriter(root, threads) as writer:
        fingerprints = [writer.add([pack(k) for k in cycle]) for cycle in cycles]
        blobs = writer.finish("ab12")
    unused = dict.fromkeys(["reading_id", "sha256", "kind", "reader", "reader_version"], "")
    return Stored(root, Reading(file_id="ab12", bytes=0, blobs=blobs, **unused), fingerprints)


def every_width(cycles, channels, seed=0):
    """Integers whose differences need from 0 to 25 bits."""
    rng = np.random.default_rng(seed)
    k = rng.integers(0, TOP + 1, (cycles, 3, channels)) >> rng.integers(0, 25, (cycles, 3, 1))
    k[0, 0] = np.arange(channels) % 2 * TOP
    k[0, 1] = TOP
    return k


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    k = every_width(300, 4500)
    return k, store(tmp_path_factory.mktemp("tiles"), k, threads=2)


@pytest.mark.parametrize("channels", [1, 2, 33, 63, 64, 128, 129, 130, 2048, 2049, 32768])
def test_pyarrow_duckdb_and_we_read_what_was_written(tmp_path, channels):
    k = every_width(9, channels)
    stored = store(tmp_path, k)
    assert np.array_equal(list(iter_integers(tmp_path, stored.reading)), k)
    for table in (
        pq.read_table(stored.paths[0], page_checksum_verification=True),
        duckdb.connect().read_parquet(str(stored.paths[0])).to_arrow_table(),
    ):
        assert table.column_names == [column.name for column in TILES.columns]
        table = table.sort_by([("cycle", "ascending"), ("first_channel", "ascending")])
        assert table["first_channel"].to_pylist() == list(range(0, channels, 2048)) * 9
        for position, name in enumerate(["k_source", "k_load", "k_noise"]):
            values = table[name].combine_chunks().flatten().to_numpy()
            assert np.array_equal(values.reshape(9, channels), k[:, position])


def test_a_processor_without_vector_extensions_writes_and_reads_the_same(tmp_path):
    script = """
import pathlib, sys
from tests.store.test_tiles import every_width, iter_integers, store
k = every_width(20, 2500)
stored = store(pathlib.Path(sys.argv[1]), k)
assert (list(iter_integers(stored.root, stored.reading)) == k).all()
print(stored.reading.blobs[0].sha256)
"""
    plain = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path], cwd=REPOSITORY, env=plain, text=True
    )
    assert printed.strip() == store(tmp_path, every_width(20, 2500)).reading.blobs[0].sha256


def test_blocks_are_named_and_described(long):
    _, stored = long
    blobs = stored.reading.blobs
    assert [(b.first_cycle, b.n_cycles) for b in blobs] == [(0, 128), (128, 128), (256, 44)]
    for blob, path in zip(blobs, stored.paths, strict=True):
        assert blob.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
        assert blob.path == f"tables/tiles/ab12-{blob.sha256[:24]}.parquet"
        assert (blob.bytes, blob.rows) == (path.stat().st_size, pq.read_metadata(path).num_rows)
    assert not list((stored.root / disk.SCRATCH).iterdir())


def test_statistics_let_a_query_skip_row_groups(long):
    k, stored = long
    group = pq.read_metadata(stored.paths[1]).row_group(2)
    bounds = [(group.column(i).statistics.min, group.column(i).statistics.max) for i in (0, 1)]
    assert bounds == [(128, 255), (4096, 4096)]
    tiles = duckdb.connect().read_parquet(list(map(str, stored.paths)))
    rows = tiles.filter("cycle = 255 AND first_channel = 4096").select("k_load").fetchall()
    assert rows == [(k[255, 1, 4096:].tolist(),)]


def test_threads_change_no_byte(long, tmp_path):
    k, stored = long
    again = store(tmp_path, k, threads=1)
    assert (again.reading, again.fingerprints) == (stored.reading, stored.fingerprints)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    cycles=st.sets(st.integers(0, 299), min_size=1, max_size=60).map(sorted),
    band=st.lists(
        st.integers(0, 4500) | st.sampled_from([2047, 2048, 2049]), min_size=2, max_size=2
    ),
    rows=st.integers(1, 40),
)
def test_any_cycles_and_band_come_back_in_full_chunks(long, cycles, band, rows):
    k, stored = long
    chunks = stored.powers(cycles, slice(*sorted(band)), rows)
    assert [len(chunk) for chunk in chunks[:-1]] == [rows] * (len(chunks) - 1)
    expected = 10.0 ** (-k[cycles][..., slice(*sorted(band))] / 1e6)
    np.testing.assert_allclose(np.concatenate(chunks), expected, rtol=1e-14)


def test_powers_are_exact_to_the_last_digits(tmp_path):
    k = np.random.default_rng(1).integers(0, TOP, (1, 3, 700))
    k[0, 0, :3] = 0, 16_700_000, TOP
    powers = store(tmp_path, k).powers([0])[0].ravel()
    exact = [Decimal(10) ** (Decimal(-int(value)) / 1_000_000) for value in k.ravel()]
    assert max(abs(Decimal(p) / e - 1) for p, e in zip(powers, exact, strict=True)) < 1e-15


def test_a_fingerprint_sees_any_change_of_value_or_place(tmp_path):
    k = np.repeat(every_width(2, 2100)[1:], 5, axis=0)
    k[:, 0, :2] = 7, 8
    k[2, 2, -1] ^= 1
    k[3, 0, :2] = 8, 7
    k[4] = k[4, ::-1].copy()
    fingerprints = store(tmp_path, k).fingerprints
    assert fingerprints[0] == fingerprints[1]
    assert len(set(fingerprints)) == 4


def test_no_changed_byte_gives_a_wrong_value(tmp_path):
    k = every_width(2, 70)
    stored = store(tmp_path, k)
    (path,), sound = stored.paths, stored.paths[0].read_bytes()
    unread = pq.read_metadata(path).row_group(0).column(2).data_page_offset
    for at in range(len(sound)):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        if at < unread:  # the magic number and the two small columns
            assert np.array_equal(list(iter_integers(tmp_path, stored.reading)), k)
        else:
            with pytest.raises(DamageError, match=path.name):
                stored.powers([0, 1])


def test_checking_a_tile_covers_every_byte_that_another_reader_would_use(tmp_path):
    stored = store(tmp_path, every_width(2, 2060) >> 20)
    (path,), (blob,) = stored.paths, stored.reading.blobs
    sound = path.read_bytes()
    check_tiles(tmp_path, blob)
    second = pq.read_metadata(path).row_group(1).column(0).data_page_offset
    for at in [*range(120), *range(second - 20, second + 400), len(sound) - 1]:
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        with pytest.raises(DamageError, match=path.name):
            check_tiles(tmp_path, blob, [0] if at < second else [1])
        if 4 <= at < second:
            check_tiles(tmp_path, blob, [1, 2])


def test_pyarrow_notices_a_changed_value_too(tmp_path):
    (path,) = store(tmp_path, every_width(1, 2048)).paths
    data = bytearray(path.read_bytes())
    data[500] ^= 1
    path.write_bytes(data)
    with pytest.raises(OSError, match="CRC"):
        pq.read_table(path, page_checksum_verification=True)


def test_missing_cut_and_exchanged_blocks_are_damage(tmp_path):
    stored = store(tmp_path, np.full((256, 3, 8), 5))
    first, second = stored.paths
    first.write_bytes(second.read_bytes())
    with pytest.raises(DamageError, match=first.name):
        stored.powers([0])
    second.write_bytes(second.read_bytes()[:-1])
    with pytest.raises(DamageError, match="bytes recorded"):
        stored.powers([128])
    second.unlink()
    with pytest.raises(DamageError, match="is missing"):
        stored.powers([128])
    with pytest.raises(DamageError, match="lack cycles"):
        stored.powers([256])


def test_a_block_recorded_under_other_cycles_is_damage(tmp_path):
    stored = store(tmp_path, every_width(2, 8))
    stored.reading.blobs[0] = msgspec.structs.replace(stored.reading.blobs[0], first_cycle=1)
    with pytest.raises(DamageError, match="other cycles"):
        stored.powers([1])


def test_nonsense_under_a_right_checksum_stays_inside_its_page():
    """The checksums of a downloaded release are whatever its maker chose."""
    rng = np.random.default_rng(2)
    for size in rng.integers(0, 60, 300):
        page = rng.bytes(size)
        data = np.frombuffer(bytearray(page + bytes(_pages.SLACK_BYTES)), np.uint8)
        entry = np.uint64(int(size) | zlib.crc32(page) << 32).astype(np.int64)
        pages, none = np.array([[0, entry, 0, 2048, 0]]), np.empty(0)
        scratch = np.empty(4096, np.int32)
        assert _pages.decode_pages(data, pages, scratch, none, none, np.empty(2048)) == 0


def test_a_change_of_channels_starts_a_block_and_wide_blocks_are_short(tmp_path):
    cycles = [np.full((3, n), n) for n in [8, 8, 16] + [1 << 18] * 17]
    stored = store(tmp_path, cycles)
    assert [blob.n_cycles for blob in stored.reading.blobs] == [2, 1, 16, 1]
    for got, expected in zip(iter_integers(tmp_path, stored.reading), cycles, strict=True):
        assert np.array_equal(got, expected)
    with pytest.raises(ValueError, match="differ in channels"):
        stored.powers([1, 2])
    with pytest.raises(ValueError, match="of 8 channels"):
        stored.powers([0], slice(0, 16))


def test_wrong_calls_are_refused(long, tmp_path):
    with pytest.raises(ValueError, match="must increase"):
        long[1].powers([3, 3])
    with pytest.raises(ValueError, match="one length"):
        store(tmp_path, [[[1], [1], [1, 2]]])


@pytest.mark.parametrize("threads", [1, 2])
def test_a_failed_write_is_raised_and_leaves_nothing(tmp_path, monkeypatch, threads):
    def full(path, data, *_):
        path.write_bytes(data[:10])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(disk, "write_synced", full)
    with pytest.raises(OSError, match="No space"):
        store(tmp_path, every_width(600, 8), threads)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
