"""Sound ACQ files of every writer, against read-acq and the values known for the real ones."""

import codecs
import hashlib
import re

import msgspec
import numpy as np
import pytest

from edges_archive.ingest._acq import format_cycles, format_header, k_of_power, recognises
from edges_archive.store._files.parquet import to_arrow
from edges_archive.store._support.errors import DamageError
from edges_archive.store._tiles import iter_integers, iter_powers
from tests.ingest.acq_support import START, ingest, make, original, source_of, store

EDGES3 = "2023_070_12_43_06_amb.acq"


def all_powers(root, stored, reading):
    cycles = stored.cycles["cycle"]
    return np.array(next(iter_powers(root, reading, cycles, slice(None), len(cycles))))


def stamps(stored):
    times = [stored.cycles[f"time{name}_utc"].tolist() for name in ("", "_load", "_noise")]
    return [[f"{time:%Y:%j:%H:%M:%S}" for time in cycle] for cycle in zip(*times, strict=True)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_real_file_equals_read_acq_and_comes_back(data, tmp_path):
    from read_acq import decode_file

    paths = sorted(data.rglob("*.acq"))
    assert len(paths) >= 8
    for path in paths:
        stored, reading = store(tmp_path, path, threads=2)
        _, powers, theirs = decode_file(path, progress=False)
        ours = stored.cycles
        expected = np.swapaxes(powers, 1, 2)[..., 10:]
        np.testing.assert_allclose(all_powers(tmp_path, stored, reading)[..., 10:], expected, 1e-14)
        assert stamps(stored) == theirs.data["times"].astype(str).tolist()
        assert np.array_equal(np.float32(ours["adcmax"]), theirs.data["adcmax"].max(axis=1))
        assert np.array_equal(np.float32(ours["adcmin"]), theirs.data["adcmin"].min(axis=1))
        freq = ours["first_mhz"][0] + ours["channel_width_mhz"][0] * np.arange(32768)
        assert np.array_equal(freq, theirs.frequencies)
        assert ours["n_blocks"][0] == theirs.meta["nblk"]
        assert original(tmp_path, reading) == path.read_bytes()
        assert stored.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
        lines = path.read_bytes().splitlines()
        ends_on_comment = lines[-1].startswith(b"#")
        assert [line for line, _ in stored.problems] == [len(lines)] * ends_on_comment


@pytest.mark.parametrize(
    ("name", "k", "q", "described"),
    [
        ("pxspec.acq", [11114722, 7914520], 0.986104, ("pxspec", None, None, None)),
        ("sample.acq", [8754815, 7226951], -0.096372, ("fastspec", None, None, 0)),
        (EDGES3, [10050723, 7779492], 0.002182, ("fastspec", "edges3", "ambient", 0)),
    ],
)
def test_known_values(data, tmp_path, name, k, q, described):
    stored, reading = store(tmp_path, data / "formats" / name)
    assert next(iter_integers(tmp_path, reading))[0, [10, 12288]].tolist() == k
    source, load, noise = all_powers(tmp_path, stored, reading)[:, 0, 12288]
    assert (source - load) / (noise - load) == pytest.approx(q, abs=5e-7)
    drops = to_arrow("cycles", stored.cycles)["data_drops"][0].as_py()
    assert (stored.metadata["writer"], stored.instrument, stored.source, drops) == described


def test_the_header_is_kept_as_text(data, tmp_path):
    header = store(tmp_path, data / "formats" / EDGES3)[0].metadata["header"]
    keys = ["fastspec_version", "site", "num_channels", "stop_time"]
    assert [header[key] for key in keys] == ["v1.1.0", "mro", "32768 (0x8000)", ""]


def test_our_text_is_the_spectrometers(data):
    text = (data / "formats" / "pxspec.acq").read_bytes()
    result = ingest(text)
    times = [result.stored.cycles[f"time{name}_utc"][0] for name in ("", "_load", "_noise")]
    adc = {"adcmax": [[0.28123, 0.28896, 0.2637]], "adcmin": [[-0.31032, -0.27208, -0.28807]]}
    k = k_of_power(10 ** (-np.array(result.k) / 1e6))
    assert format_cycles([times], k, **adc) == text


@pytest.mark.parametrize("k", [np.zeros((1, 2, 4), int), np.full((1, 3, 4), 1 << 24)])
def test_only_spectra_are_formatted(k):
    with pytest.raises(ValueError, match="k must"):
        format_cycles(START, k)


def test_a_field_day_takes_under_45_percent(synthetic_days, tmp_path):
    path = synthetic_days / "2016_250_00.acq"
    sizes = []
    stored, _ = store(tmp_path, path, advance=sizes.append)
    assert len(stored.cycles["cycle"]) == 120
    assert sum(sizes) == stored.bytes == path.stat().st_size
    assert sum(blob.bytes for blob in stored.blobs) < 0.45 * stored.bytes


@pytest.mark.parametrize(("first", "channels"), [(0, 32768), (40.0, 100)])
def test_a_file_written_by_read_acq_ends_on_its_last_channel(tmp_path, first, channels):
    from read_acq import encode

    width = 200 / 32768
    powers = np.random.default_rng(0).uniform(1e-9, 1e-7, (3, 2, channels))
    meta = {"temperature": 0, "nblk": 7, "nfreq": channels, "freq_min": first, "freq_res": width}
    ancillary = {
        "times": np.array(["2020:366:23:59:30", "2021:001:00:00:09"]),
        "adcmax": np.full((2, 3), 0.25),
        "adcmin": np.full((2, 3), -0.25),
        "data_drops": np.arange(6).reshape(2, 3),
    }
    encode(tmp_path / "a", powers, meta | {"freq_max": first + (channels - 1) * width}, ancillary)
    stored, reading = store(tmp_path, tmp_path / "a")
    np.testing.assert_allclose(all_powers(tmp_path, stored, reading), powers, rtol=2.4e-6)
    assert recognises(source_of(tmp_path / "a"))
    assert (stored.metadata["writer"], stored.problems) == ("read-acq", [])
    assert stored.cycles["channel_width_mhz"] == pytest.approx(width, rel=1e-14)
    assert stored.cycles["data_drops"].tolist() == [3, 12]
    assert stored.cycles["night"].astype(str).tolist() == ["2020-12-31", "2021-01-01"]


@pytest.mark.parametrize("has_nspec", [True, False])
@pytest.mark.parametrize(
    ("channels", "printed", "width"),
    [
        (16384, b"0.012207 200.000", 200 / 16384),
        (65536, b"0.003052 200.000", 200 / 65536),
        (65536, b"0.003052 199.997", 200 / 65536),
        (32768, b"0.006104 199.994", 200 / 32768),
        (32768, b"0.006409 210.000", 420 / 65536),
        (32768, b"0.006409 200.000", 420 / 65536),
    ],
)
def test_legacy_axes(channels, printed, width, has_nspec):
    k, lines = make(1, channels)
    text = re.sub(rb"0\.0\d+  200\.000", printed, b"".join(lines))
    result = ingest(text if has_nspec else re.sub(rb" nspec \d+", b"", text))
    assert result.holds(k)
    assert (result.stored.cycles["channel_width_mhz"][0], result.stored.problems) == (width, [])


def test_a_width_that_fits_nothing_is_reported_once():
    k, lines = make()
    result = ingest(b"".join(lines).replace(b"6.250000", b"0.006104"))
    assert result.holds(k)
    assert set(result.stored.cycles["channel_width_mhz"]) == {6.25}
    ((line, message),) = result.stored.problems
    assert (line, "printed width is ignored" in message) == (2, True)


def test_comments_after_a_star():
    k, lines = make()
    starred = ingest([b"* a remark\n", b"".join(lines).replace(b"#", b"*")])
    free = ingest([b"* free text\n" if line.startswith(b"#") else line for line in lines])
    assert starred.holds(k)
    assert free.holds(k)
    assert starred.stored.problems == free.stored.problems == []
    assert set(starred.stored.cycles["adcmax"]) == {0.3}
    assert to_arrow("cycles", free.stored.cycles)["adcmax"].null_count == 4


RESAVED = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "cr": lambda text: text.replace(b"\n", b"\r"),
    "mixed ends": lambda text: text.replace(b"\n", b"\r\n", 7),
    "no last newline": lambda text: text[:-1],
    "blank lines": lambda text: b"\n" + text.replace(b"\n", b"\n \n"),
    "trailing space": lambda text: text.replace(b"\n", b" \t\n"),
    "tabs": lambda text: re.sub(rb"(?<=\d) +", b"\t", text),
    "end-of-file mark": lambda text: text + b"\x1a",
    "bom": lambda text: codecs.BOM_UTF8 + text,
    "latin-1": lambda text: text.decode().encode("latin-1"),
    "utf-16": lambda text: text.decode().replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.decode().encode("utf-16-be"),
    "utf-16 without mark": lambda text: text.decode().encode("utf-16-le"),
}


