"""The odd forms, the ambiguities and the nonsense of each text format."""

import numpy as np
import pytest

from edges_archive.ingest._formats import why_unread
from edges_archive.ingest._text import lines
from edges_archive.ingest._text.times import stamp_of
from edges_archive.store._support.errors import BadFileError
from tests.ingest import formats_samples as samples
from tests.ingest.formats_support import parse, source_of, table

RI = "# MHz S RI R 50\n"
FREQUENCY = "#FREQUENCY {} MHz\n# 0 45 90\n"
AZIMUTHS = "".join(f"az {az} -60 1 2\n" for az in (0, 90, 180, 270))


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return parse(tmp_path / name, **options)

    return read


def night(stamp, *freqs, kelvin="1000.5"):
    row = "freq {:.1f} tantenna {} K skymodel 999.5 K wt 1 2016:{}:01:02:03 500\n"
    return "".join(row.format(freq, kelvin, stamp) for freq in freqs)


def logger(*stamps, delimiter=","):
    rows = [samples.THERMISTOR_HEADER, *map(samples.thermistor_row, stamps), ""]
    return "\n".join(rows).replace(",", delimiter)


def times(parsed):
    return [str(time)[:19] for time in table(parsed, "thermistor")["time_utc"]]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s1p", RI + "50 0.1 0.2\n50 0.1 0.2\n", "line 3: frequencies do not increase"),
        ("a.s1p", RI + "50 0.1 0.2\n51 0.1\n52 0.1 0.2\n", "line 3: a row of 2 numbers, not 3"),
        ("a.s1p", RI + "50 nan 0.2\n", "'nan' is not a number"),
        ("a.s1p", RI + "5_0 0.1 0.2\n", "'5_0' is not a number"),
        ("a.s1p", RI + "#DIV/0! 0.1 0.2\n51 0.1 0.2\n", "line 2: .*DIV/0"),
        ("a.s1p", RI + "50 -35.1 120.0\n", "read as RI, the reflection is far above 1"),
        ("a.s1p", RI + "50 0.1 0.2", "ends inside its first row"),
        ("a.s1p", "# MHz S MA R 50\n50 -35.1 120.0\n", "magnitude is negative"),
        ("a.s1p", "# MHx S DB R 50\n50 -35.1 120.0\n", "option line .* cannot be read"),
        ("a.s1p", "# S RI\n50000000 0.1 0.2\n", "names no unit.*--frequency-unit"),
        ("a.s1p", "50 0.1 0.2\n51 0.1 0.2\n", "nothing says whether"),
        ("a.s1p", "! no rows\n", "no row of numbers"),
        ("a.s2p", "# MHz H RI\n50" + " 0.1" * 8 + "\n", "H parameters"),
        ("a.s3p", RI, "one or two ports"),
        ("a.csv", "BEGIN\n50000,0.1,0.2\n60000,0.1,0.2\nEND\n", "--frequency-unit"),
        ("a.csv", "BEGIN\n50,0.1,0.2\nEND\nBEGIN\n51,0.1,0.2\nEND\n", "second sweep"),
        ("t.txt", ("50" + " 0.1" * 19 + "\n") * 2, "a row of 20 numbers, not 21"),
        ("spe_hotr.txt", "50.0 300.0 1 7\n51.0 300.0 1 7\n", "a row of 4 numbers, not 3"),
        ("spe_hotr.txt", "50.0 300.0 -1\n", "weight"),
        ("n.txt", night(250, 50, 52, 51), "line 3: frequencies do not increase"),
        ("n.txt", night(250, 50, 51) + night(251, 52), "stamp or the count changes"),
        ("n.txt", night(250, 50, 51) + night(251, 50) + night(252, 50, 51), "lacks its last"),
        ("n.txt", night(367, 50), "not a time"),
        ("loss.txt", "50 0.996\n52 0.997\n", "fraction lost"),
        ("loss.txt", "50 0.001 0.2\n52 0.002 0.2\n", "a row of 3 numbers, not 2"),
        ("r.csv", logger("13/11/2019,1:2:3", "11/14/2019,1:2:3"), "day first, but .* month first"),
        ("r.csv", logger("11/25/2019,noon"), "no whole reading: .* not a date"),
        ("r.csv", "FLUKE 45, 2.0\n", "no header"),
        ("x.tmp", "101 +3.0e+01\n", "takes its time from its name"),
        ("b.txt", FREQUENCY.format(40) + AZIMUTHS.replace(" 2\n", "\n"), "does not cover"),
        ("b.txt", FREQUENCY.format(40) + AZIMUTHS.replace("180", "170"), "equal steps"),
        ("b.txt", FREQUENCY.format(40) + AZIMUTHS.replace(" 2\n", " 999\n"), "over 100 dB"),
        ("b.txt", (FREQUENCY.format(40) + AZIMUTHS) * 2, "frequencies do not increase"),
        ("b.txt", FREQUENCY.format(40) + FREQUENCY.format(42) + AZIMUTHS, "has no rows"),
        ("b.txt", FREQUENCY.format("4x") + AZIMUTHS, "frequency is not a number"),
        ("b.csv", "Phi,Theta,Gain\n0,0,1\n0,90,1\n", "--survey-mhz"),
        ("b (f=0.05).csv", "Phi,Theta,Gain\n0,0,1\n0,90,1\n", "--frequency-unit"),
        ("b_50MHz.csv", "Phi,Theta,Gain\n0,0,-1\n0,90,1\n", "does not say dB"),
        ("b_50MHz.csv", "Phi,Theta,Gain\n0,0,1\n0,90,1\n", "round the circle"),
        ("b_50MHz.csv", "Phi,Theta,Gain\n0,0,1\n0,90,1\n9,0,1\n", "missing"),
        ("408-all-noh", "1.0 " * 1024 + "\n", "1 whole rows, not 512"),
        ("f.csv", "night,flagged\n01/02/2016,1\n", "ambiguous.*--date-order"),
        ("f.csv", "night,flagged\n2016:250,maybe\n", "flagged is 'maybe'"),
        ("f.csv", "freq_mhz,factor\n50,0\n", "factor is not above 0"),
        ("f.csv", "night,freq_mhz,factor\n2016:250,51,1\n2016:250,50,1\n", "do not increase"),
        ("metadata.yaml", "a: !!python/object/apply:os.getcwd []\n", "line 1: YAML tags"),
        ("metadata.yaml", BOMB, "aliases spelt out"),
        ("metadata.yaml", "a: *" + "9" * 5000, r"alias '9{37}\.\.\.' is not defined"),
        ("metadata.yaml", "a: &a [*a]\n", "not defined above"),
        ("metadata.yaml", "a: " + "[" * 500 + "]" * 500, "nesting"),
        ("metadata.yaml", "#" * 70000, "at most 65536 bytes"),
        ("metadata.yaml", "a: 1\nA: 2\n", "line 2: 'a' is given twice"),
        ("metadata.yaml", "a: [1\n", "not YAML"),
        ("metadata.yaml", "temperature:27\n", "space after the colon"),
        ("metadata.yaml", "temperature: 300.15\n", "not -100 to 150 degrees C"),
        ("metadata.yaml", "calkit_match_resistance: fifty\n", "'fifty', not 25 to 100 ohm"),
    ],
    ids=lambda value: value[:24],
)
def test_nonsense_is_refused_with_its_cause(read, name, text, message):
    with pytest.raises(BadFileError, match=message):
        read(name, text)


