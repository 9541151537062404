"""Flags by hand, and tables of flags, on simulated cycles and on the real nights of B18."""

import datetime
import shutil

import numpy as np
import pytest

from edges_archive import Archive, QueryError, SelectionError
from edges_archive.analysis.pipeline import steps
from tests.support import cli, columns, rows, value
from tests.tiny import RECIPE, times_utc


@pytest.fixture
def recipe(tiny):
    path = tiny.path.parent / "flagged.toml"
    path.write_text(RECIPE + "\n[manual_flags]\n")
    return path


@pytest.fixture(scope="module")
def _real_original(data, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("real") / "archive", create=True)
    archive.ingest(data / "b18" / "nightly", workers=1)
    archive.run("b18-nightly")
    return archive.path


@pytest.fixture
def real(_real_original, tmp_path):
    return Archive(shutil.copytree(_real_original, tmp_path / "real"))


def products(archive, run):
    query = f"SELECT product_id, night::VARCHAR FROM run_products JOIN products USING (product_id) WHERE run = '{run}'"  # noqa: E501
    return dict(rows(archive, query))


def verdicts(archive, run):
    found = rows(archive, f"SELECT night::VARCHAR, reason FROM run_nights WHERE run = '{run}'")
    return dict(found)


def test_with_no_flag_the_step_changes_no_product(tiny, recipe):
    assert tiny.run(recipe, workers=1).computed == 0
    assert products(tiny, "flagged") == products(tiny, "tiny")


def test_a_flagged_night_alone_is_recomputed_and_the_old_version_reproduces(tiny, recipe):
    tiny.run(recipe, workers=1)
    flagged = tiny.flag(nights="2016:246", reason="lightning", by="night shift")
    assert (flagged.nights, flagged.n_cycles) == (("2016-09-02",), 24)
    assert "flagged@1" in flagged.outdated
    summary = tiny.run(recipe, workers=1)
    assert (summary.version, summary.nights_kept, summary.nights_selected) == (2, 3, 4)
    new = products(tiny, "flagged").items() - products(tiny, "tiny").items()
    assert {night for _, night in new} == {"2016-09-02", None}
    assert verdicts(tiny, "flagged")["2016-09-02"] == "manual_flags: lightning (by night shift)"
    cut = tiny.run(recipe, name="cut", where="night <> '2016-09-02'", workers=1)
    assert summary.fits == cut.fits
    assert "flagged@2" in tiny.unflag(flagged.flag_id, reason="wrong date").outdated
    assert tiny.run(recipe, workers=1).computed == 0
    assert products(tiny, "flagged") == products(tiny, "tiny")
    assert all(tiny.reproduce(f"flagged@{n}", workers=1).ok for n in (1, 2))
    assert value(tiny, "SELECT count(*) FROM manual_flags") == 0


def test_a_range_and_a_condition_leave_out_what_the_same_cut_does(tiny, recipe):
    start, end = times_utc(0)[[10, 15]]
    assert tiny.flag(start=str(start), end=str(end), reason="visitors").n_cycles == 5
    tiny.flag(where="cycle = 20", start="2016-09-03", end="2016-09-03", reason="glitch")
    cut = (
        f"NOT (time_utc >= '{start}' AND time_utc < '{end}') "
        "AND NOT (cycle = 20 AND night = '2016-09-03')"
    )
    assert tiny.run(recipe, workers=1).removed["manual_flags"] == 6
    tiny.run(recipe, name="cut", where=cut, skip=["manual_flags"], workers=1)
    assert np.array_equal(tiny.load(run="flagged").data, tiny.load(run="cut").data, equal_nan=True)


