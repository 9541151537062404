"""B18 through the installed command: the real nights, a real cycle, and synthetic raw days."""

import csv
import json
import re
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest

from edges_archive import Archive
from tests.support import REPOSITORY, cli, columns, read_csv

FILTERS = ("adc", "power_percent", "orbcomm", "fm", "rms")
DAYS = (250, 251, 252)
SHORT_NIGHTS = ("--skip", "beam", "--skip", "night_rms", "--workers", "1")
KEPT_2016 = """259 261 263 265 268 270 273 275 276 285 287 288 293 294 295 296 297 298 304 305 315
316 318 320 321 323 325 326 328 329 334 338 339 341 342 343 346 348 349 350 351 352 354 355 357 358
359 360 361 362 363 364 365 366"""
KEPT_2017 = "002 004 008 009 010 011 013 014"
STOCK_DUCKDB = """
import duckdb, json, sys
print(json.dumps(duckdb.connect("catalog.duckdb", read_only=True).execute(sys.argv[1]).fetchall()))
"""


def ingested(root, *paths):
    cli("ingest", root, *paths, "--workers", "1")
    return Archive(root)


def fit_of(archive, run):
    fits = columns(archive, f"SELECT parameter, value FROM fits WHERE run = '{run}'")
    return dict(zip(fits["parameter"], fits["value"], strict=True))


def spectrum(archive, view, run, day=None):
    night = f"AND night = make_date(2016, 1, 1) + {day - 1}" if day else ""
    return columns(archive, f"FROM {view} WHERE run = '{run}' {night} ORDER BY freq_mhz")


def verdicts(archive, name):
    return columns(
        archive,
        f"""SELECT files.name, cycle, statistic, flagged FROM integration_flags
        JOIN files USING (file_id) WHERE run = 'b18' AND filter = '{name}' ORDER BY ALL""",
    )


