"""Roles from paths, and the warnings that need several files."""

import shutil

import pytest

from edges_archive import Archive
from edges_archive.ingest._discovery.role_names import is_ignored
from tests.ingest.formats_support import role

LAB = "Receiver01_25C_2019_11_26_040_to_200MHz"
OLDER = "Receiver01_2019_11_26_040_to_200MHz/25C"


def picked(found, *names):
    return tuple(found.get(name) for name in names)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("Ambient01/External02.s1p", ("ambient", "device", 1, 2)),
        ("AmbientLoad/Open01.s1p", ("ambient", "open", None, 1)),
        ("Hot_Load_2/match1.S1P", ("hot_load", "match", 2, 1)),
        ("LongCableOpen01/Open01.s1p", ("open", "open", 1, 1)),
        ("LongCableShort01/Short01.s1p", ("short", "short", 1, 1)),
        ("cable_open/external_01.s1p", ("open", "device", None, 1)),
        ("AntSim201/Match01.s1p", ("simulator2", "match", 1, 1)),
        ("antsim2/Load01.s1p", ("simulator2", "match", None, 1)),
        ("simulator1_03/Short01.s1p", ("simulator1", "short", 3, 1)),
        ("NoiseSource01/External01.s1p", ("noise_source", "device", 1, 1)),
        ("ReceiverReading02/ReceiverReading01.s1p", ("receiver", "device", 2, 1)),
        ("SwitchingState01/ExternalMatch01.s1p", ("switch", "external_match", 1, 1)),
    ],
)
def test_standard_sweeps(path, expected):
    found = role(f"/disk/{LAB}/S11/{path}", "vna")
    assert picked(found, "source", "sweep", "run_number", "repeat_number") == expected
    shared = ("standard", LAB, path.partition("/")[0])
    assert picked(found, "layout", "observation", "sweep_set") == shared


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("S11/ReceiverReading03/LNA.s1p", ("receiver", "device", "ReceiverReading03")),
        ("S11/ReceiverReading03/load.s1p", ("receiver", "match", "ReceiverReading03")),
        ("S11/InternalSwitch/27degC/short.S1P", ("switch", "short", "27degC")),
        ("S11/InternalSwitch/27degC/load_input.S1P", ("switch", "external_match", "27degC")),
        ("S11.7z/S11/LongCableOpen/open.S1P", ("open", "open", "LongCableOpen")),
        ("S11/LongCableOpen/open_input.S1P", ("open", "device", "LongCableOpen")),
        (
            "S11/SemiRigidCableHotLoad/load_sr_REPETITION_2_0dBm_500av.S1P",
            ("cable", "match", "SemiRigidCableHotLoad"),
        ),
        ("AntennaS11/a_input2_20151208_031334.s1p", ("antenna", "short", "AntennaS11")),
        ("AntennaS11.7z/AntennaS11/a_input4.s1p", ("antenna", "device", "AntennaS11")),
    ],
)
def test_sweeps_of_the_2015_release(path, expected):
    found = role(f"/disk/zenodo/{path}", "vna")
    assert picked(found, "source", "sweep", "sweep_set") == expected
    assert picked(found, "layout", "observation") == ("release2015", "zenodo")


@pytest.mark.parametrize(
    ("path", "kind", "expected"),
    [
        ("z/Spectra/HotLoad_01_2015_246_04_00_00_lab.acq", "acq", ("hot_load", None, "z")),
        ("z/Resistance/LongCableShorted.csv", "thermistor", ("short", None, "z")),
        ("z/Resistance/AntSim3/log.csv", "thermistor", ("simulator3", None, "z")),
        ("z/S11/InternalSwitch/27degC/metadata.yaml", "metadata", ("switch", "27degC", "z")),
        (
            "z/AntennaS11/voltage_20151208_031334.txt",
            "switch_voltage",
            ("antenna", "AntennaS11", "z"),
        ),
        (f"{LAB}/definition.yaml", "metadata", (None, None, LAB)),
        (f"{LAB}/metadata.yaml", "metadata", (None, None, LAB)),
        (f"{OLDER}/definition.yaml", "metadata", (None, None, LAB)),
        (f"{OLDER}/Notes.txt", "notes", (None, None, LAB)),
        (f"{OLDER}/S11/HotLoad/Open01.s1p", "vna", ("hot_load", "HotLoad", LAB)),
        (f"{OLDER}/Spectra/Ambient_01_2019_329_lab.acq", "acq", ("ambient", None, LAB)),
        ("autumn/35C/Resistance/Ambient.csv", "thermistor", ("ambient", None, "autumn_35C")),
        ("my lab/definition.yaml", "metadata", (None, None, "my lab")),
        (f"{LAB}.zip/S11/Ambient01/Open01.s1p", "vna", ("ambient", "Ambient01", LAB)),
        ("2022_319_14_hot.tmp", "temperature_log", ("hot_load", "2022_319_14", "2022_319_14")),
    ],
)
def test_the_files_of_an_observation_share_it(path, kind, expected):
    assert picked(role(f"/{path}", kind), "source", "sweep_set", "observation") == expected


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("S", (None, "short")),
        ("short", ("short", "device")),
        ("L", (None, "match")),
        ("lna_O", ("receiver", "open")),
        ("lna", ("receiver", "device")),
        ("ant", ("antenna", "device")),
    ],
)
def test_edges3_sweeps(label, expected):
    found = role(f"/disk/2022_319_14_{label}.s1p", "vna")
    assert picked(found, "source", "sweep") == expected
    assert picked(found, "sweep_set", "time_utc") == ("2022_319_14", "2022-11-15T14:00:00")


