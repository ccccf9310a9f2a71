"""How many components there are: in a calibration set, and beyond it in a test sample.

Decisions rest on the *peak* of a residual, the energy of its largest rank-one term. A weak
compound raises the peak long before it raises the residual's variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import nnls

from fomlearn._typing import Array

MOST_INTERFERENTS = 6
#: A component stands out from those after it if it explains this many times more.
GAP = 4.0
# Energies below this share of a signal's are rounding error in single precision.
_ROUNDING = 1e-13
# One more factor must cut the error bound by this much to be worth its risk.
_PARSIMONY = 1.25


def white_peak(shape: tuple[int, ...]) -> float:
    """The peak that white noise of unit variance exceeds about once in a thousand arrays."""
    return float((np.sum(np.sqrt(shape)) + 1.2) ** 2)


@dataclass
class Residuals:
    """Summaries of a batch of residual arrays."""

    peak: Array
    rss: Array
    dof: Array
    signal: Array  # energy of the sample itself
    edge: Array  # the largest peak that white noise of unit variance explains
    spent: Array  # parameters of a rank-one term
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
        signal: Any,
        shape: tuple[int, ...],
        leverage: Any,
        aligned: Any = 0.0,
        n_aligned: int = 1,
    ) -> "Residuals":
        """Noise in the calibrated profiles leaves rank-one traces that grow with ``leverage``."""
        edge = white_peak(shape) + leverage * (np.sqrt(max(shape)) + 2.2) ** 2
        values = (
            peak,
            rss,
            np.maximum(dof, 1),
            signal,
            edge,
            sum(shape),
            aligned / (1 + leverage),
            n_aligned,
        )
        return cls(*(np.array(v, dtype=float, ndmin=1) for v in np.broadcast_arrays(*values)))

    @classmethod
    def joined(cls, parts: list["Residuals"]) -> "Residuals":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: Array) -> "Residuals":
        return Residuals(*(getattr(self, field.name)[rows] for field in fields(self)))

    def put(self, rows: Array, other: "Residuals") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    @property
    def variance(self) -> Array:
        """Noise variance, without the peak where the array is large enough to spare it."""
        spare = self.dof > 2 * self.spent
        rest = np.maximum(self.rss - self.peak, 0) / np.maximum(self.dof - self.spent, 1)
        return np.where(spare, rest, self.rss / self.dof)


def describe_standards(left: Residuals, leverage: Any = 0.0) -> dict[str, float]:
    """What a residual without interferents looks like, from the standards' own."""
    variance = left.rss.sum() / left.dof.sum()
    ratio = left.peak / (left.edge * left.variance + _ROUNDING * left.signal + 1e-300)
    peak = left.peak / (1 - leverage) ** 2
    floor, growth = peak.mean(), 0.0
    if len(peak) > 2 and floor > 0:
        top = left.signal.max()
        design = np.column_stack([np.ones(len(peak)), left.signal / top])
        floor, growth = nnls(design, peak / floor)[0] * floor / [1, top]
    return {
        "variance": float(variance),
        "dof": float(left.dof.sum()),
        "structured": float(ratio.mean() > 1 or ratio.max() > 1.5),
        "floor": float(floor),
        "growth": float(growth),
        "aligned": float(left.aligned.mean()),
        "highest": float(peak.max()),
        "largest_signal": float(left.signal.max()),
        "excess": float(np.mean(np.maximum(left.peak - left.edge * left.variance, 0))),
    }


def noise_peak(standards: dict[str, float], left: Residuals) -> Array:
    """The largest peak that white noise explains."""
    # A small array cannot show by itself that it is white, so it leans on the standards.
    telling = left.edge < 0.5 * (left.dof - left.spent)
    known = standards["variance"]
    variance = np.where(
        telling, np.maximum(left.variance, known), np.clip(left.variance, known, 2 * known)
    )
    return left.edge * variance + _ROUNDING * (left.signal + standards["largest_signal"])


def is_noise(standards: dict[str, float], left: Residuals) -> Array:
    usual = np.maximum(left.variance, max(standards["variance"], standards["aligned"]))
    limit = usual * (1 + 5 * np.sqrt(2 / left.n_aligned) + 5 / left.n_aligned)
    twin = (left.aligned > limit + _ROUNDING * left.signal) & (not standards["structured"])
    return (left.peak <= noise_peak(standards, left)) & ~twin


def is_explained(standards: dict[str, float], left: Residuals) -> Array:
    """Whether a residual is white, or no worse than a standard of this size would leave."""
    usual = standards["structured"] * 1.5 * (standards["floor"] + standards["growth"] * left.signal)
    return is_noise(standards, left) | (left.peak <= usual)


def count_interferents(
    standards: dict[str, float],
    n_samples: int,
    most: int,
    residuals: Callable[[int, Array], Residuals],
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
        left = residuals(rank, rows)
        peaks[rank, rows] = left.peak
        done = is_explained(standards, left)
        count[rows[done]], rows = rank, rows[~done]
        if not rows.size:
            break
    doubtful = np.flatnonzero(count) if standards["structured"] else rows
    reached, best = count.copy(), np.full(n_samples, np.inf)
    for rank in range(reached[doubtful].max(initial=-1) + 1):
        rows = doubtful[reached[doubtful] >= rank]
        bound = np.sqrt(peaks[rank, rows]) * cost(rank, rows)
        better = bound * _PARSIMONY < best[rows]
        count[rows[better]], best[rows[better]] = rank, bound[better]
    return count


def unexplained_variance(standards: dict[str, float], left: Residuals, validated: bool) -> Array:
    """Variance along the gradient from what a residual holds beyond the standards' residuals.

    A structure as large as the peak may lie along the gradient, where no residual shows it.
    ``validated`` says that the standards' own structure is in their prediction errors already.
    """
    seen = np.maximum(noise_peak(standards, left), validated * 1.5 * standards["highest"])
    usual = standards["variance"] * (1.25 + 5 * np.sqrt(2 / left.dof + 2 / standards["dof"]))
    noisier = np.where(left.variance > usual, left.variance - standards["variance"], 0)
    return np.maximum(left.peak - seen, 0) + noisier


def is_unresolved(standards: dict[str, float], left: Residuals, cost: Array) -> Array:
    """Whether too much signal is left, or too little of the analyte's is its own."""
    size = np.maximum(left.signal / standards["largest_signal"], 1)
    allowed = np.maximum(
        2 * noise_peak(standards, left), standards["structured"] * 25 * standards["highest"] * size
    )
    floor = _ROUNDING * (left.signal + standards["largest_signal"]) / left.dof
    noisier = left.variance > 25 * standards["variance"] * size ** standards["structured"] + floor
    return (left.peak > allowed) | noisier | (cost > np.where(is_noise(standards, left), 200, 30))


def count_above_noise(values: Array, shape: tuple[int, ...]) -> int:
    """How many squared singular values of a matrix stand above the white noise of the rest.

    The last of ``values`` may be the sum of all that are not listed.
    """
    rows, columns = shape
    tails, count = np.cumsum(values[::-1])[::-1], 0
    for k in range(min(rows, columns, len(values)) - 1):
        if values[k] <= _ROUNDING * tails[0] or k > count + 20:
            break
        dof = (rows - k - 1) * (columns - k - 1)
        if values[k] * dof > white_peak((rows - k, columns - k)) * tails[k + 1]:
            count = k + 1
    return count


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
        count if count == count_above_noise(values, shape) else count_before_gap(values, shape, 25)
    )
