"""The area of one chromatographic peak, beside a baseline and the profiles of interferents.

A run, projected on the analyte's spectrum, gives a *mixed profile*: the peak, plus a baseline, plus
an unknown share of each interferent's elution profile. One regression over time finds those shares
and the baseline. The area is what remains, so it depends little on the peak's exact shape.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its signal module is slow to import, and loads on first use
from scipy import ndimage

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents import thresholds
from fomlearn._interferents.thresholds import FOOT, FOOT_WIDTHS, NEAR_COPY, SEEN
from fomlearn._runs import peak_shape
from fomlearn._runs.baseline import beside, trend

# The derivatives in the regression take up the rest of a shift, which leaves its square.
_SHIFT_TOL = 1e-4


@record("PeakFit")
class PeakFit:
    """What it takes to fit a `StandardPeak`, instead of summing it."""

    #: The peak at all positions within its reach, a column each.
    places: Array
    #: The sum over the standards. It says how well they have fixed the shape.
    squared_areas: float


@record("StandardPeak")
class StandardPeak:
    """One compound's peak in the standards. Times count from the start of its window."""

    #: The mean peak, with height 1.
    shape: Array
    #: The peak at positions across the standards' range, a column each, and the shifts to those.
    places: Array
    shifts: Array
    width: float
    #: The terms of the polynomial baseline. With none, the area is the sum of the whole window.
    n_terms: int
    #: The height of the lowest standard. Doubts far below it widen an interval, and flag nothing.
    least: float
    fit: PeakFit | None = None

    @classmethod
    def of(
        cls, profiles: list[Array], noise: float, n_terms: int, lowest_share: float
    ) -> "StandardPeak":
        """``noise`` is the variance of one point of a profile.

        ``lowest_share`` is the lowest concentration above zero, relative to the highest.
        """
        least = lowest_share * max(profile.max() for profile in profiles)
        profiles = [profiles[i] for i in clear_runs(profiles, noise)]
        shape, shifts = peak_shape.mean_shape(profiles)
        width = peak_shape.half_width(shape, int(shape.argmax()))
        # The range of n runs misses a new one 2 times in n + 1, so it is widened by two gaps.
        margin = max(2 * np.ptp(shifts) / max(len(shifts) - 1, 1), NEAR_COPY * width)
        lowest, highest = shifts.min() - margin, shifts.max() + margin
        shifts, places = peak_shape.placed(shape, lowest, highest, width)
        return cls(shape, places, shifts, width, n_terms, float(least))

    @property
    def local(self) -> bool:
        return self.n_terms > 0

    def feet(self, lowest: float, highest: float) -> tuple[int, int]:
        """The start and stop of the times that the peak covers at shifts within these two."""
        start, stop = peak_shape.extent(self.shape, int(self.shape.argmax()), FOOT)
        return max(int(np.floor(start + lowest)), 0), max(int(np.ceil(stop + highest)), 0)

    @property
    def usual(self) -> tuple[int, int]:
        return self.feet(self.shifts[0], self.shifts[-1])

    @property
    def reach(self) -> tuple[float, float]:
        """The shifts between which a weak peak is measured without being located."""
        return self.shifts[0] - self.width / 2, self.shifts[-1] + self.width / 2


def clear_runs(profiles: list[Array], noise: float) -> Array:
    """Which of these profiles show their peak well enough to say where it is."""
    height = np.array([profile.max() for profile in profiles])
    least = max(2 * thresholds.SURE * np.sqrt(noise), NEAR_COPY * height.max())
    return np.flatnonzero(height >= min(least, height.max()))


@dataclass(frozen=True)
class Mixed:
    """What a window shows of one compound."""

    profile: Array
    #: The interferents' elution profiles, a column each.
    others: Array
    #: The covariance of the noise at one time, in ``profile`` and then in each of ``others``.
    noise: Array
    #: The size of the whole signal at each time, in the units of ``profile``.
    signal: Array
    #: The norm of the row that gave ``profile``. It is 1 for a compound that is alone.
    gain: float
    #: The times that were measured. The others are bridged by straight lines.
    measured: Array
    #: The correlation of the noise between neighbouring times.
    memory: float

    def in_time(self, weights: Array) -> float:
        """How many times more noise these weights over time collect than if it had no memory."""
        lagged = scipy.signal.lfilter([1], [1, -self.memory], weights)
        return (
            float(2 * (weights @ lagged) / max(weights @ weights, 1e-300) - 1)
            if weights.any()
            else 1.0
        )


