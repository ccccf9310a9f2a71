"""How many components there are: in a calibration set, and beyond it in a test sample.

Decisions rest on the *peak* of a residual, the energy of its largest rank-one term. A weak
compound raises the peak long before it raises the residual's variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from math import sqrt
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import nnls

from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents import thresholds
from fomlearn._interferents.thresholds import GAP, ROUNDING
from fomlearn._solvers.tensor import TINY


def white_peak(shape: tuple[int, ...]) -> float:
    """The peak that white noise of unit variance exceeds about once in a thousand arrays."""
    return (sum(map(sqrt, shape)) + thresholds.WHITE_EDGE) ** 2


@dataclass
class SignalResiduals:
    """Summaries of a batch of residual arrays."""

    peak: Array
    rss: Array
    dof: Array
    energy: Array  # of the sample itself
    edge: Array  # the largest peak that white noise of unit variance explains
    n_parameters: Array  # parameters of a rank-one term
    #: Variance per direction that shares all profiles but one with the calibrated compounds, and
    #: the number of those directions. A near-twin of the analyte shows there before it has a peak.
    aligned: Array
    n_aligned: Array

    @classmethod
    def of(
        cls,
        peak: Any,
        rss: Any,
        dof: Any,
        energy: Any,
        shape: tuple[int, ...],
        leverage: Any,
        aligned: Any = 0.0,
        n_aligned: int = 1,
        usual_leverage: float = np.inf,
    ) -> "SignalResiduals":
        """Noise in the calibrated profiles leaves rank-one traces that grow with ``leverage``."""
        trace = (sqrt(max(shape)) + thresholds.VECTOR_EDGE) ** 2
        edge = white_peak(shape) + leverage * trace
        if np.any(leverage > usual_leverage):
            # An interferent can raise a weak compound's amount, and so the leverage, without end.
            # But those traces lie along the calibrated profiles, which bounds what they excuse.
            variance = np.maximum(rss - peak, TINY) / np.maximum(dof, 1)
            along = np.minimum(aligned * n_aligned, rss) / np.maximum(
                variance, ROUNDING * peak + TINY
            )
            most = np.maximum(usual_leverage * trace, along)
            edge = np.minimum(edge, white_peak(shape) + most)
        values = (
            peak,
            rss,
            np.maximum(dof, 1),
            energy,
            edge,
            sum(shape),
            aligned / (1 + leverage),
            n_aligned,
        )
        table = np.empty((len(values), np.broadcast(*values).size))
        for row, value in zip(table, values):
            row[:] = value
        return cls(*table)

    @classmethod
    def joined(cls, parts: list["SignalResiduals"]) -> "SignalResiduals":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: Array) -> "SignalResiduals":
        return SignalResiduals(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Array, other: "SignalResiduals") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    @property
    def variance(self) -> Array:
        """Noise variance, without the peak where the array is large enough to spare it."""
        spare = self.dof > 2 * self.n_parameters
        rest = np.maximum(self.rss - self.peak, 0) / np.maximum(self.dof - self.n_parameters, 1)
        return np.where(spare, rest, self.rss / self.dof)

    @property
    def telling(self) -> Array:
        """Whether the array is large enough to show by itself that it is white."""
        return self.edge < 0.5 * (self.dof - self.n_parameters)


@record("Usual")
class Usual:
    """What a residual without interferents looks like, from the standards' own."""

    variance: float
    dof: float
    #: Whether the standards leave more than white noise.
    structured: bool
    #: The peak of a residual is about ``floor + growth * energy``, and at most ``highest``.
    floor: float
    growth: float
    highest: float
    aligned: float
    largest_energy: float
    #: The mean part of the peak that white noise does not explain.
    excess: float
    #: Whether the noise is stated in this call, so that the gradient alone gives the error.
    is_stated: bool = False

    @classmethod
    def of(
        cls,
        found: SignalResiduals,
        leverage: Array | float = 0.0,
        spent: Array | float = 0.0,
        least: float = 0.0,
    ) -> "Usual":
        """The model took the share ``spent`` of each standard's noise, and so of its peak.

        ``least`` is the variance that weights were to give every cell. Quiet cells can have less.
        """
        white = found.edge * np.maximum(found.variance, least) * (1 - spent)
        ratio = found.peak / (white + ROUNDING * found.energy + 1e-300)
        peak, top = found.peak / (1 - leverage) ** 2, found.energy.max()
        floor, growth = peak.mean(), 0.0
        if len(peak) > 2 and floor > 0:
            design = np.column_stack([np.ones(len(peak)), found.energy / top])
            floor, growth = nnls(design, peak / floor)[0] * floor / [1, top]
        structured = bool(ratio.mean() > 1 or ratio.max() > thresholds.PEAK_MARGIN)
        return cls(
            variance=max(float(found.rss.sum() / found.dof.sum()), least),
            dof=float(found.dof.sum()),
            structured=structured,
            floor=float(floor),
            growth=float(growth),
            highest=float(peak.max()),
            aligned=float(found.aligned.mean()),
            largest_energy=float(top),
            excess=float(np.mean(np.maximum(found.peak - white, 0))),
        )


