"""Two ways to orthonormalise scores and deflate y in every fold at once.

The last "fold" of each is the fit to all samples.
"""

import numpy as np

from fomlearn._core.memory import blocks, check_memory
from fomlearn._core.typing import Array

# Relative to the whole of X or y, anything smaller is rounding error.
_TINY = 1e-10
#: An automatic search covers at least this many components.
FIRST_COUNTS = 20


def with_full_fit(train: Array, weights: Array | None = None) -> Array:
    """Each sample's weight in each fold, followed by a row that holds every sample."""
    mask = np.vstack([train, np.ones(train.shape[1])])
    return mask if weights is None else mask * weights


class OnScores:
    """Works on every fold's scores for all samples. Suits many folds, and keeps full precision."""

    def __init__(
        self,
        X: Array,
        y: Array,
        train: Array,
        test: Array,
        most: int,
        centre: bool,
        weights: Array | None = None,
    ):
        self.X, self.train, self.test, self.centre = X, train, test, centre
        self.mask, self.where = with_full_fit(train, weights), np.nonzero(test)
        self.share = self.mask / self.mask.sum(axis=1, keepdims=True)
        centred = self._centred(np.tile(y, (len(self.mask), 1)))
        self.held_out_y, self.residual = centred[self.where], centred * self.mask
        self.x_floor = _TINY * np.sqrt(np.vecdot(X, X) @ self.mask[-1])
        self.y_floor = _TINY * np.linalg.norm(self.residual[-1])
        check_memory(self.mask.size * most, "This cross-validation", "Use fewer folds, as cv=10.")
        self.scores = np.empty((len(self.mask), min(most, FIRST_COUNTS), len(y)))
        self.y_loadings = np.empty((most, len(self.mask)))

    def _centred(self, rows: Array) -> Array:
        return rows - np.vecdot(rows, self.share)[:, None] if self.centre else rows

    def covariance(self) -> Array | None:
        return self.residual @ self.X if np.linalg.norm(self.residual[-1]) > self.y_floor else None

    def add(self, a: int, w: Array) -> bool:
        """Add a component, unless the data hold nothing more along these weights."""
        if a == self.scores.shape[1]:  # most searches end before they need more room
            self.scores = np.pad(self.scores, ((0, 0), (0, len(self.y_loadings) - a), (0, 0)))
        t, before = self._centred(w @ self.X.T), self.scores[:, :a]
        masked = t * self.mask
        norm = np.sqrt(np.vecdot(masked, t))
        for _ in range(2 if a else 0):  # twice is enough for orthogonality to rounding error
            t -= (masked[:, None] @ before.mT @ before)[:, 0]
            masked = t * self.mask
            whole, norm = norm, np.sqrt(np.vecdot(masked, t))
            if np.all(norm > 0.1 * whole):  # once is enough unless digits have cancelled
                break
        alive = norm > self.x_floor * np.sqrt(np.vecdot(w, w))
        if not alive[-1]:
            return False
        t *= (alive / np.where(alive, norm, 1))[:, None]
        self.scores[:, a], y_loadings = t, np.vecdot(t, self.residual)
        self.residual -= y_loadings[:, None] * t * self.mask
        self.y_loadings[a] = y_loadings
        return True

    def held_out(self, count: int) -> tuple[Array, Array]:
        """The held-out samples' scores, and their folds' y loadings: (count, n_held_out)."""
        fold, row = self.where
        return self.scores[fold, :count, row].T, self.y_loadings[:count, fold]

    def residuals(self, count: int) -> Array:
        return _held_out_residuals(self.X, self.scores[:-1, :count], self.train, self.test)


