"""The spectrum that is fitted, and how its noise is made white."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edges_archive.analysis._basics import Bools, Floats, plain
from edges_archive.analysis.inference._priors import Range


@dataclass(frozen=True)
class Observed:
    """One spectrum, with what is known of its noise.

    ``weights`` are the user's, scaled to a mean of 1, and ``root`` evens out the noise of the
    channels. Both are 0 in a channel that is not used. ``noise_k`` is the noise after whitening,
    if it is known. ``correlation`` is the Cholesky factor of the used channels' correlation
    matrix in LAPACK's banded form, or None if they are independent.
    """

    freq_mhz: Floats
    data_k: Floats
    weights: Floats
    root: Floats
    noise_k: float | None = None
    correlation: Floats | None = None

    @property
    def used(self) -> Bools:
        """Which channels have weight."""
        return self.root > 0

    @property
    def n_channels(self) -> int:
        """How many channels have weight."""
        return int(self.used.sum())

    @property
    def band_mhz(self) -> Range:
        """The lowest and the highest frequency that is used."""
        used_mhz = self.freq_mhz[self.used]
        return float(used_mhz[0]), float(used_mhz[-1])

    @property
    def log_determinant(self) -> float:
        """The logarithm of the determinant of ``whiten``, which a likelihood must include."""
        total = float(np.log(self.root[self.used]).sum())
        if self.correlation is not None:
            total -= float(np.log(self.correlation[0]).sum())
        return total

    def whiten(self, values: Floats) -> Floats:
        """Turn a curve, or each column of curves, into one whose noise is even and independent."""
        white = values * (self.root if values.ndim == 1 else self.root[:, None])
        if self.correlation is not None and white.size:
            from scipy.linalg.lapack import dtbtrs

            used = self.used
            white[used] = dtbtrs(self.correlation, white[used], uplo="L")[0]
        return white

    def rms_k(self, residuals_k: Floats) -> float:
        """Return the weighted RMS of residuals."""
        squares = np.where(self.used, residuals_k, 0) ** 2
        return math.sqrt(self.weights @ squares / self.weights.sum())


def observe(
    freq_mhz: ArrayLike,
    data_k: ArrayLike,
    weights: ArrayLike | None,
    *,
    band_mhz: Range | None = None,
    noise_k: float | None = None,
    covariance_k2: Any = None,
) -> Observed:
    """Check a spectrum, and give no weight to values that are not finite or not in the band."""
    freq = np.asarray(plain(freq_mhz, "MHz"), float)
    data = np.asarray(plain(data_k, "K"), float)
    weight = np.ones(data.shape) if weights is None else np.asarray(weights, float)
    if freq.ndim != 1 or not freq.shape == data.shape == weight.shape:
        raise ValueError("frequencies, temperatures and weights must be rows of one length")
    if not (np.isfinite(freq) & (freq > 0)).all() or (np.diff(freq) <= 0).any():
        raise ValueError("frequencies must be positive and increasing")
    if (weight < 0).any():
        raise ValueError("weights must not be negative")
    used = np.isfinite(data) & np.isfinite(weight) & (weight > 0)
    if band_mhz is not None:
        used &= (freq >= band_mhz[0]) & (freq <= band_mhz[1])
    if not used.any():
        within = f" from {band_mhz[0]:g} to {band_mhz[1]:g} MHz" if band_mhz else ""
        raise ValueError(f"no channel{within} has a value and a weight")
    data = np.where(used, data, 0)
    if covariance_k2 is None:
        weight = np.where(used, weight, 0) / weight[used].mean()
        return Observed(freq, data, weight, np.sqrt(weight), checked_noise(noise_k))
    if noise_k is not None:
        raise ValueError("give noise_k or covariance_k2, not both")
    sigma_k, correlation = _factorised(covariance_k2, used)
    typical_k = math.sqrt(np.mean(sigma_k**2))
    root = np.zeros(len(freq))
    root[used] = typical_k / sigma_k
    return Observed(freq, data, used.astype(float), root, typical_k, correlation)


def checked_noise(noise_k: float | None) -> float | None:
    """Return a noise level as a plain number of kelvin."""
    if noise_k is None:
        return None
    value = float(plain(noise_k, "K"))
    if not 0 < value < math.inf:
        raise ValueError(f"noise_k must be positive, not {value:g}")
    return value


def _factorised(covariance_k2: Any, used: Bools) -> tuple[Floats, Floats]:
    """Return the used channels' noise, and the banded Cholesky factor of their correlation."""
    from scipy import linalg, sparse

    matrix = sparse.csr_array(plain(covariance_k2, "K2"))
    if matrix.shape != (len(used), len(used)):
        raise ValueError(f"covariance_k2 has shape {matrix.shape}, for {len(used)} channels")
    channels = np.flatnonzero(used)
    matrix = matrix[channels][:, channels]
    variance = matrix.diagonal()
    if not np.isfinite(matrix.data).all() or (variance <= 0).any():
        raise ValueError("covariance_k2 must be finite, with a positive diagonal")
    if abs(matrix - matrix.T).max() > 1e-9 * variance.max():
        raise ValueError("covariance_k2 must be symmetric")
    sigma_k = np.sqrt(variance)
    lower = sparse.tril(matrix, format="coo")
    lags = lower.row - lower.col
    bands = np.zeros((lags.max() + 1, len(channels)))
    bands[lags, lower.col] = lower.data / (sigma_k[lower.row] * sigma_k[lower.col])
    try:
        return sigma_k, np.asfortranarray(linalg.cholesky_banded(bands, lower=True))
    except linalg.LinAlgError:
        raise ValueError("covariance_k2 must be positive definite") from None
