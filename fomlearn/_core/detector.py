"""The ends of a detector's scale: readings without a peak, and readings at its ceiling.

Such a reading is censored. It says only that the true signal lies beyond some limit. It shows as
a value that recurs exactly, or as an exact zero, more often than rounding could explain.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from fomlearn._core.memory import blocks
from fomlearn._core.storage import record
from fomlearn._core.typing import Array, Samples

# The chance below which zeros are no rounded readings. The level is loose, since a wrong decision
# only leaves out a blank, and gives no warning.
_ZERO_LEVEL = 0.02
# The same for any other value that recurs. Every test sample is tested too, so the level is strict.
_TIE_LEVEL = 1e-4
# How many neighbouring readings show the line and its noise at one end of the range.
_NEIGHBOURS = 5
# How many cells show how densely the values lie just below the largest.
_CELLS_BELOW = 40
# Two overlapping bands can have a top as flat as a fourth power. Once that is rounded, its highest
# value recurs up to this many times as often as the next.
_FLAT_TOP = 1 / (2**0.25 - 1)


@record("Detector")
class Detector:
    """What the standards show of the detector. Values that they do not show are NaN."""

    #: If the signals are peak areas or heights: which columns are the analyte's, and their values
    #: in the lowest standard that gave a peak. NaN then stands for no peak.
    peak_columns: Array | None = None
    smallest_peak: Array | None = None
    #: The lowest possible reading, and whether it stands for no peak rather than a rounded one.
    floor: float = np.nan
    is_censored: bool = False
    ceiling: float = np.nan
    #: For a single signal, the step to which it was rounded.
    step: float = 0.0
    #: Which columns are an internal standard's, and the least that they sum to in a standard.
    internal_columns: Array | None = None
    least_internal: float = np.nan

    @classmethod
    def of(cls, X: Samples, c: Array, source: "Source") -> Self:
        """``c`` holds the standards' concentrations, summed over the analytes."""
        if isinstance(X, list) or X.ndim != 2:
            return cls(ceiling=ceiling_of_cells(X))
        found, own = cls(), np.ones(X.shape[1], dtype=bool)
        if source.internal_standard is not None:
            own = ~source.internal_standard._positions(X.shape)[1]
            found = cls(internal_columns=~own, least_internal=float(X[:, ~own].sum(axis=1).min()))
        if not (source.reads_peaks or own.sum() == 1):
            return replace(found, ceiling=ceiling_of_cells(X))
        measured = np.isfinite(X).all(axis=1)
        rows, c = X[measured], c[measured]
        peaks = rows[:, own]
        if len(rows) < 2 or (peaks.sum(axis=1) @ (c - c.mean())) <= 0:
            return found  # a signal that does not rise with the concentration is no peak
        floor, is_censored = _floor(peaks, c, source.zeros)
        size = np.where(np.all(peaks == floor, axis=1) & is_censored, np.inf, peaks.sum(axis=1))
        return replace(
            found,
            peak_columns=own,
            smallest_peak=rows[size.argmin()],
            floor=floor,
            is_censored=is_censored,
            ceiling=_ceiling(peaks[:, np.argmax(peaks.max(axis=0))], c),
            step=_rounding_step(np.unique(peaks - peaks.min())) if X.shape[1] == 1 else 0.0,
        )

    def is_missing(self, X: Samples) -> Array:
        if self.peak_columns is None:
            return np.zeros(len(X), dtype=bool)
        return np.asarray(np.isnan(np.asarray(X)[:, self.peak_columns]).all(axis=1))

    def is_at_floor(self, X: Samples) -> Array:
        if np.isnan(self.floor):
            return np.zeros(len(X), dtype=bool)
        return np.asarray(np.all(np.asarray(X)[:, self.peak_columns] == self.floor, axis=1))

    def has_no_peak(self, X: Samples) -> Array:
        return self.is_missing(X) | (self.is_censored & self.is_at_floor(X))

    def filled(self, X: Samples) -> Samples:
        """The samples, with the smallest peak standing in for one that is missing."""
        missing = self.is_missing(X)
        if not missing.any():
            return X
        return np.where(missing[:, None] & self.peak_columns, self.smallest_peak, X)

    def is_at_ceiling(self, X: Samples) -> Array:
        if np.isnan(self.ceiling):
            return np.zeros(len(X), dtype=bool)
        return np.array([np.any(sample == self.ceiling) for sample in X])

    def weakness(self, X: Samples) -> Array:
        """How many times weaker each sample's internal standard is than the standards' weakest."""
        if self.internal_columns is None:
            return np.ones(len(X))
        found = np.asarray(X)[:, self.internal_columns].sum(axis=1)
        return self.least_internal / np.where(found > 0, found, np.inf)


@dataclass(frozen=True)
class Source:
    """What an estimator and its steps say about their signals."""

    #: Whether several columns are peaks of one compound. A single column always may be one.
    reads_peaks: bool = False
    #: The parameter of that name.
    zeros: str = "auto"
    #: The first step, if that is an `InternalStandard`.
    internal_standard: Any = None


def _floor(X: Array, c: Array, zeros: str) -> tuple[float, bool]:
    """The lowest possible reading, and whether readings with that value are censored."""
    if zeros != "auto":
        return (0.0, True) if zeros == "no peak" else (np.nan, False)
    signal = X.sum(axis=1)
    if X.min() >= 0:
        is_zero = signal == 0
        # If no standard reads zero, the question is whether a blank could.
        levels = c[is_zero] if is_zero.any() else np.zeros(1)
        chances = _chances_of_reading(0.0, levels, signal[~is_zero], c[~is_zero])
        return 0.0, bool(chances.prod() < _ZERO_LEVEL)
    # A step that centres the signal moves the zeros, but they stay equal.
    if X.shape[1] == 1 and _chance_of_tie(signal.min(), signal, c) < _TIE_LEVEL:
        return float(signal.min()), True
    return np.nan, False


