"""Compiled kernels, and the cache of their machine code."""

import os
import subprocess
import sys

import numpy as np
import pytest

from edges_archive.store._compiled import compiler, kernel, kernel_helper, linking
from edges_archive.store._support import code_cache as cache

HELPER = """
from edges_archive.store._compiled import kernel_helper

@kernel_helper
def bump(value):
    return value + {step}
"""
KERNEL = """
from edges_archive.store._compiled import kernel
from constants import SCALE
from helper import bump

@kernel()
def compute(value):
    return bump(value) * SCALE
"""


@kernel_helper
def _square(value):
    return value * value


@kernel()
def _sum_of_squares(rows, divisor, is_negative):
    total = 0.0
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            total += _square(rows[i, j])
    return -total / divisor if is_negative else total / divisor


def test_a_kernel_takes_arrays_of_any_layout_and_plain_or_numpy_numbers():
    rows = np.arange(24.0).reshape(4, 6)
    assert _sum_of_squares(rows, 2, False) == (rows**2).sum() / 2
    assert _sum_of_squares(rows, np.int32(2), np.True_) == -(rows**2).sum() / 2
    assert _sum_of_squares(rows[::-2, 1::2], 2, False) == (rows[::-2, 1::2] ** 2).sum() / 2
    with pytest.raises(ArithmeticError, match="_sum_of_squares"):
        _sum_of_squares(rows, 0, False)
    with pytest.raises(TypeError, match="not list"):
        _sum_of_squares([[1.0]], 1, False)


def _curve(values):
    return np.exp(values[0]) + np.sqrt(values[1])


@pytest.mark.parametrize("trouble", [None, "another machine", "missing symbol", "no compiler"])
def test_a_kernel_may_call_the_c_library_and_falls_back_on_numba(monkeypatch, tmp_path, trouble):
    fallbacks, dispatcher = [], compiler.numba_dispatcher
    monkeypatch.setattr(
        compiler, "numba_dispatcher", lambda one: fallbacks.append(one) or dispatcher(one)
    )
    if trouble == "another machine":
        monkeypatch.setattr(linking, "is_supported", lambda: False)
    elif trouble == "missing symbol":
        monkeypatch.setattr(linking, "_undefined_symbols", lambda _: ["no_such_function"])
    elif trouble == "no compiler":
        monkeypatch.setattr(cache, "_cache_folders", lambda _: [tmp_path])
        monkeypatch.setattr(compiler, "compile_kernel", None)
    assert kernel()(_curve)(np.array([1.0, 4.0])) == pytest.approx(np.e + 2, rel=1e-15)
    assert bool(fallbacks) == bool(trouble or not linking.is_supported())


@pytest.mark.parametrize("is_direct", [True, False])
def test_an_edit_to_a_helper_or_a_constant_in_another_file_compiles_the_kernel_again(
    tmp_path, is_direct
):
    def result(step, scale):
        (tmp_path / "helper.py").write_text(HELPER.format(step=step))
        (tmp_path / "constants.py").write_text(f"SCALE = {scale}")
        script = "import sys, main; print(main.compute(1), 'numba' in sys.modules)"
        if not is_direct:
            script = f"import platform; platform.machine = lambda: 'arm64'; {script}"
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    (tmp_path / "main.py").write_text(KERNEL)
    assert result(step=1, scale=10) == ["20", "True"]
    assert result(step=1, scale=10) == ["20", str(not is_direct)]
    assert result(step=2, scale=10) == ["30", "True"]
    assert result(step=2, scale=11) == ["33", "True"]


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """An install and a home in which no folder can be made, even by root."""
    (tmp_path / "file").touch()
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "file"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / "file"


def test_with_a_read_only_install_and_home_the_cache_is_a_private_temporary_folder(read_only):
    code = b"code"
    cache.write_cached(read_only, "name", code)
    assert cache.read_cached(read_only, "name") == code
    (read_only.parent / f"edges-archive-kernels-{os.getuid()}").chmod(0o777)
    assert cache.read_cached(read_only, "name") is None


def test_with_nowhere_to_write_nothing_is_cached_and_nothing_fails(read_only, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(read_only))
    cache.write_cached(read_only, "name", b"code")
    assert cache.read_cached(read_only, "name") is None


def test_damaged_machine_code_is_not_loaded(read_only, tmp_path):
    cache.write_cached(tmp_path, "name", b"code")
    path = tmp_path / "__pycache__" / "name"
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.read_cached(tmp_path, "name") is None
