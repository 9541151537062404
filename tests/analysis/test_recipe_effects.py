"""Everything that a recipe says has an effect, or the plan says that it has none."""

import importlib
import inspect
import pkgutil
import pydoc
import re

import numpy as np
import pytest

from edges_archive import Archive, RecipeError, SelectionError, Spectra
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import (
    REGISTRY,
    built_in_recipes,
    load_recipe,
    parse_recipe,
    parse_value,
    step_reference,
)
from edges_archive.analysis.pipeline._planning import make_plan
from tests.support import cli, columns, value


def planned(recipe, settings, skip=()):
    return make_plan(load_recipe(recipe).changed(settings=settings, skip=skip))


def said(plan):
    return "\n".join(f"{warning.step}: {warning.message}" for warning in plan.warnings)


@pytest.fixture(scope="module")
def nights(data, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("nights") / "archive", create=True)
    archive.ingest(data / "b18" / "nightly", workers=1)
    return archive


def depth_k(archive, run):
    return value(
        archive, f"SELECT value FROM fits WHERE run = '{run}' AND parameter = 'amplitude_k'"
    )


@pytest.mark.parametrize("name", built_in_recipes())
def test_no_built_in_recipe_has_a_part_without_effect(name):
    assert "no effect" not in said(planned(name, {}))
    assert "changes none" not in said(planned(name, {}))


def test_an_added_band_is_flagged_where_it_changes_the_fit(nights, tmp_path):
    recipe = tmp_path / "no_fm.toml"
    recipe.write_text('include = "b18-nightly"\n[flag_bands]\nbands_mhz = [[87.5, 99]]\n')
    summary = nights.run(recipe, workers=1)
    assert depth_k(nights, "no_fm") == pytest.approx(0.71344, abs=5e-6)
    assert any("put before night_model" in warning for warning in summary.warnings)
    assert nights.reproduce("no_fm", workers=1).ok


@pytest.mark.parametrize(
    ("recipe", "keys", "before"),
    [
        ("b18", {"step": "sun"}, "average"),
        ("b18", {"step": "rms", "threshold": 100}, "average"),
        ("b18", {"step": "negative_power"}, "dicke"),
        ("b18", {"step": "waterfall_rfi"}, "average"),
        ("b18", {"step": "flag_nights", "nights": ["2016:250"]}, "average"),
        ("b18-nightly", {"step": "flag_nights", "nights": ["2016:250"]}, "night_model"),
        ("b18-nightly", {"step": "night_rfi", "threshold": 3}, "average_nights"),
        ("b18-nightly", {"step": "sliding_rfi"}, "night_model"),
    ],
)
def test_an_added_flagging_step_goes_where_it_counts(recipe, keys, before):
    plan = planned(recipe, {f"added.{key}": setting for key, setting in keys.items()})
    names = [node.name for node in plan.nodes]
    assert names[names.index("added") + 1] == before
    again = make_plan(parse_recipe(recipe, plan.toml))
    assert [node.name for node in again.nodes] == names


@pytest.mark.parametrize(
    ("recipe", "settings", "message"),
    [
        ("b18-nightly", {"a.step": "crop"}, "a: it comes after .* --set a.before=night_model"),
        ("b18-nightly", {"band.after": "fit"}, "band: it comes after the recipe's results"),
        ("b18", {"a.step": "imported_receiver"}, "a: no later step uses its receiver"),
        ("b18", {"load_jump.threshold": 5}, "load_jump: threshold has no effect, .* skipped"),
        ("b18", {"receiver.from_run": "x", "receiver.load_terms": 7}, "load_terms has no effect"),
        ("b18", {"receiver.from_run": "x", "loads.bin_size": 4}, "loads: bin_size has no effect"),
        ("b18", {"receiver.across_nights": True}, "across_nights has no effect"),
        ("b18-nightly", {"night_rms.threshold": 170}, "is it in mK"),
        ("b18-nightly", {"a.step": "fit_model", "a.before": "fit"}, "set fit.foreground instead"),
        ("b18-nightly", {"a.step": "fit_model", "a.after": "band"}, "night_model replaces it"),
        ("b18-nightly", {"a.step": "average_cycles", "a.after": "band"}, "nights already"),
        ("b18", {"fit.foreground": {"basis": "poly", "terms": 9, "beta": -2.55}}, "beta has no"),
        ("b18", {"fit.foreground.basis": "poly", "fit.foreground.beta": -2.55}, "beta has no"),
        ("b18", {"rfi.model.beta": -2}, "rfi: model.beta has no effect"),
        ("b18", {"rms.band_mhz": [60, 80e6]}, "give MHz, not Hz"),
    ],
)
def test_a_part_without_effect_is_named(recipe, settings, message):
    assert re.search(message, said(planned(recipe, settings)))


