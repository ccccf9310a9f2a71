"""How models stored in format 1 split a peak. It is kept so that they give the same figures.

No model that is fitted today uses this file, and it must not change.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._persistence.format_1_runs.run import Run, Separation, selective_dual

# Squared signal-to-noise ratios at which a peak is real, its position is sure, and a change in
# its width is real.
_PEAK_SEEN, _PEAK_LOCATED, _STRETCH_SEEN = 25.0, 400.0, 12.0
# A baseline under the peak is taken off if it is as clear as a peak and this share of its area.
_BASELINE_SHARE = 0.01
#: A loss of sensitivity to overlap in time beyond which two peaks nearly coincide.
COSTLY_OVERLAP = 3.0
# The step of the finite differences, in time points.
_STEP = 1e-3


@record("Peak")
class Peak:
    """One compound's peak in the standards."""

    shape: Array
    #: The peak at positions across the standards' range, a column each, and how far those reach.
    usual: Array
    reach: float
    #: The level under the peak, and its standard deviation between runs.
    baseline: float
    scatter: float


def _moved(shape: Array, length: int, shift: float, stretch: float) -> Array:
    """Three columns: the peak, and its derivatives by position and by width."""
    spline, centre = ndimage.spline_filter1d(shape, mode="mirror"), float(shape.argmax())
    offset = (np.arange(length) - centre - shift) / stretch
    at = np.clip(centre + offset + np.array([[0], [-_STEP], [_STEP]]), 0, len(spline) - 1)
    value, before, after = ndimage.map_coordinates(spline, at[None], mode="mirror", prefilter=False)
    slope = (before - after) / (2 * _STEP * stretch)
    return np.column_stack([value, slope, slope * offset])


def _best_shift(shape: Array, profile: Array, others: Array) -> tuple[int, float]:
    """The whole shift at which the peak explains most beside ``others``, and that energy."""
    inside = np.correlate(np.ones(len(profile)), shape**2, "full")
    own = inside - sum(np.correlate(column, shape, "full") ** 2 for column in others.T)
    overlap = np.correlate(profile - others @ (others.T @ profile), shape, "full")
    gain = np.maximum(overlap, 0) ** 2 / np.maximum(own, 1e-9 * inside.max() + 1e-300)
    gain[inside < 0.5 * inside.max()] = 0
    return int(gain.argmax()) - (len(shape) - 1), float(gain.max())


def _locate(
    shape: Array, profile: Array, others: Array, shift: float, n_free: int
) -> tuple[Array, float, float]:
    """Refine position (and width, if ``n_free`` is 3): the columns, residual energy and shift."""
    stretch, best = 1.0, (np.empty(0), np.inf, shift)
    for _ in range(12):
        columns = _moved(shape, len(profile), shift, stretch)[:, :n_free]
        design = np.column_stack([columns, others])
        found = np.linalg.lstsq(design, profile)[0]
        rss = float(np.sum((profile - design @ found) ** 2))
        best = min(best, (columns, rss, shift), key=lambda each: each[1])
        if found[0] <= 0:
            break
        steps = np.clip(
            found[1:n_free] / found[0], [-1, -0.1][: n_free - 1], [1, 0.1][: n_free - 1]
        )
        if np.abs(steps).max() < 1e-7:
            return columns, rss, shift
        shift += steps[0]
        stretch = float(np.clip(stretch + steps[1:].sum(), 0.5, 2))
    return best


