"""The coarse waterfall: its values, its size, and making it for older files."""

import numpy as np
import pytest
from msgspec.structs import replace

from edges_archive import Spectra, reader
from edges_archive.ingest import _acq, _plugins
from edges_archive.store._files import to_columns
from edges_archive.store._quicklook import QUICKLOOK, CoarseSpectra, quicklook_of
from tests.ingest.ingest_support import START, acq, commits, new_archive, put
from tests.support import columns


@pytest.fixture
def archive(tmp_path):
    return new_archive(tmp_path)


def only_reading(archive):
    (reading,) = archive._store.state().files.values()
    return reading


def test_a_real_cycle_agrees_with_its_channels(archive, data):
    archive.ingest(data / "formats/pxspec.acq")
    fine = columns(archive, "SELECT freq_mhz, q FROM channels ORDER BY channel")
    coarse = to_columns(quicklook_of(archive.path, only_reading(archive)))
    q = fine["q"].reshape(128, 256)
    np.testing.assert_allclose(coarse["q_max"][0], np.nanmax(q, axis=1), rtol=3e-6)
    error = abs(coarse["q_mean"][0] - np.nanmean(q, axis=1))
    assert (error < 1e-6 * np.nanmean(abs(q), axis=1)).all()
    centres_mhz = coarse["first_mhz"][0] + np.arange(128) * coarse["width_mhz"][0]
    np.testing.assert_allclose(centres_mhz, fine["freq_mhz"].reshape(128, 256).mean(axis=1))


def test_q_is_right_over_the_whole_range_of_the_integers():
    random = np.random.default_rng(0)
    for spread in (3, 1000, 1 << 23):
        k = (1 << 23) + random.integers(-spread, spread, (50, 3, 16), np.int32)
        coarse = CoarseSpectra()
        for cycle in k:
            coarse.add_integers(cycle)
        source, load, noise = (np.expm1(np.log(10) * (k[:, 1] - k[:, p]) / 1e6) for p in range(3))
        wanted = source / np.where(noise == load, np.nan, noise)
        np.testing.assert_allclose([one.q_mean for one in coarse.cycles], wanted, rtol=1e-5)


def test_it_takes_under_a_hundredth_of_the_store(archive, tmp_path):
    archive.ingest(put(tmp_path / "disk", {"a.acq": acq(range(64), channels=32768)}))
    blobs = only_reading(archive).blobs
    (quicklook,) = [blob for blob in blobs if blob.table == QUICKLOOK]
    assert quicklook.bytes < 0.01 * sum(blob.bytes for blob in blobs)


def test_only_sky_cycles_have_one_whatever_their_channels(archive, tmp_path):
    sky, hot = (_acq.format_header({"instrument": load}) for load in ("ant", "hot"))
    joined = sky + acq([0]) + hot + acq([1]) + sky + acq([2], channels=100)
    archive.ingest(put(tmp_path / "disk", {"a.acq": joined}))
    table = quicklook_of(archive.path, only_reading(archive)).to_pydict()
    assert (table["cycle"], [len(q) for q in table["q_max"]]) == ([0, 2], [16, 15])


@pytest.mark.parametrize(("unit", "n_rows"), [("q", 1), ("K", 0)])
def test_a_readers_spectra_have_one_if_they_have_a_q(archive, tmp_path, monkeypatch, unit, n_rows):
    monkeypatch.setattr(_plugins, "REGISTRY", {})
    spectra = Spectra(np.arange(50, 82), np.arange(32), unit=unit, time_utc=START)
    reader(recognises=bool, name="mine")(lambda source: spectra)
    archive.ingest(put(tmp_path / "disk", {"a": b"mine"}))
    table = quicklook_of(archive.path, only_reading(archive)).to_pydict()
    assert table["q_max"] == [list(range(1, 32, 2))] * n_rows


def test_an_older_file_gets_the_same_one_on_request(archive, tmp_path):
    archive.ingest(put(tmp_path / "disk", {"a.acq": acq(range(3), channels=1000)}))
    new = only_reading(archive)
    old = replace(new, blobs=[blob for blob in new.blobs if blob.table != QUICKLOOK])
    archive._store.commit("ingest", [old])
    assert [archive.quicklook(workers=1) for _ in range(2)] == [1, 0]
    assert (only_reading(archive), commits(archive)) == (new, 3)
