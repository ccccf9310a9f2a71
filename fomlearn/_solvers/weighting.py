"""Least-squares estimators of amounts from spectra, weighted by the noise."""

from collections.abc import Callable

import numpy as np

from fomlearn._core.typing import Array

#: Multiplies rows by the inverse of the noise covariance.
Precision = Callable[[Array], Array]

_SHRINKAGES = (1.0, 0.3, 0.1, 0.03, 0.01)


def dual_rows(spectra: Array, precision: Precision | None = None) -> Array:
    """Rows g with ``g @ spectra.T = I`` and the least variance under this noise."""
    size = np.linalg.norm(spectra, axis=1, keepdims=True)
    size = np.where(size > 0, size, 1)
    unit = spectra / size
    if precision is None:
        return np.linalg.pinv(unit, rtol=1e-10).T / size
    weighted = precision(unit)
    return np.linalg.pinv(weighted @ unit.T, rtol=1e-13, hermitian=True) @ weighted / size


def channel_weights(variance: Array) -> Array:
    """Reciprocal variances. A channel without noise is taken for a dead one, not a perfect one."""
    live = variance > 1e-24 * variance.max()
    return 1 / np.where(live, variance, variance.max() or 1.0)


def shrunk_precision(factors: Array, shrinkage: float, white: Array | float = 0.0) -> Precision:
    """Inverse of the covariance F'F, shrunk towards its diagonal, plus the variances ``white``."""
    weights = channel_weights(np.sum(factors**2, axis=0) + white / shrinkage) / shrinkage
    scaled = factors * np.sqrt(1 - shrinkage)
    if len(scaled) > scaled.shape[1]:
        scaled = np.linalg.qr(scaled, mode="r")
    weighted = scaled * weights
    solved = np.linalg.solve(np.eye(len(scaled)) + weighted @ scaled.T, weighted)
    return lambda rows: rows * weights - (rows @ weighted.T) @ solved


def cross_validated_precision(spectra: Array, factors: Array) -> tuple[Precision, Array]:
    """The shrinkage that does best on held-out replicates.

    Weights that are fitted to some replicates look better on those than on new noise. The second
    result is the factor, per analyte, that corrects the variance for this.
    """
    fold = np.arange(len(factors)) % min(len(factors), 10)
    held_out = np.zeros((len(_SHRINKAGES), len(spectra)))
    for i, shrinkage in enumerate(_SHRINKAGES):
        for f in range(fold.max() + 1):
            rows = dual_rows(spectra, shrunk_precision(factors[fold != f], shrinkage))
            held_out[i] += np.sum((rows @ factors[fold == f].T) ** 2, axis=1)
    best = int(np.argmin(np.log(held_out + np.finfo(float).tiny).sum(axis=1)))
    precision = shrunk_precision(factors, _SHRINKAGES[best])
    apparent = np.sum((dual_rows(spectra, precision) @ factors.T) ** 2, axis=1)
    return precision, np.maximum(held_out[best] / np.where(apparent > 0, apparent, np.inf), 1)
