"""The range of areas that rotational ambiguity allows."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers.constraints import unimodal


def area_range(
    profile: Array,
    spectrum: Array,
    interferents: list[Array],
    noise: tuple[float, float],
    non_negative: bool,
    peaked: bool,
) -> tuple[float, float]:
    """How much less and more area the analyte could have under the constraints.

    Moving g times an interferent's elution profile into the analyte's, and g times the analyte's
    spectrum out of the interferent's, leaves the fit as it is. ``interferents`` holds their
    profiles and unit spectra, and ``noise`` the standard deviations of ``profile`` and of a cell.
    """
    slack = 3.5 * noise[0] + max(-profile.min(), 0)
    less = more = 0.0
    for other, other_spectrum in zip(*(factor.T for factor in interferents)):
        size = np.linalg.norm(other)
        if size == 0:
            continue
        limits = [np.inf, np.inf]
        if non_negative:
            room = np.maximum(other_spectrum, 0) + 3.5 * noise[1] / size
            limits = [_room(profile + slack, other), _room(room, spectrum)]
        if peaked:
            limits = [
                _stays_unimodal(profile, sign * other, limit, slack, noise[1])
                for sign, limit in zip((-1, 1), limits)
            ]
        less, more = less + limits[0] * abs(other.sum()), more + limits[1] * abs(other.sum())
    return less, more


def _room(available: Array, taken: Array) -> float:
    """The largest multiple of ``taken`` that leaves ``available`` non-negative."""
    where = taken > 0.02 * np.abs(taken).max()
    return float(np.min(available[where] / taken[where], initial=np.inf))


def _stays_unimodal(
    profile: Array, change: Array, most: float, slack: float, noise: float
) -> float:
    def departure(values: Array) -> float:
        return float(np.abs(values - unimodal(values)).max())

    allowed = max(slack, 1.5 * departure(profile))

    def fits(amount: float) -> bool:
        return departure(profile + amount * change) <= allowed + 3.5 * noise * amount

    # Both ends can be unimodal with two peaks in between, so walk outward before bisecting.
    scale = (np.abs(profile).max() + slack) / np.abs(change).max()
    low = 0.0
    for high in np.minimum(scale * 4.0 ** np.arange(-4, 4), most):
        if not fits(high):
            for _ in range(5):
                middle = (low + high) / 2
                low, high = (middle, high) if fits(middle) else (low, middle)
            return float(high)
        low = high
        if high == most:
            break
    return most