def is_mostly_misfit(standards: SignalResiduals, live: Array | float) -> bool:
    """Whether the peaks of weighted residuals are more than twice the size that noise gives.

    The weights then describe the model's misfit, and would say nothing about a new sample's noise.
    ``live`` is the share of each standard's cells that the weights bring to the full variance. The
    rest are quieter, which lowers the variance more than the peak.
    """
    white = standards.edge * standards.variance / np.sqrt(live)
    return bool(np.mean(standards.peak / np.maximum(white, TINY)) > GAP)


def noise_peak(standards: Usual, found: SignalResiduals) -> Array:
    """The largest peak that white noise explains. A small array leans on the standards."""
    most = np.where(found.telling, np.inf, 2 * standards.variance)
    variance = np.minimum(np.maximum(found.variance, standards.variance), most)
    return found.edge * variance + ROUNDING * (found.energy + standards.largest_energy)


def is_noise(standards: Usual, found: SignalResiduals) -> Array:
    white = found.peak <= noise_peak(standards, found)
    if standards.structured or not white.any():
        return white
    usual = np.maximum(found.variance, max(standards.variance, standards.aligned))
    limit = usual * (1 + thresholds.SURE * (np.sqrt(2 / found.n_aligned) + 1 / found.n_aligned))
    return white & ~(found.aligned > limit + ROUNDING * found.energy)


def is_explained(standards: Usual, found: SignalResiduals) -> Array:
    """Whether a residual is white, or no worse than a standard of this size would leave."""
    usual = standards.structured * (standards.floor + standards.growth * found.energy)
    return is_noise(standards, found) | (found.peak <= thresholds.PEAK_MARGIN * usual)


def count_interferents(
    standards: Usual,
    n_samples: int,
    most: int,
    residuals: Callable[[int, Array], SignalResiduals],
    cost: Callable[[int, Array], Array],
) -> Array:
    """The number of interferents in each sample.

    Factors are added until the residual is explained. If the noise is white, that is the answer.
    Structured noise keeps yielding to more factors, and a spare one absorbs analyte. There the
    answer is the count with the least bound on the error: the size of the residual's peak times
    ``cost``, the norm of the gradient, which soars when a factor can mimic the analyte.
    """
    peaks = np.full((most + 1, n_samples), np.inf)
    count, rows = np.full(n_samples, most), np.arange(n_samples)
    for rank in range(most + 1):
        found = residuals(rank, rows)
        peaks[rank, rows] = found.peak
        done = is_explained(standards, found)
        count[rows[done]], rows = rank, rows[~done]
        if not rows.size:
            break
    doubtful = np.flatnonzero(count) if standards.structured else rows
    if not doubtful.size:
        return count
    reached, best = count.copy(), np.full(n_samples, np.inf)
    for rank in range(reached[doubtful].max() + 1):
        rows = doubtful[reached[doubtful] >= rank]
        bound = np.sqrt(peaks[rank, rows]) * cost(rank, rows)
        better = bound * thresholds.PARSIMONY < best[rows]
        count[rows[better]], best[rows[better]] = rank, bound[better]
    return count


def unexplained_variance(standards: Usual, found: SignalResiduals, validated: bool) -> Array:
    """Variance along the gradient from what a residual holds beyond the standards' residuals.

    A structure as large as the peak may lie along the gradient, where no residual shows it.
    ``validated`` says that the standards' own structure is in their prediction errors already.
    """
    highest = validated * thresholds.PEAK_MARGIN * standards.highest
    seen = np.maximum(noise_peak(standards, found), highest)
    doubt = thresholds.SURE * np.sqrt(2 / found.dof + 2 / standards.dof)
    usual, variance = standards.variance * (thresholds.NOISIER + doubt), found.variance
    noisier = np.where(variance > usual, variance - standards.variance, 0)
    return np.maximum(found.peak - seen, 0) + noisier


