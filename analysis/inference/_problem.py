"""A sky model set against one spectrum: its parameters by name, and the best fit at any shape.

Amplitudes and the foreground are solved for directly. The other parameters, such as a centre or
a period, are the model's *shape*, which has to be searched for.
"""

import copy
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

import numpy as np

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.inference import _signals
from edges_archive.analysis.inference._foreground import (
    ForegroundSolver,
    InnerFit,
    LinearSolver,
    MaxSmoothSolver,
    Templates,
    coefficient_assumptions,
    foreground_span,
)
from edges_archive.analysis.inference._least_squares import without
from edges_archive.analysis.inference._nonlinear import LogPolySolver, PhysicalSolver
from edges_archive.analysis.inference._observed import Observed
from edges_archive.analysis.inference._priors import Assumed, Prior, assumed, kept_positive
from edges_archive.analysis.inference._signals import PARAMETERS, POSITIVE, WAVES, Shape, Values
from edges_archive.analysis.inference._sky_model import Component, Foreground, SkyModel
from edges_archive.analysis.models import LinearModel

# Wide enough that the wrap is never a limit.
ANY_PHASE = Prior(-540.0, 540.0)
_NOT_NEGATIVE = Prior(low=0.0)
_WIDEST_IN_BANDS = 100

_NumberOrSamples = TypeVar("_NumberOrSamples", float, Floats)


@dataclass(frozen=True)
class SignalTerm:
    """One signal of a model. ``names`` gives the reported name of each of its parameters."""

    shape: Shape
    names: Mapping[str, str]
    assumptions: Mapping[str, Assumed | None]

    @property
    def is_free_wave(self) -> bool:
        """Whether amplitude and phase can be solved for, as the multipliers of two templates."""
        given = [self.assumptions.get(key) for key in ("amplitude_k", "phase_deg")]
        return self.shape in WAVES and given == [None, None]

    @property
    def shape_keys(self) -> list[str]:
        """The parameters that its templates depend on."""
        solved = ("amplitude_k", "phase_deg") if self.is_free_wave else ("amplitude_k",)
        return [key for key in self.names if key not in solved]

    def is_like(self, other: "SignalTerm") -> bool:
        """Say whether two signals could change places without changing the model."""
        return self.shape == other.shape and self.assumptions == other.assumptions

    def own(self, values: Values) -> Values:
        """Pick this signal's values from the model's, by their plain names."""
        return {key: values[name] for key, name in self.names.items() if name in values}

    def templates(self, freq_mhz: Floats, values: Values) -> list[Floats]:
        """Return the curves of which the signal is a sum."""
        if self.is_free_wave:
            return _signals.sine_and_cosine(self.shape, freq_mhz, self.own(values))
        return [_signals.unit_curve(self.shape, freq_mhz, self.own(values))]

    def curve(self, freq_mhz: Floats, values: Values) -> Floats:
        """Return the signal."""
        return _signals.curve(self.shape, freq_mhz, self.own(values))


