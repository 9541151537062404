"""What must hold for every text format: round trips, other ways of saving, cuts and damage."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edges_archive.store._support.errors import BadFileError
from tests.ingest.formats_samples import WRITERS
from tests.ingest.formats_support import assert_same_tables, parse, table

each_format = pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1 title": lambda text: f"Mesures de l'été\n\n{text}".encode("latin-1"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 3).encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n ,,\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "decimal commas": lambda text: decimal_commas(text).encode(),
    "typeset minus": lambda text: text.replace(" -", " \u2212").encode(),
    "dos end mark": lambda text: text.encode() + b"\x1a",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def read(folder, sample, data):
    (folder / sample.name).write_bytes(data)
    return parse(folder / sample.name)


def read_or_refuse(folder, sample, data):
    try:
        return read(folder, sample, data)
    except BadFileError as error:
        message = str(error)
    assert message.startswith(sample.name)
    assert len(message.splitlines()) == 1
    return None


def records(parsed):
    """Return every row of every table, but for readings that are null because they were lost."""
    found = set()
    for name in parsed.tables:
        columns = table(parsed, name)
        for row in zip(*(values.tolist() for values in columns.values()), strict=True):
            if name != "sensors" or not np.isnan(row[2]):
                found.add(repr((name, row)))
    return found


@each_format
@quick
@given(seed=seeds)
def test_reading_gives_what_was_written(folder, writer, seed):
    sample = writer(np.random.default_rng(seed))
    parsed = read(folder, sample, sample.text.encode())
    assert (parsed.kind, parsed.problems) == (sample.kind, [])
    columns = table(parsed, sample.table)
    for name, expected in sample.columns.items():
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(columns[name], expected, rtol=1e-14, atol=1e-15)
        else:
            np.testing.assert_array_equal(columns[name], expected)


@each_format
def test_other_ways_of_saving_give_the_same_rows(folder, writer):
    sample = writer(np.random.default_rng(1))
    clean = read(folder, sample, sample.text.encode())
    for way, save in SAVED.items():
        parsed = read(folder, sample, save(sample.text))
        assert parsed is not None, way
        assert parsed.problems == [], way
        assert_same_tables(parsed, clean)


@each_format
def test_a_missing_last_line_end_loses_nothing_but_in_the_coded_log(folder, writer):
    sample = writer(np.random.default_rng(2))
    whole = records(read(folder, sample, sample.text.encode()))
    lost = whole - records(read(folder, sample, sample.text.rstrip().encode()))
    assert len(lost) == (sample.kind == "temperature_log")


@each_format
@settings(quick, max_examples=2)
@given(seed=seeds, share=st.floats(0, 1))
def test_a_cut_file_gives_whole_records_or_a_refusal(folder, writer, seed, share):
    sample = writer(np.random.default_rng(seed))
    data = sample.text.encode()
    whole = records(read(folder, sample, data))
    middle = int(share * len(data))
    for size in {*range(len(data) - 18, len(data)), *range(middle, middle + 18)}:
        parsed = read_or_refuse(folder, sample, data[:size])
        assert parsed is None or records(parsed) <= whole, data[:size]


@each_format
@settings(quick, max_examples=25)
@given(seed=seeds, place=st.integers(0, 10**6), junk=st.sampled_from([b"x", b"\0", b"\xff", b"?"]))
def test_a_damaged_byte_never_changes_a_value(folder, writer, seed, place, junk):
    sample = writer(np.random.default_rng(seed))
    data = sample.text.encode()
    clean = read(folder, sample, data)
    digits = [found.start() for found in re.finditer(rb"\d", data)]
    at = digits[place % len(digits)]
    parsed = read_or_refuse(folder, sample, data[:at] + junk + data[at + 1 :])
    if parsed is not None:
        assert records(parsed) <= records(clean)
        assert records(parsed) == records(clean) or parsed.problems


@each_format
@settings(quick, max_examples=15)
@given(seed=seeds, place=st.floats(0, 1), length=st.integers(0, 30), junk=st.binary(max_size=8))
def test_any_damage_gives_tables_or_a_refusal(folder, writer, seed, place, length, junk):
    sample = writer(np.random.default_rng(seed))
    data = sample.text.encode()
    at = int(place * len(data))
    parsed = read_or_refuse(folder, sample, data[:at] + junk + data[at + length :])
    assert parsed is None or records(parsed)
