"""Carry a gradient back through fitted steps, or through any other function of the samples."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fomlearn._core.memory import blocks
from fomlearn._core.signal_noise import NoiseEstimate, draw, squared_norm
from fomlearn._core.typing import Array

# Steps of the finite differences, relative to a channel's size.
_STEP = 1e-5
# A derivative describes the effect of noise if it misses less than this share of the variance,
# which is 2.5% of the sensitivity. Otherwise noise is added, with a precision of 1.6%.
_MISSED_SHARE, _N_PROBES, _N_DRAWS = 0.05, 16, 2000

#: Maps samples, and the row of the test set that each stands for, to what a function takes.
Restore = Callable[[Array, Array], Any]


def transform(steps: list[Any], X: Any) -> Any:
    """Apply the steps to a copy, since some work in place."""
    X = copy.deepcopy(X) if steps else X
    for step in steps:
        X = step.transform(X)
    return X


class Differentiated:
    """A function of samples, with its vector-Jacobian product.

    The Jacobian is never stored. Its rows come in blocks, from finite differences that are exact
    for linear functions, and are contracted with the gradient at once.
    """

    def __init__(self, function: Callable[[Any], Any], restore: Restore) -> None:
        self.function, self.restore = function, restore
        self._shared: tuple[Array, Array] | None = None

    @classmethod
    def of_steps(cls, steps: list[Any], restore: Restore) -> "Differentiated":
        return cls(partial(transform, steps), restore)

    def __call__(self, X: Array, rows: Array | int = 0) -> Array:
        result = self.function(self.restore(X.copy(), np.broadcast_to(rows, len(X))))
        result = result.toarray() if hasattr(result, "toarray") else result
        return np.asarray(result, dtype=float).reshape(len(X), -1)

    def is_repeatable(self, x: Array) -> bool:
        """Whether a sample's result is the same each time, and in any company."""
        other = x * np.random.default_rng(0).uniform(1, 1.02, x.shape)
        alone, together = self(x[None]), self(np.array([other, x, x]))
        # Some steps work in single precision. The other sample gives a scale if the result is 0.
        tolerance = 1e-5 * np.nanmax(np.abs(together))
        return bool(np.allclose(together[1:], alone, rtol=0, atol=tolerance, equal_nan=True))

    def is_flat(self, X: Array) -> bool:
        """Whether small changes leave most of these samples' results as they are, as in a tree."""
        moves = _STEP * _channel_sizes(X) * np.random.default_rng(0).uniform(-1, 1, X.shape)
        change, size = np.abs(self(X + moves) - self(X)), np.abs(self(X)).max()
        return bool(np.mean(np.all(change <= 1e-13 * size, axis=1)) > 0.5)

    def is_affine(self, x: Array, row: int = 0) -> bool:
        """Whether the function is linear, up to an offset, far around this sample."""
        far = x + _channel_sizes(x[None]) * np.random.default_rng(0).uniform(0.1, 1, (2, *x.shape))
        try:
            with np.errstate(all="ignore"):
                start, end = self(np.array([x, far[0]]), row), self(far[1:], row)
                middle = self(0.7 * np.array([x, far[0]]) + 0.3 * far[1], row)
        except ValueError:  # a step refuses the probe, so it is not linear there
            return False
        gap = np.nan_to_num(0.7 * start + 0.3 * end - middle)
        scale = np.nan_to_num(np.abs(start) + np.abs(end)).max(axis=0)
        return bool(np.all(np.abs(gap) <= 1e-9 * scale + 1e-12 * scale.max()))

    def noise_after(self, noise: NoiseEstimate, x: Array) -> NoiseEstimate:
        """White noise of the size that this noise has in the function's result."""
        change = self(x + draw(noise, np.random.default_rng(0), (32, *x.shape))) - self(x[None])
        return NoiseEstimate(np.sqrt(np.nanmean(change**2)))

    def pull_back(
        self, X: Array, gradient: Array, first: int = 0, error: Array | float = 0.0
    ) -> Array:
        """Gradients with respect to the samples X, from those with respect to their results.

        ``first`` is the row of ``X[0]``. ``error`` is each analyte's standard error: it bounds
        the noise at which a function with kinks is probed.
        """
        flat, rows = gradient.reshape(*gradient.shape[:2], -1), first + np.arange(len(X))
        shared = self._if_linear(X[0], flat, first)
        flat = np.broadcast_to(flat, (len(X), *flat.shape[1:]))
        holds = np.zeros(len(X), dtype=bool)
        if shared is not None:  # it serves only the samples for which it is seen to be right
            holds = self._holds(X, rows, flat, shared)
            if holds.all():
                return shared
        raw = np.zeros((*flat.shape[:2], *X.shape[1:])) + (0 if shared is None else shared)
        for i in np.flatnonzero(~holds):
            local = self._product(X[i], rows[i], flat[i], affine=False)
            raw[i] = self._at_noise_level(X[i], rows[i], flat[i], local, error)
        return raw

    def _if_linear(self, x: Array, flat: Array, row: int) -> Array | None:
        last = self._shared
        if last and last[1].shape[2:] == x.shape and np.array_equal(last[0], flat):
            return last[1]
        if not self.is_affine(x, row):
            return None
        products = self._product(x, row, flat.reshape(-1, flat.shape[2]), affine=True)
        self._shared = flat, products.reshape(*flat.shape[:2], *x.shape)
        return self._shared[1]

    def _holds(self, X: Array, rows: Array, flat: Array, raw: Array) -> Array:
        """Whether these gradients predict the effect of a random move of each sample."""
        size = np.nanmean(np.abs(X).reshape(len(X), -1), axis=1).reshape(-1, *[1] * (X.ndim - 1))
        pattern = np.random.default_rng(0).uniform(0.2, 1, X.shape[1:])
        moves = _STEP * pattern * np.where(np.isnan(X), 0, np.abs(X) + 0.1 * size + (size == 0))
        change = np.nan_to_num(self(X + moves, rows) - self(X - moves, rows)) / 2
        terms = raw.reshape(*raw.shape[:2], -1) * moves.reshape(len(X), 1, -1)
        gap = np.abs(np.vecdot(flat, change[:, None]) - terms.sum(axis=2))
        return np.all(gap <= 1e-7 * np.abs(terms).sum(axis=2), axis=1)

    def _at_noise_level(
        self, x: Array, row: int, flat: Array, raw: Array, error: Array | float
    ) -> Array:
        """Rescale a derivative to the effect of real noise, where kinks make the two differ."""
        norm = np.sqrt(squared_norm(raw[None])[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            std = min(_roughness(x), np.nan_to_num(np.min(error / norm), posinf=np.inf))
        if not 0 < std < np.inf:
            return raw
        rng = np.random.default_rng(0)

        def noise(count: int) -> Array:
            return rng.normal(0, std, (count, *x.shape)) * ~np.isnan(x)

        def effects(moves: Array) -> tuple[Array, Array]:
            linear = moves.reshape(len(moves), -1) @ raw.reshape(len(raw), -1).T
            return np.nan_to_num(self(x + moves, row) - centre) @ flat.T, linear

        try:
            with np.errstate(all="ignore"):
                centre, probes = self(x[None], row), noise(_N_PROBES)
                missed = np.subtract(*effects(probes))
                if np.all(missed.var(axis=0) <= _MISSED_SHARE * (std * norm) ** 2):
                    return raw
                # A smooth curve keeps its derivative. Small moves then predict what was missed.
                up, down = (np.subtract(*effects(sign * probes / 10)) for sign in (1, -1))
                taylor = 50 * (up + down) + 500 * (up - down)
                if np.all(np.var(missed - taylor, axis=0) <= missed.var(axis=0) / 2):
                    return raw
                parts = [
                    effects(noise(part.stop - part.start)) for part in blocks(_N_DRAWS, x.size)
                ]
        except ValueError:  # a step refuses noisy signals, such as negative ones
            return raw
        actual, linear = (np.concatenate(each).std(axis=0) for each in zip(*parts))
        return (raw.T * actual / np.where(linear > 0, linear, np.nan)).T

    def _product(self, x: Array, row: int, gradients: Array, affine: bool) -> Array:
        """``gradients @ Jacobian`` at one sample."""
        step, at = _channel_sizes(x[None]) * (1 if affine else _STEP), partial(self, rows=row)
        centre = at(x[None])
        if centre.size == x.size:  # if each result depends on its own cell alone, three moves do
            moves = step * np.random.default_rng(0).uniform(0.2, 1, (3, *x.shape))
            change = at(x + moves) - centre if affine else (at(x + moves) - at(x - moves)) / 2
            slopes = np.nan_to_num(change) / moves.reshape(3, -1)
            if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0):
                return (gradients * slopes[0]).reshape(-1, *x.shape)
        result, step = np.empty((len(gradients), x.size)), step.ravel()
        for cells in blocks(x.size, max(x.size, centre.size)):
            moves = np.zeros((cells.stop - cells.start, x.size))
            np.fill_diagonal(moves[:, cells], step[cells])
            moves = moves.reshape(-1, *x.shape)
            change = at(x + moves) - centre if affine else (at(x + moves) - at(x - moves)) / 2
            result[:, cells] = gradients @ np.nan_to_num(change, copy=False).T / step[cells]
        return result.reshape(-1, *x.shape)


def _channel_sizes(X: Array) -> Array:
    """A positive scale for each cell: its own magnitude, or a share of its neighbours'."""
    size = np.nan_to_num(np.abs(X)).max(axis=0)
    typical = np.median(size[size > 0]) if size.any() else 1.0
    return np.maximum(size, 0.1 * typical)


def _roughness(x: Array) -> float:
    """The white noise that would give these fourth differences: a bound on the sample's own."""
    steps = np.abs(np.diff(x, 4))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return np.inf
    # The median sets sharp peaks aside. The mean square of the rest is the more precise estimate.
    noise = steps[steps <= 4 * np.median(steps) / 0.6745]
    return float(np.sqrt(np.mean(noise**2) / 70))
