"""Baselines under a stretch of a run."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor


def trend(times: Array, n_terms: int) -> Array:
    """Orthonormal columns that span the polynomials with this many terms: 2 for a line."""
    if not n_terms:
        return np.empty((len(times), 0))
    scaled = (times - times.mean()) / max(np.ptp(times), 1)
    return np.linalg.qr(np.vander(scaled, n_terms, increasing=True))[0]


def beside(values: Array, basis: Array) -> Array:
    """What the orthonormal columns of ``basis`` leave of ``values``."""
    return values - basis @ (basis.T @ values)


def through_flanks(D: Array, start: int, stop: int) -> Array:
    """Per channel, a straight line through the times before ``start`` and from ``stop`` on.

    It is fitted to the half of each flank that lies nearest to it, so that it passes under any
    other peaks there. ``D`` is (time, channel) and may hold NaN.
    """
    data, mask = tensor.split_missing(D)
    mask = np.ones(D.shape) if mask is None else mask
    times = np.flatnonzero(mask.any(axis=1))
    sides = [side for side in (times[times < start], times[times >= stop]) if side.size]
    if not sides:
        return np.zeros(D.shape)
    design = trend(np.arange(len(D)), len(sides))
    # Peaks point upward, so the search starts from the lowest points.
    distance, line = data.sum(axis=1) / np.maximum(mask.sum(axis=1), 1), data
    for _ in range(4):
        rows = np.concatenate([side[distance[side] <= np.median(distance[side])] for side in sides])
        gram = (mask[rows].T @ tensor.pairs(design[rows])).reshape(D.shape[1], len(sides), -1)
        right = (data[rows].T @ design[rows])[..., None]
        line = design @ tensor.solve_psd(gram + 1e-12 * np.eye(len(sides)), right)[..., 0].T
        distance = np.sum(((data - line) * mask) ** 2, axis=1) / np.maximum(mask.sum(axis=1), 1)
    return line
