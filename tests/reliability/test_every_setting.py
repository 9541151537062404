"""Every setting of every step can change a result, and one that cannot with the others says so.

The recipes of ``step_numbers`` are run once, to catch real inputs for each step. Each setting is
then given other values, made from its type, until the step's output changes.
"""

import dataclasses
import typing
from unittest import mock

import numpy as np
import pytest

from edges_archive import Spectra
from edges_archive.analysis.pipeline import steps
from edges_archive.analysis.pipeline._definition import Step, canonical, collecting_warnings
from edges_archive.analysis.pipeline._planning import SelectedNight
from tests.reliability import step_numbers
from tests.reliability.setting_trials import (
    COMPANIONS,
    DECIDE_REFUSAL,
    FIRST_INPUTS,
    INPUTS,
    MORE_RECIPES,
    STARTS,
    VALUES,
    uneven,
    write_thermistor_log,
)


@dataclasses.dataclass
class Call:
    inputs: list
    settings: dict


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    archive = step_numbers.archive_of_inputs(tmp_path_factory.mktemp("settings"))
    raw = archive.path.with_name("raw")
    write_thermistor_log(raw)
    assert not archive.ingest(raw, workers=1).refused
    return archive


@pytest.fixture(scope="module")
def calls(archive):
    """A call of each step for each way that the recipes use it."""
    caught, call = {}, Step._call

    def catching(step, inputs, settings):
        if step.reduces:
            inputs = [list(inputs[0]), *inputs[1:]]
        plain = canonical(dict(settings))
        use = repr((plain, [type(one) for one in inputs]))
        caught.setdefault(step.name, {}).setdefault(use, Call(inputs, plain))
        return call(step, inputs, settings)

    with (
        mock.patch.object(Step, "_call", catching),
        mock.patch.dict(step_numbers.RECIPES, MORE_RECIPES),
    ):
        step_numbers.measure(archive)
    return caught


def other_values(kind, value):
    """Yield values of a type that differ from one value."""
    for option in (kind, *typing.get_args(kind)):
        if typing.get_origin(option) is typing.Literal:
            yield from (choice for choice in typing.get_args(option) if choice != value)
    if isinstance(value, bool):
        yield not value
    elif isinstance(value, int):
        yield from (value + 2, value - 1, 1, 10 * value)
    elif isinstance(value, float):
        yield from (1.1 * value + 0.1, value / 100, 100 * value, -90.0, 90.0)
    elif isinstance(value, dict) and "terms" in value:
        yield value | {"terms": value["terms"] + 2}
    elif isinstance(value, list) and len(value) == 2 and all(type(v) is float for v in value):
        low, high = value
        yield from ([low + (high - low) / 3, high], [low, high - (high - low) / 2])


def arrays_of(output):
    found = dict(output.notes)
    for table, columns in output.tables.items():
        found |= {f"{table}.{key}": values for key, values in columns.items()}
    if spectra := output.spectra:
        found |= {key: getattr(spectra, key) for key in ("data", "nsamples", "model", "flagged")}
        found |= {**spectra.aux, "facts": str(dataclasses.asdict(spectra.facts))}
    return found


def differ(first, second):
    try:
        np.testing.assert_equal(first, second)
    except (AssertionError, ValueError):
        return True
    return False


class Trial:
    """Calls one step on its caught inputs, with some settings changed."""

    def __init__(self, step, call):
        self.step = step
        self.inputs = list(call.inputs)
        if step.takes_spectra:
            spectra = Spectra.join(call.inputs[0]) if step.reduces else call.inputs[0]
            spectra = INPUTS.get(step.name, uneven)(spectra)
            self.inputs[0] = [spectra] if step.reduces else spectra
        elif step.name in FIRST_INPUTS:
            self.inputs[0] = FIRST_INPUTS[step.name](call.inputs[0])
        self.start = call.settings | STARTS.get(step.name, {})
        self._results = {}

    def result(self, changes):
        """Return the output's arrays and the warnings, or None if the settings are refused."""
        if repr(changes) not in self._results:
            try:
                with collecting_warnings() as warnings:
                    settings = self.step.checked(self.start | changes)
                    output = self.step.apply(self.step.name, self.inputs, settings)
                self._results[repr(changes)] = arrays_of(output), warnings + output.warnings
            except ValueError:
                self._results[repr(changes)] = None
        return self._results[repr(changes)]

    def values(self, key, others):
        given = VALUES.get(f"{self.step.name}.{key}", VALUES.get(key, []))
        if key in self.step.verdict_settings:
            # Limits that must reject every row, or none.
            given = [*given, -89.0, 89.0, 1e-9, 1e9, 304.9, 1.0]
        return [*given, *other_values(self.step.settings[key].type, (self.start | others)[key])]

    def effective_value(self, key, others):
        """Return a list with a value that changes the output, given other settings, or []."""
        before = self.result(others)
        for value in self.values(key, others):
            after = self.result(others | {key: value})
            if before and after and differ(before[0], after[0]):
                return [value]
            if key in DECIDE_REFUSAL and (before is None) != (after is None):
                return [value]
        return []


def fault_of(key, trials):
    for trial in trials:
        others = COMPANIONS.get(f"{trial.step.name}.{key}", {})
        if not (found := trial.effective_value(key, others)):
            continue
        alone = trial.result({key: found[0]})
        if others and alone and key not in DECIDE_REFUSAL:
            is_idle = not differ(alone[0], trial.result({})[0])
            if is_idle and not any(key in warning for warning in alone[1]):
                return f"{key} is ignored in silence without {others}"
        return None
    return f"{key} never takes effect"


@pytest.mark.parametrize("name", sorted(set(steps.__all__) - step_numbers.WITHOUT_PRODUCTS))
def test_every_setting_takes_effect_or_says_that_it_does_not(calls, name):
    step = getattr(steps, name)
    if not step.settings:
        assert step.checked({}) == {}
        return
    trials = [Trial(step, call) for call in calls[name].values()]
    faults = [fault for key in step.settings if (fault := fault_of(key, trials))]
    assert not faults, f"{name}: " + "; ".join(faults)


def test_every_setting_of_the_choice_of_calibrations_takes_effect(archive):
    step = steps.nearest_calibration
    night = SelectedNight("2022-11-17", np.datetime64("2022-11-17T12:00"), "edges3")
    spectra, sweeps, _ = (archive.files(spec.default) for spec in step.inputs[1:])

    def chosen(**settings):
        return step.function([night], spectra, sweeps, None, **step.checked(settings)).choices

    values = {"max_days": 0.5, "max_antenna_days": 0.5, "measured": ["hot_load"]}
    assert values.keys() == step.settings.keys()
    assert [key for key, value in values.items() if chosen(**{key: value}) == chosen()] == []


def test_a_setting_that_is_never_used_is_noticed():
    def careless(spectra, *, gain: float = 1.0, offset_k: float = 0.0):
        return spectra.replace(data=spectra.data * gain)

    call = Call([Spectra([70, 80], [2, 1])], {"gain": 1.0, "offset_k": 0.0})
    trial = Trial(Step(careless), call)
    assert fault_of("gain", [trial]) is None
    assert fault_of("offset_k", [trial]) == "offset_k never takes effect"
