"""A linear model of frequency, and the result of fitting it."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edges_archive.analysis._basics import Floats
from edges_archive.analysis.models._solve import Factors, factorise, solve
from edges_archive.analysis.models._terms import (
    TermSettings,
    WorkingBasis,
    basis_of_sum,
    design_matrix,
    frequencies,
    repeated_constants,
    unused_keys,
)

Basis = Literal["poly", "edgespoly", "linlog", "linphys", "fourier"]


@dataclass(frozen=True)
class LinearModel(TermSettings):
    """A sum of functions of frequency, whose multipliers can be fitted.

    Term k, counted from 0, of each basis is:

    - ``poly``: x^(spacing k + offset)
    - ``edgespoly``: x^(spacing k + beta)
    - ``linlog``: x^beta (ln x)^k
    - ``linphys``: x^beta, x^beta ln x, x^beta (ln x)^2, x^(beta - 2), x^-2
    - ``fourier``: 1, cos 2 pi x, sin 2 pi x, cos 4 pi x, ...

    Adding two models with ``+`` gives a composite model, which has the terms of both.

    Parameters
    ----------
    basis : {"poly", "edgespoly", "linlog", "linphys", "fourier"}
        The family of functions.
    terms : int
        How many of them to use.
    beta : float
        The spectral index of ``edgespoly``, ``linlog`` and ``linphys``.
    spacing : float
        The step between the powers of ``poly`` and ``edgespoly``.
    offset : float
        The first power of ``poly``.
    axis : {"ratio", "ln", "log10", "unit", "centred"}
        What x is. "ratio" is f / ``reference_mhz``, and "ln" and "log10" are its logarithms.
        "unit" and "centred" map ``range_mhz`` onto [0, 1] and [-1, 1].
    reference_mhz : float
        The frequency at which the ratio is 1, in MHz.
    origin_mhz, period_mhz : float, optional
        For ``fourier``, x is (f - origin) / period. By default they are the start of
        ``range_mhz`` and 1.5 times its width.
    range_mhz : (float, float), optional
        By default, the range of the frequencies given to `fit`.
    plus : tuple of LinearModel
        Further models whose terms follow this one's. A constant term that several of them have
        is kept once.

    Raises
    ------
    ValueError
        If a setting is impossible.

    Examples
    --------
    >>> model = LinearModel("linlog", 3) + LinearModel("fourier", 3, period_mhz=12.5)
    >>> print(model, "has", model.n_terms, "terms")
    3-term linlog + 3-term fourier has 6 terms
    """

    basis: Basis
    plus: tuple["LinearModel", ...] = field(default=(), metadata={"added": True})

    def __post_init__(self) -> None:
        if self.basis not in get_args(Basis):
            choices = ", ".join(get_args(Basis))
            raise ValueError(f"basis must be one of {choices}, not {self.basis!r}")
        super().__post_init__()
        object.__setattr__(self, "plus", tuple(self.plus))
        if not all(isinstance(other, LinearModel) for other in self.plus):
            raise ValueError("plus must be a list of linear models")

    def __str__(self) -> str:
        return " + ".join([f"{self.terms}-term {self.basis}", *map(str, self.plus)])

    def __add__(self, other: "LinearModel") -> "LinearModel":
        if not isinstance(other, LinearModel):
            return NotImplemented
        return dataclasses.replace(self, plus=(*self.plus, other))

    @property
    def n_terms(self) -> int:
        """The number of coefficients, those of the models in ``plus`` included."""
        parts = _parts(self)
        return sum(part.terms for part in parts) - len(repeated_constants(parts))

    def unused_fields(self) -> dict[str, str]:
        """Say which settings this basis and axis ignore.

        Returns
        -------
        dict
            The reason for each such setting, by its name.
        """
        return unused_keys(self)

    def design(self, freq_mhz: ArrayLike) -> Floats:
        """Evaluate each term.

        Parameters
        ----------
        freq_mhz : array_like, shape (channels,)
            Frequencies, in MHz.

        Returns
        -------
        ndarray, shape (channels, n_terms)
            The design matrix.

        Raises
        ------
        ValueError
            If a term is undefined at one of the frequencies.
        """
        return design_matrix(_parts(self), frequencies(freq_mhz))

    def fit(
        self, freq_mhz: ArrayLike, data: ArrayLike, weights: ArrayLike | None = None
    ) -> "LinearFit":
        """Fit real or complex data, or each of its rows, by least squares.

        Parameters
        ----------
        freq_mhz : array_like, shape (channels,)
            Frequencies, in MHz.
        data : array_like, shape (channels,) or (rows, channels)
            The values to fit. One that is not finite gets no weight.
        weights : array_like, optional
            Inverse variances or sample counts, which multiply the squared residuals. They are
            broadcast to the data's shape.

        Returns
        -------
        LinearFit
            The coefficients, the fitted curve and the residuals.

        Raises
        ------
        ValueError
            If a row has fewer usable channels than there are terms, or the system is singular.

        Examples
        --------
        >>> fit = LinearModel("poly", 2).fit([75, 150, 225], [3.0, 5.0, 7.0])
        >>> fit.coefficients.round(6).tolist()
        [1.0, 2.0]
        """
        freq = frequencies(freq_mhz)
        if len(freq) < self.n_terms:
            raise ValueError(f"a {self} model has more terms than the {len(freq)} channels")
        factors = _factors(self, freq.tobytes())
        values = np.array(data, complex if np.iscomplexobj(data) else float)
        solution, used_weights = solve(factors, values, weights)
        fitted = np.dot(solution, factors.orthonormal.T)
        return LinearFit(self, fitted, values, used_weights, factors, solution)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The result of `LinearModel.fit`. For rows of data, each result has a leading axis of rows.

    Attributes
    ----------
    model : LinearModel
        The model that was fitted.
    fitted : ndarray
        The model at the data's frequencies, whether or not they had weight.
    """

    model: LinearModel
    fitted: NDArray[Any] = field(repr=False)
    _data: NDArray[Any] = field(repr=False)
    _weights: Floats = field(repr=False)
    _factors: Factors = field(repr=False)
    _solution: NDArray[Any] = field(repr=False)

    @property
    def residuals(self) -> NDArray[Any]:
        """The data less the model."""
        return self._data - self.fitted

    @functools.cached_property
    def coefficients(self) -> NDArray[Any]:
        """The multiplier of each term."""
        return self._working_coefficients @ self._factors.working.to_terms.T

    @functools.cached_property
    def covariance(self) -> Floats:
        """The coefficients' covariance, taking the weights as inverse variances."""
        factors = self._factors
        blocks = []
        for weights in np.atleast_2d(self._weights):
            triangle = np.linalg.qr(factors.orthonormal * np.sqrt(weights)[:, None], mode="r")
            root = factors.working.to_terms @ np.linalg.inv(triangle @ factors.triangle)
            blocks.append(root @ root.T)
        return np.reshape(blocks, (*self.fitted.shape[:-1], *factors.triangle.shape))

    @property
    def rms(self) -> Any:
        """The weighted root mean square of the residuals."""
        squares = np.where(self._weights > 0, abs(self.residuals), 0) ** 2
        return np.sqrt((self._weights * squares).sum(-1) / self._weights.sum(-1))

    def evaluate(self, freq_mhz: ArrayLike) -> NDArray[Any]:
        """Return the fitted model at any frequencies.

        Parameters
        ----------
        freq_mhz : array_like, shape (channels,)
            Frequencies, in MHz.

        Returns
        -------
        ndarray, shape (channels,) or (rows, channels)
            The model, in the data's unit.
        """
        return self._working_coefficients @ self._factors.working.columns(freq_mhz).T

    @functools.cached_property
    def _working_coefficients(self) -> NDArray[Any]:
        return np.linalg.solve(self._factors.triangle, self._solution.T).T


def working_basis(model: LinearModel, freq_mhz: Floats) -> WorkingBasis:
    """Return well-conditioned functions that span a model, for a fit with a solver of its own."""
    return _factors(model, freq_mhz.tobytes()).working


def _parts(model: LinearModel) -> list[LinearModel]:
    """Return a composite model's parts in order. Each stands for its own terms only."""
    return [model, *(part for other in model.plus for part in _parts(other))]


@functools.lru_cache(maxsize=16)
def _factors(model: LinearModel, freq_bytes: bytes) -> Factors:
    freq = np.frombuffer(freq_bytes)
    return factorise(str(model), basis_of_sum(_parts(model), freq), freq)