def residual_headroom(standards: Usual, found: SignalResiduals) -> tuple[Array, Array]:
    """The factors by which each residual's energy may grow before it leaves a sample unresolved.

    The first is for its peak and the second for its noise. Below 1, it is too large already.
    """
    size, variance = np.maximum(found.energy / standards.largest_energy, 1), found.variance
    structure = standards.structured * thresholds.UNRESOLVED_PEAK * standards.highest * size
    rounding = ROUNDING * (found.energy + standards.largest_energy)
    # A peak is allowed twice the `noise_peak`. That grows with the residual, so a peak which is
    # white beside the rest passes at any size, or up to twice the usual variance in a small array.
    white = found.peak <= 2 * (found.edge * variance + rounding)
    most = np.where(
        white, np.where(found.telling, np.inf, 2 * standards.variance), standards.variance
    )
    peak = np.maximum(2 * (found.edge * most + rounding), structure)
    noise = thresholds.UNRESOLVED_VARIANCE * standards.variance * size**standards.structured
    with np.errstate(divide="ignore", over="ignore"):
        return (peak + TINY) / found.peak, (noise + rounding / found.dof + TINY) / variance


def is_overlapped(standards: Usual, found: SignalResiduals, cost: Array) -> Array:
    """Whether too little of each analyte's signal is its own. ``cost`` has a row per sample."""
    dearest: Array | float = min(thresholds.LOST_SENSITIVITY)
    if np.any(cost > dearest):
        dearest = np.where(is_noise(standards, found), *thresholds.LOST_SENSITIVITY)[:, None]
    return cost > dearest


def count_above_noise(values: Array, shape: tuple[int, ...]) -> int:
    """How many squared singular values of a matrix stand above the white noise of the rest.

    The last of ``values`` may be the sum of all that are not listed.
    """
    rows, columns = shape
    tails, count = np.cumsum(values[::-1])[::-1], 0
    for k in range(min(rows, columns, len(values)) - 1):
        if values[k] <= ROUNDING * tails[0] or k > count + 20:
            break
        dof, peak = (rows - k - 1) * (columns - k - 1), white_peak((rows - k, columns - k))
        if values[k] * dof > peak * tails[k + 1] * _for_estimated_variance(peak, dof):
            count = k + 1
    return count


def _for_estimated_variance(peak: float, dof: int) -> float:
    """The factor on a `white_peak` whose unit is a variance estimated with ``dof``.

    The peak of noise varies about as a chi-squared with its own size for dof, so the ratio follows
    F. The last values of a near-square matrix have so few dof that they can lie very far apart.
    """
    level = thresholds.WHITE_LEVEL
    return float(special.fdtri(peak, dof, 1 - level) * peak / special.chdtri(peak, level))


def count_before_gap(values: Array, shape: tuple[int, ...], gap: float = GAP) -> int:
    """How many of those values come before the last clear drop."""
    count = count_above_noise(values, shape)
    clear = values[:count] > gap * values[1 : count + 1]
    if min(shape) > 8:  # the smallest values of coloured noise drop away too
        clear[2 * min(shape) // 3 :] = False
    return int(np.flatnonzero(clear).max(initial=0)) + 1


def count_compounds(values: Array, shape: tuple[int, ...]) -> int:
    """Compounds in stacked runs: all above white noise, or else those before a wide gap."""
    count = count_before_gap(values, shape)
    return (
        count
        if count == count_above_noise(values, shape)
        else count_before_gap(values, shape, thresholds.WIDE_GAP)
    )


def own_shares(profiles: Array, signal: Array) -> Array:
    """The share of the whole signal that each factor makes up, at the times where it is large.

    ``profiles`` has a column per factor, and ``signal`` is the whole signal's norm at each time.
    Detector curvature and a drifting spectrum give factors with a small share, since they occur
    only within a large peak. Another compound has times at which it matters.
    """
    energy = profiles**2
    share = energy / np.maximum(signal[:, None] ** 2, energy + 1e-300)
    return np.sqrt(np.sum(energy * share, axis=0) / np.maximum(energy.sum(axis=0), 1e-300))
