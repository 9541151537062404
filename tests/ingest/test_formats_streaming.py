"""Long logs are stored in parts, in bounded memory, and files over their limit are refused."""

import os
import tracemalloc

import numpy as np
import pytest

from edges_archive import Archive, BadFileError
from edges_archive.ingest._formats import _sensor_readings
from tests.ingest import formats_samples as samples
from tests.ingest.formats_support import parse, table


def weather(minutes, kelvin=lambda minute: 280 + minute % 7):
    row = "2017:{:03}:{:02}:{:02}:00 rack_temp 25.25 deg_C, ambient_temp {:.2f} Kelvin\n"
    return "".join(row.format(1 + at // 1440, at // 60 % 24, at % 60, kelvin(at)) for at in minutes)


def test_a_log_in_parts_equals_the_log_in_one(tmp_path, monkeypatch):
    order = np.random.default_rng(0).permutation(200).tolist()
    text = weather(order) + weather(range(150, 250)) + weather([7], lambda minute: 1)
    (tmp_path / "w.txt").write_text(text)
    whole = parse(tmp_path / "w.txt")
    rows = table(whole, "sensors")
    ambient_k = np.where(np.arange(250) == 7, np.nan, 280 + np.arange(250) % 7)
    np.testing.assert_array_equal(rows["value"].reshape(-1, 2).T, [ambient_k, [298.4] * 250])
    assert [line for line, _ in whole.problems] == [301]

    monkeypatch.setattr(_sensor_readings, "ROWS_PER_PART", 22)
    archive = Archive(tmp_path / "archive", create=True)
    archive.ingest(tmp_path / "w.txt", workers=1)
    stored = archive.sql("SELECT value FROM sensors ORDER BY time_utc, sensor")
    np.testing.assert_array_equal(stored["value"].to_numpy(), rows["value"])
    assert len(list((tmp_path / "archive").glob("**/sensors/**/*.parquet"))) > 20


def test_a_log_takes_less_memory_than_its_text(tmp_path, monkeypatch):
    monkeypatch.setattr(_sensor_readings, "ROWS_PER_PART", 1000)
    (tmp_path / "w.txt").write_text(weather(range(20_000)))
    tracemalloc.start()
    count = sum(len(part["value"]) for part in parse(tmp_path / "w.txt").tables["sensors"])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 40_000
    assert peak_bytes < 1.2 * (tmp_path / "w.txt").stat().st_size


def test_overlapping_thermistor_logs_that_were_joined_count_once(tmp_path):
    rows = [
        samples.thermistor_row(f"11/25/2019,1:{minute}:0", 9000 + minute) for minute in range(5)
    ]
    lines = [samples.THERMISTOR_HEADER, *rows[:4], samples.THERMISTOR_HEADER, *rows[1:], ""]
    (tmp_path / "r.csv").write_text("\n".join(lines))
    parsed = parse(tmp_path / "r.csv")
    assert list(table(parsed, "thermistor")["resistance_ohm"]) == list(range(9000, 9005))
    assert parsed.problems == [(7, "3 of the rows repeat an earlier reading, and were dropped")]


@pytest.mark.parametrize("writer", samples.WRITERS, ids=lambda writer: writer.__name__)
def test_every_text_format_refuses_a_huge_file_unread(tmp_path, writer):
    sample = writer(np.random.default_rng(0))
    path = tmp_path / sample.name
    path.write_text(sample.text + "\n" * 70_000)
    # A sparse file, which takes no room.
    os.truncate(path, 3 << 30)
    with pytest.raises(BadFileError, match=r"is 3,072 MiB, over the limit of [\d,]+ MiB"):
        parse(path)
    path.unlink()
