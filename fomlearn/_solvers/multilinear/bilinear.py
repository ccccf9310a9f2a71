"""Residual bilinearization of complete matrices, where the projector is P_U (x) P_V."""

import numpy as np

from fomlearn._core.typing import Array
from fomlearn._solvers import tensor
from fomlearn._solvers.multilinear.gauss_newton import Fit, residual


def _side_by_side(basis: Array) -> Array:
    """The layout that `_times` needs: (rows, n_basis, columns)."""
    return np.ascontiguousarray(basis.swapaxes(0, 1))


def _times(rows: Array, basis: Array) -> Array:
    """``rows @ basis[:, a]`` for every item and a: shape (batch, rank, n_basis, columns)."""
    flat = rows.reshape(-1, len(basis)) @ basis.reshape(len(basis), -1)
    return flat.reshape(*rows.shape[:2], *basis.shape[1:])


def _mixed(amounts: Array, parts: Array) -> Array:
    """Combine such products over the basis: shape (batch, rank, columns)."""
    return (amounts[:, None, None] @ parts)[:, :, 0]


def _normal(gram: Array, on_left: Array, on_right: Array, right: Array) -> Array:
    both = on_left @ right[:, None].mT
    return gram - (on_left @ on_left.mT + on_right @ on_right.mT - both @ both.mT).sum(axis=1)


def normal_matrix(gram: Array, basis: Array, left: Array, right: Array) -> Array:
    """Z'PZ from Z'Z, where P projects off interferents that these orthonormal rows span."""
    on_left, on_right = _times(left, _side_by_side(basis)), _times(right, _side_by_side(basis.mT))
    return _normal(gram, on_left, on_right, right)


def project_out(Y: Array, left: Array, right: Array) -> Array:
    """Apply that projector to Y of shape (batch, columns, *shape)."""
    on_left, on_right = left @ Y, Y @ right.mT
    on_right -= left.mT @ (on_left @ right.mT)
    left, right = (rows.repeat(Y.shape[1], axis=1) for rows in (left, right))
    return Y - np.concatenate([left.mT, on_right], 3) @ np.concatenate([on_left, right], 2)


def minimize(X: Array, basis: Array, amounts: Array, rank: int, max_iter: int, tol: float) -> Fit:
    """Alternate a step of subspace iteration with a Gauss-Newton step on the amounts."""
    batch, flat = len(X), basis.reshape(len(basis), -1)
    gram, by_rows, by_columns = flat @ flat.T, _side_by_side(basis), _side_by_side(basis.mT)
    # Working on what the start leaves keeps the sums of squares below free of cancellation.
    start, X = amounts, residual(X, basis, amounts, [np.empty((0, 0, 0))])
    total, products = tensor.energy(X), X.reshape(batch, -1) @ flat.T
    floor, ridge = 1e-14 * total + 1e-26 * np.vecdot(start @ gram, start), (1 + 1e-12) * gram
    factors = [np.zeros((batch, size, rank)) for size in X.shape[1:]]
    result = Fit(start.copy(), factors, total.copy(), np.zeros(batch, dtype=bool))

    right = tensor.leading_rows(X, rank, 1)
    x_right, basis_right = right @ X.mT, _times(right, by_columns)
    active, running = np.arange(batch), np.ones(batch, dtype=bool)
    accepted, step = np.zeros((2, *start.shape))
    best = np.full(batch, np.inf)
    while True:
        result.n_iter += 1
        trial = accepted + step
        left = tensor.orthonormal_rows(x_right - _mixed(trial, basis_right))
        basis_left = _times(left, by_rows)
        fitted = left @ X - _mixed(trial, basis_left)
        remaining, taken = products - trial @ gram, tensor.energy(fitted)
        rss = total - np.vecdot(trial, products + remaining) - taken
        better = rss <= best + floor

        right = tensor.orthonormal_rows(fitted)
        new_x, new_basis = right @ X.mT, _times(right, by_columns)
        on_right = new_x - _mixed(trial, new_basis)
        slope = remaining - (new_basis @ on_right[..., None]).sum(axis=1)[..., 0]
        normal = _normal(ridge, basis_left, new_basis, right)
        new_step = tensor.solve_psd(normal, slope[..., None])[..., 0]
        # Where an interferent can mimic the analyte the step has no bound, so give it one.
        length = np.vecdot(new_step @ gram, new_step)
        new_step *= np.sqrt(np.minimum(1, 4 * total / np.maximum(length, 1e-150)))[:, None]

        # Either the last iteration gained nothing, or the next one would move nothing.
        enough, move = tol * np.abs(rss) + floor, length + 2 * (tensor.energy(on_right) - taken)
        settled = np.maximum(np.minimum(best - rss, move), np.vecdot(new_step, slope)) <= enough
        # The factors do not follow a last step, so it must be too short to show in the residual.
        final = trial + new_step * (settled & better & (length <= enough + 1e-4 * rss))[:, None]
        if better.all():
            accepted, step, best, x_right, basis_right = trial, new_step, rss, new_x, new_basis
        else:
            settled = np.where(better, settled, np.vecdot(step @ gram, step) <= enough)
            step = np.where(better[:, None], new_step, step / 4)
            accepted[better], best[better] = trial[better], rss[better]
            x_right[better], basis_right[better] = new_x[better], new_basis[better]
        stop = running & settled if result.n_iter < max_iter else running.copy()
        if not stop.any():
            continue
        found = Fit(start[active] + final, [left.mT, fitted.mT], np.maximum(rss, 0), settled)
        result.put(active[stop], found.take(stop))
        running &= ~stop
        if not running.any():
            return result
        if running.sum() <= len(running) // 2:
            state = (active, X, total, products, floor, accepted, step, best, x_right, basis_right)
            active, X, total, products, floor, accepted, step, best, x_right, basis_right = (
                array[running] for array in state
            )
            running = running[running]