@pytest.fixture(scope="module")
def nightly_root(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("nightly") / "archive"
    cli("ingest", root, data / "b18" / "nightly")
    assert "62 of 138" in cli("run", root, "b18-nightly").stdout
    return root


@pytest.fixture(scope="module")
def published(data):
    table = np.loadtxt(data / "b18/expected/H2-final-average.csv", delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1] > 0, table[:, 2]


def test_the_real_nights_give_the_published_spectrum_and_fit(nightly_root, published):
    archive, (freq, used, temperature) = Archive(nightly_root), published
    nights = columns(
        archive,
        """SELECT strftime(night, '%Y:%j') AS yday, statistic FROM night_flags
        WHERE run = 'b18-nightly' AND NOT flagged ORDER BY night""",
    )
    expected = [f"2016:{d}" for d in KEPT_2016.split()] + [f"2017:{d}" for d in KEPT_2017.split()]
    assert nights["yday"].tolist() == expected
    assert nights["statistic"].mean() == pytest.approx(0.15285, abs=5e-6)
    final = spectrum(archive, "final_spectra", "b18-nightly")
    assert np.array_equal(final["freq_mhz"], freq)
    assert np.array_equal(~final["flagged"], used)
    assert abs(final["temperature_k"] - temperature)[used].max() < 2e-6
    assert (final["nsamples"].sum(), final["nsamples"][used].min()) == (7597 - 224, 35)
    fit = fit_of(archive, "b18-nightly")
    assert fit["amplitude_k"] == pytest.approx(0.53374, abs=5e-6)
    assert (fit["centre_mhz"], fit["width_mhz"]) == pytest.approx((78.137207, 18.7))
    assert fit["rms_k"] == pytest.approx(0.024645, abs=5e-7)


def test_the_documented_query_gives_the_same_spectrum_in_stock_duckdb(nightly_root, published):
    page = (REPOSITORY / "docs" / "averaging.md").read_text(encoding="utf-8")
    (query,) = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    printed = subprocess.check_output([sys.executable, "-c", STOCK_DUCKDB, query], cwd=nightly_root)
    freq, temperature, n_nights = np.transpose(json.loads(printed))
    final, used = spectrum(Archive(nightly_root), "final_spectra", "b18-nightly"), published[1]
    assert np.array_equal(freq, published[0][used])
    assert abs(temperature - published[2][used]).max() < 2e-6
    assert abs(temperature - final["temperature_k"][used]).max() < 1e-9
    assert np.array_equal(n_nights, final["nsamples"][used])


def test_the_revised_last_steps_do_what_the_manual_says(nightly_root):
    assert "122 of 138" in cli("run", nightly_root, "b18-revised-nightly").stdout
    archive = Archive(nightly_root)
    lost = """SELECT time_utc FROM night_flags WHERE run = 'b18-nightly' AND NOT flagged
    EXCEPT SELECT time_utc FROM night_flags WHERE run = 'b18-revised-nightly' AND NOT flagged"""
    assert archive.sql(lost).num_rows == 0
    fit = fit_of(archive, "b18-revised-nightly")
    assert (fit["amplitude_k"], fit["rms_k"]) == pytest.approx((0.658, 0.0263), rel=2e-3)


def test_the_real_cycle_gives_legacys_statistics(data, tmp_path):
    lab = data / "b18" / "lab", data / "b18" / "antenna"
    archive = ingested(tmp_path / "archive", data / "formats" / "pxspec.acq", *lab)
    cli("run", tmp_path / "archive", "b18", *SHORT_NIGHTS)
    expected = {"power_percent": 1.0979, "orbcomm": 32.953, "fm": 144.644, "rms": 55.605}
    for name, value in expected.items():
        assert verdicts(archive, name)["statistic"] == pytest.approx([value], abs=1e-3)
    cycle = columns(archive, "SELECT kept, legacy_gha(time_utc) AS gha FROM selections")
    assert cycle["kept"].tolist() == [True]
    assert (cycle["gha"] + 17.7611667) % 24 == pytest.approx([8.908847], abs=1e-5)


@pytest.fixture(scope="module")
def field_root(data, synthetic_days, tmp_path_factory):
    root = tmp_path_factory.mktemp("field") / "archive"
    tables = [data / "b18/expected" / name for name in ("specal.txt", "loss.txt")]
    tables += [data / "synthetic-field/antenna_s11.csv", data / "beam"]
    tables += [data / "sky/haslam_408MHz_nside64_galactic.fits"]
    ingested(root, synthetic_days, data / "b18/lab", data / "b18/antenna", *tables)
    cli("run", root, "b18", *SHORT_NIGHTS)
    return root


@pytest.fixture(scope="module")
def field(field_root):
    return Archive(field_root)


def test_cycle_verdicts_are_those_of_both_pipelines(field, data):
    cycles = read_csv(data / "synthetic-field" / "cycles.csv")
    cycles = cycles[cycles["peer_fail_window"] == 0]
    statistics = ("adcmax", "power_percent", "orbcomm_db", "fm_k", "rms_k")
    kept = np.ones(len(cycles), bool)
    for name, statistic in zip(FILTERS, statistics, strict=True):
        ours = verdicts(field, name)
        assert np.array_equal(ours["cycle"], cycles["cycle"])
        assert np.array_equal(ours["flagged"], cycles[f"peer_fail_{name}"])
        assert abs(ours["statistic"] - cycles[statistic]).max() < 1e-5
        kept &= ~ours["flagged"]
    assert np.array_equal(kept, cycles["legacy_kept"])
    query = "SELECT count_if(kept)::INT AS n FROM selections WHERE run = 'b18' GROUP BY night"
    assert columns(field, query + " ORDER BY night")["n"].tolist() == [47, 44, 50]


@pytest.mark.parametrize("day", DAYS)
def test_rfi_flags_and_spectra_are_the_peers(field, data, day):
    average, binned, night = (
        read_csv(data / "synthetic-field" / f"2016_{day}_{name}.csv")
        for name in ("average", "binned", "night")
    )
    flags = spectrum(field, "(FROM channel_flags WHERE filter = 'rfi')", "b18", day)
    assert np.array_equal(
        flags["freq_mhz"] * 32768 / 200, average["channel"][average["peer_flag"] == 1]
    )
    for view, expected, limit_k in (("day_spectra", binned, 1e-5), ("night_spectra", night, 2e-3)):
        ours = spectrum(field, view, "b18", day)
        assert abs(ours["freq_mhz"] - expected["freq_mhz"]).max() < 1e-6
        assert np.array_equal(ours["flagged"], expected["peer_flag"])
        assert abs(ours["temperature_k"] - expected["peer_t_k"])[~ours["flagged"]].max() < limit_k


def test_with_the_peers_own_tables_the_nights_agree_to_a_hundredth_of_a_millikelvin(field, data):
    settings = {
        "receiver.step": "imported_receiver",
        "antenna_s11.step": "table_antenna_s11",
        "antenna_s11.table": "name = 'antenna_s11.csv'",
        "balun_loss.step": "table_loss",
        "balun_loss.table": "kind = 'legacy_antenna_loss'",
        "balun_loss.model": "none",
    }
    field.run("b18", name="tables", settings=settings, skip=["beam", "night_rms"], workers=1)
    for day in DAYS:
        expected = read_csv(data / "synthetic-field" / f"2016_{day}_night.csv")["peer_t_k"]
        ours = spectrum(field, "night_spectra", "tables", day)["temperature_k"]
        assert np.nanmax(abs(ours - expected)) < 1e-5


def test_the_beam_step_matches_both_pipelines(field_root, field, data):
    cli("run", field_root, "b18", "--name", "beamed", "--skip", "night_rms", "--workers", "1")
    expected = read_csv(data / "synthetic-field" / "beam_factor_night.csv")
    ours = spectrum(field, "beam_factors", "beamed", 250)
    assert abs(ours["freq_mhz"] - expected["freq_mhz"]).max() < 1e-6
    assert abs(ours["factor"] - expected["peer_ratio_of_means"]).max() < 2e-6
    assert abs(ours["factor"] - expected["legacy"]).max() < 5e-5


def test_lst_bins_hold_the_kept_cycles_and_the_injected_sky(field, synthetic_days):
    settings = {"average.width_hours": 4, "average.first_hours": 22, "average.last_hours": 22}
    field.run("lst-binned", settings=settings, skip=["beam", "night_departure"], workers=1)
    kept = columns(
        field,
        f"""SELECT floor((lst_hours + 2) % 24 / 4) * 4 AS centre, night, t75_k
        FROM selections JOIN files USING (file_id)
        JOIN (VALUES {truth_rows(synthetic_days)}) truth(name, cycle, t75_k) USING (name, cycle)
        WHERE run = 'lst-binned' AND kept""",
    )
    final = spectrum(field, "final_spectra", "lst-binned")
    assert set(final["lst_bin_hours"]) == set(range(0, 24, 4))
    assert set(final["lst_bin_hours"][~final["flagged"]]) == set(kept["centre"]) == {0, 4, 8, 12}
    for centre in (0, 4, 8, 12):
        inside = kept["centre"] == centre
        nights = [inside & (kept["night"] == night) for night in set(kept["night"])]
        rows = (final["lst_bin_hours"] == centre) & ~final["flagged"]
        level = final["temperature_k"][rows] * (final["freq_mhz"][rows] / 75) ** 2.55
        assert level.mean() == pytest.approx(
            np.mean([kept["t75_k"][n].mean() for n in nights]), abs=1
        )


def truth_of(folder):
    with (folder / "truth.csv").open() as stream:
        return list(csv.DictReader(stream))


def truth_rows(folder):
    return ", ".join(
        f"('{r['file']}', {r['cycle']}, {r['t75_k']}::DOUBLE)" for r in truth_of(folder)
    )


def test_the_revised_recipe_uses_the_logged_air_temperature(field_root, field, tmp_path):
    start = datetime(2016, 9, 6)
    log = tmp_path / "weather.txt"
    line = "{:%Y:%j:%H:%M:%S}  rack_temp  297.00 Kelvin, ambient_temp  276.00 Kelvin, "
    line += "ambient_hum  20.00 percent\n"
    log.write_text("".join(line.format(start + timedelta(minutes=10 * k)) for k in range(140)))
    field.ingest([log], workers=1)
    options = {"where": "night < '2016-09-08'", "workers": 1}
    field.run("b18-revised", **options)
    field.run("b18-revised", name="assumed", skip=["weather"], **options)
    for day, colder_k in ((250, 20), (251, 0)):
        measured, assumed = (
            spectrum(field, "night_spectra", run, day)["temperature_k"]
            for run in ("b18-revised", "assumed")
        )
        # The balun passes about 99.4%, and emits the rest.
        assert np.nanmedian(measured - assumed) == pytest.approx(0.006 * colder_k, rel=0.2)


def test_another_seed_across_a_new_year_gives_the_injected_truth(shared, data, tmp_path):
    options = ["--days", "2", "--cycles", "80", "--seed", "7", "--start", "2019:365"]
    tool, raw = shared / "tools" / "make_field_days.py", tmp_path / "raw"
    subprocess.run([sys.executable, tool, raw, *options], check=True)
    archive = ingested(tmp_path / "archive", raw, data / "b18/lab", data / "b18/antenna")
    cli("run", tmp_path / "archive", "b18", *SHORT_NIGHTS)
    truth = [row for row in truth_of(raw) if 6 < (float(row["lst_hours"]) - 17.7612) % 24 < 17.993]
    for name in FILTERS:
        ours = verdicts(archive, name)
        assert list(zip(ours["name"], ours["cycle"], strict=True)) == [
            (row["file"], int(row["cycle"])) for row in truth
        ]
        aimed = np.array([row["event"] == name for row in truth])
        trips = np.array([row["trips"] == "1" for row in truth])
        known = aimed | ~trips  # a fault aimed at one filter may trip another too
        assert np.array_equal(ours["flagged"][known], trips[known])
    kept = [row for row in truth if row["trips"] == "0"]
    assert archive.sql("FROM selections WHERE kept").num_rows == len(kept)
    t75_k = np.mean(
        [
            np.mean([float(row["t75_k"]) for row in kept if row["file"] == name])
            for name in ("2019_365_00.acq", "2020_001_00.acq")
        ]
    )
    final = spectrum(archive, "final_spectra", "b18")
    sky = t75_k * (final["freq_mhz"] / 75) ** -2.55
    offset = 2 * (final["freq_mhz"] - 78.1) / 18.7
    opacity = 7 * (-np.log((1 + np.exp(-7)) / 2) / 7) ** (offset**2)
    sky -= 0.53 * np.expm1(-opacity) / np.expm1(-7)
    error = (final["temperature_k"] - sky)[~final["flagged"]]
    # What is left is the thermal noise of these short nights.
    assert abs(error.mean()) < 0.3
    assert error.std() < 0.7