class FitProblem:
    """One model and one spectrum.

    ``assumptions`` has every parameter of the signals, with None where nothing is assumed.
    ``fixed_shape`` and ``free_shape`` have those that the templates depend on.
    """

    def __init__(self, model: SkyModel, seen: Observed) -> None:
        self.model, self.seen = model, seen
        self.terms = _signal_terms(model, seen)
        self.coefficients = coefficient_assumptions(model)
        self.assumptions = {
            name: term.assumptions[key] for term in self.terms for key, name in term.names.items()
        }
        self.free = [name for name, one in self.assumptions.items() if not isinstance(one, float)]
        free_terms = [one for one in self.coefficients if not isinstance(one, float)]
        self.n_parameters = len(self.free) + len(free_terms)
        if seen.n_channels <= self.n_parameters:
            raise ValueError(
                f"{model} has {self.n_parameters} parameters, too many for {seen.n_channels} "
                "usable channels"
            )
        self.fixed_shape: dict[str, float] = {}
        self.free_shape: dict[str, Prior] = {}
        for term in self.terms:
            for key in term.shape_keys:
                assumption = term.assumptions[key]
                if isinstance(assumption, float):
                    self.fixed_shape[term.names[key]] = assumption
                else:
                    self.free_shape[term.names[key]] = assumption or ANY_PHASE
        # Weighs normal priors against the data. An unknown one is estimated as the fit goes on.
        self.noise_k = seen.noise_k or 0.0
        self._solver = _solver_for(model, seen)

    @property
    def has_normal_priors(self) -> bool:
        """Whether the best fit depends on the level of the noise."""
        priors = [*self.assumptions.values(), *self.coefficients]
        return any(isinstance(prior, Prior) and prior.sigma for prior in priors)

    @property
    def has_like_terms(self) -> bool:
        """Whether two signals could change places without changing the model."""
        return any(first.is_like(second) for first, second in combinations(self.terms, 2))

    @property
    def main_amplitude(self) -> str:
        """The name of the amplitude of the first dip, or else of the first signal."""
        return self.terms[_main_component(self.model)].names["amplitude_k"]

    def with_scale(self, values: Mapping[str, _NumberOrSamples]) -> dict[str, _NumberOrSamples]:
        """Add the parameter ``scale``, if the model asks for it."""
        if self.model.scale_of_k and self.terms and self.main_amplitude in values:
            return {**values, "scale": values[self.main_amplitude] / self.model.scale_of_k}
        return dict(values)

    def in_order(self, values: Mapping[str, float]) -> dict[str, float]:
        """Sort signals that the model cannot tell apart, by their centres or periods."""
        ordered = dict(values)
        for term in self.terms:
            alike = [one for one in self.terms if one.is_like(term)]
            found = [one.own(values) for one in alike]
            found.sort(key=lambda own: float(own.get("centre_mhz", own.get("period_mhz", 0))))
            for key, value in found[alike.index(term)].items():
                ordered[term.names[key]] = float(value)
        return ordered

    def solve_foreground(self) -> InnerFit:
        """Fit the foreground alone."""
        none = Templates(np.empty((len(self.seen.root), 0)), [], self.noise_k)
        solver = _solver_for(self.model, self.seen)
        best = solver.solve(none)
        for other in solver.other_minima(none):
            best = min(best, other.solve(none), key=lambda fit: fit.cost)
        return best

    def at_other_minima(self, shape: Values) -> list["FitProblem"]:
        """Return this problem with its foreground started in each other minimum that it has."""
        problems = []
        for solver in self._solver.other_minima(self.templates(shape)):
            problems.append(copy.copy(self))
            problems[-1]._solver = solver
        return problems

    def templates(self, shape: Values, *, positive: bool = False) -> Templates:
        """Return the templates at a shape. ``positive`` keeps free dips from being negative."""
        columns, assumptions = [], list[Assumed | None]()
        for term in self.terms:
            curves = term.templates(self.seen.freq_mhz, shape)
            columns += curves
            amplitude = term.assumptions["amplitude_k"]
            if positive and amplitude is None and term.shape not in WAVES:
                amplitude = _NOT_NEGATIVE
            assumptions += [amplitude] * len(curves)
        matrix = np.column_stack(columns) if columns else np.empty((len(self.seen.root), 0))
        return Templates(matrix, assumptions, self.noise_k)

    def solve(self, templates: Templates) -> InnerFit:
        """Fit the foreground and the amplitudes."""
        return self._solver.solve(templates)

    def solve_at(self, shape: Values) -> InnerFit:
        """Fit the foreground and the amplitudes, at a shape."""
        return self.solve(self.templates(shape))

    def values(self, shape: Mapping[str, float], fit: InnerFit) -> dict[str, float]:
        """Return all the signals' parameters, in the order in which they are reported."""
        values = dict(shape)
        multipliers = iter(fit.multipliers.tolist())
        for term in self.terms:
            amplitude, assumption = term.names["amplitude_k"], term.assumptions["amplitude_k"]
            values[amplitude] = next(multipliers)
            if term.is_free_wave:
                sine, cosine = values[amplitude], next(multipliers)
                values[amplitude] = math.hypot(sine, cosine)
                values[term.names["phase_deg"]] = math.degrees(math.atan2(cosine, sine))
            elif assumption is not None:
                values[amplitude] = within(values[amplitude], assumption)
        return {name: values[name] for name in self.assumptions}

    def signal_k(self, values: Values) -> Floats:
        """Return the sum of the signals."""
        freq_mhz = self.seen.freq_mhz
        return sum((term.curve(freq_mhz, values) for term in self.terms), np.zeros(len(freq_mhz)))

    def slopes(self, values: Mapping[str, float], names: list[str]) -> Floats:
        """Return the whitened derivatives of the signal, with a column for each parameter."""
        freq_mhz = self.seen.freq_mhz
        slopes = np.empty((len(freq_mhz), len(names)))
        for term in self.terms:
            for key, name in term.names.items():
                if name in names:
                    step = 1e-5 * (values[name] if key in POSITIVE else 1)
                    above = term.curve(freq_mhz, {**values, name: values[name] + step})
                    below = term.curve(freq_mhz, {**values, name: values[name] - step})
                    slopes[:, names.index(name)] = (above - below) / (2 * step)
        return self.seen.whiten(slopes)

    def foreground_span(self, fit: InnerFit) -> Floats:
        """Return an orthonormal basis of what the foreground can take up, about a fit."""
        return foreground_span(self.seen, fit, self.coefficients, self.noise_k)

    def free_slopes(self, values: Mapping[str, float], fit: InnerFit) -> Floats:
        """Return the slopes by each free parameter, less what the foreground takes up of them.

        Rows beyond the channels stand for normal priors.
        """
        span = self.foreground_span(fit)
        slopes = self.slopes(values, self.free)
        slopes = without(span, np.pad(slopes, ((0, len(span) - len(slopes)), (0, 0))))
        priors = [self.assumptions[name] for name in self.free]
        weights = [prior_weight(prior, self.noise_k) for prior in priors]
        return np.vstack([slopes, np.diag(weights)]) if any(weights) else slopes


