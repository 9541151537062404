"""Another experiment's files, read by its own reader and analysed by its own step."""

import sys

import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from astropy.utils import iers

from edges_archive import ArchiveError, Spectra, reader
from edges_archive.analysis import Site
from edges_archive.ingest import Parsed, _plugins
from edges_archive.ingest._engine import cycles, driver
from tests.ingest.ingest_support import commits, new_archive, one, put, rows, sweep
from tests.support import cli, columns, contents

PLUGIN = """
import numpy as np
from edges_archive import Spectra, reader, step
from edges_archive.analysis import Site

@reader(recognises=lambda source: source.name.endswith(".npz"))
def karoo(source):
    with np.load(source.path) as file:
        return Spectra(
            file["freq_mhz"], file["sky_k"], time_utc=file["time_utc"], site=Site(-30.8, 21.4, 1100)
        )

@step(elementwise=True)
def remove_receiver(spectra, *, receiver_k: float):
    return spectra.replace(data=spectra.data - receiver_k)
"""
RECIPE = """
[select]
from = "integrations"
where = "instrument = 'karoo'"
[remove_receiver]
receiver_k = 100.0
[average_cycles]
[average_nights]
view = "final_spectra"
"""
FREQ_MHZ = np.geomspace(55, 130, 40)
SKY_K = 1800 * (FREQ_MHZ / 75) ** -2.5
TIMES = np.datetime64("2021-05-01T22:00:00") + np.arange(6) * np.timedelta64(10, "m")


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    monkeypatch.setattr(_plugins, "REGISTRY", {})


@pytest.fixture
def archive(tmp_path):
    return new_archive(tmp_path)


@pytest.fixture
def karoo(tmp_path):
    folder = tmp_path / "karoo"
    folder.mkdir()
    for night in range(2):
        sky_k = SKY_K + 100 + np.linspace(-1, 1, 6)[:, None]
        time_utc = TIMES + np.timedelta64(night, "D")
        np.savez(folder / f"{night}.npz", freq_mhz=FREQ_MHZ, sky_k=sky_k, time_utc=time_utc)
    return folder


def reading(function, **options):
    reader(recognises=lambda source: source.head.startswith(b"mine"), name="mine", **options)(
        function
    )


def test_another_experiment_goes_from_its_files_to_a_final_spectrum(tmp_path, karoo):
    put(tmp_path, {"karoo.py": PLUGIN.encode(), "karoo.toml": RECIPE.encode()})
    archive, plugin = tmp_path / "archive", ("--plugin", tmp_path / "karoo.py")
    assert "2 karoo) with 12 new cycles" in cli("ingest", archive, karoo, *plugin).stdout
    cli("run", archive, tmp_path / "karoo.toml", *plugin, "--workers", "1")
    final = columns(new_archive(tmp_path), "FROM final_spectra ORDER BY freq_mhz")
    np.testing.assert_array_equal(final["freq_mhz"], FREQ_MHZ)
    np.testing.assert_allclose(final["temperature_k"], SKY_K, rtol=1e-13)


def test_an_entry_point_reads_in_workers_at_its_own_site(archive, tmp_path, karoo, monkeypatch):
    package = {
        "karoo_reader.py": PLUGIN.partition("@step")[0].encode(),
        "karoo-1.dist-info/METADATA": b"Metadata-Version: 2.1\nName: karoo\nVersion: 1\n",
        "karoo-1.dist-info/entry_points.txt": b"[edges_archive.readers]\nk = karoo_reader:karoo\n",
    }
    monkeypatch.syspath_prepend(put(tmp_path / "site", package))
    monkeypatch.setattr(driver, "_BATCH_FILES", 1)
    assert archive.ingest(karoo, workers=2).n_integrations == 12
    del sys.modules["karoo_reader"]
    got = columns(archive, "SELECT * FROM integrations ORDER BY time_utc")
    with iers.conf.set_temp("auto_download", False):
        expected = Time(got["time_utc"]).sidereal_time("apparent", 21.4 * units.deg).hour
    np.testing.assert_allclose(got["lst_hours"], expected, atol=1e-6)
    assert np.isnan(got["channel_width_mhz"]).all()
    assert set(zip(got["instrument"], got["source"], strict=True)) == {("karoo", "antenna")}
    archive.export(format="original", out=tmp_path / "back")
    assert contents(tmp_path / "back/karoo") == contents(karoo)
    put(tmp_path / "site", {"karoo_reader.py": b"raise RuntimeError('broken')"})
    with pytest.raises(ArchiveError, match=r"reader k .* cannot be loaded: broken"):
        archive.ingest(karoo)


