"""Judge whether a line of numbers or labels is an axis."""

import re
from collections.abc import Sequence

import numpy as np

from fomlearn._core.typing import Array

_NUMBER = re.compile(r"((?:^-)?\d+(?:[.,]\d+)?)")


def is_monotonic(line: Array) -> bool:
    steps = np.diff(line)
    return bool(np.isfinite(line).all() and ((steps > 0).all() or (steps < 0).all()))


def is_ordered(line: Array) -> bool:
    """Whether a line runs one way, though it may repeat a value."""
    steps = np.diff(line)
    return bool(np.isfinite(line).all() and ((steps >= 0).all() or (steps <= 0).all()))


def is_rounded(line: Array) -> bool:
    """Whether a long axis repeats some values because they were written with too few digits."""
    if len(line) < 50 or not is_ordered(line):
        return False
    n_repeats = int((np.diff(line) == 0).sum())
    return 0 < n_repeats <= 0.6 * len(line) and (n_repeats >= 3 or not is_even(line))


def _thinned(values: Array) -> Array:
    """Enough of the columns of a large table to judge it by."""
    return values[:, :: 1 + values.size // 200_000]


def is_counter(line: Array) -> bool:
    """Whether the line merely numbers its positions, from 0 or from 1."""
    return line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def is_even(line: Array) -> bool:
    """Whether most steps are alike. A few may differ, so that a damaged axis still shows."""
    steps = np.diff(line[np.isfinite(line)])
    if len(steps) < 2 or (typical := np.median(steps)) == 0:
        return False
    tolerance = 0.25 if len(steps) >= 10 else 0.03
    return bool(np.mean(abs(steps / typical - 1) < tolerance) >= 0.75)


def is_axis(line: Array, beside: Array) -> bool | None:
    """Whether ``line`` is an axis to the columns ``beside`` it, or a signal. None if unclear."""
    beside = _thinned(beside)
    known, signal = line[np.isfinite(line)], beside[np.isfinite(beside)]
    if len(known) < 2 or not signal.size:
        return False
    apart = known.min() - signal.max() > np.ptp(signal) and known.min() > 2 * signal.max()
    whole = bool((known % 1 == 0).all() and (signal % 1 != 0).any() and np.ptp(known) > 0)
    if is_even(line):
        return True if apart or whole or not _resembles(line, beside[:, 0]) else None
    if len(line) >= 100 and is_rounded(line):
        return None if is_ordered(beside[:, 0]) or _resembles(line, beside[:, 0]) else True
    if is_monotonic(line):
        return True if apart and len(line) > 2 else None
    return None if apart or whole else False


def _resembles(line: Array, other: Array) -> bool:
    """Whether two lines rise or fall together, as neighbouring signals do."""
    both = np.isfinite(line) & np.isfinite(other)
    if both.sum() < 3 or np.ptp(other[both]) == 0 or np.ptp(line[both]) == 0:
        return False
    return bool(np.corrcoef(line[both], other[both])[0, 1] > 0.9)


def numbers_in(labels: Sequence[str]) -> Array | None:
    """The one number that varies among labels otherwise alike, such as ``"Ex 220 nm"``."""
    parts = [_NUMBER.split(label) for label in labels]
    if len({len(part) for part in parts}) != 1:
        return None
    varying = [i for i, pieces in enumerate(zip(*parts)) if len(set(pieces)) > 1]
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    return np.array([float(part[varying[0]].replace(",", ".")) for part in parts])


def roughness(values: Array, order: int = 1) -> float:
    """The mean size of the differences down the columns, or NaN if there are none."""
    steps = abs(np.diff(_thinned(values), order, axis=0))
    return float(np.nanmean(steps)) if np.isfinite(steps).any() else np.nan


def runs_down(values: Array) -> bool | None:
    """Whether spectra run down the columns, judged by the signal alone. None if unclear.

    A spectrum is smooth, whereas one channel jumps from sample to sample.
    """
    for down, array in ((True, values), (False, values.T)):
        along, across = roughness(array), roughness(array.T)
        jumps = array.shape[1] == 2 or roughness(array.T, 2) > across
        if len(array) >= 10 and jumps and roughness(array, 2) < 0.8 * along:
            return down
    return None