@dataclass(frozen=True)
class Split:
    profile: Array  # the compound's own
    baseline: Array
    weights: Array  # over time: their product with the mixed profile is the area
    mixture: Array  # how much of each other profile was in the mixed one
    area: float
    #: Variances of the area: from noise, from shares of the interferents that the run does not
    #: show, and from signal that the regression leaves.
    noise: float
    hidden: float = 0.0
    misfit: float = 0.0
    #: Whether the run says where the peak is, and whether it holds all of it and no second one.
    located: bool = False
    whole: bool = True
    #: Whether the run tells the peak from the interferents.
    distinct: bool = True
    #: The factor on the area's variance from the noise's memory.
    slow: float = 1.0
    #: Where the peak was found, and the regression that a fit of its shape can start from.
    shift: float = 0.0
    regression: "Regression | None" = None
    #: Of the hypothesis that the peak has the standards' shape. NaN if that was not tested.
    shape_pvalue: float = np.nan
    #: Whether the area is that of the fitted shape, and not a sum.
    fitted: bool = False


def split(peak: StandardPeak, mixed: Mixed, elsewhere: bool = False) -> Split:
    """Split a mixed profile. ``elsewhere`` puts a weak peak where it overlaps the others least."""
    time = np.arange(len(mixed.profile))
    places = peak.places[np.minimum(time, len(peak.shape) - 1)]
    free = trend(time, peak.n_terms)
    columns, shift = _find(peak, mixed, free)
    if not peak.local and _shows_baseline(peak, mixed, places if columns is None else columns):
        free = trend(time, 2)
        columns, shift = _find(peak, mixed, free)
    # A peak that has left the standards' places altogether could as well be an isomer's.
    away = max(peak.shifts[0] - shift, shift - peak.shifts[-1]) > FOOT_WIDTHS * peak.width
    if away:
        columns, shift = None, 0.0
    own = peak.usual if columns is None else peak.feet(shift, shift)
    regression = Regression.around(own, peak, mixed, free)
    if columns is not None:
        found = regression.solve(columns)
        longer = _with_tails(found.profile, own, mixed)
        if longer != own:
            regression = Regression.around(longer, peak, mixed, free)
            found = regression.solve(columns)
        found = replace(found, located=True, shift=shift, regression=regression)
    elif elsewhere:
        apart = beside(places, np.linalg.qr(np.column_stack([free, mixed.others]))[0])
        found = regression.solve(places[:, [np.linalg.norm(apart, axis=0).argmax()]])
    else:
        found = replace(regression.solve_anywhere(places), regression=regression)
    unseen = _unseen_share(peak, shift, mixed.measured)
    # A clear area without a peak, or a negative one, comes from signal that is not understood.
    both, weights = np.append(1, -found.mixture), found.weights
    noise = both @ mixed.noise @ both * found.slow * (weights @ weights)
    clear = found.area**2 > thresholds.LOCATED * (noise + found.hidden)
    negative = found.area < -thresholds.SURE * np.sqrt(found.noise + found.hidden + found.misfit)
    stray = negative or (clear and not found.located)
    stray = stray and abs(found.area) > NEAR_COPY * peak.least * peak.shape.sum()
    whole = found.whole and unseen < NEAR_COPY and not (away or stray)
    return replace(found, misfit=found.misfit + (unseen * found.area) ** 2, whole=whole)


def _with_tails(profile: Array, feet: tuple[int, int], mixed: Mixed) -> tuple[int, int]:
    """The feet, moved outward for as long as this run's own peak is high and still falls."""
    (start, stop), height = feet, profile[slice(*feet)].max(initial=0)
    level = max(FOOT * height, thresholds.SURE * np.sqrt(mixed.noise[0, 0]))
    if not start < stop <= len(profile):
        return feet
    while start > 0 and level < profile[start] > profile[start - 1]:
        start -= 1
    while stop < len(profile) and level < profile[stop - 1] > profile[stop]:
        stop += 1
    # The tail goes on below that level, for about as long again.
    return max(2 * start - feet[0], 0), 2 * stop - feet[1]


def robust_variance(residual: Array) -> float:
    return float(np.median(residual**2) / 0.455)  # the median of chi-squared with one dof


