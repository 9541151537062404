"""The views of what runs decided, and of what people decided."""

from datetime import date, datetime

import pytest

from edges_archive import Archive, QueryError
from edges_archive.catalog import dictionary
from tests import tiny as campaign
from tests.support import cli, rows, value

VERDICTS = "SELECT day(night), kept, reason FROM run_nights WHERE run = '{}' ORDER BY night"


@pytest.fixture(scope="module")
def b18(data, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("b18") / "archive", create=True)
    archive.ingest(data / "b18", workers=1)
    archive.run("b18-nightly", workers=1)
    return archive


def test_b18_has_138_nights_of_which_62_are_kept(b18):
    counts = "SELECT kept, reason, count(*), count(DISTINCT night_id) FROM run_nights GROUP BY ALL"
    assert sorted(rows(b18, counts)) == [(False, "night_rms", 76, 76), (True, None, 62, 62)]
    assert value(b18, "SELECT sum(n_kept) FROM run_nights WHERE kept") == 61_276
    assert value(b18, "SELECT bool_and(kept = (rms_k <= 0.17)) FROM run_nights")
    assert value(b18, "SELECT count(start_lst_hours) + count(receiver) FROM run_nights") == 0


@pytest.mark.parametrize("key", ["night_id", "time_utc"])
@pytest.mark.parametrize(
    "view", ["night_flags", "night_spectra", "night_models", "imported_nights"]
)
def test_nightly_views_join_one_to_one(b18, view, key):
    spectra = f"(SELECT DISTINCT night, time_utc, night_id FROM {view})"
    assert value(b18, f"SELECT count(*) FROM run_nights JOIN {spectra} USING ({key})") == 138


def test_every_view_of_a_runs_nights_has_the_key():
    for view in dictionary():
        if {"run", "night"} <= set(view.column_names) and view.name != "run_warnings":
            assert "night_id" in view.column_names, view.name


def test_a_recalibrated_night_names_its_calibration(b18):
    b18.run("b18-recalibrated", workers=1)
    query = """
        SELECT count_if(kept), count(receiver), any_value(antenna_s11)
        FROM run_nights WHERE run = 'b18-recalibrated'
    """
    ((kept, calibrated, antenna),) = rows(b18, query)
    assert (kept, calibrated) == (62, 138)
    assert antenna.startswith("b18/antenna/S11_blade")
    b18.retract(runs="b18-recalibrated@1", reason="only for this test")


def test_a_raw_night_has_its_cycles_span_and_rms(tiny):
    query = """
        SELECT n.n_selected, n.n_kept, n.rms_k = f.statistic, n.time_utc = f.time_utc,
            n.start_lst_hours = first_lst, n.end_lst_hours = last_lst
        FROM run_nights n JOIN night_flags f USING (run, night_id)
        JOIN (
            SELECT night_id, arg_min(lst_hours, time_utc) AS first_lst,
                arg_max(lst_hours, time_utc) AS last_lst
            FROM selections WHERE kept GROUP BY ALL
        ) USING (night_id)
    """
    assert rows(tiny, query) == [(campaign.CYCLES, campaign.CYCLES - 2, *[True] * 4)] * 4


def test_without_a_cut_on_it_the_rms_comes_from_the_models(tiny, tmp_path):
    tiny.run(tmp_path / "tiny.toml", name="uncut", skip=["night_rms"], workers=1)
    query = "SELECT rms_k FROM run_nights WHERE run = '{}' ORDER BY night"
    uncut, cut = (tiny.sql(query.format(run))["rms_k"].to_pylist() for run in ("uncut", "tiny"))
    assert uncut == pytest.approx(cut, rel=1e-9)


def test_the_reason_is_the_step_that_left_nothing(tiny, tmp_path):
    only_loud = f"night <> '2016-09-01' OR cycle = {campaign.LOUD_CYCLE}"
    recipe = campaign.RECIPE.replace(
        "[average_nights]",
        """[flag_nights]\nnights = ["2016-09-02"]\n
[resample]\nwithout = ["2016-09-03"]\n\n[average_nights]""",
    )
    (tmp_path / "cuts.toml").write_text(recipe)
    tiny.run(tmp_path / "cuts.toml", where=only_loud, workers=1)
    assert rows(tiny, VERDICTS.format("cuts")) == [
        (1, False, "adc"),
        (2, False, "flag_nights"),
        (3, False, "resample"),
        (4, True, None),
    ]
    assert value(tiny, "SELECT count(time_utc) FROM run_nights WHERE run = 'cuts'") == 4