def test_a_line_without_end_is_refused_at_the_limit(read):
    with pytest.raises(BadFileError, match="line 2: a line is over 1048576"):
        read("a.s1p", RI + "5" * (lines.MAX_LINE_CHARACTERS + 1))


@pytest.mark.parametrize(
    ("text", "gamma"),
    [
        ("  # r 50 db mhz s ! remark\n50 -20 90 ! remark\n", 0.1j),
        ("# S R 50\n0.05 0.5 180\n", -0.5),
        ("# MHz Z RI R 50\n50 3 0\n", 0.5),
        ("# MHz Y RI R 50\n50 3 0\n", -0.5),
        ("BEGIN\nIMP\n50,150,0\nEND\n", 0.5),
        ("BEGIN\nMA\n50000000 0.5 90\nEND\n", 0.5j),
        ('"BEGIN";;\n"50,0";"0,5";"-0,25"\nEND;;\n', 0.5 - 0.25j),
        ("sep=;\nBEGIN\n50\t0,5\t0,25\nEND", 0.5 + 0.25j),
        ("[Version] 2.0\n" + RI + "[Network Data]\n50 0.5 0\n[End]\n", 0.5),
    ],
)
def test_forms_of_sweep(read, text, gamma):
    rows = table(read("a.S1P", text), "reflections")
    assert (rows["freq_mhz"][0], rows["re"][0] + 1j * rows["im"][0]) == pytest.approx((50, gamma))


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_two_ports_equal_scikit_rf(tmp_path, form):
    import skrf

    s = np.random.default_rng(0).normal(0, 0.3, (5, 2, 2, 2)) @ [1, 1j]
    skrf.Network(f=np.arange(50, 55), f_unit="MHz", s=s).write_touchstone("a", tmp_path, form=form)
    with (tmp_path / "a.s2p").open("a") as stream:
        stream.write("! noise parameters\n50 0.7 0.6 69 0.4\n")
    rows = table(parse(tmp_path / "a.s2p"), "s_parameters")
    for name, (i, j) in {"s11": (0, 0), "s21": (1, 0), "s12": (0, 1), "s22": (1, 1)}.items():
        ours = (rows["re"] + 1j * rows["im"])[rows["quantity"] == name]
        np.testing.assert_allclose(ours, s[:, i, j], rtol=1e-13)


