"""Carry a gradient back through fitted preprocessing steps."""

from typing import Any

import numpy as np

from fomlearn._resources import blocks
from fomlearn._typing import Array

# Steps of the finite differences, relative to a channel's size.
_STEP = 1e-5


def transform(steps: list[Any], X: Any) -> Any:
    """Apply the steps to a copy, since some work in place. Memory maps are left on disk."""
    if steps and hasattr(X, "copy") and not isinstance(X, np.memmap):
        X = X.copy()
    for step in steps:
        X = step.transform(X)
    return X


def frame_of(X: Any) -> Any:
    """What `framed` needs to make DataFrames like X, or None if X is none."""
    return (type(X), X.columns) if hasattr(X, "columns") else None


def framed(X: Array, frame: Any) -> Any:
    return frame[0](X, columns=frame[1]) if frame else X


class Preprocessing:
    """Fitted transformers as a function of plain arrays, with its vector-Jacobian product.

    The Jacobian is never stored. Its rows come in blocks, from finite differences that are exact
    for linear steps, and are contracted with the gradient at once.
    """

    def __init__(self, steps: list[Any], template: Any = None) -> None:
        self.steps = steps
        self.frame = frame_of(template)
        self._shared: tuple[Array, Array] | None = None

    def __call__(self, X: Array) -> Array:
        result = transform(self.steps, framed(X, self.frame))
        return np.asarray(result, dtype=float).reshape(len(X), -1)

    def is_affine(self, X: Array) -> bool:
        """Whether the steps are linear, up to an offset, around and between these samples."""
        rng, size = np.random.default_rng(0), _channel_sizes(X)
        ends = X[[0, -1]] + size * rng.uniform(0.1, 1, (2, *X.shape[1:]))
        points = np.concatenate([X[:8], ends[:1]])
        try:
            with np.errstate(all="ignore"):
                start, end, middle = (
                    self(points),
                    self(ends[1:]),
                    self(0.7 * points + 0.3 * ends[1]),
                )
        except ValueError:  # a step refuses the probe, so it is not linear there
            return False
        gap = np.nan_to_num(0.7 * start + 0.3 * end - middle)
        scale = np.nan_to_num(np.abs(start) + np.abs(end)).max(axis=0)
        return bool(np.all(np.abs(gap) <= 1e-9 * scale + 1e-12 * scale.max()))

    def pull_back(self, X: Array, gradient: Array, affine: bool) -> Array:
        """Gradients with respect to the raw samples X, from those at the steps' output."""
        flat = gradient.reshape(*gradient.shape[:2], -1)
        if affine and not np.isnan(X).any():
            if len(flat) == 1 and self._shared and np.array_equal(self._shared[0], flat):
                return self._shared[1]
            rows = self._product(X[0], _channel_sizes(X), flat.reshape(-1, flat.shape[2]), True)
            raw = rows.reshape(*flat.shape[:2], *X.shape[1:])
            self._shared = (flat, raw)
            return raw
        flat = np.broadcast_to(flat, (len(X), *flat.shape[1:]))
        return np.array(
            [self._product(x, _channel_sizes(x[None]), g, affine) for x, g in zip(X, flat)]
        )

    def _product(self, x: Array, size: Array, gradients: Array, affine: bool) -> Array:
        """``gradients @ Jacobian`` at one sample."""
        step = size if affine else _STEP * size
        centre = self(x[None])
        diagonal = self._diagonal(x, step, centre)
        if diagonal is not None:
            return (gradients * diagonal).reshape(-1, *x.shape)
        result, step = np.empty((len(gradients), x.size)), step.ravel()
        for cells in blocks(x.size, max(x.size, centre.size)):
            moves = np.zeros((cells.stop - cells.start, x.size))
            np.fill_diagonal(moves[:, cells], step[cells])
            moves = moves.reshape(-1, *x.shape)
            change = self(x + moves) - centre if affine else (self(x + moves) - self(x - moves)) / 2
            result[:, cells] = gradients @ np.nan_to_num(change, copy=False).T / step[cells]
        return result.reshape(-1, *x.shape)

    def _diagonal(self, x: Array, step: Array, centre: Array) -> Array | None:
        """The derivatives, if each output depends on its own input alone, as in a scaler."""
        if centre.size != x.size:
            return None
        moves = step * np.random.default_rng(0).uniform(0.2, 1, (3, *x.shape))
        slopes = np.nan_to_num(self(x + moves) - self(x - moves)) / (2 * moves.reshape(3, -1))
        return slopes[0] if np.allclose(slopes, slopes[0], rtol=1e-6, atol=0) else None


def _channel_sizes(X: Array) -> Array:
    """A positive scale for each cell: its own magnitude, or a share of its neighbours'."""
    size = np.nan_to_num(np.abs(X)).max(axis=0)
    typical = np.median(size[size > 0]) if size.any() else 1.0
    return np.maximum(size, 0.1 * typical)
