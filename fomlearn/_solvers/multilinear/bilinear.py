"""Residual bilinearization of complete matrices, where the projector is P_U (x) P_V."""

import numpy as np

from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import Fit, residual
from fomlearn._typing import Array


def _times(rows: Array, basis: Array) -> Array:
    """``rows @ basis[a]`` for every item and a: shape (batch, n_basis, rank, columns)."""
    n_basis, inner, outer = basis.shape
    flat = rows.reshape(-1, inner) @ basis.transpose(1, 0, 2).reshape(inner, n_basis * outer)
    return flat.reshape(*rows.shape[:2], n_basis, outer).swapaxes(1, 2)


def _gram(parts: Array) -> Array:
    flat = parts.reshape(*parts.shape[:2], -1)
    return flat @ flat.mT


def _normal(gram: Array, on_left: Array, on_right: Array, right: Array) -> Array:
    return gram - _gram(on_left) - _gram(on_right) + _gram(on_left @ right[:, None].mT)


def normal_matrix(basis: Array, factors: list[Array]) -> Array:
    """Z'PZ, where P projects off the tangent space of the interferents."""
    left, right = (tensor.orthonormal_rows(factor.mT) for factor in factors)
    return _normal(_gram(basis[None]), _times(left, basis), _times(right, basis.mT), right)


def project_out(Y: Array, factors: list[Array]) -> Array:
    """Apply that projector to Y of shape (batch, columns, *shape)."""
    left, right = (tensor.orthonormal_rows(factor.mT)[:, None] for factor in factors)
    on_left, on_right = left @ Y, Y @ right.mT
    on_right -= left.mT @ (on_left @ right.mT)
    return Y - np.concatenate([np.broadcast_to(left.mT, on_right.shape), on_right], 3) @ (
        np.concatenate([on_left, np.broadcast_to(right, on_left.shape)], 2)
    )


def minimize(X: Array, basis: Array, amounts: Array, rank: int, max_iter: int, tol: float) -> Fit:
    """Alternate a step of subspace iteration with a Gauss-Newton step on the amounts."""
    batch, gram = len(X), _gram(basis[None])
    # Working on what the start leaves keeps the sums of squares below free of cancellation.
    start, X = amounts, residual(X, None, basis, amounts, [np.empty((0, 0, 0))])
    total = tensor.energy(X)
    products = X.reshape(batch, -1) @ basis.reshape(len(basis), -1).T
    floor = 1e-14 * total + 1e-26 * np.vecdot(start @ gram[0], start)
    factors = [np.zeros((batch, size, rank)) for size in X.shape[1:]]
    result = Fit(start.copy(), factors, total.copy(), np.zeros(batch, dtype=bool))

    right = tensor.leading_rows(X, rank, 1)
    x_right, basis_right = right @ X.mT, _times(right, basis.mT)
    active, running = np.arange(batch), np.ones(batch, dtype=bool)
    accepted, step = np.zeros((2, *start.shape))
    best = np.full(batch, np.inf)
    while running.any():
        result.n_iter += 1
        trial = accepted + step
        left = tensor.orthonormal_rows(x_right - np.einsum("ba,barj->brj", trial, basis_right))
        basis_left = _times(left, basis)
        fitted = left @ X - np.einsum("ba,bark->brk", trial, basis_left)
        remaining = products - trial @ gram[0]
        rss = total - np.vecdot(trial, products + remaining) - tensor.energy(fitted)
        better = rss <= best + floor

        new_right = tensor.orthonormal_rows(fitted)
        new_x, new_basis = new_right @ X.mT, _times(new_right, basis.mT)
        on_right = new_x - np.einsum("ba,barj->brj", trial, new_basis)
        normal = _normal(gram, basis_left, new_basis, new_right)
        slope = remaining - np.einsum("barj,brj->ba", new_basis, on_right)
        full_step = tensor.solve_psd(normal + 1e-12 * gram, slope[..., None])[..., 0]
        # Where an interferent can mimic the analyte the step has no bound, so give it one.
        length = np.vecdot(full_step @ gram[0], full_step)
        full_step *= np.sqrt(np.minimum(1, 4 * total / np.maximum(length, 1e-150)))[:, None]

        enough = tol * np.abs(rss) + floor
        settled = better & (best - rss <= enough) & (np.vecdot(full_step, slope) <= enough)
        settled |= ~better & (np.vecdot(step @ gram[0], step) <= enough)
        stop = running & (settled | (result.n_iter >= max_iter))
        if stop.any():
            final = start[active] + trial + full_step * (settled & better)[:, None]
            found = Fit(final, [left.mT, fitted.mT], np.maximum(rss, 0), settled)
            result.put(active[stop], found.take(stop))
            running &= ~stop
        accepted = np.where(better[:, None], trial, accepted)
        step = np.where(better[:, None], full_step, step / 4)
        best = np.where(better, rss, best)
        x_right = np.where(better[:, None, None], new_x, x_right)
        basis_right = np.where(better[:, None, None, None], new_basis, basis_right)
        if running.sum() <= len(running) // 2:
            state = (active, X, total, products, floor, accepted, step, best, x_right, basis_right)
            active, X, total, products, floor, accepted, step, best, x_right, basis_right = (
                array[running] for array in state
            )
            running = running[running]
    return result
