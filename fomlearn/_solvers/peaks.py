"""The shape of a chromatographic peak, and its separation from overlapping profiles."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from fomlearn._solvers.constraints import unimodal
from fomlearn._solvers.line import fit_line, line_leverage
from fomlearn._typing import Array

# Squared signal-to-noise ratios at which a peak is real, its position is sure, and a change in
# its width is real.
_PEAK_SEEN, _PEAK_LOCATED, _STRETCH_SEEN = 25.0, 400.0, 12.0
# A baseline under the peak is taken off if it is as clear as a peak and this share of its area.
_BASELINE_SHARE = 0.01
_STEP = 1e-3
#: A loss of sensitivity to overlap in time beyond which two peaks nearly coincide.
COSTLY_OVERLAP = 3.0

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
    shape: Array, profile: Array, others: Array, shift: float, n_free: int, tol: float = 1e-7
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
        if np.abs(steps).max() < tol:
            return columns, rss, shift
        shift += steps[0]
        stretch = float(np.clip(stretch + steps[1:].sum(), 0.5, 2))
    return best


def describe_peak(profiles: list[Array], intercept: bool) -> Peak:
    """One compound's shape and places in the standards, and the baseline under it."""
    apex = int(max(profiles, key=np.linalg.norm).argmax())
    areas, levels = np.array([(each.sum(), _far_level(each, apex)) for each in profiles]).T
    baseline = scatter = 0.0
    if len(areas) > 2 and np.ptp(areas) > 0.3 * np.abs(areas).max():
        line = fit_line(areas, levels, np.ones(len(areas)), intercept=True)
        scatter = np.sqrt(line["rss"] / line["dof"])
        doubt = special.stdtrit(line["dof"], 0.995) * scatter * np.sqrt(line_leverage(line, 0.0))
        baseline = line["intercept"] if intercept and abs(line["intercept"]) > doubt else 0.0
    shape, shifts = _mean_shape([profile - baseline for profile in profiles])
    width = np.abs(shape).sum() / 2.5  # of a Gaussian of height 1
    return {
        "shape": shape,
        "usual": _usual_places(shape, shifts),
        "reach": float(np.abs(shifts).max() + width / 2),
        "baseline": float(baseline),
        "scatter": float(scatter),
    }


def _far_level(profile: Array, apex: int) -> float:
    """The mean over the third of a run that is farthest from the peak."""
    distance = np.abs(np.arange(len(profile)) - apex)
    return float(profile[np.argsort(distance, kind="stable")[2 * len(profile) // 3 :]].mean())


def may_have_baseline(peak: Peak, profile: Array, noise: float) -> bool:
    """A quick look at whether `split` could find a baseline here."""
    level, shape = profile - peak["baseline"], peak["shape"]
    apex = int(shape.argmax())
    offset = abs(_far_level(level, apex) - _far_level(shape, apex) * level.max())
    return bool(offset > max(3 * peak["scatter"], np.sqrt(_PEAK_SEEN * noise / len(profile))))


def _usual_places(shape: Array, shifts: Array) -> Array:
    """A few columns that span the peak at every position where the standards had it."""
    spline, centre = ndimage.spline_filter1d(shape, mode="mirror"), float(shape.argmax())
    places = np.concatenate([shifts - 0.25, shifts + 0.25])
    moved = [_moved(spline, centre, len(shape), shift, 1)[:, 0] for shift in places]
    columns, values, _ = np.linalg.svd(np.transpose(moved), full_matrices=False)
    left = np.cumsum(values[::-1] ** 2)[::-1]
    return columns[:, : max(2, int(np.sum(left > 1e-3 * left[0])))]


def _mean_shape(profiles: list[Array]) -> tuple[Array, Array]:
    """The standards' peak: aligned, averaged by amount, at their mean position; and its shifts."""
    reference = max(profiles, key=np.linalg.norm)
    time = np.arange(len(reference))
    sizes = np.array([profile.sum() for profile in profiles])
    sizes = np.maximum(sizes, 0) if sizes.max() > 0 else np.abs(sizes)
    used = [i for i in np.argsort(-sizes)[:12] if sizes[i] >= 0.2 * sizes.max()]
    shifts = []
    for i in used:
        none = np.empty((len(profiles[i]), 0))
        whole = _best_shift(reference, profiles[i], none)[0]
        shifts.append(_locate(reference, profiles[i], none, whole, 2, 0.02)[2])
    total = np.zeros(len(time))
    centred = np.array(shifts) - np.mean(shifts)
    for i, shift in zip(used, centred):
        total += sizes[i] * ndimage.map_coordinates(profiles[i], [time + shift], mode="nearest")
    return total / max(np.abs(total).max(), 1e-300), centred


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
    shape, profile, basis = peak["shape"], profile - peak["baseline"], np.linalg.qr(others)[0]
    n_others, dof = others.shape[1], max(len(profile) - others.shape[1] - 3, 1)
    shift, gain = _best_shift(shape, profile, basis)
    noise = max((profile @ profile - np.sum((profile @ basis) ** 2) - gain) / dof, least_noise)
    # Locating a weak peak would bias it, so that one may be at any of the usual places.
    located = gain > noise * (_PEAK_LOCATED if abs(shift) <= peak["reach"] else _PEAK_SEEN)
    if not located:
        columns = peak["usual"][np.minimum(np.arange(len(profile)), len(shape) - 1)]
    else:
        columns, rss, refined = _locate(shape, profile, basis, shift, 2)
        wider, less, _ = _locate(shape, profile, basis, refined, 3)
        if rss - less > _STRETCH_SEEN * max(least_noise, less / dof):
            columns = wider
        if _has_baseline(profile, columns, basis, least_noise, peak["scatter"]):
            others = np.column_stack([others, np.full(len(profile), np.abs(profile).max())])
    if not others.size:
        return Split(profile + peak["baseline"], np.ones(len(profile)), np.empty(0), True)

    def beside_peak(values: Array) -> Array:
        return values - columns @ np.linalg.lstsq(columns, values)[0]

    # Noise in the other profiles would shrink their coefficients. The neighbouring time points
    # have the same signal and other noise, so they serve as instrumental variables.
    own = beside_peak(others)
    instrument = beside_peak(ndimage.correlate1d(own, [0.5, 0, 0.5], axis=0, mode="mirror"))
    basis = np.linalg.qr(own)[0]
    persistence = basis.T @ ndimage.correlate1d(basis, [0.5, 0, 0.5], axis=0, mode="mirror")
    distinct = np.linalg.eigvalsh(persistence + persistence.T)[0] / 2 > 0.4
    instrument = instrument if distinct else own
    solver = np.linalg.pinv(instrument.T @ own, rtol=1e-15) @ instrument.T
    mixture = solver @ profile
    weights, own_profile = 1 - others.sum(axis=0) @ solver, profile - others @ mixture
    # On top of another peak, a small peak nearby and a large one in place look alike.
    if located and weights @ weights > COSTLY_OVERLAP**2 * len(profile):
        distinct &= own_profile.sum() ** 2 > 4 * _PEAK_SEEN * noise * (weights @ weights)
    return Split(own_profile + peak["baseline"], weights, mixture[:n_others], bool(distinct))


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
