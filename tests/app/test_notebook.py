import numpy as np
import pytest
from astropy import units

from edges_archive import ArchiveError, RecipeError, SelectionError, Spectra
from edges_archive.analysis.pipeline import steps
from tests import tiny as campaign
from tests.support import columns, value


def test_a_selection_loads_by_dates_a_wrapping_lst_range_and_a_band(tiny):
    spectra = tiny.load(
        dates=("2016-09-02", "2016-09-03"),
        lst_hours=(330 * units.deg, 2 * units.hourangle),
        band_mhz=[0.05, 0.1] * units.GHz,
    )
    expected = columns(
        tiny,
        "SELECT time_utc, sun_alt_deg FROM integrations WHERE yday IN ('2016:246', '2016:247') "
        "AND (lst_hours >= 22 OR lst_hours < 2) ORDER BY time_utc",
    )
    np.testing.assert_array_equal(spectra.time_utc, expected["time_utc"])
    np.testing.assert_array_equal(spectra.aux["sun_alt_deg"], expected["sun_alt_deg"])
    assert spectra.lst_hours.min() < 2 < 22 < spectra.lst_hours.max()
    assert (spectra.freq[[0, -1]] == [50, 100] * units.MHz).all()
    assert spectra.time[0].isot.startswith("2016-09-02")
    assert spectra.lst.unit == units.hourangle


def test_loaded_spectra_cannot_be_changed(tiny):
    spectra = tiny.load("cycle = 0")
    for change in (lambda: spectra.data.fill(0), lambda: spectra.aux["cycle"].fill(1)):
        with pytest.raises(ValueError, match="read-only"):
            change()
    with pytest.raises(AttributeError):
        spectra.unit = "K"


def test_chunks_join_to_the_whole_and_feed_a_reducer(tiny):
    whole, chunks = tiny.load("cycle < 11"), list(tiny.chunks("cycle < 11", rows=4))
    assert max(map(len, chunks)) == 4
    np.testing.assert_array_equal(Spectra.join(chunks).p_noise, whole.p_noise)
    streamed = steps.average_cycles(steps.dicke(chunk) for chunk in chunks)
    np.testing.assert_allclose(streamed.data, steps.average_cycles(steps.dicke(whole)).data)
    assert [stamp.step for stamp in streamed.history] == ["load", "dicke", "average_cycles"]


def test_steps_in_a_notebook_give_what_the_recipe_gave_and_store_with_lineage(tiny):
    night = steps.fm(steps.dicke(steps.adc(tiny.load(dates=("2016-09-01", "2016-09-01")))))
    assert np.flatnonzero(night.flags["fm"][:, 0]).tolist() == [campaign.SPIKED_CYCLE]
    mean = steps.average_cycles(night, band_mhz=(50 * units.MHz, 100 * units.MHz))
    stored = tiny.load(run="tiny", step="night_spectra", dates=("2016-09-01", "2016-09-01"))
    np.testing.assert_allclose(mean.data, stored.data, rtol=1e-14)

    assert tiny.store(mean, "mine") == tiny.store(mean, "mine") == "mine@1"
    assert tiny.store(mean.replace(data=mean.data + 1), "mine") == "mine@2"
    lineage = tiny.lineage("mine@1")
    assert [one.name for one in lineage.steps] == [
        "store",
        "average_cycles",
        "fm",
        "dicke",
        "adc",
        "load",
    ]
    assert lineage.steps[2].settings["threshold"] == 200
    assert [file.path for file in lineage.files] == ["2016_245_00.acq"]
    np.testing.assert_array_equal(tiny.load(run="mine@1").data, mean.data)
    assert value(tiny, "SELECT count(*) FROM final_spectra WHERE run = 'mine'") == 65
    with pytest.raises(RecipeError, match="not by a recipe"):
        tiny.reproduce("mine")


def test_a_runs_spectra_come_with_models_and_lead_back_to_raw_files(tiny):
    nights = tiny.load(run="tiny", step="night_rms")
    assert nights.residuals.std() < 0.2
    assert "night_rms" in nights.flags
    tiny.store(steps.average_nights(nights.select(slice(2))), "half")
    assert len(tiny.lineage("half").files) == 4
    fits = steps.fit(tiny.load(run="tiny"))["fits"]
    np.testing.assert_array_equal(fits["value"], tiny.tables("tiny", "fit")["fits"]["value"])


def test_a_stored_calibration_passes_its_lineage_on(tiny, data):
    tiny.ingest([data / "b18" / name for name in ("lab", "antenna", "nightly")], workers=1)
    tiny.run("b18-receiver")
    (antenna,) = tiny.files("kind = 'vna'")
    uncalibrated = tiny.load(run="tiny", band_mhz=(55, 95))
    calibrated = steps.calibrate(
        uncalibrated, tiny.tables("b18-receiver", "receiver"), steps.antenna_s11(antenna)
    )
    tiny.store(calibrated, "calibrated")
    kinds = {file.kind for file in tiny.lineage("calibrated").files}
    assert kinds == {"acq", "averaged_spectrum", "s11_table", "vna"}
    assert tiny.load("n_integrations > 0", imported=True, band_mhz=(51, 99)).data.shape == (
        138,
        123,
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"dates": ("2020-01-01", "2020-02-01")}, SelectionError, "removed the last 96 cycles"),
        ({"band_mhz": (300, 400)}, SelectionError, "holds no channel"),
        ({"band_mhz": (1 * units.K, 2 * units.K)}, SelectionError, "not convertible"),
        ({"run": "tiny", "step": "avrage"}, SelectionError, "did you mean 'average'"),
        ({"run": "tiny", "step": "adc"}, SelectionError, "stores no spectra"),
        ({"run": "tiny", "where": "true"}, ArchiveError, "not SQL"),
        ({"step": "average"}, ArchiveError, "goes with run"),
    ],
)
def test_a_wrong_selection_is_refused(tiny, arguments, error, message):
    with pytest.raises(error, match=message):
        tiny.load(**arguments)
