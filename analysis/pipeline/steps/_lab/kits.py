"""The kit behind each set of sweeps, and the internal switch of an EDGES-2 receiver."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edges_archive.analysis._basics import Complexes, Floats
from edges_archive.analysis.models import LinearModel
from edges_archive.analysis.networks import (
    Calkit,
    TwoPort,
    calkit,
    internal_switch,
    interpolate_switch,
)
from edges_archive.analysis.pipeline import File, Settings
from edges_archive.analysis.pipeline.steps._lab.files import (
    STANDARDS,
    complete_sets,
    distinct,
    listed,
    read_sweeps,
    require_same_points,
)
from edges_archive.analysis.pipeline.steps._lab.plausible import (
    MATCH_RESISTANCE,
    ROOM_TEMPERATURE,
    STANDARD_DELAY,
)

SWITCH_MODEL = LinearModel("poly", 8)
_SWITCH_SWEEPS = (*STANDARDS, *(f"external_{name}" for name in STANDARDS))
_DEFINED = {"receiver": "resistance_f", "switch": "resistance_m", "cable": "resistance_m"}
_KEYS_USED = ("calkit", "external_calkit", "calkit_match_resistance", "temperature", "measurements")
_NOMINAL = "the kit's nominal value"
_ZERO_CELSIUS_K = 273.15


@dataclass
class Kits:
    """Finds each set's standards: from the settings, its metadata.yaml, or definition.yaml."""

    files: Sequence[File]
    kit: str | Calkit | None
    match_delay_ps: float | None
    notes: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def metadata(self, sweep: File) -> Mapping[str, object]:
        """Return the metadata.yaml beside a sweep."""
        return self._document(sweep.observation, sweep.source, sweep.sweep_set)

    def standards(
        self, sweep: File, freq_mhz: Floats, resistance_ohm: float | None, setting: str
    ) -> tuple[Complexes, ...]:
        """Return the true reflections of the kit that a sweep's set was measured with."""
        said = self.metadata(sweep)
        try:
            kit = calkit(self.kit or str(said.get("external_calkit", said.get("calkit", "85033e"))))
        except ValueError as error:
            raise ValueError(f"the metadata beside {sweep.path}: {error}, or set kit") from None
        # In order of precedence.
        origins: dict[str, object] = {setting: resistance_ohm}
        if isinstance(self.kit, Calkit):
            origins["kit"] = kit.match.resistance_ohm
        origins["metadata.yaml"] = said.get("calkit_match_resistance")
        origins["definition.yaml"] = self._defined_ohm(sweep)
        origins[_NOMINAL] = kit.match.resistance_ohm
        origin = next(name for name, value in origins.items() if value is not None)
        what = f"the match resistance of {sweep.sweep_set} in {origin}"
        ohm = _number(origins[origin], what)
        if origin.endswith(".yaml"):
            MATCH_RESISTANCE.check(what, ohm)
        self.notes[f"{sweep.sweep_set}_match"] = f"{ohm:g} ohm, from {origin}"
        if origin == _NOMINAL:
            self.warnings.append(
                f"nothing gives the match resistance of {sweep.sweep_set}, so {ohm:g} ohm is "
                f"assumed; give it with the setting {setting}"
            )
        found = calkit(kit, resistance_ohm=ohm, match_delay_ps=self.match_delay_ps)
        return found.reflections(freq_mhz)

    def warn_if_invalid(self, observation: str) -> None:
        """Pass on the lab's own verdict on a whole observation."""
        if self._document(observation, None, None).get("entirely_invalid"):
            self.warnings.append(f"the definition.yaml of {observation} calls it entirely invalid")

    def _document(
        self, observation: str | None, source: str | None, sweep_set: str | None
    ) -> Mapping[str, object]:
        place = (observation, source, sweep_set)
        found = distinct(
            file
            for file in self.files
            if file.kind == "metadata" and (file.observation, file.source, file.sweep_set) == place
        )
        merged: dict[str, object] = {}
        for file in found:
            for key, value in file.metadata.items():
                if merged.setdefault(key, value) != value and key in _KEYS_USED:
                    raise ValueError(
                        f"{listed(file.path for file in found)} disagree on {key}; if one corrects "
                        "another, ingest it with --supersede or retract the old one"
                    )
        return merged

    def _defined_ohm(self, sweep: File) -> object:
        # A set that is borrowed from another campaign brings that campaign's definition.
        definition = self._document(sweep.observation, sweep.source, None)
        definition = definition or self._document(sweep.observation, None, None)
        measurements = definition.get("measurements")
        if not isinstance(measurements, Mapping):
            return None
        key, run = _DEFINED.get(str(sweep.source)), str(sweep.run_number)
        # The lab's own program puts the run number first. Files written by hand put it last.
        if isinstance(measurements.get(run), Mapping):
            return measurements[run].get(key)
        value = measurements.get(key)
        if isinstance(value, Mapping):
            return value.get(run)
        return value