def test_polarisations_in_several_blocks_are_cycles_of_their_own(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(cycles, "_BLOCK_VALUES", 4 * len(FREQ_MHZ))
    data = SKY_K + np.arange(6)[:, None]
    reading(
        lambda source: [
            Spectra(FREQ_MHZ, data, time_utc=TIMES, aux={"polarisation": name})
            for name in ("XX", "YY")
        ]
    )
    archive.ingest(put(tmp_path / "disk", {"a": b"mine"}), instrument="dipole")
    query = (
        "SELECT polarisation, temperature_k FROM channels JOIN integrations USING (file_id, cycle) "
        "WHERE channel = 0 AND instrument = 'dipole' ORDER BY cycle"
    )
    assert rows(archive, query) == [(name, k) for name in ("XX", "YY") for k in data[:, 0]]


def test_an_empty_polarisation_mixes_with_an_absent_one_and_a_named_one_does_not(archive, tmp_path):
    def read(source):
        aux = [{}, {"polarisation": ""}, {"polarisation": "XX"}][at := int(source.name)]
        return Spectra(FREQ_MHZ, [SKY_K], time_utc=TIMES[at], aux=aux)

    reading(read)
    archive.ingest(put(tmp_path / "disk", {str(at): b"mine" + b"!" * at for at in range(3)}))
    (tmp_path / "all.toml").write_text('[select]\nwhere = "true"\n[average_cycles]\n')
    with pytest.raises(ArchiveError, match="mixes the polarisations XX, unknown;"):
        archive.run(tmp_path / "all.toml", workers=1)
    unnamed = "polarisation IS DISTINCT FROM 'XX'"
    assert archive.run(tmp_path / "all.toml", where=unnamed, workers=1).cycles_kept == 2


def test_an_edited_reader_reads_again_and_repeats_follow(archive, tmp_path):
    folder = put(tmp_path / "disk", {"a": b"mine", "b": b"mine too"})
    reading(lambda source: Spectra(FREQ_MHZ, [SKY_K], time_utc=TIMES[:1]))
    archive.ingest(folder)
    assert len(archive.ingest(folder).unchanged) == 2
    assert one(archive, "SELECT count(*) FROM integrations") == 1
    reading(lambda source: Spectra(FREQ_MHZ, [SKY_K], time_utc=TIMES[len(source.head) // 4]))
    assert len(archive.ingest(folder).updated) == 2
    assert one(archive, "SELECT count(*) FROM integrations") == 2
    assert one(archive, "SELECT count(*) FROM files") == 2


def test_a_plugin_can_fill_its_own_table_and_outlasts_its_absence(archive, tmp_path):
    folder = put(tmp_path / "disk", {"a.s1p": sweep()})

    @reader(recognises=lambda source: True)
    def gauge(source):
        metadata = {"scale": np.float32(2), "lost": float("nan"), "when": TIMES[0]}
        return Parsed("gauge", {"tides": {"height_m": [1.5, 2.5]}}, metadata=metadata)

    archive.ingest(folder)
    _plugins.REGISTRY.clear()
    archive.ingest(folder)
    assert (one(archive, "SELECT sum(height_m) FROM tides"), commits(archive)) == (4, 1)
    assert one(archive, "SELECT metadata FROM files") == (
        '{"lost":null,"scale":2.0,"when":"2021-05-01 22:00:00"}'
    )
    next(archive.path.glob("tables/tides/*")).unlink()
    assert "load the reader gauge" in archive.ingest(folder).refused[0]


def _two_sites(source):
    return [Spectra([1], [1], time_utc=TIMES[0], site=Site(0, east)) for east in (0, 1)]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda source: {}["two\nlines"], "KeyError"),
        (lambda source: source.path.with_name("absent").read_bytes(), "No such file"),
        (lambda source: 3, "returns Spectra or Parsed, not int"),
        (lambda source: iter([3]), "yields Spectra, not int"),
        (lambda source: (source.path.with_name("absent").read_text() for _ in "a"), "absent: No"),
        (lambda source: Spectra([1], [1]), "needs its time_utc"),
        (lambda source: Spectra([], [], time_utc=TIMES[0]), "no channels"),
        (_two_sites, "one site"),
        (lambda source: Parsed("x", {"cycles": {"cycle": [0]}}), "cannot fill the table cycles"),
        (lambda source: Parsed("x", {"losses": {"gian": [1]}}), "did you mean 'gain'"),
    ],
)
def test_a_failing_reader_refuses_its_file_in_one_line(archive, tmp_path, function, cause):
    reading(function)
    done = archive.ingest(put(tmp_path / "disk", {"a": b"mine", "b.s1p": sweep()}))
    (refusal,) = done.refused
    assert refusal.startswith(f"{tmp_path}/disk/a: the reader mine failed: ")
    assert cause in refusal
    assert "\n" not in refusal
    assert len(done.added) == 1


def test_a_failing_test_of_content_names_its_reader(archive, tmp_path):
    reader(recognises=lambda source: source.head[10**6], name="mine")(_two_sites)
    done = archive.ingest(put(tmp_path / "disk", {"a": b"mine"}))
    assert "the reader mine failed: IndexError" in done.refused[0]


def test_a_built_in_name_is_refused():
    with pytest.raises(ArchiveError, match="built-in reader"):
        reader(recognises=bool, name="acq")(_two_sites)
