"""What is assumed of a parameter before a fit: a fixed value, limits, or a distribution."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

from edges_archive.analysis._basics import plain_by_name

Range = tuple[float, float]
# Marks a field that is left out of a step's id, and of its recipe, while it has its default.
OPTIONAL = {"added": True}
_STANDARD_NORMAL = NormalDist()


@dataclass(frozen=True)
class Prior:
    """What is known of a parameter before the fit, in the parameter's own unit.

    Parameters
    ----------
    low, high : float, optional
        Limits that the parameter stays within. With no ``sigma``, it is uniform between them.
    mean, sigma : float, optional
        The mean and standard deviation of a normal prior. Give both or neither.
    log : bool
        Make the prior uniform in the parameter's logarithm. It needs two positive limits.

    Raises
    ------
    ValueError
        If the values do not describe a prior.

    Examples
    --------
    >>> Prior(mean=0.5, sigma=0.2, low=0).limits
    (0.0, inf)
    """

    low: float | None = field(default=None, metadata=OPTIONAL)
    high: float | None = field(default=None, metadata=OPTIONAL)
    mean: float | None = field(default=None, metadata=OPTIONAL)
    sigma: float | None = field(default=None, metadata=OPTIONAL)
    log: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        numbers = (self.low, self.high, self.mean, self.sigma)
        given = [number for number in numbers if number is not None]
        if not given or not all(map(math.isfinite, given)):
            raise ValueError("a prior needs finite values for low, high, or mean and sigma")
        if (self.mean is None) != (self.sigma is None):
            raise ValueError("a normal prior needs both mean and sigma")
        if self.sigma is not None and self.sigma <= 0:
            raise ValueError(f"a prior's sigma must be positive, not {self.sigma:g}")
        low, high = self.limits
        if low >= high:
            raise ValueError(f"a prior's low, {low:g}, must be below its high, {high:g}")
        if self.mean is not None and not low <= self.mean <= high:
            raise ValueError(f"a prior's mean, {self.mean:g}, must be within its limits")
        if self.log and (self.sigma is not None or low <= 0 or high == math.inf):
            raise ValueError("a log prior needs a positive low and high, and no sigma")

    @property
    def limits(self) -> Range:
        """The lower and upper limits, which are infinite where none was given."""
        low = -math.inf if self.low is None else float(self.low)
        high = math.inf if self.high is None else float(self.high)
        return low, high


# How a user gives a parameter: a number fixes it, and a range bounds it.
Given = float | Range | Prior
# The same, once a range has been made a prior.
Assumed = float | Prior


def checked_given(name: str, given: object) -> Given:
    """Return a number, a range or a prior, with any quantity in the unit that ends ``name``."""
    if isinstance(given, Mapping):
        return Prior(**given)
    if isinstance(given, Prior):
        return given
    value = plain_by_name(name, given)
    if not isinstance(value, list):
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite")
        return float(value)
    if len(value) != 2 or not value[0] < value[1]:
        raise ValueError(f"{name} = {value} must be a number, or a lower and an upper limit")
    low, high = float(value[0]), float(value[1])
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    return Prior(low if math.isfinite(low) else None, high if math.isfinite(high) else None)


def assumed(given: Given) -> Assumed:
    """Return a range as a uniform prior, and anything else as it is."""
    return Prior(*given) if isinstance(given, tuple) else given


def is_proper(prior: Prior) -> bool:
    """Say whether a prior has a finite integral, which sampling needs."""
    return prior.sigma is not None or (prior.low is not None and prior.high is not None)


def kept_positive(prior: Prior) -> Prior:
    """Cut off a normal prior just above zero, for a parameter such as a width."""
    if prior.low is None and prior.mean is not None:
        return dataclasses.replace(prior, low=1e-3 * prior.mean)
    return prior


def quantile(prior: Prior, share: float) -> float:
    """Return the value below which a share of a proper prior lies."""
    low, high = prior.limits
    if prior.mean is not None and prior.sigma is not None:
        below, above = (
            _STANDARD_NORMAL.cdf((end - prior.mean) / prior.sigma) for end in (low, high)
        )
        probability = min(max(below + share * (above - below), 1e-300), 1 - 1e-16)
        return prior.mean + prior.sigma * _STANDARD_NORMAL.inv_cdf(probability)
    if prior.log:
        return low * (high / low) ** share
    return low + share * (high - low)
