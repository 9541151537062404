"""The steps beam, imported_beam, inject and fit, in recipes and in a notebook."""

import sys

import numpy as np
import pytest

from edges_archive import Archive, RecipeError, Spectra
from edges_archive._demo import simulate_campaign
from edges_archive.analysis import EDGES_SITE
from edges_archive.analysis.astrometry import legacy_lst_hours
from edges_archive.analysis.beam import Beam, BeamSky, SkyMap, SpectralIndex, lst_grid
from edges_archive.analysis.inference import Signal, recovered_fraction
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.simulation import dipole_beam
from tests.support import cli, cli_rows, columns, read_csv

FREQ = np.linspace(51, 99, 97)
SKY_K = 1750 * (FREQ / 75) ** -2.55 + np.random.default_rng(0).normal(0, 0.01, 97)
RIPPLE = {"signal": "sinusoid", "amplitude_k": 0.05, "period_mhz": 14.0}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky-steps")
    made = Archive(folder / "archive", create=True)
    raw = simulate_campaign(folder / "raw", nights=2, cycles=8).folder
    (raw / "low_ground_loss.txt").write_text(
        "".join(f"{f}\t{f / 2e3}\n" for f in range(40, 122, 2))
    )
    assert not made.ingest(raw, workers=1).refused
    made.run("edges2-receiver", workers=1)
    return made


def run(archive, name, settings=None, skip=(), recipe="b18"):
    settings = {"receiver.from_run": "edges2-receiver", **(settings or {})}
    return archive.run(recipe, name=name, settings=settings, skip=skip, workers=1)


def first_factor(archive, name, where="true"):
    query = f"FROM beam_factors WHERE run = '{name}' AND night = '2020-12-01' AND {where}"
    found = columns(archive, f"{query} ORDER BY freq_mhz")
    return found["freq_mhz"], found["factor"]


def beam_sky(archive, **options):
    sky = columns(archive, "SELECT l_deg, b_deg, temperature_k FROM sky_maps")
    gain = np.stack(columns(archive, "FROM beams ORDER BY freq_mhz, azimuth_deg")["gain"])
    beam = Beam(np.arange(40, 101, 2), gain.reshape(31, 180, -1))
    return BeamSky(beam, SkyMap(408, **sky), **options)


def selected(archive, name, where="true"):
    query = f"FROM selections WHERE run = '{name}' AND night = '2020-12-01' AND {where}"
    return columns(archive, query)


