"""The shape of a chromatographic peak, and its separation from overlapping profiles."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from fomlearn._solvers.constraints import unimodal
from fomlearn._solvers.line import fit_line, line_leverage
from fomlearn._typing import Array

# Squared signal-to-noise ratios at which a peak, and a change in its width, count as real.
_PEAK_SEEN, _STRETCH_SEEN = 25.0, 12.0
# A baseline under the peak is taken off if it is as clear as a peak and this share of its area.
_BASELINE_SHARE = 0.01
_STEP = 1e-3

#: The result of `describe_peak`.
Peak = dict[str, Any]


def _sample(spline: Array, positions: Array) -> Array:
    return ndimage.map_coordinates(spline, positions[None], mode="mirror", prefilter=False)


def _moved(spline: Array, centre: float, length: int, shift: float, stretch: float) -> Array:
    """The peak, and its derivatives by position and by width."""
    offset = (np.arange(length) - centre - shift) / stretch
    at = np.clip(centre + offset + np.array([[0], [-_STEP], [_STEP]]), 0, len(spline) - 1)
    value, before, after = _sample(spline, at)
    slope = (before - after) / (2 * _STEP * stretch)
    return np.column_stack([value, slope, slope * offset])


def _best_shift(shape: Array, profile: Array, others: Array) -> tuple[int, float]:
    """The whole shift at which the peak explains most of a profile beside ``others``."""

    def slide(values: Array, kernel: Array) -> Array:
        return np.correlate(values, kernel, "full")

    inside = slide(np.ones(len(profile)), shape**2)
    own = inside - sum(slide(column, shape) ** 2 for column in others.T)
    overlap = slide(profile - others @ (others.T @ profile), shape)
    gain = np.maximum(overlap, 0) ** 2 / np.maximum(own, 1e-9 * inside.max() + 1e-300)
    gain[inside < 0.5 * inside.max()] = 0
    return int(gain.argmax()) - (len(shape) - 1), float(gain.max())


def _locate(
    shape: Array, profile: Array, others: Array, shift: float, n_free: int
) -> tuple[Array, float, float]:
    """Refine position (and width, if ``n_free`` is 3): the columns, residual energy and shift."""
    spline, centre = ndimage.spline_filter1d(shape, mode="mirror"), float(shape.argmax())
    stretch, best = 1.0, (np.empty(0), np.inf, shift)
    for _ in range(12):
        columns = _moved(spline, centre, len(profile), shift, stretch)[:, :n_free]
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


def describe_peak(profiles: list[Array]) -> Peak:
    """One compound's shape in the standards, the baseline under it, and that baseline's scatter."""
    areas, medians = np.array([(profile.sum(), np.median(profile)) for profile in profiles]).T
    baseline = scatter = 0.0
    if len(areas) > 2 and np.ptp(areas) > 0.3 * np.abs(areas).max():
        line = fit_line(areas, medians, np.ones(len(areas)), intercept=True)
        scatter = np.sqrt(line["rss"] / line["dof"])
        doubt = special.stdtrit(line["dof"], 0.995) * scatter * np.sqrt(line_leverage(line, 0.0))
        baseline = line["intercept"] if abs(line["intercept"]) > doubt else 0.0
    shape = _mean_shape([profile - baseline for profile in profiles])
    return {"shape": shape, "baseline": float(baseline), "scatter": float(scatter)}


def may_have_baseline(peak: Peak, profile: Array, noise: float) -> bool:
    """A quick look at whether `split` could find a baseline here."""
    level, shape = profile - peak["baseline"], peak["shape"]
    offset = abs(np.median(level) - np.median(shape) * level.max())
    return bool(offset > max(4 * peak["scatter"], np.sqrt(_PEAK_SEEN * noise / len(profile))))


def _mean_shape(profiles: list[Array]) -> Array:
    """The standards' peak: aligned, averaged by amount, and placed at their mean position."""
    reference = max(profiles, key=np.linalg.norm)
    time = np.arange(len(reference))
    sizes = np.array([profile.sum() for profile in profiles])
    sizes = np.maximum(sizes, 0) if sizes.max() > 0 else np.abs(sizes)
    used = [i for i in np.argsort(-sizes)[:12] if sizes[i] >= 0.2 * sizes.max()]
    shifts = []
    for i in used:
        none = np.empty((len(profiles[i]), 0))
        whole = _best_shift(reference, profiles[i], none)[0]
        shifts.append(_locate(reference, profiles[i], none, whole, 2)[2])
    total = np.zeros(len(time))
    for i, shift in zip(used, np.array(shifts) - np.mean(shifts)):
        total += sizes[i] * ndimage.map_coordinates(profiles[i], [time + shift], mode="nearest")
    return total / max(np.abs(total).max(), 1e-300)


class Split(NamedTuple):
    profile: Array  # the compound's own
    weights: Array  # over time: their product with the mixed profile is its area
    mixture: Array  # how much of each other profile was in the mixed one
    distinct: bool  # whether the peak and the others differ by more than noise


def split(peak: Peak, profile: Array, others: Array, noise: float, other_noise: float) -> Split:
    """Split a profile into a peak of known shape and a mixture of ``others``.

    The peak may have moved and changed its width. Only the mixture and any new baseline are taken
    from this fit: the peak's area is what remains, whatever its shape. ``noise`` and
    ``other_noise`` are variances.
    """
    shape, profile, basis = peak["shape"], profile - peak["baseline"], np.linalg.qr(others)[0]
    shift, gain = _best_shift(shape, profile, basis)
    if gain <= _PEAK_SEEN * noise:  # a search in noise would bias blanks: stay at the usual place
        spline = ndimage.spline_filter1d(shape, mode="mirror")
        columns = _moved(spline, float(shape.argmax()), len(profile), 0, 1)[:, :2]
    else:
        columns, rss, refined = _locate(shape, profile, basis, shift, 2)
        if rss > (len(profile) - 2) * noise * 0.5:
            wider, less, _ = _locate(shape, profile, basis, refined, 3)
            if rss - less > _STRETCH_SEEN * max(noise, less / len(profile)):
                columns = wider
    n_others = others.shape[1]
    if gain > _PEAK_SEEN * noise and _has_baseline(profile, columns, basis, noise, peak["scatter"]):
        others = np.column_stack([others, np.full(len(profile), np.abs(profile).max())])
    elif not n_others:
        return Split(profile + peak["baseline"], np.ones(len(profile)), np.empty(0), True)
    own = others - columns @ np.linalg.lstsq(columns, others)[0]
    # Noise in the other profiles shrinks their coefficients unless its share is taken out.
    values, vectors = np.linalg.eigh(own.T @ own)
    share = other_noise * max(len(profile) - columns.shape[1] - others.shape[1], 0)
    values = np.maximum(values, 1e-14 * np.sum(others**2) + 1e-300)
    solver = (vectors / np.maximum(values - share, 0.25 * values)) @ vectors.T @ own.T
    mixture = solver @ profile
    weights, own_profile = 1 - others.sum(axis=0) @ solver, profile - others @ mixture
    return Split(
        own_profile + peak["baseline"], weights, mixture[:n_others], bool(values[0] > 2 * share)
    )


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
    clear = offset * (flat @ left) > _PEAK_SEEN * noise and abs(offset) > 4 * scatter
    return bool(clear and abs(offset) * len(profile) > _BASELINE_SHARE * found[0, 1] * peak.sum())


def ambiguity(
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
