"""Move, stretch and average a peak whose shape is given point by point."""

import numpy as np
from scipy import ndimage

from fomlearn._core.typing import Array

_STEP = 1e-3


def moved(shape: Array, length: int, shift: float, stretch: float = 1.0) -> Array:
    """Three columns: the peak, and its derivatives by position and by width."""
    spline, centre = ndimage.spline_filter1d(shape, mode="mirror"), float(shape.argmax())
    offset = (np.arange(length) - centre - shift) / stretch
    at = np.clip(centre + offset + np.array([[0], [-_STEP], [_STEP]]), 0, len(spline) - 1)
    value, before, after = ndimage.map_coordinates(spline, at[None], mode="mirror", prefilter=False)
    slope = (before - after) / (2 * _STEP * stretch)
    return np.column_stack([value, slope, slope * offset])


def placed(shape: Array, lowest: float, highest: float, width: float) -> tuple[Array, Array]:
    """Shifts between these two, at most an eighth of a width apart, and the peak at each."""
    shifts = np.linspace(lowest, highest, 3 + int(8 * (highest - lowest) / width))
    return shifts, np.transpose([moved(shape, len(shape), shift)[:, 0] for shift in shifts])


def gains(
    shape: Array, profile: Array, others: Array, noise: Array | float = 0.0
) -> tuple[Array, Array]:
    """Every whole shift, and the energy that the peak explains there beside ``others``.

    ``others`` has orthonormal columns. At least half of the peak must lie within the profile.
    ``noise`` is the share of each column's energy that is noise, and so explains too little.
    """

    def slide(values: Array, kernel: Array) -> Array:
        return np.correlate(values, kernel, "full")

    inside = slide(np.ones(len(profile)), shape**2)
    own = inside - sum(slide(column, shape) ** 2 for column in others.T)
    overlap = slide(profile - others @ (others.T @ profile * (1 + noise)), shape)
    gain = np.maximum(overlap, 0) ** 2 / np.maximum(own, 1e-9 * inside.max() + 1e-300)
    gain[inside < 0.5 * inside.max()] = 0
    return np.arange(len(gain)) - (len(shape) - 1), gain


def best_shift(shape: Array, profile: Array, others: Array) -> tuple[int, float]:
    shifts, gain = gains(shape, profile, others)
    return int(shifts[gain.argmax()]), float(gain.max())


def locate(
    shape: Array, profile: Array, others: Array, shift: float, n_free: int, tol: float = 1e-7
) -> tuple[Array, float, float]:
    """Refine position (and width, if ``n_free`` is 3): the columns, residual energy and shift."""
    stretch, best = 1.0, (np.empty(0), np.inf, shift)
    for _ in range(12):
        columns = moved(shape, len(profile), shift, stretch)[:, :n_free]
        design = np.column_stack([columns, others])
        found = np.linalg.lstsq(design, profile)[0]
        rss = float(np.sum((profile - design @ found) ** 2))
        best = min(best, (columns, rss, shift), key=lambda each: each[1])
        if found[0] <= 0:
            break
        steps = np.clip(
            found[1:n_free] / found[0], [-1, -0.1][: n_free - 1], [1, 0.1][: n_free - 1]
        )
        if np.abs(steps).max() < tol:
            return columns, rss, shift
        shift += steps[0]
        stretch = float(np.clip(stretch + steps[1:].sum(), 0.5, 2))
    return best


def shift_of(shape: Array, profile: Array) -> float:
    none = np.empty((len(profile), 0))
    return locate(shape, profile, none, best_shift(shape, profile, none)[0], 2, 1e-3)[2]


def mean_shape(profiles: list[Array]) -> tuple[Array, Array]:
    """The peak, averaged by amount at its mean position with height 1, and each run's shift."""
    reference = max(profiles, key=np.linalg.norm)
    shifts = np.array([shift_of(reference, profile) for profile in profiles])
    shifts, time = shifts - shifts.mean(), np.arange(len(reference))
    total = np.zeros(len(time))
    for profile, shift in zip(profiles, shifts):
        aligned = ndimage.map_coordinates(profile, [time + shift], mode="nearest")
        total += np.linalg.norm(profile) * aligned
    return total / max(np.abs(total).max(), 1e-300), shifts


def without_others(profile: Array, times: tuple[int, int] | None) -> Array:
    """The profile with only the peak's own tails outside these times: it never rises again."""
    if times is None:
        return profile
    profile = profile.copy()
    for tail in (profile[: times[0]][::-1], profile[times[1] :]):
        tail[:] = np.maximum(np.minimum.accumulate(tail), 0)
    return profile


def half_width(profile: Array, apex: int) -> float:
    """The full width at half height, between points that are joined by straight lines."""
    half = profile[apex] / 2
    start, stop = extent(profile, apex, half)
    ends = [(i, j) for i, j in ((start, start - 1), (stop - 1, stop)) if 0 <= j < len(profile)]
    beyond = sum((profile[i] - half) / max(profile[i] - profile[j], 1e-300) for i, j in ends)
    return max(float(stop - 1 - start + beyond), 1.0) if half > 0 else 1.0


def extent(profile: Array, apex: int, level: float) -> tuple[int, int]:
    """The start and stop of the stretch around ``apex`` that stays above ``level``."""
    below = np.flatnonzero(profile <= level)
    start, stop = below[below < apex].max(initial=-1), below[below > apex].min(initial=len(profile))
    return int(start) + 1, int(stop)
