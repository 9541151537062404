import logging

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError, QueryError, RecipeError, SelectionError
from edges_archive.store import _tiles
from tests import tiny as campaign
from tests.support import columns, rows, value


@pytest.fixture
def recipe(tiny, tmp_path):
    return tmp_path / "tiny.toml"


@pytest.fixture
def reads(monkeypatch):
    """The number of cycles and channels in each read of raw spectra."""
    seen, original = [], _tiles.iter_powers

    def counting(root, reading, cycles, channels, rows):
        seen.append((len(cycles), channels.stop - channels.start))
        return original(root, reading, cycles, channels, rows)

    monkeypatch.setattr(_tiles, "iter_powers", counting)
    return seen


def final_k(archive, run="tiny"):
    query = f"SELECT temperature_k FROM final_spectra WHERE run = '{run}' ORDER BY freq_mhz"
    return columns(archive, query)["temperature_k"]


def test_a_run_averages_the_cycles_that_pass(tiny):
    flagged = rows(
        tiny, "SELECT DISTINCT filter, cycle FROM integration_flags WHERE flagged ORDER BY 1"
    )
    assert flagged == [("adc", campaign.LOUD_CYCLE), ("fm", campaign.SPIKED_CYCLE)]
    bad = [campaign.LOUD_CYCLE, campaign.SPIKED_CYCLE]
    sky = np.mean([np.delete(campaign.sky_k(day), bad, axis=0) for day in range(4)], axis=(0, 1))
    np.testing.assert_allclose(final_k(tiny), sky[64:129], rtol=5e-6)


def test_running_again_computes_and_commits_nothing(tiny, recipe, reads):
    commits = tiny.status().commits
    again = tiny.run(recipe)
    assert (again.version, again.is_new, again.computed, reads) == (1, False, 0, [])
    assert tiny.status().commits == commits
    assert (again.cycles_selected, again.cycles_kept, again.nights_kept) == (96, 88, 4)
    assert again.removed["adc"] == again.removed["fm"] == 4


def test_a_threshold_that_keeps_the_same_cycles_reads_no_spectra(tiny, recipe, reads):
    before = final_k(tiny)
    assert tiny.run(recipe, settings={"fm.threshold": 300}, workers=1).version == 2
    assert reads == []
    np.testing.assert_array_equal(final_k(tiny), before)


def test_a_new_threshold_rereads_only_the_averaged_band(tiny, recipe, reads):
    assert (
        tiny.run(recipe, settings={"fm.threshold": 600}, skip=["night_rms"], workers=1).cycles_kept
        == 92
    )
    assert reads == [(23, 65)] * 4


def test_a_wider_selection_measures_only_the_new_cycles(tmp_path, reads):
    archive, recipe = campaign.tiny_archive(tmp_path, days=1, run=False), tmp_path / "tiny.toml"
    archive.run(recipe, where="cycle < 10")
    reads.clear()
    archive.run(recipe)
    assert [cycles for cycles, _ in reads] == [14, 22]
    assert archive.reproduce("tiny", tolerance=0).ok


def test_workers_make_the_same_products_as_one_process(tiny, tmp_path):
    other = campaign.tiny_archive(tmp_path / "other", run=False)
    seen = []
    other.run(tmp_path / "tiny.toml", workers=2, progress=lambda *report: seen.append(report))
    assert other._store.state().products == tiny._store.state().products
    assert seen[-1] == ("nights", 4, 4)


def test_a_variation_of_a_run_keeps_its_inputs(tiny, tmp_path):
    tiny.ingest([campaign.write_day(tmp_path / "raw", 9)])
    varied = tiny.run("tiny@1", where="night > '2016-09-01'")
    assert (varied.run, varied.nights_selected) == ("tiny-variant", 3)
    assert value(tiny, "SELECT parent FROM runs WHERE run = 'tiny-variant'") == "tiny@1"


def test_a_night_without_a_kept_cycle_drops_out(tiny, recipe):
    summary = tiny.run(recipe, where="night > '2016-09-01' OR cycle = 3")
    assert (summary.nights_selected, summary.nights_kept) == (4, 3)
    assert value(tiny, "SELECT count(DISTINCT night) FROM night_spectra") == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"where": "cycle BETWEEN 1 AND 2 AND sun_alt_deg > 91 AND cycle > 0"},
            'the cut "sun_alt_deg > 91" removed the last 8 cycles',
        ),
        ({"where": "cycle < 0 OR cycle > 99"}, "removed the last 96 cycles"),
        ({"settings": {"fm.threshold": -1}}, "step fm removed the last 92 cycles"),
        ({"settings": {"night_rms.threshold": 1e-6}}, "step night_rms removed the last 4 spectra"),
    ],
)
def test_an_empty_result_names_the_cut_that_emptied_it(tiny, recipe, changes, message):
    with pytest.raises(SelectionError, match=message):
        tiny.run(recipe, workers=1, **changes)
    assert tiny.status().runs == {"tiny": 1}