def test_a_framed_sweep_that_ends_inside_a_row_loses_that_row(read):
    parsed = read("a.csv", "BEGIN\n50,0.1,0.2\n51,0.1,0.2")
    assert list(table(parsed, "reflections")["freq_mhz"]) == [50]


def test_the_frequency_unit_is_used_and_recorded_only_where_the_file_has_none(read):
    parsed = read("a.csv", "BEGIN\n50000,0.1,0.2\nEND\n", frequency_unit="kHz")
    assert (table(parsed, "reflections")["freq_mhz"], parsed.options) == (
        [50],
        {"frequency_unit": "kHz"},
    )
    parsed = read("a.s1p", RI + "50 0.1 0.2\n", frequency_unit="kHz")
    assert (table(parsed, "reflections")["freq_mhz"], parsed.options) == ([50], {})
    parsed = read("loss.txt", "0.05 0.001\n0.06 0.002\n", frequency_unit="GHz")
    assert list(table(parsed, "losses")["freq_mhz"]) == [50, 60]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s1p", "# MHz S RI R 75\n50 0.1 0.2\n", "75 ohm"),
        ("a.s1p", "50 0.5 120\n", "no option line"),
        ("a.csv", "BEGIN\n50,0.1,0.2\n", "no END"),
        ("a.s1p", RI + "50 0.1 0.25\n51 0.1 0.3", "'0.3' may be cut short"),
        ("a.s1p", RI + "50 0.1 0.012345\n51 0.1 1.234567", None),
        ("a.s1p", RI + "50 0.1 0.012345\n51 0.1 1.2345678", "ends inside this row"),
        ("semi_rigid.txt", "50 0.01 0.01 0.9 0.01 0.01\n", "no phase"),
        ("spe_hotr.txt", "50.0 nan 1\n51.0 -nan 0\n", "weight is now 0"),
        ("n.txt", night(250, 50, kelvin="nan"), "weight is now 0"),
        ("n.txt", night(250, 50, 51) * 2, "repeats the one on line 1"),
        ("voltage.txt", "1 2 5.0\n1 2 1.0\n", "not between 0 and 5 V"),
        ("r.csv", logger("12/2/2019,1:2:3"), "read month first, as the logger writes it"),
        ("r.csv", logger("12/25/2019,1:2:3", "12/25/2019,1:1:3"), "time goes back"),
        ("r_2019_336_01.csv", logger("2019-02-12,01:02:03"), "day and month exchanged"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_doubts_are_problems(read, name, text, message):
    found = [problem for _, problem in read(name, text).problems]
    assert [message in problem for problem in found] == ([True] if message else [])


@pytest.mark.parametrize(
    "text",
    [
        "11/25/2019 16:2:39",
        "25.11.19 4:02:39 PM",
        "2019-11-25T16:02:39",
        "2019/11/25 16:02:39.0",
        "20191125 16:02:39",
        "25-Nov-19 16:02:39",
        "Monday, November 25th, 2019 16:02:39",
        "43794 16:02:39",
        "2019:329:16:02:39",
        "2019-11-25 09:02:39-07:00",
    ],
)
def test_spellings_of_a_time(text):
    stamp = stamp_of(text)
    assert str(stamp.mdy or stamp.dmy) == "2019-11-25 16:02:39"


@pytest.mark.parametrize("text", ["2019:366", "2/30/2019", "1/2/2019 13:00 PM", "1/2", "soon"])
def test_what_is_no_time(text):
    assert stamp_of(text) is None


def test_day_against_month_in_a_resaved_log(read):
    text = logger("02/12/2019,14:53:24", delimiter=";")
    with pytest.raises(BadFileError, match=r"line 2: .*2019-02-12.*2019-12-02.*--date-order"):
        read("r.csv", text)
    december = ["2019-12-02T21:53:24"]
    assert times(read("r.csv", text, date_order="dmy")) == december
    assert times(read("AntSim2_01_2019_336_14_53_19_lab.csv", text)) == december
    over_midnight = logger("02/12/2019,14:53:24", "03/12/2019,00:00:00", delimiter=";")
    assert times(read("r.csv", over_midnight))[:1] == december
    settled = read("r.csv", logger("11/25/2019,1:2:3"), date_order="dmy")
    assert "--date-order was not used" in settled.problems[0][1]


def test_the_zone_is_applied_and_recorded(read):
    parsed = read("r.csv", logger("11/25/2019,16:2:39"), utc_offset_hours=5.5)
    assert (times(parsed), parsed.options["utc_offset_hours"]) == (["2019-11-25T10:32:39"], 5.5)
    assert times(read("r.csv", logger("2019-11-25,16:02:39Z"))) == ["2019-11-25T16:02:39"]
    with pytest.raises(BadFileError, match="between -14 and 14"):
        read("r.csv", logger("11/25/2019,16:2:39"), utc_offset_hours=420)


@pytest.mark.parametrize("cell", ['"10,000"', '"10,000.0"', '"10.000,0"', "10 000.0"])
def test_separators_of_thousands_in_a_resistance(read, cell):
    parsed = read("r.csv", logger("11/25/2019,1:2:3").replace("10000.000000", cell))
    assert table(parsed, "thermistor")["resistance_ohm"] == [10000]
    assert table(parsed, "thermistor")["temperature_k"] == pytest.approx(307.6, abs=0.1)


def test_joined_and_broken_thermistor_logs_keep_their_whole_rows(read):
    text = logger("11/25/2019,1:2:3") + "11/25/2019,1:2:33,0.02\n" + logger("11/25/2019,1:3:3")
    parsed = read("r.csv", text)
    assert (len(times(parsed)), [line for line, _ in parsed.problems]) == (2, [3])
    headless = read("r.csv", logger("11/25/2019,1:2:3").partition("\n")[2])
    assert times(headless) == ["2019-11-25T08:02:03"]


def test_a_weather_log_may_change_layout_and_repeat_itself(read):
    old = "2017:001:00:00:00 rack_temp 300.00 Kelvin, ambient_temp 290.00 Kelvin,\n"
    new = "2017:001:00:05:00 ambient_temp 291.00 Kelvin, frontend 298.00 Kelvin\n"
    broken = "2017:001:00:10:00 rack_temp 30" + new
    parsed = read("w.txt", old + new + broken + old.replace("300.00", "301.00") + old)
    rows = table(parsed, "sensors")
    np.testing.assert_array_equal(rows["value"], [290, np.nan, 291, 298])
    assert [line for line, _ in parsed.problems] == [3, 4, 5]


def test_values_whose_date_line_is_lost_do_not_join_the_entry_before(read):
    entry = "2023_069_00\nFri Mar 10 00:05:07 UTC 2023\n101 +3.0e+01\n"
    parsed = read("temperature.log", entry + "101 +9.0e+01\n102 +9.0e+01\n")
    assert list(table(parsed, "sensors")["value"]) == [303.15]
    assert len(parsed.problems) == 2


def test_a_file_of_damage_lists_a_bounded_number_of_problems(read):
    parsed = read("w.txt", "2017:001:00:00:00 rack_temp 300.00 Kelvin\n" + "junk\n" * 1500)
    assert parsed.problems[1000:] == [(None, "500 more problems are not listed")]


def test_metadata_typed_on_windows(tmp_path):
    text = (
        "Calkit: \u201cAGILENT_85033E\u201d\r\ncalkit_match_resistance: 49,98 Ohm\r\n"
        "date: 26.11.2019\r\nbase: &base {a: yes}\r\ncopy: {<<: *base}\r\n"
        "measurements:\r\n\tresistance_f:\r\n\t\t07: 50.1\r\n\t\t08: 50.2\r\n\t\t010: 50.3\r\n"
        "\tresistance_m: 50\r\n"
    )
    (tmp_path / "Definition.YML").write_bytes(text.encode("utf-16"))
    assert parse(tmp_path / "Definition.YML").metadata == {
        "calkit": "AGILENT_85033E",
        "calkit_match_resistance": 49.98,
        "date": "2019-11-26",
        "base": {"a": True},
        "copy": {"a": True},
        "measurements": {"resistance_f": {"7": 50.1, "8": 50.2, "10": 50.3}, "resistance_m": 50},
    }


def test_the_last_quadrant_of_a_far_field_leaves_out_360(read):
    parsed = read("b_271-360.txt", samples.far_field_text(np.zeros((1, 3, 5)), (300, 330, 360)))
    assert list(table(parsed, "beams")["azimuth_deg"]) == [300, 330]


def test_an_export_with_a_frequency_column_and_cuts_through_the_zenith(read):
    rows = [
        f"{freq},{theta},{phi},{2 + theta / 90}"
        for freq in (0.06, 0.05)
        for phi in (0, 90)
        for theta in (-90, 0, 90)
    ]
    text = "\n".join(['"Freq [GHz]","Theta [deg]","Phi [deg]","rETotal [V]"', *rows, ""])
    beam = table(read("b.csv", text), "beams")
    assert list(beam["freq_mhz"]) == [50] * 4 + [60] * 4
    assert beam["gain"][:4].tolist() == [[9, 4], [9, 4], [1, 4], [1, 4]]


@pytest.mark.parametrize(
    ("header", "gain"),
    [
        ("Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]   Abs(Phi  )[dBi   ]", 100),
        ("theta_deg phi_deg gain", 20),
        ("A far field", 20),
    ],
)
def test_headers_of_a_cst_file(read, header, gain):
    rows = [f"{theta} {phi} 20.0 1.0" for phi in (0, 120, 240, 360) for theta in (0, 90, 180)]
    parsed = read("afarfield (f=40) [1].txt", "\n".join([header, "-----", *rows, ""]))
    assert table(parsed, "beams")["gain"].tolist() == [[gain, gain]] * 3


def test_empty_cells_of_a_flag_table_are_null(read):
    text = "Time UTC;Freq (MHz);Flagged\n01/02/2016 03:04;;TRUE\n;50,5;0\n"
    rows = table(read("f.csv", text, date_order="dmy"), "imported_flags")
    assert rows["time_utc"].astype("datetime64[m]").astype(str).tolist() == [
        "2016-02-01T03:04",
        "NaT",
    ]
    np.testing.assert_array_equal(rows["freq_mhz"], [np.nan, 50.5])


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.pkl", b"\x80\x04\x95", "pickle"),
        ("a.xlsx", b"PK", "save the sheet as CSV"),
        ("a.png", b"\x89PNG\0\0\0\r", "binary"),
        ("environment.yaml", b"name: edges\n", "text in no known format"),
        ("a.csv", b"freq,kelvin\n50,1000\n51,900\n52,800\n", "2 columns"),
    ],
)
def test_other_files_are_left_alone(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    assert parse(tmp_path / name) is None
    assert reason in why_unread(source_of(tmp_path / name))