def test_a_band_is_flagged_for_the_whole_night_and_hides_its_spike(tiny, recipe):
    start = str(times_utc(1)[7])
    tiny.flag(start=start, end=start[:-2] + "59", band_mhz=(99, 101), reason="a pager")
    summary = tiny.run(recipe, workers=1)
    assert summary.removed["fm"] == 3
    assert any("left out of each whole night" in warning for warning in summary.warnings)
    query = "SELECT DISTINCT night::VARCHAR, freq_mhz >= 99 FROM night_spectra WHERE run = 'flagged' AND flagged"  # noqa: E501
    assert rows(tiny, query) == [("2016-09-02", True)]
    assert tiny.reproduce("flagged", workers=1).ok


def test_a_filter_whose_band_is_all_flagged_passes_the_cycles(tiny, recipe):
    tiny.flag(nights=["2016-09-01"], band_mhz=(86, 122), reason="FM")
    summary = tiny.run(recipe, workers=1)
    assert (summary.nights_kept, summary.removed["fm"]) == (4, 3)
    assert any("nothing to judge" in warning for warning in summary.warnings)


def test_a_recipe_that_ignores_flags_says_so(tiny, recipe):
    tiny.run(recipe, workers=1)
    tiny.flag(nights=[datetime.date(2016, 9, 2)], reason="lightning")
    for name, skip, cure in [
        (tiny.path.parent / "tiny.toml", [], "add the step"),
        (recipe, ["manual_flags"], "is skipped"),
        ("flagged@1", [], "a variation keeps"),
    ]:
        summary = tiny.run(name, skip=skip, workers=1)
        assert (summary.computed, summary.nights_kept) == (0, 4)
        of_flags = "message LIKE '%manual flag%'"
        query = f"SELECT message FROM run_warnings WHERE run = '{summary.run}' AND {of_flags}"
        assert "lightning" in value(tiny, query)
        assert cure in value(tiny, query)


def test_a_study_keeps_its_parents_flags(tiny, recipe):
    flagged = tiny.flag(nights="2016-09-02", reason="lightning")
    tiny.run(recipe, workers=1)
    tiny.unflag(flagged.flag_id, reason="changed our minds")
    study = tiny.jackknife("flagged", by="day(night) <= 2", workers=1)
    assert sorted(study.table["n_nights"].to_pylist()) == [1, 2]


def test_a_flag_that_matches_nothing_warns_and_the_same_flag_is_stored_once(tiny, caplog):
    for conditions in ({"nights": "2017-01-01"}, {"band_mhz": (300, 400)}, {"where": "cycle < 0"}):
        caplog.clear()
        first = tiny.flag(reason="why", **conditions)
        assert "matches nothing" in caplog.text
        assert tiny.flag(reason="why", **conditions).flag_id == first.flag_id
    assert value(tiny, "SELECT count(*) FROM manual_flags") == 3


@pytest.mark.parametrize(
    ("conditions", "error", "message"),
    [
        ({}, SelectionError, "say what to flag"),
        ({"nights": "2015:366"}, SelectionError, "is not a night"),
        ({"start": "2016-09-03", "end": "2016-09-01"}, SelectionError, "must run forwards"),
        ({"band_mhz": (90, 80)}, SelectionError, "lower and then a higher"),
        ({"band_mhz": (88e6, 90e6)}, SelectionError, "given in MHz"),
        ({"where": "humidity > 3"}, QueryError, "no column 'humidity'"),
    ],
)
def test_a_senseless_flag_is_refused(tiny, conditions, error, message):
    with pytest.raises(error, match=message):
        tiny.flag(reason="why", **conditions)
    assert value(tiny, "SELECT count(*) FROM manual_flags") == 0


def test_flags_apply_in_a_notebook(tiny):
    tiny.flag(nights="2016-09-02", reason="lightning")
    tiny.flag(nights="2016-09-03", band_mhz=(70, 71), reason="a pager")
    marks = tiny.flag_marks()
    spectra = steps.manual_band_flags(steps.manual_flags(tiny.load(), marks), marks)
    assert spectra.flagged.sum(axis=1).tolist() == [0] * 24 + [256] * 24 + [1] * 24 + [0] * 24


