"""What is fitted: a foreground, one or more signals, and what is assumed of their parameters."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

from edges_archive.analysis._basics import plain_by_name
from edges_archive.analysis.inference._priors import (
    OPTIONAL,
    Given,
    Prior,
    Range,
    checked_given,
    is_proper,
)
from edges_archive.analysis.inference._signals import (
    ALL_PARAMETERS,
    PARAMETERS,
    POSITIVE,
    Shape,
    check_shape,
)
from edges_archive.analysis.models import LinearModel, TermSettings, unused_keys

ForegroundBasis = Literal[
    "poly", "edgespoly", "linlog", "linphys", "fourier", "logpoly", "maxsmooth"
]
B18_FOREGROUND = LinearModel("linphys", 5, beta=-2.55)
_PHYSICAL_TERMS = 5
# With more terms, the signs of the highest derivatives are lost in rounding.
_MOST_SMOOTH_TERMS = 15


@dataclass(frozen=True)
class Foreground(TermSettings):
    """A foreground of any basis: those of `LinearModel`, and two that are not linear.

    With x for f / ``reference_mhz``, the two are:

    - ``logpoly``: ln T is a polynomial in ln x.
    - ``maxsmooth``: T is a polynomial in x whose derivatives of order 2 and up each keep one
      sign over the band.

    Parameters
    ----------
    basis : str
        "logpoly", "maxsmooth", or a basis of `LinearModel`.
    terms : int
        The number of coefficients.
    beta, spacing, offset : float
        As for `LinearModel`. Only linear bases use them.
    axis : str
        As for `LinearModel`. Only linear bases use it.
    reference_mhz : float
        The frequency at which x is 1, in MHz.
    origin_mhz, period_mhz : float, optional
        As for `LinearModel`. Only ``fourier`` uses them.
    range_mhz : (float, float), optional
        As for `LinearModel`. Only linear bases use it.
    plus : tuple of LinearModel
        Further linear models to add to a linear basis.

    Raises
    ------
    ValueError
        If a setting is impossible.

    Examples
    --------
    >>> print(SkyModel("sinusoid", Foreground("maxsmooth", 11)))
    11-term maxsmooth + sinusoid
    """

    basis: ForegroundBasis
    plus: tuple[LinearModel, ...] = field(default=(), metadata=OPTIONAL)

    def __post_init__(self) -> None:
        if self.basis not in get_args(ForegroundBasis):
            choices = ", ".join(get_args(ForegroundBasis))
            raise ValueError(f"basis must be one of {choices}, not {self.basis!r}")
        super().__post_init__()
        object.__setattr__(self, "plus", tuple(self.plus))
        if self.plus and self.basis in ("logpoly", "maxsmooth"):
            raise ValueError(f"plus adds to a linear basis, which {self.basis} is not")
        if self.basis == "maxsmooth" and self.terms > _MOST_SMOOTH_TERMS:
            raise ValueError(f"maxsmooth takes at most {_MOST_SMOOTH_TERMS} terms")

    def __str__(self) -> str:
        return " + ".join([f"{self.terms}-term {self.basis}", *map(str, self.plus)])

    def unused_fields(self) -> dict[str, str]:
        """Say which settings this basis ignores.

        Returns
        -------
        dict
            The reason for each such setting, by its name.
        """
        return unused_keys(self)


@dataclass(frozen=True)
class Component:
    """One signal of a sum. A parameter that is left out is as the `SkyModel` gives it.

    A number fixes a parameter, a range bounds it, and a `Prior` weighs it. `Signal` gives the
    shapes and the meaning of their parameters.

    Parameters
    ----------
    shape : str
        The signal's shape.
    name : str
        What comes before its parameters' names. By default it is the shape.
    amplitude_k : float, range or Prior, optional
        The amplitude, in K.
    centre_mhz, width_mhz, period_mhz : float, range or Prior, optional
        The centre, the full width at half depth, and the period, in MHz.
    flattening, index, quality : float, range or Prior, optional
        The flattening, the damping's power of frequency, and the quality factor.
    phase_deg : float, range or Prior, optional
        The phase at 75 MHz, in degrees.

    Raises
    ------
    ValueError
        If the shape is unknown, or a parameter is impossible.
    """

    shape: Shape
    name: str = field(default="", metadata=OPTIONAL)
    amplitude_k: Given | None = field(default=None, metadata=OPTIONAL)
    centre_mhz: Given | None = field(default=None, metadata=OPTIONAL)
    width_mhz: Given | None = field(default=None, metadata=OPTIONAL)
    period_mhz: Given | None = field(default=None, metadata=OPTIONAL)
    flattening: Given | None = field(default=None, metadata=OPTIONAL)
    index: Given | None = field(default=None, metadata=OPTIONAL)
    quality: Given | None = field(default=None, metadata=OPTIONAL)
    phase_deg: Given | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        check_shape(self.shape)
        _check_parameters(self)

    def unused_fields(self) -> dict[str, str]:
        """Say which parameters this shape lacks.

        Returns
        -------
        dict
            The reason for each such parameter, by its name.
        """
        absent = [key for key in ALL_PARAMETERS if key not in PARAMETERS[self.shape]]
        return dict.fromkeys(absent, f"with shape = {self.shape!r}")


SignalSetting = Shape | Component | tuple[Shape | Component, ...]
if TYPE_CHECKING:
    ForegroundSetting = LinearModel | Foreground | Literal["physical"]
else:
    # A recipe's table must be read as one class, and Foreground has all of LinearModel's keys.
    ForegroundSetting = Foreground | Literal["physical"]


@dataclass(frozen=True)
class SkyModel:
    """Signals over a foreground. The defaults are B18's.

    A number fixes a parameter, a range bounds it, and a `Prior` weighs it. `Signal` gives the
    shapes and the meaning of their parameters.

    Parameters
    ----------
    signal : str, Component, or a sequence of them
        The signal's shape, or several signals to be summed.
    foreground : LinearModel, Foreground or "physical"
        "physical" is b0 x^(-2.5 + b1 + b2 ln x) exp(-b3 / x^2) + b4 / x^2, with x = f / 75 MHz.
    centre_mhz : float, range or Prior, optional
        The centre, in MHz. By default a dip's is within the band, and a resonance's is from half
        the lowest frequency to 1.5 times the highest.
    width_mhz : float, range or Prior
        A dip's full width at half depth, in MHz.
    flattening : float, range or Prior
        The flattening of a flattened Gaussian.
    period_mhz : float, range or Prior
        A wave's period, in MHz.
    name : str
        The model's name in results. By default it is made from the foreground and the signals.
    amplitude_k : float, range or Prior, optional
        The amplitude, in K. By default it is free.
    phase_deg : float, range or Prior, optional
        A wave's phase at 75 MHz, in degrees. By default it is free.
    index : float, range or Prior
        The power of frequency by which a damped sinusoid grows.
    quality : float, range or Prior
        A resonance's quality factor.
    coefficients : dict, optional
        A number, range or prior for any of the foreground's coefficients, named "b0", "b1", ...
    foreground_prior_k : float, optional
        For a posterior: how far each other term of the foreground may stray from its best fit,
        as an RMS in K. By default the prior is about zero, and as wide as the data's own RMS.
    band_mhz : (float, float), optional
        Fit only the channels in this band, in MHz.
    scale_of_k : float, optional
        Also report ``scale``, the amplitude over this many K, to test a published profile.

    Raises
    ------
    ValueError
        If a setting is impossible.

    Examples
    --------
    >>> print(SkyModel(("flattened_gaussian", "sinusoid"), flattening=(1, 20)))
    5-term linphys + flattened_gaussian + sinusoid
    """

    signal: SignalSetting = "flattened_gaussian"
    foreground: ForegroundSetting = B18_FOREGROUND
    centre_mhz: Given | None = None
    width_mhz: Given = (10.0, 30.0)
    flattening: Given = 7.0
    period_mhz: Given = (5.0, 30.0)
    name: str = ""
    amplitude_k: Given | None = field(default=None, metadata=OPTIONAL)
    phase_deg: Given | None = field(default=None, metadata=OPTIONAL)
    index: Given = field(default=(-5.0, 5.0), metadata=OPTIONAL)
    quality: Given = field(default=(0.5, 30.0), metadata=OPTIONAL)
    coefficients: dict[str, Given] | None = field(default=None, hash=False, metadata=OPTIONAL)
    foreground_prior_k: float | None = field(default=None, metadata=OPTIONAL)
    band_mhz: Range | None = field(default=None, metadata=OPTIONAL)
    scale_of_k: float | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        # A step's id has only the keys that an instance holds, so a default must stay unset.
        for key, check in (("signal", _checked_signal), ("foreground", _checked_foreground)):
            if key in vars(self):
                object.__setattr__(self, key, check(getattr(self, key)))
        _check_parameters(self)
        if self.coefficients is not None:
            object.__setattr__(self, "coefficients", _checked_coefficients(self))
        for key in ("foreground_prior_k", "scale_of_k"):
            value = plain_by_name(key, getattr(self, key))
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{key} must be positive, not {value:g}")
            object.__setattr__(self, key, value)
        if self.band_mhz is not None:
            band = plain_by_name("band_mhz", self.band_mhz)
            if len(band) != 2 or not band[0] < band[1]:
                raise ValueError("band_mhz must be a lower and a higher frequency")
            object.__setattr__(self, "band_mhz", tuple(band))
        names = [component.name for component in self.components if component.name]
        if len(set(names)) < len(names):
            raise ValueError("two signals of the sum have the same name")

    def __str__(self) -> str:
        shapes = [component.shape for component in self.components]
        return self.name or " + ".join([str(self.foreground), *shapes])

    @property
    def components(self) -> tuple[Component, ...]:
        """The signals that are summed. There are none for the signal "none"."""
        listed = self.signal if isinstance(self.signal, tuple) else (self.signal,)
        signals = [Component(one) if isinstance(one, str) else one for one in listed]
        return tuple(one for one in signals if one.shape != "none")

    def unused_fields(self) -> dict[str, str]:
        """Say which parameters none of the signals takes from this model.

        Returns
        -------
        dict
            The reason for each such parameter, by its name.
        """
        shapes = " + ".join(component.shape for component in self.components) or "none"
        unused = {}
        for key in ALL_PARAMETERS:
            having = [one for one in self.components if key in PARAMETERS[one.shape]]
            if not having:
                unused[key] = f"with the signal {shapes}"
            elif all(getattr(one, key) is not None for one in having):
                unused[key] = "when each signal gives its own"
        if not self.components:
            unused["scale_of_k"] = "with the signal none"
        return unused


def count_terms(foreground: ForegroundSetting) -> int:
    """Return how many coefficients a foreground has."""
    if isinstance(foreground, LinearModel):
        return foreground.n_terms
    if isinstance(foreground, Foreground):
        return foreground.terms
    return _PHYSICAL_TERMS


def is_maxsmooth(model: SkyModel) -> bool:
    """Say whether a model's foreground is maximally smooth."""
    return isinstance(model.foreground, Foreground) and model.foreground.basis == "maxsmooth"


