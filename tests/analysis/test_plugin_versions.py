"""Whatever could change a plug-in's result changes its version, and nothing else need."""

import linecache
import os
import re
import subprocess
import sys
from unittest import mock

import pytest

from edges_archive import ArchiveError, RecipeError
from edges_archive.analysis.pipeline._definition import (
    REGISTRY,
    find_step,
    load_plugin_file,
    plugin_source,
    source_hash,
)
from tests.support import value

HEADER = """
import dataclasses, enum, functools, os
from pathlib import Path
import numpy as np
from astropy import units as u
from edges_archive import step
from edges_archive.analysis.models import LinearModel
"""
# What stands outside the step, and the expression in it that reads that. N is the edited number.
PLACES = {
    "dict of arrays": ("K = {'a': np.array([N, 1.0])}", "K['a'][0]"),
    "long array": ("K = [np.r_[np.ones(2000), N, np.ones(2000)]]", "K[0][2000]"),
    "shape": ("K = np.ones(12).reshape(N, -1)", "len(K)"),
    "default": ("K = N\ndef factor(k=K):\n    return k", "factor()"),
    "keyword default": ("K = N\ndef factor(*, k=K):\n    return k", "factor()"),
    "class attribute": ("class K:\n    gain = N", "K.gain"),
    "method": ("class A:\n    def f(self):\n        return N\nclass B(A): pass\nK = B()", "K.f()"),
    "property": ("class A:\n    @property\n    def f(self):\n        return N\nK = A()", "K.f"),
    "static method": ("class K:\n    @staticmethod\n    def f():\n        return N", "K.f()"),
    "dataclass": ("@dataclasses.dataclass\nclass K:\n    gain: float = N", "K().gain"),
    "enum": ("class K(enum.Enum):\n    A = N", "K.A.value"),
    "set": ("K = {'a', 'b', 'c', N}", "len(K)"),
    "poly1d": ("K = np.poly1d([N, 0])", "K(1)"),
    "linear model": ("K = LinearModel('poly', N)", "K.terms"),
    "quantity": ("K = N * u.K", "K.to_value(u.K)"),
    "unit": ("K = 1 * u.K**N", "K.unit.powers[0]"),
    "partial": ("K = functools.partial(np.multiply, N)", "K(1)"),
    "cache": ("@functools.cache\ndef factor():\n    return N", "factor()"),
    "lambda": ("K = [lambda: 1,\n     lambda: N]", "K[1]()"),
    "bound method": ("K = np.random.default_rng(N).normal", "K()"),
    "vectorised": ("K = np.vectorize(lambda x: N * x)", "K(1)"),
    "library function": ("K = [np.sin, np.cos][N - 2]", "K(1)"),
    "function attribute": ("def f():\n    return f.k\nf.k = N", "f()"),
    "by name": ("K = N", "globals()['K']"),
    "environment": ("os.environ['PLUGIN_GAIN'] = 'N'", "float(os.environ['PLUGIN_GAIN'])"),
}


@pytest.fixture(autouse=True)
def _forget_plugins():
    with mock.patch.dict(REGISTRY), mock.patch.dict(os.environ):
        yield


def plugin_text(outside, factor):
    # The outside comes last, as it may: a step's globals are read when it runs.
    return (
        f"{HEADER}\n@step\ndef scale(spectra):\n"
        f"    return spectra.replace(data=spectra.data * {factor})\n\n{outside}\n"
    )


def version_of(path, text):
    path.write_text(text)
    load_plugin_file(path)
    return find_step("scale").version


def edited(place, number):
    outside, factor = PLACES[place]
    return plugin_text(re.sub(r"\bN\b", number, outside), factor)


@pytest.mark.parametrize("place", PLACES)
def test_an_edited_number_changes_the_version_wherever_it_is(tmp_path, place):
    versions = [version_of(tmp_path / "mine.py", edited(place, n)) for n in ("2", "3", "2")]
    assert versions[0] != versions[1]
    assert versions[0] == versions[2]


def test_a_version_is_the_same_in_another_process_and_folder(tmp_path):
    names = [f"{number}.py" for number in range(len(PLACES))]
    here = [version_of(tmp_path / n, edited(p, "2")) for n, p in zip(names, PLACES, strict=True)]
    (tmp_path / "moved").mkdir()
    for name in names:
        (tmp_path / name).rename(tmp_path / "moved" / name)
    script = (
        "import sys, pathlib\n"
        "from edges_archive.analysis.pipeline._definition import find_step, load_plugin_file\n"
        "for name in sys.argv[1:]:\n"
        "    load_plugin_file(pathlib.Path(name))\n"
        "    print(find_step('scale').version)"
    )
    command = [sys.executable, "-c", script, *names]
    there = subprocess.check_output(command, cwd=tmp_path / "moved", text=True).split()
    assert dict(zip(PLACES, there, strict=True)) == dict(zip(PLACES, here, strict=True))


@pytest.mark.parametrize(
    ("outside", "factor"),
    [
        ("import plugin_helper", "plugin_helper.K"),
        ("from plugin_helper import factor", "factor()"),
        ("def f():\n    import plugin_helper\n    return plugin_helper.K", "f()"),
        ("", "np.loadtxt(Path(__file__).with_name('gain.txt'))"),
        ("GAIN = Path(__file__).parent / 'gain.txt'", "np.loadtxt(GAIN)"),
    ],
)
def test_an_edited_module_or_data_file_changes_the_version(tmp_path, monkeypatch, outside, factor):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    versions = []
    for number in (2, 3, 2):
        (tmp_path / "plugin_helper.py").write_text(f"K = {number}\ndef factor():\n    return K\n")
        (tmp_path / "gain.txt").write_text(f"{number}\n")
        versions.append(version_of(tmp_path / "mine.py", plugin_text(outside, factor)))
        sys.modules.pop("plugin_helper", None)
    assert versions[0] == versions[2] != versions[1]