def _find(peak: StandardPeak, mixed: Mixed, free: Array) -> tuple[Array | None, float]:
    """The peak with its derivatives, and its shift. A weak peak gives None and no shift."""
    profile, (basis, sizes) = mixed.profile, np.linalg.qr(np.column_stack([free, mixed.others]))
    if len(profile) <= basis.shape[1] + 3:
        return None, 0.0
    noisy = np.append(np.zeros(free.shape[1]), np.diag(mixed.noise)[1:]) * len(profile)
    noisy = noisy / np.maximum(np.diag(sizes) ** 2 - noisy, noisy + 1e-300)
    shifts, gain = peak_shape.gains(peak.shape, profile, basis, noisy)
    best = int(gain.argmax())
    at_best = beside(peak_shape.moved(peak.shape, len(profile), shifts[best])[:, :2], basis)
    left = beside(beside(profile, basis), np.linalg.qr(at_best)[0])
    slow = mixed.in_time(peak.shape)
    noise = slow * max(robust_variance(left), mixed.noise[0, 0])
    usual = (shifts >= peak.reach[0]) & (shifts <= peak.reach[1])
    tops = usual & (gain == ndimage.maximum_filter1d(gain, 3))
    # A peak in its usual place is the analyte's, even if a larger one lies beside it.
    if np.max(gain * tops) > max(SEEN * noise, NEAR_COPY**2 * gain[best]):
        best = int(np.argmax(gain * tops))
    if gain[best] <= (
        thresholds.LOCATED * slow * mixed.noise[0, 0] if usual[best] else SEEN * noise
    ):
        return None, 0.0
    columns, rss, shift = peak_shape.locate(peak.shape, profile, basis, shifts[best], 2, _SHIFT_TOL)
    # What a large neighbour leaves in the profile is no reason to look for the analyte there.
    height = np.linalg.lstsq(np.column_stack([columns, basis]), profile)[0][0]
    least = NEAR_COPY * max(mixed.signal[columns[:, 0].argmax()], peak.least)
    if not usual[best] and height < least:
        return None, 0.0
    wider, less, moved = peak_shape.locate(peak.shape, profile, basis, shift, 3, _SHIFT_TOL)
    stretched = rss - less > SEEN / 2 * slow * max(mixed.noise[0, 0], less / len(profile))
    return (wider, moved) if stretched else (columns, shift)


def _shows_baseline(peak: StandardPeak, mixed: Mixed, columns: Array) -> bool:
    """Whether a run has a baseline, although the standards have none."""
    length, (start, stop) = len(mixed.profile), peak.usual
    if start + max(length - stop, 0) < peak.width:  # too little of it is in the window to tell
        return False
    design, rss = np.column_stack([columns, mixed.others]), []
    for each in (design, np.column_stack([design, trend(np.arange(length), 2)])):
        each = each / np.maximum(np.linalg.norm(each, axis=0), 1e-300)
        fitted = each @ np.linalg.lstsq(each, mixed.profile, rcond=FOOT**2)[0]
        rss.append(np.sum((mixed.profile - fitted) ** 2))
    dof = max(length - design.shape[1] - 2, 1)
    noise = mixed.in_time(np.ones(length)) * max(mixed.noise[0, 0], rss[1] / dof)
    return bool(rss[0] - rss[1] > SEEN * noise)


def _unseen_share(peak: StandardPeak, shift: float, measured: Array) -> float:
    """The share of the peak that lies beyond the ends of the run, or is lost in its gaps."""
    start, stop = peak.feet(0, 0)
    height, at = peak.shape[start:stop], np.arange(start, stop) + round(shift)
    times = np.flatnonzero(measured)
    seen = np.interp(at, times, np.interp(times, at, height, left=0, right=0), left=0, right=0)
    return float(np.abs(height - seen).sum() / max(height.sum(), 1e-300))