class OnGrams:
    """Works on X'X, and takes each fold's held-out rows off its products. Suits tall X."""

    def __init__(self, X: Array, y: Array, train: Array, test: Array, most: int, centre: bool):
        y, self.fold = y - centre * y.mean(), np.nonzero(test)[0]
        self.held = [X[_as_slice(rows)] for rows in test]
        self.whole = X.T @ X
        mask = with_full_fit(train)
        self.size = mask.sum(axis=1, keepdims=True)
        sums, self.left = np.split(np.vstack([mask, mask * y]) @ X, 2)
        self.means, y_means = centre * sums / self.size, centre * (mask @ y)[:, None] / self.size
        self.left -= sums * y_means
        self.held_out_y = y[np.nonzero(test)[1]] - y_means[self.fold, 0]
        # A Gram matrix keeps half of the digits.
        self.floor, self.y_left = 1e-14 * np.trace(self.whole), y @ y
        self.y_floor = 1e-14 * self.y_left
        self.rotations, self.loadings = np.empty((2, len(mask), most, X.shape[1]))
        self.y_loadings, self.scores = np.empty((most, len(mask))), np.empty((most, len(self.fold)))

    def covariance(self) -> Array | None:
        return self.left if self.y_left > self.y_floor else None

    def add(self, a: int, w: Array) -> bool:
        r = w[:, None]
        for _ in range(2):
            r = r - r @ self.loadings[:, :a].mT @ self.rotations[:, :a]
        r = r[:, 0]
        p, held = r @ self.whole, []
        for block, own, product in zip(self.held, r, p):  # the second pass finds it in the cache
            held.append(block @ own)
            product -= held[-1] @ block
        offset = np.vecdot(r, self.means)[:, None]
        p -= self.size * offset * self.means
        energy = np.vecdot(r, p)
        alive = energy > self.floor * np.vecdot(w, w)
        if not alive[-1]:
            return False
        scale = (alive / np.sqrt(np.where(alive, energy, 1)))[:, None]
        r, p = self.rotations[:, a], self.loadings[:, a] = r * scale, p * scale
        self.scores[a] = (np.concatenate(held) - offset[self.fold, 0]) * scale[self.fold, 0]
        y_loadings = np.vecdot(r, self.left)
        self.left = self.left - y_loadings[:, None] * p
        self.y_left -= y_loadings[-1] ** 2
        self.y_loadings[a] = y_loadings
        return True

    def held_out(self, count: int) -> tuple[Array, Array]:
        return self.scores[:count], self.y_loadings[:count, self.fold]

    def residuals(self, count: int) -> Array:
        energy, every = [], self.scores[:count].T
        for i, (block, mean, p) in enumerate(zip(self.held, self.means, self.loadings[:, :count])):
            directions, scores = np.vstack([p, mean]), every[self.fold == i]
            products = (directions @ block.T).T - directions @ mean
            size = np.vecdot(block, block) - 2 * products[:, -1] - mean @ mean
            energy.append(size + np.vecdot(scores @ (p @ p.T) - 2 * products[:, :-1], scores))
        return np.maximum(np.concatenate(energy), 0)


def _as_slice(rows: Array) -> Array | slice:
    """A mask as a slice if it is one, which spares a copy."""
    index = np.flatnonzero(rows)
    return slice(index[0], index[-1] + 1) if np.ptp(index) < len(index) else index


def _held_out_residuals(X: Array, scores: Array, train: Array, test: Array) -> Array:
    """Residual sum of squares of each held-out spectrum under its fold's centred model."""
    fold, row = np.nonzero(test)
    energy = np.empty(len(row))
    if len(row) <= 2 * len(train):  # few rows per fold: rebuild each from the training rows
        for part in blocks(len(row), scores[0].size + X.shape[1]):
            f, r = fold[part], row[part]
            mix = (scores[f, :, r][:, None] @ scores[f])[:, 0] + 1 / train[f].sum(axis=1)[:, None]
            energy[part] = np.sum((X[r] - (mix * train[f]) @ X) ** 2, axis=1)
        return energy
    for i, (inside, outside) in enumerate(zip(train, test)):
        basis = np.vstack([scores[i], np.full(len(X), inside.sum() ** -0.5)])
        residual = X[outside] - basis[:, outside].T @ ((basis * inside) @ X)
        energy[fold == i] = np.vecdot(residual, residual)
    return energy