def test_a_night_in_lst_bins_is_one_row(tiny, tmp_path):
    recipe = campaign.RECIPE.replace('"average_cycles"', '"bin_lst"\nwidth_hours = 6.0')
    (tmp_path / "binned.toml").write_text(recipe.replace("[fit]", ""))
    tiny.run(tmp_path / "binned.toml", workers=1)
    assert rows(tiny, VERDICTS.format("binned")) == [(day, True, None) for day in (1, 2, 3, 4)]


def test_manual_flags_show_with_their_reasons(tiny, tmp_path):
    tiny.flag(reason="lightning", nights=["2016-09-02"], by="the observer")
    tiny.flag(reason="a pump", nights=["2016-09-03"], band_mhz=(60, 62), by="the observer")
    recipe = campaign.RECIPE.replace("[adc]", "[manual_flags]\n\n[adc]")
    (tmp_path / "tiny.toml").write_text(recipe)
    tiny.run(tmp_path / "tiny.toml", workers=1)
    found = rows(tiny, "SELECT kept, reason, flag_reasons FROM run_nights ORDER BY night")
    lightning, pump = "lightning (by the observer)", "a pump (60-62 MHz, by the observer)"
    assert found[1:3] == [(False, f"manual_flags: {lightning}", lightning), (True, None, pump)]
    assert rows(
        tiny, "SELECT start_utc, end_utc, author FROM manual_flags WHERE low_mhz IS NULL"
    ) == [(datetime(2016, 9, 2), datetime(2016, 9, 3), "the observer")]
    assert rows(
        tiny, "SELECT max(night), bool_and(kept) FROM history.run_nights WHERE version = 1"
    ) == [(date(2016, 9, 4), True)]


def test_a_runs_warnings_can_be_queried(tiny, tmp_path):
    settings = {"fit.foreground": {"basis": "poly", "terms": 6, "beta": -2.0}}
    summary = tiny.run(tmp_path / "tiny.toml", settings=settings, workers=1)
    found = rows(tiny, "SELECT step, message FROM run_warnings")
    assert any("beta" in message for _, message in found)
    assert {f"step {step}: {message}" for step, message in found} == set(summary.warnings)


@pytest.mark.parametrize(
    ("query", "hint"),
    [
        ("FROM nights", "its nights are in imported_nights"),
        ("SELECT count(*) FROM integrations", "this archive has none"),
        ("FROM fits WHERE run = 'b18-nightly@1'", "history.fits WHERE run = 'b18-nightly' AND"),
        ("FROM run_nights WHERE run = 'b18-nigthly'", "did you mean 'b18-nightly'"),
        ("FROM fits WHERE run = 'b18-nightly' AND version = 2", "only the latest version"),
        ("FROM selections WHERE run = 'b18-nightly'", "has no selections; it has"),
    ],
)
def test_an_empty_result_explains_itself(b18, query, hint):
    done = cli("sql", b18.path, query, "--format", "csv")
    assert hint in done.stderr
    assert done.stdout.splitlines()[1:] in ([], ["0"])


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT yday FROM night_flags", "columns are run, version, filter, night, time_utc, lst"),
        ("SELECT f.yday FROM night_flags f", "yday is in run_nights"),
        ("FROM channels WHERE night = '2016-09-06'", "join integrations USING"),
        ("FROM run_nights WHERE night = '2016:250'", "compare it with yday"),
        ("SELECT hours_between(1, 330, 30)", "divide degrees by 15"),
    ],
)
def test_a_mistake_names_its_cure(b18, query, message):
    with pytest.raises(QueryError, match=message):
        b18.sql(query)


def test_a_reading_in_two_logs_counts_once(tiny, tmp_path):
    line = "2016:245:00:{:02d}:00  rack_temp  300.00 Kelvin, ambient_temp  290.00 Kelvin, "
    line += "ambient_hum   30.00 percent\n"
    for name, minutes in (("first.txt", range(40)), ("second.txt", range(30, 60))):
        (tmp_path / name).write_text("".join(map(line.format, minutes)))
        tiny.ingest(tmp_path / name, workers=1)
    assert value(tiny, "SELECT count(*) FROM sensors WHERE sensor = 'ambient_temperature'") == 60
    assert value(tiny, "SELECT max(ambient_temperature_k) FROM integrations") == 290