def _checked_signal(signal: object) -> object:
    if isinstance(signal, list | tuple):
        if not signal:
            raise ValueError('signal is an empty list; for no signal, give "none"')
        return tuple(map(_checked_signal, signal))
    if isinstance(signal, Mapping):
        return Component(**signal)
    if not isinstance(signal, Component):
        check_shape(signal)
    return signal


def _checked_foreground(foreground: object) -> object:
    """Return a linear basis as a `LinearModel`, whichever class it came as."""
    if isinstance(foreground, Foreground) and foreground.basis not in ("logpoly", "maxsmooth"):
        # The constructor would fill in the keys that were not given, and so change a step's id.
        linear = object.__new__(LinearModel)
        vars(linear).update(vars(foreground))
        return linear
    if not isinstance(foreground, LinearModel | Foreground) and foreground != "physical":
        raise ValueError(
            f"a foreground is a Foreground, LinearModel or 'physical', not {foreground!r}"
        )
    return foreground


def _check_parameters(owner: Component | SkyModel) -> None:
    """Check each parameter of a signal, and store it in its plain form."""
    for key in ALL_PARAMETERS:
        if getattr(owner, key) is None:
            continue
        given = checked_given(key, getattr(owner, key))
        if isinstance(given, Prior) and key != "amplitude_k" and not is_proper(given):
            raise ValueError(f"{key} needs both a low and a high limit, or a mean and a sigma")
        least = _least_stated(given)
        if key in POSITIVE and least <= 0:
            raise ValueError(f"{key} must be positive, not {least:g}")
        object.__setattr__(owner, key, given)


def _least_stated(given: Given) -> float:
    if isinstance(given, Prior):
        return min(one for one in (given.low, given.high, given.mean) if one is not None)
    return given[0] if isinstance(given, tuple) else given


def _checked_coefficients(model: SkyModel) -> dict[str, Given]:
    count = count_terms(model.foreground)
    checked = {}
    for key, given in (model.coefficients or {}).items():
        if not re.fullmatch(r"b(0|[1-9][0-9]*)", key) or int(key[1:]) >= count:
            raise ValueError(
                f"the {model.foreground} foreground has the coefficients b0 to b{count - 1}, "
                f"not {key!r}"
            )
        checked[key] = checked_given(key, given)
    return checked
