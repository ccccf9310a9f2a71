"""Ridge regression for many penalties at once, with exact held-out errors.

One eigendecomposition, of the smaller side of X, serves all penalties. With R the matrix that turns
y into its residuals r, the errors of a group g that is held out are -inverse(R_gg) r_g. The time
and the memory grow linearly with the larger side.
"""

from dataclasses import dataclass

import numpy as np

from fomlearn._core.memory import blocks
from fomlearn._core.typing import Array


@dataclass(frozen=True)
class RidgePath:
    """Each array has the penalties along its first axis, and any analytes along its last."""

    #: The eigenvalues of R, without the intercept's. They rise with the freedom left in each
    #: direction, from 0 to 1.
    spectrum: Array
    coefficients: Array
    intercepts: Array
    #: Predicted less reference concentrations, for each standard when its group is held out.
    errors: Array

    def dof(self, n_solutions: int) -> Array:
        """How many independent errors the held-out ones are worth (Satterthwaite).

        A fit that has nearly used up the standards leaves one or two directions free, and all its
        errors are multiples of those. Repeated readings add directions that tell nothing of a new
        solution, so only as many count as there are solutions.
        """
        free = self.spectrum[:, : max(n_solutions - 1, 1)]
        return np.asarray(free.sum(axis=1) ** 2 / np.sum(free**2, axis=1))


def group_blocks(groups: Array) -> list[Array]:
    """The rows of the groups, as one matrix of shape (n_groups, size) for each size."""
    sizes, order = np.bincount(groups)[groups], np.argsort(groups, kind="stable")
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def ridge_path(
    X: Array, Y: Array, weights: Array, by_size: list[Array], penalties: Array
) -> RidgePath | None:
    """The penalties are shares of the largest eigenvalue. It is None if X does not vary."""
    share, root = weights / weights.sum(), np.sqrt(weights)[:, None]
    x_mean, y_mean = share @ X, share @ Y
    centred, target = X - x_mean, root * (Y - y_mean)
    centred *= root
    total = np.vdot(centred, centred)
    if not total > 1e-26 * weights.sum() * (x_mean @ x_mean):
        return None
    level, is_wide = root / np.linalg.norm(root), len(X) <= X.shape[1] + 1
    if is_wide:
        # The intercept's direction gets the largest eigenvalue, so that it can be dropped exactly.
        values, axes = np.linalg.eigh(centred @ centred.T + 2 * total * level * level.T)
        values, columns = np.maximum(values[:-1], 0), axes[:, :-1]
    else:
        values, axes = np.linalg.eigh(centred.T @ centred)
        values, columns = np.maximum(values, 0), centred @ axes
    added = values[-1] * penalties[:, None]
    inverse = 1 / (values + added)
    along = inverse[:, :, None] * (columns.T @ target)
    fitted = _times(columns, along)
    if is_wide:
        coefficients, residuals = _times(centred.T, fitted), added[:, :, None] * fitted
        maker = _ResidualMaker(0.0, columns, added * inverse)
    else:
        coefficients, residuals = _times(axes, along), target - fitted
        gains = np.column_stack([inverse, np.ones(len(added))])
        maker = _ResidualMaker(1.0, np.column_stack([columns, level]), -gains)
    errors = np.empty(residuals.shape)
    for rows in by_size:
        errors[:, rows] = -maker.solve(rows, residuals[:, rows])
    unfitted = len(X) - 1 - len(values)
    return RidgePath(
        spectrum=np.hstack([added * inverse[:, ::-1], np.ones((len(added), unfitted))]),
        coefficients=coefficients,
        intercepts=y_mean - x_mean @ coefficients,
        errors=errors / root,
    )


def _times(matrix: Array, stack: Array) -> Array:
    """``matrix @ stack`` as one product, which reads the matrix only once."""
    count, inner, width = stack.shape
    product = matrix @ stack.swapaxes(0, 1).reshape(inner, -1)
    return product.reshape(-1, count, width).swapaxes(0, 1)


@dataclass(frozen=True)
class _ResidualMaker:
    """For each row of ``gains``, R = identity * I + columns @ diag(gains) @ columns.T."""

    identity: float
    columns: Array
    gains: Array

    def solve(self, rows: Array, residuals: Array) -> Array:
        """inverse(R_gg) r_g for these groups, which all have the same size."""
        own = self.columns[rows]
        if rows.shape[1] == 1:
            diagonal = self.identity + self.gains @ own[:, 0].T ** 2
            return np.asarray(residuals / diagonal[:, :, None, None])
        large = self.identity and rows.shape[1] > own.shape[2]
        solver = self._by_columns if large else self._by_rows
        batches = blocks(len(self.gains), own.size)
        return np.concatenate([solver(own, self.gains[each], residuals[each]) for each in batches])

    def _by_rows(self, own: Array, gains: Array, residuals: Array) -> Array:
        start = self.identity * np.eye(own.shape[1])
        return np.linalg.solve(start + (own * gains[:, None, None]) @ own.mT, residuals)

    def _by_columns(self, own: Array, gains: Array, residuals: Array) -> Array:
        """Woodbury's identity, for a group that has more rows than there are columns."""
        inner = np.eye(own.shape[2]) / gains[:, None, None] + own.mT @ own
        return np.asarray(residuals - own @ np.linalg.solve(inner, own.mT @ residuals))
