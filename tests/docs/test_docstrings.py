"""Every public callable says what it takes and gives, and its examples run."""

import doctest
import inspect
from unittest import mock

import pytest

from docs.generate import entries_of, is_ours, public_names, sections_of
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import REGISTRY, step_reference
from edges_archive.ingest import _plugins
from tests.surface import GIVEN, PARTS, RESULTS

CALLABLES = {f"{module}.{name}": item for module, name, item in public_names() if is_ours(item)}
STEPS = {f"steps.{name}": getattr(steps, name) for name in steps.__all__}
WITH_EXAMPLES = {
    name: item
    for name, item in (CALLABLES | STEPS).items()
    if ">>>" in (inspect.getdoc(item) or "")
}


def faults_of(name, item):
    sections = sections_of(item)
    if not sections[""].strip():
        yield "has no summary"
    if inspect.isclass(item) and issubclass(item, Exception | dict):
        return
    if name.rpartition(".")[2] in (*GIVEN, *RESULTS, *PARTS):
        if "Attributes" not in sections and name.rpartition(".")[2] not in GIVEN:
            yield "has no Attributes"
        return
    if inspect.isclass(item) and "Attributes" in sections and "Parameters" not in sections:
        # A record that a function returns.
        return
    signature = inspect.signature(item)
    expected = [key for key in signature.parameters if key != "self" and not key.startswith("_")]
    entries = entries_of(sections.get("Parameters", ""))
    named = [key.strip(" *") for head, _ in entries for key in head.partition(":")[0].split(",")]
    takes_any = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
    if sorted(named) != sorted(expected) and not (takes_any and set(expected[:-1]) <= set(named)):
        yield f"documents {named}, but takes {expected}"
    yield from (f"does not explain {head}" for head, meaning in entries if not meaning)
    returns_nothing = inspect.isclass(item) or signature.return_annotation in (None, "None")
    if not returns_nothing and not {"Returns", "Yields"} & sections.keys():
        yield "does not say what it returns"


def test_docstrings_match_their_signatures():
    found = [
        f"{name} {fault}" for name, item in CALLABLES.items() for fault in faults_of(name, item)
    ]
    assert found == []


def test_every_setting_of_every_step_has_a_meaning():
    unexplained = []
    for name, step in STEPS.items():
        about = step_reference(step)
        for key in (*about.inputs, *about.settings):
            unexplained += [f"{name}.{one.name}" for one in (key, *key.fields) if not one.meaning]
    assert unexplained == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_examples_run(name, tmp_path, monkeypatch):
    item = WITH_EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    module = inspect.getmodule(getattr(item, "function", item))
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(item), dict(vars(module)), name, None, 0
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with mock.patch.dict(REGISTRY), mock.patch.dict(_plugins.REGISTRY):
        assert runner.run(example).failed == 0
