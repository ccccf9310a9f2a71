"""How the noise of runs is correlated, between channels and over time."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._interferents.thresholds import ROUNDING, SEEN
from fomlearn._solvers import tensor

# A longer memory than ten time points cannot be told from a baseline in a window.
_LONGEST_MEMORY = 0.9
# A variance from fewer rows than this is more than 40% off.
_FEWEST_ROWS = 12


def describe(runs: list[Array], peaks: list[tuple[int, int]]) -> tuple[Array | None, float]:
    """The colour and the memory of the noise, from the times outside the ``peaks``.

    The colour's cross-product is the covariance between channels, and the memory is the
    correlation between neighbouring times. Both come from differences over time, which a baseline
    does not reach. Without enough such times, the noise is taken to be white.
    """
    triples = []
    for run in runs:
        middle = np.arange(1, len(run) - 1)
        for start, stop in peaks:
            middle = middle[(middle < start - 1) | (middle > stop)]
        triples.append(run[middle + np.array([[-1], [0], [1]])])
    before, now, after = np.concatenate(triples, axis=1)
    rows = np.nan_to_num(before - 2 * now + after)
    energy = np.vecdot(rows, rows)
    if np.count_nonzero(energy) < _FEWEST_ROWS:
        return None, 0.0
    # Rows that stand out belong to other peaks.
    quiet = (energy > 0) & (energy <= np.sqrt(SEEN) * np.median(energy[energy > 0]))
    if tensor.total(rows[quiet]) <= ROUNDING * sum(np.nansum(run**2) for run in runs):
        return None, 0.0
    # With a correlation r between neighbours, steps of two have 1 + r times the variance of one.
    one, two = (np.nanmedian((each - before)[quiet] ** 2) for each in (now, after))
    memory = float(np.clip(two / max(one, 1e-300) - 1, 0, _LONGEST_MEMORY))
    scale = quiet.sum() * (6 - 8 * memory + 2 * memory**2)
    return np.linalg.qr(rows[quiet], mode="r") / np.sqrt(scale), memory