@dataclass(frozen=True)
class Switch:
    """Every measurement of a receiver's internal switch, with its temperature or NaN."""

    freq_mhz: Floats
    measurements: list[TwoPort]
    measured_k: Floats
    sweep_sets: list[str]

    @classmethod
    def measured(
        cls,
        files: Sequence[File],
        kits: Kits,
        resistance_ohm: float | None,
        model: LinearModel | None,
    ) -> "Switch":
        """Solve each set of the switch's sweeps, and smooth it."""
        own = [file for file in files if file.source == "switch"]
        sets = complete_sets(own, _SWITCH_SWEEPS, kits.warnings)
        if not sets:
            raise ValueError("; ".join(["the internal switch has no whole set", *kits.warnings]))
        freq, readings = read_sweeps([file for members in sets for file in members])
        measurements = []
        for members, rows in zip(sets, np.split(readings, len(sets)), strict=True):
            standards = kits.standards(members[0], freq, resistance_ohm, "switch_match_ohm")
            found = internal_switch(list(rows[:3]), list(rows[3:]), standards)
            if model:
                found = TwoPort(*model.fit(freq, [found.s11, found.s12s21, found.s22]).fitted)
            measurements.append(found)
        kelvin = np.array([_switch_k(members[0], kits.metadata(members[0])) for members in sets])
        return cls(freq, measurements, kelvin, [str(members[0].sweep_set) for members in sets])

    def at(self, wanted_k: Any, extrapolate: bool) -> TwoPort:
        """Return the switch at one or more temperatures; with None, its only temperature."""
        known = np.unique(self.measured_k[np.isfinite(self.measured_k)])
        if wanted_k is None and len(known) > 1:
            raise ValueError(
                f"the switch was measured at {listed(f'{t:g}' for t in known)} K; "
                "say at which temperature it was used with the setting switch_k"
            )
        if wanted_k is None:
            return interpolate_switch(self.measurements, np.zeros(len(self.measured_k)), 0.0)
        if (unknown := np.isnan(self.measured_k)).any():
            name = self.sweep_sets[unknown.argmax()]
            raise ValueError(f"{name} has no metadata.yaml that gives the switch's temperature")
        return interpolate_switch(
            self.measurements, self.measured_k, wanted_k, extrapolate=extrapolate
        )

    def on(self, freq_mhz: Floats, path: str, model: LinearModel | None) -> "Switch":
        """Return the switch at a sweep's points, which without a model must be its own."""
        low, high = self.freq_mhz[[0, -1]]
        if model is None or freq_mhz[0] < low - 1e-6 or freq_mhz[-1] > high + 1e-6:
            require_same_points(self.freq_mhz, freq_mhz, "the internal switch", path)
            return self
        moved = [
            TwoPort(*model.fit(self.freq_mhz, [one.s11, one.s12s21, one.s22]).evaluate(freq_mhz))
            for one in self.measurements
        ]
        return Switch(freq_mhz, moved, self.measured_k, self.sweep_sets)


def _switch_k(sweep: File, metadata: Mapping[str, object]) -> float:
    celsius = metadata.get("temperature")
    named = re.search(r"(\d+(?:\.\d+)?)_?degc", str(sweep.sweep_set).lower())
    if named and "temperature" not in metadata:
        celsius = named[1]
    if celsius is None:
        return np.nan
    return _number(celsius, f"the temperature of {sweep.sweep_set}") + _ZERO_CELSIUS_K


def _number(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} is {value!r}, not a number") from None


def check_kit(settings: Settings) -> None:
    """Refuse an unknown kit, and a match or a switch temperature that cannot be."""
    for key, value in settings.items():
        if key.endswith("match_ohm") and value is not None:
            if not 0 < value < np.inf:
                raise ValueError(f"{key} must be positive")
            MATCH_RESISTANCE.check(key, value)
    STANDARD_DELAY.check("match_delay_ps", settings.get("match_delay_ps"))
    ROOM_TEMPERATURE.check("switch_k", settings.get("switch_k"))
    kit = calkit(settings["kit"] or "85033e", match_delay_ps=settings.get("match_delay_ps"))
    for name in STANDARDS:
        STANDARD_DELAY.check(f"kit.{name}.delay_ps", getattr(kit, name).delay_ps)


def unused_switch_settings(settings: Settings) -> dict[str, str]:
    """Say which settings of a lab folder's switch cannot take effect."""
    if settings["switch_k"] is None:
        return {"extrapolate": "without switch_k"}
    return {}
