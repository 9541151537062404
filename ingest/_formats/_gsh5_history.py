"""What the spectra of a GSH5 file are, from its unit and from the steps in its history."""

import json
from typing import NamedTuple

import yaml

from edges_archive.analysis import Facts
from edges_archive.analysis._basics import (
    FACTS_OF_GSH5_UNIT,
    RAW_CYCLES,
    facts_from_json,
    facts_to_json,
)
from edges_archive.ingest._text import number

# The function that our own exports name in their history. Its parameters hold the facts.
_EXPORT = "edges_archive.export"
_MAX_CHARACTERS = 1 << 20

# Functions of read-acq and edges-analysis, by what they do.
_READS_RAW_CYCLES = "read_acq_to_gsdata"
_AVERAGE_ROWS = ("lst_bin", "average_over_times", "average_multiple_objects")
_BIN_CHANNELS = ("freq_bin", "gauss_smooth")
_CORRECT_BEAM = ("apply_beam_correction", "apply_beam_factor_directly")


class Gsh5Account(NamedTuple):
    """What a file says of its spectra."""

    facts: Facts
    states_dicke_scale: bool
    is_our_export: bool


class _HistoryStep(NamedTuple):
    function: str
    parameters: dict[str, object]


def gsh5_data_unit(facts: Facts) -> str:
    """Return GSH5's name for spectra of this level."""
    for data_unit, usual in FACTS_OF_GSH5_UNIT.items():
        if usual.level == facts.level:
            return data_unit
    return "temperature"


def gsh5_history(facts: Facts) -> str:
    """Return the history of an export. pygsdata keeps it, and adds its own steps after it."""
    parameters: dict[str, object] = {"facts": facts_to_json(facts)}
    if facts.level == "approximate":
        # Under the names that edges-analysis asks for when it calibrates.
        parameters |= {"tns": facts.t_ns_k, "tload": facts.t_load_k}
    return json.dumps([{"function": _EXPORT, "message": str(facts), "parameters": parameters}])


def account_of(data_unit: str, history: str) -> Gsh5Account:
    """Follow a history, and return the facts that it and the unit support."""
    usual = FACTS_OF_GSH5_UNIT[data_unit]
    facts = usual
    states_dicke_scale = is_our_export = False
    for step in _steps(history):
        if step.function == _EXPORT and (exported := _exported_facts(step)):
            facts = exported
            states_dicke_scale = exported.level == "approximate"
            is_our_export = True
        elif step.function == _READS_RAW_CYCLES:
            facts = RAW_CYCLES
        elif step.function == "approximate_temperature":
            t_ns_k, t_load_k = (_kelvin(step.parameters.get(key)) for key in ("tns", "tload"))
            states_dicke_scale = False
            if t_ns_k is not None and t_load_k is not None and t_ns_k > 0:
                facts = facts.replace(t_ns_k=t_ns_k, t_load_k=t_load_k)
                states_dicke_scale = True
        elif step.function in _AVERAGE_ROWS:
            facts = facts.replace(rows="average")
        elif step.function in _BIN_CHANNELS:
            facts = facts.replace(counts="unknown", correlation=None, variance_factor=1.0)
        elif step.function in _CORRECT_BEAM and "beam factor" not in facts.corrections:
            facts = facts.corrected("beam factor")
        elif step.function == "apply_loss_correction":
            # The history does not say which loss it was.
            facts = facts.replace(corrections_known=False)
    if gsh5_data_unit(facts) != data_unit:
        facts = facts.replace(level=usual.level, corrections_known=usual.corrections_known)
    if facts.level != "approximate" or not states_dicke_scale:
        facts = facts.replace(t_ns_k=usual.t_ns_k, t_load_k=usual.t_load_k)
        states_dicke_scale = False
    return Gsh5Account(facts, states_dicke_scale, is_our_export)


def _steps(history: str) -> list[_HistoryStep]:
    """Return the steps of a history; none if it cannot be read."""
    if len(history) > _MAX_CHARACTERS:
        return []
    try:
        # This loader passes over pygsdata's Python tags, and gives only text, lists and dicts.
        document = yaml.load(history, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        return []
    if not isinstance(document, list):
        return []
    steps = []
    for item in document:
        if isinstance(item, dict) and isinstance(item.get("function"), str):
            parameters = item.get("parameters")
            if not isinstance(parameters, dict):
                parameters = {}
            steps.append(_HistoryStep(item["function"], parameters))
    return steps


def _exported_facts(step: _HistoryStep) -> Facts | None:
    text = step.parameters.get("facts")
    if not isinstance(text, str):
        return None
    try:
        return facts_from_json(text)
    except ValueError:
        return None


def _kelvin(value: object) -> float | None:
    if isinstance(value, str):
        return number(value)
    return None