@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_file_gives_the_same_rows(change, tmp_path):
    k, lines = make(writer="fastspec")
    text = format_header({"instrument": "Hot"}) + ";--site: café\n".encode() + b"".join(lines)
    clean, resaved = ingest(text).stored, ingest(RESAVED[change](text))
    assert resaved.holds(k)
    assert to_arrow("cycles", resaved.stored.cycles) == to_arrow("cycles", clean.cycles)
    assert (resaved.stored.metadata, resaved.stored.problems) == (clean.metadata, [])
    assert resaved.stored.source == "hot_load"
    (tmp_path / "day.txt").write_bytes(RESAVED[change](text))
    assert recognises(source_of(tmp_path / "day.txt"))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("DAY.ACQ", b"\0" * 100, True),
        ("day.dat", b"".join(make()[1][1:]), True),
        ("notes.txt", b"Each entry starts with\n# swpos 0 and has a spectrum\n", False),
        ("setup.ini", b"; FASTSPEC settings\n[spectrometer]\n", False),
    ],
)
def test_recognition(tmp_path, name, text, expected):
    (tmp_path / name).write_bytes(text)
    assert recognises(source_of(tmp_path / name)) is expected


def test_an_original_that_does_not_add_up_is_damage(tmp_path):
    (tmp_path / "a.acq").write_bytes(b"".join(make()[1]))
    (tmp_path / "b.acq").write_bytes(b"".join(make(seed=1)[1]))
    (_, a), (_, b) = store(tmp_path, tmp_path / "a.acq"), store(tmp_path, tmp_path / "b.acq")
    for change in ({"blobs": b.blobs}, {"blobs": a.blobs[1:]}, {"bytes": 10}):
        with pytest.raises(DamageError, match="do not give back"):
            original(tmp_path, msgspec.structs.replace(a, **change))