def test_a_readers_keyword_default_is_part_of_its_version():
    def reader_with(gain):
        def read(source, *, factor=gain):
            return factor

        return read

    assert source_hash(reader_with(2)) != source_hash(reader_with(3))


def test_a_simple_plugin_keeps_the_version_that_format_1_gave_it(tmp_path):
    text = (
        "import numpy as np\nfrom edges_archive import step\n\nGAIN = 2.0\n\n\n"
        "def factor():\n    return np.sqrt(GAIN)\n\n\n"
        "@step(elementwise=True, reads=lambda settings: (70, 80))\n"
        "def scale(spectra, *, offset_k: float = 1.0):\n"
        "    return spectra.replace(data=spectra.data * factor() + offset_k)\n"
    )
    assert version_of(tmp_path / "mine.py", text) == "1+33e978599b11"


def test_code_that_was_edited_but_not_loaded_again_is_not_taken_for_the_edit(tmp_path):
    path = tmp_path / "mine.py"
    of_edit = version_of(path, plugin_text("", "3"))
    version_of(path, plugin_text("", "2"))
    path.write_text(plugin_text("", "3"))
    linecache.clearcache()
    assert find_step("scale").version != of_edit


def run_scaled(archive, **settings):
    keys = {"step": "scale", "before": "average", **settings}
    changes = {f"scale.{key}": setting for key, setting in keys.items()}
    return archive.run(archive.path.parent / "tiny.toml", settings=changes, workers=1)


def test_a_value_changed_after_the_definition_is_recomputed(tiny, tmp_path):
    level = "SELECT avg(temperature_k) FROM final_spectra"
    before = value(tiny, level)
    version_of(tmp_path / "mine.py", plugin_text("K = {'a': np.array([2.0])}", "K['a']"))
    run_scaled(tiny)
    assert not run_scaled(tiny).computed
    find_step("scale").function.__globals__["K"]["a"][0] = 3.0
    run_scaled(tiny)
    assert value(tiny, level) == pytest.approx(3 * before)


def test_a_file_that_a_setting_names_is_part_of_the_version(tiny, tmp_path):
    text = plugin_text("", "np.loadtxt(path)").replace("(spectra)", "(spectra, *, path: str)")
    version_of(tmp_path / "mine.py", text)
    gain = tmp_path / "gain.txt"
    gain.write_text("2\n")
    run_scaled(tiny, path=str(gain))
    assert not run_scaled(tiny, path=str(gain)).computed
    gain.write_text("3\n")
    assert run_scaled(tiny, path=str(gain)).computed


def test_postponed_annotations_and_a_dataclass_reach_the_workers(tiny, tmp_path):
    text = (
        "from __future__ import annotations\n"
        "from dataclasses import dataclass\nfrom edges_archive import Spectra, step\n\n"
        "@dataclass(frozen=True)\nclass Gain:\n    factor: float = 1.0\n\n"
        "@step\ndef scale(spectra: Spectra, *, gain: Gain = Gain()) -> Spectra:\n"
        "    return spectra.replace(data=spectra.data * gain.factor)\n"
    )
    version_of(tmp_path / "mine.py", text)
    level = "SELECT avg(temperature_k) FROM final_spectra"
    before = value(tiny, level)
    settings = {"scale.step": "scale", "scale.after": "average", "scale.gain.factor": 2}
    tiny.run(tmp_path / "tiny.toml", settings=settings, workers=2)
    assert value(tiny, level) == pytest.approx(2 * before)
    source = plugin_source(find_step("scale").function)
    assert (source.name, source.text) == ("mine.py", text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1\ndef f(:\n", r"SyntaxError: .*\(mine.py, line 2\)"),
        ("import numpy\n\nnumpy.ones(-1)\n", r"negative .*\(mine.py, line 3\)"),
        ("import sys\nsys.exit(0)\n", r"SystemExit: 0 \(mine.py, line 2\)"),
    ],
)
def test_a_file_that_does_not_load_names_its_line(tmp_path, text, message):
    with pytest.raises(ArchiveError, match=message):
        version_of(tmp_path / "mine.py", text)


@pytest.mark.parametrize("slip", ["spectra.dta", "np.ones(3) + np.ones(2)", "{}['x']"])
def test_a_slip_in_a_step_names_its_file_and_line(tiny, tmp_path, slip):
    text = plugin_text(f"def factor(spectra):\n    return {slip}", "factor(spectra)")
    version_of(tmp_path / "mine.py", text)
    with pytest.raises(RecipeError, match=rf"step scale.*\(mine.py, line {text.count(chr(10))}\)"):
        run_scaled(tiny)


@pytest.mark.parametrize(
    ("options", "result", "message"),
    [
        ("reads=lambda settings: settings['band']", "spectra", r"KeyError.*mine.py, line"),
        ("check=lambda settings: 1 / 0", "spectra", r"ZeroDivisionError.*mine.py, line"),
        ("reads=lambda settings: 70", "spectra", "two frequencies"),
        ("", "np.ones(3, bool)", r"its flags have shape \(3,\)"),
        ("", "{'level': 5}", "must be a dict of columns"),
    ],
)
def test_a_slip_in_a_steps_options_or_result_is_one_line(tiny, tmp_path, options, result, message):
    text = f"{HEADER}\n@step({options})\ndef scale(spectra):\n    return {result}\n"
    version_of(tmp_path / "mine.py", text)
    with pytest.raises(RecipeError, match=f"step scale.*{message}"):
        run_scaled(tiny)
