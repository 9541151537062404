"""No plug-in's table can break anything but its own run."""

import pytest

from tests import tiny as campaign
from tests.catalog.support import stock
from tests.support import cli, rows

pytestmark = pytest.mark.real_writes

PLUGIN = """
from edges_archive import Spectra, step
from edges_archive.analysis.pipeline import Output

@step(version="1")
def note(spectra: Spectra) -> Output:
    return Output(tables={{"notes": {columns}}})
"""
VERSIONS = {
    "numbers": "{'filename': ['a.acq'], 'level': [1.5], 'run': [7]}",
    "lists": "{'level': [[1.0, 2.0]], 'odd \"name\".x': [True], 'Level': [3]}",
    "text": "{'level': ['high'], 'file_row_number': [1], 'empty': [None]}",
}


def test_columns_of_any_name_or_type_break_nothing(tiny, tmp_path):
    (tmp_path / "noted.toml").write_text(campaign.RECIPE.replace("[fit]", "[note]"))
    for name, columns in VERSIONS.items():
        (tmp_path / "plugin.py").write_text(PLUGIN.format(columns=columns))
        options = ("--name", name, "--plugin", tmp_path / "plugin.py", "--workers", 1)
        assert "catalog" not in cli("run", tiny.path, tmp_path / "noted.toml", *options).stderr

    assert {("notes",), ("fits",)} <= set(rows(tiny, "SHOW TABLES"))
    own = "SELECT filename, level + 1, run_1 FROM notes WHERE run = 'numbers'"
    assert rows(tiny, own) == [("a.acq", 2.5, 7)]
    every = "SELECT run, level FROM notes ORDER BY run"
    expected = [("lists", "[1.0, 2.0]"), ("numbers", "1.5"), ("text", "high")]
    assert rows(tiny, every) == expected
    with stock(tiny) as client:
        assert client.execute(every).fetchall() == expected
    assert rows(tiny, "FROM notes WHERE run = 'tiny'") == []
    assert "notes" in [view.name for view in tiny._catalog().views()]
    assert tiny.verify().ok
    tiny.report("text", out=tmp_path / "report.html")
