"""Spectra say what they are, and steps refuse what they cannot take."""

import pickle
import tarfile

import numpy as np
import pytest

from edges_archive import Archive, RecipeError, Spectra
from edges_archive.analysis import Facts
from edges_archive.analysis.pipeline import Needs, steps
from edges_archive.analysis.pipeline._definition import Step, load_recipe
from edges_archive.analysis.pipeline._planning import make_plan
from edges_archive.analysis.pipeline._results import decode, encode
from edges_archive.store._files import to_arrow, to_columns
from tests import fixtures
from tests import tiny as campaign

CALIBRATED = Facts(level="calibrated", rows="average", corrections=("beam factor",))


def spectra_of(facts):
    return Spectra([70.0, 80.0], [2000.0, 1500.0], facts=facts)


def plan_with(recipe, name, function, **keys):
    settings = {f"{name}.{key}": value for key, value in {"step": function, **keys}.items()}
    return make_plan(load_recipe(recipe).changed(settings=settings))


def test_the_facts_follow_a_night_from_its_cycles_to_the_average(tiny):
    cycles = tiny.load(dates=("2016-09-01", "2016-09-01"))
    assert (cycles.facts.level, cycles.facts.rows, cycles.facts.counts) == (
        "power",
        "cycle",
        "samples",
    )
    assert not cycles.span_hours.any()
    night = steps.average_cycles(steps.dicke(cycles))
    assert str(night.facts) == "approximate temperatures (1000 K x Q + 300 K), averaged"
    first, last = campaign.times_utc(0)[[0, -1]]
    assert (night.aux["start_utc"][0], night.aux["end_utc"][0]) == (first, last)
    assert tiny.load(run="tiny", step="night_spectra").facts == night.facts
    final = tiny.load(run="tiny")
    span = (campaign.times_utc(3)[-1] - first) / np.timedelta64(1, "h")
    assert final.span_hours == pytest.approx([span])


def test_an_averages_span_in_lst_can_cross_24_hours(tiny):
    cycles = tiny.load(dates=("2016-09-01", "2016-09-01"), lst_hours=(22, 3))
    night = steps.average_cycles(steps.dicke(cycles))
    ends = [night.aux[key][0] for key in ("start_lst_hours", "end_lst_hours")]
    assert ends == pytest.approx(cycles.lst_hours[[0, -1]])
    assert ends[0] > 22 > 3 > ends[1]


def test_facts_survive_storage_and_pickling():
    spectra = spectra_of(CALIBRATED.replace(correlation=(0.25,), variance_factor=2.5))
    stored = decode(to_columns(to_arrow("float_spectra", encode(spectra))))
    assert stored.facts == pickle.loads(pickle.dumps(spectra)).facts == spectra.facts


def test_spectra_of_different_levels_or_scales_do_not_join():
    approximate = Facts(level="approximate")
    for other in (CALIBRATED, approximate.replace(t_ns_k=400)):
        with pytest.raises(ValueError, match="cannot combine approximate temperatures"):
            Spectra.join([spectra_of(approximate), spectra_of(other)])
    mixed = Spectra.join([spectra_of(Facts()), spectra_of(CALIBRATED)]).facts
    assert (mixed.level, mixed.corrections) == ("unknown", ("beam factor",))


@pytest.mark.parametrize(
    ("recipe", "function", "place", "message"),
    [
        ("b18-nightly", "dicke", "night_model", "temperatures already"),
        ("b18-nightly", "bin_lst", "night_model", "do not say which LSTs"),
        ("b18-nightly", "night_rfi", "night_model", "no model; put a fit_model"),
        ("b18", "dicke", "orbcomm", "temperatures already"),
        ("b18", "calibrate", "beam", "calibrated"),
        ("b18", "balun_loss", "beam", "twice"),
        ("b18", "beam", "night_bins", "twice"),
        ("b18", "imported_beam", "night_bins", "twice"),
    ],
)
def test_the_plan_refuses_a_step_that_cannot_take_its_spectra(recipe, function, place, message):
    with pytest.raises(RecipeError, match=f"step extra: .*{message}"):
        plan_with(recipe, "extra", function, before=place)


def test_a_plugin_declares_what_it_needs_and_corrects(caplog):
    ground = Step(lambda spectra: spectra, needs=Needs(("calibrated",)), corrects="ground")
    once = ground(spectra_of(CALIBRATED))
    assert once.facts.corrections == ("beam factor", "ground")
    with pytest.raises(RecipeError, match="already corrected for ground"):
        ground(once)
    with pytest.raises(RecipeError, match="put it after a calibrate step"):
        ground(spectra_of(Facts(level="approximate")))
    assert not caplog.text
    ground(spectra_of(CALIBRATED.replace(corrections_known=False)))
    assert "may have corrected them for ground already" in caplog.text


def test_a_plugin_that_builds_new_spectra_cannot_lose_their_corrections():
    rebuilt = Step(lambda spectra: Spectra(spectra.freq_mhz, spectra.data))
    assert rebuilt(spectra_of(CALIBRATED)).facts == CALIBRATED


def test_products_of_format_1_take_their_facts_from_their_lineage(tmp_path):
    with tarfile.open(fixtures.FOLDER / "format-1.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    archive = Archive(tmp_path / "archive")
    facts = archive.load(run="tiny").facts
    assert (facts.level, facts.rows, facts.counts) == ("approximate", "average", "samples")
    # A new step on the old products knows them too.
    settings = {"noise.step": "thermal_noise", "noise.after": "average", "again.step": "crop"}
    archive.run("tiny@1", name="more", settings=settings | {"again.after": "noise"}, workers=1)
    assert archive.load(run="more").facts == facts


def test_spectra_show_in_jupyter_with_their_text_escaped(tiny):
    page = tiny.load(run="tiny").with_flags("<script>", False)._repr_html_()
    assert "approximate temperatures" in page
    assert "<polyline" in page
    assert "<script>" not in page
    assert "0 rows" in tiny.load(run="tiny").select(slice(0))._repr_html_()