def _far_level(profile: Array, apex: int) -> float:
    """The mean over the third of a run that is farthest from the peak."""
    distance = np.abs(np.arange(len(profile)) - apex)
    return float(profile[np.argsort(distance, kind="stable")[2 * len(profile) // 3 :]].mean())


def may_have_baseline(peak: Peak, profile: Array, noise: float) -> bool:
    """A quick look at whether `split` could find a baseline here."""
    level, shape = profile - peak.baseline, peak.shape
    apex = int(shape.argmax())
    offset = abs(_far_level(level, apex) - _far_level(shape, apex) * level.max())
    return bool(offset > max(3 * peak.scatter, np.sqrt(_PEAK_SEEN * noise / len(profile))))


def is_whole(peak: Peak, profile: Array, measured: Array, noise: float) -> bool:
    """Whether a run saw all of a peak: no end cuts it off, and no gap is too wide to bridge."""
    shape, times = peak.shape, np.flatnonzero(measured)
    height = shape * (shape > 0.02)
    if height[times[-1] + 1 :].sum() + height[: times[0]].sum() > 0.02 * height.sum():
        return False
    if len(times) < len(profile):
        inside = times[times < len(shape)]
        bridged = np.interp(np.arange(len(shape)), inside, height[inside])
        if np.abs(bridged - height).sum() > 0.1 * height.sum() or len(times) < 4:
            return False
        smooth = interpolate.CubicSpline(times, profile[times])(np.arange(times[0], times[-1] + 1))
        lost = abs(np.sum(smooth - profile[times[0] : times[-1] + 1]))
        if lost > max(0.005 * abs(profile.sum()), 3 * noise * np.sqrt(len(profile))):
            return False
    level = profile - peak.baseline
    ends = level[[0, -1]] - level.min().clip(0) - 6 * noise
    return bool(np.all(ends <= (0.05 + 3 * np.abs(shape[[0, -1]])) * max(level.max(), 0)))


def is_alone(peak: Peak, profile: Array, noise: float) -> bool:
    """Whether a profile is free of peaks far from the standards', such as an isomer's."""
    shape = peak.shape
    limit = peak.reach + max(2 * np.abs(shape).sum(), 0.15 * len(shape))
    far = np.abs(np.arange(len(profile)) - shape.argmax()) > limit
    if far.sum() < 8:
        return True
    level = np.median(profile[far])
    spread = max(noise, 1.5 * np.median(np.abs(profile[far] - level)))
    own = 0.05 + 2 * np.abs(shape[far[: len(shape)].nonzero()[0]]).max(initial=0)
    return bool(profile[far].max() - level <= 8 * spread + own * max(profile[~far].max(), 0))


class Split(NamedTuple):
    profile: Array  # the compound's own
    weights: Array  # over time: their product with the mixed profile is its area
    mixture: Array  # how much of each other profile was in the mixed one
    distinct: bool  # whether the peak and the others differ by more than noise


def split(peak: Peak, profile: Array, others: Array, least_noise: float) -> Split:
    """Split a profile into a peak of known shape and a mixture of ``others``.

    The peak may have moved and changed its width. Only the mixture and any new baseline are taken
    from this fit: the peak's area is what remains, whatever its shape. ``least_noise`` is a lower
    bound for the profile's noise variance.
    """
    shape, profile, basis = peak.shape, profile - peak.baseline, np.linalg.qr(others)[0]
    n_others, dof = others.shape[1], max(len(profile) - others.shape[1] - 3, 1)
    shift, gain = _best_shift(shape, profile, basis)
    noise = max((profile @ profile - np.sum((profile @ basis) ** 2) - gain) / dof, least_noise)
    # Locating a weak peak would bias it, so that one may be at any of the usual places.
    located = gain > noise * (_PEAK_LOCATED if abs(shift) <= peak.reach else _PEAK_SEEN)
    if located:
        columns, rss, refined = _locate(shape, profile, basis, shift, 2)
        wider, less, _ = _locate(shape, profile, basis, refined, 3)
        if rss - less > _STRETCH_SEEN * max(least_noise, less / dof):
            columns = wider
        if _has_baseline(profile, columns, basis, least_noise, peak.scatter):
            others = np.column_stack([others, np.full(len(profile), np.abs(profile).max())])
    if not others.size:
        return Split(profile + peak.baseline, np.ones(len(profile)), np.empty(0), True)
    if located:
        solver, weights, distinct = _unmix(columns, others)
        # On top of another peak, a small peak nearby and a large one in place look alike.
        if weights @ weights > COSTLY_OVERLAP**2 * len(profile):
            distinct &= (weights @ profile) ** 2 > 4 * _PEAK_SEEN * noise * (weights @ weights)
    else:
        places = peak.usual[np.minimum(np.arange(len(profile)), len(shape) - 1)]
        solver, weights, distinct = _unmix_anywhere(places, others, profile, noise)
    mixture = solver @ profile
    own_profile = profile - others @ mixture + peak.baseline
    return Split(own_profile, weights, mixture[:n_others], bool(distinct))


def _unmix(columns: Array, others: Array) -> tuple[Array, Array, bool]:
    """Rows that give the amounts of ``others`` beside the columns, and the area's weights."""

    def beside_peak(values: Array) -> Array:
        return values - columns @ np.linalg.lstsq(columns, values)[0]

    def neighbours(values: Array) -> Array:
        return ndimage.correlate1d(values, [0.5, 0, 0.5], axis=0, mode="mirror")

    # Noise in the other profiles would shrink their coefficients. The neighbouring time points
    # have the same signal and other noise, so they serve as instrumental variables.
    own = beside_peak(others)
    basis = np.linalg.qr(own)[0]
    persistence = basis.T @ neighbours(basis)
    distinct = bool(np.linalg.eigvalsh(persistence + persistence.T)[0] / 2 > 0.4)
    instrument = beside_peak(neighbours(own)) if distinct else own
    solver = np.linalg.pinv(instrument.T @ own, rtol=1e-15) @ instrument.T
    return solver, 1 - others.sum(axis=0) @ solver, distinct


def _unmix_anywhere(
    places: Array, others: Array, profile: Array, noise: float
) -> tuple[Array, Array, bool]:
    """As `_unmix`, with as few columns as give the full area of a peak at any of these places."""
    columns, areas = np.linalg.svd(places, full_matrices=False)[0], places.sum(axis=0)
    for count in range(2, 12):
        solver, weights, distinct = _unmix(columns[:, :count], others)
        loss = np.abs(weights @ places - areas).max() / max(np.abs(areas).max(), 1e-300)
        if not distinct:
            break
        if loss < 0.05 and (loss * (weights @ profile)) ** 2 < noise * (weights @ weights):
            return solver, weights, True
    return solver, weights, False


def _has_baseline(
    profile: Array, columns: Array, others: Array, noise: float, scatter: float
) -> bool:
    """Whether an offset that the standards' peak lacks would pass for analyte."""
    peak = np.abs(columns[:, 0])
    if np.median(peak) > 0.05 * peak.max():  # too little baseline in the window to tell
        return False
    design = np.column_stack([columns, others])
    targets = np.column_stack([np.ones(len(profile)), profile])
    found = np.linalg.lstsq(design, targets)[0]
    flat, left = (targets - design @ found).T
    offset = flat @ left / max(flat @ flat, 1e-300)
    noise = max(noise, (left @ left - offset * (flat @ left)) / len(profile))
    clear = offset * (flat @ left) > _PEAK_SEEN * noise and abs(offset) > 4 * scatter
    return bool(clear and abs(offset) * len(profile) > _BASELINE_SHARE * found[0, 1] * peak.sum())


class StoredRun(Run):
    def __init__(self, D: Array, spectra: Array, most: int, shapes: list[Peak]):
        super().__init__(D, spectra, most)
        self.shapes = shapes

    def _split(self, D: Array, axes: Array, noise: float) -> Separation:
        if not axes.size and not any(
            may_have_baseline(peak, D @ dual, noise * (dual @ dual))
            for peak, dual in zip(self.shapes, self.dual)
        ):
            return super()._split(D, axes, noise)
        mixed, others = D @ self.dual.T, D @ axes
        parts, gradient = [], []
        for j, (shape, dual) in enumerate(zip(self.shapes, self.dual)):
            part = split(shape, mixed[:, j], others, noise * (dual @ dual))
            dual = dual - axes @ part.mixture
            costly = part.weights @ part.weights > COSTLY_OVERLAP**2 * len(D)
            if axes.size and (costly or not part.distinct):
                direct = selective_dual(self.spectra, j, axes, others, noise)
                if direct is not None:
                    mixture = np.linalg.lstsq(others, mixed[:, j] - D @ direct)[0]
                    part, dual = Split(D @ direct, np.ones(len(D)), mixture, True), direct
            parts.append(part)
            gradient.append(np.outer(part.weights, dual))
        profiles, _, hidden, reliable = map(np.array, zip(*parts))
        spectra = np.zeros((len(self.channels), axes.shape[1]))
        spectra[self.channels] = axes + self.spectra @ hidden
        return Separation(profiles.T, np.array(gradient), [others, spectra], reliable)