@pytest.mark.parametrize(
    "settings",
    [
        {"a.step": "thermal_noise"},
        {"a.step": "crop", "b.step": "fit"},
        {"a.step": "bin_boxcar", "a.view": "day_spectra"},
        {"night_model.model.basis": "poly"},
        {"fit.foreground.basis": "poly"},
    ],
)
def test_what_has_an_effect_draws_no_warning(settings):
    assert not said(planned("b18-nightly", settings))


@pytest.mark.parametrize(
    "settings",
    [
        {"fit.width_mhz": 19e6},
        {"a.step": "inject", "a.centre_mhz": 78e6},
        {"night_model.model.reference_mhz": 75e6},
        {"band.outside_mhz": [51e6, 99e6]},
    ],
)
def test_a_frequency_in_hertz_is_refused(settings):
    with pytest.raises(RecipeError, match="give MHz, not Hz"):
        planned("b18-nightly", settings)


def test_imported_nights_are_weighted_by_their_cycles(nights):
    for name, weighting, expected in (
        ("even", "flagged_uniform", 0.5437),
        ("by_cycles", "flagged_samples", 0.5486),
    ):
        settings = {"average_nights.weighting": weighting, "fit.method": "optimum"}
        nights.run("b18-nightly", name=name, settings=settings, workers=1)
        assert depth_k(nights, name) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("key", "weighting", "message"),
    [
        ("average_nights", "uniform", "uses flagged channels too"),
        ("night_rms", "flagged_samples", "weighting has no effect"),
    ],
)
def test_a_weighting_that_undoes_flags_or_changes_nothing_warns(nights, key, weighting, message):
    summary = nights.run("b18-nightly", name=key, settings={f"{key}.weighting": weighting})
    assert [warning for warning in summary.warnings if message in warning]


@pytest.mark.parametrize(("after", "column"), [("fit", "error_k"), ("night_rfi", "scatter_k")])
def test_the_noise_of_the_real_nights_is_their_scatter(nights, after, column):
    settings = {"noise.step": "thermal_noise", "noise.after": after}
    nights.run("b18-nightly", name=after, settings=settings, workers=1)
    found = value(nights, f"SELECT median(sigma_k) FROM thermal_noise WHERE run = '{after}'")
    real = value(nights, f"SELECT median({column}) FROM night_scatter WHERE run = '{after}'")
    assert found == pytest.approx(real, rel=0.15)


def test_the_noise_of_raw_days_is_their_scatter_at_every_stage(synthetic_days, data, tmp_path):
    archive = Archive(tmp_path / "archive", create=True)
    lab = [data / "b18" / name for name in ("lab", "antenna")]
    archive.ingest([*sorted(synthetic_days.glob("*.acq")), *lab], workers=1)
    archive.run("b18", settings={"night_rms.threshold": 5}, skip=["beam"], workers=1)
    for name in ("rfi", "day_bins", "balun_loss", "night_bins"):
        days = archive.load(run="b18", step=name, band_mhz=(51, 99))
        sigma_k = steps.thermal_noise(days)["thermal_noise"]["sigma_k"].reshape(days.data.shape)
        # The days share their sky but for its level, which a smooth model takes out.
        residuals = steps.fit_model(days, model={"basis": "linlog", "terms": 9}).residuals
        scatter = np.nanstd((residuals - np.roll(residuals, 1, axis=0)) / sigma_k / 2**0.5)
        assert scatter == pytest.approx(1, rel=0.15), name


def test_noise_that_the_radiometer_equation_misses_is_measured(tiny, caplog):
    cycles = steps.dicke(tiny.load("cycle = 0", band_mhz=(50, 200)))
    noisy = cycles.replace(data=np.random.default_rng(0).normal(1000, 80, cycles.data.shape))
    sigma_k = steps.thermal_noise(noisy)["thermal_noise"]["sigma_k"]
    assert np.median(sigma_k) == pytest.approx(80, rel=0.15)
    assert "scatter more than the radiometer equation expects" in caplog.text


def test_an_average_with_uneven_flags_and_no_model_warns(caplog):
    flags = {"rfi": [[False, True], [False, False]]}
    rows = Spectra([70, 80], [[10, 10], [20, 20]], flags=flags, time_utc="2016-09-01")
    for average in (steps.average_cycles, steps.average_nights):
        caplog.clear()
        average(rows)
        assert "put a fit_model step before" in caplog.text