def prior_weight(assumption: Assumed | None, noise_k: float) -> float:
    """Return the whitened residual that a unit's departure from a normal prior is worth."""
    if isinstance(assumption, Prior) and assumption.sigma:
        return noise_k / assumption.sigma
    return 0.0


def within(value: float, assumption: Assumed) -> float:
    """Return a value that rounding may have taken just past its limits, put back on them."""
    if isinstance(assumption, Prior):
        low, high = assumption.limits
        return min(max(value, low), high)
    return assumption


def _solver_for(model: SkyModel, seen: Observed) -> ForegroundSolver:
    """Return the solver for a model's foreground."""
    foreground, assumptions = model.foreground, coefficient_assumptions(model)
    if isinstance(foreground, LinearModel):
        return LinearSolver(foreground, seen, assumptions)
    if isinstance(foreground, Foreground) and foreground.basis == "maxsmooth":
        return MaxSmoothSolver(foreground, seen, assumptions)
    if (seen.data_k[seen.used] <= 0).any():
        raise ValueError(f"the {foreground} foreground needs temperatures above zero")
    if isinstance(foreground, Foreground):
        return LogPolySolver(foreground, seen, assumptions)
    return PhysicalSolver(seen, assumptions)


def _main_component(model: SkyModel) -> int:
    """Return the place of the signal whose parameters have plain names: the first dip, if any."""
    dips = [place for place, one in enumerate(model.components) if one.shape not in WAVES]
    return dips[0] if dips else 0


def _signal_terms(model: SkyModel, seen: Observed) -> list[SignalTerm]:
    terms = []
    shapes_seen: Counter[str] = Counter()
    for place, component in enumerate(model.components):
        shapes_seen[component.shape] += 1
        number = shapes_seen[component.shape]
        label = component.name or component.shape + (f"_{number}" if number > 1 else "")
        prefix = "" if place == _main_component(model) and not component.name else f"{label}."
        keys = PARAMETERS[component.shape]
        assumptions = {key: _assumption(key, component, model, seen) for key in keys}
        _check_against_band(component.shape, assumptions, seen)
        terms.append(SignalTerm(component.shape, {key: prefix + key for key in keys}, assumptions))
    names = [term.names["amplitude_k"] for term in terms]
    if len(set(names)) < len(names):
        raise ValueError("two signals of the sum have the same name")
    return terms


def _assumption(key: str, component: Component, model: SkyModel, seen: Observed) -> Assumed | None:
    given = getattr(component, key)
    if given is None:
        given = getattr(model, key)
    if given is None and key == "centre_mhz":
        low, high = seen.band_mhz
        # The wing of a resonance reaches well into the band from outside it.
        given = (low / 2, 1.5 * high) if component.shape == "resonance" else (low, high)
    if given is None:
        return None
    if isinstance(given, Prior) and key in POSITIVE:
        return kept_positive(given)
    return assumed(given)


def _check_against_band(
    shape: Shape, assumptions: Mapping[str, Assumed | None], seen: Observed
) -> None:
    """Refuse a signal that these channels cannot show, which is most often a wrong unit."""
    low, high = seen.band_mhz
    spacing = float(np.diff(seen.freq_mhz).min(initial=high - low))
    data = f"the data ({low:g}-{high:g} MHz, in channels of {spacing:.3g} MHz)"
    for key in ("centre_mhz", "width_mhz", "period_mhz"):
        assumption = assumptions.get(key)
        if assumption is None:
            continue
        least, most = _likely_range(assumption)
        if key == "centre_mhz":
            reach = 10 if shape == "resonance" else 1
            if most < low / reach or least > high * reach:
                raise ValueError(f"centre_mhz is outside {data}")
        elif least > _WIDEST_IN_BANDS * (high - low):
            raise ValueError(f"{key} of {least:g} is far wider than {data}; give it in MHz")
        elif most < spacing / 2:
            raise ValueError(f"{key} of {most:g} is too narrow for {data}; give it in MHz")


def _likely_range(assumption: Assumed) -> tuple[float, float]:
    if not isinstance(assumption, Prior):
        return assumption, assumption
    low, high = assumption.limits
    if assumption.mean is None or assumption.sigma is None:
        return low, high
    reach = 5 * assumption.sigma
    return max(low, assumption.mean - reach), min(high, assumption.mean + reach)
