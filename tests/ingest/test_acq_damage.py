"""A damaged ACQ file keeps exactly its whole cycles, and still comes back byte for byte."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edges_archive.ingest._acq import _cycles, _input, _original, _store, format_header
from edges_archive.store._support.errors import BadFileError
from tests.ingest.acq_support import START, ingest, make, store

K, LINES = make()
TEXT = b"".join(LINES)
seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)


def changed(line, old, new):
    assert old in LINES[line - 1]
    return replaced(line, LINES[line - 1].replace(old, new, 1))


def replaced(line, new):
    return [*LINES[: line - 1], new, *LINES[line:]]


# The second cycle is lines 7-12. Each case: the file, the cycles kept, the line, the cause.
SECOND = [0, 2, 3]
CASES = {
    "ends between entries": (LINES[:10], [0], 7, "ends inside a cycle; dropped 2 entries"),
    "ends after a comment": (LINES[:11], [0], 11, "no data line; dropped 3 entries"),
    "ends in a comment": ([*LINES[:6], LINES[6][:30]], [0], 7, "comment line is cut short"),
    "ends in a payload": (TEXT[:-5], [0, 1, 2], 24, "cut short at 124 of 128"),
    "first payload cut": (replaced(2, LINES[1][:-9] + b"\n"), [1, 2, 3], 2, "cut short at 120"),
    "cut with no newline": (replaced(12, LINES[11][:-9]), SECOND, 12, "cut short at 120"),
    "payload too long": (changed(10, b"\n", b"AAAA\n"), SECOND, 10, "longer than its 128"),
    "no word spectrum": (changed(10, b"spectrum", b""), SECOND, 10, "before its payload"),
    "stray character": (replaced(8, LINES[7][:-3] + b"\xe9A\n"), SECOND, 8, r"127 of the payload"),
    "padding": (replaced(8, LINES[7][:-2] + b"=\n"), SECOND, 8, "'=', is not base64"),
    "no comment": (replaced(7, b""), SECOND, 7, "no comment line"),
    "position missing": (LINES[:8] + LINES[10:], SECOND, 9, "2 comes where position 1 is due"),
    "last position missing": (LINES[:10] + LINES[12:], SECOND, 7, "no position 2"),
    "position repeated": (LINES[:10] + LINES[8:], SECOND, 11, "dropped 4 entries"),
    "first position repeated": (LINES[:8] + LINES[6:], [0, 1, 2, 3], 7, "dropped 1 entry"),
    "starts at position 1": (LINES[2:], [1, 2, 3], 1, "1 comes where position 0 is due"),
    "positions disagree": (changed(9, b"swpos 1", b"swpos 2"), SECOND, 10, "1 here but 2"),
    "stamps decrease": (changed(10, b"23:59:52", b"23:59:38"), SECOND, 9, "decrease"),
    "stamps too far apart": (changed(12, b"00:00:05", b"00:01:40"), SECOND, 11, "span 121 s"),
    "no such day": (changed(8, b"2016:250", b"2015:366"), SECOND, 8, "2015:366:23:59:39 is not"),
    "axes differ": (changed(10, b"200.000", b"100.000"), SECOND, 9, "differ in their channels"),
    "axis runs backwards": (changed(8, b"   0.000", b" 300.000"), SECOND, 8, "do not increase"),
    "no channels": (changed(7, b"nspec 32", b"nspec 0"), SECOND, 8, "nspec is 0"),
    "too many channels": (changed(7, b"nspec 32", b"nspec 9999999"), SECOND, 8, "limit"),
    "comment cut at a field": (changed(9, b"960 nspec 32", b""), SECOND, 9, "in their fields"),
    "text in a cycle": (changed(9, b"#", b"disk full\n#"), SECOND, 9, "not an ACQ entry"),
    "point lost from adcmax": (changed(9, b"0.30000", b"030000"), [0, 1, 2, 3], 9, "full scale"),
    "title": ([b"Day 250\n", TEXT], [0, 1, 2, 3], 1, "not an ACQ entry; skipped it"),
    "NULs at the end": (TEXT + bytes(50_000), [0, 1, 2, 3], 25, "NUL bytes"),
    "NULs between cycles": (changed(7, b"#", bytes(9000) + b"#"), [0, 1, 2, 3], 7, "NUL bytes"),
    "NULs in a payload": (replaced(12, LINES[11][:-9] + bytes(9)), SECOND, 12, "cut short"),
}


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_damage(case, ending):
    text, kept, line, cause = CASES[case]
    result = ingest((text if isinstance(text, bytes) else b"".join(text)).replace(b"\n", ending))
    assert result.holds(K[kept])
    assert np.array_equal(result.stored.cycles["time_utc"], START + 39 * np.array(kept))
    ((found_line, message),) = result.stored.problems
    assert cause in message
    assert found_line == line


def test_each_loss_is_a_problem_up_to_a_limit(monkeypatch):
    lines = [line[:-9] + b"\n" if number % 6 == 3 else line for number, line in enumerate(LINES)]
    assert [line for line, _ in ingest(lines).stored.problems] == [4, 10, 16, 22, None]
    monkeypatch.setattr(_cycles, "MAX_PROBLEMS", 1)
    assert ingest(lines).stored.problems[1] == (None, "3 further losses are not listed")


def test_entries_are_not_paired_across_a_header():
    result = ingest(changed(9, b"#", b";--site: mro\n#"))
    assert result.holds(K[SECOND])
    assert [line for line, _ in result.stored.problems] == [9, 10]


def test_two_minutes_and_a_leap_second_are_allowed():
    assert ingest(changed(12, b"00:00:05", b"00:01:39")).holds(K)
    assert ingest(changed(10, b"23:59:52", b"23:59:60")).holds(K)


@pytest.mark.parametrize("header", [format_header({}), b""])
def test_fastspec_entries_of_neighbouring_cycles_are_not_paired(header):
    k, lines = make(writer="fastspec")
    result = ingest([header, *lines[:2], *lines[8:]])
    assert result.holds(k[2:])
    assert "gives a cycle one stamp" in result.stored.problems[0][1]


@pytest.mark.parametrize("text", [format_header({"instrument": "mid"}), b"\n", bytes(99), LINES[0]])
def test_no_whole_cycle_is_not_a_refusal(text):
    stored = ingest(text).stored
    assert stored.problems[-1] == (None, "the file holds no whole cycle")
    assert stored.instrument == ("mid" if text.startswith(b";") else None)


def test_joined_files_keep_their_writers_channels_and_roles():
    k, lines = make(2, 64, seed=1, writer="fastspec", start=START + 3600)
    hot = format_header({"instrument": "hot"}) + b"".join(lines)
    result = ingest(TEXT[:-20] + hot + hot[:-1] + TEXT)
    assert result.holds([*K[:3], *k, *k, *K])
    stored = result.stored
    assert stored.stretches == [(0, None, None), (3, "edges3", "hot_load"), (7, None, None)]
    assert stored.cycles["n_channels"].tolist() == [32] * 3 + [64] * 4 + [32] * 4
    assert len(set(stored.cycles["fingerprint"])) == 6
    assert [line for line, _ in stored.problems] == [24, 24, 51]


@pytest.mark.parametrize("change", [bytes.upper, bytes.lower])
def test_a_change_of_letter_case_ruins_the_payloads_so_gives_no_cycle(change):
    assert ingest(change(format_header({}) + TEXT)).k == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"freq,re,im\n50,0,0\n", "day.acq: this is not an ACQ file"),
        (b"words\n" * 9000, "day.acq: this is not an ACQ file"),
        (TEXT.replace(b"nspec 32", b"nspec 262145"), "line 2: 262145 channels are more than"),
        (LINES[0] + LINES[1][:-1] + b"A" * 30_000, "line 2: the line is longer than the limit"),
        (b"".join(make(200)[1]), "more than 150 cycles"),
    ],
    ids=["table", "long text", "channels", "line", "cycles"],
)
def test_refusals_leave_no_file(tmp_path, monkeypatch, text, message):
    monkeypatch.setattr(_store, "MAX_LINE_BYTES", 10_000)
    monkeypatch.setattr(_store, "MAX_CYCLES", 150)
    (tmp_path / "day.acq").write_bytes(text)
    with pytest.raises(BadFileError, match=message):
        store(tmp_path, tmp_path / "day.acq", threads=2)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["day.acq"]


def test_long_damage_is_stored_in_parts(monkeypatch):
    monkeypatch.setattr(_original, "TEXT_BLOB_BYTES", 1 << 20)
    result = ingest([TEXT, b"A" * (3 << 20), *LINES[:2], b"\n" * (2 << 20), *LINES[2:]])
    assert result.holds([*K, *K[1:]])
    assert sum(blob.table == "acq_text" for blob in result.stored.blobs) > 3


def test_broken_utf16_comes_back():
    text = (TEXT.decode() + "\ud800x\U0001f4e1\udc00\ud800").encode("utf-16", "surrogatepass")
    assert ingest(text + b"#").holds(K)


@settings(seeded, max_examples=40)
@given(
    cycles=st.integers(1, 4),
    channels=st.integers(1, 2500),
    writer=st.sampled_from(["pxspec", "fastspec"]),
    seconds=st.integers(0, 2_000_000_000),
    read_bytes=st.integers(101, 20_000),
    encoding=st.sampled_from(["ascii", "utf-16"]),
)
def test_write_then_read_is_the_identity(cycles, channels, writer, seconds, read_bytes, encoding):
    start = np.datetime64(seconds, "s")
    k, lines = make(cycles, channels, seconds, writer, start)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_input, "READ_BYTES", read_bytes)
        result = ingest(b"".join(lines).decode().encode(encoding), threads=1 + cycles % 2)
    assert result.holds(k)
    assert result.stored.problems == []
    assert np.array_equal(result.stored.cycles["time_utc"], start + 39 * np.arange(cycles))
    assert set(result.stored.cycles["channel_width_mhz"]) == {200 / channels}


@seeded
@given(size=st.integers(9, len(TEXT)))
def test_a_cut_file_keeps_the_cycles_before_the_cut(size):
    whole, rest = divmod(size + 1, len(TEXT) // 4)
    result = ingest(TEXT[:size])
    assert result.holds(K[:whole])
    assert bool(result.stored.problems) == (rest > 1)


# One base64 character in place of another is a sound file of other values, so none is put in.
NOISE = st.sampled_from([b"\0", b"\n", b"\r", b" ", b"#", b";", b"*", b"=", b"\xff", b";--", b"."])


@seeded
@given(at=st.integers(0, len(TEXT)), size=st.integers(0, 200), noise=st.lists(NOISE, max_size=3))
def test_a_mutated_file_gives_true_cycles_and_all_the_untouched_ones(at, size, noise):
    result = ingest(TEXT[:at] + b"".join(noise) + TEXT[at + size :])
    kept = (result.stored.cycles["time_utc"] - START) // np.timedelta64(39, "s")
    assert result.holds(K[kept])
    step = len(TEXT) // 4
    assert {n for n in range(4) if (n + 1) * step <= at or n * step >= at + size} <= set(kept)
    assert len(kept) == 4 or result.stored.problems
