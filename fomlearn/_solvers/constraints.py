"""Exact non-negative least squares for many right-hand sides, and unimodal regression."""

import numpy as np
from scipy.optimize import isotonic_regression

from fomlearn._core.typing import Array
from fomlearn._solvers.tensor import solve_psd


def nnls(gram: Array, right: Array, allowed: Array | None = None) -> Array:
    """Minimise ``x' gram x / 2 - right' x`` over x >= 0, for each row of ``right``.

    Block principal pivoting (Kim and Park). ``gram`` is shared or one per row. Entries that are
    not ``allowed`` stay zero.
    """
    n, k = right.shape
    allowed = np.ones((n, k), dtype=bool) if allowed is None else allowed
    scale = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 1e-300))
    gram, right = gram / scale[..., :, None] / scale[..., None, :], right / scale
    slack = 1e-12 * np.abs(right).max(axis=1, keepdims=True)
    x, passive = np.zeros((n, k)), allowed.copy()
    todo, fewest, patience = np.arange(n), np.full(n, k + 1), np.full(n, 3)
    for _ in range(20 * k + 20):
        free, b = passive[todo], right[todo]
        g = gram if gram.ndim == 2 else gram[todo]
        x[todo] = found = solve_subsets(g, b, free)
        slope = (found @ g if g.ndim == 2 else (g @ found[..., None])[..., 0]) - b
        wrong = np.where(free, found < 0, (slope < -slack[todo]) & allowed[todo])
        count = wrong.sum(axis=1)
        todo, wrong, count = todo[count > 0], wrong[count > 0], count[count > 0]
        if not todo.size:
            break
        patience[todo] = np.where(count < fewest[todo], 3, patience[todo] - 1)
        fewest[todo] = np.minimum(fewest[todo], count)
        # Swapping all wrong entries can cycle; swapping only the last cannot.
        last = np.arange(k) == (k - 1 - wrong[:, ::-1].argmax(axis=1))[:, None]
        passive[todo] ^= np.where(patience[todo, None] < 0, last, wrong)
    return np.maximum(x, 0) / scale


def solve_subsets(gram: Array, right: Array, free: Array) -> Array:
    """Least squares on each row's free entries, with the others zero."""
    k = right.shape[1]
    if gram.ndim == 2 and free.all():
        return right @ solve_psd(gram, np.eye(k))
    subsets, which = free, None
    if gram.ndim == 2 and 2**k <= len(free):  # rows with the same subset share one inverse
        bits = 2 ** np.arange(k)
        subsets, which = np.arange(2**k)[:, None] & bits > 0, free @ bits
    both = subsets[:, :, None] & subsets[:, None, :]
    padded = np.where(both, gram, np.eye(k))
    if which is None:
        return solve_psd(padded, (right * free)[..., None])[..., 0]
    return np.einsum("nij,nj->ni", (solve_psd(padded, np.eye(k)) * both)[which], right)


def unimodal(values: Array, lengths: Array | None = None, weights: Array | None = None) -> Array:
    """The nearest profile that rises to its largest value and then falls, run by run."""
    n = len(values)
    lengths = np.array([n]) if lengths is None else lengths
    starts, run = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    index = np.arange(n)
    height = (
        values if weights is None else np.where(weights > 0.01 * weights.max(), values, -np.inf)
    )
    at_top = height == np.maximum.reduceat(height, starts)[run]
    peak = np.minimum.reduceat(np.where(at_top, index, n), starts)[run]
    falling = index > peak
    # One isotonic regression serves all flanks: falling ones are negated, and each is lifted
    # clear of the one before.
    sign = np.where(falling, -1.0, 1.0)
    lift = (2 * run + falling) * 4 * np.abs(values).max()
    weights = None if weights is None else np.maximum(weights, 1e-12 * weights.max() + 1e-300)
    fitted = sign * (isotonic_regression(sign * values + lift, weights=weights).x - lift)
    return np.minimum(fitted, fitted[peak])


def update_columns(
    factor: Array,
    gram: Array,
    right: Array,
    non_negative: bool,
    peaked: Array,
    free: Array,
    lengths: Array | None = None,
    allowed: Array | None = None,
) -> Array:
    """One constrained least-squares update of a factor.

    ``gram`` has shape (1 or n_rows, rank, rank). Columns that are not ``free`` stay as they are,
    ``peaked`` ones are unimodal, and entries that are not ``allowed`` are zero.
    """
    factor = factor.copy()
    if not free.any():
        return factor
    inner = gram[:, free][:, :, free]
    target = right[:, free] - (gram[:, free][:, :, ~free] @ factor[:, ~free, None])[..., 0]
    inner = inner[0] if len(inner) == 1 else inner
    subset = None if allowed is None else allowed[:, free]
    if non_negative:
        factor[:, free] = nnls(inner, target, subset)
    elif subset is None and inner.ndim == 2:
        factor[:, free] = solve_psd(inner, target.T).T
    else:
        everything = np.ones(target.shape, dtype=bool)
        factor[:, free] = solve_subsets(inner, target, everything if subset is None else subset)
    for r in np.flatnonzero(peaked & free):
        curvature = np.maximum(gram[:, r, r], 1e-300)
        column = factor[:, r] + (right[:, r] - np.vecdot(gram[:, r], factor)) / curvature
        column = unimodal(column, lengths, None if len(gram) == 1 else curvature)
        factor[:, r] = np.maximum(column, 0) if non_negative else column
        if allowed is not None:
            factor[:, r] *= allowed[:, r]
    return factor
