import sys
from typing import Annotated

import numpy as np
import pytest

from edges_archive import RecipeError, SelectionError, step
from edges_archive.analysis.pipeline import Cycles, File, Output
from edges_archive.analysis.pipeline._definition import step as _step
from tests.support import cli, cli_rows, rows, value


@pytest.fixture(autouse=True)
def _forget_plugins():
    _step.find_step("adc")
    before = dict(_step.REGISTRY)
    yield
    _step.REGISTRY.clear()
    _step.REGISTRY.update(before)


def run_with(archive, name, place, workers=1, **settings):
    keys = {"step": name, "after": place, **settings}
    changes = {f"{name}.{key}": setting for key, setting in keys.items()}
    return archive.run(archive.path.parent / "tiny.toml", settings=changes, workers=workers)


def level_k(archive):
    return value(archive, "SELECT avg(temperature_k) FROM final_spectra")


def test_a_function_becomes_a_cached_step_whose_source_is_its_version(tiny):
    def define(factor):
        @step
        def scale(spectra, *, offset_k: float = 0.0):
            return spectra.replace(data=factor * spectra.data + offset_k)

    before = level_k(tiny)
    define(2.0)
    assert run_with(tiny, "scale", "average", workers=2, offset_k=1).computed
    assert level_k(tiny) == pytest.approx(2 * before + 1)
    define(2.0)
    assert not run_with(tiny, "scale", "average", offset_k=1).computed
    define(3.0)
    assert run_with(tiny, "scale", "average", offset_k=1).version == 3
    assert level_k(tiny) == pytest.approx(3 * before + 1)
    found = next(one for one in tiny.lineage("tiny").steps if one.name == "scale")
    assert (found.settings, found.inputs) == ({"offset_k": 1.0}, ("average",))
    assert list(tiny.diff("tiny@2", "tiny@3").steps) == ["scale"]


def test_a_filter_of_ones_own_runs_in_workers_and_fills_the_flags(tiny):
    @step(judge=lambda measure, *, threshold=20.0: measure >= threshold, reads="none")
    def late(spectra):
        return np.where(spectra.aux["cycle"] == 0, np.nan, spectra.aux["cycle"])

    summary = run_with(tiny, "late", "adc", workers=2, threshold=22)
    # What could not be measured is rejected too.
    query = (
        "SELECT DISTINCT cycle FROM integration_flags WHERE filter = 'late' AND flagged ORDER BY 1"
    )
    assert rows(tiny, query) == [(0,), (22,), (23,)]
    assert summary.removed["late"] == 12


def test_a_step_can_find_files_and_cycles_and_write_its_own_table(tiny):
    @step
    def census(
        raw: Annotated[list[File], "kind = 'acq'"],
        some: Annotated[Cycles, "cycle < 2"],
        absent: Annotated[File | None, "kind = 'beam'"],
    ):
        channels = next(some.chunks()).data.shape[1]
        counts = {"files": len(raw), "cycles": len(some), "channels": channels}
        return Output(tables={"census": counts}, notes={"absent": str(absent)})

    assert "absent = None" in str(run_with(tiny, "census", "adc"))
    assert rows(tiny, "SELECT run, files, cycles, channels FROM census") == [("tiny", 4, 8, 256)]
    with pytest.raises(
        SelectionError, match=r"needs one file, and finds 4: .*--set census.absent=\"path = "
    ):
        run_with(tiny, "census", "adc", absent="kind = 'acq'")
    with pytest.raises(SelectionError, match=r"census\.some finds no cycles"):
        run_with(tiny, "census", "adc", some="cycle < 0")


@pytest.mark.parametrize(
    ("body", "place", "message"),
    [
        (lambda spectra: 1 / 0, "average", "step broken, night 2016-09-01: ZeroDivisionError"),
        (lambda spectra: spectra.data, "average", "a step returns Spectra"),
        (lambda spectra: spectra.select(0), "fm", "must keep every row"),
        (lambda spectra: {"files": {"a": 1}}, "average", "cannot write a table named 'files'"),
        (lambda spectra: {"../up": {"a": 1}}, "average", "cannot name a table"),
    ],
)
def test_a_plugins_mistake_is_one_line(tiny, body, place, message):
    step(name="broken")(body)
    with pytest.raises(RecipeError, match=message):
        run_with(tiny, "broken", place)


def test_a_plugin_cannot_take_a_built_in_name():
    with pytest.raises(RecipeError, match="built-in step"):
        step(name="dicke")(lambda spectra: spectra)


def test_an_installed_package_offers_steps_by_entry_point(tiny, tmp_path, monkeypatch):
    site = tmp_path / "site"
    (site / "offered-1.dist-info").mkdir(parents=True)
    (site / "offered-1.dist-info" / "METADATA").write_text("Name: offered\nVersion: 1\n")
    (site / "offered-1.dist-info" / "entry_points.txt").write_text(
        "[edges_archive.steps]\nhalve = offered:halve\nlost = offered:lost\n"
    )
    (site / "offered.py").write_text(
        "def halve(spectra):\n    return spectra.replace(data=spectra.data / 2)\n"
    )
    monkeypatch.syspath_prepend(site)
    monkeypatch.delitem(sys.modules, "offered", raising=False)
    before = level_k(tiny)
    run_with(tiny, "halve", "average")
    assert level_k(tiny) == pytest.approx(before / 2)
    with pytest.raises(RecipeError, match="'lost' cannot be loaded"):
        run_with(tiny, "lost", "average")


def test_the_command_loads_a_plugin_file_and_sends_it_to_workers(tiny, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\nfrom edges_archive import step\n\n\n"
        "@step(elementwise=True)\ndef double(spectra):\n"
        "    return spectra.replace(data=np.multiply(spectra.data, 2))\n"
    )
    before, changes = level_k(tiny), ["--set", "double.step=double", "--set", "double.after=fm"]
    cli(
        "run",
        tiny.path,
        tmp_path / "tiny.toml",
        *changes,
        "--plugin",
        tmp_path / "mine.py",
        "--workers",
        2,
    )
    (row,) = cli_rows(tiny.path, "SELECT avg(temperature_k) AS level FROM final_spectra")
    assert float(row["level"]) == pytest.approx(2 * before)
    refusal = cli("reproduce", tiny.path, "tiny", status=1).stderr
    assert "no step function 'double' (your own need --plugin" in refusal
