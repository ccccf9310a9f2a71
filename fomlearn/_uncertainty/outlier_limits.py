"""Limits past which a first-order sample is unlike the standards."""

import numpy as np
from scipy import special

from fomlearn._core.typing import Array
from fomlearn._uncertainty.distributions import t_quantile

_LEVEL = 0.999

UNKNOWN_SIGNAL = "signal that the standards lack"
UNUSUAL_BACKGROUND = "composition unlike the standards'"


def residual_limit(held_out: Array, signal_energy: float) -> float:
    """Upper prediction bound for a residual sum of squares, from held-out ones.

    The cube root of a sum of squares is close to normal, whatever the colour of the noise.
    """
    root, n = np.cbrt(held_out), held_out.size
    bound = root.mean() + t_quantile(_LEVEL, n - 1) * root.std(ddof=1) * np.sqrt(1 + 1 / n)
    return float(max(bound**3, rounding_floor(signal_energy)))


def white_residual_limit(variance: float, dof: float, noise_dof: float) -> float:
    """The same bound for white noise whose variance has ``noise_dof`` degrees of freedom."""
    return float(variance * dof * special.fdtri(dof, min(noise_dof, 1e7), _LEVEL))


def rounding_floor(signal_energy: float) -> float:
    """The residual sum of squares that storage in single precision can leave."""
    return 1e-13 * signal_energy


def leverage_limit(n_samples: int, n_directions: int) -> float:
    """Hotelling's bound on the leverage of a new sample's background."""
    if not 0 < n_directions < n_samples - 1:
        return np.inf
    rest = n_samples - n_directions
    return float(n_directions / rest * special.fdtri(n_directions, rest, 0.9999))


def is_smooth(residuals: Array) -> Array:
    """Whether neighbouring channels of each row correlate more than white noise allows."""
    lagged = np.vecdot(residuals[:, 1:], residuals[:, :-1])
    bound = special.ndtri(_LEVEL) / np.sqrt(residuals.shape[1])
    return lagged > bound * np.vecdot(residuals, residuals)


def as_limit(residual_std: Array, energy: Array, most: Array) -> Array:
    """The ``residual_std`` that a sample would have if its residual's energy rose to ``most``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isfinite(most / energy), residual_std * np.sqrt(most / energy), np.nan)
