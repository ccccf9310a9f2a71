"""Residual bilinearization of matrices that have gaps, or a weight in each cell.

The model is X = Zt + UV'. Given t and V, each row of U is a small regression. The step in t and V
is that of Gauss-Newton, except that it takes the changes of U and of V off the basis Z in turn, and
not jointly. That is exact for a complete matrix, and needs no system larger than the rank.
"""

from math import prod

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import Fit, combine

# It keeps a row that has fewer measured cells than the rank from running away.
_RIDGE = 1e-11
# A step is lengthened by at most this many times the last move.
_MOST_AHEAD = 10.0


def _products(first: Array, second: Array) -> Array:
    """Each row of one batch of matrices times each row of another, as rows."""
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(first), prod(products.shape[1:3]), first.shape[2])


def _regressions(profiles: Array, weights: Array, products: Array) -> Array:
    """Regress every column of some matrices on ``profiles``, with that column's own weights.

    ``products`` and the result have the shape (batch, matrices, rank, columns). Eliminating in
    all columns at once is far faster than a call to LAPACK for each.
    """
    batch, rank, _ = profiles.shape
    gram = (_products(profiles, profiles) @ weights).reshape(batch, rank, rank, -1)
    system = np.concatenate([gram, products.swapaxes(1, 2)], axis=2)
    diagonal = np.einsum("biij->bij", system[:, :, :rank])  # a view
    diagonal += diagonal.sum(axis=2, keepdims=True) * (_RIDGE / diagonal.shape[2]) + 1e-150
    for row in range(rank):
        pivot = system[:, row, row + 1 :] / system[:, row, row, None]
        system[:, :, row + 1 :] -= system[:, :, row, None] * pivot[:, None]
        system[:, row, row + 1 :] = pivot
    return system[:, :, rank:].swapaxes(1, 2)


def _inner(first: Array, second: Array) -> Array:
    size = prod(first.shape[2:])
    return first.reshape(*first.shape[:2], size) @ second.reshape(*second.shape[:2], size).mT


def _joined(amounts: Array, right: Array) -> Array:
    return np.concatenate([amounts, right.reshape(len(right), -1)], axis=1)


class _Batch:
    """The items that are still being fitted."""

    def __init__(self, X: Array, weights: Array, basis: Array) -> None:
        self.X, self.weights, self.basis = X, weights, basis
        # The first matrix of each item is its weighted signal, and later its weighted residual.
        self.weighted = np.empty((len(X), 1 + len(basis), *X.shape[1:]))
        self.weighted[:, 0], self.weighted[:, 1:] = X, basis
        self.weighted *= weights[:, None]
        self.gram = _inner(self.weighted, basis[None])[:, 1:]
        self.energy = _inner(self.weighted[:, :1], X[:, None])[:, 0, 0]

    def keep(self, rows: Array) -> None:
        for name in ("X", "weights", "weighted", "gram", "energy"):
            setattr(self, name, getattr(self, name)[rows])

    def at(self, amounts: Array, right: Array) -> tuple[Fit, Array, Array]:
        """The fit with the best U, its direction of steepest descent, and the step from it."""
        weights, weighted, (batch, rank, n_columns) = self.weights, self.weighted, right.shape
        residual = self.X - combine(amounts, self.basis)
        np.multiply(residual, weights, out=weighted[:, 0])
        by_rows = right[:, None] @ weighted.mT
        rows = _regressions(right, weights.mT, by_rows)
        left = rows[:, 0]
        residual -= left.mT @ right
        np.multiply(residual, weights, out=weighted[:, 0])
        rss = _inner(weighted[:, :1], residual[:, None])[:, 0, 0]

        by_columns = left[:, None] @ weighted
        taken = (
            _products(left, rows[:, 1:].reshape(batch, len(self.basis) * rank, left.shape[2]))
            @ weights
        )
        taken = taken.reshape(batch, rank, len(self.basis), rank, n_columns) * right[:, None, None]
        by_columns[:, 1:] -= taken.sum(axis=3).swapaxes(1, 2)
        columns = _regressions(left, weights, by_columns)
        shared = _inner(by_columns, columns)
        normal = self.gram * (1 + 1e-12) - _inner(by_rows[:, 1:], rows[:, 1:]) - shared[:, 1:, 1:]
        slope = _inner(weighted[:, :1], self.basis[None])[:, 0]
        step = tensor.solve_psd(normal, (slope - shared[:, 0, 1:])[..., None])[..., 0]
        # Where an interferent can mimic the analyte the step has no bound, so give it one.
        length = np.vecdot(step, (self.gram @ step[..., None])[..., 0])
        step *= np.sqrt(np.minimum(1, 4 * self.energy / np.maximum(length, 1e-150)))[:, None]
        turn = columns[:, 0] - np.sum(step[:, :, None, None] * columns[:, 1:], axis=1)
        fit = Fit(amounts, [left.mT, right.mT], rss, np.zeros(batch, dtype=bool))
        return fit, _joined(slope, by_columns[:, 0]), _joined(step, turn)


def minimize(
    X: Array, weights: Array, basis: Array, amounts: Array, right: Array, max_iter: int, tol: float
) -> Fit:
    """``right`` is the start of V. Each item stops by itself, so none depends on the others."""
    batch, active, n_basis = _Batch(X, weights, basis), np.arange(len(X)), len(basis)
    factors = [np.zeros((len(X), size, right.shape[2])) for size in X.shape[1:]]
    result = Fit(amounts.copy(), factors, np.full(len(X), np.inf), np.zeros(len(X), dtype=bool))
    # Of the best fit so far: its parameters, descent and step. Then the move to try from there.
    best = np.zeros((3, len(X), n_basis + right[0].size))
    move = _joined(amounts, right.mT)
    while active.size and result.n_iter < max_iter:
        result.n_iter += 1
        amounts, right = np.split(best[0] + move, [n_basis], axis=1)
        right = tensor.orthonormal_rows(right.reshape(len(active), -1, X.shape[2]))
        fit, descent, step = batch.at(amounts, right)
        gain, enough = result.rss[active] - fit.rss, tol * fit.rss + 1e-26 * batch.energy
        better, now = gain > 0, np.array([_joined(amounts, right), descent, step])
        result.put(active[better], fit.take(better))
        ahead = _extrapolated(now, now - best) if result.n_iter > 1 else step
        best[2] /= 2  # after a failure, try ever less of the plain step
        move = np.where(better[:, None], ahead, best[2])
        best[:, better] = now[:, better]
        settled = (np.abs(gain) <= enough) | (better & (np.vecdot(descent, ahead) <= enough))
        result.converged[active] = settled
        if settled.any():
            batch.keep(~settled)
            active, best, move = active[~settled], best[:, ~settled], move[~settled]
    return result


def _extrapolated(now: Array, change: Array) -> Array:
    """Anderson's acceleration, from how the descent and the step changed over the last move.

    Gaps couple the rows with the columns, so that plain steps fall short by a steady share.
    """
    (_, descent, step), (moved, descent_change, step_change) = now, change
    curvature = np.vecdot(descent_change, step_change)
    share = np.vecdot(descent, step_change) / np.where(curvature > 0, curvature, np.inf)
    ahead = step - np.clip(share, -_MOST_AHEAD, 1)[:, None] * (moved + step_change)
    is_longer = np.vecdot(descent, ahead) > np.vecdot(descent, step) / 2
    return np.where(is_longer[:, None], ahead, step)
