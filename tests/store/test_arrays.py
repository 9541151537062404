"""Our conversions between numpy and Arrow, against pyarrow's own."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from edges_archive.store._files.arrays import arrow_array, numpy_array
from tests.support import REPOSITORY

TIMES = np.array(["2016-09-06T01:02:03.5", "NaT", "1969-12-31"] * 4, "M8[us]")
COLUMNS = [
    *(np.arange(-3, 17).astype(dtype)[::2] for dtype in ("?", "i4", "i8", "u1", "f4", "f8", ">f8")),
    np.array([1.0, np.nan, -4.0] * 4),
    np.array([0.5, np.inf]),
    np.array([2**31, 2**62 + 1]),
    np.empty(0),
    np.broadcast_to(2.0, 3),
    TIMES,
    TIMES[:1],
    TIMES.astype("M8[D]"),
    np.array(["Zoë", "", "a'b"]),
    np.array(["a", None, ""], object),
    np.array(["a", np.nan], object),
    ["a", None],
    [b"\xff\0", None, b""],
    [1, None, -7],
    [2**62 + 1, None],
    [2**70],
    [1.5, np.nan],
    [1.0],
    [1, 2.5],
    [True, False],
    [True, None],
    [None, None],
    [],
    [["a", "bc"], [], [None]],
    [[], []],
    [np.array([1.5, np.nan]), np.empty(0), np.array([-2.0])],
]
KINDS = [None, pa.bool_(), pa.int32(), pa.int64(), pa.float64(), pa.string(), pa.binary()]
KINDS += [pa.list_(pa.string()), pa.list_(pa.float64())]


def outcome(convert):
    try:
        return convert()
    except (pa.ArrowException, OverflowError):
        return None


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_both_directions_agree_with_pyarrow_refusals_included(kind):
    for values in COLUMNS:
        expected = outcome(lambda values=values: pa.array(values, kind, from_pandas=True))
        found = outcome(lambda values=values: arrow_array(values, kind))
        assert found == expected, values
        if expected is not None and not pa.types.is_list(expected.type):
            found.validate(full=True)
            for array in (found, found[1:]):
                ours, theirs = numpy_array(array), array.to_numpy(zero_copy_only=False)
                np.testing.assert_array_equal(ours, theirs, strict=True)


def test_ingesting_and_running_leave_pandas_alone(tmp_path):
    script = """
import pathlib, sys
from tests.tiny import tiny_archive
tiny_archive(pathlib.Path(sys.argv[1]), days=2)
print("pandas" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=REPOSITORY)
    assert printed.strip() == b"False"
