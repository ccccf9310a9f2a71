"""Residual bilinearization of matrices that have gaps, or a weight in each cell.

The model is X = Zt + UV'. Given t and V, each row of U is a small regression. The step in t and V
is that of Gauss-Newton, except that it takes the changes of U and of V off the basis Z in turn, and
not jointly. That is exact for a complete matrix, and needs no system larger than the rank.
"""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import Fit, combine

# It keeps a row that has fewer measured cells than the rank from running away.
_RIDGE = 1e-11


def _products(first: Array, second: Array) -> Array:
    """Each row of one batch of matrices times each row of another, as rows."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1, first.shape[2])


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
    return first.reshape(*first.shape[:2], -1) @ second.reshape(*second.shape[:2], -1).mT


def minimize(
    X: Array, weights: Array, basis: Array, amounts: Array, right: Array, max_iter: int, tol: float
) -> Fit:
    """``right`` is the start of V. Each item stops by itself, so none depends on the others."""
    (batch, n_rows, n_columns), rank, n_basis = X.shape, right.shape[2], len(basis)
    # The first matrix of each item is its weighted signal, and later its weighted residual.
    weighted = np.concatenate([X[:, None], np.broadcast_to(basis, (batch, *basis.shape))], axis=1)
    weighted *= weights[:, None]
    gram = _inner(weighted, basis[None])[:, 1:] if n_basis else np.empty((batch, 0, 0))
    energy = np.vecdot(weighted[:, 0].reshape(batch, -1), X.reshape(batch, -1))
    factors = [np.zeros((batch, n_rows, rank)), np.zeros((batch, n_columns, rank))]
    result = Fit(amounts.copy(), factors, np.full(batch, np.inf), np.zeros(batch, dtype=bool))

    active, right = np.arange(batch), tensor.orthonormal_rows(right.mT)
    step, turn = np.zeros(amounts.shape), np.zeros(right.shape)
    while active.size and result.n_iter < max_iter:
        result.n_iter += 1
        trial, profiles = amounts + step, tensor.orthonormal_rows(right + turn)
        left = X - combine(trial, basis)
        np.multiply(left, weights, out=weighted[:, 0])
        by_rows = profiles[:, None] @ weighted.mT
        rows = _regressions(profiles, weights.mT, by_rows)
        own = rows[:, 0]
        left -= own.mT @ profiles
        np.multiply(left, weights, out=weighted[:, 0])
        rss = np.vecdot(weighted[:, 0].reshape(len(X), -1), left.reshape(len(X), -1))

        by_columns = own[:, None] @ weighted
        if n_basis:
            taken = _products(own, rows[:, 1:].reshape(len(X), -1, n_rows)) @ weights
            taken = taken.reshape(len(X), rank, n_basis, rank, n_columns) * profiles[:, None, None]
            by_columns[:, 1:] -= taken.sum(axis=3).swapaxes(1, 2)
        columns = _regressions(own, weights, by_columns)
        shared = _inner(by_columns, columns)
        new_step, new_turn, promised = step, columns[:, 0], shared[:, 0, 0]
        if n_basis:
            normal = gram * (1 + 1e-12) - _inner(by_rows[:, 1:], rows[:, 1:]) - shared[:, 1:, 1:]
            slope = _inner(weighted[:, :1], basis[None])[:, 0] - shared[:, 0, 1:]
            new_step = tensor.solve_psd(normal, slope[..., None])[..., 0]
            # Where an interferent can mimic the analyte the step has no bound, so give it one.
            length = np.vecdot(new_step, (gram @ new_step[..., None])[..., 0])
            new_step *= np.sqrt(np.minimum(1, 4 * energy / np.maximum(length, 1e-150)))[:, None]
            new_turn = new_turn - np.einsum("ba,barj->brj", new_step, columns[:, 1:])
            promised = promised + np.vecdot(new_step, slope)

        gain, enough = result.rss[active] - rss, tol * rss + 1e-26 * energy
        better = gain > 0
        found = Fit(trial, [own.mT, profiles.mT], rss, better)
        result.put(active[better], found.take(better))
        settled = (np.abs(gain) <= enough) | (better & (promised <= enough))
        result.converged[active] = settled
        amounts = np.where(better[:, None], trial, amounts)
        step = np.where(better[:, None], new_step, step / 4)
        right = np.where(better[:, None, None], profiles, right)
        turn = np.where(better[:, None, None], new_turn, turn / 4)
        if settled.any():
            state = active, X, weights, weighted, gram, energy, amounts, step, right, turn
            active, X, weights, weighted, gram, energy, amounts, step, right, turn = (
                array[~settled] for array in state
            )
    return result
