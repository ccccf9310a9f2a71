"""The arithmetic of the fluorescence corrections in `fomlearn.preprocessing`."""

from typing import Any

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._core.warnings import listed

# Above this sum of two absorbances in 1 cm, too little light is left for the formula to hold.
_MOST_ABSORBANCE = 1.5
# Absorbances travel in a unit this much larger than the fluorescence. Noise of the signal's size
# then leaves them as they are, and they add nothing to the gradient.
_BORDER_SCALE = 1e6


def as_wavelengths(values: Any, name: str) -> Array:
    axis = np.asarray(values, dtype=float)
    if axis.ndim != 1 or not axis.size or not np.all(np.isfinite(axis) & (axis > 0)):
        raise ValueError(f"{name} must be a 1-D array of wavelengths in nm.")
    return axis


def interpolate(values: Array, axis: Array, wanted: Array, what: str) -> Array:
    """Each row of ``values`` at other wavelengths, which must lie within those measured."""
    if wanted.min() < axis.min() or wanted.max() > axis.max():
        raise ValueError(
            f"{what} covers {axis.min():g} to {axis.max():g} nm, but is needed from "
            f"{wanted.min():g} to {wanted.max():g} nm. Measure that range, or ask for less."
        )
    order = np.argsort(axis)
    return np.array([np.interp(wanted, axis[order], row[order]) for row in values])


def with_border(X: Array, at_emission: Array, at_excitation: Array) -> Array:
    """Landscapes with their absorbances in one more column and row, and the unit in the corner."""
    if not (np.isfinite(at_emission).all() and np.isfinite(at_excitation).all()):
        raise ValueError("absorbance holds NaN or infinity at wavelengths that the samples use.")
    summed = at_emission.max(axis=1) + at_excitation.max(axis=1)
    if np.any(summed > _MOST_ABSORBANCE):
        raise ValueError(
            f"In sample {listed(np.flatnonzero(summed > _MOST_ABSORBANCE))} the absorbances at "
            f"excitation and emission add up to as much as {summed.max():.3g}. The correction "
            f"holds up to {_MOST_ABSORBANCE}: dilute the sample, or crop those wavelengths."
        )
    size = np.nan_to_num(np.abs(X)).max(axis=(1, 2))
    unit = _BORDER_SCALE * np.where(size > 0, size, max(size.max(), 1))[:, None]
    joined = np.pad(X, ((0, 0), (0, 1), (0, 1)))
    joined[:, :-1, -1], joined[:, -1, :-1] = unit * at_emission, unit * at_excitation
    joined[:, -1, -1:] = unit
    return joined


def without_inner_filter(joined: Array) -> Array:
    """The corrected landscapes, from what `with_border` made."""
    unit = joined[:, -1:, -1:]
    if not np.all(
        unit > 10 * np.nan_to_num(np.abs(joined[:, :-1, :-1])).max(axis=(1, 2), keepdims=True)
    ):
        raise ValueError(
            "These samples do not carry their absorbances. Pass them through the step's "
            "attach(X, absorbance, wavelengths), and put the step first in the pipeline."
        )
    emission, excitation = joined[:, :-1, -1:] / unit, joined[:, -1:, :-1] / unit
    return joined[:, :-1, :-1] * 10 ** (emission / 2) * 10 ** (excitation / 2)


def raman_area(water: Array, emission: Array, excitation: Array, at: float, band: Any) -> float:
    """The area under the emission scan at one excitation wavelength, by the trapezoid rule."""
    band = as_wavelengths(band, "band")
    if band.shape != (2,) or band[0] >= band[1]:
        raise ValueError(f"band must be a lower and an upper wavelength in nm; got {band}.")
    scan = interpolate(water, excitation, np.array([at], dtype=float), "The blank's excitation")
    grid = np.union1d(band, emission[(emission > band[0]) & (emission < band[1])])
    area = float(np.trapezoid(interpolate(scan.T, emission, grid, "The blank's emission")[0], grid))
    if not 0 < area < np.inf:
        raise ValueError(
            f"The Raman band of the blank has the area {area:g}. Pass the water blank as it was "
            "measured, before any masking or subtraction."
        )
    return area