@pytest.mark.parametrize(
    ("dates", "where"),
    [
        (("2016:246", "2016:246"), "night = '2016-09-02'"),
        (
            ("2016-09-02T06:00", "2016-09-02T12:00"),
            "night = '2016-09-02' AND hour(time_utc) BETWEEN 6 AND 11",
        ),
        (
            ("2016:246:06:00", "2016:246:12:00:00"),
            "night = '2016-09-02' AND hour(time_utc) BETWEEN 6 AND 11",
        ),
        (("2016-09-02T14:00+08:00", "2016-09-02"), "night = '2016-09-02' AND hour(time_utc) >= 6"),
        (("2016-09-01", "2016-09-02T00:00Z"), "night = '2016-09-01'"),
    ],
)
def test_load_and_select_keep_the_time_of_day(tiny, dates, where):
    expected = columns(tiny, f"SELECT time_utc FROM integrations WHERE {where} ORDER BY 1")
    np.testing.assert_array_equal(tiny.load(dates=dates).time_utc, expected["time_utc"])
    np.testing.assert_array_equal(tiny.load().select(dates=dates).time_utc, expected["time_utc"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lst_hours": (330, 30)}, "divide degrees by 15"),
        ({"lst_hours": (330, 30), "run": "tiny"}, "divide degrees by 15"),
        ({"dates": ("2016-09-03", "2016-09-01")}, "must run forwards"),
        ({"dates": ("2015:366", "2016:1")}, "is not a date"),
        ({"dates": (2016250, 2016251)}, "is not a date"),
        ({"dates": "2016-09-01"}, "must be a pair"),
    ],
)
def test_load_refuses_a_range_that_it_cannot_read(tiny, arguments, message):
    with pytest.raises(SelectionError, match=message):
        tiny.load(**arguments)


def test_imported_nights_cannot_be_selected_by_lst(nights):
    nights.run("b18-nightly", workers=1)
    for source in ({"imported": True}, {"run": "b18-nightly", "step": "night_models"}):
        with pytest.raises(SelectionError, match="do not say which LSTs"):
            nights.load(lst_hours=(0, 6), **source)


def test_a_fit_from_a_notebook_is_stored_with_its_lineage(tiny):
    assert tiny.store(steps.fit(tiny.load(run="tiny")), "x") == "x@1"
    assert depth_k(tiny, "x") == depth_k(tiny, "tiny")
    assert len(tiny.lineage("x").files) == 4
    with pytest.raises(RecipeError, match="store takes Spectra"):
        tiny.store({"fits": {}}, "y")


def test_no_break_spaces_are_spaces(tmp_path):
    text = 'include = "b18-nightly"\n[select]\nwhere = "night > \'2016-10-01\'"\n'
    (tmp_path / "pasted.toml").write_text(text.replace(" ", "\xa0"), encoding="utf-8")
    assert load_recipe(tmp_path / "pasted.toml").where == ["night > '2016-10-01'"]
    assert parse_value("[1,\xa02]") == [1, 2]


def test_every_built_in_step_is_listed_for_editors():
    for module in pkgutil.walk_packages(steps.__path__, f"{steps.__name__}."):
        importlib.import_module(module.name)
    built_in = {name for name, found in REGISTRY.items() if not found.is_plugin}
    assert built_in <= set(steps.__all__) == set(dir(steps))


@pytest.mark.parametrize("name", steps.__all__)
def test_a_step_shows_and_explains_all_its_settings(name):
    found = getattr(steps, name)
    assert found.settings.keys() <= inspect.signature(found).parameters.keys()
    page = pydoc.render_doc(found, renderer=pydoc.plaintext)
    assert all(f"{key}:" in page.partition("\n\n")[2].partition("\n")[0] for key in found.settings)
    reference = step_reference(found)
    assert [key.name for key in (*reference.inputs, *reference.settings) if not key.meaning] == []


def test_inputs_work_by_keyword():
    spectra = Spectra([50, 70, 95], [3, 2, 1])
    assert steps.crop(spectra=spectra, band_mhz=(60, 90)).freq_mhz.tolist() == [70]
    for arguments, keywords, message in (
        ((spectra, (60, 90)), {}, "give its settings by name"),
        ((spectra,), {"spectra": spectra}, "given twice"),
        ((), {}, "needs the input 'spectra'"),
        ((spectra.data,), {}, "takes Spectra, not ndarray"),
    ):
        with pytest.raises(RecipeError, match=message):
            steps.crop(*arguments, **keywords)


def test_the_command_shows_a_steps_settings():
    assert "The lowest RMS that is rejected, in K." in cli("steps", "night_rms").stdout
    assert "night_model (fit_model)" in cli("steps", "b18-nightly").stdout
    assert "did you mean 'night_rms'" in cli("steps", "night_rsm", status=1).stderr