def test_the_commands_flag_a_real_night_and_take_it_back(real):
    night = value(real, "SELECT min(yday) FROM run_nights WHERE kept")
    done = cli("flag", real.path, "--night", night, "--reason", "<b>storm</b>", "--by", "ops")
    assert "1 imported spectrum" in done.stdout
    assert real.run("b18-nightly").nights_kept == 61
    reason = value(real, f"SELECT reason FROM run_nights WHERE yday = '{night}'")
    assert reason == "manual_flags: <b>storm</b> (by ops)"
    flag_id = value(real, "SELECT flag_id FROM manual_flags")
    cli("unflag", real.path, flag_id, "--reason", "it was calm")
    with pytest.raises(SelectionError, match="already withdrawn"):
        real.unflag(flag_id, reason="again")
    summary = real.run("b18-nightly")
    assert (summary.computed, summary.nights_kept) == (0, 62)


def test_a_band_on_the_real_nights_comes_before_their_models(real):
    by_recipe = {"fm.step": "flag_bands", "fm.bands_mhz": [[87.5, 99]], "fm.before": "night_model"}
    expected = real.run("b18-nightly", name="by-recipe", settings=by_recipe)
    real.flag(band_mhz=(87.5, 99), reason="FM")
    assert real.run("b18-nightly").fits == expected.fits
    (fit,) = expected.fits.values()
    assert fit["amplitude_k"] == pytest.approx(0.71344, abs=1e-5)


def test_one_of_two_spectra_on_a_date_is_flagged_by_its_time(real):
    twins = "SELECT min(time_utc) FROM imported_nights GROUP BY night HAVING count(*) = 2"
    assert real.flag(nights=value(real, twins), reason="one of two").n_spectra == 1
    assert real.run("b18-nightly").removed["manual_flags"] == 1


TABLE_RECIPE = RECIPE.replace("[adc]", "[imported_flags]\n\n[adc]")


def run_with_table(archive, text, recipe=TABLE_RECIPE):
    folder = archive.path.parent
    if text:
        (folder / "flags.csv").write_text(text)
        assert not archive.ingest(folder / "flags.csv", workers=1).refused
    (folder / "standing.toml").write_text(recipe)
    return archive.run(folder / "standing.toml", workers=1)


def test_a_standing_recipe_takes_no_table_or_any_mix_of_rows(tiny):
    assert run_with_table(tiny, "").nights_kept == 4
    header = "night,start_utc,end_utc,low_mhz,high_mhz,flagged,reason\n"
    band = "2016-09-01,,,70,72,1,a pager\n"
    hours = ",2016-09-03T00:00,2016-09-03T02:00,,,1,visitors\n"
    summary = run_with_table(tiny, header + band + hours + "2016-09-02,,,,,1,lightning\n")
    assert (summary.nights_kept, summary.removed["imported_flags"]) == (3, 24 + 2)
    assert verdicts(tiny, "standing")["2016-09-02"] == "imported_flags: lightning"
    query = "SELECT freq_mhz FROM night_spectra WHERE run = 'standing' AND flagged AND night = '2016-09-01'"  # noqa: E501
    assert columns(tiny, query)["freq_mhz"].tolist() == [70.3125, 71.09375, 71.875]
    corrected = run_with_table(tiny, header + band + hours + "2016-09-02,,,,,0,lightning\n")
    assert corrected.nights_kept == 4
    assert tiny.reproduce("standing@2", workers=1).ok


def test_rows_that_no_step_applies_are_named(tiny):
    summary = run_with_table(tiny, "freq_mhz,flagged\n70,1\n")
    assert any("add the step imported_channel_flags" in one for one in summary.warnings)


def test_a_listed_night_that_is_not_there_warns(tiny):
    settings = {"bad.step": "flag_nights", "bad.nights": ["2016:246", "2017:246"]}
    summary = tiny.run("tiny@1", settings=settings, workers=1)
    assert summary.nights_kept == 3
    assert [one for one in summary.warnings if "2017:246" in one and "2016:246" not in one]
