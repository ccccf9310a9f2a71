"""A linear map that makes the noise even, and how to build it from what is known of the noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import special

from fomlearn._core.signal_noise import NoiseEstimate, cell_std
from fomlearn._core.storage import record
from fomlearn._core.typing import Array
from fomlearn._solvers.weighting import channel_weights

# The shares of a measured covariance that may be replaced by its diagonal.
_SHRINKAGES = np.geomspace(1, 0.001, 16)


@record("Whitening")
class Whitening:
    """Scales each mode of a sample, and for a spectrum also damps directions of shared noise.

    A scale per mode, and not per cell, keeps multilinear data multilinear.
    """

    #: A vector per mode. That of a run's time mode has one entry, which is 1.
    scales: Sequence[Array]
    #: Orthonormal rows in the scaled spectrum, and the share of each that is kept.
    axes: Array | None = None
    kept: Array | float = 1.0
    #: How many times too small a variance comes out on the noise that gave these scales.
    optimism: float = 1.0

    @property
    def scale(self) -> Array:
        return reduce(np.multiply.outer, self.scales)

    @property
    def unevenness(self) -> float:
        """How many times lower the scales make the variance of a mean over all cells."""
        return float(np.prod([np.mean(each**2) * np.mean(each**-2.0) for each in self.scales]))

    def _damped(self, Z: Array, kept: Array | float) -> Array:
        return Z if self.axes is None else Z - (Z @ self.axes.T * (1 - kept)) @ self.axes

    def apply(self, X: Array) -> Array:
        return self._damped(X * self.scale, self.kept)

    def undo(self, Z: Array) -> Array:
        return self._damped(Z, 1 / self.kept) / self.scale

    def pull_back(self, gradient: Array) -> Array:
        """The gradient with respect to the raw signal."""
        return self._damped(gradient, self.kept) * self.scale

    def noise(self, raw: NoiseEstimate | None, shape: tuple[int, ...]) -> NoiseEstimate | None:
        """A stated noise after the map. It serves the outlier flag, for which a bound will do."""
        if raw is None:
            return None
        std = cell_std(raw, shape).reshape(shape) * self.scale
        if raw.factors is None:
            return NoiseEstimate(std, raw.dof)
        factors = self.apply(raw.factors.reshape(-1, *shape))
        white = raw._independent_variance().reshape(shape) * self.scale**2
        return NoiseEstimate(np.sqrt(white + np.sum(factors**2, axis=0)), raw.dof, factors)

    @classmethod
    def of_variances(cls, variances: Array, dof: Array | float) -> Self:
        """From a variance per cell, each with ``dof`` degrees of freedom. NaN marks a dead cell."""
        live = variances > 1e-24 * np.nanmax(variances)
        variances, modes = np.where(live, variances, 0), range(variances.ndim)
        found, shares = [np.ones(size) for size in variances.shape], np.zeros(variances.ndim)
        dofs = live * np.minimum(dof, 1e9)
        for mode in [*modes] * min(variances.ndim, 2):
            found[mode] = np.ones(variances.shape[mode])
            rest, relative = (
                tuple(set(modes) - {mode}),
                variances / reduce(np.multiply.outer, found),
            )
            total = dofs.sum(axis=rest)
            means = np.sum(relative * dofs, axis=rest) / np.maximum(total, 1e-300)
            found[mode], shares[mode] = _moderated(means, total)
        # Weights that follow a reading hide twice its share, and their own scatter adds as much.
        weights, optimism = [channel_weights(each) for each in found], 1 + 4 * shares.sum()
        return cls([np.sqrt(each * np.mean(1 / each)) for each in weights], optimism=optimism)

    @classmethod
    def of_covariance(cls, white: Array, factors: Array) -> Self:
        """For the covariance ``diag(white) + factors.T @ factors`` of a spectrum."""
        weights = channel_weights(white)
        _, values, axes = np.linalg.svd(factors * np.sqrt(weights), full_matrices=False)
        return cls([np.sqrt(weights * np.mean(white))], axes, 1 / np.sqrt(1 + values**2))

    @classmethod
    def of_replicates(cls, draws: Array) -> Self:
        """From independent draws of a spectrum's noise, a row each.

        Their covariance is cut down to its leading directions, and shrunk towards its diagonal, as
        far as predicts held-out draws best.
        """
        scale = cls.of_variances(np.mean(draws**2, axis=0), len(draws)).scale
        scale = scale / np.sqrt(np.mean((draws * scale) ** 2))
        scaled, fold = draws * scale, np.arange(len(draws)) % 5
        ranks = np.unique(np.geomspace(1, min(draws.shape), 12).round().astype(int))
        deviance = np.sum(
            [_deviance(scaled[fold != f], scaled[fold == f], ranks) for f in range(5)], axis=0
        )
        best = np.unravel_index(deviance.argmin(), deviance.shape)
        rank, share = ranks[best[0]], _SHRINKAGES[best[1]]
        _, values, axes = np.linalg.svd(scaled / np.sqrt(len(draws)), full_matrices=False)
        factors = np.sqrt(1 - share) * values[:rank, None] * axes[:rank]
        return cls.of_covariance(share / scale**2, factors / scale)

    def over_runs(self) -> Self:
        """The same scales at every time of a run."""
        return replace(self, scales=[np.ones(1), *self.scales])


def _deviance(known: Array, new: Array, ranks: Array) -> Array:
    """Minus twice the log likelihood of new draws, for each rank (rows) and each shrinkage."""
    _, values, axes = np.linalg.svd(known / np.sqrt(len(known)), full_matrices=False)
    along = np.sum((new @ axes.T) ** 2, axis=0)
    beside = max(np.sum(new**2) - along.sum(), 0)
    kept = values**2 * (np.arange(len(values)) < ranks[:, None, None])
    variances = _SHRINKAGES[:, None] + (1 - _SHRINKAGES[:, None]) * kept
    volume = np.log(variances).sum(axis=2) + (new.shape[1] - len(axes)) * np.log(_SHRINKAGES)
    return (along / variances).sum(axis=2) + beside / _SHRINKAGES + len(new) * volume


def _moderated(variances: Array, dof: Array) -> tuple[Array, float]:
    """Each channel's variance, pooled with its neighbours' as far as they predict it.

    This works on the log scale, with the width of neighbourhood that predicts best. So channels in
    no natural order, such as masses, keep their own variance. The second result is the share that
    one of a channel's own readings has in its pooled variance.
    """
    live = dof > 0
    if live.sum() < 3 or dof[live].min() > 1e6:
        return np.where(live, variances, variances.max()), float(np.mean(1 / dof[live]))
    half, size = np.maximum(dof[live], 1) / 2, len(variances)
    doubt, (logs, trust) = special.polygamma(1, half), np.zeros((2, size))
    logs[live], trust[live] = np.log(variances[live] * half) - special.digamma(half), 1 / doubt
    guesses = []
    for width in np.geomspace(1, size, 8):
        reach = int(min(5 * width, size))
        offsets = np.arange(-reach, reach + 1)
        kernel = np.exp(-0.5 * (offsets / width) ** 2) * (offsets != 0) + 1e-12
        total, count = (np.convolve(each, kernel)[reach:-reach] for each in (logs * trust, trust))
        guesses.append(total[live] / count[live])
    misses = np.average((logs[live] - guesses) ** 2, axis=1, weights=1 / doubt)
    real = max(misses.min() - np.average(doubt, weights=1 / doubt), 0)
    own = real / (real + doubt)
    pooled = np.exp(own * logs[live] + (1 - own) * guesses[misses.argmin()])
    result = np.full(size, pooled.max())
    result[live] = pooled
    return result, float(np.mean(own / (2 * half)))
