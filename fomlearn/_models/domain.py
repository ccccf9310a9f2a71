"""Which signals are like the standards', judged without the model that predicts them."""

from typing import Any

import numpy as np

from fomlearn._core.folds import make_folds
from fomlearn._core.records import (
    Standards,
)
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._interferents.counting import count_above_noise
from fomlearn._interferents.spectrum_noise import SpectrumNoise
from fomlearn._solvers import tensor
from fomlearn._solvers.latent import compress
from fomlearn._uncertainty.outlier_limits import leverage_limit, residual_limit


@record("Domain")
class Domain:
    """The principal components of the standards, and how far from them a sample may lie."""

    #: The cells that every standard has, and the standards' mean in those.
    cells: Array
    mean: Array
    axes: Array
    sizes: Array
    n_standards: int
    residual_limit: float
    leverage_limit: float
    #: Each standard's residual standard deviation when it was held out.
    held_out: Array
    #: A linear estimate of the concentrations from the scores, and a bound on its error.
    readout: Array
    y_mean: Array
    tolerance: Array
    #: A step that the signals pass first, since the model is meant to ignore what it removes.
    step: Any = None
    #: The noise, if it grows with the signal. It then weights the residual.
    noise: SpectrumNoise | None = None

    @classmethod
    def of(cls, standards: Standards, step: Any = None, n_folds: int = 20) -> "Domain | None":
        """None for runs of unequal length, or without a cell that all standards have."""
        X, n = step.transform(standards.X) if step else standards.X, len(standards.Y)
        if isinstance(X, list) or np.isnan(X).any(axis=0).all():
            return None
        cells = ~np.isnan(X).any(axis=0)
        mean = X[:, cells].mean(axis=0)
        small, basis = compress(X[:, cells] - mean)
        _, sizes, axes = np.linalg.svd(small, full_matrices=False)
        train, test = make_folds(None, small, standards.Y, standards.groups, most=n_folds)
        count = count_above_noise(sizes[: n - 1] ** 2, (n - 1, len(mean)))
        count = int(np.clip(count, 1, max(train.sum(axis=1).min() // 2, 1)))
        energy, leverage = np.empty((2, n))
        for inside, outside in zip(train, test):
            centre = small[inside].mean(axis=0)
            values, own = tensor.principal_axes((small[inside] - centre).T, count)
            found = _distances(
                small[outside] - centre, own.T, np.sqrt(np.abs(values)), inside.sum()
            )
            energy[outside], leverage[outside] = found
        reach = 1 / n + max(leverage_limit(n, count), 3 * np.quantile(leverage, 0.9))
        axes = axes[:count] if basis is None else axes[:count] @ basis
        held_out = np.sqrt(energy / max(len(mean) - count, 1))
        Y, scores = standards.Y - standards.Y.mean(axis=0), (X[:, cells] - mean) @ axes.T
        hats = 1 / n + np.sum((scores / np.maximum(sizes[:count], 1e-150)) ** 2, axis=1)
        energy /= 1 + leverage
        noise = SpectrumNoise.of(X[:, cells], scores, axes, mean, hats)
        if noise is not None:
            residual = X[:, cells] - mean - scores @ axes
            energy = noise.of_standards(X[:, cells], residual, hats, energy)
        limit = residual_limit(energy, float(np.mean(X[:, cells] ** 2) * len(mean)))
        readout = np.linalg.lstsq(scores, Y)[0]
        misses = np.sqrt(np.sum((scores @ readout - Y) ** 2, axis=0) / max(n - count - 1, 1))
        linear = readout, standards.Y.mean(axis=0), 0.25 * np.ptp(Y, axis=0) + 5 * misses
        return cls(
            cells, mean, axes, sizes[:count], n, limit, reach, held_out, *linear, step, noise
        )

    def check(self, X: Array) -> tuple[Array, Array, Array]:
        """Each sample's residual standard deviation, its flag, and the limit of that residual."""
        centred = self._centred(X)
        plain, leverage = _distances(centred, self.axes, self.sizes, self.n_standards)
        most, free = self.residual_limit * (1 + leverage), max(len(self.mean) - len(self.axes), 1)
        if self.noise is not None:
            residual = centred - centred @ self.axes.T @ self.axes
            energy = self.noise.energy(centred + self.mean, residual, leverage)
            most = most * plain / np.maximum(energy, tensor.TINY)
        outlier = (plain > most) | (leverage > self.leverage_limit)
        return np.sqrt(plain / free), outlier, np.sqrt(most / free)

    def residual_variance(self, X: Array) -> tuple[float, float]:
        """The variance per cell that the components leave in the standards, and its dof."""
        energy = _distances(self._centred(X), self.axes, self.sizes, self.n_standards)[0]
        dof = (len(X) - len(self.axes) - 1) * (len(self.mean) - len(self.axes))
        return (float(energy.sum() / dof), dof) if dof > 0 else (np.nan, 0.0)

    def contradicts(self, X: Array, prediction: Array) -> Array:
        """Whether a plain linear estimate is far from a prediction.

        A forest or a kernel model gives a result within the standards' range for a sample far
        outside it, so the result itself cannot show that it is extrapolated.
        """
        scores = self._centred(X) @ self.axes.T
        estimate = scores @ self.readout
        further = np.abs(estimate) > np.abs(prediction - self.y_mean)
        return further & (np.abs(estimate + self.y_mean - prediction) > self.tolerance)

    def _centred(self, X: Array) -> Array:
        X = self.step.transform(X) if self.step else X
        return np.nan_to_num(X[:, self.cells] - self.mean)


def _distances(centred: Array, axes: Array, sizes: Array, n: int) -> tuple[Array, Array]:
    scores = centred @ axes.T
    scaled = scores / np.maximum(sizes[: len(axes)], 1e-150)
    return tensor.energy(centred - scores @ axes), 1 / n + np.vecdot(scaled, scaled)
