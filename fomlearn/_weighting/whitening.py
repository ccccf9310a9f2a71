"""A linear map that makes the noise even, and how to build it from what is known of the noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import special

from fomlearn._errors.noise import NoiseEstimate, cell_std
from fomlearn._solvers.weighting import channel_weights
from fomlearn._storage import record
from fomlearn._typing import Array

# The grids on which a likelihood chooses: how many readings a channel's neighbours are worth, and
# how much of a measured covariance is replaced by its diagonal.
_PRIOR_DOFS = np.geomspace(0.5, 1e5, 12)
_SHRINKAGES = np.geomspace(1, 0.001, 10)


@record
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
    def of_variances(cls, variances: Array, dof: float) -> Self:
        """From a variance per cell, each with ``dof`` degrees of freedom. NaN marks a dead cell."""
        live = variances > 1e-24 * np.nanmax(variances)
        variances, modes = np.where(live, variances, 0), range(variances.ndim)
        found, optimism = [np.ones(size) for size in variances.shape], 1.0
        for mode in [*modes] * min(variances.ndim, 2):
            found[mode] = np.ones(variances.shape[mode])
            rest, relative = (
                tuple(set(modes) - {mode}),
                variances / reduce(np.multiply.outer, found),
            )
            counts = live.sum(axis=rest)
            means = relative.sum(axis=rest) / np.maximum(counts, 1)
            found[mode], worth = _moderated(means, counts * min(dof, 1e9))
            optimism = max(optimism, 1 + 4 * variances.ndim / worth)
        weights = [channel_weights(each) for each in found]
        return cls([np.sqrt(each * np.mean(1 / each)) for each in weights], optimism=optimism)

    @classmethod
    def of_covariance(cls, white: Array, factors: Array) -> Self:
        """For the covariance ``diag(white) + factors.T @ factors`` of a spectrum."""
        weights = channel_weights(white)
        _, values, axes = np.linalg.svd(factors * np.sqrt(weights), full_matrices=False)
        return cls([np.sqrt(weights * np.mean(white))], axes, 1 / np.sqrt(1 + values**2))

    @classmethod
    def of_replicates(cls, contrasts: Array) -> Self:
        """From independent draws of a spectrum's noise, a row each.

        Their covariance is shrunk towards its diagonal, as far as predicts held-out draws best.
        """
        squares = np.mean(contrasts**2, axis=0)
        scale = cls.of_variances(squares, len(contrasts)).scale
        scaled = contrasts * scale
        unit, fold = np.sqrt(np.mean(scaled**2)), np.arange(len(contrasts)) % 5
        deviance = sum(
            _deviance(scaled[fold != each] / unit, scaled[fold == each] / unit)
            for each in np.unique(fold)
        )
        share = _SHRINKAGES[np.argmin(deviance)]
        factors = contrasts * np.sqrt((1 - share) / len(contrasts))
        return cls.of_covariance(share * (unit / scale) ** 2, factors)

    def over_runs(self) -> Self:
        """The same scales at every time of a run."""
        return replace(self, scales=[np.ones(1), *self.scales])


def _deviance(known: Array, new: Array) -> Array:
    """For each shrinkage, minus twice the log likelihood of new draws of unit variance."""
    _, values, axes = np.linalg.svd(known / np.sqrt(len(known)), full_matrices=False)
    along = np.sum((new @ axes.T) ** 2, axis=0)
    beside = max(np.sum(new**2) - along.sum(), 0)
    variances = _SHRINKAGES[:, None] + np.outer(1 - _SHRINKAGES, values**2)
    volume = np.log(variances).sum(axis=1) + (new.shape[1] - len(axes)) * np.log(_SHRINKAGES)
    return (along / variances).sum(axis=1) + beside / _SHRINKAGES + len(new) * volume


def _moderated(variances: Array, dof: Array) -> tuple[Array, float]:
    """Each channel's variance, pooled with its neighbours' as far as they predict it.

    The width of the neighbourhood and its worth in degrees of freedom are those of the highest
    marginal likelihood. So channels in no natural order, such as masses, keep their own variance.
    The second result is the degrees of freedom of a typical pooled variance.
    """
    live = dof > 0
    if live.sum() < 3 or dof[live].min() > 1e6:
        return np.where(live, variances, variances.max()), float(dof[live].min())
    half, own, size = dof[live] / 2, variances[live], len(variances)
    logs = np.zeros(size)
    logs[live] = np.log(own / own.mean()) - special.digamma(half) + np.log(half)
    guesses = []
    for width in np.geomspace(1, size, 8):
        reach = int(min(5 * width, size))
        offsets = np.arange(-reach, reach + 1)
        kernel = np.exp(-0.5 * (offsets / width) ** 2) * (offsets != 0)
        total, count = (
            np.convolve(each, kernel)[reach:-reach][live] for each in (logs, live * 1.0)
        )
        guesses.append(own.mean() * np.exp(total / np.maximum(count, 1e-300)))
    ratio, prior = own / np.array(guesses)[:, None], _PRIOR_DOFS[:, None] / 2
    # A variance over its neighbours' follows an F distribution.
    odds = half * ratio / prior
    fit = half * np.log(odds) - (half + prior) * np.log1p(odds) - special.betaln(half, prior)
    best, worth = np.unravel_index(fit.sum(axis=2).argmax(), fit.shape[:2])
    pooled = (half * own + prior[worth] * guesses[best]) / (half + prior[worth])
    result = np.full(size, pooled.max())
    result[live] = pooled
    return result, float(2 * np.median(half + prior[worth]))