def test_a_misspelt_column_or_run_gets_a_suggestion(tiny, recipe):
    with pytest.raises(QueryError, match="did you mean 'sun_alt_deg'"):
        tiny.run(recipe, where="sun_alt < 0")
    with pytest.raises(SelectionError, match="did you mean 'tiny'"):
        tiny.lineage("tiyn")
    with pytest.raises(SelectionError, match="has no version '7'"):
        tiny.lineage("tiny@7")
    with pytest.raises(RecipeError, match="cannot name a run"):
        tiny.run(recipe, name="a@b")


def test_a_missing_input_says_which_setting_chooses_it(tiny, tmp_path):
    with pytest.raises(SelectionError, match=r"finds no .*--set \w+\.\w+="):
        tiny.run("b18", where="true")
    with pytest.raises(SelectionError, match="holds no imported nights"):
        tiny.run("b18-nightly")
    with pytest.raises(RecipeError, match="nothing to cut"):
        tiny.run("b18-receiver", where="true")


def test_instruments_are_never_averaged_together(tiny, recipe, tmp_path):
    tiny.ingest([campaign.write_day(tmp_path / "other", 9)], instrument="mid")
    with pytest.raises(SelectionError, match="mixes the instruments low, mid"):
        tiny.run(recipe)
    assert tiny.run(recipe, where="instrument = 'mid'").nights_kept == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit.band_mhz": [150, 160]}, "step fit: the band 150-160 MHz holds no channel"),
        ({"fit.foreground": {"basis": "poly", "terms": 70}}, "step fit: .*70 terms"),
        (
            {"night_model.model": {"basis": "poly", "terms": 70}},
            "step night_model, night 2016-09-01",
        ),
    ],
)
def test_settings_that_cannot_fit_the_data_stop_at_the_first_night(
    tmp_path, reads, settings, message
):
    archive = campaign.tiny_archive(tmp_path, run=False)
    with pytest.raises(RecipeError, match=message):
        archive.run(tmp_path / "tiny.toml", settings=settings, workers=1)
    assert len(reads) == 2


def test_flags_on_single_cycles_reach_the_view(tiny, recipe):
    settings = {"bands.step": "flag_bands", "bands.after": "fm", "bands.bands_mhz": [[74.9, 75.1]]}
    tiny.run(recipe, settings=settings, workers=1)
    query = "SELECT freq_mhz, count(cycle) FROM channel_flags WHERE filter = 'bands' GROUP BY 1"
    assert rows(tiny, query) == [(75, 88)]
    assert value(tiny, "SELECT flagged FROM final_spectra WHERE freq_mhz = 75")


def test_a_steps_warning_is_repeated_when_its_product_is_reused(tiny, recipe, caplog):
    for _ in range(2):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            tiny.run(recipe, settings={"fit.width_mhz": [5, 8]})
        assert "step fit:" in caplog.text


def test_reproduce_uses_no_cached_result_and_writes_nothing(tiny, reads):
    before = {path: path.stat().st_mtime_ns for path in tiny.path.rglob("*")}
    outcome = tiny.reproduce("tiny", workers=1)
    assert {product.verdict for product in outcome.products} == {"identical"}
    assert {"adc", "fm", "average", "fit"} <= {product.step for product in outcome.products}
    assert len(reads) == 8
    assert {path: path.stat().st_mtime_ns for path in tiny.path.rglob("*")} == before


def test_reproduce_says_by_how_much_a_product_differs(tiny, monkeypatch):
    from edges_archive.analysis.pipeline import steps

    original = steps.dicke.function

    def drifting(*inputs, **settings):
        result = original(*inputs, **settings)
        return result.replace(data=result.data + 1e-4)

    monkeypatch.setattr(steps.dicke, "function", drifting)
    outcome = tiny.reproduce("tiny", workers=1)
    average = next(product for product in outcome.products if product.step == "average")
    assert (outcome.ok, average.verdict, average.column) == (False, "differs", "float_spectra.data")
    assert average.largest == pytest.approx(1e-4)
    assert "does not reproduce" in str(outcome)
    lenient = tiny.reproduce("tiny", tolerance=1e-3, workers=1).products
    assert {product.verdict for product in lenient if product.step == "average"} == {"close"}


def test_an_earlier_state_can_be_read_but_not_changed(tiny, recipe):
    earlier = Archive(tiny.path, as_of=1)
    assert earlier.status().runs == {}
    with pytest.raises(ArchiveError, match="cannot be changed"):
        earlier.run(recipe)