def censored_results(results: Array) -> Array:
    """Which of some replicate results stand for no peak.

    NaN always does. Signals of zero all give one result, which is the lowest. So the lowest result
    also stands for no peak if it is zero or recurs, and rounding does not explain how often.
    """
    missing = np.isnan(results)
    if missing.all():
        return missing
    lowest = results[~missing].min()
    is_lowest = results == lowest
    if lowest == 0 and (missing.any() or is_lowest.all()):
        return missing | is_lowest
    count = is_lowest.sum() - (lowest != 0)  # some result has to be the lowest
    if missing.any() or not count or is_lowest.all():
        return missing
    above = results - lowest
    step = _rounding_step(above if lowest == 0 else np.abs(results))
    near, far = ((half - above.mean()) / above.std(ddof=1) for half in (step / 2, -step / 2))
    chance = special.ndtr(near) - special.ndtr(far)
    level = _ZERO_LEVEL if lowest == 0 else _TIE_LEVEL
    return is_lowest & (special.bdtrc(count - 1, len(results), chance) < level)


def _ceiling(signal: Array, c: Array) -> float:
    top = float(signal.max())
    return top if top > 0 and _chance_of_tie(top, signal, c) < _TIE_LEVEL else np.nan


def _chance_of_tie(value: float, signal: Array, c: Array) -> float:
    """The chance that rounding alone gave so many standards this reading."""
    is_tied = signal == value
    if is_tied.sum() < 2:
        return 1.0
    # Where other readings recur too, standards of one concentration may be copies of one row.
    has_copies = len(np.unique(signal[~is_tied])) < np.sum(~is_tied)
    levels = np.unique(c[is_tied]) if has_copies else c[is_tied]
    chances = _chances_of_reading(value, levels, signal[~is_tied], c[~is_tied])
    return float(np.sort(chances)[:-1].prod())  # one of them had to read something


def _chances_of_reading(value: float, levels: Array, signal: Array, c: Array) -> Array:
    """The chance that a standard at each of these levels reads exactly ``value``.

    It follows from the rounding step, and from the line through the nearest other standards.
    """
    order = np.lexsort([c, np.abs(signal - value)])
    other_level = np.argmax(c[order] != c[order[:1]]) if len(c) else 0
    nearest = order[: max(_NEIGHBOURS, other_level + 1)]
    signal, c = signal[nearest] - value, c[nearest]
    if len(c) < 3 or not np.ptp(c):
        return np.ones(len(levels))
    spread, dof = c - c.mean(), len(c) - 2
    slope = spread @ signal / (spread @ spread)
    variance = np.sum((signal - signal.mean() - slope * spread) ** 2) / dof
    leverage = 1 / len(c) + (levels - c.mean()) ** 2 / (spread @ spread)
    distance = np.abs(signal.mean() + slope * (levels - c.mean()))
    step = _rounding_step(np.abs(signal))
    # Readings that happen to lie on a line still hide the error of their rounding.
    std = np.sqrt(max(variance, step**2 / 12) * (1 + leverage))
    near, far = ((half - distance) / std for half in (step / 2, -step / 2))
    return special.stdtr(dof, near) - special.stdtr(dof, far)


def _rounding_step(values: Array) -> float:
    """The largest step of which all values are whole multiples, by Euclid's algorithm."""
    least = 1e-6 * values.max()
    step = 0.0
    for value in values.tolist():
        while value > least:
            step, value = value, abs(step - value * round(step / value))
    return max(step, least)


def ceiling_of_cells(X: Samples) -> float:
    """The largest value of spectra or matrices, if it is a plateau. Otherwise NaN."""
    if isinstance(X, list):
        X = np.concatenate(X)[None]
    table = X.reshape(len(X), -1)
    top = float(np.fmax.reduce(table, axis=None))
    is_top = table == top
    if np.count_nonzero(is_top) < 3 or not top > 0:
        return np.nan
    # Scaling each channel, or each sample, to its maximum gives them all the same one.
    varies = np.ptp(table, axis=0) > 0 if len(table) > 1 else np.ones(table.shape[1], dtype=bool)
    by_channel = np.isclose(np.abs(table[:, varies]).max(axis=0), top).all()
    by_sample = len(table) > 1 and top in (1, 100) and is_top.any(axis=1).all()
    if by_channel or by_sample:
        return np.nan
    count = np.count_nonzero(np.unique(table[is_top.any(axis=1)], axis=0) == top)
    lower = table[table < top]
    if len(lower) > _CELLS_BELOW:
        lower = np.partition(lower, -_CELLS_BELOW)[-_CELLS_BELOW:]
    values, counts = np.unique(lower, return_counts=True)
    if len(values) < 2 or (counts.max() > 1 and count <= _FLAT_TOP * counts.max()):
        return np.nan
    step = np.diff(np.append(values, top)).min()
    expected = _FLAT_TOP * len(lower) * step / (top - values[0])
    return top if special.pdtrc(count - 2, expected) < _TIE_LEVEL else np.nan


def has_flat_top(X: Samples) -> Array:
    """Which samples show a ceiling by themselves."""
    found = np.ones(len(X), dtype=bool)
    for rows in () if isinstance(X, list) else blocks(len(X), X[0].size):
        # Few samples hold their largest value even three times.
        table = np.reshape(X[rows], (len(found[rows]), -1))
        found[rows] = np.sum(table == np.fmax.reduce(table, axis=1)[:, None], axis=1) >= 3
    for row in np.flatnonzero(found):
        found[row] = ceiling_of_cells(X[row][None]) > 0
    return found