@dataclass(frozen=True)
class Regression:
    """The mixed profile on the peak's columns, the ``free`` ones and the interferents' profiles."""

    mixed: Mixed
    free: Array
    #: Per time: whether it is summed into the area, takes part in the fit, and lies in the peak.
    summed: Array
    used: Array
    in_peak: Array
    peak: StandardPeak

    @classmethod
    def around(
        cls, feet: tuple[int, int], peak: StandardPeak, mixed: Mixed, free: Array
    ) -> "Regression":
        """The area is summed over these feet and the standards', and the fit takes flanks too."""
        time, flank = np.arange(len(mixed.profile)), thresholds.FLANK_WIDTHS * peak.width
        start, stop = min(feet[0], peak.usual[0]), max(feet[1], peak.usual[1])
        summed = ((time >= start) & (time < stop)) | (not peak.local)
        used = ((time >= start - flank) & (time < stop + flank)) | (not peak.local)
        return cls(mixed, free, summed, used, (time >= feet[0]) & (time < feet[1]), peak)

    def solve_anywhere(self, places: Array) -> Split:
        """Choosing a weak peak's position would lift blanks, so it may be at any usual place.

        This takes as few columns as give the full area at all of them.
        """
        columns, areas = np.linalg.svd(places, full_matrices=False)[0], places.sum(axis=0)
        for count in range(min(2, columns.shape[1]), columns.shape[1] + 1):
            found = self.solve(columns[:, :count])
            loss = np.abs(found.weights @ places - areas).max() / max(np.abs(areas).max(), 1e-300)
            if loss < NEAR_COPY and (loss * found.area) ** 2 <= found.noise + found.hidden:
                break
        return found

    def solve(self, columns: Array) -> Split:
        """Times at which the fit leaves more than noise count for less, and add to the misfit."""
        mixed, others, n_peak = self.mixed, self.mixed.others, columns.shape[1]
        fixed = np.column_stack([columns, self.free])
        # Beyond the summed times, the area is that of the fitted peak.
        taken = np.append(-(~self.summed * 1.0) @ columns, (self.summed * 1.0) @ self.free)
        usual_share = thresholds.HIDDEN_SHARE * mixed.gain
        noise, prior = mixed.noise[0, 0], np.inf
        # At first the peak's shape is not trusted, so that the flanks set the baseline.
        excess = self.in_peak * (FOOT * mixed.profile[self.in_peak].max(initial=0)) ** 2
        if self.peak.local:  # a first baseline is off already, so what is left is another peak
            design = np.column_stack([columns, others])
            left = mixed.profile - design @ np.linalg.lstsq(design, mixed.profile)[0]
            excess += self._excess(left, max(noise, robust_variance(left)))
        for last in (False, False, True):
            root = self.used / np.sqrt(noise + excess)
            on_fixed = np.linalg.pinv(fixed * root[:, None], rtol=1e-10) * root
            on_others = self._shares(fixed, on_fixed, root, prior)
            mixture = on_others @ mixed.profile
            cleaned = mixed.profile - others @ mixture
            amounts = on_fixed @ cleaned
            residual = cleaned - fixed @ amounts
            both = np.append(1, -mixture)
            noise = max(both @ mixed.noise @ both, robust_variance(residual[self.used]))
            excess = self._excess(residual, noise)
            if not last:
                prior = np.maximum(usual_share, np.abs(mixture))
        weights = self.summed - taken @ on_fixed
        weights = weights - (weights @ others) @ on_others
        baseline, fitted = self.free @ amounts[n_peak:], columns @ amounts[:n_peak]
        # Such signal is smooth, so it is alike over about half a width.
        misfit = (weights - self.in_peak) ** 2 @ excess * max(self.peak.width / 2, 1)
        second = residual > NEAR_COPY * np.maximum(mixed.signal, max(fitted.max(), self.peak.least))
        second &= residual > thresholds.SURE * np.sqrt(noise)
        area, variance = weights @ mixed.profile, noise * mixed.in_time(weights) * weights @ weights
        hidden = np.sum((weights @ others * prior) ** 2)
        size = max(abs(area), self.peak.least * self.peak.shape.sum())
        return Split(
            np.where(self.used, cleaned - baseline, 0),
            baseline,
            weights,
            mixture,
            float(area),
            float(variance),
            float(hidden),
            float(misfit),
            slow=mixed.in_time(weights),
            distinct=bool(hidden <= max(variance + misfit, (NEAR_COPY * size) ** 2)),
            whole=not np.any(second & self.summed & ~self.in_peak),
        )

    def _excess(self, residual: Array, noise: float) -> Array:
        """Per time, the variance within a width of it that is clearly more than noise."""
        size = max(int(self.peak.width), 3)
        nearby = ndimage.uniform_filter1d(residual**2, size, mode="nearest")
        doubt = thresholds.SURE * np.sqrt(2 / size) * self.mixed.in_time(np.ones(size))
        return np.maximum(nearby - noise * (1 + doubt), 0)

    def _shares(self, fixed: Array, on_fixed: Array, root: Array, prior: Array | float) -> Array:
        """The rows that give each interferent's share in the mixed profile.

        A share that the run hardly shows is drawn towards zero, as ``prior`` is its usual size.
        """
        others, noise = self.mixed.others, self.mixed.noise[1:, 1:] * np.mean(root[self.used] ** 2)
        if not others.size:
            return others.T

        def apart(values: Array) -> Array:
            return (values - fixed @ (on_fixed @ values)) * root[:, None]

        own = apart(others)
        _, sizes, turn = np.linalg.svd(own, full_matrices=False)
        # Noise in the interferents' profiles would shrink their shares. The neighbouring times
        # have the same signal and other noise, so they stand in as far as that bias matters.
        bias = self.used.sum() ** 2 * np.vecdot(turn @ noise, turn)
        plain = (others - fixed @ (on_fixed @ others)) @ turn.T
        neighbours = ndimage.correlate1d(plain, [0.5, 0, 0.5], axis=0, mode="mirror")
        basis = np.linalg.qr(
            apart(neighbours + (plain - neighbours) * sizes**2 / (sizes**2 + bias))
        )[0]
        left, sizes, turn = np.linalg.svd(basis.T @ own, full_matrices=False)
        # Noise that has a memory is in the neighbouring times too.
        chance = SEEN + 2 * self.mixed.memory * self.used.sum()
        shown = basis @ (left * sizes * (sizes**2 > chance * np.vecdot(turn @ noise, turn))) @ turn
        stacked = np.vstack([shown, np.diag(np.ones(len(noise)) / prior)])
        return np.linalg.pinv(stacked, rtol=1e-12)[:, : len(shown)] * root