def test_the_command_matches_both_pipelines_factor(data, synthetic_days, tmp_path):
    inputs = ["b18/lab", "b18/antenna", "beam", "sky/haslam_408MHz_nside64_galactic.fits"]
    day = synthetic_days / "2016_250_00.acq"
    cli("ingest", tmp_path / "a", day, *(data / name for name in inputs), "--workers", 1)
    cli("run", tmp_path / "a", "b18", "--skip", "night_rms", "--workers", 1)
    rows = cli_rows(tmp_path / "a", "SELECT freq_mhz, factor FROM beam_factors ORDER BY 1")
    freq, factor = np.array([list(row.values()) for row in rows], float).T
    expected = read_csv(data / "synthetic-field" / "beam_factor_night.csv")
    np.testing.assert_allclose(freq, expected["freq_mhz"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(factor, expected["peer_ratio_of_means"], rtol=0, atol=2e-6)
    np.testing.assert_allclose(factor, expected["legacy"], rtol=0, atol=5e-5)


@pytest.mark.parametrize(("lsts", "where"), [("unflagged", "kept"), ("observed", "true")])
def test_the_factor_follows_the_cycles(archive, lsts, where):
    run(archive, lsts, {"beam.lsts": lsts})
    freq, factor = first_factor(archive, lsts)
    hours = legacy_lst_hours(selected(archive, lsts, where)["time_utc"])
    assert len(hours) == (5 if where == "kept" else 6)
    expected = beam_sky(archive).factor(freq, hours, lst_step_hours=0.1)
    np.testing.assert_allclose(factor, expected, rtol=0, atol=1e-10)


def test_each_lst_bin_has_its_own_factor(archive):
    options = {"coordinates": "astropy", "sampling": "bilinear", "index": SpectralIndex("step")}
    settings = {f"beam.{key}": value for key, value in options.items()}
    settings |= {"average.step": "bin_lst", "average.width_hours": 6, "average.first_hours": 0}
    run(archive, "bins", settings | {"average.last_hours": 24}, ["night_rms"])
    pair = beam_sky(archive, time_utc="2020-12-16", latitude_deg=EDGES_SITE.latitude_deg, **options)
    bins = columns(archive, "SELECT DISTINCT lst_bin_hours FROM beam_factors WHERE run = 'bins'")
    assert sorted(bins["lst_bin_hours"]) == [3, 9]
    for centre in (3, 9):
        freq, factor = first_factor(archive, "bins", f"lst_bin_hours = {centre}")
        hours = selected(archive, "bins", f"kept AND abs(lst_hours - {centre}) < 3")["lst_hours"]
        np.testing.assert_allclose(factor, pair.factor(freq, lst_grid(hours)), rtol=0, atol=1e-10)


def test_imported_factors_divide_their_own_night(archive, tmp_path):
    swap = {"beam.step": "imported_beam"}
    rows = [f"2020-12-01,{f},{1 + f / 1e4}\n" for f in range(51, 100, 4)]
    (tmp_path / "one.csv").write_text("night,freq_mhz,factor\n" + "".join(rows))
    assert archive.ingest(tmp_path / "one.csv", workers=1).added
    with pytest.raises(RecipeError, match="no imported beam factor covers 2020-12-02"):
        run(archive, "imported", swap)
    (tmp_path / "rest.csv").write_text("freq_mhz,factor\n50,2\n100,2\n")
    archive.ingest(tmp_path / "rest.csv", workers=1)
    run(archive, "imported", swap, ["night_rms"])
    run(archive, "none", skip=["beam", "night_rms"])
    found = columns(
        archive,
        "SELECT night, freq_mhz, a.temperature_k / b.temperature_k AS ratio FROM night_spectra a "
        "JOIN night_spectra b USING (night, freq_mhz) "
        "WHERE a.run = 'none' AND b.run = 'imported' AND NOT a.flagged",
    )
    first = found["night"] == np.datetime64("2020-12-01")
    np.testing.assert_allclose(
        found["ratio"], np.where(first, 1 + found["freq_mhz"] / 1e4, 2), 1e-6
    )


class Rows:
    """Stands for an ingested file."""

    def __init__(self, name, **columns):
        self.path = self.file_id = name
        self.metadata, self._columns = {}, columns

    def table(self, name, columns=None):
        return self._columns


def part(name, freq_mhz, azimuths=slice(None)):
    gain = dipole_beam(freq_mhz).gain[0, azimuths]
    azimuth = np.arange(0.0, 360, 2)[azimuths]
    return Rows(name, freq_mhz=np.full(len(gain), freq_mhz), azimuth_deg=azimuth, gain=gain)


def test_a_beam_in_parts_divides_data_and_model():
    lon, lat = np.random.default_rng(1).uniform([0, -90], [360, 90], (500, 2)).T
    pixels = {"l_deg": lon, "b_deg": lat, "temperature_k": 120 - abs(lat), "area_sr": 1 + 0 * lat}
    sky = Rows("sky", freq_mhz=np.full(500, 408.0), **pixels)
    parts = [
        part("w", 50, slice(90)),
        part("e", 50, slice(90, None)),
        part("b", 100),
        part("a", 75),
    ]
    spectra = Spectra(FREQ, SKY_K, model=2 * SKY_K)
    divided = steps.beam(spectra, None, parts, sky, lsts=[3])
    factor = BeamSky(dipole_beam([50, 75, 100]), SkyMap(408, **pixels)).factor(FREQ, 3)
    np.testing.assert_allclose([divided.data[0], divided.model[0] / 2], [SKY_K / factor] * 2, 1e-12)
    for given, files, settings, message in (
        (spectra, [*parts, part("again", 75)], {"lsts": [3]}, "a and again both hold a beam at 75"),
        (spectra, parts[1:], {"lsts": [3]}, "does not cover every azimuth"),
        (spectra, parts, {}, "no cycles to give their LSTs"),
        (spectra, parts, {"lsts": [25]}, "from 0 to 24"),
        (spectra, parts, {"band_mhz": [80, 100]}, "must hold reference_mhz"),
        (Spectra(FREQ + 9, SKY_K), parts, {"lsts": [3]}, "there are data at 100.5 MHz"),
        (spectra.replace(unit="q"), parts, {"lsts": [3]}, "divides temperatures"),
    ):
        with pytest.raises(RecipeError, match=message):
            steps.beam(given, None, files, sky, **settings)


def returned(archive, name, before, settings=None, skip=()):
    """Return the share of a ripple that survives, with no step that could clip it."""
    skip = ["beam", "rfi", "night_rms", "night_rfi", *skip]
    added = {f"inject.{k}": v for k, v in {"step": "inject", "before": before, **RIPPLE}.items()}
    run(archive, "without", settings, skip)
    run(archive, name, (settings or {}) | added, skip)
    found = columns(
        archive,
        "SELECT freq_mhz, a.temperature_k - b.temperature_k AS difference_k FROM final_spectra a "
        f"JOIN final_spectra b USING (freq_mhz) WHERE a.run = '{name}' AND b.run = 'without' "
        "AND NOT a.flagged AND freq_mhz BETWEEN 52 AND 98 ORDER BY freq_mhz",
    )
    return recovered_fraction(**found, signal=Signal("sinusoid", 0.05, period_mhz=14))


# Gaussian binning by 8 channels of 0.0488 MHz smooths a 14 MHz ripple by this much.
SMOOTHED = np.exp(-((2 * np.pi / 14 * 4 * 200 / 4096) ** 2) / (4 * 0.69))


@pytest.mark.parametrize("before", ["adc", "orbcomm", "balun_loss", "night_bins", "band"])
def test_an_injection_is_a_sky_signal_at_every_stage(archive, before):
    fraction, error = returned(archive, "injected", before)
    assert fraction == pytest.approx(1 if before == "band" else SMOOTHED, abs=2e-4)
    assert error < 1e-4


def test_an_injection_follows_the_runs_own_losses(archive):
    ground = {"ground.step": "table_loss", "ground.after": "calibrate"}
    fraction, _ = returned(archive, "lossy", "crop", ground, ["balun_loss"])
    assert fraction == pytest.approx(SMOOTHED, abs=2e-4)


def test_injection_in_a_notebook():
    spectra = Spectra(FREQ, SKY_K, model=SKY_K)
    added = steps.inject(spectra, amplitude_k=0.2)
    np.testing.assert_allclose(
        added.residuals[0], Signal(amplitude_k=0.2).evaluate(FREQ), atol=1e-9
    )
    uncalibrated = steps.dicke(spectra.replace(unit="q"))
    with pytest.raises(RecipeError, match="needs the receiver and antenna_s11"):
        steps.inject(uncalibrated)
    with pytest.raises(RecipeError, match="did you mean 'calibrate'"):
        steps.inject(spectra, through=[{"step": "calibrat"}])
    with pytest.raises(RecipeError, match="width_mhz must be positive"):
        steps.inject(spectra, width_mhz=0)


def test_rivals_are_compared_in_one_command(data, tmp_path):
    nights = Archive(tmp_path / "a", create=True)
    nights.ingest(data / "b18" / "nightly", workers=1)
    rival = '[{signal = "sinusoid", foreground = {basis = "edgespoly", terms = 6}}]'
    shown = cli("run", nights.path, "b18-nightly", "--set", f"fit.rivals={rival}").stdout
    assert "period_mhz = 12.27" in shown
    scores = columns(nights, "FROM fit_scores ORDER BY rival")
    assert (1e3 * scores["rms_k"]).round(1).tolist() == [24.6, 26.3]
    assert scores["n_parameters"].tolist() == [8, 9]
    published = np.loadtxt(data / "b18/expected/H2-final-average.csv", delimiter=",", skiprows=1)
    curves = columns(
        nights,
        "SELECT foreground_residual_k, residual_k, signal_k FROM fit_curves "
        "WHERE model LIKE '%gaussian' ORDER BY freq_mhz",
    )
    np.testing.assert_allclose(list(curves.values()), published[3:-2, 3:6].T, rtol=0, atol=2e-5)


def test_fit_labels_bins_and_passes_over_those_it_cannot_fit(caplog):
    rows = np.array([SKY_K + Signal(amplitude_k=a).evaluate(FREQ) for a in (0.2, 0.4, 1, 1)])
    rows[2], rows[3, 5:] = np.nan, np.nan
    spectra = Spectra(FREQ, rows, aux={"lst_bin_hours": [1.0, 3, 5, 7]})
    fits = steps.fit(spectra, rivals=[{"width_mhz": [10, 12]}])["fits"]
    depths = (fits["parameter"] == "amplitude_k") & ~np.char.endswith(
        fits["model"].astype(str), "(2)"
    )
    assert fits["lst_bin_hours"][depths].tolist() == [1, 3]
    np.testing.assert_allclose(fits["value"][depths], [0.2, 0.4], atol=0.02)
    assert "no fit at LST 7 h" in caplog.text
    assert "width_mhz at the edge" in caplog.text
    for row, message in ((2, "every channel is flagged"), (3, "too many for 5")):
        with pytest.raises(RecipeError, match=message):
            steps.fit(spectra.select(row))


def test_fit_weights_and_band():
    spoilt = SKY_K + Signal().evaluate(FREQ) + 5 * (FREQ < 55)
    spectra = Spectra(FREQ, spoilt, nsamples=np.where(FREQ < 55, 1e-12, 4))
    for settings in ({"band_mhz": [55, 99]}, {"weighting": "flagged_samples"}):
        assert steps.fit(spectra, **settings)["fits"]["value"][0] == pytest.approx(0.5, abs=0.02)
    assert steps.fit(spectra)["fit_scores"]["rms_k"] > 0.1


def test_a_seeded_posterior_prefers_the_true_model(monkeypatch):
    spectra = Spectra(FREQ, SKY_K + Signal().evaluate(FREQ))
    settings = {"method": "posterior", "live_points": 50, "noise_k": 0.01}
    settings |= {"centre_mhz": 78, "width_mhz": 19, "rivals": [{"signal": "none"}]}
    first, second = (steps.fit(spectra, **settings) for _ in range(2))
    assert first["fit_samples"]["value"].tolist() == second["fit_samples"]["value"].tolist()
    assert first["fits"]["error"][0] == first["fit_samples"]["value"].std()
    assert -np.diff(first["fit_scores"]["log_evidence"]) > 100
    monkeypatch.setitem(sys.modules, "dynesty", None)
    with pytest.raises(RecipeError, match=r"pip install 'edges-archive\[posterior\]'"):
        steps.fit(spectra, **settings)