@pytest.mark.parametrize(
    ("path", "header", "expected"),
    [
        ("/pxspec.acq", None, ("low", "antenna")),
        ("/slow/highlights/sky_01.acq", None, ("low", "antenna")),
        ("/mro/mid/2018/2018_146_00.acq", None, ("mid", "antenna")),
        ("/mro/low/2020/2020_001_00_00_00_low2.acq", "low2", ("low2", "antenna")),
        ("/mro/hot/2023/x.acq", "edges3", ("edges3", "hot_load")),
        ("/x.acq", "amb", ("edges3", "ambient")),
        ("/2023_070_12_43_06_hot.acq", None, ("edges3", "hot_load")),
        ("/mro/ant/2023/x.acq", None, ("edges3", "antenna")),
        ("/sample.acq", "lab", ("lab", None)),
        ("/AntSim2_01_2019_336_21_53_11_lab.acq", "lab", ("lab", "simulator2")),
        ("/o/Spectra/Ambient_2015_245_02.acq", None, ("lab", "ambient")),
    ],
)
def test_raw_spectra(path, header, expected):
    assert picked(role(path, "acq", header), "instrument", "source") == expected


@pytest.mark.parametrize(
    ("path", "kind", "expected"),
    [
        ("/lab/spe_loadr.txt", "averaged_spectrum", ("low", "ambient")),
        ("/edges3-2022-316/raw/sphot_load.txt", "averaged_spectrum", ("edges3", "hot_load")),
        ("/raw/sphot_load.txt", "averaged_spectrum", (None, "hot_load")),
        ("/low/spambient.txt", "averaged_spectrum", ("low", "ambient")),
        ("/ant_named_columns.txt", "reflection_table", (None, "antenna")),
        ("/expected/spamb.txt", "averaged_spectrum", (None, None)),
        ("/mean.txt", "averaged_spectrum", (None, None)),
        ("/S11_blade_low_band_2015_342_03_14.txt.csv", "vna", ("low", "antenna")),
        ("/expected/s11ant.csv", "legacy_s11", (None, None)),
        ("/s11_db.s1p", "vna", (None, None)),
        ("/loss/low/ground.txt", "loss_table", ("low", "ground")),
        ("/mid_antenna_loss.txt", "loss_table", ("mid", "antenna")),
    ],
)
def test_files_outside_any_layout(path, kind, expected):
    assert picked(role(path, kind), "instrument", "source") == expected


def test_the_users_options_win():
    found = role("/x.acq", "acq", "amb", instrument="mid", source="LongCableOpen")
    assert picked(found, "instrument", "source") == ("mid", "open")
    log = "/Ambient_01_2019_329_16_02_35_lab.csv"
    assert role(log, "thermistor")["time_utc"] == "2019-11-25T23:02:35"
    assert role(log, "thermistor", utc_offset_hours=8)["time_utc"] == "2019-11-25T08:02:35"


def test_what_is_ignored():
    ignored = ["Ambient01.old/Open01.s1p", "a.s1p.INVALID", "a.old.s1p", "__MACOSX/a", "._a.s1p"]
    assert all(is_ignored(path.split("/")) for path in ignored)
    assert not any(is_ignored([name]) for name in ("old_resistance_file.csv", "cold.s1p", "old"))


@pytest.fixture
def lab(data, tmp_path):
    """A copy of the 2019 observation's metadata, and of one load."""
    for pattern in ("**/*.yaml", "[RS]*/Ambient_*"):
        for path in (data / "lab-2019" / LAB).glob(pattern):
            copy = tmp_path / path.relative_to(data / "lab-2019")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    return tmp_path / LAB


def doubts(lab, *paths, **options):
    archive = Archive(lab.parent / "archive", create=True)
    assert not archive.ingest(paths, workers=1, **options).refused
    query = "SELECT message FROM problems WHERE line IS NULL ORDER BY message"
    return archive.sql(query)["message"].to_pylist()


def test_a_wrong_zone_is_noticed_when_the_spectra_arrive(lab):
    assert doubts(lab, lab / "Resistance", utc_offset_hours=0) == []
    (message,) = doubts(lab, lab / "Spectra")
    assert "do not overlap the spectra" in message
    assert "--utc-offset-hours -7" in message


def test_the_winner_among_metadata_is_recorded(lab):
    receiver, switch = doubts(lab, lab)
    assert "50.0045 ohm" in receiver
    assert receiver.endswith("so 49.98 ohm is used")
    assert switch.endswith("so 50.12 ohm is used")


def test_rival_metadata_and_keys_that_are_not_applied(lab):
    (lab / "definition.yaml").write_text("entirely_invalid: true\n")
    (lab / "S11/SwitchingState01/metadata.yml").write_text("temperature: 20\n")
    rival, ignored = doubts(lab, lab / "S11", lab / "definition.yaml")
    assert "disagree on temperature" in rival
    assert "entirely_invalid" in ignored


def test_a_doubt_that_a_correction_settles_is_dropped(lab):
    assert len(doubts(lab, lab)) == 2
    metadata = lab / "S11/ReceiverReading01/metadata.yaml"
    metadata.write_bytes(metadata.read_bytes().replace(b"49.98", b"50.0045"))
    (switch,) = doubts(lab, metadata)
    assert switch.endswith("so 50.12 ohm is used")
